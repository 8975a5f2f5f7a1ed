"""The true support of a NumPyro distribution, which its `support` often overstates."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array, Numeric
from jpalt.bayes.density.coordinates import LARGEST_LOG, Bijector
from jpalt.model.parameters import ParameterRecord

_DRAWS = 256
# The mass in a range is a trapezoid rule under a sinh map, on these angles. It may exceed 1 by this and its own error.
_ANGLES = np.linspace(-12, 12, 8001)
_EXCESS_MASS = 0.02
# A sigmoid stops a rounding error short of its ends.
_SHORT_OF_ZERO = 1e-300
_SHORT_OF_ONE = 1e-15


def bounds_of(prior: Any) -> tuple[float, float]:
    """The narrowest range that a distribution's parts show it to have. NaN where they show none."""
    lows, highs = _declared(prior.support)
    low, high = _bounds_of_parts(prior)
    return float(np.maximum(np.min(lows), low)), float(np.minimum(np.max(highs), high))


def fills(prior: Any, low: float, high: float) -> bool:
    """Whether a distribution's draws lie in a range, and its formula gives no more than all its mass to that range.

    NumPyro leaves a density unmasked outside its true support, so a range that is too wide shows as excess mass.
    """
    try:
        with jax.threefry_partitionable(True):
            draws = np.asarray(prior.sample(jax.random.key(0, impl="threefry2x32"), (_DRAWS,)), float)
    except NotImplementedError:
        return True  # an improper distribution has no draws, and no mass to check
    if not low <= draws.min() < draws.max() <= high:
        return False
    with np.errstate(all="ignore"):
        masses = _masses(prior, low, high, quartiles=np.quantile(draws, [0.25, 0.5, 0.75]))
    # Half of the nodes show the rule's error, which a jump in the density makes slow to fall.
    error = abs(2 * masses[::2].sum() - masses.sum())
    return bool(masses.sum() < 1 + _EXCESS_MASS + min(error, _EXCESS_MASS))


def _masses(prior: Any, low: float, high: float, quartiles: np.ndarray) -> np.ndarray:
    """The terms of a trapezoid rule for the mass between two bounds."""
    bijector = Bijector.onto(ParameterRecord("", "real"), low, high, np.ptp(quartiles) or 1.0)
    lower, middle, upper = np.nan_to_num(bijector.coordinate(quartiles), posinf=30.0, neginf=-700.0)
    x = middle + (upper - lower) * np.sinh(_ANGLES)
    spacing = (upper - lower) * np.cosh(_ANGLES) * (_ANGLES[1] - _ANGLES[0])
    values = bijector.value(x)
    is_inside = (values > low) & (values < high)
    if bijector.record.is_positive:
        is_inside &= np.abs(bijector.real(x)) < LARGEST_LOG
    log_density = np.full(len(x), -np.inf)
    log_density[is_inside] = prior.log_prob(values[is_inside])
    # Far out, a transform's Jacobian can overflow. The posterior takes there to be no mass where a formula breaks
    # down, and so does this.
    log_density[~np.isfinite(log_density)] = -np.inf
    return np.nan_to_num(spacing * np.exp(log_density + bijector.log_jacobian(x) + bijector.log_width), posinf=np.inf)


def _bounds_of_parts(prior: Any) -> tuple[float, float]:
    import numpyro.distributions as dist

    if isinstance(prior, dist.FoldedDistribution):
        least, most = bounds_of(prior.base_dist)
        return max(least, -most, 0.0), max(most, -least)
    if isinstance(prior, dist.TransformedDistribution):
        ends: np.ndarray | Array = jnp.array(bounds_of(prior.base_dist))
        for transform in prior.transforms:
            ends = transform(ends)
        ends = np.where(np.abs(ends) < _SHORT_OF_ZERO, 0.0, ends)
        ends = np.where(np.abs(ends - 1) < _SHORT_OF_ONE, 1.0, ends)
        return ends.min(), ends.max()
    if isinstance(prior, dist.MixtureGeneral):
        return _union(np.array([bounds_of(each) for each in prior.component_distributions]))
    if isinstance(prior, dist.MixtureSameFamily):
        return _union(np.stack(np.broadcast_arrays(*_declared(prior.component_distribution.support)), -1))
    if hasattr(prior, "base_dist"):
        return bounds_of(prior.base_dist)
    return -math.inf, math.inf


def _union(ranges: np.ndarray) -> tuple[float, float]:
    """NaN where they leave a gap, across which neither a grid nor a chain can be trusted."""
    lows, highs = np.array(sorted(ranges.reshape(-1, 2).tolist())).T
    has_gap = (lows[1:] > np.maximum.accumulate(highs)[:-1]).any()
    return math.nan if has_gap else lows[0], highs.max()


def _declared(constraint: Any) -> tuple[Numeric, Numeric]:
    if hasattr(constraint, "base_constraint"):
        return _declared(constraint.base_constraint)
    return getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf)
