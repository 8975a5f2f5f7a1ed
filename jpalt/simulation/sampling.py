"""Draws a batch of life tests: picks the kernel for each arm's scheme, and joins the arms."""

from __future__ import annotations

import math
from typing import Any

import jax
import numpy as np

from jpalt.backend import Ragged, batched, is_tracer
from jpalt.base.arrays import Array, ArrayT, Numeric
from jpalt.base.errors import InputError
from jpalt.base.numerics import namespace
from jpalt.model.base import LifeModel
from jpalt.model.observations import UNKNOWN_CAUSE, Observations, flat_batch
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm, Plan, join_arms
from jpalt.model.scheme import BinomialScheme, Scheme, TimedScheme
from jpalt.simulation import kernels
from jpalt.simulation.binomial import MOST_TRIALS
from jpalt.simulation.draws import Truth
from jpalt.simulation.kernels import Rule
from jpalt.simulation.random import MOST_ROWS, Stream


def check_size(plan: Plan) -> None:
    """Refuse a plan that is too large for the random streams."""
    if plan.rows > MOST_ROWS:
        raise InputError(
            f"A test of this plan may have {plan.rows:,} rows, but one of at most {MOST_ROWS:,} can be "
            "simulated. Use fewer units, or stop at a set number of failures."
        )
    for scheme in (arm.scheme for arm in plan.arms):
        if not scheme.has_fixed_removals and scheme.units > MOST_TRIALS:
            raise InputError(
                f"The scheme has {scheme.units:,} units, but inspections and binomial removals can be simulated for "
                f"at most {MOST_TRIALS:,}. Use fewer."
            )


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

    def flattened(values: Any) -> Any:
        return jax.tree.map(lambda each: flat_batch(each, batch), values)

    params = flattened(dict(params))
    stream = stream._replace(key=flattened(stream.key))
    masking = flattened(masking)
    drawn_arms = []
    first_row = 0
    for arm in arms:
        stress = arm.stress.map(flattened)
        truth = Truth(params=params, stress=stress, stream=stream, masking=masking)
        # The rows are numbered through all the arms, so no two share a random number.
        numbers = np.arange(first_row, first_row + arm.scheme.rows, dtype=np.uint32)
        drawn = _draw_arm(model, truth, arm.scheme, numbers)
        drawn_arms.append(drawn._replace(stress=stress.map(lambda each: each[:, None])))
        first_row += arm.scheme.rows
    return join_arms(drawn_arms)


def _draw_arm(model: LifeModel, truth: Truth, scheme: Scheme, numbers: np.ndarray) -> Observations:
    if scheme.is_progressive:
        return _progressive(model, truth, scheme, numbers)
    if not isinstance(scheme, TimedScheme):
        return _by_rule(model, truth, scheme, numbers)
    if scheme.inspected:
        return _inspected(model, truth, scheme, numbers)
    return _timed(model, truth, scheme, numbers)


def _progressive(model: LifeModel, truth: Truth, scheme: Scheme, numbers: np.ndarray) -> Observations:
    rows = _shared_rows(numbers, scheme.at_risk.astype(float))
    drawn, failures_seen = batched(kernels.progressive, model)(truth, _shared(scheme.time_limit), rows)
    if scheme.time_limit == math.inf and _is_known_to_hold(failures_seen == scheme.failures):
        # All the samples share one row of counts.
        failed = np.ones((1, scheme.failures), np.int64)
        censored = scheme.leaving[None] - 1
    elif isinstance(failures_seen, np.ndarray) and len(failures_seen) > scheme.failures:
        # NumPy is slow on short rows, so a large batch looks its counts up in a table.
        tables = _progressive_counts(scheme, np.arange(scheme.failures + 1))
        failed, censored = (table.take(failures_seen.astype(int), axis=0) for table in tables)
    else:
        failed, censored = _progressive_counts(scheme, failures_seen)
    return _as_observations(drawn)._replace(failed=failed, censored=censored)


def _progressive_counts(scheme: Scheme, failures_seen: ArrayT) -> tuple[ArrayT, ArrayT]:
    """The failed and the censored in each row, for each number of failures seen.

    The first failure that would come too late becomes the row of the survivors, and the rest become padding.
    """
    row = np.arange(scheme.failures)
    seen = failures_seen[:, None]
    failed = (seen > row).astype(np.int64)
    censored = namespace(seen).where(seen == row, scheme.at_risk, failed * (scheme.leaving - 1))
    return failed, censored


def _is_known_to_hold(conditions: np.ndarray | Array) -> bool:
    return not is_tracer(conditions) and bool(jax.device_get(conditions.all()))


def _by_rule(model: LifeModel, truth: Truth, scheme: Scheme, numbers: np.ndarray) -> Observations:
    rule = _rule_of(scheme)._replace(removals_until=_shared(scheme.removals_until))
    # No group is removed from the last planned failure on.
    planned = np.zeros(scheme.rows)
    if isinstance(scheme, BinomialScheme):
        rule = rule._replace(chance=_shared(scheme.chance))
        planned[: scheme.failures - 1] = scheme.groups - scheme.failures
    else:
        planned[: scheme.failures - 1] = scheme.removals[:-1]
    deadlines = scheme.deadlines(scheme.rows + 1)
    rows = _shared_rows(numbers, planned, deadlines[:-1], deadlines[1:])
    return _as_observations(batched(kernels.by_rule, model)(truth, rule, rows))


def _timed(model: LifeModel, truth: Truth, scheme: TimedScheme, numbers: np.ndarray) -> Observations:
    stops = _shared_rows(*_stops_of(scheme))
    return _as_observations(batched(kernels.timed, model)(truth, _rule_of(scheme), Ragged(numbers[None]), stops))


def _inspected(model: LifeModel, truth: Truth, scheme: TimedScheme, numbers: np.ndarray) -> Observations:
    """A row for each inspection, or for each cause at each inspection, the last of which has the removals."""
    rows = _shared_rows(numbers, *_stops_of(scheme))
    drawn = batched(kernels.inspected, model)(truth, _rule_of(scheme), rows).columns
    time = np.array([scheme.times])
    since = np.array([[0.0, *scheme.times[:-1]]])
    if not model.causes:
        return Observations(time=time, failed=drawn.failed, censored=drawn.censored, since=since)

    xp = namespace(drawn.censored)
    rows_per_inspection = len(drawn.failed)
    codes = [*range(len(model.causes)), UNKNOWN_CAUSE][:rows_per_inspection]
    none_removed = [xp.zeros_like(drawn.censored)] * (rows_per_inspection - 1)

    def interleaved(columns: list[Array]) -> Array:
        return xp.stack(columns, -1).reshape(len(drawn.censored), -1)

    return Observations(
        time=time.repeat(rows_per_inspection, axis=1),
        failed=interleaved(drawn.failed),
        censored=interleaved([*none_removed, drawn.censored]),
        since=since.repeat(rows_per_inspection, axis=1),
        cause=np.tile(codes, (1, scheme.rows)),
    )


def _rule_of(scheme: Scheme) -> Rule[np.ndarray]:
    return Rule(groups=_shared(scheme.groups), group_size=_shared(scheme.group_size))


def _stops_of(scheme: TimedScheme) -> list[np.ndarray]:
    return [np.array(column, float) for column in (scheme.times, scheme.removals, scheme.shares)]


def _shared(value: float) -> np.ndarray:
    """A kernel's argument that is the same for every sample."""
    return np.full(1, value, float)


def _shared_rows(*columns: np.ndarray) -> Ragged:
    return Ragged(tuple(column[None] for column in columns))


def _as_observations(drawn: Ragged) -> Observations:
    columns = drawn.columns
    return Observations(time=columns.time, failed=columns.failed, censored=columns.censored, cause=columns.cause)
