"""Rao-Blackwellisation of a distribution function.

Given the parameters at a node, a quantity can still be random: through a conjugate multiplier, whose law is a gamma,
or as a future failure, which comes when H has grown by an order statistic of unit exponentials. On a logarithmic scale
either is a term that adds to the node's value and is independent of it. That term is integrated out exactly, from a
table of its normal scores.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array
from jpalt.base.numerics import neighbours
from jpalt.bayes.integration.cosine_series import Series
from jpalt.bayes.integration.nodes import TINY

T = TypeVar("T")

_TABLE_POINTS = 1024
# The table runs to this normal score on each side, and its error is measured within the second.
_EXTREME_SCORE = 6.5
_MEASURED_SCORE = 4.0
_KNOTS = 105
# The trapezoid rule, in normal scores, by which the narrower of two terms is averaged out.
_CONVOLUTION_SCORES = np.linspace(-8, 8, 65)

_HERMITE_SCORES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
# What takes a function's values at those scores to its coefficients in the orthonormal Hermite polynomials.
_HERMITE_TRANSFORM = (
    np.polynomial.hermite_e.hermevander(_HERMITE_SCORES, 11).T
    * (_HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum())
    / np.sqrt([[math.factorial(k)] for k in range(12)])
)
# A term is wide if its standard deviation is this many times the spacing that a series resolves.
_WIDE = 1.2


class _Table(NamedTuple):
    """The law of one random term.

    Attributes:
        scores: Its normal scores on an even grid.
        start: The first point of that grid.
        step: Its spacing.
        middle: The median.
        spread: About the standard deviation.
        nodes: Its values at the scores of a Gauss-Hermite rule.
        error: That of a score which is read from the table.
    """

    scores: Any
    start: Any
    step: Any
    middle: Any
    spread: Any
    nodes: Any
    error: Any


class RandomTerm(NamedTuple):
    """Each sample's `_Table`. Samples with one law share their `scores`, of which each has the number of its `row`."""

    row: np.ndarray
    scores: np.ndarray
    start: np.ndarray
    step: np.ndarray
    middle: np.ndarray
    spread: np.ndarray
    nodes: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, shape: np.ndarray, sign: int, rank: int = 0, size: np.ndarray | int = 0) -> RandomTerm:
        """The law, for each sample, of  sign log g + log z.

        Here g is Gamma(shape, 1), and z the `rank`-th smallest of `size` unit exponentials. A sign or a rank of zero
        leaves its term out.
        """
        cases, row = np.unique(np.stack(np.broadcast_arrays(shape, size), 1), axis=0, return_inverse=True)
        tables = [_table(float(own_shape), sign, float(rank), float(own_size)) for own_shape, own_size in cases]
        scores, *others = (np.array(field) for field in zip(*tables, strict=True))
        return cls(row.ravel(), scores, *(field[row.ravel()] for field in others))

    def of_samples(self, which: np.ndarray) -> RandomTerm:
        own = {name: field[which] for name, field in self._asdict().items() if name != "scores"}
        return self._replace(**own)

    def below(self, which: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The distribution function of some samples, each at a row of points."""
        from scipy.special import ndtr

        place = (x - self.start[which, None]) * (1 / self.step[which, None])
        cell = np.fmin(np.fmax(place, 0), _TABLE_POINTS - 2).astype(np.intp)
        flat = cell + _TABLE_POINTS * self.row[which, None]
        left = self.scores.take(flat)
        return ndtr(left + (place - cell) * (self.scores.take(flat + 1) - left))

    def probability_error(self, probability: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        """What the table adds to the error of a probability. The normal density is below sqrt(p (1 - p))."""
        return self.error[which] * np.sqrt(np.abs(probability * (1 - probability)))


def score_in(scores: Array, start: Array, step: Array, x: Array) -> Array:
    """Within a kernel, the normal scores of some points under one row of a `RandomTerm`."""
    place = jnp.clip((x - start) * (1 / step), -1e100, 1e100)
    cell = jnp.floor(jnp.clip(place, 0, _TABLE_POINTS - 2))
    left, right = neighbours(scores, cell.astype(int), 2)
    return left + (place - cell) * (right - left)


def series_below(series: Series[np.ndarray], which: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The distribution function of some samples' series, at values that have those samples last."""
    some = _of_samples(series, which)
    return some.below_angle(some.map.angle(at))


class Convolution:
    """The distribution function of a quantity with a cosine series, plus an independent random term.

    The mean is taken over whichever of the two is narrower, so that what is averaged is smooth.
    """

    def __init__(self, series: Series[np.ndarray], term: RandomTerm) -> None:
        from scipy.fft import dct

        self._series = series
        self._term = term
        count = len(series.coefficients)
        self._spacing = np.pi / count
        # Masses at Chebyshev's nodes that have the same coefficients as the quantity.
        self._values = series.map.value((np.arange(count)[:, None] + 0.5) * self._spacing).T.copy()
        self._masses = dct(series.coefficients.T.copy(), 3) / count
        # The term damps the waves that the series lacks, about as a normal density's transform does.
        frequency = series.cut / (series.map.length * series.map.width * np.cosh(series.map.middle))
        self._error = series.error / (1 + (frequency * term.spread) ** 2 / 6) ** 3

    def __call__(self, which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For some samples and a value for each, the probability below it and that one's error."""
        term = self._term
        angles = _of_samples(self._series.map, which)
        angle = np.clip(angles.angle(at - term.middle[which]), 0.3 * np.pi, 0.7 * np.pi)
        is_wide = term.spread[which] > _WIDE * (angles.value(angle + self._spacing) - angles.value(angle))
        found = np.empty(len(which))
        error = self._error[which]

        wide = which[is_wide]
        shares = term.below(wide, at[is_wide, None] - self._values[wide])
        found[is_wide] = self._series.below[wide] + (self._masses[wide] * shares).sum(1)
        narrow = which[~is_wide]
        if len(narrow):
            shifted = series_below(self._series, narrow, at[~is_wide] - term.nodes[narrow].T)
            found[~is_wide], rule_error = _hermite_mean(shifted)
            error[~is_wide] += rule_error
        return found, error + term.probability_error(found, which)


def _hermite_mean(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Hermite mean over the first axis, and its error.

    The rule is exact up to twice the degree of the last coefficients that it can show. Coefficients fall about
    geometrically, so the error is their square over the first one.
    """

    def coefficient(degree: int) -> np.ndarray:
        # A sum in a fixed order, so that a sample's bits do not depend on its neighbours.
        return sum(weight * each for weight, each in zip(_HERMITE_TRANSFORM[degree], values, strict=True))  # type: ignore[return-value]

    last = np.hypot(coefficient(-2), coefficient(-1))
    return coefficient(0), last**2 / np.maximum(np.abs(coefficient(1)), last + TINY)


def _of_samples(tree: T, which: np.ndarray) -> T:
    return jax.tree.map(lambda array: array[..., which], tree)


class _Law(NamedTuple):
    """A random variable, by its value at a normal score and its two tail probabilities."""

    at_score: Callable[[np.ndarray], np.ndarray]
    tails: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

    @property
    def spread(self) -> float:
        return float(np.ptp(self.at_score(np.array([-1.0, 1.0]))) / 2)


@functools.lru_cache(maxsize=1024)
def _table(shape: float, sign: int, rank: float, size: float) -> _Table:
    from scipy.interpolate import CubicSpline

    laws = []
    if sign:
        laws.append(_log_gamma(shape, sign))
    if rank:
        laws.append(_log_order_statistic(rank, size))
    knots = np.unique(sum(law.at_score(np.linspace(-_EXTREME_SCORE, _EXTREME_SCORE, _KNOTS)) for law in laws))
    at_knots, by_half_rule = _scores_of_sum(laws, knots)
    grid = np.linspace(knots[0], knots[-1], _TABLE_POINTS)
    scores = CubicSpline(knots, at_knots)(grid)
    # The table is read by straight lines, so the knots show its error. Halving a trapezoid rule's spacing at least
    # squares its error.
    errors = np.abs(np.interp(knots, grid, scores) - at_knots) + (by_half_rule - at_knots) ** 2
    return _Table(
        scores=scores,
        start=grid[0],
        step=grid[1] - grid[0],
        middle=np.interp(0.0, scores, grid),
        spread=np.hypot.reduce([law.spread for law in laws]),
        nodes=np.interp(_HERMITE_SCORES, scores, grid),
        error=errors[np.abs(at_knots) < _MEASURED_SCORE].max(initial=0.0),
    )


def _scores_of_sum(laws: list[_Law], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal scores of some points under the sum of one or two laws, and the same from half of the rule's nodes."""
    from scipy.special import ndtri

    *narrow, wide = sorted(laws, key=lambda law: law.spread)
    # Averaging over the narrower law keeps the integrand smooth.
    shifts = narrow[0].at_score(_CONVOLUTION_SCORES) if narrow else np.zeros(1)
    weights = np.exp(-(_CONVOLUTION_SCORES**2) / 2) if narrow else np.ones(1)
    tails = wide.tails(points[:, None] - shifts)

    def scores(nodes: slice) -> np.ndarray:
        below, above = (np.maximum((tail * weights)[:, nodes].sum(1) / weights[nodes].sum(), TINY) for tail in tails)
        return np.where(below < 0.5, ndtri(below), -ndtri(above))

    return scores(slice(None)), scores(slice(None, None, 2))


def _log_gamma(shape: float, sign: int) -> _Law:
    from scipy import special

    def at_score(score: np.ndarray) -> np.ndarray:
        tail = special.ndtr(-np.abs(score))
        gamma = np.where(sign * score < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
        return sign * np.log(np.maximum(gamma, TINY))

    def tails(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gamma = np.exp(sign * x)
        below = special.gammainc(shape, gamma)
        above = special.gammaincc(shape, gamma)
        return (below, above) if sign > 0 else (above, below)

    return _Law(at_score, tails)


def _log_order_statistic(rank: float, size: float) -> _Law:
    from scipy import special

    others = size - rank + 1

    def at_score(score: np.ndarray) -> np.ndarray:
        tail = special.ndtr(-np.abs(score))
        early = -np.log1p(-special.betaincinv(rank, others, tail))
        late = -np.log(special.betaincinv(others, rank, tail))
        return np.log(np.where(score < 0, early, late))

    def tails(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cumulative_hazard = np.exp(x)
        below = special.betainc(rank, others, -np.expm1(-cumulative_hazard))
        above = special.betainc(others, rank, np.exp(-cumulative_hazard))
        return below, above

    return _Law(at_score, tails)
