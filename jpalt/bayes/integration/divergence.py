"""Whether an integral over the posterior is finite, judged from its integrand far out along rays from the mode.

No rule with finitely many nodes or draws can tell, so every method relies on this one test.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend import batched
from jpalt.base.arrays import Array, ArrayT
from jpalt.bayes.batch import Samples
from jpalt.bayes.density import Layout, PositiveKernel, Sample, log_density, or_impossible
from jpalt.bayes.density.coordinates import Bijector
from jpalt.bayes.density.laplace import Mode, find_mode
from jpalt.bayes.integration.nodes import Points

CONVERGES = -1
MOST_PARAMETERS = 12
# Beyond the second, a product of two parameters could leave the range of float64. Mass beyond the first is in doubt.
DISTANT, _REACH = 200.0, 345.0
# On a ray each coordinate stays at the mode (0), stands aside (1, -1), or runs out through the radii (2, -2).
_MOVES = (0, 1, -1, 2, -2)
_RADII = np.array([75.0, 150.0, 300.0])
# Near enough that a decay which it puts off still shows above rounding.
_ASIDE = 14.0
_ALL_COMBINATIONS = 7
# Below this, rounding hides any trend, and the density is falling faster than any power.
_VANISHED = -1e12


class Survey(NamedTuple, Generic[ArrayT]):
    """A sample's mode, and its log density and its multiplier's log rate at the probes of the free coordinates.

    `reach` is how far each coordinate can go in both directions before float64 fails it.
    """

    mode: Mode[ArrayT]
    log_density: ArrayT
    log_rate: ArrayT | None
    reach: list[tuple[ArrayT, ArrayT]]

    @property
    def settled(self) -> ArrayT:
        return self.mode.decrement < 0.01


@dataclass(frozen=True, eq=False)
class Probes(Points):
    """Points far out in all the parameters, as (samples, radii * rays)."""

    survey: Survey[np.ndarray]

    def coordinate(self, name: str) -> np.ndarray:
        layout = self.samples.layout
        if name == layout.conjugate:
            assert self.survey.log_rate is not None
            return np.log(self._typical) + self._gamma_offsets - self._on_rays(self.survey.log_rate)
        axis = layout.free.index(name)
        return self._centre(axis) + offsets(layout, self.samples.sample, axis)

    def real(self, name: str) -> np.ndarray:
        layout = self.samples.layout
        if name == layout.conjugate or not self.samples.sample.bijectors[name].is_bounded:
            return super().real(name)
        # The soft clip is slow, and the probes share a few values of each coordinate.
        axis = layout.free.index(name)
        moves, which = np.unique(offsets(layout, self.samples.sample, axis), return_inverse=True)
        return self._bijector(name).real(self._centre(axis) + moves).take(which, axis=1)

    def _centre(self, axis: int) -> np.ndarray:
        return self.survey.mode.laplace.centre[axis][self.index, None]

    @property
    def log_density(self) -> np.ndarray:
        found = self._on_rays(self.survey.log_density)
        if self.samples.layout.conjugate:
            found += self._shape * self._gamma_offsets - self._typical * np.exp(self._gamma_offsets)
        return found

    @property
    def _shape(self) -> np.ndarray:
        """Of the conjugate multiplier's gamma distribution: one row if all samples have the same."""
        shape = self.spread(self.samples.gamma_shape(self.index))
        return shape[:1] if (shape == shape[0]).all() else shape

    @property
    def _typical(self) -> np.ndarray:
        return np.maximum(self._shape, 1.0)

    @property
    def _gamma_offsets(self) -> np.ndarray:
        return _distances(_rays(len(self.samples.names))[:, -1])

    def _on_rays(self, surveyed: np.ndarray) -> np.ndarray:
        moves, which = _free_moves(len(self.samples.names), len(self.samples.layout.free))
        return surveyed[self.index].take((which + len(moves) * np.arange(len(_RADII))[:, None]).ravel(), axis=1)


def survey(layout: Layout, sample: Sample) -> Survey[Array]:
    """Find one sample's mode, and probe its tails."""
    mode, moves = find_mode(layout, sample), _free_moves(len(layout.names), len(layout.free))[0]
    steps = [_offsets(sample.bijectors[name], moves[:, k]) for k, name in enumerate(layout.free)]

    def probe(_: None, offsets: Sequence[np.ndarray | Array]) -> tuple[None, tuple[Array, Array]]:
        value, log_rate = log_density(
            layout, sample, [c + x for c, x in zip(mode.laplace.centre, offsets, strict=True)]
        )
        return None, (or_impossible(value), log_rate)

    found, log_rate = lax.scan(probe, None, [offset for offset, _ in steps], length=len(_RADII) * len(moves))[1]

    def reach(axis: int, side: int) -> Array | float:
        name = layout.free[axis]
        bijector, prior = sample.bijectors[name], sample.priors[name]
        if not bijector.record.is_positive or (bijector.low if side < 0 else bijector.high) is not None:
            return side * math.inf
        if not isinstance(prior, PositiveKernel):
            return side * _REACH
        # Where the likelihood has gone flat, the prior alone is left, and that is known at any distance.
        ray = len(moves) + int(np.argmax((moves == 2 * side * np.eye(len(layout.free))[axis]).all(1)))
        fall = found[ray + len(moves)] - found[ray]
        return side * jnp.where(jnp.abs(fall - side * prior.shape * (_RADII[2] - _RADII[1])) < 1e-6, math.inf, _REACH)

    ends = [(jnp.float64(reach(axis, -1)), jnp.float64(reach(axis, 1))) for axis in range(len(layout.free))]
    return Survey(mode, found + sum(growth for _, growth in steps), log_rate if layout.conjugate else None, ends)


def least_fall(layout: Layout, surveyed: Survey[np.ndarray]) -> np.ndarray:
    """How far the log density lies below the mode at the highest probe where a free coordinate has run out."""
    moves = _free_moves(len(layout.names), len(layout.free))[0]
    is_far = np.tile((np.abs(moves) == 2).any(1), len(_RADII))
    with np.errstate(invalid="ignore"):
        return np.asarray(surveyed.mode.log_density - surveyed.log_density.max(1, where=is_far, initial=-np.inf))


def offsets(layout: Layout, sample: Sample, axis: int) -> np.ndarray:
    """How far a free coordinate is from the mode at each probe."""
    return _offsets(sample.bijectors[layout.free[axis]], _rays(len(layout.names))[:, axis])[0]


def diverging_ray(layout: Layout, log_density: ArrayT, tilt: ArrayT | None = None) -> ArrayT:
    """For each sample, the simplest ray along which exp(tilt) times the density has no integral, or CONVERGES."""
    given = np.zeros((1, log_density.shape[1])) if tilt is None else tilt
    return batched(_diverging_ray, len(layout.names))(log_density, given)


def _diverging_ray(count: int, log_density: Array, tilt: Array) -> Array:
    rays = _rays(count)
    near, middle, far = (log_density + tilt).reshape(len(_RADII), -1)
    first, second = middle - near, far - middle
    bend = second - first
    # The radius doubles, so anything that falls no faster than 1 / radius has an infinite integral. A straight
    # line, however gentle, is an exponential.
    too_slow = (second > -1.05 * math.log(2)) & ~(jnp.abs(bend - first) < -1e-3 * (second + 1e-6))
    # A power of the radius falls equally in both steps; a growing exponential under it will win in the end.
    turning = (bend > 2 + 0.1 * jnp.abs(first)) & (first > -1e5)
    # A coordinate that stands aside can put off the final decay, so only steady growth or a plateau counts there.
    aside = (np.abs(rays) == 1).sum(1)
    growing = (second > 7.5 + 1e-9 * jnp.abs(far)) & (second > 1.9 * first)
    plateau = (aside == 1) & (jnp.abs(first) + jnp.abs(second) < 1e-10) & (far > -1e5)  # rounding is finer
    diverges = (far > _VANISHED) & jnp.isfinite(second) & (growing | plateau | ((aside == 0) & (too_slow | turning)))
    diverges |= (middle > near) & (middle > -_VANISHED)
    diverges |= (tilt[: len(rays)] == np.inf) & (log_density[: len(rays)] > _VANISHED)
    first = jnp.where(diverges, jnp.arange(len(rays)), len(rays)).min()
    return jnp.where(first < len(rays), first, CONVERGES)


def ray_words(samples: Samples, ray: int) -> tuple[str, str]:
    """Where a ray leads, and how to close it off."""
    moves = dict(zip(samples.layout.names, _rays(len(samples.names))[ray], strict=True))
    moves = {name: moves[name] for name in samples.names}

    def end(name: str) -> str:
        bound = samples.priors[name].high if moves[name] > 0 else samples.priors[name].low
        return f"{np.asarray(bound).item():g}".replace("inf", "infinity") if np.size(bound) == 1 else "its bound"

    running = [name for name, move in moves.items() if abs(move) == 2]
    aside = [f"{name} is {'large' if move > 0 else 'small'}" for name, move in moves.items() if abs(move) == 1]
    where = "as " + " and ".join(f"{name} goes to {end(name)}" for name in running)
    names = " and ".join(name for name, move in moves.items() if move)
    remedy = f"Bound the prior of {names} on both sides, for example with LogUniform(low, high)."
    return where + (f" while {' and '.join(aside)}" if aside else ""), remedy


@functools.cache
def _rays(count: int) -> np.ndarray:
    """The combinations of moves in which something runs out, the simplest first.

    With many coordinates they are those of up to three, and those in which any number run out in the same direction.
    """
    moving = count if count <= _ALL_COMBINATIONS else 3
    rays = dict.fromkeys(
        tuple(dict(zip(chosen, moves, strict=True)).get(k, 0) for k in range(count))
        for chosen in itertools.combinations(range(count), moving)
        for moves in itertools.product(_MOVES, repeat=moving)
    )
    rays |= dict.fromkeys(ray for side in (2, -2) for ray in itertools.product((0, side), repeat=count))
    return np.array(sorted((ray for ray in rays if 2 in map(abs, ray)), key=np.count_nonzero))


@functools.cache
def _free_moves(count: int, free: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct moves of the free coordinates, and which of them each ray makes."""
    rays = _rays(count)
    if count == free:
        return rays, np.arange(len(rays))
    _, first, which = np.unique((rays[:, :free] + 2) @ 5 ** np.arange(free), return_index=True, return_inverse=True)
    return rays[first, :free], which


def _distances(moves: np.ndarray) -> np.ndarray:
    """The steps from the mode along a logarithm, radius after radius."""
    return (np.sign(moves) * np.where(np.abs(moves) == 2, _RADII[:, None], _ASIDE)).ravel()


def _offsets(bijector: Bijector, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for any coordinate, with the logarithm of their rate of growth. A linear one runs out exponentially."""
    distance = _distances(moves)
    linear = not bijector.record.is_positive and bijector.record.unit not in ("log_time", "per_stress")
    unbounded = np.where(distance < 0, bijector.low is None, bijector.high is None)
    growth = np.where(linear & unbounded & (np.abs(distance) > _ASIDE), np.abs(distance), 0.0)
    return np.where(growth > 0, np.sign(distance) * np.exp(growth), distance), growth
