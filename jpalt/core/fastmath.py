"""Float64 logarithms from plain arithmetic, which XLA vectorises on a CPU where it calls libm one value at a time.

They are accurate to a few units in the last place. Like XLA itself, they read a subnormal number as zero.
"""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.model.numerics import LOG_TWO, Array, polynomial

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SMALLEST = float(np.finfo(np.float64).tiny)
# 2 atanh(s) / s in powers of s^2, for |s| < 0.1716
_ATANH = [2 / (2 * k + 1) for k in range(10)]
# (exp(x) - 1) / x for |x| < 0.25
_EXPM1 = [1 / math.factorial(k + 1) for k in range(12)]


def log_of_pair(x: Array, x_minus_one: Array | None = None) -> Array:
    """log(x), which takes its digits near x = 1 from `x_minus_one` if that is given."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    # x = 2^exponent mantissa, with the mantissa between sqrt(1/2) and sqrt(2)
    exponent = lax.shift_right_arithmetic(bits - _ROOT_HALF_BITS, np.int64(52))
    excess = lax.bitcast_convert_type(bits - lax.shift_left(exponent, np.int64(52)), jnp.float64) - 1
    if x_minus_one is not None:
        excess = jnp.where(exponent == 0, x_minus_one, excess)
    inverse = 1 / (excess + 2)  # XLA will not fuse a quotient that is used as often as s is
    s = excess * inverse
    value = exponent.astype(jnp.int32).astype(jnp.float64) * LOG_TWO + excess * (inverse * polynomial(s * s, _ATANH))
    special = jnp.where(x >= _SMALLEST, x, jnp.where(x > -_SMALLEST, -jnp.inf, jnp.nan))
    return jnp.where((x >= _SMALLEST) & (x < jnp.inf), value, special)


def log(x: Array) -> Array:
    return log_of_pair(x)


def log1p(x: Array) -> Array:
    return log_of_pair(1 + x, x)


def expm1(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < 0.25, x * polynomial(x, _EXPM1), jnp.exp(x) - 1)


def power(x: Array, y: Array) -> Array:
    """x^y. Its error grows with |y log x|, as its sensitivity to y does."""
    size = jnp.exp(y * log(jnp.abs(x)))
    signed = jnp.where(y != jnp.floor(y), jnp.nan, jnp.where(y % 2 == 1, -size, size))
    return jnp.where((y == 0) | (x == 1), 1.0, jnp.where(x < 0, signed, size))
