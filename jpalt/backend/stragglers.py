"""Keeps an XLA batch's lanes at work. Under plain `vmap`, a loop turns for every sample until the slowest is done."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal, jaxpr_as_fun, jaxprs_in_params

# A turn takes the samples that still run a tile at a time. A tile is this fraction of the batch, or this many.
_TILES, _LEAST_TILE = 8, 16
_LOOPS = ("while", "scan", "over_rows")


def evaluate(closed: Any, wanted: Any, *arguments: Any) -> list[Any]:
    """One sample's jaxpr, with loops that pack their stragglers under `vmap`. They skip a sample not `wanted`."""
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [each.val if isinstance(each, Literal) else known[each] for each in atoms]

    for equation in jaxpr.eqns:
        primitive, options, inputs = equation.primitive, equation.params, read(equation.invars)
        if primitive.name == "while" and _is_heavy(equation):
            outputs = _packed_while(wanted, inputs, **options)
        elif primitive.name == "jit" and _holds(equation, _is_heavy):
            outputs = evaluate(options["jaxpr"], wanted, *inputs)
        elif primitive.name == "cond" and _holds(equation, _is_heavy):
            branches = [
                functools.partial(evaluate, each, wanted & (inputs[0] == n))
                for n, each in enumerate(options["branches"])
            ]
            outputs = lax.switch(inputs[0], branches, *inputs[1:])
        else:
            outputs = primitive.bind(*inputs, **primitive.get_bind_params(options))
            outputs = outputs if primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _holds(equation: Any, test: Callable[[Any], bool]) -> bool:
    return any(test(each) or _holds(each, test) for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns)


def _is_heavy(equation: Any) -> bool:
    if equation.primitive.name != "while" or equation.effects or equation.params["cond_jaxpr"].out_avals[0].shape:
        return False
    return _holds(equation, lambda each: each.primitive.name in _LOOPS)


def _packed_while(
    wanted: Any, inputs: list[Any], cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> list[Any]:
    def goes_on(fixed: list[Any], state: list[Any]) -> Any:
        return jaxpr_as_fun(cond_jaxpr)(*fixed[:cond_nconsts], *state)[0]

    def turn(wanted: Any, fixed: list[Any], state: list[Any]) -> tuple[Any, list[Any]]:
        state = evaluate(body_jaxpr, wanted, *fixed[cond_nconsts:], *state)
        return goes_on(fixed, state), state

    def plain(wanted: Any, fixed: list[Any], state: list[Any]) -> list[Any]:
        body = functools.partial(jaxpr_as_fun(body_jaxpr), *fixed[cond_nconsts:])
        return lax.while_loop(lambda state: wanted & goes_on(fixed, state), lambda state: body(*state), state)

    loop = jax.custom_batching.custom_vmap(plain)

    @loop.def_vmap
    def packed(count: int, mapped: Any, wanted: Any, fixed: list[Any], state: list[Any]) -> tuple[Any, list[bool]]:
        axes, size = [0 if each else None for each in mapped[1]], min(max(count // _TILES, _LEAST_TILE), count)
        state = [x if own else jnp.broadcast_to(x, (count, *x.shape)) for x, own in zip(state, mapped[2], strict=True)]

        def tile(order: Any, number: Any, carry: Any) -> Any:
            chosen = lax.dynamic_slice_in_dim(order, number * size, size)
            source = jnp.where(chosen < count, chosen, chosen[0])
            own = [x if axis is None else x[source] for x, axis in zip(fixed, axes, strict=True)]
            new = jax.vmap(turn, (0, axes, 0))(chosen < count, own, [x[source] for x in carry[1]])
            return jax.tree.map(lambda whole, part: whole.at[chosen].set(part, mode="drop"), carry, new)

        def every_tile(carry: Any) -> Any:
            order = jnp.flatnonzero(carry[0], size=count + size, fill_value=count)
            return lax.fori_loop(0, (carry[0].sum() + size - 1) // size, functools.partial(tile, order), carry)

        running = wanted & jax.vmap(goes_on, (axes, 0))(fixed, state)
        return lax.while_loop(lambda carry: carry[0].any(), every_tile, (running, state))[1], [True] * len(state)

    values = [jnp.asarray(each) for each in inputs]
    return loop(wanted, values[: cond_nconsts + body_nconsts], values[cond_nconsts + body_nconsts :])  # type: ignore[no-any-return]
