"""Whether an integral over the posterior is finite, judged from its integrand far out along rays from the mode.

No rule with finitely many nodes or draws can tell, so every method relies on this one test.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jpalt.base.numerics import Array
from jpalt.bayes.cloud import Cloud
from jpalt.bayes.density import Evidence, Layout, log_density, or_impossible
from jpalt.bayes.posterior_grid import Frame, find_mode
from jpalt.bayes.problem import Problem, in_lanes, with_axes
from jpalt.bayes.rules import Chains
from jpalt.runtime import joined, kernel, map_chunks

CONVERGES = -1
# On a ray each coordinate stays at the mode (0), stands aside (1, -1), or runs out through the radii (2, -2).
_MOVES = (0, 1, -1, 2, -2)
_RADII = np.array([75.0, 150.0, 300.0])
_ASIDE = 20.0
# Below this, rounding hides any trend, and the density is falling faster than any power.
_VANISHED = -1e12


class Survey(NamedTuple):
    """Each sample's mode, and its log density at the probes as (samples, radii, rays). Samples are first."""

    frame: Frame
    settled: Array
    height: Array
    log_rate: Array


def survey(problem: Problem) -> Survey:
    """Find the modes and probe the tails."""
    run, lanes = kernel(_survey, problem.layout), problem.lanes(5 ** len(problem.layout.free) * len(_RADII))

    def some(chunk: slice) -> Survey:
        return in_lanes(lambda which: run(problem.evidence(chunk.start + which)), chunk.stop - chunk.start, lanes)

    return joined(map_chunks(some, problem.count, 4 * lanes))


def probes(problem: Problem, found: Survey, index: Array) -> Cloud:
    """The probes of some samples in all their parameters, as a cloud with the axes (samples, radii, rays)."""
    layout = problem.layout
    rays = _rays(len(problem.names))
    # The survey ran through every combination of moves of the free coordinates.
    surveyed = sum(
        np.argmax(rays[:, [k]] == _MOVES, 1) * 5 ** (len(layout.free) - 1 - k) for k in range(len(layout.free))
    )
    surveyed = np.broadcast_to(surveyed, len(rays))
    height, point = found.height[index][:, :, surveyed], {}
    for k, name in enumerate(layout.free):
        point[name] = with_axes(found.frame.centre[index, k], 2) + _offsets(layout, name, rays[:, k])[0]
    if layout.conjugate:
        shape = with_axes(problem.gamma_shape(index), 2)
        offset = _offsets(layout, layout.conjugate, rays[:, -1])[0]
        typical = np.maximum(shape, 1.0)
        point[layout.conjugate] = np.log(typical) + offset - found.log_rate[index][:, :, surveyed]
        height = height + (shape * offset - typical * np.exp(offset))
    return Cloud(problem, index, point, height, Chains(height[0].size), False)


def diverging_ray(cloud: Cloud, tilt: Array = 0.0) -> Array:
    """The simplest ray along which exp(tilt) times the density has no finite integral, or CONVERGES."""
    height = cloud.log_weight
    tilt = np.broadcast_to(tilt, height.shape)
    near, middle, far = np.moveaxis(height + tilt, 1, 0)
    first, second = middle - near, far - middle
    judged = (far > _VANISHED) & np.isfinite(second)
    central = (np.abs(_rays(len(cloud.problem.names))) != 1).all(1)
    # The radius doubles, so anything that falls no faster than 1 / radius has an infinite integral.
    too_slow = second > -1.05 * math.log(2)
    # A power of the radius falls equally in both steps; a growing exponential under it will win in the end.
    turning = (second - first > 2 + 0.1 * np.abs(first)) & (first > -1e5)
    # A coordinate that stands aside can put off the final decay, so only steady growth counts there.
    growing = (second > 7.5 + 1e-9 * np.abs(far)) & (second > 1.9 * first)
    exploding = (middle > near) & (middle > -_VANISHED)
    infinite = (tilt[:, 0] == np.inf) & (height[:, 0] > _VANISHED)
    diverges = (judged & (growing | (central & (too_slow | turning)))) | exploding | infinite
    return np.where(diverges.any(1), diverges.argmax(1), CONVERGES)


def ray_words(problem: Problem, ray: int) -> tuple[str, str]:
    """Where a ray leads, and how to close it off."""
    layout = problem.layout
    moves = dict(zip((*layout.free, layout.conjugate or ""), _rays(len(problem.names))[ray], strict=False))
    moves = {name: moves[name] for name in problem.names}

    def end(name: str) -> str:
        bound = problem.priors[name].high if moves[name] > 0 else problem.priors[name].low
        return f"{np.asarray(bound).item():g}".replace("inf", "infinity") if np.size(bound) == 1 else "its bound"

    running = [name for name, move in moves.items() if abs(move) == 2]
    aside = [f"{name} is {'large' if move > 0 else 'small'}" for name, move in moves.items() if abs(move) == 1]
    where = "as " + " and ".join(f"{name} goes to {end(name)}" for name in running)
    names = " and ".join(name for name, move in moves.items() if move)
    mend = f"Bound the prior of {names} on both sides, for example with LogUniform(low, high)."
    return where + (f" while {' and '.join(aside)}" if aside else ""), mend


@functools.cache
def _rays(count: int) -> Array:
    """Every combination of moves in which something runs out, the simplest first."""
    rays = [ray for ray in itertools.product(_MOVES, repeat=count) if 2 in map(abs, ray)]
    return np.array(sorted(rays, key=np.count_nonzero))


def _offsets(layout: Layout, name: str, moves: Array) -> tuple[Array, Array]:
    """The steps from the mode as (radii, rays), and the logarithm of their rate of growth."""
    radii, running = _RADII[:, None], np.abs(moves) == 2
    # Other coordinates are logarithms already.
    linear = name in layout.free and layout.kinds[layout.free.index(name)] == "real"
    stretched = linear and layout.model.unit(name) != "log_time"
    distance = np.where(running, np.exp(radii) if stretched else radii, _ASIDE)
    return np.sign(moves) * distance, radii * (running & stretched)


def _survey(layout: Layout, evidence: Evidence) -> Survey:
    frame, settled = find_mode(layout, evidence)
    moves = np.array(list(itertools.product(_MOVES, repeat=len(layout.free))))
    steps = [_offsets(layout, name, moves[:, k]) for k, name in enumerate(layout.free)]
    point = [centre + offset[..., None] for centre, (offset, _) in zip(frame.centre, steps, strict=True)]
    height, log_rate = log_density(layout, evidence, point)
    height = or_impossible(height) + sum(growth[..., None] for _, growth in steps)
    shape = (len(_RADII), len(moves), len(settled))
    arrays = (*frame, jnp.broadcast_to(height, shape), jnp.broadcast_to(log_rate, shape))
    centre, root, height, log_rate = (jnp.moveaxis(array, -1, 0) for array in arrays)
    return Survey(Frame(centre, root), settled, height, log_rate)
