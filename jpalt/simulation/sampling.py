"""Draws life tests.

With g_i units at risk before the i-th failure, H(t_i) is the running sum of Exp(1) / g_i.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend.scope import needs_float64
from jpalt.base.numerics import Array, namespace
from jpalt.model.data import Rows
from jpalt.model.model import Model, Params
from jpalt.model.plan import Plan
from jpalt.runtime.loops import apart
from jpalt.simulation import random


class Schedule(NamedTuple):
    """A plan as arrays with one entry for each planned failure, arm after arm, so that a kernel can take it."""

    at_risk: Array
    leaving: Array
    time_limit: Array
    arm: Array
    opens_arm: Array


def schedule_of(plan: Plan) -> Schedule:
    """The schemes of a plan, as arrays."""
    parts = [
        (s.at_risk, s.leaving, np.full(s.failures, s.time_limit), np.full(s.failures, i), np.arange(s.failures) == 0)
        for i, (s, _) in enumerate(plan.arms)
    ]
    return Schedule(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def failure_times(
    model: Model, params: Params, schedule: Schedule, change_times: Sequence[Array], key: Array, replicate: Array
) -> Array:
    """The planned failure times, before any time limit, with rows first and then the axes of `replicate`."""
    by_row = Schedule(*(column.reshape((-1,) + (1,) * jnp.ndim(replicate)) for column in schedule))
    index = jnp.arange(len(schedule.arm), dtype=jnp.uint32).reshape(by_row.arm.shape)
    uniform = random.uniform(key, replicate, index)
    # In one loop, the logarithm would wait for the generator's long chain of steps.
    spacings = apart(
        lambda u, at_risk: -jnp.log(u) * (1 / at_risk),
        uniform,
        by_row.at_risk.astype(float),
        always=schedule.at_risk[0] > 0,
    )

    def add_up(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        total = jnp.where(row[0], 0.0, total) + row[1]
        return total, total

    reached = lax.scan(add_up, jnp.zeros(spacings.shape[1:]), (schedule.opens_arm, spacings))[1]
    return model.time_at(params, reached, change_time_by_row(schedule.arm, change_times, reached.ndim))


def change_time_by_row(arm: Array, change_times: Sequence[Array], ndim: int) -> Array:
    """Each row's change time, rows first, from one change time for each arm."""
    by_row = change_times[0]
    for index, change_time in enumerate(change_times[1:], 1):
        by_row = jnp.where(arm.reshape((-1,) + (1,) * (ndim - 1)) == index, change_time, by_row)
    return by_row


def censor(time: Array, schedule: Schedule) -> tuple[Array, Array, Array]:
    """Times, failures and survivors once the time limit is applied. Rows are on the last axis.

    The first failure that would come too late becomes the row of the survivors, and the rest become padding.
    With no limit, survivors who would never fail keep an infinite time.
    """
    xp = namespace(time)
    seen = time <= xp.minimum(schedule.time_limit, np.finfo(float).max)
    reached = schedule.opens_arm | xp.roll(seen, 1, axis=-1)
    censored = xp.where(seen, schedule.leaving - 1, schedule.at_risk * reached)
    return xp.minimum(time, schedule.time_limit), seen.astype(censored.dtype), censored


@needs_float64
def sample(
    model: Model, params: Params, plan: Plan, key: Array, replicate: Array = 0, change_time: Array = None
) -> Rows:
    """Simulate tests run to a plan.

    Args:
        model: Static under `jit`.
        params: True values. They broadcast with `replicate` and the change time to give the batch's shape.
        plan: Static under `jit`.
        key: A JAX random key.
        replicate: The number of each test. A test's draws depend on the key and this number alone.
        change_time: Takes the place of a step-stress plan's own, and may be traced.
    """
    model.check_names(params)
    if change_time is not None and len(plan.arms) > 1:
        raise ValueError("A constant-stress plan has no change time to replace. Leave change_time out.")
    changes = [jnp.asarray(arm.change_time if change_time is None else change_time, float) for arm in plan.arms]
    shape = jnp.broadcast_shapes(*map(jnp.shape, (replicate, *changes, *params.values())))
    words = jax.random.bits(key, (2,), jnp.uint32)
    schedule = Schedule(*map(jnp.asarray, schedule_of(plan)))
    values = {name: jnp.asarray(value, float) for name, value in params.items()}
    time = failure_times(model, values, schedule, changes, words, jnp.broadcast_to(jnp.asarray(replicate), shape))
    by_row = jnp.broadcast_to(change_time_by_row(schedule.arm, changes, time.ndim), time.shape)
    return Rows(*censor(jnp.moveaxis(time, 0, -1), schedule), jnp.moveaxis(by_row, 0, -1))
