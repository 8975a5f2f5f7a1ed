"""Extends a study: checks that the larger one holds all of the smaller, and hands it the smaller one's results.

The smaller study's files move to earlier/N, and the larger one then runs like any other, with its own layout. Each of
its tasks first asks `Earlier` what is known. A replicate's results depend on its cell, its number and its method's
settings alone, so the summary is that of a fresh run.
"""

from __future__ import annotations

import contextlib
import functools
import json
import shutil
from collections.abc import Hashable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from jpalt.base.atomic import once_free
from jpalt.base.errors import InputError
from jpalt.studies.folder.manifest import Manifest, as_json
from jpalt.studies.folder.store import CELLS, MANIFEST, SUMMARY, SUMMARY_TEXT, Store, write
from jpalt.studies.spec.fields import Document
from jpalt.studies.spec.grid import Cell, Grid
from jpalt.studies.spec.plans import Optimal
from jpalt.studies.spec.specification import METHODS, POSTERIOR_DEFAULTS, needs_posterior
from jpalt.studies.summary.record import Record
from jpalt.studies.sweep import Known, Reused, Sweep
from jpalt.studies.tasks import chunk_file, cut, piece_file

EARLIER = "earlier"
_RESULTS = (CELLS, SUMMARY, "chunks", "replicates")


def what_is_lost(store: Store, sweep: Sweep) -> str | None:
    """The first thing in a folder's study that a specification lacks or changes, if there is any."""
    old, new = store.specification, sweep.stored
    if new["replicates"] < old["replicates"]:
        return f"replicates would fall from {old['replicates']:,} to {new['replicates']:,}"
    settings = {key: (old[key], new[key]) for key in ("seed", "condition", "levels")}
    for table in (table for table in METHODS if table in old):
        if table not in new:
            return f"the table [{table}] is missing"
        settings |= {f"{table}.{key}": (value, new[table].get(key)) for key, value in old[table].items()}
    for key, (before, after) in settings.items():
        if isinstance(before, list) and (dropped := [each for each in before if each not in after]):
            return f"{key} lacks {dropped[0]}"
        if not isinstance(before, list) and before != after:
            return f"{key} would change from {before} to {after}"
    try:
        smaller = sweep.sibling(old).grid
    except InputError as error:
        return str(error).rstrip(".")
    places = _places(sweep.grid, smaller.document)
    for index in range(smaller.size):
        if (place := places.get(_identity(cell := smaller[index], smaller.document, smaller.document))) is None:
            return f"its cell {index} ({cell}) is missing or changed"
        names = [target.name for target in sweep.grid[place].block.targets]
        if dropped := [target.name for target in cell.block.targets if target.name not in names]:
            return f"targets lacks {dropped[0]}"
    return None


def _identity(cell: Cell, document: Document, smaller: Document) -> Hashable:
    """All about a cell that the results of the smaller study depend on. Names of sets and schemes do not count."""
    block, plan = cell.block, document["plan"]
    search = [plan.get(key) for key in ("planning", "known", "max_empty_chance")]
    settings = [
        block.fixed,
        needs_posterior(smaller) and block.priors,
        isinstance(cell.loading.changes, Optimal) and search,
    ]
    return block.model, block.fitted, cell.stream(0), json.dumps(settings, sort_keys=True)


def _places(grid: Grid, smaller: Document) -> dict[Hashable, int]:
    return {_identity(grid[index], grid.document, smaller): index for index in range(grid.size)}


def set_aside(store: Store, manifest: Manifest) -> None:
    """Give a folder to a larger study. Its manifest comes last, so until then the folder is the smaller one's."""
    earlier = store.path / EARLIER
    earlier.mkdir(exist_ok=True)
    aside = earlier / str(max(_numbers(store), default=0) + 1)
    write(aside / MANIFEST, as_json(store.manifest))
    for name in (SUMMARY_TEXT, *_RESULTS):
        with contextlib.suppress(FileNotFoundError):
            once_free((store.path / name).rename, aside / name)
    keeps = store.keeps or manifest["specification"]["keep_replicates"]
    write(
        store.path / MANIFEST,
        as_json(manifest | {"specification": manifest["specification"] | {"keep_replicates": keeps}}),
    )


def _numbers(store: Store) -> list[int]:
    return sorted(int(each.name) for each in (store.path / EARLIER).glob("*") if each.name.isdecimal())


def discard_earlier(store: Store) -> None:
    """Once the larger study is finished. Each smaller one's manifest and summary.csv stay, as a paper may cite them."""
    for path in (store.path / EARLIER / str(number) / name for number in _numbers(store) for name in _RESULTS):
        with contextlib.suppress(OSError):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


class Earlier:
    """The results that a study can take over from those that it grew out of.

    Attributes:
        sources: Those with results to reuse, the latest first.
        outdated: The releases whose results cannot be reused, since this one would not compute the same.
    """

    def __init__(self, store: Store, sweep: Sweep) -> None:
        self._store = store
        self.sources: list[_Source] = []
        self.outdated: list[str] = []
        for number in reversed(_numbers(store)):
            with contextlib.suppress(InputError):  # what is damaged is computed again
                old = Store(store.path / EARLIER / str(number))
                if not any((old.path / name).exists() for name in ("chunks", "replicates")):
                    continue
                if _release(old.manifest) == _release(sweep.manifest):
                    self.sources.append(_Source(old, store, sweep))
                else:
                    self.outdated.append(old.manifest["versions"]["jpalt"])

    def reused(self, cell: int, replicates: range) -> Reused:
        """A cell's finished rows, or else what is known of some of its replicates."""
        for source in self.sources if not self._store.keeps else ():
            if (rows := source.rows(cell)) is not None:
                return Reused(rows, [])
        known: list[Known] = []
        for source in self.sources:
            ends = [end for each in known for end in (each.replicates.start, each.replicates.stop)]
            gaps = [gap for gap in cut(replicates, ends) if not any(gap.start in each.replicates for each in known)]
            known += [each for gap in gaps for each in source.known(cell, gap)]
        return Reused(None, known)


def _release(manifest: Manifest) -> tuple[int, str]:
    return manifest["format"], manifest["versions"]["jpalt"]


class _Source:
    """One smaller study, as the larger one sees it."""

    def __init__(self, old: Store, new: Store, sweep: Sweep) -> None:
        self.manifest, self._old, self._new, self._grid = old.manifest, old, new, sweep.grid
        self._smaller = sweep.sibling(old.specification).grid
        self._places = _places(self._smaller, self._smaller.document)
        self._chunk = functools.lru_cache(16)(lambda chunk: old.stored_rows(chunk_file(chunk)))
        before, after = self._smaller.document, sweep.document
        self._asked = {table for table in METHODS if table in after}
        self._same = {table for table in self._asked if _settings(before, table) == _settings(after, table)}
        # Resamples are the same while both studies are in their first stream, or if they change streams together.
        spans = old.layout.replicates_per_stream, new.layout.replicates_per_stream
        self._same_resamples = old.layout.replicates if spans[0] == spans[1] else min(spans)

    def _place(self, cell: int) -> int | None:
        setting = self._grid[cell]
        place = self._places.get(_identity(setting, self._grid.document, self._smaller.document))
        return place if place is not None and _targets(self._smaller[place]) == _targets(setting) else None

    def _tables(self, replicates: range) -> set[str]:
        return self._same - ({"bootstrap"} if replicates.stop > self._same_resamples else set())

    def rows(self, cell: int) -> list[dict[str, Any]] | None:
        layout, place = self._old.layout, self._place(cell)
        if place is None or layout.replicates != self._new.layout.replicates:
            return None
        # Retained replicates are carried over, for the next extension.
        carried = self._new.retains and (self._old.path / piece_file(place, 0)).exists()
        if carried or self._tables(range(layout.replicates)) != self._asked:
            return None
        table: pa.Table | None = self._chunk(place // layout.cells_per_chunk)
        return None if table is None else table.filter(pc.equal(table["cell"], place)).drop_columns("cell").to_pylist()

    def known(self, cell: int, replicates: range) -> Iterator[Known]:
        layout, place = self._old.layout, self._place(cell)
        wanted = range(replicates.start, min(replicates.stop, layout.replicates))
        if place is None or not wanted:
            return
        size = layout.replicates_per_piece
        starts = range(wanted.start // size * size, wanted.stop, size)
        for part in cut(wanted, [*starts, *[self._same_resamples] * ("bootstrap" in self._same)]):
            (piece, first), tables = divmod(part.start, size), self._tables(part)
            record = self._old.record(place, [piece]) if tables else None
            if record is not None and len(record.columns["replicate"]):
                columns = {name: column[first : first + len(part)] for name, column in record.columns.items()}
                yield Known(part, Record(columns, [row for row in record.rows if row.table in tables], record.drawn))


def _settings(document: Document, table: str) -> list[Any]:
    """What a method's rows depend on, besides their cell and its targets."""
    posterior = {key: document.get("bayes", POSTERIOR_DEFAULTS)[key] for key in POSTERIOR_DEFAULTS}
    return [document.get(table), document["levels"], table == "prediction" and posterior]


def _targets(cell: Cell) -> list[str]:
    return [target.name for target in cell.block.targets]
