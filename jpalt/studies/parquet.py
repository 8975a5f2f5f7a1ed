"""Tables as Parquet bytes, with checksums and a label that ties each file to its study and its place."""

from __future__ import annotations

import functools
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jpalt.base.numerics import Array
from jpalt.model.status import Status
from jpalt.studies.record import Record, Row
from jpalt.studies.summaries import COLUMNS

SUMMARY_SCHEMA = pa.schema({"cell": "int64", **COLUMNS})
_MOST_HELD = 1 << 18  # replicates of a cell that are summarised with all their columns in memory


def encode(table: pa.Table, label: str, **notes: Any) -> bytes:
    sink, table = pa.BufferOutputStream(), table.replace_schema_metadata({"jpalt": json.dumps([label, notes])})
    few_values = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    pq.write_table(table, sink, write_page_checksum=True, write_statistics=False, use_dictionary=few_values)
    return sink.getvalue().to_pybytes()  # type: ignore[no-any-return]


def read(path: Path, label: str, columns: list[str] | None = None) -> pa.Table | None:
    """The table in a file; None if that is missing, cut short, damaged or from another place."""
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            table = file.read(columns, use_threads=False)
            return table if _notes(table)[0] == label and len(table) == file.metadata.num_rows else None
    except (PermissionError, MemoryError):
        raise
    except (OSError, pa.ArrowException, ValueError, KeyError, TypeError):
        return None


def _notes(table: pa.Table) -> list[Any]:
    return json.loads(table.schema.metadata[b"jpalt"])  # type: ignore[no-any-return]


def summary_table(rows: list[dict[str, Any]]) -> pa.Table:
    """Summary rows, with NaN as an empty value."""
    columns = [pa.array([row.get(each.name) for row in rows], each.type, from_pandas=True) for each in SUMMARY_SCHEMA]
    return pa.table(columns, schema=SUMMARY_SCHEMA)


def encode_record(record: Record, label: str) -> bytes:
    columns = {name: np.ascontiguousarray(values) for name, values in record.columns.items()}
    if "status" in columns:  # by name, so that a later release may number them differently
        columns["status"] = pa.DictionaryArray.from_arrays(columns["status"], list(map(str, Status)))
    return encode(pa.table(columns), label, rows=[row._asdict() for row in record.rows], drawn=record.drawn)


def join_records(pieces: Sequence[tuple[Path, str]]) -> Record | None:
    """The record of a cell from its pieces in order, each a file and its label. None if one is unreadable."""
    held: list[pa.Table] = []
    count = 0
    for path, label in pieces:
        if (table := read(path, label)) is None:
            return None
        count += len(table)
        held = [*held, table] if count <= _MOST_HELD else []
    assert table is not None
    notes = _notes(table)[1]
    return Record(_Columns(pieces, held, table.column_names), [Row(**row) for row in notes["rows"]], notes["drawn"])


class _Columns(Mapping[str, Array]):
    """Columns that are read as they are needed, unless the tables are small enough to have been held."""

    def __init__(self, pieces: Sequence[tuple[Path, str]], held: list[pa.Table], names: list[str]) -> None:
        self._names, self._column = names, functools.lru_cache(4)(functools.partial(_join_column, pieces, held))

    def __getitem__(self, name: str) -> Array:
        if name not in self:
            raise KeyError(name)
        return self._column(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _join_column(pieces: Sequence[tuple[Path, str]], held: list[pa.Table], name: str) -> Array:
    tables: list[Any] = held or [read(path, label, [name]) for path, label in pieces]
    parts = [table[name].combine_chunks() for table in tables]
    if name != "status":
        return np.concatenate([part.to_numpy(zero_copy_only=False) for part in parts])
    codes = [np.array([Status(each).code for each in part.dictionary.to_pylist()], np.int8) for part in parts]
    return np.concatenate([own[part.indices.to_numpy()] for own, part in zip(codes, parts, strict=True)])
