"""Float64 exponentials and logarithms from plain arithmetic, which runs in vector lanes where libm cannot.

They are accurate to a few units in the last place. Like XLA, kernels read a subnormal number as zero.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jpalt.backend.lanes.graph import FLOAT, INT, Node, remembered

LOG_TWO = math.log(2)
# log 2 in two parts, the first of which multiplies any exponent without rounding
_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROOT_HALF_BITS, _ONE_BITS, _TWO_52_BITS = (int(np.float64(x).view(INT)) for x in (math.sqrt(0.5), 1, 2.0**52))
# Adding this rounds to a whole number k, and leaves the biased exponent of 2^(k - 1) in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1022

# Taylor series, economised over Chebyshev polynomials.
# atanh(s) / s in powers of (2 s)^2, for |s| < 0.1716
_ATANH = (
    1.0, 0.08333333333333337, 0.012499999999968358, 0.002232142861429216, 0.0004340275602815669,
    8.878365448994165e-05, 1.8715352982785175e-05, 4.460962380592728e-06,
)  # fmt: skip
# The same for |s| <= 1/3
_WIDE_ATANH = (
    1.0, 0.08333333333333333, 0.012500000000004558, 0.0022321428568053718, 0.00043402778744976297,
    8.877826873111747e-05, 1.8781213458201444e-05, 4.063154360856609e-06, 9.156091926262446e-07,
    1.6786076519288395e-07, 7.707617574664846e-08,
)  # fmt: skip
# (exp(x) - 1) / x for |x| < log(2) / 2
_EXPM1 = (
    1.0, 0.5000000000000001, 0.1666666666666667, 0.04166666666662413, 0.008333333333326134, 0.001388888891721154,
    0.0001984126987481747, 2.480152129975095e-05, 2.7557255404480076e-06, 2.7620086491441374e-07,
    2.5105215130980967e-08,
)  # fmt: skip


def horner(x: Node, coefficients: Sequence[float]) -> Node:
    """A polynomial, with the constant term first."""
    total = x.graph.constant(coefficients[-1], FLOAT)
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def series(x: Node, coefficients: Sequence[float]) -> Node:
    """Even and odd powers side by side, because a CPU spends one long chain of Horner's rule mostly waiting."""
    square = x * x
    return coefficients[0] + x * (horner(square, coefficients[1::2]) + x * horner(square, coefficients[2::2]))


def is_negative(x: Node) -> Node:
    """Whether the sign bit is set, as it is in -0."""
    return x.view(np.dtype(f"i{x.dtype.itemsize}")) < 0


def with_sign(size: Node, sign: Node) -> Node:
    return size.graph.apply("copysign", size, sign)


def floor(x: Node) -> Node:
    return x.graph.apply("floor", x)


def sqrt(x: Node) -> Node:
    return x.graph.apply("sqrt", x)


def clipped(x: Node, low: float, high: float) -> Node:
    """NaN stays NaN. Each choice is a single instruction."""
    x = (x < low).choose(low, x)
    return (x > high).choose(high, x)


@remembered
def log_of_pair(x: Node, x_minus_one: Node | None = None) -> Node:
    """log(x), which takes its digits near x = 1 from `x_minus_one` if that is given."""
    # x = 2^exponent mantissa, with the mantissa between sqrt(1/2) and sqrt(2)
    bits = x.view(INT) + (_ONE_BITS - _ROOT_HALF_BITS)
    minus_exponent = (2.0**52 + 1023) - ((bits >> 52) | _TWO_52_BITS).view(FLOAT)
    excess = ((bits & (2**52 - 1)) + _ROOT_HALF_BITS).view(FLOAT) - 1
    if x_minus_one is not None:
        excess = minus_exponent.equals(0).choose(x_minus_one, excess)
    twice_s = (excess + excess) / (excess + 2)
    # A difference, because a sum would lose the sign of -0.
    value = twice_s * series(twice_s * twice_s, _ATANH) - minus_exponent * LOG_TWO
    return x.graph.node("mend_log", FLOAT, value, x)


def log(x: Node) -> Node:
    return x.graph.logarithms[x] if x in x.graph.logarithms else log_of_pair(x)


def log1p(x: Node) -> Node:
    exponent = x.graph.logarithms.get(x)
    is_fraction = exponent is not None and exponent.op == "neg" and exponent.args[0].op == "abs"
    return _log1p_of_fraction(x) if is_fraction else log_of_pair(1 + x, x)


@remembered
def _log1p_of_fraction(x: Node) -> Node:
    """For x from 0 to 1, as in a softplus. A longer series costs less than taking the exponent apart."""
    twice_s = (x + x) / (x + 2)
    return twice_s * series(twice_s * twice_s, _WIDE_ATANH)


def _scaled_exp(rounded: Node, rest: Node) -> tuple[Node, Node]:
    """2^k exp(rest), and exp(rest) - 1, where `rounded` is k + `_ROUNDER`."""
    excess = rest * series(rest, _EXPM1)
    # Half the power, since 2^1024 is not a number though some of its multiples are.
    power = (rounded.view(INT) << 52).view(FLOAT)
    half = power * excess + power
    return half + half, excess


@remembered
def exp_as_pair(x: Node) -> tuple[Node, Node]:
    """exp(x) and exp(x) - 1 from one series. The first is 0 below 4.5e-308, a little early."""
    near = clipped(x, -708.3, 710.0)
    rounded = near * (1 / LOG_TWO) + _ROUNDER
    exponent = rounded - _ROUNDER
    whole, excess = _scaled_exp(rounded, near - exponent * _LOG_TWO_HIGH - exponent * _LOG_TWO_LOW)
    return whole, exponent.equals(0).choose(excess, whole - 1)


def exp(x: Node) -> Node:
    whole = exp_as_pair(x)[0]
    x.graph.logarithms[whole] = x
    return whole


def expm1(x: Node) -> Node:
    return exp_as_pair(x)[1]


def exp2(x: Node) -> Node:
    near = clipped(x, -1022.0, 1024.25)
    rounded = near + _ROUNDER
    return _scaled_exp(rounded, (near - (rounded - _ROUNDER)) * LOG_TWO)[0]


def whole_power(x: Node, exponent: int) -> Node:
    """x to a power that is not negative, by squaring."""
    if exponent < 2:
        return x if exponent else x.graph.constant(1, x.dtype)
    root = whole_power(x, exponent // 2)
    return root * root * x if exponent % 2 else root * root


@remembered
def power(x: Node, y: Node) -> Node:
    """x^y. Its error grows with |y log x|, as its sensitivity to y does."""
    if x.is_constant(2):
        return exp2(y)
    if y.op == "constant" and y.value in range(-4, 5):
        return whole_power(x if y.value >= 0 else 1 / x, abs(int(y.value)))
    base = x if x in x.graph.logarithms else abs(x)
    size = exp_as_pair(y * log(base))[0]
    size = (y.equals(0) | base.equals(1) & (y.equals(y) | (x > 0))).choose(1.0, size)
    if base is x:
        return size
    is_whole = floor(y).equals(y)
    signed = (is_whole & floor(0.5 * y).differs(0.5 * y)).choose(with_sign(size, x), size)
    return (~is_whole & (x < 0) & (x > -math.inf)).choose(math.nan, signed)


def logistic(x: Node) -> Node:
    return 1 / (1 + exp(-x))


def tanh(x: Node) -> Node:
    less_one = expm1(-2 * abs(x))
    return with_sign(less_one / (less_one + 2), x)


def from_libm(name: str) -> Any:
    """A function that is rare in kernels, and so is left to the C library, a lane at a time."""
    return lambda *args: args[0].graph.node("libm", FLOAT, *args, value=name)
