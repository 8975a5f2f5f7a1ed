"""Where bootstrap resamples come from: the test's own plan if it is known or evident, or else its units."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jpalt.base.errors import as_whole
from jpalt.base.numerics import Array
from jpalt.inference.estimates import Estimates, estimate
from jpalt.model.data import Data, Rows, compact
from jpalt.model.plan import Arm, Plan
from jpalt.model.scheme import Scheme
from jpalt.runtime import joined, map_chunks
from jpalt.runtime.lanes import take
from jpalt.simulation.simulate import Seed, draw, seed_sequence

T = TypeVar("T")
SOURCES = {
    "plan": "Resamples replay the test's own plan from the fitted model.",
    "inferred plan": "The data came without a plan. Resamples replay the one evident in them: {plan}.",
    "units": "The data came without a plan, and none is evident in them. Resamples draw units with replacement.",
}
# A scheme has a row for each unit that might fail, which counted data can make far longer than the data.
_MOST_INFERRED_ROWS = 100_000


def evident_plan(data: Data) -> Plan | None:
    """The plan of data that are plainly complete, Type I, or (progressive) Type II in each arm."""
    first = data[(0,) * len(data.batch_shape)] if data.batch_shape else data
    alike = all((compact(mine) == theirs).all() for mine, theirs in zip(data.rows[1:], first.rows[1:], strict=True))
    if data.batch_shape and not (alike and (first.failed == 1).all() and _rises_within_arms(data, first)):
        return None
    changes = np.unique(first.change_time[first.failed + first.censored > 0])[::-1].tolist()
    if len(changes) != 1 and changes != [math.inf, 0.0]:
        return None
    in_arms = [(first.change_time == change) & (first.failed + first.censored > 0) for change in changes]
    schemes = [_evident_scheme(*(column[rows] for column in first.rows[:3])) for rows in in_arms]
    arms = [Arm(scheme, change) for scheme, change in zip(schemes, changes, strict=True) if scheme]
    return Plan(tuple(arms)) if len(arms) == len(changes) else None


def _rises_within_arms(data: Data, first: Data) -> bool:
    same_arm = first.change_time[1:] == first.change_time[:-1]
    return not first.censored.any() or bool((np.diff(data.time)[..., same_arm] >= 0).all())


def _evident_scheme(time: Array, failed: Array, censored: Array) -> Scheme | None:
    times, place = np.unique(time, return_inverse=True)
    failed, censored = (np.bincount(place, each).astype(np.int64) for each in (failed, censored))
    if failed.all() and failed.sum() <= max(_MOST_INFERRED_ROWS, len(time)):
        removals = np.zeros(failed.sum(), np.int64)
        removals[np.cumsum(failed) - 1] = censored
        return Scheme(removals.tolist())
    units = int(failed.sum() + censored.sum())
    if not censored[:-1].any() and times[-1] > 0 and units <= max(_MOST_INFERRED_ROWS, len(time)):
        return Scheme.type1(units, float(times[-1]))
    return None


class Resampler:
    """Draws and fits resamples. Resample r of sample s has the flat number s * resamples + r."""

    def __init__(self, fits: Estimates, resamples: int, seed: Seed) -> None:
        self.fits, self.seed, self._entropy = fits, seed, seed_sequence(seed).generate_state(4)
        self.resamples = as_whole("resamples", resamples, least=2)
        self.plan = fits.data.plan or evident_plan(fits.data)
        rows = sum(arm.scheme.failures for arm in self.plan.arms) if self.plan else fits.data.time.shape[-1]
        self._piece = max(1, min(1 << 16, (1 << 21) // rows))  # resamples held at once

    def by_group(self, work: Callable[[slice], T]) -> list[T]:
        """`work` on groups of samples, each small enough for its resamples' results to be held."""
        return map_chunks(work, len(self.fits.found.status), max(1, self._piece // self.resamples))

    def gather(self, group: slice, work: Callable[[slice], T]) -> T:
        """`work` on the numbers of a group's resamples, piece by piece, with the results joined."""
        first, count = group.start * self.resamples, (group.stop - group.start) * self.resamples
        pieces = map_chunks(lambda at: work(slice(first + at.start, first + at.stop)), count, self._piece)
        return joined(pieces)

    def owners(self, numbers: slice) -> Array:
        """The sample that each resample comes from."""
        return np.arange(numbers.start, numbers.stop) // self.resamples

    def data(self, numbers: slice) -> Data:
        fits, owners = self.fits, self.owners(numbers)
        if self.plan is None:
            parts = [self._units(int(sample), numbers) for sample in np.unique(owners)]
            return Data._trusted(joined(parts), None)
        batch = fits.data.batch_shape
        plan = self.plan.for_samples(batch, np.unravel_index(owners, batch)) if self.plan.batch_shape else self.plan
        params = {name: value[owners] for name, value in fits.params.items()}
        return draw(fits.model, params, plan, owners.shape, self.seed, numbers.start)

    def refit(self, numbers: slice) -> Estimates:
        fits, owners = self.fits, self.owners(numbers)
        fixed = {name: take(value, fits.data.batch_shape, owners) for name, value in fits.fixed.items()}
        return estimate(fits.model, self.data(numbers), fixed, fits.solver)

    def _units(self, sample: int, numbers: slice) -> Rows:
        """Units drawn with replacement, each arm keeping its size."""
        data = self.fits.data
        time, failed, censored, change = (take(c, data.batch_shape, np.array([sample]))[0] for c in data.rows)
        first, stop = max(numbers.start, sample * self.resamples), min(numbers.stop, (sample + 1) * self.resamples)
        generator = np.random.default_rng([*self._entropy, first])
        seen, changes = np.concatenate([failed, censored]), np.tile(change, 2)
        # Change times that differ from unit to unit are part of what is resampled; only arms are by design.
        strata = np.where(changes == 0, 0, np.where(changes == math.inf, 1, 2))
        counts = np.zeros((stop - first, len(seen)), np.int64)
        for stratum in np.unique(strata[seen > 0]):
            cells = np.flatnonzero((strata == stratum) & (seen > 0))
            counts[:, cells] = generator.multinomial(seen[cells].sum(), seen[cells] / seen[cells].sum(), len(counts))
        return Rows(*np.broadcast_arrays(time, *np.split(counts, 2, axis=1), change))
