"""The steps of a test: from options, or from a table with a row for each."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import InputError, as_change_time
from jpalt.io.cells.headers import role_of, tokens, word_set
from jpalt.io.cells.numerals import decimal_mark, numbers_in
from jpalt.io.cells.table import Column, Floats, Grid
from jpalt.io.formats.sources import display_name, read_grid
from jpalt.io.options import Choices, counted, listed, option
from jpalt.io.stress.units import written_levels

_CLOCKS = {
    "start": word_set("start starts from begin begins since change"),
    "end": word_set("end ends until to stop"),
    "duration": word_set("duration hold length dwell"),
}
_PROFILE = word_set("profile pattern group arm")


class Steps(NamedTuple):
    """A history as it was written: a level for each step, and when each step after the first begins."""

    levels: Floats
    changes: Floats
    end: float = math.inf


class StepTable(NamedTuple):
    """The history of each profile, by its label's key. Without a column of profiles there is one, under ""."""

    profiles: dict[str, Steps]
    profile_name: str | None
    stress_name: str
    unit: str | None


def given_changes(given: object) -> Floats:
    """The change times that the option gives: none, one or several."""
    changes = np.empty(0) if given is None else as_change_time(given).reshape(-1)
    for earlier, later in pairwise(changes):
        if later <= earlier:
            raise InputError(
                f"{option('change_time')} has {later:g} after {earlier:g}, but change times must rise. "
                "Count each from the start of the test."
            )
    return changes


def check_step_count(levels: int, changes: int) -> None:
    if levels != changes + 1:
        raise InputError(
            f"There are {counted(levels, 'level')} and {counted(changes, 'change time')}. Give {option('levels')} "
            f"one level for each step, the first included, and {option('change_time')} the start of each later step."
        )


def read_steps(source: object, decimal: str | None = None) -> StepTable:
    """A table with each step's level, and its start, its end or its duration."""
    try:
        return _step_table(read_grid(source, Choices(decimal=decimal)).without_blanks(), decimal)
    except InputError as error:
        raise InputError(f"In the table of steps ({display_name(source)}): {error}") from None


def _step_table(grid: Grid, decimal: str | None) -> StepTable:
    found: dict[str, list[Column]] = {}
    for column in grid.columns:
        found.setdefault(_kind(column), []).append(column)
    clocks = {kind: found[kind][0] for kind in _CLOCKS if len(found.get(kind, [])) == 1}
    levels = found.get("stress") or found.get("other", [])
    if not clocks or len(levels) != 1:
        raise InputError(
            f"The columns are {listed(str(column.handle) for column in grid.columns)}, but it needs one column of "
            "levels, and one headed 'start', 'end' or 'duration'."
        )
    mark = decimal_mark(grid, next(iter(clocks.values())), [*clocks.values(), levels[0]], decimal)
    values, unit = written_levels(levels[0], mark)
    key = found.get("profile", [None])[0]
    rows = {label: key.levels.rows_with([label]) for label in key.levels.keys} if key else {"": np.isfinite(values)}
    profiles = {
        label: _steps(values[keep], {kind: each.take(keep, each.rows[keep]) for kind, each in clocks.items()}, mark)
        for label, keep in rows.items()
    }
    return StepTable(profiles, key.name if key else None, levels[0].name, unit)


def _kind(column: Column) -> str:
    words, role = set(tokens(column.name)), role_of(column.name)
    if role != "stress" and (kind := next((kind for kind, said in _CLOCKS.items() if words & said), None)):
        return kind
    # A plain "time" could be any of the three, unless it begins at 0.
    if role == "time":
        return "start" if column.cell(0).strip("0.,") == "" else "unclear"
    if words & _PROFILE:
        return "profile"
    if words <= {"step", "no", "number"} and words:
        return "label"
    return "other" if role is None else role


def _steps(levels: Floats, clocks: dict[str, Column], mark: str) -> Steps:
    """Each column of times gives the same edges, from 0 to the end, or the table contradicts itself."""
    edges = np.append(0.0, np.full(len(levels), math.nan))
    for kind, column in clocks.items():
        # The last step may run on without an end.
        is_open = kind != "start" and bool(column.blank[-1])
        closed = np.arange(len(levels)) < len(levels) - is_open
        times = np.append(numbers_in(column.take(closed, column.rows[closed]), mark, "a time"), [math.inf] * is_open)
        times = np.cumsum(times) if kind == "duration" else times
        known = edges[:-1] if kind == "start" else edges[1:]
        rule = "the first step must start at 0, and each later one where the one before it ends"
        column.require(np.isnan(known) | np.isclose(times, known, rtol=1e-9, atol=0), rule)
        rising = times > np.append(-1.0 if kind == "start" else 0.0, times[:-1])
        column.require(rising, "each step must come after the one before it; count from the start of the test")
        known[:] = np.where(np.isnan(known), np.round(times, 12) if kind == "duration" else times, known)
    return Steps(levels, edges[1:-1], math.inf if math.isnan(edges[-1]) else float(edges[-1]))
