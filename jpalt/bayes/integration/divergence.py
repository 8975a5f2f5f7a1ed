"""Whether an integral over the posterior is finite, judged from its integrand far out along rays from the mode.

No rule with finitely many nodes or draws can tell, so every method relies on this one test. The integrand is probed
at three radii on each ray. Arrays of probes run over the rays, radius after radius.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.arrays import Array, ArrayT
from jpalt.bayes.density import Layout, PositiveKernel, Sample, log_density, log_prior, or_impossible
from jpalt.bayes.density.coordinates import Bijector

CONVERGES = -1
# Mass beyond this distance from 0, in a logarithm, is in doubt.
DISTANT = 200.0
# Beyond this one, a product of two parameters could leave the range of float64.
_REACH = 345.0

# On a ray each coordinate stays at the mode, stands aside, or runs out through the radii, in either direction.
STAYS = 0
STANDS_ASIDE = 1
RUNS = 2
_MOVES = (STAYS, STANDS_ASIDE, -STANDS_ASIDE, RUNS, -RUNS)
RADII = np.array([75.0, 150.0, 300.0])
# Near enough that a decay which it puts off still shows above rounding.
_ASIDE = 14.0
_ALL_COMBINATIONS = 7

# Below this, rounding hides any trend, and the density is falling faster than any power.
_VANISHED = -1e12
# Above this, rounding is fine enough to show a bend or a plateau.
_SHARP = -1e5
# The radius doubles, so anything that falls no faster than 1 / radius, by log 2, has an infinite integral.
_SLOWEST_FALL = -1.05 * math.log(2)
# Steady growth is at least this much over the last step, which is a slope of 0.05.
_LEAST_GROWTH = 7.5
# Its second step is nearly twice its first.
_STEADY = 1.9
_LEVEL = 1e-10
# A line is straight if it bends by less than this share of its fall, and it falls if by more than the second.
_STRAIGHT = 1e-3
_LEAST_FALL = 1e-6
# A fall is turning if it slows by this much, and this share of itself.
_TURN = 2.0
_SHARE_OF_TURN = 0.1


class Probed(NamedTuple, Generic[ArrayT]):
    """One sample's posterior at the probes of its free coordinates.

    Attributes:
        log_density: At each probe.
        log_rate: That of a conjugate multiplier at each.
        reach: How far each coordinate can go in both directions before float64 fails it.
        prior_change: That of the log priors on the way to the nearest probe along each axis, in both directions.
    """

    log_density: ArrayT
    log_rate: ArrayT | None
    reach: list[tuple[ArrayT, ArrayT]]
    prior_change: list[tuple[ArrayT, ArrayT]]


class Rays(NamedTuple):
    """Which rays are probed: the number of parameters, and `Layout.few_rays`."""

    parameters: int
    few: bool

    @classmethod
    def of(cls, layout: Layout) -> Rays:
        return cls(len(layout.names), layout.few_rays)


def probe(layout: Layout, sample: Sample, centre: list[Array]) -> Probed[Array]:
    """Evaluate one sample's log density far from its mode."""

    def evaluate(_: None, offsets: Sequence[np.ndarray | Array]) -> tuple[None, tuple[Array, Array]]:
        point = [x + offset for x, offset in zip(centre, offsets, strict=True)]
        value, log_rate = log_density(layout, sample, point)
        return None, (or_impossible(value), log_rate)

    offsets, log_growth = _free_offsets(layout, sample)
    found, log_rate = lax.scan(evaluate, None, offsets, length=len(log_growth))[1]
    axes = range(len(layout.free))
    reach = [tuple(jnp.float64(_reach(layout, sample, found, axis, side)) for side in (-1, 1)) for axis in axes]
    nearest = [along_axis(free_moves(layout)[0], axis, side) for axis in axes for side in (-1, 1)]
    changes = _prior_changes(layout, sample, centre, nearest)
    return Probed(
        log_density=found + log_growth,
        log_rate=log_rate if layout.conjugate else None,
        reach=reach,  # type: ignore[arg-type]
        prior_change=[(changes[2 * axis], changes[2 * axis + 1]) for axis in axes],
    )


def probe_priors(layout: Layout, sample: Sample, centre: list[Array]) -> Array:
    """The log density of the free coordinates' priors at the same probes, less that at the mode."""
    return _prior_changes(layout, sample, centre, slice(None))


def _prior_changes(layout: Layout, sample: Sample, centre: list[Array], chosen: list[int] | slice) -> Array:
    def evaluate(_: None, offsets: Sequence[np.ndarray | Array]) -> tuple[None, Array]:
        point = [x + offset for x, offset in zip(centre, offsets, strict=True)]
        return None, or_impossible(log_prior(layout, sample, point))

    offsets, log_growth = _free_offsets(layout, sample)
    log_growth = log_growth[chosen]
    found = lax.scan(evaluate, None, [offset[chosen] for offset in offsets], length=len(log_growth))[1]
    return found + log_growth - log_prior(layout, sample, centre)


def suspect_ray(which: Rays, log_density: Array, tilt: Array) -> Array:
    """The simplest ray along which exp(tilt) times the density seems to have no integral, or CONVERGES."""
    return _first(_seems_to_diverge(which, log_density, tilt))


def diverging_ray(which: Rays, log_density: Array, tilt: Array, log_prior: Array, at_mode: Array) -> Array:
    """`suspect_ray`, without the rays on which the priors alone prove the integral finite.

    Where the likelihood stays below its value at the mode, the integrand is below exp(tilt) times the priors. If that
    falls off, a rise of the integrand is only a likelihood that recovers from a deep valley.
    """
    bound = _Trend.of(log_prior + tilt)
    is_infinite = (tilt.reshape(len(RADII), -1) == np.inf).any(0)
    bound_falls = ~(bound.is_too_slow | bound.is_turning | bound.is_exploding | is_infinite)
    log_likelihood = (log_density - log_prior - at_mode).reshape(len(RADII), -1)
    is_bounded = ~(log_likelihood[-1] > 0)
    return _first(_seems_to_diverge(which, log_density, tilt) & ~(bound_falls & is_bounded))


class _Trend(NamedTuple):
    """A log integrand at the three radii of each ray."""

    near: Array
    middle: Array
    far: Array

    @classmethod
    def of(cls, at_probes: Array) -> _Trend:
        return cls(*at_probes.reshape(len(RADII), -1))

    @property
    def first(self) -> Array:
        return self.middle - self.near

    @property
    def second(self) -> Array:
        """The change over the second step, which is twice as long as the first."""
        return self.far - self.middle

    @property
    def is_too_slow(self) -> Array:
        # A falling straight line, however gentle, is an exponential and has an integral.
        is_straight = jnp.abs(self.second - 2 * self.first) < -_STRAIGHT * (self.second + _LEAST_FALL)
        return (self.second > _SLOWEST_FALL) & ~is_straight

    @property
    def is_turning(self) -> Array:
        """A power of the radius falls equally in both steps. A growing exponential under it will win in the end."""
        bend = self.second - self.first
        return (bend > _TURN + _SHARE_OF_TURN * jnp.abs(self.first)) & (self.first > _SHARP)

    @property
    def is_growing(self) -> Array:
        rounding = 1e-9 * jnp.abs(self.far)
        return (self.second > _LEAST_GROWTH + rounding) & (self.second > _STEADY * self.first)

    @property
    def is_level(self) -> Array:
        return (jnp.abs(self.first) + jnp.abs(self.second) < _LEVEL) & (self.far > _SHARP)

    @property
    def is_exploding(self) -> Array:
        return (self.middle > self.near) & (self.middle > -_VANISHED)


def _seems_to_diverge(which: Rays, log_density: Array, tilt: Array) -> Array:
    moves = _rays(*which)
    aside = (np.abs(moves) == STANDS_ASIDE).sum(1)
    trend = _Trend.of(log_density + tilt)
    # A coordinate that stands aside can put off the final decay, so only steady growth or a plateau counts there.
    diverges = trend.is_growing
    diverges |= (aside == 1) & trend.is_level
    diverges |= (aside == 0) & (trend.is_too_slow | trend.is_turning)
    diverges &= (trend.far > _VANISHED) & jnp.isfinite(trend.second)
    nearest = slice(len(moves))
    is_infinite = (tilt[nearest] == np.inf) & (log_density[nearest] > _VANISHED)
    return diverges | trend.is_exploding | is_infinite


def _first(diverges: Array) -> Array:
    count = len(diverges)
    first = jnp.where(diverges, jnp.arange(count), count).min()
    return jnp.where(first < count, first, CONVERGES)


def _reach(layout: Layout, sample: Sample, at_probes: Array, axis: int, side: int) -> Array | float:
    name = layout.free[axis]
    bijector = sample.bijectors[name]
    prior = sample.priors[name]
    bound = bijector.low if side < 0 else bijector.high
    if not bijector.record.is_positive or bound is not None:
        return side * math.inf
    if not isinstance(prior, PositiveKernel):
        return side * _REACH
    # Where the likelihood has gone flat, the prior alone is left, and that is known at any distance.
    moves = free_moves(layout)[0]
    _, middle, far = at_probes.reshape(len(RADII), -1)[:, along_axis(moves, axis, side)]
    fall_of_prior = side * prior.shape * (RADII[2] - RADII[1])
    return side * jnp.where(jnp.abs(far - middle - fall_of_prior) < _LEAST_FALL, math.inf, _REACH)


def rays(layout: Layout) -> np.ndarray:
    """The move of each of `layout.names` on each ray, with the simplest rays first."""
    return _rays(len(layout.names), layout.few_rays)


def along_axis(moves: np.ndarray, axis: int, side: int) -> int:
    """The number of the ray on which one coordinate runs out alone."""
    wanted = RUNS * side * np.eye(moves.shape[1])[axis]
    return int(np.argmax((moves == wanted).all(1)))


def free_moves(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The distinct moves of the free coordinates, and which of them each ray makes."""
    return _free_moves(len(layout.names), layout.few_rays, len(layout.free))


def offsets(layout: Layout, sample: Sample, axis: int) -> np.ndarray:
    """How far a free coordinate is from the mode at each probe."""
    return _offsets(sample.bijectors[layout.free[axis]], rays(layout)[:, axis])[0]


def distances(moves: np.ndarray) -> np.ndarray:
    """The steps from the mode along a logarithm, radius after radius."""
    sizes = np.where(np.abs(moves) == RUNS, RADII[:, None], _ASIDE)
    return (np.sign(moves) * sizes).ravel()


@functools.cache
def _rays(count: int, few: bool) -> np.ndarray:
    """The combinations of moves in which something runs out.

    With many coordinates, they are those of up to three, and those in which any number run out in the same direction.
    With `few`, three can only run out together, and any other combination is of two.
    """

    def combinations(moving: int, moves: Sequence[int]) -> dict[tuple[int, ...], None]:
        found: dict[tuple[int, ...], None] = {}
        for chosen in itertools.combinations(range(count), moving):
            for own in itertools.product(moves, repeat=moving):
                by_axis = dict(zip(chosen, own, strict=True))
                found[tuple(by_axis.get(axis, STAYS) for axis in range(count))] = None
        return found

    if few:
        found = combinations(2, _MOVES) | combinations(3, (RUNS, -RUNS))
        found |= dict.fromkeys((move,) * count for move in (RUNS, -RUNS))
    else:
        found = combinations(count if count <= _ALL_COMBINATIONS else 3, _MOVES)
        for move in (RUNS, -RUNS):
            found |= dict.fromkeys(itertools.product((STAYS, move), repeat=count))
    running = (ray for ray in found if RUNS in map(abs, ray))
    return np.array(sorted(running, key=np.count_nonzero))


@functools.cache
def _free_moves(count: int, few: bool, free: int) -> tuple[np.ndarray, np.ndarray]:
    moves = _rays(count, few)
    if count == free:
        return moves, np.arange(len(moves))
    code = (moves[:, :free] + RUNS) @ len(_MOVES) ** np.arange(free)
    _, first, which = np.unique(code, return_index=True, return_inverse=True)
    return moves[first, :free], which


def _free_offsets(layout: Layout, sample: Sample) -> tuple[list[np.ndarray], np.ndarray]:
    """Each free coordinate's offsets at the distinct probes, and the log of the rate at which they grow together."""
    moves = free_moves(layout)[0]
    found = []
    log_growth = np.zeros(len(RADII) * len(moves))
    for axis, name in enumerate(layout.free):
        offset, own_growth = _offsets(sample.bijectors[name], moves[:, axis])
        found.append(offset)
        log_growth = log_growth + own_growth
    return found, log_growth


def _offsets(bijector: Bijector, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps along any coordinate, and the log of their rate of growth. A linear one runs out exponentially."""
    distance = distances(moves)
    is_linear = not bijector.record.is_positive and bijector.record.unit not in ("log_time", "per_stress")
    is_open = np.where(distance < 0, bijector.low is None, bijector.high is None)
    log_growth = np.where(is_linear & is_open & (np.abs(distance) > _ASIDE), np.abs(distance), 0.0)
    return np.where(log_growth > 0, np.sign(distance) * np.exp(log_growth), distance), log_growth
