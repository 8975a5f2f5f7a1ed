"""Where bootstrap resamples come from: the test's own plan if it is known or evident, or else its units."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jpalt.backend import chosen_backend, joined, map_chunks
from jpalt.base.errors import InputError, as_whole
from jpalt.base.progress import counting
from jpalt.inference.estimates import Estimates, estimate
from jpalt.model.data import Data
from jpalt.model.observations import UNKNOWN_CAUSE, Observations, flat_batch
from jpalt.model.plan.from_data import are_arms, evident_plan, histories_of
from jpalt.simulation.random import MOST_REPLICATES
from jpalt.simulation.simulate import Seed, draw, draw_observations, on_their_device, seed_sequence

T = TypeVar("T")
MOST_RESAMPLES = 100_000_000
# The size of a piece. Resampled units have a random stream for each piece, so a change here changes their draws.
_RESAMPLES_AT_ONCE = 1 << 16
_ROWS_AT_ONCE = 1 << 21
SOURCES = {
    "plan": "Resamples replay the test's own plan from the fitted model.",
    "inferred plan": "The data came without a plan. Resamples replay the one evident in them: {plan}.",
    "units": "The data came without a plan, and none is evident in them. Resamples draw units with replacement.",
}


class Resampler:
    """Draws and fits resamples. Resample r of sample s has the flat number s * resamples + r.

    `start` is the number of the first sample, so that a long batch can be resampled piece by piece.
    """

    def __init__(self, fits: Estimates, resamples: int, seed: Seed, start: int = 0) -> None:
        self.fits = fits
        self.seed = seed
        self._entropy = seed_sequence(seed).generate_state(4)
        self.resamples = as_whole("resamples", resamples, least=2)
        self._samples = len(fits.found.status)
        start = as_whole("start", start, least=0)
        self._skipped = start * self.resamples
        most = min(MOST_RESAMPLES, MOST_REPLICATES // (start + self._samples))
        if self.resamples > most:
            raise InputError(f"resamples is {self.resamples:,}, but at most {most:,} can be drawn. Use a few thousand.")
        self.plan = fits.data.plan or evident_plan(fits.data)
        self.masking = _masking(fits) if self.plan else None
        rows = self.plan.rows if self.plan else fits.data.time.shape[-1]
        self._piece = max(1, min(_RESAMPLES_AT_ONCE, _ROWS_AT_ONCE // rows))
        self._advance: Callable[[int], None] | None = None

    @property
    def group_size(self) -> int:
        """How many samples `by_group` takes at once."""
        return min(self._samples, max(1, self._piece // self.resamples))

    def by_group(self, work: Callable[[slice], T]) -> list[T]:
        """`work` on groups of samples, each small enough for its resamples' results to be held."""
        with counting(self._samples * self.resamples, "resamples") as self._advance:
            return map_chunks(work, self._samples, self.group_size)

    def gather(self, group: slice, work: Callable[[slice], T]) -> T:
        """`work` on the numbers of a group's resamples, piece by piece, with the results joined."""
        first = group.start * self.resamples
        count = (group.stop - group.start) * self.resamples
        pieces = map_chunks(lambda at: work(slice(first + at.start, first + at.stop)), count, self._piece)
        return joined(pieces)

    def owners(self, numbers: slice) -> np.ndarray:
        """The sample that each resample comes from."""
        return np.arange(numbers.start, numbers.stop) // self.resamples

    def data(self, numbers: slice, in_place: bool = False) -> Data:
        """The resamples of these numbers. `in_place` leaves them on the device that drew them, if there is one."""
        fits = self.fits
        owners = self.owners(numbers)
        if self.plan is None:
            parts = [self._units(sample, numbers) for sample in range(owners[0], owners[-1] + 1)]
            return Data.unchecked(joined(parts), None, fits.data.causes)
        batch = fits.data.batch_shape
        plan = self.plan.for_samples(batch, np.unravel_index(owners, batch)) if self.plan.batch_shape else self.plan
        params, masking = jax.tree.map(lambda each: each[owners], (fits.params, self.masking))
        arguments = fits.model, params, plan, owners.shape, self.seed, self._skipped + numbers.start, masking
        if in_place and fits.estimator.is_traceable and chosen_backend() != "lanes":
            return on_their_device(fits.model, plan, draw_observations(*arguments, on_device=True), len(owners))
        return draw(*arguments)

    def refit(self, numbers: slice, in_place: bool = False) -> Estimates:
        """The resamples of these numbers, fitted as their samples were. See `data` for `in_place`."""
        fits = self.fits
        owners = self.owners(numbers)
        known = {name: flat_batch(value, fits.data.batch_shape) for name, value in fits.fixed.items()}
        fixed = {name: value.take(owners, mode="clip") for name, value in known.items()}
        refits = estimate(fits.model, self.data(numbers, in_place), fixed, fits.solver, fits.method, fits.search)
        if self._advance:
            self._advance(len(owners))
        return refits

    def _units(self, sample: int, numbers: slice) -> Observations[np.ndarray]:
        """Units drawn with replacement, each arm keeping its size."""
        data = self.fits.data
        rows = (data[np.unravel_index(sample, data.batch_shape)] if data.batch_shape else data).observations
        first = max(numbers.start, sample * self.resamples)
        stop = min(numbers.stop, (sample + 1) * self.resamples)
        generator = np.random.default_rng([*self._entropy, self._skipped + first])
        # Each row is two cells of a multinomial: its failures, and its survivors.
        seen = np.concatenate([rows.failed, rows.censored])
        strata = np.tile(_strata(rows), 2)
        counts = np.zeros((stop - first, len(seen)), np.int64)
        for stratum in np.unique(strata[seen > 0]):
            cells = np.flatnonzero((strata == stratum) & (seen > 0))
            counts[:, cells] = generator.multinomial(seen[cells].sum(), seen[cells] / seen[cells].sum(), len(counts))
        failed, censored = np.split(counts, 2, axis=1)
        drawn = rows._replace(failed=failed, censored=censored)
        return jax.tree.map(lambda column: np.broadcast_to(column, failed.shape), drawn)


def _strata(rows: Observations[np.ndarray]) -> np.ndarray:
    """Stress that differs from unit to unit is part of what is resampled; only arms are by design."""
    if not rows.stress.levels:
        # Units stressed from the start, those never stressed, and all others. Their order is part of the random stream.
        (change,) = rows.stress.changes
        return np.select([change == 0, change == math.inf], [0, 1], 2)
    histories, place = histories_of(rows)
    return place if are_arms(histories, rows) else np.zeros_like(place)


def _masking(fits: Estimates) -> np.ndarray | None:
    """The share of each sample's failures whose cause is unknown, or None if there is no such failure."""
    rows = fits.data.observations
    if not fits.model.causes:
        return None
    masked = rows.failed.sum(-1, where=True if rows.cause is None else rows.cause == UNKNOWN_CAUSE)
    return np.ravel(masked / np.maximum(rows.failed.sum(-1), 1)) if masked.any() else None
