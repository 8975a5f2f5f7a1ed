"""The laws of a specification. Its normal form holds each as the text that Python prints for it."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

from jpalt.base.calls import parse_call, parse_value
from jpalt.base.errors import InputError
from jpalt.model.laws import LAWS, Arrhenius, FreeFactors, Law, OneFactor, as_law, law_named
from jpalt.model.stress.temperatures import LEAST_LIKELY_KELVIN, in_kelvin
from jpalt.model.targets.parsing import with_temperatures_quoted
from jpalt.studies.spec import fields

NONE = "none"
_TERMS = "Law.from_terms"


def law_as_text(given: object) -> str:
    """The normal form of one law, of a table with one for each stress, or of a table of terms."""
    law = _as_law(given, cryogenic=True)
    if law is None or law == OneFactor():
        return NONE
    if law_from_text(repr(law)) != law:
        raise InputError(f"{law!r} cannot be stored as text. Give its levels to at most 12 digits.")
    fields.name(repr(law)[:100])
    return repr(law)


def varying_as_text(given: object) -> str:
    """The same of a table with a law for each parameter that varies with stress."""
    if given is None or (isinstance(given, str) and given == NONE):
        return NONE
    laws = varying_from_text(given) if isinstance(given, str) else given
    if not isinstance(laws, Mapping) or not laws:
        raise InputError(
            f'it is {fields.shown(given)}, but it must be a table such as {{ shape = "InversePower(100)" }}.'
        )
    texts = {fields.name(name): law_as_text(law) for name, law in laws.items()}
    if NONE in texts.values():
        raise InputError('a parameter that varies needs a law. For none at all, write varying = "none".')
    return "{" + ", ".join(f"{name!r}: {text}" for name, text in texts.items()) + "}"


@functools.lru_cache(maxsize=256)
def law_from_text(text: str) -> Law | None:
    """A study's laws never warn of their temperatures: `celsius.warn_of_celsius` does so once for all."""
    return _as_law(text, cryogenic=True)


def law_that_warns(law: Law) -> Law | None:
    return _as_law(repr(law), cryogenic=False)


@functools.lru_cache(maxsize=256)
def varying_from_text(text: str) -> Any:
    return None if text == NONE else _parsed(text, cryogenic=True)


def is_cryogenic(given: object) -> bool:
    """Whether a law, as it was given, says that very low temperatures are meant."""
    if isinstance(given, Mapping | list | tuple):
        return any(map(is_cryogenic, given.values() if isinstance(given, Mapping) else given))
    if not isinstance(given, str):
        return bool(getattr(given, "cryogenic", False))
    written = [in_kelvin(word) for word in with_temperatures_quoted(given).replace('"', "'").split("'")[1::2]]
    return any(isinstance(each, float) and each < LEAST_LIKELY_KELVIN for each in written)


def _as_law(given: object, cryogenic: bool) -> Law | None:
    if given is None or isinstance(given, Law):
        return given
    if isinstance(given, Mapping) and "terms" in given:
        section = fields.Section(given, "", ("use", "terms"))
        return _from_terms(section.one("use", lambda each: each), **section.section("terms").values)
    if isinstance(given, Mapping):
        return as_law({fields.name(name): _as_law(each, cryogenic) for name, each in given.items()}, "it")  # type: ignore[misc]
    text = fields.text(given).strip()
    if text == NONE:
        return None
    if text.startswith(("{", _TERMS)):
        return as_law(_parsed(text, cryogenic), "it")
    name, arguments, options = parse_call(with_temperatures_quoted(text)) or (text, [], {})
    return _built_in(law_named(name), cryogenic, *arguments, **options)


def _parsed(text: str, cryogenic: bool) -> Any:
    makers = {name: functools.partial(_built_in, kind, cryogenic) for name, kind in LAWS.items()}
    value = parse_value(with_temperatures_quoted(text), {**makers, _TERMS: _from_terms})
    if value is None:
        raise InputError(f'{fields.shown(text)} cannot be read. Write a table, such as {{ T = "Arrhenius(313.15)" }}.')
    return value


def _from_terms(use: Any, /, **terms: Any) -> Law:
    return Law.from_terms(use, **{fields.name(name): fields.text(text) for name, text in terms.items()})


def _built_in(kind: Any, cryogenic: bool, /, *arguments: Any, **options: Any) -> Law:
    values = [*arguments, *options.values()]
    if kind is FreeFactors and len(values) > 1:
        values = [values]
    if len(values) != 1 or options.keys() - {"use", "levels"}:
        raise InputError(
            f'{kind.__name__} needs its use level. Write, say, "Arrhenius(313.15)" or "FreeFactors([2, 3, 4])".'
        )
    return kind(*values, cryogenic=cryogenic) if issubclass(kind, Arrhenius) else kind(*values)
