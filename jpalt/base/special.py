"""The normal and gamma functions, in logarithms and from ordinary arithmetic, with exact derivatives."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import ndtri

from jpalt.base.arrays import Array, Numeric
from jpalt.base.numerics import LOG_TWO, log1mexp, log_of_pair, polynomial

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_FAR = 12.0
# x times Mills' ratio, in powers of 1 / x^2: exact to rounding beyond _FAR
_MILLS = [(-1.0) ** k * math.prod(range(1, 2 * k, 2)) for k in range(15)]
# Stirling's series, in powers of 1 / x^2: exact to rounding beyond _SHIFT
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400]
_SHIFT = 10
_MOST_TERMS = 20_000  # enough for a shape of four million


def normal_hazards(x: Numeric) -> tuple[Array, Array]:
    """The log hazard and the cumulative hazard of a standard normal. JAX's log_ndtr loses digits in both tails."""
    log_hazard, cumulative_hazard, *_ = _normal(jnp.asarray(x, float))
    return log_hazard, cumulative_hazard


@jax.custom_jvp
def _normal(x: Array) -> tuple[Array, ...]:
    """log h, H, h, and the first two derivatives of log h. The derivatives of these five need no others."""
    is_far, is_early = x > _FAR, x < 0
    far, near = jnp.where(is_far, x, _FAR), jnp.where(is_far, 0.0, x)
    # Mills' series with none, one and two of its terms taken off, so that nothing cancels far out
    inverse = 1 / far
    small = inverse * inverse
    third = polynomial(small, _MILLS[2:])
    second = 1 - small * third
    mills = 1 - small * second
    tail = 0.5 * lax.erfc(jnp.abs(near) * math.sqrt(0.5))
    ratio = jnp.where(is_far, mills * inverse, jnp.where(is_early, 1 - tail, tail))
    minus_log, over_ratio = -log_of_pair(ratio, jnp.where(is_early, -tail, ratio - 1)), 1 / ratio
    minus_log_density = 0.5 * x * x + _LOG_ROOT_TWO_PI
    hazard = jnp.where(is_far, 1.0, jnp.exp(-minus_log_density)) * over_ratio
    over_mills = inverse * over_ratio
    slope = jnp.where(is_far, inverse * second * over_mills, hazard - x)
    far_curvature = small * (second * (1 + mills) - third) * over_mills * over_mills
    return (
        jnp.where(is_far, minus_log, minus_log - minus_log_density),
        jnp.where(is_far, minus_log + minus_log_density, minus_log),
        hazard,
        slope,
        jnp.where(is_far, far_curvature, hazard * slope - 1),
    )


@_normal.defjvp
def _normal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    values = _, _, hazard, slope, curvature = _normal(*primals)
    rates = slope, hazard, hazard * slope, curvature, hazard * (slope * slope + curvature)
    return values, tuple(each * tangents[0] for each in rates)


def inverse_normal_hazard(u: Numeric) -> Array:
    """The point at which the cumulative hazard of a standard normal is `u`."""
    is_early, is_far = u < LOG_TWO, u > 500
    tail = jnp.where(is_early, -jnp.expm1(-u), jnp.exp(-jnp.where(is_far, 1.0, u)))
    near = jnp.where(is_early, 1.0, -1.0) * ndtri(tail)
    # Where exp(-u) would underflow, H = x^2 / 2 + log h is a contraction that gains three digits a turn.
    twice = 2 * (jnp.clip(u, 400, 1e300) - _LOG_ROOT_TWO_PI)
    square = twice
    for _ in range(4):
        square = twice - jnp.log(square / polynomial(1 / square, _MILLS[:6]) ** 2)
    return jnp.where(is_far, jnp.sqrt(square), near)


@jax.jit
def log_gamma(x: Numeric) -> Array:
    """The logarithm of the gamma function, for x > 0."""
    small = x < _SHIFT
    low, z = jnp.where(small, x, 1.0), jnp.where(small, x + _SHIFT, x)
    # The factors x + k in pairs from both ends, which differ from the first pair by constants
    pair = low * (low + (_SHIFT - 1))
    rising = functools.reduce(jnp.multiply, [pair + k * (_SHIFT - 1 - k) for k in range(_SHIFT // 2)])
    stirling = (z - 0.5) * jnp.log(z) - z + _LOG_ROOT_TWO_PI + polynomial(1 / (z * z), _STIRLING) / z
    return jnp.where(x > 0, stirling - jnp.where(small, jnp.log(rising), 0.0), jnp.nan)


def gamma_logs(shape: Numeric, x: Numeric) -> tuple[Array, Array, Array]:
    """The logs of the regularised incomplete gamma functions P and Q, and of x times the hazard -Q' / Q."""
    shape, x = jnp.broadcast_arrays(jnp.asarray(shape, float), jnp.asarray(x, float))
    zero, infinite = x == 0, x == math.inf
    x = jnp.where(zero | infinite, 1.0, x)
    lower, log_ratio = _is_lower(shape, x), _log_ratio(shape, x)
    log_front = shape * jnp.log(x) - x - log_gamma(shape)
    direct = log_front + log_ratio
    other = log1mexp(-direct)
    log_p, log_q = jnp.where(lower, direct, other), jnp.where(lower, other, direct)
    return (
        jnp.where(zero, -math.inf, jnp.where(infinite, 0.0, log_p)),
        jnp.where(zero, 0.0, jnp.where(infinite, -math.inf, log_q)),
        jnp.where(zero, -math.inf, jnp.where(infinite, math.inf, jnp.where(lower, log_front - other, -log_ratio))),
    )


def _is_lower(shape: Array, x: Array) -> Array:
    return x < shape + 1


@jax.custom_jvp
def _log_ratio(shape: Array, x: Array) -> Array:
    """The log of P, or of Q beyond the mean, over x^shape exp(-x) / Gamma(shape)."""
    return _summed(shape, x, derivatives=False)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _along_shape(order: int, shape: Array, x: Array) -> Array:
    """`_log_ratio` or its first derivative in the shape, from the one loop that also gives the second."""
    return _summed(shape, x, derivatives=True)[order]


def _log_ratio_jvp(order: int | None, primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """In x there is a closed form. Any third derivative in the shape comes from differentiating the loop."""
    (shape, x), changes = primals, []
    moves_shape, moves_x = (not isinstance(each, SymbolicZero) for each in tangents)
    ratio = _log_ratio(shape, x) if order is None and not moves_shape else _along_shape(0, shape, x)
    value = _along_shape(1, shape, x) if order else ratio
    if moves_shape:
        changes.append((_summed(shape, x, derivatives=True)[2] if order else _along_shape(1, shape, x)) * tangents[0])
    if moves_x:
        density = jnp.where(_is_lower(shape, x), 1.0, -1.0) * jnp.exp(-ratio)
        changes.append((-density * value - 1 if order else density - (shape - x)) / x * tangents[1])
    return value, functools.reduce(jnp.add, changes or [jnp.zeros_like(value)])


_log_ratio.defjvp(functools.partial(_log_ratio_jvp, None), symbolic_zeros=True)
_along_shape.defjvp(_log_ratio_jvp, symbolic_zeros=True)


@jax.jit(static_argnames="derivatives")
def _summed(shape: Array, x: Array, derivatives: bool) -> list[Array]:
    """`_log_ratio`, and its first two derivatives in the shape if they are wanted.

    One loop sums the power series of P, or Legendre's continued fraction for Q in Steed's form. It tests the terms of
    the derivatives too: at a whole shape the fraction itself ends early, but they do not.
    """
    lower = _is_lower(shape, x)

    def first(shape: Array, _: Any) -> tuple[Array, Array, Array]:
        term = 1 / jnp.where(lower, shape, x + 1 - shape)
        return term, term, term

    def following(n: Array, shape: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        reciprocal, term, total = state
        carried = n * (n - shape) * reciprocal
        reciprocal = 1 / jnp.where(lower, shape + n, x + (2 * n + 1) - shape - carried)
        term = term * (jnp.where(lower, x, carried) * reciprocal)
        return reciprocal, term, total + term

    def apply(function: Callable[..., Any], jet: list[Any]) -> list[Any]:
        return _push_forward(function, shape, jet) if derivatives else [function(shape, jet[0])]

    def is_open(jet: list[Any]) -> Array:
        return sum(jnp.abs(each[1]) for each in jet) > 2e-17 * jet[0][2]

    def advance(state: tuple[Array, list[Any]]) -> tuple[Array, list[Any]]:
        return state[0] + 1, apply(functools.partial(following, state[0]), state[1])

    start = (jnp.ones((), shape.dtype), apply(first, [(), (), ()]))
    _, jet = lax.while_loop(lambda state: (state[0] < _MOST_TERMS) & jnp.any(is_open(state[1])), advance, start)
    logs = apply(lambda _, state: jnp.log(state[2]), jet)
    return [jnp.where(is_open(jet), jnp.nan, each) for each in logs]


def _push_forward(function: Callable[..., Any], shape: Array, jet: list[Any]) -> list[Any]:
    """`function(shape, state)` and its two derivatives in the shape, given those of the state."""
    one = jnp.ones_like(shape)

    def with_slope(shape: Array, state: Any, slope: Any) -> tuple[Any, Any]:
        return jax.jvp(function, (shape, state), (one, slope))

    (value, slope), (_, bend) = jax.jvp(with_slope, (shape, jet[0], jet[1]), (one, jet[1], jet[2]))
    return [value, slope, bend]
