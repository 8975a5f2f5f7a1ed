"""Tables as Parquet files, each with a checksum and a label that ties it to its study and its place.

Parquet's own checksums leave out the footer and the page headers. So a file is sealed: its footer holds a CRC of
every other byte. Files from format 1 have no seal, and are held against the copy of their schema that Arrow stores.
"""

from __future__ import annotations

import base64
import contextlib
import functools
import io
import json
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jpalt.model.status import Status
from jpalt.studies.summary.record import Record, Row, is_status
from jpalt.studies.summary.summaries import COLUMNS

SUMMARY_SCHEMA = pa.schema({"cell": "int64", **COLUMNS})
_MOST_HELD = 1 << 18  # replicates of a cell that are summarised with all their columns in memory
_SEAL, _DIGITS = b"jpalt-crc32:", 8
_TAIL, _BLOCK = 1 << 16, 1 << 20


def label(stamp: str, name: str) -> str:
    """What a file says that it is: its study's stamp and its own name."""
    return f"{stamp}/{name}"


@contextlib.contextmanager
def writer(file: BinaryIO, schema: pa.Schema, label: str, **notes: Any) -> Iterator[pq.ParquetWriter]:
    """Writes tables to a file, with room for `seal`."""
    schema = schema.with_metadata({"jpalt": json.dumps([label, notes])})
    few_values = [field.name for field in schema if not pa.types.is_floating(field.type)]
    with pq.ParquetWriter(
        file, schema, write_page_checksum=True, write_statistics=False, use_dictionary=few_values
    ) as w:
        yield w
        w.add_key_value_metadata({b"seal": _SEAL + b"0" * _DIGITS})


def seal(file: BinaryIO) -> None:
    """Fill in the checksum of a file that `writer` has finished."""
    place = _place_of_seal(file)
    checksum = _checksum(file, place)
    file.seek(place)
    file.write(checksum)


def _place_of_seal(file: BinaryIO) -> int:
    """Where the checksum's digits are, or -1."""
    start = file.seek(max(file.seek(0, io.SEEK_END) - _TAIL, 0))
    found = file.read().rfind(_SEAL)
    return -1 if found < 0 else start + found + len(_SEAL)


def _checksum(file: BinaryIO, place: int) -> bytes:
    total = file.seek(0)
    for start in range(0, place, _BLOCK):
        total = zlib.crc32(file.read(min(_BLOCK, place - start)), total)
    file.seek(place + _DIGITS)
    return b"%08x" % zlib.crc32(file.read(), total)


def encode(table: pa.Table, label: str, **notes: Any) -> bytes:
    sink = pa.BufferOutputStream()
    with writer(sink, table.schema, label, **notes) as parquet:
        parquet.write_table(table)
    file = io.BytesIO(sink.getvalue())
    seal(file)
    return file.getvalue()


def read(path: Path, label: str | None, columns: list[str] | None = None) -> pa.Table | None:
    """The table in a file; None if that is missing, damaged, or has another label than one that is given."""
    try:
        with path.open("rb") as file:
            if sealed := (place := _place_of_seal(file)) >= 0:
                checksum = _checksum(file, place)
                file.seek(place)
                if file.read(_DIGITS) != checksum:
                    return None
        with pq.ParquetFile(path, page_checksum_verification=True) as parquet:
            if not sealed and not _agrees_with_itself(parquet):
                return None
            table = parquet.read(columns, use_threads=False)
            table.validate(full=not sealed)
            return table if label in (None, label_of(table)) and len(table) == parquet.metadata.num_rows else None
    except (PermissionError, MemoryError):
        raise
    except (OSError, pa.ArrowException, ValueError, LookupError, TypeError):
        return None


def _agrees_with_itself(parquet: pq.ParquetFile) -> bool:
    notes = parquet.metadata.metadata
    copy = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(notes[b"ARROW:schema"])))
    same_notes = notes.keys() == {b"jpalt", b"ARROW:schema"} and notes[b"jpalt"] == copy.metadata[b"jpalt"]
    return bool(same_notes and copy.equals(parquet.schema_arrow))


def label_of(table: pa.Table) -> str:
    return str(_notes(table)[0])


def _notes(table: pa.Table) -> list[Any]:
    return json.loads(table.schema.metadata[b"jpalt"])


def summary_table(rows: list[dict[str, Any]]) -> pa.Table:
    """Summary rows, with NaN as an empty value."""
    return pa.Table.from_struct_array(pa.array(rows, pa.struct(SUMMARY_SCHEMA), from_pandas=True))


def up_to_date(table: pa.Table) -> pa.Table:
    """Summary rows with today's columns after any axes. One that an earlier release lacked is empty."""
    if table.column_names[-len(COLUMNS) :] == list(COLUMNS):
        return table.replace_schema_metadata()
    columns = dict(zip(table.column_names, table.columns, strict=True))
    axes = {name: columns[name] for name in table.column_names[: table.column_names.index("target")]}
    return pa.table(axes | {name: columns.get(name, pa.nulls(len(table), kind)) for name, kind in COLUMNS.items()})


def encode_record(record: Record, label: str) -> bytes:
    columns = {name: np.ascontiguousarray(values) for name, values in record.columns.items()}
    for name in filter(is_status, columns):  # by name, so that a later release may number them differently
        columns[name] = pa.DictionaryArray.from_arrays(columns[name], list(map(str, Status)))
    return encode(pa.table(columns), label, rows=[row._asdict() for row in record.rows], drawn=record.drawn)


def join_records(pieces: Sequence[tuple[Path, str]]) -> Record | None:
    """The record of some pieces in order, each a file and its label. None if one is unreadable."""
    held: list[pa.Table] = []
    count, names = 0, None
    for path, label in pieces:
        if (table := read(path, label)) is None:
            return None
        count += len(table)
        # A piece from an earlier release may lack a column.
        present = table.column_names
        names = [name for name in names or present if name in present]
        held = [*held, table] if count <= _MOST_HELD else []
    assert table is not None and names
    notes, paths = _notes(table)[1], [path for path, _ in pieces]
    return Record(_Columns(paths, held, names), [Row(**row) for row in notes["rows"]], notes["drawn"])


class _Columns(Mapping[str, np.ndarray]):
    """Columns that are read as they are needed, unless the tables are small enough to have been held."""

    def __init__(self, paths: list[Path], held: list[pa.Table], names: list[str]) -> None:
        self._names, self._column = names, functools.lru_cache(4)(functools.partial(_join_column, paths, held))

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            raise KeyError(name)
        return self._column(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _join_column(paths: list[Path], held: list[pa.Table], name: str) -> np.ndarray:
    tables = held or [_checked_column(path, name) for path in paths]
    parts = [table[name].combine_chunks() for table in tables]
    if not is_status(name):
        return np.concatenate([part.to_numpy(zero_copy_only=False) for part in parts])
    codes = [np.array([Status(each).code for each in part.dictionary.to_pylist()], np.int8) for part in parts]
    return np.concatenate([own[part.indices.to_numpy()] for own, part in zip(codes, parts, strict=True)])


def _checked_column(path: Path, name: str) -> pa.Table:
    """From a file whose seal has been checked already."""
    with pq.ParquetFile(path, page_checksum_verification=True) as parquet:
        return parquet.read([name], use_threads=False)
