"""The distribution of one quantity under the posterior: its quantiles, its density and its shortest interval."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from jpalt.bayes.integration.conditional_laws import Noise, noise_of, with_noise
from jpalt.bayes.integration.cosine_series import series_of
from jpalt.bayes.integration.draws import Draws
from jpalt.bayes.integration.nodes import Nodes
from jpalt.bayes.integration.roots import solve
from jpalt.bayes.integration.rule import EVEN_WIDTH
from jpalt.model.targets import Hazard, Parameter, Reliability, Target

# From the numbers of some samples and a coordinate for each to the probability below it, and that one's error.
Cdf: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# A quantile's error is that of its normal score, times this: at 2.5%, the error of its probability.
_TAIL_DENSITY = 0.06
_SPLITS = np.linspace(-7.0, 7.0, 7)
_NEARBY = 0.25


class Scale(NamedTuple):
    """The way from a coordinate to a quantity, the way back, and the log of the first's slope. Samples are last."""

    value: Callable[[np.ndarray], np.ndarray]
    coordinate: Callable[[np.ndarray], np.ndarray]
    log_slope: Callable[[np.ndarray], np.ndarray]


class Distribution(Protocol):
    """A distribution for each sample. Its methods take and give arrays with the samples last, and NaN asks for nothing.

    Each gives the indicator of its error too.
    """

    def quantile(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    def density(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    def shortest(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...


class Marginal:
    """A distribution for each sample. Its methods take and give arrays with the samples last, and NaN asks for nothing.

    Each gives an estimate of its error too.
    """

    def __init__(
        self, cdf: Cdf, scale: Scale, centre: np.ndarray, spread: np.ndarray, limit: float = 1e100, close: float = 1e-7
    ) -> None:
        self._cdf, self._scale, self._centre, self._spread = cdf, scale, centre, spread
        self._limit, self._close = limit, close

    def quantile(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value below which the quantity lies with this probability."""
        found, error = self._coordinate_at(probability)
        return self._scale.value(found), error

    def density(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The density, as the slope of the normal score, which is nearly straight."""
        at = self._scale.coordinate(value)
        inside = np.isfinite(at)
        which, x = np.nonzero(inside)[-1], at[inside]
        step = 0.01 * np.hypot(self._spread[which], (x - self._centre[which]) / EVEN_WIDTH)
        (low, error), (high, _) = (_score(self._cdf, which, x + side * step) for side in (-1, 1))
        found = np.zeros((2, *at.shape))
        found[:, inside] = np.maximum(high - low, 0.0) / (2 * step) * bell((low + high) / 2), error
        return np.where(inside, found[0] * np.exp(-self._scale.log_slope(at)), 0.0), found[1]

    def shortest(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shortest interval of one probability. It may reach an end of the quantity's range."""
        from scipy.special import expit

        levels = np.full(len(self._centre), level)

        def shares(split: np.ndarray) -> np.ndarray:
            return np.array([(1 - levels) * expit(split), 1 - (1 - levels) * expit(-split)])

        # Both ends are smooth in the logit of the lower tail's share, so a few splits show where the best lies.
        fine = np.linspace(_SPLITS[0], _SPLITS[-1], 281)
        ends = self._coordinate_at(shares(_SPLITS[:, None]))[0]
        lower, upper = (self._scale.value(_interpolated(ends[k], level, fine, 1 - 2 * k)) for k in (0, 1))
        best = fine[_least(upper - lower)]
        # The outer splits lie deep in the tails, and their errors bend the spline. A parabola near the best has none.
        for _ in range(2):
            lower, upper = self.quantile(shares(best + _NEARBY * np.array([[-1], [0], [1]])))[0]
            before, here, after = upper - lower
            bend = before - 2 * here + after
            move = np.clip(_NEARBY * (before - after) / (2 * bend), -1.0, 1.0)
            best = best + np.where((bend > 0) & np.isfinite(move), move, 0.0)
        (lower, upper, below, above), errors = self.quantile(np.array([*shares(best), levels, 1 - levels]))
        least, most = (self._scale.value(np.full(len(best), end)) for end in (-np.inf, np.inf))
        candidates = np.array([[lower, upper], [least, below], [above, most]])
        lower, upper = candidates[_least(candidates[:, 1] - candidates[:, 0]), :, np.arange(len(best))].T
        # An end deep in a tail changes the interval's probability little, so it is judged as a one-sided bound.
        return lower, upper, 1.5 * errors[2:].max(0)

    def _coordinate_at(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, error = self._roots(self._cdf, probability, self._close)
        return found, quantile_error(error, probability)

    def _roots(self, cdf: Cdf, probability: np.ndarray, close: float) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates at which a distribution function has these values, and its errors there."""
        from scipy.special import ndtri

        asked = ~np.isnan(probability)
        which, wanted = np.nonzero(asked)[-1], ndtri(probability[asked])
        centre, width, error = self._centre[which], EVEN_WIDTH * self._spread[which], np.zeros(len(which))

        def miss_at(some: np.ndarray, z: np.ndarray) -> np.ndarray:
            score, error[some] = _score(cdf, which[some], centre[some] + width[some] * np.sinh(z / EVEN_WIDTH))
            return score - wanted[some]

        low, high = (EVEN_WIDTH * np.arcsinh((side * self._limit - centre) / width) for side in (-1, 1))
        root = solve(miss_at, np.clip(wanted, low, high), (low, high), close)
        found = np.full((2, *asked.shape), np.nan)
        found[:, asked] = centre + width * np.sinh(root / EVEN_WIDTH), error
        return found[0], found[1]


class Drawn:
    """The same, from equally weighted draws."""

    def __init__(self, coordinates: np.ndarray, scale: Scale) -> None:
        self._scale, self._sorted = scale, np.sort(coordinates, 1).T

    def quantile(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = len(self._sorted)
        rank = np.minimum(np.nan_to_num(probability) * count, count - 1).astype(int)
        return self._scale.value(np.take_along_axis(self._sorted, rank, 0)), np.zeros(rank.shape)

    def density(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A normal kernel estimate on the coordinate, with Silverman's bandwidth."""
        at, count = self._scale.coordinate(value), len(self._sorted)
        width = 0.9 * (self._sorted[3 * count // 4] - self._sorted[count // 4]) / 1.34 * count**-0.2
        found = np.array([bell((each - self._sorted) / width).T.mean(1) / width for each in at])
        return np.where(np.isfinite(at), found * np.exp(-self._scale.log_slope(at)), 0.0), np.zeros(at.shape)

    def shortest(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, count = self._scale.value(self._sorted), len(self._sorted)
        span = min(math.ceil(level * count), count - 1)
        first, samples = _least(values[span:] - values[: count - span]), np.arange(values.shape[1])
        return values[first, samples], values[first + span, samples], np.zeros(len(samples))


def multiplier_power(conjugate: str | None, target: Target) -> int | None:
    """What a target's coordinate gains from the log of the conjugate multiplier; None if no multiple of it."""
    if conjugate is None or isinstance(target, Parameter):
        return int(target.name == conjugate)
    return 1 if isinstance(target, Hazard) else -1 if isinstance(target, Reliability) else None


def marginal_of(nodes: Nodes, target: Target) -> Marginal | Drawn:
    """The posterior distribution of a target. That of a parameter is made once."""
    if not isinstance(target, Parameter):
        return _marginal_of(nodes, target)
    if target not in nodes.marginals:
        nodes.marginals[target] = _marginal_of(nodes.enough_for(target), target)
    return nodes.marginals[target]


def _marginal_of(nodes: Nodes, target: Target) -> Marginal | Drawn:
    samples, layout = nodes.samples, nodes.samples.layout
    sign = multiplier_power(layout.conjugate, target) if nodes.collapsed else 0
    nodes = nodes.expanded() if sign is None else nodes
    is_free = isinstance(target, Parameter) and target.name in layout.free
    # On its own coordinate a parameter's density is smooth even at the bounds of its prior.
    values = nodes.coordinate(target.name) if is_free else nodes.unbounded(target)
    scale = _of_bijector(nodes, target.name) if is_free else _SCALES[target.range]
    if isinstance(nodes, Draws):
        return Drawn(nodes.by_sample(values), scale)
    centre, spread = nodes.bulk_of(target.name) if is_free else nodes.bulk(values)
    series = series_of(nodes, values, centre, spread, terms_for(nodes))
    noise: Noise | None = noise_of(samples.gamma_shape(nodes.index), sign, 0, 0) if sign else None
    cdf, least = with_noise(series, noise), nodes.error
    middle = series.map.value(np.full(len(least), np.pi / 2)) + (noise.middle if noise else 0.0)

    def below(which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        probability, error = cdf(which, at)
        return probability, error + nodes.probability_error(probability, which)

    return Marginal(below, scale, middle, np.hypot(series.map.spread, noise.spread if noise else 0.0))


def terms_for(nodes: Nodes) -> int:
    """Enough terms for the frequencies that a grid can show. There are few counts, since each is compiled."""
    finest = nodes.refinement + (len(nodes.samples.layout.free) < 2)
    return 48 if finest < 1 else 96 if finest < 3 else 192


def _of_bijector(nodes: Nodes, name: str) -> Scale:
    samples = nodes.samples
    bijector = samples.bijector(name, nodes.index)
    low, high = (samples.pick(end, nodes.index) for end in samples.priors[name][1:3])
    positive = bijector.record.is_positive

    def value(x: np.ndarray) -> np.ndarray:
        inside = np.exp(bijector.real(x)) if positive else bijector.real(x)
        return np.where(np.isinf(x), np.where(x > 0, high, low), np.clip(inside, low, high))

    def log_slope(x: np.ndarray) -> np.ndarray:
        return np.asarray(bijector.log_slope(x) + bijector.log_width + (bijector.real(x) if positive else 0.0))

    return Scale(value, bijector.coordinate, log_slope)


_SCALES = {
    "real": Scale(lambda x: x, lambda value: value, np.zeros_like),
    "positive": Scale(np.exp, np.log, lambda x: x),
    "probability": Scale(
        lambda x: np.exp(-np.exp(-x)), lambda value: -np.log(-np.log(value)), lambda x: -x - np.exp(-x)
    ),
}


def quantile_error(error: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """What the tolerance bounds, from the error of the distribution function at a quantile."""
    from scipy.special import ndtri

    return np.asarray(error * _TAIL_DENSITY / bell(ndtri(probability)))


def _score(cdf: Cdf, which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import ndtri

    below, error = cdf(which, at)
    return ndtri(np.clip(below, 1e-15, 1 - 1e-15)), error


def bell(score: np.ndarray) -> np.ndarray:
    """The standard normal density."""
    return np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)


def _least(lengths: np.ndarray) -> np.ndarray:
    return np.argmin(np.where(np.isnan(lengths), np.inf, lengths), 0)


def _interpolated(ends: np.ndarray, level: float, splits: np.ndarray, side: int) -> np.ndarray:
    """An end of the interval at many splits, by a spline in its normal score through its values at a few."""
    from scipy.interpolate import CubicSpline
    from scipy.special import expit, ndtri

    known, wanted = (side * ndtri((1 - level) * expit(side * each)) for each in (_SPLITS, splits))
    basis = CubicSpline(known, np.eye(len(known)))(wanted)
    terms = (column[:, None] * end for column, end in zip(basis.T, np.clip(ends, -1e300, 1e300), strict=True))
    return functools.reduce(np.add, terms)
