"""The distribution of one quantity under the posterior: its quantiles, its density and its shortest interval."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jpalt.base.numerics import Array
from jpalt.bayes.cloud import Cloud, weights_from
from jpalt.bayes.density import Chart
from jpalt.bayes.noise import noise_of
from jpalt.bayes.posterior_cdf import Life, Nodes, Noise, life_cdf, value_cdf
from jpalt.bayes.problem import in_lanes, lanes_for, with_axes
from jpalt.bayes.roots import solve
from jpalt.bayes.rules import Chains
from jpalt.model.targets import Function, Hazard, Parameter, Quantile, Target
from jpalt.runtime import kernel

_LOG_TIME_LIMIT = 690.0
# A quantile's error is that of its normal score, times this: at 2.5%, the error of its probability.
_TAIL_DENSITY = 0.06
# A derivative shows the ripple of the grid more.
_DENSITY_WIDENING = 1.2
_SPLITS = np.linspace(-7.0, 7.0, 7)


class Scale(NamedTuple):
    """The way from a scale without ends to a quantity, the way back, and the log of the first's derivative."""

    value: Callable[[Array], Array]
    coordinate: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]


class Marginal:
    """A distribution for each sample of a cloud, as a smooth sum over its points."""

    def __init__(
        self,
        cloud: Cloud,
        cdf: Callable[..., Array],
        inputs: Any,
        noise: Noise | None,
        scale: Scale,
        guess: tuple[Array, Array],
        limit: float = math.inf,
    ) -> None:
        self.scale, self._cdf, self._guess, self._limit = scale, cdf, guess, limit
        self._copies, grid = cloud.rule.copies, cloud.log_weight.shape[2:]
        self._lanes, self._blur, self._noise = lanes_for(math.prod(grid)), cloud.rule.blur, noise

        def by_copy(array: Array) -> Array:
            array = np.broadcast_to(array, (len(cloud.index), self._copies, *array.shape[2:]))
            return array.reshape(-1, *array.shape[2:])

        self._weight, self._inputs = jax.tree.map(by_copy, (weights_from(cloud.log_weight), inputs))
        # The blur errs at lower frequencies than the sum does, where the spectrum is far larger.
        self.error = self._least_error = np.maximum(cloud.error, 0.5 * _TAIL_DENSITY * np.sqrt(cloud.error))

    def _sums(self, which: Array, at: Array, widening: float = 1.0) -> Array:
        """The distribution function, the density and the last term of correction of some samples."""

        def some(lanes: Array) -> Array:
            samples = which[lanes // self._copies]
            rows = samples * self._copies + lanes % self._copies
            noise = self._noise and Noise(*(part[samples] for part in self._noise))
            nodes = Nodes(self._weight[rows], np.full(len(lanes), widening * self._blur), noise)
            return self._cdf(nodes, jax.tree.map(lambda array: array[rows], self._inputs), at[lanes // self._copies])

        return in_lanes(some, len(which) * self._copies, self._lanes).reshape(len(which), self._copies, 3).sum(1).T

    def coordinate_at(self, probability: Array) -> Array:
        """A quantile on the scale without ends."""
        from scipy.special import ndtri

        centre, spread = self._guess
        wanted, error = np.broadcast_to(ndtri(probability), centre.shape), np.zeros_like(centre)

        def miss_and_slope(which: Array, at: Array) -> tuple[Array, Array]:
            mass, density, last = self._sums(which, at)
            score = ndtri(np.clip(mass, 1e-13, 1 - 1e-13))
            error[which] = np.abs(last) / _bell(wanted[which])
            return score - wanted[which], np.where(np.abs(score) < 7, density / _bell(score), 0.0)

        found = solve(miss_and_slope, centre + spread * wanted, 2 * spread, self._limit, 0.02)
        self.error = np.maximum(self.error, _TAIL_DENSITY * error)
        return found

    def quantile(self, probability: Array) -> Array:
        """The value below which the quantity lies with this probability."""
        return self.scale.value(self.coordinate_at(probability))

    def density(self, value: float) -> Array:
        """The density at one value."""
        at = self.scale.coordinate(np.full(len(self.error), value))
        inside = np.isfinite(at)
        at = np.where(inside, at, 0.0)
        _, density, last = self._sums(np.arange(len(at)), at, _DENSITY_WIDENING)
        self.error = np.maximum(self.error, np.where(inside, np.abs(last), 0.0))
        return np.where(inside, np.maximum(density, 0.0) * np.exp(-self.scale.log_slope(at)), 0.0)

    def shortest(self, level: float) -> tuple[Array, Array]:
        """The shortest interval of this probability. It may reach an end of the quantity's range."""
        from scipy.special import expit

        def ends(split: Array) -> tuple[Array, Array]:
            return self.coordinate_at((1 - level) * expit(split)), self.coordinate_at(1 - (1 - level) * expit(-split))

        # Both ends are smooth in the logit of the lower tail's share, so a few splits show where the best lies.
        fine = np.linspace(_SPLITS[0], _SPLITS[-1], 281)
        lower, upper = (
            _interpolated(np.stack(end), level, fine, side)
            for side, end in zip((1, -1), zip(*map(ends, _SPLITS), strict=True), strict=True)
        )
        lengths = self.scale.value(upper) - self.scale.value(lower)
        self.error = self._least_error
        best = fine[np.argmin(np.where(np.isnan(lengths), np.inf, lengths), 0)]
        least, most = (self.scale.value(np.full(len(best), end)) for end in (-np.inf, np.inf))
        candidates = np.array(
            [
                [self.scale.value(end) for end in ends(best)],
                [least, self.quantile(level)],
                [self.quantile(1 - level), most],
            ]
        )
        lengths = candidates[:, 1] - candidates[:, 0]
        chosen = candidates[np.argmin(np.where(np.isnan(lengths), np.inf, lengths), 0), :, np.arange(len(best))]
        return chosen[:, 0], chosen[:, 1]


class Drawn:
    """The same, from equally weighted draws."""

    def __init__(self, coordinates: Array, scale: Scale) -> None:
        self.scale, self._sorted = scale, np.sort(coordinates, 1)
        self.error = np.zeros(len(coordinates))

    def quantile(self, probability: float) -> Array:
        return self.scale.value(
            self._sorted[:, min(int(probability * self._sorted.shape[1]), self._sorted.shape[1] - 1)]
        )

    def density(self, value: float) -> Array:
        """A normal kernel estimate on the scale without ends, with Silverman's bandwidth."""
        at, count = self.scale.coordinate(np.full(len(self.error), value)), self._sorted.shape[1]
        width = 0.9 * (self._sorted[:, 3 * count // 4] - self._sorted[:, count // 4]) / 1.34 * count**-0.2
        density = _bell((at[:, None] - self._sorted) / width[:, None]).mean(1) / width
        return np.where(np.isfinite(at), density * np.exp(-self.scale.log_slope(at)), 0.0)

    def shortest(self, level: float) -> tuple[Array, Array]:
        values, count = self.scale.value(self._sorted.T).T, self._sorted.shape[1]
        span = min(math.ceil(level * count), count - 1)
        lengths = values[:, span:] - values[:, : count - span]
        first, samples = np.argmin(np.where(np.isnan(lengths), np.inf, lengths), 1), np.arange(len(values))
        return values[samples, first], values[samples, first + span]


def marginal_of(cloud: Cloud, target: Target) -> Marginal | Drawn:
    """The posterior distribution of a target."""
    problem, drawn = cloud.problem, isinstance(cloud.rule, Chains)
    if isinstance(target, Quantile) and not drawn:
        history = None if target.change_time is None else (0.0, target.change_time)
        return life_of(cloud, history, 0, 0, math.log(-math.log1p(-target.at)))
    if isinstance(target, Function):
        cloud = cloud.expanded()
    sign = 0
    if isinstance(target, Parameter) and target.name in problem.kinds:
        # On its own chart a parameter's density is smooth even at the bounds of its prior.
        values, scale = (
            cloud.point[target.name],
            _on_chart(problem.chart(target.name, cloud.index), problem.kinds[target.name]),
        )
    else:
        values, scale = cloud.unbounded(target), _SCALES[target.range]
        if cloud.collapsed:
            sign = 1 if isinstance(target, Parameter | Hazard) else -1
    if drawn:
        return Drawn(cloud.flat(values), scale)
    weight, flat = cloud.flat(weights_from(cloud.log_weight)), cloud.flat(values)
    weight = weight * ((weight > 1e-3 * weight.max(1, keepdims=True)) & np.isfinite(flat))
    weight, flat = weight / weight.sum(1, keepdims=True), np.where(weight > 0, flat, 0.0)
    centre = (weight * flat).sum(1)
    variance, noise = (weight * (flat - centre[:, None]) ** 2).sum(1), None
    if sign:
        shape = problem.gamma_shape(cloud.index)
        noise = noise_of(shape, sign, 0, 0)
        centre, variance = centre + sign * np.log(shape), variance + noise.spread**2
    values = np.broadcast_to(np.clip(np.nan_to_num(values), -1e100, 1e100), cloud.log_weight.shape)
    return Marginal(cloud, kernel(value_cdf), values, noise, scale, (centre, np.sqrt(variance)))


def life_of(
    cloud: Cloud, history: tuple[Array, Array] | None, rank: int, size: Array, log_dose: float = 0.0
) -> Marginal:
    """When the `rank`-th of `size` units fails. A rank of zero asks when H has grown by a known dose.

    `history` is their age and their change time, or None for new units at use conditions.
    """
    problem, count = cloud.problem, len(cloud.index)
    age, change_time = (np.broadcast_to(each, count).astype(float) for each in history or (0.0, math.inf))
    noise = None
    if cloud.collapsed or rank:
        shape = problem.gamma_shape(cloud.index) if cloud.collapsed else np.ones(count)
        noise = noise_of(shape, -1 if cloud.collapsed else 0, rank, size)
    life = Life(cloud.params(), None, None, cloud.per_sample(np.full(count, log_dose)))
    if history is not None:
        life = life._replace(age=cloud.per_sample(age), change_time=cloud.per_sample(change_time))
    scale = Scale(lambda x: age + np.exp(x), lambda value: np.log(value - age), lambda x: x)
    guess = np.log(problem.pick(problem.duration, cloud.index)), np.ones(count)
    return Marginal(cloud, kernel(life_cdf, problem.model), life, noise, scale, guess, _LOG_TIME_LIMIT)


def _on_chart(chart: Chart, kind: str) -> Scale:
    def value(x: Array) -> Array:
        return np.where(np.isinf(x), np.where(x > 0, chart.high, chart.low), chart.value(kind, x, np))

    return Scale(value, lambda value: chart.coordinate(kind, value, np), lambda x: chart.log_slope(kind, x, np))


_SCALES = {
    "real": Scale(lambda x: x, lambda value: value, np.zeros_like),
    "positive": Scale(np.exp, np.log, lambda x: x),
    "probability": Scale(
        lambda x: np.exp(-np.exp(-x)), lambda value: -np.log(-np.log(value)), lambda x: -x - np.exp(-x)
    ),
}


def _bell(score: Array) -> Array:
    return np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)


def _interpolated(ends: Array, level: float, splits: Array, side: int) -> Array:
    """An end of the interval at many splits, by a spline in its normal score through its values at a few."""
    from scipy.interpolate import CubicSpline
    from scipy.special import expit, ndtri

    known, wanted = (side * ndtri((1 - level) * expit(side * each)) for each in (_SPLITS, splits))
    basis = CubicSpline(known, np.eye(len(known)))(wanted)
    return sum(with_axes(column, 1) * end for column, end in zip(basis.T, np.clip(ends, -1e300, 1e300), strict=True))
