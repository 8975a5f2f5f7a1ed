"""The limit of a target along a ridge, by a rule that looks only at its values at three points far out."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jpalt.backend import batched
from jpalt.inference.estimates import Estimates, linearise, take
from jpalt.likelihood.fitting import Found
from jpalt.likelihood.ridge import along_ridge
from jpalt.model.status import Status
from jpalt.model.targets import Target
from jpalt.model.targets.parsing import as_target

# Moves are judged on a target's unbounded scale, and relative to its size if that scale is its own.
# It has settled if its moves shrink geometrically and leave less than this to go.
_SETTLED_WITHIN = 3e-4
# Moves below this are the rounding of the searches, and need not shrink.
_ROUNDING = 1e-6
# It runs away if its last move is larger than this, and at least this share of the one before. A logarithm of the
# running coordinate has a share of about 0.8, and a reciprocal, which converges, about 0.65.
_LEAST_RUNNING_MOVE = 0.02
_LEAST_RUNNING_SHARE = 0.75
# With a larger standard error than this, given the running coordinate, the ridge leaves it free.
_FREE = 100.0
# A log-likelihood has settled if less than this is left to gain, which is 0.01 of an AIC.
_HEIGHT_WITHIN = 5e-3


class Ridges(NamedTuple):
    """The samples of a flat batch that are on a ridge, and the points of `along_ridge` for each."""

    samples: np.ndarray
    points: list[Found[np.ndarray]]


def ridges_of(fits: Estimates) -> Ridges:
    samples = np.flatnonzero(fits.found.status == Status.RIDGE.code)
    if not len(samples):
        return Ridges(samples, [])
    thorough = not fits.data.batch_shape if fits.search is None else fits.search == "thorough"
    return Ridges(samples, batched(along_ridge, fits.model)(*take(fits.inputs, samples), np.bool_(thorough)))


def limits(fits: Estimates, ridges: Ridges, target: Target) -> np.ndarray:
    """The estimate where there is one, the limit on a ridge, and otherwise NaN: (samples, points)."""
    values = np.array(linearise(fits.model, fits.found, target).value)
    if len(ridges.samples):
        with np.errstate(all="ignore"):
            values[ridges.samples] = _on_ridges(fits, ridges, target)
    return values


class _Moves(NamedTuple):
    """How a quantity moves over three points of a ridge.

    Attributes:
        last: Its move between the outer two.
        share: That move over the one before.
        rest: Aitken's extrapolation: the sum of all later moves if they shrink geometrically, and otherwise NaN.
    """

    last: np.ndarray
    share: np.ndarray
    rest: np.ndarray


def _moves(inner: np.ndarray, middle: np.ndarray, outer: np.ndarray) -> _Moves:
    last = outer - middle
    share = last / (middle - inner)
    rest = np.where((share > 0) & (share < 1), last * share / (1 - share), np.nan)
    return _Moves(last=last, share=share, rest=rest)


def _on_ridges(fits: Estimates, ridges: Ridges, target: Target) -> np.ndarray:
    inner, middle, outer = (linearise(fits.model, point, target) for point in ridges.points)
    size = 1.0 if target.has_ends else np.abs(outer.unbounded)
    last, share, rest = _moves(inner.unbounded, middle.unbounded, outer.unbounded)
    is_still = np.abs(last) <= _ROUNDING * size
    has_settled = is_still | (np.abs(rest) <= _SETTLED_WITHIN * size)
    runs_away = (np.abs(last) > _LEAST_RUNNING_MOVE * size) & (share >= _LEAST_RUNNING_SHARE)
    limit = np.where(has_settled, outer.unbounded + np.where(is_still, 0.0, rest), np.nan)
    limit = np.where(runs_away, np.sign(last) * math.inf, limit)
    is_determined = outer.unbounded_stderr <= _FREE * np.maximum(size, np.abs(last))
    # A value that has left float64, or that is infinite all along, is its own limit.
    return target.bounded(np.where(np.isinf(outer.unbounded), outer.unbounded, np.where(is_determined, limit, np.nan)))


def limiting_log_likelihood(fits: Estimates, ridges: Ridges) -> np.ndarray:
    """The maximum where there is one, the height that a ridge levels off at, and otherwise NaN: (samples,)."""
    heights = np.where(fits.converged, fits.found.log_likelihood, np.nan)
    if not len(ridges.samples):
        return heights
    inner, middle, outer = (np.where(np.isnan(each.params[0]), np.nan, each.log_likelihood) for each in ridges.points)
    reached = fits.found.log_likelihood[ridges.samples]
    with np.errstate(all="ignore"):
        last, _, rest = _moves(inner, middle, outer)
        rest = np.where(np.abs(last) <= _ROUNDING, 0.0, rest)
        limit = outer + rest
        # The search itself went further out, and must not have found more there.
        has_settled = (np.abs(rest) <= _HEIGHT_WITHIN) & ~(reached > limit + _HEIGHT_WITHIN)
    heights[ridges.samples] = np.where(has_settled, limit, np.nan)
    return heights


def runaways(fits: Estimates, ridges: Ridges) -> str:
    """A sentence that says which parameters of one sample go where on its ridge, or nothing if none can be told."""
    going = []
    for name, record in fits.model.records.items():
        limit = limits(fits, ridges, as_target(fits.model, name)).item()
        if name not in fits.fixed and limit in (record.bijector.low, record.bijector.high):
            end = {math.inf: "infinity", -math.inf: "minus infinity"}.get(limit, f"{limit:g}")
            going.append(f"{name} goes to {end}")
    if not going:
        return ""
    return f"Here {' and '.join(going)}. Other quantities may still settle: see fit.limit(target)."
