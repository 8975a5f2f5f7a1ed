"""Tierney and Kadane's approximation to the posterior mean of a positive function g.

It is the ratio of Laplace's approximations to the integrals of g times the posterior's density and of that density
alone, each about its own maximum in the parameters as they are named. The mean of a function that can be negative is
the slope at t = 0 of the same approximation to log E[exp(t g)].
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Array, Numeric
from jpalt.bayes.batch import for_each, picked
from jpalt.bayes.density import Layout, Sample, log_density_taylor, log_jacobian, params_at
from jpalt.bayes.engines.approximations import ApproximateMoments, Approximation
from jpalt.bayes.engines.lindley import log_tilt
from jpalt.bayes.integration import checked
from jpalt.bayes.integration.survey import Survey
from jpalt.bayes.integration.tails import Tails
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import Taylor, taylor
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.targets import Parameter, Target

# The step in t of a central difference, in the inverse of g's standard deviation.
_STEP = 0.02
# A function is far from zero if it has this share of its largest value within a standard deviation.
_FAR_FROM_ZERO = 0.25


class _Chosen(NamedTuple):
    """A parameter as a target, chosen by a flag for each of the model's, so that all of them share one kernel."""

    flags: list[Any]

    def value(self, model: LifeModel, params: Params) -> Numeric:
        return sum(jnp.where(flag, params[name], 0.0) for flag, name in zip(self.flags, model.parameters, strict=True))


class _Laplace(NamedTuple):
    """Laplace's approximation to one integral. It is NaN if the integrand has no maximum.

    Attributes:
        log_integral: Its logarithm, up to a constant.
        point: The coordinates of the maximum.
        value: The target there.
        variance: That of the target, by the delta method.
    """

    log_integral: Any
    point: list[Any]
    value: Any
    variance: Any


class TierneyKadane(Approximation):
    """The samples' layout must have no conjugate multiplier."""

    method = "tierney_kadane"
    title = "Tierney and Kadane's approximation"
    unresolved = (
        "Tierney and Kadane's approximation breaks down: an integrand has no maximum within the priors' range, or "
        "a mean comes out of its range.",
        "Use the default method.",
    )

    def _moments(self, index: np.ndarray, target: Target, tails: Tails) -> ApproximateMoments:
        return _RatioMoments(self.survey, index, target, tails)


class _RatioMoments(ApproximateMoments):
    def __init__(self, survey: Survey, index: np.ndarray, target: Target, tails: Tails) -> None:
        super().__init__(tails, len(index))
        samples = survey.samples
        self._layout = samples.layout
        self._sample = picked(samples.sample, index)
        self._is_signed = target.range == "real"
        if isinstance(target, Parameter):
            self._target: Any = _Chosen([name == target.name for name in samples.model.parameters])
        else:
            self._target = jax.tree.map(np.atleast_1d, target)
        self._log_means: dict[tuple[float, float], tuple[np.ndarray, np.ndarray]] = {}
        self._whole = self._laplace(log_tilt, picked(survey.mode.laplace.centre, index), 0.0, 0.0, 0.0)

    def expect(self, function: Callable[..., Array], *numbers: np.ndarray | float) -> np.ndarray:
        by_sample = self._for_each_sample(numbers)
        ray = self._tails.diverging_ray(checked.of_function(function, by_sample))
        whole = self._whole
        around = whole.value[:, None] + np.sqrt(whole.variance)[:, None] * np.array([0.0, -1.0, 1.0, -0.5, 0.5])
        near = batched(checked.applied, function)(around, *by_sample)
        far = batched(checked.applied, function)(self._tails.at_probes.value, *by_sample)
        # A function that comes near zero beside the maximum, as a loss does, has no peak of its own to expand about.
        is_positive = ~(far < 0).any(1) & (near[:, 0] > _FAR_FROM_ZERO * np.nanmax(near, 1, initial=0.0))

        def log_mean(is_ratio: np.ndarray | bool, t: np.ndarray | float) -> np.ndarray:
            found = self._laplace(_LogOfFunction(function), whole.point, is_ratio, t, *by_sample)
            return found.log_integral - whole.log_integral

        spread = np.nanmax(np.abs(near - near[:, :1]), 1, initial=0.0)
        step = _STEP / np.where(spread > 0, spread, 1.0)
        mean = np.exp(log_mean(is_positive, np.where(is_positive, 0.0, step)))
        if not is_positive.all():
            slope = (np.log(mean) - log_mean(False, -step)) / (2 * step)
            mean = np.where(is_positive, mean, slope)
        return self._checked(mean, np.abs(mean - near[:, 0]) / np.hypot(near[:, 0], spread), ray)

    def weighted_mean(self, power: float) -> np.ndarray:
        if not self._is_signed:
            return np.exp(self.log_power(power + 1) - self.log_power(power))
        mean, _ = self._cumulants
        whole = self._whole
        error = np.abs(mean - whole.value) / np.sqrt(whole.value**2 + whole.variance)
        return self._checked(mean, error, self._tails.diverging_ray(checked.of_power(1.0)))

    def weighted_square(self, power: float, centre: np.ndarray) -> np.ndarray:
        if self._is_signed:
            mean, variance = self._cumulants
            found = variance + (mean - centre) ** 2
        else:
            low, middle, high = (np.exp(self.log_power(power + k)) for k in range(3))
            found = high - 2 * centre * middle + centre**2 * low
        ray = self._tails.diverging_ray(checked.of_power(power + 2))
        return self._checked(np.where(found >= 0, found, np.nan), np.zeros(len(found)), ray)

    def mean_log(self) -> np.ndarray:
        whole = self._whole
        step = _STEP * whole.value / np.sqrt(whole.variance)
        above, below = (self._log_ratio(side * step, 0.0, 0.0) for side in (1, -1))
        mean = (above - below) / (2 * step)
        return self._checked(mean, np.abs(mean - np.log(whole.value)), self._tails.diverging_ray(checked.of_logarithm))

    @functools.cached_property
    def _cumulants(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance, as derivatives of log E[exp(t x)]."""
        step = _STEP / np.sqrt(self._whole.variance)
        above, below = (self._log_ratio(0.0, side * step, 0.0) for side in (1, -1))
        return (above - below) / (2 * step), (above + below) / step**2

    def _log_mean(
        self, power: float = 0.0, rate: float = 0.0, inverse_rate: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        is_shared = np.ndim(inverse_rate) == 0
        if is_shared and (power, rate) in self._log_means:
            return self._log_means[power, rate]
        found = self._log_ratio(power, rate, inverse_rate)
        at_maximum = batched(log_tilt)(self._whole.value, power, rate, inverse_rate)
        result = found, np.abs(np.expm1(found - at_maximum))
        if is_shared:
            self._log_means[power, rate] = result
        return result

    def _log_ratio(self, *numbers: np.ndarray | float) -> np.ndarray:
        return self._laplace(log_tilt, self._whole.point, *numbers).log_integral - self._whole.log_integral

    def _laplace(self, log_function: Callable[..., Array], start: list[np.ndarray], *numbers: Any) -> _Laplace:
        run = batched(_laplace, self._layout, log_function)
        found = run(self._sample, self._target, start, *self._for_each_sample(numbers))
        return for_each(found, len(self._least_error))


@dataclass(frozen=True)
class _LogOfFunction:
    """log g for a user's function g where it is positive, and otherwise t g."""

    function: Callable[..., Array]

    def __call__(self, x: Array, is_positive: Array, t: Array, *numbers: Array) -> Array:
        value = checked.applied(self.function, x, *numbers)
        return jnp.log(jnp.where(is_positive > 0, value, 1.0)) + t * value


def _laplace(
    layout: Layout,
    log_function: Callable[..., Array],
    sample: Sample,
    target: Target | _Chosen,
    start: list[Array],
    *numbers: Array,
) -> _Laplace:
    """The integral of exp(log_function(target, *numbers)) times one sample's posterior density.

    The search runs on the coordinates, which have no bounds, but maximises the density of the parameters themselves.
    At a maximum the two Hessians differ only by the squares of the coordinates' slopes.
    """

    def target_at(point: list[Array]) -> Array:
        return jnp.asarray(target.value(layout.model, params_at(layout, sample, point)), float)

    def added(point: list[Array]) -> tuple[Array, Array]:
        value = target_at(point)
        return log_function(value, *numbers) - log_jacobian(layout, sample, point), value

    def evaluate(position: Any) -> tuple[Taylor, Array, list[Array]]:
        point = list(position)
        both = taylor(added, point)
        log_integrand = jax.tree.map(jnp.add, log_density_taylor(layout, sample, [], point), both.map(lambda x: x[0]))
        return log_integrand, both.value[1], [slope for _, slope in both.gradient]

    search, (at, value, slopes) = newton.climb(evaluate, lambda each: each[0], newton.begin(start), 1 + sample.failures)
    point = list(search.position)
    factors = newton.factorise(at)
    log_integral = at.value + log_jacobian(layout, sample, point) - sum(map(jnp.log, factors.pivots)) / 2
    found = _Laplace(log_integral, point, value, variance=newton.inverse_form(factors, slopes, slopes))
    return jax.tree.map(lambda each: jnp.where(search.outcome == newton.PEAK, each, jnp.nan), found)
