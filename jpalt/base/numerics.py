"""Elementary functions that keep their accuracy, and that of their derivatives, far into the tails."""

from __future__ import annotations

import math
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Numeric

LOG_TWO = math.log(2)
_EXPM1_RATIO = [1 / math.factorial(k + 1) for k in range(11)]
_LOG1P_RATIO = [(-1) ** k / (k + 1) for k in range(11)]


def namespace(array: Numeric) -> ModuleType:
    """NumPy for its own arrays and `jax.numpy` for all else, for a formula that runs both in and outside kernels."""
    return np if isinstance(array, np.ndarray) else jnp


def polynomial(x: Numeric, coefficients: Sequence[Numeric]) -> Numeric:
    """Horner's rule, with the constant term first."""
    total: Numeric = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def neighbours(table: jax.Array, first: jax.Array, count: int) -> list[jax.Array]:
    """`count` consecutive entries of a table from each place `first`, which must leave room for them."""
    # Slices of one length let a back end check the place once for all of them.
    slices = (table[k : len(table) - count + k + 1] for k in range(count))
    return [each.at[first].get(mode="promise_in_bounds", wrap_negative_indices=False) for each in slices]


@jax.custom_jvp
def log1mexp(x: Numeric) -> jax.Array:
    """log(1 - exp(-x)) for x > 0."""
    tail, minus_rest = exp_as_pair(-x)
    return log_of_pair(-minus_rest, -tail)


@log1mexp.defjvp
def _log1mexp_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return log1mexp(*primals), _inverse_expm1(*primals) * tangents[0]


@jax.custom_jvp
def _inverse_expm1(x: Numeric) -> jax.Array:
    tail, minus_rest = exp_as_pair(-x)
    return tail / -minus_rest


@_inverse_expm1.defjvp
def _inverse_expm1_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    value = _inverse_expm1(*primals)
    return value, -(value * tangents[0]) * (1 + value)


# These two are compiled apart, so that a tuned kernel can know them by name and replace them.
@jax.jit
def exp_as_pair(x: Numeric) -> tuple[jax.Array, jax.Array]:
    """exp(x) and exp(x) - 1."""
    return jnp.exp(x), jnp.expm1(x)


@jax.jit
def log_of_pair(x: Numeric, x_minus_one: Numeric) -> jax.Array:
    """log(x), given both x and x - 1 to full precision."""
    return jnp.where(x < 0.5, jnp.log(x), jnp.log1p(x_minus_one))


@jax.custom_jvp
def log_near_one(x: Numeric, x_minus_one: Numeric) -> jax.Array:
    """`log_of_pair`, with derivatives that also come from whichever of the two is smaller."""
    return log_of_pair(x, x_minus_one)


@log_near_one.defjvp
def _log_near_one_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return log_near_one(*primals), jnp.where(primals[0] < 0.5, *tangents) / primals[0]


@jax.custom_jvp
def softplus(x: Numeric) -> jax.Array:
    """log(1 + exp(x))."""
    return jnp.where(x < 0, 0.0, x) + jnp.log1p(jnp.exp(-jnp.abs(x)))


@softplus.defjvp
def _softplus_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return softplus(*primals), _logistic(*primals) * tangents[0]


@jax.custom_jvp
def _logistic(x: Numeric) -> jax.Array:
    small = jnp.exp(-jnp.abs(x))
    return jnp.where(x < 0, small, 1.0) / (1 + small)


@_logistic.defjvp
def _logistic_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    # The usual s (1 - s) rounds to zero in the upper tail.
    (x,) = primals
    return _logistic(x), _logistic(x) * _logistic(-x) * tangents[0]


def inverse_softplus(y: Numeric) -> Numeric:
    """log(exp(y) - 1) for y > 0."""
    return y + log1mexp(y)


@jax.custom_jvp
def expm1(x: Numeric) -> jax.Array:
    """exp(x) - 1."""
    return exp_as_pair(x)[1]


@expm1.defjvp
def _expm1_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    # JAX's own rule, expm1(x) + 1, rounds to zero for very negative x.
    return expm1(*primals), jnp.exp(*primals) * tangents[0]


def expm1_over(rate: Numeric, time: Numeric) -> jax.Array:
    """(exp(rate time) - 1) / rate, smooth through rate = 0."""
    x = jnp.where(rate == 0, rate * jnp.minimum(time, 1e300), rate * time)
    near = jnp.abs(x) < 0.1
    series = jnp.where(near, time, 0.0) * polynomial(jnp.where(near, x, 0.0), _EXPM1_RATIO)
    return jnp.where(near, series, expm1(x) / jnp.where(near, 1.0, rate))


def log1p_over(rate: Numeric, value: Numeric) -> jax.Array:
    """log(1 + rate value) / rate, smooth through rate = 0, and infinite where the logarithm has no value."""
    x = rate * value
    near, never = jnp.abs(x) < 0.02, x <= -1
    series = value * polynomial(jnp.where(near, x, 0.0), _LOG1P_RATIO)
    direct = jnp.log1p(jnp.where(never, 0.0, x)) / jnp.where(near, 1.0, rate)
    return jnp.where(never, jnp.inf, jnp.where(near, series, direct))
