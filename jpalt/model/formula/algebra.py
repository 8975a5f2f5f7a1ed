"""Expressions in time and parameters, kept in a simple normal form by exact identities.

Like terms are collected, a power is the exponential of a logarithm, and logarithms are pushed through products. So
log(1 - (1 - exp(-x))) is -x before any number is computed.
"""

from __future__ import annotations

import functools
import hashlib
import math
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

remembered = functools.lru_cache(maxsize=8192)


def _special() -> ModuleType:
    from scipy import special  # slow to import, and few formulas need it

    return special


# normal_hazard(x) is -log(1 - Phi(x)); gamma_upper and gamma_lower are -log Q(a, x) and -log P(a, x).
_ROUGH: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: sum(terms),
    "product": lambda *factors: math.prod(factors),
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "atan": np.arctan,
    "log_gamma": lambda x: _special().gammaln(np.where(x > 0, x, np.nan)),
    "normal_hazard": lambda x: -_special().log_ndtr(-x),
    "normal_log_hazard": lambda x: -_special().log_ndtr(-x) - x * x / 2 - math.log(2 * math.pi) / 2,
    "normal_quantile": lambda u: -_special().ndtri_exp(-u),
    "gamma_upper": lambda a, x: -np.log(_special().gammaincc(a, x)),
    "gamma_lower": lambda a, x: -np.log(_special().gammainc(a, x)),
}
_POSITIVE = ("time", "exp", "normal_hazard", "gamma_upper", "gamma_lower")
_POINTS = 3


class Node:
    """An operation on other nodes. Equal expressions are equal nodes, and sort alike in every process.

    `detail` is a number's value, a parameter's index and whether it is positive, the time's support, a whole
    power, or the function of a "rise".
    """

    def __init__(self, op: str, *args: Node, detail: Any = None) -> None:
        self.op, self.args, self.detail = op, args, detail
        self.varies: bool = op == "time" or any(arg.varies for arg in args)  # with time
        # Terms are sorted by this key, so renaming an operation can move the last bits of a result.
        parts = [f"{op} {detail!r}".encode(), *(arg.key for arg in args)]
        self.key: bytes = hashlib.blake2b(b"".join(parts), digest_size=16).digest()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.key == other.key

    def __repr__(self) -> str:
        return f"{self.op}({', '.join(map(repr, (*self.args, *[self.detail] * (self.detail is not None))))})"

    def __add__(self, other: Node | float) -> Node:
        return add(self, _node(other))

    def __sub__(self, other: Node | float) -> Node:
        return add(self, -_node(other))

    def __mul__(self, other: Node | float) -> Node:
        return multiply(self, _node(other))

    def __truediv__(self, other: Node | float) -> Node:
        return multiply(self, _node(other) ** -1)

    def __neg__(self) -> Node:
        return self * -1

    def __pow__(self, exponent: Node | float) -> Node:
        exponent = _node(exponent)
        if exponent.op == "number" and exponent.detail.is_integer() and abs(exponent.detail) <= 64:
            return _whole_power(self, int(exponent.detail))
        return exp(exponent * log(self))

    @functools.cached_property
    def samples(self) -> NDArray[np.float64]:
        """Rough values that show limits and identities, on the axes (end, at it or near it, parameter values)."""
        if self.op == "number":
            values = self.detail
        elif self.op == "parameter":
            values = np.random.default_rng(self.detail[0]).uniform(0.55, 0.95, _POINTS)
        elif self.op == "time":
            low, high = self.detail
            values = np.array([[low, low + 1e-30], [high, min(high, 1e30)]])[..., None]
        else:
            with np.errstate(all="ignore"):
                inner = [arg.samples for arg in self.args]
                values = inner[0] ** float(self.detail) if self.op == "power" else _ROUGH[self.op](*inner)
        return np.broadcast_to(values, (2, 2, _POINTS))

    @functools.cached_property
    def sign(self) -> int:
        """1 or -1 where the form of the expression proves it, and otherwise 0."""
        if self.op == "number":
            return (self.detail > 0) - (self.detail < 0)
        if self.op == "parameter":
            return int(self.detail[1])
        if self.op in ("product", "atan"):
            return math.prod(arg.sign for arg in self.args)
        if self.op == "power":
            return int(self.args[0].sign ** abs(self.detail))
        if self.op == "log":
            return (self.args[0] - 1).sign
        return _sign_of_sum(self) if self.op == "sum" else int(self.op in _POSITIVE)


def number(value: float) -> Node:
    return Node("number", detail=float(value) + 0.0)


ZERO, ONE = number(0), number(1)


def _node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else number(value)


def call(op: str, *args: Node) -> Node:
    """A function of nodes, worked out if they are all numbers."""
    node = Node(op, *args)
    return number(node.samples.flat[0]) if all(arg.op == "number" for arg in args) else node


def terms_of(node: Node) -> tuple[Node, ...]:
    return node.args if node.op == "sum" else (node,)


def factors_of(node: Node) -> tuple[Node, ...]:
    return node.args if node.op == "product" else (node,)


def split_sum(node: Node) -> tuple[Node, Node]:
    """The terms that are constant in time, and the others."""
    terms = terms_of(node)
    return add(*(each for each in terms if not each.varies)), add(*(each for each in terms if each.varies))


def split_product(node: Node, first: Callable[[Node], bool] = lambda factor: not factor.varies) -> tuple[Node, Node]:
    """The factors that are constant in time, or that `first` picks, and the others."""
    factors = factors_of(node)
    return multiply(*filter(first, factors)), multiply(*(each for each in factors if not first(each)))


def _gathered(op: str, parts: Iterable[Node], neutral: Node) -> Node:
    kept = sorted((part for part in parts if part != neutral), key=lambda part: (part.varies, part.key))
    return Node(op, *kept) if len(kept) > 1 else kept[0] if kept else neutral


def add(*terms: Node) -> Node:
    """A flat sum, in which terms that differ only by a constant factor are one."""
    numbers: dict[Node, float] = {}
    coefficients: dict[Node, list[Node]] = {}
    waiting = [(1.0, term) for term in terms]
    while waiting:
        outer, term = waiting.pop()
        size, rest = split_product(term, lambda factor: factor.op == "number")
        if rest.op == "sum":
            waiting += [(outer * size.detail, each) for each in rest.args]
        elif rest.varies:
            coefficient, varying = split_product(term)
            coefficients.setdefault(varying, []).append(coefficient * outer)
        else:
            numbers[rest] = numbers.get(rest, 0.0) + outer * size.detail
    collected = [part * (each[0] if len(each) == 1 else add(*each)) for part, each in coefficients.items()]
    return _gathered("sum", [*(part * size for part, size in numbers.items()), *collected], ZERO)


def multiply(*factors: Node) -> Node:
    """A flat product, with at most one number, one exponential, and one power of each other factor."""
    size, exponentials = 1.0, []
    powers: dict[Node, int] = {}
    for factor in (each for outer in factors for each in factors_of(outer)):
        if factor.op == "number":
            size *= factor.detail
        elif factor.op == "exp":
            exponentials.append(factor)
        else:
            base, power = (factor.args[0], factor.detail) if factor.op == "power" else (factor, 1)
            powers[base] = powers.get(base, 0) + power
    parts = [number(size), *(_whole_power(base, power) for base, power in powers.items())]
    if len(exponentials) > 1:
        return multiply(*parts, exp(add(*(each.args[0] for each in exponentials))))
    return _gathered("product", parts + exponentials, ONE) if size else ZERO


def _whole_power(base: Node, power: int) -> Node:
    if power in (0, 1):
        return base if power else ONE
    if base.op == "product":
        return multiply(*(_whole_power(factor, power) for factor in base.args))
    if base.op == "exp":
        return exp(base.args[0] * power)
    if base.op == "power":
        return _whole_power(base.args[0], base.detail * power)
    node = Node("power", base, detail=power)
    return number(node.samples.flat[0]) if base.op == "number" else node


def exp(exponent: Node) -> Node:
    return exponent.args[0] if exponent.op == "log" else call("exp", exponent)


@remembered
def log(node: Node) -> Node:
    """The logarithm, as a sum over the factors whose sign is known and one term for all the others."""
    known, unknown = split_product(node, lambda factor: factor.sign != 0)
    logs = [_log_of_factor(factor, factor.sign) for factor in factors_of(known)]
    if unknown.op == "product":
        return add(*logs, Node("log", unknown * known.sign))
    return add(*logs, _log_of_factor(unknown, known.sign))


def _log_of_factor(factor: Node, sign: int) -> Node:
    """The logarithm of `sign` times a factor."""
    if factor.op == "exp":
        return factor.args[0]
    if factor.op == "power" and (factor.args[0].sign or factor.detail % 2):
        return _log_of_factor(factor.args[0], factor.args[0].sign or sign) * factor.detail
    if factor.op != "sum" or not factor.varies:
        return call("log", add(factor * sign))
    constant, rest = split_sum(add(factor * sign))
    if not constant.sign or not rest.varies:
        return call("log", constant + rest)
    size = add(constant * constant.sign)
    rest = add(*(term / size for term in terms_of(rest)))
    if constant.sign < 0 and rest.sign > 0 and has_exponential(rest):
        return log(size) + log(rest) + log(ONE - rest**-1)
    known = _log_complement(-log(-rest)) if constant.sign > 0 and rest.sign < 0 else None
    return log(size) + (known or Node("log", rest + constant.sign))


def _log_complement(minus_log: Node) -> Node | None:
    """log(1 - p) from -log p, where the other tail of the same function gives it."""
    if minus_log.op == "normal_hazard":
        return -Node("normal_hazard", -minus_log.args[0])
    if minus_log.op in ("gamma_upper", "gamma_lower"):
        return -Node("gamma_upper" if minus_log.op == "gamma_lower" else "gamma_lower", *minus_log.args)
    if minus_log.op == "log" and (odds := minus_log.args[0] - 1).sign > 0:
        return -log(odds**-1 + 1)
    return None


def has_exponential(node: Node) -> bool:
    """Whether a factor is an exponential in time, so that the logarithm has a far wider range than the value."""
    return any(factor.op == "exp" and factor.varies for factor in factors_of(node))


def as_expm1(node: Node) -> tuple[Node, Node] | None:
    """The constant c and the exponent z, if a sum is c (exp(z) - 1)."""
    if node.op == "sum" and len(node.args) == 2:
        for constant, other in (node.args, node.args[::-1]):
            if not constant.varies and (ratio := -other / constant).op == "exp":
                return -constant, ratio.args[0]
    return None


def _sign_of_sum(node: Node) -> int:
    if len(signs := {term.sign for term in node.args}) == 1:
        return signs.pop()
    if parts := as_expm1(node):
        return parts[0].sign * parts[1].sign
    if node.varies and split_product(split_sum(node)[1], lambda factor: factor.op == "number")[1].op == "time":
        # A straight line with no parameters has its extremes at the ends of the support.
        ends = node.samples[:, 0]
        return int((ends >= 0).all()) - int((ends <= 0).all()) if split_sum(node)[0].op == "number" else 0
    return 0


def rebuilt(node: Node, args: Iterable[Node]) -> Node:
    """The same operation on other nodes."""
    if node.op == "power":
        (base,) = args
        return _whole_power(base, node.detail)
    builders: dict[str, Callable[..., Node]] = {"sum": add, "product": multiply, "exp": exp, "log": log}
    return builders.get(node.op, functools.partial(call, node.op))(*args)


def ordered(*roots: Node, leaf: str = "") -> list[Node]:
    """Every node under the roots once, each after its arguments. Operations called `leaf` are not entered."""
    seen: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in seen:
            for arg in node.args if node.op != leaf else ():
                visit(arg)
            seen[node] = None

    for root in roots:
        visit(root)
    return list(seen)
