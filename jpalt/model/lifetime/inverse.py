"""The time at which a cumulative hazard reaches a value, by Halley's method safeguarded with bisection.

Most life distributions are nearly straight on Weibull paper, log H against log t, so the search runs there. A
"position" is that of `support.position_of`: log t, for a support from 0 to infinity.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array, Condition, Numeric
from jpalt.model.support import POSITIVE, Support, position_of, time_of

_FURTHEST_POSITION = 700.0  # its exponential is near the largest float
_MOST_STEPS = 120
_LONGEST_FIRST_STEP = 40
# Halley's step is trusted only while it is at most this share of the step before.
_SHRINKAGE = 0.7
# The search ends with a step shorter than this. One of the third order leaves about its own cube behind.
_LAST_STEP = 1e-13
_LAST_SMOOTH_STEP = 2e-5

# Bounds on how much the slope may change over a step, as a share of itself. The lower keeps a logarithm finite, and
# the upper keeps a second derivative that is all rounding from stopping the search.
_SLOPE_CHANGE_RANGE = (-0.6, 1e3)
_NO_SLOPE_CHANGE = 1e-30


def invert(
    cumulative_hazard: Callable[[Array], Numeric],
    target: Numeric,
    *,
    guess: Numeric | None = None,
    support: Support = POSITIVE,
    smooth: bool = True,
) -> Array:
    """The time at which a rising function of time reaches `target`, element by element.

    Derivatives of any order, in the target and in whatever the function closes over, follow from the implicit
    function theorem.

    Args:
        cumulative_hazard: H(t).
        target: Zero or more. Zero gives the start of the support, and a value that is never reached gives its end.
        guess: A time inside the support from which to search. A close one saves a step or two.
        support: Where H is defined.
        smooth: False if H has corners, as it has at a change of stress. The search then confirms its last step.
    """
    start = jnp.asarray(0.0 if guess is None else lax.stop_gradient(position_of(guess, support)), float)
    start = jnp.where(jnp.abs(start) < _FURTHEST_POSITION, start, 0.0)
    shape = jnp.broadcast_shapes(jnp.shape(target), start.shape, jax.eval_shape(cumulative_hazard, start).shape)
    start = jnp.broadcast_to(start, shape)
    needs_search = (target > 0) & (target < math.inf)
    searched_target = jnp.where(needs_search, target, 1.0)
    tolerance = _LAST_SMOOTH_STEP if smooth else _LAST_STEP

    def log_ratio_to_target(position: Array) -> Array:
        ratio = cumulative_hazard(time_of(position, support)) / searched_target
        return jnp.log(jnp.where(ratio < 0, 0.0, ratio))  # rounding can leave an early H below zero

    def solve(function: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        reached = _search(function, start, needs_search, tolerance)
        # Where there is no root, the derivative is taken at the start, so that it stays finite.
        return jnp.where(_is_interior(reached), reached, start), reached

    root, reached = lax.custom_root(log_ratio_to_target, start, solve, _solve_tangent, has_aux=True)
    is_at_end = jnp.where(needs_search, reached, target) > 0
    time_without_root = jnp.where(is_at_end, support[1], support[0])
    time = jnp.where(needs_search & _is_interior(reached), time_of(root, support), time_without_root)
    return jnp.where((target >= 0) & ~jnp.isnan(reached), time, jnp.nan)


def _is_interior(position: Array) -> Array:
    return jnp.abs(position) < _FURTHEST_POSITION - 1


def _solve_tangent(linear: Callable[[Array], Array], change: Array) -> Array:
    slope = linear(jnp.ones_like(change))
    return change / jnp.where(slope > 0, slope, 1.0)


class _Search(NamedTuple):
    steps: Array | int
    position: Array
    low: Array  # the bracket of the root
    high: Array
    last_stride: Array  # zero once the search has ended
    has_had_value: Array  # whether the function has been other than NaN anywhere


def _search(function: Callable[[Array], Array], start: Array, needs_search: Condition, tolerance: float) -> Array:
    """The root of a rising function, an end of the range if it has none, or NaN if it has no values."""
    one = jnp.ones_like(start)

    def with_slope(position: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (position,), (one,))

    def advance(state: _Search) -> _Search:
        (value, slope), (_, curvature) = jax.jvp(with_slope, (state.position,), (one,))
        # A formula that breaks down does so at the extremes, so step back from them.
        root_is_later = (value < 0) | (jnp.isnan(value) & (state.position < 0))
        low = jnp.where(root_is_later, state.position, state.low)
        high = jnp.where(root_is_later, state.high, state.position)

        # Steps that do not shrink give way to bisection, which doubles its stride while the bracket is wide.
        halley = jnp.abs(_exponential_step(value, slope, curvature))
        width = high - low
        is_trusted = (slope > 0) & (slope < math.inf) & (halley < width) & (halley < _SHRINKAGE * state.last_stride)
        stride = jnp.where(is_trusted, halley, jnp.minimum(0.5 * width, 2 * state.last_stride))
        is_last = stride < jnp.where(is_trusted, tolerance, _LAST_STEP)

        is_searching = state.last_stride > 0
        moved = state.position + jnp.where(root_is_later, stride, -stride)
        position = jnp.where(is_searching, moved, state.position)
        last_stride = jnp.where(is_searching & ~is_last, stride, 0.0)
        return _Search(
            steps=state.steps + 1,
            position=position,
            low=low,
            high=high,
            last_stride=last_stride,
            has_had_value=state.has_had_value | ~jnp.isnan(value),
        )

    def is_unfinished(state: _Search) -> Array:
        return (state.steps < _MOST_STEPS) & jnp.any(state.last_stride > 0)

    first = _Search(
        steps=0,
        position=start,
        low=-_FURTHEST_POSITION * one,
        high=_FURTHEST_POSITION * one,
        last_stride=jnp.where(needs_search, _LONGEST_FIRST_STEP * one, 0.0),
        has_had_value=~((one > 0) & needs_search),
    )
    last = lax.while_loop(is_unfinished, advance, first)
    return jnp.where(last.has_had_value, last.position, jnp.nan)


def _exponential_step(value: Array, slope: Array, curvature: Array) -> Array:
    """The step to the root of the exponential curve with this value and these derivatives.

    Near the root it is Halley's step. Far from it, it is exact in the tails where log H itself grows exponentially.
    """
    over_slope = 1 / slope
    newton_step = -value * over_slope
    change = newton_step * curvature * over_slope
    change = jnp.where(jnp.abs(change) > _NO_SLOPE_CHANGE, jnp.clip(change, *_SLOPE_CHANGE_RANGE), _NO_SLOPE_CHANGE)
    return newton_step * jnp.log1p(change) / change
