"""Readouts that are written as "2/77": two failures among 77 units."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from jpalt.io.cells.headers import role_of, tokens
from jpalt.io.cells.table import Column, Grid, is_called
from jpalt.io.options import Choices, as_list

_FRACTION = re.compile(r"(\d{1,9}) ?(?:/|of|out of) ?(\d{1,9})")
_MOST_TEXTS = 5000


def with_fractions_split(grid: Grid, choices: Choices) -> Grid:
    """The grid with such a column as two, "Failed" and "Out of", if nothing else says which units failed."""
    found = [column for column in grid.columns if _holds_fractions(column)]
    if len(found) != 1 or choices.named_only:
        return grid
    column = found[0]
    mentioned = [*as_list(choices.ignore), *(choices.only or {}), *choices.named.values()]
    is_spoken_for = any(is_called(column.name, each) or str(each) == str(column.position) for each in mentioned)
    has_outcome = any(role_of(each.name) in ("status", "failed") for each in grid.columns if each is not column)
    if is_spoken_for or has_outcome or choices.status is not None:
        return grid
    failed = _part(column, 1, "Failed", column.position)
    total = _part(column, 2, "Out of", grid.columns[-1].position + 1)
    columns = [failed if each is column else each for each in grid.columns]
    return grid._replace(
        columns=[*columns, total], notes=[*grid.notes, f"Split {column.title} into 'Failed' and 'Out of'."]
    )


def _holds_fractions(column: Column) -> bool:
    """Days of the month and pairs such as 85/85 look alike, so it takes a zero or a telling header too."""
    if not 1 < len(column.texts) <= _MOST_TEXTS or not _FRACTION.fullmatch(column.texts[1]) or not column.codes.all():
        return False
    matches = [_FRACTION.fullmatch(text) for text in column.texts[1:]]
    pairs = [(int(found[1]), int(found[2])) for found in matches if found]
    is_headed = any(word.startswith(("fail", "rej", "result")) for word in tokens(column.name))
    are_shares = len(pairs) == len(matches) and all(failed <= total for failed, total in pairs)
    return are_shares and (is_headed or any(failed == 0 for failed, _ in pairs))


def _part(column: Column, group: int, name: str, position: int) -> Column:
    numbers = np.array(
        [float(found[group]) if (found := _FRACTION.fullmatch(text)) else np.nan for text in column.texts]
    )
    codes = np.zeros_like(column.codes)
    return replace(column, name=name, position=position, numbers=numbers[column.codes], texts=[""], codes=codes)
