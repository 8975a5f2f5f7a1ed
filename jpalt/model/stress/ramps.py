"""The history whose level moves in a straight line during each step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.base.forward_mode import differentiated_forwards
from jpalt.base.quadrature import NEARLY_ZERO, integrate, integrate_in_logarithm
from jpalt.model.lifetime.inverse import invert
from jpalt.model.stress.folding import Step, fold_steps, stacked
from jpalt.model.stress.history import TIME, Clock, Factor, History, Level, Steps

# The quadrature of the clock's rate must give the clock's own rise to this share, or else a peak was missed.
_MOST_MISSED = 1e-6
_ROUNDING = 1e-12


class Line(NamedTuple):
    """The level at the start of a step, and its slope in time."""

    level: Level
    slope: Level

    def after(self, elapsed: Numeric) -> Level:
        return jax.tree.map(lambda level, slope: level + slope * elapsed, self.level, self.slope)


@dataclass(frozen=True)
class RampHistory(History):
    levels: tuple[Level, ...]
    changes: tuple[Numeric, ...]
    slopes: tuple[Level, ...]

    def _fold(self, update: Callable[[Any, Step], Any], state: Any) -> Any:
        lines = list(map(Line, self.levels, self.slopes))
        return fold_steps(update, state, lines, self.changes, lambda line: line)

    def value_at(self, time: Numeric, of_level: Callable[[Level], Numeric]) -> Numeric:
        def update(earlier: Level, step: Step) -> Level:
            level = step.value.after(_spent(time, step.start, step.end))
            if step.is_first:
                return level
            return jax.tree.map(lambda new, old: jnp.where(time > step.start, new, old), level, earlier)

        return of_level(self._fold(update, None))

    def exposure(self, time: Numeric, factor: Factor, clock: Clock = TIME) -> Numeric:
        def update(total: Numeric, step: Step) -> Numeric:
            spent = _spent(time, step.start, step.end)
            if clock.is_time:
                return total + _over_time(factor, step.value, spent)
            start = jnp.where(spent > 0, step.start, 0.0)
            return total + differentiated_forwards(_against_clock, factor, clock, step.value, start, spent)

        return self._fold(update, 0.0)

    def time_of_exposure(self, exposure: Numeric, factor: Factor, clock: Clock = TIME) -> Numeric:
        return invert(lambda time: self.exposure(time, factor, clock), exposure, support=clock.support, smooth=False)

    def steps_until(self, time: Numeric) -> Steps:
        """Each step stands at the last level that it reached."""
        edges = [0.0, *self.changes, math.inf]
        lines = map(Line, self.levels, self.slopes)
        reached = [line.after(_spent(time, edges[k], edges[k + 1])) for k, line in enumerate(lines)]
        times = stacked(edges)
        return Steps(level=stacked(reached), start=times[:-1], end=times[1:])


def _spent(time: Numeric, start: Numeric, end: Numeric) -> Array:
    return jnp.where(time > start, jnp.where(time > end, end, time) - start, 0.0)


def _over_time(factor: Factor, line: Line, spent: Array) -> Array:
    """The integral of the factor over the time spent in one step."""
    # A step that has not begun may stand at a level of zero, where a law has no derivative.
    last = jax.tree.map(lambda level: jnp.where(spent > 0, level, 1.0), line.after(spent))
    mean = factor.mean_between(line.level, last)
    if mean is not None:
        return jnp.where(spent > 0, spent * mean, 0.0)

    def by_quadrature(factor: Factor, line: Line, spent: Array) -> Array:
        return integrate(lambda elapsed: [factor(line.after(elapsed))], spent)[0]

    integral: Array = differentiated_forwards(by_quadrature, factor, line, spent)
    return jnp.where(spent < math.inf, integral, math.inf)


def _against_clock(factor: Factor, clock: Clock, line: Line, start: Array, spent: Array) -> Array:
    """The integral of the factor times the clock's rate over one step. That rate may be infinite at time zero."""

    def integrands(time: Array) -> list[Array]:
        rate = jnp.exp(clock.log_rate(time))
        weighted = rate * factor(line.after(time - start))
        # A formula breaks down only where it has underflowed, and the check below would see if it had not.
        return [jnp.where(rate > 0, each, 0.0) for each in (weighted, rate)]

    earliest = jnp.maximum(start, NEARLY_ZERO)
    latest = jnp.maximum(start + spent, earliest)
    integral, rise = integrate_in_logarithm(integrands, earliest, latest)
    at_earliest = clock.reading(earliest)
    at_latest = clock.reading(latest)
    is_sound = jnp.abs(rise - (at_latest - at_earliest)) <= _MOST_MISSED * rise + _ROUNDING * at_latest
    before_earliest = jnp.where((start == 0) & (at_earliest > 0), factor(line.after(earliest)) * at_earliest, 0.0)
    total = jnp.where(is_sound, integral + before_earliest, math.nan)
    return jnp.where(spent > 0, jnp.where(at_latest < math.inf, total, math.inf), 0.0)
