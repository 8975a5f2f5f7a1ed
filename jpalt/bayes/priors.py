"""Priors: their text, their defaults, and the form in which kernels take them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.errors import InputError, require
from jpalt.base.numerics import Array
from jpalt.bayes.density import NormalKernel, PositiveKernel
from jpalt.bayes.notation import parse_call
from jpalt.model.lifetime import ACCELERATION
from jpalt.model.model import Model
from jpalt.runtime import float64

# NumPyro's own names and order of arguments.
_FORMS = {
    "Gamma": ("concentration", "rate"),
    "InverseGamma": ("concentration", "rate"),
    "Exponential": ("rate",),
    "LogNormal": ("loc", "scale"),
    "Normal": ("loc", "scale"),
    "HalfNormal": ("scale",),
    "Cauchy": ("loc", "scale"),
    "HalfCauchy": ("scale",),
    "StudentT": ("df", "loc", "scale"),
    "Weibull": ("scale", "concentration"),
    "Beta": ("concentration1", "concentration0"),
    "Uniform": ("low", "high"),
    "LogUniform": ("low", "high"),
    "Reciprocal": (),
    "ReciprocalPrior": (),
}


@dataclass(frozen=True)
class ReciprocalPrior:
    """The improper prior 1 / x on positive values.

    It can leave a posterior improper, or an estimator infinite, and the results then say so. NumPyro's
    `LogUniform(low, high)` is the same shape with bounds, and has neither fault.
    """

    def log_prob(self, value: Array) -> Array:
        """The log density, up to a constant, as NumPyro's distributions name it."""
        return -jnp.log(value)


class Prior(NamedTuple):
    """A checked prior: its log density as kernels take it, its support, and its description."""

    density: Any
    low: Array
    high: Array
    text: str
    is_gamma: bool = False


def parse_prior(text: str) -> Any:
    """The prior that text names: a NumPyro distribution with its arguments in NumPyro's order, or "Reciprocal".

    Example:
        >>> describe_prior(parse_prior("gamma(1.25, rate=1)"))
        'Gamma(1.25, 1)'
    """
    if isinstance(text, str) and text.replace(" ", "") == "1/x":
        return ReciprocalPrior()
    name, numbers = parse_call("prior", text, _FORMS, "Gamma(1.25, 1)")
    if not numbers:
        return ReciprocalPrior()
    _check(name, dict(zip(_FORMS[name], map(np.asarray, numbers), strict=True)))
    import numpyro.distributions as dist

    with float64():
        return getattr(dist, name)(*numbers)


def describe_prior(prior: Any) -> str:
    """A prior as text, which `parse_prior` reads back if it knows the family."""
    if isinstance(prior, str):
        prior = parse_prior(prior)
    if isinstance(prior, ReciprocalPrior):
        return "Reciprocal"
    name = type(prior).__name__
    arguments = _FORMS.get(name) or [each for each in prior.arg_constraints if hasattr(prior, each)]
    inner = [describe_prior(prior.base_dist)] if name not in _FORMS and hasattr(prior, "base_dist") else []
    return _text(name, *inner, *(getattr(prior, each) for each in arguments), digits=12)


def as_prior(model: Model, name: str, given: Any) -> Prior:
    """Check the prior of one parameter, and confine it to that parameter's range."""
    if isinstance(given, str):
        given = parse_prior(given)
    if isinstance(given, ReciprocalPrior):
        return _standard("Gamma", 0.0, 0.0)._replace(text="Reciprocal")
    import numpyro.distributions as dist

    if not isinstance(given, dist.Distribution) or given.event_shape or given.support.is_discrete:
        raise InputError(
            f"The prior of {name} is {repr(given)[:60]}, but it must be a continuous NumPyro distribution of one "
            "number, jp.ReciprocalPrior(), or text such as 'Gamma(2, 1)'. "
            f"For a known value use fixed={{{name!r}: ...}}."
        )
    family, text = type(given).__name__, describe_prior(given)
    arguments = {}
    if family in _FORMS and type(given) is getattr(dist, family, None):
        arguments = {each: np.asarray(getattr(given, each), float) for each in _FORMS[family]}
        _check(family, arguments)
    standard = arguments and family in ("Gamma", "Exponential", "LogNormal", "Normal", "Uniform", "LogUniform")
    prior = _standard(family, *arguments.values()) if standard else _general(name, given)
    low = np.maximum(prior.low, 0.0) if model.is_positive(name) else prior.low
    if not np.all(low < prior.high):
        raise InputError(f"The prior {text} has no positive values, but {name} is positive. Move its bounds.")
    return prior._replace(low=low, text=text)


def default_prior(model: Model, name: str, duration: Array) -> Prior:
    """A proper, weakly informative prior, placed by the last time on test so that it follows the unit of time."""
    unit = model.unit(name)
    size = {"time": duration, "rate": 1 / duration}.get(unit, np.ones(()))
    shown = {"time": "T", "rate": "1 / T"}.get(unit, "1")
    if name == model.multiplier:
        prior, text = _standard("Gamma", 0.5, 0.01 / size), f"Gamma(0.5, 0.01 {'T' if unit == 'rate' else '/ T'})"
    elif unit == "log_time":
        prior, text = _standard("Normal", np.log(duration), 2.5), "Normal(log(T), 2.5)"
    elif model.is_positive(name):
        spread = 1.5 if unit == "none" and name != ACCELERATION else 2.5
        prior, text = _standard("LogNormal", np.log(size), spread), f"LogNormal(log({shown}), {spread})"
    else:
        prior, text = _standard("Normal", 0.0, 10 * size), f"Normal(0, 10 {'/ T' if unit == 'rate' else 'T'})"
    if model.is_positive(name):
        prior = prior._replace(low=0.0)
    return prior if unit == "none" or np.size(duration) == 1 else prior._replace(text=text)


def _standard(family: str, first: Array, second: Array = None) -> Prior:
    """The common families share two kernels, so that a change among them compiles nothing."""
    text = _text(family, first, second, digits=6)
    if family == "Exponential":
        return _standard("Gamma", 1.0, first)
    if family == "Gamma":
        return Prior(PositiveKernel(first, second, 0.0, 0.0), 0.0, math.inf, text, is_gamma=True)
    if family == "LogNormal":
        return Prior(PositiveKernel(0.0, 0.0, first, second**-2.0), 0.0, math.inf, text)
    if family == "Normal":
        return Prior(NormalKernel(first, second**-2.0), -math.inf, math.inf, text)
    flat = PositiveKernel(0.0, 0.0, 0.0, 0.0) if family == "LogUniform" else NormalKernel(0.0, 0.0)
    return Prior(flat, first, second, text)


def _general(name: str, given: Any) -> Prior:
    if given.batch_shape:
        raise InputError(
            f"The prior of {name} has the batch shape {given.batch_shape}. Only Gamma, Exponential, LogNormal, Normal, "
            "Uniform and LogUniform priors can differ between samples; give this one single numbers."
        )
    with float64():
        support = given.support
        low, high = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
        # A distribution made with JAX's default settings holds float32.
        density = jax.tree.map(lambda a: np.asarray(a, float if np.asarray(a).dtype.kind == "f" else None), given)
    return Prior(density, float(low), float(high), "")


def _check(family: str, arguments: dict[str, Array]) -> None:
    for argument, value in arguments.items():
        label = f"The {argument} of the prior {family}"
        require(label, value, np.isfinite(value), "it must be finite")
        if argument != "loc" and family != "Uniform":
            require(label, value, value > 0, "it must be greater than zero")
    if "low" in arguments:
        low, high = arguments.values()
        require(f"The low of the prior {family}", low, low < high, "it must be less than its high")


def _text(family: str, *arguments: Any, digits: int) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, str):
            return value
        # Float32 is shown to its own precision, or 0.01 would read 0.00999999977648.
        places = min(digits, 7) if getattr(value, "dtype", None) == np.float32 else digits
        return f"{np.asarray(value, float).item():.{places}g}" if np.size(value) == 1 else "..."

    return f"{family}({', '.join(shown(each) for each in arguments if each is not None)})"
