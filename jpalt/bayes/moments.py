"""The posterior means that Bayes estimators are made of, each with a test that it exists."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jpalt.base.numerics import Array
from jpalt.bayes.cloud import Cloud, weights_from
from jpalt.bayes.tails import CONVERGES, diverging_ray
from jpalt.model.targets import Hazard, Parameter, Reliability, Target

INFINITE_VALUES = -2
_TABLE_POINTS = 4096


class Values(NamedTuple):
    """A target at some points, and its log size."""

    value: Array
    log_size: Array


def values_at(cloud: Cloud, target: Target) -> Values:
    """A target at the points of a cloud, without the overflow of taking its logarithm afterwards."""
    unbounded = cloud.unbounded(target)
    if target.range == "real":
        return Values(unbounded, np.log(np.abs(unbounded)))
    log_size = unbounded if target.range == "positive" else -np.exp(-unbounded)
    return Values(np.exp(log_size), log_size)


class _Mean(NamedTuple):
    """For each sample: a mean or its logarithm, the ray along which it diverges, and its relative error."""

    value: Array
    ray: Array
    error: Array


class Moments:
    """Means of functions of one target x. A mean that diverges is NaN.

    Attributes:
        error: The largest relative error of the finite means taken so far.
        ray: Where the first divergent mean diverges.
    """

    def __init__(self, cloud: Cloud, probes: Cloud, target: Target) -> None:
        self._rule, self._probes, self._far = cloud.rule, probes, values_at(probes, target)
        self._log_weight = cloud.flat(cloud.log_weight)
        self._powers: dict[float, tuple[_Mean, Array]] = {}
        self._x, self._log_x = (cloud.flat(array) for array in values_at(cloud, target))
        self.forget_verdicts()

    def forget_verdicts(self) -> None:
        """Start `error` and `ray` afresh, for another loss."""
        self.error, self.ray = np.zeros(len(self._x)), np.full(len(self._x), CONVERGES)

    def weighted_mean(self, power: float) -> Array:
        """E[x^(power + 1)] / E[x^power]."""
        log_total, shares = self._under(power)
        mean = self._mean(shares, self._conditional(power)[0], (power + 1) * self._far.log_size)
        return self._noted(mean) + 0 * log_total

    def weighted_square(self, power: float, centre: Array) -> Array:
        """E[x^power (x - centre)^2]."""
        (log_total, shares), (given, spread) = self._under(power), self._conditional(power)
        squares = (given - centre[:, None]) ** 2 + spread
        return np.exp(log_total) * self._noted(self._mean(shares, squares, (power + 2) * self._far.log_size))

    def mean_log(self) -> Array:
        """E[log x]."""
        self._under(0.0)
        return self._noted(self._mean_log)

    @functools.cached_property
    def _mean_log(self) -> _Mean:
        log_size = self._far.log_size
        far = np.log1p(np.abs(np.where(np.isinf(log_size), np.nan, log_size)))
        return self._mean(self._under(0.0)[1], self._log_x, far)

    def log_power(self, power: float) -> Array:
        """log E[x^power]."""
        return self._under(power)[0]

    def log_exponential(self, rate: float) -> Array:
        """log E[exp(rate x)]."""
        return self._log_mean(lambda: rate * self._x, rate * self._far.value)

    def log_inverse_exponential(self, rate: Array, power: float) -> Array:
        """log E[x^power exp(rate / x)], with a rate for each sample."""
        far = power * self._far.log_size + rate[:, None, None] / np.maximum(self._far.value, 1e-300)
        return self._log_mean(lambda: self._inverse_tilt(power)(slice(None), rate)[0], far)

    def inverse_exponential_curve(self, power: float) -> Callable[[Array, Array], tuple[Array, Array]]:
        """The same for some samples, unchecked, with its derivative in the log of the rate."""
        tilt_at = self._inverse_tilt(power)

        def curve(which: Array, rate: Array) -> tuple[Array, Array]:
            some = slice(None) if len(which) == len(self._x) else which  # a slice copies nothing
            tilt, slope = tilt_at(some, rate)
            log_total, shares = _log_sum(self._log_weight[some] + tilt)
            return log_total, _dot(shares, slope)

        return curve

    def _under(self, power: float) -> tuple[Array, Array]:
        if power not in self._powers:
            tilt, far = self._power(power)
            log_total, shares = _log_sum(self._log_weight + tilt)
            self._powers[power] = self._judged(log_total, shares, self._ray(far)), shares
        mean, shares = self._powers[power]
        return self._noted(mean), shares

    def _power(self, power: float) -> tuple[Array, Array]:
        return (power * self._log_x, power * self._far.log_size) if power else (0.0, None)

    def _conditional(self, power: float) -> tuple[Array, Array]:
        """The mean and variance of x at each point."""
        return self._x, 0.0

    @functools.cached_property
    def _inverse(self) -> Array:
        return 1 / np.maximum(self._x, 1e-300)

    def _inverse_tilt(self, power: float) -> Callable[[Array, Array], tuple[Array, Array]]:
        inverse, base = self._inverse, power * np.maximum(self._log_x, -690.0)

        def tilt_at(which: Array, rate: Array) -> tuple[Array, Array]:
            exponent = rate[:, None] * inverse[which]
            return base[which] + exponent, exponent

        return tilt_at

    def _log_mean(self, tilt: Callable[[], Array], far: Array) -> Array:
        """log E[exp(tilt())]. Nothing is summed if it diverges for every sample."""
        ray = self._ray(far)
        if (ray != CONVERGES).all():
            return self._noted(_Mean(np.full(len(ray), np.nan), ray, np.zeros(len(ray))))
        return self._noted(self._judged(*_log_sum(self._log_weight + tilt()), ray))

    def _mean(self, shares: Array, values: Array, far: Array) -> _Mean:
        terms = np.where(shares > 0, shares * values, 0.0)
        total = terms.sum(1)
        if (signed := terms.min(1) < 0).any():
            # A mean of both signs may be zero, so its error is taken relative to the mean size.
            terms = terms + shares * np.where(signed, np.abs(terms).sum(1) - total, 0.0)[:, None]
        return self._judged(total, terms, self._ray(far))

    def _ray(self, far: Array) -> Array:
        return np.full(len(self._x), CONVERGES) if far is None else diverging_ray(self._probes, far)

    def _judged(self, result: Array, terms: Array, ray: Array) -> _Mean:
        ray = np.where((ray == CONVERGES) & ~np.isfinite(result), INFINITE_VALUES, ray)
        finite = ray == CONVERGES
        return _Mean(np.where(finite, result, np.nan), ray, np.where(finite, self._rule.error(terms), 0.0))

    def _noted(self, mean: _Mean) -> Array:
        self.ray, self.error = np.where(self.ray == CONVERGES, mean.ray, self.ray), np.fmax(self.error, mean.error)
        return mean.value


class GammaMoments(Moments):
    """The means of a target proportional to a conjugate multiplier: each point's value times Gamma(shape, 1)."""

    def __init__(self, cloud: Cloud, probes: Cloud, target: Target) -> None:
        super().__init__(cloud, probes, target)
        self._shape = cloud.problem.gamma_shape(cloud.index)[:, None]

    def mean_log(self) -> Array:
        from scipy.special import digamma

        return super().mean_log() + digamma(self._shape[:, 0])

    def log_exponential(self, rate: float) -> Array:
        far = rate * self._far.value
        return self._log_mean(lambda: -self._shape * np.log1p(np.maximum(-rate * self._x, -1.0)), far)

    def _power(self, power: float) -> tuple[Array, Array]:
        tilt, far = super()._power(power)
        return tilt + self._log_gamma_power(power), far

    def _log_gamma_power(self, power: float) -> Array:
        from scipy.special import gammaln

        return np.where(self._shape + power > 0, gammaln(self._shape + power) - gammaln(self._shape), np.inf)

    def _conditional(self, power: float) -> tuple[Array, Array]:
        mean = (self._shape + power) * self._x
        return mean, mean * self._x

    def _inverse_tilt(self, power: float) -> Callable[[Array, Array], tuple[Array, Array]]:
        base = power * self._log_x + self._log_gamma_power(power)
        shapes, kind = np.unique(np.maximum(self._shape[:, 0] + power, 1e-3), return_inverse=True)
        starts, steps, tables = (np.array(part) for part in zip(*map(_inverse_gamma_table, shapes), strict=True))

        def tilt_at(which: Array, rate: Array) -> tuple[Array, Array]:
            row = kind[which, None]
            place = (np.log(np.abs(rate))[:, None] - starts[row] - self._log_x[which]) / steps[row]
            cell = np.clip(np.nan_to_num(place), 0, _TABLE_POINTS - 2).astype(np.intp)
            left, right = tables.take(cell + row * _TABLE_POINTS), tables.take(cell + (row * _TABLE_POINTS + 1))
            exponent = -np.exp(np.minimum(left + (place - cell) * (right - left), 300.0))
            # A gamma density falls only like a power at zero, so no positive rate has a finite mean.
            return base[which] + np.where(rate[:, None] > 0, np.inf, exponent), exponent * (right - left) / steps[row]

        return tilt_at


class SurvivalMoments(Moments):
    """The means of powers of a reliability, which at each point is exp(-H g) with g ~ Gamma(shape, 1)."""

    def __init__(self, cloud: Cloud, probes: Cloud, target: Target) -> None:
        super().__init__(cloud, probes, target)
        self._shape = cloud.problem.gamma_shape(cloud.index)[:, None]
        self._dose = np.minimum(-self._log_x, 1e150)
        self._log_x = -self._shape * self._dose

    def _power(self, power: float) -> tuple[Array, Array]:
        return -self._shape * np.log1p(np.maximum(power * self._dose, -1.0)), super()._power(power)[1]

    def _conditional(self, power: float) -> tuple[Array, Array]:
        dose = self._dose / (1 + power * self._dose)
        mean = np.exp(-self._shape * np.log1p(dose))
        square_ratio = self._shape * np.log1p(dose**2 / (1 + 2 * dose))
        return mean, np.exp(-self._shape * np.log1p(2 * dose)) * -np.expm1(-square_ratio)


def exact_moments(conjugate: str | None, target: Target, only_powers: bool) -> type[Moments] | None:
    """What takes a target's means on a grid without the multiplier; None if that needs an axis of its own."""
    if conjugate is None:
        return Moments
    if isinstance(target, Parameter):
        return GammaMoments if target.name == conjugate else Moments
    if isinstance(target, Hazard):
        return GammaMoments
    return SurvivalMoments if isinstance(target, Reliability) and only_powers else None


def _log_sum(log_terms: Array) -> tuple[Array, Array]:
    """The log of each row's sum, and the terms' shares of it, which overwrite them. NaN is a point without mass."""
    top = np.fmax.reduce(log_terms, 1, keepdims=True)
    terms = weights_from(np.subtract(log_terms, top, out=log_terms))
    total = terms.sum(1, keepdims=True)
    return (top + np.log(total))[:, 0], np.multiply(terms, 1 / total, out=terms)


def _dot(shares: Array, values: Array) -> Array:
    """Each row's sum of products, in which a share of zero cancels any value."""
    total = np.vecdot(shares, values)
    again = np.isnan(total)
    total[again] = np.where(shares[again] > 0, shares[again] * values[again], 0.0).sum(1)
    return total


@functools.lru_cache(maxsize=256)
def _inverse_gamma_table(shape: float) -> tuple[float, float, Array]:
    """log(-log E[exp(-t / g)]) for g ~ Gamma(shape, 1), on an even grid of log t: its start, step and values."""
    from scipy.interpolate import CubicSpline

    coarse = np.log(shape) + np.linspace(-25, 6, 160)
    spread = min(shape**-0.5, 1.0)
    log_gamma = np.log(shape) + np.linspace(-60 * spread**2 - 10 * spread, 20 * spread, 1500)
    log_weight = shape * log_gamma - np.exp(log_gamma)
    weight = np.exp(log_weight - log_weight.max())
    # Mass below the grid, which only a very small shape has, contributes nothing to the mean.
    below = weight[0] / np.expm1(shape * (log_gamma[1] - log_gamma[0]))
    exponent, total = -np.exp(coarse[:, None] - log_gamma), weight.sum() + below
    mean, shortfall = (np.exp(exponent) * weight).sum(1) / total, (below - (np.expm1(exponent) * weight).sum(1)) / total
    table = np.log(-np.where(shortfall < 0.5, np.log1p(-np.minimum(shortfall, 0.5)), np.log(mean)))
    fine = np.linspace(coarse[0], coarse[-1], _TABLE_POINTS)
    return fine[0], fine[1] - fine[0], CubicSpline(coarse, table)(fine)
