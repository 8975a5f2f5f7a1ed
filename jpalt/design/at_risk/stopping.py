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
_LEAST_CHANCE = 1e4 * _FLOOR  # a smaller chance of running is the floor's
_TINY = 1e-300
_LEAST_LOG = -700.0

# A table has this many cells for a scheme with up to _SMOOTH_FAILURES, and is refined while its error is too large.
_CELLS = 4096
_MIXTURE_CELLS = 2048
_SMOOTH_FAILURES = 2048
_MOST_REFINEMENTS = 2
_TABLE_TOLERANCE = 1e-7  # as a share of the expected failures
# On even knots a cubic spline is off by at most the function's fourth difference over this.
_SPLINE_CONSTANT = 384
_LEAST_TERMS = 8  # of a mixture

# The first rule of the quadrature is the least of these that resolves Y between any two of these shares of the
# failures. The quadrature has its own error estimate, and adds panels if that is not enough.
_NODE_COUNTS = 16 * np.array([4, 5, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256])
_SHARES_OF_FAILURES = (0, 0.01, 0.3, 0.7, 0.99)
_FIRST_GAP = 2e-4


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

        cubics = CubicSpline(np.arange(len(knots)), values, axis=1).c
        cells = len(knots) - 1
        return cls(
            units=np.float64(units),
            per_cell=np.float64(cells / math.log1p(units * knots[-1])),
            cells=np.int32(cells),
            coefficients=tuple(each.T.ravel() for each in cubics),
        )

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
            terms = jnp.arange(len(mixture.rows), dtype=np.int32)
            origin = marks[mixture.period]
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

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self._size = float(scheme.group_size)
        last = math.inf if scheme.min_failures else scheme.time_limit
        self._chain = Chain(scheme) if removes_early(scheme) else None
        self._until = scheme.removals_until if self._chain and scheme.removals_until < last else math.inf
        self.times = np.unique([0.0, scheme.min_time, scheme.time_limit, min(self._until, last), last])
        ends = self.times[1:]
        quotas = np.where(ends <= scheme.time_limit, scheme.failures, scheme.min_failures)
        quotas = np.where(ends <= scheme.min_time, scheme.groups, quotas)
        self._quotas, self._rows = np.unique(quotas, return_inverse=True)
        slowest = self._chain.slowest if self._chain else self._size * (scheme.groups - np.arange(self._quotas[-1]))
        self.tail_rate = slowest[min(self._quotas[0], len(slowest)) - 1]
        self.ceiling = self._chain.ceiling if self._chain else ceiling_of(slowest)

        error = self._tabulate()
        mixture = None
        if self._until < math.inf:
            mixture, mixture_error = self._mixture()
            error = max(error, mixture_error)
        self.approximation = ""
        if error > _TABLE_TOLERANCE:
            self.approximation = f"The table of this scheme's units at risk may be off by {error:.0e} of its failures."

        at_risk = self._at_risk
        between = (at_risk[:, 1:] + at_risk[:, :-1]) / 2 * np.diff(self.knots)
        self.failures = np.append(0.0, np.cumsum(between[-1]))
        to_come = np.cumsum(between[:, ::-1], 1)[:, ::-1]
        done = np.array([np.searchsorted(-each, -_TAIL * np.append(each[1:], 0.0)) for each in to_come])
        scale = to_come / (at_risk[:, :-1] + _FLOOR) + _FLOOR
        if self._until < math.inf:
            # With its removals cut short, a test ends sooner than planned, but no sooner than one with none.
            scale = np.minimum(scale, self._quotas[:, None] / scheme.units)
        self.risk = RuleRisk(
            times=self.times,
            ceiling=np.float64(self.ceiling),
            rows=self._rows.astype(np.int32),
            log_at_risk=Splines.through(self.knots, scheme.units, np.log(at_risk + _FLOOR)),
            reach=self.knots[done].ravel(),
            scale=np.maximum(scale, 0.5 / scheme.units).ravel(),
            mixture=mixture,
        )
        self.nodes = max(map(self._nodes, range(len(between)), between)) * (1 if mixture is None else 2)

    def _tabulate(self) -> float:
        """Choose the knots, and find Y there with a row for each quota. The result is the error of its spline."""
        scheme = self._scheme
        # A feature at the i-th failure has a relative width of 1 / sqrt(i).
        sharpest = max(scheme.min_failures, scheme.failures if any(scheme.removals) else 1)
        cells = _CELLS * 4 ** max(0, math.ceil(math.log(sharpest / _SMOOTH_FAILURES, 16)))
        for refinement in range(_MOST_REFINEMENTS + 1):
            self.knots = self._knots(cells << refinement)
            if self._chain is None:
                self._at_risk = self._left_alone(self._quotas[:, None], scheme.groups, self.knots)
            else:
                rates = self._chain.rates[..., None]
                runs = (rates > 0) & (np.arange(len(rates))[:, None, None] < self._quotas)
                means = self._chain.means(self.knots, np.concatenate([rates * runs, runs], -1)).T
                self._at_risk, self._chance_of_running = np.split(means, 2)
            error = _error_of_log_spline(self.knots, self._at_risk)
            if error <= _TABLE_TOLERANCE:
                break
        return error

    def _knots(self, cells: int) -> np.ndarray:
        return np.expm1(np.linspace(0, math.log1p(self._scheme.units * self.ceiling), cells + 1)) / self._scheme.units

    def _left_alone(self, quota: int | np.ndarray, groups: float | np.ndarray, u: np.ndarray) -> np.ndarray:
        """Y for groups that are never removed: each one counts if it lives and too few of the others have failed."""
        alive = np.exp(-self._size * u)
        return self._size * groups * alive * fewer_than(quota, groups - 1, -np.expm1(-self._size * u), alive)

    def _mixture(self) -> tuple[Mixture, float]:
        """The mixture, and the error of its splines."""
        assert self._chain is not None, "removals can end only where there are some"
        scheme = self._scheme
        rates = self._chain.rates
        knots = self._knots(_MIXTURE_CELLS)
        first = int(np.searchsorted(self.times, self._until))
        rows = []
        weights = []
        at_risk = []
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
        more = max(_LEAST_TERMS, 1 << (len(rows) - 1).bit_length()) - len(rows)

        def splines(table: np.ndarray) -> Splines:
            return Splines.through(knots, scheme.units, np.pad(table, [(0, more), (0, 0)]))

        chances = self._chain.means(knots, np.stack(weights, -1)).T
        mixture = Mixture(
            period=np.int32(first),
            rows=np.array(rows + [-1] * more, np.int32),
            weights=splines(chances),
            log_at_risk=splines(np.log(np.add(at_risk, _FLOOR))),
        )
        # A spline is linear in its values, so the weights' errors count only through the failures still to come.
        to_come = np.trapezoid(at_risk, knots) @ chances
        of_weights = np.abs(np.diff(to_come, 4)).max() / (_SPLINE_CONSTANT * to_come.max())
        return mixture, max(of_weights, _error_of_log_spline(knots, np.array(at_risk)))

    def _nodes(self, row: int, between: np.ndarray) -> int:
        """How many quadrature nodes resolve the drops in Y, wherever a phase starts and ends."""
        table = self.risk.log_at_risk
        cuts = np.interp(_SHARES_OF_FAILURES, np.append(0.0, np.cumsum(between)) / between.sum(), self.knots)
        cuts = np.append(cuts, self.risk.reach[row * table.cells])
        start, end = (cuts[side][:, None] for side in np.triu_indices(len(cuts), 1))
        scale = self.risk.scale[table.locate(row, start)[0]]
        for nodes in _NODE_COUNTS:
            index = np.arange(nodes)
            offset, weight = stretched(*tanh_sinh(index, nodes), np.log1p((end - start) / scale), scale)
            terms = weight * np.exp(table.at(row, start + offset))
            if np.all(np.abs(terms @ (-1.0) ** index) < _FIRST_GAP * terms.sum(1)):
                break
        return int(nodes)

    @cached_property
    def _log_running(self) -> np.ndarray:
        if self._chain is not None:
            return np.log(self._chance_of_running + _FLOOR)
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
            low = last[0] * self.tail_rate / self._scheme.units
            high = [last, *earlier][-1][-1]
            count = math.log(high / low) * (1 + math.sqrt(self._scheme.failures) / 2)
            earlier.append(np.geomspace(low, high, math.ceil(count)))
        return np.concatenate([*earlier, last])

    def running(self, marks: np.ndarray, period: np.ndarray, u: np.ndarray) -> np.ndarray:
        row = self._rows[period]
        inside = u < self.ceiling
        chance = np.exp(np.minimum(self._running.at(row, np.where(inside, u, 0.0)), 0.0))
        chance = np.where(inside & (chance > _LEAST_CHANCE), chance, 0.0)
        if self._chain is None or self._until == math.inf:
            return chance
        origin = self._mark(marks, self._until)
        late = inside & (self.times[period] >= self._until)
        for points, seen, rates, mass in self._chain.occupancy(origin):
            for setting, law in zip(points, mass, strict=True):
                nodes = np.flatnonzero(late[:, setting])
                held = law > _FLOOR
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
        origin = np.minimum(start, self._mark(marks, self._until))
        chance = np.empty(len(start))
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
        failed = -np.expm1(-self._size * passed)
        alive = np.exp(-self._size * passed)
        chance = 0.0
        for least, most, wait in zip(counts, counts[1:], waits, strict=False):
            outlives = alive * np.exp(-self._size * wait)
            with np.errstate(divide="ignore"):
                log_quiet = np.maximum(np.log1p(alive * np.expm1(-self._size * wait)), _LEAST_LOG)
            # Given that no group fails in the wait, the count before it is binomial again.
            given = np.array([failed, outlives]) / np.maximum(failed + outlives, _TINY)
            has_this_count = fewer_than(most, groups, *given) - fewer_than(least, groups, *given)
            chance += np.exp(groups * log_quiet) * has_this_count
        return np.clip(chance, 0.0, 1.0)


def _error_of_log_spline(knots: np.ndarray, at_risk: np.ndarray) -> float:
    """The share of the failures by which a spline of log Y may be off, in the worst of the rows of Y."""
    failures = at_risk * np.gradient(knots)
    errors = np.abs(np.diff(np.log(at_risk + _FLOOR), 4)) / _SPLINE_CONSTANT
    return float(np.max((errors * failures[:, 2:-2]).sum(1) / (failures.sum(1) + _FLOOR)))


def removes_early(scheme: Scheme) -> bool:
    """Whether a rule can remove a group before its last planned failure."""
    random = isinstance(scheme, BinomialScheme) and scheme.chance > 0 and scheme.failures > 1 and scheme.removals[-1]
    return bool(scheme.removals_until > 0 and (random or any(scheme.removals[:-1])))
