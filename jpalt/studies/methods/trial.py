"""Draws some replicates of one cell, and applies every method to them."""

from __future__ import annotations

import contextlib
import math
import operator
import warnings
from collections.abc import Iterator
from functools import cached_property

import jax
import numpy as np

from jpalt.backend import Ragged, batched, chosen_backend, float64, keep_freed_memory, over_rows
from jpalt.base.arrays import Array
from jpalt.base.errors import JpaltWarning
from jpalt.base.interval_names import BOOTSTRAP as BOOTSTRAP_INTERVALS
from jpalt.base.numerics import namespace
from jpalt.bayes.api import posterior
from jpalt.bayes.posterior import Posterior
from jpalt.inference.estimates import Estimates, estimate, linearise
from jpalt.inference.fit import Fit
from jpalt.inference.intervals import Interval
from jpalt.model.data import Data
from jpalt.model.observations import Observations, as_ragged
from jpalt.simulation.simulate import draw_observations
from jpalt.studies.spec.fields import Document
from jpalt.studies.spec.grid import Cell
from jpalt.studies.spec.plans import Changes
from jpalt.studies.spec.specification import POSTERIOR_DEFAULTS
from jpalt.studies.spec.true_values import draw, values_of
from jpalt.studies.summary.record import Record, Row, prefix_of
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
        keep_freed_memory()
        self.document, self.cell, self.block, self.plan = document, cell, cell.block, cell.plan(changes)
        self.start, self.count, self.stream = replicates.start, len(replicates), cell.stream(document["seed"])
        self.replicates, self.per_stream = replicates, per_stream
        model = self.block.model
        self.truth: dict[str, float | np.ndarray] = {
            name: draw(value, model.is_positive(name), (*self.stream, TRUTH, place), self.start, self.count)
            if isinstance(value, str)
            else value
            for place, (name, value) in enumerate(cell.params.items())
        }
        self.fixed: dict[str, float | np.ndarray] = {
            name: self.truth[name] if isinstance(each, str) else each for name, each in self.block.fixed.items()
        }
        self._estimates: dict[str, Estimates] = {}
        values, seed = model.checked(self.truth), (*self.stream, DATA)
        masking, on_device = np.float64(cell.masking) if cell.masking else None, chosen_backend() == "xla"
        self._drawn = draw_observations(model, values, self.plan, (self.count,), seed, self.start, masking, on_device)
        first_level = np.array(self.plan.arms[0].stress.levels[:1] or [0.0])
        before, after = map(np.asarray, batched(_failures_by_phase)(as_ragged(self._drawn, (self.count,)), first_level))
        self.rows: list[Row] = []
        self.columns: dict[str, np.ndarray] = {
            "replicate": np.arange(replicates.start, replicates.stop),
            "failed_before": before,
            "failed_after": after,
            **{f"drawn:{name}": value for name, value in self.truth.items() if isinstance(value, np.ndarray)},
        }

    @cached_property
    def data(self) -> Data:
        """The samples in the host's memory."""
        return Data.unchecked(jax.tree.map(np.asarray, self._whole()), self.plan, self.block.model.causes)

    @float64()
    def _whole(self) -> Observations:
        time = self._drawn.time
        return self._drawn._replace(time=namespace(time).broadcast_to(time, (self.count, time.shape[1])))

    def estimates(self, method: str = "mle") -> Estimates:
        """The fits, made once. A likelihood reads the samples on the device that drew them."""
        if method not in self._estimates:
            if method == "mle" and chosen_backend() == "xla":
                data = Data.tree_unflatten(self.block.model.causes, self._whole())
                data.plan = self.plan
            else:
                data = self.data
            known = {name: np.broadcast_to(np.float64(value), self.count) for name, value in self.fixed.items()}
            fits = self._estimates[method] = estimate(self.block.fitted, data, known, method=method)
            self.columns[f"{prefix_of(method)}status"] = fits.found.status.astype(np.int8)
            self.columns[f"{prefix_of(method)}higher_at_boundary"] = fits.found.higher_at_boundary
        return self._estimates[method]

    @cached_property
    def posterior(self) -> Posterior:
        given = self.document.get("bayes", POSTERIOR_DEFAULTS)
        options = {name: given[name] for name in POSTERIOR_DEFAULTS if given[name] != "auto"}
        options |= {"fixed": self.fixed, "seed": (*self.stream, CHAINS), "start": self.start}
        result = posterior(self.block.fitted, self.data, self.block.priors, **options)
        self.columns["proper"] = result.proper
        return result

    def add(
        self, row: Row, value: np.ndarray, lower: np.ndarray | None = None, upper: np.ndarray | None = None
    ) -> None:
        self.rows.append(row)
        self.columns[row.estimate] = value
        if lower is not None and upper is not None:
            self.columns[row.bound("lower")], self.columns[row.bound("upper")] = lower, upper

    def add_resampled(self, estimator: str, runs: list[list[Interval]]) -> None:
        """Add bootstrap intervals, from the same list of them for each run of replicates."""
        for parts in zip(*runs, strict=True):
            method = f"{prefix_of(estimator) or 'bootstrap_'}{parts[0].method}"
            row = Row(parts[0].target, method, estimator, level=parts[0].level)
            columns = zip(*((each.estimate, each.lower, each.upper, each.reliable) for each in parts), strict=True)
            *bounds, reliable = map(np.concatenate, columns)
            self.add(row, *bounds)
            self.columns[row.bound("unreliable")] = ~reliable

    def record(self) -> Record:
        """The columns so far, with each target's true values, and the rows grouped by target."""
        for target in self.block.targets:
            truth = values_of(self.block.model, target, self.truth) if self.block.has_truth(target) else math.nan
            self.columns[f"{target.name}:truth"] = np.full(self.count, truth)
        order = {name: place for place, name in enumerate(dict.fromkeys(row.target for row in self.rows))}
        drawn = any(isinstance(value, str) for value in self.cell.params.values())
        return Record(self.columns, sorted(self.rows, key=lambda row: order[row.target]), drawn)


def _failures_by_phase(rows: Ragged, first_level: Array) -> tuple[Array, Array]:
    """One sample's failures in the first step at the first arm's level, and its others."""

    def terms(row: Observations[Array]) -> tuple[Array, Array]:
        levels, changes = row.stress.levels, row.stress.changes
        late = (row.time > (changes[0] if changes else math.inf)) | (bool(levels) and levels[0] != first_level)
        return row.failed * ~late, row.failed * late

    return over_rows(terms, rows)


def maximum_likelihood(trial: Trial, settings: Document, estimator: str = "mle") -> None:
    fits, levels = trial.estimates(estimator), trial.document["levels"]
    resampled = [each for each in settings["intervals"] if each in BOOTSTRAP_INTERVALS]
    draws = {"resamples": settings.get("resamples", 2), "seed": (*trial.stream, CALIBRATION), "start": trial.start}
    for target in trial.block.targets:
        value = linearise(fits.model, fits.found, target).value[:, 0]
        # A target that can be negative has no log interval.
        methods = [each for each in settings["intervals"] if each != "log" or target.range != "real"]
        for loss in settings["losses"] or ([] if methods else [None]):
            trial.add(Row(target.name, estimator, estimator, loss=loss), value)
        for method, level in ((method, level) for method in methods if method not in resampled for level in levels):
            # A profile that meets a higher peak moves its fit, which must not change any other row.
            found = Fit(fits).interval(target, level, method, **draws)
            trial.add(
                Row(target.name, prefix_of(estimator) + method, estimator, level=level), value, found.lower, found.upper
            )
    if resampled:
        resamples = Fit(fits).bootstrap(settings["resamples"], (*trial.stream, RESAMPLES, 0), start=trial.start)
        trial.add_resampled(estimator, [resamples.intervals(trial.block.targets, levels, resampled)])


def spacings(trial: Trial, settings: Document) -> None:
    maximum_likelihood(trial, settings, "spacings")


def bootstrap(trial: Trial, settings: Document) -> None:
    first, runs = trial.start - trial.start % trial.per_stream, []
    for part in cut(trial.replicates, range(first, trial.replicates.stop, trial.per_stream)):
        fits, origin = trial.estimates(), part.start - part.start % trial.per_stream
        if part != trial.replicates:
            own = slice(part.start - trial.start, part.stop - trial.start)
            fixed, found = jax.tree.map(operator.itemgetter(own), (fits.fixed, fits.found))
            fits = fits._replace(data=trial.data[own], fixed=fixed, found=found)
        resamples = Fit(fits).bootstrap(
            settings["resamples"], (*trial.stream, RESAMPLES, origin), start=part.start - origin
        )
        runs.append(resamples.intervals(trial.block.targets, trial.document["levels"], settings["intervals"]))
    trial.add_resampled("mle", runs)


def bayes(trial: Trial, settings: Document) -> None:
    for target in trial.block.targets:
        estimates = trial.posterior.estimates(target, settings["losses"])
        for loss, best in zip(settings["losses"], estimates, strict=True):
            row = Row(target.name, "bayes", loss, True, loss)
            trial.add(row, best.value)
            trial.columns[row.posterior_risk] = best.risk
        for method in settings["intervals"]:
            for level in trial.document["levels"]:
                row = Row(target.name, f"credible_{method}", "posterior_median", True, level=level)
                bounds = trial.posterior.interval(target, level, method)
                trial.add(row, bounds.estimate, bounds.lower, bounds.upper)
