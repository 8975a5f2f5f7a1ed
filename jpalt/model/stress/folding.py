"""A loop over the steps of a history, written once for any number of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array, Numeric

# Up to this many steps are unrolled, which runs fastest. More become a loop, whose code does not grow with them.
MOST_UNROLLED_STEPS = 8

State = TypeVar("State")


class Step(NamedTuple):
    """One step of a history.

    Attributes:
        value: What the caller made of the step's level.
        is_first: Known while tracing, so that the first step need not test whether it has begun.
        is_last: Likewise. The last step never ends.
    """

    value: Any
    start: Numeric
    end: Numeric
    is_first: bool = False
    is_last: bool = False


def fold_steps(
    update: Callable[[State, Step], State],
    state: State,
    levels: Sequence[Any],
    changes: Sequence[Numeric],
    of_level: Callable[[Any], Any],
) -> State:
    """Pass `state` through `update` for each step in turn. Each step's value is `of_level` of its level."""
    edges = [0.0, *changes, math.inf]
    last = len(changes)

    def step_at(place: int) -> Step:
        value = of_level(levels[place])
        return Step(value, edges[place], edges[place + 1], is_first=place == 0, is_last=place == last)

    if len(levels) <= MOST_UNROLLED_STEPS:
        for place in range(len(levels)):
            state = update(state, step_at(place))
        return state

    def update_inner(state: State, step: tuple[Any, Array, Array]) -> State:
        return update(state, Step(*step))

    times = stacked(changes)
    values = jax.vmap(of_level)(stacked(levels[1:-1]))
    state = update(state, step_at(0))
    state = scan_broadcasting(update_inner, state, (values, times[:-1], times[1:]))
    return update(state, step_at(last))


@jax.jit
def stacked(by_step: Sequence[Any]) -> Any:
    """One value for each step, on a new first axis. It is jitted so that a long history is traced only once."""
    return jax.tree.map(lambda *values: jnp.stack(jnp.broadcast_arrays(*values)), *by_step)


def scan_broadcasting(update: Callable[[State, Any], State], state: State, items: Any) -> State:
    """`lax.scan` for a state that broadcasts against the items, and so is first widened to its final shape."""
    first_item = jax.tree.map(lambda each: each[0], items)

    def widened(value: Numeric, like: jax.ShapeDtypeStruct) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, like.dtype), like.shape)

    def shapes(state: State) -> list[tuple[int, ...]]:
        return [jnp.shape(leaf) for leaf in jax.tree.leaves(state)]

    # One part of the state can widen another on the next turn.
    while True:
        wider = jax.tree.map(widened, state, jax.eval_shape(update, state, first_item))
        if shapes(wider) == shapes(state):
            return lax.scan(lambda state, item: (update(state, item), None), wider, items)[0]
        state = wider
