"""The built-in families by name."""

from __future__ import annotations

from jpalt.base.errors import unknown
from jpalt.model.formula import Formula
from jpalt.model.lifetime import Lifetime, description, of_formula
from jpalt.model.lifetime.traits import Traits
from jpalt.model.support import Support

BUILT_IN: dict[str, Lifetime] = {}


def built_in(summary: str, lifetime: Lifetime, proportional: str | None = None) -> Lifetime:
    """Register a family, which must be a distribution at any values of its parameters.

    Declared units are trusted, which saves compiling the check. The tests run that check on every built-in family.

    Args:
        summary: The first line of its help.
        lifetime: The family.
        proportional: As in `Traits`, if it is not the multiplier.
    """
    name = lifetime.name
    example = f"Example:\n    >>> import jpalt as jp\n    >>> jp.Model(jp.{name}, effect=None).parameters"
    # A `Lifetime` is frozen, so its attributes are set through its dictionary.
    attributes = vars(lifetime)
    attributes["__doc__"] = f"{description(lifetime, summary)}\n\n{example}\n    {lifetime.parameters}"
    attributes["recipe"] = (lifetime_named, (name,))
    attributes["is_always_distribution"] = True
    if lifetime.units is not None:
        traits = Traits.declared(lifetime.parameters, lifetime.units, lifetime.real, lifetime.multiplier)
        attributes["traits"] = traits._replace(proportional=proportional or lifetime.multiplier)
    BUILT_IN[name] = lifetime
    return lifetime


def built_in_from_cdf(
    name: str, *, summary: str, parameters: tuple[str, ...], cdf: str, support: Support | None = None
) -> Lifetime:
    """Register a family by the formula of its distribution function."""
    formula = Formula.read(name, {"cdf": cdf}, support, order=parameters)
    return built_in(summary, of_formula(name, formula))


def lifetime_named(name: str) -> Lifetime:
    """A built-in lifetime by name, in any letter case and with or without separators."""
    wanted = "".join(filter(str.isalnum, str(name))).lower()
    wanted = wanted.replace("12", "xii").replace("generalized", "generalised")
    for lifetime in BUILT_IN.values():
        # "Burr" alone means the type XII.
        if lifetime.name.lower() in (wanted, wanted + "xii"):
            return lifetime
    raise unknown("lifetime", name, BUILT_IN)
