"""Distribution functions from weighted nodes.

Each is a sum of weight * P(noise <= margin), where the margin rises with the value asked about. A step, or a noise
much narrower than the grid, would leave a staircase. So the step is blurred over about one cell, and the blur's
bias is then taken out to the eighth order.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.model.model import Model
from jpalt.model.numerics import Array, polynomial

# Abramowitz and Stegun 26.2.17: the normal tail to 7.5e-8, from the exponential that the density needs anyway.
_TAIL_STRETCH = 0.2316419
_TAIL = [0.0, 0.319381530, -0.356563782, 1.781477937, -1.821255978, 1.330274429]


class Noise(NamedTuple):
    """A distribution function as normal scores on an even grid, and its spread. Samples are first."""

    start: Array
    step: Array
    scores: Array
    spread: Array


class Nodes(NamedTuple):
    """What every distribution function needs. Samples are first, and the axes of the grid follow.

    Attributes:
        weight: Of each node.
        blur: The width of the blur, in cells.
        noise: What was integrated out exactly, if anything.
    """

    weight: Array
    blur: Array
    noise: Noise | None


class Life(NamedTuple):
    """Units of a given `age`, whose cumulative hazard must grow by exp(log_dose + noise) for them to fail."""

    params: Mapping[str, Array]
    age: Array
    change_time: Array
    log_dose: Array


def value_cdf(nodes: Nodes, values: Array, at: Array) -> Array:
    """P(value + noise <= at), its derivative, and its last term of correction, on a last axis."""
    return _summed(nodes, lambda x: x - values, at)


def life_cdf(model: Model, nodes: Nodes, life: Life, at: Array) -> Array:
    """The same for the logarithm of the life that is left."""
    aged = life.age > 0
    spent = jnp.where(aged, model.cumulative_hazard(life.params, jnp.where(aged, life.age, 1.0), life.change_time), 0)

    def margin(x: Array) -> Array:
        gained = model.cumulative_hazard(life.params, life.age + jnp.exp(x), life.change_time) - spent
        return jnp.log(jnp.clip(gained, 1e-300, 1e300)) - life.log_dose

    return _summed(nodes, margin, at)


def _summed(nodes: Nodes, margin_at: Callable[[Array], Array], at: Array) -> Array:
    def spread_out(array: Array) -> Array:
        return array.reshape(-1, *[1] * (nodes.weight.ndim - 1))

    margin, rise = jax.jvp(margin_at, (spread_out(at),), (jnp.ones_like(spread_out(at)),))
    margin = jnp.broadcast_to(jnp.where(jnp.isnan(margin), 0.0, jnp.clip(margin, -1e100, 1e100)), nodes.weight.shape)
    change = sum(jnp.gradient(margin, axis=axis) ** 2 for axis in range(1, margin.ndim))
    blurred = spread_out(nodes.blur) ** 2 * change
    if nodes.noise is None:
        variance, share = blurred + 1e-300, 1.0
    else:
        # A noise that is wider than the blur needs next to none.
        variance = jnp.sqrt(1 + jnp.minimum(blurred / spread_out(nodes.noise.spread) ** 2, 1e100) ** 2)
        share = 1 - 1 / variance

    def below(x: Array) -> tuple[Array, Array]:
        score = x if nodes.noise is None else _normal_score(nodes.noise, x)
        return _sharpened(jnp.clip(score * lax.rsqrt(variance), -30, 30), share)

    mass, density, last = jax.jvp(
        below, (margin,), (jnp.broadcast_to(jnp.where(jnp.isfinite(rise), rise, 0.0), margin.shape),), has_aux=True
    )
    weight = nodes.weight.reshape(len(margin), -1)
    return jnp.stack([jnp.einsum("sn,sn->s", weight, each.reshape(weight.shape)) for each in (mass, density, last)], -1)


def _normal_score(noise: Noise, x: Array) -> Array:
    place = (x.reshape(len(x), -1) - noise.start[:, None]) / noise.step[:, None]
    cell = jnp.clip(lax.stop_gradient(place), 0, noise.scores.shape[1] - 2).astype(jnp.int32)
    left, right = (jnp.take_along_axis(noise.scores, each, 1, mode="promise_in_bounds") for each in (cell, cell + 1))
    return (left + (place - cell) * (right - left)).reshape(x.shape)


def _sharpened(u: Array, share: Array) -> tuple[Array, Array]:
    """The normal distribution function, less the effect of the `share` of its variance that is blur."""
    square = u * u
    bell = jnp.exp(-square / 2) / math.sqrt(2 * math.pi)
    tail = bell * polynomial(1 / (1 + _TAIL_STRETCH * jnp.where(u < 0, -u, u)), _TAIL)
    last = bell * u * share**3 / 48 * ((square - 10) * square + 15)
    return jnp.where(u < 0, tail, 1 - tail) + bell * u * (share / 2 - share**2 / 8 * (square - 3)) + last, last
