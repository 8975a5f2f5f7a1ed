"""The log hazard, the inverse of a cumulative hazard, and a proof that it rises.

The first two follow the chain of operations from H down to the time. Along it the chain rule is a product, whose
logarithm is a sum that cannot underflow. Where time enters in several places, JAX differentiates and the inverse is a
search.
"""

from __future__ import annotations

from typing import NamedTuple

from jpalt.model.formula.accuracy import accurate, accurate_terms
from jpalt.model.formula.algebra import (
    ONE,
    ZERO,
    Node,
    add,
    call,
    exp,
    has_known_sign,
    is_constant,
    log,
    split_product,
    split_sum,
    subexpressions,
    time_in,
)
from jpalt.model.formula.effort import memoised
from jpalt.model.formula.limits import ENDS, START, determinate, is_unbounded, limit
from jpalt.model.support import POSITIVE

# Their derivatives change sign, and so have no logarithm.
_NOT_MONOTONE = ("sin", "log_gamma")
# Whether each function rises or falls with its last argument
_DIRECTIONS = {"exp": 1, "log": 1, "atan": 1, "normal_hazard": 1, "gamma_upper": 1, "gamma_lower": -1, "beta_lower": -1}


class _Derivative(NamedTuple):
    """A derivative in time: a factor in closed form, times the derivative of a part that is left to JAX, if any."""

    factor: Node
    left_to_jax: Node | None


def log_derivative(node: Node) -> Node:
    """The logarithm of the derivative in time, ready to evaluate."""
    factor, left_to_jax = _chain_rule(node) or _Derivative(factor=ONE, left_to_jax=node)
    if left_to_jax is None:
        return accurate_terms(log(factor))
    known, unknown = split_product(factor, has_known_sign)
    # Factors of unknown sign stay under one logarithm with the derivative, since only their product is positive.
    rest = Node("slope", accurate(left_to_jax)) * accurate(unknown) * known.sign
    return add(accurate_terms(log(known * known.sign)), Node("log", rest))


def _chain_rule(node: Node) -> _Derivative | None:
    """The derivative in time, or None if nothing is gained over leaving all of it to JAX."""
    if node.op == "time":
        return _Derivative(factor=ONE, left_to_jax=None)
    inner = _inner_function(node)
    if inner is None:
        if node.op == "product" and has_known_sign(node):
            # Logarithmic differentiation: f' = f (log f)'
            return _Derivative(factor=node, left_to_jax=determinate(log(node * node.sign)))
        return None
    of_inner = _chain_rule(inner)
    if of_inner is None:
        if node.op in ("sum", "product"):
            return None
        if node.op == "log":
            # The logarithm of a sum is accurate in both tails, and the sum itself in only one.
            return _Derivative(factor=ONE, left_to_jax=node)
        of_inner = _Derivative(factor=ONE, left_to_jax=inner)
    return of_inner._replace(factor=_outer_derivative(node, inner) * of_inner.factor)


def _inner_function(node: Node) -> Node | None:
    """The argument through which time enters an operation, if that is its last and no other."""
    *others, last = node.args
    if node.op in _NOT_MONOTONE or is_constant(last) or not all(map(is_constant, others)):
        return None
    return last


def _outer_derivative(node: Node, inner: Node) -> Node:
    """The derivative of an operation in its argument `inner`."""
    match node.op:
        case "sum":
            return ONE
        case "product":
            coefficient, _ = split_product(node)
            return coefficient
        case "power":
            return inner ** (node.detail - 1) * node.detail
        case "exp":
            return node
        case "log":
            return inner**-1
        case "atan":
            return (inner**2 + 1) ** -1
        case "normal_hazard":
            return exp(Node("normal_log_hazard", inner))
        case "gamma_upper" | "gamma_lower":
            shape = node.args[0]
            log_density = (shape - 1) * log(inner) - inner - call("log_gamma", shape)
            density_over_tail = exp(log_density + node)
            return density_over_tail if node.op == "gamma_upper" else -density_over_tail
        case "beta_lower":
            a, b, logit = node.args
            log_beta = call("log_gamma", a) + call("log_gamma", b) - call("log_gamma", a + b)
            log_density = -a * log(exp(-logit) + 1) - b * log(exp(logit) + 1) - log_beta
            return -exp(log_density + node)
    raise NotImplementedError(f"The operation {node.op!r} has no derivative.")


def inverse(node: Node) -> Node | None:
    """The time at which an expression takes a value, as an expression whose "time" is that value."""
    value = time_in(POSITIVE)
    while node.op != "time":
        inner = _inner_function(node)
        if inner is None:
            return None
        inner_value = _undo(node, inner, value)
        if inner_value is None:
            return None
        node = inner
        value = inner_value
    return accurate(determinate(value))


def _undo(node: Node, inner: Node, value: Node) -> Node | None:
    """The value of the argument `inner` at which an operation gives `value`, if that has a closed form."""
    if node.op == "sum":
        constant, _ = split_sum(node)
        return value - constant
    if node.op == "product":
        coefficient, _ = split_product(node)
        return value / coefficient
    if node.op == "power" and (has_known_sign(inner) or node.detail == -1):
        side = inner.sign or 1
        return (value * side ** abs(node.detail)) ** (1 / node.detail) * side
    if node.op == "exp":
        return log(value)
    if node.op == "log":
        return exp(value)
    if node.op == "normal_hazard" and all(is_unbounded(inner, end) for end in ENDS):
        return Node("normal_quantile", value)
    return None


def is_always_cumulative_hazard(node: Node) -> bool:
    """Whether its form proves that an expression rises from zero, and has a value, at any values of the parameters.

    False means only that there is no such proof.
    """
    return _direction(node) > 0 and limit(node, START) == ZERO and all(map(_always_has_value, subexpressions(node)))


def _always_has_value(node: Node) -> bool:
    if is_constant(node):
        # Were it NaN, so would the likelihood be, and no search would stop there.
        return True
    if node.op in ("log", "gamma_lower", "gamma_upper"):
        return node.args[-1].sign > 0
    return True


@memoised
def _direction(node: Node) -> int:
    """1 or -1 where its form proves that an expression rises or falls with time, and otherwise 0."""
    if node.op == "time":
        return 1
    if is_constant(node):
        return 0
    varying = [arg for arg in node.args if arg.depends_on_time]
    if node.op == "sum":
        return _common([_direction(term) for term in varying])
    if node.op == "product":
        coefficient, _ = split_product(node)
        if len(varying) == 1:
            return coefficient.sign * _direction(varying[0])
        # A product grows in magnitude if each of its factors does.
        return node.sign * _common([factor.sign * _direction(factor) for factor in varying])
    inner = _inner_function(node)
    if inner is None:
        return 0
    if node.op == "power":
        return _outer_derivative(node, inner).sign * _direction(inner)
    return _DIRECTIONS[node.op] * _direction(inner)


def _common(directions: list[int]) -> int:
    return directions[0] if len(set(directions)) == 1 else 0
