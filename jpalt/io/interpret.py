"""From a grid of cells to `Data`: the one path that every kind of source takes."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import numpy as np

from jpalt.base.errors import InputError
from jpalt.io import limits
from jpalt.io.cells.headers import role_of, suggests_stress, time_unit
from jpalt.io.cells.numerals import decimal_mark
from jpalt.io.cells.table import Column, Floats, Grid, label_key
from jpalt.io.checks.covariates import check_covariates
from jpalt.io.checks.times import check_times
from jpalt.io.checks.totals import check_totals, check_units_in_title, could_be_total
from jpalt.io.checks.unused_columns import check_spare_columns, pooling_notes
from jpalt.io.columns.assigning import assign_roles
from jpalt.io.columns.logarithms import undo_logarithms, without_logarithm
from jpalt.io.columns.outcomes import COUNTS, Outcomes, read_outcomes
from jpalt.io.columns.roles import Roles
from jpalt.io.formats.fractions import with_fractions_split
from jpalt.io.formats.stacking import stacked
from jpalt.io.options import Choices, Question, as_list, asking_together, counted, listed, only_option, option, quoted
from jpalt.io.readouts import as_readouts
from jpalt.io.stress.arms import rows_in_arms
from jpalt.io.stress.grouping import history_codes
from jpalt.io.stress.reader import StressReader
from jpalt.io.stress.steps import StepTable, read_steps
from jpalt.io.stress.units import Quantity
from jpalt.model.data import Data
from jpalt.model.plan import Plan
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress

_TAKEN_AS = {
    "time": "time",
    "lower": "lower bound",
    "upper": "upper bound",
    "status": "status",
    "count": "units in the row",
    "failed": "number failed",
    "censored": "number censored",
    "removed": "number removed",
    "tested": "number checked once",
    "at_risk": "number at risk",
    "surviving": "number surviving",
    "started": "number that began the test",
    "cause": "cause",
    "arm": "arm",
    "stress": "stress",
    "ramp": "rate of the ramp",
    "ramp_start": "start of the ramp",
    "reached": "level reached",
    "change_time": "change time",
    "profile": "profile of steps",
    "sample": "sample",
}
_MOST_ARMS = 32


class Interpretation(NamedTuple):
    """Data, and what else the source says.

    Args:
        notes: The account of what was read.
        cautions: Other readings that could not be ruled out.
        stresses: What is known of each stress whose levels have values. One without a name is under "".
        stress_hint: For data without stress, a sentence on what suggests that the test had one.
    """

    data: Data
    time_unit: str | None
    notes: list[str]
    cautions: list[str]
    stresses: dict[str, Quantity]
    stress_hint: str | None


def interpret(grid: Grid, choices: Choices) -> Interpretation:
    grid = with_fractions_split(stacked(grid.without_blanks(), choices), choices)
    grid = _only_wanted_rows(grid, choices)
    steps = None if choices.steps is None else read_steps(choices.steps, choices.decimal, choices.step_times)
    return asking_together(lambda answers: _interpret(grid, answers, steps), choices)


def _interpret(grid: Grid, choices: Choices, steps: StepTable | None) -> Interpretation:
    reader = StressReader(choices, steps)
    roles = assign_roles(grid, choices, reader.claimed_columns(grid))
    _assign_sample(roles, choices)
    arms = reader.find_arms(roles)
    # The rows about to be left out may be the ones that show the decimal mark.
    numeric = [roles.used[role] for role in ("lower", *COUNTS) if role in roles.used]
    mark = decimal_mark(grid, roles.clock, [*numeric, *reader.numeric_columns(roles)], choices.decimal)
    details = {}
    if arms:
        keep, notes = rows_in_arms(roles.used["arm"], arms)
        grid.notes.extend(notes)
        grid, roles = _narrowed(grid, roles, keep)
        details["arm"] = arms.describe()

    were_logarithms = undo_logarithms(roles, choices, mark, grid.notes)
    outcomes = read_outcomes(roles, choices, mark, details)
    stress, quantities = reader.read(roles, arms, outcomes.time, mark, grid.notes)
    check_totals(roles, choices, outcomes, stress)
    outcomes = as_readouts(roles, choices, outcomes, stress, mark, grid.notes)
    check_spare_columns(roles, choices, outcomes, stress)
    check_times(roles, choices, outcomes, stress)
    check_units_in_title(grid.titles, roles, outcomes, stress)
    check_covariates(roles, outcomes, stress)

    data = _data(roles, outcomes, stress, int(choices.group_size))
    details["time"] = f"{outcomes.time.min():g} to {outcomes.time.max():g}"
    if choices.group_size > 1:
        grid.notes.append(f"Each failure ends a group of {int(choices.group_size):,} units.")
    return Interpretation(
        data=data,
        time_unit=time_unit(without_logarithm(roles.clock.name) if were_logarithms else roles.clock.name),
        notes=[
            *_describe_columns(grid, roles, details, bool(outcomes.censored.any())),
            *pooling_notes(roles, stress),
            *grid.notes,
        ],
        cautions=roles.cautions,
        stresses=quantities,
        stress_hint=None if stress.is_stressed else _stress_hint(grid),
    )


def _only_wanted_rows(grid: Grid, choices: Choices) -> Grid:
    for name, wanted in (choices.only or {}).items():
        column = grid.find(name, "only")
        values = as_list(wanted) or [""]
        for value in values:
            if label_key(value) not in column.levels.keys:
                holds = listed(column.levels.labels)
                raise InputError(f"{only_option(str(name), str(value))} matches no row: {column.title} holds {holds}.")
        keep = column.levels.rows_with(map(label_key, values))
        others = counted(keep.size - np.count_nonzero(keep), "row")
        grid.notes.append(f"Kept the rows where {column.title} is {listed(map(str, values))}; left out {others}.")
        grid = grid.take(keep)
    return grid


def _narrowed(grid: Grid, roles: Roles, keep: np.ndarray) -> tuple[Grid, Roles]:
    narrow = grid.take(keep)
    new = dict(zip(grid.columns, narrow.columns, strict=True))
    used = {role: new[column] for role, column in roles.used.items()}
    return narrow, Roles(used, {new[column]: role for column, role in roles.spare.items()}, roles.cautions)


def _assign_sample(roles: Roles, choices: Choices) -> None:
    columns = roles.suggested("sample")
    if choices.batch:
        if len(columns) != 1:
            raise InputError("batch=True needs exactly one column called 'replicate' or 'sample'.")
        roles.assign("sample", columns[0])
        return
    for column in columns:
        if could_be_total(roles, column):
            continue
        labels = column.levels.labels
        # A label that never repeats numbers the specimens, except in the layout that jpalt itself writes.
        if len(labels) > 1 and (len(labels) < len(column.rows) or "censored" in roles.used):
            raise Question(
                f"There are {len(labels):,} samples in {column.title}. Choose one, as in "
                f"{only_option(column.name, labels[0])}, or pool them on purpose with {option('ignore', column.name)}. "
                "In Python, batch=True reads them all as a batch.",
                {"ignore": [column.handle]},
            )


def _data(roles: Roles, outcomes: Outcomes, stress: Stress, group_size: int) -> Data:
    if "sample" in roles.used:
        outcomes, stress = _batch(roles.used["sample"], outcomes, stress)
    elif _is_one_failure_each(roles, outcomes) and (arms := _arms(stress)):
        return _with_plan(outcomes, arms, group_size)
    time, failed, censored, since, cause = outcomes
    data = Data(time, failed, censored, since=since, cause=cause)
    return Data.unchecked(data.observations._replace(stress=stress), None, data.causes)


def _is_one_failure_each(roles: Roles, outcomes: Outcomes) -> bool:
    """Whether the layout has a row for each exact failure, and no option has made some of them anything else."""
    has_other_rows = {"status", "count", "failed", "lower", "upper", "cause"} & set(roles.used)
    return not has_other_rows and outcomes.since is None and bool(outcomes.failed.all())


def _arms(stress: Stress) -> list[tuple[Stress, slice | np.ndarray]]:
    """The history and the rows of each arm, if the rows fall into a few."""
    if not stress.shape:
        return [(stress.map(float), slice(None))]
    if not stress.levels:
        arms = [(Stress.raised_at(change), np.equal(stress.change_time, change)) for change in (math.inf, 0.0)]
        (_, at_use), (_, accelerated) = arms
        return list(arms) if at_use.any() and accelerated.any() and (at_use | accelerated).all() else []
    if stress.changes:
        return []
    codes = history_codes(stress, stress.shape[0])
    if codes.max() >= _MOST_ARMS:
        return []

    def arm(rows: np.ndarray) -> tuple[Stress, slice | np.ndarray]:
        first = np.argmax(rows)
        return stress.map(lambda values: float(np.broadcast_to(values, rows.shape)[first])), rows

    return [arm(codes == code) for code in range(codes.max() + 1)]


def _with_plan(outcomes: Outcomes, arms: list[tuple[Stress, slice | np.ndarray]], group_size: int) -> Data:
    """Rows of one failure each are a progressive scheme, so the data can remember their plan."""

    def arm(rows: slice | np.ndarray) -> tuple[Scheme, Floats]:
        times = outcomes.time[rows]
        removals = (outcomes.censored[rows] + 1) // group_size - 1
        # Among ties the largest removal goes last, as it must where it ends the test.
        order = slice(None) if (times[1:] > times[:-1]).all() else np.lexsort((removals, times))
        return Scheme(removals[order], group_size), times[order]  # type: ignore[arg-type]

    schemes, times = zip(*(arm(rows) for _, rows in arms), strict=True)
    return Plan.of(*zip(schemes, (stress for stress, _ in arms), strict=True)).observe(*times)


def _batch(samples: Column, outcomes: Outcomes, stress: Stress) -> tuple[Outcomes, Stress]:
    """The samples in the order in which they first appear, each padded to the length of the longest."""
    samples.require(~samples.blank, "every row needs its sample; fill it in or delete the row")
    _, first, codes = np.unique(samples.levels.codes, return_index=True, return_inverse=True)
    codes = np.argsort(np.argsort(first))[codes]
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)
    limits.check_cells(len(sizes) * int(sizes.max()) * len(jax.tree.leaves((outcomes, stress))))
    places = np.arange(sizes.max())
    index = order[(np.cumsum(sizes) - sizes)[:, None] + np.minimum(places, sizes[:, None] - 1)]
    real = places < sizes[:, None]
    outcomes, stress = jax.tree.map(lambda column: column[index] if np.ndim(column) else column, (outcomes, stress))
    cause = None if outcomes.cause is None else np.where(real, outcomes.cause, None)
    return outcomes._replace(failed=outcomes.failed * real, censored=outcomes.censored * real, cause=cause), stress


def _describe_columns(grid: Grid, roles: Roles, details: dict[str, str], has_survivors: bool) -> list[str]:
    def name(column: Column) -> str:
        return quoted(column.name) if column.name else column.title

    # The columns of several steps have numbered roles.
    taken = [
        f"{name(column)} as {meaning}" + (f" ({details[role]})" if role in details else "")
        for kind, meaning in _TAKEN_AS.items()
        for role, column in roles.used.items()
        if role.partition(" ")[0] == kind
    ]
    lines = [f"Took {', '.join(taken)}."]
    if not {"status", "failed", "removed", "cause", "lower", "upper"} & set(roles.used) and not has_survivors:
        lines.append("There is no status column, so every row is a failure.")
    if "upper" in roles.used and {"censored", "removed"} & set(roles.used):
        lines.append("Survivors are taken to leave at the end of their row's interval.")
    positions = {column.position for column in roles.used.values()}
    if ignored := [column for column in grid.columns if column.position not in positions]:
        more = f" and {len(ignored) - 12:,} more" if len(ignored) > 12 else ""
        lines.append(f"Ignored {', '.join(map(name, ignored[:12]))}{more}.")
    return lines


def _stress_hint(grid: Grid) -> str | None:
    columns = (f"The {each.title}" for each in grid.columns if role_of(each.name) in ("stress", "arm", "change_time"))
    titles = (f"The title {quoted(title)}" for title in grid.titles if suggests_stress(title))
    return next((f"{subject} suggests a stress." for subject in (*titles, *columns)), None)
