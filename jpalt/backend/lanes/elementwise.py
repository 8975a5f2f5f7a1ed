"""The rules for JAX's element-wise primitives, with XLA's answers in the edge cases.

A rule takes the nodes of the primitive's operands, and its parameters by name, and returns the result's node.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jax import lax

from jpalt.backend.lanes import elementary, special, trigonometric
from jpalt.backend.lanes.graph import BOOL, FLOAT, Node, UnsupportedError, signed_like, unsigned_like

Rule: TypeAlias = Callable[..., Node]

_TRIGONOMETRIC = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh")
_ELEMENTARY = ("exp", "exp2", "expm1", "log", "log2", "log1p", "log_of_pair", "logistic", "tanh", "cbrt")
_SPECIAL = ("erf", "erfc", "erf_inv", "lgamma", "digamma", "polygamma")
# These are written for float64 only.
_FUNCTIONS: dict[str, Rule] = {
    **{name: getattr(trigonometric, name) for name in _TRIGONOMETRIC},
    **{name: getattr(elementary, name) for name in _ELEMENTARY},
    **{name: getattr(special, name) for name in _SPECIAL},
    "pow": elementary.power,
}

# Rough costs, in additions
_COST_OF_A_FUNCTION = 30
_COST_OF_A_DIVISION = 4


def cost(name: str) -> int:
    """Roughly how many operations a primitive takes."""
    if name in _FUNCTIONS:
        return _COST_OF_A_FUNCTION
    return _COST_OF_A_DIVISION if name in ("div", "sqrt", "rsqrt", "rem") else 1


def _in_float64(function: Rule, *args: Node, **_: Any) -> Node:
    widened = [each.astype(FLOAT) for each in args]
    return function(*widened).astype(args[0].dtype)


def _operation(op: str, on_booleans: str | None = None) -> Rule:
    """The rule of a primitive that is one operation of the graph. It may be another one for truth values."""

    def rule(*args: Node, **_: Any) -> Node:
        chosen = on_booleans if on_booleans and args[0].dtype == BOOL else op
        return args[0].graph.apply(chosen, *args)

    return rule


def _divide(op: str, a: Node, b: Node) -> Node:
    """A quotient or a remainder. An integer division by 0 would trap, and so would that of the least integer by -1."""
    graph = a.graph
    if a.dtype.kind == "f":
        return a / b if op == "div" else _in_float64(elementary.fmod, a, b)
    by_minus_one = b.equals(-1) if a.dtype.kind == "i" else graph.constant(False, BOOL)
    by_zero = b.equals(0)
    value = graph.apply(op, a, (by_zero | by_minus_one).choose(1, b))
    if op == "rem":
        return by_zero.choose(a, value)
    all_bits = ~graph.constant(0, a.dtype)
    return by_zero.choose(all_bits, by_minus_one.choose(-a, value))


def _shift(op: str, a: Node, bits: Node) -> Node:
    """LLVM leaves a shift by the whole width or more undefined. In XLA it shifts everything out."""
    width = 8 * a.dtype.itemsize
    is_within = bits.view(unsigned_like(a.dtype)) < width
    shifted = a.graph.apply(op, a, is_within.choose(bits, width - 1))
    return shifted if op == "ashr" else is_within.choose(shifted, 0)


def _sign(x: Node) -> Node:
    """Zeros and NaN stay as they are."""
    unless_negative = (x > 0).choose(1, x)
    return unless_negative if x.dtype.kind == "u" else (x < 0).choose(-1, unless_negative)


def _integer_pow(x: Node, y: int) -> Node:
    return elementary.whole_power(x, y) if y >= 0 else 1 / elementary.whole_power(x, -y)


def _polynomial(x: Node, *coefficients: Node, **_: Any) -> Node:
    """The constant term is first."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _select(which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return which.choose(cases[-1], cases[0])
    found = cases[0]
    for number, case in enumerate(cases[1:], 1):
        found = (which >= number).choose(case, found)
    return found


def _round(x: Node, rounding_method: Any) -> Node:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return elementary.round_to_even(x)
    return x.graph.apply("round", x)


def _bitcast(x: Node, new_dtype: Any) -> Node:
    dtype = np.dtype(new_dtype)
    if x.dtype.itemsize != dtype.itemsize:
        raise UnsupportedError("bitcast_convert_type between sizes")
    return x.view(dtype)


def _total_order(x: Node) -> Node:
    """An integer that sorts as the float does, with -0 before 0 and NaN at the ends."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(signed_like(x.dtype))
    return (bits < 0).choose(bits ^ np.iinfo(bits.dtype).max, bits)


def _nextafter(x: Node, towards: Node) -> Node:
    bits = x.view(signed_like(x.dtype))
    lowest_bit = x.graph.constant(1, bits.dtype)
    # As integers, the bits of floats count outwards from zero.
    moves_outwards = (x < towards) ^ (bits < 0)
    moved = moves_outwards.choose(bits + 1, bits - 1).view(x.dtype)
    moved = x.equals(0).choose(elementary.copysign(lowest_bit.view(x.dtype), towards), moved)
    is_undefined = x.is_nan() | towards.is_nan()
    return is_undefined.choose(math.nan, x.equals(towards).choose(towards, moved))


RULES: dict[str, Rule] = {
    **{name: functools.partial(_in_float64, function) for name, function in _FUNCTIONS.items()},
    **{name: _operation(name) for name in ("sub", "neg", "abs", "and", "or", "xor", "floor", "ceil", "sqrt")},
    **{name: _operation(name) for name in ("lt", "le", "eq", "ne")},
    "add": _operation("add", on_booleans="or"),
    "add_any": _operation("add", on_booleans="or"),
    "mul": _operation("mul", on_booleans="and"),
    "max": _operation("max", on_booleans="or"),
    "min": _operation("min", on_booleans="and"),
    "div": functools.partial(_divide, "div"),
    "rem": functools.partial(_divide, "rem"),
    "gt": operator.gt,
    "ge": operator.ge,
    "not": operator.invert,
    "lt_to": lambda a, b: _total_order(a) < _total_order(b),
    "le_to": lambda a, b: _total_order(a) <= _total_order(b),
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
    "population_count": _operation("ctpop"),
    "sign": _sign,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": _polynomial,
    "integer_pow": _integer_pow,
    "rsqrt": lambda x, **_: 1 / elementary.sqrt(x),
    "is_finite": lambda x: abs(x) < math.inf,
    "clamp": lambda low, x, high: x.at_least(low).at_most(high),
    "select_n": _select,
    "round": _round,
    "nextafter": _nextafter,
    "convert_element_type": lambda x, new_dtype, **_: x.astype(np.dtype(new_dtype)),
    "bitcast_convert_type": _bitcast,
}

# The rules within `over_rows`. Derivatives divide by the same few terms again and again, so each is inverted once.
ROW_RULES: dict[str, Rule] = RULES | {
    "div": lambda a, b: a * (1 / b) if a.dtype == FLOAT else _divide("div", a, b),
    "integer_pow": lambda x, y: elementary.whole_power(x if y >= 0 else 1 / x, abs(y)),
}


def _is_never_nan(x: Node) -> bool:
    if x.op == "select":
        return all(map(_is_never_nan, x.args[1:]))
    return x.dtype.kind != "f" or (x.op == "constant" and not np.isnan(x.value))


def _with_sign_outside(x: Node) -> Node:
    """Rewrites `weight * where(flag, -y, 0)` as `-(weight * where(flag, y, 0))`, which a sum can subtract.

    That changes only the sign of a zero.
    """
    if x.op == "mul":
        first, second = (each if each.op == "mul" else _with_sign_outside(each) for each in x.args)
        return first * second
    if x.op == "select":
        flag, if_true, if_false = x.args
        if if_true.op == "neg" and if_false.is_constant(0):
            return -flag.choose(if_true.args[0], if_false)
    return x


def _running_sum(total: Node, new: Node) -> Node:
    return total + _with_sign_outside(new)


def _running_extreme(beats: Callable[[Node, Node], Node], best: Node, new: Node) -> Node:
    """This is cheaper than `max` and `min`, because it does not tell -0 from 0. NaN still wins."""
    found = beats(new, best).choose(new, best)
    return found if _is_never_nan(new) else new.is_nan().choose(new, found)


# How `over_rows` takes one more row into a total
ACCUMULATE: dict[str, Rule] = {
    "add": _running_sum,
    "max": functools.partial(_running_extreme, operator.gt),
    "min": functools.partial(_running_extreme, operator.lt),
}
