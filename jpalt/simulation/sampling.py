"""Draws life tests: picks the kernel for each arm's scheme, and joins the arms."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import Ragged, batched
from jpalt.backend.scope import needs_float64
from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError
from jpalt.base.numerics import namespace
from jpalt.model.base import LifeModel
from jpalt.model.observations import UNKNOWN_CAUSE, Observations, Rows, flat_batch
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm, Plan, join_arms
from jpalt.model.scheme import BinomialScheme, Scheme, TimedScheme
from jpalt.model.stress import Stress
from jpalt.simulation import kernels, random
from jpalt.simulation.kernels import Rule, Truth
from jpalt.simulation.random import Stream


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
    arms = plan.arms
    given = stress if change_time is None else Stress.raised_at(change_time)
    if given is not None:
        if len(arms) > 1:
            raise InputError("A plan of several arms has no one stress to replace. Leave change_time and stress out.")
        if change_time is not None and (stress is not None or arms[0].stress.levels):
            raise InputError("change_time is for a test without levels of stress. Give only stress=.")
        arms = (Arm(arms[0].scheme, given),)
    elif model.neutral:
        model.check_stress(plan.stress, "the plan has")
    arms = tuple(Arm(arm.scheme, arm.stress.map(_as_jax_floats)) for arm in arms)
    values = {name: _as_jax_floats(value) for name, value in params.items()}
    shape = jnp.broadcast_shapes(*map(jnp.shape, [replicate, *values.values()]), *(arm.stress.shape for arm in arms))
    stream = Stream(random.words_of(key), jnp.broadcast_to(jnp.asarray(replicate), shape).reshape(-1))
    drawn = draw_arms(model, values, arms, stream, shape)
    width = drawn.shape[-1]
    whole = jax.tree.map(lambda each: jnp.broadcast_to(each, (math.prod(shape), width)).reshape(*shape, width), drawn)
    return whole.rows if whole.fits_rows else whole


def _as_jax_floats(value: Numeric) -> Array:
    return jnp.asarray(value, float)


def draw_arms(
    model: LifeModel,
    params: Params,
    arms: tuple[Arm, ...],
    stream: Stream,
    batch: tuple[int, ...],
    masking: Numeric | None = None,
) -> Observations:
    """A batch of tests, counted flat. Each column is (samples or 1, rows), and the stress (samples or 1, rows or 1).

    The stream has a number for each sample. If those are a JAX array, the drawn columns stay on its device.
    """
    flat = jax.tree.map(lambda each: flat_batch(each, batch), (dict(params), stream.key, masking))
    parts, first_row = [], 0
    for arm in arms:
        stress = arm.stress.map(lambda each: flat_batch(each, batch))
        truth = Truth(flat[0], stress, Stream(flat[1], stream.replicate), flat[2])
        numbers = np.arange(first_row, first_row + arm.scheme.rows, dtype=np.uint32)
        parts.append(_draw_arm(model, truth, arm.scheme, numbers)._replace(stress=stress.map(lambda x: x[:, None])))
        first_row += arm.scheme.rows
    return join_arms(parts)


def check_size(plan: Plan) -> None:
    """Refuse a plan that is too large for the random streams."""
    if plan.rows > random.MOST_ROWS:
        raise InputError(
            f"A test of this plan may have {plan.rows:,} rows, but one of at most {random.MOST_ROWS:,} can be "
            "simulated. Use fewer units, or stop at a set number of failures."
        )
    for scheme in (arm.scheme for arm in plan.arms):
        if not scheme.has_fixed_removals and scheme.units > random.MOST_TRIALS:
            raise InputError(
                f"The scheme has {scheme.units:,} units, but inspections and binomial removals can be simulated for "
                f"at most {random.MOST_TRIALS:,}. Use fewer."
            )


def _draw_arm(model: LifeModel, truth: Truth, scheme: Scheme, numbers: np.ndarray) -> Observations:
    if scheme.is_progressive:
        return _progressive(model, truth, scheme, numbers)
    rule = Rule(_shared(scheme.groups), _shared(scheme.group_size))
    if not isinstance(scheme, TimedScheme):
        chance = _shared(scheme.chance) if isinstance(scheme, BinomialScheme) else None
        rule = rule._replace(removals_until=_shared(scheme.removals_until), chance=chance)
        planned, deadlines = np.zeros(scheme.rows), scheme.deadlines(scheme.rows + 1)
        planned[: scheme.failures - 1] = scheme.removals[:-1] if chance is None else scheme.removals[-1]
        drawn = batched(kernels.by_rule, model)(truth, rule, _rows(numbers, planned, deadlines[:-1], deadlines[1:]))
        return _observed(drawn)
    stops = [np.array(column, float) for column in (scheme.times, scheme.removals, scheme.shares)]
    if not scheme.inspected:
        return _observed(batched(kernels.timed, model)(truth, rule, Ragged(numbers[None]), _rows(*stops)))
    return _inspections(model, batched(kernels.inspected, model)(truth, rule, _rows(numbers, *stops)), scheme)


def _shared(value: float) -> np.ndarray:
    return np.full(1, value, float)


def _rows(*columns: np.ndarray) -> Ragged:
    return Ragged(tuple(column[None] for column in columns))


def _observed(drawn: Ragged) -> Observations:
    time, failed, censored, cause = drawn.columns
    return Observations(time, failed, censored, cause=cause)


def _progressive(model: LifeModel, truth: Truth, scheme: Scheme, numbers: np.ndarray) -> Observations:
    """The first failure that would come too late becomes the row of the survivors, and the rest become padding."""
    leaving, at_risk = scheme.leaving, scheme.at_risk
    rows = _rows(numbers, at_risk.astype(float))
    drawn, seen = batched(kernels.progressive, model)(truth, _shared(scheme.time_limit), rows)
    if scheme.time_limit == math.inf and _surely(seen == scheme.failures):
        failed, censored = np.ones((1, scheme.failures), np.int64), leaving[None] - 1
    else:
        xp, place = namespace(seen), np.arange(scheme.failures)
        # NumPy is slow on short rows, so a large batch looks them up.
        tabulated = xp is np and len(seen) > scheme.failures
        counts = (np.arange(scheme.failures + 1) if tabulated else seen)[:, None]
        failed = (counts > place).astype(np.int64)
        censored = xp.where(counts == place, at_risk, failed * (leaving - 1))
        if tabulated:
            failed, censored = (table.take(seen.astype(int), 0) for table in (failed, censored))
    return _observed(drawn)._replace(failed=failed, censored=censored)


def _surely(conditions: np.ndarray | Array) -> bool:
    return not isinstance(conditions, jax.core.Tracer) and bool(jax.device_get(conditions.all()))


def _inspections(model: LifeModel, drawn: Ragged, scheme: TimedScheme) -> Observations:
    """A row for each inspection, or for each cause at each inspection, the last of which has the removals."""
    time, since = np.array([scheme.times]), np.array([[0.0, *scheme.times[:-1]]])
    _, failed, censored, *_ = _observed(drawn)
    if not model.causes:
        return Observations(time, failed, censored, since=since)
    xp, kinds = namespace(censored), len(failed)
    codes = np.tile([*range(len(model.causes)), UNKNOWN_CAUSE][:kinds], (1, scheme.rows))
    removed = [*[xp.zeros_like(censored)] * (kinds - 1), censored]
    failed, censored = (xp.stack(each, -1).reshape(len(censored), -1) for each in (failed, removed))
    return Observations(time.repeat(kinds, 1), failed, censored, since=since.repeat(kinds, 1), cause=codes)
