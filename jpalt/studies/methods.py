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
from jpalt.inference.estimates import estimate_together
from jpalt.inference.fit import Fit
from jpalt.model.data import Data, compact
from jpalt.simulation.simulate import simulate
from jpalt.studies.draws import draw, values_of
from jpalt.studies.grid import Cell
from jpalt.studies.record import Record, Row
from jpalt.studies.schemes import plan_of
from jpalt.studies.specification import Document

# Each use of chance has a stream of its own within the cell's. These numbers are part of the folder format.
DATA, TRUTH, RESAMPLES, CHAINS, FUTURE = range(5)


@contextlib.contextmanager
def counting_doubts() -> Iterator[None]:
    """A study counts doubtful results, so it does not warn of them too. Enter this before starting threads."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JpaltWarning)
        yield


class Trial:
    """Consecutive replicates of a cell. Methods add their columns and rows to it."""

    def __init__(self, document: Document, cell: Cell, change_time: float, replicates: range) -> None:
        self.document, self.cell, self.block, self.change_time = document, cell, cell.block, change_time
        self.start, self.count, self.stream = replicates.start, len(replicates), cell.stream(document["seed"])
        model = self.block.model
        self.truth: dict[str, Array] = {
            name: draw(value, model.is_positive(name), (*self.stream, TRUTH, place), self.start, self.count)
            if isinstance(value, str)
            else value
            for place, (name, value) in enumerate(cell.params.items())
        }
        self.fixed = {name: self.truth[name] if each == "true" else each for name, each in self.block.fixed.items()}
        plan = plan_of(cell.schemes, change_time)
        self.data = simulate(model, self.truth, plan, self.count, (*self.stream, DATA), start=self.start)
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
        fit_together([self])
        return self.fit

    @cached_property
    def posterior(self) -> Posterior:
        options = {k: v for k, v in self.document.get("bayes", {}).items() if k not in ("losses", "intervals")}
        options = {name: value for name, value in options.items() if value != "auto"}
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


def fit_together(trials: list[Trial]) -> None:
    """Give each trial its `fit`. One large batch is faster than many small ones."""
    for model in dict.fromkeys(trial.block.fitted for trial in trials):
        alike = [trial for trial in trials if trial.block.fitted == model]
        batches = [(t.data, {name: np.full(t.count, value, float) for name, value in t.fixed.items()}) for t in alike]
        for trial, fits in zip(alike, estimate_together(model, batches), strict=True):
            trial.fit, trial.columns["status"] = Fit(fits), fits.found.status.astype(np.int8)


def _failures_by_phase(data: Data) -> tuple[Array, Array]:
    """Two of `Data.counts`, sooner: a simulated row holds at most one failure, and many samples share their counts."""
    failed, late = compact(data.failed), data.time > compact(data.change_time)
    after = np.einsum("ij->i", late if failed.all() else late & (failed > 0), dtype=np.int32)
    return np.einsum("ij->i", failed) - after, after.astype(np.int64)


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
    resampled = trial.fit.bootstrap(settings["resamples"], (*trial.stream, RESAMPLES, trial.start))
    for interval in resampled.intervals(trial.block.targets, trial.document["levels"], settings["intervals"]):
        row = Row(interval.target, f"bootstrap_{interval.method}", "mle", level=interval.level)
        trial.add_interval(row, interval)
        trial.columns[row.bound("unreliable")] = ~interval.reliable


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
