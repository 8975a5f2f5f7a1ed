"""The circular and hyperbolic functions and their inverses in float64, from plain arithmetic.

A C library would take them a lane at a time, and a GPU's driver has none. They are accurate to a few units in the
last place, for any argument.
"""

from __future__ import annotations

import math

import numpy as np

from jpalt.backend.lanes.elementary import (
    EXPONENT_BIAS,
    FRACTION_BITS,
    copysign,
    exp_as_pair,
    floor,
    is_whole,
    log,
    log1p,
    polynomial,
    round_to_even,
    sqrt,
)
from jpalt.backend.lanes.graph import BOOL, FLOAT, INT, Node, expanded_once

# Taylor series in powers of x^2: sin(x) / x and cos(x) for |x| <= pi / 4, and atan(x) / x for |x| <= tan(pi / 8)
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(9)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(9)]
_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(21)]

# From here on exp(-|x|) is lost beside exp(|x|).
_ONE_EXPONENTIAL = 20.0
# From here on 1 is lost beside x^2.
_ONE_IS_LOST = 2.0**28

# The largest float has 1,024 bits before its point, and its reduction needs about 200 more than that.
_PI_BITS = 1400
# Below this size an angle has few enough quarter turns that their product with `_PART_BITS` bits is exact.
_LARGE_ANGLE = 2.0**20
_PART_BITS = 33
# A large angle is reduced in integers, in digits that are short enough for sums of their products to fit 64 bits.
_DIGIT_BITS = 26
_DIGIT_MASK = 2**_DIGIT_BITS - 1
# No float is nearer to a multiple of pi / 2 than about 2^-61. These digits cover that, 53 bits of the result, and
# the 53 bits of the angle.
_DIGITS = 7
# The table of 2 / pi begins with this many zeros, so that every large angle finds its digits in it.
_LEADING_ZEROS = 2 * _DIGIT_BITS


def _scaled_pi() -> int:
    """pi 2^_PI_BITS, but for its last few bits, by Machin's formula."""

    def arctangent_of_reciprocal(n: int) -> int:
        total = 0
        power = (1 << _PI_BITS) // n
        k = 0
        while power:
            total += (-1) ** k * (power // (2 * k + 1))
            power //= n * n
            k += 1
        return total

    return 16 * arctangent_of_reciprocal(5) - 4 * arctangent_of_reciprocal(239)


_SCALED_PI = _scaled_pi()


def _quarter_turn_in_parts() -> list[float]:
    """Floats of `_PART_BITS` bits each, whose sum is pi / 2."""
    parts = []
    rest = _SCALED_PI // 2
    for _ in range(4):
        dropped = rest.bit_length() - _PART_BITS
        parts.append(math.ldexp(rest >> dropped, dropped - _PI_BITS))
        rest %= 1 << dropped
    return parts


def _digits_of_two_over_pi() -> np.ndarray:
    """Entry k has digits k and k + 1, so that one shift gives a digit that begins at any bit."""
    scaled = (2 << 2 * _PI_BITS) // _SCALED_PI
    all_bits = _PI_BITS + _LEADING_ZEROS
    ends = range(2 * _DIGIT_BITS, all_bits, _DIGIT_BITS)
    return np.array([(scaled >> (all_bits - end)) % 4**_DIGIT_BITS for end in ends], INT)


_QUARTER_TURN = _quarter_turn_in_parts()
_TWO_OVER_PI = _digits_of_two_over_pi()


def _reduced(angle: Node) -> list[Node]:
    """A whole k and a rest of at most pi / 4 in size, such that angle = k pi / 2 + rest but for whole turns."""
    # Cody and Waite's reduction: each product is exact, and so is each difference in which digits cancel.
    quarters = round_to_even(angle * (2 / math.pi))
    rest = angle
    for part in _QUARTER_TURN:
        rest = rest - quarters * part
    is_large = (angle >= _LARGE_ANGLE) & (angle < math.inf)
    never_again = angle.graph.constant(False, BOOL)
    return angle.graph.loop(is_large, [quarters, rest], lambda _: (_reduced_in_integers(angle), never_again))


def _reduced_in_integers(angle: Node) -> list[Node]:
    """Payne and Hanek's reduction: multiply by only those digits of 2 / pi that give neither whole turns nor noise."""
    graph = angle.graph
    bits = angle.view(INT)
    # The angle is significand 2^exponent, with a whole significand.
    significand = (bits & (2**FRACTION_BITS - 1)) | 2**FRACTION_BITS
    exponent = (bits >> FRACTION_BITS) - (EXPONENT_BIAS + FRACTION_BITS)
    low = significand & _DIGIT_MASK
    high = significand >> _DIGIT_BITS
    # Earlier bits than this give multiples of four quarters. The limits are for lanes whose angle is not large.
    last_start = _DIGIT_BITS * (len(_TWO_OVER_PI) - _DIGITS)
    start = (exponent + (_LEADING_ZEROS - 2)).at_least(0).at_most(last_start)
    table = graph.table(_TWO_OVER_PI)
    shift = _DIGIT_BITS - start % _DIGIT_BITS
    factor = [(graph.load(table, start / _DIGIT_BITS + k) >> shift) & _DIGIT_MASK for k in range(_DIGITS)]

    # Long multiplication, from the last digit to the first
    product: list[Node] = []
    carry = graph.constant(0)
    for digit in reversed(factor):
        total = low * digit + carry
        product.insert(0, total & _DIGIT_MASK)
        carry = high * digit + (total >> _DIGIT_BITS)

    # The first two bits count quarters, and the others are a fraction of one.
    scale = 2.0 ** (2 - _DIGIT_BITS)
    leading = product[0].astype(FLOAT) * scale
    quarters = floor(leading + 0.5)
    fraction = leading - quarters
    for digit in product[1:]:
        scale /= 2**_DIGIT_BITS
        fraction = fraction + digit.astype(FLOAT) * scale
    return [quarters, fraction * (math.pi / 2)]


@expanded_once
def _sine_and_cosine(x: Node) -> tuple[Node, Node]:
    quarters, rest = _reduced(abs(x))
    square = rest * rest
    sine = rest * polynomial(square, _SINE)
    cosine = polynomial(square, _COSINE)
    # A quarter turn takes (sine, cosine) to (cosine, -sine), and a half turn changes both signs.
    is_even = is_whole(0.5 * quarters)
    sign = is_whole(0.5 * floor(0.5 * quarters)).choose(1.0, -1.0)
    turned_sine = sign * is_even.choose(sine, cosine)
    turned_cosine = sign * is_even.choose(cosine, -sine)
    return copysign(sign, x) * turned_sine, turned_cosine


def sin(x: Node) -> Node:
    return _sine_and_cosine(x)[0]


def cos(x: Node) -> Node:
    return _sine_and_cosine(x)[1]


def tan(x: Node) -> Node:
    return sin(x) / cos(x)


@expanded_once
def atan(x: Node) -> Node:
    """The nearest of 0, pi / 4 and pi / 2, and a series in the tangent of the angle from there."""
    size = abs(x)
    is_low = size < math.tan(math.pi / 8)
    is_high = size > math.tan(3 * math.pi / 8)
    nearest = is_low.choose(0.0, is_high.choose(math.pi / 2, math.pi / 4))
    numerator = is_low.choose(size, is_high.choose(-1.0, size - 1))
    denominator = is_low.choose(1.0, is_high.choose(size, size + 1))
    tangent = numerator / denominator
    return copysign(nearest + tangent * polynomial(tangent * tangent, _ARCTANGENT), x)


def atan2(y: Node, x: Node) -> Node:
    """With the special cases of C's function, in which two zeros lie on the x axis and two infinities on a diagonal."""
    slope_if_equal = y.equals(0).choose(0.0, 1.0)
    angle = atan(abs(y).equals(abs(x)).choose(slope_if_equal, abs(y / x)))
    points_left = x.view(INT) < 0
    return copysign(points_left.choose(math.pi - angle, angle), y)


def asin(x: Node) -> Node:
    return atan(x / sqrt((1 - x) * (1 + x)))


def acos(x: Node) -> Node:
    return 2 * atan(sqrt((1 - x) / (1 + x)))


@expanded_once
def _sinh_and_cosh(x: Node) -> tuple[Node, Node]:
    size = abs(x)
    is_large = size > _ONE_EXPONENTIAL
    # A large argument is halved, since exp(x) overflows a little before exp(x) / 2 does.
    growth, excess = exp_as_pair(is_large.choose(0.5 * size, size))
    if_large = (0.5 * growth) * growth
    decay = 1 / growth
    sinh = is_large.choose(if_large, 0.5 * (excess + excess * decay))
    cosh = is_large.choose(if_large, 0.5 * (growth + decay))
    return copysign(sinh, x), cosh


def sinh(x: Node) -> Node:
    return _sinh_and_cosh(x)[0]


def cosh(x: Node) -> Node:
    return _sinh_and_cosh(x)[1]


def asinh(x: Node) -> Node:
    size = abs(x)
    square = size * size
    # This is log(size + sqrt(1 + size^2)), written so that nothing cancels near zero.
    usual = log1p(size + square / (1 + sqrt(1 + square)))
    return copysign((size > _ONE_IS_LOST).choose(log(size) + math.log(2), usual), x)


def acosh(x: Node) -> Node:
    excess = x - 1
    usual = log1p(excess + sqrt(excess * (excess + 2)))
    return (x < 1).choose(math.nan, (x > _ONE_IS_LOST).choose(log(x) + math.log(2), usual))


def atanh(x: Node) -> Node:
    size = abs(x)
    return copysign(0.5 * log1p((size + size) / (1 - size)), x)
