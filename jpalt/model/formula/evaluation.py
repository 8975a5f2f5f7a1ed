"""An expression as a function in plain JAX."""

from __future__ import annotations

import functools
import math
import operator
import sys
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from jpalt.base import numerics, special
from jpalt.base.arrays import Array
from jpalt.model.formula.algebra import Node, is_nonnegative_parameter, subexpressions

_TINY = 1e-100  # above this, even the square in a second derivative cannot underflow

# The two-point Gauss-Legendre rule on (0, 1), the widest interval that it is tried on, and the error that it may have
_GAUSS_NODES = (0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12))
_WIDEST_GAUSS_INTERVAL = 1e-3
_GAUSS_RELATIVE_ERROR = 1e-14

# A series is used where its last terms show that each order is smaller than the one before by this factor.
_SERIES_DECAY = 1e3


def evaluate(root: Node, time: Array, values: Sequence[Array]) -> Array:
    """The expression at a time and at the parameters' values, element by element."""
    results: dict[Node, Array] = {}
    for node in subexpressions(root, closed_op="slope"):
        if node.op == "time":
            results[node] = time
        elif node.op == "number":
            results[node] = node.detail
        elif node.op == "parameter":
            index, *_ = node.detail
            results[node] = values[index]
        elif node.op == "product" and any(map(is_nonnegative_parameter, node.args)):
            product = _OPERATIONS["product"](*(results[arg] for arg in node.args))
            # A coefficient of zero removes its term, even at a time at which the rest of that overflows.
            for coefficient in filter(is_nonnegative_parameter, node.args):
                product = jnp.where((results[coefficient] == 0) & jnp.isnan(product), 0.0, product)
            results[node] = product
        elif node.op == "slope":
            function_of_time = functools.partial(evaluate, node.args[0], values=values)
            _, results[node] = jax.jvp(function_of_time, (time,), (jnp.ones_like(time),))
        else:
            details = () if node.detail is None else (node.detail,)
            results[node] = _OPERATIONS[node.op](*details, *(results[arg] for arg in node.args))
    return results[root]


def _log1mexp(x: Array, log_if_tiny: Array | None = None) -> Array:
    """log(1 - exp(-x)), given log x as well if x can underflow."""
    if log_if_tiny is None:
        return numerics.log1mexp(x)
    is_tiny = jnp.abs(x) < _TINY
    return jnp.where(is_tiny, log_if_tiny, numerics.log1mexp(jnp.where(is_tiny, 1.0, x)))


def _rise(op: str, *args: Array) -> Array:
    """f(start + change) - f(start): as it stands, or as the integral of f' where that has the smaller error."""
    *shapes, start, change = args
    function = functools.partial(_OPERATIONS[op], *shapes)
    is_narrow = jnp.abs(change) < _WIDEST_GAUSS_INTERVAL
    width = jnp.where(is_narrow, change, 0.0)

    def weighted_derivative(node: float, weight: float) -> Array:
        return jax.jvp(function, (start + node * width,), (weight * width,))[1]

    gauss = sum(weighted_derivative(node, weight=0.5) for node in _GAUSS_NODES)
    midpoint = weighted_derivative(0.5, weight=1.0)
    at_start = function(start)
    # Gauss's rule has twice the order of the midpoint rule, so its relative error is about the square of that rule's.
    # Both errors below are multiplied by the integral, which may be zero.
    gauss_error = (gauss - midpoint) ** 2
    rounding_of_difference = sys.float_info.epsilon * jnp.abs(at_start)
    allowed_error = jnp.abs(gauss) * (rounding_of_difference + _GAUSS_RELATIVE_ERROR * jnp.abs(gauss))
    return jnp.where(is_narrow & (gauss_error <= allowed_error), gauss, function(start + change) - at_start)


def _series(order: int, direct: Array, change: Array, *coefficients: Array) -> Array:
    """A Taylor series where its last two terms show that it has converged, and the direct sum elsewhere."""
    distance = jnp.abs(change)
    last = len(coefficients) - 1
    # Two terms are tested, because an even or odd function lacks every other one.
    last_terms = [jnp.abs(coefficients[k]) * distance**k * _SERIES_DECAY**k for k in (last - 1, last)]
    has_converged = last_terms[0] + last_terms[1] < jnp.abs(coefficients[0])
    first_term_leads = jnp.abs(coefficients[1]) * distance < jnp.abs(coefficients[0])
    is_near = has_converged & first_term_leads
    change = jnp.where(is_near, change, 0.0)
    return jnp.where(is_near, change**order * numerics.polynomial(change, coefficients), direct)


def _whole_power(power: int, x: Array) -> Array:
    if power > 0:
        return x**power
    if power == -1:
        return 1 / x
    return (1 / x) ** -power


# A node's `detail`, if it has one, comes before its arguments.
_OPERATIONS: dict[str, Callable[..., Array]] = {
    "sum": lambda *terms: functools.reduce(operator.add, terms),
    "product": lambda *factors: functools.reduce(operator.mul, factors),
    "power": _whole_power,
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
    "normal_log_hazard": lambda x: special.normal_hazards(x).log_hazard,
    "normal_hazard": lambda x: special.normal_hazards(x).cumulative_hazard,
    "normal_quantile": special.inverse_normal_hazard,
    "gamma_lower": lambda shape, x: -special.incomplete_gamma(shape, x).log_lower,
    "gamma_upper": lambda shape, x: -special.incomplete_gamma(shape, x).log_upper,
    "beta_lower": lambda a, b, logit: -special.log_incomplete_beta(a, b, logit),
    "rise": _rise,
    "series": _series,
}
