"""The steps of a test: from options, or from a table with a row for each."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import InputError, as_change_time, unknown
from jpalt.io.cells.headers import role_of, tokens, word_set
from jpalt.io.cells.numerals import decimal_mark, first_numbers, numbers_in
from jpalt.io.cells.table import Column, Floats, Grid, Mask, is_called
from jpalt.io.formats.sources import display_name, read_grid
from jpalt.io.options import Choices, counted, listed, option
from jpalt.io.stress.units import Scale, scale_for, written_levels
from jpalt.io.stress.wanted import Wanted
from jpalt.model.stress import Stress

_CLOCKS = {
    "start": word_set("start starts from begin begins since change"),
    "end": word_set("end ends until to stop"),
    "duration": word_set("duration hold length dwell"),
}
_PROFILE = word_set("profile pattern group arm")


class Steps(NamedTuple):
    """The rows of the table that make one history, when each step after the first begins, and when the last ends."""

    rows: Mask
    changes: Floats
    end: float


class StepTable(NamedTuple):
    """The steps of each profile, by its label's key. Without a column of profiles there is one, under ""."""

    profiles: dict[str, Steps]
    profile_name: str | None
    stresses: list[Column]
    mark: str

    def has(self, wanted: Wanted) -> bool:
        return self._column(wanted) is not None

    def _column(self, wanted: Wanted) -> Column | None:
        if not wanted.name:
            return self.stresses[0]
        names = (wanted.name, wanted.stress)
        return next((each for each in self.stresses if any(is_called(each.name, name) for name in names)), None)

    def require_all_used(self, stresses: list[Wanted]) -> None:
        """Refuse a column of levels that belongs to none of the stresses."""
        used = [self._column(wanted) for wanted in stresses]
        if any(column not in used for column in self.stresses):
            headers = [str(column.handle) for column in self.stresses]
            raise InputError(
                f"The table of steps has levels in {listed(headers)}. Keep one such column, or give each its law, as "
                f"in {option('law', dict.fromkeys(headers, ...))}."
            )

    def histories(self, wanted: Wanted, remedy: str = "") -> tuple[str, list[Stress], Scale]:
        """The header of one stress, its history in each profile, and the scale that it was written in."""
        column = self._column(wanted)
        assert column is not None
        written, unit = written_levels(column, self.mark)
        scale = scale_for(wanted, [unit], "the table of steps", column.name, remedy)
        histories = [Stress(scale.converted(written[steps.rows]), steps.changes) for steps in self.profiles.values()]
        return column.name, histories, scale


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


def read_steps(source: object, decimal: str | None = None, times: str | None = None) -> StepTable:
    """A table with each step's levels, and its start, its end or its duration. `times` says which of these."""
    if times is not None and times not in _CLOCKS:
        raise unknown(option("step_times"), times, _CLOCKS)
    try:
        return _step_table(read_grid(source, Choices(decimal=decimal)).without_blanks(), decimal, times)
    except InputError as error:
        raise InputError(f"In the table of steps ({display_name(source)}): {error}") from None


def _step_table(grid: Grid, decimal: str | None, times: str | None) -> StepTable:
    found: dict[str, list[Column]] = {}
    for column in grid.columns:
        found.setdefault(_kind(column), []).append(column)
    key = found["profile"][0] if "profile" in found else None
    every_row = np.ones(len(grid.columns[0].rows), bool)
    rows = {label: key.levels.rows_with([label]) for label in key.levels.keys} if key else {"": every_row}
    clocks = {kind: found[kind][0] for kind in _CLOCKS if len(found.get(kind, [])) == 1}
    others = found.get("other", [])
    if not clocks and len(unclear := found.get("unclear") or (others if "stress" in found else [])) == 1:
        clocks = {times or _evident_kind(unclear[0], list(rows.values())): unclear[0]}
    elif times and len(clocks) == 1:
        clocks = dict.fromkeys([times], *clocks.values())
    levels = found.get("stress") or others
    if not clocks or not levels:
        raise InputError(
            f"The columns are {listed(str(column.handle) for column in grid.columns)}, but it needs one column of "
            "levels, and one headed 'start', 'end' or 'duration'."
        )
    mark = decimal_mark(grid, next(iter(clocks.values())), [*clocks.values(), *levels], decimal)
    profiles = {label: _steps(keep, clocks, mark) for label, keep in rows.items()}
    return StepTable(profiles, key.name if key else None, levels, mark)


def _evident_kind(column: Column, profiles: list[Mask]) -> str:
    """Times that do not rise can only be durations."""
    times = first_numbers(column, len(column.rows))
    if any((np.diff(times[rows]) <= 0).any() for rows in profiles):
        return "duration"
    raise InputError(
        f"Does {column.title} say how long each step lasts, or when it ends? Give {option('step_times', 'duration')} "
        f"or {option('step_times', 'end')}, or head it 'start', 'end' or 'duration'."
    )


def _kind(column: Column) -> str:
    words = set(tokens(column.name))
    role = role_of(column.name)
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


def _steps(rows: Mask, clocks: dict[str, Column], mark: str) -> Steps:
    """Each column of times gives the same edges, from 0 to the end, or the table contradicts itself."""
    steps = np.count_nonzero(rows)
    edges = np.append(0.0, np.full(steps, math.nan))
    for kind, whole in clocks.items():
        column = whole.take(rows, whole.rows[rows])
        # The last step may run on without an end.
        is_open = kind != "start" and bool(column.blank[-1])
        closed = np.arange(steps) < steps - is_open
        times = np.append(numbers_in(column.take(closed, column.rows[closed]), mark, "a time"), [math.inf] * is_open)
        times = np.cumsum(times) if kind == "duration" else times
        known = edges[:-1] if kind == "start" else edges[1:]
        rule = "the first step must start at 0, and each later one where the one before it ends"
        column.require(np.isnan(known) | np.isclose(times, known, rtol=1e-9, atol=0), rule)
        rising = times > np.append(-1.0 if kind == "start" else 0.0, times[:-1])
        column.require(rising, "each step must come after the one before it; count from the start of the test")
        known[:] = np.where(np.isnan(known), np.round(times, 12) if kind == "duration" else times, known)
    return Steps(rows=rows, changes=edges[1:-1], end=math.inf if math.isnan(edges[-1]) else float(edges[-1]))
