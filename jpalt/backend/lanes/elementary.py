"""Float64 exponentials and logarithms from plain arithmetic, which runs in vector lanes where the C library cannot.

Each reduces its argument to a short range and evaluates a polynomial there. They are accurate to a few units in the
last place. Like XLA on a CPU, they read a subnormal number as zero.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jpalt.backend.lanes.graph import FLOAT, INT, Node, expanded_once

# The layout of a float64
FRACTION_BITS = 52
EXPONENT_BIAS = 1023
SMALLEST_NORMAL = 2.0 ** (1 - EXPONENT_BIAS)


def _bits_of(x: float) -> int:
    return int(np.float64(x).view(INT))


_LOG_TWO = math.log(2)
# log 2 in two parts. The first is short enough to multiply any exponent without rounding.
_LOG_TWO_HIGH = 0.6931471803691238
_LOG_TWO_LOW = 1.9082149292705877e-10
_ROOT_HALF_BITS = _bits_of(math.sqrt(0.5))
# From this float up to twice it, floats are one apart, so the low bits of one can be read or written as an integer.
_INTEGERS_START = 2.0**FRACTION_BITS
# Adding this rounds a float to a whole number k, and leaves the biased exponent of 2^(k - 1) in the low bits.
_ROUNDER = 1.5 * _INTEGERS_START + (EXPONENT_BIAS - 1)
# Arguments are clipped to these ranges. Their ends give 0 and infinity, and further out the exponent would wrap round.
_EXP_RANGE = (-708.3, 710.0)
_EXP2_RANGE = (-1022.0, 1024.25)
# Constant powers that are taken by multiplication
_SMALL_POWERS = range(-4, 5)

# These are Taylor series, economised over Chebyshev polynomials. The constant term is first.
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
# (exp(x) - 1) / x in powers of x, for |x| < log(2) / 2
_EXPM1 = (
    1.0, 0.5000000000000001, 0.1666666666666667, 0.04166666666662413, 0.008333333333326134, 0.001388888891721154,
    0.0001984126987481747, 2.480152129975095e-05, 2.7557255404480076e-06, 2.7620086491441374e-07,
    2.5105215130980967e-08,
)  # fmt: skip


def horner(x: Node, coefficients: Sequence[float]) -> Node:
    """A polynomial by Horner's rule. The constant term is first."""
    total = x.graph.constant(coefficients[-1], FLOAT)
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """A long polynomial, with its odd and even powers summed side by side (the second-order Horner's rule).

    In one long chain each step waits for the one before, and a processor would be idle for most of the time.
    """
    square = x * x
    odd = horner(square, coefficients[1::2])
    even = horner(square, coefficients[2::2])
    return coefficients[0] + x * (odd + x * even)


def copysign(size: Node, sign: Node) -> Node:
    return size.graph.apply("copysign", size, sign)


def floor(x: Node) -> Node:
    return x.graph.apply("floor", x)


def round_to_even(x: Node) -> Node:
    return x.graph.apply("roundeven", x)


def is_whole(x: Node) -> Node:
    return floor(x).equals(x)


def sqrt(x: Node) -> Node:
    return x.graph.apply("sqrt", x)


def _clipped(x: Node, low: float, high: float) -> Node:
    """NaN stays NaN. Each choice is a single instruction, which `max` and `min` are not."""
    x = (x < low).choose(low, x)
    return (x > high).choose(high, x)


def _log1p_by_series(x: Node, coefficients: Sequence[float]) -> Node:
    """log(1 + x) = 2 atanh(s), with s = x / (x + 2)."""
    twice_s = (x + x) / (x + 2)
    return twice_s * polynomial(twice_s * twice_s, coefficients)


@expanded_once
def log_of_pair(x: Node, x_minus_one: Node | None = None) -> Node:
    """log(x), which takes its digits near x = 1 from `x_minus_one` if that is given."""
    # Write x = 2^exponent (1 + excess), with 1 + excess between sqrt(1/2) and sqrt(2). The sum moves the place where
    # the exponent's bits change from 1 to sqrt(1/2).
    bits = x.view(INT) + (_bits_of(1) - _ROOT_HALF_BITS)
    # This is quicker than converting an integer to a float, which has no vector instruction before AVX-512.
    raised_exponent = ((bits >> FRACTION_BITS) | _bits_of(_INTEGERS_START)).view(FLOAT)
    minus_exponent = (_INTEGERS_START + EXPONENT_BIAS) - raised_exponent
    fraction = bits & (2**FRACTION_BITS - 1)
    excess = (fraction + _ROOT_HALF_BITS).view(FLOAT) - 1
    if x_minus_one is not None:
        excess = minus_exponent.equals(0).choose(x_minus_one, excess)
    # This is a difference, because a sum would lose the sign of -0.
    value = _log1p_by_series(excess, _ATANH) - minus_exponent * _LOG_TWO
    return x.graph.node("log_edges", FLOAT, value, x)


def log(x: Node) -> Node:
    """The logarithm of an exponential is its argument, which costs nothing and does not overflow."""
    return x.graph.logarithms[x] if x in x.graph.logarithms else log_of_pair(x)


def log2(x: Node) -> Node:
    return log(x) / _LOG_TWO


def log1p(x: Node) -> Node:
    exponent = x.graph.logarithms.get(x)
    # A softplus has x = exp(-|y|).
    is_fraction = exponent is not None and exponent.op == "neg" and exponent.args[0].op == "abs"
    return _log1p_of_fraction(x) if is_fraction else log_of_pair(1 + x, x)


@expanded_once
def _log1p_of_fraction(x: Node) -> Node:
    """For x from 0 to 1, where a longer series costs less than taking the exponent apart."""
    return _log1p_by_series(x, _WIDE_ATANH)


def _scaled_exp(rounded: Node, rest: Node) -> tuple[Node, Node]:
    """2^k exp(rest), and exp(rest) - 1, where `rounded` is k + `_ROUNDER`."""
    excess = rest * polynomial(rest, _EXPM1)
    # This is half of 2^k, since 2^1024 overflows though some fractions of it do not.
    half_power = (rounded.view(INT) << FRACTION_BITS).view(FLOAT)
    half = half_power * excess + half_power
    return half + half, excess


@expanded_once
def exp_as_pair(x: Node) -> tuple[Node, Node]:
    """exp(x) and exp(x) - 1 from one series. The first is 0 below 4.5e-308, which is a little early."""
    x = _clipped(x, *_EXP_RANGE)
    # Write x = exponent log(2) + rest, with a whole exponent.
    rounded = x * (1 / _LOG_TWO) + _ROUNDER
    exponent = rounded - _ROUNDER
    rest = x - exponent * _LOG_TWO_HIGH - exponent * _LOG_TWO_LOW
    value, excess = _scaled_exp(rounded, rest)
    return value, exponent.equals(0).choose(excess, value - 1)


def exp(x: Node) -> Node:
    value = exp_as_pair(x)[0]
    x.graph.logarithms[value] = x
    return value


def expm1(x: Node) -> Node:
    return exp_as_pair(x)[1]


def exp2(x: Node) -> Node:
    x = _clipped(x, *_EXP2_RANGE)
    rounded = x + _ROUNDER
    exponent = rounded - _ROUNDER
    return _scaled_exp(rounded, (x - exponent) * _LOG_TWO)[0]


def whole_power(x: Node, exponent: int) -> Node:
    """x to a whole power that is not negative, by repeated squaring."""
    if exponent == 0:
        return x.graph.constant(1, x.dtype)
    if exponent == 1:
        return x
    root = whole_power(x, exponent // 2)
    return root * root * x if exponent % 2 else root * root


@expanded_once
def power(x: Node, y: Node) -> Node:
    """x^y, with the special cases of C's `pow`. Its error grows with |y log x|, as its sensitivity to y does."""
    if x.is_constant(2):
        return exp2(y)
    if y.op == "constant" and y.value in _SMALL_POWERS:
        return whole_power(x if y.value >= 0 else 1 / x, abs(int(y.value)))
    is_exponential = x in x.graph.logarithms
    base = x if is_exponential else abs(x)
    size = exp_as_pair(y * log(base))[0]
    # x^0 and 1^y are 1 even for NaN. So is the size of (-1)^y, unless y is NaN.
    is_one = y.equals(0) | (base.equals(1) & (y.equals(y) | (x > 0)))
    size = is_one.choose(1.0, size)
    if is_exponential:
        return size
    is_odd = is_whole(y) & floor(0.5 * y).differs(0.5 * y)
    signed = is_odd.choose(copysign(size, x), size)
    is_complex = ~is_whole(y) & (x < 0) & (x > -math.inf)
    return is_complex.choose(math.nan, signed)


def logistic(x: Node) -> Node:
    return 1 / (1 + exp(-x))


def tanh(x: Node) -> Node:
    less_one = expm1(-2 * abs(x))
    return copysign(less_one / (less_one + 2), x)


def cbrt(x: Node) -> Node:
    """Newton's step wins back the digits that the logarithm of a very large or small number loses."""
    size = abs(x)
    rough = exp_as_pair(log(size) * (1 / 3))[0]
    root = rough + (size / (rough * rough) - rough) * (1 / 3)
    is_own_root = rough.equals(0) | rough.equals(math.inf)
    return copysign(is_own_root.choose(rough, root), x)


@expanded_once
def fmod(a: Node, b: Node) -> Node:
    """The exact remainder of a / b, with the sign of a, by long division in base two.

    LLVM's own instruction will not do, because for a GPU it becomes a - trunc(a / b) b, which is rounded.
    """
    divisor = abs(b)
    is_defined = (abs(a) < math.inf) & (divisor >= SMALLEST_NORMAL)
    fraction_mask = 2**FRACTION_BITS - 1

    def turn(carries: list[Node]) -> tuple[list[Node], Node]:
        (rest,) = carries
        # This is the divisor times the power of two that gives it the exponent of the rest.
        scaled = ((rest.view(INT) & ~fraction_mask) | (divisor.view(INT) & fraction_mask)).view(FLOAT)
        # The two are within a factor of two, so their difference is exact.
        rest = rest - (scaled > rest).choose(0.5 * scaled, scaled)
        return [rest], is_defined & (rest >= divisor)

    (rest,) = a.graph.loop(is_defined & (abs(a) >= divisor), [abs(a)], turn)
    return is_defined.choose(copysign(rest, a), math.nan)
