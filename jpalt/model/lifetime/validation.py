"""Checks numerically that a user's family is a distribution at a typical point, and finds its support and traits."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from jpalt.backend import float64, is_tracing
from jpalt.base.errors import InputError
from jpalt.model.lifetime.curves import Family, remoteness
from jpalt.model.lifetime.derivatives import require_derivatives
from jpalt.model.lifetime.detection import detect_traits
from jpalt.model.lifetime.ends import fixed_support
from jpalt.model.lifetime.traits import Traits
from jpalt.model.support import Support

# The parameters are tried near each of these. Shares and weights must stay below 1, and a few others must exceed it.
_TYPICAL_VALUES = (0.8, 1.6)
# Each is lowered by up to this share, in steps of the golden ratio, so that no two are equal.
_SCATTER = 0.3
_GOLDEN_RATIO = 0.618

_MODERATE_CUMULATIVE_HAZARD = (1e-6, 30)  # within which even a careless formula has some digits
_FALLING_LOG_SLOPE = -1e-6  # of log H in log t
_NEGLIGIBLE_CUMULATIVE_HAZARD = 1e-9
_LEVEL_RATIO = 0.99  # of H at the earliest times, above which it is not on its way to zero
_JUST_BEFORE_THE_END = 1 - 1e-9
_UNBOUNDED_HAZARD = 1e4  # times the end of the support
_HAZARD_TOLERANCE = 1e-6  # relative


def validate(family: Family, *, is_formula: bool) -> tuple[Traits, Support]:
    """The traits, and the support, which is narrower than the stated one if the functions show fixed ends.

    Raises:
        InputError: If the family is no distribution, lacks a derivative, or has a parameter that moves its support.
    """
    if is_tracing():
        # Within a kernel nothing has a value, but another thread is outside it. Elsewhere the check stays in this
        # thread, where Ctrl-C reaches it.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(validate, family, is_formula=is_formula).result()

    with float64(), np.errstate(all="ignore"):
        # Every function of a formula has its derivatives.
        if not is_formula:
            require_derivatives(family)
        complaints = []
        for typical in _TYPICAL_VALUES:
            scatter = _GOLDEN_RATIO * np.arange(len(family.parameters)) % 1
            sizes = typical * (1 - _SCATTER * scatter)
            point = np.array(list(map(family.ranges.typical, family.parameters, sizes)))
            confined = replace(family, support=fixed_support(family, point))
            complaint = _why_no_distribution(confined, point) or _why_functions_disagree(confined, point)
            if complaint is None:
                _require_values_at_zero(confined, point)
                return detect_traits(confined, point)._replace(typical=typical), confined.support
            complaints.append(complaint)
    raise InputError(complaints[0])


def _require_values_at_zero(family: Family, point: np.ndarray) -> None:
    """A fit evaluates the functions where a nonnegative parameter is exactly zero."""
    for name in family.ranges.nonnegative:
        at_zero = np.where(np.array(family.parameters) == name, 0.0, point)
        curves = family.curves(family.central_times(point), at_zero)
        if not np.isfinite(curves.cumulative_hazard).all() or np.isnan(curves.log_hazard).any():
            raise InputError(
                f"{name!r} is nonnegative, but {family.name!r} has no value where it is 0, as when a formula divides "
                "by it. Take it out of nonnegative, and fit the limit as a family of its own."
            )


def _in_words(family: Family, point: np.ndarray) -> str:
    return ", ".join(f"{name} = {value:.3g}" for name, value in zip(family.parameters, point, strict=True))


def _why_no_distribution(family: Family, point: np.ndarray) -> str | None:
    for check in (_why_it_does_not_rise, _why_it_does_not_start_at_zero, _why_some_outlive_the_support):
        if reason := check(family, point):
            return f"{family.name!r} is no distribution at {_in_words(family, point)}: {reason}"
    return None


def _why_it_does_not_rise(family: Family, point: np.ndarray) -> str | None:
    times = family.grid()
    cumulative_hazard, slope, _ = family.curves(times, point)
    least, most = _MODERATE_CUMULATIVE_HAZARD
    is_moderate = (cumulative_hazard > least) & (cumulative_hazard < most)
    if not is_moderate.any():
        return "its cumulative hazard has no ordinary positive value. Check the signs and the support."
    falls = is_moderate & (slope * times < _FALLING_LOG_SLOPE * cumulative_hazard)
    if not falls.any():
        return None
    most_central = times[falls][np.argmin(remoteness(cumulative_hazard[falls]))]
    return (
        f"its cumulative hazard falls at t = {most_central:.3g}. "
        "Check that a distribution function was not given as the survival or the reverse, and give any support."
    )


def _why_it_does_not_start_at_zero(family: Family, point: np.ndarray) -> str | None:
    cumulative_hazard = family.curves(family.grid(), point).cumulative_hazard
    earliest = cumulative_hazard[~np.isnan(cumulative_hazard)][:3]
    first = earliest[0]
    if abs(first) > _NEGLIGIBLE_CUMULATIVE_HAZARD and abs(first) > _LEVEL_RATIO * abs(earliest[-1]):
        return (
            f"its cumulative hazard starts at {first:.3g}, not at 0. "
            f"It must be the hazard's integral from {family.support[0]:g}, so a constant such as a -1 may be missing."
        )
    return None


def _why_some_outlive_the_support(family: Family, point: np.ndarray) -> str | None:
    _, end = family.support
    if end == math.inf:
        return None
    last = family.curves(np.array([end * _JUST_BEFORE_THE_END]), point)
    # If all fail by a finite time, the hazard has no bound there.
    if last.slope[0] * end < _UNBOUNDED_HAZARD:
        survivors = math.exp(-last.cumulative_hazard[0])
        return f"a share of {survivors:.3g} survives to t = {end:g}, where the support ends. Check both."
    return None


def _why_functions_disagree(family: Family, point: np.ndarray) -> str | None:
    times = family.central_times(point)
    cumulative_hazard, slope, log_hazard = family.curves(times, point)
    hazard = np.exp(log_hazard)
    agrees = np.isclose(slope, hazard, rtol=_HAZARD_TOLERANCE, atol=0)
    if agrees.all():
        return None
    first = np.argmin(agrees)
    return (
        f"The functions of {family.name!r} do not agree: at t = {times[first]:.3g} and {_in_words(family, point)}, "
        f"cumulative_hazard is {cumulative_hazard[first]:.7g} with slope {slope[first]:.7g}, but exp(log_hazard) is "
        f"{hazard[first]:.7g}. The cumulative hazard must be the hazard's integral from 0."
    )
