"""Taylor series of sums whose deviations cancel too, as those of x - log(1 + x) do at 0."""

from __future__ import annotations

import functools
import math

import numpy as np

from jpalt.model.formula.algebra import ONE, ZERO, Node, exp, log, ordered
from jpalt.model.formula.limits import exact_sum, limit

_LENGTH = 8
_KEPT = 5  # coefficients, from the first that is not zero
_LARGEST = 40  # operations between the variable and the sum; a series for more would be slow to evaluate

Series = list[Node]


def cancelling_series(total: Node, end: int) -> tuple[Node, int, Series] | None:
    """A variable, the lowest power of its deviation in a sum, and the coefficients from there on.

    None unless time enters only through one variable, and several terms of the first order cancel.
    """
    nodes = [node for node in ordered(total) if node.varies]
    if sum(term.varies for term in total.args) < 2 or len(nodes) > _LARGEST:
        return None
    for variable in nodes[-2::-1]:
        if (start := limit(variable, end)) is None or not (first := _expanded(total, variable, start, 2)):
            continue
        series = _expanded(total, variable, start, _LENGTH) if first[1] == ZERO else None
        for order in range(2, _LENGTH - _KEPT + 1):
            if series and series[order] != ZERO:
                return variable, order, series[order : order + _KEPT]
        return None
    return None


def _expanded(root: Node, variable: Node, start: Node, length: int) -> Series | None:
    """The series of `root` in a variable's deviation from `start`, if it has one."""

    @functools.cache
    def expand(node: Node) -> Series | None:
        if node == variable or not node.varies:
            return [*([start, ONE] if node.varies else [node]), *[ZERO] * length][:length]
        inner = [each for arg in node.args if (each := expand(arg))]
        if len(inner) < len(node.args) or node.op not in ("sum", "product", "power", "exp", "log"):
            return None
        if node.op == "sum":
            return [exact_sum(*column) for column in zip(*inner, strict=True)]
        if node.op == "product" or (node.op == "power" and 0 < node.detail <= _LENGTH):
            return functools.reduce(_product, inner * (node.detail or 1))
        return _function(node, inner[0]) if node.op == "exp" or inner[0][0] != ZERO else None

    series = expand(root)
    return series if series and all(np.isfinite(each.samples).all() for each in series) else None


def _product(left: Series, right: Series) -> Series:
    return [exact_sum(*(left[j] * right[k - j] for j in range(k + 1))) for k in range(len(left))]


def _function(node: Node, inner: Series) -> Series:
    """An exponential, logarithm or power of a series, by Horner's rule in the part that vanishes."""
    start, length = inner[0], len(inner)
    if node.op == "exp":
        outer = [exp(start) / math.factorial(k) for k in range(length)]
    elif node.op == "log":
        outer = [log(start), *((-start) ** -k / -k for k in range(1, length))]
    else:
        choose = [math.prod((node.detail - j) / (j + 1) for j in range(k)) for k in range(length)]
        outer = [start ** (node.detail - k) * choose[k] for k in range(length)]
    series = [ZERO] * length
    for coefficient in reversed(outer):
        series = [coefficient, *_product(series, [ZERO, *inner[1:]])[1:]]
    return series
