"""Columns that are left out but matter: they move with the stress, explain the lives, or name a unit twice.

These rules look at the values, so they hold whatever a column is called.
"""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np

from jpalt.io.cells.headers import is_weak_time, names_units
from jpalt.io.cells.numerals import first_numbers
from jpalt.io.cells.table import Column, Floats, Indices
from jpalt.io.checks.log_rank import Lives, log_rank_p_value
from jpalt.io.columns.outcomes import Outcomes
from jpalt.io.columns.roles import Roles
from jpalt.io.options import listed, only_option, option
from jpalt.io.stress.advice import as_further_stress, ways_to_compare
from jpalt.io.stress.grouping import condition_codes, history_codes, joint_codes
from jpalt.model.stress import Stress
from jpalt.model.stress.temperatures import OFFSET_AND_SIZE

# A longer file is judged by this many rows, spread evenly over it, and a wider one by this many columns.
_MOST_ROWS = 2000
_MOST_COLUMNS = 40
_MOST_CATEGORIES = 20
# The chance, for a whole file, that a column which has no bearing on the lives is said to explain them.
_FALSE_ALARM = 0.01
# A handful of rows cannot reach that, however far apart their groups lie.
_FALSE_ALARM_IF_APART = 0.05
# A measured column moves with the stress if the levels account for this share of its variance.
_SHARE_BETWEEN_LEVELS = 0.95
# A column whose ranks follow those of the times this closely is another clock, or numbers the sorted rows.
_ANOTHER_CLOCK = 0.98
# These describe how a unit ended, and not what it was.
_OF_OUTCOME = ("cause", "status", "failed", "censored", "removed", "cumulative", "share", "count", "time_unit", "date")
_SERIAL = re.compile(r"[A-Za-z]+[-_ ]?\d+\w*")
_SETTING = re.compile(r"\d ?(\xb0? ?[CFK]|%|RH|k?V|m?A|[kM]Pa|k?N|bar|psi|rpm|Hz)(?![A-Za-z])")
# A column is a multiple of the reciprocal of the levels if their product varies by less than this share.
_RECIPROCAL_WITHIN = 0.002


class _Rows(NamedTuple):
    """The rows that are judged: their places in the file, their lives, and a code for the levels at their ends."""

    places: Indices
    lives: Lives
    conditions: Indices


def check_covariates(roles: Roles, outcomes: Outcomes, stress: Stress) -> None:
    """Add one warning for each spare column that matters, unless it has one already."""
    columns = [column for column, role in roles.spare.items() if role not in _OF_OUTCOME][:_MOST_COLUMNS]
    columns = [column for column in columns if not any(column.title in caution for caution in roles.cautions)]
    if not columns or "sample" in roles.used:
        return
    rows = _judged_rows(outcomes, stress)
    is_one_unit_each = bool((rows.lives.failed + rows.lives.censored == 1).all())
    for whole in columns:
        column = whole.take(rows.places, whole.rows[rows.places])
        if 2 * np.count_nonzero(column.blank) > len(rows.places) or len(column.levels.keys) < 2:
            continue
        ignore = f"To leave it out without this warning, give {option('ignore', column.handle)}."
        if is_one_unit_each and (names := _repeated_names(column, rows)):
            roles.cautions.append(
                f"Each row is taken as a new unit, but {column.title} repeats {listed(names[:3])}. If these are "
                "repairs or inspections of one unit, keep only the row of its first failure, or of its last time if "
                f"it never failed. {ignore}"
            )
        elif stress.levels and _moves_with_stress(column, rows, stress, outcomes.time):
            roles.cautions.append(
                f"The {column.title} is left out, but it changes with the stress. These data can hardly tell their "
                f"effects apart, so the law takes the credit for both. {ignore}"
            )
        elif roles.spare[whole] == "time" and not is_weak_time(column.name):
            continue  # A second clock, such as miles beside months, is bound to follow the lives.
        elif reason := _bearing_on_lives(column, rows, len(columns)):
            remedy = as_further_stress(roles, column) if stress.levels else ""
            if not stress.is_stressed:
                remedy = ways_to_compare(column)
            if len(column.levels.keys) <= _MOST_CATEGORIES:
                remedy += f" To keep one group, give {only_option(str(column.handle), column.levels.labels[0])}."
            roles.cautions.append(f"The {column.title} is left out, but {reason}. {remedy.strip()} {ignore}")


def _judged_rows(outcomes: Outcomes, stress: Stress) -> _Rows:
    count = len(outcomes.time)
    places = np.arange(0, count, -(-count // _MOST_ROWS))
    stress = stress.map(lambda values: values[places] if np.ndim(values) else values)
    time = outcomes.time[places]
    # A failure between inspections is ranked at the middle of its interval, and its row's survivors with it.
    ranked = time if outcomes.since is None else (time + outcomes.since[places]) / 2
    lives = Lives(
        time=ranked,
        failed=outcomes.failed[places],
        censored=outcomes.censored[places],
        strata=history_codes(stress, len(places)),
    )
    return _Rows(places, lives, condition_codes(stress, time))


def _numbers(column: Column) -> Floats | None:
    values = first_numbers(column, _MOST_ROWS)
    return values if np.isfinite(values[~column.blank]).all() else None


def _repeated_names(column: Column, rows: _Rows) -> list[str]:
    """The labels that stand in several rows under one stress, if the column seems to name units."""
    lives = rows.lives
    owners = joint_codes([lives.strata, column.levels.codes], len(lives.time))
    sizes = np.bincount(owners)
    is_repeated = (sizes[owners] > 1) & ~column.blank
    if not is_repeated.any():
        return []
    last = np.zeros(len(sizes))
    np.maximum.at(last, owners, lives.time)
    # Each repaired system has one closing row, at its last time.
    closings = np.bincount(owners, lives.censored * (lives.time == last[owners]))
    are_histories = len(sizes) > 2 and (closings == 1).all() and lives.censored.sum() == len(sizes)
    labels = column.levels.labels
    are_many = len(sizes) > 2 and 2 * len(sizes) > len(owners)
    are_serials = are_many and all(_SERIAL.fullmatch(label) for label in labels if label)
    # A log of repairs has each system's rows together, and in order of age.
    goes_on = np.diff(owners) == 0
    is_log = np.count_nonzero(~goes_on) + 1 == len(sizes) and (np.diff(lives.time)[goes_on] > 0).all()
    is_log = are_many and is_log and np.count_nonzero(goes_on) > 1 and (np.diff(lives.time) < 0).any()
    if not (names_units(column.name) or are_histories or are_serials or is_log):
        return []
    return [labels[code] for code in np.unique(column.levels.codes[is_repeated])]


def _moves_with_stress(column: Column, rows: _Rows, stress: Stress, time: Floats) -> bool:
    """Whether the stress all but fixes the column's value, though it is not the same stress written another way."""
    conditions = rows.conditions
    levels = conditions.max() + 1
    if not 1 < levels < len(conditions) or column.name.casefold() == "step":
        return False
    values = _numbers(column)
    if values is not None and _restates(values, stress, time, rows.places):
        return False
    if joint_codes([conditions, column.levels.codes], len(conditions)).max() + 1 == levels:
        return True
    if values is None or np.isnan(values).any() or _is_serial(values) or _is_clock(values, rows.lives):
        return False
    means = np.bincount(conditions, values) / np.bincount(conditions)
    is_replicated = 2 * levels <= len(values)
    return bool(is_replicated and means[conditions].var() >= _SHARE_BETWEEN_LEVELS * values.var())


def _restates(values: Floats, stress: Stress, time: Floats, places: Indices) -> bool:
    """Whether the values are the levels of a stress, or for a temperature those in another unit or its reciprocal."""
    reached = stress.level_at(time)
    for levels in reached.values() if stress.names else [reached]:
        if levels.dtype == object:
            continue
        levels = levels[places]
        forms = [levels / size - offset for offset, size in OFFSET_AND_SIZE.values()]
        forms += [levels + OFFSET_AND_SIZE["C"][0]]
        # A temperature is often converted with 273 for 273.15.
        if any(np.allclose(values, form, rtol=0.005, atol=0.2 if levels.min() > 20 else 0) for form in forms):
            return True
        if (levels > 0).all() and np.ptp(values * levels) <= _RECIPROCAL_WITHIN * np.abs(values * levels).max():
            return True
    return False


def _is_serial(values: Floats) -> bool:
    return bool((values % 1 == 0).all() and (np.diff(values) > 0).all())


def _ranks(values: Floats) -> Floats:
    """Tied values share the mean of their ranks."""
    _, places, ties = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(ties) - (ties - 1) / 2)[places]


def _is_clock(values: Floats, lives: Lives) -> bool:
    """Whether the values rise with the times under each stress."""
    centred = []
    for each in (values, lives.time):
        ranks = _ranks(joint_codes([lives.strata, each], len(values)).astype(float))
        centred.append(ranks - (np.bincount(lives.strata, ranks) / np.bincount(lives.strata))[lives.strata])
    first, second = centred
    return bool(first @ second >= _ANOTHER_CLOCK * math.sqrt((first @ first) * (second @ second)) > 0)


def _never_overlap(time: Floats, codes: Indices) -> bool:
    """Whether each group's times lie in a range of their own."""
    return bool(np.count_nonzero(np.diff(codes[np.argsort(time)])) == codes.max())


def _bearing_on_lives(column: Column, rows: _Rows, tests: int) -> str | None:
    """Why the column seems to matter, if it does. `tests` is the number of columns that are judged."""
    lives = rows.lives
    labels, _, codes = column.levels
    values = _numbers(column)
    if values is not None and (_is_serial(values) or np.isnan(values).any() or _is_clock(values, lives)):
        return None
    is_grouping = len(labels) <= _MOST_CATEGORIES and 2 * len(labels) <= len(codes) + 1
    if is_grouping and lives.censored.any():
        # A column in which survivors and failures never share a value is another status.
        survives = np.bincount(codes, lives.censored) > 0
        if not (survives & (np.bincount(codes, lives.failed) > 0)).any():
            return None
    if joint_codes([rows.conditions, codes], len(codes)).max() == rows.conditions.max():
        return None  # The stress accounts for it.
    if is_grouping and all(_SETTING.search(label) for label in labels):
        return f"its values look like conditions of test: {listed(labels)}"
    if is_grouping:
        scores = np.eye(len(labels))[codes]
    elif values is not None:
        scores = _ranks(values)[:, None]
    else:
        return None
    p_value = log_rank_p_value(lives, scores)
    is_apart = is_grouping and _never_overlap(lives.time, codes)
    if p_value * tests > (_FALSE_ALARM_IF_APART if is_apart else _FALSE_ALARM):
        return None
    return f"the lives differ with it (log-rank p = {p_value:.1g})"
