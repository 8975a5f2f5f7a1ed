"""Finds the ends of a user's support where its functions show them, and refuses an end that a parameter moves."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from jpalt.base.errors import InputError
from jpalt.model.lifetime.curves import Family, remoteness
from jpalt.model.support import Support, time_of

# What a parameter is multiplied by, to see whether an end moves with it, and to make a real one negative
_NUDGE = 0.9
_NEGATION = -0.5
_SAME_END = 1e-6  # the relative difference within which two ends are one
_DIGITS_OF_AN_END = 10

# An end is narrowed down on a grid of this many times, this many times over, which reaches the precision of a float.
_TIMES_IN_A_PASS = 512
_PASSES = 6

# Before these positions (see `support.position_of`), a NaN or a zero is put down to rounding or underflow.
_EARLIEST_TELLING_NAN = -3.0
_EARLIEST_TELLING_ZERO = -8.0
# A true end is told from underflow or overflow by the functions at these relative distances from it.
_BESIDE_AN_END = np.array([1e-6, 2e-6])
_STEEP_RATIO = 1.05  # of H between the two distances
_SUDDEN_CUMULATIVE_HAZARD = 1e-6
_STEEP_LOG_HAZARD_RISE = 0.1


def fixed_support(family: Family, point: np.ndarray) -> Support:
    """The support that the functions show, which may be narrower than the stated one.

    Raises:
        InputError: If an end moves with a parameter, or appears when a real parameter is negative.
    """
    start, end = _ends(family, point)

    def ends_with(name: str, factor: float) -> Support:
        factors = [factor if each == name else 1.0 for each in family.parameters]
        return _ends(family, family.scaled(point, factors))

    if (start, end) != family.support:
        moving = [name for name in family.parameters if not all(map(_is_same, (start, end), ends_with(name, _NUDGE)))]
        if moving:
            raise _moving_support(family, moving, "", "Write a known value into the formula, and give its support.")

    bounding = []
    for name, value in zip(family.parameters, point, strict=True):
        low = family.ranges.record(name).bijector.low
        if low < 0 < value and not _is_same(end, ends_with(name, _NEGATION * min(1.0, -low / value))[1]):
            bounding.append(name)
    if bounding:
        remedy = "take it out of real" if bounding[0] in family.ranges.real else "start its bounds at 0"
        raise _moving_support(family, bounding, " below zero", f"Keep it positive: {remedy}.")

    stated_start, stated_end = family.support
    return _rounded_unless(stated_start, start), _rounded_unless(stated_end, end)


def _is_same(end: float, other: float) -> bool:
    return math.isclose(end, other, rel_tol=_SAME_END)


def _rounded_unless(stated: float, found: float) -> float:
    return stated if found == stated else float(f"{found:.{_DIGITS_OF_AN_END}g}")


def _moving_support(family: Family, names: list[str], when: str, remedy: str) -> InputError:
    return InputError(
        f"The support of {family.name!r} moves with {' and '.join(map(repr, names))}{when}. The likelihood is not "
        f"regular in such a parameter, so standard errors, intervals and plans would be wrong. {remedy}"
    )


def _is_ordinary(cumulative_hazard: np.ndarray) -> np.ndarray:
    return (cumulative_hazard > 0) & (cumulative_hazard < math.inf)


def _has_value(cumulative_hazard: np.ndarray) -> np.ndarray:
    return ~np.isnan(cumulative_hazard)


def _ends(family: Family, point: np.ndarray) -> Support:
    """Where H leaves zero and where it becomes infinite, unless that is mere underflow or overflow."""
    times = family.grid()
    cumulative_hazard = family.curves(times, point).cumulative_hazard
    if not _is_ordinary(cumulative_hazard).any():
        return family.support
    centre = np.argmin(remoteness(cumulative_hazard))
    unusual = np.flatnonzero(~_is_ordinary(cumulative_hazard))
    before = unusual[unusual < centre]
    after = unusual[unusual > centre]

    start, end = family.support
    if len(before):
        up_to_first_ordinary = slice(before[-1] + 2)
        start = _start(family, point, times[up_to_first_ordinary], cumulative_hazard[up_to_first_ordinary])
    if len(after):
        end = _end(family, point, inside=times[after[0] - 1], outside=times[after[0]])
    return start, end


def _start(family: Family, point: np.ndarray, times: np.ndarray, cumulative_hazard: np.ndarray) -> float:
    """The start of the support, from the grid up to the first time at which H is ordinary."""
    stated_start, _ = family.support
    is_telling = times > time_of(np.array(_EARLIEST_TELLING_NAN), family.support)
    undefined = np.flatnonzero(np.isnan(cumulative_hazard) & is_telling)
    if len(undefined):
        last = undefined[-1]
        return _border(family, point, _has_value, inside=times[last + 1], outside=times[last])

    border = _border(family, point, _is_ordinary, inside=times[-1], outside=times[-2])
    near, further = family.curves(border + (border - stated_start) * _BESIDE_AN_END, point).cumulative_hazard
    # From a true start H rises as a power of the distance, or jumps. Out of underflow it is tiny and barely moves.
    rises_from_border = further > _STEEP_RATIO * near or near > _SUDDEN_CUMULATIVE_HAZARD
    is_late_enough = border > time_of(np.array(_EARLIEST_TELLING_ZERO), family.support)
    return border if is_late_enough and rises_from_border else stated_start


def _end(family: Family, point: np.ndarray, inside: float, outside: float) -> float:
    """The end of the support, from the last time of the grid at which H is ordinary and the next."""
    _, stated_end = family.support
    border = _border(family, point, _is_ordinary, inside, outside)
    near, further = family.curves(border * (1 - _BESIDE_AN_END), point).log_hazard
    # At a true end the hazard has a pole. Where H merely overflows, it is smooth.
    has_pole = near > further + _STEEP_LOG_HAZARD_RISE
    return border if has_pole and border < stated_end * (1 - _SAME_END) else stated_end


def _border(
    family: Family, point: np.ndarray, holds: Callable[[np.ndarray], np.ndarray], inside: float, outside: float
) -> float:
    """The first time, on the way from `inside` to `outside`, at which a condition on H fails."""
    for _ in range(_PASSES):
        times = np.linspace(inside, outside, _TIMES_IN_A_PASS)
        still_holds = holds(family.curves(times, point).cumulative_hazard)
        first_failing = max(int(np.argmin(still_holds)), 1)
        inside = times[first_failing - 1]
        outside = times[first_failing]
    return float(outside)
