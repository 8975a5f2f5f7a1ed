"""Rewrites an expression so that it keeps its digits in both tails.

A printed distribution function loses them in sums that tend to zero at an end of the support, such as 1 - F. Every
expression is its limit there plus a deviation that can be had to full precision. In such a sum the limits cancel
exactly, so only the deviations are added. Logarithms stay logarithms, so that a tail does not underflow.
"""

from __future__ import annotations

import math

from jpalt.model.formula.algebra import (
    ONE,
    ZERO,
    Node,
    add,
    as_expm1,
    call,
    has_exponential,
    has_known_sign,
    is_constant,
    log,
    multiply,
    split_product,
    split_sum,
    terms_of,
    with_arguments,
)
from jpalt.model.formula.effort import memoised
from jpalt.model.formula.limits import ENDS, determinate, is_unbounded, limit, without_rounding
from jpalt.model.formula.series import cancelling_series

# Up to this power, x^n - a^n is factorised. Beyond it, going through the logarithm takes fewer operations.
_LARGEST_FACTORISED_POWER = 4


@memoised
def accurate(node: Node) -> Node:
    """An equal expression, in the operations that `evaluation` knows."""
    if not node.args:
        return node
    if node.op == "sum":
        return _accurate_sum(node)
    if node.op == "log":
        return _accurate_log(node.args[0])
    if node.op == "sin" and node.depends_on_time:
        (angle,) = node.args
        for end in ENDS:
            tends_to_multiple_of_pi = limit(node, end) == ZERO and limit(angle, end) not in (None, ZERO)
            if tends_to_multiple_of_pi:
                return _deviation_of_sine(angle, end)
    return with_arguments(node, map(accurate, node.args))


def accurate_terms(node: Node) -> Node:
    """`accurate` for a sum whose absolute error is all that matters, as for a log hazard."""
    return add(*(accurate(term) for part in split_sum(node) for term in terms_of(part)))


def _accurate_sum(total: Node) -> Node:
    if parts := as_expm1(total):
        coefficient, exponent = parts
        return accurate(coefficient) * Node("expm1", accurate(exponent))

    vanishing_ends = [end for end in ENDS if total.depends_on_time and limit(total, end) == ZERO]
    cancelling_ends = [end for end in vanishing_ends if any(limit(term, end) != ZERO for term in total.args)]
    if cancelling_ends:
        rewritten = add(*(_deviation(term, cancelling_ends[0]) for term in total.args))
    else:
        rewritten = add(*map(accurate, total.args))

    # The deviations may cancel too. Close to that end, a series then takes over.
    for end in vanishing_ends:
        if series := cancelling_series(total, end):
            deviation = _deviation(series.variable, end)
            rewritten = Node("series", rewritten, deviation, *map(accurate, series.coefficients), detail=series.order)
    return rewritten


def _accurate_log(argument: Node) -> Node:
    """The logarithm of `argument`, which loses its digits where the argument is near 1."""
    excess = argument - 1
    if argument.op == "sum" and ONE in argument.args:
        if excess.sign > 0 and has_exponential(excess):
            return Node("softplus", accurate(log(excess)))
        if excess.sign > 0 or is_constant(argument):
            return Node("log1p", accurate(excess))
        if excess.sign < 0 and excess.op != "sum" and split_product(excess)[1].op != "time":
            return _log1mexp(determinate(-log(-excess)))
    if argument.op != "time" and argument.depends_on_time and any(limit(argument, end) == ONE for end in ENDS):
        return Node("log_of_pair", accurate(argument), accurate(excess))
    return Node("log", accurate(argument))


def _log1mexp(w: Node) -> Node:
    """log(1 - exp(-w)). Where w underflows this is log w, which its leading term gives."""
    leading = _leading_term(w)
    if leading.sign > 0 and has_exponential(leading):
        return Node("log1mexp", accurate(w), accurate(log(leading)))
    return Node("log1mexp", accurate(w))


def _leading_term(node: Node) -> Node:
    """What an expression equals, to rounding, wherever it is tiny: there log(1 + x) and exp(x) - 1 are both x."""
    coefficient, function = split_product(node)
    if function.op == "log" and ONE in terms_of(function.args[0]):
        return coefficient * _leading_term(function.args[0] - 1)
    if parts := as_expm1(function):
        inner_coefficient, exponent = parts
        return coefficient * inner_coefficient * _leading_term(exponent)
    return node


def _accurate_limit(node: Node, end: int) -> Node:
    found = limit(node, end)
    assert found is not None, "every part of an expression with a limit other than zero has a limit"
    return accurate(found)


@memoised
def _deviation(node: Node, end: int) -> Node:
    """An expression less its limit, without a subtraction of nearly equal numbers."""
    if is_constant(node):
        return ZERO
    if limit(node, end) == ZERO:
        return accurate(node)
    if node.op == "time":
        return Node("elapsed", node, detail=node.detail[end])
    if node.op == "sum":
        return add(*(_deviation(term, end) for term in node.args))
    if node.op == "product":
        return _deviation_of_product(node, end)
    if node.op == "power":
        return _deviation_of_power(node, end)
    return _deviation_of_function(node, end)


def _deviation_of_product(product: Node, end: int) -> Node:
    """x y - a b = (x - a) y + a (y - b)."""
    first = product.args[0]
    rest = multiply(*product.args[1:])
    return _deviation(first, end) * accurate(rest) + _accurate_limit(first, end) * _deviation(rest, end)


def _deviation_of_power(node: Node, end: int) -> Node:
    (base,) = node.args
    power = node.detail
    if abs(power) <= _LARGEST_FACTORISED_POWER:
        # x^n - a^n = (x - a) (x^(n-1) + x^(n-2) a + ... + a^(n-1))
        x = accurate(base)
        a = _accurate_limit(base, end)
        n = abs(power)
        difference = _deviation(base, end) * add(*(x**k * a ** (n - 1 - k) for k in range(n)))
        return difference if power > 0 else -difference * (x * a) ** power
    if has_known_sign(base):
        return _accurate_limit(node, end) * Node("expm1", _log_ratio_to_limit(base, end) * power)
    return _plain_difference(node, end)


def _deviation_of_function(node: Node, end: int) -> Node:
    *shapes, argument = node.args
    if node.op == "atan" and is_unbounded(argument, end):
        side = math.copysign(1, _accurate_limit(node, end).detail)
        return Node("acot", accurate(argument) * side) * -side
    if node.op == "sin":
        return _deviation_of_sine(argument, end)
    if node.op == "exp":
        return _accurate_limit(node, end) * Node("expm1", _deviation(argument, end))
    if node.op == "log":
        return _log_ratio_to_limit(argument, end)
    if any(shape.depends_on_time for shape in shapes):
        return _plain_difference(node, end)
    # The other functions have no identity for a difference, so `evaluation` integrates their derivative.
    start = _accurate_limit(argument, end)
    return Node("rise", *map(accurate, shapes), start, _deviation(argument, end), detail=node.op)


def _deviation_of_sine(angle: Node, end: int) -> Node:
    """sin(a + d) - sin(a) = cos(a) sin(d) - 2 sin(a) sin(d / 2)^2."""
    start = _accurate_limit(angle, end)
    change = _deviation(angle, end)
    sine = without_rounding(call("sin", start))
    cosine = without_rounding(call("sin", start + math.pi / 2))
    return cosine * Node("sin", change) - sine * Node("sin", change / 2) ** 2 * 2


def _log_ratio_to_limit(node: Node, end: int) -> Node:
    start = _accurate_limit(node, end)
    return Node("log_of_pair", accurate(node) / start, _deviation(node, end) / start)


def _plain_difference(node: Node, end: int) -> Node:
    """The last resort, which is exact as an identity but loses digits near the end."""
    return accurate(node) - _accurate_limit(node, end)
