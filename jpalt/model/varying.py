"""A life whose parameters change from one step of stress to the next."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.model.lifetime import Lifetime
from jpalt.model.stress import Level, StepHistory
from jpalt.model.stress.folding import Step
from jpalt.model.support import time_inside


class State(NamedTuple):
    """A unit at some time. Its age is the time at which the lifetime of the step that it is in is read."""

    age: Numeric = 0.0
    cumulative_hazard: Numeric = 0.0
    log_hazard: Numeric = 0.0


@dataclass(frozen=True)
class VaryingLife:
    """Each step has a distribution of its own, which the step's factor then accelerates.

    Attributes:
        keeps_age: True for the hazard effect, under which a unit enters a step at its true age, and the factor
            multiplies the hazard. Otherwise it enters at the age at which the step's distribution has the cumulative
            hazard that the unit has gathered, as in Nelson's cumulative exposure model, and the factor speeds up time.
        values_at: The lifetime's parameters at a level.
        log_factor_at: The logarithm of the acceleration at a level.
    """

    lifetime: Lifetime
    keeps_age: bool
    history: StepHistory
    values_at: Callable[[Level], list[Numeric]]
    log_factor_at: Callable[[Level], Numeric]

    def at(self, time: Numeric) -> State:
        state: State = self._fold(lambda before, step: self._advanced(before, step, time), State())
        return state

    def time_at(self, cumulative_hazard: Numeric) -> Numeric:
        def update(found: tuple[Numeric, State], step: Step) -> tuple[Numeric, State]:
            answer, before = found
            has_begun = step.is_first or (step.start < math.inf) & (cumulative_hazard > before.cumulative_hazard)
            # In a step that is not the answer's, a stand-in keeps the derivatives finite.
            wanted = jnp.where(has_begun, cumulative_hazard, before.cumulative_hazard + 1)
            answer = jnp.where(has_begun, self._time_in_step(before, step, wanted), answer)
            if step.is_last:
                return answer, before
            return answer, self._advanced(before, step, jnp.where(step.end < math.inf, step.end, 0.0))

        answer, _ = self._fold(update, (0.0, State()))
        return answer

    def _fold(self, update: Callable[[Any, Step], Any], state: Any) -> Any:
        return self.history.fold(update, state, lambda level: (self.values_at(level), self.log_factor_at(level)))

    def _advanced(self, before: State, step: Step, time: Numeric) -> State:
        """The unit at `time`, or at the end of the step if that comes first."""
        values, log_factor = step.value
        has_begun = time > step.start
        stop = time if step.is_last else jnp.where(time > step.end, step.end, time)
        spent = jnp.where(has_begun, stop - step.start, 0.0)
        entry = self._age_on_entry(before, step)
        speed = 1.0 if self.keeps_age else jnp.exp(log_factor)
        age = jnp.where(spent > 0, entry + speed * spent, time_inside(self.lifetime.support))
        reached = self.lifetime.cumulative_hazard(age, *values)
        if self.keeps_age:
            rise = reached if step.is_first else reached - self._reached(entry, values)
            reached = before.cumulative_hazard + jnp.exp(log_factor) * rise
        after = State(
            age=age, cumulative_hazard=reached, log_hazard=self.lifetime.log_hazard(age, *values) + log_factor
        )
        return State._make(jnp.where(spent > 0, new, old) for new, old in zip(after, before, strict=True))

    def _time_in_step(self, before: State, step: Step, cumulative_hazard: Numeric) -> Numeric:
        values, log_factor = step.value
        entry = self._age_on_entry(before, step)
        if self.keeps_age:
            rise = (cumulative_hazard - before.cumulative_hazard) * jnp.exp(-log_factor)
            return self.lifetime.time_at(self._reached(entry, values) + rise, *values)
        spent = (self.lifetime.time_at(cumulative_hazard, *values) - entry) * jnp.exp(-log_factor)
        return jnp.where(step.start < math.inf, step.start, 0.0) + spent

    def _age_on_entry(self, before: State, step: Step) -> Numeric:
        if step.is_first or self.keeps_age:
            return before.age
        # A unit that has gathered no hazard yet, as before a threshold, has only its age to carry over.
        has_hazard = before.cumulative_hazard > 0
        equivalent = self.lifetime.time_at(jnp.where(has_hazard, before.cumulative_hazard, 1.0), *step.value[0])
        return jnp.where(has_hazard, equivalent, before.age)

    def _reached(self, age: Numeric, values: list[Numeric]) -> Array:
        """The lifetime's cumulative hazard, where an age of zero must not reach formulas that take its logarithm."""
        harmless = jnp.where(age > 0, age, time_inside(self.lifetime.support))
        return jnp.where(age > 0, self.lifetime.cumulative_hazard(harmless, *values), 0.0)
