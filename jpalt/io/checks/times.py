"""Times that look like something else: inspections, the end of the test, or logarithms."""

from __future__ import annotations

import re

import numpy as np

from jpalt.io.cells.headers import time_unit, tokens
from jpalt.io.cells.table import Floats, Indices, label_key
from jpalt.io.columns.logarithms import ask_for_base
from jpalt.io.columns.outcomes import Outcomes
from jpalt.io.columns.roles import Roles
from jpalt.io.options import TOTALS, Choices, Question, as_list, option, quoted
from jpalt.io.readouts import group_codes
from jpalt.model.stress import Stress

# Failures look inspected if there are this many, and this many to each of a few distinct times.
_LEAST_INSPECTED = 8
_FAILURES_TO_A_TIME = 2.5
_MOST_INSPECTIONS = 30
# Ties at the largest time look like run-outs if there are this many times as many as at any other.
_EXCESS_OF_TIES = 2
# A tie means little among fewer units than this.
_LEAST_UNITS = 6
_LEAST_OUTLASTING = 3
# No life has a natural logarithm above this. Lives that differ by less than this factor at one level are too alike.
_LARGEST_LOGARITHM = 25
_LEAST_SPREAD = 1.5
_LEAST_TIMES = 6
# A longer file is judged by this many rows, spread evenly over it.
_MOST_JUDGED = 2000
_MOST_GROUPS = 100
_COUNTED_EVENTS = ("cycles", "cycle", "revolutions", "revs", "operations", "actuations", "zyklen")
_INSPECTION = re.compile(r"inspect|read ?-?(out|point)|check|examin", re.IGNORECASE)
_END_OF_TEST = re.compile(r"\b(eot|end of (test|life test|study|trial|run)|(test|study|trial) (end|stop|termin|comp))")
# These may also be causes, as "End cap" and "Pump stopped" are.
_ENDING = re.compile(r"\b(end(ed)?|stop(ped)?|terminat\w*|complete\w*|finish\w*|intact|good|time ?-?out)\b")


def check_times(roles: Roles, choices: Choices, outcomes: Outcomes, stress: Stress) -> None:
    if {"lower", "upper"} & set(roles.used) or outcomes.since is not None:
        return
    rows = len(outcomes.time)
    if "cause" in roles.used and not {"status", "failed", "removed"} & set(roles.used):
        _check_last_cause(roles, choices, outcomes, group_codes(roles, stress, rows))
    stride = slice(None, None, -(-rows // _MOST_JUDGED))
    time = outcomes.time[stride]
    failed = outcomes.failed[stride]
    groups = group_codes(roles, stress, rows)[stride]
    is_inspected = _check_inspections(roles, choices, time, failed, groups)
    has_marks = {"status", "cause", "censored", "removed", *TOTALS} & set(roles.used)
    if choices.run_out is None and not has_marks and not is_inspected and not outcomes.censored.any():
        _check_run_outs(roles, time, failed, groups)
    if choices.log_base is None:
        _check_logarithms(roles, time[failed > 0], groups[failed > 0])


def _check_inspections(roles: Roles, choices: Choices, time: Floats, failed: Floats, groups: Indices) -> bool:
    """Failures at a few shared times were more likely found then than seen to happen. Says whether it warned."""
    if choices.inspection is not None or any(getattr(choices, kind) is not None for kind in TOTALS):
        return False
    times, places = np.unique(time[failed > 0], return_inverse=True)
    at_each = np.bincount(places, failed[failed > 0])
    is_headed = bool(_INSPECTION.search(roles.clock.name)) and len(times) > 0
    # The median is there for run-outs, which are ties at one time only.
    is_tied = len(times) > 2 and at_each.mean() >= _FAILURES_TO_A_TIME and np.median(at_each) >= 2
    if not is_headed and not (is_tied and at_each.sum() >= _LEAST_INSPECTED and len(times) <= _MOST_INSPECTIONS):
        return False
    text = (
        f"The {at_each.sum():,.0f} failures are taken as exact, but they share {len(times):,} times, as those found at "
        f"inspections do. Give {option('inspection', 'repeated')} if the same units were checked each time, "
        f"{option('inspection', 'once')} if each was checked only once, or {option('inspection', 'none')} if the "
        "times are exact."
    )
    if "failed" in roles.used and not {"censored", "removed"} & set(roles.used):
        text += f" If some units never failed, give the number that began the test with {option('started')}."
    if "failed" in roles.used and not choices.cumulative and _never_fall(time, failed, groups):
        text += f" If the failures are running totals, give {option('cumulative', True)}."
    roles.cautions.append(text)
    return True


def _never_fall(time: Floats, counts: Floats, groups: Indices) -> bool:
    order = np.lexsort((time, groups))
    return bool(((np.diff(counts[order]) >= 0) | (np.diff(groups[order]) != 0)).all())


def _check_run_outs(roles: Roles, time: Floats, failed: Floats, groups: Indices) -> None:
    """With no mark for survivors, many rows at the largest time are the units that were left when the test ended."""
    times, places = np.unique(time, return_inverse=True)
    ties = np.bincount(places, failed)
    ends = {times[-1]}
    if groups.max() < _MOST_GROUPS:
        ends |= {time[groups == code].max() for code in np.unique(groups)}
    is_end = np.isin(times, list(ends)) & (ties > 1)
    if np.count_nonzero(~is_end) < 2 or ties.sum() < _LEAST_UNITS:
        return
    usual = ties[~is_end].max()
    # A level's last time is no run-out if other levels have failures at it too.
    last_of_group = np.zeros(groups.max() + 1)
    np.maximum.at(last_of_group, groups, time)
    is_shared = np.bincount(places, time < last_of_group[groups]) > 0
    suspect = is_end & ~is_shared & (ties >= _EXCESS_OF_TIES * usual)
    if not suspect.any():
        return
    given = ",".join(f"{end:.12g}" for end in times[suspect])
    # A run-out time also claims the rows beyond it, so the test's last time must be among those offered.
    answer = f"give {option('run_out', given)}" if suspect[-1] else "mark them in a status column"
    text = (
        f"Did the {ties[suspect].sum():,.0f} units at {given} fail? They share the last time, as run-outs do, and "
        f"nothing marks survivors. If they survived, {answer}; if they failed, give {option('run_out', 'none')}."
    )
    if ties[suspect].max() > _EXCESS_OF_TIES * usual and not {"count", "failed"} & set(roles.used):
        raise Question(text, {"run_out": "none"}, untimed="")
    roles.cautions.append(text)


def _check_last_cause(roles: Roles, choices: Choices, outcomes: Outcomes, groups: Indices) -> None:
    """A "cause" that comes only when its part of the test ends is more likely the mark of the survivors."""
    column = roles.used["cause"]
    labels, keys, codes = column.levels
    last = np.zeros(groups.max() + 1)
    np.maximum.at(last, groups, outcomes.time)
    is_early = outcomes.time < last[groups]
    told = {label_key(value) for value in (*as_list(choices.failure_value), *as_list(choices.unknown_cause))}
    for code, (label, key) in enumerate(zip(labels, keys, strict=True)):
        rows = (codes == code) & (outcomes.failed > 0)
        if key in told or not key or not rows.any():
            continue
        only_at_end = is_early.any() and not is_early[rows].any()
        is_tie = only_at_end and outcomes.failed[rows].sum() > 1
        # With staggered starts the survivors' times differ, but they still tend to outlast every failure.
        outlasts = not rows.all() and outcomes.time[rows].min() >= outcomes.time[~rows].max()
        text = (
            f"Does {quoted(label)} in {column.title} mark survivors? Give {option('censored_value', label)} if so, or "
            f"{option('failure_value', label)} if it is a cause of failure."
        )
        if is_tie or _END_OF_TEST.search(key) or ((only_at_end or outlasts) and _ENDING.search(key)):
            raise Question(text, untimed="")
        if outlasts and np.count_nonzero(rows) >= _LEAST_OUTLASTING and not outcomes.censored.any():
            roles.cautions.append(f"No row is taken for a survivor, but one value comes after all others. {text}")


def _check_logarithms(roles: Roles, time: Floats, groups: Indices) -> None:
    """Small fractional numbers that count cycles, or that hardly change with the stress, may be logarithms."""
    if len(time) < _LEAST_TIMES or not 1 < time.min() <= time.max() < _LARGEST_LOGARITHM or (time % 1 == 0).all():
        return
    clock = roles.clock
    unit = time_unit(clock.name)
    is_count = unit in _COUNTED_EVENTS and not re.search(r"\d|\b(k|m|mega|kilo)\b", clock.name, re.IGNORECASE)
    is_count = is_count or tokens(clock.name) in (["n"], ["nf"], ["n", "f"])
    levels = [time[groups == code] for code in np.unique(groups)[:_MOST_GROUPS]]
    is_flat = len(levels) > 1 and all(each.max() < _LEAST_SPREAD * each.min() for each in levels)
    is_flat = is_flat and time.max() < _LEAST_SPREAD**2 * time.min()
    if is_count or is_flat:
        why = "small fractions, which a count of cycles is not" if is_count else "small, and alike at every stress"
        roles.cautions.append(f"Are the times logarithms? They are {why}. {ask_for_base(clock)}")
