"""A safeguarded search for the root of a rising function, by inverse interpolation or by Halley's method.

`solve` runs many searches from the host, and `solve_in_kernel` one inside a kernel. Both take the same steps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.arrays import Array, Numeric
from jpalt.base.numerics import namespace

_MOST_STEPS = 100
_FIRST_STRIDE = 3.0
# Within a bracket, a step that leaves more than this share of the miss is followed by a bisection.
_SLOW_PROGRESS = 0.7
_NARROWEST_BRACKET = 1e-12
# A parabola is not trusted if it changes the secant's step by more than this share.
_MOST_CORRECTION = 0.2


class _Search(NamedTuple):
    """The state of a search, element by element.

    Attributes:
        point: The next to try, or the result.
        stride: The longest step allowed. It doubles each time that it is taken.
        low: The highest point with a negative miss.
        high: The lowest with a positive one.
        last: The point tried last, and `last_miss` its miss.
        first: The one before that, and `first_miss` its miss.
        goes_on: Whether `point` is still to be tried.
    """

    point: Any
    stride: Any
    low: Any
    high: Any
    last: Any
    last_miss: Any
    first: Any
    first_miss: Any
    goes_on: Any


class _Step(NamedTuple):
    """A step towards the root, whether the slope behind it is positive, and whether it needs no check."""

    size: Any
    is_rising: Any
    is_final: Any


def solve(
    miss_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    start: np.ndarray,
    limits: tuple[np.ndarray | float, np.ndarray | float],
    close: float,
) -> np.ndarray:
    """The root of each function: infinite if it lies beyond a limit, and NaN if the function has no value.

    Args:
        miss_at: Takes the numbers of the unfinished functions, and a point for each. Slopes should be about one.
            It returns the misses, or those and their first two derivatives as (3, functions).
        start: The first points.
        limits: The least and the greatest point to try.
        close: The miss to expect of the result, which is not evaluated.
    """
    roots = start.astype(float)
    active = np.flatnonzero(np.isfinite(roots))
    least, most = (np.broadcast_to(each, start.shape) for each in limits)
    search = _begin(roots[active])
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        miss, *derivatives = np.atleast_2d(miss_at(active, search.point))
        search = _advance(search, miss, derivatives, (least[active], most[active]), close)
        roots[active] = search.point
        if not search.goes_on.all():
            active = active[search.goes_on]
            search = _Search(*(each[search.goes_on] for each in search))
    return roots


def solve_in_kernel(
    miss_at: Callable[[Array], Array], start: Array, limits: tuple[Numeric, Numeric], close: float
) -> Array:
    """`solve` for one function, without derivatives."""

    def goes_on(state: tuple[Array, _Search]) -> Array:
        steps, search = state
        return search.goes_on & (steps < _MOST_STEPS)

    def step(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        steps, search = state
        return steps + 1, _advance(search, miss_at(search.point), (), limits, close)

    first = jax.tree.map(lambda each: jnp.asarray(each, each.dtype), _begin(start))
    return lax.while_loop(goes_on, step, (jnp.int64(0), first))[1].point


def _begin(start: Any) -> _Search:
    xp = namespace(start)
    unknown = xp.full_like(start, np.nan)
    return _Search(
        point=start,
        stride=xp.full_like(start, _FIRST_STRIDE),
        low=xp.full_like(start, -np.inf),
        high=xp.full_like(start, np.inf),
        last=unknown,
        last_miss=unknown,
        first=unknown,
        first_miss=unknown,
        goes_on=xp.isfinite(start),
    )


def _advance(
    search: _Search, miss: Any, derivatives: Sequence[Any], limits: tuple[Numeric, Numeric], close: float
) -> _Search:
    """Take in the miss at the search's point, and choose the next."""
    xp = namespace(search.point)
    here = search.point
    least, most = limits
    low = xp.where(miss < 0, here, search.low)
    high = xp.where(miss > 0, here, search.high)
    step = _halley(miss, derivatives, close) if derivatives else _interpolation(search, miss, close)
    size = xp.where(step.is_rising, step.size, -xp.sign(miss) * search.stride)
    ahead = xp.clip(here + xp.clip(size, -search.stride, search.stride), least, most)

    is_done = (xp.abs(miss) < close) | (step.is_rising & step.is_final)
    is_outside = (ahead <= low) | (ahead >= high)
    is_slow = xp.abs(miss) > _SLOW_PROGRESS * xp.abs(search.last_miss)
    bisects = xp.isfinite(high - low) & (is_outside | is_slow)
    result = xp.where(is_outside | ~step.is_rising, here, ahead)
    point = xp.where(is_done, result, xp.where(bisects, (low + high) / 2, ahead))
    has_escaped = ~is_done & xp.where(miss < 0, here == most, here == least)
    point = xp.where(has_escaped, -miss * np.inf, point)
    has_closed = high - low <= _NARROWEST_BRACKET * (1 + xp.abs(here))
    return _Search(
        point=xp.where(xp.isnan(miss), np.nan, point),
        stride=xp.where(xp.abs(size) >= search.stride, 2 * search.stride, search.stride),
        low=low,
        high=high,
        last=here,
        last_miss=miss,
        first=search.last,
        first_miss=search.last_miss,
        goes_on=~(is_done | has_escaped | has_closed | xp.isnan(miss)),
    )


def _halley(miss: Any, derivatives: Sequence[Any], close: float) -> _Step:
    """Halley's correction to Newton's step. What it leaves is of the order of the cube of the step."""
    xp = namespace(miss)
    slope, bend = derivatives
    run = 1 / slope
    newton = -miss * run
    correction = -miss / (slope + newton * bend / 2) - newton
    is_trusted = xp.abs(correction) < 0.5 * xp.abs(newton)
    is_small = (xp.fmax(xp.abs(miss), xp.abs(newton)) < close ** (1 / 3)) & (xp.abs(correction) < 50 * close)
    return _Step(
        size=newton + xp.where(is_trusted, correction, 0.0),
        is_rising=(run > 0) & (run < np.inf),
        is_final=is_trusted & is_small,
    )


def _interpolation(search: _Search, miss: Any, close: float) -> _Step:
    """The parabola through three points corrects the secant, and so measures its error. The first slope is 1."""
    xp = namespace(miss)
    is_first = xp.isnan(search.last)
    run = (search.point - search.last) / (miss - search.last_miss)
    earlier_run = (search.last - search.first) / (search.last_miss - search.first_miss)
    secant = xp.where(is_first, -miss, -miss * run)
    correction = miss * search.last_miss * (run - earlier_run) / (miss - search.first_miss)
    is_trusted = xp.abs(correction) < _MOST_CORRECTION * xp.abs(secant)
    is_small = (xp.abs(miss) < close**0.5) & (xp.abs(correction) < 5 * close * run)
    return _Step(
        size=secant + xp.where(is_trusted, correction, 0.0),
        is_rising=is_first | ((run > 0) & (run < np.inf)),
        is_final=is_trusted & is_small,
    )
