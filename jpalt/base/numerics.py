"""Elementary functions that keep their accuracy, and that of their derivatives, far into the tails.

Where a function has two branches, the one that is not taken is given a harmless argument. Otherwise its NaN would
reach the derivative in reverse mode.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Numeric

LOG_TWO = math.log(2)
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

# The Taylor series of expm1(x) / x and of log1p(x) / x, each with the size of x up to which it is used
_EXPM1_SERIES = [1 / math.factorial(k + 1) for k in range(11)]
_EXPM1_SERIES_RADIUS = 0.1
_LOG1P_SERIES = [(-1) ** k / (k + 1) for k in range(11)]
_LOG1P_SERIES_RADIUS = 0.02

_NEARLY_INFINITE = 1e300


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
    decay, decay_minus_one = exp_as_pair(-x)
    return log_of_pair(-decay_minus_one, -decay)


@log1mexp.defjvp
def _log1mexp_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return log1mexp(*primals), _reciprocal_expm1(*primals) * tangents[0]


@jax.custom_jvp
def _reciprocal_expm1(x: Numeric) -> jax.Array:
    """1 / (exp(x) - 1), in a form that cannot overflow."""
    decay, decay_minus_one = exp_as_pair(-x)
    return decay / -decay_minus_one


@_reciprocal_expm1.defjvp
def _reciprocal_expm1_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    value = _reciprocal_expm1(*primals)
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
    x, _ = primals
    return log_near_one(*primals), jnp.where(x < 0.5, *tangents) / x


@jax.custom_jvp
def softplus(x: Numeric) -> jax.Array:
    """log(1 + exp(x))."""
    return jnp.where(x < 0, 0.0, x) + jnp.log1p(jnp.exp(-jnp.abs(x)))


@softplus.defjvp
def _softplus_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return softplus(*primals), _logistic(*primals) * tangents[0]


@jax.custom_jvp
def _logistic(x: Numeric) -> jax.Array:
    """1 / (1 + exp(-x)), in a form that cannot overflow."""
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
    # Zero times an infinite time must be zero.
    x = jnp.where(rate == 0, rate * jnp.minimum(time, _NEARLY_INFINITE), rate * time)
    is_small = jnp.abs(x) < _EXPM1_SERIES_RADIUS
    series = jnp.where(is_small, time, 0.0) * polynomial(jnp.where(is_small, x, 0.0), _EXPM1_SERIES)
    direct = expm1(x) / jnp.where(is_small, 1.0, rate)
    return jnp.where(is_small, series, direct)


def log1p_over(rate: Numeric, value: Numeric) -> jax.Array:
    """log(1 + rate value) / rate, smooth through rate = 0, and infinite where the logarithm has no value."""
    x = rate * value
    is_small = jnp.abs(x) < _LOG1P_SERIES_RADIUS
    has_no_logarithm = x <= -1
    series = value * polynomial(jnp.where(is_small, x, 0.0), _LOG1P_SERIES)
    direct = jnp.log1p(jnp.where(has_no_logarithm, 0.0, x)) / jnp.where(is_small, 1.0, rate)
    return jnp.where(has_no_logarithm, jnp.inf, jnp.where(is_small, series, direct))
