"""The random terms that are integrated out of a distribution function exactly, tabulated as normal scores."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jpalt.base.numerics import Array
from jpalt.bayes.posterior_cdf import Noise

_POINTS = 1024
_EXTREME = 6.5


class _Term(NamedTuple):
    """A random variable, by its value at a normal score and its two tail probabilities."""

    at_score: Callable[[Array], Array]
    tails: Callable[[Array], tuple[Array, Array]]

    @property
    def spread(self) -> float:
        return float(np.ptp(self.at_score(np.array([-1.0, 1.0]))) / 2)


def noise_of(shape: Array, sign: int, rank: Array, size: Array) -> Noise:
    """The law, for each sample, of  sign log g + log z.

    Here g is Gamma(shape, 1), and z the `rank`-th smallest of `size` unit exponentials. A sign or a rank of zero
    leaves its term out.
    """
    cases, which = np.unique(np.stack(np.broadcast_arrays(shape, rank, size), 1), axis=0, return_inverse=True)
    tables = [_table(float(each), sign, float(j), float(n)) for each, j, n in cases]
    return Noise(*(np.array(part)[which.ravel()] for part in zip(*tables, strict=True)))


@functools.lru_cache(maxsize=1024)
def _table(shape: float, sign: int, rank: float, size: float) -> Noise:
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
    return Noise(even[0], even[1] - even[0], CubicSpline(knots, normal)(even), spread)


def _log_gamma(shape: float, sign: int) -> _Term:
    from scipy import special

    def at_score(score: Array) -> Array:
        tail, lower = special.ndtr(-np.abs(score)), sign * score < 0
        gamma = np.where(lower, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
        return sign * np.log(np.maximum(gamma, 1e-300))

    def tails(x: Array) -> tuple[Array, Array]:
        gamma = np.exp(sign * x)
        below, above = special.gammainc(shape, gamma), special.gammaincc(shape, gamma)
        return (below, above) if sign > 0 else (above, below)

    return _Term(at_score, tails)


def _log_order(rank: float, size: float) -> _Term:
    from scipy import special

    others = size - rank + 1

    def at_score(score: Array) -> Array:
        tail = special.ndtr(-np.abs(score))
        early, late = (
            -np.log1p(-special.betaincinv(rank, others, tail)),
            -np.log(special.betaincinv(others, rank, tail)),
        )
        return np.log(np.where(score < 0, early, late))

    def tails(x: Array) -> tuple[Array, Array]:
        dose = np.exp(x)
        return special.betainc(rank, others, -np.expm1(-dose)), special.betainc(others, rank, np.exp(-dose))

    return _Term(at_score, tails)
