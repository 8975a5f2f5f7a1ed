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


def as_support(support: Any) -> Support:
    """Two numbers. An open end may also be None or "inf", as JSON has no infinity."""
    if support is None:
        return POSITIVE
    try:
        low, high = support
        high = math.inf if high is None or high == "inf" else high
        if all(isinstance(end, numbers.Real) and not isinstance(end, bool) for end in (low, high)) and 0 <= low < high:
            return float(low) + 0.0, float(high)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(
        f"support is {repr(support)[:80]}, but it must be two numbers with 0 <= start < end, such as (0, 1) or "
        "(1, inf). It cannot depend on a parameter."
    )


def time_of(position: ArrayT, support: Support) -> ArrayT:
    """The time in a support that stands at a position on the real line."""
    (low, high), exp = support, namespace(position).exp
    beyond = exp(position) if high == math.inf else (high - low) / (1 + exp(-position))
    return low + beyond if low else beyond


def position_of(time: Numeric, support: Support) -> Array:
    """The inverse of `time_of`: the logarithm of the time, or its logit if the support has an end."""
    low, high = support
    return jnp.log(time - low if high == math.inf else (time - low) / (high - time))


def time_inside(support: Support) -> float:
    """A time inside the support, to stand in where a formula must not meet its ends."""
    low, high = support
    return low + min(1.0, (high - low) / 2)


def confined(
    function: Callable[..., Numeric], support: Support, outside: tuple[float, float], time: Numeric, *values: Numeric
) -> Array:
    """A function of time inside the support, and a constant on each side of it, ends included."""
    low, high = support
    before, after = time <= low, time >= high
    # The stand-in keeps NaN out of reverse-mode derivatives.
    inside = function(jnp.where(before | after, time_inside(support), time), *values)
    return jnp.where(before, outside[0], jnp.where(after, outside[1], inside))
