"""The nonparametric maximum likelihood estimate of a distribution from intervals, which is Turnbull's estimate."""

from __future__ import annotations

import math
import warnings

import numpy as np

from jpalt.base.errors import JpaltWarning

# At the maximum, the slope of the mean log-likelihood along no cell's mass is above 1. It must get this near.
_TOLERANCE = 1e-9
_MOST_ROUNDS = 2000
# If the rounds run out with a slope further above 1 than this, the user is told.
_WARNING_TOLERANCE = 1e-5
# A convex minorant step is halved at most so often, until it loses no more than rounding.
_MOST_HALVINGS = 10
_ROUNDING = 1e-15

# The order of the ends that share a time: an exact failure opens, intervals close, and those that exclude it open.
_OPENS_AT, _CLOSES, _OPENS_AFTER = range(3)
_KINDS = 3


def interval_censored_survival(
    lower: np.ndarray, upper: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two ends of each interval in which the estimate falls, and the survival after it.

    Args:
        lower: The lives lie in (lower, upper], or exactly at `upper` where the two are equal.
        upper: Infinite for survivors.
        counts: How many lives each interval holds.
    """
    times, rank = np.unique(np.concatenate([lower, upper]), return_inverse=True)
    opens = _KINDS * rank[: len(lower)] + np.where(lower < upper, _OPENS_AFTER, _OPENS_AT)
    closes = _KINDS * rank[len(lower) :] + _CLOSES
    ends = np.unique(np.concatenate([opens, closes]))

    # All the mass lies in the innermost intervals: an opening followed at once by a closing.
    is_closing = ends % _KINDS == _CLOSES
    innermost = np.flatnonzero(~is_closing[:-1] & is_closing[1:])
    starts = ends[innermost]
    stops = ends[innermost + 1]
    cdf = _likeliest_cdf(np.searchsorted(starts, opens), np.searchsorted(stops, closes, "right"), counts, len(starts))

    since = times[starts // _KINDS]
    time = times[stops // _KINDS]
    falls = (np.diff(cdf) > _TOLERANCE / counts.sum()) & (time < math.inf)
    return since[falls], time[falls], 1 - cdf[1:][falls]


def _likeliest_cdf(first: np.ndarray, last: np.ndarray, counts: np.ndarray, cells: int) -> np.ndarray:
    """The F, rising from F[0] = 0 to F[cells] = 1, that maximises the sum of counts log(F[last] - F[first]).

    Self-consistency steps alone can take millions of rounds, so each is followed by an iterative convex minorant
    step, as Wellner and Zhan proposed.
    """
    from scipy.optimize import isotonic_regression

    weights = counts / counts.sum()

    def at_ends(values: np.ndarray, sign: float) -> np.ndarray:
        """For each entry of F, the values of the intervals that end there, plus `sign` times those that start there."""
        return np.bincount(last, values, cells + 1) + sign * np.bincount(first, values, cells + 1)

    def log_likelihood(cdf: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            return float(weights @ np.log(cdf[last] - cdf[first]))

    def convex_minorant_step(cdf: np.ndarray) -> np.ndarray:
        """Newton's step with a diagonal Hessian, projected on to the rising functions."""
        chances = cdf[last] - cdf[first]
        gradient = at_ends(weights / chances, -1)[1:-1]
        curvature = at_ends(weights / chances**2, 1)[1:-1]
        inner = isotonic_regression(cdf[1:-1] + gradient / curvature, weights=curvature).x
        aim = np.concatenate([[0.0], inner.clip(0, 1), [1.0]])
        reached = log_likelihood(cdf)
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            tried = (1 - share) * cdf + share * aim
            if log_likelihood(tried) >= reached - _ROUNDING:
                return tried
        return cdf

    cdf = np.linspace(0, 1, cells + 1)
    for _ in range(_MOST_ROUNDS):
        slopes = -np.cumsum(at_ends(weights / (cdf[last] - cdf[first]), -1))[:-1]
        if slopes.max() < 1 + _TOLERANCE:
            return cdf
        # The self-consistency step multiplies each cell's mass by its slope.
        cdf = np.append(0.0, np.cumsum(np.diff(cdf) * np.maximum(slopes, 0)))
        cdf = convex_minorant_step(cdf / cdf[-1])
    if slopes.max() > 1 + _WARNING_TOLERANCE:
        warnings.warn("Turnbull's estimate has not settled, so its steps are approximate.", JpaltWarning, stacklevel=5)
    return cdf
