"""The range of ages at which a unit can fail."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp

from jpalt.base.arrays import Array, ArrayT, Numeric
from jpalt.base.errors import InputError
from jpalt.base.numerics import namespace

Support: TypeAlias = tuple[float, float]
POSITIVE: Support = (0.0, math.inf)

# The values of a lifetime's two functions before its support and after it
CUMULATIVE_HAZARD_OUTSIDE = (0.0, math.inf)
LOG_HAZARD_OUTSIDE = (-math.inf, -math.inf)


def as_support(support: Any) -> Support:
    """Two numbers. An open end may also be None or "inf", as JSON has no infinity."""
    if support is None:
        return POSITIVE
    try:
        start, end = support
        if end is None or end == "inf":
            end = math.inf
        if _is_number(start) and _is_number(end) and 0 <= start < end:
            return float(start) + 0.0, float(end)  # adding zero turns -0.0 into 0.0
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(
        f"support is {repr(support)[:80]}, but it must be two numbers with 0 <= start < end, such as (0, 1) or "
        "(1, inf). It cannot depend on a parameter."
    )


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def position_of(time: Numeric, support: Support) -> Array:
    """A time's position on the real line: the logarithm of its excess over the start, or its logit between two ends."""
    start, end = support
    if end == math.inf:
        return jnp.log(time - start)
    return jnp.log((time - start) / (end - time))


def time_of(position: ArrayT, support: Support) -> ArrayT:
    """The inverse of `position_of`."""
    start, end = support
    exp = namespace(position).exp
    excess = exp(position) if end == math.inf else (end - start) / (1 + exp(-position))
    return start + excess if start else excess


def time_inside(support: Support) -> float:
    """A time inside the support, to stand in where a formula must not meet its ends."""
    start, end = support
    return start + min(1.0, (end - start) / 2)


def confined(
    function: Callable[..., Numeric], support: Support, outside: tuple[float, float], time: Numeric, *values: Numeric
) -> Array:
    """A function of time inside the support, and a constant on each side of it, ends included."""
    start, end = support
    value_before, value_after = outside
    is_before = time <= start
    is_after = time >= end
    # The stand-in keeps NaN out of reverse-mode derivatives.
    inside = function(jnp.where(is_before | is_after, time_inside(support), time), *values)
    return jnp.where(is_before, value_before, jnp.where(is_after, value_after, inside))
