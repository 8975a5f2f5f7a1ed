"""Profile intervals whose cut is found by simulation, and the one-sided bounds of a test that has no maximum.

A value v of the target is kept if the observed signed root of the likelihood ratio for "target = v" lies between the
quantiles of those of tests simulated from the best fit with the target held at v.
"""

from __future__ import annotations

import math

import jax
import numpy as np

from jpalt.backend import batched
from jpalt.base.errors import InputError
from jpalt.inference.estimates import Estimates, Linearised, linearise, over_points, take
from jpalt.inference.profile import SIDES, bound_at, for_kernel, top_of
from jpalt.inference.resampling import Resampler
from jpalt.likelihood.profile import Bound, profile_bound, profile_drop, top_of_ridge
from jpalt.model.observations import flat_batch
from jpalt.model.status import Status
from jpalt.model.targets import Target
from jpalt.simulation.simulate import Seed

# The cut changes slowly with v, and each round draws the same random numbers, so a second round settles it.
_ROUNDS = 2


def calibrated_ends(
    fits: Estimates,
    target: Target,
    at: Linearised,
    bounds: list[Bound[np.ndarray]],
    level: float,
    draws: tuple[int, Seed, int],
) -> list[np.ndarray]:
    """Both bounds on the target's unbounded scale, from those of the profile. `draws` is resamples, seed and start."""
    resampler, tail = Resampler(fits, *draws), (1 - level) / 2
    if fits.converged.any():
        if resampler.plan is None:
            raise InputError(
                "A calibrated interval simulates the test's plan, but these data have none, and none is evident in "
                "them. Make the data with plan.observe, or use method='profile'."
            )
        if (resampler.resamples + 1) * tail < 1 - 1e-9:
            least = math.ceil(1 / tail - 1e-9) - 1
            raise InputError(
                f"resamples is {resampler.resamples}, but this level needs {least} or more. Use {20 * (least + 1)}."
            )
    top, ends = top_of(fits, target, at), []
    for side, bound, without_maximum in zip(SIDES, bounds, _without_maximum(fits, target, tail), strict=True):
        value = bound.value
        for _ in range(_ROUNDS):
            going = np.isfinite(value)
            if not going.any():
                break
            cuts = np.stack([_cut(fits, target, bound, point, side, tail, draws) for point in range(value.shape[1])], 1)
            bound = bound_at(fits, target, top, side, np.where(going, cuts, np.nan))
            value = np.where(going, np.where(cuts == math.inf, side * math.inf, bound.value), value)
        ends.append(np.where(fits.converged[:, None], value, without_maximum))
    return ends


def _cut(
    fits: Estimates,
    target: Target,
    bound: Bound[np.ndarray],
    point: int,
    side: float,
    tail: float,
    draws: tuple[int, Seed, int],
) -> np.ndarray:
    """For each sample, the signed root that this share of tests would exceed if its bound were the truth."""
    held = bound.value[:, point]
    params = [np.where(np.isfinite(held), each[:, point], np.nan) for each in bound.params]
    resampler = Resampler(fits._replace(found=fits.found._replace(params=params)), *draws)
    one = jax.tree.map(
        lambda leaf: np.reshape(take(flat_batch(leaf, target.shape), slice(point, point + 1)), ()), target
    )

    def roots(numbers: slice) -> np.ndarray:
        refits, value = resampler.refit(numbers), held[resampler.owners(numbers)]
        top = jax.tree.map(np.ravel, top_of(refits, one, linearise(fits.model, refits.found, one)))
        drop = batched(profile_drop, fits.model)(*refits.inputs, for_kernel(fits.model, one), top, value)
        # A profile that cannot be followed as far as the value counts as extreme, which can only widen the interval.
        size = np.where(np.isnan(drop), math.inf, np.sqrt(2 * np.maximum(drop, 0.0)))
        # The sample itself has a maximum, so it is compared with the tests that have one.
        return np.where(refits.converged, np.where(side * value > side * top.centre, size, -size), np.nan)

    def cuts(group: slice) -> np.ndarray:
        ordered = np.sort(resampler.gather(group, roots).reshape(-1, resampler.resamples), 1)
        usable = (~np.isnan(ordered)).sum(1)
        rank = usable - np.floor((usable + 1) * tail + 1e-9).astype(int)
        cut = np.take_along_axis(ordered, np.minimum(rank, resampler.resamples - 1)[:, None], 1)[:, 0]
        # With too few tests to tell, the value cannot be ruled out.
        return np.where(rank < usable, np.maximum(cut, 0.01), math.inf)

    return np.concatenate(resampler.by_group(cuts))


def _without_maximum(fits: Estimates, target: Target, tail: float) -> list[np.ndarray]:
    """The bounds of samples whose likelihood has no maximum because some stress had no failure.

    There the profile's drop is minus the logarithm of the chance of no failure, exactly so where nothing else is
    estimated or the life is exponential. So the cut is -log(tail), with no simulation.
    """
    ends = np.full((2, len(fits.converged), math.prod(target.shape)), np.nan)
    samples = np.flatnonzero(np.isin(fits.found.status, [Status.RIDGE.code, Status.NO_FAILURES.code]))
    if len(samples):
        inputs, wanted = take(fits.inputs, samples), for_kernel(fits.model, target)
        # The far end of the ridge gives the supremum, but the profile is followed from nearer in.
        near, far = (over_points(batched(top_of_ridge, fits.model), inputs, wanted, gain) for gain in (1e-3, 1e-9))
        top = near._replace(log_likelihood=far.log_likelihood, unit=near.stderr if target.range == "real" else 1.0)
        for end, side in zip(ends, SIDES, strict=True):
            run = batched(profile_bound, fits.model)
            end[samples] = over_points(run, inputs, wanted, top, side, math.sqrt(-2 * math.log(tail))).value
    return list(ends)
