"""The true support of a NumPyro distribution, which its `support` often overstates."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array, Numeric
from jpalt.bayes.density.coordinates import Bijector
from jpalt.model.parameters import ParameterRecord


def bounds_of(prior: Any) -> tuple[float, float]:
    """The narrowest range that a distribution's parts show it to have. NaN where they show none."""
    import numpyro.distributions as dist

    lows, highs = _declared(prior.support)
    low, high = float(np.min(lows)), float(np.max(highs))
    if isinstance(prior, dist.FoldedDistribution):
        least, most = bounds_of(prior.base_dist)
        inner = max(least, -most, 0.0), max(most, -least)
    elif isinstance(prior, dist.TransformedDistribution):
        ends: np.ndarray | Array = jnp.array(bounds_of(prior.base_dist))
        for transform in prior.transforms:
            ends = transform(ends)
        # A sigmoid stops a rounding error short of its ends.
        ends = np.where(np.abs(ends) < 1e-300, 0.0, np.where(np.abs(ends - 1) < 1e-15, 1.0, ends))
        inner = ends.min(), ends.max()
    elif isinstance(prior, dist.MixtureGeneral):
        inner = _union(np.array([bounds_of(each) for each in prior.component_distributions]))
    elif isinstance(prior, dist.MixtureSameFamily):
        inner = _union(np.stack(np.broadcast_arrays(*_declared(prior.component_distribution.support)), -1))
    elif hasattr(prior, "base_dist"):
        inner = bounds_of(prior.base_dist)
    else:
        return low, high
    return float(np.maximum(low, inner[0])), float(np.minimum(high, inner[1]))


def fills(prior: Any, low: float, high: float) -> bool:
    """Whether a distribution's draws lie in a range, and its formula gives no more than all its mass to that range.

    NumPyro leaves a density unmasked outside its true support, so a range that is too wide shows as excess mass.
    """
    try:
        with jax.threefry_partitionable(True):
            draws = np.asarray(prior.sample(jax.random.key(0, impl="threefry2x32"), (256,)), float)
    except NotImplementedError:
        return True  # an improper distribution has no draws, and no mass to check
    quartiles = np.quantile(draws, [0.25, 0.5, 0.75])
    if not (low <= draws.min() and draws.max() <= high and draws.min() < draws.max()):
        return False
    bijector = Bijector.onto(ParameterRecord("", "real"), low, high, np.ptp(quartiles) or 1.0)
    with np.errstate(all="ignore"):
        lower, middle, upper = np.nan_to_num(bijector.coordinate(quartiles), posinf=30.0, neginf=-700.0)
        angle, step = np.linspace(-12, 12, 8001, retstep=True)
        x, spacing = middle + (upper - lower) * np.sinh(angle), (upper - lower) * np.cosh(angle) * step
        log_slope = bijector.log_slope(x) + bijector.log_width + bijector.real(x) * bijector.record.is_positive
        values = bijector.value(x)
        inside = (values > low) & (values < high) & (np.abs(bijector.real(x) * bijector.record.is_positive) < 600)
        masses = spacing[inside] * np.exp(np.asarray(prior.log_prob(values[inside])) + log_slope[inside])
    return bool(np.nansum(masses) < 1.02)


def _union(ranges: np.ndarray) -> tuple[float, float]:
    """NaN where they leave a gap, across which neither a grid nor a chain can be trusted."""
    lows, highs = np.array(sorted(ranges.reshape(-1, 2).tolist())).T
    has_gap = (lows[1:] > np.maximum.accumulate(highs)[:-1]).any()
    return math.nan if has_gap else lows[0], highs.max()


def _declared(constraint: Any) -> tuple[Numeric, Numeric]:
    if hasattr(constraint, "base_constraint"):
        return _declared(constraint.base_constraint)
    return getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf)
