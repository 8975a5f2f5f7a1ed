"""The percentile, BCa and bootstrap-t bounds, from a target's values in the resamples.

Arrays are (samples, points, resamples), with NaN in the resamples that have no estimate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jpalt.base.confidence import normal_quantile
from jpalt.inference.estimates import Linearised
from jpalt.model.targets import Target

# A resample within this share of a standard error repeats the estimate, up to the rounding of the search.
_TIE = 1e-6
# Resamples without an estimate could all belong beyond a bound, so they may be at most this share of its tail.
_MISSING_SHARE_OF_TAIL = 0.5


class Bounds(NamedTuple):
    """Each as (samples, points)."""

    lower: np.ndarray
    upper: np.ndarray
    reliable: np.ndarray


def bootstrap_bounds(
    method: str, target: Target, own: Linearised, drawn: Linearised, levels: list[float], skewness: np.ndarray | None
) -> list[Bounds]:
    """The bounds at each level. `own` is the target in the samples themselves, and `skewness` is for "bca"."""
    from scipy.special import ndtr

    centre = own.unbounded[..., None]
    is_known = own.unbounded_stderr == 0
    results = []
    with np.errstate(all="ignore"):
        statistic = (centre - drawn.unbounded) / drawn.unbounded_stderr if method == "t" else drawn.value
        ordered = np.sort(statistic, -1)
        usable = (~np.isnan(ordered)).sum(-1, keepdims=True)
        resamples = ordered.shape[-1]
        for level in levels:
            z = normal_quantile(level) * np.array([-1.0, 1.0])
            if method == "bca":
                assert skewness is not None
                bias = _median_bias(ordered, usable, own)
                acceleration = skewness[..., None] / 6
                z = bias + (bias + z) / np.maximum(1 - acceleration * (bias + z), 0)
            shares = ndtr(z)
            ends = _quantiles(ordered, usable, shares)
            if method == "t":
                ends = target.bounded(centre + own.unbounded_stderr[..., None] * ends)
            ends = np.where(is_known[..., None], own.value[..., None], ends)

            tail = resamples * (1 - level) / 2
            few_missing = resamples - usable[..., 0] <= _MISSING_SHARE_OF_TAIL * tail
            enough_beyond = (np.minimum(shares, 1 - shares) * (usable + 1) >= 1).all(-1)
            reliable = is_known | (few_missing & enough_beyond)
            results.append(Bounds(lower=ends[..., 0], upper=ends[..., 1], reliable=reliable))
    return results


def _median_bias(ordered: np.ndarray, usable: np.ndarray, own: Linearised) -> np.ndarray:
    """BCa's z0: the normal quantile of the share of resamples below the estimate.

    With counted data many resamples repeat the estimate, and each of those counts half.
    """
    from scipy.special import ndtri

    gap = ordered - own.value[..., None]
    spread = own.stderr
    if np.isnan(spread).any():
        quartiles = _quantiles(ordered, usable, np.array([0.25, 0.75]))
        spread = np.where(np.isnan(spread), quartiles[..., 1] - quartiles[..., 0], spread)
    slack = _TIE * spread[..., None]
    below = 0.5 * ((gap < -slack).sum(-1) + (gap <= slack).sum(-1))
    return ndtri(below[..., None] / usable)


def _quantiles(ordered: np.ndarray, usable: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Order statistic (n + 1) p of the first n = `usable` values, interpolated."""
    rank = np.clip(np.nan_to_num(shares) * (usable + 1) - 1, 0, np.maximum(usable - 1, 0))
    low = np.take_along_axis(ordered, np.floor(rank).astype(int), -1)
    high = np.take_along_axis(ordered, np.ceil(rank).astype(int), -1)
    # Between two infinite values the difference would be NaN.
    interpolated = np.where(low == high, low, low + rank % 1 * (high - low))
    return np.where(np.isnan(shares), math.nan, interpolated)


def mean_of_usable(values: np.ndarray) -> np.ndarray:
    """The mean along the last axis of the values that are not NaN."""
    return np.nansum(values, -1) / (~np.isnan(values)).sum(-1)


def skewness_along(direction: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The skewness of `scores`, (samples, resamples, parameters), along a (samples, points, parameters) direction."""
    with np.errstate(all="ignore"):
        along = np.einsum("spk,srk->spr", direction, scores)
        along -= mean_of_usable(along)[..., None]
        return mean_of_usable(along * along * along) / mean_of_usable(along * along) ** 1.5


def regression_slopes(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The least squares slopes of a target's values on their resamples' scores: (samples, points, parameters)."""
    with np.errstate(all="ignore"):
        by_parameter = scores.swapaxes(1, 2)
        usable = np.isfinite(by_parameter).all(1, keepdims=True) & ~np.isnan(values).all(1, keepdims=True)
        x = _centred(by_parameter, usable)
        y = _centred(values, usable & np.isfinite(values))
        # Scores are in the units of the parameters, which may differ by any factor.
        size = np.abs(x).max(-1, keepdims=True)
        size = np.where(size > 0, size, 1.0)
        return y @ np.linalg.pinv(x / size) / size.swapaxes(1, 2)


def _centred(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The usable values less their mean, and zero in place of the others."""
    mean = mean_of_usable(np.where(usable, values, np.nan))[..., None]
    return np.where(usable, values - mean, 0.0)
