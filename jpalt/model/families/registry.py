"""The built-in families by name."""

from __future__ import annotations

from jpalt.base.errors import unknown
from jpalt.model.formula import Formula
from jpalt.model.lifetime import Lifetime, description, of_formula
from jpalt.model.lifetime.traits import Traits
from jpalt.model.support import Support

BUILT_IN: dict[str, Lifetime] = {}


def built_in(summary: str, lifetime: Lifetime, proportional: str | None = None) -> Lifetime:
    """Enrol a family. Declared units are trusted, which saves compiling the check: the contract tests run it."""
    name, own = lifetime.name, vars(lifetime)
    example = f"Example:\n    >>> import jpalt as jp\n    >>> jp.Model(jp.{name}, effect=None).parameters"
    own["__doc__"] = f"{description(lifetime, summary)}\n\n{example}\n    {lifetime.parameters}"
    own["recipe"] = (lifetime_named, (name,))
    if lifetime.units is not None:
        units = {each: lifetime.units.get(each, "none") for each in lifetime.parameters}
        traits = Traits.declared(units, tuple(lifetime.real), lifetime.multiplier)
        own["traits"] = traits._replace(proportional=proportional or lifetime.multiplier)
    BUILT_IN[name] = lifetime
    return lifetime


def printed(name: str, summary: str, parameters: str, cdf: str, support: Support | None = None) -> Lifetime:
    """Enrol a family by its distribution function."""
    return built_in(summary, of_formula(name, Formula.read(name, {"cdf": cdf}, support, order=parameters.split())))


def lifetime_named(name: str) -> Lifetime:
    """A built-in lifetime by name, in any letter case and with or without separators."""
    wanted = "".join(filter(str.isalnum, str(name))).lower().replace("12", "xii").replace("generalized", "generalised")
    for lifetime in BUILT_IN.values():
        if lifetime.name.lower() in (wanted, wanted + "xii"):
            return lifetime
    raise unknown("lifetime", name, BUILT_IN)
