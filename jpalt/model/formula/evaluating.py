"""An expression as a function in plain JAX."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from jpalt.base import numerics, special
from jpalt.base.arrays import Array
from jpalt.model.formula.algebra import Node, ordered

_TINY = 1e-100  # above this, even the square in a second derivative cannot underflow
_SMALL_CHANGE = 1e-3
_GAUSS_NODES = (0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12))


def evaluate(root: Node, time: Array, values: Sequence[Array]) -> Array:
    """The expression at a time and at the parameters' values, element by element."""
    known: dict[Node, Array] = {}
    for node in ordered(root, leaf="slope"):
        if node.op == "slope":
            along_time = functools.partial(evaluate, node.args[0], values=values)
            known[node] = jax.jvp(along_time, (time,), (jnp.ones_like(time),))[1]
        elif not node.args:
            known[node] = time if node.op == "time" else node.detail if node.op == "number" else values[node.detail[0]]
        else:
            detail = () if node.detail is None else (node.detail,)
            known[node] = _OPERATIONS[node.op](*detail, *(known[arg] for arg in node.args))
    return known[root]


def _log1mexp(x: Array, log_if_tiny: Array | None = None) -> Array:
    if log_if_tiny is None:
        return numerics.log1mexp(x)
    tiny = jnp.abs(x) < _TINY
    return jnp.where(tiny, log_if_tiny, numerics.log1mexp(jnp.where(tiny, 1.0, x)))


def _rise(name: str, *args: Array) -> Array:
    """f(start + change) - f(start). For a small change it is the integral of the slope, by Gauss's rule."""
    *others, start, change = args
    function = functools.partial(_OPERATIONS[name], *others)
    small = jnp.abs(change) < _SMALL_CHANGE
    step = jnp.where(small, change, 0.0)
    integral = sum(jax.jvp(function, (start + share * step,), (0.5 * step,))[1] for share in _GAUSS_NODES)
    return jnp.where(small, integral, function(start + change) - function(start))


def _series(order: int, direct: Array, change: Array, *coefficients: Array) -> Array:
    """A Taylor series where its last two terms show that it has converged, and the direct sum elsewhere."""
    size, last = jnp.abs(change), len(coefficients) - 1
    tails = [jnp.abs(coefficients[k]) * size**k * 1e3**k for k in (last - 1, last)]
    near = (tails[0] + tails[1] < jnp.abs(coefficients[0])) & (
        jnp.abs(coefficients[1]) * size < jnp.abs(coefficients[0])
    )
    change = jnp.where(near, change, 0.0)
    return jnp.where(near, change**order * numerics.polynomial(change, coefficients), direct)


def _power(power: int, x: Array) -> Array:
    return x**power if power > 0 else (1 / x) ** -power if power < -1 else 1 / x


_OPERATIONS: dict[str, Callable[..., Array]] = {
    "sum": lambda *terms: functools.reduce(operator.add, terms),
    "product": lambda *factors: functools.reduce(operator.mul, factors),
    "power": _power,
    "elapsed": lambda start, time: time - start,
    "exp": jnp.exp,
    "expm1": numerics.expm1,
    "log": jnp.log,
    "log1p": jnp.log1p,
    "log1mexp": _log1mexp,
    "log_of_pair": numerics.log_near_one,
    "softplus": numerics.softplus,
    "sin": jnp.sin,
    "atan": jnp.arctan,
    "acot": lambda x: jnp.arctan2(1.0, x),
    "log_gamma": special.log_gamma,
    "normal_log_hazard": lambda x: special.normal_hazards(x)[0],
    "normal_hazard": lambda x: special.normal_hazards(x)[1],
    "normal_quantile": special.inverse_normal_hazard,
    "gamma_lower": lambda shape, x: -special.gamma_logs(shape, x)[0],
    "gamma_upper": lambda shape, x: -special.gamma_logs(shape, x)[1],
    "rise": _rise,
    "series": _series,
}
