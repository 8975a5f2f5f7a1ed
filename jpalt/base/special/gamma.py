"""The gamma function and the incomplete gamma functions. JAX's own have no second derivative in the shape."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jpalt.base.arrays import Array, Numeric
from jpalt.base.numerics import LOG_ROOT_TWO_PI, log1mexp, polynomial

# Stirling's series in 1 / x^2, which is exact to rounding from _STIRLING_FROM on
_STIRLING_SERIES = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400]
_STIRLING_FROM = 10

_MOST_TERMS = 20_000  # enough for a shape of four million
_NEGLIGIBLE_TERM = 2e-17  # beside the sum


@jax.jit
def log_gamma(x: Numeric) -> Array:
    """The logarithm of the gamma function, for x > 0."""
    # A small x is raised to where the series holds: Gamma(x + n) = x (x + 1) ... (x + n - 1) Gamma(x).
    n = _STIRLING_FROM
    is_small = x < n
    small_x = jnp.where(is_small, x, 1.0)
    z = jnp.where(is_small, x + n, x)
    # Taken in pairs from both ends, the factors differ from the first pair by constants, which halves the products.
    first_pair = small_x * (small_x + (n - 1))
    rising_factorial = functools.reduce(jnp.multiply, [first_pair + k * (n - 1 - k) for k in range(n // 2)])
    stirling = (z - 0.5) * jnp.log(z) - z + LOG_ROOT_TWO_PI + polynomial(1 / (z * z), _STIRLING_SERIES) / z
    return jnp.where(x > 0, stirling - jnp.where(is_small, jnp.log(rising_factorial), 0.0), jnp.nan)


class IncompleteGamma(NamedTuple):
    """The regularised incomplete gamma functions P and Q = 1 - P."""

    log_lower: Array  # log P
    log_upper: Array  # log Q
    log_x_times_hazard: Array  # the hazard is -Q' / Q


def incomplete_gamma(shape: Numeric, x: Numeric) -> IncompleteGamma:
    """Both tails of a gamma distribution. They are NaN if the shape is so large that their sum does not converge."""
    shape, x = jnp.broadcast_arrays(jnp.asarray(shape, float), jnp.asarray(x, float))
    is_zero = x == 0
    is_infinite = x == math.inf
    x = jnp.where(is_zero | is_infinite, 1.0, x)

    def with_ends(inside: Array, at_zero: float, at_infinity: float) -> Array:
        return jnp.where(is_zero, at_zero, jnp.where(is_infinite, at_infinity, inside))

    sums_lower = _sums_lower_tail(shape, x)
    log_sum = _log_sum(shape, x)
    log_x_times_density = shape * jnp.log(x) - x - log_gamma(shape)
    summed_tail = log_x_times_density + log_sum
    other_tail = log1mexp(-summed_tail)
    log_lower = jnp.where(sums_lower, summed_tail, other_tail)
    log_upper = jnp.where(sums_lower, other_tail, summed_tail)
    log_x_times_hazard = jnp.where(sums_lower, log_x_times_density - other_tail, -log_sum)
    return IncompleteGamma(
        log_lower=with_ends(log_lower, at_zero=-math.inf, at_infinity=0.0),
        log_upper=with_ends(log_upper, at_zero=0.0, at_infinity=-math.inf),
        log_x_times_hazard=with_ends(log_x_times_hazard, at_zero=-math.inf, at_infinity=math.inf),
    )


def _sums_lower_tail(shape: Array, x: Array) -> Array:
    """Whether P converges faster than Q, as it does up to about the mean."""
    return x < shape + 1


# The derivatives in the shape need a longer loop, which gives both of them at once. So there are two functions, and
# the longer loop runs only where the shape is differentiated.


@jax.custom_jvp
def _log_sum(shape: Array, x: Array) -> Array:
    """The logarithm of the summed tail over x^shape exp(-x) / Gamma(shape)."""
    return _sum_terms(shape, x, derivatives=False)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative_in_shape(order: int, shape: Array, x: Array) -> Array:
    """The derivative of order 0 or 1 of `_log_sum`."""
    return _sum_terms(shape, x, derivatives=True)[order]


def _jvp(order: int | None, primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """The rule of both functions; `order` is None for `_log_sum`. A third derivative differentiates the loop."""
    shape, x = primals
    shape_tangent, x_tangent = tangents
    shape_moves = not isinstance(shape_tangent, SymbolicZero)
    x_moves = not isinstance(x_tangent, SymbolicZero)

    log_sum = _log_sum(shape, x) if order is None and not shape_moves else _derivative_in_shape(0, shape, x)
    value = _derivative_in_shape(1, shape, x) if order == 1 else log_sum

    changes = []
    if shape_moves:
        in_shape = _sum_terms(shape, x, derivatives=True)[2] if order == 1 else _derivative_in_shape(1, shape, x)
        changes.append(in_shape * shape_tangent)
    if x_moves:
        # In x there is a closed form, since the derivative of a tail is the density.
        x_density_over_tail = jnp.where(_sums_lower_tail(shape, x), 1.0, -1.0) * jnp.exp(-log_sum)
        in_log_x = -x_density_over_tail * value - 1 if order == 1 else x_density_over_tail - (shape - x)
        changes.append(in_log_x / x * x_tangent)
    return value, functools.reduce(jnp.add, changes or [jnp.zeros_like(value)])


_log_sum.defjvp(functools.partial(_jvp, None), symbolic_zeros=True)
_derivative_in_shape.defjvp(_jvp, symbolic_zeros=True)


class _PartialSum(NamedTuple):
    reciprocal: Array  # of the last denominator
    term: Array
    total: Array


@jax.jit(static_argnames="derivatives")
def _sum_terms(shape: Array, x: Array, derivatives: bool) -> list[Array]:
    """`_log_sum`, and its first two derivatives in the shape if they are wanted.

    One loop sums the power series of P, or Legendre's continued fraction for Q in Steed's form. Its state is a jet: a
    list of the partial sum and its derivatives.
    """
    sums_lower = _sums_lower_tail(shape, x)

    def first(shape: Array, _: Any) -> _PartialSum:
        term = 1 / jnp.where(sums_lower, shape, x + 1 - shape)
        return _PartialSum(reciprocal=term, term=term, total=term)

    def following(n: Array, shape: Array, last: _PartialSum) -> _PartialSum:
        carried = n * (n - shape) * last.reciprocal
        reciprocal = 1 / jnp.where(sums_lower, shape + n, x + (2 * n + 1) - shape - carried)
        term = last.term * (jnp.where(sums_lower, x, carried) * reciprocal)
        return _PartialSum(reciprocal=reciprocal, term=term, total=last.total + term)

    def apply(function: Callable[..., Any], jet: list[Any]) -> list[Any]:
        return _push_forward(function, shape, jet) if derivatives else [function(shape, jet[0])]

    def has_not_converged(jet: list[_PartialSum]) -> Array:
        # The derivatives count too: at a whole shape the fraction itself ends early, but they do not.
        return sum(jnp.abs(each.term) for each in jet) > _NEGLIGIBLE_TERM * jet[0].total

    def is_unfinished(state: tuple[Array, list[_PartialSum]]) -> Array:
        n, jet = state
        return (n < _MOST_TERMS) & jnp.any(has_not_converged(jet))

    def add_term(state: tuple[Array, list[_PartialSum]]) -> tuple[Array, list[_PartialSum]]:
        n, jet = state
        return n + 1, apply(functools.partial(following, n), jet)

    start = (jnp.ones((), shape.dtype), apply(first, [(), (), ()]))
    _, jet = lax.while_loop(is_unfinished, add_term, start)
    logarithms = apply(lambda _, last: jnp.log(last.total), jet)
    return [jnp.where(has_not_converged(jet), jnp.nan, each) for each in logarithms]


def _push_forward(function: Callable[..., Any], shape: Array, jet: list[Any]) -> list[Any]:
    """`function(shape, state)` and its two derivatives in the shape, given the state and its two."""
    state, state_slope, state_curvature = jet
    one = jnp.ones_like(shape)

    def with_slope(shape: Array, state: Any, slope: Any) -> tuple[Any, Any]:
        return jax.jvp(function, (shape, state), (one, slope))

    primals = (shape, state, state_slope)
    tangents = (one, state_slope, state_curvature)
    (value, slope), (_, curvature) = jax.jvp(with_slope, primals, tangents)
    return [value, slope, curvature]
