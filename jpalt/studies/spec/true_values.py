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
from jpalt.model.parameters import Bijector, Exp, ParameterRecord, Params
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
    family = prior.partition("(")[0]
    _, numbers, cut = parse_call(prior) or ("", [], {})
    if family not in families:
        raise InputError(f"No value can be drawn from the prior {prior}. Give a number, or a proper prior.")
    return families[family](*map(float, numbers)), cut.get("low", -math.inf), cut.get("high", math.inf)


def inverse_survival(prior: str, bijector: Bijector, chance: float | np.ndarray) -> np.ndarray:
    """The value that a prior exceeds with a given chance. The parameter's range confines it, as in a posterior."""
    law, low, high = distribution(prior)
    low = max(low, bijector.low)
    high = min(high, bijector.high)
    with np.errstate(all="ignore"):
        # Far in the lower tail the survival function rounds to 1, so the cdf takes over.
        if high < math.inf and law.cdf(high) < 0.5:
            mass = law.cdf(high) - law.cdf(low)
            values = law.ppf(law.cdf(high) - chance * mass)
        else:
            mass = law.sf(low) - law.sf(high)
            values = law.isf(law.sf(high) + chance * mass)
    if not mass > 0:
        wanted = "positive values" if bijector == Exp() else "values in the parameter's range"
        raise InputError(f"The prior {prior} has no {wanted} that can be drawn. Widen it.")
    # The ends of the range are no values, and neither is a number so small that a kernel takes it for zero.
    least = np.nextafter(bijector.low, math.inf) if bijector.low else np.finfo(float).tiny
    return np.clip(values, max(low, least), min(high, np.nextafter(bijector.high, -math.inf)))


def median_of(value: float | str, record: ParameterRecord) -> float:
    """A true value, or the median of the prior that it is drawn from."""
    return _median(value, record.bijector) if isinstance(value, str) else value


@functools.lru_cache(maxsize=1024)
def _median(prior: str, bijector: Bijector) -> float:
    return float(inverse_survival(prior, bijector, 0.5))


def draw(prior: str, bijector: Bijector, stream: Seed, start: int, count: int) -> np.ndarray:
    """One value for each replicate, which depends on the stream and the replicate's number alone."""
    bits = np.random.PCG64(seed_sequence(stream)).advance(start).random_raw(count)
    return inverse_survival(prior, bijector, ((bits >> np.uint64(12)) + 0.5) * 2.0**-52)


def values_of(model: LifeModel, target: Target, params: Params) -> np.ndarray:
    """A target at parameters that are numbers, or arrays with an entry for each replicate."""
    if isinstance(target, Parameter):
        return np.asarray(params[target.name], float)
    return batched(_value, model)(*jax.tree.map(np.atleast_1d, (dict(params), target)))


def _value(model: LifeModel, params: Params, target: Target) -> Numeric:
    return target.value(model, params)
