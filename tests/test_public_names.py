"""Every public name says what it takes, what it gives and what it raises, and has an example.

The examples themselves run as doctests. The members of an exported class are public unless mkdocs.yml hides them.
"""

import doctest
import inspect
import re
from collections import ChainMap
from functools import cached_property
from pathlib import Path
from types import FunctionType

import pytest

import jpalt as jp

ROOT = Path(__file__).parents[1]
HIDDEN = re.compile("|".join(re.findall(r'^ +- "!(.+)"$', (ROOT / "mkdocs.yml").read_text(encoding="utf-8"), re.M)))
EXPORTED = {name: getattr(jp, name) for name in jp.__all__ if name != "core"}
EXPORTED |= {f"core.{name}": getattr(jp.core, name) for name in jp.core.__all__}
CLASSES = {name: each for name, each in EXPORTED.items() if inspect.isclass(each)}
FUNCTIONS = {name: each for name, each in EXPORTED.items() if inspect.isfunction(each)}
FAMILIES = {name: each for name, each in EXPORTED.items() if isinstance(each, jp.Lifetime)}
# Users get these from a function, or meet them as errors, so their constructors are not described.
NOT_CONSTRUCTED = {"Bootstrap", "Fit", "InputError", "Interval", "JpaltWarning", "Plan", "Posterior", "Status", "Study"}
# These take arguments, and refuse none.
NO_ERRORS = {"Fit.to_dict", "core.Rows", "core.Observations"}


def members(kinds):
    """Each member once, under the name of the first exported class that has it."""
    found = {}
    for owner, cls in CLASSES.items():
        own = [vars(base) for base in cls.__mro__ if base.__module__.startswith("jpalt")]
        for name, member in ChainMap(*own).items():
            if isinstance(member, kinds) and not HIDDEN.search(name):
                found.setdefault(member, (owner, name))
    return [pytest.param(*each, id=".".join(each)) for each in found.values()]


def section(doc, title):
    found = re.search(rf"^{title}:\n((?:(?: {{4}}.*)?\n)*)", doc + "\n", re.M)
    return found[1] if found else ""


def arguments(doc):
    """Those that a docstring describes itself."""
    return re.findall(r"^ {4}\**(\w+):", section(doc, "Args") or section(doc, "Attributes"), re.M)


def faults(name, doc, parameters, returns, examples=""):
    """What a docstring lacks. `examples` is another docstring that may hold the example."""
    described, other = arguments(doc), re.search(r"other\s+arguments\s+are\s+those\s+of\s+`(\w+)`", doc)
    borrowed = arguments(inspect.getdoc(EXPORTED[other[1]])) if other else []
    found = [f"the argument {each}" for each in parameters if each not in described + borrowed]
    found += [f"no argument {each}" for each in described if each not in parameters and section(doc, "Args")]
    found += ["a summary"] * (not re.match(r".+[.?]$", doc, re.M))
    found += ["Returns"] * (returns and not section(doc, "Returns"))
    unchecked = name in NO_ERRORS or re.search(r"checks nothing|[Nn]othing is checked", doc)
    found += ["Raises"] * bool(parameters and not unchecked and not section(doc, "Raises"))
    called = f".{name.rpartition('.')[2]}(" in section(examples, "Example")
    return found + ["Example"] * (not called and ">>>" not in section(doc, "Example"))


def faults_of_function(name, function, examples=""):
    signature = inspect.signature(function)
    parameters = [each for each in signature.parameters if each != "self"]
    return faults(name, inspect.getdoc(function) or "", parameters, signature.return_annotation != "None", examples)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_described(name):
    assert faults_of_function(name, FUNCTIONS[name]) == []


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_is_described(name):
    parameters = [] if name in NOT_CONSTRUCTED else list(inspect.signature(CLASSES[name]).parameters)
    assert faults(name, inspect.cleandoc(CLASSES[name].__doc__ or ""), parameters, returns=False) == []


@pytest.mark.parametrize(("owner", "name"), members((FunctionType, staticmethod, classmethod)))
def test_a_method_is_described(owner, name):
    cls = CLASSES[owner]
    assert faults_of_function(f"{owner}.{name}", getattr(cls, name), inspect.getdoc(cls)) == []


@pytest.mark.parametrize(("owner", "name"), members((property, cached_property)))
def test_a_property_is_described(owner, name):
    assert any(getattr(vars(base).get(name), "__doc__", None) for base in CLASSES[owner].__mro__ if name in vars(base))


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_describes_itself_with_an_example_that_runs(name):
    doc = FAMILIES[name].__doc__
    assert [each for each in (f"jp.{name}", *FAMILIES[name].parameters) if each not in doc] == []
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(doc, {}, name, None, None))
    assert outcome.attempted
    assert not outcome.failed


def test_every_name_is_of_a_checked_kind_and_on_one_page_of_the_site():
    assert {*FUNCTIONS, *CLASSES, *FAMILIES} == set(EXPORTED)
    pages = "".join(
        page.read_text(encoding="utf-8") for page in (ROOT / "docs/api").glob("*.md") if page.stem != "results"
    )
    assert sorted(re.findall(r"^::: jpalt\.(\S+)", pages, re.M)) == sorted(EXPORTED)


def test_a_thin_docstring_is_found_out():
    found = faults("f", "Adds\n\nArgs:\n    a: One.\n    c: Gone.", ["a", "b"], returns=True)
    assert found == ["the argument b", "no argument c", "a summary", "Returns", "Raises", "Example"]
