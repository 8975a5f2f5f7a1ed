"""The law of the number of failures on the scale u = H(t), where it no longer depends on the lifetime.

There a test is a pure-death chain: with g_i units at risk, the i-th failure comes at rate g_i. The closed form of
its law is an alternating sum that loses every digit by about 60 failures, so it is found by uniformisation, which
adds only positive terms. Where no unit is removed, the law is binomial.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jpalt.model.scheme import BinomialScheme, Scheme

DEPTH = 70.0  # a law is followed until the test is still running with a chance below exp(-DEPTH)
_NO_MASS = 1e-48
_JUMPS = 100.0  # the mean number of uniformised jumps in a stride
_TERMS = 290  # more jumps than this have a chance below _NO_MASS
_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(_TERMS)])
_POINTS_AT_ONCE = 1024
_LEAST_MEAN = 1e-300
_LEAST_LOG = -300.0  # far smaller terms would only slow the products down with subnormal numbers
# Among this many groups, a chance of surviving within one over this of 1 does not hold the digits that matter.
_VERY_MANY = 1e4
# Chernoff's bound is tried at these shares of the slowest rate.
_TILTS = np.append(np.geomspace(1e-3, 0.5, 16), [0.7, 0.85, 0.95, 0.985])


class _Stride(NamedTuple):
    start: float
    first: int  # the states with fewer failures than this have emptied
    mass: np.ndarray
    rate: float


class Chain:
    """A test that makes every planned removal, and that no clock stops.

    A state is the number of failures so far and, on a second axis, the groups that random removals may still take.
    With fixed removals that axis has length 1.

    Attributes:
        rates: The units at risk in each state.
        slowest: For each number of failures, the fewest units that can be at risk while the test runs.
        ceiling: A value of u by which the test has all but surely ended.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._planned = scheme.failures
        self._thinning = None
        spare = scheme.removals[-1]
        # Only a least time keeps the last spare groups on test after the last planned failure.
        later = np.arange(spare if scheme.min_time else 0, -1, -1)
        if isinstance(scheme, BinomialScheme):
            pool = np.arange(spare + 1)
            seen = np.arange(scheme.failures + len(later))[:, None]
            groups = np.maximum(scheme.failures - seen + pool, 0)
            groups[0] = scheme.groups
            groups[-1] = 0
            self._thinning = _thinning(spare, scheme.chance)
        else:
            groups = np.append(scheme.at_risk // scheme.group_size, later)[:, None]
        self.rates = scheme.group_size * groups.astype(float)
        self.slowest = np.where(self.rates > 0, self.rates, np.inf).min(1)[:-1]
        self.ceiling = ceiling_of(self.slowest)
        self._strides = self._checkpoints()

    def means(self, u: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The mean at each u of several functions of the state, which are on the last axis of `weights`."""
        means = np.empty((len(u), weights.shape[-1]))
        for points, states, jumps, laws in self._pieces(u):
            means[points] = jumps @ np.tensordot(laws, weights[states, : laws.shape[2]])
        return means

    def occupancy(self, u: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Piece by piece: some of the points, some states' failures and rates, and their chances at each point."""
        for points, states, jumps, laws in self._pieces(u):
            rates = self.rates[states, : laws.shape[2]]
            seen = np.repeat(np.arange(states.start, states.stop), rates.shape[1])
            # One product for each point, so that its rounding does not depend on the other points.
            yield points, seen, rates.ravel(), (jumps[:, None] @ laws.reshape(_TERMS, -1))[:, 0]

    def _pieces(self, u: np.ndarray) -> Iterator[tuple[np.ndarray, slice, np.ndarray, np.ndarray]]:
        which = np.searchsorted([stride.start for stride in self._strides], u, side="right") - 1
        for index in np.unique(which):
            stride = self._strides[index]
            inside = np.flatnonzero(which == index)
            laws = self._jumps(stride)
            for points in np.array_split(inside, math.ceil(len(inside) / _POINTS_AT_ONCE)):
                jumps = _poisson((np.minimum(u[points], self.ceiling) - stride.start) * stride.rate)
                yield points, slice(stride.first, stride.first + laws.shape[1]), jumps, laws

    def _checkpoints(self) -> list[_Stride]:
        """The law at checkpoints. Each stride is uniformised at the fastest rate still in play, so few are needed."""
        start = np.zeros_like(self.rates[:1])
        start[0, -1] = 1.0
        strides = [_Stride(start=0.0, first=0, mass=start, rate=self.rates[0, 0])]
        whole = _poisson(np.array([_JUMPS]))[0]
        while (end := strides[-1].start + _JUMPS / strides[-1].rate) < self.ceiling:
            mass = np.tensordot(whole, self._jumps(strides[-1]), 1)
            mass[mass <= _NO_MASS] = 0.0
            seen, pool = np.nonzero(mass)
            first = strides[-1].first
            rate = max(self.rates[first + seen, pool].max(), self.slowest[-1])
            held = mass[seen[0] : seen[-1] + 1, : pool.max() + 1]
            strides.append(_Stride(start=end, first=first + seen[0], mass=held, rate=rate))
        return strides

    def _jumps(self, stride: _Stride) -> np.ndarray:
        """The law after 0, 1, 2, ... uniformised jumps."""
        held, pools = stride.mass.shape
        rates = np.minimum(self.rates[stride.first : stride.first + held + _TERMS, :pools], stride.rate)
        moves = rates[:-1] / stride.rate
        stays = (stride.rate - rates) / stride.rate
        removing = slice(max(self._planned - 1 - stride.first, 0))
        laws = np.zeros((_TERMS, *rates.shape))
        laws[0, :held] = stride.mass
        for before, after in zip(laws, laws[1:], strict=False):  # noqa: RUF007
            np.multiply(before, stays, out=after)
            moved = before[:-1] * moves
            if self._thinning is not None:
                moved[moved < _NO_MASS**2] = 0.0  # subnormal numbers would slow the product down
                moved[removing] = moved[removing] @ self._thinning[:pools, :pools]
            after[1:] += moved
        return laws


def fewer_than(
    count: float | np.ndarray, groups: float | np.ndarray, failed: np.ndarray, alive: np.ndarray
) -> np.ndarray:
    """The chance that fewer than `count` of `groups` fail, given one group's chances of failing and of not failing."""
    from scipy import special

    count, groups, failed, alive = np.broadcast_arrays(count, groups, failed, alive)
    chance = np.array(count > groups, float)
    is_uncertain = (count > 0) & (count <= groups)
    early = is_uncertain & (failed < 1 / _VERY_MANY) & (groups > _VERY_MANY)
    late = is_uncertain & ~early
    chance[early] = special.betaincc(count[early], (groups - count + 1)[early], failed[early])
    chance[late] = special.betainc((groups - count + 1)[late], count[late], alive[late])
    return chance


def ceiling_of(rates: np.ndarray) -> float:
    """Chernoff's bound on the sum of exponential spacings with falling rates."""
    tilts = rates[-1] * _TILTS
    return float(min((DEPTH - np.log1p(-tilt / rates).sum()) / tilt for tilt in tilts))


def _thinning(spare: int, chance: float) -> np.ndarray:
    """The law of the pool after a random removal, with a row for each size before it."""
    law = np.zeros((spare + 1, spare + 1))
    law[0, 0] = 1.0
    for before, after in zip(law, law[1:], strict=False):  # noqa: RUF007
        after[:] = chance * before + (1 - chance) * np.roll(before, 1)
    return np.where(law > _NO_MASS**2, law, 0.0)


def _poisson(means: np.ndarray) -> np.ndarray:
    logs = np.outer(np.log(np.maximum(means, _LEAST_MEAN)), np.arange(_TERMS)) - means[:, None] - _LOG_FACTORIALS
    return np.exp(np.maximum(logs, _LEAST_LOG))
