"""One arm of one test, drawn row by row, with a kernel for each kind of scheme.

Each kernel scans over `Ragged` rows, and returns `Drawn` ones. A row's `number` is its place in the random stream.
Counts of groups are carried as floats.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend import Ragged
from jpalt.base.arrays import Array, ArrayT
from jpalt.model.base import LifeModel
from jpalt.model.scheme import removed_at_time
from jpalt.simulation import draws
from jpalt.simulation.draws import Truth

# A failure at infinity is never seen, even without a time limit.
_LATEST_TIME = np.finfo(float).max

_State = TypeVar("_State")


class Rule(NamedTuple, Generic[ArrayT]):
    """The numbers of a scheme that hold for all its rows. `chance` is None unless the removals are binomial."""

    groups: ArrayT
    group_size: ArrayT
    removals_until: ArrayT | None = None
    chance: ArrayT | None = None


class Drawn(NamedTuple):
    """The columns of an arm. Those that all samples share are None, as is the cause if the model has none."""

    time: Array | None = None
    failed: Array | list[Array] | None = None
    censored: Array | None = None
    cause: Array | None = None


class _Progressive(NamedTuple):
    cumulative_hazard: Array
    failures_seen: Array


def progressive(model: LifeModel, truth: Truth, time_limit: Array, rows: Ragged) -> tuple[Ragged, Array]:
    """The times under fixed removals, and how many failures were seen, from which the counts follow.

    A row is (number, units at risk).
    """

    def draw_row(state: _Progressive, row: tuple[Array, Array]) -> tuple[_Progressive, Drawn]:
        number, at_risk = row
        reached, time = draws.next_failure(model, truth, number, state.cumulative_hazard, at_risk)
        is_seen = time <= jnp.minimum(time_limit, _LATEST_TIME)
        drawn = Drawn(
            time=jnp.minimum(time, time_limit), cause=draws.cause_of_failure(model, truth, number, time, is_seen)
        )
        failures_seen = state.failures_seen + is_seen.astype(jnp.int64)
        return _Progressive(cumulative_hazard=reached, failures_seen=failures_seen), drawn

    first = _Progressive(cumulative_hazard=jnp.zeros(()), failures_seen=jnp.int64(0))
    drawn, last = _scan(draw_row, first, rows)
    return drawn, last.failures_seen


class _ByRule(NamedTuple):
    cumulative_hazard: Array
    time: Array
    groups_left: Array
    groups_removed: Array


def by_rule(model: LifeModel, truth: Truth, rule: Rule[Array], rows: Ragged) -> Ragged:
    """Removals at failures, under any stopping rule.

    A row is (number, its planned removal, the deadline of its failure, the deadline of the next). Under binomial
    removals, the planned removal is all the spare groups.
    """
    removals_until = rule.removals_until
    assert removals_until is not None, "only removals at set times go without it"

    def draw_row(state: _ByRule, row: tuple[Array, ...]) -> tuple[_ByRule, Drawn]:
        number, planned, deadline, next_deadline = row
        at_risk = state.groups_left * rule.group_size
        reached, failure_time = draws.next_failure(model, truth, number, state.cumulative_hazard, at_risk)
        is_seen = (state.groups_left > 0) & (failure_time <= jnp.minimum(deadline, _LATEST_TIME))

        removed = jnp.where(failure_time < removals_until, planned, 0.0)
        if rule.chance is not None:
            spare = jnp.maximum(removed - state.groups_removed, 0.0)
            removed = draws.binomial_removal(truth.stream, number, spare, rule.chance)
        goes_on = is_seen & (failure_time <= next_deadline)
        leaving = jnp.where(goes_on, 1 + removed, state.groups_left)

        # Once the test has stopped, the empty rows repeat its last time.
        time = jnp.where(state.groups_left > 0, jnp.minimum(failure_time, deadline), state.time)
        cause = draws.cause_of_failure(model, truth, number, time, is_seen)
        drawn = _drawn_row(time=time, failed=is_seen, units_leaving=leaving * rule.group_size, cause=cause)
        after = _ByRule(
            cumulative_hazard=reached,
            time=time,
            groups_left=state.groups_left - leaving,
            groups_removed=state.groups_removed + removed,
        )
        return after, drawn

    zero = jnp.zeros(())
    first = _ByRule(cumulative_hazard=zero, time=zero, groups_left=rule.groups, groups_removed=zero)
    drawn, _ = _scan(draw_row, first, rows)
    return drawn


class _Timed(NamedTuple):
    cumulative_hazard: Array
    groups_left: Array
    next_stop: Array


def timed(model: LifeModel, truth: Truth, rule: Rule[Array], numbers: Ragged, stops: Ragged) -> Ragged:
    """Exact failures, with removals at set times. Each row is the next event of either kind.

    A stop is (time, count, share).
    """
    stop_times, counts, shares = stops.columns
    # The rows that pad the stops hold zeros, which must not reach the lifetime.
    stop_hazards = model.cumulative_hazard(truth.params, jnp.maximum(stop_times, stop_times[0]), stress=truth.stress)

    def draw_row(state: _Timed, number: Array) -> tuple[_Timed, Drawn]:
        stop = state.next_stop
        stop_time = stop_times[stop]
        at_risk = state.groups_left * rule.group_size
        reached, failure_time = draws.next_failure(model, truth, number, state.cumulative_hazard, at_risk)
        fails_first = (state.groups_left > 0) & (failure_time <= stop_time)
        leaving = jnp.where(fails_first, 1.0, removed_at_time(state.groups_left, counts[stop], shares[stop]))
        time = jnp.where(fails_first, failure_time, stop_time)
        cause = draws.cause_of_failure(model, truth, number, time, fails_first)
        drawn = _drawn_row(time=time, failed=fails_first, units_leaving=leaving * rule.group_size, cause=cause)

        # A failure drawn beyond a stop is discarded, and the next is drawn afresh from there.
        passes_stop = ~fails_first & (state.groups_left > leaving)
        after = _Timed(
            cumulative_hazard=jnp.where(passes_stop, stop_hazards[stop], reached),
            groups_left=state.groups_left - leaving,
            next_stop=stop + passes_stop.astype(stop.dtype),
        )
        return after, drawn

    first = _Timed(cumulative_hazard=jnp.zeros(()), groups_left=rule.groups, next_stop=jnp.int32(0))
    drawn, _ = _scan(draw_row, first, numbers)
    return drawn


class _Inspected(NamedTuple):
    cumulative_hazard: Array
    groups_left: Array


def inspected(model: LifeModel, truth: Truth, rule: Rule[Array], rows: Ragged) -> Ragged:
    """The counts at each inspection. With causes, `failed` lists a count for each, and one for masked failures.

    A row is (number, time, count, share).
    """
    truth = lax.stop_gradient(truth)  # counts have no derivative

    def draw_row(state: _Inspected, row: tuple[Array, ...]) -> tuple[_Inspected, Drawn]:
        number, time, count, share = row
        before = state.cumulative_hazard
        reached = model.cumulative_hazard(truth.params, time, stress=truth.stress)
        chance = jnp.where(reached > before, -jnp.expm1(before - reached), 0.0)
        failed_groups, failed = draws.failures_in_interval(
            truth.stream, number, state.groups_left, rule.group_size, chance
        )
        leaving = failed_groups + removed_at_time(state.groups_left - failed_groups, count, share)
        drawn = _drawn_row(time=None, failed=failed, units_leaving=leaving * rule.group_size, cause=None)
        if model.causes:
            by_cause = draws.failures_by_cause(model, truth, number, before, chance, cast(Array, drawn.failed))
            drawn = drawn._replace(failed=by_cause)
        return _Inspected(cumulative_hazard=reached, groups_left=state.groups_left - leaving), drawn

    drawn, _ = _scan(draw_row, _Inspected(cumulative_hazard=jnp.zeros(()), groups_left=rule.groups), rows)
    return drawn


def _drawn_row(time: Array | None, failed: Array, units_leaving: Array, cause: Array | None) -> Drawn:
    failed = failed.astype(jnp.int64)
    return Drawn(time=time, failed=failed, censored=units_leaving.astype(jnp.int64) - failed, cause=cause)


def _scan(
    draw_row: Callable[[_State, Any], tuple[_State, Drawn]], first: _State, rows: Ragged
) -> tuple[Ragged, _State]:
    """The drawn rows and the last state, from a scan that skips the rows that pad a `Ragged`.

    A loop that ended at the last real row would have no reverse derivative.
    """
    draw_row = jax.jit(draw_row)  # traced once, though called twice
    first_row = jax.tree.map(lambda column: column[0], rows.columns)
    _, drawn_shapes = jax.eval_shape(draw_row, first, first_row)
    blank = jax.tree.map(lambda each: np.zeros((), each.dtype), drawn_shapes)

    def skip_row(state: _State, _: Any) -> tuple[_State, Drawn]:
        return state, blank

    def draw_unless_padding(carried: tuple[Array, _State], row: Any) -> tuple[tuple[Array, _State], Drawn]:
        index, state = carried
        state, drawn = lax.cond(index < rows.length, draw_row, skip_row, state, row)
        return (index + 1, state), drawn

    (_, last), drawn = lax.scan(draw_unless_padding, (jnp.int64(0), first), rows.columns)
    return Ragged(drawn, rows.length), last
