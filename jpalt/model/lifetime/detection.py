"""Detects a user's family's traits numerically: a multiplier, and how each parameter follows the unit of time."""

from __future__ import annotations

import math

import numpy as np

from jpalt.base.errors import InputError
from jpalt.model.lifetime.curves import Family
from jpalt.model.lifetime.traits import TIME_POWERS, Traits

_NUDGE = 0.9  # what a parameter is multiplied by, to see what it does
_SECOND_POINT_FACTORS = (0.85, 1.1)  # for the first parameter and the last
_TRIAL_STRETCH = 1.7  # of time
_IDENTITY_TOLERANCE = 1e-9  # relative

# Guessing the units
_LOG_STEP = 1e-5  # of a central difference
_RANK_TOLERANCE = 1e-9
_DENOMINATOR = 12  # powers of time are rounded to twelfths, which hold halves, thirds and quarters
_LOG_TIME_TOLERANCE = 1e-3


def detect_traits(family: Family, point: np.ndarray) -> Traits:
    """The traits that hold around a point at which the family is a distribution.

    Raises:
        InputError: If the declared multiplier is none.
    """
    times = family.central_times(point)
    # The second point keeps a coincidence at the first from passing for an identity.
    points = np.stack([point, family.scaled(point, np.linspace(*_SECOND_POINT_FACTORS, len(point)))])
    multiplier, proportional = _multiplier_and_proportional(family, times, points)
    traits = _guess_units(family, times, point)
    if not _follows_unit_of_time(family, traits, times, points):
        traits = Traits(multiplier=None, units=dict.fromkeys(family.parameters, "none"))
    return traits._replace(multiplier=multiplier, proportional=proportional)


def _on_diagonal(factor: float, size: int) -> np.ndarray:
    """Factors for a point: row i changes parameter i, and leaves the others."""
    return np.where(np.eye(size, dtype=bool), factor, 1.0)


def _multiplier_and_proportional(
    family: Family, times: np.ndarray, points: np.ndarray
) -> tuple[str | None, str | None]:
    nudged = family.scaled(points, _on_diagonal(_NUDGE, len(family.parameters))[:, None])
    # On the axes (the parameter that is nudged, point, time)
    ratios = family.curves(times, nudged).cumulative_hazard / family.curves(times, points).cumulative_hazard

    def with_ratio(ratio: float | np.ndarray) -> list[str]:
        matches = np.isclose(ratios, ratio, rtol=_IDENTITY_TOLERANCE, atol=0).all(axis=(1, 2))
        return [name for name, match in zip(family.parameters, matches, strict=True) if match]

    # A multiplier is set to its best value in closed form, which would pay no heed to bounds.
    multipliers = [name for name in with_ratio(_NUDGE) if family.ranges.record(name).is_positive]
    if family.multiplier is not None and family.multiplier not in multipliers:
        raise InputError(f"{family.multiplier!r} does not multiply the cumulative hazard of {family.name!r}.")
    if multipliers:
        multiplier = family.multiplier or multipliers[0]
        return multiplier, multiplier

    constant_in_time = with_ratio(ratios[..., :1])
    without_effect = with_ratio(1.0)
    return None, next((name for name in constant_in_time if name not in without_effect), None)


def _follows_unit_of_time(family: Family, traits: Traits, times: np.ndarray, points: np.ndarray) -> bool:
    """Whether H stays the same when the times and the parameters are put into another unit as the traits say."""
    params = dict(zip(family.parameters, points.T, strict=True))
    stretched = traits.stretched(params, np.asarray(math.log(_TRIAL_STRETCH)))
    before = family.curves(times, points).cumulative_hazard
    after = family.curves(times * _TRIAL_STRETCH, np.stack(list(stretched.values()), -1)).cumulative_hazard
    return bool(np.allclose(after, before, rtol=_IDENTITY_TOLERANCE, atol=0))


def _guess_units(family: Family, times: np.ndarray, point: np.ndarray) -> Traits:
    """Each parameter's power of time, as a constant plus multiples of the other parameters."""
    names = family.parameters
    nudged = family.scaled(point, _on_diagonal(_NUDGE, len(point)))
    points = np.array([point, *nudged])
    powers_at_points = _powers_of_time(family, times, points)
    nudges = np.diag(nudged - point)
    coefficients = _rounded((powers_at_points[1:] - powers_at_points[0]).T / nudges)
    constants = _rounded(powers_at_points[0] - coefficients @ point)

    unit_of_power = {power: unit for unit, power in TIME_POWERS.items()}
    units = {}
    powers = {}
    for index, name in enumerate(names):
        on_others = {other: float(each) for other, each in zip(names, coefficients[index], strict=True) if each}
        units[name] = "none" if on_others else unit_of_power.get(constants[index], "none")
        if family.ranges.may_be_negative(name):
            # The logarithm of a time moves by just as much as log t does.
            shifts = powers_at_points[:, index] * points[:, index]
            if np.allclose(shifts, 1, atol=_LOG_TIME_TOLERANCE):
                units[name] = "log_time"
        elif on_others or constants[index]:
            powers[name] = (float(constants[index]) + 0.0, on_others)  # adding zero turns -0.0 into 0.0
    return Traits(multiplier=None, units=units, powers=powers)


def _powers_of_time(family: Family, times: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point, the moves of the log parameters that best undo a small stretch of time, by least squares."""
    steps = np.exp(_LOG_STEP * np.eye(len(family.parameters)))
    above = np.log(family.curves(times, points[:, None] * steps).cumulative_hazard)
    below = np.log(family.curves(times, points[:, None] / steps).cumulative_hazard)
    # The derivatives of log H in each log parameter, and in log t
    in_parameters = np.nan_to_num((above - below) / (2 * _LOG_STEP))
    curves = family.curves(times, points)
    in_time = np.nan_to_num(times * curves.slope / curves.cumulative_hazard)
    systems = zip(in_parameters, in_time, strict=True)
    return np.array([np.linalg.lstsq(matrix.T, -wanted, rcond=_RANK_TOLERANCE)[0] for matrix, wanted in systems])


def _rounded(powers: np.ndarray) -> np.ndarray:
    return np.round(powers * _DENOMINATOR) / _DENOMINATOR
