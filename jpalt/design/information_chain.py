"""What a censoring scheme does on the scale u = H(t), where it no longer depends on the lifetime.

There a test is a pure-death chain: with g_i units at risk, the i-th failure comes at rate g_i. The closed form of
its law is an alternating sum that loses every digit by about 60 failures, so it is found by uniformisation, which
adds only positive terms, once for each scheme, and kept as a table.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jpalt.base.numerics import Array, namespace
from jpalt.base.tanh_sinh import stretched, tanh_sinh
from jpalt.model.scheme import Scheme

NODES_PER_BLOCK = 16
_DEPTH = 70.0  # tables end where the test is still running with a chance below exp(-_DEPTH)
_TAIL = 1e-12  # the share of a phase's failures that its integral may leave out
_NO_MASS = 1e-48
_JUMPS = 100.0  # the mean number of uniformised jumps in a stride
_TERMS = 290  # more jumps than this have a chance below _NO_MASS
_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(_TERMS)])


class RiskTable(NamedTuple):
    """The mean number at risk Y(u), on knots evenly spaced in log(1 + units u)."""

    units: Array
    step: Array
    ceiling: Array  # the last knot
    log_at_risk: tuple[Array, ...]  # a cubic for each cell
    reach: Array  # for each cell, the u by which all but a negligible share of the later failures have come
    scale: Array  # for each cell, the later failures over the number at risk: roughly how long they take


def place_of(table: RiskTable, u: Array) -> Array:
    """Where u lies, counted in cells."""
    return namespace(u).log1p(table.units * u) * (1 / table.step)


def cell_of(place: Array, cells: int) -> Array:
    """The cell that holds a place."""
    return place.astype(np.int32).clip(0, cells - 1)


def interpolate(cubics: tuple[Array, ...], place: Array) -> Array:
    """A tabulated function, at places from the first knot to the last."""
    cell = cell_of(place, len(cubics[0]))
    a, b, c, d = (namespace(place).take(column, cell, mode="clip") for column in cubics)
    x = place - cell
    return a + x * (b + x * (c + x * d))


class _Stride(NamedTuple):
    start: float
    first: int  # the states before this one have emptied
    mass: Array


class Chain:
    """The law of the number of failures by u. Arguments and results are flat NumPy arrays.

    Attributes:
        table: What kernels need.
        knots: The table's values of u.
        failures: The mean number of failures by each knot.
        log_running: The log of the chance that the test is still running at each knot.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._rates = rates = scheme.at_risk.astype(float)
        # With no removals the groups are independent, and everything has a closed form.
        self._independent = not any(scheme.removals)
        # A feature at the i-th failure has a relative width of 1 / sqrt(i).
        cells = 4096 * 4 ** (0 if self._independent else max(0, math.ceil(math.log(len(rates) / 4096, 16))))
        step = math.log1p(rates[0] * _ceiling(rates)) / cells
        self.knots = np.expm1(step * np.arange(cells + 1)) / rates[0]
        at_risk, falling, running, ending, to_come, self.failures = self._means()
        self.log_running = np.log(running)
        stretch = step * (self.knots + 1 / rates[0])
        self._running = _cubics(self.log_running, -ending / running * stretch)
        done = np.searchsorted(-to_come, -_TAIL * to_come[1:])
        cubics = _cubics(np.log(at_risk), -falling / at_risk * stretch)
        reach, scale = self.knots[np.minimum(done, cells)], (to_come / at_risk)[:-1]
        self.table = RiskTable(rates[0], np.float64(step), self.knots[-1], cubics, reach, scale)

    def running(self, u: Array) -> Array:
        """The chance that the last planned failure comes after u."""
        inside = u < self.table.ceiling
        logs = interpolate(self._running, place_of(self.table, np.where(inside, u, 0.0)))
        return np.where(inside, np.exp(np.minimum(logs, 0.0)), 0.0)

    def at_risk(self, u: Array) -> Array:
        """Y(u), for u up to the table's ceiling."""
        return np.exp(interpolate(self.table.log_at_risk, place_of(self.table, u)))

    def no_failure(self, start: Array, end: Array) -> Array:
        """The chance of no failure between two values of u."""
        if self._independent:
            within = np.exp(-self._rates[-1] * start) * -np.expm1(-self._rates[-1] * (end - start))
            with np.errstate(divide="ignore"):
                return np.exp(len(self._rates) * np.log1p(-within))
        chance = np.full(len(start), np.nan)
        for points, states, mass in self._occupancy(start):
            rates = np.append(self._rates, 0.0)[states]
            chance[points] = np.sum(mass * np.exp(np.outer(start[points] - end[points], rates)), 1)
        return np.where(end > start, np.minimum(chance, 1.0), 1.0)

    @functools.cached_property
    def blocks(self) -> int:
        """How many blocks of quadrature nodes resolve the drops in Y, wherever a phase starts and ends."""
        cuts = np.interp([0, 0.01, 0.3, 0.7, 0.99], self.failures / self.failures[-1], self.knots)
        cuts = np.append(cuts, self.table.reach[0])
        start, end = (cuts[side][:, None] for side in np.triu_indices(len(cuts), 1))
        scale = self.table.scale[cell_of(place_of(self.table, start), len(self.table.scale))]
        for blocks in (4, 5, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256):
            index = np.arange(blocks * NODES_PER_BLOCK)
            offset, weight = stretched(*tanh_sinh(index, len(index)), np.log1p((end - start) / scale), scale)
            terms = weight * self.at_risk(start + offset)
            if np.all(np.abs(terms @ (-1.0) ** index) < 2e-4 * terms.sum(1)):
                break
        return blocks

    def _means(self) -> Array:
        """At each knot: Y, -Y', the chance of running, minus its slope, and the failures to come and so far."""
        rates, count = self._rates, len(self._rates)
        if self._independent:
            alive, failed = np.exp(-rates[-1] * self.knots), -np.expm1(-rates[-1] * self.knots)
            with np.errstate(divide="ignore"):
                running = -np.expm1(count * np.log1p(-alive))
            at_risk = rates[0] * alive
            return at_risk, rates[-1] * at_risk, running, at_risk * failed ** (count - 1), count * alive, count * failed
        risk, seen = np.append(rates, 0.0), np.arange(count + 1)
        by_state = [
            risk,
            -risk * np.diff(risk, append=0.0),
            seen < count,
            risk * (seen == count - 1),
            count - seen,
            seen,
        ]
        weights, means = np.array(by_state).T, np.empty((len(self.knots), len(by_state)))
        for points, states, mass in self._occupancy(self.knots):
            means[points] = mass @ weights[states]
        return means.T

    def _occupancy(self, u: Array) -> Iterator[tuple[Array, slice, Array]]:
        """Piece by piece: some of the points, a run of states, and the chance of each state at each point."""
        which = np.searchsorted([stride.start for stride in self._strides], u, side="right") - 1
        for index in np.unique(which):
            stride, inside = self._strides[index], np.flatnonzero(which == index)
            after_jumps = self._jumps(stride)
            states = slice(stride.first, stride.first + after_jumps.shape[1])
            for points in np.array_split(inside, -(-len(inside) // 1024)):
                yield points, states, _poisson((u[points] - stride.start) * self._rates[stride.first]) @ after_jumps

    @functools.cached_property
    def _strides(self) -> list[_Stride]:
        """The law at checkpoints. Each stride is uniformised at the fastest rate still in play, so few are needed."""
        strides, whole = [_Stride(0.0, 0, np.ones(1))], _poisson(np.array([_JUMPS]))[0]
        while (end := strides[-1].start + _JUMPS / self._rates[strides[-1].first]) < self.knots[-1]:
            mass = whole @ self._jumps(strides[-1])
            held = np.flatnonzero(mass > _NO_MASS)
            skipped = min(held[0], len(self._rates) - 1 - strides[-1].first)
            strides.append(_Stride(end, strides[-1].first + skipped, mass[skipped : held[-1] + 1]))
        return strides

    def _jumps(self, stride: _Stride) -> Array:
        """The law after 0, 1, 2, ... uniformised jumps. The last state of all is the finished test."""
        width = min(len(stride.mass) + _TERMS, len(self._rates) + 1 - stride.first)
        rates = np.append(self._rates[stride.first : stride.first + width], 0.0)[:width]
        moves, stays = rates[:-1] / rates[0], (rates[0] - rates) / rates[0]
        laws = np.zeros((_TERMS, width))
        laws[0, : len(stride.mass)] = stride.mass
        for before, after in zip(laws, laws[1:], strict=False):  # noqa: RUF007
            np.multiply(before, stays, out=after)
            after[1:] += before[:-1] * moves
        return laws


@functools.lru_cache(maxsize=128)
def chain_of(scheme: Scheme) -> Chain:
    """The chain of a scheme, kept for later calls."""
    return Chain(scheme)


def _ceiling(rates: Array) -> float:
    """Chernoff's bound on the sum of the spacings."""
    tilts = rates[-1] * np.append(np.geomspace(1e-3, 0.5, 16), [0.7, 0.85, 0.95, 0.985])
    return float(min((_DEPTH - np.log1p(-tilt / rates).sum()) / tilt for tilt in tilts))


def _poisson(means: Array) -> Array:
    logs = np.outer(np.log(np.maximum(means, 1e-300)), np.arange(_TERMS)) - means[:, None] - _LOG_FACTORIALS
    # Far smaller terms would only slow the products down with subnormal numbers.
    return np.exp(np.maximum(logs, -300.0))


def _cubics(values: Array, slopes: Array) -> tuple[Array, ...]:
    """Hermite's cubic for each cell, constant term first."""
    rise, left, right = np.diff(values), slopes[:-1], slopes[1:]
    return values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise
