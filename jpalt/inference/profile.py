"""Profile likelihood intervals and curves, for any target."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Numeric
from jpalt.base.confidence import normal_quantile
from jpalt.base.tabular import Table, Tabular
from jpalt.inference.estimates import Estimates, Linearised, linearise, over_points, take
from jpalt.inference.intervals import Interval, make_interval
from jpalt.likelihood.fitting import maximise_from
from jpalt.likelihood.profile import Bound, Top, profile_bound, profile_drop
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.status import Status
from jpalt.model.targets import Parameter, Target

SIDES = (-1.0, 1.0)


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
    unit = at.unbounded_stderr if target.range == "real" else np.ones((1, 1))
    params = [each[:, None] for each in fits.found.params]
    return Top(params, fits.found.log_likelihood[:, None], at.unbounded, at.unbounded_stderr, unit)


def bound_at(
    fits: Estimates, target: Target, top: Top[np.ndarray], side: float, z: float | np.ndarray
) -> Bound[np.ndarray]:
    """Where each profile has fallen by z^2 / 2 on one side, as (samples, points)."""
    run = batched(profile_bound, fits.model)
    return over_points(run, fits.inputs, for_kernel(fits.model, target), top, side, z)


def interval_from(
    fits: Estimates, target: Target, method: str, level: float, at: Linearised, ends: list[np.ndarray]
) -> Interval:
    """An interval from bounds on the target's unbounded scale."""
    # A target that depends on no free parameter is known exactly.
    lower, upper = np.where(at.unbounded_stderr == 0, at.unbounded, np.array(ends))
    upper = np.where(at.unbounded == np.inf, np.inf, upper)
    return make_interval(
        fits, target, method, level, (at.value, at.stderr, target.bounded(lower), target.bounded(upper))
    )


def profile_bounds(
    fits: Estimates, target: Target, level: float
) -> tuple[Estimates, Linearised, list[Bound[np.ndarray]]]:
    """Both bounds, and the fits that they belong to: where a profile met a higher point, the fit starts again there."""

    def bounds_of(fits: Estimates) -> tuple[Estimates, Linearised, list[Bound[np.ndarray]]]:
        at = linearise(fits.model, fits.found, target)
        return (
            fits,
            at,
            [bound_at(fits, target, top_of(fits, target, at), side, normal_quantile(level)) for side in SIDES],
        )

    first = bounds_of(fits)
    both = jax.tree.map(lambda *each: np.concatenate(each, 1), *first[2])
    samples = np.flatnonzero(both.is_higher.any(1) & ~fits.found.higher_at_boundary)
    if not len(samples):
        return first
    start = [each[samples, both.is_higher[samples].argmax(1)] for each in both.params]
    again = batched(maximise_from, fits.model)(*take(fits.inputs, samples), start)
    better = (again.status == Status.CONVERGED.code) & (
        again.log_likelihood > fits.found.log_likelihood[samples] + 1e-6
    )
    found = jax.tree.map(np.array, fits.found)
    for kept, new in zip(jax.tree.leaves(found), jax.tree.leaves(again), strict=True):
        kept[samples[better]] = new[better]
    found.higher_at_boundary[samples[again.status != Status.CONVERGED.code]] = True
    return bounds_of(fits._replace(found=found))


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
    at, z = linearise(fits.model, fits.found, target), normal_quantile(level)
    if not at.unbounded_stderr.item() > 0:
        return Profile(target.name, np.full(points, at.value.item()), np.full(points, np.nan))
    top = top_of(fits, target, at)
    ends = np.array([bound_at(fits, target, top, side, z).value.item() for side in SIDES])
    reach = min(2 * z * top.stderr.item(), 30.0 * top.unit.item())
    low, high = np.where(np.isfinite(ends), ends, top.centre.item() + np.array(SIDES) * reach)
    grid = np.linspace(low, high, points)
    drop = batched(profile_drop, fits.model)(
        *fits.inputs, for_kernel(fits.model, target), jax.tree.map(np.ravel, top), grid
    )
    return Profile(target.name, target.bounded(grid), fits.found.log_likelihood[0] - drop)
