"""Quantities of a life that have no closed form in general: its mean, and the chance of each cause.

Each is a sum over the steps of a history, because the hazard jumps at a change.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.arrays import Array, Condition, Numeric
from jpalt.base.tanh_sinh import stretched, tanh_sinh
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.stress import Stress

_FOREVER = 1e300
# Cumulative hazards beyond which no unit is left, to rounding, and beyond which a tail counts as a pure power.
_NONE_LEFT, _FAR_TAIL = 40.0, 300.0


def cumulative_hazard_by(model: LifeModel, params: Params, time: Numeric, stress: Stress) -> tuple[Array, Condition]:
    """H(time) for times from 0 to infinity, and where it is neither 0 nor infinite by the time's being so."""
    limit = model.cumulative_hazard(lax.stop_gradient(params), jnp.full(jnp.shape(time), math.inf), stress=stress)
    exists = (time > 0) & ((time < math.inf) | (limit < math.inf))
    usable = jnp.where(exists, jnp.minimum(time, _FOREVER), model.components[0][0].inner_time)
    return model.cumulative_hazard(params, usable, stress=stress), exists


def mean_life(model: LifeModel, params: Params, stress: Stress) -> Array:
    """The integral of t(u) exp(-u) over the cumulative hazard u, with its far tail in closed form."""

    def time_at(reached: Numeric) -> Numeric:
        return model.time_at(params, reached, stress=stress)

    body = _over_hazard(lambda u: time_at(u) * jnp.exp(-u), model, params, stress, _FAR_TAIL, 200)
    last = time_at(_FAR_TAIL)
    growth = jnp.log(time_at(_FAR_TAIL + 1) / last)
    # A survival function that falls no faster than 1 / t has no mean.
    far, farther = (model.cumulative_hazard(params, np.float64(t), stress=stress) for t in (1e150, _FOREVER))
    endless = (farther - far <= math.log(1e150) * (1 + 1e-9)) | (growth >= 1) | (last == math.inf)
    return jnp.where(endless, math.inf, body + last * math.exp(-_FAR_TAIL) / (1 - growth))


def incidence(model: LifeModel, params: Params, cause: int, time: Numeric, stress: Stress) -> Array:
    """The integral of the cause's share of the hazard times exp(-u), over the cumulative hazard u up to H(time)."""
    part, own = model.parts(params)[cause]

    def density(reached: Array) -> Array:
        at = jnp.clip(model.time_at(params, reached, stress=stress), 1 / _FOREVER, _FOREVER)
        return jnp.exp(part.log_hazard(own, at, stress=stress) - model.log_hazard(params, at, stress=stress) - reached)

    reached, exists = cumulative_hazard_by(model, params, time, stress)
    end = jnp.where(exists & (reached < _NONE_LEFT), reached, _NONE_LEFT)
    return jnp.where(time > 0, _over_hazard(density, model, params, stress, end, 64), 0.0)


def shares_between(model: LifeModel, params: Params, since: Array, time: Array, stress: Stress) -> list[Array]:
    """The chance of each cause, given a failure in (since, time]. It needs no inverse, and so suits a likelihood."""
    start = model.cumulative_hazard(params, jnp.where(since > 0, since, time), stress=stress)
    edges = [since, *(jnp.clip(change, since, time) for change in stress.changes), time]

    def densities(low: Array, high: Array, node: Array, weight: Array) -> list[Array]:
        # The square reaches far enough towards 0 for a hazard that is infinite there.
        at = jnp.where(high > low, low + (high - low) * node * node, time)
        surviving = jnp.where(since > 0, start, 0.0) - model.cumulative_hazard(params, at, stress=stress)
        width = (high - low) * node * weight
        return [
            width * jnp.exp(part.log_hazard(own, at, stress=stress) + surviving) for part, own in model.parts(params)
        ]

    masses = _by_step(densities, edges, 48)
    return [mass / sum(masses) for mass in masses]


def _over_hazard(
    function: Callable[[Array], Numeric], model: LifeModel, params: Params, stress: Stress, end: Numeric, nodes: int
) -> Array:
    """The integral of a function of the cumulative hazard, from 0 to `end`."""
    at_changes = [cumulative_hazard_by(model, params, change, stress) for change in stress.changes]
    inner = [
        jnp.where(exists & (reached < end), reached, jnp.where(change > 0, end, 0.0))
        for change, (reached, exists) in zip(stress.changes, at_changes, strict=True)
    ]

    def term(low: Array, high: Array, node: Array, weight: Array) -> Array:
        beyond, width = stretched(node, weight, jnp.log1p(high - low), 1.0)
        return width * function(jnp.where(high > low, low + beyond, end / 2))

    return _by_step(term, [0.0, *inner, end], nodes)


def _by_step(term: Callable[..., Any], edges: Sequence[Numeric], nodes: int) -> Any:
    """The sum of `term(low, high, node, weight)` over a tanh-sinh rule on (0, 1) and each two neighbouring edges."""
    rule, spans = tanh_sinh(np.arange(nodes), nodes), list(pairwise(edges))

    def add(total: Any, point: tuple[np.ndarray | Array, ...]) -> tuple[Any, None]:
        step, node, weight = point
        low, high = spans[0]
        for place, span in enumerate(spans[1:], 1):
            low, high = (jnp.where(step == place, new, old) for new, old in zip(span, (low, high), strict=True))
        terms = term(low, high, node, weight)
        return terms if total is None else jax.tree.map(jnp.add, total, terms), None

    points = (np.repeat(np.arange(len(spans)), nodes), *(np.tile(each, len(spans)) for each in rule))
    shapes = jax.eval_shape(lambda point: add(None, point)[0], tuple(each[0] for each in points))
    return lax.scan(add, jax.tree.map(lambda each: jnp.zeros(each.shape), shapes), points)[0]
