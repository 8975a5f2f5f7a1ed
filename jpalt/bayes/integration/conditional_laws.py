"""The random terms that are integrated out of a distribution function exactly, tabulated as normal scores."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array
from jpalt.base.numerics import neighbours
from jpalt.bayes.integration.cosine_series import Series

T = TypeVar("T")

_POINTS = 1024
_EXTREME = 6.5
_SCORES, _SCORE_WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


class Noise(NamedTuple):
    """The law of each sample's noise: normal scores on an even grid, in a row of a table that samples share.

    Attributes:
        nodes: Its values at the nodes of a Gauss-Hermite rule.
    """

    row: np.ndarray
    scores: np.ndarray
    start: np.ndarray
    step: np.ndarray
    middle: np.ndarray
    spread: np.ndarray
    nodes: np.ndarray

    def below(self, which: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The distribution function of some samples, each at a row of points."""
        from scipy.special import ndtr

        place = (x - self.start[which, None]) * (1 / self.step[which, None])
        cell = np.fmin(np.fmax(place, 0), _POINTS - 2).astype(np.intp)
        flat = cell + _POINTS * self.row[which, None]
        left = self.scores.take(flat)
        return ndtr(left + (place - cell) * (self.scores.take(flat + 1) - left))


def score_in(scores: Array, start: Array, step: Array, x: Array) -> Array:
    """Within a kernel, the normal scores of some points under one row of a `Noise`."""
    place = jnp.clip((x - start) * (1 / step), -1e100, 1e100)
    cell = jnp.floor(jnp.clip(place, 0, _POINTS - 2))
    left, right = neighbours(scores, cell.astype(int), 2)
    return left + (place - cell) * (right - left)


class _Term(NamedTuple):
    """A random variable, by its value at a normal score and its two tail probabilities."""

    at_score: Callable[[np.ndarray], np.ndarray]
    tails: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

    @property
    def spread(self) -> float:
        return float(np.ptp(self.at_score(np.array([-1.0, 1.0]))) / 2)


def noise_of(shape: np.ndarray, sign: int, rank: int, size: np.ndarray | int) -> Noise:
    """The law, for each sample, of  sign log g + log z.

    Here g is Gamma(shape, 1), and z the `rank`-th smallest of `size` unit exponentials. A sign or a rank of zero
    leaves its term out.
    """
    cases, which = np.unique(np.stack(np.broadcast_arrays(shape, rank, size), 1), axis=0, return_inverse=True)
    tables = [_table(float(each), sign, float(j), float(n)) for each, j, n in cases]
    scores, *others = (np.array(part) for part in zip(*tables, strict=True))
    return Noise(which.ravel(), scores, *(each[which.ravel()] for each in others))


def with_noise(
    series: Series[np.ndarray], noise: Noise | None
) -> Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """From some samples and a value for each to P(quantity + noise <= value), and its error.

    The mean is taken over whichever of the two is narrower, so that what is averaged is smooth.
    """

    def of_series(which: np.ndarray, at: np.ndarray) -> np.ndarray:
        some = _of_samples(series, which)
        return some.below_angle(some.map.angle(at))

    if noise is None:
        return lambda which, at: (of_series(which, at), series.error[which])
    from scipy.fft import dct

    count = len(series.coefficients)
    # Masses at Chebyshev's nodes that have the same coefficients as the quantity.
    values = series.map.value((np.arange(count)[:, None] + 0.5) * np.pi / count).T.copy()
    masses = dct(series.coefficients.T.copy(), 3) / count
    slope = series.map.length * series.map.width * np.cosh(series.map.middle)
    error = series.error / (1 + (series.cut / slope * noise.spread) ** 2 / 6) ** 3

    def below(which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        angles = _of_samples(series.map, which)
        angle = np.clip(angles.angle(at - noise.middle[which]), 0.3 * np.pi, 0.7 * np.pi)
        is_wide = noise.spread[which] > 1.2 * (angles.value(angle + np.pi / count) - angles.value(angle))
        found, wide, narrow = np.empty(len(which)), which[is_wide], which[~is_wide]
        shares = noise.below(wide, at[is_wide, None] - values[wide])
        found[is_wide] = series.below[wide] + (masses[wide] * shares).sum(1)
        if len(narrow):
            shifted = of_series(narrow, at[~is_wide] - noise.nodes[narrow].T)
            found[~is_wide] = sum(
                w * each for w, each in zip(_SCORE_WEIGHTS / _SCORE_WEIGHTS.sum(), shifted, strict=True)
            )
        return found, error[which]

    return below


def _of_samples(tree: T, which: np.ndarray) -> T:
    return jax.tree.map(lambda array: array[..., which], tree)


@functools.lru_cache(maxsize=1024)
def _table(
    shape: float, sign: int, rank: float, size: float
) -> tuple[np.ndarray, float, float, float, float, list[float]]:
    from scipy.interpolate import CubicSpline
    from scipy.special import ndtri

    terms = [*([_log_gamma(shape, sign)] if sign else []), *([_log_order(rank, size)] if rank else [])]
    *narrow, wide = sorted(terms, key=lambda term: term.spread)
    # Averaging over the narrower term keeps the integrand smooth.
    scores = np.linspace(-8, 8, 65)
    shifts = narrow[0].at_score(scores) if narrow else np.zeros(1)
    weights = np.exp(-(scores**2) / 2) if narrow else np.ones(1)
    knots = np.unique(sum(term.at_score(np.linspace(-_EXTREME, _EXTREME, 105)) for term in terms))
    below, above = ((tail * weights).sum(1) / weights.sum() for tail in wide.tails(knots[:, None] - shifts))
    normal = np.where(below < 0.5, ndtri(np.maximum(below, 1e-300)), -ndtri(np.maximum(above, 1e-300)))
    even = np.linspace(knots[0], knots[-1], _POINTS)
    spread = np.hypot.reduce([term.spread for term in terms])
    table = CubicSpline(knots, normal)(even)
    middle, *nodes = np.interp([0.0, *_SCORES], table, even)
    return table, even[0], even[1] - even[0], middle, spread, nodes


def _log_gamma(shape: float, sign: int) -> _Term:
    from scipy import special

    def at_score(score: np.ndarray) -> np.ndarray:
        tail, lower = special.ndtr(-np.abs(score)), sign * score < 0
        gamma = np.where(lower, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
        return sign * np.log(np.maximum(gamma, 1e-300))

    def tails(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gamma = np.exp(sign * x)
        below, above = special.gammainc(shape, gamma), special.gammaincc(shape, gamma)
        return (below, above) if sign > 0 else (above, below)

    return _Term(at_score, tails)


def _log_order(rank: float, size: float) -> _Term:
    from scipy import special

    others = size - rank + 1

    def at_score(score: np.ndarray) -> np.ndarray:
        tail = special.ndtr(-np.abs(score))
        early, late = (
            -np.log1p(-special.betaincinv(rank, others, tail)),
            -np.log(special.betaincinv(others, rank, tail)),
        )
        return np.log(np.where(score < 0, early, late))

    def tails(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cumulative_hazard = np.exp(x)
        return special.betainc(rank, others, -np.expm1(-cumulative_hazard)), special.betainc(
            others, rank, np.exp(-cumulative_hazard)
        )

    return _Term(at_score, tails)
