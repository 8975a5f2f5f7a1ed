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
from jpalt.studies.folder.manifest import Manifest, as_json, hash_of
from jpalt.studies.folder.store import CELLS, MANIFEST, SUMMARY, SUMMARY_TEXT, Store, write
from jpalt.studies.methods.registry import Registry
from jpalt.studies.spec.fields import as_list
from jpalt.studies.spec.grid import Cell, Grid
from jpalt.studies.spec.plans import Optimal
from jpalt.studies.spec.specification import OWN_METHODS
from jpalt.studies.sweep import Known, Reused, Sweep
from jpalt.studies.tasks import chunk_file, cut, piece_file

EARLIER = "earlier"
_RESULTS = (CELLS, SUMMARY, "chunks", "replicates")


def what_is_lost(store: Store, sweep: Sweep) -> str | None:
    """The first thing in a folder's study that a specification lacks or changes, if there is any.

    A user's function may change, or a study could not go on once a fault in it is mended. Its results are not reused.
    """
    old = store.specification
    new = sweep.stored
    if new["replicates"] < old["replicates"]:
        return f"replicates would fall from {old['replicates']:,} to {new['replicates']:,}"
    settings = {key: (old[key], new[key]) for key in ("seed", "condition", "levels")}
    for table in (table for table in Registry.of(old).tables if table in old):
        if table not in new:
            return (
                f"the method {table!r} is missing"
                if table in old.get(OWN_METHODS, ())
                else f"the table [{table}] is missing"
            )
        settings |= {f"{table}.{key}": (value, new[table].get(key)) for key, value in old[table].items()}
    for key, (before, after) in settings.items():
        if not isinstance(before, list) and not isinstance(after, list):
            if before != after:
                return f"{key} would change from {before} to {after}"
        elif dropped := [each for each in as_list(before) if each not in as_list(after)]:
            return f"{key} lacks {dropped[0]}"
    try:
        smaller = sweep.sibling(old)
    except InputError as error:
        return str(error).rstrip(".")
    return _lost_cell(smaller, sweep.grid)


def _lost_cell(smaller: Sweep, grid: Grid) -> str | None:
    places = _places(grid, smaller)
    for index in range(smaller.grid.size):
        cell = smaller.grid[index]
        if (place := places.get(_identity(cell, smaller.grid, smaller))) is None:
            return f"its cell {index} ({cell}) is missing or changed"
        if dropped := [name for name in _targets(cell) if name not in _targets(grid[place])]:
            return f"targets lacks {dropped[0]}"
    return None


def only_code_differs(store: Store, sweep: Sweep) -> bool:
    """Whether a folder's study is this one, but for the functions of the user's methods."""
    old = store.specification.get(OWN_METHODS, {})
    same_names = bool(old) and list(old) == list(sweep.stored.get(OWN_METHODS, ()))
    return same_names and hash_of(sweep.stored | {OWN_METHODS: old}) == store.hash


def _identity(cell: Cell, grid: Grid, smaller: Sweep) -> Hashable:
    """All about a cell that the results of the smaller study depend on. Names of sets and schemes do not count."""
    block = cell.block
    settings: list[Any] = [block.fixed]
    if any(method.uses_priors for method in smaller.methods):
        settings.append(block.priors)
    if isinstance(cell.loading.changes, Optimal):
        settings.append({key: grid.document["plan"].get(key) for key in ("planning", "known", "max_empty_chance")})
    return block.model, block.fitted, cell.stream(0), json.dumps(settings, sort_keys=True)


def _places(grid: Grid, smaller: Sweep) -> dict[Hashable, int]:
    return {_identity(grid[index], grid, smaller): index for index in range(grid.size)}


def _targets(cell: Cell) -> list[str]:
    return [target.name for target in cell.block.targets]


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
                if not old.has_results():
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
        self.manifest = old.manifest
        self._old = old
        self._new = new
        self._grid = sweep.grid
        self._smaller = sweep.sibling(old.specification)
        self._places = _places(self._smaller.grid, self._smaller)
        self._chunk = functools.lru_cache(16)(lambda chunk: old.stored_rows(chunk_file(chunk)))
        before = {method.name: method.settings for method in self._smaller.methods}
        same_levels = self._smaller.document["levels"] == sweep.document["levels"]
        # For each method of either study, how many of the first replicates have the same results in both.
        self._shared = dict.fromkeys([*before, *(method.name for method in sweep.methods)], 0)
        for method in sweep.methods:
            if same_levels and method.name in before and before[method.name] == method.settings:
                self._shared[method.name] = method.shared_replicates(old.layout, new.layout)

    def _place(self, cell: int) -> int | None:
        setting = self._grid[cell]
        place = self._places.get(_identity(setting, self._grid, self._smaller))
        return place if place is not None and _targets(self._smaller.grid[place]) == _targets(setting) else None

    def rows(self, cell: int) -> list[dict[str, Any]] | None:
        layout = self._old.layout
        place = self._place(cell)
        if place is None or layout.replicates != self._new.layout.replicates:
            return None
        # Retained replicates are carried over, for the next extension.
        carried = self._new.retains and (self._old.path / piece_file(place, 0)).exists()
        if carried or min(self._shared.values()) < layout.replicates:
            return None
        table: pa.Table | None = self._chunk(place // layout.cells_per_chunk)
        return None if table is None else table.filter(pc.equal(table["cell"], place)).drop_columns("cell").to_pylist()

    def known(self, cell: int, replicates: range) -> Iterator[Known]:
        layout = self._old.layout
        place = self._place(cell)
        wanted = range(replicates.start, min(replicates.stop, layout.replicates))
        if place is None or not wanted:
            return
        size = layout.replicates_per_piece
        starts = range(wanted.start // size * size, wanted.stop, size)
        for part in cut(wanted, [*starts, *self._shared.values()]):
            piece, first = divmod(part.start, size)
            sources = [name for name, shared in self._shared.items() if part.stop <= shared]
            record = self._old.record(place, [piece]) if sources else None
            if record is not None and len(record.columns["replicate"]):
                yield Known(part, record.part(sources, slice(first, first + len(part))))
