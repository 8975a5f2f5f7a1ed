"""The expected information as a function that composes with a caller's `jit`, `vmap` and `grad`."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched
from jpalt.backend.scope import needs_float64
from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError, as_whole
from jpalt.design.at_risk.process import Risk, process_of
from jpalt.design.information.integrals import LARGEST_LOSS, arm_integrals, square
from jpalt.design.information.planning_values import free_parameters, history_of, shared
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.plan import Plan
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress


@needs_float64
def expected_information(
    model: LifeModel,
    params: Params,
    plan: Plan,
    change_time: Numeric | None = None,
    *,
    fixed: Iterable[str] | None = None,
    nodes: int | None = None,
) -> Array:
    """The expected information of a plan, differentiable in the parameters and the change times.

    Unlike `jpalt.expected_information`, this uses one rule throughout and does not refine it.

    Args:
        model: Static under `jit`.
        params: Every parameter's value. They broadcast with the change times to give the batch's shape.
        plan: Static under `jit`.
        change_time: Takes the place of a step-stress plan's own, and may be traced. If the plan has several changes,
            they are on its last axis.
        fixed: The names of known parameters, whose rows and columns are left out.
        nodes: Quadrature nodes in each phase. By default, twice as many as the scheme needs.

    Returns:
        The matrix, on the last two axes. It is NaN where more than a negligible share of the failures come at times
        that float64 cannot hold.

    Raises:
        InputError: If `change_time` does not fit the plan, or the model cannot describe the plan's stress.

    Example:
        >>> import jax, jpalt as jp
        >>> model, plan = jp.Model(jp.Exponential), jp.Plan.step_stress(jp.Scheme.complete(20), 1.0)
        >>> def about_stress(change_time):
        ...     return jp.core.expected_information(model, {"rate": 1, "acceleration": 1}, plan, change_time)[1, 1]
        >>> with jax.enable_x64(True):
        ...     round(float(jax.grad(about_stress)(1.0)), 4)
        -7.3576
    """
    model.check_names(params)
    free = np.array(free_parameters(model, fixed))
    total: float | Array = 0.0
    for arm in plan.arms:
        stress = history_of(model, arm.stress)
        times = stress.changes if change_time is None else _replacing(plan, stress, jnp.asarray(change_time, float))
        given = [[params[name] for name in model.parameters], times, stress.levels]
        shape = np.broadcast_shapes(*(np.shape(each) for part in given for each in part))
        values, changes, levels = (
            [jnp.broadcast_to(jnp.asarray(each, float), shape).ravel() for each in part] for part in given
        )
        count = 2 * process_of(arm.scheme).nodes if nodes is None else as_whole("nodes", nodes, least=2)
        sums = _derivative(0, model, arm.scheme, count, jnp.stack([*values, *changes], -1), levels)
        total += sums.reshape(*shape, sums.shape[-1])
    sums = jnp.moveaxis(total, -1, 0)
    information = jnp.where(sums[-1] <= LARGEST_LOSS * sums[-2], square(sums[:-2])[free][:, free], jnp.nan)
    return jnp.moveaxis(information, (0, 1), (-2, -1))


def _replacing(plan: Plan, stress: Stress, change_time: Array) -> tuple[Array, ...]:
    count = len(stress.changes)
    if len(plan.arms) > 1 or not count:
        raise InputError("Only a plan of one arm in steps has change times to replace. Leave change_time out.")
    if count > 1 and change_time.shape[-1:] != (count,):
        raise InputError(f"The plan has {count} changes, so change_time needs a last axis of that length.")
    return (change_time,) if count == 1 else tuple(jnp.moveaxis(change_time, -1, 0))


# The kernel's loops have no fixed length, so reverse mode cannot pass through them. Each derivative is therefore a
# kernel too, in forward mode, and the caller's mode sees only a product with it.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def _derivative(order: int, model: LifeModel, scheme: Scheme, nodes: int, point: Array, levels: list[Array]) -> Array:
    return batched(_totals, order, model)(point, levels, shared(process_of(scheme).risk), nodes)


@_derivative.defjvp
def _derivative_jvp(
    order: int,
    model: LifeModel,
    scheme: Scheme,
    nodes: int,
    primals: tuple[Array, list[Array]],
    tangents: tuple[Array, list[Array]],
) -> tuple[Array, Array]:
    value, slopes = (_derivative(each, model, scheme, nodes, *primals) for each in (order, order + 1))
    return value, jnp.einsum("s...p,sp->s...", slopes, tangents[0])


def _totals(order: int, model: LifeModel, point: Array, levels: list[Array], risk: Risk, nodes: Array) -> Array:
    """An arm's triangle, failures and lost failures in one vector, or a derivative of that in `point`."""
    if order:
        return jax.jacfwd(lambda point: _totals(order - 1, model, point, levels, risk, nodes))(point)
    params, changes = dict(zip(model.parameters, point, strict=False)), list(point[len(model.parameters) :])
    sums = arm_integrals(model, params, Stress.unchecked(levels, changes), risk, nodes).sums
    return jnp.stack([*sums.triangle, sum(sums.failures), sums.lost]).sum(1)
