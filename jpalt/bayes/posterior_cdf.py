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

from jpalt.backend.rewrite import with_shared_terms
from jpalt.base.numerics import Array, exp_as_pair, polynomial
from jpalt.model.model import Model
from jpalt.runtime.loops import apart, over_rows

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
    return _sums(nodes, jnp.broadcast_to(margin, nodes.weight.shape), jnp.ones(nodes.weight.shape))


def life_cdf(model: Model, nodes: Nodes, life: Life, at: Array) -> Array:
    """The same for the logarithm of the life that is left."""

    def margin_and_rise(life: Life, left: Array) -> tuple[Array, Array]:
        def reached(time: Array) -> Array:
            change_time = math.inf if life.change_time is None else life.change_time
            return model.cumulative_hazard(life.params, time, change_time)

        gained, rise = jax.jvp(reached, (left if life.age is None else life.age + left,), (left,))
        if life.age is not None:
            gained = gained - jnp.where(life.age > 0, reached(life.age), 0.0)
        gained = jnp.where(gained > 1e-300, jnp.where(gained < 1e300, gained, 1e300), 1e-300)
        return jnp.log(gained) - life.log_dose, rise / gained

    shape = nodes.weight.shape
    flat = jax.tree.map(lambda each: jnp.broadcast_to(each, shape).ravel(), (life, _by_sample(jnp.exp(at), nodes)))
    found = apart(jax.vmap(with_shared_terms(margin_and_rise)), *flat, always=nodes.blur[0] >= 0)
    return _sums(nodes, *(each.reshape(shape) for each in found))


def _by_sample(array: Array, nodes: Nodes) -> Array:
    return array.reshape(-1, *[1] * (nodes.weight.ndim - 1))


def _sums(nodes: Nodes, margin: Array, rise: Array) -> Array:
    always = nodes.blur[0] >= 0
    if nodes.noise is not None:
        margin, rise = apart(jax.vmap(_normal_score), nodes.noise, margin, rise, always=always)
    blurred = _by_sample(nodes.blur / 2, nodes) ** 2 * sum(_across(margin, axis) ** 2 for axis in range(1, margin.ndim))
    # A noise that is wider than the blur needs next to none.
    variance = blurred + 1e-300 if nodes.noise is None else jnp.sqrt(1 + jnp.minimum(blurred, 1e100) ** 2)

    def terms(weight: Array, margin: Array, rise: Array, narrowing: Array) -> list[Array]:
        share = 1.0 if nodes.noise is None else 1 - narrowing**2
        mass, density, last = _sharpened(margin * narrowing, share)
        return [
            weight * mass,
            weight * density * narrowing * jnp.where(jnp.abs(rise) < jnp.inf, rise, 0.0),
            weight * last,
        ]

    columns = jnp.broadcast_arrays(nodes.weight, margin, rise, 1 / jnp.sqrt(variance))
    flat = [each.reshape(len(margin), -1) for each in columns]
    return jnp.stack(apart(lambda *flat: over_rows(terms, flat), *flat, always=always), -1)


def _across(values: Array, axis: int) -> Array:
    """The next node's value less the previous one's. An outermost node stands for the neighbour that it lacks."""
    rimmed = jnp.pad(values, [(1, 1) if k == axis else (0, 0) for k in range(values.ndim)], "edge")
    return lax.slice_in_dim(rimmed, 2, None, axis=axis) - lax.slice_in_dim(rimmed, 0, -2, axis=axis)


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
    u = jnp.where(u < -30, -30.0, jnp.where(u > 30, 30.0, u))
    square = u * u
    bell = exp_as_pair(-0.5 * square)[0] * (2 * math.pi) ** -0.5
    tail = bell * polynomial(1 / (1 + _TAIL_STRETCH * jnp.abs(u)), _TAIL)
    factors = (share * 0.5, share**2 * (-1 / 8), share**3 * (1 / 48))
    odd, even = (
        [factor * polynomial(square, each) for factor, each in zip(factors, table, strict=True)]
        for table in (_ODD, _EVEN)
    )
    return jnp.where(u < 0, tail, 1 - tail) + bell * u * sum(odd), bell * (1 - sum(even)), bell * u * odd[-1]
