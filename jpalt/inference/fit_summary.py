"""How a fit shows itself: as a table, and as the JSON of `jpalt fit`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from jpalt.base import interval_names
from jpalt.base.arrays import NumberOrArray
from jpalt.base.confidence import percent
from jpalt.base.tabular import Table, plain
from jpalt.inference.intervals import NO_BOUNDS, Interval
from jpalt.likelihood.estimators import BaseEstimator
from jpalt.model.base import LifeModel
from jpalt.model.copulas import DEPENDENCE, LITTLE_KNOWN
from jpalt.model.data import Data

JSON_FORMAT = 1
HIGHER_AT_BOUNDARY = (
    "The estimates are those of a peak, but the likelihood is higher still in a limit of the family, where a parameter "
    "is zero or infinite. Treat them with care, and compare with a simpler lifetime."
)


class Summarised(Protocol):
    """What is shown of a `Fit`."""

    model: LifeModel
    data: Data
    method: str
    fixed: dict[str, NumberOrArray]

    @property
    def estimator(self) -> BaseEstimator: ...
    @property
    def params(self) -> dict[str, NumberOrArray]: ...
    @property
    def stderr(self) -> dict[str, NumberOrArray]: ...
    @property
    def covariance(self) -> np.ndarray: ...
    @property
    def status_counts(self) -> dict[str, int]: ...
    @property
    def status(self) -> NumberOrArray: ...
    @property
    def converged(self) -> NumberOrArray: ...
    @property
    def higher_at_boundary(self) -> NumberOrArray: ...
    @property
    def at_bound(self) -> dict[str, NumberOrArray]: ...
    @property
    def log_likelihood(self) -> NumberOrArray: ...
    @property
    def aic(self) -> NumberOrArray: ...
    @property
    def bic(self) -> NumberOrArray: ...
    def explain(self) -> str: ...


def estimates_dependence(fit: Summarised) -> bool:
    return bool(fit.model.copula) and DEPENDENCE not in fit.fixed


def cautions(fit: Summarised) -> list[str]:
    """What a reader must know of estimates at a bound, and of an estimated dependence, in sentences."""
    sentences = []
    for name, is_at_bound in fit.at_bound.items():
        if count := np.count_nonzero(is_at_bound):
            samples = f" in {count:,} samples" if fit.data.batch_shape else ""
            remedy = " Use profile intervals, which let it move." if fit.estimator.has_likelihood else ""
            sentences.append(
                f"The estimate of {name} is at its bound, {fit.model.records[name].bijector.low:g}{samples}, where it "
                f"has no standard error. Any other standard errors take it as known, and so may be too small.{remedy}"
            )
    if estimates_dependence(fit):
        sentences.append(LITTLE_KNOWN)
    return sentences


def fit_as_dict(fit: Summarised, intervals: Sequence[Interval]) -> dict[str, Any]:
    """What `Fit.to_dict` returns."""
    described = {
        each.target: {key: value for key, value in vars(each).items() if key != "target"} for each in intervals
    }
    summary = {
        "format": JSON_FORMAT,
        **fit.model.to_dict(),
        "method": fit.method,
        "status": fit.status,
        **({} if fit.data.batch_shape else {"message": fit.explain()}),
        "higher_at_boundary": fit.higher_at_boundary,
        **fit.data.counts_as_dict(),
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "bic": fit.bic,
        "fixed": fit.fixed,
        "parameters": {name: each for name, each in described.items() if name in fit.params},
        "targets": {name: each for name, each in described.items() if name not in fit.params},
        "covariance": fit.covariance,
    }
    if any(record.includes_low for record in fit.model.records.values()):
        summary["at_bound"] = fit.at_bound
    if sentences := cautions(fit):
        summary["cautions"] = sentences
    return plain(summary)


def batch_table(fit: Summarised) -> Table:
    """A row for each sample of a batch."""
    columns = {"status": np.ravel(fit.status).astype(str), "log_likelihood": np.ravel(fit.log_likelihood)}
    columns |= {name: np.ravel(value) for name, value in fit.params.items()}
    if fit.estimator.has_covariance:
        columns |= {f"{name}_stderr": np.ravel(value) for name, value in fit.stderr.items()}
    counts = ", ".join(f"{count:,} {status}" for status, count in fit.status_counts.items() if count)
    notes = [*fit.model.describe(), *fit.data.describe(), f"Status: {counts}.", *cautions(fit)]
    return Table(_title(fit), columns, notes)


def fit_table(fit: Summarised, intervals: Sequence[Interval]) -> Table:
    """A row for each interval of one sample."""
    columns: dict[str, Any] = {"quantity": [each.target for each in intervals]}
    columns |= {key: [getattr(each, key) for each in intervals] for key in ("estimate", "stderr", "lower", "upper")}
    columns["interval"] = ["fixed" if each.target in fit.fixed else each.method for each in intervals]

    notes = [*fit.model.describe(), *fit.data.describe()]
    if not fit.converged:
        notes.append(f"No estimate ({fit.status}). {fit.explain()}")
    elif fit.estimator.has_likelihood:
        notes.append(f"Log-likelihood {fit.log_likelihood:.6g}, AIC {fit.aic:.6g}, BIC {fit.bic:.6g}.")
    if fit.higher_at_boundary:
        notes.append(HIGHER_AT_BOUNDARY)
    notes += cautions(fit)
    if fit.converged or not all(math.isnan(each.lower) and math.isnan(each.upper) for each in intervals):
        notes += _notes_on(intervals)
    return Table(_title(fit), columns, notes)


def _title(fit: Summarised) -> str:
    label = fit.estimator.label
    if not fit.estimator.is_built_in:
        return f"Method {label}: {fit.model}"
    return f"{label[0].upper()}{label[1:]}: {fit.model}"


def _notes_on(intervals: Sequence[Interval]) -> list[str]:
    if intervals[0].method == NO_BOUNDS:
        return ["This method has no standard errors. For intervals, use fit.bootstrap()."]
    methods = "; ".join(dict.fromkeys(interval_names.LABELS[each.method] for each in intervals))
    kind = "intervals" if intervals[0].side == "both" else f"one-sided {intervals[0].side} bounds"
    notes = [f"{percent(intervals[0].level)} {kind}: {methods}."]
    for each in intervals:
        why = "the data do not rule out the range's end"
        if each.lower <= each.upper and not each.reliable:
            why = "perhaps only for lack of resamples"
        for side, is_open in (("lower", each.lower_open), ("upper", each.upper_open)):
            if is_open:
                notes.append(f"The {side} bound of {each.target} is open: {why}.")
    return notes
