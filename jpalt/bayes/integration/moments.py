"""The posterior means that Bayes estimators are made of, each with a test that it exists."""

from __future__ import annotations

import functools
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Array
from jpalt.bayes.integration import tilts
from jpalt.bayes.integration.divergence import CONVERGES, Probes, diverging_ray
from jpalt.bayes.integration.marginals import multiplier_power
from jpalt.bayes.integration.nodes import Nodes, Points
from jpalt.bayes.integration.roots import solve
from jpalt.bayes.integration.tilts import Tilt
from jpalt.model.targets import Target

INFINITE_VALUES = -2
# A function's mean at each node, as a tilt and the logarithm of a factor that all of a sample's nodes share.
_Integrand: TypeAlias = tuple[Tilt, np.ndarray | float]


class Values:
    """A target at some points, and its log size without the overflow of taking that afterwards."""

    def __init__(self, points: Points, target: Target) -> None:
        self._unbounded, self._range = points.unbounded(target), target.range

    @functools.cached_property
    def value(self) -> np.ndarray:
        return self._unbounded if self._range == "real" else batched(jnp.exp)(self.log_size)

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

    @classmethod
    def diverging(cls, ray: np.ndarray) -> _Mean:
        return cls(np.full(len(ray), np.nan), ray, np.zeros(len(ray)), np.zeros(len(ray)))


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
        self._powers: dict[float, _Mean] = {}
        # Only those of the latest power are kept, so that their memory is used again while it is in the cache.
        self._latest_shares: dict[float, np.ndarray] = {}
        self._means: dict[float, _Mean] = {}
        self.forget_verdicts()

    def forget_verdicts(self) -> None:
        """Start `ray`, `error` and `rim` afresh, for another loss."""
        count = len(self._nodes.index)
        # Every mean is divided by the normalising constant, and so shares its error.
        self.ray, self.error, self.rim = np.full(count, CONVERGES), self._nodes.error, np.zeros(count)

    def weighted_mean(self, power: float) -> np.ndarray:
        """E[x^(power + 1)] / E[x^power]."""
        log_total = self.log_power(power)
        if power not in self._means:
            far = (power + 1) * self._far.log_size
            self._means[power] = self._mean(self._shares(power), self._conditional_mean(power), far, self._signed)
        return self._noted(self._means[power]) + 0 * log_total

    def weighted_square(self, power: float, centre: np.ndarray) -> np.ndarray:
        """E[x^power (x - centre)^2]."""
        log_total, shares, (given, spread) = self.log_power(power), self._shares(power), self._conditional(power)
        squares = given - self._nodes.spread(centre)
        squares *= squares
        squares += spread
        return np.exp(log_total) * self._noted(self._mean(shares, squares, (power + 2) * self._far.log_size, True))

    def mean_log(self) -> np.ndarray:
        """E[log x]."""
        self.log_power(0.0)
        return self._noted(self._mean_log)

    def log_power(self, power: float) -> np.ndarray:
        """log E[x^power]."""
        if not power:
            return np.zeros(len(self.error))
        if power not in self._powers:
            self._powers[power], shares = self._log_mean(*self._power(power), self._ray(power * self._far.log_size))
            self._latest_shares = {power: shares}
        return self._noted(self._powers[power])

    def log_exponential(self, rate: float) -> np.ndarray:
        """log E[exp(rate x)]."""
        return self._noted(self._log_mean(*self._exponential(rate), self._ray(rate * self._far.value))[0])

    def log_inverse_exponential(self, rate: np.ndarray, power: float) -> np.ndarray:
        """log E[x^power exp(rate / x)], with a rate for each sample. E[x^power] must be finite."""
        return self._noted(self._log_mean(*self._inverse_exponential(rate, power), self._inverse_ray(rate, power))[0])

    def inverse_exponential_root(self, change: float, power: float, start: np.ndarray) -> np.ndarray:
        """The a at which E[x^power exp(change a / x)] = exp(change) E[x^power], searched for from log a = `start`."""
        owner, log_total = self._nodes.owner, self.log_power(power)
        if change > 0:
            # If the mean diverges at an estimate next to zero, there is no root to search for.
            start = start + 0 * self.log_inverse_exponential(change * 1e-12 * np.exp(start), power)
        if np.isnan(start).all():
            return start
        last, shares = np.full(len(start), np.nan), np.zeros(self._nodes.weight.shape)

        def miss_at(which: np.ndarray, log_root: np.ndarray) -> np.ndarray:
            nonlocal shares
            rate = np.zeros(len(start))
            rate[which] = change * np.exp(log_root)
            tilt, log_factor = self._inverse_exponential(rate, power)
            if len(which) == len(start):
                curve, shares = tilts.log_mean_curve(tilt, self._log_weight, owner, slice(None))
            else:
                blocks = np.flatnonzero(np.isin(owner, which, kind="table"))
                curve, shares[blocks] = tilts.log_mean_curve(tilt, self._log_weight, owner, blocks)
            # The logarithm of this is nearly a straight line in log a.
            last[which] = found = curve[0] + (log_factor - log_total)[which]
            slope = curve[1] / found
            return np.array([np.log(np.maximum(found / change, 1e-300)), slope, curve[2] / found - slope**2])

        root = np.exp(solve(miss_at, start, (-700.0, 700.0), 1e-7))
        # The last point tried is within half a percent of the root, so its terms show how good the rule is there.
        return self._noted(self._judged(root + 0 * last, shares, self._inverse_ray(change * root, power)))

    @functools.cached_property
    def _mean_log(self) -> _Mean:
        size = np.abs(self._far.log_size)
        far = batched(jnp.log1p)(np.where(size == np.inf, np.nan, size))
        return self._mean(self._nodes.weight, self._conditional_log(), far, True)

    @functools.cached_property
    def _log_weight(self) -> np.ndarray:
        return batched(jnp.log)(self._nodes.weight)

    def _shares(self, power: float) -> np.ndarray:
        """Each node's share of E[x^power]."""
        if not power:
            return self._nodes.weight
        if power not in self._latest_shares:
            self._latest_shares = {power: tilts.log_mean(self._power(power)[0], self._log_weight, self._nodes.owner)[1]}
        return self._latest_shares[power]

    def _power(self, power: float) -> _Integrand:
        return Tilt(tilts.linear, self._near.log_size, (power,)), 0.0

    def _exponential(self, rate: float) -> _Integrand:
        return Tilt(tilts.linear, self._near.value, (rate,)), 0.0

    def _inverse_exponential(self, rate: np.ndarray, power: float) -> _Integrand:
        return Tilt(tilts.inverse, self._near.log_size, (power, rate)), 0.0

    def _conditional(self, power: float) -> tuple[np.ndarray, np.ndarray | float]:
        """The mean and variance of x at each node, under the weight x^power."""
        return self._near.value, 0.0

    def _conditional_mean(self, power: float) -> np.ndarray:
        return self._conditional(power)[0]

    def _conditional_log(self) -> np.ndarray:
        return self._near.log_size

    def _log_mean(self, tilt: Tilt, log_factor: np.ndarray | float, ray: np.ndarray) -> tuple[_Mean, np.ndarray]:
        """The logarithm of a mean, and each node's share of it. Nothing is summed if it diverges for every sample."""
        if (ray != CONVERGES).all():
            return _Mean.diverging(ray), self._nodes.weight
        found, shares = tilts.log_mean(tilt, self._log_weight, self._nodes.owner)
        return self._judged(found + log_factor, shares, ray), shares

    def _mean(self, shares: np.ndarray, values: np.ndarray, far: np.ndarray, has_zeros: bool) -> _Mean:
        ray = self._ray(far)
        if (ray != CONVERGES).all():
            return _Mean.diverging(ray)
        nodes, terms = self._nodes, shares * values
        total = nodes.total(terms)
        if not np.isfinite(total).all():
            terms = np.where(nodes.weight > 0, terms, 0.0)
            total = nodes.total(terms)
        if not has_zeros:
            return self._judged(total, terms, ray)
        # The rule is judged on a positive function of the same growth. So a mean of both signs, which may be zero,
        # has its error relative to the mean size.
        if np.fmin.reduce(terms, None) < 0:
            size = nodes.total(np.abs(terms))
            terms = batched(_without_zeros)(terms, shares, size[nodes.owner], (total < size)[nodes.owner])
        else:
            terms += shares * nodes.spread(total)
        mean = self._judged(total, terms, ray)
        return mean._replace(error=2 * mean.error)

    def _ray(self, far: np.ndarray) -> np.ndarray:
        return diverging_ray(self._nodes.samples.layout, self._far_density, far)

    def _inverse_ray(self, rate: np.ndarray, power: float) -> np.ndarray:
        """A negative rate only makes the integrand of E[x^power] smaller."""
        ray = np.where(np.isnan(rate), INFINITE_VALUES, CONVERGES)
        if not (rate > 0).any():
            return ray
        far = power * self._far.log_size + rate[:, None] / np.maximum(self._far.value, 1e-300)
        return np.where(rate > 0, self._ray(far), ray)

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

    def _power(self, power: float) -> _Integrand:
        return super()._power(power)[0], self._log_gamma_power(power)

    def _exponential(self, rate: float) -> _Integrand:
        return Tilt(tilts.gamma_linear, self._near.value, (rate, self._shapes)), 0.0

    def _inverse_exponential(self, rate: np.ndarray, power: float) -> _Integrand:
        shapes = np.maximum(self._shapes + power, 1e-3)
        tilt = Tilt(tilts.gamma_inverse, self._near.log_size, (power, np.log(np.abs(rate))), shapes)
        # A gamma density falls only like a power at zero, so no positive rate has a finite mean.
        return tilt, np.where(rate > 0, np.inf, self._log_gamma_power(power))

    def _log_gamma_power(self, power: float) -> np.ndarray:
        from scipy.special import gammaln

        return np.where(self._shapes + power > 0, gammaln(self._shapes + power) - gammaln(self._shapes), np.inf)

    def _conditional(self, power: float) -> tuple[np.ndarray, np.ndarray]:
        mean = self._conditional_mean(power)
        return mean, mean * self._near.value

    def _conditional_mean(self, power: float) -> np.ndarray:
        return self._nodes.spread(self._shapes + power) * self._near.value

    def _conditional_log(self) -> np.ndarray:
        from scipy.special import digamma

        return self._near.log_size + self._nodes.spread(digamma(self._shapes))


class SurvivalMoments(_ConjugateMoments):
    """The means of powers of a reliability, which at each node is exp(-H g) with g ~ Gamma(shape, 1)."""

    @functools.cached_property
    def _cumulative_hazard(self) -> np.ndarray:
        return np.minimum(-self._near.log_size, 1e150)

    def _power(self, power: float) -> _Integrand:
        return Tilt(tilts.gamma_linear, self._cumulative_hazard, (-power, self._shapes)), 0.0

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


def _without_zeros(terms: Array, shares: Array, size: Array, signed: Array) -> Array:
    """A block's terms, lifted by their mean size so that they are smooth and positive."""
    return jnp.where(signed, jnp.sqrt((terms / size) ** 2 + shares**2), terms + shares * size)
