"""Prediction bounds in the form of Prakash 2021 (equation 24) and Prakash 2022 (equations 23 to 27).

One parameter is averaged over its marginal posterior while the others are held at given values, and the resulting
cdf goes inside the formula for an order statistic. `Posterior.predict` gives the correct bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import betainc, betaincinv, ndtr, ndtri

from experiments.measures import LEVELS, interval_row
from experiments.running import Rows

Cdf = Callable[[Any, dict[str, Any]], Any]
# A marginal posterior is read at these normal scores, and integrated on the finer ones.
_KNOTS, _SCORES = np.linspace(-4, 4, 9), np.linspace(-4.5, 4.5, 37)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_FARTHEST = 7.2  # of asinh(log time), which reaches 1e290
_CLOSE, _MOST_STEPS = 2e-6, 60
_AT_ONCE = 600  # searches, whose nodes then stay in the processor's cache


class Future(NamedTuple):
    """The `rank`-th failure among `size` new units at use conditions."""

    name: str
    rank: int
    size: int


def gied_cdf(log_time: Any, params: dict[str, Any]) -> Any:
    return 1 - (-np.expm1(-params["scale"] * np.exp(-log_time))) ** params["shape"]


def burr_cdf(log_time: Any, params: dict[str, Any]) -> Any:
    return -np.expm1(-params["shape"] * np.logaddexp(0, params["power"] * log_time))


def _roots(miss_at: Callable[[Any, Any], Any], start: Any, slope: Any) -> Any:
    """The root of each rising function, by secant steps, or by halving its bracket where they fail.

    `miss_at` takes the numbers of the unfinished functions and a point for each. `slope` guides the first step.
    """
    found, active = start.copy(), np.arange(len(start))
    here, low, high = start, np.full(len(start), -_FARTHEST), np.full(len(start), _FARTHEST)
    last, last_miss = np.full((2, len(start)), np.inf)
    for turn in range(_MOST_STEPS):
        miss = miss_at(active, here)
        low, high = np.where(miss < 0, here, low), np.where(miss < 0, high, here)
        slope = (miss - last_miss) / (here - last) if turn else slope
        ahead = here - miss / slope
        trusted = (slope < np.inf) & (ahead >= low) & (ahead <= high) & (np.abs(miss) < 0.8 * np.abs(last_miss))
        # What a secant step leaves is about its length times the last step's, or times the share of the miss that
        # the last step left.
        left = np.abs(ahead - here) * np.maximum(np.abs(miss / last_miss), np.abs(here - last))
        found[active] = ahead = np.where(trusted, ahead, (low + high) / 2)
        going = ~(trusted & (left < _CLOSE) & (np.abs(miss) < 1e-3)) & (high - low > _CLOSE)
        active, here, last, last_miss, low, high = (each[going] for each in (active, ahead, here, miss, low, high))
        if not len(active):
            break
    return found


def _reaching(cdf: Cdf, params: dict[str, Any], name: str, weights: Any, shares: Any, start: Any, slope: Any) -> Any:
    """Where, in asinh(log time), the cdf reaches each share when it is averaged over that row of `params[name]`."""
    wanted = ndtri(shares)

    def miss_at(some: Any, at: Any) -> Any:
        below = np.empty(len(some))
        for first in range(0, len(some), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            below[part] = cdf(np.sinh(at[part, None]), params | {name: params[name][some[part]]}) @ weights
        return ndtri(below.clip(0, 1)) - wanted[some]

    with np.errstate(all="ignore"):
        return _roots(miss_at, start, slope)


def quantiles(posterior: Any, cdf: Cdf, name: str, held: dict[str, float], shares: Any) -> Any:
    """The times at which the cdf, averaged over one parameter, reaches some shares: a row for each sample."""
    proper = np.atleast_1d(posterior.proper)
    if name == "acceleration":
        # The papers' cdf is that at use conditions, so there is nothing to average over.
        ones = np.ones(len(shares))
        found = _reaching(cdf, held | {name: ones}, name, np.ones(1), shares, 0 * ones, ones)
        return np.where(proper[:, None], np.exp(np.sinh(found)), np.nan)
    with np.errstate(divide="ignore"):  # a quantile below the range of float64 is 0
        knots = np.log(np.atleast_2d(posterior.quantile(name, ndtr(_KNOTS))))
    proper = proper & np.isfinite(knots).all(1)
    times = np.full((len(proper), len(shares)), np.nan)
    if not proper.any():
        return times
    nodes = np.exp(CubicSpline(_KNOTS, knots[proper], axis=1)(_SCORES).clip(-700, 700))  # or a tail leaves float64
    # Each search starts where a parabola in the normal score, through the last three roots, expects it.
    scores, roots = [], []
    for share in np.unique(shares):
        start, slope = _expected(scores[-3:], roots[-3:], ndtri(share), len(nodes))
        found = _reaching(cdf, held | {name: nodes}, name, _WEIGHTS, np.full(len(nodes), share), start, slope)
        times[np.ix_(proper, shares == share)] = np.exp(np.sinh(found))[:, None]
        scores, roots = [*scores, ndtri(share)], [*roots, found]
    return times


def _expected(scores: list[float], roots: list[Any], score: float, count: int) -> tuple[Any, Any]:
    """The root at a score, and the slope there, from the polynomial through the roots at other scores."""
    if len(roots) < 2:
        return roots[0] if roots else np.zeros(count), np.full(count, 3.0)
    value, rise = np.polyfit(np.subtract(scores, score), roots, len(roots) - 1)[::-1][:2]
    return value.clip(-_FARTHEST, _FARTHEST), 1 / np.maximum(rise, 1e-3)


def prediction_rows(
    posteriors: list[Any], cdf: Cdf, truth: dict[str, float], futures: list[Future], *, correct: bool = False
) -> Rows:
    """Lengths and coverages of the papers' bounds, with the other parameters held at `truth`.

    Coverage is the exact chance under `truth` that the future failure lies between a sample's bounds, averaged over
    the samples. With `correct`, the bounds of `Posterior.predict` are summarised too.
    """
    cases = [(future, level) for future in futures for level in LEVELS]
    tails = [(f.rank, f.size - f.rank + 1, (1 + side * level) / 2) for f, level in cases for side in (-1, 1)]
    shares = betaincinv(*np.transpose(tails))
    bounds = {
        f"papers_{name}": np.concatenate([quantiles(each, cdf, name, truth, shares) for each in posteriors])
        for name in posteriors[0].parameters
    }
    if correct:
        ends = [(1 + side * level) / 2 for level in LEVELS for side in (-1, 1)]
        found = [[each.predictive_quantile(ends, f.rank, f.size) for f in futures] for each in posteriors]
        bounds["predict_posterior"] = np.block(found)
    rows = []
    for method, times in bounds.items():
        for place, (future, level) in enumerate(cases):
            lower, upper = pair = times[:, 2 * place : 2 * place + 2].T
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                below = betainc(future.rank, future.size - future.rank + 1, cdf(np.log(pair), truth))
            rows.append(interval_row(future.name, method, level, lower, upper, below[1] - below[0]))
    return rows
