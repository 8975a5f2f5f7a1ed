"""Expressions in time and parameters, kept in a simple normal form by exact identities.

Like terms are collected, a power is the exponential of a logarithm, and logarithms are pushed through products. So
log(1 - (1 - exp(-x))) is -x before any number is computed. Here a "constant" is anything that does not depend on the
time, so it may hold parameters.
"""

from __future__ import annotations

import functools
import hashlib
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jpalt.model.formula.effort import count_expression, memoised
from jpalt.model.formula.operations import ALWAYS_POSITIVE, IN_NUMPY
from jpalt.model.parameters import ParameterRecord
from jpalt.model.ranges import inside
from jpalt.model.support import Support

# A larger whole exponent is treated like any other, through the logarithm of its base.
_LARGEST_WHOLE_POWER = 64

# Trial values have the axes (end of the support, AT_END or NEAR_END, draw of the parameters).
AT_END = 0
NEAR_END = 1
_TRIAL_DRAWS = 3
_TRIAL_SHAPE = (2, 2, _TRIAL_DRAWS)
_TRIAL_PARAMETER_RANGE = (0.55, 0.95)  # below 1, so that a parameter may be a probability
_NEARLY_ZERO = 1e-30
_NEARLY_INFINITE = 1e30


class Node:
    """An operation on other nodes. Equal expressions are equal nodes, and sort alike in every process.

    Attributes:
        op: "number", "parameter", "time", "power" for a whole power, or one of `operations`.
        args: The nodes that it acts on.
        detail: A number's value, the time's support, or the exponent of a whole power. For a parameter, its index,
            whether it is positive, and its record if it has bounds or may be zero.
        depends_on_time: False for a constant.
        key: A digest of the whole expression.
    """

    def __init__(self, op: str, *args: Node, detail: Any = None) -> None:
        count_expression()
        self.op = op
        self.args = args
        self.detail = detail
        self.depends_on_time: bool = op == "time" or any(arg.depends_on_time for arg in args)
        # Terms are sorted by this key, so renaming an operation can move the last bits of a result.
        parts = [f"{op} {detail!r}".encode(), *(arg.key for arg in args)]
        self.key: bytes = hashlib.blake2b(b"".join(parts), digest_size=16).digest()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.key == other.key

    def __repr__(self) -> str:
        shown = [repr(arg) for arg in self.args]
        if self.detail is not None:
            shown.append(repr(self.detail))
        return f"{self.op}({', '.join(shown)})"

    def __add__(self, other: Node | float) -> Node:
        return add(self, _as_node(other))

    def __sub__(self, other: Node | float) -> Node:
        return add(self, -_as_node(other))

    def __mul__(self, other: Node | float) -> Node:
        return multiply(self, _as_node(other))

    def __truediv__(self, other: Node | float) -> Node:
        return multiply(self, _as_node(other) ** -1)

    def __neg__(self) -> Node:
        return self * -1

    def __pow__(self, exponent: Node | float) -> Node:
        exponent = _as_node(exponent)
        if is_number(exponent) and exponent.detail.is_integer() and abs(exponent.detail) <= _LARGEST_WHOLE_POWER:
            return _whole_power(self, int(exponent.detail))
        return exp(exponent * log(self))

    @functools.cached_property
    def trial_values(self) -> NDArray[np.float64]:
        """Rough values at and near both ends of the support, for a few arbitrary values of the parameters."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(_trial_values(self), _TRIAL_SHAPE)

    @functools.cached_property
    def sign(self) -> int:
        """1 or -1 where the form of the expression proves it, and otherwise 0."""
        return _proven_sign(self)


def number(value: float) -> Node:
    # Adding zero turns -0.0 into 0.0, which would otherwise have another key.
    return Node("number", detail=float(value) + 0.0)


def parameter(index: int, record: ParameterRecord) -> Node:
    # Rewriting may divide by what is positive, and take its logarithm, so a parameter that may be zero is not.
    is_positive = record.bijector.low >= 0 and not record.includes_low
    if record.bounds or record.includes_low:
        return Node("parameter", detail=(index, is_positive, record._replace(name="")))
    return Node("parameter", detail=(index, is_positive))


def _special_range(node: Node) -> ParameterRecord | None:
    """The record of a parameter that has bounds or may be zero."""
    return node.detail[2] if node.op == "parameter" and len(node.detail) > 2 else None


def is_nonnegative_parameter(node: Node) -> bool:
    record = _special_range(node)
    return record is not None and record.includes_low


def time_in(support: Support) -> Node:
    return Node("time", detail=support)


ZERO = number(0)
ONE = number(1)


def _as_node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else number(value)


# Taking an expression apart


def is_number(node: Node) -> bool:
    return node.op == "number"


def is_constant(node: Node) -> bool:
    return not node.depends_on_time


def has_known_sign(node: Node) -> bool:
    return node.sign != 0


def terms_of(node: Node) -> tuple[Node, ...]:
    return node.args if node.op == "sum" else (node,)


def factors_of(node: Node) -> tuple[Node, ...]:
    return node.args if node.op == "product" else (node,)


def split_sum(node: Node) -> tuple[Node, Node]:
    """The sum of the constant terms, and the sum of the others."""
    constants = [term for term in terms_of(node) if is_constant(term)]
    others = [term for term in terms_of(node) if term.depends_on_time]
    return add(*constants), add(*others)


def split_product(node: Node, is_picked: Callable[[Node], bool] = is_constant) -> tuple[Node, Node]:
    """The product of the picked factors, by default the constant ones, and the product of the others."""
    picked = [factor for factor in factors_of(node) if is_picked(factor)]
    others = [factor for factor in factors_of(node) if not is_picked(factor)]
    return multiply(*picked), multiply(*others)


def has_exponential(node: Node) -> bool:
    """Whether a factor is an exponential in time, so that the logarithm has a far wider range than the value."""
    return any(factor.op == "exp" and factor.depends_on_time for factor in factors_of(node))


def as_expm1(node: Node) -> tuple[Node, Node] | None:
    """The constant c and the exponent z, if the expression is c (exp(z) - 1)."""
    if node.op != "sum" or len(node.args) != 2:
        return None
    for constant, other in (node.args, node.args[::-1]):
        if is_constant(constant):
            ratio = -other / constant
            if ratio.op == "exp":
                return -constant, ratio.args[0]
    return None


def subexpressions(root: Node, closed_op: str = "") -> list[Node]:
    """Every node under the root once, each after its arguments. The arguments of a `closed_op` are left out."""
    seen: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node in seen:
            return
        if node.op != closed_op:
            for arg in node.args:
                visit(arg)
        seen[node] = None

    visit(root)
    return list(seen)


# Building an expression in normal form


def call(op: str, *args: Node) -> Node:
    """A function of nodes, worked out if they are all numbers."""
    node = Node(op, *args)
    return _worked_out(node) if all(map(is_number, args)) else node


def _worked_out(node: Node) -> Node:
    return number(node.trial_values.flat[0])


def with_arguments(node: Node, args: Iterable[Node]) -> Node:
    """The same operation on other nodes."""
    if node.op == "power":
        (base,) = args
        return _whole_power(base, node.detail)
    builders: dict[str, Callable[..., Node]] = {"sum": add, "product": multiply, "exp": exp, "log": log}
    if node.op in builders:
        return builders[node.op](*args)
    return call(node.op, *args)


def add(*terms: Node) -> Node:
    """A flat sum, in which terms that differ only by a constant factor are one."""
    multiples: dict[Node, float] = {}  # of each constant term
    coefficients: dict[Node, list[Node]] = {}  # of each function of time
    waiting = [(1.0, term) for term in terms]
    while waiting:
        outer_factor, term = waiting.pop()
        factor, rest = split_product(term, is_number)
        if rest.op == "sum":
            waiting += [(outer_factor * factor.detail, inner) for inner in rest.args]
        elif rest.depends_on_time:
            coefficient, function = split_product(term)
            coefficients.setdefault(function, []).append(coefficient * outer_factor)
        else:
            multiples[rest] = multiples.get(rest, 0.0) + outer_factor * factor.detail

    collected = [constant * multiple for constant, multiple in multiples.items()]
    for function, parts in coefficients.items():
        coefficient = parts[0] if len(parts) == 1 else add(*parts)
        collected.append(function * coefficient)
    return _sorted_operation("sum", collected, identity=ZERO)


def multiply(*factors: Node) -> Node:
    """A flat product, with at most one number, one exponential, and one power of each other factor."""
    numerical = 1.0
    exponentials: list[Node] = []
    powers: dict[Node, int] = {}
    for factor in (inner for outer in factors for inner in factors_of(outer)):
        if is_number(factor):
            numerical *= factor.detail
        elif factor.op == "exp":
            exponentials.append(factor)
        elif factor.op == "power":
            base = factor.args[0]
            powers[base] = powers.get(base, 0) + factor.detail
        else:
            powers[factor] = powers.get(factor, 0) + 1

    collected = [number(numerical), *(_whole_power(base, power) for base, power in powers.items())]
    if len(exponentials) > 1:
        exponent = add(*(each.args[0] for each in exponentials))
        return multiply(*collected, exp(exponent))
    if numerical == 0:
        return ZERO
    return _sorted_operation("product", collected + exponentials, identity=ONE)


def _sorted_operation(op: str, parts: Iterable[Node], identity: Node) -> Node:
    """A sum or a product with its constants first, and in an order that does not depend on how it was written."""
    kept = [part for part in parts if part != identity]
    if not kept:
        return identity
    if len(kept) == 1:
        return kept[0]
    return Node(op, *sorted(kept, key=lambda part: (part.depends_on_time, part.key)))


def _whole_power(base: Node, power: int) -> Node:
    if power == 0:
        return ONE
    if power == 1:
        return base
    if base.op == "product":
        return multiply(*(_whole_power(factor, power) for factor in base.args))
    if base.op == "exp":
        return exp(base.args[0] * power)
    if base.op == "power":
        return _whole_power(base.args[0], base.detail * power)
    node = Node("power", base, detail=power)
    return _worked_out(node) if is_number(base) else node


def exp(exponent: Node) -> Node:
    if exponent.op == "log":
        return exponent.args[0]
    return call("exp", exponent)


@memoised
def log(node: Node) -> Node:
    """The logarithm, as a sum over the factors whose sign is known and one term for all the others."""
    known, unknown = split_product(node, has_known_sign)
    logs = [_log_of_factor(factor, factor.sign) for factor in factors_of(known)]
    if unknown.op == "product":
        return add(*logs, Node("log", unknown * known.sign))
    return add(*logs, _log_of_factor(unknown, known.sign))


def _log_of_factor(factor: Node, sign: int) -> Node:
    """The logarithm of `sign` times a factor."""
    if factor.op == "exp":
        return factor.args[0]
    if factor.op == "power":
        base = factor.args[0]
        # An even power hides the sign of its base.
        if has_known_sign(base) or factor.detail % 2:
            return _log_of_factor(base, base.sign or sign) * factor.detail
    # `add` multiplies the sign into each term of a sum.
    signed = add(factor * sign)
    if factor.op == "sum" and factor.depends_on_time:
        return _log_of_sum(signed)
    return call("log", signed)


def _log_of_sum(total: Node) -> Node:
    """log(c + x) as log|c| + log(x / |c| + 1) or log|c| + log(x / |c| - 1), forms that have accurate functions."""
    constant, rest = split_sum(total)
    if not has_known_sign(constant) or is_constant(rest):
        return call("log", constant + rest)
    magnitude = add(constant * constant.sign)
    ratio = add(*(term / magnitude for term in terms_of(rest)))
    if constant.sign < 0 and ratio.sign > 0 and has_exponential(ratio):
        # log(exp(z) - 1) is z + log(1 - exp(-z)), which cannot overflow.
        return log(magnitude) + log(ratio) + log(ONE - ratio**-1)
    if constant.sign > 0 and ratio.sign < 0:
        other_tail = _log_of_other_tail(-log(-ratio))
        if other_tail is not None:
            return log(magnitude) + other_tail
    return log(magnitude) + Node("log", ratio + constant.sign)


def _log_of_other_tail(minus_log: Node) -> Node | None:
    """log(1 - p) from -log p, if p is one tail of a distribution whose other tail can be had directly."""
    if minus_log.op == "normal_hazard":
        return -Node("normal_hazard", -minus_log.args[0])
    if minus_log.op == "gamma_lower":
        return -Node("gamma_upper", *minus_log.args)
    if minus_log.op == "gamma_upper":
        return -Node("gamma_lower", *minus_log.args)
    if minus_log.op == "beta_lower":
        a, b, logit = minus_log.args
        return -Node("beta_lower", b, a, add(-logit))
    if minus_log.op == "log":
        odds = minus_log.args[0] - 1
        if odds.sign > 0:
            return -log(odds**-1 + 1)
    return None


# What can be known of an expression's value


def _trial_values(node: Node) -> Any:
    if is_number(node):
        return node.detail
    if node.op == "parameter":
        sizes = np.random.default_rng(node.detail[0]).uniform(*_TRIAL_PARAMETER_RANGE, _TRIAL_DRAWS)
        record = _special_range(node)
        return np.array([inside(record.bijector, size) for size in sizes]) if record and record.bounds else sizes
    if node.op == "time":
        start, end = node.detail
        return np.array([[start, start + _NEARLY_ZERO], [end, min(end, _NEARLY_INFINITE)]])[..., None]
    arguments = [arg.trial_values for arg in node.args]
    if node.op == "power":
        return arguments[0] ** float(node.detail)
    return IN_NUMPY[node.op](*arguments)


def _proven_sign(node: Node) -> int:
    if is_number(node):
        return (node.detail > 0) - (node.detail < 0)
    if node.op == "parameter":
        _, is_positive, *_ = node.detail
        return int(is_positive)
    if node.op in ("product", "atan"):
        return math.prod(arg.sign for arg in node.args)
    if node.op == "power":
        return int(node.args[0].sign ** abs(node.detail))
    if node.op == "log":
        return (node.args[0] - 1).sign
    if node.op == "sum":
        return _sign_of_sum(node)
    return int(node.op in ALWAYS_POSITIVE)


def _sign_of_sum(total: Node) -> int:
    signs = {term.sign for term in total.args}
    if len(signs) == 1:
        return signs.pop()
    if parts := as_expm1(total):
        coefficient, exponent = parts
        return coefficient.sign * exponent.sign
    if _is_line_without_parameters(total):
        # A straight line has its extremes at the ends of the support.
        at_ends = total.trial_values[:, AT_END]
        return int((at_ends >= 0).all()) - int((at_ends <= 0).all())
    return 0


def _is_line_without_parameters(total: Node) -> bool:
    if is_constant(total):
        return False
    intercept, rest = split_sum(total)
    _, function = split_product(rest, is_number)
    return is_number(intercept) and function.op == "time"
