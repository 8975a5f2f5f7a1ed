"""The history whose level is constant during each step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from jpalt.base.arrays import Numeric
from jpalt.model.stress.folding import Step, fold_steps, stacked
from jpalt.model.stress.history import TIME, Clock, Factor, History, Level, Steps


class _Progress(NamedTuple):
    """How far a unit has come by the end of a step: its exposure, and the reading of the clock."""

    exposure: Numeric = 0.0
    reading: Numeric = 0.0


@dataclass(frozen=True)
class StepHistory(History):
    levels: tuple[Level, ...]
    changes: tuple[Numeric, ...] = ()

    def fold(self, update: Callable[[Any, Step], Any], state: Any, of_level: Callable[[Level], Any]) -> Any:
        """Pass `state` through `update` for each step in turn. Each step's value is `of_level` of its level."""
        return fold_steps(update, state, self.levels, self.changes, of_level)

    def value_at(self, time: Numeric, of_level: Callable[[Level], Numeric]) -> Numeric:
        def update(value: Numeric, step: Step) -> Numeric:
            return step.value if step.is_first else jnp.where(time > step.start, step.value, value)

        return self.fold(update, 0.0, of_level)

    def exposure(self, time: Numeric, factor: Factor, clock: Clock = TIME) -> Numeric:
        def update(before: _Progress, step: Step) -> _Progress:
            if step.is_last:
                reading = clock.reading(time)
            else:
                reading = clock.reading_at_change(jnp.where(time > step.end, step.end, time))
            if step.is_first:
                return _Progress(exposure=step.value * reading, reading=reading)
            rise = jnp.where(time > step.start, reading - before.reading, 0.0)
            return _Progress(exposure=before.exposure + step.value * rise, reading=reading)

        return self.fold(update, _Progress(), factor).exposure

    def time_of_exposure(self, exposure: Numeric, factor: Factor, clock: Clock = TIME) -> Numeric:
        def update(state: tuple[Numeric, _Progress], step: Step) -> tuple[Numeric, _Progress]:
            answer, before = state
            if step.is_first:
                answer = exposure / step.value
            else:
                has_begun = (step.start < math.inf) & (exposure > before.exposure)
                answer = jnp.where(has_begun, before.reading + (exposure - before.exposure) / step.value, answer)
            if step.is_last:
                return answer, before
            # An end that never comes is read at zero, which keeps infinities out of the derivatives.
            reading = clock.reading_at_change(jnp.where(step.end < math.inf, step.end, 0.0))
            reached = before.exposure + step.value * (reading - before.reading)
            return answer, _Progress(exposure=reached, reading=reading)

        answer, _ = self.fold(update, (0.0, _Progress()), factor)
        return clock.time_at(answer)

    def steps_until(self, time: Numeric) -> Steps:
        edges = stacked((0.0, *self.changes, math.inf))
        return Steps(level=stacked(self.levels), start=edges[:-1], end=edges[1:])
