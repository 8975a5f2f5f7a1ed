"""The number at risk under the stopping rule, with fixed or random removals.

The rule's set times cut a test into periods. In each, the test runs while it has fewer failures than a quota: any
number until `min_time`, the planned number until `time_limit`, and `min_failures` after that. So the mean number at
risk in a period is a function of u alone, and is tabulated once for each scheme. Once removals have ended, it is a
mixture of binomial laws, one for each state in which they may have ended.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array, ArrayT, Numeric
from jpalt.base.numerics import namespace
from jpalt.base.tanh_sinh import stretched, tanh_sinh
from jpalt.design.at_risk.failure_counts import Chain, ceiling_of, fewer_than
from jpalt.design.at_risk.set_times import Held, Periods
from jpalt.model.scheme import BinomialScheme, Scheme

_TAIL = 1e-12  # the share of a phase's failures that its integral may leave out
_FLOOR = 1e-44  # added before a logarithm, to hide the edge where the chain drops what is negligible
# The duration's panels end where the log odds that a test has finished take these values.
_LOG_ODDS = np.array([-20, -16, -13, -10, -8, -6, *np.arange(-4.5, 5), 6, 8, 10, 13, 16, *range(20, 61, 5)])


class Splines(NamedTuple):
    """Functions of u, as cubics between knots that are evenly spaced in log(1 + units u)."""

    units: Numeric
    per_cell: Numeric
    cells: np.int32 | Held
    coefficients: tuple[Held, ...]  # the highest power first; each holds the cells of one function after another

    @classmethod
    def through(cls, knots: np.ndarray, units: float, values: np.ndarray) -> Splines:
        """From a row of values for each function."""
        from scipy.interpolate import CubicSpline

        cubics, cells = CubicSpline(np.arange(len(knots)), values, axis=1).c, len(knots) - 1
        per_cell = cells / math.log1p(units * knots[-1])
        return cls(np.float64(units), np.float64(per_cell), np.int32(cells), tuple(each.T.ravel() for each in cubics))

    def locate(self, row: int | ArrayT, u: ArrayT) -> tuple[ArrayT, ArrayT]:
        """The cell of a function that holds u, and how far into it u lies."""
        xp = namespace(u)
        place = xp.log1p(self.units * u) * self.per_cell
        cell = xp.clip(place.astype(np.int32), 0, self.cells - 1)
        return row * self.cells + cell, place - cell

    def at(self, row: int | ArrayT, u: ArrayT) -> ArrayT:
        """A function's value, for u from the first knot to the last."""
        cell, x = self.locate(row, u)
        a, b, c, d = (namespace(u).take(column, cell, mode="clip") for column in self.coefficients)
        return ((a * x + b) * x + c) * x + d


class Mixture(NamedTuple):
    """The number at risk after removals have ended, as a sum over the states in which they may have ended."""

    period: np.int32 | Held  # the first without removals
    rows: Held  # for each term, the row of the quota that it serves
    weights: Splines  # of the u at which removals end
    log_at_risk: Splines  # of the u that has passed since


class RuleRisk(NamedTuple):
    """What a kernel needs of a stopping rule."""

    times: Held  # 0, and the end of each period
    ceiling: Numeric
    rows: Held  # for each period, the row of its quota in the tables
    log_at_risk: Splines
    reach: Held  # for each cell, the u by which all but a negligible share of the later failures have come
    scale: Held  # for each cell, the later failures over the number at risk: roughly how long they take
    mixture: Mixture | None

    def periods(self, marks: Array) -> Periods:
        """From H at the set times, a function that gives the reach, the scale and Y for a period from some u on."""
        mixture = self.mixture
        if mixture is not None:
            terms, origin = jnp.arange(len(mixture.rows), dtype=np.int32), marks[mixture.period]
            weights = mixture.weights.at(terms, origin)

        def period(index: int | Array, start: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
            row = self.rows[index]
            cell = self.log_at_risk.locate(row, start)[0]

            def at_risk(u: Array) -> Array:
                planned = jnp.exp(self.log_at_risk.at(row, u))
                if mixture is None:
                    return planned
                each = weights * jnp.exp(mixture.log_at_risk.at(terms, jnp.maximum(u - origin, 0.0)))
                return jnp.where(index < mixture.period, planned, jnp.sum(jnp.where(mixture.rows == row, each, 0.0)))

            return jnp.take(self.reach, cell, mode="clip"), jnp.take(self.scale, cell, mode="clip"), at_risk

        return period


class RuleProcess:
    """A `Process` for the stopping rule."""

    approximation = ""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._size = scheme, float(scheme.group_size)
        last = math.inf if scheme.min_failures else scheme.time_limit
        self._chain = Chain(scheme) if removes_early(scheme) else None
        self._until = scheme.removals_until if self._chain and scheme.removals_until < last else math.inf
        self.times = np.unique([0.0, scheme.min_time, scheme.time_limit, min(self._until, last), last])
        ends = self.times[1:]
        quotas = np.where(ends <= scheme.time_limit, scheme.failures, scheme.min_failures)
        self._quotas, self._rows = np.unique(
            np.where(ends <= scheme.min_time, scheme.groups, quotas), return_inverse=True
        )
        slowest = self._chain.slowest if self._chain else self._size * (scheme.groups - np.arange(self._quotas[-1]))
        self.tail_rate = slowest[min(self._quotas[0], len(slowest)) - 1]
        self.ceiling = self._chain.ceiling if self._chain else ceiling_of(slowest)
        # A feature at the i-th failure has a relative width of 1 / sqrt(i).
        sharpest = max(scheme.min_failures, scheme.failures * any(scheme.removals), 1)
        self.knots = self._knots(4096 * 4 ** max(0, math.ceil(math.log(sharpest / 2048, 16))))

        at_risk = self._at_risk()
        between = (at_risk[:, 1:] + at_risk[:, :-1]) / 2 * np.diff(self.knots)
        self.failures = np.append(0.0, np.cumsum(between[-1]))
        to_come = np.cumsum(between[:, ::-1], 1)[:, ::-1]
        done = np.array([np.searchsorted(-each, -_TAIL * np.append(each[1:], 0.0)) for each in to_come])
        scale = to_come / (at_risk[:, :-1] + _FLOOR) + _FLOOR
        if self._until < math.inf:
            # With its removals cut short, a test ends sooner than planned, but no sooner than one with none.
            scale = np.minimum(scale, self._quotas[:, None] / scheme.units)
        self.risk = RuleRisk(
            self.times,
            np.float64(self.ceiling),
            self._rows.astype(np.int32),
            Splines.through(self.knots, scheme.units, np.log(at_risk + _FLOOR)),
            self.knots[done].ravel(),
            np.maximum(scale, 0.5 / scheme.units).ravel(),
            self._mixture() if self._until < math.inf else None,
        )
        self.nodes = max(map(self._nodes, range(len(between)), between)) * (2 if self._until < math.inf else 1)

    def _knots(self, cells: int) -> np.ndarray:
        return np.expm1(np.linspace(0, math.log1p(self._scheme.units * self.ceiling), cells + 1)) / self._scheme.units

    def _at_risk(self) -> np.ndarray:
        """Y at the knots, with a row for each quota."""
        if self._chain is None:
            return self._left_alone(self._quotas[:, None], self._scheme.groups, self.knots)
        return self._planned[: len(self._quotas)]

    def _left_alone(self, quota: int | np.ndarray, groups: float | np.ndarray, u: np.ndarray) -> np.ndarray:
        """Y for groups that are never removed: each one counts if it lives and too few of the others have failed."""
        alive = np.exp(-self._size * u)
        return self._size * groups * alive * fewer_than(quota, groups - 1, -np.expm1(-self._size * u), alive)

    @cached_property
    def _planned(self) -> np.ndarray:
        """At the knots, Y for each quota, and then the chance of running for each."""
        assert self._chain is not None
        rates = self._chain.rates[..., None]
        running = (rates > 0) & (np.arange(len(rates))[:, None, None] < self._quotas)
        return self._chain.means(self.knots, np.concatenate([rates * running, running], -1)).T

    def _mixture(self) -> Mixture:
        assert self._chain is not None
        scheme, rates, knots = self._scheme, self._chain.rates, self._knots(2048)
        first = int(np.searchsorted(self.times, self._until))
        rows, weights, at_risk = [], [], []
        for row in np.unique(self._rows[first:]):
            if self._quotas[row] == scheme.groups:
                # No quota is in the way, so the mean falls as that of one group does.
                terms = [(rates / self._size, 1, 1.0)]
            else:
                places = np.arange(rates.size).reshape(rates.shape)
                terms = [
                    (places == places[state], self._quotas[row] - state[0], rates[state] / self._size)
                    for state in np.ndindex(self._quotas[row], rates.shape[1])
                ]
            for weight, quota, groups in terms:
                rows.append(row)
                weights.append(weight)
                at_risk.append(self._left_alone(quota, groups, knots))
        # Terms that serve no row bring the count to a power of two, so that schemes share compiled kernels.
        more = max(8, 1 << (len(rows) - 1).bit_length()) - len(rows)
        tables = self._chain.means(knots, np.stack(weights, -1)).T, np.log(np.add(at_risk, _FLOOR))
        splines = (Splines.through(knots, scheme.units, np.pad(each, [(0, more), (0, 0)])) for each in tables)
        return Mixture(np.int32(first), np.array(rows + [-1] * more, np.int32), *splines)

    def _nodes(self, row: int, between: np.ndarray) -> int:
        """How many quadrature nodes resolve the drops in Y, wherever a phase starts and ends."""
        table = self.risk.log_at_risk
        cuts = np.interp([0, 0.01, 0.3, 0.7, 0.99], np.append(0.0, np.cumsum(between)) / between.sum(), self.knots)
        cuts = np.append(cuts, self.risk.reach[row * table.cells])
        start, end = (cuts[side][:, None] for side in np.triu_indices(len(cuts), 1))
        scale = self.risk.scale[table.locate(row, start)[0]]
        for nodes in 16 * np.array([4, 5, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256]):
            index = np.arange(nodes)
            offset, weight = stretched(*tanh_sinh(index, nodes), np.log1p((end - start) / scale), scale)
            terms = weight * np.exp(table.at(row, start + offset))
            if np.all(np.abs(terms @ (-1.0) ** index) < 2e-4 * terms.sum(1)):
                break
        return int(nodes)

    @cached_property
    def _log_running(self) -> np.ndarray:
        if self._chain is not None:
            return np.log(self._planned[len(self._quotas) :] + _FLOOR)
        return np.log(self._runs_on(self._quotas[:, None], self._scheme.groups, self.knots) + _FLOOR)

    @cached_property
    def _running(self) -> Splines:
        return Splines.through(self.knots, self._scheme.units, self._log_running)

    def _runs_on(self, quota: int | np.ndarray, groups: float | np.ndarray, u: np.ndarray) -> np.ndarray:
        """The chance that groups that are never removed have neither all failed nor met a quota."""
        return fewer_than(np.minimum(quota, groups), groups, -np.expm1(-self._size * u), np.exp(-self._size * u))

    @cached_property
    def levels(self) -> np.ndarray:
        odds = np.logaddexp(0, _LOG_ODDS)
        last, *earlier = (np.interp(odds, np.maximum.accumulate(-each), self.knots) for each in self._log_running)
        if self._until < math.inf:
            low, high = last[0] * self.tail_rate / self._scheme.units, [last, *earlier][-1][-1]
            count = math.log(high / low) * (1 + math.sqrt(self._scheme.failures) / 2)
            earlier.append(np.geomspace(low, high, math.ceil(count)))
        return np.concatenate([*earlier, last])

    def running(self, marks: np.ndarray, period: np.ndarray, u: np.ndarray) -> np.ndarray:
        row, inside = self._rows[period], u < self.ceiling
        chance = np.exp(np.minimum(self._running.at(row, np.where(inside, u, 0.0)), 0.0))
        chance = np.where(inside & (chance > 1e4 * _FLOOR), chance, 0.0)
        if self._chain is None or self._until == math.inf:
            return chance
        origin, late = self._mark(marks, self._until), inside & (self.times[period] >= self._until)
        for points, seen, rates, mass in self._chain.occupancy(origin):
            for setting, law in zip(points, mass, strict=True):
                nodes, held = np.flatnonzero(late[:, setting]), law > _FLOOR
                passed = np.maximum(u[nodes, setting, None] - origin[setting], 0.0)
                quota = self._quotas[row[nodes, setting], None] - seen[held]
                chance[nodes, setting] = self._runs_on(quota, rates[held] / self._size, passed) @ law[held]
        return chance

    def _mark(self, marks: np.ndarray, time: float) -> np.ndarray:
        """H at one of the rule's times."""
        return marks[min(int(np.searchsorted(self.times, time)), len(marks) - 1)]

    def no_failure(self, marks: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        scheme = self._scheme
        # By how many failures it has had, a test waits for the next until the end, the time limit or the least time.
        counts = np.array([0, scheme.min_failures, scheme.failures, math.inf])
        stops = [end, self._mark(marks, scheme.time_limit), self._mark(marks, scheme.min_time)]
        waits = np.maximum(np.minimum(end, stops) - start, 0.0)[..., None]
        if self._chain is None:
            return self._waits_in_vain(counts, scheme.groups, start[:, None], waits)[:, 0]
        origin, chance = np.minimum(start, self._mark(marks, self._until)), np.empty(len(start))
        for points, seen, rates, mass in self._chain.occupancy(origin):
            if self._until == math.inf:
                each = np.exp(-rates * waits[np.searchsorted(counts, seen, side="right") - 1, points[:, None], 0])
            else:
                passed = (start - origin)[points, None]
                each = self._waits_in_vain(counts[:, None] - seen, rates / self._size, passed, waits[:, points])
            chance[points] = np.sum(mass * each, 1)
        return np.where(end > start, np.minimum(chance, 1.0), 1.0)

    def _waits_in_vain(
        self, counts: np.ndarray, groups: float | np.ndarray, passed: np.ndarray, waits: np.ndarray
    ) -> np.ndarray:
        """The chance that groups left alone for `passed` then show no failure in the wait that their count sets."""
        failed, alive, chance = -np.expm1(-self._size * passed), np.exp(-self._size * passed), 0.0
        for least, most, wait in zip(counts, counts[1:], waits, strict=False):
            outlives = alive * np.exp(-self._size * wait)
            with np.errstate(divide="ignore"):
                log_quiet = np.maximum(np.log1p(alive * np.expm1(-self._size * wait)), -700.0)
            # Given that no group fails in the wait, the count before it is binomial again.
            given = np.array([failed, outlives]) / np.maximum(failed + outlives, 1e-300)
            chance += np.exp(groups * log_quiet) * (
                fewer_than(most, groups, *given) - fewer_than(least, groups, *given)
            )
        return np.clip(chance, 0.0, 1.0)


def removes_early(scheme: Scheme) -> bool:
    """Whether a rule can remove a group before its last planned failure."""
    random = isinstance(scheme, BinomialScheme) and scheme.chance > 0 and scheme.failures > 1 and scheme.removals[-1]
    return bool(scheme.removals_until > 0 and (random or any(scheme.removals[:-1])))
