"""Profile intervals whose cut is found by simulation, and the one-sided bounds of a test that has no maximum.

A value v of the target is kept if the observed signed root of the likelihood ratio for "target = v" lies between the
quantiles of those of tests simulated from the best fit with the target held at v.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import numpy as np

from jpalt.backend import batched
from jpalt.base.errors import InputError
from jpalt.inference.estimates import Estimates, linearise, over_points, take
from jpalt.inference.profile import SIDES, ProfileBounds, bound_at, for_kernel, top_of
from jpalt.inference.resampling import Resampler
from jpalt.likelihood.profile import Bound, profile_bound, profile_drop, top_of_ridge
from jpalt.model.observations import flat_batch
from jpalt.model.status import Status
from jpalt.model.targets import Target
from jpalt.simulation.simulate import Seed

# The cut changes slowly with v, and each round draws the same random numbers, so a second round settles it.
_ROUNDS = 2
# A product such as 40 * 0.025 must not round to just under a whole number.
_ROUNDING = 1e-9
# A cut of zero or less would put the bound at the estimate or past it.
_LEAST_CUT = 0.01
# How many times the least number of resamples an error advises.
_ADVISED = 20
# How much log-likelihood is left to gain along a ridge where its profile starts, and where its height is taken.
_NEAR_GAIN = 1e-3
_FAR_GAIN = 1e-9


class Draws(NamedTuple):
    """The arguments of a `Resampler`."""

    resamples: int
    seed: Seed
    start: int


class Calibrated(NamedTuple):
    """Both bounds on the target's unbounded scale, each as (samples, points).

    Attributes:
        reliable: False where a bound is open only because too few simulated tests gave a likelihood ratio to find its
            cut. The data may well rule out what lies beyond.
    """

    ends: list[np.ndarray]
    reliable: np.ndarray


def calibrate(profile: ProfileBounds, target: Target, level: float, draws: Draws) -> Calibrated:
    """Move the bounds of a profile interval to the cuts that simulation finds."""
    fits = profile.fits
    tail = (1 - level) / 2
    _check(Resampler(fits, *draws), tail)
    top = top_of(fits, target, profile.at)
    reliable = np.ones(profile.at.value.shape, bool)
    ends = []
    for side, bound, without_maximum in zip(SIDES, profile.bounds, _without_maximum(fits, target, tail), strict=True):
        value = bound.value
        for _ in range(_ROUNDS):
            is_closed = np.isfinite(value)
            if not is_closed.any():
                break
            points = range(value.shape[1])
            cuts = np.stack([_cut(fits, target, bound, point, side, tail, draws) for point in points], 1)
            bound = bound_at(fits, target, top, side, np.where(is_closed, cuts, np.nan))
            has_no_cut = is_closed & (cuts == math.inf)
            value = np.where(is_closed, bound.value, value)
            value = np.where(has_no_cut, side * math.inf, value)
            reliable &= ~has_no_cut
        ends.append(np.where(fits.converged[:, None], value, without_maximum))
    return Calibrated(ends=ends, reliable=reliable)


def _check(resampler: Resampler, tail: float) -> None:
    """Refuse what cannot be simulated. Samples without a maximum need no simulation."""
    if not resampler.fits.converged.any():
        return
    if resampler.plan is None:
        raise InputError(
            "A calibrated interval simulates the test's plan, but these data have none, and none is evident in "
            "them. Make the data with plan.observe, or use method='profile'."
        )
    if (resampler.resamples + 1) * tail < 1 - _ROUNDING:
        least = math.ceil(1 / tail - _ROUNDING) - 1
        raise InputError(
            f"resamples is {resampler.resamples}, but this level needs {least} or more. Use {_ADVISED * (least + 1)}."
        )


def _cut(
    fits: Estimates, target: Target, bound: Bound[np.ndarray], point: int, side: float, tail: float, draws: Draws
) -> np.ndarray:
    """For each sample, the signed root that this share of tests would exceed if its bound were the truth.

    It is infinite where the simulated tests cannot tell.
    """
    held = bound.value[:, point]
    params = [np.where(np.isfinite(held), each[:, point], np.nan) for each in bound.params]
    resampler = Resampler(fits._replace(found=fits.found._replace(params=params)), *draws)

    def at_point(leaf: np.ndarray) -> np.ndarray:
        return np.reshape(take(flat_batch(leaf, target.shape), slice(point, point + 1)), ())

    single = jax.tree.map(at_point, target)

    def signed_roots(numbers: slice) -> np.ndarray:
        refits = resampler.refit(numbers)
        value = held[resampler.owners(numbers)]
        top = jax.tree.map(np.ravel, top_of(refits, single, linearise(fits.model, refits.found, single)))
        drop = batched(profile_drop, fits.model)(*refits.inputs, for_kernel(fits.model, single), top, value)
        # A profile that cannot be followed as far as the value counts as extreme, which can only widen the interval.
        size = np.where(np.isnan(drop), math.inf, np.sqrt(2 * np.maximum(drop, 0.0)))
        signed = np.where(side * value > side * top.centre, size, -size)
        # The sample itself has a maximum, so it is compared with the tests that have one.
        return np.where(refits.converged, signed, np.nan)

    def cuts(group: slice) -> np.ndarray:
        ordered = np.sort(resampler.gather(group, signed_roots).reshape(-1, resampler.resamples), 1)
        usable = (~np.isnan(ordered)).sum(1)
        rank = usable - np.floor((usable + 1) * tail + _ROUNDING).astype(int)
        cut = np.take_along_axis(ordered, np.minimum(rank, resampler.resamples - 1)[:, None], 1)[:, 0]
        return np.where(rank < usable, np.maximum(cut, _LEAST_CUT), math.inf)

    return np.concatenate(resampler.by_group(cuts))


def _without_maximum(fits: Estimates, target: Target, tail: float) -> list[np.ndarray]:
    """The bounds of samples whose likelihood has no maximum because some stress had no failure.

    There the profile's drop is minus the logarithm of the chance of no failure, exactly so where nothing else is
    estimated or the life is exponential. So the cut is -log(tail), with no simulation.
    """
    ends = np.full((2, len(fits.converged), math.prod(target.shape)), np.nan)
    samples = np.flatnonzero(np.isin(fits.found.status, [Status.RIDGE.code, Status.NO_FAILURES.code]))
    if not len(samples):
        return list(ends)
    inputs = take(fits.inputs, samples)
    wanted = for_kernel(fits.model, target)
    # The far end of the ridge gives the supremum, but the profile is followed from nearer in.
    near = over_points(batched(top_of_ridge, fits.model), inputs, wanted, _NEAR_GAIN)
    far = over_points(batched(top_of_ridge, fits.model), inputs, wanted, _FAR_GAIN)
    top = near._replace(log_likelihood=far.log_likelihood, unit=1.0 if target.has_ends else near.stderr)
    cut = math.sqrt(-2 * math.log(tail))
    for end, side in zip(ends, SIDES, strict=True):
        end[samples] = over_points(batched(profile_bound, fits.model), inputs, wanted, top, side, cut).value
    return list(ends)
