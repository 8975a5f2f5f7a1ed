"""The parts that columns play, and what a column's cells allow it to be."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jpalt.io.cells.headers import (
    tokens,
)
from jpalt.io.cells.numerals import first_numbers, is_number
from jpalt.io.cells.table import Column, Floats
from jpalt.io.options import listed, option

LATE_ENTRY = "late entry (left truncation) is not supported"
MOST_CANDIDATES = 20


class Roles(NamedTuple):
    """The columns in use, by role; the rest, with the role that their header suggests; and the warnings so far."""

    used: dict[str, Column]
    spare: dict[Column, str | None]
    cautions: list[str]

    @property
    def clock(self) -> Column:
        """The column that stands for the times in a message."""
        return self.used.get("time") or self.used.get("upper") or self.used["lower"]

    def suggested(self, *roles: str | None) -> list[Column]:
        return [column for column, role in self.spare.items() if role in roles]

    def assign(self, role: str, column: Column) -> None:
        self.used[role] = column
        self.spare.pop(column, None)


def names_of(columns: list[Column]) -> str:
    return listed((str(column.handle) for column in columns), most=MOST_CANDIDATES)


def has_numbers(column: Column) -> bool:
    return any(map(is_number, column.first_cells()))


def numbers_rows(column: Column) -> bool:
    values = first_numbers(column)
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def could_be_times(column: Column) -> bool:
    """Whether a column holds numbers, none negative, that are neither codes nor the rows' own."""
    values = first_numbers(column)
    known = values[~np.isnan(values)]
    if 2 * len(known) < len(values) or (known < 0).any() or numbers_rows(column):
        return False
    return len(np.unique(known)) > 1 and not np.isin(known, (0, 1, 2)).all()


def precedes(earlier: Floats, later: Floats, overlapping: bool = True) -> bool:
    """Whether one column never exceeds another. If their ranges do not overlap, that is no sign of anything."""
    if (earlier > later).any() or not (earlier < later).any() or len(earlier) < 2:
        return False
    return not overlapping or bool(np.nanmax(earlier) >= np.nanmin(later))


def are_whole(column: Column, least: int) -> bool:
    values = first_numbers(column)
    return bool(((values >= least) & (values < np.inf) & (values == np.floor(values))).all())


def holds_counts(column: Column) -> bool:
    """Whether the cells look like counts of units: whole numbers from 1 up, and not a few levels, each repeated."""
    if not are_whole(column, least=1) or "1" not in column.levels.keys:
        return False
    repeats = np.bincount(column.levels.codes)
    ones = repeats[place := column.levels.keys.index("1")]
    others = np.delete(repeats, place)
    return len(others) > 0 and bool(repeats.min() == 1 or ones > others.max())


def other_than_entry(column: Column) -> str:
    """What to do about a column that looks like entry times, if it is something else."""
    answer = f"if it does not say when units joined the test, give {option('ignore', column.handle)}"
    if any(word.startswith(("trunc", "ent")) for word in tokens(column.name)):
        return answer
    return f"{answer}, or {option('lower', column.handle)} if it starts the interval in which each failure came"
