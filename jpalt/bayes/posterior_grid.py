"""Nested quadrature that follows the posterior's ridge.

Each axis is a trapezoid rule, centred on the mode of its coordinate given the outer ones and scaled by the
curvature there. The mode is followed outwards from node to node, so that the grid bends with the ridge.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.numerics import Array
from jpalt.bayes.density import REACH, Evidence, Layout, log_density, or_impossible
from jpalt.likelihood.terms import without_blanks
from jpalt.model.lifetime import ACCELERATION, Sketch

_MOST_STEPS = 100
_SETTLED = 1e-6  # Newton's decrement: the squared distance to the mode, in standard deviations
_NEAR = 0.05  # the same, where one more step is enough to centre an axis
_FIRST_RADIUS = 2.0
_LEAST_CURVATURE = 0.02
# A flat top says nothing of the walls beside it, which on a logarithmic scale are about one unit wide.
_WIDEST = 1.5


class Frame(NamedTuple):
    """A normal approximation: centre + root z for a standard normal z, with a lower triangular root."""

    centre: Array  # (coordinates, ...)
    root: Array  # (coordinates, coordinates, ...)


class Axis(NamedTuple):
    """An even number of rising nodes, in standard deviations, half of them negative; samples last."""

    nodes: Array
    log_weights: Array


class Grid(NamedTuple):
    """Nodes and their log weights, up to a constant, with the samples first. Coordinate k varies on k + 1 axes."""

    point: tuple[Array, ...]
    log_weight: Array
    log_rate: Array


class _Quadratic(NamedTuple):
    height: Array
    step: Array
    decrement: Array
    root: Array


def find_mode(layout: Layout, evidence: Evidence) -> tuple[Frame, Array]:
    """The frame at each sample's mode, by Newton's method in a trust region, and whether the search settled."""
    count, lanes = len(layout.free), evidence.rows.time.shape[-1]
    if not count:
        return Frame(jnp.zeros((0, lanes)), jnp.zeros((0, 0, lanes))), jnp.ones(lanes, bool)

    start = Frame(_start(layout, evidence), jnp.eye(count)[..., None] * jnp.ones(lanes))
    frame, decrement = _climb(lambda x: log_density(layout, evidence, x)[0], start, 0, 1.0, _MOST_STEPS, _SETTLED)
    return frame, decrement < 0.01


def lay_out(
    layout: Layout, evidence: Evidence, frame: Frame, axes: Sequence[Axis], corrections: Array = 8
) -> tuple[list[Array], Array]:
    """The nested nodes that grow out of a frame, and their log volumes. Each outer node gets at most `corrections`."""
    point: list[Array] = []
    log_volume = jnp.zeros(evidence.rows.time.shape[-1])
    for index, axis in enumerate(axes):
        outer, scale = [x[..., None, :] for x in point], frame.root[0, 0]
        point = [*outer, frame.centre[0][..., None, :] + scale[..., None, :] * axis.nodes]
        log_volume = (log_volume + jnp.log(scale))[..., None, :] + axis.log_weights
        if index + 1 < len(axes):
            frame = _follow(lambda x: log_density(layout, evidence, x)[0], point, frame, corrections)
    return point, log_volume


def weigh(layout: Layout, evidence: Evidence, point: Sequence[Array], log_volume: Array) -> Grid:
    """The posterior's weight at each node."""
    inside = jnp.bool_(True)
    for kind, x in zip(layout.kinds, point, strict=True):
        inside &= (kind == "real") | (jnp.abs(x) < REACH)
    height, log_rate = log_density(layout, evidence, point)
    log_weight = jnp.where(inside, or_impossible(height + log_volume), -jnp.inf)
    log_rate = (
        jnp.where(jnp.isfinite(log_rate), log_rate, 0.0) if layout.conjugate else jnp.zeros(log_weight.shape[-1:])
    )
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), Grid(tuple(point), log_weight, log_rate))


def _follow(
    height: Callable[[Sequence[Array]], Array], point: Sequence[Array], frame: Frame, corrections: Array
) -> Frame:
    """The frames of the inner coordinates at each node of the last one in `point`, walking out on both sides."""
    *outer, nodes = point
    half = nodes.shape[-2] // 2
    sides = jnp.moveaxis(jnp.stack([jnp.flip(nodes[..., :half, :], -2), nodes[..., half:, :]], -2), -3, 0)

    def walk(last: Frame, node: Array) -> tuple[Frame, Frame]:
        ahead = last.centre + last.root[:, 0] / last.root[0, 0] * (node - last.centre[0])
        here = _climb(lambda x: height([*outer, *x]), Frame(ahead, last.root), 1, _FIRST_RADIUS, corrections, _NEAR)[0]
        return here, Frame(here.centre[1:], here.root[1:, 1:])

    def in_order(walked: Array) -> Array:
        walked = jnp.moveaxis(walked, 0, -3)
        return jnp.concatenate([jnp.flip(walked[..., 0, :], -2), walked[..., 1, :]], -2)

    return jax.tree.map(in_order, lax.scan(walk, jax.tree.map(lambda a: jnp.stack([a, a], -2), frame), sides)[1])


def _climb(
    height: Callable[[Sequence[Array]], Array], start: Frame, held: int, radius: float, steps: Array, settled: float
) -> tuple[Frame, Array]:
    """Newton's method in a trust region, measured in the frame it starts from. Also gives the last decrement."""

    def length(step: Array) -> Array:
        standard: dict[int, Array] = {}
        for j in range(held, len(step)):
            standard[j] = (step[j] - sum(start.root[j, i] * z for i, z in standard.items())) / start.root[j, j]
        return jnp.abs(jnp.stack(list(standard.values()))).max(0)

    def advance(state: tuple[Array, Array, _Quadratic, Array]) -> tuple[Array, Array, _Quadratic, Array]:
        taken, point, best, radius = state
        size, unsettled = length(best.step), best.decrement > settled
        trial = point + best.step * jnp.minimum(1.0, radius / size)
        found = _quadratic(height, trial, held)
        better = unsettled & (found.height >= best.height) & jnp.isfinite(found.decrement + found.root.sum((0, 1)))
        point, best = jax.tree.map(functools.partial(jnp.where, better), (trial, found), (point, best))
        tried = jnp.minimum(size, radius)
        radius = jnp.where(
            better, jnp.maximum(radius, 2 * tried), jnp.where(unsettled & (tried > 0), tried / 4, radius)
        )
        return taken + 1, point, best, radius

    def searching(state: tuple[Array, Array, _Quadratic, Array]) -> Array:
        return (state[0] < steps) & (state[2].decrement > settled).any()

    ones = jnp.ones_like(start.centre[0])
    nothing = _Quadratic(-jnp.inf * ones, jnp.zeros_like(start.centre), jnp.inf * ones, start.root)
    _, point, best, left = lax.while_loop(searching, advance, (0, start.centre, nothing, radius * ones))
    return Frame(point + best.step * jnp.minimum(1.0, left / length(best.step)), best.root), best.decrement


def _quadratic(height: Callable[[Sequence[Array]], Array], point: Array, held: int) -> _Quadratic:
    """Newton's step and the normal approximation at `point`, with its first `held` coordinates kept still."""
    count = len(point)
    pairs = [pair for pair in itertools.combinations_with_replacement(range(count), 2) if pair[1] >= held]
    first, second = (np.eye(count)[list(side)] for side in zip(*pairs, strict=True))

    def along(one: Array, other: Array) -> tuple[Array, Array, Array]:
        def slope(x: list[Array]) -> tuple[Array, Array]:
            return jax.jvp(height, (x,), ([jnp.full_like(point[0], each) for each in other],))

        (value, gradient), (_, bend) = jax.jvp(slope, (list(point),), ([jnp.full_like(point[0], e) for e in one],))
        return value, gradient, bend

    value, gradients, bends = jax.vmap(along, out_axes=(None, 0, 0))(first, second)
    gradient = {j: gradients[pairs.index((j, j))] for j in range(held, count)}
    curvature = {pair: -bends[index] for index, pair in enumerate(pairs)}
    # Eliminating from the inside out gives each coordinate's precision given the outer ones, the inner maximised.
    pivot, lean = {}, {}
    for j in reversed(range(held, count)):
        pivot[j] = jnp.hypot(curvature[j, j], _LEAST_CURVATURE)
        for i in range(j):
            lean[i, j] = curvature[i, j] / pivot[j]
        for i in range(held, j):
            gradient[i] = gradient[i] - lean[i, j] * gradient[j]
            for k in range(i + 1):
                curvature[k, i] = curvature[k, i] - lean[k, j] * curvature[i, j]

    def carried(pushes: dict[int, Array]) -> Array:
        moves: list[Array] = []
        for j in range(count):
            dragged = sum(lean[i, j] * moves[i] for i in range(j) if j >= held)
            moves.append(pushes.get(j, jnp.zeros_like(value)) - dragged)
        return jnp.stack(moves)

    scales = [lax.rsqrt(jnp.hypot(pivot[j], _WIDEST**-2)) if j >= held else jnp.ones_like(value) for j in range(count)]
    return _Quadratic(
        value,
        carried({j: gradient[j] / pivot[j] for j in pivot}),
        sum(gradient[j] * (gradient[j] / pivot[j]) for j in pivot),
        jnp.stack([carried({j: scale}) for j, scale in enumerate(scales)], 1),
    )


def _start(layout: Layout, evidence: Evidence) -> Array:
    """The family's starting values, or the middle of a prior's range that does not hold them."""
    time, failed, censored, _ = without_blanks(evidence.rows, axis=0)
    last = time.max(0)

    def mean(function: Callable[[Array], Array]) -> Array:
        # The last time counts as one more failure, so that a sample without any has a start too.
        return ((failed * function(time)).sum(0) + function(last)) / (failed.sum(0) + 1)

    centre = mean(jnp.log)
    sketch = Sketch(
        last_time=last,
        mean_life=(((failed + censored) * time).sum(0) + last) / (failed.sum(0) + 1),
        harmonic_mean=1 / mean(jnp.reciprocal),
        geometric_mean=jnp.exp(centre),
        log_spread=jnp.sqrt(mean(lambda each: (jnp.log(each) - centre) ** 2) + 0.1),
    )
    lifetime = layout.model.lifetime
    values = dict(zip(lifetime.parameters, lifetime.starting_values(sketch), strict=True)) | {ACCELERATION: 1.0}
    point = jnp.stack(
        [
            evidence.charts[name].coordinate(kind, values[name] * jnp.ones_like(last))
            for name, kind in zip(layout.free, layout.kinds, strict=True)
        ]
    )
    return jnp.where(jnp.isfinite(point), point, 0.0)
