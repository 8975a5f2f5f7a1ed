"""What an expression tends to at each end of the support, and the rewriting of indeterminate forms.

Limits are read off trial values, so they are not proved. But a limit only chooses among exact identities. A wrong one
could cost digits, but cannot change the function.
"""

from __future__ import annotations

import math

import numpy as np

from jpalt.model.formula.algebra import (
    NEAR_END,
    ONE,
    ZERO,
    Node,
    add,
    exp,
    factors_of,
    has_known_sign,
    is_constant,
    is_number,
    log,
    number,
    split_product,
    terms_of,
    with_arguments,
)
from jpalt.model.formula.effort import memoised

START = 0
END = 1
ENDS = (START, END)  # of the support

_ROUNDING = 1e-13  # the relative error that a trial value may have gathered
_NEGLIGIBLE = 1e-15
_ENORMOUS = 1e15


def _vanishes(node: Node, end: int) -> bool:
    # The value near the end decides where the value at the end is an indeterminate form.
    at_end, near_end = np.abs(node.trial_values[end])
    return bool(np.all(np.where(np.isnan(at_end), near_end < _NEGLIGIBLE, at_end == 0)))


def is_unbounded(node: Node, end: int) -> bool:
    at_end, near_end = np.abs(node.trial_values[end])
    return bool(np.all(np.where(np.isnan(at_end), near_end > _ENORMOUS, at_end == math.inf)))


def _value_near(node: Node, end: int) -> float:
    return float(node.trial_values[end, NEAR_END, 0])


def without_rounding(sine: Node) -> Node:
    """A sine, or zero if it differs from zero only because pi is rounded."""
    return ZERO if is_number(sine) and abs(sine.detail) < _NEGLIGIBLE else sine


def exact_sum(*constants: Node) -> Node:
    """A sum of constants: zero if they cancel at every one of several arbitrary values of the parameters."""
    total = add(*constants)
    largest = np.max([np.abs(each.trial_values) for each in (ZERO, *constants, *terms_of(total))], axis=0)
    cancels = (np.abs(total.trial_values) <= _ROUNDING * largest) & (largest < math.inf)
    return ZERO if np.all(cancels) else total


@memoised
def limit(node: Node, end: int) -> Node | None:
    """The limit as an expression in the parameters, or None if it is infinite or not known."""
    if is_constant(node):
        return node
    # A sum is judged by its terms, since it may seem to vanish through rounding alone.
    if node.op != "sum" and _vanishes(node, end):
        return ZERO
    if node.op == "time":
        time = node.detail[end]
        return number(time) if time < math.inf else None
    if node.op == "atan" and is_unbounded(node.args[0], end):
        return number(np.sign(_value_near(node, end)) * math.pi / 2)
    return _limit_from_arguments(node, end)


def _limit_from_arguments(node: Node, end: int) -> Node | None:
    limits = [found for arg in node.args if (found := limit(arg, end)) is not None]
    if len(limits) < len(node.args):
        return None
    value = exact_sum(*limits) if node.op == "sum" else with_arguments(node, limits)
    if not np.isfinite(value.trial_values).all():
        return None
    if node.op == "sin":
        value = without_rounding(value)
    return ONE if np.all(np.abs(value.trial_values - 1) < _ROUNDING) else value


@memoised
def determinate(node: Node) -> Node:
    """The same function, with infinities that cancel at an end divided out."""
    if is_constant(node) or not node.args:
        return node
    node = with_arguments(node, map(determinate, node.args))
    if node.op == "product":
        node = _divided_by_numerator(node)
    for end in ENDS:
        resolved = _with_infinities_cancelled(node, end)
        if resolved is not None and limit(resolved, end) is not None:
            return resolved
    return node


def _divided_by_numerator(product: Node) -> Node:
    """x / (x + y) as 1 / (1 + y / x), whose complement has no difference in it."""
    for factor in factors_of(product):
        is_reciprocal_of_sum = factor.op == "power" and factor.detail == -1 and factor.args[0].op == "sum"
        if not is_reciprocal_of_sum:
            continue
        numerator = product / factor
        ratios = [term / numerator for term in factor.args[0].args]
        if numerator.depends_on_time and has_known_sign(numerator) and any(map(is_constant, ratios)):
            return add(*ratios) ** -1
    return product


def _with_infinities_cancelled(node: Node, end: int) -> Node | None:
    """Another form of infinity less infinity, or of zero times infinity. None if the expression is neither."""
    if node.op == "sum" and sum(is_unbounded(term, end) for term in node.args) > 1:
        return _with_dominant_terms_out(node, end)
    if node.op == "product" and has_known_sign(node) and limit(node, end) is None and not is_unbounded(node, end):
        logarithm = log(node * node.sign)
        return exp(_with_dominant_terms_out(logarithm, end)) * node.sign
    return None


@memoised
def _with_dominant_terms_out(node: Node, end: int) -> Node:
    """A sum of logarithms, with each unbounded log(x + y) written as log(x) + log(1 + y / x) for the larger x."""
    coefficient, function = split_product(node)
    if function.op == "log" and function.args[0].op == "sum" and is_unbounded(function, end):
        terms = function.args[0].args
        dominant = max(terms, key=lambda term: abs(_value_near(term, end)))
        if dominant.sign <= 0 or not is_unbounded(dominant, end):
            return node
        remainder = add(*(term / dominant for term in terms))
        function = _with_dominant_terms_out(log(dominant), end) + log(remainder)
    elif function.op == "sum":
        function = add(*(_with_dominant_terms_out(term, end) for term in function.args))
    return add(*(term * coefficient for term in terms_of(function)))
