"""Profile likelihood intervals and curves, for any target."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Numeric
from jpalt.base.confidence import normal_quantile
from jpalt.base.errors import InputError
from jpalt.base.tabular import Table, Tabular
from jpalt.inference.estimates import Estimates, Linearised, linearise, over_points, take
from jpalt.inference.intervals import Interval, make_interval
from jpalt.likelihood.fitting import maximise_from, run_kernel
from jpalt.likelihood.profile import Bound, Top, beside_bound, profile_bound, profile_drop
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.status import Status
from jpalt.model.targets import Parameter, Target

SIDES = (-1.0, 1.0)
# A restart that gains less log-likelihood than this has found the same peak.
_LEAST_GAIN = 1e-6
# Each point of a curve is a fit of its own.
_MOST_POINTS = 10_000_000
# On a side with an open bound, a curve spans twice the Wald interval, but at most so many of the target's units.
_LONGEST_REACH = 30.0


class _NumberedParameter(Target):
    """A parameter on the real line, picked at run time so that one kernel serves them all."""

    def __init__(self, place: int) -> None:
        self.at = np.float64(place)

    def unbounded(self, model: LifeModel, params: Params) -> Numeric:
        pairs = enumerate(model.records.values())
        return sum(jnp.where(self.at == place, record.to_real(params[record.name]), 0.0) for place, record in pairs)


def for_kernel(model: LifeModel, target: Target) -> Target:
    """The target as the profile kernels take it."""
    return _NumberedParameter(model.parameters.index(target.name)) if isinstance(target, Parameter) else target


def top_of(fits: Estimates, target: Target, at: Linearised) -> Top[np.ndarray]:
    """Where the profile of each sample and point starts."""
    unit = np.ones((1, 1)) if target.has_ends else at.unbounded_stderr
    params = [each[:, None] for each in fits.found.params]
    log_likelihood = fits.found.log_likelihood[:, None]
    top = Top(params=params, log_likelihood=log_likelihood, centre=at.unbounded, stderr=at.unbounded_stderr, unit=unit)
    is_at_bound = _is_at_bound(fits, target)
    if not is_at_bound.any():
        return top
    rows, _ = fits.inputs
    beside = np.asarray(batched(beside_bound, fits.model, target.name)(rows, fits.found.params))[:, None]
    place = fits.model.parameters.index(target.name)
    params[place] = np.where(is_at_bound, beside, params[place])
    with np.errstate(divide="ignore"):
        centre = np.log(fits.model.records[target.name].bijector.to_exponential(params[place]))
    return top._replace(params=params, centre=centre, stderr=np.where(is_at_bound, 1.0, top.stderr))


def _is_at_bound(fits: Estimates, target: Target) -> np.ndarray:
    """Where the target is a parameter that is estimated at its bound, as (samples, 1)."""
    return fits.at_bound(target.name)[:, None] if isinstance(target, Parameter) else np.zeros((1, 1), bool)


def bound_at(
    fits: Estimates, target: Target, top: Top[np.ndarray], side: float, z: float | np.ndarray
) -> Bound[np.ndarray]:
    """Where each profile has fallen by z^2 / 2 on one side, as (samples, points)."""
    run = batched(profile_bound, fits.model)
    # Nothing lies below an estimate at a bound, and a cut of NaN spares the search.
    is_end = _is_at_bound(fits, target) & (side < 0)
    bound: Bound[np.ndarray] = over_points(
        run, fits.inputs, for_kernel(fits.model, target), top, side, np.where(is_end, np.nan, z)
    )
    return bound._replace(value=np.where(is_end, -np.inf, bound.value))


def interval_from(
    fits: Estimates,
    target: Target,
    method: str,
    level: float,
    at: Linearised,
    ends: list[np.ndarray],
    reliable: bool | np.ndarray = True,
) -> Interval:
    """An interval from bounds on the target's unbounded scale."""
    # A target that depends on no free parameter is known exactly.
    is_known = at.unbounded_stderr == 0
    lower, upper = np.where(is_known, at.unbounded, np.array(ends))
    upper = np.where(at.unbounded == np.inf, np.inf, upper)
    return make_interval(
        fits,
        target,
        method,
        level,
        at,
        lower=target.bounded(lower),
        upper=target.bounded(upper),
        reliable=reliable | is_known,
    )


class ProfileBounds(NamedTuple):
    """The lower and the upper bound, the fits that they belong to, and the target at those fits."""

    fits: Estimates
    at: Linearised
    bounds: list[Bound[np.ndarray]]


def profile_bounds(fits: Estimates, target: Target, level: float) -> ProfileBounds:
    """Both bounds. Where a profile meets a point above the fit, the fit starts again there and is profiled anew."""
    first = _bounds_of(fits, target, level)
    both_sides = jax.tree.map(lambda *each: np.concatenate(each, 1), *first.bounds)
    samples = np.flatnonzero(both_sides.is_higher.any(1) & ~fits.found.higher_at_boundary)
    if not len(samples):
        return first
    higher_point = both_sides.is_higher[samples].argmax(1)
    start = [each[samples, higher_point] for each in both_sides.params]
    return _bounds_of(_restarted(fits, samples, start), target, level)


def _bounds_of(fits: Estimates, target: Target, level: float) -> ProfileBounds:
    at = linearise(fits.model, fits.found, target)
    top = top_of(fits, target, at)
    bounds = [bound_at(fits, target, top, side, normal_quantile(level)) for side in SIDES]
    return ProfileBounds(fits=fits, at=at, bounds=bounds)


def _restarted(fits: Estimates, samples: np.ndarray, start: list[np.ndarray]) -> Estimates:
    """The fits, with some samples moved to a higher peak, or flagged if `start` leads to a limit of the family."""
    again = run_kernel(maximise_from, fits.model, *take(fits.inputs, samples), start)
    converged = again.status == Status.CONVERGED.code
    is_better = converged & (again.log_likelihood > fits.found.log_likelihood[samples] + _LEAST_GAIN)
    found = jax.tree.map(np.array, fits.found)
    for kept, new in zip(jax.tree.leaves(found), jax.tree.leaves(again), strict=True):
        kept[samples[is_better]] = new[is_better]
    found.higher_at_boundary[samples[~converged]] = True
    return fits._replace(found=found)


@dataclass(frozen=True, repr=False, eq=False)
class Profile(Tabular):
    """The highest log-likelihood at each of some values of a target; NaN where it could not be followed."""

    target: str
    values: np.ndarray
    log_likelihood: np.ndarray

    def _table(self) -> Table:
        return Table(
            f"Profile likelihood of {self.target}", {"value": self.values, "log_likelihood": self.log_likelihood}
        )


def profile_curve(fits: Estimates, target: Target, level: float, points: int) -> Profile:
    """The profile of one sample, across its interval at `level`."""
    if points > _MOST_POINTS:
        raise InputError(
            f"points is {points:,}, but a profile has at most {_MOST_POINTS:,}. A few hundred draw any curve."
        )
    at = linearise(fits.model, fits.found, target)
    z = normal_quantile(level)
    top = top_of(fits, target, at)
    if not top.stderr.item() > 0:
        return Profile(target.name, np.full(points, at.value.item()), np.full(points, np.nan))
    ends = np.array([bound_at(fits, target, top, side, z).value.item() for side in SIDES])
    reach = min(2 * z * top.stderr.item(), _LONGEST_REACH * top.unit.item())
    low, high = np.where(np.isfinite(ends), ends, top.centre.item() + np.array(SIDES) * reach)
    grid = np.linspace(low, high, points)
    if _is_at_bound(fits, target).item():
        values = np.linspace(at.value.item(), target.bounded(high), points)
        with np.errstate(divide="ignore"):
            grid = np.log(fits.model.records[target.name].bijector.to_exponential(values))
    drop = batched(profile_drop, fits.model)(
        *fits.inputs, for_kernel(fits.model, target), jax.tree.map(np.ravel, top), grid
    )
    drop = np.where(grid == at.unbounded.item(), 0.0, drop)
    return Profile(target.name, target.bounded(grid), fits.found.log_likelihood[0] - drop)
