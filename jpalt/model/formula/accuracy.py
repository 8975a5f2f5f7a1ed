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
    factors_of,
    has_exponential,
    log,
    multiply,
    rebuilt,
    remembered,
    split_product,
    split_sum,
    terms_of,
)
from jpalt.model.formula.limits import ENDS, determinate, is_unbounded, limit
from jpalt.model.formula.series import cancelling_series


@remembered
def accurate(node: Node) -> Node:
    """An equal expression, in the operations that `evaluating` knows."""
    if not node.args:
        return node
    if node.op == "sum":
        return _accurate_sum(node)
    if node.op == "log":
        return _accurate_log(node.args[0])
    if node.op == "sin" and node.varies:
        for end in ENDS:
            if limit(node, end) == ZERO and limit(node.args[0], end) not in (None, ZERO):
                return _deviation_of_sine(node.args[0], end)
    return rebuilt(node, map(accurate, node.args))


def _accurate_sum(node: Node) -> Node:
    if parts := as_expm1(node):
        return accurate(parts[0]) * Node("expm1", accurate(parts[1]))
    ends = [end for end in ENDS if node.varies and limit(node, end) == ZERO]
    cancelling = [end for end in ends if any(limit(term, end) != ZERO for term in node.args)]
    total = add(*(_deviation(term, cancelling[0]) if cancelling else accurate(term) for term in node.args))
    for end in ends:
        if found := cancelling_series(node, end):
            variable, order, coefficients = found
            total = Node("series", total, _deviation(variable, end), *map(accurate, coefficients), detail=order)
    return total


def _accurate_log(node: Node) -> Node:
    excess = node - 1
    if node.op == "sum" and ONE in node.args:
        if excess.sign > 0 and has_exponential(excess):
            return Node("softplus", accurate(log(excess)))
        if excess.sign > 0 or not node.varies:
            return Node("log1p", accurate(excess))
        if excess.sign < 0 and excess.op != "sum" and split_product(excess)[1].op != "time":
            return _log_of_complement(determinate(-log(-excess)))
    if node.op != "time" and node.varies and any(limit(node, end) == ONE for end in ENDS):
        return Node("log_of_pair", accurate(node), accurate(excess))
    return Node("log", accurate(node))


def _log_of_complement(minus_log: Node) -> Node:
    """log(1 - exp(-w)). Where w underflows this is log w, which its leading term gives."""
    leading = _leading(minus_log)
    if leading.sign > 0 and has_exponential(leading):
        return Node("log1mexp", accurate(minus_log), accurate(log(leading)))
    return Node("log1mexp", accurate(minus_log))


def _leading(node: Node) -> Node:
    """What an expression equals, to rounding, wherever it is tiny."""
    coefficient, part = split_product(node)
    if part.op == "log" and ONE in terms_of(part.args[0]):
        return coefficient * _leading(part.args[0] - 1)
    if parts := as_expm1(part):
        return coefficient * parts[0] * _leading(parts[1])
    return node


@remembered
def _deviation(node: Node, end: int) -> Node:
    """An expression less its limit, without a subtraction of nearly equal numbers."""
    if not node.varies:
        return ZERO
    if limit(node, end) == ZERO:
        return accurate(node)
    if node.op == "time":
        return Node("elapsed", node, detail=node.detail[end])
    if node.op == "sum":
        return add(*(_deviation(term, end) for term in node.args))
    if node.op == "product":
        first, rest = factors_of(node)[0], multiply(*factors_of(node)[1:])
        return _deviation(first, end) * accurate(rest) + _limit(first, end) * _deviation(rest, end)
    *others, inner = node.args
    if node.op == "atan" and is_unbounded(inner, end):
        side = math.copysign(1, _limit(node, end).detail)
        return Node("acot", accurate(inner) * side) * -side
    if node.op == "sin":
        return _deviation_of_sine(inner, end)
    if any(other.varies for other in others):
        return accurate(node) - _limit(node, end)
    value, start, change = accurate(inner), _limit(inner, end), _deviation(inner, end)
    if node.op == "exp":
        return _limit(node, end) * Node("expm1", change)
    if node.op == "power" and abs(power := node.detail) <= 4:
        # x^n - a^n = (x - a) (x^(n-1) + ... + a^(n-1))
        difference = change * add(*(value**k * start ** (abs(power) - 1 - k) for k in range(abs(power))))
        return difference if power > 0 else -difference * (value * start) ** power
    if node.op in ("log", "power"):
        log_ratio = Node("log_of_pair", value / start, change / start)
        if node.op == "log":
            return log_ratio
        if inner.sign:
            return _limit(node, end) * Node("expm1", log_ratio * node.detail)
        return accurate(node) - _limit(node, end)
    return Node("rise", *map(accurate, others), start, change, detail=node.op)


def _deviation_of_sine(angle: Node, end: int) -> Node:
    start, change = _limit(angle, end), _deviation(angle, end)
    sine, cosine = (
        ZERO if each.op == "number" and abs(each.detail) < 1e-15 else each
        for each in (call("sin", start), call("sin", start + math.pi / 2))
    )
    return cosine * Node("sin", change) - sine * Node("sin", change / 2) ** 2 * 2


def _limit(node: Node, end: int) -> Node:
    found = limit(node, end)
    assert found is not None, "every part of an expression with a limit other than zero has a limit"
    return accurate(found)


def accurate_terms(node: Node) -> Node:
    """`accurate` for a sum whose error matters only beside 1, as that of a log hazard does."""
    return add(*(accurate(term) for part in split_sum(node) for term in terms_of(part)))
