"""Any scheme from flat keywords, which a specification and the command line share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from jpalt.base.errors import InputError, unknown
from jpalt.model.scheme.removal_patterns import format_removals
from jpalt.model.scheme.scheme import RULE_DEFAULTS, BinomialScheme, Scheme, TimedScheme

KEYS = ("removals", "units", "failures", "group_size", *RULE_DEFAULTS, "removal_chance", "times", "shares", "inspected")


def scheme_of(**options: Any) -> Scheme:
    """The scheme that some of `KEYS` describe. `units` counts groups. None or a default counts as absent."""
    for key in options.keys() - KEYS:
        raise unknown("key of a scheme", key, KEYS)
    defaults = {**RULE_DEFAULTS, "inspected": False}
    given = {k: v for k, v in options.items() if v is not None and not (k in defaults and v == defaults[k])}
    if "times" in given:
        _refuse(given, ("failures", "removal_chance", *RULE_DEFAULTS), "does not go with removals at set times")
        if "units" not in given:
            raise InputError("Removals at set times need units as well.")
        return Scheme.timed(**given)
    _refuse(given, ("shares", "inspected"), "needs times, which are not given")
    units, failures = given.pop("units", None), given.pop("failures", None)
    if "removal_chance" in given:
        _refuse(given, ("removals",), "does not go with removal_chance, which draws the removals at random")
        if units is None or failures is None:
            raise InputError("removal_chance needs units and failures as well.")
        return Scheme.binomial(units, failures, given.pop("removal_chance"), **given)
    if "removals" not in given:
        if units is None:
            raise InputError("Give either removals, or units with an optional failures.")
        given["removals"] = (Scheme.complete(units) if failures is None else Scheme.type2(units, failures)).removals
    scheme = Scheme(**given)
    if failures not in (None, scheme.failures):
        raise InputError(f"failures is {failures}, but removals has {scheme.failures} entries, one for each failure.")
    if units not in (None, scheme.groups):
        raise InputError(f"units is {units}, but the failures and removals add up to {scheme.groups}.")
    return scheme


def _refuse(given: dict[str, Any], keys: tuple[str, ...], reason: str) -> None:
    for key in keys:
        if key in given:
            raise InputError(f"{key} {reason}. Leave it out.")


def in_words(scheme: Scheme) -> str:
    """A scheme as a phrase for a report."""
    size = f"{scheme.groups:,} " + (f"groups of {scheme.group_size}" if scheme.group_size > 1 else "units")
    if isinstance(scheme, TimedScheme):
        parts = [size, f"{'inspected' if scheme.inspected else 'watched, with removals'} at {_listed(scheme.times)}"]
        if any(scheme.removals):
            parts.append(f"removals {format_removals(scheme.removals[:-1])} and then all")
        if any(scheme.shares[:-1]):
            parts.append(f"shares removed {_listed(scheme.shares)}")
        return "; ".join(parts)
    parts = [size, f"{scheme.failures:,} failures planned"]
    if isinstance(scheme, BinomialScheme):
        parts.append(f"binomial removals with chance {scheme.chance:g}")
    elif any(scheme.removals):
        parts.append(f"removals {format_removals(scheme.removals)}")
    rules = {
        "removals_until": "no removals from time {:g}",
        "time_limit": "time limit {:g}",
        "min_failures": "at least {:,} failures",
        "min_time": "running at least until {:g}",
    }
    options = scheme.options()
    return "; ".join(parts + [words.format(options[key]) for key, words in rules.items() if key in options])


def _listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)
