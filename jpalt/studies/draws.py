"""True values: drawn from priors, and turned into the true values of targets."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from jpalt.base.errors import InputError
from jpalt.base.numerics import Array
from jpalt.model.model import Model, Params
from jpalt.model.targets import Parameter, Target
from jpalt.runtime import kernel, pad, slices
from jpalt.simulation.simulate import Seed, seed_sequence

_LANES = 1024


@functools.lru_cache(maxsize=1024)
def distribution(prior: str) -> Any:
    """A prior in normal form as a SciPy distribution, for the sake of its inverse cdf."""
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
    family, _, numbers = prior.rstrip(")").partition("(")
    if family not in families:
        raise InputError(f"No value can be drawn from the prior {prior}. Give a number, or a proper prior.")
    return families[family](*map(float, numbers.split(",")))


def exceeded_with(prior: str, positive: bool, chance: Array) -> Array:
    """The value that a prior exceeds with a given chance. A positive parameter confines it, as in a posterior."""
    law, limits = distribution(prior), np.finfo(float)
    if positive and not law.sf(0.0) > 0:
        raise InputError(f"The prior {prior} has no positive values, but the parameter is positive.")
    with np.errstate(all="ignore"):
        values = law.isf(chance * (law.sf(0.0) if positive else 1.0))
    return np.clip(values, limits.tiny if positive else limits.min, limits.max)


def draw(prior: str, positive: bool, stream: Seed, start: int, count: int) -> Array:
    """One value for each replicate, which depends on the stream and the replicate's number alone."""
    bits = np.random.PCG64(seed_sequence(stream)).advance(start).random_raw(count)
    return exceeded_with(prior, positive, ((bits >> np.uint64(12)) + 0.5) * 2.0**-52)


def values_of(model: Model, target: Target, params: Params) -> Array:
    """A target at parameters that are numbers, or arrays with an entry for each replicate."""
    if isinstance(target, Parameter):
        return np.asarray(params[target.name], float)
    arrays = dict(zip(params, np.broadcast_arrays(*map(np.atleast_1d, params.values())), strict=True))
    count, compiled = max(map(len, arrays.values())), kernel(_value, model, quick=True)
    parts = [
        compiled({name: pad(array[part], _LANES) for name, array in arrays.items()}, target)
        for part in slices(0, count, _LANES)
    ]
    return np.concatenate(parts)[:count]


def _value(model: Model, params: Params, target: Target) -> Array:
    return target.value(model, params)
