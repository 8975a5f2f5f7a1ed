"""The marginal posterior distribution of a target, from its values at the nodes."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend import batched
from jpalt.base.arrays import Array
from jpalt.bayes.batch import picked
from jpalt.bayes.integration.conditional_laws import Convolution, RandomTerm, series_below
from jpalt.bayes.integration.cosine_series import Series, series_of
from jpalt.bayes.integration.distributions import (
    LEAST_PROBABILITY,
    Distribution,
    Empirical,
    Scale,
    SearchScale,
    Smooth,
    Tabulated,
    quantile_error,
)
from jpalt.bayes.integration.draws import Draws, WeightedDraws
from jpalt.bayes.integration.nodes import TINY, Nodes
from jpalt.bayes.integration.roots import solve_in_kernel
from jpalt.model.targets import Hazard, Parameter, Reliability, Target

# By a target's range. The coordinates are those of `Target.unbounded`.
_SCALES = {
    "real": Scale(value=lambda x: x, coordinate=lambda value: value, log_slope=np.zeros_like),
    "positive": Scale(value=np.exp, coordinate=np.log, log_slope=lambda x: x),
    "probability": Scale(
        value=lambda x: np.exp(-np.exp(-x)),
        coordinate=lambda value: -np.log(-np.log(value)),
        log_slope=lambda x: -x - np.exp(-x),
    ),
}
# Less mass than this at an infinite value is rounding.
_LEAST_ATOM = 1e-9


def multiplier_power(conjugate: str | None, target: Target) -> int | None:
    """What a target's coordinate gains from the log of the conjugate multiplier; None if no multiple of it."""
    if conjugate is None or isinstance(target, Parameter):
        return int(target.name == conjugate)
    if isinstance(target, Hazard):
        return 1
    return -1 if isinstance(target, Reliability) else None


def marginal_of(nodes: Nodes, target: Target) -> Distribution:
    """The posterior distribution of a target. That of a parameter is made once, and holds on to no nodes."""
    if not isinstance(target, Parameter):
        return _marginal_of(nodes, target)
    if target not in nodes.marginals:
        nodes.marginals[target] = _marginal_of(nodes.enough_for(target), target)
    return nodes.marginals[target]


def series_terms(nodes: Nodes) -> int:
    """Enough terms for the frequencies that the nodes can show. There are few counts, since each is compiled."""
    fineness = nodes.refinement + (len(nodes.samples.layout.free) < 2)
    if fineness < 1:
        return 48
    return 96 if fineness < 3 else 192


class _OfSeries(Smooth):
    """A distribution that is a cosine series.

    Args:
        series: The series.
        scale: Between its coordinate and the target.
        weight_error: What the weights add to the error of a probability p, over sqrt(p (1 - p)).
        atom_errors: The errors of the masses at minus and plus infinity, as (2, samples).
    """

    def __init__(
        self, series: Series[np.ndarray], scale: Scale, weight_error: np.ndarray, atom_errors: np.ndarray
    ) -> None:
        super().__init__(scale, series.map.value(np.full(len(weight_error), np.pi / 2)), series.map.spread)
        self._series = series
        self._weight_error = weight_error
        self._atom_errors = atom_errors

    def cdf(self, which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        probability = series_below(self._series, which, at)
        return probability, self._series.error[which] + self._error_of_nodes(probability, which)

    def _coordinate_at(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtri

        by_sample = jax.tree.map(np.transpose, self._series), SearchScale(self._centre, self._spread)
        is_asked = ~np.isnan(probability)
        found = np.full(probability.shape, np.nan)
        if is_asked.any():
            arguments = picked(by_sample, np.nonzero(is_asked)[-1])
            found[is_asked] = batched(_quantile_of_series)(*arguments, ndtri(probability[is_asked]))
        error = self._series.error + self._error_of_nodes(probability, slice(None))
        return found, quantile_error(error, probability)

    def _error_of_nodes(self, probability: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        error = self._weight_error[which] * np.sqrt(np.abs(probability * (1 - probability)))
        if not self._atom_errors.any():
            return error
        # Where a target becomes infinite, it runs through all its large values between two nodes, and the series
        # does not see that. So a probability is in doubt unless several such cells lie between it and that edge.
        below = self._series.below[which]
        edges = below, below + self._series.coefficients[0][which]
        for edge, cell in zip(edges, self._atom_errors[:, which], strict=True):
            error = error + cell * np.exp(-np.abs(probability - edge) / np.maximum(cell, TINY))
        return error


class _WithGammaTerm(_OfSeries):
    """A cosine series, plus or minus the logarithm of the conjugate multiplier's gamma variable."""

    def __init__(
        self,
        series: Series[np.ndarray],
        scale: Scale,
        weight_error: np.ndarray,
        atom_errors: np.ndarray,
        term: RandomTerm,
    ) -> None:
        super().__init__(series, scale, weight_error, atom_errors)
        self._centre = self._centre + term.middle
        self._spread = np.hypot(self._spread, term.spread)
        self._convolution = Convolution(series, term)

    def cdf(self, which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        probability, error = self._convolution(which, at)
        return probability, error + self._error_of_nodes(probability, which)

    def _coordinate_at(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return Smooth._coordinate_at(self, probability)


def _marginal_of(nodes: Nodes, target: Target) -> Distribution:
    layout = nodes.samples.layout
    sign = multiplier_power(layout.conjugate, target) if nodes.collapsed else 0
    if sign is None:
        nodes = nodes.expanded()
    # On its own coordinate a parameter's density is smooth even at the bounds of its prior.
    is_free = isinstance(target, Parameter) and target.name in layout.free
    values = nodes.coordinate(target.name) if is_free else nodes.unbounded(target)
    scale = _scale_of_parameter(nodes, target.name) if is_free else _SCALES[target.range]
    if isinstance(nodes, Draws):
        return Empirical(nodes.by_sample(values), scale)
    if isinstance(nodes, WeightedDraws):
        return Tabulated(nodes.by_sample(values), nodes.by_sample(nodes.weight), scale, nodes.probability_error)

    centre, spread = nodes.bulk_of(target.name) if is_free else nodes.bulk(values)
    series = series_of(nodes, values, centre, spread, series_terms(nodes))
    errors = nodes.probability_error, _atom_errors(nodes, values, series)
    if not sign:
        return _OfSeries(series, scale, *errors)
    return _WithGammaTerm(series, scale, *errors, RandomTerm.of(nodes.samples.gamma_shape(nodes.index), sign))


def _atom_errors(nodes: Nodes, values: np.ndarray, series: Series[np.ndarray]) -> np.ndarray:
    """The errors of the masses at minus and plus infinity. On a grid, each is about the weight of one cell."""
    errors = np.zeros((2, len(nodes.index)))
    masses = series.below, 1 - series.below - series.coefficients[0]
    for error, mass, is_there in zip(errors, masses, (np.isneginf, np.isposinf), strict=True):
        has_atom = mass > _LEAST_ATOM
        if has_atom.any():
            relative, _ = nodes.errors(np.where(is_there(values), nodes.weight, 0.0))
            error[has_atom] = (mass * np.minimum(relative, 1.0))[has_atom]
    return errors


def _quantile_of_series(series: Series[Array], search: SearchScale, score: Array) -> Array:
    """The coordinate at which one sample's series has a normal score."""

    def miss_at(z: Array) -> Array:
        below = series.below_angle(series.map.angle(search.coordinate(z)))
        below = jnp.clip(below, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
        return math.sqrt(2) * lax.erf_inv(2 * below - 1) - score

    limits = search.limits(Smooth.limit)
    return search.coordinate(solve_in_kernel(miss_at, jnp.clip(score, *limits), limits, Smooth.close))


def _scale_of_parameter(nodes: Nodes, name: str) -> Scale:
    samples = nodes.samples
    bijector = samples.bijector(name, nodes.index)
    low = samples.pick(samples.priors[name].low, nodes.index)
    high = samples.pick(samples.priors[name].high, nodes.index)

    def value(x: np.ndarray) -> np.ndarray:
        inside = np.exp(bijector.real(x)) if bijector.record.is_positive else bijector.real(x)
        return np.where(np.isinf(x), np.where(x > 0, high, low), np.clip(inside, low, high))

    def log_slope(x: np.ndarray) -> np.ndarray:
        return np.asarray(bijector.log_jacobian(x) + bijector.log_width)

    return Scale(value, bijector.coordinate, log_slope)
