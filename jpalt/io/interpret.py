"""From a grid of cells to `Data`: the one path that every kind of source takes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import FAILURE_RULE, LARGEST_COUNT, InputError, as_whole
from jpalt.io import limits, stress
from jpalt.io.choices import Choices, as_list, counted, listed, only_option, option, options, quoted
from jpalt.io.grid import Column, Floats, Grid, label_key
from jpalt.io.headers import time_unit
from jpalt.io.numerals import counts_in, decimal_mark, times_in
from jpalt.io.roles import Roles, assign_roles
from jpalt.io.status import failures_in
from jpalt.model.data import Data, Rows
from jpalt.model.plan import Plan
from jpalt.model.scheme import Scheme

_COUNTS = ("count", "failed", "censored", "removed")
_TAKEN_AS = {
    "time": "time",
    "status": "status",
    "count": "units in the row",
    "failed": "number failed",
    "censored": "number censored",
    "removed": "number removed",
    "arm": "arm",
    "change_time": "change time",
    "sample": "sample",
}


class Interpretation(NamedTuple):
    data: Data
    time_unit: str | None
    notes: list[str]


def interpret(grid: Grid, choices: Choices) -> Interpretation:
    change_time = stress.one_change_time(choices.change_time)
    group_size = as_whole(option("group_size"), choices.group_size)
    grid = _only_wanted_rows(grid.without_blanks(), choices)
    roles = assign_roles(grid, choices)
    _assign_sample(roles, choices)
    arms = stress.find_arms(roles, choices)
    # The rows about to be left out may be the ones that show the decimal mark.
    numeric = [roles.used[role] for role in ("change_time", *_COUNTS) if role in roles.used]
    mark = decimal_mark(grid, roles.used["time"], numeric, choices.decimal)
    details = {}
    if arms:
        keep, notes = stress.rows_in_arms(roles.used["arm"], arms)
        grid.notes.extend(notes)
        grid, roles = _narrowed(grid, roles, keep)
        details["arm"] = stress.describe_arms(arms)

    time = times_in(roles.used["time"], mark)
    failed, censored = _units(roles, choices, mark, group_size, details)
    roles.used["time"].require((time > 0) | (failed == 0), FAILURE_RULE)
    changes = stress.change_times(roles, arms, change_time, mark)
    stress.refuse_pooled_stress(roles, time, changes)

    if "sample" in roles.used:
        data = _batch(roles.used["sample"], time, failed, censored, changes)
    elif {"status", "count", "failed"} & set(roles.used):
        data = Data(time, failed, censored, changes)
    else:
        data = _with_plan(time, censored, changes, group_size)
    unit = time_unit(roles.used["time"].name)
    details["time"] = f"{time.min():g} to {time.max():g}"
    if group_size > 1:
        grid.notes.append(f"Each failure ends a group of {group_size:,} units.")
    return Interpretation(data, unit, [*_describe_columns(grid, roles, details), *grid.notes])


def _only_wanted_rows(grid: Grid, choices: Choices) -> Grid:
    for name, wanted in (choices.only or {}).items():
        column, values = grid.find(name, "only"), as_list(wanted) or [""]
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
    return narrow, Roles(used, {new[column]: role for column, role in roles.spare.items()})


def _assign_sample(roles: Roles, choices: Choices) -> None:
    columns = roles.suggested("sample")
    if choices.batch:
        if len(columns) != 1:
            raise InputError("batch=True needs exactly one column called 'replicate' or 'sample'.")
        roles.assign("sample", columns[0])
        return
    for column in columns:
        labels = column.levels.labels
        # A label that never repeats numbers the specimens, except in the layout that jpalt itself writes.
        if len(labels) > 1 and (len(labels) < len(column.rows) or "censored" in roles.used):
            raise InputError(
                f"There are {len(labels):,} samples in {column.title}. Choose one, as in "
                f"{only_option(column.name, labels[0])}, or pool them on purpose with {option('ignore', column.name)}. "
                "In Python, batch=True reads them all as a batch."
            )


def _units(
    roles: Roles, choices: Choices, mark: str, group_size: int, details: dict[str, str]
) -> tuple[Floats, Floats]:
    """How many units failed, and how many were censored, in each row."""
    counts = {role: counts_in(roles.used[role], mark) for role in _COUNTS if role in roles.used}
    each = counts.get("count", np.broadcast_to(1.0, len(roles.used["time"].rows)))
    if "status" in roles.used:
        failures, details["status"] = failures_in(roles.used["status"], choices)
        failed, censored = each * failures, each * ~failures
    else:
        failed = counts.get("failed", each)
        censored = counts.get("censored", counts.get("removed", np.broadcast_to(0.0, len(each))))
    if group_size > 1 and "censored" in counts:
        raise InputError(
            f"{option('group_size', group_size)} does not apply: {roles.used['censored'].title} already counts "
            f"units. Leave it out, or give {option('removed', roles.used['censored'].handle)} if it counts groups."
        )
    groups = failed.sum() + censored.sum()
    if not 0 < int(groups) * group_size < LARGEST_COUNT:
        raise InputError(
            f"The rows hold {int(groups) * group_size:,} units, but a test needs at least one, and fewer than 2^53."
        )
    return failed, censored if group_size == 1 else group_size * (failed + censored) - failed


def _with_plan(time: Floats, censored: Floats, changes: Floats, group_size: int) -> Data:
    """Rows of one failure each are a progressive scheme, so the data can remember their plan."""

    def arm(rows: slice | np.ndarray) -> tuple[Scheme, Floats]:
        times, removals = time[rows], (censored[rows] + 1) // group_size - 1
        # Among ties the largest removal goes last, as it must where it ends the test.
        order = slice(None) if (times[1:] > times[:-1]).all() else np.lexsort((removals, times))
        return Scheme(removals[order], group_size), times[order]  # type: ignore[arg-type]

    if changes.ndim == 0:
        scheme, times = arm(slice(None))
        return (Plan.unstressed(scheme) if changes == math.inf else Plan.step_stress(scheme, changes)).observe(times)
    at_use, accelerated = changes == math.inf, changes == 0
    if at_use.any() and accelerated.any() and (at_use | accelerated).all():
        (use_scheme, use_times), (scheme, times) = arm(at_use), arm(accelerated)
        return Plan.constant_stress(use_scheme, scheme).observe(use_times, times)
    return Data(time, 1, censored, changes)


def _batch(samples: Column, time: Floats, failed: Floats, censored: Floats, changes: Floats) -> Data:
    """The samples in the order in which they first appear, each padded to the length of the longest."""
    samples.require(~samples.blank, "every row needs its sample; fill it in or delete the row")
    _, first, codes = np.unique(samples.levels.codes, return_index=True, return_inverse=True)
    codes = np.argsort(np.argsort(first))[codes]
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    limits.check_cells(len(sizes) * int(sizes.max()) * len(Rows._fields))
    places = np.arange(sizes.max())
    index = order[(np.cumsum(sizes) - sizes)[:, None] + np.minimum(places, sizes[:, None] - 1)]
    real = places < sizes[:, None]
    return Data(time[index], failed[index] * real, censored[index] * real, changes[index] if changes.ndim else changes)


def _describe_columns(grid: Grid, roles: Roles, details: dict[str, str]) -> list[str]:
    def name(column: Column) -> str:
        return quoted(column.name) if column.name else column.title

    taken = [
        f"{name(roles.used[role])} as {meaning}" + (f" ({details[role]})" if role in details else "")
        for role, meaning in _TAKEN_AS.items()
        if role in roles.used
    ]
    lines = [f"Took {', '.join(taken)}."]
    if not {"status", "failed", "removed"} & set(roles.used):
        lines.append("There is no status column, so every row is a failure.")
    if ignored := [column for column in grid.columns if column not in roles.used.values()]:
        more = f" and {len(ignored) - 12:,} more" if len(ignored) > 12 else ""
        lines.append(f"Ignored {', '.join(map(name, ignored[:12]))}{more}.")
    if not {"arm", "change_time"} & set(roles.used):
        for column in roles.suggested(None)[:12]:
            labels = list(dict.fromkeys(column.first_cells()))
            if len(labels) == 2 < len(column.rows) // 2 and len(column.levels.keys) == 2:
                arms = options(arm=column.handle, use=labels[0])
                lines.append(f"Pooled {listed(labels)} of {column.title}. To take them as arms, give {arms}.")
    return lines
