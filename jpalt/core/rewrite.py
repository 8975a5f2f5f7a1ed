"""Swaps the slow elementary functions of a traced computation for those of `fastmath`.

Formulas, users' included, are written with plain `jax.numpy`. The swap comes after differentiation, so the
derivatives are autodiff's own; the result should not be differentiated again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal

from jpalt.core import fastmath
from jpalt.model.numerics import Array

_REPLACEMENTS: dict[str, Callable[..., Array]] = {
    "log": fastmath.log,
    "log1p": fastmath.log1p,
    "expm1": fastmath.expm1,
    "pow": fastmath.power,
    "log_of_pair": fastmath.log_of_pair,
}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "closed_call": "call_jaxpr"}
_CONTROL_FLOW = {"while", "scan", "cond"}


def with_fast_math(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, of arrays and pytrees of them, with vectorised float64 logarithms and powers."""

    @functools.wraps(function)
    def rewritten(*args: Any, **kwargs: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args, **kwargs)
        return jax.tree.unflatten(jax.tree.structure(shapes), _run(traced, *jax.tree.leaves((args, kwargs))))

    return rewritten


def _run(closed: ClosedJaxpr, *args: Array) -> list[Array]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(variables: Sequence[Any]) -> list[Array]:
        return [each.val if isinstance(each, Literal) else known[each] for each in variables]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _apply(equation: Any, inputs: list[Array]) -> Sequence[Array]:
    primitive, options = equation.primitive, equation.params
    name = options["name"] if primitive.name == "jit" and options["name"] == "log_of_pair" else primitive.name
    if name in _REPLACEMENTS and all(each.aval.dtype == jnp.float64 for each in equation.invars):
        return [_REPLACEMENTS[name](*map(jnp.asarray, inputs))]
    if primitive.name in _CALLS:
        return _run(options[_CALLS[primitive.name]], *inputs)
    if name in _CONTROL_FLOW:
        options = {key: _rewritten_option(value) for key, value in options.items()}
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(options))
    return outputs if primitive.multiple_results else [outputs]


def _rewritten_option(value: Any) -> Any:
    if isinstance(value, ClosedJaxpr):
        return jax.make_jaxpr(functools.partial(_run, value))(*value.in_avals)
    return tuple(map(_rewritten_option, value)) if type(value) is tuple else value
