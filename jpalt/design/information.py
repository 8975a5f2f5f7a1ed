"""The expected information of a plan, by quadrature.

With s the gradient of log h(t), u = H(t), and Y(u) the mean number at risk,

    I = integral from 0 to H(T) of  s s' Y(u) du,   summed over arms.

s jumps at the change of stress, so each phase has its own integral.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend.scope import needs_float64
from jpalt.base.errors import InputError, as_whole, unknown
from jpalt.base.numerics import Array
from jpalt.base.tanh_sinh import stretched, tanh_sinh, where_usable
from jpalt.design.information_chain import NODES_PER_BLOCK, RiskTable, cell_of, chain_of, interpolate, place_of
from jpalt.model.model import Model, Params
from jpalt.model.plan import Plan
from jpalt.runtime.loops import apart, sum_each

_FOREVER = 1e150  # stands in for an infinite time, and leaves room for the products in a formula


class Integrals(NamedTuple):
    """What one arm yields. An axis of two phases, at use and accelerated, comes just before the batch's axes."""

    information: Array  # with two leading axes of parameters
    failures: Array
    gap: Array  # for each parameter, the even nodes' share of the diagonal less the odd nodes'
    lost: Array  # the failures at times that float64 cannot hold
    ends: Array  # u at the end of the phase


def free_parameters(model: Model, fixed: Iterable[str] | None) -> list[int]:
    """The positions in `model.parameters` of those that are not named in `fixed`."""
    if not isinstance(fixed, Iterable | None):
        raise InputError(f"fixed is {fixed!r}, but it must list names of parameters, or map them to their values.")
    names = [fixed] if isinstance(fixed, str) else [] if fixed is None else list(fixed)
    for name in names:
        if name not in model.parameters:
            raise unknown(f"parameter of the model ({model})", name, model.parameters)
    if set(names) == set(model.parameters):
        raise InputError("Every parameter is fixed, so a test has nothing to learn. Leave at least one free.")
    return [i for i, name in enumerate(model.parameters) if name not in names]


def arm_integrals(
    model: Model, params: Params, change_time: Array, time_limit: Array, table: RiskTable, blocks: Array
) -> Integrals:
    """Integrate one arm. The parameters and the change time share a shape. Reverse mode needs a static `blocks`."""
    reached = _reached(model, params, jnp.stack(jnp.broadcast_arrays(change_time, time_limit)), change_time, table)
    at_change = jnp.where(change_time < time_limit, jnp.minimum(reached[0], reached[1]), reached[1])
    ends, starts = jnp.stack([at_change, reached[1]]), jnp.stack([jnp.zeros_like(at_change), at_change])
    cell = cell_of(place_of(table, starts), len(table.reach))
    reach, scale = (jnp.take(column, cell, mode="clip") for column in (table.reach, table.scale))
    widths = jnp.minimum(ends, reach) - starts
    span = jnp.log1p(jnp.where(widths > 0, widths, 0.0) / scale)
    changes = jnp.stack([jnp.full_like(change_time, jnp.inf), change_time])
    # The nodes go on a last axis.
    params, starts, span, scale, changes = jax.tree.map(
        lambda a: a[..., None], (dict(params), starts, span, scale, changes)
    )
    count, within = len(model.parameters), jnp.arange(NODES_PER_BLOCK)
    pairs = [(i, j) for i in range(count) for j in range(i + 1)]

    def nodes_of(node: Array, weight: Array) -> tuple[Array, Array]:
        offset, weight = stretched(node, weight, span, scale)
        return starts + offset, weight

    def time_and_place(u: Array) -> tuple[Array, Array]:
        return where_usable(functools.partial(_time_at, model), params, u, changes)[1], place_of(table, u)

    def add_block(block: Array, totals: list[Array]) -> list[Array]:
        alone = functools.partial(apart, always=block >= 0)
        u, weight = alone(nodes_of, *alone(tanh_sinh, block * NODES_PER_BLOCK + within, blocks * NODES_PER_BLOCK))
        time, place = alone(time_and_place, u)
        weight = weight * jnp.exp(alone(interpolate, table.log_at_risk, place))
        usable, scores = where_usable(functools.partial(_scores, model), params, time, changes)
        products = {(i, j): scores[i] * scores[j] * weight for i, j in pairs}
        gaps = [products[i, i] * (1 - 2 * (np.arange(NODES_PER_BLOCK) % 2.0)) for i in range(count)]
        sums = sum_each([weight, weight * (1 - usable), *products.values(), *gaps])
        return [total + more for total, more in zip(totals, sums, strict=True)]

    failures, lost, *rest = lax.fori_loop(0, blocks, add_block, [jnp.zeros_like(ends)] * (2 + len(pairs) + count))
    entries = dict(zip(pairs, rest, strict=False))
    information = jnp.array([[entries[max(i, j), min(i, j)] for j in range(count)] for i in range(count)])
    return Integrals(information, failures, jnp.array(rest[len(pairs) :]), lost, ends)


def _time_at(model: Model, params: Params, u: Array, change_time: Array) -> tuple[Array, Array]:
    time = model.time_at(params, u, change_time)
    return (time > 0) & (time < jnp.inf), time


def _scores(model: Model, params: Params, time: Array, change_time: Array) -> tuple[Array, list[Array]]:
    """Whether the gradient of log h exists, and the gradient."""

    def slope(name: str) -> Array:
        def log_hazard(value: Array) -> Array:
            return model.log_hazard({**params, name: value}, time, change_time)

        return jax.jvp(log_hazard, (params[name],), (jnp.ones_like(params[name]),))[1]

    scores = [jnp.broadcast_to(slope(name), time.shape) for name in model.parameters]
    return (time > 0) & jnp.isfinite(sum(each * each for each in scores)), scores


def _reached(model: Model, params: Params, time: Array, change_time: Array, table: RiskTable) -> Array:
    """H at any time from 0 to infinity, but no more than the table's ceiling."""

    def inside(params: Params, time: Array, change_time: Array, ceiling: Array) -> tuple[Array, Array]:
        value = model.cumulative_hazard(params, jnp.minimum(time, _FOREVER), change_time)
        # An H that has stopped rising belongs to a lifetime in which some units never fail.
        settled = value <= (1 + 1e-12) * model.cumulative_hazard(params, 1e-10 * _FOREVER, change_time)
        return (time > 0) & (value < ceiling) & ((time < _FOREVER) | settled), value

    usable, value = where_usable(inside, params, time, change_time, table.ceiling)
    return jnp.where((usable > 0) | (time <= 0), value, table.ceiling)


@needs_float64
def expected_information(
    model: Model,
    params: Params,
    plan: Plan,
    change_time: Array = None,
    *,
    fixed: Iterable[str] | None = None,
    nodes: int | None = None,
) -> Array:
    """The expected information on the last two axes, differentiable in the parameters and the change time.

    Unlike `jpalt.expected_information`, this uses one rule throughout and does not refine it. It gives NaN where
    more than a negligible share of the failures come at times that float64 cannot hold.

    Args:
        model: Static under `jit`.
        params: Every parameter's value. They broadcast with the change time to give the batch's shape.
        plan: Static under `jit`.
        change_time: Takes the place of a step-stress plan's own, and may be traced.
        fixed: The names of known parameters, whose rows and columns are left out.
        nodes: Quadrature nodes in each phase. By default, twice as many as the scheme needs.
    """
    model.check_names(params)
    if change_time is not None and len(plan.arms) > 1:
        raise ValueError("A constant-stress plan has no change time to replace. Leave change_time out.")
    free = jnp.array(free_parameters(model, fixed))
    information, failures, lost = 0.0, 0.0, 0.0
    for scheme, own_change in plan.arms:
        given = (own_change if change_time is None else change_time, *(params[name] for name in model.parameters))
        change, *values = jnp.broadcast_arrays(*(jnp.asarray(each, float) for each in given))
        chain = chain_of(scheme)
        blocks = 2 * chain.blocks if nodes is None else -(-as_whole("nodes", nodes) // NODES_PER_BLOCK)
        arm = _compiled_arm(
            model, dict(zip(model.parameters, values, strict=True)), change, scheme.time_limit, chain.table, blocks
        )
        information += arm.information[free][:, free].sum(2)
        failures, lost = failures + arm.failures.sum(0), lost + arm.lost.sum(0)
    return jnp.moveaxis(jnp.where(lost <= 1e-8 * failures, information, jnp.nan), (0, 1), (-2, -1))


_compiled_arm = jax.jit(arm_integrals, static_argnums=(0, 5))
