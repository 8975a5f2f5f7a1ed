"""The distribution of one quantity under the posterior: its quantiles, its density and its shortest interval."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jpalt.base.arrays import ArrayT
from jpalt.base.numerics import namespace
from jpalt.bayes.integration.roots import solve
from jpalt.bayes.integration.rule import EVEN_WIDTH

# From the numbers of some samples and a coordinate for each to the probability below it, and that one's error.
Cdf: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# A distribution function is taken to lie this far from 0 and from 1, so that its normal score is finite.
LEAST_PROBABILITY = 1e-15
# A quantile's error is that of its normal score, times this: at 2.5%, the error of its probability.
_TAIL_DENSITY = 0.06
# The normal scores at which the quantiles of weighted draws are kept.
_TABLE_SCORES = np.linspace(-4.0, 4.0, 81)

# A split is the logit of the lower tail's share of the probability outside an interval. The shortest interval is
# computed at the first splits, interpolated to the second, and then improved by parabolas through nearby ones.
_SPLITS = np.linspace(-7.0, 7.0, 7)
_FINE_SPLITS = np.linspace(-7.0, 7.0, 57)
_NEARBY_SPLITS = np.array([[-0.25], [0.0], [0.25]])


class Scale(NamedTuple):
    """The way from a coordinate to a quantity, the way back, and the log of the first's slope. Samples are last."""

    value: Callable[[np.ndarray], np.ndarray]
    coordinate: Callable[[np.ndarray], np.ndarray]
    log_slope: Callable[[np.ndarray], np.ndarray]


class Distribution(abc.ABC):
    """A distribution for each sample. Its methods take and give arrays with the samples last, and NaN asks for nothing.

    Each gives the indicator of its error last.
    """

    @abc.abstractmethod
    def quantile(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value below which the quantity lies with this probability."""

    @abc.abstractmethod
    def density(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The density at a value."""

    @abc.abstractmethod
    def shortest(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends of the shortest interval of one probability."""


class Smooth(Distribution):
    """A distribution that is known by its distribution function on a coordinate.

    Args:
        scale: Between the coordinate and the quantity.
        centre: About the coordinate's median.
        spread: About its standard deviation.

    Attributes:
        limit: A quantile whose coordinate is beyond this is infinite.
        close: The miss that a quantile's normal score may have.
        density_step: That of the difference which gives a density, in standard deviations.
        parabolas: How often a shortest interval is improved.
    """

    limit = 1e100
    close = 1e-7
    density_step = 0.01
    parabolas = 2

    def __init__(self, scale: Scale, centre: np.ndarray, spread: np.ndarray) -> None:
        self._scale = scale
        self._centre = centre
        self._spread = spread

    @abc.abstractmethod
    def cdf(self, which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For some samples and a coordinate for each, the probability below it and that one's error."""

    def quantile(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, error = self._coordinate_at(probability)
        return self._scale.value(found), error

    def density(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the slope of the normal score, which is nearly straight."""
        at = self._scale.coordinate(value)
        is_inside = np.isfinite(at)
        which = np.nonzero(is_inside)[-1]
        x = at[is_inside]
        step = self.density_step * np.hypot(self._spread[which], (x - self._centre[which]) / EVEN_WIDTH)
        low, own_error = _score(self.cdf, which, x - step)
        high, _ = _score(self.cdf, which, x + step)
        density, error = np.zeros((2, *at.shape))
        density[is_inside] = np.maximum(high - low, 0.0) / (2 * step) * normal_density((low + high) / 2)
        error[is_inside] = own_error
        return np.where(is_inside, density * np.exp(-self._scale.log_slope(at)), 0.0), error

    def shortest(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """It may reach an end of the quantity's range."""
        count = len(self._centre)
        levels = np.full(count, level)
        # The three candidates are the best split, and the two intervals that leave out one tail only.
        probabilities = np.array([*_tail_shares(levels, self._best_split(levels)), levels, 1 - levels])
        (lower, upper, one_sided_upper, one_sided_lower), errors = self.quantile(probabilities)
        least, most = (self._scale.value(np.full(count, end)) for end in (-np.inf, np.inf))
        candidates = np.array([[lower, upper], [least, one_sided_upper], [one_sided_lower, most]])
        best = _least(candidates[:, 1] - candidates[:, 0])
        lower, upper = candidates[best, :, np.arange(count)].T
        # An end deep in a tail changes the interval's probability little, so it is judged as a one-sided bound.
        return lower, upper, 1.5 * errors[2:].max(0)

    def _best_split(self, levels: np.ndarray) -> np.ndarray:
        # Both ends are smooth in the split, so a few splits show where the best lies.
        ends, _ = self._coordinate_at(_tail_shares(levels, _SPLITS[:, None]))
        lower = self._scale.value(_interpolated(ends[0], levels[0], side=1))
        upper = self._scale.value(_interpolated(ends[1], levels[0], side=-1))
        best = _FINE_SPLITS[_least(upper - lower)]
        # The outer splits lie deep in the tails, and their errors bend the spline. A parabola near the best has none.
        for _ in range(self.parabolas):
            (lower, upper), _ = self.quantile(_tail_shares(levels, best + _NEARBY_SPLITS))
            before, here, after = upper - lower
            bend = before - 2 * here + after
            move = np.clip(_NEARBY_SPLITS[-1] * (before - after) / (2 * bend), -1.0, 1.0)
            best = best + np.where((bend > 0) & np.isfinite(move), move, 0.0)
        return best

    def _coordinate_at(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinate of a quantile, and its error indicator."""
        found, error = self._roots(self.cdf, probability, self.close)
        return found, quantile_error(error, probability)

    def _roots(self, cdf: Cdf, probability: np.ndarray, close: float) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates at which a distribution function has these values, and its errors there."""
        from scipy.special import ndtri

        is_asked = ~np.isnan(probability)
        which = np.nonzero(is_asked)[-1]
        wanted = ndtri(probability[is_asked])
        search = SearchScale(self._centre[which], self._spread[which])
        own_error = np.zeros(len(which))

        def miss_at(some: np.ndarray, z: np.ndarray) -> np.ndarray:
            at = SearchScale(search.centre[some], search.spread[some]).coordinate(z)
            score, own_error[some] = _score(cdf, which[some], at)
            return score - wanted[some]

        limits = search.limits(self.limit)
        root = solve(miss_at, np.clip(wanted, *limits), limits, close)
        found, error = np.full((2, *is_asked.shape), np.nan)
        found[is_asked] = search.coordinate(root)
        error[is_asked] = own_error
        return found, error


class SearchScale(NamedTuple):
    """The scale on which a quantile is sought: about its normal score near the centre, and a logarithm far out."""

    centre: np.ndarray
    spread: np.ndarray

    def coordinate(self, z: ArrayT) -> ArrayT:
        return self.centre + EVEN_WIDTH * self.spread * namespace(z).sinh(z / EVEN_WIDTH)

    def limits(self, limit: float) -> tuple[np.ndarray, np.ndarray]:
        """Where the coordinate is minus and plus `limit`."""
        xp = namespace(self.centre)
        width = EVEN_WIDTH * self.spread
        low, high = (EVEN_WIDTH * xp.arcsinh((end - self.centre) / width) for end in (-limit, limit))
        return low, high


class Tabulated(Smooth):
    """That of weighted draws, given as (samples, draws), by their quantiles at evenly spaced normal scores.

    Unlike a series, such a table suits any shape: a long plateau that ends at a wall, two modes, or infinite values.

    Args:
        coordinates: The draws.
        weight: Their weights, which add up to one.
        scale: Between the coordinate and the quantity.
        error: That of a probability p, over sqrt(p (1 - p)).
    """

    # The table is noisy on a small scale, which these smooth over.
    density_step = 0.2
    parabolas = 0

    def __init__(self, coordinates: np.ndarray, weight: np.ndarray, scale: Scale, error: np.ndarray) -> None:
        from scipy.special import ndtr

        self._error = error
        self._table = np.empty((len(coordinates), len(_TABLE_SCORES)))
        shares = ndtr(_TABLE_SCORES)
        for row, x, own_weight in zip(self._table, coordinates, weight, strict=True):
            order = _order(x)
            places = np.searchsorted(np.cumsum(own_weight[order]), shares)
            row[:] = x[order[np.minimum(places, len(x) - 1)]]
        low, centre, high = self._at_scores(np.array([[-1.0], [0.0], [1.0]]))
        super().__init__(scale, centre, spread=np.where(np.isfinite(high - low), (high - low) / 2, 1.0))

    def cdf(self, which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtr

        table = self._table[which]
        cell = np.clip((table <= at[:, None]).sum(1) - 1, 0, len(_TABLE_SCORES) - 2)
        left = table[np.arange(len(at)), cell]
        right = table[np.arange(len(at)), cell + 1]
        within = np.nan_to_num((at - left) / (right - left), nan=0.0)
        probability = ndtr(_TABLE_SCORES[cell] + within * (_TABLE_SCORES[1] - _TABLE_SCORES[0]))
        return probability, self._error[which] * np.sqrt(probability * (1 - probability))

    def _coordinate_at(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtri

        score = ndtri(probability)
        error = quantile_error(self._error * np.sqrt(probability * (1 - probability)), probability)
        return self._at_scores(score), np.where(np.abs(score) > _TABLE_SCORES[-1], np.inf, error)

    def _at_scores(self, score: np.ndarray) -> np.ndarray:
        """By straight lines, which go on beyond the table. Beside an infinite entry, the nearer one counts."""
        place = (score - _TABLE_SCORES[0]) / (_TABLE_SCORES[1] - _TABLE_SCORES[0])
        cell = np.clip(np.nan_to_num(place), 0, len(_TABLE_SCORES) - 2).astype(int)
        samples = np.arange(len(self._table))
        left = self._table[samples, cell]
        right = self._table[samples, cell + 1]
        within = place - cell
        return np.where(np.isfinite(right - left), left + within * (right - left), np.where(within < 0.5, left, right))


class Empirical(Distribution):
    """That of equally weighted draws, given as (samples, draws). Their error is the sampler's, and is not repeated."""

    def __init__(self, coordinates: np.ndarray, scale: Scale) -> None:
        self._scale = scale
        self._sorted = np.sort(coordinates, 1).T

    def quantile(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = len(self._sorted)
        rank = np.minimum(np.nan_to_num(probability) * count, count - 1).astype(int)
        return self._scale.value(np.take_along_axis(self._sorted, rank, 0)), np.zeros(rank.shape)

    def density(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A normal kernel estimate on the coordinate, with Silverman's bandwidth."""
        at = self._scale.coordinate(value)
        count = len(self._sorted)
        interquartile_range = self._sorted[3 * count // 4] - self._sorted[count // 4]
        width = 0.9 * interquartile_range / 1.34 * count**-0.2
        found = np.array([normal_density((each - self._sorted) / width).T.mean(1) / width for each in at])
        return np.where(np.isfinite(at), found * np.exp(-self._scale.log_slope(at)), 0.0), np.zeros(at.shape)

    def shortest(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = self._scale.value(self._sorted)
        count = len(values)
        span = min(math.ceil(level * count), count - 1)
        first = _least(values[span:] - values[: count - span])
        samples = np.arange(values.shape[1])
        return values[first, samples], values[first + span, samples], np.zeros(len(samples))


def quantile_error(error: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """What the tolerance bounds, from the error of the distribution function at a quantile."""
    from scipy.special import ndtri

    return np.asarray(error * _TAIL_DENSITY / normal_density(ndtri(probability)))


def normal_density(score: np.ndarray) -> np.ndarray:
    return np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)


def _order(values: np.ndarray) -> np.ndarray:
    """`np.argsort`, several times as fast: each value's last binary digits give way to its place, and are sorted along.

    Values that differ only in those digits may come in either order.
    """
    digits = (1 << (len(values) - 1).bit_length()) - 1
    # An infinity with other digits would be NaN.
    keys = np.clip(values, -1e300, 1e300).view(np.int64)
    keys &= ~digits
    keys |= np.arange(len(values))
    keys.view(float).sort()
    return keys & digits


def _score(cdf: Cdf, which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import ndtri

    below, error = cdf(which, at)
    return ndtri(np.clip(below, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)), error


def _tail_shares(level: np.ndarray, split: np.ndarray) -> np.ndarray:
    """The probabilities below the two ends of an interval."""
    from scipy.special import expit

    return np.array([(1 - level) * expit(split), 1 - (1 - level) * expit(-split)])


def _least(lengths: np.ndarray) -> np.ndarray:
    return np.argmin(np.where(np.isnan(lengths), np.inf, lengths), 0)


def _interpolated(ends: np.ndarray, level: float, side: int) -> np.ndarray:
    """An end of the interval at the fine splits, from its values at the coarse ones."""
    basis = _spline_basis(float(level), side)
    # A sum in a fixed order, so that a sample's bits do not depend on its neighbours.
    terms = (column[:, None] * end for column, end in zip(basis.T, np.clip(ends, -1e300, 1e300), strict=True))
    return functools.reduce(np.add, terms)


@functools.lru_cache(maxsize=64)
def _spline_basis(level: float, side: int) -> np.ndarray:
    """The weights of a cubic spline in the end's normal score, as (fine splits, coarse splits)."""
    from scipy.interpolate import CubicSpline
    from scipy.special import expit, ndtri

    known, wanted = (side * ndtri((1 - level) * expit(side * each)) for each in (_SPLITS, _FINE_SPLITS))
    return CubicSpline(known, np.eye(len(known)))(wanted)
