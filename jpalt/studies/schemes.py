"""The named schemes of a specification, and the plans that they make."""

from __future__ import annotations

import math
import re
from typing import Any

from jpalt.base.errors import InputError, as_counts
from jpalt.model.plan import Plan
from jpalt.model.scheme import Scheme
from jpalt.studies import fields
from jpalt.studies.fields import Section, at

ARMS = ("use", "accelerated")
MOST_FAILURES = 100_000
_KEYS = ("removals", "units", "failures", "group_size", "time_limit")


def read_schemes(section: Section) -> dict[str, Any]:
    """Each scheme as its removals and options, or as a pair of those."""
    if not section.values:
        raise fields.SpecificationError("schemes: there is none. Add, say, [schemes] and a = { removals = [4, 2, 4] }.")
    return {name: _scheme_or_pair(given, section.key(name)) for name, given in section.values.items()}


def time_limit(value: Any) -> float:
    return Scheme([0], time_limit=fields.number(value)).time_limit


def _scheme_or_pair(given: Any, path: str) -> dict[str, Any]:
    if isinstance(given, Scheme) or not any(arm in Section(given, path, (*_KEYS, *ARMS)) for arm in ARMS):
        return _scheme(given, path)
    pair = Section(given, path, ARMS)
    return {arm: _scheme(pair.one(arm, lambda each: each), pair.key(arm)) for arm in ARMS}


def _scheme(given: Any, path: str) -> dict[str, Any]:
    if isinstance(given, Scheme):
        options = {"group_size": given.group_size} if given.group_size > 1 else {}
        given = {"removals": given.removals, **options} | (
            {"time_limit": given.time_limit} if given.time_limit < math.inf else {}
        )
    section = Section(given, path, _KEYS)
    units, removals = section.one("units", fields.whole(1), None), section.one("removals", _removals, None)
    failures = section.one("failures", fields.whole(1, MOST_FAILURES), None)
    readers = {"group_size": fields.whole(1), "time_limit": time_limit}
    options = {key: section.one(key, read) for key, read in readers.items() if key in section}
    with at(path):
        if removals is None:
            if units is None:
                raise InputError("give either removals, or units with an optional failures.")
            removals = list(Scheme.type2(units, failures or fields.whole(1, MOST_FAILURES)(units)).removals)
        if failures not in (None, len(removals)):
            raise InputError(f"failures is {failures}, but removals has {len(removals)} entries, one for each failure.")
        if units not in (None, total := sum(removals) + len(removals)):
            raise InputError(f"units is {units}, but the failures and removals add up to {total}.")
        Scheme(removals, **options)
    return {"removals": removals, **options}


def _removals(given: Any) -> list[int]:
    """A list, or text such as "10, 0*19" in which 0*19 is nineteen zeros."""
    if isinstance(given, str):
        runs = [re.fullmatch(r"\s*(\d{1,15})\s*(?:\*\s*(\d{1,15})\s*)?", part) for part in given.split(",")]
        pairs = [(int(run[1]), int(run[2] or 1)) for run in runs if run]
        if len(pairs) < len(runs) or sum(times for _, times in pairs) > MOST_FAILURES:
            raise InputError(f'{fields.shown(given)} is not a pattern such as "10, 0*19" of at most 100,000 entries.')
        given = [count for count, times in pairs for _ in range(times)]
    removals = as_counts("removals", given)
    if removals.ndim != 1 or not 0 < removals.size <= MOST_FAILURES:
        raise InputError(f"it must list one count for each planned failure, from 1 to {MOST_FAILURES:,} of them.")
    return removals.tolist()  # type: ignore[no-any-return]


def arms_of(scheme: dict[str, Any]) -> list[dict[str, Any]]:
    return [scheme] if "removals" in scheme else [scheme[arm] for arm in ARMS]


def schemes_of(scheme: dict[str, Any], stress: str, group_size: int, limit: float) -> tuple[Scheme, ...]:
    """One scheme for each arm. An arm's own group size and time limit come before those of the plan."""
    arms = [Scheme(**{"group_size": group_size, "time_limit": limit, **arm}) for arm in arms_of(scheme)]
    return (arms[0], arms[-1]) if stress == "constant" else (arms[0],)


def plan_of(schemes: tuple[Scheme, ...], change_time: float) -> Plan:
    return Plan.constant_stress(*schemes) if len(schemes) == 2 else Plan.step_stress(schemes[0], change_time)
