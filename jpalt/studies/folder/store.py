"""A study folder: which results it holds, and the summary that they add up to."""

from __future__ import annotations

import contextlib
import json
import os
import time
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import pyarrow as pa
import pyarrow.csv

from jpalt.base import atomic
from jpalt.base.errors import InputError
from jpalt.studies.folder import encoding
from jpalt.studies.folder.locks import locked
from jpalt.studies.folder.manifest import FORMAT, NO_EFFECT_ON_RESULTS, Manifest, as_json, hash_of, layout_in, stamp_of
from jpalt.studies.folder.provenance import is_described
from jpalt.studies.summary.record import Record
from jpalt.studies.summary.summaries import summarise
from jpalt.studies.tasks import chunk_file, piece_file

PathLike: TypeAlias = str | os.PathLike[str]
MANIFEST = "manifest.json"
CELLS = "cells.parquet"
SUMMARY = "summary.parquet"
SUMMARY_TEXT = "summary.csv"
_CHUNKS_PER_WRITE = 256
_ROWS_PER_WRITE = 1 << 13
_SECONDS_TO_ABANDON = 86_400
_RESTORE = "If it holds results, run the study's specification on it again: that restores the manifest and keeps them."


class NoManifestError(InputError):
    """The manifest is missing or damaged."""


def as_path(path: PathLike) -> Path:
    """A shell leaves the ~ of --out=~/run as it is."""
    return Path(os.path.expanduser(path))


@contextlib.contextmanager
def replacing(path: Path, *, only_new: bool = False) -> Iterator[BinaryIO]:
    """`atomic.replacing`, with the subfolder made if need be, and an error that says how to go on."""
    try:
        path.parent.mkdir(exist_ok=True)
        with atomic.replacing(path, only_new=only_new) as file:
            yield file
    except OSError as error:
        raise OSError(
            f"Cannot write {path}: {error.strerror or error}. Nothing finished is lost: "
            "make room or mend the cause, then run the same command to resume."
        ) from error


def write(path: Path, content: bytes, *, only_new: bool = False) -> None:
    with replacing(path, only_new=only_new) as file:
        file.write(content)


class Store:
    """An existing study folder. Opening one changes nothing."""

    def __init__(self, path: PathLike, manifest: Manifest | None = None) -> None:
        self.path = as_path(path)
        try:
            self.manifest = manifest or json.loads((self.path / MANIFEST).read_bytes())
            newer = self.manifest["format"] > FORMAT
            if not newer:
                self._take_in(self.manifest)
        except (FileNotFoundError, NotADirectoryError):
            raise NoManifestError(f"{path} is not a study folder: it has no {MANIFEST}. {_RESTORE}") from None
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise NoManifestError(f"The {MANIFEST} of {path} is damaged. {_RESTORE}") from None
        if newer:
            raise InputError(f"{path} has format {self.manifest['format']}, newer than this jpalt. Upgrade jpalt.")

    def _take_in(self, manifest: Manifest) -> None:
        self.specification = manifest["specification"]
        self.hash = manifest["hash"]
        self.layout = layout_in(manifest)
        self.stamp = stamp_of(manifest)
        self.condition = self.specification["condition"]
        self.keeps = self.specification["keep_replicates"]
        # The hash covers all of the specification but its title and labels.
        words = [self.specification["title"], *self.specification.get("labels", {}).values()]
        is_whole = is_described(manifest) and all(isinstance(each, str) for each in words)
        agrees = self.hash == hash_of(self.specification) and self.layout.replicates == self.specification["replicates"]
        if not (is_whole and agrees and manifest["format"] in range(1, FORMAT + 1)):
            raise ValueError

    @property
    def retains(self) -> bool:
        """Whether replicates stay once they are summarised. Only those that it `keeps` are made again if lost."""
        return bool(self.keeps or self.manifest.get("retains_replicates"))

    def refusal(self, other: Manifest, advice: str = "Choose another folder, or remove that one.") -> InputError:
        """The error for a study that is not this folder's."""
        theirs = self.specification
        ours = other["specification"]
        keys = [key for key in theirs | ours if json.dumps(theirs.get(key)) != json.dumps(ours.get(key))]
        named = ", ".join(key for key in keys if key not in NO_EFFECT_ON_RESULTS)
        changed = [name for name, old in theirs.get("methods", {}).items() if ours.get("methods", {}).get(name) != old]
        if changed:
            named += f" (the method {changed[0]!r} is missing, or its function has changed)"
        return InputError(
            f"{self.path} holds a different study: the specifications differ in {named}. It is left as it is. {advice}"
        )

    @contextlib.contextmanager
    def claimed(self, shard: tuple[int, int] | None = None, merging: bool = False) -> Iterator[None]:
        """The right to write: alone, or beside other shards."""
        with contextlib.ExitStack() as stack:
            held = stack.enter_context(locked(self.path / ".lock", shared=shard is not None))
            if shard:
                stack.enter_context(locked(self.path / ".lock-{}-of-{}".format(*shard)))
            else:
                # Some network file systems keep locks to one node, so holding one does not prove that no shard runs.
                running = (run for run in self.runs() if run.get("shard") and run.get("seconds") is None)
                self._clear_scratch(alone=held and not merging and not any(running))
            yield

    def _clear_scratch(self, alone: bool) -> None:
        for leftover in self.path.rglob(f".*{atomic.UNFINISHED}"):
            with contextlib.suppress(OSError):
                if alone or time.time() - leftover.stat().st_mtime > _SECONDS_TO_ABANDON:
                    leftover.unlink()

    def amend(self, stored: dict[str, Any], keep_replicates: bool) -> None:
        """Take up the settings that do not affect results. Once replicates are kept, no later run deletes them."""
        before = dict(self.specification)
        self.keeps = self.keeps or keep_replicates or stored["keep_replicates"]
        self.specification.pop("labels", None)
        self.specification |= {key: stored[key] for key in NO_EFFECT_ON_RESULTS if key in stored}
        self.specification["keep_replicates"] = self.keeps
        if self.specification != before:
            write(self.path / MANIFEST, as_json(self.manifest))

    def label(self, name: str) -> str:
        return encoding.label(self.stamp, name)

    def read(self, name: str, columns: list[str] | None = None) -> pa.Table | None:
        return encoding.read(self.path / name, self.label(name), columns)

    def has(self, name: str) -> bool:
        return (self.path / name).exists() and self.read(name) is not None

    def has_results(self) -> bool:
        """Whether any task has been finished, sound or not."""
        return any(any(self.path.glob(f"{folder}/*.parquet")) for folder in ("chunks", "replicates"))

    def write(self, name: str, table: pa.Table) -> None:
        write(self.path / name, encoding.encode(table, self.label(name)))

    @cached_property
    def cells(self) -> pa.Table:
        if (table := self.read(CELLS)) is None:
            raise InputError(f"{self.path / CELLS} is missing or damaged. Run the study again to restore it.")
        return encoding.with_free_names(table)

    def missing(self, tasks: Iterable[int]) -> list[int]:
        """Those of some tasks, in rising order, whose results are not all here and sound."""
        found = []
        chunk = -1
        summarised = False
        for number in tasks:
            task = self.layout.task(number)
            if task.chunk != chunk:
                chunk = task.chunk
                summarised = self.has(chunk_file(chunk))
            if (self.keeps or not summarised) and not all(self.has(piece_file(c, task.piece)) for c in task.cells):
                found.append(number)
        return found

    def record(self, cell: int, pieces: Iterable[int] | None = None) -> Record | None:
        """The replicates of a cell, or of some of its pieces, if they are all here."""
        names = [piece_file(cell, piece) for piece in (range(self.layout.pieces) if pieces is None else pieces)]
        return encoding.join_records([(self.path / name, self.label(name)) for name in names])

    def summarise(self, chunk: int, condition: str) -> pa.Table | None:
        """A chunk's rows from its replicates, if those are here."""
        rows = []
        for cell in self.layout.cells_of(chunk):
            if (record := self.record(cell)) is None:
                return None
            rows += [{"cell": cell, **row} for row in summarise(record, condition)]
        return encoding.summary_table(rows)

    def stored_rows(self, name: str) -> pa.Table | None:
        """A chunk or the summary, with the columns of this release."""
        return None if (table := self.read(name)) is None else encoding.up_to_date(table)

    def rows(self, chunk: int) -> pa.Table | None:
        table = self.stored_rows(chunk_file(chunk))
        return self.summarise(chunk, self.condition) if table is None else table

    def settle(self, chunk: int) -> pa.Table:
        """A finished chunk's rows. They are stored first, and only then are replicates that no one wants deleted."""
        if (table := self.stored_rows(chunk_file(chunk))) is None:
            if (table := self.summarise(chunk, self.condition)) is None:
                raise OSError(f"Results in {self.path} were damaged during the run. Run the same command to mend them.")
            self.write(chunk_file(chunk), table)
        if self.layout.pieces > 1 and not self.retains:
            for piece in range(self.layout.pieces):
                with contextlib.suppress(FileNotFoundError):
                    atomic.once_free(os.unlink, self.path / piece_file(chunk, piece))
        return table

    def with_axes(self, rows: pa.Table) -> pa.Table:
        axes = self.cells.take(rows["cell"])
        figures = rows.drop_columns("cell")
        return pa.table([*axes.columns, *figures.columns], names=[*axes.column_names, *figures.column_names])

    def finish(self) -> None:
        """Write the summary, a few thousand rows at a time."""
        schema = self.with_axes(encoding.summary_table([])).schema
        with replacing(self.path / SUMMARY_TEXT) as text, replacing(self.path / SUMMARY) as binary:
            with (
                pyarrow.csv.CSVWriter(text, schema) as text_writer,
                encoding.writer(binary, schema, self.label(SUMMARY)) as binary_writer,
            ):
                held = []
                for chunk in range(self.layout.chunks):
                    held.append(self.settle(chunk))
                    is_full = sum(map(len, held)) >= _ROWS_PER_WRITE or len(held) == _CHUNKS_PER_WRITE
                    if is_full or chunk == self.layout.chunks - 1:
                        table = self.with_axes(pa.concat_tables(held))
                        text_writer.write_table(table)
                        binary_writer.write_table(table)
                        held = []
            binary.flush()
            with open(binary.name, "r+b") as written:
                encoding.seal(written)

    def runs(self) -> list[dict[str, Any]]:
        """The notes of each run, oldest first."""
        return runs_in(self.path)

    def unfinished(self, missing: list[int]) -> InputError:
        """The error that says what is left to do."""
        own = (run for run in self.runs() if run.get("hash", self.hash) == self.hash)
        counts = [run["shard"][1] for run in own if _is_shard(run.get("shard"))]
        start = f"The study in {self.path} is unfinished: {len(missing):,} of {self.layout.tasks:,} tasks are missing."
        if not counts:
            return InputError(f"{start} Run it again to resume.")
        shards = [f"{shard + 1}/{counts[-1]}" for shard in sorted({number % counts[-1] for number in missing})]
        return InputError(f"{start} Missing shards: {', '.join(shards)}. Run those, then merge again.")


def _is_shard(noted: object) -> bool:
    return isinstance(noted, list) and len(noted) == 2 and isinstance(noted[1], int) and noted[1] > 0


def runs_in(path: Path) -> list[dict[str, Any]]:
    found = []
    for each in sorted((path / "runs").glob("[!.]*.json")):
        with contextlib.suppress(ValueError, RecursionError):
            found.append(json.loads(each.read_bytes()))
    return [notes for notes in found if isinstance(notes, dict)]


def find(path: Path) -> Store | None:
    """The study in a folder, or None where one may be made. Anything else is refused."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, but a study needs a folder. Choose another.")
    # Listed first: shards that start together may be making the folder right now, and the manifest comes first.
    names = [each.name for each in path.iterdir() if not each.name.startswith(".")] if path.exists() else []
    if (path / MANIFEST).exists() or {CELLS, "chunks", "replicates"} & {*names}:
        return Store(path)
    if names:
        raise InputError(f"{path} holds other files, such as {min(names)}. Choose a new or empty folder.")
    return None


def create(path: Path, manifest: Manifest) -> Store:
    """Open the folder of a study, making it if need be. Of two that race, one wins and the other is checked."""
    if find(path) is None:
        path.mkdir(parents=True, exist_ok=True)
        write(path / MANIFEST, as_json(manifest), only_new=True)
    if (store := Store(path)).hash != manifest["hash"]:
        raise store.refusal(manifest)
    return store
