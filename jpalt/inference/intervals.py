"""Confidence intervals as results, and the two that come from normal theory."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from jpalt.base.arrays import NumberOrArray
from jpalt.base.confidence import normal_quantile, percent
from jpalt.base.errors import InputError
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.inference.estimates import Estimates, linearise
from jpalt.model.targets import Function, Target

METHOD_NAMES = {
    "wald": "Wald",
    "log": "Wald on the log scale (log-log for a probability)",
    "profile": "profile likelihood",
    "calibrated": "profile likelihood, calibrated by simulation",
    "percentile": "bootstrap percentile",
    "bca": "bootstrap BCa",
    "t": "bootstrap-t",
}
_MAY_BE_OPEN = ("profile", "calibrated")


@dataclass(frozen=True, repr=False, eq=False)
class Interval(Tabular):
    """An estimate and its bounds. Arrays have the batch's axes, then those of the target's points.

    `Fit.interval` and `Bootstrap.interval` make one. A figure that does not exist is NaN.

    Attributes:
        target: The name of the quantity.
        method: How the bounds were found.
        level: The confidence level, between 0 and 1.
        estimate: The quantity at the fitted parameters.
        stderr: From the observed information and the delta method.
        lower: The lower bound.
        upper: The upper bound.
        lower_open: The profile likelihood never falls far enough below, so the bound is the range's end.
        upper_open: The same above.
        reliable: False where there are no bounds, or too many bootstrap resamples had no maximum.

    Example:
        >>> import jpalt as jp
        >>> rate = jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])).interval("rate")
        >>> rate.method, round(rate.lower, 3), round(rate.upper, 3)
        ('log', 0.108, 1.034)
    """

    target: str
    method: str
    level: float
    estimate: NumberOrArray
    stderr: NumberOrArray
    lower: NumberOrArray
    upper: NumberOrArray
    lower_open: NumberOrArray
    upper_open: NumberOrArray
    reliable: NumberOrArray

    def _table(self) -> Table:
        names = ["estimate", "stderr", "lower", "upper"]
        names += ["lower_open", "upper_open"] if self.method in _MAY_BE_OPEN else []
        names += ["reliable"] if self.method in ("percentile", "bca", "t") else []
        title = f"{self.target}: {percent(self.level)} interval, {METHOD_NAMES[self.method]}"
        return Table(title, {name: np.ravel(getattr(self, name)) for name in names})


def shaped(fits: Estimates, target: Target, values: np.ndarray) -> NumberOrArray:
    """A (samples, points) array in the shape that users see."""
    return unboxed(values.reshape((*fits.data.batch_shape, *target.shape)))


def make_interval(
    fits: Estimates,
    target: Target,
    method: str,
    level: float,
    columns: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    reliable: bool | np.ndarray = True,
) -> Interval:
    """From the estimate, its standard error and the two bounds, each (samples, points)."""
    lower, upper = columns[2:]
    least, most = target.bounded(np.array([-math.inf, math.inf])) if method in _MAY_BE_OPEN else (math.nan, math.nan)
    uncertain = columns[1] != 0
    flags = (uncertain & (lower == least), uncertain & (upper == most), reliable & (lower <= upper))
    return Interval(target.name, method, level, *(shaped(fits, target, each) for each in (*columns, *flags)))


def normal_interval(fits: Estimates, target: Target, level: float, method: str) -> Interval:
    """estimate +- z se, on the target's own scale ("wald") or on its unbounded one ("log")."""
    if method == "log" and target.range == "real":
        if not isinstance(target, Function):
            raise InputError(f"{target.name} can be negative, so it has no log interval. Use method='wald'.")
        target = Function(target.function, target.name, "positive")
    at, z = linearise(fits.model, fits.found, target), normal_quantile(level)
    with np.errstate(over="ignore", invalid="ignore"):
        if method == "wald":
            lower, upper = at.value - z * at.stderr, at.value + z * at.stderr
        else:
            reach = z * at.unbounded_stderr
            lower, upper = target.bounded(at.unbounded - reach), target.bounded(at.unbounded + reach)
    return make_interval(fits, target, method, level, (at.value, at.stderr, lower, upper))
