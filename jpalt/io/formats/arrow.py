"""The quick way through a large text file. It gives the same grid as the standard library, or gives up."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jpalt.io import limits
from jpalt.io.cells.headers import find_header
from jpalt.io.cells.numerals import proven_mark
from jpalt.io.cells.table import Column, ColumnBuilder, Grid, Indices
from jpalt.io.formats.records import as_texts, read_head, row_numbers
from jpalt.io.options import Choices


def read_regular(
    content: bytes, records: Iterator[list[str]], lines: int, delimiter: str, choices: Choices
) -> Grid | None:
    """The grid of a file with one line to a row and the same number of cells in each; otherwise None."""
    head = read_head(records, choices)
    header = find_header(as_texts(head), choices)
    width = len(header.names) or max(map(len, head))
    limits.check_shape(lines - header.skipped, width)
    # Arrow takes a quote after a space for part of the cell.
    if not width or delimiter == " " or (b'"' in content and b' "' in content):
        return None
    if any("\n" in cell or "\r" in cell for record in head for cell in record):
        return None
    keys = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(skip_rows=header.skipped, column_names=keys, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if header.skipped + table.num_rows != lines + (not content.endswith((b"\n", b"\r"))):
        return None
    rows = row_numbers(header, table.num_rows)
    names = header.names + [""] * width
    cells = table.columns
    del table
    # Between commas and outside quotes, no number can hold a comma.
    decimal = choices.decimal or ("." if delimiter == "," and b'"' not in content else None)
    columns = [_column(cells.pop(0), names[i], i + 1, rows, decimal) for i in range(width)]
    pa.default_memory_pool().release_unused()
    return Grid(columns, header.notes, delimiter, titles=header.titles)


def _column(cells: Any, name: str, position: int, rows: Indices, decimal: str | None) -> Column:
    """Convert the cells that can mean only one number, and leave the rest as text for the common path."""
    mark = decimal or proven_mark(cell.strip() for cell in cells[:5000].to_pylist())
    plain = rf"^-?\d+([{mark}]\d+)?([eE][+-]?\d\d?)?$" if mark else r"^-?\d+$"
    numbers = np.full(len(rows), np.nan)
    codes = np.zeros(len(rows), np.int32)
    builder = ColumnBuilder(typed=False)
    pieces = []
    start = 0
    distinct = 0
    for chunk in map(pc.ascii_trim_whitespace, cells.chunks):
        matches = pc.match_substring_regex(chunk, plain)
        typed = _as_numpy(pc.cast(matches, pa.uint8()), np.bool_)
        span = slice(start, start + len(chunk))
        digits = pc.replace_substring(chunk.filter(matches), ",", ".") if mark == "," else chunk.filter(matches)
        numbers[span][typed] = _as_numpy(pc.cast(digits, pa.float64()), np.float64)
        if not typed.all():
            encoded = chunk.filter(pc.invert(matches)).dictionary_encode()
            codes[span][~typed] = 1 + distinct + _as_numpy(encoded.indices, np.int32)
            pieces.append(encoded.dictionary)
            distinct += len(encoded.dictionary)
        start += len(chunk)
    builder.add([""])
    for piece in pieces:
        builder.add(piece.to_pylist())
    texts = builder.column(name, position, rows)
    return replace(texts, numbers=numbers, codes=texts.codes[codes], mark=mark)


def _as_numpy(values: Any, kind: type) -> np.ndarray:
    """A view of an Arrow array without nulls. Its own `to_numpy` would import pandas."""
    if not len(values):
        return np.empty(0, kind)
    return np.frombuffer(values.buffers()[1], kind, len(values), values.offset * np.dtype(kind).itemsize)
