"""JAX's element-wise primitives as nodes, with XLA's answers at the edges."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jpalt.backend.lanes import elementary, special
from jpalt.backend.lanes.graph import BOOL, FLOAT, Node, UnsupportedError

_LIBM = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh", "cbrt")
_FUNCTIONS: dict[str, Callable[..., Node]] = {
    **{name: elementary.from_libm(name) for name in _LIBM},
    **{name: getattr(elementary, name) for name in ("exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh")},
    **{name: getattr(special, name) for name in ("erf", "erfc", "erf_inv", "lgamma", "digamma", "polygamma")},
    "log2": lambda x: elementary.log(x) / math.log(2),
    "pow": elementary.power,
    "log_of_pair": elementary.log_of_pair,
}


def _in_float64(function: Callable[..., Node], *args: Node, **_: Any) -> Node:
    return function(*(each.astype(FLOAT) for each in args)).astype(args[0].dtype)


def _plain(op: str, on_booleans: str = "") -> Callable[..., Node]:
    return lambda *args, **_: args[0].graph.apply(on_booleans if on_booleans and args[0].dtype == BOOL else op, *args)


def _divide(op: str, a: Node, b: Node) -> Node:
    """Whole numbers are kept from the two divisions that trap."""
    if a.dtype.kind == "f":
        return a.graph.apply(op, a, b)
    by_minus_one = b.equals(-1) if a.dtype.kind == "i" else a.graph.constant(False, BOOL)
    value = a.graph.apply(op, a, (b.equals(0) | by_minus_one).choose(1, b))
    if op == "rem":
        return b.equals(0).choose(a, value)
    return b.equals(0).choose(~a.graph.constant(0, a.dtype), by_minus_one.choose(-a, value))


def _shift(op: str, a: Node, bits: Node) -> Node:
    width = 8 * a.dtype.itemsize
    within = bits.view(np.dtype(f"u{a.dtype.itemsize}")) < width
    shifted = a.graph.apply(op, a, within.choose(bits, width - 1))
    return shifted if op == "ashr" else within.choose(shifted, 0)


def _sign(x: Node) -> Node:
    positive = (x > 0).choose(1, x)
    return positive if x.dtype.kind == "u" else (x < 0).choose(-1, positive)


def _integer_pow(x: Node, y: int) -> Node:
    return elementary.whole_power(x, y) if y >= 0 else 1 / elementary.whole_power(x, -y)


def _select(which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return which.choose(cases[-1], cases[0])
    return functools.reduce(lambda found, n: (which >= n).choose(cases[n], found), range(1, len(cases)), cases[0])


def _round(x: Node, rounding_method: Any) -> Node:
    return x.graph.apply("roundeven" if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN else "round", x)


def _bitcast(x: Node, new_dtype: np.dtype) -> Node:
    if x.dtype.itemsize != new_dtype.itemsize:
        raise UnsupportedError("bitcast_convert_type between sizes")
    return x.view(new_dtype)


def total_order(x: Node) -> Node:
    """A whole number that sorts as a float does, with -0 before 0 and NaN at the ends."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(np.dtype(f"i{x.dtype.itemsize}"))
    return (bits < 0).choose(bits ^ np.iinfo(bits.dtype).max, bits)


def _nextafter(x: Node, towards: Node) -> Node:
    bits = x.view(np.dtype(f"i{x.dtype.itemsize}"))
    one = x.graph.constant(1, bits.dtype)
    moved = ((x < towards) ^ (bits < 0)).choose(bits + 1, bits - 1).view(x.dtype)
    moved = x.equals(0).choose(elementary.with_sign(one.view(x.dtype), towards), moved)
    return (x.differs(x) | towards.differs(towards)).choose(math.nan, x.equals(towards).choose(towards, moved))


# Each takes the primitive's operands, and its parameters by name.
RULES: dict[str, Callable[..., Node]] = {
    **{name: functools.partial(_in_float64, function) for name, function in _FUNCTIONS.items()},
    **{name: _plain(name) for name in ("sub", "neg", "abs", "and", "or", "xor", "floor", "ceil", "sqrt")},
    **{name: _plain(name) for name in ("lt", "le", "eq", "ne")},
    **{name: functools.partial(_divide, name) for name in ("div", "rem")},
    "add": _plain("add", "or"),
    "add_any": _plain("add", "or"),
    "mul": _plain("mul", "and"),
    "max": _plain("max", "or"),
    "min": _plain("min", "and"),
    "gt": operator.gt,
    "ge": operator.ge,
    "not": operator.invert,
    "lt_to": lambda a, b: total_order(a) < total_order(b),
    "le_to": lambda a, b: total_order(a) <= total_order(b),
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
    "population_count": _plain("ctpop"),
    "sign": _sign,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *rising, **_: functools.reduce(lambda total, each: total * x + each, reversed(rising)),
    "integer_pow": _integer_pow,
    "rsqrt": lambda x, **_: 1 / elementary.sqrt(x),
    "is_finite": lambda x: abs(x) < math.inf,
    "clamp": lambda low, x, high: x.at_least(low).at_most(high),
    "select_n": _select,
    "round": _round,
    "nextafter": _nextafter,
    "convert_element_type": lambda x, new_dtype, **_: x.astype(np.dtype(new_dtype)),
    "bitcast_convert_type": lambda x, new_dtype: _bitcast(x, np.dtype(new_dtype)),
}

# Derivatives divide by the same few terms again and again, so in the loop over rows each is inverted once.
ROW_RULES: dict[str, Callable[..., Node]] = RULES | {
    "div": lambda a, b: a * (1 / b) if a.dtype == FLOAT else _divide("div", a, b),
    "integer_pow": lambda x, y: elementary.whole_power(x if y >= 0 else 1 / x, abs(y)),
}


def _is_never_nan(x: Node) -> bool:
    if x.op == "select":
        return all(map(_is_never_nan, x.args[1:]))
    return x.dtype.kind != "f" or (x.op == "constant" and not np.isnan(x.value))


def _sign_outside(x: Node) -> Node:
    """Equal to x but for the sign of a zero, with a minus that is deep in a weighted term brought to the front."""
    if x.op == "mul":
        return math.prod(each if each.op == "mul" else _sign_outside(each) for each in x.args)  # type: ignore[return-value]
    if x.op == "select" and x.args[1].op == "neg" and x.args[2].is_constant(0):
        return -x.args[0].choose(x.args[1].args[0], x.args[2])
    return x


def _running_sum(total: Node, new: Node) -> Node:
    return total + _sign_outside(new)


def _running_extreme(beats: Callable[[Node, Node], Node], best: Node, new: Node) -> Node:
    """Cheaper than `max` and `min`, because it does not tell -0 from 0."""
    found = beats(new, best).choose(new, best)
    return found if _is_never_nan(new) else new.differs(new).choose(new, found)


# How `over_rows` takes one more row into a total
RUNNING: dict[str, Callable[..., Node]] = {
    "add": _running_sum,
    "max": functools.partial(_running_extreme, operator.gt),
    "min": functools.partial(_running_extreme, operator.lt),
}


def cost(name: str) -> int:
    """Roughly how many operations a primitive takes."""
    return 30 if name in _FUNCTIONS else 4 if name in ("div", "sqrt", "rsqrt", "rem") else 1
