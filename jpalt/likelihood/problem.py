"""A tile of samples as a maximisation: its coordinates, its starting point and its objective."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend.rewrite import with_shared_terms
from jpalt.base.numerics import Array
from jpalt.likelihood.derivatives import Taylor, compose, taylor
from jpalt.model.data import Rows
from jpalt.model.lifetime import ACCELERATION, Sketch
from jpalt.model.model import Model, Params
from jpalt.runtime.loops import over_rows

# Beyond this a variance overflows, and further on the rows' underflow makes false peaks. It counts as infinity.
LARGEST_MULTIPLIER = 1e140


class Start(NamedTuple):
    """How a starting point departs from the usual one."""

    faster: float = 0.0  # added to the log acceleration
    crowded: bool = False  # slow the late failures until they crowd around the change, as the early ones do
    sharper: float = 0.0  # added to the first coordinate, which is mostly a shape


# Every sample tries the first. A doubtful one tries them all.
STARTS = (Start(), Start(crowded=True), Start(faster=-5.5, sharper=2.5), Start(faster=2.0, sharper=1.5))


class Tally(NamedTuple):
    """What one pass over the rows tells of each sample. "Before" and "after" refer to the change of stress."""

    failed_before: Array
    failed_after: Array
    exposure_before: Array  # total time on test
    exposure_after: Array
    failed_soon: Array  # after the change, for as long again as the test ran before it
    exposure_soon: Array
    longest_before: Array
    longest_after: Array
    first_failure: Array
    change_time: Array  # the earliest


_TALLY_COMBINE = [lax.add] * 6 + [lax.max] * 2 + [lax.min] * 2
_TALLY_START = [0.0] * 6 + [0] * 2 + [int(np.float64(math.inf).view(np.int64))] * 2


def tally(rows: Rows) -> Tally:
    def terms(time: Array, failed: Array, censored: Array, change: Array) -> list[Array]:
        units = failed + censored
        time = jnp.where(units > 0, time, 0.0)
        late = time > change
        before, after = jnp.where(late, change, time), jnp.where(late, time - change, 0.0)
        window = jnp.where(change > 0, change, jnp.inf)
        failed_after = jnp.where(late, failed, 0.0)
        sums = [failed - failed_after, failed_after, units * before, units * after]
        sums += [jnp.where(after <= window, failed_after, 0.0), units * jnp.where(after <= window, after, window)]
        firsts = [jnp.where(failed > 0, time, jnp.inf), change]
        # Floats that are not negative sort as their bits do, and only the integer extremes vectorise.
        return sums + [lax.bitcast_convert_type(jnp.abs(each), jnp.int64) for each in (before, after, *firsts)]

    totals = over_rows(terms, rows, _TALLY_COMBINE, _TALLY_START)
    return Tally(*(lax.bitcast_convert_type(each, jnp.float64) for each in totals))


class Coordinates(NamedTuple):
    """The unbounded, unit-free numbers that stand for the free parameters.

    A positive parameter is searched on the log scale, where a change of unit is only a shift. A real one that has a
    unit is measured against the longest age in the sample, which keeps its ridges straight as the acceleration moves.
    """

    model: Model
    names: tuple[str, ...]
    fixed: Params
    longest_before: Array
    longest_after: Array

    def params(self, position: list[Array]) -> dict[str, Array]:
        coordinates = dict(zip(self.names, position, strict=True))
        values = {**self.fixed, **{n: jnp.exp(x) for n, x in coordinates.items() if self.model.is_positive(n)}}
        return values | {n: x * self._unit(n, values) for n, x in coordinates.items() if n not in values}

    def position(self, params: Params) -> list[Array]:
        positive = self.model.is_positive
        return [jnp.log(params[n]) if positive(n) else params[n] / self._unit(n, params) for n in self.names]

    def longest_age(self, params: Params) -> Array:
        return self.longest_before + self.longest_after * (params[ACCELERATION] if self.model.effect == "time" else 1)

    def _unit(self, name: str, params: Params) -> Array:
        unit = self.model.unit(name)
        return self.longest_age(params) if unit == "time" else 1 / self.longest_age(params) if unit == "rate" else 1.0


def searched(model: Model, fixed: Params, profiled: bool = True) -> tuple[str, ...]:
    """The parameters that need a search: neither fixed, nor the multiplier if that is `profiled` out."""
    return tuple(n for n in model.parameters if n not in fixed and not (profiled and n == model.multiplier))


class Problem:
    """The log-likelihood of a tile of samples, with the multiplier at its closed-form best if it is `profiled`.

    Columns of `rows` are (lanes, rows), or (1, rows) where all lanes share them. Fixed values are (lanes,).
    """

    def __init__(self, model: Model, rows: Rows, fixed: Params, profiled: bool = True) -> None:
        self.model, self.rows, self.fixed = model, rows, fixed
        self.multiplier = model.multiplier if profiled and model.multiplier not in fixed else None
        self.tally = tally(rows)
        self.failures = self.tally.failed_before + self.tally.failed_after
        held = {**fixed, **({self.multiplier: 1.0} if self.multiplier else {})}
        self.coordinates = Coordinates(
            model, searched(model, fixed, profiled), held, self.tally.longest_before, self.tally.longest_after
        )

    def start(self, attempt: Array = 0) -> list[Array]:
        """A starting point from the data alone, of the kind that row `attempt` of `STARTS` describes."""
        counts, names, model = self.tally, self.coordinates.names, self.model
        faster, crowded, sharper = (
            sum((jnp.where(attempt == i, value, 0.0) for i, value in enumerate(column) if value), 0.0)
            for column in zip(*STARTS, strict=True)
        )
        acceleration = self.fixed.get(ACCELERATION, 1.0)
        if ACCELERATION in names:
            # The jump in the failure rate, drawn towards 1 because a rising hazard also contributes to it.
            before = (counts.failed_before + 0.5) / counts.exposure_before
            jump = jnp.log((counts.failed_soon + 0.5) / (counts.exposure_soon * before))
            share = jnp.where(counts.change_time > 0, 0.5, 0.8)
            acceleration = jnp.exp(share * jnp.where(jnp.abs(jump) < jnp.inf, jump, 0.0) + faster)
            if model.effect == "time":
                gap = jnp.where(counts.failed_before > 0, self.gap, 0.02) * counts.change_time
                crowding = gap * counts.failed_after / counts.exposure_after * 10
                acceleration = jnp.where(crowded * crowding > 0, crowding, acceleration)
        else:
            sharper = sharper + faster / 2
        sketch, lifetime = self._sketch(acceleration), model.lifetime
        values = dict(zip(lifetime.parameters, lifetime.starting_values(sketch), strict=True))
        position = self.coordinates.position({**values, ACCELERATION: acceleration})
        if names:
            position[0] += sharper
        return [jnp.broadcast_to(jnp.asarray(x, float), self.failures.shape) for x in position]

    @property
    def gap(self) -> Array:
        """From the first failure to the change, as a share of the change time."""
        return 1 - self.tally.first_failure / self.tally.change_time

    def _sketch(self, acceleration: Array) -> Sketch:
        counts, last = self.tally, self.coordinates.longest_age({ACCELERATION: acceleration})
        pace = jnp.asarray(acceleration if self.model.effect == "time" else 1.0)[..., None]

        def failure_means(summands: Callable[[Array], list[Array]]) -> list[Array]:
            def terms(time: Array, failed: Array, _: Array, change: Array) -> list[Array]:
                age = jnp.where(time > change, change + pace * (time - change), time) * (1 / last)[..., None]
                return [jnp.where(failed > 0, failed * each, 0.0) for each in summands(age)]

            return [total / self.failures for total in over_rows(terms, self.rows)]

        # Two passes, so that a family pays only for the one that it reads.
        inverse, _ = failure_means(lambda age: [1 / age, age])
        log, square = failure_means(lambda age: [jnp.log(age), jnp.log(age) ** 2])
        # The last time counts as one more deviation, which gives a lone failure a spread.
        variance = square - log**2 + log**2 / self.failures
        mean_life = (counts.exposure_before + acceleration * counts.exposure_after) / self.failures
        spread = jnp.where(variance > 1e-24, jnp.sqrt(variance), 1.0)
        return Sketch(last, mean_life, last / inverse, last * jnp.exp(log), spread)

    def evaluate(self, position: list[Array]) -> Taylor:
        """The sums of d log h and of (d + c) H with their derivatives, as pairs; their difference if not profiled."""
        model, names = self.model, self.coordinates.names

        def one_row(time: Array, change: Array, at: list[Array], lane: tuple[Params, Array, Array]) -> Taylor:
            held = {**lane[0], **({self.multiplier: 1.0} if self.multiplier else {})}

            # Traced once, however many derivatives are taken.
            @jax.jit
            def hazards(point: list[Array]) -> tuple[Array, Array]:
                params = Coordinates(model, names, held, *lane[1:]).params(point)
                return model.log_hazard(params, time, change), model.cumulative_hazard(params, time, change)

            return taylor(hazards, at)

        def terms(time: Array, failed: Array, censored: Array, change: Array) -> Taylor:
            time, change = jnp.broadcast_arrays(time, change)
            every_row = jax.vmap(jax.vmap(with_shared_terms(one_row), (0, 0, None, None)))
            lane = (self.fixed, self.tally.longest_before, self.tally.longest_after)
            units = failed + censored
            fails, lasts = (jnp.broadcast_to(each, time.shape) for each in (failed > 0, (units > 0) & (time > 0)))

            def weigh(pair: tuple[Array, Array]) -> Array:
                # A weight of zero would not do: a row that says nothing may still evaluate to NaN.
                gained, lost = failed * jnp.where(fails, pair[0], 0.0), units * jnp.where(lasts, pair[1], 0.0)
                return (gained, lost) if self.multiplier else gained - lost

            return _map_entries(weigh, every_row(time, change, position, lane))

        return over_rows(terms, self.rows)  # type: ignore[no-any-return]

    def objective(self, sums: Taylor) -> Taylor:
        """The log-likelihood, from `evaluate`."""
        if not self.multiplier:
            return sums
        # Scaled to 1 first, because the sum of H can be too small to square.
        multiplier = self.failures / sums.value[1]
        relative = _map_entries(lambda pair: (pair[0], pair[1] * (multiplier / self.failures)), sums)
        profile = compose(lambda pair: pair[0] - self.failures * jnp.log(pair[1]), relative)
        value = sums.value[0] + self.failures * (jnp.log(multiplier) - 1)
        return profile._replace(value=jnp.where(self.is_within(sums, LARGEST_MULTIPLIER), value, jnp.nan))

    def is_within(self, sums: Taylor, factor: float) -> Array:
        """Whether the best multiplier, if there is one, lies within this factor of 1."""
        if not self.multiplier:
            return jnp.bool_(True)
        return (sums.value[1] * factor > self.failures) & (sums.value[1] < self.failures * factor)


def _map_entries(function: Callable[[Any], Any], at: Taylor) -> Taylor:
    hessian = [list(map(function, row)) for row in at.hessian]
    return Taylor(function(at.value), list(map(function, at.gradient)), hessian)
