"""Where a search starts, from the data alone.

For each cause, the jump in the failure rate between a low and a high stress gives the law's parameters. With those the
times become ages at use conditions, and the family turns a few moments of the ages into its own parameters.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend import over_rows
from jpalt.base.arrays import Array, Numeric
from jpalt.likelihood.coordinates import Coordinates
from jpalt.likelihood.summaries import CauseSummary, Totals
from jpalt.model.base import LifeModel
from jpalt.model.copulas import COPULAS, DEPENDENCE
from jpalt.model.lifetime import Sketch
from jpalt.model.observations import Observations
from jpalt.model.parameters import ParameterRecord, Params

# The log ratio of failure rates is drawn towards no effect by these factors. A change of stress in mid-test gets the
# stronger one, because part of the jump is then due to age.
_SHRINKAGE = 0.8
_SHRINKAGE_IF_STEPPED = 0.5
# The lower and the upper half of a slope's levels lie about this share of their range apart.
_DISTANCE_OF_HALVES = 0.8
# An acceleration that ages a unit beyond the end of its family's support is lowered by these log factors.
_LOWERING_STEP = 0.25
_MOST_LOWERING = 20.0
# Log ages with less variance than this are tied, and say nothing of a spread.
_LEAST_VARIANCE = 1e-24
# Known parameters may leave log H this far from the data before the start is moved, by halving steps from the longest
# to the shortest.
_LEVEL_TOLERANCE = 3.0
_LONGEST_MOVE = 64.0
_SHORTEST_MOVE = 2.0**-10


def starting_position(
    model: LifeModel, causes: Sequence[CauseSummary], totals: Totals, coordinates: Coordinates, known: Params
) -> Array:
    """The start of a search. `known` holds the fixed parameters, and any of a law's that are not to be guessed."""
    guesses = [_guess(cause, totals, cause.own(known)) for cause in causes]
    by_name: dict[str, list[Numeric]] = {name: [] for name in model.parameters}
    for cause, guess in zip(causes, guesses, strict=True):
        for own, value in guess.items():
            by_name[cause.names[own]].append(value)
    if model.copula:
        by_name[DEPENDENCE].append(jnp.asarray(COPULAS[model.copula].start))
    start = {name: _mean(model.records[name], values) for name, values in by_name.items()}
    position = coordinates.position(start)
    for cause, guess in zip(causes, guesses, strict=True):
        if any(cause.names[own] in known for own in cause.model.lifetime.parameters):
            position = _make_up_for_known(cause, guess, coordinates, position, known)
    return position


def _mean(record: ParameterRecord, values: list[Numeric]) -> Numeric:
    """A parameter that causes share starts at the mean of their guesses, on the real line."""
    if len(values) == 1:
        return values[0]
    return record.from_real(sum(map(record.to_real, values)) / len(values))


def _guess(cause: CauseSummary, totals: Totals, known: Params) -> dict[str, Numeric]:
    """One cause's parameters. Those of its family are guessed as if none of them were known."""
    from_rates = _law_from_rates(cause, totals)
    law = {name: known.get(name, value) for name, value in from_rates.items()}
    law = _inside_support(cause, law, free=[name for name in law if name not in known])
    lifetime = cause.model.lifetime
    return dict(zip(lifetime.parameters, lifetime.starting_values(_sketch(cause, law)), strict=True)) | law


def _law_from_rates(cause: CauseSummary, totals: Totals) -> dict[str, Numeric]:
    """The law's parameters from the ratio of two failure rates. Half a failure is added to each, so that it exists."""
    rates = cause.contrasts
    ratio = (rates.failed_high + 0.5) * rates.time_low / ((rates.failed_low + 0.5) * rates.time_high)
    is_factor = np.array([record.is_positive for record in cause.law_records], bool)
    failing_range = cause.extents.most_failing - cause.extents.least_failing
    slopes = jnp.log(ratio) / jnp.where(is_factor, 1.0, _DISTANCE_OF_HALVES * failing_range)
    is_stepped = (totals.first_change > 0) & (totals.first_change < math.inf)
    shrinkage = jnp.where(is_stepped, _SHRINKAGE_IF_STEPPED, _SHRINKAGE)
    # The rates say nothing of how a parameter of the lifetime varies, so its law starts at no effect.
    accelerates = np.arange(len(cause.law_records)) < len(cause.model.law.records if cause.model.law else ())
    reals = shrinkage * jnp.where(accelerates & (jnp.abs(slopes) < math.inf), slopes, 0.0)
    return {record.name: record.from_real(real) for record, real in zip(cause.law_records, reals, strict=True)}


def _inside_support(cause: CauseSummary, law: dict[str, Numeric], free: list[str]) -> dict[str, Numeric]:
    """The law's parameters, with the `free` ones lowered until no unit is older than the lifetime allows."""
    _, end = cause.model.lifetime.support
    if end == math.inf or cause.model.effect != "time" or not free:
        return law
    spans = list(cause.spans)

    def lowered(by: Numeric) -> dict[str, Numeric]:
        values = dict(law)
        for record, span in zip(cause.law_records, spans, strict=True):
            if record.name in free:
                values[record.name] = record.from_real(record.to_real(law[record.name]) - by / span)
        return values

    def is_too_old(by: Numeric) -> Array:
        return (cause.oldest(lowered(by)) >= end) & (by < _MOST_LOWERING)

    return lowered(lax.while_loop(is_too_old, lambda by: by + _LOWERING_STEP, 0.0))


def _sketch(cause: CauseSummary, law: Params) -> Sketch:
    """The moments of the ages. Each has a pass of its own, so that one which the family does not read costs nothing."""
    model = cause.model
    failures = jnp.maximum(cause.failures, 0.5)
    # Ages are summed in this unit, so that their moments stay inside float64.
    unit = cause.longest_age(law)

    def mean_over_failures(summands: Callable[[Numeric], list[Numeric]]) -> list[Array]:
        def terms(row: Observations) -> list[Array]:
            failed = cause.own_failures(row)
            time = row.time if row.since is None else (row.since + row.time) / 2
            age = model.age(law, time, row.stress) * (1 / unit)
            return [jnp.where(failed > 0, failed * each, 0.0) for each in summands(age)]

        return [total / failures for total in over_rows(terms, cause.rows)]

    def exposure(row: Observations) -> Array:
        return jnp.where(row.units > 0, row.units * model.exposure(law, row.time, row.stress), 0.0)

    oldest = cause.oldest(law)
    (mean_inverse,) = mean_over_failures(lambda age: [1 / age])
    mean_log, mean_square = mean_over_failures(lambda age: [jnp.log(age), jnp.log(age) ** 2])
    # The last time counts as one more deviation, which gives a lone failure a spread.
    variance = mean_square - mean_log**2 + (mean_log - jnp.log(oldest / unit)) ** 2 / failures
    return Sketch(
        last_time=oldest,
        mean_life=over_rows(exposure, cause.rows) / failures,
        harmonic_mean=jnp.where(mean_inverse > 0, unit / mean_inverse, oldest),
        geometric_mean=unit * jnp.exp(mean_log),
        log_spread=jnp.where(variance > _LEAST_VARIANCE, jnp.sqrt(variance), 1.0),
    )


class _Bisection(NamedTuple):
    position: Array
    misfit: Array
    turn: Array  # which of the movable coordinates is being moved
    move: Array  # to try next


def _make_up_for_known(
    cause: CauseSummary, guess: Params, coordinates: Coordinates, position: Array, known: Params
) -> Array:
    """The position, moved until the cause's cumulative hazard is again about as high as under its guess.

    A known shape of 1,000, in place of a guess of 1, can raise H so far that the likelihood has no value at the start.
    So the free parameters of the family take turns to restore H at the oldest age, by bisection. Scales go first.
    """
    lifetime = cause.model.lifetime
    free = [own for own in lifetime.parameters if cause.names[own] in coordinates.names]
    if not free:
        return position
    free.sort(key=lambda own: own not in cause.model.scales)
    turns = np.full(len(position), -1)
    turns[[coordinates.names.index(cause.names[own]) for own in free]] = range(len(free))
    age = cause.oldest(guess)

    def log_level(params: Params) -> Array:
        return jnp.log(lifetime.cumulative_hazard(age, *(params[own] for own in lifetime.parameters)))

    # A multiplier that is neither known nor free is profiled, and the coordinates hold it at 1.
    profiled = {own: 1.0 for own in lifetime.parameters if own not in free and cause.names[own] not in known}
    wanted = log_level({**guess, **profiled})

    def try_move(state: _Bisection) -> _Bisection:
        tried = jnp.where(turns == state.turn, state.position + state.move, state.position)
        misfit = jnp.abs(log_level(cause.own(coordinates.params(tried))) - wanted)
        is_better = misfit < state.misfit
        # The moves are 0, the longest up, the longest down, half of that up, and so on.
        following = jnp.where(state.move > 0, -state.move, -state.move / 2)
        starts_over = jnp.abs(following) < _SHORTEST_MOVE
        return _Bisection(
            position=jnp.where(is_better, tried, state.position),
            misfit=jnp.where(is_better, misfit, state.misfit),
            turn=state.turn + (starts_over & (state.move != 0)),
            move=jnp.where(starts_over, _LONGEST_MOVE, following),
        )

    def is_far(state: _Bisection) -> Array:
        return (state.misfit > _LEVEL_TOLERANCE) & (state.turn < len(free))

    first = _Bisection(position=position, misfit=jnp.full((), math.inf), turn=jnp.zeros((), int), move=jnp.zeros(()))
    return lax.while_loop(is_far, try_move, first).position
