"""A formula's syntax tree as an expression in the few operations of the algebra."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping

from jpalt.model.formula.algebra import ONE, Node, call, exp, log, number
from jpalt.model.formula.limits import determinate
from jpalt.model.formula.parsing import CONSTANTS, Tree


def translate(tree: Tree, variables: Mapping[str, Node]) -> Node:
    """The expression of a tree, given a node for the time and for each parameter."""
    if tree.kind == "number":
        return number(float(tree.text))
    if tree.kind == "name":
        return number(CONSTANTS[tree.text]) if tree.text in CONSTANTS else variables[tree.text]
    meaning = _FUNCTIONS[tree.text] if tree.kind == "call" else _OPERATORS[tree.kind]
    return determinate(meaning(*(translate(branch, variables) for branch in tree.branches)))


def _normal_cdf(x: Node) -> Node:
    return exp(-call("normal_hazard", -x))


def _cosine(x: Node) -> Node:
    return call("sin", -x + math.pi / 2)


def _hyperbolic_secant(x: Node) -> Node:
    """1 / (1 + 2 sinh(x / 2)^2), whose distance from 1 has no difference in it."""
    if not x.sign:
        return ((exp(x) - 1) * (ONE - exp(-x)) / 2 + 1) ** -1
    # With the growing exponential as a factor, the logarithm cannot overflow.
    size = x * x.sign
    return (exp(size) * (ONE - exp(-size)) ** 2 / 2 + 1) ** -1


def _arcsine(x: Node) -> Node:
    # The factor 1 - x is one that `accuracy` can keep the digits of, which it could not inside an arcsine.
    return call("atan", x * (ONE - x) ** -0.5 * (x + 1) ** -0.5)


def _incomplete_beta(a: Node, b: Node, x: Node) -> Node:
    # The logit keeps the digits of both x and 1 - x.
    return exp(-call("beta_lower", a, b, log(x) - log(ONE - x)))


_OPERATORS: dict[str, Callable[..., Node]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
}
_FUNCTIONS: dict[str, Callable[..., Node]] = {
    "exp": exp,
    "log": log,
    "sqrt": lambda x: x**0.5,
    "expm1": lambda x: exp(x) - 1,
    "log1p": lambda x: log(x + 1),
    "sin": lambda x: call("sin", x),
    "cos": _cosine,
    "tan": lambda x: call("sin", x) / _cosine(x),
    "asin": _arcsine,
    "atan": lambda x: call("atan", x),
    "sinh": lambda x: (exp(x) - 1) * (exp(-x) + 1) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "tanh": lambda x: (ONE - exp(x * -2)) / (exp(x * -2) + 1),
    "sech": _hyperbolic_secant,
    "Phi": _normal_cdf,
    "erf": lambda x: ONE - _normal_cdf(x * -math.sqrt(2)) * 2,
    "erfc": lambda x: _normal_cdf(x * -math.sqrt(2)) * 2,
    "gamma": lambda x: exp(call("log_gamma", x)),
    "gammainc": lambda shape, x: exp(-call("gamma_lower", shape, x)),
    "gammaincc": lambda shape, x: exp(-call("gamma_upper", shape, x)),
    "betainc": _incomplete_beta,
}
