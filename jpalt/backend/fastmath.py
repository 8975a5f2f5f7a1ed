"""Float64 logarithms and their kin from plain arithmetic, which XLA vectorises on a CPU where it would call libm.

They are accurate to a few units in the last place. Like XLA itself, they read a subnormal number as zero.
"""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Chebyshev, Polynomial

from jpalt.base.numerics import LOG_TWO, Array, polynomial

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SMALLEST = float(np.finfo(np.float64).tiny)


def _economised(series: list[float], low: float, high: float, terms: int) -> list[float]:
    """The first coefficient as it is, and fewer others that come as close to the series between `low` and `high`."""
    rest = Polynomial(series[1:]).convert(kind=Chebyshev, domain=(low, high)).truncate(terms - 1)
    return [series[0], *map(float, rest.convert(kind=Polynomial).coef)]


def _series(x: Array, coefficients: list[float]) -> Array:
    """Even and odd powers side by side, because a CPU spends one long chain of Horner's rule mostly waiting."""
    square = x * x
    return coefficients[0] + x * (polynomial(square, coefficients[1::2]) + x * polynomial(square, coefficients[2::2]))


# atanh(s) / s in powers of (2 s)^2, for |s| < 0.1716
_ATANH = _economised([0.25**k / (2 * k + 1) for k in range(13)], 0.0, 0.1178, 8)
# (exp(x) - 1) / x for |x| < log(2) / 2
_EXPM1 = _economised([1 / math.factorial(k + 1) for k in range(16)], -0.3466, 0.3466, 11)
# log 2 in two parts, the first of which multiplies any exponent without rounding
_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.6931471803691238, 1.9082149292705877e-10


def log_of_pair(x: Array, x_minus_one: Array | None = None) -> Array:
    """log(x), which takes its digits near x = 1 from `x_minus_one` if that is given."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    # x = 2^exponent mantissa, with the mantissa between sqrt(1/2) and sqrt(2)
    exponent = lax.shift_right_arithmetic(bits - _ROOT_HALF_BITS, np.int64(52))
    excess = lax.bitcast_convert_type(bits - lax.shift_left(exponent, np.int64(52)), jnp.float64) - 1
    if x_minus_one is not None:
        excess = jnp.where(exponent == 0, x_minus_one, excess)
    # A product, because XLA will not fuse a quotient that is used this often.
    twice_s = excess * (2 / (excess + 2))
    value = exponent.astype(jnp.int32).astype(jnp.float64) * LOG_TWO + twice_s * _series(twice_s * twice_s, _ATANH)
    special = jnp.where(x >= _SMALLEST, x, jnp.where(x > -_SMALLEST, -jnp.inf, jnp.nan))
    return jnp.where((x >= _SMALLEST) & (x < jnp.inf), value, special)


def log(x: Array) -> Array:
    return log_of_pair(x)


def log1p(x: Array) -> Array:
    return log_of_pair(1 + x, x)


def exp_as_pair(x: Array) -> tuple[Array, Array]:
    """exp(x) and exp(x) - 1 from one series. They overflow from x = 709.4, a little early."""
    x = jnp.where(x < -709.0, -709.0, jnp.where(x > 710.0, 710.0, x))
    exponent = lax.round(x * (1 / LOG_TWO), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - exponent * _LOG_TWO_HIGH - exponent * _LOG_TWO_LOW
    # Adding 2^52 leaves the biased exponent in the low bits, from where a shift makes it a power of two.
    biased = lax.bitcast_convert_type(exponent + (2.0**52 + 1023), jnp.int64)
    scale = lax.bitcast_convert_type(lax.shift_left(biased, np.int64(52)), jnp.float64)
    excess = rest * _series(rest, _EXPM1)
    whole = scale * (1 + excess)
    return whole, jnp.where(exponent == 0, excess, whole - 1)


def expm1(x: Array) -> Array:
    return exp_as_pair(x)[1]


def power(x: Array, y: Array) -> Array:
    """x^y. Its error grows with |y log x|, as its sensitivity to y does."""
    size = jnp.exp(y * log(jnp.abs(x)))
    signed = jnp.where(y != jnp.floor(y), jnp.nan, jnp.where(y % 2 == 1, -size, size))
    return jnp.where((y == 0) | (x == 1), 1.0, jnp.where(x < 0, signed, size))
