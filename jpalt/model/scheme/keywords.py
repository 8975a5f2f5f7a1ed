"""Any scheme from flat keywords, which a specification and the command line share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from jpalt.base.errors import InputError, unknown
from jpalt.model.scheme.removal_patterns import format_removals
from jpalt.model.scheme.scheme import RULE_DEFAULTS, BinomialScheme, Scheme, TimedScheme

KEYS = ("removals", "units", "failures", "group_size", *RULE_DEFAULTS, "removal_chance", "times", "shares", "inspected")

_DEFAULTS = {**RULE_DEFAULTS, "inspected": False}
_RULES_IN_WORDS = {
    "removals_until": "no removals from time {:g}",
    "time_limit": "time limit {:g}",
    "min_failures": "at least {:,} failures",
    "min_time": "running at least until {:g}",
}


def scheme_of(**options: Any) -> Scheme:
    """The scheme that some of `KEYS` describe. `units` counts groups. None or a default counts as absent."""
    for key in options:
        if key not in KEYS:
            raise unknown("key of a scheme", key, KEYS)
    given = {key: value for key, value in options.items() if not _is_absent(key, value)}
    if "times" in given:
        return _at_set_times(given)
    _refuse(given, ("shares", "inspected"), "needs times, which are not given")
    if "removal_chance" in given:
        _refuse(given, ("removals",), "does not go with removal_chance, which draws the removals at random")
        return _binomial(**given)
    return _at_failures(**given)


def _is_absent(key: str, value: Any) -> bool:
    return value is None or (key in _DEFAULTS and value == _DEFAULTS[key])


def _at_set_times(given: dict[str, Any]) -> Scheme:
    _refuse(given, ("failures", "removal_chance", *RULE_DEFAULTS), "does not go with removals at set times")
    if "units" not in given:
        raise InputError("Removals at set times need units as well.")
    return Scheme.timed(**given)


def _binomial(removal_chance: float, units: int | None = None, failures: int | None = None, **rest: Any) -> Scheme:
    if units is None or failures is None:
        raise InputError("removal_chance needs units and failures as well.")
    return Scheme.binomial(units, failures, removal_chance, **rest)


def _at_failures(removals: Any = None, units: int | None = None, failures: int | None = None, **rest: Any) -> Scheme:
    if removals is None:
        if units is None:
            raise InputError("Give either removals, or units with an optional failures.")
        plain = Scheme.complete(units) if failures is None else Scheme.type2(units, failures)
        removals = plain.removals
    scheme = Scheme(removals, **rest)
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
    size = f"{scheme.groups:,} units" if scheme.group_size == 1 else f"{scheme.groups:,} groups of {scheme.group_size}"
    phrases = _set_times_in_words(scheme) if isinstance(scheme, TimedScheme) else _failures_in_words(scheme)
    return "; ".join([size, *phrases])


def _set_times_in_words(scheme: TimedScheme) -> list[str]:
    how = "inspected" if scheme.inspected else "watched, with removals"
    phrases = [f"{how} at {_listed(scheme.times)}"]
    if any(scheme.removals):
        phrases.append(f"removals {format_removals(scheme.removals[:-1])} and then all")
    if any(scheme.shares[:-1]):
        phrases.append(f"shares removed {_listed(scheme.shares)}")
    return phrases


def _failures_in_words(scheme: Scheme) -> list[str]:
    phrases = [f"{scheme.failures:,} failures planned"]
    if isinstance(scheme, BinomialScheme):
        phrases.append(f"binomial removals with chance {scheme.chance:g}")
    elif any(scheme.removals):
        phrases.append(f"removals {format_removals(scheme.removals)}")
    options = scheme.options()
    return phrases + [words.format(options[key]) for key, words in _RULES_IN_WORDS.items() if key in options]


def _listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)
