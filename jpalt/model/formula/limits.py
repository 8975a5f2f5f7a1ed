"""What an expression tends to at each end of the support, and the rewriting of forms like infinity over infinity.

A limit only chooses among exact identities. A wrong one could cost digits, but cannot change the function.
"""

from __future__ import annotations

import math

import numpy as np

from jpalt.model.formula.algebra import (
    ONE,
    ZERO,
    Node,
    add,
    exp,
    factors_of,
    log,
    number,
    rebuilt,
    remembered,
    split_product,
    terms_of,
)

ENDS = (0, 1)  # the start and the end of the support
_ROUNDING = 1e-13


def vanishes(node: Node, end: int) -> bool:
    at, near = np.abs(node.samples[end])
    return bool(np.all(np.where(np.isnan(at), near < 1e-15, at == 0)))


def is_unbounded(node: Node, end: int) -> bool:
    at, near = np.abs(node.samples[end])
    return bool(np.all(np.where(np.isnan(at), near > 1e15, at == math.inf)))


def exact_sum(*constants: Node) -> Node:
    """A sum of constants: zero if they cancel at every one of several arbitrary values of the parameters."""
    total = add(*constants)
    size = np.max([np.abs(each.samples) for each in (ZERO, *constants, *terms_of(total))], axis=0)
    return ZERO if np.all((np.abs(total.samples) <= _ROUNDING * size) & (size < math.inf)) else total


@remembered
def limit(node: Node, end: int) -> Node | None:
    """The limit as an expression in the parameters, or None if it is infinite or not known."""
    if not node.varies:
        return node
    if node.op != "sum" and vanishes(node, end):
        return ZERO
    if node.op == "time":
        return number(node.detail[end]) if node.detail[end] < math.inf else None
    if node.op == "atan" and is_unbounded(node.args[0], end):
        return number(node.samples[end, 1, 0].clip(-1e-9, 1e-9) * 1e9 * math.pi / 2)
    inner = [each for arg in node.args if (each := limit(arg, end)) is not None]
    if len(inner) < len(node.args):
        return None
    found = exact_sum(*inner) if node.op == "sum" else rebuilt(node, inner)
    if not np.isfinite(found.samples).all():
        return None
    if node.op == "sin" and found.op == "number" and abs(found.detail) < 1e-15:
        return ZERO
    return ONE if np.all(np.abs(found.samples - 1) < _ROUNDING) else found


@remembered
def determinate(node: Node) -> Node:
    """The same function, with infinities that cancel at an end divided out."""
    if not (node.varies and node.args):
        return node
    node = rebuilt(node, map(determinate, node.args))
    if node.op == "product":
        node = _divided_through(node)
    for end in ENDS:
        if node.op == "sum" and sum(is_unbounded(term, end) for term in node.args) > 1:
            unfolded = _unfolded(node, end)
        elif node.op == "product" and node.sign and limit(node, end) is None and not is_unbounded(node, end):
            unfolded = exp(_unfolded(log(node * node.sign), end)) * node.sign
        else:
            continue
        if limit(unfolded, end) is not None:
            return unfolded
    return node


def _divided_through(product: Node) -> Node:
    """x / (x + y) as 1 / (1 + y / x), whose complement has no difference in it."""
    for factor in factors_of(product):
        if factor.op == "power" and factor.detail == -1 and factor.args[0].op == "sum":
            numerator = product / factor
            shares = [term / numerator for term in factor.args[0].args]
            if numerator.varies and numerator.sign and not all(share.varies for share in shares):
                return add(*shares) ** -1
    return product


@remembered
def _unfolded(node: Node, end: int) -> Node:
    """A sum of logarithms, with the largest term taken out of each that grows without bound."""
    coefficient, part = split_product(node)
    if part.op == "log" and part.args[0].op == "sum" and is_unbounded(part, end):
        terms = part.args[0].args
        largest = max(terms, key=lambda term: abs(term.samples[end, 1, 0]))
        if largest.sign <= 0 or not is_unbounded(largest, end):
            return node
        part = _unfolded(log(largest), end) + log(add(*(term / largest for term in terms)))
    elif part.op == "sum":
        part = add(*(_unfolded(term, end) for term in part.args))
    return add(*(term * coefficient for term in terms_of(part)))
