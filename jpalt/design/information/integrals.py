"""The kernel of planning: the expected information of one arm under one setting, by quadrature.

With s the gradient of log h(t), u = H(t), and Y(u) the mean number at risk,

    I = integral from 0 to H(end) of  s s' Y(u) du.

With competing causes, s s' is the mean over the causes, each weighted by its share of the hazard. s jumps at a change
of stress and Y at a set time, so each piece between those has its own integral.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array, Numeric
from jpalt.base.tanh_sinh import stretched
from jpalt.design.at_risk.process import Risk
from jpalt.design.at_risk.set_times import InspectedRisk
from jpalt.design.information.accuracy import REPORTED_GAP, adaptive_sum, faults_of
from jpalt.design.information.expectations import Expectations
from jpalt.likelihood.terms import row_terms
from jpalt.model.base import LifeModel
from jpalt.model.observations import Observations
from jpalt.model.parameters import Params
from jpalt.model.stress import Stress

FOREVER = 1e150  # stands in for an infinite time, and leaves room for the products in a formula
_BEFORE_FOREVER = 1e140
_SAME_HAZARD = 1e-12  # an H that rises by less than this share between those two times has stopped rising
_NEXT_FLOAT = 1 + 2.0**-51
# A time further than this share beyond its step was not carried there by rounding: H has no value at the step's end.
_MOST_OVERSHOOT = 1e-6
# The score at the end of a bounded support is read at these two distances from it, as shares of the end.
_NEAR_THE_END = (1e-14, 1e-12)
_SETTLED_SCORE = 1e-7  # the most that its square may differ between the two, as a share of itself
_ROUNDING = 1e-14
_NO_SURVIVORS = 1e-100


class Integrals(NamedTuple):
    """What to expect of one arm, and the values of H between which that was integrated."""

    by_step: Expectations
    edges: Array  # H at 0, at each change of stress, and at infinity
    marks: Array  # H at the scheme's set times


def arm_integrals(
    model: LifeModel, params: Params, stress: Stress, risk: Risk, nodes: Array, tolerance: Numeric
) -> Integrals:
    """Integrate one arm, step by step. `risk` is that of the scheme's `Process`; the rest is for `adaptive_sum`."""
    bounds = jnp.stack([0.0, *stress.changes, math.inf])
    hazards = reached(model, params, jnp.concatenate([bounds, risk.times]), stress, risk.ceiling)
    edges = hazards[: len(bounds)]
    marks = hazards[len(bounds) :]
    period_of = risk.periods(marks)

    def in_step(step: tuple[Array, ...]) -> Expectations:
        begins, ends, hazard_at_beginning, hazard_at_end = step

        def add_period(index: int | Array, total: Expectations) -> Expectations:
            opens = risk.times[index]
            closes = risk.times[index + 1]
            start = jnp.where(begins > opens, hazard_at_beginning, marks[index])
            end = jnp.where(ends < closes, hazard_at_end, marks[index + 1])
            reach, scale, at_risk = period_of(index, start)
            if isinstance(risk, InspectedRisk):
                failures = at_risk(marks[index]) * jnp.exp(marks[index] - start) * -jnp.expm1(start - end)
                return total.plus(_inspection(model, params, stress, opens, closes).times(failures))
            width = jnp.minimum(end, reach) - start
            has_failures = (width > 0) & (begins < closes) & (begins < ends)
            span = jnp.log1p(jnp.where(has_failures, width, 0.0) / scale)
            latest = jnp.where(ends < closes, ends, closes)

            def term(node: Array, weight: Array) -> Expectations:
                offset, stretched_weight = stretched(node, weight, span, scale)
                each = failure_at(model, params, stress, start + offset, begins, latest)
                return each.times(stretched_weight * at_risk(start + offset))

            return adaptive_sum(model, params, term, total, span > 0, nodes, tolerance)

        if len(risk.times) == 2 and not isinstance(risk, InspectedRisk):
            return add_period(0, Expectations.zero(model))
        first_period = jnp.sum(risk.times[1:] <= begins)
        after_last_period = jnp.sum(risk.times[:-1] < ends)
        return lax.fori_loop(first_period, after_last_period, add_period, Expectations.zero(model))

    by_step = lax.map(in_step, (bounds[:-1], bounds[1:], edges[:-1], edges[1:]))
    return Integrals(by_step=by_step, edges=edges, marks=marks)


def checked_triangle(model: LifeModel, params: Params, stress: Stress, risk: Risk, nodes: Array) -> tuple[Array, Array]:
    """The lower triangle of an arm's information, or NaN; and whether its derivatives can be trusted too.

    They cannot where the score all but jumps, because the nodes do not move with the place of the jump.
    """
    by_step = arm_integrals(model, params, stress, risk, nodes, REPORTED_GAP).by_step
    has_failed = faults_of(model, params, by_step).has_failed
    # A product carries the NaN into the derivatives too.
    triangle = jnp.stack(by_step.triangle).sum(1) * jnp.where(has_failed, math.nan, 1.0)
    return triangle, by_step.narrow_panels.sum() == 0


def failure_at(model: LifeModel, params: Params, stress: Stress, u: Array, begins: Array, ends: Array) -> Expectations:
    """The information in one failure at u, which comes between the times `begins` and `ends` within one step."""
    found = model.time_at(params, u, stress=stress)
    # Rounding must not carry a time over a change, where the score jumps.
    time = jnp.where(found > begins, jnp.where(found < ends, found, ends), begins * _NEXT_FLOAT)
    usable = (found > 0) & (found < ends * (1 + _MOST_OVERSHOOT))
    if all(part.lifetime.support[1] == math.inf for part, _ in model.components):
        return _failure(model, params, stress, time, usable)
    # Late failures round to the end of a bounded support. An earlier time stands in if the score has settled by then.
    end = model.time_at(params, jnp.full((), FOREVER), stress=stress)
    last, before = (
        _failure(model, params, stress, jnp.minimum(time, end * (1 - distance)), usable) for distance in _NEAR_THE_END
    )
    settled = [
        jnp.abs(a - b) <= _SETTLED_SCORE * (a + b) + _ROUNDING * sum(last.diagonal)
        for a, b in zip(last.diagonal, before.diagonal, strict=True)
    ]
    return last._replace(lost=jnp.where(functools.reduce(jnp.logical_and, settled), last.lost, 1.0))


def _failure(model: LifeModel, params: Params, stress: Stress, time: Array, usable: Array) -> Expectations:
    def log_hazards(params: Params) -> list[Numeric]:
        return model.cause_log_hazards(params, time, stress)

    logs, scores = with_gradients(log_hazards, model, params)
    highest = functools.reduce(jnp.maximum, logs)
    odds = [jnp.exp(each - highest) for each in logs]
    shares = [each / sum(odds) for each in odds] if model.causes else [jnp.ones(())]
    return _mean_products(model, shares, scores, usable & jnp.isfinite(highest))


def _inspection(model: LifeModel, params: Params, stress: Stress, since: Array, time: Array) -> Expectations:
    """What an interval yields, over the failures expected in it. A unit's fate there is one multinomial trial."""

    def log_chances(params: Params) -> list[Array]:
        earlier = model.cumulative_hazard(params, jnp.where(since > 0, since, time), stress=stress)
        earlier = jnp.where(since > 0, earlier, 0.0)
        causes = [jnp.int32(place) for place in range(len(model.causes))] or [None]
        rows = [Observations(time, jnp.ones(()), jnp.zeros(()), stress, since, cause) for cause in causes]
        terms = [row_terms(model, params, row) for row in rows]
        failing = [hazard_term - cumulative_term + earlier for hazard_term, cumulative_term in terms]
        return [*failing, earlier - model.cumulative_hazard(params, time, stress=stress)]

    logs, scores = with_gradients(log_chances, model, params)
    fails = -jnp.expm1(logs[-1])
    shares = [jnp.where(fails > 0, jnp.exp(each) / fails, 0.0) for each in logs]
    if not model.causes:
        # A failure that is certain says nothing, even where its score has overflowed.
        certain = ~(shares[1] > _NO_SURVIVORS)
        shares[0] = jnp.ones(())
        scores[0] = [jnp.where(certain, 0.0, each) for each in scores[0]]
    found = _mean_products(model, shares, scores, True)
    return found._replace(failures=found.failures[:-1])


def with_gradients(
    function: Callable[[Params], Sequence[Numeric]], model: LifeModel, params: Params
) -> tuple[list[Array], list[Sequence[Array]]]:
    """Several functions of the parameters, and the gradient of each."""

    def along(name: str) -> tuple[list[Array], list[Array]]:
        return jax.jvp(lambda value: function({**params, name: value}), (params[name],), (jnp.ones(()),))

    values, slopes = zip(*map(along, model.parameters), strict=True)
    return values[0], list(zip(*slopes, strict=True))


def _mean_products(
    model: LifeModel, shares: Sequence[Array], scores: Sequence[Sequence[Array]], usable: bool | Array
) -> Expectations:
    """The sum over outcomes of each one's share times the outer product of its score."""
    size = len(scores[0])
    triangles = []
    kept = []
    lost = jnp.zeros(())
    for share, score in zip(shares, scores, strict=True):
        exists = usable & jnp.isfinite(share + sum(each * each for each in score))
        lost += jnp.where(exists, 0.0, jnp.where(share >= 0, share, 1.0))
        kept.append(jnp.where(share >= 0, share, 1 / len(shares)))
        clean = [jnp.where(exists, each, 0.0) for each in score]
        triangles.append([kept[-1] * clean[i] * clean[j] for i in range(size) for j in range(i + 1)])
    triangle = [functools.reduce(jnp.add, entries) for entries in zip(*triangles, strict=True)]
    return Expectations.zero(model)._replace(triangle=triangle, failures=kept, lost=lost)


def reached(model: LifeModel, params: Params, time: Array, stress: Stress, ceiling: Numeric) -> Array:
    """H at any times from 0 to infinity, but no more than a ceiling."""
    inside = jnp.where(time < FOREVER, time, FOREVER)
    values = model.cumulative_hazard(params, jnp.concatenate([inside, jnp.full(1, _BEFORE_FOREVER)]), stress=stress)
    value = values[:-1]
    # An H that has stopped rising belongs to a lifetime in which some units never fail.
    settled = value <= (1 + _SAME_HAZARD) * values[-1]
    return jnp.where(time > 0, jnp.where((value < ceiling) & ((time < FOREVER) | settled), value, ceiling), 0.0)
