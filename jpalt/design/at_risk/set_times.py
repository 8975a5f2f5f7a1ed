"""The number at risk when groups are removed at set times.

Between two times each group survives by itself, so the law of the survivors is thinned binomially. Its generating
function P(z) becomes P(leaves + stays z), which Horner's rule finds from positive terms alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend import batched
from jpalt.base.arrays import Array, ArrayT, Numeric
from jpalt.base.numerics import namespace
from jpalt.design.at_risk.failure_counts import DEPTH
from jpalt.model.scheme import TimedScheme, removed_at_time

# The exact law costs the square of the number of groups. Beyond this many, only its mean is followed.
MOST_EXACT_GROUPS = 1000
_REACH = 28.0  # all but 1e-12 of a period's failures come within this many mean lives
_CELLS = 512
# The duration's panels end at these cumulative hazards of one group, and then at every whole number.
_EARLY_LEVELS = np.geomspace(1e-9, 0.5, 16)
_LAST_LEVEL = 40  # beyond the logarithm of the groups
_LEAST_COUNTS = 32.0  # a law's length is a power of two, so that schemes share compiled kernels
_LEAST_LOG = -700.0

# A process makes its tables in NumPy, and they reach a kernel as JAX's arrays.
Held: TypeAlias = np.ndarray | Array
# From a period's number and a u in it: the reach, the scale and Y from there on.
Periods: TypeAlias = Callable[[int | Array, Array], tuple[Array, Numeric, Callable[[Array], Array]]]
# The chances of staying and of leaving, the groups removed at the start, and the share removed.
_Period: TypeAlias = tuple[Array, Array, Held, Held]


class TimedRisk(NamedTuple):
    """What a kernel needs of removals at set times."""

    times: Held  # 0, and the end of each period
    ceiling: Numeric
    groups: np.float64 | Array
    group_size: Numeric
    removals: Held  # at the start of each period
    shares: Held
    counts: Held | None  # 0, 1, 2, ... up to the groups or beyond; None if only the mean is followed

    def periods(self, marks: Array) -> Periods:
        """From H at the set times, a function that gives the reach, the scale and Y for a period from some u on."""
        size = self.group_size
        opening = size * survivors(self, *_fates(size, marks)).means

        def period(index: int | Array, start: Array) -> tuple[Array, Numeric, Callable[[Array], Array]]:
            units = opening[index]
            mark = marks[index]
            return start + _REACH / size, 1 / size, lambda u: units * jnp.exp(size * (mark - u))

        return period


class InspectedRisk(TimedRisk):
    """The same, where failures are found only at the set times."""


class Survivors(NamedTuple, Generic[ArrayT]):
    """For each period, the mean number of groups that start it, and the law of those left before its removal."""

    means: ArrayT
    laws: ArrayT | None  # None, like `mass`, if only the mean is followed
    mass: ArrayT | None  # what is left of the law after the last period


def survivors(risk: TimedRisk, stays: Array, leaves: Array) -> Survivors[Array]:
    """Follow the groups, given each one's chances in each period. What those two lack of 1 is lost from the law."""

    def by_mean(groups: np.float64 | Array, each: _Period) -> tuple[Array, Array]:
        stay, _, removals, share = each
        # Rounding down takes half a group less, on average.
        removed = removals + jnp.where(share < 1, jnp.maximum(share * groups - 0.5, 0.0), groups)
        left = jnp.maximum(groups - removed, 0.0)
        return left * stay, left

    by_period = stays, leaves, risk.removals, risk.shares
    if (counts := risk.counts) is None:
        return Survivors(means=lax.scan(by_mean, risk.groups, by_period)[1], laws=None, mass=None)

    def by_law(law: Array, each: _Period) -> tuple[Array, tuple[Array, Array]]:
        stay, leave, removals, share = each

        def left(count: Array) -> Array:
            return count - removed_at_time(count, removals, share)

        def horner(step: Array, after: Array) -> Array:
            count = risk.groups - step
            # One more survivor means one more group in this period, unless the removal takes it.
            runs = left(count + 1) > left(count)
            lowest = law[count.astype(np.int32)][None]
            shifted = jnp.concatenate([lowest, jnp.where(runs, stay, 0) * after[:-1]])
            return jnp.where(runs, leave, 1.0) * after + shifted

        after = lax.fori_loop(0, risk.groups.astype(np.int32) + 1, horner, jnp.zeros_like(law))
        return after, (jnp.sum(law * left(counts)), law)  # type: ignore[arg-type]

    means: Array
    laws: Array
    last, (means, laws) = lax.scan(by_law, jnp.where(counts == risk.groups, 1.0, 0.0), by_period)
    return Survivors(means=means, laws=laws, mass=jnp.sum(last))


def _fates(size: Numeric, marks: ArrayT) -> tuple[ArrayT, ArrayT]:
    exposure = size * (marks[:-1] - marks[1:])
    xp = namespace(exposure)
    return xp.exp(exposure), -xp.expm1(exposure)


class TimedProcess:
    """A `Process` for removals at set times."""

    nodes = 80

    def __init__(self, scheme: TimedScheme) -> None:
        self._scheme = scheme
        self._size = float(scheme.group_size)
        groups = scheme.groups
        removals, shares = (np.array([0.0, *each[:-1]]) for each in (scheme.removals, scheme.shares))
        removes = bool(removals.any() or shares.any())
        self.times = np.array([0.0, *scheme.times])
        self.tail_rate = self._size
        # An inspection counts every failed unit of a group, so units last as if they were alone.
        rate = 1.0 if scheme.inspected else self._size
        self.ceiling = (DEPTH + math.log(scheme.units)) / rate
        self.knots = np.expm1(np.linspace(0, math.log1p(groups * self.ceiling), _CELLS + 1)) / groups
        self.failures = -groups * np.expm1(-self._size * self.knots)
        self.levels = np.append(_EARLY_LEVELS, np.arange(1, _LAST_LEVEL + math.log(groups))) / self._size
        exact = removes and groups <= MOST_EXACT_GROUPS
        counts = np.arange(max(_LEAST_COUNTS, 1 << groups.bit_length()), dtype=float) if exact else None
        self.risk = (InspectedRisk if scheme.inspected else TimedRisk)(
            times=self.times,
            ceiling=np.float64(self.ceiling),
            groups=np.float64(groups),
            group_size=np.float64(self._size),
            removals=removals,
            shares=shares,
            counts=counts,
        )
        self.approximation = ""
        if removes and not exact:
            error = "half a group" if shares.any() else f"{math.sqrt(groups) / 4:.0f} groups, if it can take the last"
            self.approximation = (
                f"With more than {MOST_EXACT_GROUPS:,} groups and removals at set times, the figures follow the mean "
                f"number of survivors. Each removal may put that off by up to {error}."
            )

    def _survivors(self, stays: np.ndarray, leaves: np.ndarray) -> Survivors[np.ndarray]:
        """Periods are on the first axis, and settings on the last, in and out."""
        found = batched(survivors)(jax.tree.map(lambda leaf: leaf[None], self.risk), stays.T, leaves.T)
        return jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), found)

    def running(self, marks: np.ndarray, period: np.ndarray, u: np.ndarray) -> np.ndarray:
        risk = self.risk
        groups = self._scheme.groups
        setting = np.arange(marks.shape[1])
        found = self._survivors(*_fates(self._size, marks))
        # An inspected test ends only at an inspection.
        passed = np.zeros_like(u) if self._scheme.inspected else np.fmin(u, self.ceiling) - marks[period, setting]
        log_alive = -self._size * np.maximum(passed, 0.0)
        if risk.counts is None or found.laws is None:
            return -np.expm1(groups * np.log1p(-found.means[period, setting] / groups * np.exp(log_alive)))
        counts = np.asarray(risk.counts)
        left = counts - removed_at_time(counts, risk.removals[:, None], risk.shares[:, None])
        log_failed = np.maximum(np.log1p(-np.exp(log_alive)), _LEAST_LOG)
        chance = np.zeros_like(u)
        for count in range(1, groups + 1):
            chance -= found.laws[period, count, setting] * np.expm1(left[period, count] * log_failed)
        return chance

    def no_failure(self, marks: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        stays, leaves = _fates(self._size, marks)
        opens, closes = (np.clip(each, marks[:-1], marks[1:]) - marks[:-1] for each in (start, end))
        # An inspection finds each member of a group by itself. Otherwise a group fails as one.
        size = 1.0 if self._scheme.inspected else self._size
        members = self._size / size
        with np.errstate(divide="ignore"):
            # For each period, the chance that a group which starts it shows a failure between `start` and `end`.
            shows = -np.expm1(members * np.log1p(np.exp(-size * opens) * np.expm1(size * (opens - closes))))
            if self.risk.counts is not None:
                mass = self._survivors(stays, np.maximum(leaves - shows, 0.0)).mass
                assert mass is not None
                return np.minimum(mass, 1.0)
            share = np.sum(self._survivors(stays, leaves).means * shows, 0) / self._scheme.groups
            return np.exp(self._scheme.groups * np.log1p(-np.minimum(share, 1.0)))
