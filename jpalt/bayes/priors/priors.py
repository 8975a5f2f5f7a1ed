"""Priors: their text, and the form in which kernels take them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import float64, is_tracer
from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError, require
from jpalt.bayes.density import NormalKernel, PositiveKernel
from jpalt.bayes.notation import parse_form
from jpalt.bayes.priors.supports import bounds_of, fills
from jpalt.model.base import LifeModel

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
_STANDARD = ("Gamma", "InverseGamma", "Exponential", "LogNormal", "Normal", "Uniform", "LogUniform")


@dataclass(frozen=True)
class ReciprocalPrior:
    """The improper prior 1 / x on positive values.

    It can leave a posterior improper, or an estimator infinite, and the results then say so. NumPyro's
    `LogUniform(low, high)` is the same shape with bounds, and has neither fault.

    Example:
        >>> import jpalt as jp
        >>> model = jp.Model(jp.Exponential, effect=None)
        >>> post = jp.posterior(model, jp.Data([1, 2, 3]), {"rate": jp.ReciprocalPrior()})
        >>> round(post.estimate("rate").value, 6)
        0.5
    """

    def log_prob(self, value: Numeric) -> Array:
        """The log density, up to a constant, as NumPyro's distributions name it."""
        return -jnp.log(value)


@dataclass(frozen=True)
class CutPrior:
    """A prior cut to a range, as text such as "Gamma(2, 1, low=1)" gives it."""

    prior: Any
    low: float = -math.inf
    high: float = math.inf


class Prior(NamedTuple):
    """A checked prior: its log density as kernels take it, its support, and its description.

    Attributes:
        density: A `PositiveKernel`, a `NormalKernel` or a NumPyro distribution.
        low: The lower end of its support.
        high: The upper end.
        text: What results print.
        is_gamma: Whether it is a gamma or reciprocal density on all positive values.
        is_relative: Whether it is stated with the last time on test as the unit of time.
    """

    density: Any
    low: Numeric
    high: Numeric
    text: str
    is_gamma: bool = False
    is_relative: bool = False

    @property
    def is_kernel(self) -> bool:
        return isinstance(self.density, PositiveKernel | NormalKernel)

    @property
    def is_proper(self) -> bool:
        """Whether it has a finite integral."""
        density = self.density
        if not self.is_kernel:
            return not any(type(part).__name__ == "ImproperUniform" for part in _parts(density))
        if isinstance(density, NormalKernel):
            return True  # a normal prior, or a uniform one between bounds
        if np.all(density.shape != 0) or np.all(density.precision > 0):
            return True
        return bool(np.all((self.low > 0) & (self.high < math.inf)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch that it spans."""
        numbers = self.density if self.is_kernel else ()
        return np.broadcast_shapes(*map(np.shape, (self.low, self.high, *numbers)))

    def within(self, low: float = -math.inf, high: float = math.inf) -> Prior:
        """The same density, cut to a range."""
        is_whole = low <= 0 and high == math.inf
        return self._replace(
            low=np.maximum(self.low, low), high=np.minimum(self.high, high), is_gamma=self.is_gamma and is_whole
        )


def parse_prior(text: str) -> Any:
    """The prior that text names: a NumPyro distribution with its arguments in NumPyro's order, or "Reciprocal".

    Example:
        >>> describe_prior(parse_prior("gamma(1.25, rate=1, low=1)"))
        'Gamma(1.25, 1, low=1)'
    """
    family, arguments, cuts = _read(text)
    prior: Any = ReciprocalPrior()
    if arguments:
        import numpyro.distributions as dist

        with float64(), jax.ensure_compile_time_eval():
            prior = getattr(dist, family)(*arguments.values())
    return CutPrior(prior, **cuts) if cuts else prior


def describe_prior(prior: Any) -> str:
    """A prior as text, which `parse_prior` reads back if it knows the family."""
    if isinstance(prior, str):
        family, arguments, cuts = _read(prior)
        whole = _text(family, *arguments.values(), digits=12) if arguments else "Reciprocal"
        return _with_cuts(whole, **cuts)
    if isinstance(prior, CutPrior):
        return _with_cuts(describe_prior(prior.prior), prior.low, prior.high)
    if isinstance(prior, ReciprocalPrior):
        return "Reciprocal"
    name = type(prior).__name__
    names = _FORMS.get(name) or [each for each in prior.arg_constraints if hasattr(prior, each)]
    inner = [describe_prior(prior.base_dist)] if name not in _FORMS and hasattr(prior, "base_dist") else []
    return _text(name, *inner, *(getattr(prior, each) for each in names), digits=12)


def as_prior(model: LifeModel, name: str, given: Any) -> Prior:
    """Check the prior of one parameter, and confine it to that parameter's range."""
    own_range = model.records[name].bijector
    prior = _prior_of(name, given).within(own_range.low, own_range.high)
    if np.all(prior.low < prior.high):
        return prior
    if (own_range.low, own_range.high) == (0, math.inf):
        raise InputError(f"The prior {prior.text} has no positive values, but {name} is positive. Move its bounds.")
    raise InputError(
        f"The prior {prior.text} has no values from {own_range.low:g} to {own_range.high:g}, where {name} lies. "
        "Move its bounds."
    )


def standard_prior(family: str, first: Numeric, second: Numeric | None = None) -> Prior:
    """The common families share two kernels, so that a change among them compiles nothing."""
    text = _text(family, first, second, digits=6)
    if second is None:  # only the exponential has one argument
        return standard_prior("Gamma", 1.0, first)
    if family == "Gamma":
        return Prior(PositiveKernel(first, second), 0.0, math.inf, text, is_gamma=True)
    if family == "InverseGamma":
        return Prior(PositiveKernel(-first, scale=second), 0.0, math.inf, text)
    if family == "LogNormal":
        return Prior(PositiveKernel(centre=first, precision=second**-2.0), 0.0, math.inf, text)
    if family == "Normal":
        return Prior(NormalKernel(first, second**-2.0), -math.inf, math.inf, text)
    flat = PositiveKernel() if family == "LogUniform" else NormalKernel()
    return Prior(flat, low=first, high=second, text=text)


def _read(text: str) -> tuple[str, dict[str, float], dict[str, float]]:
    """The family that text names, its checked arguments, and the bounds that cut it."""
    is_reciprocal = isinstance(text, str) and text.replace(" ", "") == "1/x"
    family, numbers = parse_form(
        "prior", "Reciprocal" if is_reciprocal else text, _FORMS, example="Gamma(1.25, 1)", optional=("low", "high")
    )
    arguments = {name: numbers[name] for name in _FORMS[family]}
    cuts = {name: number for name, number in numbers.items() if name not in arguments}
    _check(family, arguments)
    is_real = "loc" in arguments and family != "LogNormal"
    least = -math.inf if is_real else 0.0
    most = 1.0 if family == "Beta" else math.inf
    if cuts and not max(cuts.get("low", least), least) < min(cuts.get("high", most), most):
        raise InputError(f"The bounds of the prior {text.strip()} leave it no values. Widen them, with low below high.")
    return family, arguments, cuts


def _prior_of(name: str, given: Any) -> Prior:
    if isinstance(given, str):
        family, arguments, cuts = _read(given)
        if family not in _STANDARD:
            return _prior_of(name, parse_prior(given))
        # The usual priors need no NumPyro, which is slow to import.
        return standard_prior(family, *arguments.values()).within(**cuts)._replace(text=describe_prior(given))
    if isinstance(given, CutPrior):
        return _prior_of(name, given.prior).within(given.low, given.high)._replace(text=describe_prior(given))
    if isinstance(given, ReciprocalPrior):
        return standard_prior("Gamma", 0.0, 0.0)._replace(text="Reciprocal")
    return _of_numpyro(name, given)


def _of_numpyro(name: str, given: Any) -> Prior:
    import numpyro.distributions as dist

    if not isinstance(given, dist.Distribution) or given.event_shape or given.support.is_discrete:
        raise InputError(
            f"The prior of {name} is {repr(given)[:60]}, but it must be a continuous NumPyro distribution of one "
            "number, jp.ReciprocalPrior(), or text such as 'Gamma(2, 1)'. "
            f"For a known value use fixed={{{name!r}: ...}}."
        )
    family = type(given).__name__
    is_known = family in _FORMS and type(given) is getattr(dist, family, None)
    numbers = [getattr(given, each) for each in _FORMS[family]] if is_known else jax.tree.leaves(given)
    if any(is_tracer(each) for each in numbers):
        raise InputError(f"The prior of {name} has traced numbers. Make it outside jit, or give it as text.")
    if is_known:
        arrays = [np.asarray(each, float) for each in numbers]
        _check(family, dict(zip(_FORMS[family], arrays, strict=True)))
        if family in _STANDARD:
            return standard_prior(family, *arrays)._replace(text=describe_prior(given))
    return _general(name, given, is_known)


def _general(name: str, given: Any, is_known: bool) -> Prior:
    """A prior that kernels evaluate by NumPyro's own formula. One that `is_known` states its true support."""
    if given.batch_shape:
        raise InputError(
            f"The prior of {name} has the batch shape {given.batch_shape}. Only {', '.join(_STANDARD)} "
            "priors can differ between samples; give this one single numbers."
        )
    text = describe_prior(given)
    with float64(), jax.ensure_compile_time_eval():
        # A distribution made with JAX's default settings holds float32.
        density = jax.tree.map(_in_float64, given)
        low, high = bounds_of(density)
        if not (low < high and (is_known or fills(density, low, high))):
            raise InputError(
                f"The support of the prior of {name}, {text}, could not be found as one range that holds its mass. "
                "Use a distribution that states its bounds and has no gap, or text such as 'Gamma(2, 1, low=1)'."
            )
    has_bounds = (low != 0 and math.isfinite(low)) or math.isfinite(high)
    if has_bounds and not is_known:
        text += f" on ({low:.7g}, {high:.7g})"
    return Prior(density, low, high, text)


def _parts(distribution: Any) -> list[Any]:
    """A NumPyro distribution, and those that it is made from."""
    base = getattr(distribution, "base_dist", None)
    return [distribution] if base is None else [distribution, *_parts(base)]


def _in_float64(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(float) if array.dtype.kind == "f" else array


def _with_cuts(text: str, low: float = -math.inf, high: float = math.inf) -> str:
    cuts = [f"{side}={value:.12g}" for side, value in (("low", low), ("high", high)) if math.isfinite(value)]
    if not cuts:
        return text
    family, _, numbers = text.removesuffix(")").partition("(")
    return f"{family}({', '.join([numbers, *cuts] if numbers else cuts)})"


def _check(family: str, given: Mapping[str, np.ndarray | float]) -> None:
    arguments = {argument: np.asarray(value) for argument, value in given.items()}
    for argument, value in arguments.items():
        label = f"The {argument} of the prior {family}"
        require(label, value, np.isfinite(value), "it must be finite")
        if argument != "loc" and family != "Uniform":
            require(label, value, value > 0, "it must be greater than zero")
    if "low" in arguments:
        low, high = arguments.values()
        require(f"The low of the prior {family}", low, low < high, "it must be less than its high")


def _text(family: str, *arguments: Numeric | str | None, digits: int) -> str:
    def shown(value: Numeric | str) -> str:
        if isinstance(value, str):
            return value
        if is_tracer(value):
            return "..."
        # Float32 is shown to its own precision, or 0.01 would read 0.00999999977648.
        places = min(digits, 7) if getattr(value, "dtype", None) == np.float32 else digits
        return f"{np.asarray(value, float).item():.{places}g}" if np.size(value) == 1 else "..."

    return f"{family}({', '.join(shown(each) for each in arguments if each is not None)})"
