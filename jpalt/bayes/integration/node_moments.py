"""Posterior means as sums over weighted nodes."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Array
from jpalt.bayes.integration import checked, tilts
from jpalt.bayes.integration.checked import INFINITE_VALUES, CheckedMoments, Findings, Mean
from jpalt.bayes.integration.divergence import CONVERGES
from jpalt.bayes.integration.marginals import multiplier_power
from jpalt.bayes.integration.nodes import TINY, Nodes, Values
from jpalt.bayes.integration.roots import solve
from jpalt.bayes.integration.tails import LogSize, Tails
from jpalt.bayes.integration.tilts import Tilt
from jpalt.model.targets import Target

# The limits of the search for the logarithm of an estimate, and the miss that it may leave.
LOG_ROOT_LIMITS = (-700.0, 700.0)
ROOT_MISS = 1e-7


class _Integrand(NamedTuple):
    """A function's conditional mean at each node: exp(tilt), times a factor that all of a sample's nodes share."""

    tilt: Tilt
    log_factor: np.ndarray | float = 0.0


class NodeMoments(CheckedMoments):
    """The means of a target that has one value at each node."""

    def __init__(self, nodes: Nodes, tails: Tails, target: Target) -> None:
        self._all_nodes = nodes
        self._nodes = nodes.enough_for(target)
        super().__init__(tails, self._nodes.error)
        self._target = target
        self._x = Values(self._nodes, target)
        self._powers: dict[float, Mean] = {}
        self._weighted_means: dict[float, Mean] = {}
        # Only those of the latest power are kept, so that their memory is used again while it is in the cache.
        self._latest_shares: dict[float, np.ndarray] = {}

    def expect(self, function: Callable[..., Array], *numbers: np.ndarray | float) -> np.ndarray:
        nodes = self._nodes
        by_sample = self._for_each_sample(numbers)
        values = batched(checked.applied, function)(self._x.value, *(each[nodes.owner] for each in by_sample))
        log_size = checked.of_function(function, by_sample)
        return self._noted(self._mean(nodes.weight, values, log_size, has_zeros=True))

    def weighted_mean(self, power: float) -> np.ndarray:
        log_total = self.log_power(power)
        if power not in self._weighted_means:
            self._weighted_means[power] = self._mean(
                self._shares(power),
                self._conditional_mean(power),
                checked.of_power(power + 1),
                has_zeros=self._target.range == "real",
                log_unit=log_total,
            )
        mean = self._noted(self._weighted_means[power])
        return np.where(np.isnan(log_total), np.nan, mean)

    def weighted_square(self, power: float, centre: np.ndarray) -> np.ndarray:
        log_total = self.log_power(power)
        mean, variance = self._conditional(power)
        squares = mean - self._nodes.spread(centre)
        squares *= squares
        squares += variance
        log_size = checked.of_power(power + 2)
        found = self._mean(self._shares(power), squares, log_size, has_zeros=True, log_unit=log_total)
        return np.exp(log_total) * self._noted(found)

    def mean_log(self) -> np.ndarray:
        return self._noted(self._mean_log)

    def log_power(self, power: float) -> np.ndarray:
        if not power:
            return np.zeros(len(self._nodes.index))
        if power not in self._powers:
            log_size = checked.of_power(power)
            ray = self._tails.diverging_ray(log_size)
            self._powers[power], shares = self._log_mean(self._power(power), ray, log_size)
            self._latest_shares = {power: shares}
        return self._noted(self._powers[power])

    def log_exponential(self, rate: float) -> np.ndarray:
        log_size = checked.of_exponential(rate)
        ray = self._tails.diverging_ray(log_size)
        return self._noted(self._log_mean(self._exponential(rate), ray, log_size)[0])

    def log_inverse_exponential(self, rate: np.ndarray, power: float) -> np.ndarray:
        log_size = checked.of_inverse_exponential(rate, power) if (rate > 0).any() else None
        ray = self._inverse_ray(rate, power)
        return self._noted(self._log_mean(self._inverse_exponential(rate, power), ray, log_size)[0])

    def inverse_exponential_root(self, change: float, power: float, start: np.ndarray) -> np.ndarray:
        owner = self._nodes.owner
        log_total = self.log_power(power)
        if change > 0:
            # If the mean diverges at an estimate next to zero, there is no root to search for.
            at_zero = self.log_inverse_exponential(change * 1e-12 * np.exp(start), power)
            start = np.where(np.isfinite(at_zero), start, np.nan)
        if np.isnan(start).all():
            return start
        last = np.full(len(start), np.nan)
        shares = np.zeros(self._nodes.weight.shape)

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
            found = curve[0] + (log_factor - log_total)[which]
            last[which] = found
            # The logarithm of what is found is nearly a straight line in log a.
            slope = curve[1] / found
            return np.array([np.log(np.maximum(found / change, TINY)), slope, curve[2] / found - slope**2])

        root = np.exp(solve(miss_at, start, LOG_ROOT_LIMITS, ROOT_MISS))
        root = np.where(np.isfinite(last), root, np.nan)
        # The last point tried is within half a percent of the root, so its terms show how good the rule is there.
        table_error = self._inverse_exponential(change * root, power).tilt.table_error
        mean = self._judged(root, shares, self._inverse_ray(change * root, power), least_error=table_error)
        if change > 0:
            mean = self._with_far_tail(mean, checked.of_inverse_exponential(change * root, power), change + log_total)
        return self._noted(mean)

    @functools.cached_property
    def _mean_log(self) -> Mean:
        return self._mean(self._nodes.weight, self._conditional_log(), checked.of_logarithm, has_zeros=True)

    @functools.cached_property
    def _log_weight(self) -> np.ndarray:
        return batched(jnp.log)(self._nodes.weight)

    def _shares(self, power: float) -> np.ndarray:
        """Each node's share of E[x^power]."""
        if not power:
            return self._nodes.weight
        if power not in self._latest_shares:
            _, shares = tilts.log_mean(self._power(power).tilt, self._log_weight, self._nodes.owner)
            self._latest_shares = {power: shares}
        return self._latest_shares[power]

    def _power(self, power: float) -> _Integrand:
        return _Integrand(Tilt(tilts.linear, self._x.log_size, (power,)))

    def _exponential(self, rate: float) -> _Integrand:
        return _Integrand(Tilt(tilts.linear, self._x.value, (rate,)))

    def _inverse_exponential(self, rate: np.ndarray, power: float) -> _Integrand:
        return _Integrand(Tilt(tilts.inverse, self._x.log_size, (power, rate)))

    def _conditional(self, power: float) -> tuple[np.ndarray, np.ndarray | float]:
        """The mean and variance of x at each node, under the weight x^power."""
        return self._x.value, 0.0

    def _conditional_mean(self, power: float) -> np.ndarray:
        return self._conditional(power)[0]

    def _conditional_log(self) -> np.ndarray:
        return self._x.log_size

    def _log_mean(self, integrand: _Integrand, ray: np.ndarray, log_size: LogSize | None) -> tuple[Mean, np.ndarray]:
        """The logarithm of a mean, and each node's share of it. Nothing is summed if it diverges for every sample."""
        if (ray != CONVERGES).all():
            return Mean.diverging(ray), self._nodes.weight
        found, shares = tilts.log_mean(integrand.tilt, self._log_weight, self._nodes.owner)
        mean = self._judged(found + integrand.log_factor, shares, ray, least_error=integrand.tilt.table_error)
        if log_size is not None:
            mean = self._with_far_tail(mean, log_size, mean.value)
        return mean, shares

    def _mean(
        self,
        shares: np.ndarray,
        values: np.ndarray,
        log_size: LogSize,
        has_zeros: bool,
        log_unit: np.ndarray | float = 0.0,
    ) -> Mean:
        """The sum of `shares` times `values`. Times exp(`log_unit`), it is the mean that `log_size` describes."""
        ray = self._tails.diverging_ray(log_size)
        if (ray != CONVERGES).all():
            return Mean.diverging(ray)
        nodes = self._nodes
        terms = shares * values
        total = nodes.total(terms)
        if not np.isfinite(total).all():
            terms = np.where(nodes.weight > 0, terms, 0.0)
            total = nodes.total(terms)
        size = total
        if has_zeros:
            # The rule is judged on a positive function of the same growth. So a mean of both signs, which may be
            # zero, has its error relative to the mean size.
            if np.fmin.reduce(terms, None) < 0:
                size = nodes.total(np.abs(terms))
                terms = batched(_without_zeros)(terms, shares, size[nodes.owner], (total < size)[nodes.owner])
            else:
                terms += shares * nodes.spread(total)
        mean = self._judged(total, terms, ray, error_factor=2.0 if has_zeros else 1.0)
        return self._with_far_tail(mean, log_size, np.where(np.isnan(mean.value), np.nan, np.log(size) + log_unit))

    def _judged(
        self,
        result: np.ndarray,
        terms: np.ndarray,
        ray: np.ndarray,
        error_factor: float = 1.0,
        least_error: np.ndarray | float = 0.0,
    ) -> Mean:
        """A result with the error of the sum of its terms, unless it diverges."""
        ray = np.where((ray == CONVERGES) & ~np.isfinite(result), INFINITE_VALUES, ray)
        is_finite = ray == CONVERGES
        error, boundary = np.where(is_finite, self._nodes.errors(terms), 0.0)
        findings = Findings(ray, error_factor * error + is_finite * least_error, boundary, beyond=np.zeros(len(ray)))
        return Mean(np.where(is_finite, result, np.nan), findings)

    def _with_far_tail(self, mean: Mean, log_size: LogSize, log_mean: np.ndarray) -> Mean:
        beyond = self._tails.share_beyond(self._all_nodes, log_size, log_mean)
        ray, error, boundary, _ = mean.findings
        return Mean(mean.value, Findings(ray, error + beyond, boundary + beyond, beyond))


class _ConjugateMoments(NodeMoments):
    """Rao-Blackwellisation: the target is random at each node, and its conditional means have closed forms."""

    def expect(self, function: Callable[..., Array], *numbers: np.ndarray | float) -> np.ndarray:
        """A function of the user's has no closed form, so the multiplier gets an axis."""
        general = NodeMoments(self._all_nodes.expanded(), self._tails, self._target)
        value = general.expect(function, *numbers)
        return self._noted(Mean(value, general.findings))

    @functools.cached_property
    def _shapes(self) -> np.ndarray:
        return self._nodes.samples.gamma_shape(self._nodes.index)


class GammaMoments(_ConjugateMoments):
    """The means of a target proportional to a conjugate multiplier: each node's value times Gamma(shape, 1)."""

    def _power(self, power: float) -> _Integrand:
        return _Integrand(super()._power(power).tilt, self._log_gamma_power(power))

    def _exponential(self, rate: float) -> _Integrand:
        return _Integrand(Tilt(tilts.gamma_linear, self._x.value, (rate, self._shapes)))

    def _inverse_exponential(self, rate: np.ndarray, power: float) -> _Integrand:
        shapes = np.maximum(self._shapes + power, 1e-3)
        tilt = Tilt(tilts.gamma_inverse, self._x.log_size, (power, np.log(np.abs(rate))), shapes)
        # A gamma density falls only like a power at zero, so no positive rate has a finite mean.
        return _Integrand(tilt, np.where(rate > 0, np.inf, self._log_gamma_power(power)))

    def _log_gamma_power(self, power: float) -> np.ndarray:
        from scipy.special import gammaln

        shapes = self._shapes
        return np.where(shapes + power > 0, gammaln(shapes + power) - gammaln(shapes), np.inf)

    def _conditional(self, power: float) -> tuple[np.ndarray, np.ndarray]:
        mean = self._conditional_mean(power)
        return mean, mean * self._x.value

    def _conditional_mean(self, power: float) -> np.ndarray:
        return self._nodes.spread(self._shapes + power) * self._x.value

    def _conditional_log(self) -> np.ndarray:
        from scipy.special import digamma

        return self._x.log_size + self._nodes.spread(digamma(self._shapes))


class SurvivalMoments(_ConjugateMoments):
    """The means of powers of a reliability, which at each node is exp(-H g) with g ~ Gamma(shape, 1)."""

    @functools.cached_property
    def _cumulative_hazard(self) -> np.ndarray:
        return np.minimum(-self._x.log_size, 1e150)

    def _power(self, power: float) -> _Integrand:
        return _Integrand(Tilt(tilts.gamma_linear, self._cumulative_hazard, (-power, self._shapes)))

    def _conditional(self, power: float) -> tuple[np.ndarray, np.ndarray]:
        shape = self._nodes.spread(self._shapes)
        hazard = self._cumulative_hazard / (1 + power * self._cumulative_hazard)
        mean = np.exp(-shape * np.log1p(hazard))
        mean_square = np.exp(-shape * np.log1p(2 * hazard))
        # The variance is a small difference of those two, so it is taken from the logarithm of their ratio.
        log_ratio = shape * np.log1p(hazard**2 / (1 + 2 * hazard))
        return mean, mean_square * -np.expm1(-log_ratio)

    def _conditional_log(self) -> np.ndarray:
        return -self._nodes.spread(self._shapes) * self._cumulative_hazard


def collapsed_moments(conjugate: str | None, target: Target, means: str) -> type[NodeMoments] | None:
    """What takes a target's means with the multiplier integrated out; None if that needs an axis of its own.

    `means` is the kind of mean that is wanted, as in `Loss.means`.
    """
    power = multiplier_power(conjugate, target)
    if power == 0:
        return NodeMoments
    if power == 1 and means != "any":
        return GammaMoments
    if power == -1 and means == "powers":
        return SurvivalMoments
    return None


def _without_zeros(terms: Array, shares: Array, size: Array, is_signed: Array) -> Array:
    """A block's terms, lifted by their mean size so that they are smooth and positive."""
    return jnp.where(is_signed, jnp.sqrt((terms / size) ** 2 + shares**2), terms + shares * size)
