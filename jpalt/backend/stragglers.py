"""Keeps an XLA batch's lanes at work.

Under plain `vmap`, a loop turns for every sample until the slowest is done. Here each turn gathers the samples that
still run, and works on those alone.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.backend.jax_internals import Literal, constants, jaxpr_as_fun, jaxprs_in_params, opened, repeat_equation

# Shapes are fixed, so a turn takes its samples a tile at a time. A batch has this many tiles, of at least this size.
_TILES = 8
_LEAST_TILE = 16
_LOOPS = ("while", "scan", "over_rows")


def evaluate(jaxpr: Any, wanted: Any, *arguments: Any) -> list[Any]:
    """One sample's jaxpr, with loops that pack their stragglers under `vmap`. They skip a sample not `wanted`."""
    body = opened(jaxpr)
    known = dict(zip([*body.constvars, *body.invars], [*constants(jaxpr), *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [each.val if isinstance(each, Literal) else known[each] for each in atoms]

    for equation in body.eqns:
        results = _evaluate_equation(equation, wanted, read(equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
    return read(body.outvars)


def _evaluate_equation(equation: Any, wanted: Any, inputs: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    if _is_heavy_loop(equation):
        return _Loop(**equation.params).run(wanted, inputs)
    if name == "jit" and _holds(equation, _is_heavy_loop):
        return evaluate(equation.params["jaxpr"], wanted, *inputs)
    if name == "cond" and _holds(equation, _is_heavy_loop):
        taken, *operands = inputs
        branches = [
            functools.partial(evaluate, branch, wanted & (taken == number))
            for number, branch in enumerate(equation.params["branches"])
        ]
        return lax.switch(taken, branches, *operands)
    return repeat_equation(equation, inputs)


def _holds(equation: Any, test: Callable[[Any], bool]) -> bool:
    """Whether any equation within this one, at any depth, passes the test."""
    inner = (each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return any(test(each) or _holds(each, test) for each in inner)


def _is_heavy_loop(equation: Any) -> bool:
    """Packing pays in a loop of unknown length that holds another loop."""
    if equation.primitive.name != "while" or equation.effects:
        return False
    is_already_mapped = equation.params["cond_jaxpr"].out_avals[0].shape != ()
    return not is_already_mapped and _holds(equation, lambda each: each.primitive.name in _LOOPS)


class _Batch(NamedTuple):
    """Which samples still run, and the loop's state for every sample."""

    running: Any
    state: list[Any]


class _Loop(NamedTuple):
    """The parameters of a `while`. Its operands are the test's constants, the body's constants, and the state."""

    cond_jaxpr: Any
    body_jaxpr: Any
    cond_nconsts: int
    body_nconsts: int

    def run(self, wanted: Any, operands: list[Any]) -> list[Any]:
        loop = jax.custom_batching.custom_vmap(functools.partial(_Loop._alone, self))
        loop.def_vmap(self._packed)
        arrays = [jnp.asarray(each) for each in operands]
        fixed_count = self.cond_nconsts + self.body_nconsts
        return loop(wanted, arrays[:fixed_count], arrays[fixed_count:])

    def _goes_on(self, fixed: list[Any], state: list[Any]) -> Any:
        return jaxpr_as_fun(self.cond_jaxpr)(*fixed[: self.cond_nconsts], *state)[0]

    def _turn(self, wanted: Any, fixed: list[Any], state: list[Any]) -> _Batch:
        state = evaluate(self.body_jaxpr, wanted, *fixed[self.cond_nconsts :], *state)
        return _Batch(running=self._goes_on(fixed, state), state=state)

    def _alone(self, wanted: Any, fixed: list[Any], state: list[Any]) -> list[Any]:
        def turn(state: list[Any]) -> list[Any]:
            return jaxpr_as_fun(self.body_jaxpr)(*fixed[self.cond_nconsts :], *state)

        return lax.while_loop(lambda state: wanted & self._goes_on(fixed, state), turn, state)

    def _packed(
        self, count: int, is_mapped: Any, wanted: Any, fixed: list[Any], state: list[Any]
    ) -> tuple[list[Any], list[bool]]:
        """The loop for `count` samples. `is_mapped` says which arrays of the other arguments have them on an axis."""
        _, fixed_is_mapped, state_is_mapped = is_mapped
        fixed_axes = [0 if each else None for each in fixed_is_mapped]
        state = [
            each if has_axis else jnp.broadcast_to(each, (count, *each.shape))
            for each, has_axis in zip(state, state_is_mapped, strict=True)
        ]
        size = min(max(count // _TILES, _LEAST_TILE), count)

        def turn_tile(order: Any, number: Any, batch: _Batch) -> _Batch:
            # The last tile is filled up with the position `count`, whose results are dropped.
            chosen = lax.dynamic_slice_in_dim(order, number * size, size)
            is_sample = chosen < count
            source = jnp.where(is_sample, chosen, chosen[0])
            own = [each if axis is None else each[source] for each, axis in zip(fixed, fixed_axes, strict=True)]
            tile = jax.vmap(self._turn, (0, fixed_axes, 0))(is_sample, own, [each[source] for each in batch.state])
            return jax.tree.map(lambda whole, part: whole.at[chosen].set(part, mode="drop"), batch, tile)

        def turn_all(batch: _Batch) -> _Batch:
            order = jnp.flatnonzero(batch.running, size=count + size, fill_value=count)
            tiles = (batch.running.sum() + size - 1) // size
            return lax.fori_loop(0, tiles, functools.partial(turn_tile, order), batch)

        first = _Batch(running=wanted & jax.vmap(self._goes_on, (fixed_axes, 0))(fixed, state), state=state)
        last = lax.while_loop(lambda batch: batch.running.any(), turn_all, first)
        return last.state, [True] * len(state)
