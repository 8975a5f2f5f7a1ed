"""A checked specification: its identity, its tasks, and the computing of each."""

from __future__ import annotations

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jpalt.backend import float64
from jpalt.base.errors import InputError
from jpalt.base.tabular import plain
from jpalt.model.lifetime import Lifetime
from jpalt.model.targets import Function, Target
from jpalt.studies.effort import layout_of, worth_retaining
from jpalt.studies.folder import encoding
from jpalt.studies.folder.manifest import Manifest, hash_of, new_manifest
from jpalt.studies.methods import trial as methods
from jpalt.studies.methods.prediction import prediction
from jpalt.studies.spec.grid import Grid
from jpalt.studies.spec.plans import Changes
from jpalt.studies.spec.specification import Source, read_specification
from jpalt.studies.spec.unused_keys import check_use
from jpalt.studies.summary.record import Record, Row, end_to_end
from jpalt.studies.summary.summaries import summarise
from jpalt.studies.tasks import Layout, Task, chunk_file, cut, piece_file

_METHODS = {
    "mle": methods.maximum_likelihood,
    "spacings": methods.spacings,
    "bootstrap": methods.bootstrap,
    "bayes": methods.bayes,
    "prediction": prediction,
}


class Known(NamedTuple):
    """The results of some methods in some replicates of a cell."""

    replicates: range
    record: Record


class Reused(NamedTuple):
    """What a smaller study has of a cell: its rows of the summary, or else some of its replicates."""

    rows: list[dict[str, Any]] | None
    known: list[Known]


class Order(NamedTuple):
    """A task with all that it needs from the folder, so that a worker needs no disk."""

    task: Task
    layout: Layout
    stamp: str
    retains: bool
    changes: list[Changes | None]
    reused: list[Reused]


class Sweep:
    """Making one finds every mistake in a specification, and computes nothing."""

    def __init__(self, source: Source) -> None:
        self.document = read_specification(source)
        self.grid = Grid(self.document)
        check_use(self.grid)
        self.layout = layout_of(self.grid)
        self._code: dict[str, Lifetime | Target] = {}

    @cached_property
    def stored(self) -> dict[str, Any]:
        """The specification as JSON can hold it."""
        return json.loads(json.dumps(plain(self.document), default=self._describe))

    @cached_property
    def hash(self) -> str:
        return hash_of(self.stored)

    @cached_property
    def manifest(self) -> Manifest:
        """That of a folder in which this study starts today."""
        return new_manifest(self.stored, self.layout, worth_retaining(self.grid))

    def _describe(self, thing: Lifetime | Target) -> dict[str, Any]:
        """Code is never stored. A few of its values are, so that a changed formula is a different study."""
        values: Any = []
        with float64():
            if isinstance(thing, Lifetime):
                times, probe = np.array([0.3, 1.1, 7.0]), 0.7 + 0.4 * np.arange(len(thing.parameters))
                values = np.broadcast_arrays(thing.cumulative_hazard(times, *probe), thing.log_hazard(times, *probe))
            elif isinstance(thing, Function):
                model = self.grid.blocks[0].fitted
                probes = {name: np.array([0.7, 2.3]) + 0.4 * i for i, name in enumerate(model.parameters)}
                values = thing.value(model, probes)
        described = {"python": thing.name, "values": [f"{value:.8g}" for value in np.ravel(np.asarray(values))]}
        self._code[json.dumps(described)] = thing
        return described

    def sibling(self, stored: dict[str, Any]) -> Sweep:
        """Another stored study, with this one's code wherever it names some."""

        def with_code(value: object) -> Any:
            if isinstance(value, Mapping) and value.keys() == {"python", "values"}:
                if (code := self._code.get(json.dumps(value))) is None:
                    raise InputError(f"{value['python']}, which was defined in Python, is missing or changed.")
                return code
            if isinstance(value, Mapping):
                return {key: with_code(each) for key, each in value.items()}
            return list(map(with_code, value)) if isinstance(value, list) else value

        return self if hash_of(stored) == self.hash else Sweep(with_code(stored))

    def trial(
        self, cell: int, changes: Changes, replicates: range, layout: Layout, known: Record | None = None
    ) -> methods.Trial:
        """Some replicates under every method."""
        trial = methods.Trial(self.document, self.grid[cell], changes, replicates, layout.replicates_per_stream)
        trial.columns |= known.columns if known else {}
        for table in (table for table in _METHODS if table in self.document):
            if rows := [row for row in known.rows if row.table == table] if known else []:
                trial.rows += rows
            else:
                _METHODS[table](trial, self.document[table])
        return trial

    def record(
        self, cell: int, changes: Changes | None, replicates: range, layout: Layout, known: list[Known]
    ) -> Record:
        """The results of some replicates, of which only those that are not known are computed."""
        if changes is None:
            names = [each.name for each in self.grid[cell].block.targets] or ["none"]
            return Record({"replicate": np.arange(0)}, [Row(name, "no_plan", "none") for name in names], False)
        records, asked = [], {table for table in _METHODS if table in self.document}
        for part in cut(replicates, [end for each, _ in known for end in (each.start, each.stop)]):
            record = dict(known).get(part)
            if record is None or {row.table for row in record.rows} != asked:
                record = self.trial(cell, changes, part, layout, record).record()
            records.append(record)
        return end_to_end(records)

    def compute(self, order: Order) -> dict[str, bytes]:
        """The files of a task, by name."""
        task, whole, files, rows = order.task, order.layout.pieces == 1, {}, []
        for cell, changes, (finished, known) in zip(task.cells, order.changes, order.reused, strict=True):
            if finished is None:
                record = self.record(cell, changes, task.replicates, order.layout, known)
                if order.retains or not whole:
                    name = piece_file(cell, task.piece)
                    files[name] = encoding.encode_record(record, encoding.label(order.stamp, name))
                finished = summarise(record, self.document["condition"]) if whole else []
            rows += [{"cell": cell, **row} for row in finished]
        if rows:
            name = chunk_file(task.chunk)
            files[name] = encoding.encode(encoding.summary_table(rows), encoding.label(order.stamp, name))
        return files
