"""A checked specification: its identity, its cutting into tasks, and the computing of each."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jpalt.base.errors import InputError
from jpalt.base.tabular import plain
from jpalt.model.lifetime import Lifetime
from jpalt.model.targets import Function, Target
from jpalt.runtime import float64
from jpalt.studies import methods, parquet
from jpalt.studies.grid import Grid, Optimal, needs_posterior
from jpalt.studies.layout import Layout, Task, chunk_file, label, piece_file
from jpalt.studies.prediction import futures, prediction
from jpalt.studies.record import Record, Row
from jpalt.studies.specification import Source, read_specification
from jpalt.studies.summaries import summarise

MOST_TASKS = 5_000_000
_METHODS = {
    "mle": methods.maximum_likelihood,
    "bootstrap": methods.bootstrap,
    "bayes": methods.bayes,
    "prediction": prediction,
}
# Effort is counted in fits of a small sample. A task is some seconds of it, which is all that a crash can cost.
PIECE_EFFORT, CHUNK_EFFORT, _CELL_EFFORT = 1 << 21, 1 << 18, 1 << 12
_PIECE_ENTRIES = 1 << 21
_NO_EFFECT_ON_RESULTS = ("title", "keep_replicates")


class Work:
    """Making one finds every mistake in a specification, and computes nothing."""

    def __init__(self, source: Source) -> None:
        self.document = read_specification(source)
        self.grid = Grid(self.document)
        self.layout = self._layout()
        if self.layout.tasks > MOST_TASKS:
            raise InputError(
                f"The study would be {self.layout.tasks:,} tasks of some seconds each, but the most is {MOST_TASKS:,}. "
                "Use fewer cells, replicates or resamples."
            )

    def _layout(self) -> Layout:
        """A function of the specification alone, since a fit's last bits can depend on the size of its batch."""
        document, blocks = self.document, self.grid.blocks
        firsts = [self.grid[start] for start in self.grid.starts[:-1]]
        rows = max(sum(each.failures for each in cell.schemes) for cell in firsts)
        ranks = [0]
        for cell, block in zip(firsts, blocks, strict=True) if "prediction" in document else ():
            for size in (min(block.axes[-3]), max(block.axes[-3])):
                schemes = self.grid.schemes(block.scheme, block.stress, size, math.inf)
                ranks += [rank for _, rank, _ in futures(document["prediction"], cell._replace(schemes=schemes))]
        bounds = len(document["levels"]) * max(len(block.targets) for block in blocks)
        effort = 1 + bounds // 8 + document.get("bootstrap", {}).get("resamples", 0)
        effort += 40 * bounds * ("profile" in document.get("mle", {}).get("intervals", ()))
        if needs_posterior(document):
            bayes = document.get("bayes", {"method": "auto"})
            sampled = bayes["method"] not in ("auto", "quadrature")
            effort += 10 * bayes["chains"] * (bayes["draws"] + bayes["warmup"]) if sampled else 2000
        effort *= -(-rows // 16)
        replicates, width = document["replicates"], max(16, rows, max(ranks), 4 * bounds)
        pieces = -(-replicates // max(1, min(PIECE_EFFORT // effort, _PIECE_ENTRIES // width)))
        cells = max(1, CHUNK_EFFORT // (effort * replicates + _CELL_EFFORT)) if pieces == 1 else 1
        return Layout(self.grid.size, replicates, cells, -(-replicates // pieces))

    @cached_property
    def stored(self) -> dict[str, Any]:
        """The specification as JSON can hold it."""
        return json.loads(json.dumps(plain(self.document), default=self._describe))  # type: ignore[no-any-return]

    @cached_property
    def hash(self) -> str:
        """Of all that decides the results. Comments, the order of keys and defaults written out do not count."""
        content = {key: value for key, value in self.stored.items() if key not in _NO_EFFECT_ON_RESULTS}
        order = [list(content[key]) for key in ("sets", "schemes", "priors")]
        return hashlib.sha256(json.dumps([content, order], sort_keys=True).encode()).hexdigest()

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
        return {"python": thing.name, "values": [f"{value:.8g}" for value in np.ravel(np.asarray(values))]}

    def trial(self, cell: int, change_time: float | None, replicates: range) -> methods.Trial | None:
        """None if the cell asks for an optimal change time, and has none."""
        return next(self._trials([cell], [change_time], replicates))

    def _trials(
        self, cells: Sequence[int], change_times: list[float | None], replicates: range
    ) -> Iterator[methods.Trial | None]:
        drawn: list[methods.Trial | None] = []
        for setting, optimal in zip(map(self.grid.__getitem__, cells), change_times, strict=True):
            change = optimal if isinstance(setting.change_time, Optimal) else setting.change_time
            drawn.append(None if change is None else methods.Trial(self.document, setting, change, replicates))
        if "mle" in self.document:
            methods.fit_together([trial for trial in drawn if trial])
        while drawn:
            trial = drawn.pop(0)  # so that its posterior and its resamples are freed with it
            for name, apply in _METHODS.items():
                if trial and name in self.document:
                    apply(trial, self.document[name])
            yield trial

    def record(self, cell: int, trial: methods.Trial | None) -> Record:
        if trial:
            return trial.record()
        names = [each.name for each in self.grid[cell].block.targets] or ["none"]
        return Record({"replicate": np.arange(0)}, [Row(name, "no_plan", "none") for name in names], False)

    def compute(self, task: Task, change_times: list[float | None], whole: bool, keep: bool) -> dict[str, bytes]:
        """The files of a task by name. `whole` says that it holds all the replicates of its cells."""
        files, rows = {}, []
        for cell, trial in zip(task.cells, self._trials(task.cells, change_times, task.replicates), strict=True):
            record = self.record(cell, trial)
            if keep or not whole:
                name = piece_file(cell, task.piece)
                files[name] = parquet.encode_record(record, label(self.hash, name))
            if whole:
                rows += [{"cell": cell, **row} for row in summarise(record, self.document["condition"])]
        if whole:
            name = chunk_file(task.chunk)
            files[name] = parquet.encode(parquet.summary_table(rows), label(self.hash, name))
        return files
