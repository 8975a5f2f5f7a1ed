"""The time at which a cumulative hazard reaches a value, by a safeguarded search of the third order.

Most life distributions are nearly straight on Weibull paper, log H against log t, so the search runs there.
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

_REACH = 700.0  # of the logarithm of a time
_MOST_STEPS = 120
# A step of the third order leaves about its own cube behind.
_LAST_SMOOTH_STEP = 2e-5
_LAST_STEP = 1e-13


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
    start = jnp.where(jnp.abs(start) < _REACH, start, 0.0)
    shape = jnp.broadcast_shapes(jnp.shape(target), start.shape, jax.eval_shape(cumulative_hazard, start).shape)
    start = jnp.broadcast_to(start, shape)
    wanted = (target > 0) & (target < math.inf)
    usable = jnp.where(wanted, target, 1.0)

    def log_ratio(position: Array) -> Array:
        ratio = cumulative_hazard(time_of(position, support)) / usable
        return jnp.log(jnp.where(ratio < 0, 0.0, ratio))  # rounding can leave an early H below zero

    def solve(function: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        end = _search(function, start, wanted, _LAST_SMOOTH_STEP if smooth else _LAST_STEP)
        return jnp.where(jnp.abs(end) < _REACH - 1, end, start), end

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return change / jnp.where(slope > 0, slope, 1.0)

    root, end = lax.custom_root(log_ratio, start, solve, divide, has_aux=True)
    edge = jnp.where(jnp.where(wanted, end, target) > 0, support[1], support[0])
    time = jnp.where(wanted & (jnp.abs(end) < _REACH - 1), time_of(root, support), edge)
    return jnp.where((target >= 0) & ~jnp.isnan(end), time, jnp.nan)


class _Bracket(NamedTuple):
    position: Array
    low: Array
    high: Array
    last_step: Array  # its size; zero once the search has ended
    seen: Array  # whether the function has had a value anywhere


def _search(function: Callable[[Array], Array], start: Array, wanted: Condition, tolerance: float) -> Array:
    """The root of a rising function, an end of the range if it has none, or NaN if it has no values."""
    one = jnp.ones_like(start)

    def with_slope(position: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (position,), (one,))

    def advance(state: tuple[Array | int, _Bracket]) -> tuple[Array | int, _Bracket]:
        count, (position, low, high, last_step, seen) = state
        (miss, slope), (_, bend) = jax.jvp(with_slope, (position,), (one,))
        # A formula that breaks down does so at the extremes, so step back from them.
        early = (miss < 0) | (jnp.isnan(miss) & (position < 0))
        low, high = jnp.where(early, position, low), jnp.where(early, high, position)
        step = _exponential_step(miss, slope, bend)
        size, room = jnp.abs(step), high - low
        # Steps that do not shrink give way to bisection, which doubles its stride while the bracket is wide.
        trusted = (slope > 0) & (slope < math.inf) & (size < room) & (size < 0.7 * last_step)
        stride = jnp.where(trusted, size, jnp.minimum(0.5 * room, 2 * last_step))
        ends = stride < jnp.where(trusted, tolerance, _LAST_STEP)
        moving = last_step > 0
        position = jnp.where(moving, position + jnp.where(early, stride, -stride), position)
        last_step = jnp.where(moving & ~ends, stride, 0.0)
        return count + 1, _Bracket(position, low, high, last_step, seen | ~jnp.isnan(miss))

    def unfinished(state: tuple[Array | int, _Bracket]) -> Array:
        return (state[0] < _MOST_STEPS) & jnp.any(state[1].last_step > 0)

    first = _Bracket(start, -_REACH * one, _REACH * one, jnp.where(wanted, 40 * one, 0.0), ~((one > 0) & wanted))
    state: tuple[Array | int, _Bracket] = (0, first)
    last = lax.while_loop(unfinished, advance, state)[1]
    return jnp.where(last.seen, last.position, jnp.nan)


def _exponential_step(miss: Array, slope: Array, bend: Array) -> Array:
    """The root of the exponential curve with this value and these derivatives.

    Near the root it is Halley's step. Far from it, it is exact in the tails where log H itself grows exponentially.
    """
    inverse = 1 / slope
    newton = -miss * inverse
    x = newton * bend * inverse
    # The upper bound keeps a second derivative that is all rounding from stopping the search.
    x = jnp.where(jnp.abs(x) > 1e-30, jnp.clip(x, -0.6, 1e3), 1e-30)
    return newton * jnp.log1p(x) / x
