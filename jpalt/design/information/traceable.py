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
from jpalt.design.information.accuracy import LEAST_NODES
from jpalt.design.information.expectations import square
from jpalt.design.information.integrals import checked_triangle
from jpalt.design.information.planning_values import check_histories, free_parameters, history_of, shared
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

    Args:
        model: Static under `jit`.
        params: Every parameter's value. They broadcast with the change times to give the batch's shape.
        plan: Static under `jit`.
        change_time: Takes the place of a step-stress plan's own, and may be traced. If the plan has several changes,
            they are on its last axis.
        fixed: The names of known parameters, whose rows and columns are left out.
        nodes: Quadrature nodes in each panel, of which at least 64 are taken. A phase is cut into panels until the
            error estimate is met. By default, twice as many as the scheme needs.

    Returns:
        The matrix, on the last two axes. It is NaN where more than a negligible share of the failures come at times
        that float64 cannot hold, or where the quadrature does not converge. Its derivatives are also NaN where the
        score all but jumps within a step, as between the parts of a mixture that lie far apart.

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
    check_histories(model, [arm.stress for arm in plan.arms])
    total: float | Array = 0.0
    for arm in plan.arms:
        stress = history_of(model, arm.stress)
        if change_time is not None:
            stress = stress.with_changes(_replacing(plan, stress, jnp.asarray(change_time, float)))
        count = 2 * process_of(arm.scheme).nodes if nodes is None else as_whole("nodes", nodes, least=2)
        total += _arm_triangle(model, params, arm.scheme, stress, max(count, LEAST_NODES))
    information = square(jnp.moveaxis(total, -1, 0))[free][:, free]
    return jnp.moveaxis(information, (0, 1), (-2, -1))


def _arm_triangle(model: LifeModel, params: Params, scheme: Scheme, stress: Stress, nodes: int) -> Array:
    """The lower triangle of one arm's information, on a last axis after those of the batch."""
    values = [params[name] for name in model.parameters]
    shape = np.broadcast_shapes(stress.shape, *map(np.shape, values))

    def flat(each: Numeric) -> Array:
        return jnp.broadcast_to(jnp.asarray(each, float), shape).ravel()

    point = jnp.stack([flat(each) for each in (*values, *stress.changes)], -1)
    triangle = _derivative(0, model, scheme, nodes, point, stress.with_changes(()).map(flat))
    return triangle.reshape(*shape, triangle.shape[-1])


def _replacing(plan: Plan, stress: Stress, change_time: Array) -> tuple[Array, ...]:
    count = len(stress.changes)
    if stress.slopes:
        raise InputError("The plan has a ramp, whose times cannot move apart from its levels. Leave change_time out.")
    if len(plan.arms) > 1 or not count:
        raise InputError("Only a plan of one arm in steps has change times to replace. Leave change_time out.")
    if count > 1 and change_time.shape[-1:] != (count,):
        raise InputError(f"The plan has {count} changes, so change_time needs a last axis of that length.")
    return (change_time,) if count == 1 else tuple(jnp.moveaxis(change_time, -1, 0))


# The kernel's loops have no fixed length, so reverse mode cannot pass through them. Each derivative is therefore a
# kernel too, in forward mode, and the caller's mode sees only a product with it.
# A `point` holds the parameters and then the change times, which `steps` lacks.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def _derivative(order: int, model: LifeModel, scheme: Scheme, nodes: int, point: Array, steps: Stress) -> Array:
    return batched(_triangle, order, model)(point, steps, shared(process_of(scheme).risk), nodes)


@_derivative.defjvp
def _derivative_jvp(
    order: int,
    model: LifeModel,
    scheme: Scheme,
    nodes: int,
    primals: tuple[Array, Stress],
    tangents: tuple[Array, Stress],
) -> tuple[Array, Array]:
    value, slopes = (_derivative(each, model, scheme, nodes, *primals) for each in (order, order + 1))
    return value, jnp.einsum("s...p,sp->s...", slopes, tangents[0])


def _triangle(order: int, model: LifeModel, point: Array, steps: Stress, risk: Risk, nodes: Array) -> Array:
    """The lower triangle of an arm's information, or a derivative of that in `point`."""

    def triangle(point: Array) -> Array:
        params = dict(zip(model.parameters, point, strict=False))
        stress = steps.with_changes(list(point[len(model.parameters) :]))
        entries, is_smooth = checked_triangle(model, params, stress, risk, nodes)
        return entries * jnp.where(is_smooth, 1.0, jnp.nan) if order else entries

    derivative = triangle
    for _ in range(order):
        derivative = jax.jacfwd(derivative)
    return derivative(point)
