"""The random draws of one row of a test: the next failure, its cause, and the counts that an inspection finds.

With g units at risk, the cumulative hazard rises by Exp(1) / g until the next failure. The exponential has no memory,
so that holds whatever the scheme has done so far. A row's `number` is its place in the random stream.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array, Numeric
from jpalt.model.base import LifeModel
from jpalt.model.observations import UNKNOWN_CAUSE
from jpalt.model.parameters import Params
from jpalt.model.stress import Stress
from jpalt.simulation.binomial import binomial
from jpalt.simulation.random import Stream

# The purposes that branch off the stream of failure times. The counts come last, because they take one more branch for
# each place in a group.
_CAUSE = 1
_MASKING = 2
_TIME_IN_INTERVAL = 3
_COUNT = 4


class Truth(NamedTuple):
    """What one arm is drawn from. `masking` is the chance that a failure's cause stays unknown."""

    params: Params
    stress: Stress
    stream: Stream
    masking: Numeric | None = None


def next_failure(
    model: LifeModel, truth: Truth, number: Array, cumulative_hazard: Array, at_risk: Array
) -> tuple[Array, Array]:
    """Its cumulative hazard and time. With no unit at risk they stay finite, so as not to spoil a gradient."""
    log_uniform = jnp.log(truth.stream.uniform(number))
    reached = cumulative_hazard - log_uniform * jnp.where(at_risk > 0, 1 / at_risk, 0.0)
    return reached, model.time_at(truth.params, reached, stress=truth.stress)


def cause_of_failure(model: LifeModel, truth: Truth, number: Array, time: Array, is_seen: Array) -> Array | None:
    """The code of a cause, drawn by its share of the hazard at that time. None if the model has no causes."""
    if not model.causes:
        return None
    log_hazards = model.cause_log_hazards(truth.params, time, truth.stress)
    highest = functools.reduce(jnp.maximum, log_hazards)
    # The test for equality serves where the highest is infinite.
    weights = (jnp.where(each == highest, 1.0, jnp.exp(each - highest)) for each in log_hazards)
    *thresholds, total = itertools.accumulate(weights)
    mark = truth.stream.branch(_CAUSE).uniform(number) * total
    is_known = is_seen
    if truth.masking is not None:
        is_known &= truth.stream.branch(_MASKING).uniform(number) > truth.masking
    code = sum((mark > threshold).astype(jnp.int64) for threshold in thresholds)
    return jnp.where(is_known, code, UNKNOWN_CAUSE)


def binomial_removal(stream: Stream, number: Array, spare_groups: Array, chance: Array) -> Array:
    return binomial(stream.branch(_COUNT), number, spare_groups, chance)


class _Inspection(NamedTuple):
    place: Array  # in each group, of the unit to look at next
    failed_groups: Array
    skipped_units: Array
    failed_units: Array


def failures_in_interval(
    stream: Stream, number: Array, groups: Array, group_size: Array, chance: Array
) -> tuple[Array, Array]:
    """How many groups have a failure in an interval, and how many units fail, if each does with this chance.

    The units of each group are looked at in turn until one has failed. One last draw serves all that were skipped.
    """

    def look(state: _Inspection) -> _Inspection:
        is_within_groups = state.place < group_size
        trials = jnp.where(is_within_groups, groups - state.failed_groups, state.skipped_units)
        found = binomial(stream.branch(_COUNT + state.place), number, trials, chance)
        first_in_their_group = jnp.where(is_within_groups, found, 0.0)
        return _Inspection(
            place=state.place + 1,
            failed_groups=state.failed_groups + first_in_their_group,
            skipped_units=state.skipped_units + first_in_their_group * (group_size - 1 - state.place),
            failed_units=state.failed_units + found,
        )

    def is_unfinished(state: _Inspection) -> Array:
        return state.place < group_size + (state.skipped_units > 0).astype(float)

    zero = jnp.zeros(())
    first = _Inspection(place=zero, failed_groups=zero, skipped_units=zero, failed_units=zero)
    last = lax.while_loop(is_unfinished, look, first)
    return last.failed_groups, last.failed_units


def failures_by_cause(
    model: LifeModel, truth: Truth, number: Array, hazard_at_start: Array, chance: Array, failed: Array
) -> list[Array]:
    """An interval's failures as a count for each cause, and then one of the masked failures if there can be any.

    The causes' shares of the hazard change inside the interval, so each failure is given a time first.
    """
    codes = list(range(len(model.causes)))
    if truth.masking is not None:
        codes.append(UNKNOWN_CAUSE)

    def count_failure(index: Array, counts: list[Array]) -> list[Array]:
        own = truth._replace(stream=truth.stream.branch(attempt=index))
        uniform = own.stream.branch(_TIME_IN_INTERVAL).uniform(number)
        reached = hazard_at_start - jnp.log1p(-chance * uniform)
        time = model.time_at(truth.params, reached, stress=truth.stress)
        cause = cause_of_failure(model, own, number, time, is_seen=jnp.bool_(True))
        assert cause is not None, "the model has causes"
        return [count + (cause == code).astype(jnp.int64) for code, count in zip(codes, counts, strict=True)]

    return lax.fori_loop(jnp.int64(0), failed, count_failure, [jnp.int64(0)] * len(codes))
