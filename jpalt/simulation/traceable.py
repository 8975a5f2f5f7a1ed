"""`core.sample`: simulated tests as a function that `jit`, `vmap` and `grad` can take."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp

from jpalt.backend.scope import needs_float64
from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError
from jpalt.model.base import LifeModel
from jpalt.model.observations import Observations, Rows
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm, Plan
from jpalt.model.stress import Stress
from jpalt.simulation.random import Stream, words_of
from jpalt.simulation.sampling import check_size, draw_arms


@needs_float64
def sample(
    model: LifeModel,
    params: Params,
    plan: Plan,
    key: Array,
    replicate: Numeric = 0,
    change_time: Numeric | None = None,
    *,
    stress: Stress | None = None,
) -> Rows[Array] | Observations[Array]:
    """Simulate tests run to a plan. The times are differentiable in the parameters and the stress.

    Args:
        model: Static under `jit`.
        params: True values. They broadcast with `replicate` and the stress to give the batch's shape.
        plan: Static under `jit`.
        key: A JAX random key.
        replicate: The number of each test. A test's draws depend on the key and this number alone.
        change_time: Takes the place of a step-stress plan's own, and may be traced.
        stress: The same for any history of a plan with one arm. `Stress.unchecked` takes traced values.

    Returns:
        `Rows`, or `Observations` if the test has levels of stress, inspections or causes. Rows are on the last axis.

    Raises:
        InputError: If the parameters or the stress are not the model's, or a plan of several arms is given a stress.

    Example:
        >>> import jax, jpalt as jp
        >>> model, plan = jp.Model(jp.Exponential, None), jp.Plan.unstressed(jp.Scheme([2, 0, 1]))
        >>> with jax.enable_x64(True):
        ...     jp.core.sample(model, {"rate": 2.0}, plan, jax.random.key(0)).censored.tolist()
        [2, 0, 1]
    """
    model.check_names(params)
    check_size(plan)
    arms = _arms_under(model, plan, change_time, stress)
    arms = tuple(Arm(arm.scheme, arm.stress.map(_as_jax_floats)) for arm in arms)
    values = {name: _as_jax_floats(value) for name, value in params.items()}
    batch = jnp.broadcast_shapes(*map(jnp.shape, [replicate, *values.values()]), *(arm.stress.shape for arm in arms))
    stream = Stream(key=words_of(key), replicate=jnp.broadcast_to(jnp.asarray(replicate), batch).reshape(-1))
    flat = draw_arms(model, values, arms, stream, batch)
    rows = flat.shape[-1]

    def in_batch_shape(column: Array) -> Array:
        return jnp.broadcast_to(column, (math.prod(batch), rows)).reshape(*batch, rows)

    observations = jax.tree.map(in_batch_shape, flat)
    return observations.rows if observations.fits_rows else observations


def _arms_under(model: LifeModel, plan: Plan, change_time: Numeric | None, stress: Stress | None) -> tuple[Arm, ...]:
    """The plan's arms, under the stress that the caller gave in either form. From here on it is only a history."""
    history = stress if change_time is None else Stress.raised_at(change_time)
    if history is None:
        if model.neutral:
            model.check_stress(plan.stress, "the plan has")
        return plan.arms
    if len(plan.arms) > 1:
        raise InputError("A plan of several arms has no one stress to replace. Leave change_time and stress out.")
    (arm,) = plan.arms
    if change_time is not None and (stress is not None or arm.stress.levels):
        raise InputError("change_time is for a test without levels of stress. Give only stress=.")
    return (Arm(arm.scheme, history),)


def _as_jax_floats(value: Numeric) -> Array:
    return jnp.asarray(value, float)
