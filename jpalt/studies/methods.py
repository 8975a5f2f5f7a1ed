"""Draws some replicates of one cell, and applies every method to them."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from jpalt.base.errors import JpaltWarning
from jpalt.base.numerics import Array
from jpalt.bayes.engine import posterior
from jpalt.bayes.posterior import Posterior
from jpalt.inference.bootstrap import Bootstrap
from jpalt.inference.fit import Fit, fit_quietly
from jpalt.model.data import Data
from jpalt.model.stress import compact
from jpalt.simulation.simulate import simulate
from jpalt.studies.draws import draw, values_of
from jpalt.studies.fields import Document
from jpalt.studies.grid import Cell
from jpalt.studies.plans import Changes
from jpalt.studies.record import Record, Row
from jpalt.studies.specification import POSTERIOR_DEFAULTS
from jpalt.studies.tasks import cut

# Each use of chance has a stream of its own within the cell's. These numbers are part of the folder format.
DATA, TRUTH, RESAMPLES, CHAINS, FUTURE, CALIBRATION = range(6)


@contextlib.contextmanager
def counting_doubts() -> Iterator[None]:
    """A study counts doubtful results, so it does not warn of them too. Enter this before starting threads."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JpaltWarning)
        yield


class Trial:
    """Consecutive replicates of a cell. Methods add their columns and rows to it."""

    def __init__(self, document: Document, cell: Cell, changes: Changes, replicates: range, per_stream: int) -> None:
        self.document, self.cell, self.block, self.plan = document, cell, cell.block, cell.plan(changes)
        self.start, self.count, self.stream = replicates.start, len(replicates), cell.stream(document["seed"])
        self.replicates, self.per_stream = replicates, per_stream
        model = self.block.model
        self.truth: dict[str, Array] = {
            name: draw(value, model.is_positive(name), (*self.stream, TRUTH, place), self.start, self.count)
            if isinstance(value, str)
            else value
            for place, (name, value) in enumerate(cell.params.items())
        }
        self.fixed = {name: self.truth[name] if each == "true" else each for name, each in self.block.fixed.items()}
        self.data = simulate(model, self.truth, self.plan, self.count, (*self.stream, DATA), start=self.start)
        before, after = _failures_by_phase(self.data)
        self.rows: list[Row] = []
        self.columns: dict[str, Array] = {
            "replicate": np.arange(replicates.start, replicates.stop),
            "failed_before": before,
            "failed_after": after,
            **{f"drawn:{name}": value for name, value in self.truth.items() if np.ndim(value)},
        }

    @cached_property
    def fit(self) -> Fit:
        found = fit_quietly(self.block.fitted, self.data, self.fixed)
        self.columns["status"] = found._fits.found.status.astype(np.int8)
        return found

    @cached_property
    def posterior(self) -> Posterior:
        given = self.document.get("bayes", POSTERIOR_DEFAULTS)
        options = {name: given[name] for name in POSTERIOR_DEFAULTS if given[name] != "auto"}
        options |= {"fixed": self.fixed, "seed": (*self.stream, CHAINS), "start": self.start}
        result = posterior(self.block.fitted, self.data, self.block.priors, **options)
        self.columns["proper"] = result.proper
        return result

    def add(self, row: Row, estimate: Array, lower: Array = None, upper: Array = None) -> None:
        self.rows.append(row)
        self.columns[row.estimate] = estimate
        if lower is not None:
            self.columns[row.bound("lower")], self.columns[row.bound("upper")] = lower, upper

    def add_interval(self, row: Row, interval: Any) -> None:
        self.add(row, interval.estimate, interval.lower, interval.upper)

    def record(self) -> Record:
        """The columns so far, with each target's true values, and the rows grouped by target."""
        for target in self.block.targets:
            truth = values_of(self.block.model, target, self.truth) if self.block.has_truth(target) else math.nan
            self.columns[f"{target.name}:truth"] = np.full(self.count, truth)
        order = {name: place for place, name in enumerate(dict.fromkeys(row.target for row in self.rows))}
        drawn = any(isinstance(value, str) for value in self.cell.params.values())
        return Record(self.columns, sorted(self.rows, key=lambda row: order[row.target]), drawn)


def _failures_by_phase(data: Data) -> tuple[Array, Array]:
    """The failures at the first level of the first arm, and the others. Many samples share their counts."""
    failed, (levels, changes) = compact(data.failed), (data.stress.levels, data.stress.changes)
    late = data.time > (compact(changes[0]) if changes else math.inf)
    if levels:
        late |= compact(levels[0]) != compact(levels[0])[:, :1]
    after = np.einsum("ij->i", late if (failed == 1).all() else late * failed, dtype=np.int64)
    return np.einsum("ij->i", failed) - after, after


def maximum_likelihood(trial: Trial, settings: Document) -> None:
    for target in trial.block.targets:
        # A target that can be negative has no log interval.
        methods = [each for each in settings["intervals"] if each != "log" or target.range != "real"]
        for loss in settings["losses"] or ([] if methods else [None]):
            trial.add(Row(target.name, "mle", "mle", loss=loss), trial.fit.interval(target, method="wald").estimate)
        for method in methods:
            for level in trial.document["levels"]:
                row = Row(target.name, method, "mle", level=level)
                trial.add_interval(row, trial.fit.interval(target, level, method))


def bootstrap(trial: Trial, settings: Document) -> None:
    first, runs = trial.start - trial.start % trial.per_stream, []
    for part in cut(trial.replicates, range(first, trial.replicates.stop, trial.per_stream)):
        own, origin = (
            slice(part.start - trial.start, part.stop - trial.start),
            part.start - part.start % trial.per_stream,
        )
        fit = trial.fit
        if part != trial.replicates:
            known = {name: value[own] if np.ndim(value) else value for name, value in trial.fixed.items()}
            fit = fit_quietly(fit.model, trial.data[own], known)
        seed = (*trial.stream, RESAMPLES, origin)
        resampled = Bootstrap(fit._fits, settings["resamples"], seed, start=part.start - origin)
        runs.append(resampled.intervals(trial.block.targets, trial.document["levels"], settings["intervals"]))
    for parts in zip(*runs, strict=True):
        row = Row(parts[0].target, f"bootstrap_{parts[0].method}", "mle", level=parts[0].level)
        columns = zip(*((each.estimate, each.lower, each.upper, each.reliable) for each in parts), strict=True)
        *bounds, reliable = map(np.concatenate, columns)
        trial.add(row, *bounds)
        trial.columns[row.bound("unreliable")] = ~reliable


def bayes(trial: Trial, settings: Document) -> None:
    for target in trial.block.targets:
        estimates = trial.posterior.estimates(target, settings["losses"])
        for loss, estimate in zip(settings["losses"], estimates, strict=True):
            row = Row(target.name, "bayes", loss, True, loss)
            trial.add(row, estimate.value)
            trial.columns[row.posterior_risk] = estimate.risk
        for method in settings["intervals"]:
            for level in trial.document["levels"]:
                row = Row(target.name, f"credible_{method}", "posterior_median", True, level=level)
                trial.add_interval(row, trial.posterior.interval(target, level, method))
