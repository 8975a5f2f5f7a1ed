"""The posterior means that Bayes estimators are made of, each with a test that it exists."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jpalt.bayes.marginals import multiplier_power
from jpalt.bayes.nodes import Nodes, Points
from jpalt.bayes.tails import CONVERGES, Probes, diverging_ray
from jpalt.model.targets import Target

INFINITE_VALUES = -2
_TABLE_POINTS = 4096


class Values:
    """A target at some points, and its log size without the overflow of taking that afterwards."""

    def __init__(self, points: Points, target: Target) -> None:
        self._unbounded, self._range = points.unbounded(target), target.range

    @functools.cached_property
    def value(self) -> np.ndarray:
        return self._unbounded if self._range == "real" else np.exp(self.log_size)

    @functools.cached_property
    def log_size(self) -> np.ndarray:
        if self._range == "real":
            return np.log(np.abs(self._unbounded))
        return self._unbounded if self._range == "positive" else -np.exp(-self._unbounded)


class _Mean(NamedTuple):
    """For each sample: a mean or its logarithm, the ray along which it diverges, its error and its share on the rim."""

    value: np.ndarray
    ray: np.ndarray
    error: np.ndarray
    rim: np.ndarray


class Moments:
    """Means of functions of one target x. A mean that diverges is NaN.

    Attributes:
        ray: Where the first divergent mean taken so far diverges.
        error: The largest relative error of the finite ones.
        rim: The largest share of one that lies on the rim of the grid.
    """

    def __init__(self, nodes: Nodes, probes: Probes, target: Target) -> None:
        self._nodes, self._far_density, self._far = nodes, probes.log_density, Values(probes, target)
        self._near, self._signed = Values(nodes, target), target.range == "real"
        self._powers: dict[float, tuple[_Mean, np.ndarray]] = {}
        self._means: dict[float, _Mean] = {}
        self.forget_verdicts()

    def forget_verdicts(self) -> None:
        """Start `ray`, `error` and `rim` afresh, for another loss."""
        count = len(self._nodes.index)
        self.ray, self.error, self.rim = np.full(count, CONVERGES), np.zeros(count), np.zeros(count)

    def weighted_mean(self, power: float) -> np.ndarray:
        """E[x^(power + 1)] / E[x^power]."""
        log_total, shares = self._under(power)
        if power not in self._means:
            far = (power + 1) * self._far.log_size
            self._means[power] = self._mean(shares, self._conditional(power)[0], far, self._signed)
        return self._noted(self._means[power]) + 0 * log_total

    def weighted_square(self, power: float, centre: np.ndarray) -> np.ndarray:
        """E[x^power (x - centre)^2]."""
        (log_total, shares), (given, spread) = self._under(power), self._conditional(power)
        squares = given - self._nodes.spread(centre)
        squares *= squares
        squares += spread
        return np.exp(log_total) * self._noted(self._mean(shares, squares, (power + 2) * self._far.log_size, True))

    def mean_log(self) -> np.ndarray:
        """E[log x]."""
        self._under(0.0)
        return self._noted(self._mean_log)

    def log_power(self, power: float) -> np.ndarray:
        """log E[x^power]."""
        return self._under(power)[0]

    def log_exponential(self, rate: float) -> np.ndarray:
        """log E[exp(rate x)]."""
        return self._log_mean(lambda: rate * self._near.value, rate * self._far.value)

    def log_inverse_exponential(self, rate: np.ndarray, power: float) -> np.ndarray:
        """log E[x^power exp(rate / x)], with a rate for each sample."""
        far = power * self._far.log_size + rate[:, None] / np.maximum(self._far.value, 1e-300)
        return self._log_mean(lambda: self._inverse_tilt(power)(rate), far)

    def inverse_exponential_curve(self, power: float) -> Callable[[np.ndarray], np.ndarray]:
        """The same as a function of the rate, unchecked."""
        tilt_at = self._inverse_tilt(power)
        return lambda rate: self._log_sum(tilt_at(rate))[0]

    @functools.cached_property
    def _mean_log(self) -> _Mean:
        log_size = self._far.log_size
        far = np.log1p(np.abs(np.where(np.isinf(log_size), np.nan, log_size)))
        return self._mean(self._nodes.weight, self._conditional_log(), far, True)

    @functools.cached_property
    def _log_weight(self) -> np.ndarray:
        return np.log(self._nodes.weight)

    def _under(self, power: float) -> tuple[np.ndarray, np.ndarray]:
        if not power:
            self.error = np.fmax(self.error, self._nodes.error)
            return np.zeros(len(self.error)), self._nodes.weight
        if power not in self._powers:
            log_total, terms, total = self._log_sum(self._log_power(power))
            mean = self._judged(log_total, terms, self._ray(power * self._far.log_size))
            self._powers[power] = mean, terms * self._nodes.spread(1 / total)
        mean, shares = self._powers[power]
        return self._noted(mean), shares

    def _log_power(self, power: float) -> np.ndarray:
        """log E[x^power] at each node."""
        return power * self._near.log_size

    def _conditional(self, power: float) -> tuple[np.ndarray, np.ndarray | float]:
        """The mean and variance of x at each node, under the weight x^power."""
        return self._near.value, 0.0

    def _conditional_log(self) -> np.ndarray:
        return self._near.log_size

    def _inverse_tilt(self, power: float) -> Callable[[np.ndarray], np.ndarray]:
        inverse, base = 1 / np.maximum(self._near.value, 1e-300), power * np.maximum(self._near.log_size, -690.0)
        return lambda rate: base + self._nodes.spread(rate) * inverse

    def _log_sum(self, tilt: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """log E[exp(tilt)], its terms up to a factor, and their sum. NaN is a node without mass."""
        log_terms = self._log_weight + tilt
        top = self._nodes.largest(log_terms)
        terms = np.exp(np.fmax(log_terms - self._nodes.spread(top), -100.0))
        total = self._nodes.total(terms)
        return top + np.log(total), terms, total

    def _log_mean(self, tilt: Callable[[], np.ndarray], far: np.ndarray) -> np.ndarray:
        """log E[exp(tilt())]. Nothing is summed if it diverges for every sample."""
        ray = self._ray(far)
        if (ray != CONVERGES).all():
            return self._noted(_Mean(np.full(len(ray), np.nan), ray, *np.zeros((2, len(ray)))))
        return self._noted(self._judged(*self._log_sum(tilt())[:2], ray))

    def _mean(self, shares: np.ndarray, values: np.ndarray, far: np.ndarray, has_zeros: bool) -> _Mean:
        nodes, terms = self._nodes, shares * values
        total = nodes.total(terms)
        if not np.isfinite(total).all():
            terms = np.where(nodes.weight > 0, terms, 0.0)
            total = nodes.total(terms)
        if not has_zeros:
            return self._judged(total, terms, self._ray(far))
        # The rule is judged on a positive function of the same growth. So a mean of both signs, which may be zero,
        # has its error relative to the mean size.
        size = total
        if np.fmin.reduce(terms, None) < 0:
            signed = nodes.largest(-terms) > 0
            rounded = np.hypot(terms, shares * nodes.spread(nodes.total(np.abs(terms))))
            terms, size = np.where(nodes.spread(signed), rounded, terms), np.where(signed, 0.0, total)
        mean = self._judged(total, np.add(terms, shares * nodes.spread(size), out=terms), self._ray(far))
        return mean._replace(error=2 * mean.error)

    def _ray(self, far: np.ndarray) -> np.ndarray:
        return diverging_ray(self._nodes.samples.layout, self._far_density, far)

    def _judged(self, result: np.ndarray, terms: np.ndarray, ray: np.ndarray) -> _Mean:
        ray = np.where((ray == CONVERGES) & ~np.isfinite(result), INFINITE_VALUES, ray)
        finite = ray == CONVERGES
        return _Mean(np.where(finite, result, np.nan), ray, *np.where(finite, self._nodes.errors(terms), 0.0))

    def _noted(self, mean: _Mean) -> np.ndarray:
        self.ray = np.where(self.ray == CONVERGES, mean.ray, self.ray)
        self.error, self.rim = np.fmax(self.error, mean.error), np.fmax(self.rim, mean.rim)
        return mean.value


class _ConjugateMoments(Moments):
    @functools.cached_property
    def _shapes(self) -> np.ndarray:
        return self._nodes.samples.gamma_shape(self._nodes.index)

    @functools.cached_property
    def _shape(self) -> np.ndarray:
        return self._nodes.spread(self._shapes)


class GammaMoments(_ConjugateMoments):
    """The means of a target proportional to a conjugate multiplier: each node's value times Gamma(shape, 1)."""

    @functools.cached_property
    def _conditionals(self) -> dict[float, tuple[np.ndarray, np.ndarray]]:
        return {}

    def log_exponential(self, rate: float) -> np.ndarray:
        far = rate * self._far.value
        return self._log_mean(lambda: -self._shape * np.log1p(np.maximum(-rate * self._near.value, -1.0)), far)

    def _log_power(self, power: float) -> np.ndarray:
        from scipy.special import gammaln

        of_gamma = np.where(self._shapes + power > 0, gammaln(self._shapes + power) - gammaln(self._shapes), np.inf)
        return power * self._near.log_size + self._nodes.spread(of_gamma)

    def _conditional(self, power: float) -> tuple[np.ndarray, np.ndarray]:
        if power not in self._conditionals:
            mean = (self._shape + power) * self._near.value
            self._conditionals[power] = mean, mean * self._near.value
        return self._conditionals[power]

    def _conditional_log(self) -> np.ndarray:
        from scipy.special import digamma

        return self._near.log_size + self._nodes.spread(digamma(self._shapes))

    def _inverse_tilt(self, power: float) -> Callable[[np.ndarray], np.ndarray]:
        base, spread = self._log_power(power), self._nodes.spread
        shapes, row = np.unique(np.maximum(self._shapes + power, 1e-3), return_inverse=True)
        starts, steps, tables = (np.array(part) for part in zip(*map(_inverse_gamma_table, shapes), strict=True))

        def tilt_at(rate: np.ndarray) -> np.ndarray:
            place = (spread(np.log(np.abs(rate)) - starts[row]) - self._near.log_size) * spread(1 / steps[row])
            cell = np.fmin(np.fmax(place, 0), _TABLE_POINTS - 2).astype(np.intp)
            flat = cell + spread(row * _TABLE_POINTS)
            left = tables.take(flat)
            exponent = -np.exp(np.minimum(left + (place - cell) * (tables.take(flat + 1) - left), 300.0))
            # A gamma density falls only like a power at zero, so no positive rate has a finite mean.
            return base + exponent + spread(np.where(rate > 0, np.inf, 0.0))

        return tilt_at


class SurvivalMoments(_ConjugateMoments):
    """The means of powers of a reliability, which at each node is exp(-H g) with g ~ Gamma(shape, 1)."""

    @functools.cached_property
    def _cumulative_hazard(self) -> np.ndarray:
        return np.minimum(-self._near.log_size, 1e150)

    def _log_power(self, power: float) -> np.ndarray:
        return -self._shape * np.log1p(np.maximum(power * self._cumulative_hazard, -1.0))

    def _conditional(self, power: float) -> tuple[np.ndarray, np.ndarray]:
        hazard = self._cumulative_hazard / (1 + power * self._cumulative_hazard)
        mean = np.exp(-self._shape * np.log1p(hazard))
        square_ratio = self._shape * np.log1p(hazard**2 / (1 + 2 * hazard))
        return mean, np.exp(-self._shape * np.log1p(2 * hazard)) * -np.expm1(-square_ratio)

    def _conditional_log(self) -> np.ndarray:
        return -self._shape * self._cumulative_hazard


def exact_moments(conjugate: str | None, target: Target, only_powers: bool) -> type[Moments] | None:
    """What takes a target's means on a grid without the multiplier; None if that needs an axis of its own."""
    kinds = {0: Moments, 1: GammaMoments, -1: SurvivalMoments if only_powers else None, None: None}
    return kinds[multiplier_power(conjugate, target)]


@functools.lru_cache(maxsize=256)
def _inverse_gamma_table(shape: float) -> tuple[float, float, np.ndarray]:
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
