"""Some replicates of one cell: their samples, and what the methods have found in them so far."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jpalt.backend import Ragged, batched, chosen_backend, float64, keep_freed_memory, over_rows
from jpalt.base.arrays import Array
from jpalt.base.numerics import namespace
from jpalt.model.data import Data
from jpalt.model.observations import Observations, as_ragged
from jpalt.model.stress import Stress
from jpalt.simulation.contamination import Contaminated
from jpalt.simulation.simulate import draw_observations, on_their_device
from jpalt.studies.spec.fields import Document
from jpalt.studies.spec.grid import Cell
from jpalt.studies.spec.plans import Changes
from jpalt.studies.spec.true_values import draw, values_of
from jpalt.studies.summary.doubts import Doubt
from jpalt.studies.summary.record import Record, Row

T = TypeVar("T")
# Each use of chance has a stream of its own within the cell's. These numbers are part of the folder format.
DATA, TRUTH, RESAMPLES, CHAINS, FUTURE, CALIBRATION, OWN = range(7)


class Conventions(NamedTuple):
    """What a study's folder fixed when it was made, so that all its replicates are computed alike.

    Attributes:
        format: The folder's.
        replicates_per_stream: As in `Layout`.
    """

    format: int
    replicates_per_stream: int


class Trial:
    """Consecutive replicates of a cell. Methods add their rows, columns and warnings to it.

    Attributes:
        truth: The true value of each parameter; one for each replicate if it is drawn.
        fixed: The same of those that the fitted model takes as known.
        source: The name of the method that is running.
        seconds: How long each method took.
    """

    def __init__(
        self, document: Document, cell: Cell, changes: Changes, replicates: range, conventions: Conventions
    ) -> None:
        keep_freed_memory()
        self.cell = cell
        self.block = cell.block
        self.plan = cell.plan(changes)
        self.levels: list[float] = document["levels"]
        self.stream = cell.stream(document["seed"])
        self.replicates = replicates
        self.start = replicates.start
        self.count = len(replicates)
        self.conventions = conventions
        self.truth = self._true_values()
        self.fixed = {name: self.truth[name] if isinstance(x, str) else x for name, x in self.block.fixed.items()}
        self.source = ""
        self.seconds: dict[str, float] = {}
        self._drawn = self._draw()
        self._done: dict[Hashable, Any] = {}
        self._probabilities = {target.name for target in self.block.targets if target.range == "probability"}
        first_level = [np.ravel(each)[:1] for each in _first_level(self.plan.stress)]
        before, after = batched(_failures_by_phase)(as_ragged(self._drawn, (self.count,)), first_level)
        self.rows: list[Row] = []
        self.columns: dict[str, np.ndarray] = {
            "replicate": np.arange(replicates.start, replicates.stop),
            "failed_before": np.asarray(before),
            "failed_after": np.asarray(after),
            **{f"drawn:{name}": value for name, value in self.truth.items() if isinstance(value, np.ndarray)},
        }

    def _true_values(self) -> dict[str, float | np.ndarray]:
        model = self.block.model
        return {
            name: draw(value, model.records[name].bijector, (*self.stream, TRUTH, place), self.start, self.count)
            if isinstance(value, str)
            else value
            for place, (name, value) in enumerate(self.cell.params.items())
        }

    def _draw(self) -> Observations:
        model = self.block.model
        values = model.checked(self.truth)
        if self.cell.contamination:
            model = Contaminated(model)
            values = model.values(values, self.block.outliers, self.cell.contamination)
        masking = np.float64(self.cell.masking) if self.cell.masking else None
        seed = (*self.stream, DATA)
        return draw_observations(model, values, self.plan, (self.count,), seed, self.start, masking, _on_a_device())

    @cached_property
    def data(self) -> Data:
        """The samples in the host's memory."""
        return Data.unchecked(jax.tree.map(np.asarray, self._whole()), self.plan, self.block.model.causes)

    @cached_property
    def data_in_place(self) -> Data:
        """The samples on the device that drew them, for methods that only hand them to kernels."""
        if not _on_a_device():
            return self.data
        return on_their_device(self.block.model, self.plan, self._drawn, self.count)

    @float64()
    def _whole(self) -> Observations:
        time = self._drawn.time
        return self._drawn._replace(time=namespace(time).broadcast_to(time, (self.count, time.shape[1])))

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Work that several methods need, such as a fit or a posterior."""
        if key not in self._done:
            self._done[key] = compute()
        return self._done[key]

    def add(
        self, row: Row, value: np.ndarray, lower: np.ndarray | None = None, upper: np.ndarray | None = None
    ) -> None:
        """Add a row of the summary, with its estimate and any bounds in each replicate."""
        self.rows.append(row._replace(source=self.source, is_probability=row.target in self._probabilities))
        self.columns[row.estimate] = value
        if lower is not None and upper is not None:
            self.columns[row.bound("lower")] = lower
            self.columns[row.bound("upper")] = upper

    def warn(self, scope: str, sentence: str, flagged: np.ndarray | None = None) -> None:
        """Flag some replicates in the rows that have this among their `scopes`. Without flags, it is said of all."""
        if flagged is None or flagged.any():
            doubt = Doubt(scope=scope, sentence=sentence, is_counted=flagged is not None)
            self.columns[doubt.column] = np.ones(self.count, bool) if flagged is None else flagged

    def record(self) -> Record:
        """The columns so far, with each target's true values, and the rows grouped by target."""
        for target in self.block.targets:
            truth = values_of(self.block.model, target, self.truth) if self.block.has_truth(target) else math.nan
            self.columns[f"{target.name}:truth"] = np.full(self.count, truth)
        order = {name: place for place, name in enumerate(dict.fromkeys(row.target for row in self.rows))}
        return Record(
            columns=self.columns,
            rows=sorted(self.rows, key=lambda row: order[row.target]),
            drawn=any(isinstance(value, str) for value in self.cell.params.values()),
        )


def _on_a_device() -> bool:
    return chosen_backend() != "lanes"


def _first_level(stress: Stress) -> list[Any]:
    """The numbers that say how a history begins: the level of each stress, and its slope. A two-level test has none."""
    return jax.tree.leaves((stress.levels[:1], stress.slopes[:1]))


def _failures_by_phase(rows: Ragged, first_level: list[Array]) -> tuple[Array, Array]:
    """One sample's failures in the first step at the first arm's level, and its others."""

    def terms(row: Observations[Array]) -> tuple[Array, Array]:
        changes = row.stress.changes
        late = row.time > (changes[0] if changes else math.inf)
        for own, first in zip(_first_level(row.stress), first_level, strict=True):
            late |= own != first
        return row.failed * ~late, row.failed * late

    return over_rows(terms, rows)
