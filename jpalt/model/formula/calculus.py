"""The log hazard and the inverse of a cumulative hazard.

Both follow the chain of operations from H down to the time. Along it the chain rule is a product, whose logarithm
is a sum that cannot underflow. Where time enters in several places, JAX differentiates and the inverse is a search.
"""

from __future__ import annotations

import math

from jpalt.model.formula.accuracy import accurate, accurate_terms
from jpalt.model.formula.algebra import ONE, Node, add, call, exp, log, split_product, split_sum
from jpalt.model.formula.limits import ENDS, determinate, is_unbounded


def log_slope(node: Node) -> Node:
    """The logarithm of the derivative in time, ready to evaluate."""
    factor, rest = _slope(node) or (ONE, node)
    if rest is None:
        return accurate_terms(log(factor))
    known, unknown = split_product(factor, lambda each: each.sign != 0)
    slope = Node("slope", accurate(rest)) * accurate(unknown) * known.sign
    return add(accurate_terms(log(known * known.sign)), Node("log", slope))


def _slope(node: Node) -> tuple[Node, Node | None] | None:
    """The derivative as a factor times the derivative of some rest, or None if the rest is the whole."""
    if node.op == "time":
        return ONE, None
    inner = _link(node)
    if inner is None:
        if node.op == "product" and node.sign:
            return node, determinate(log(node * node.sign))
        return None
    found = _slope(inner)
    if found is None and node.op in ("sum", "product", "log"):
        # The logarithm of a sum is accurate in both tails, and the sum itself in only one.
        return (ONE, node) if node.op == "log" else None
    factor, rest = found or (ONE, inner)
    return _local_slope(node, inner) * factor, rest


def _link(node: Node) -> Node | None:
    """The one argument through which time enters an operation."""
    varying = [arg for arg in node.args if arg.varies]
    return varying[0] if varying == [node.args[-1]] and node.op not in ("sin", "log_gamma") else None


def _local_slope(node: Node, inner: Node) -> Node:
    if node.op in ("gamma_upper", "gamma_lower"):
        shape = node.args[0]
        ratio = exp((shape - 1) * log(inner) - inner - call("log_gamma", shape) + node)
        return ratio if node.op == "gamma_upper" else -ratio
    rules = {
        "sum": lambda: ONE,
        "product": lambda: split_product(node)[0],
        "power": lambda: inner ** (node.detail - 1) * node.detail,
        "exp": lambda: node,
        "log": lambda: inner**-1,
        "atan": lambda: (inner**2 + 1) ** -1,
        "normal_hazard": lambda: exp(Node("normal_log_hazard", inner)),
    }
    return rules[node.op]()


def inverse(node: Node) -> Node | None:
    """The time at which an expression takes a value, as an expression whose "time" is that value."""
    value = Node("time", detail=(0.0, math.inf))
    while node.op != "time":
        if (inner := _link(node)) is None:
            return None
        if node.op == "sum":
            value = value - split_sum(node)[0]
        elif node.op == "product":
            value = value / split_product(node)[0]
        elif node.op == "power" and (inner.sign or node.detail == -1):
            side = inner.sign or 1
            value = (value * side ** abs(node.detail)) ** (1 / node.detail) * side
        elif node.op in ("exp", "log"):
            value = log(value) if node.op == "exp" else exp(value)
        elif node.op == "normal_hazard" and all(is_unbounded(inner, end) for end in ENDS):
            value = Node("normal_quantile", value)
        else:
            return None
        node = inner
    return accurate(determinate(value))
