"""From the rows of a text file or a sheet to a grid."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from jpalt.base.errors import InputError, as_whole
from jpalt.io import limits
from jpalt.io.cells.headers import HEAD_ROWS, Header, find_header, role_of
from jpalt.io.cells.numerals import is_number
from jpalt.io.cells.table import ColumnBuilder, Grid, as_text
from jpalt.io.options import Choices, option, quoted

# Small enough that a block is freed before the garbage collector takes its rows for long-lived.
_BLOCK_ROWS = 256


def read_head(records: Iterator[Sequence[Any]], choices: Choices) -> list[Sequence[Any]]:
    """Enough rows to find the header in."""
    above = 0 if choices.header_row is None else as_whole(option("header_row"), choices.header_row, least=0)
    return list(islice(records, HEAD_ROWS + min(above, limits.MOST_ROWS)))


def as_texts(records: Sequence[Sequence[Any]]) -> list[list[str]]:
    return [list(map(as_text, record)) for record in records]


def grid_from(records: Iterator[Sequence[Any]], choices: Choices, delimiter: str | None) -> Grid:
    """The table in `records`. Without a delimiter they come from a sheet, and their cells have types."""
    head = read_head(records, choices)
    texts = as_texts(head)
    if len(head) < HEAD_ROWS and (lying := _row_of_times(texts, head, delimiter)):
        return lying
    header = find_header(texts, choices)
    # Cells beyond the header of a text file betray a stray delimiter, which would shift the cells after it.
    width = len(header.names) if header.names and delimiter else max(map(_filled_width, texts), default=0)
    limits.check_shape(1, width)
    builders = [ColumnBuilder(typed=not delimiter) for _ in range(width)]
    body = chain(head[header.skipped :], records)
    rows = header.skipped
    while block := list(islice(body, _BLOCK_ROWS)):
        limits.check_shape(rows + len(block) - header.skipped, width)
        if any(len(record) != width for record in block):
            block = [_fitted(record, width, row, delimiter) for row, record in enumerate(block, rows + 1)]
        for builder, cells in zip(builders, zip(*block, strict=True), strict=True):
            builder.add(cells)
        rows += len(block)
    numbers = row_numbers(header, rows - header.skipped)
    names = header.names + [""] * width
    columns = [builder.column(names[i], i + 1, numbers) for i, builder in enumerate(builders)]
    return Grid(columns, header.notes, delimiter, titles=header.titles)


def _filled_width(cells: list[str]) -> int:
    return max((position for position, cell in enumerate(cells, 1) if cell), default=0)


def row_numbers(header: Header, rows: int) -> np.ndarray:
    return np.arange(header.skipped + 1, header.skipped + 1 + rows, dtype=np.int32)


def _fitted(record: Sequence[Any], width: int, row: int, delimiter: str | None) -> Sequence[Any]:
    if len(record) <= width:
        return [*record, *[""] * (width - len(record))]
    for position, cell in enumerate(map(as_text, record[width:]), width + 1):
        if cell and delimiter:
            raise InputError(
                f"Row {row}, column {position}, is {quoted(cell)}, but the table ends at column {width}. Put quotes "
                f"round a cell that holds a {delimiter!r}, or give {option('delimiter')} or {option('header_row')}."
            )
    return record[:width]


def _row_of_times(texts: list[list[str]], head: Sequence[Sequence[Any]], delimiter: str | None) -> Grid | None:
    """The grid of a file whose times run along one row, with at most a label before them and a title above."""
    filled = [(place, [cell for cell in row if cell]) for place, row in enumerate(texts) if any(row)]
    if not filled or any(len(cells) > 1 or is_number(cells[0]) for _, cells in filled[:-1]):
        return None
    place, cells = filled[-1]
    name = cells[0] if role_of(cells[0]) == "time" and not cells[0][0].isdigit() else ""
    if sum(map(is_number, cells)) < 3:
        return None
    first = texts[place].index(name) + 1 if name else 0
    builder = ColumnBuilder(typed=not delimiter)
    builder.add(head[place][first:])
    positions = np.arange(first + 1, len(texts[place]) + 1)
    limits.check_shape(len(positions))
    column = replace(builder.column(name, 1, positions), along_row=place + 1)
    return Grid([column], [f"The times run along row {place + 1}."], delimiter)
