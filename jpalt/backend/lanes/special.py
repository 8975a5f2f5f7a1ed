"""The error and gamma functions in float64, from plain arithmetic."""

from __future__ import annotations

import math
from typing import NamedTuple

from jpalt.backend.lanes.elementary import (
    copysign,
    exp,
    exp_as_pair,
    horner,
    is_whole,
    log,
    log_of_pair,
    polynomial,
    round_to_even,
    sqrt,
    whole_power,
)
from jpalt.backend.lanes.graph import FLOAT, INT, Node, UnsupportedError, expanded_once

_ROOT_PI = math.sqrt(math.pi)

# The Taylor series of erf(x) / x in powers of x^2, and the size of x up to which it is used
_ERF = [2 / _ROOT_PI * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(12)]
_ERF_SERIES_LIMIT = 0.5
# The Chebyshev interpolant of (1 + 2 x) exp(x^2) erfc(x) over x >= 0, in powers of (x - centre) / (x + centre)
_SCALED_ERFC_CENTRE = 4
_SCALED_ERFC = (
    1.2329951186255526, -0.1396211168405625, 0.015379652102610162, 0.0680970542546862, -0.10103906603585294,
    0.09373283499865172, -0.06633036582050367, 0.0371675155318432, -0.01619773397992426, 0.005031970032548695,
    -0.0007577737141838885, -0.00019925700412184815, 0.0001506231178516207, -2.439811794207995e-05,
    -1.1225140354449658e-05, 5.707239573693257e-06, 2.980596055322769e-07, -8.218020654813044e-07,
    7.111912428010423e-08, 1.0683442926744586e-07, -1.6357383982124768e-08, -1.2544825403855518e-08,
    1.5712153638319064e-09, 9.655408225482863e-10,
)  # fmt: skip
# From here on erfc underflows to zero.
_ERFC_VANISHES = 27.0
# This mask keeps the leading 26 bits of a float, whose square is exact.
_LEADING_BITS = -(2**27)
_SHORT_EXP = (1, 1, 1 / 2, 1 / 6)

# The constant in Winitzki's approximation of the inverse error function
_WINITZKI = 0.147
# Below this size the inverse error function is linear, to rounding.
_ERF_INV_IS_LINEAR = 1e-8
_ERF_INV_STEPS = 2

# The Taylor series of sin(pi x) / x in powers of x^2, for |x| <= 1/2
_SINE_OF_PI = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(12)]
# The Bernoulli numbers B_2, B_4, ...
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798)
# The gamma functions' asymptotic series are exact to rounding from here on. A smaller argument is raised by this much.
_ASYMPTOTIC = 10


def _scaled_erfc(x: Node) -> Node:
    """exp(x^2) erfc(x), for a finite x >= 0."""
    shifted = x + _SCALED_ERFC_CENTRE
    scale = 1 + 2 * x
    # One division gives the reciprocals of both.
    inverse = 1 / (shifted * scale)
    argument = (x - _SCALED_ERFC_CENTRE) * (scale * inverse)
    return polynomial(argument, _SCALED_ERFC) * (shifted * inverse)


@expanded_once
def _upper_tail(x: Node) -> Node:
    """erfc(|x|)."""
    size = (abs(x) > _ERFC_VANISHES).choose(_ERFC_VANISHES, abs(x))
    # The rounding of x^2 would cost exp(-x^2) three digits. So it is split into an exact square, and a rest that is
    # small enough for a short series.
    leading = (size.view(INT) & _LEADING_BITS).view(FLOAT)
    rest = (leading - size) * (leading + size)
    return exp(-(leading * leading)) * (horner(rest, _SHORT_EXP) * _scaled_erfc(size))


def erfc(x: Node) -> Node:
    return (x < 0).choose(2 - _upper_tail(x), _upper_tail(x))


def erf(x: Node) -> Node:
    is_near_zero = abs(x) < _ERF_SERIES_LIMIT
    return is_near_zero.choose(x * polynomial(x * x, _ERF), copysign(1 - _upper_tail(x), x))


def erf_inv(y: Node) -> Node:
    """Winitzki's approximation, which is good to 0.2%, and then steps of a fourth-order iteration."""
    size = abs(y)
    x = _rough_erf_inv(size)
    for _ in range(_ERF_INV_STEPS):
        x = _better_erf_inv(x, size)
    return copysign(size.equals(1).choose(math.inf, x), y)


def _rough_erf_inv(y: Node) -> Node:
    log_rest = log_of_pair((1 - y) * (1 + y), -(y * y))  # log(1 - y^2)
    middle = 2 / (math.pi * _WINITZKI) + 0.5 * log_rest
    ratio = log_rest / -_WINITZKI
    is_linear = y < _ERF_INV_IS_LINEAR
    linear = y * (_ROOT_PI / 2)
    # The root is that of sqrt(middle^2 + ratio) - middle, written so that nothing cancels.
    return is_linear.choose(linear, sqrt(ratio / (sqrt(middle * middle + ratio) + middle)))


def _better_erf_inv(x: Node, y: Node) -> Node:
    """Three terms of the inverse's Taylor series about erf(x), in powers of Newton's step."""
    square = x * x
    growth = exp_as_pair(square)[0]
    # Both are (y - erf(x)) exp(x^2). Each keeps its digits where the other does not.
    near_zero = (y - x * polynomial(square, _ERF)) * growth
    in_tail = _scaled_erfc(x) - (1 - y) * growth
    step = (x < _ERF_SERIES_LIMIT).choose(near_zero, in_tail) * (_ROOT_PI / 2)
    return x + step * (1 + step * (x + step * ((4 * square + 1) * (1 / 3))))


@expanded_once
def _sine_and_cosine(x: Node) -> tuple[Node, Node]:
    """Of pi times the distance from the nearest whole number to x. The reflection formulas need no more."""
    rest = x - round_to_even(x)
    complement = 0.5 - abs(rest)
    sine = rest * polynomial(rest * rest, _SINE_OF_PI)
    cosine = complement * polynomial(complement * complement, _SINE_OF_PI)
    return sine, cosine


def _is_pole(x: Node) -> Node:
    return (x <= 0) & is_whole(x)


def _reflected(x: Node) -> Node:
    """1 - x for a negative x, and otherwise x."""
    return (x < 0).choose(1 - x, x)


class _Raised(NamedTuple):
    """The recurrence gamma(x) = gamma(argument) / product. `slope` is the product's derivative in x."""

    argument: Node
    product: Node
    slope: Node


@expanded_once
def _raised(x: Node) -> _Raised:
    """Takes a positive x to where the asymptotic series hold, unless it is there already."""
    product = x
    slope = x.graph.constant(1, FLOAT)
    for step in range(1, _ASYMPTOTIC):
        longer = product * (x + step)
        slope = slope * (x + step) + product
        product = longer
    is_small = x < _ASYMPTOTIC
    return _Raised(
        argument=is_small.choose(x + _ASYMPTOTIC, x),
        product=is_small.choose(product, 1.0),
        slope=is_small.choose(slope, 0.0),
    )


def lgamma(x: Node) -> Node:
    """Stirling's series, reflected for a negative x. Near its zeros the error is absolute, about 1e-14."""
    large, product, _ = _raised(_reflected(x))
    coefficients = [bernoulli / (2 * k * (2 * k - 1)) for k, bernoulli in enumerate(_BERNOULLI, 1)]
    inverse = 1 / large
    correction = 0.5 * math.log(2 * math.pi) - 0.5 + inverse * horner(inverse * inverse, coefficients)
    stirling = (large - 0.5) * (log(large) - 1) + correction
    if_negative = log(product * math.pi / abs(_sine_and_cosine(x)[0])) - stirling
    is_zero = x.equals(1) | x.equals(2)
    value = is_zero.choose(0.0, (x < 0).choose(if_negative, stirling - log(product)))
    return abs(x).equals(math.inf).choose(math.inf, value)


def digamma(x: Node) -> Node:
    """The derivative of Stirling's series, reflected for a negative x."""
    large, product, slope = _raised(_reflected(x))
    inverse = 1 / large
    coefficients = [0.0] + [bernoulli / (2 * k) for k, bernoulli in enumerate(_BERNOULLI, 1)]
    value = log(large) - 0.5 * inverse - horner(inverse * inverse, coefficients) - slope / product
    sine, cosine = _sine_and_cosine(x)
    return (x < 0).choose(_is_pole(x).choose(math.nan, value - math.pi * cosine / sine), value)


def _hurwitz_zeta(n: int, x: Node) -> Node:
    """The sum over k >= 0 of (x + k)^-(n + 1): its first terms, and the Euler-Maclaurin formula for the rest."""
    inverse = 1 / (x + _ASYMPTOTIC)
    coefficients = [1 / n]
    coefficients += [bernoulli * math.comb(2 * k + n - 1, n - 1) / n for k, bernoulli in enumerate(_BERNOULLI, 1)]
    total = whole_power(inverse, n) * (horner(inverse * inverse, coefficients) + 0.5 * inverse)
    # The smallest terms come first, so that they are not lost to rounding.
    for k in reversed(range(_ASYMPTOTIC)):
        total = total + whole_power(1 / (x + k), n + 1)
    return total


def polygamma(order: Node, x: Node) -> Node:
    """`digamma` and its first two derivatives, which is as many as the Hessian of a score needs."""
    if order.op != "constant" or order.value not in (0, 1, 2):
        raise UnsupportedError("polygamma of an order other than 0, 1 or 2")
    n = int(order.value)
    if n == 0:
        return digamma(x)
    zeta = _hurwitz_zeta(n, _reflected(x))
    sine, cosine = _sine_and_cosine(x)
    pole = whole_power(math.pi / sine, n + 1)
    if n == 1:
        return (x < 0).choose(pole - zeta, zeta)
    return _is_pole(x).choose(math.nan, -2 * (x < 0).choose(zeta + pole * cosine, zeta))
