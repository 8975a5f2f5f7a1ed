"""The readout table: units that were inspected now and then, with counts that run on from one row to the next."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import FAILURE_RULE, InputError, as_whole
from jpalt.io.cells.numerals import counts_in, parse
from jpalt.io.cells.table import Column, Floats, Indices, Mask, as_text
from jpalt.io.columns.outcomes import Outcomes
from jpalt.io.columns.roles import Roles
from jpalt.io.options import TOTALS, Choices, as_list, option
from jpalt.io.stress.grouping import history_codes, joint_codes
from jpalt.model.stress import Stress

_INSPECTIONS = ("repeated", "once", "none")
_NO_RUN_OUT = "none"


class Series(NamedTuple):
    """The rows as sequences in time, each of which follows one group of units.

    Attributes:
        codes: The sequence of each row.
        previous: The row before each in its sequence, or -1 for the first.
        following: The row after each, or -1 for the last.
    """

    codes: Indices
    previous: Indices
    following: Indices

    @classmethod
    def of(cls, codes: Indices, time: Floats) -> Series:
        order = np.lexsort((time, codes))
        goes_on = codes[order][1:] == codes[order][:-1]
        previous = np.full(len(time), -1)
        following = np.full(len(time), -1)
        previous[order[1:][goes_on]] = order[:-1][goes_on]
        following[order[:-1][goes_on]] = order[1:][goes_on]
        return cls(codes, previous, following)

    @property
    def is_first(self) -> Mask:
        return self.previous < 0

    @property
    def is_last(self) -> Mask:
        return self.following < 0

    def before(self, values: Floats, first: float | Floats) -> Floats:
        """The value in the row before each, or `first`."""
        return np.where(self.is_first, first, values[self.previous])

    def after(self, values: Floats) -> Floats:
        """The value in the row after each, or 0."""
        return np.where(self.is_last, 0.0, values[self.following])

    def total(self, values: Floats) -> Floats:
        """For each row, the sum over its sequence."""
        return np.bincount(self.codes, values).astype(float)[self.codes]

    def repeats(self, time: Floats) -> Mask:
        """The rows whose time is that of the row before."""
        return time == self.before(time, math.nan)


def group_codes(roles: Roles, stress: Stress, rows: int) -> Indices:
    """Rows share a code if they have the same history and are of the same sample."""
    codes = history_codes(stress, rows)
    return joint_codes([codes, roles.used["sample"].levels.codes], rows) if "sample" in roles.used else codes


def series_of(roles: Roles, stress: Stress, time: Floats) -> Series:
    """A sequence for each history. Where times repeat within one, a spare column such as the lot may divide it."""
    codes = group_codes(roles, stress, len(time))
    series = Series.of(codes, time)
    if series.repeats(time).any():
        for column in roles.suggested("stress", "arm", "label", "sample", "numbering", None):
            divided = Series.of(joint_codes([codes, column.levels.codes], len(time)), time)
            if 2 * np.count_nonzero(divided.is_first) <= len(time) and not divided.repeats(time).any():
                return divided
    return series


def leaving(kind: str, totals: Floats, failed: Floats, withdrawn: Floats, series: Series) -> Floats:
    """The survivors that leave at each row, if `totals` is a column of this kind. It is negative where it cannot be."""
    if kind == "tested":
        return totals - failed
    if kind == "at_risk":
        return totals - failed - series.after(totals)
    if kind == "surviving":
        # Those withdrawn at a readout are not among its survivors. Any others that go missing left after it.
        return withdrawn + totals - series.after(totals + failed + withdrawn)
    rest = totals - series.total(failed + withdrawn)
    is_steady = totals == series.before(totals, totals)
    return np.where(is_steady & (rest >= 0), withdrawn + rest * series.is_last, -1.0)


def as_readouts(
    roles: Roles, choices: Choices, outcomes: Outcomes, stress: Stress, mark: str, notes: list[str]
) -> Outcomes:
    """The outcomes once the options for run-outs, running counts and inspections have had their say."""
    outcomes = _with_run_outs(choices, outcomes, notes)
    kinds = [kind for kind in TOTALS if getattr(choices, kind) is not None]
    if not kinds and not choices.cumulative and choices.inspection is None:
        return outcomes
    if len(kinds) > 1:
        raise InputError(f"{option(kinds[0])} and {option(kinds[1])} are different layouts. Give only one.")
    if (kinds or choices.cumulative) and ("failed" not in roles.used or choices.group_size != 1):
        name = kinds[0] if kinds else "cumulative"
        raise InputError(
            f"{option(name)} needs a column that counts the failures, and no groups. Name it with {option('failed')}."
        )
    series = series_of(roles, stress, outcomes.time)
    if choices.cumulative or (kinds and kinds != ["tested"]):
        rule = f"its group of units has a row at that time already; keep one group with {option('only')}"
        roles.clock.require(~series.repeats(outcomes.time), rule)
    if choices.cumulative:
        failed = outcomes.failed - series.before(outcomes.failed, 0.0)
        roles.used["failed"].require(failed >= 0, "a running total of failures cannot fall")
        outcomes = outcomes._replace(failed=failed)
    if kinds:
        outcomes = outcomes._replace(censored=_survivors(roles, choices, kinds[0], outcomes, series, mark))
    usual = "once" if kinds == ["tested"] else "repeated"
    inspection = usual if choices.inspection is None else choices.inspection
    return _inspected(roles, choices, inspection, outcomes, series, notes)


def _survivors(roles: Roles, choices: Choices, kind: str, outcomes: Outcomes, series: Series, mark: str) -> Floats:
    column: Column | None = roles.used.get(kind)
    if column:
        totals = counts_in(column, mark)
    else:
        totals = np.full(len(outcomes.time), float(as_whole(option(kind), parse(as_text(choices.started), "."))))
    survivors = leaving(kind, totals, outcomes.failed, outcomes.censored, series)
    holds = survivors >= outcomes.censored
    if column is None and not holds.all():
        most = series.total(outcomes.failed + outcomes.censored).max()
        raise InputError(f"{option(kind, choices.started)} is too few: the rows of one group hold {most:,.0f} units.")
    rules = {
        "tested": "more units than that failed or left in this row",
        "at_risk": "that is fewer than fail or leave in this row, and are at risk in the next",
        "surviving": "that is fewer than fail, leave or survive in the next row",
        "started": "it must be the same in all rows of a group, and at least the sum of their units",
    }
    (column or roles.clock).require(holds, rules[kind])
    return survivors


def _inspected(
    roles: Roles, choices: Choices, inspection: object, outcomes: Outcomes, series: Series, notes: list[str]
) -> Outcomes:
    if inspection == "none":
        return outcomes
    if outcomes.since is not None or {"lower", "upper"} & set(roles.used):
        if choices.inspection is not None:
            raise InputError(f"The file gives each failure's interval already. Leave out {option('inspection')}.")
        return outcomes
    if choices.group_size != 1:
        raise InputError(f"{option('group_size')} needs exact times. Leave it out, and count the units.")
    time = outcomes.time
    fails = outcomes.failed > 0
    roles.clock.require((time > 0) | ~fails, FAILURE_RULE)
    if inspection == "once":
        since = np.zeros(len(time))
        notes.append("Each unit was checked once, so its failure came at some time before that.")
    elif inspection == "repeated":
        since = _previous_times(time, series)
        notes.append(
            "Each failure came after the previous time in the file. If an inspection has no row, list them all with "
            f"{option('inspection')}."
        )
    else:
        schedule = np.unique([0.0, *_times_given("inspection", inspection, _INSPECTIONS)])
        roles.clock.require(np.isin(time, schedule) | ~fails, f"{option('inspection')} has no inspection then")
        since = schedule[np.maximum(np.searchsorted(schedule, time) - 1, 0)]
        notes.append("Each failure came after the previous inspection.")
    return outcomes._replace(since=np.where(fails, since, time))


def _previous_times(time: Floats, series: Series) -> Floats:
    """For each row, the latest earlier time of its sequence, or 0."""
    ties = joint_codes([series.codes, time], len(time))
    since = np.full(ties.max() + 1, math.inf)
    np.minimum.at(since, ties, series.before(time, 0.0))
    return since[ties]


def _times_given(name: str, given: object, words: tuple[str, ...]) -> list[float]:
    texts = [piece for each in as_list(given) for piece in as_text(each).split(",")]
    times = [parse(text.strip(), ".") for text in texts]
    if not times or not all(0 <= time < math.inf for time in times):
        raise InputError(f"{option(name, given)} must be {', '.join(words)}, or times such as 168,500,1000.")
    return times


def _with_run_outs(choices: Choices, outcomes: Outcomes, notes: list[str]) -> Outcomes:
    """Rows at a time when a test was stopped are survivors, and so are any beyond the last such time."""
    if choices.run_out is None or as_list(choices.run_out) == [_NO_RUN_OUT]:
        return outcomes
    ends = _times_given("run_out", choices.run_out, (_NO_RUN_OUT,))
    ran_out = np.isin(outcomes.time, ends) | (outcomes.time > max(ends))
    for end in ends:
        if not (outcomes.time >= end if end == max(ends) else outcomes.time == end).any():
            raise InputError(f"{option('run_out')} has {end:.12g}, but no row has that time. Correct it.")
    notes.append(f"Took {outcomes.failed[ran_out].sum():,.0f} units at the end of the test for survivors.")
    return outcomes._replace(
        failed=np.where(ran_out, 0.0, outcomes.failed),
        censored=outcomes.censored + np.where(ran_out, outcomes.failed, 0.0),
        since=None if outcomes.since is None else np.where(ran_out, outcomes.time, outcomes.since),
        cause=None if outcomes.cause is None else np.where(ran_out, None, outcomes.cause),
    )
