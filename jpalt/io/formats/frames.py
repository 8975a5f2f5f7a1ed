"""Frames of pandas and Polars. Neither library is imported: whoever passes a frame has done that."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jpalt.io import limits
from jpalt.io.cells.table import Column, ColumnBuilder, Grid, Indices, as_text


def frame_library(source: object) -> str | None:
    """The library, "pandas" or "polars", of which `source` is a frame or a series."""
    for kind in type(source).__mro__:
        library = kind.__module__.partition(".")[0]
        if library in ("pandas", "polars") and kind.__name__ in ("DataFrame", "Series", "LazyFrame"):
            return library
    return None


def read_frame(frame: Any) -> Grid:
    from_pandas = frame_library(frame) == "pandas"
    if not from_pandas and hasattr(frame, "collect"):
        frame = frame.head(limits.MOST_ROWS + 1).collect()
    if len(frame.shape) == 1:
        frame = frame.to_frame()
    limits.check_shape(*frame.shape)
    if from_pandas and any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    series = [each for _, each in frame.items()] if from_pandas else frame.get_columns()
    rows = np.arange(len(frame), dtype=np.int32)
    columns = [_column(each, position, rows, from_pandas) for position, each in enumerate(series, 1)]
    return Grid(columns, [], from_frame=True)


def _column(series: Any, position: int, rows: Indices, from_pandas: bool) -> Column:
    # pandas numbers the columns of a frame that has no header.
    name = "" if isinstance(series.name, int) else as_text(series.name)
    builder = ColumnBuilder(typed=True)
    if series.dtype.kind in "iuf" if from_pandas else series.dtype.is_numeric():
        numbers = series.to_numpy(float, na_value=np.nan) if from_pandas else series.cast(float).to_numpy()
        return Column(name, position, rows, numbers, [""], np.broadcast_to(np.int32(0), len(rows)))
    try:
        codes, distinct = series.factorize() if from_pandas else _factorize(series)
    except TypeError:  # Cells that are lists cannot be hashed.
        codes = rows
        distinct = series
    # A missing cell has the code -1, which picks the last entry.
    builder.add([*distinct, None])
    cells = builder.column(name, position, rows)
    return replace(cells, numbers=cells.numbers[codes], codes=cells.codes[codes])


def _factorize(series: Any) -> tuple[Indices, list[Any]]:
    places: dict[Any, int] = {}
    codes = np.fromiter((places.setdefault(cell, len(places)) for cell in series), np.int32, len(series))
    return codes, list(places)
