"""A study folder: its manifest, which results it holds, and the summary that they add up to."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import platform
from collections.abc import Iterable, Iterator
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from jpalt import __version__
from jpalt.base.errors import InputError
from jpalt.io.atomic import UNFINISHED
from jpalt.runtime import devices
from jpalt.studies import files, parquet
from jpalt.studies.layout import Layout, chunk_file, label, piece_file
from jpalt.studies.record import Record
from jpalt.studies.summaries import summarise

if TYPE_CHECKING:
    from jpalt.studies.work import Work

PathLike: TypeAlias = str | os.PathLike[str]
FORMAT = 1
MANIFEST, CELLS, SUMMARY = "manifest.json", "cells.parquet", "summary.parquet"
_ROWS_PER_WRITE = 1 << 13


def environment() -> dict[str, Any]:
    """What the last bits of a result can depend on."""
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "numpyro", "pyarrow")}
    device = devices()[0]
    return {
        "versions": {"jpalt": __version__, "python": platform.python_version(), **versions},
        "device": {
            "platform": device.platform,
            "kind": device.device_kind,
            "machine": platform.machine(),
            # Kernels are compiled for the processor's vector instructions, and round differently with others.
            "vectors": pa.runtime_info().detected_simd_level,
        },
    }


def manifest_of(work: Work) -> dict[str, Any]:
    layout = dataclasses.asdict(work.layout)
    return {"format": FORMAT, "hash": work.hash, "specification": work.stored, "layout": layout, **environment()}


def as_json(content: Any) -> bytes:
    return (json.dumps(content, indent=1, allow_nan=False) + "\n").encode()


class Folder:
    """An existing study folder. Opening one changes nothing."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        try:
            self.manifest = json.loads((self.path / MANIFEST).read_bytes())
            newer = self.manifest["format"] > FORMAT
            if not newer:
                self.hash, self.layout = self.manifest["hash"], Layout(**self.manifest["layout"])
                self.condition, self.keeps = (
                    self.manifest["specification"][k] for k in ("condition", "keep_replicates")
                )
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{path} is not a study folder: it has no {MANIFEST}. Give the --out of a run.") from None
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self.path / MANIFEST} is damaged. Restore it, or run into a new folder.") from None
        if newer:
            raise InputError(f"{path} has format {self.manifest['format']}, newer than this jpalt. Upgrade jpalt.")

    @classmethod
    def existing(cls, path: Path, manifest: dict[str, Any]) -> Folder | None:
        """The folder of this very study, or None where one may be made. Anything else is refused."""
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, but a study needs a folder. Choose another.")
        # Listed first: shards that start together may be making the folder right now, and the manifest comes first.
        names = [each.name for each in path.iterdir() if not each.name.startswith(".")] if path.exists() else []
        if not (path / MANIFEST).exists():
            if names:
                raise InputError(f"{path} holds other files, such as {min(names)}. Choose a new or empty folder.")
            return None
        folder = cls(path)
        if folder.hash != manifest["hash"]:
            theirs, ours = folder.manifest["specification"], manifest["specification"]
            keys = [key for key in theirs | ours if json.dumps(theirs.get(key)) != json.dumps(ours.get(key))]
            keys = [key for key in keys if key not in ("title", "keep_replicates")]
            raise InputError(
                f"{path} holds a different study: the specifications differ in {', '.join(keys) or 'their hash'}. "
                "It is left as it is. Choose another folder, or remove that one."
            )
        return folder

    @classmethod
    def create(cls, path: Path, manifest: dict[str, Any]) -> Folder:
        """Open the folder of a study, making it if need be. Of two that race, one wins and the other is checked."""
        if cls.existing(path, manifest) is None:
            path.mkdir(parents=True, exist_ok=True)
            files.write(path / MANIFEST, as_json(manifest), only_new=True)
        folder = cls.existing(path, manifest)
        assert folder is not None
        return folder

    @contextlib.contextmanager
    def claimed(self, shard: tuple[int, int] | None = None) -> Iterator[None]:
        """The right to write: alone, or beside other shards."""
        with contextlib.ExitStack() as stack:
            held = stack.enter_context(files.locked(self.path / ".lock", shared=shard is not None))
            if shard:
                stack.enter_context(files.locked(self.path / ".lock-{}-of-{}".format(*shard)))
            elif held:
                for leftover in self.path.rglob(f".*{UNFINISHED}"):
                    leftover.unlink(missing_ok=True)
            yield

    def amend(self, title: str, keep_replicates: bool) -> None:
        """Take up the settings that do not affect results. Once replicates are kept, no later run deletes them."""
        self.keeps, stored = self.keeps or keep_replicates, self.manifest["specification"]
        if (stored["title"], stored["keep_replicates"]) != (title, self.keeps):
            stored.update(title=title, keep_replicates=self.keeps)
            files.write(self.path / MANIFEST, as_json(self.manifest))

    def read(self, name: str, columns: list[str] | None = None) -> pa.Table | None:
        return parquet.read(self.path / name, label(self.hash, name), columns)

    def has(self, name: str) -> bool:
        return (self.path / name).exists() and self.read(name) is not None

    def write(self, name: str, table: pa.Table) -> None:
        files.write(self.path / name, parquet.encode(table, label(self.hash, name)))

    @cached_property
    def cells(self) -> pa.Table:
        if (table := self.read(CELLS)) is None:
            raise InputError(f"{self.path / CELLS} is missing or damaged. Run the study again to restore it.")
        return table

    def change_times(self, cells: range) -> list[float | None]:
        if "change_time" not in self.cells.column_names:
            return [None] * len(cells)
        return self.cells["change_time"][cells.start : cells.stop].to_pylist()  # type: ignore[no-any-return]

    def missing(self, tasks: Iterable[int]) -> list[int]:
        """Those of some tasks, in rising order, whose results are not all here and sound."""
        found, chunk, summarised = [], -1, False
        for number in tasks:
            task = self.layout.task(number)
            if task.chunk != chunk:
                chunk, summarised = task.chunk, self.has(chunk_file(task.chunk))
            if (self.keeps or not summarised) and not all(self.has(piece_file(c, task.piece)) for c in task.cells):
                found.append(number)
        return found

    def record(self, cell: int) -> Record | None:
        names = [piece_file(cell, piece) for piece in range(self.layout.pieces)]
        return parquet.join_records([(self.path / name, label(self.hash, name)) for name in names])

    def summarise(self, chunk: int, condition: str) -> pa.Table | None:
        """A chunk's rows from its replicates, if those are here."""
        rows = []
        for cell in self.layout.cells_of(chunk):
            if (record := self.record(cell)) is None:
                return None
            rows += [{"cell": cell, **row} for row in summarise(record, condition)]
        return parquet.summary_table(rows)

    def rows(self, chunk: int) -> pa.Table | None:
        table = self.read(chunk_file(chunk))
        return self.summarise(chunk, self.condition) if table is None else table

    def settle(self, chunk: int) -> pa.Table:
        """A finished chunk's rows. They are stored first, and only then are replicates that no one wants deleted."""
        if (table := self.read(chunk_file(chunk))) is None:
            if (table := self.summarise(chunk, self.condition)) is None:
                raise OSError(f"Results in {self.path} were damaged during the run. Run the same command to mend them.")
            self.write(chunk_file(chunk), table)
        if self.layout.pieces > 1 and not self.keeps:
            for piece in range(self.layout.pieces):
                (self.path / piece_file(chunk, piece)).unlink(missing_ok=True)
        return table

    def with_axes(self, rows: pa.Table) -> pa.Table:
        axes, figures = self.cells.take(rows["cell"]), rows.drop_columns("cell")
        return pa.table([*axes.columns, *figures.columns], names=[*axes.column_names, *figures.column_names])

    def finish(self) -> None:
        """Write the summary, a few thousand rows at a time."""
        notes = {"jpalt": json.dumps([label(self.hash, SUMMARY), {}])}
        schema = self.with_axes(parquet.summary_table([])).schema.with_metadata(notes)
        with (
            files.replacing(self.path / "summary.csv") as text,
            files.replacing(self.path / SUMMARY) as binary,
            pyarrow.csv.CSVWriter(text, schema) as text_writer,
            pq.ParquetWriter(binary, schema, write_page_checksum=True) as binary_writer,
        ):
            held, count = [], 0
            for chunk in range(self.layout.chunks):
                held.append(self.settle(chunk).replace_schema_metadata())
                count += len(held[-1])
                if count >= _ROWS_PER_WRITE or len(held) == 256 or chunk == self.layout.chunks - 1:
                    table = self.with_axes(pa.concat_tables(held))
                    text_writer.write_table(table)
                    binary_writer.write_table(table)
                    held, count = [], 0

    def runs(self) -> list[dict[str, Any]]:
        """The notes of each run, oldest first."""
        found = []
        for path in sorted((self.path / "runs").glob("[!.]*.json")):
            with contextlib.suppress(ValueError):
                found.append(json.loads(path.read_bytes()))
        return found

    def unfinished(self, missing: list[int]) -> InputError:
        """The error that says what is left to do."""
        counts = [run["shard"][1] for run in self.runs() if run.get("shard")]
        start = f"The study in {self.path} is unfinished: {len(missing):,} of {self.layout.tasks:,} tasks are missing."
        if not counts:
            return InputError(f"{start} Run it again to resume.")
        shards = [f"{shard + 1}/{counts[-1]}" for shard in sorted({number % counts[-1] for number in missing})]
        return InputError(f"{start} Missing shards: {', '.join(shards)}. Run those, then merge again.")
