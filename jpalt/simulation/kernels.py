"""One arm of one test, drawn row by row.

With g units at risk, the cumulative hazard rises by Exp(1) / g until the next failure. The exponential has no memory,
so that holds whatever the rule has done so far. Each kernel scans over `Ragged` rows, and returns `Drawn` ones.
A row's `number` is its place in the random stream.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend import Ragged
from jpalt.base.arrays import Array, ArrayT, Numeric
from jpalt.model.base import LifeModel
from jpalt.model.observations import UNKNOWN_CAUSE
from jpalt.model.parameters import Params
from jpalt.model.scheme import removed_at_time
from jpalt.model.stress import Stress
from jpalt.simulation.random import Stream, binomial

# Branches of the stream. The counts come last, because they take one more for each place in a group.
_CAUSE, _MASK, _WITHIN, _COUNT = 1, 2, 3, 4
_LARGEST = np.finfo(float).max


class Truth(NamedTuple):
    """What one arm is drawn from. `masking` is the chance that a failure's cause stays unknown."""

    params: Params
    stress: Stress
    stream: Stream
    masking: Numeric | None = None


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


def progressive(model: LifeModel, truth: Truth, time_limit: Array, rows: Ragged) -> tuple[Ragged, Array]:
    """The times under fixed removals, and how many failures were seen, from which the counts follow.

    A row is (number, units at risk).
    """

    def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Drawn]:
        number, at_risk = row
        reached, time = _next_failure(model, truth, number, state[0], at_risk)
        seen = time <= jnp.minimum(time_limit, _LARGEST)
        drawn = Drawn(jnp.minimum(time, time_limit), cause=_cause(model, truth, number, time, seen))
        return (reached, state[1] + seen.astype(jnp.int64)), drawn

    drawn, (_, seen) = _scan(step, (jnp.zeros(()), jnp.int64(0)), rows)
    return drawn, seen


def by_rule(model: LifeModel, truth: Truth, rule: Rule[Array], rows: Ragged) -> Ragged:
    """Removals at failures, under any stopping rule.

    A row is (number, its planned removal, the deadline of its failure, the deadline of the next). Under binomial
    removals, the planned removal is all the spare groups.
    """
    removals_until = rule.removals_until
    assert removals_until is not None, "only removals at set times go without it"

    def step(state: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], Drawn]:
        (reached, before, alive, gone), (number, planned, deadline, next_deadline) = state, row
        reached, time = _next_failure(model, truth, number, reached, alive * rule.group_size)
        seen = (alive > 0) & (time <= jnp.minimum(deadline, _LARGEST))
        removed = jnp.where(time < removals_until, planned, 0.0)
        if rule.chance is not None:
            removed = binomial(truth.stream.branch(_COUNT), number, jnp.maximum(removed - gone, 0.0), rule.chance)
        leaving = jnp.where(seen & (time <= next_deadline), 1 + removed, alive)
        time = jnp.where(alive > 0, jnp.minimum(time, deadline), before)
        drawn = _row(time, seen, leaving * rule.group_size, _cause(model, truth, number, time, seen))
        return (reached, time, alive - leaving, gone + removed), drawn

    return _scan(step, (jnp.zeros(()), jnp.zeros(()), rule.groups, jnp.zeros(())), rows)[0]


def timed(model: LifeModel, truth: Truth, rule: Rule[Array], numbers: Ragged, stops: Ragged) -> Ragged:
    """Exact failures, with removals at set times. Each row is the next event of either kind.

    A stop is (time, count, share).
    """
    times = stops.columns[0]
    hazards = model.cumulative_hazard(truth.params, jnp.maximum(times, times[0]), stress=truth.stress)  # no added zeros

    def step(state: tuple[Array, Array, Array], number: Array) -> tuple[tuple[Array, Array, Array], Drawn]:
        reached, alive, stop = state
        due, count, share, reached_then = (each[stop] for each in (*stops.columns, hazards))
        reached, time = _next_failure(model, truth, number, reached, alive * rule.group_size)
        seen = (alive > 0) & (time <= due)
        leaving = jnp.where(seen, 1.0, removed_at_time(alive, count, share))
        time = jnp.where(seen, time, due)
        drawn = _row(time, seen, leaving * rule.group_size, _cause(model, truth, number, time, seen))
        moves_on = ~seen & (alive > leaving)
        return (jnp.where(moves_on, reached_then, reached), alive - leaving, stop + moves_on.astype(stop.dtype)), drawn

    return _scan(step, (jnp.zeros(()), rule.groups, jnp.int32(0)), numbers)[0]


def inspected(model: LifeModel, truth: Truth, rule: Rule[Array], rows: Ragged) -> Ragged:
    """The counts at each inspection. With causes, `failed` lists a count for each, and one for masked failures.

    A row is (number, time, count, share).
    """
    truth = lax.stop_gradient(truth)

    def step(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], Drawn]:
        (before, alive), (number, time, count, share) = state, row
        reached = model.cumulative_hazard(truth.params, time, stress=truth.stress)
        chance = jnp.where(reached > before, -jnp.expm1(before - reached), 0.0)
        hit, failed = _failed_groups(truth.stream, number, alive, rule.group_size, chance)
        leaving = hit + removed_at_time(alive - hit, count, share)
        drawn = _row(None, failed, leaving * rule.group_size, None)
        if model.causes:
            drawn = drawn._replace(failed=_by_cause(model, truth, number, before, chance, cast(Array, drawn.failed)))
        return (reached, alive - leaving), drawn

    return _scan(step, (jnp.zeros(()), rule.groups), rows)[0]


def _scan(step: Callable[[Any, Any], tuple[Any, Drawn]], first: Any, rows: Ragged) -> tuple[Ragged, Any]:
    """A scan that skips the added rows. A loop that ended at the last row would have no reverse derivative."""
    step = jax.jit(step)  # traced once, though called twice
    shapes = jax.eval_shape(step, first, jax.tree.map(lambda column: column[0], rows.columns))[1]
    blank = jax.tree.map(lambda each: np.zeros((), each.dtype), shapes)

    def unless_added(state: tuple[Array, Any], row: Any) -> tuple[tuple[Array, Any], Drawn]:
        after, drawn = lax.cond(state[0] < rows.length, step, lambda same, _: (same, blank), state[1], row)
        return (state[0] + 1, after), drawn

    (_, last), drawn = lax.scan(unless_added, (jnp.int64(0), first), rows.columns)
    return Ragged(drawn, rows.length), last


def _next_failure(model: LifeModel, truth: Truth, number: Array, reached: Array, at_risk: Array) -> tuple[Array, Array]:
    """Its cumulative hazard and time. With no unit at risk they stay finite, so as not to spoil a gradient."""
    reached = reached - jnp.log(truth.stream.uniform(number)) * jnp.where(at_risk > 0, 1 / at_risk, 0.0)
    return reached, model.time_at(truth.params, reached, stress=truth.stress)


def _row(time: Array | None, failed: Array, leaving: Array, cause: Array | None) -> Drawn:
    failed = failed.astype(jnp.int64)
    return Drawn(time, failed, leaving.astype(jnp.int64) - failed, cause)


def _cause(model: LifeModel, truth: Truth, number: Array, time: Array, seen: Array) -> Array | None:
    """Each cause has its share of the hazard at the time of the failure."""
    if not model.causes:
        return None
    logs = model.cause_log_hazards(truth.params, time, truth.stress)
    highest = functools.reduce(jnp.maximum, logs)
    *below, total = itertools.accumulate(jnp.where(log == highest, 1.0, jnp.exp(log - highest)) for log in logs)
    mark = truth.stream.branch(_CAUSE).uniform(number) * total
    if truth.masking is not None:
        seen &= truth.stream.branch(_MASK).uniform(number) > truth.masking
    return jnp.where(seen, sum((mark > each).astype(jnp.int64) for each in below), UNKNOWN_CAUSE)


def _failed_groups(stream: Stream, number: Array, groups: Array, size: Array, chance: Array) -> tuple[Array, Array]:
    """How many groups have a failure in an interval, and how many units fail.

    The units of each group are looked at in turn until one has failed. One last draw serves all that were skipped.
    """

    def look(state: tuple[Array, ...]) -> tuple[Array, ...]:
        place, hit, skipped, failed = state
        trials = jnp.where(place < size, groups - hit, skipped)
        found = binomial(stream.branch(_COUNT + place), number, trials, chance)
        first = jnp.where(place < size, found, 0.0)
        return place + 1, hit + first, skipped + first * (size - 1 - place), failed + found

    start: tuple[Array, ...] = (jnp.zeros(()),) * 4
    _, hit, _, failed = lax.while_loop(lambda s: s[0] < size + (s[2] > 0).astype(float), look, start)
    return hit, failed


def _by_cause(
    model: LifeModel, truth: Truth, number: Array, before: Array, chance: Array, failed: Array
) -> list[Array]:
    """An interval's failures by cause. The shares change inside it, so each failure is given a time first."""
    codes = [*range(len(model.causes)), *([] if truth.masking is None else [UNKNOWN_CAUSE])]

    def add(index: Array, counts: list[Array]) -> list[Array]:
        own = truth._replace(stream=truth.stream.branch(attempt=index))
        reached = before - jnp.log1p(-chance * own.stream.branch(_WITHIN).uniform(number))
        cause = _cause(model, own, number, model.time_at(truth.params, reached, stress=truth.stress), jnp.bool_(True))
        assert cause is not None, "the model has causes"
        return [count + (cause == code).astype(jnp.int64) for code, count in zip(codes, counts, strict=True)]

    return lax.fori_loop(jnp.int64(0), failed, add, [jnp.int64(0)] * len(codes))
