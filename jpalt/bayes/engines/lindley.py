"""Lindley's approximation to a posterior mean.

With L the log-likelihood, r the log prior and s the inverse of the observed information, all at the maximum likelihood
estimate, and with subscripts for derivatives,

    E[g] = g + sum (g_ij + 2 g_i r_j) s_ij / 2 + sum L_ijk s_ij s_kl g_l / 2.

That is g, plus its slope along one shift of the parameters, plus half its second derivatives along the columns of a
root of s. The shift and the root belong to the sample, so each target needs only a few directional derivatives, and
each function of a target only the chain rule.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend import Ragged, batched, over_rows
from jpalt.base.arrays import Array, Numeric
from jpalt.bayes.batch import for_each, picked
from jpalt.bayes.density import Layout, Sample, joint_log_prior, log_jacobian, log_prior, params_at
from jpalt.bayes.density.triangular import cholesky, inverse_of_lower
from jpalt.bayes.engines.approximations import ApproximateMoments, Approximation
from jpalt.bayes.integration import checked
from jpalt.bayes.integration.survey import Survey
from jpalt.bayes.integration.tails import Tails
from jpalt.likelihood.fitting import fit_batch
from jpalt.likelihood.terms import row_terms
from jpalt.model.observations import Observations
from jpalt.model.parameters import Params
from jpalt.model.targets import Target


class _Expansion(NamedTuple):
    """The maximum likelihood estimate of the free parameters, the shift, and the columns of a root of s as rows."""

    estimate: Any
    shift: Any
    directions: Any


class _OfTarget(NamedTuple):
    """A target at the estimate, what the formula adds to that, and its variance by the delta method."""

    value: Any
    drift: Any
    variance: Any


class Lindley(Approximation):
    """The samples' layout must have no conjugate multiplier."""

    method = "lindley"
    title = "Lindley's approximation"
    unresolved = (
        "Lindley's approximation breaks down: the likelihood has no maximum within the priors' range, or the "
        "correction takes a mean out of its range.",
        "Use the default method.",
    )

    def __init__(self, survey: Survey) -> None:
        super().__init__(survey)
        samples = self.samples
        model = samples.model
        found = fit_batch(model, samples.likelihood_rows, samples.fixed, samples.batch, search="thorough")
        estimate = dict(zip(model.parameters, found.params, strict=True))
        free = [estimate[name] for name in samples.layout.free]
        self._expansion = for_each(batched(_expand, samples.layout)(samples.sample, free), samples.count)

    def _moments(self, index: np.ndarray, target: Target, tails: Tails) -> ApproximateMoments:
        samples = self.samples
        fixed, expansion = picked((samples.sample.fixed, self._expansion), index)
        found = batched(_of_target, samples.layout)(jax.tree.map(np.atleast_1d, target), fixed, expansion)
        return _LindleyMoments(tails, for_each(found, len(index)), target)


class _LindleyMoments(ApproximateMoments):
    def __init__(self, tails: Tails, x: _OfTarget, target: Target) -> None:
        super().__init__(tails, len(x.value))
        self._x = x
        self._range = target.range

    def expect(self, function: Callable[..., Array], *numbers: np.ndarray | float) -> np.ndarray:
        by_sample = self._for_each_sample(numbers)
        ray = self._tails.diverging_ray(checked.of_function(function, by_sample))
        return self._checked(*self._mean(function, *by_sample), ray)

    def weighted_mean(self, power: float) -> np.ndarray:
        if self._range == "real":
            mean, error = self._mean(jnp.positive)
            return self._checked(mean, error, self._tails.diverging_ray(checked.of_power(1.0)))
        return np.exp(self.log_power(power + 1) - self.log_power(power))

    def weighted_square(self, power: float, centre: np.ndarray) -> np.ndarray:
        found, _ = self._mean(_weighted_square, power, centre) if power else self._mean(_square, centre)
        ray = self._tails.diverging_ray(checked.of_power(power + 2))
        # Its leading term is next to nothing, so the size of the correction says nothing of its error.
        return self._checked(np.where(found >= 0, found, np.nan), np.zeros(len(found)), ray)

    def mean_log(self) -> np.ndarray:
        x = self._x
        correction = x.drift / x.value - x.variance / x.value**2 / 2
        ray = self._tails.diverging_ray(checked.of_logarithm)
        return self._checked(np.log(x.value) + correction, np.abs(correction), ray)

    def _log_mean(
        self, power: float = 0.0, rate: float = 0.0, inverse_rate: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        log_leading, correction = batched(_of_logarithm)(self._x, power, rate, inverse_rate)
        return log_leading + np.log1p(correction), np.abs(correction)

    def _mean(self, function: Callable[..., Array], *numbers: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        leading, correction, spread = batched(_of_function, function)(self._x, *numbers)
        # A mean of both signs may be zero, so the correction is measured against its spread as well.
        return leading + correction, np.abs(correction) / np.hypot(leading, spread)


def log_tilt(x: Array, power: Array, rate: Array, inverse_rate: Array) -> Array:
    """log(x^power exp(rate x + inverse_rate / x)). With `rate` alone, x may be zero or negative."""
    positive = jnp.where((power == 0) & (inverse_rate == 0), 1.0, x)
    return power * jnp.log(positive) + rate * x + inverse_rate / positive


def _square(x: Array, centre: Array) -> Array:
    return (x - centre) ** 2


def _weighted_square(x: Array, power: Array, centre: Array) -> Array:
    return x**power * (x - centre) ** 2


def _expand(layout: Layout, sample: Sample, estimate: list[Array]) -> _Expansion:
    """One sample's expansion. It is NaN without an estimate, or with one outside the priors' range."""
    at = jnp.stack(estimate)
    size = len(at)
    axes = jnp.eye(size)

    def derivatives(first: Array, second: Array, third: Array) -> tuple[Array, Array]:
        """Of the log-likelihood: along the first two directions, and along all three."""
        assert isinstance(sample.rows, Ragged)

        def of_row(row: Observations) -> tuple[Array, Array]:
            def log_likelihood(values: Array) -> Array:
                gain, loss = row_terms(layout.model, _params(layout, sample.fixed, values), row)
                return gain - loss

            return jax.jvp(_along(_along(log_likelihood, first), second), (at,), (third,))

        return over_rows(of_row, sample.rows)

    def over_pairs(entry: Callable[[Array, Array], Array]) -> Array:
        return lax.map(lambda k: entry(k // size, k % size), jnp.arange(size * size)).reshape(size, size)

    information = -over_pairs(lambda i, j: derivatives(axes[i], axes[j], axes[j])[0])
    directions = inverse_of_lower(cholesky(information))
    skewness = over_pairs(lambda k, m: derivatives(directions[m], directions[m], axes[k])[1]).sum(1)

    def log_prior_of_values(values: Array) -> Array:
        point = [sample.bijectors[name].coordinate(value) for name, value in zip(layout.free, values, strict=True)]
        independent = log_prior(layout, sample, point) - log_jacobian(layout, sample, point)
        return independent + joint_log_prior(layout, params_at(layout, sample, point))

    prior, prior_slope = lax.map(lambda axis: jax.jvp(log_prior_of_values, (at,), (axis,)), axes)
    force = jnp.where(jnp.isfinite(prior), prior_slope + skewness / 2, jnp.nan)
    shift = (directions * (directions * force).sum(1)[:, None]).sum(0)
    return _Expansion(at, shift, directions)


def _of_target(layout: Layout, target: Target, fixed: Params, expansion: _Expansion) -> _OfTarget:
    def value_of(values: Array) -> Array:
        return jnp.asarray(target.value(layout.model, _params(layout, fixed, values)), float)

    def slope_and_bend(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(_along(value_of, direction), (expansion.estimate,), (direction,))

    value, shifted = jax.jvp(value_of, (expansion.estimate,), (expansion.shift,))
    slopes, bends = lax.map(slope_and_bend, expansion.directions)
    return _OfTarget(value, drift=shifted + bends.sum() / 2, variance=(slopes**2).sum())


def _of_function(function: Callable[..., Array], x: _OfTarget, *numbers: Array) -> tuple[Array, Array, Array]:
    """A function of a target at the estimate, the correction to it, and its standard deviation."""
    value, slope, bend = _two_derivatives(lambda at: checked.applied(function, at, *numbers), x.value)
    return value, slope * x.drift + bend * x.variance / 2, jnp.abs(slope) * jnp.sqrt(x.variance)


def _of_logarithm(x: _OfTarget, power: Array, rate: Array, inverse_rate: Array) -> tuple[Array, Array]:
    """`log_tilt` at the estimate, and the relative correction to its exponential, which might itself overflow."""
    value, slope, bend = _two_derivatives(lambda at: log_tilt(at, power, rate, inverse_rate), x.value)
    return value, slope * x.drift + (bend + slope**2) * x.variance / 2


def _two_derivatives(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    one = jnp.ones(())
    (value, slope), (_, bend) = jax.jvp(lambda at: jax.jvp(function, (at,), (one,)), (x,), (one,))
    return value, slope, bend


def _along(function: Callable[[Array], Array], direction: Array) -> Callable[[Array], Array]:
    """The derivative of a function along a direction."""
    return lambda at: jax.jvp(function, (at,), (direction,))[1]


def _params(layout: Layout, fixed: Params, values: Array) -> dict[str, Numeric]:
    return {**fixed, **dict(zip(layout.free, values, strict=True))}
