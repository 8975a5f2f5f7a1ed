"""Confidence intervals as results, and the two that come from normal theory."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from jpalt.base import interval_names
from jpalt.base.arrays import NumberOrArray
from jpalt.base.confidence import normal_quantile, percent
from jpalt.base.errors import InputError
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.inference.estimates import Estimates, Linearised, linearise
from jpalt.model.targets import Function, Target

# The method of an `Interval` that only carries an estimate, where no interval was asked for and none is free.
NO_BOUNDS = "none"


@dataclass(frozen=True, repr=False, eq=False)
class Interval(Tabular):
    """An estimate and its bounds. Arrays have the batch's axes, then those of the target's points.

    `Fit.interval` and `Bootstrap.interval` make one. A figure that does not exist is NaN.

    Attributes:
        target: The name of the quantity.
        method: How the bounds were found.
        level: The confidence level, between 0 and 1.
        estimate: The quantity at the fitted parameters.
        stderr: From the covariance and the delta method.
        lower: The lower bound.
        upper: The upper bound.
        lower_open: The profile likelihood never falls far enough below, so the bound is the range's end.
        upper_open: The same above.
        reliable: False where there are no bounds, or too few resamples had an estimate for a bound to be found.
        side: "both", or the one bound that was asked for. The other is then the end of the target's range.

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
    side: str = "both"

    def _table(self) -> Table:
        names = ["estimate", "stderr", "lower", "upper"]
        if self.method in interval_names.LIKELIHOOD:
            names += ["lower_open", "upper_open"]
        if self.method in interval_names.BOOTSTRAP or (self.method == "calibrated" and not np.all(self.reliable)):
            names += ["reliable"]
        kind = "interval" if self.side == "both" else f"{self.side} bound"
        title = f"{self.target}: {percent(self.level)} {kind}, {interval_names.LABELS[self.method]}"
        return Table(title, {name: np.ravel(getattr(self, name)) for name in names})


def shaped(fits: Estimates, target: Target, values: np.ndarray) -> NumberOrArray:
    """A (samples, points) array in the shape that users see."""
    return unboxed(values.reshape((*fits.data.batch_shape, *target.shape)))


def make_interval(
    fits: Estimates,
    target: Target,
    method: str,
    level: float,
    at: Linearised,
    *,
    lower: np.ndarray,
    upper: np.ndarray,
    reliable: bool | np.ndarray = True,
) -> Interval:
    """An interval from the target at the estimates, and its bounds as (samples, points)."""
    least = most = math.nan
    if method in interval_names.LIKELIHOOD:
        least, most = target.bounded(np.array([-math.inf, math.inf]))
    is_uncertain = at.stderr != 0
    columns = {
        "estimate": at.value,
        "stderr": at.stderr,
        "lower": lower,
        "upper": upper,
        "lower_open": is_uncertain & (lower == least),
        "upper_open": is_uncertain & (upper == most),
        "reliable": reliable & (lower <= upper),
    }
    figures = {name: shaped(fits, target, column) for name, column in columns.items()}
    return Interval(target=target.name, method=method, level=level, **figures)


def one_sided(central: Interval, target: Target, side: str, level: float) -> Interval:
    """One bound of the equal-tailed interval at `central_level(level, side)`."""
    if side == "both":
        return central
    other = "upper" if side == "lower" else "lower"
    end = target.bounded(np.array(math.inf if side == "lower" else -math.inf))
    kept = getattr(central, side)
    in_place_of_other = {
        other: unboxed(np.where(np.isnan(kept), math.nan, end)),
        f"{other}_open": unboxed(np.zeros(np.shape(kept), bool)),
    }
    return replace(central, side=side, level=float(level), **in_place_of_other)


def without_bounds(fits: Estimates, target: Target) -> Interval:
    """The estimate alone, for the table of a fit that has no standard errors."""
    at = linearise(fits.model, fits.found, target)
    missing = np.full(at.value.shape, math.nan)
    return make_interval(fits, target, NO_BOUNDS, math.nan, at, lower=missing, upper=missing)


def normal_interval(fits: Estimates, target: Target, level: float, method: str) -> Interval:
    """estimate +- z se, on the target's own scale ("wald") or on its unbounded one ("log")."""
    if method == "log" and not target.has_ends:
        if not isinstance(target, Function):
            raise InputError(f"{target.name} can be negative, so it has no log interval. Use method='wald'.")
        target = Function(target.function, target.name, "positive")
    at = linearise(fits.model, fits.found, target)
    z = normal_quantile(level)
    with np.errstate(over="ignore", invalid="ignore"):
        if method == "wald":
            lower = at.value - z * at.stderr
            upper = at.value + z * at.stderr
        else:
            lower = target.bounded(at.unbounded - z * at.unbounded_stderr)
            upper = target.bounded(at.unbounded + z * at.unbounded_stderr)
    return make_interval(fits, target, method, level, at, lower=lower, upper=upper)
