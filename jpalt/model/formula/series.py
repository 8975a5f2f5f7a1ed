"""Taylor series of sums whose terms cancel to the first order, as those of x - log(1 + x) do at 0."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple, TypeAlias

import numpy as np

from jpalt.model.formula.algebra import ONE, ZERO, Node, exp, is_constant, log, subexpressions
from jpalt.model.formula.limits import exact_sum, limit

_COEFFICIENTS_COMPUTED = 8
_COEFFICIENTS_KEPT = 5  # from the first that is not zero
_MOST_OPERATIONS = 40  # between the time and the sum; a series for more would be slow to evaluate
_EXPANDABLE = ("sum", "product", "power", "exp", "log")

Coefficients: TypeAlias = list[Node]  # the constant term first


class Series(NamedTuple):
    """d^order (c0 + c1 d + ...), where d is the variable's deviation from its limit."""

    variable: Node
    order: int
    coefficients: Coefficients


def cancelling_series(total: Node, end: int) -> Series | None:
    """The series of a sum at an end of the support, if the sum has no term of the first order there.

    The variable is the outermost part of the sum through which all its dependence on time passes.
    """
    functions_of_time = [node for node in subexpressions(total) if node.depends_on_time]
    varying_terms = sum(term.depends_on_time for term in total.args)
    if varying_terms < 2 or len(functions_of_time) > _MOST_OPERATIONS:
        return None
    # The last of them is the sum itself.
    for variable in reversed(functions_of_time[:-1]):
        centre = limit(variable, end)
        if centre is None:
            continue
        linear = _expansion(total, variable, centre, length=2)
        if linear is None:
            continue
        return _from_first_term(total, variable, centre) if linear[1] == ZERO else None
    return None


def _from_first_term(total: Node, variable: Node, centre: Node) -> Series | None:
    coefficients = _expansion(total, variable, centre, length=_COEFFICIENTS_COMPUTED)
    if coefficients is None:
        return None
    for order in range(2, _COEFFICIENTS_COMPUTED - _COEFFICIENTS_KEPT + 1):
        if coefficients[order] != ZERO:
            return Series(variable=variable, order=order, coefficients=coefficients[order : order + _COEFFICIENTS_KEPT])
    return None


def _expansion(root: Node, variable: Node, centre: Node, length: int) -> Coefficients | None:
    """The first coefficients of `root` in the variable's deviation from `centre`, if it has such a series."""

    def padded(*leading: Node) -> Coefficients:
        return [*leading, *[ZERO] * (length - len(leading))]

    @functools.cache
    def expand(node: Node) -> Coefficients | None:
        if node == variable:
            return padded(centre, ONE)
        if is_constant(node):
            return padded(node)
        if node.op not in _EXPANDABLE:
            return None
        arguments = [series for arg in node.args if (series := expand(arg))]
        return _operate(node, arguments) if len(arguments) == len(node.args) else None

    coefficients = expand(root)
    if coefficients is None or not all(np.isfinite(each.trial_values).all() for each in coefficients):
        return None
    return coefficients


def _operate(node: Node, arguments: list[Coefficients]) -> Coefficients | None:
    """The series of an operation, from those of its arguments."""
    if node.op == "sum":
        return [exact_sum(*same_order) for same_order in zip(*arguments, strict=True)]
    if node.op == "product":
        return functools.reduce(_cauchy_product, arguments)
    (inner,) = arguments
    if node.op == "power" and 0 < node.detail <= _COEFFICIENTS_COMPUTED:
        return functools.reduce(_cauchy_product, [inner] * node.detail)
    if node.op != "exp" and inner[0] == ZERO:
        # A logarithm or a reciprocal has no Taylor series at zero.
        return None
    return _composition(_taylor_coefficients(node, centre=inner[0], length=len(inner)), inner)


def _cauchy_product(left: Coefficients, right: Coefficients) -> Coefficients:
    return [exact_sum(*(left[j] * right[k - j] for j in range(k + 1))) for k in range(len(left))]


def _taylor_coefficients(node: Node, centre: Node, length: int) -> Coefficients:
    """Of the exponential, the logarithm or a whole power, about `centre`."""
    if node.op == "exp":
        return [exp(centre) / math.factorial(k) for k in range(length)]
    if node.op == "log":
        return [log(centre), *((-centre) ** -k / -k for k in range(1, length))]
    power = node.detail
    binomials = [math.prod((power - j) / (j + 1) for j in range(k)) for k in range(length)]
    return [centre ** (power - k) * binomials[k] for k in range(length)]


def _composition(outer: Coefficients, inner: Coefficients) -> Coefficients:
    """One series in another's deviation from its constant term, by Horner's rule."""
    deviation = [ZERO, *inner[1:]]
    total = [ZERO] * len(inner)
    for coefficient in reversed(outer):
        total = [coefficient, *_cauchy_product(total, deviation)[1:]]
    return total
