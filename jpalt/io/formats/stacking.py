"""A table with columns of its own for each level of stress, brought into the form with one column of levels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.io.cells.headers import level_in_header, role_of, temperature_unit
from jpalt.io.cells.numerals import is_number
from jpalt.io.cells.table import Column, Grid, Mask
from jpalt.io.options import Choices, listed

# Such tables have no room for a status, so a survivor's time is marked: 1000+, >1000 or 1000 S.
_SURVIVOR = re.compile(r">\s*(.*\d)|(.*\d)\s*(?:\+|[sS]|\(\s*[sS]\s*\))")
_ROLES_BESIDE_TIMES = ("status", "failed", "censored", "removed", "count", "cause", "lower", "upper")


class _Level(NamedTuple):
    """The columns of one level, by what their headers say apart from the level, and the rows in which any is filled."""

    text: str
    columns: dict[str, Column]
    rows: Mask


def stacked(grid: Grid, choices: Choices) -> Grid:
    """The grid with the levels one below another, if it has them side by side and no option names such a column."""
    has_law = choices.law is not None
    split = {column: found for column in grid.columns if (found := level_in_header(column.name, has_law))}
    others = [column for column in grid.columns if column not in split and not column.blank.all()]
    if len(split) < 2 or choices.time is not None or choices.lower is not None:
        return grid
    if not all(map(_only_labels_rows, others)):
        return grid
    by_level: dict[str, dict[str, Column]] = {}
    for column, (stem, level) in split.items():
        by_level.setdefault(level, {})[stem] = column
    stems = list(next(iter(by_level.values())))
    is_regular = all(set(columns) == set(stems) for columns in by_level.values())
    if len(by_level) < 2 or not is_regular or len(by_level) * len(stems) != len(split):
        return grid
    levels = [
        _Level(text, columns, rows=np.any([~column.blank for column in columns.values()], axis=0))
        for text, columns in by_level.items()
    ]
    return _stack(grid, levels, stems, others)


def _only_labels_rows(column: Column) -> bool:
    """A row holds a unit of each level, so no other column can describe its units. It may number or remark on them."""
    role = role_of(column.name)
    is_text = role is None and not any(map(is_number, column.first_cells()))
    return is_text or role in ("numbering", "label") or column.name in ("", "#")


def _stack(grid: Grid, levels: list[_Level], stems: list[str], others: list[Column]) -> Grid:
    # In Minitab's layout the times stand under the name of the stress, as in Temp80 beside Cens80.
    timed = [stem for stem in stems if role_of(stem) not in _ROLES_BESIDE_TIMES] or stems[:1]
    if len(timed) > 1 and not any(role_of(stem) == "time" for stem in timed):
        raise InputError(f"Each level has the columns {listed(stems)}. Head the one with the times 'time'.")
    of_times = next((stem for stem in timed if role_of(stem) == "time"), timed[0])
    columns: list[Column] = []
    for stem in stems:
        name = "time" if stem == of_times and role_of(stem) != "time" else stem
        columns.append(_joined(name, len(columns) + 1, [(level.columns[stem], level.rows) for level in levels]))
    rows = columns[0].rows
    codes = np.repeat(np.arange(1, len(levels) + 1), [np.count_nonzero(level.rows) for level in levels])
    is_heat = temperature_unit(f"level {levels[0].text}") is not None
    header = of_times if role_of(of_times) == "stress" else "temperature" if is_heat else "level"
    texts = ["", *(level.text for level in levels)]
    columns.append(Column(header, len(columns) + 1, rows, np.full(len(rows), np.nan), texts, codes))
    if len(stems) == 1:
        columns[:1] = _with_marks_apart(columns[0], position=len(columns) + 1)
    notes = [f"Each level has its own columns: {listed(level.text for level in levels)}."]
    if others:
        notes.append(f"Ignored {listed(str(column.handle) for column in others)}.")
    return grid._replace(columns=columns, notes=[*grid.notes, *notes])


def _joined(name: str, position: int, parts: Sequence[tuple[Column, Mask]]) -> Column:
    """The chosen cells of several columns, one below another."""
    kept = [column.take(keep, column.rows[keep]) for column, keep in parts]
    texts = list(dict.fromkeys(text for column in kept for text in column.texts))
    places = {text: place for place, text in enumerate(texts)}
    return Column(
        name=name,
        position=position,
        rows=np.concatenate([column.rows for column in kept]),
        numbers=np.concatenate([column.numbers for column in kept]),
        texts=texts,
        codes=np.concatenate([np.array([places[text] for text in column.texts])[column.codes] for column in kept]),
        mark=next((column.mark for column in kept if column.mark), None),
    )


def _with_marks_apart(times: Column, position: int) -> list[Column]:
    """The times, and a column of statuses if any of them is marked as a survivor's."""
    marks = [_SURVIVOR.fullmatch(text) for text in times.texts]
    if not any(marks):
        return [times]
    texts = [(mark[1] or mark[2]) if mark else text for mark, text in zip(marks, times.texts, strict=True)]
    codes = np.array([2 if mark else 1 for mark in marks])[times.codes]
    status = Column("status", position, times.rows, np.full(len(codes), np.nan), ["", "Failed", "Survived"], codes)
    return [replace(times, texts=texts), status]
