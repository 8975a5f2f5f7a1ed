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
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jpalt.model.status import Status
from jpalt.studies.folder.old_rows import row_from
from jpalt.studies.summary.record import Record, Row, blank, is_status, joined_columns, joined_rows
from jpalt.studies.summary.summaries import COLUMNS

SUMMARY_SCHEMA = pa.schema({"cell": "int64", **COLUMNS})
_MOST_HELD = 1 << 18  # replicates of a cell that are summarised with all their columns in memory
_SEAL = b"jpalt-crc32:"
_DIGITS = 8
_TAIL = 1 << 16  # the last bytes of a file, among which its seal is
_BLOCK = 1 << 20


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
    first = table.column_names.index("target")
    axes = with_free_names(table.select(range(first)))
    stored = dict(zip(table.column_names[first:], table.columns[first:], strict=True))
    figures = [stored.get(name, pa.nulls(len(table), kind)) for name, kind in COLUMNS.items()]
    return pa.table([*axes.columns, *figures], names=[*axes.column_names, *COLUMNS])


def with_free_names(axes: pa.Table) -> pa.Table:
    """A stored study may have a parameter whose name has since become that of a column of the summary."""
    return axes.rename_columns([f"param_{name}" if name in COLUMNS else name for name in axes.column_names])


def encode_record(record: Record, label: str) -> bytes:
    columns = {name: np.ascontiguousarray(values) for name, values in record.columns.items()}
    for name in filter(is_status, columns):  # by name, so that a later release may number them differently
        columns[name] = pa.DictionaryArray.from_arrays(columns[name], list(map(str, Status)))
    return encode(pa.table(columns), label, rows=[row._asdict() for row in record.rows], drawn=record.drawn)


class _Piece(NamedTuple):
    """A file of replicates whose seal has been checked, and its table if that is held."""

    path: Path
    replicates: int
    names: frozenset[str]
    table: pa.Table | None

    def column(self, name: str) -> np.ndarray:
        if name not in self.names:
            return blank(name, self.replicates)
        table = self.table
        if table is None:
            with pq.ParquetFile(self.path, page_checksum_verification=True) as parquet:
                table = parquet.read([name], use_threads=False)
        values = table[name].combine_chunks()
        if not is_status(name):
            return values.to_numpy(zero_copy_only=False)
        codes = np.array([Status(each).code for each in values.dictionary.to_pylist()], np.int8)
        return codes[values.indices.to_numpy()]


def join_records(files: Sequence[tuple[Path, str]]) -> Record | None:
    """The record of some pieces in order, each a file and its label. None if one is unreadable."""
    pieces = []
    count = 0
    # Nearly all pieces have the same columns and rows, so each different list is kept once.
    names: dict[tuple[str, ...], frozenset[str]] = {}
    rows: list[Row] = []
    for path, label in files:
        if (table := read(path, label)) is None:
            return None
        count += len(table)
        notes = _notes(table)[1]
        rows = joined_rows([rows, list(map(row_from, notes["rows"]))])
        own = names.setdefault(tuple(table.column_names), frozenset(table.column_names))
        held = table if count <= _MOST_HELD else None
        pieces.append(_Piece(path=path, replicates=len(table), names=own, table=held))
    return Record(columns=_Columns(pieces, joined_columns(list(names))), rows=rows, drawn=notes["drawn"])


class _Columns(Mapping[str, np.ndarray]):
    """Columns that are read as they are needed, from the pieces whose tables are not held."""

    def __init__(self, pieces: list[_Piece], names: list[str]) -> None:
        self._names = names
        self._column = functools.lru_cache(4)(lambda name: np.concatenate([piece.column(name) for piece in pieces]))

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
