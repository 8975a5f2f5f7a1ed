"""What became of each row's units: when they left the test, how many failed, and of what."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.errors import FAILURE_RULE, LARGEST_COUNT, TIME_RULE, InputError, as_whole
from jpalt.io.cells.numerals import counts_in, numbers_in, times_in
from jpalt.io.cells.table import Column, Floats, Mask, label_key
from jpalt.io.columns.roles import Roles
from jpalt.io.columns.status import MISSING, Statuses, causes_in, statuses_in
from jpalt.io.options import Choices, option

COUNTS = ("count", "failed", "censored", "removed")


class Outcomes(NamedTuple):
    """The columns of `Data` other than the stress."""

    time: Floats
    failed: Floats
    censored: Floats
    since: Floats | None
    cause: Any


def read_outcomes(roles: Roles, choices: Choices, mark: str, details: dict[str, str]) -> Outcomes:
    """`details` gains the meaning given to each status, for the account."""
    used = roles.used
    rows = len(roles.clock.rows)
    bounded = "lower" in used or "upper" in used
    low, high = _bounds(roles, mark) if bounded else (None, times_in(used["time"], mark))
    is_open = np.isnan(high) if bounded else np.False_
    statuses = None
    # A column of causes says who survived only if nothing else does.
    if marks := used.get("status") or (None if {"failed", "removed"} & set(used) else used.get("cause")):
        statuses = statuses_in(marks, choices, marks is used.get("cause"), bounded, "upper" in used)
        if marks is used.get("cause") and bounded:
            statuses = statuses._replace(failed=statuses.failed & ~(is_open & marks.levels.rows_with(MISSING)))
        details["status" if "status" in used else "cause"] = statuses.meanings
    counts = {role: counts_in(used[role], mark) for role in COUNTS if role in used}
    each = counts.get("count", np.broadcast_to(1.0, rows))
    if statuses:
        failed = each * statuses.failed
        censored = each * ~statuses.failed
    else:
        failed = counts.get("failed", each * ~is_open if bounded else each)
        censored = counts.get("censored", counts.get("removed", np.broadcast_to(0.0, rows)))
        if bounded and "failed" not in counts:
            censored = censored + each * is_open

    time = high
    since = np.where(statuses.left, 0.0, high) if statuses and statuses.left.any() else None
    if low is not None:
        time, since = _intervals(roles, low, high, failed > 0, statuses)
    roles.clock.require((time > 0) | (failed == 0), FAILURE_RULE)
    cause = causes_in(used["cause"], failed > 0, choices) if "cause" in used else None
    return Outcomes(time, failed, _in_groups(roles, choices, failed, censored), since, cause)


def bounds_in(column: Column, mark: str) -> Floats:
    """The column as times, with NaN where an interval is open at that end."""
    is_open = np.array([label_key(text) in MISSING | {"inf", "-inf", "infinity", "\u221e"} for text in column.texts])
    is_open = (is_open[column.codes] & np.isnan(column.numbers)) | np.isinf(column.numbers)
    filled = replace(column, numbers=np.where(is_open, 0.0, column.numbers), codes=np.where(is_open, 0, column.codes))
    values = numbers_in(filled, mark, "a time")
    column.require((values >= 0) & (values < math.inf), TIME_RULE)
    return np.where(is_open, np.nan, values)


def _ends(roles: Roles) -> tuple[Column, Column]:
    """Beside one bound, the time is the other."""
    return roles.used.get("lower") or roles.used["time"], roles.used.get("upper") or roles.used["time"]


def _bounds(roles: Roles, mark: str) -> tuple[Floats, Floats]:
    lower, upper = _ends(roles)
    low = bounds_in(lower, mark)
    high = bounds_in(upper, mark)
    lower.require(~(np.isnan(low) & np.isnan(high)), f"every row needs a time, here or in {upper.title}")
    lower.require(~(low > high), f"it cannot come after the time in {upper.title}; leave that empty for a survivor")
    return low, high


def _intervals(
    roles: Roles, low: Floats, high: Floats, fails: Mask, statuses: Statuses | None
) -> tuple[Floats, Floats | None]:
    """Each row's time and the start of its interval. Survivors leave at the last time that the row gives."""
    (lower, upper) = _ends(roles)
    time = np.fmax(low, high)
    since = np.nan_to_num(low)
    no_end = np.isnan(high)
    if statuses is None:
        upper.require(~(fails & no_end), "the row has failures; give the time by which they had come")
    else:
        marks = roles.used.get("status") or roles.used["cause"]
        upper.require(~(statuses.interval & no_end), "the status says that the failure has an interval")
        marks.require(~(statuses.left & (since > 0) & (since < time)), f"the interval starts later, in {lower.title}")
        # Beside "last inspected" the time is a survivor's own; between two bounds it could be either.
        if "upper" in roles.used:
            rule = f"the row has an interval; for a survivor leave {upper.title} empty"
            marks.require(statuses.failed | ~(since < high) | (np.isnan(low) & statuses.right), rule)
        since = np.where(statuses.left, 0.0, since)
    if "upper" not in roles.used:
        rule = (
            f"that could mean an exact failure, or one at any earlier time; give {option('upper', upper.handle)} in "
            "place of the time for the second, or repeat the row's time here for the first"
        )
        lower.require(~(fails & np.isnan(low)) | (statuses.left if statuses else False), rule)
    since = np.where(fails, since, time)
    return time, since if (since < time).any() else None


def _in_groups(roles: Roles, choices: Choices, failed: Floats, censored: Floats) -> Floats:
    """The units censored in each row, where the rows count groups."""
    group_size = as_whole(option("group_size"), choices.group_size)
    if group_size > 1 and "censored" in roles.used:
        raise InputError(
            f"{option('group_size', group_size)} does not apply: {roles.used['censored'].title} already counts "
            f"units. Leave it out, or give {option('removed', roles.used['censored'].handle)} if it counts groups."
        )
    if group_size > 1 and ({"lower", "upper"} & set(roles.used)):
        raise InputError(
            f"{option('group_size', group_size)} needs exact times: an inspection does not show when the rest of a "
            "group left. Leave it out, and count the units."
        )
    units = int(failed.sum() + censored.sum()) * group_size
    if not 0 < units < LARGEST_COUNT:
        raise InputError(f"The rows hold {units:,} units, but a test needs at least one, and fewer than 2^53.")
    return censored if group_size == 1 else group_size * (failed + censored) - failed
