"""The error and gamma functions in float64, from plain arithmetic."""

from __future__ import annotations

import math

from jpalt.backend.lanes.elementary import (
    exp,
    exp_as_pair,
    floor,
    horner,
    log,
    log_of_pair,
    series,
    sqrt,
    whole_power,
    with_sign,
)
from jpalt.backend.lanes.graph import FLOAT, INT, Node, UnsupportedError, remembered

_ROOT_PI = math.sqrt(math.pi)
# erf(x) / x in powers of x^2, for |x| < 1/2
_ERF = [2 / _ROOT_PI * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(12)]
# The Chebyshev interpolant of (1 + 2 x) exp(x^2) erfc(x) over x >= 0, in powers of (x - 4) / (x + 4)
_SCALED_ERFC = (
    1.2329951186255526, -0.1396211168405625, 0.015379652102610162, 0.0680970542546862, -0.10103906603585294,
    0.09373283499865172, -0.06633036582050367, 0.0371675155318432, -0.01619773397992426, 0.005031970032548695,
    -0.0007577737141838885, -0.00019925700412184815, 0.0001506231178516207, -2.439811794207995e-05,
    -1.1225140354449658e-05, 5.707239573693257e-06, 2.980596055322769e-07, -8.218020654813044e-07,
    7.111912428010423e-08, 1.0683442926744586e-07, -1.6357383982124768e-08, -1.2544825403855518e-08,
    1.5712153638319064e-09, 9.655408225482863e-10,
)  # fmt: skip
# sin(pi x) / x in powers of x^2, for |x| <= 1/2
_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(12)]
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798)
# The asymptotic series are exact to rounding from here on. A smaller argument is raised by this much.
_FAR = 10


def _scaled_erfc(x: Node) -> Node:
    """exp(x^2) erfc(x), for a finite x >= 0."""
    shifted, scale = x + 4, 1 + 2 * x
    inverse = 1 / (shifted * scale)
    return series((x - 4) * (scale * inverse), _SCALED_ERFC) * (shifted * inverse)


@remembered
def _upper_tail(x: Node) -> Node:
    """erfc(|x|)."""
    size = (abs(x) > 27).choose(27.0, abs(x))
    # The square of the leading bits is exact, and what is left is small enough for a short series.
    high = (size.view(INT) & -(2**27)).view(FLOAT)
    rest = (high - size) * (high + size)
    return exp(-(high * high)) * (horner(rest, [1, 1, 1 / 2, 1 / 6]) * _scaled_erfc(size))


def erfc(x: Node) -> Node:
    return (x < 0).choose(2 - _upper_tail(x), _upper_tail(x))


def erf(x: Node) -> Node:
    return (abs(x) < 0.5).choose(x * series(x * x, _ERF), with_sign(1 - _upper_tail(x), x))


def erf_inv(y: Node) -> Node:
    """Winitzki's approximation, good to 0.2%, and two steps of a fourth-order iteration."""
    size = abs(y)
    log_rest = log_of_pair((1 - size) * (1 + size), -(size * size))
    middle, ratio = 2 / (math.pi * 0.147) + 0.5 * log_rest, log_rest / -0.147
    x = (size < 1e-8).choose(size * (_ROOT_PI / 2), sqrt(ratio / (sqrt(middle * middle + ratio) + middle)))
    for _ in range(2):
        square = x * x
        growth = exp_as_pair(square)[0]
        near, far = (size - x * series(square, _ERF)) * growth, _scaled_erfc(x) - (1 - size) * growth
        step = (x < 0.5).choose(near, far) * (_ROOT_PI / 2)
        x = x + step * (1 + step * (x + step * ((4 * square + 1) * (1 / 3))))
    return with_sign(size.equals(1).choose(math.inf, x), y)


@remembered
def _sine_and_cosine(x: Node) -> tuple[Node, Node]:
    """Of pi times the distance from the nearest whole number to x."""
    rest = x - x.graph.apply("roundeven", x)
    sine, cosine = (each * series(each * each, _SINE) for each in (rest, 0.5 - abs(rest)))
    return sine, cosine


def _is_pole(x: Node) -> Node:
    return (x <= 0) & floor(x).equals(x)


@remembered
def _raised(x: Node) -> tuple[Node, Node, Node]:
    """The argument of the series, and the product x (x + 1) ... (x + _FAR - 1) with its slope, if that leads there."""
    product, slope = x, x.graph.constant(1, FLOAT)
    for step in range(1, _FAR):
        product, slope = product * (x + step), slope * (x + step) + product
    near = x < _FAR
    return near.choose(x + _FAR, x), near.choose(product, 1.0), near.choose(slope, 0.0)


def lgamma(x: Node) -> Node:
    """Stirling's series, reflected for negative x. Near its zeros the error is absolute, about 1e-14."""
    far, product, _ = _raised((x < 0).choose(1 - x, x))
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]
    inverse = 1 / far
    rest = 0.5 * math.log(2 * math.pi) - 0.5 + inverse * horner(inverse * inverse, terms)
    stirling = (far - 0.5) * (log(far) - 1) + rest
    reflected = log(product * math.pi / abs(_sine_and_cosine(x)[0])) - stirling
    value = (x.equals(1) | x.equals(2)).choose(0.0, (x < 0).choose(reflected, stirling - log(product)))
    return abs(x).equals(math.inf).choose(math.inf, value)


def digamma(x: Node) -> Node:
    far, product, slope = _raised((x < 0).choose(1 - x, x))
    inverse = 1 / far
    terms = [0.0] + [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)]
    value = log(far) - 0.5 * inverse - horner(inverse * inverse, terms) - slope / product
    sine, cosine = _sine_and_cosine(x)
    return (x < 0).choose(_is_pole(x).choose(math.nan, value - math.pi * cosine / sine), value)


def polygamma(order: Node, x: Node) -> Node:
    """The first and second derivatives of `digamma`, by the Euler-Maclaurin sum for Hurwitz's zeta function."""
    if order.op != "constant" or order.value not in (0, 1, 2):
        raise UnsupportedError("polygamma of an order other than 0, 1 or 2")
    if not (n := int(order.value)):
        return digamma(x)
    positive = (x < 0).choose(1 - x, x)
    inverse = 1 / (positive + _FAR)
    terms = [1 / n] + [b * math.comb(2 * k + n - 1, n - 1) / n for k, b in enumerate(_BERNOULLI, 1)]
    zeta = whole_power(inverse, n) * (horner(inverse * inverse, terms) + 0.5 * inverse)
    for step in reversed(range(_FAR)):
        zeta = zeta + whole_power(1 / (positive + step), n + 1)
    sine, cosine = _sine_and_cosine(x)
    pole = whole_power(math.pi / sine, n + 1)
    if n == 1:
        return (x < 0).choose(pole - zeta, zeta)
    return _is_pole(x).choose(math.nan, -2 * (x < 0).choose(zeta + pole * cosine, zeta))
