"""Any estimator in a study, with its intervals: maximum likelihood, the others that are built in, and a user's."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jpalt.base import interval_names
from jpalt.base.errors import InputError
from jpalt.base.typesetting.markup import maths
from jpalt.bayes.losses import as_loss
from jpalt.inference.bootstrap import Bootstrap
from jpalt.inference.estimates import Estimates, estimate, linearise
from jpalt.inference.fit import Fit
from jpalt.inference.intervals import Interval
from jpalt.likelihood.estimators import ESTIMATORS, MLE, PARAMETRISED, BaseEstimator
from jpalt.model.copulas import DEPENDENCE, LITTLE_KNOWN
from jpalt.model.targets import Target
from jpalt.studies.methods import listening
from jpalt.studies.methods.base import Cost, Entry, Size, StudyMethod
from jpalt.studies.methods.glossary import Glossary, Term
from jpalt.studies.methods.trial import CALIBRATION, RESAMPLES, Trial
from jpalt.studies.spec import fields
from jpalt.studies.spec.fields import Document, Section, SpecificationError
from jpalt.studies.spec.grid import Grid
from jpalt.studies.summary.record import Row, boundary_column

if TYPE_CHECKING:
    import pandas as pd

MOST_RESAMPLES = 1_000_000
USUAL_RESAMPLES = 1000
INTERVAL_HEADINGS = {
    "wald": "Wald",
    "log": "Log-Wald",
    "profile": "Profile likelihood",
    "calibrated": "Calibrated",
    "percentile": "Percentile bootstrap",
    "bca": "BCa bootstrap",
    "t": f"Bootstrap-{maths('t')}",
}
_TOO_FEW_RESAMPLES = "Calibrated bounds are open only because the resamples ran out. Raise mle.resamples."
_AT_BOUND = (
    "A parameter was estimated at its bound. It has no interval of this kind there, and those of other targets take it "
    "as known."
)
_HIGHER_PEAK = "A profile met a higher peak than that of the estimate, and the bounds are those around it."
_LIMIT = "limit"
_MANY_RIDGES = 0.05
_SIMULATED = ("calibrated", *interval_names.BOOTSTRAP)
# Fits for each interval: by a profile, and for each resample of a calibration.
_PROFILE_FITS = 40
_CALIBRATION_FITS = 20


def _prefix(estimator: BaseEstimator) -> str:
    """What sets an estimator's rows and columns apart from those of maximum likelihood."""
    return "" if estimator == MLE else f"{estimator.name}_"


def status_column(estimator: BaseEstimator) -> str:
    return f"{_prefix(estimator)}status"


def fits_of(trial: Trial, estimator: BaseEstimator = MLE) -> Estimates:
    """The fits of a trial's samples, made once."""

    def fit() -> Estimates:
        data = trial.data_in_place if estimator.is_traceable else trial.data
        known = {name: np.broadcast_to(np.float64(value), trial.count) for name, value in trial.fixed.items()}
        fits = estimate(trial.block.fitted, data, known, method=estimator)
        trial.columns[status_column(estimator)] = fits.found.status.astype(np.int8)
        trial.columns[boundary_column(status_column(estimator))] = fits.found.higher_at_boundary
        return fits

    return trial.once(estimator, fit)


def estimator_term(estimator: BaseEstimator) -> Term:
    meaning = estimator.label if estimator.is_built_in else ""
    return Term(heading=estimator.abbreviation, meaning=meaning, legend=meaning or estimator.name)


def resampled_intervals(trial: Trial, resamples: Bootstrap, kinds: list[str]) -> list[Interval]:
    """Those of every target and level, for `add_resampled`."""
    with listening.counted("unreliable"):
        return resamples.intervals(trial.block.targets, trial.levels, kinds)


def add_resampled(trial: Trial, estimator: BaseEstimator, prefix: str, runs: list[list[Interval]]) -> None:
    """Add bootstrap intervals, from the same list of them for each run of replicates."""
    for parts in zip(*runs, strict=True):
        first = parts[0]
        row = Row(first.target, prefix + first.method, estimator.name, status_column(estimator), level=first.level)
        columns = zip(*((each.estimate, each.lower, each.upper, each.reliable) for each in parts), strict=True)
        value, lower, upper, reliable = map(np.concatenate, columns)
        # Other rows may share the column of estimates, and have put the limits along ridges into it.
        trial.add(row, trial.columns.get(row.estimate, value), lower, upper)
        trial.columns[row.bound("unreliable")] = ~reliable


class Estimation(StudyMethod):
    """An estimator, with the intervals and the losses that its table asks for."""

    def __init__(self, estimator: BaseEstimator, table: str, settings: Document) -> None:
        self.name = estimator.name
        self.settings = settings
        self._asked = settings
        self._estimator = estimator
        self._table = table

    def run(self, trial: Trial) -> None:
        fits = fits_of(trial, self._estimator)
        for target in trial.block.targets:
            self._add_target(trial, fits, target)
            if fits.model.copula and DEPENDENCE not in fits.fixed:
                trial.warn(f"{target.name}:{self.name}", LITTLE_KNOWN)
        if resampled := [each for each in self._asked["intervals"] if each in interval_names.BOOTSTRAP]:
            seed = (*trial.stream, RESAMPLES, 0)
            resamples = Fit(fits).bootstrap(self._asked["resamples"], seed, start=trial.start)
            intervals = resampled_intervals(trial, resamples, resampled)
            add_resampled(trial, self._estimator, _prefix(self._estimator), [intervals])

    def _add_target(self, trial: Trial, fits: Estimates, target: Target) -> None:
        if self._asked.get("ridges") == _LIMIT:
            # One `Fit` follows the ridges once for all targets.
            value = trial.once((self._estimator, _LIMIT), lambda: Fit(fits)).limit(target)
        else:
            value = linearise(fits.model, fits.found, target).value[:, 0]
        bare = Row(target.name, self.name, self.name, status_column(self._estimator))
        is_at_bound = np.any([fits.at_bound(name) for name in fits.model.parameters], axis=0)
        # A target without ends has no log interval.
        kinds = [each for each in self._asked["intervals"] if each != "log" or target.has_ends]
        for loss in self._asked["losses"]:
            trial.add(bare._replace(loss=loss), value)
        if not (kinds or self._asked["losses"]):
            trial.add(bare, value)
        for kind in (each for each in kinds if each not in interval_names.BOOTSTRAP):
            for level in trial.levels:
                row = bare._replace(method=_prefix(self._estimator) + kind, level=level)
                found = self._interval(trial, fits, target, kind, row)
                trial.add(row, value, found.lower, found.upper)
                if kind in interval_names.NORMAL:
                    trial.warn(row.interval, _AT_BOUND, is_at_bound)

    def _interval(self, trial: Trial, fits: Estimates, target: Target, kind: str, row: Row) -> Interval:
        assert row.level is not None
        # A profile that meets a higher peak moves its fit, which must not change any other row.
        fit = Fit(fits)
        if kind not in interval_names.LIKELIHOOD:
            return fit.interval(target, row.level, kind)
        resamples = self._asked.get("resamples", USUAL_RESAMPLES)
        seed = (*trial.stream, CALIBRATION)
        with listening.counted("unreliable", "higher peak"):
            found = fit.interval(target, row.level, kind, resamples=resamples, seed=seed, start=trial.start)
        trial.warn(row.interval, _HIGHER_PEAK, fit.log_likelihood > fits.found.log_likelihood)
        trial.warn(row.interval, _TOO_FEW_RESAMPLES, ~found.reliable & (found.lower <= found.upper))
        return found

    def cost(self, size: Size) -> Cost:
        kinds = self._asked["intervals"]
        fits = 1
        if "profile" in kinds:
            fits += _PROFILE_FITS * size.bounds
        if "calibrated" in kinds:
            fits += _CALIBRATION_FITS * size.bounds * self._asked["resamples"]
        if set(kinds) & set(interval_names.BOOTSTRAP):
            fits += self._asked["resamples"]
        # Every study is charged for its maximum likelihood fit, whether or not a method asks for it.
        return Cost(fits=fits - 1 if self._estimator == MLE else fits * self._estimator.cost)

    def define_terms(self, glossary: Glossary) -> None:
        term = estimator_term(self._estimator)
        if self._asked.get("ridges") == _LIMIT:
            term = term._replace(meaning=f"{term.meaning}, with the limit along the ridge where there is no maximum")
        glossary.define(self.name, term)
        glossary.add_rows(self.name, self.name)
        for kind in self._asked["intervals"]:
            method = _prefix(self._estimator) + kind
            glossary.define(kind, Term(heading=INTERVAL_HEADINGS.get(kind, kind)))
            glossary.define(method, Term(parts=(kind, self.name)))
            glossary.add_rows(method, self.name)

    def advice(self, summary: pd.DataFrame) -> list[str]:
        if not self._estimator.has_likelihood or "ridges" in self._asked:
            return []
        own = summary[summary["method"].isin([self.name, *self._asked["intervals"]])]
        share = (own["status_ridge"] / own["replicates"]).max()
        if not share > _MANY_RIDGES:
            return []
        return [
            f"Up to {share:.0%} of a cell's samples end on a ridge and are left out, which selects on the outcome. "
            f'With ridges = "limit" under [{self._table}], they count with the limit of each target.'
        ]

    def check(self, grid: Grid) -> None:
        check_suits(self._estimator, grid, self._table)


def check_suits(estimator: BaseEstimator, grid: Grid, key: str) -> None:
    """Refuse a grid with a model or a scheme that an estimator cannot fit."""
    for block in grid.blocks:
        for scheme in {scheme for schemes in block.extremes() for scheme in schemes}:
            if reason := estimator.unsuitable(block.fitted, scheme):
                raise SpecificationError(f"{key}: {reason} Run the scheme {block.scheme!r} in another study.")


def read_losses(section: Section, default: list[str]) -> list[str]:
    return section.few("losses", lambda each: str(as_loss(each)), default, empty=True)


def read_estimator(estimator: BaseEstimator, table: str, top: Section, levels: list[float], *keys: str) -> Document:
    """The normal form of an estimator's table. Any further `keys` are for the caller to read."""
    of_likelihood = ["ridges"] if estimator.has_likelihood else []
    section = top.section(table, ("intervals", "losses", "resamples", *of_likelihood, *keys))
    offered = estimator.intervals
    if estimator == MLE:  # whose bootstrap has a table of its own
        offered = tuple(each for each in offered if each not in interval_names.BOOTSTRAP)
    usual = ["wald", "log"] if estimator.has_covariance else []
    kinds = section.few("intervals", fields.choice("interval", offered), usual, empty=True)
    settings: Document = {"intervals": kinds, "losses": read_losses(section, [])}
    # The default is left out, since it would change the hash of stored studies.
    if section.one("ridges", fields.choice("treatment of ridges", ("omit", _LIMIT)), "omit") == _LIMIT:
        settings["ridges"] = _LIMIT
    simulated = [each for each in offered if each in _SIMULATED]
    if set(kinds) & set(simulated):
        # A calibrated bound is a quantile of the resamples, so at least one must lie beyond it.
        least = max(math.ceil(2 / (1 - max(levels)) - 1e-6) - 1, 2) if "calibrated" in kinds else 2
        settings["resamples"] = section.one(
            "resamples", fields.whole(least, MOST_RESAMPLES), max(least, USUAL_RESAMPLES)
        )
    elif "resamples" in section:
        raise InputError(f'{table}.resamples: it applies only to the interval "{simulated[0]}". See also [bootstrap].')
    return settings


def estimator_entries() -> Iterator[Entry]:
    """A table for each built-in estimator, under its name."""
    for table, estimator in ESTIMATORS.items():
        yield _plain_entry(table, estimator)
    for table, kind in PARAMETRISED.items():
        yield _parametrised_entry(table, kind, kind.setting)


def _plain_entry(table: str, estimator: BaseEstimator) -> Entry:
    return Entry(
        table=table,
        read=functools.partial(read_estimator, estimator, table),
        methods=lambda document: [Estimation(estimator, table, document[table])],
    )


def _parametrised_entry(table: str, make: Callable[[float], BaseEstimator], key: str) -> Entry:
    """A table that lists values of a tuning constant. Each is an estimator, and all see the same samples."""

    def read_value(given: object) -> float:
        value = fields.finite(given)
        make(value)
        return value

    def read(top: Section, levels: list[float]) -> Document:
        values = top.section(table).few(key, read_value)
        return {key: values, **read_estimator(make(values[0]), table, top, levels, key)}

    def methods(document: Mapping[str, Any]) -> list[StudyMethod]:
        settings = {name: each for name, each in document[table].items() if name != key}
        return [Estimation(make(value), table, settings) for value in document[table][key]]

    return Entry(table=table, read=read, methods=methods)
