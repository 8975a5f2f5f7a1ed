"""True values: drawn from priors, and turned into the true values of targets."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Numeric
from jpalt.base.calls import parse_call
from jpalt.base.errors import InputError
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.targets import Parameter, Target
from jpalt.simulation.simulate import Seed, seed_sequence


@functools.lru_cache(maxsize=1024)
def distribution(prior: str) -> tuple[Any, float, float]:
    """A prior in normal form as a SciPy distribution, for the sake of its inverse cdf, and the range it is cut to."""
    from scipy import stats

    families = {
        "Gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
        "InverseGamma": lambda shape, rate: stats.invgamma(shape, scale=rate),
        "Exponential": lambda rate: stats.expon(scale=1 / rate),
        "LogNormal": lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc)),
        "Normal": stats.norm,
        "HalfNormal": lambda scale: stats.halfnorm(scale=scale),
        "Cauchy": stats.cauchy,
        "HalfCauchy": lambda scale: stats.halfcauchy(scale=scale),
        "StudentT": stats.t,
        "Weibull": lambda scale, shape: stats.weibull_min(shape, scale=scale),
        "Beta": stats.beta,
        "Uniform": lambda low, high: stats.uniform(low, high - low),
        "LogUniform": stats.loguniform,
    }
    family, (_, numbers, cut) = prior.partition("(")[0], parse_call(prior) or ("", [], {})
    if family not in families:
        raise InputError(f"No value can be drawn from the prior {prior}. Give a number, or a proper prior.")
    return families[family](*map(float, numbers)), cut.get("low", -math.inf), cut.get("high", math.inf)


def exceeded_with(prior: str, positive: bool, chance: float | np.ndarray) -> np.ndarray:
    """The value that a prior exceeds with a given chance. A positive parameter confines it, as in a posterior."""
    (law, low, high), limits = distribution(prior), np.finfo(float)
    low = max(low, 0.0) if positive else low
    with np.errstate(all="ignore"):
        # Far in the lower tail the survival function rounds to 1, so the cdf takes over.
        if high < math.inf and law.cdf(high) < 0.5:
            mass = law.cdf(high) - law.cdf(low)
            values = law.ppf(law.cdf(high) - chance * mass)
        else:
            mass = law.sf(low) - law.sf(high)
            values = law.isf(law.sf(high) + chance * mass)
    if not mass > 0:
        raise InputError(f"The prior {prior} has no {'positive ' * positive}values that can be drawn. Widen it.")
    return np.clip(values, max(low, limits.tiny if positive else limits.min), min(high, limits.max))


def draw(prior: str, positive: bool, stream: Seed, start: int, count: int) -> np.ndarray:
    """One value for each replicate, which depends on the stream and the replicate's number alone."""
    bits = np.random.PCG64(seed_sequence(stream)).advance(start).random_raw(count)
    return exceeded_with(prior, positive, ((bits >> np.uint64(12)) + 0.5) * 2.0**-52)


def values_of(model: LifeModel, target: Target, params: Params) -> np.ndarray:
    """A target at parameters that are numbers, or arrays with an entry for each replicate."""
    if isinstance(target, Parameter):
        return np.asarray(params[target.name], float)
    return batched(_value, model)(*jax.tree.map(np.atleast_1d, (dict(params), target)))


def _value(model: LifeModel, params: Params, target: Target) -> Numeric:
    return target.value(model, params)
