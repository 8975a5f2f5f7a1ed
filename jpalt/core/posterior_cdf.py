"""Distribution functions from weighted nodes.

Each is a sum of weight * P(noise <= margin), where the margin rises with the value asked about. A step, or a noise
much narrower than the grid, would leave a staircase. So the step is blurred over about one cell, and the blur's
bias is then taken out to the eighth order.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.model.model import Model
from jpalt.model.numerics import Array, polynomial

# Abramowitz and Stegun 26.2.17: the normal tail to 7.5e-8, from the exponential that the density needs anyway.
_TAIL_STRETCH = 0.2316419
_TAIL = [0.0, 0.319381530, -0.356563782, 1.781477937, -1.821255978, 1.330274429]
# Hermite's polynomials in powers of u^2: He1, He3 and He5 over u, and He2, He4 and He6.
_ODD = ([1], [-3, 1], [15, -10, 1])
_EVEN = ([-1, 1], [3, -6, 1], [-15, 45, -15, 1])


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
    """Units of a given `age`, whose cumulative hazard must grow by exp(log_dose + noise) for them to fail.

    An age of None stands for new units, and a change time of None for use conditions.
    """

    params: Mapping[str, Array]
    age: Array
    change_time: Array
    log_dose: Array


def value_cdf(nodes: Nodes, values: Array, at: Array) -> Array:
    """P(value + noise <= at), its derivative, and its last term of correction, on a last axis."""
    margin = jnp.expand_dims(at, range(1, values.ndim)) - values
    return _sums(nodes, jnp.broadcast_to(margin, nodes.weight.shape), jnp.ones_like(at))


def life_cdf(model: Model, nodes: Nodes, life: Life, at: Array) -> Array:
    """The same for the logarithm of the life that is left."""

    def margin_and_rise(life: Life, at: Array) -> tuple[Array, Array]:
        def reached(time: Array) -> Array:
            change_time = math.inf if life.change_time is None else life.change_time
            return jnp.broadcast_to(model.cumulative_hazard(life.params, time, change_time), nodes.weight.shape[1:])

        left = jnp.exp(at)
        gained, rise = jax.jvp(reached, (left if life.age is None else life.age + left,), (left,))
        if life.age is not None:
            gained = gained - jnp.where(life.age > 0, reached(life.age), 0.0)
        gained = jnp.where(gained > 1e-300, jnp.where(gained < 1e300, gained, 1e300), 1e-300)
        return jnp.log(gained) - life.log_dose, rise / gained

    return _sums(nodes, *lax.map(lambda each: margin_and_rise(*each), (life, at)))


def _sums(nodes: Nodes, margin: Array, rise: Array) -> Array:
    """A sample at a time keeps every temporary in the fastest cache."""
    if nodes.noise is not None:
        margin, rise = lax.map(lambda each: _normal_score(*each), (nodes.noise, margin, rise))
    rimmed = jnp.pad(margin, [(0, 0)] + [(1, 1)] * (margin.ndim - 1), "edge")
    return lax.map(lambda each: _summed(*each), (nodes, rimmed, rise))


def _summed(nodes: Nodes, rimmed: Array, rise: Array) -> Array:
    def shifted(axis: int, by: int) -> Array:
        return rimmed[tuple(slice(1 + by * (k == axis), n - 1 + by * (k == axis)) for k, n in enumerate(rimmed.shape))]

    margin = shifted(0, 0)
    blurred = (nodes.blur / 2) ** 2 * sum((shifted(axis, 1) - shifted(axis, -1)) ** 2 for axis in range(margin.ndim))
    if nodes.noise is None:
        share, narrowing = jnp.ones(()), 1 / jnp.sqrt(blurred + 1e-300)
    else:
        # A noise that is wider than the blur needs next to none.
        precision = 1 / jnp.sqrt(1 + jnp.minimum(blurred, 1e100) ** 2)
        share, narrowing = 1 - precision, jnp.sqrt(precision)
    mass, density, last = _sharpened(jnp.clip(margin * narrowing, -30, 30), share)
    density = density * narrowing * jnp.where(jnp.isfinite(rise), rise, 0.0)
    return jnp.stack([jnp.dot(nodes.weight.ravel(), each.ravel()) for each in (mass, density, last)])


def _normal_score(noise: Noise, x: Array, rise: Array) -> tuple[Array, Array]:
    """The table's value, and its rise."""
    place = (x - noise.start) * (1 / noise.step)
    cell = jnp.clip(place, 0, len(noise.scores) - 2).astype(jnp.int32)
    left, right = (
        part.at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for part in (noise.scores[:-1], noise.scores[1:])
    )
    return left + (place - cell) * (right - left), (right - left) * (1 / noise.step) * rise


def _sharpened(u: Array, share: Array) -> tuple[Array, Array, Array]:
    """The normal distribution function and density, less the effect of the `share` of the variance that is blur."""
    square = u * u
    bell = jnp.exp(-0.5 * square) * (2 * math.pi) ** -0.5
    tail = bell * polynomial(1 / (1 + _TAIL_STRETCH * jnp.abs(u)), _TAIL)
    factors = (share * 0.5, share**2 * (-1 / 8), share**3 * (1 / 48))
    odd, even = (
        [factor * polynomial(square, each) for factor, each in zip(factors, table, strict=True)]
        for table in (_ODD, _EVEN)
    )
    return jnp.where(u < 0, tail, 1 - tail) + bell * u * sum(odd), bell * (1 - sum(even)), bell * u * odd[-1]
