"""Whether a family is a distribution at given values of its parameters, as a kernel can ask of each estimate.

A family is checked once, at typical values. But many printed formulas are distributions only for some values, and the
likelihood sees them only at the sample's times. So this follows the survival function S across the whole support, with
short steps through the body of the distribution and long ones through its tails. A "position" is that of
`support.position_of`. A rise that lies wholly between two steps is missed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array, Numeric
from jpalt.model.support import Support, time_of

_FURTHEST_POSITION = 70.0  # times from 1e-30 to 1e30
_MOST_STEPS = 2_000

# A step is this multiple of -log(the smaller tail), within bounds.
_STEP_PER_LOG_TAIL = 0.25
_STEP_RANGE = (0.2, 12.0)
# It is halved, down to the shortest, while S falls by more than this over it, or has no value at its end.
_LARGEST_FALL = 0.1
_SHORTEST_STEP = 1e-3

# A change in S, or a slope in the position, that rounding cannot explain even in a carelessly written formula
_VISIBLE = 1e-7
_INVISIBLE = 1e-13


class _Walk(NamedTuple):
    steps: Array
    position: Array
    step: Array  # the next to try
    survival: Array  # at the position
    least_survival: Array  # so far
    is_falling: Array  # whether S falls visibly at the position
    has_had_value: Array
    is_valid: Array


def is_survival_function(cumulative_hazard: Callable[[Array], Numeric], support: Support) -> Array:
    """Whether exp(-H) falls from 1, never rises, and never passes below 0. It takes one sample's H."""

    def survival_at(position: Array) -> Array:
        return jnp.exp(-cumulative_hazard(time_of(position, support)))

    def advance(walk: _Walk) -> _Walk:
        position = walk.position + walk.step
        survival, slope = jax.jvp(survival_at, (position,), (jnp.ones_like(position),))
        has_value = ~jnp.isnan(survival)
        rises = (survival > walk.least_survival + _VISIBLE) | ((slope > _VISIBLE) & (slope < math.inf))

        # Below zero S has no logarithm, so H is NaN. But a formula may also just overflow in a tail, or at the first
        # times of all. Only an S that is still falling when its values end has passed through zero.
        has_survivors = walk.has_had_value & (walk.survival > _INVISIBLE)
        is_too_long = jnp.where(has_value, walk.survival - survival > _LARGEST_FALL, has_survivors)
        retries = is_too_long & (walk.step > _SHORTEST_STEP)
        values_end = ~has_value & walk.has_had_value & ~retries
        passes_zero = values_end & walk.is_falling

        moves = has_value & ~retries
        next_step = jnp.where(has_value, jnp.minimum(2 * walk.step, _step_from(survival, walk.survival)), walk.step)
        return _Walk(
            steps=walk.steps + 1,
            position=jnp.where(retries, walk.position, jnp.where(values_end, _FURTHEST_POSITION, position)),
            step=jnp.where(retries, walk.step / 2, next_step),
            survival=jnp.where(moves, survival, walk.survival),
            least_survival=jnp.where(moves, jnp.minimum(survival, walk.least_survival), walk.least_survival),
            is_falling=jnp.where(moves, (slope < -_VISIBLE) & (survival < 0.5), walk.is_falling),
            has_had_value=walk.has_had_value | moves,
            is_valid=~(rises | passes_zero),
        )

    def is_unfinished(walk: _Walk) -> Array:
        return walk.is_valid & (walk.position < _FURTHEST_POSITION) & (walk.steps < _MOST_STEPS)

    first = _Walk(
        steps=jnp.zeros(()),
        position=jnp.full((), -_FURTHEST_POSITION),
        step=jnp.full((), _STEP_RANGE[1]),
        survival=jnp.ones(()),
        least_survival=jnp.ones(()),
        is_falling=jnp.bool_(False),
        has_had_value=jnp.bool_(False),
        is_valid=jnp.bool_(True),
    )
    return lax.while_loop(is_unfinished, advance, first).is_valid


def _step_from(survival: Array, survival_before: Array) -> Array:
    smaller_tail = jnp.minimum(survival, jnp.abs(1 - survival))
    step = jnp.clip(-_STEP_PER_LOG_TAIL * jnp.log(smaller_tail), *_STEP_RANGE)
    # Where some units never fail, S levels off in what would otherwise count as the body.
    is_level = jnp.abs(survival - survival_before) < _INVISIBLE
    return jnp.where(is_level, _STEP_RANGE[1], step)
