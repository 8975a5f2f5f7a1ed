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
import numpy as np
from jax import lax

from jpalt.base.arrays import Array, ArrayT, Numeric
from jpalt.base.tanh_sinh import stretched, tanh_sinh
from jpalt.design.at_risk.process import Risk
from jpalt.design.at_risk.set_times import InspectedRisk
from jpalt.likelihood.terms import row_terms
from jpalt.model.base import LifeModel
from jpalt.model.observations import Observations
from jpalt.model.parameters import Params
from jpalt.model.stress import Stress

LARGEST_LOSS = 1e-8  # the share of the failures that may come at times that float64 cannot hold
_FOREVER = 1e150  # stands in for an infinite time, and leaves room for the products in a formula


class Sums(NamedTuple):
    """What failures yield. In an arm's integrals, each entry has an axis of steps."""

    triangle: list[Array]  # the lower triangle of the information, row by row
    failures: list[Array]  # by cause
    lost: Array  # the failures at times that float64 cannot hold
    gap: list[Array]  # for each parameter, the even nodes' share of the diagonal less the odd nodes'

    def times(self, weight: Array) -> Sums:
        return jax.tree.map(lambda leaf: leaf * weight, self)

    def plus(self, other: Sums) -> Sums:
        return jax.tree.map(jnp.add, self, other)


class Integrals(NamedTuple):
    """What one arm yields."""

    sums: Sums
    edges: Array  # H at 0, at each change of stress, and at infinity
    marks: Array  # H at the scheme's set times


def square(triangle: ArrayT) -> ArrayT:
    """The symmetric matrix, on two leading axes, whose lower triangle is on the leading axis of an array."""
    place = np.zeros([math.isqrt(2 * len(triangle))] * 2, int)
    place[np.tril_indices(len(place))] = np.arange(len(triangle))
    return triangle[np.maximum(place, place.T)]


def arm_integrals(model: LifeModel, params: Params, stress: Stress, risk: Risk, nodes: Array) -> Integrals:
    """Integrate one arm, step by step. `risk` is that of the scheme's `Process`."""
    bounds = jnp.stack([0.0, *stress.changes, math.inf])
    both = reached(model, params, jnp.concatenate([bounds, risk.times]), stress, risk.ceiling)
    edges, marks = both[: len(bounds)], both[len(bounds) :]
    period_of, size = risk.periods(marks), len(model.parameters)
    zero = jnp.zeros(())
    nothing = Sums([zero] * (size * (size + 1) // 2), [zero] * max(len(model.causes), 1), zero, [zero] * size)

    def in_step(step: tuple[Array, ...]) -> Sums:
        begins, ends, first, last = step

        def add_period(index: int | Array, total: Sums) -> Sums:
            opens, closes = risk.times[index], risk.times[index + 1]
            start = jnp.where(begins > opens, first, marks[index])
            end = jnp.where(ends < closes, last, marks[index + 1])
            reach, scale, at_risk = period_of(index, start)
            if isinstance(risk, InspectedRisk):
                failures = at_risk(marks[index]) * jnp.exp(marks[index] - start) * -jnp.expm1(start - end)
                return total.plus(_inspection(model, params, stress, opens, closes).times(failures))
            width = jnp.minimum(end, reach) - start
            span = jnp.log1p(jnp.where((width > 0) & (begins < closes) & (begins < ends), width, 0.0) / scale)

            def add_node(node: Array, total: Sums) -> Sums:
                offset, weight = stretched(*tanh_sinh(node, nodes), span, scale)
                each = failure_at(model, params, stress, start + offset, begins, ends)
                each = each.times(weight * at_risk(start + offset))
                return total.plus(each._replace(gap=[entry * (1 - 2.0 * (node & 1)) for entry in each.gap]))

            return lax.cond(span > 0, lambda: lax.fori_loop(0, nodes, add_node, total), lambda: total)

        if len(risk.times) == 2 and not isinstance(risk, InspectedRisk):
            return add_period(0, nothing)
        earliest, latest = jnp.sum(risk.times[1:] <= begins), jnp.sum(risk.times[:-1] < ends)
        return lax.fori_loop(earliest, latest, add_period, nothing)

    return Integrals(lax.map(in_step, (bounds[:-1], bounds[1:], edges[:-1], edges[1:])), edges, marks)


def failure_at(model: LifeModel, params: Params, stress: Stress, u: Array, begins: Array, ends: Array) -> Sums:
    """What one failure at u yields, in the step that runs from `begins` to `ends`."""
    found = model.time_at(params, u, stress=stress)
    # Rounding must not carry a time over a change, where the score jumps.
    time = jnp.where(found > begins, jnp.where(found < ends, found, ends), begins * (1 + 2.0**-51))
    usable = (found > 0) & (found < math.inf)
    if all(part.lifetime.support[1] == math.inf for part, _ in model.components):
        return _failure(model, params, stress, time, usable)
    # Late failures round to the end of a bounded support. An earlier time stands in if the score has settled by then.
    end = model.time_at(params, jnp.full((), _FOREVER), stress=stress)
    last, before = (
        _failure(model, params, stress, jnp.minimum(time, end * (1 - gap)), usable) for gap in (1e-14, 1e-12)
    )
    settled = [
        jnp.abs(a - b) <= 1e-7 * (a + b) + 1e-14 * sum(last.gap) for a, b in zip(last.gap, before.gap, strict=True)
    ]
    return last._replace(lost=jnp.where(functools.reduce(jnp.logical_and, settled), last.lost, 1.0))


def _failure(model: LifeModel, params: Params, stress: Stress, time: Array, usable: Array) -> Sums:
    def log_hazards(params: Params) -> list[Array]:
        return model.cause_log_hazards(params, time, stress)

    logs, scores = with_gradients(log_hazards, model, params)
    highest = functools.reduce(jnp.maximum, logs)
    odds = [jnp.exp(each - highest) for each in logs]
    shares = [each / sum(odds) for each in odds] if model.causes else [jnp.ones(())]
    return _mean_products(shares, scores, usable & jnp.isfinite(highest))


def _inspection(model: LifeModel, params: Params, stress: Stress, since: Array, time: Array) -> Sums:
    """What an interval yields, over the failures expected in it. A unit's fate there is one multinomial trial."""

    def log_chances(params: Params) -> list[Array]:
        earlier = model.cumulative_hazard(params, jnp.where(since > 0, since, time), stress=stress)
        earlier = jnp.where(since > 0, earlier, 0.0)
        causes = [jnp.int32(place) for place in range(len(model.causes))] or [None]
        rows = [Observations(time, jnp.ones(()), jnp.zeros(()), stress, since, cause) for cause in causes]
        failing = [gain - loss + earlier for gain, loss in (row_terms(model, params, row) for row in rows)]
        return [*failing, earlier - model.cumulative_hazard(params, time, stress=stress)]

    logs, scores = with_gradients(log_chances, model, params)
    fails = -jnp.expm1(logs[-1])
    shares = [jnp.where(fails > 0, jnp.exp(each) / fails, 0.0) for each in logs]
    if not model.causes:
        # A failure that is certain says nothing, even where its score has overflowed.
        certain = ~(shares[1] > 1e-100)
        shares[0], scores[0] = jnp.ones(()), [jnp.where(certain, 0.0, each) for each in scores[0]]
    found = _mean_products(shares, scores, True)
    return found._replace(failures=found.failures[:-1], gap=[jnp.zeros(())] * len(found.gap))


def with_gradients(
    function: Callable[[Params], Sequence[Numeric]], model: LifeModel, params: Params
) -> tuple[list[Array], list[Sequence[Array]]]:
    """Several functions of the parameters, and the gradient of each."""

    def along(name: str) -> tuple[list[Array], list[Array]]:
        return jax.jvp(lambda value: function({**params, name: value}), (params[name],), (jnp.ones(()),))

    values, slopes = zip(*map(along, model.parameters), strict=True)
    return values[0], list(zip(*slopes, strict=True))


def _mean_products(shares: Sequence[Array], scores: Sequence[Sequence[Array]], usable: bool | Array) -> Sums:
    """The sum over outcomes of each one's share times the outer product of its score."""
    size, triangles, kept, lost = len(scores[0]), [], [], jnp.zeros(())
    for share, score in zip(shares, scores, strict=True):
        exists = usable & jnp.isfinite(share + sum(each * each for each in score))
        lost += jnp.where(exists, 0.0, jnp.where(share >= 0, share, 1.0))
        kept.append(jnp.where(share >= 0, share, 1 / len(shares)))
        clean = [jnp.where(exists, each, 0.0) for each in score]
        triangles.append([kept[-1] * clean[i] * clean[j] for i in range(size) for j in range(i + 1)])
    triangle = [functools.reduce(jnp.add, entries) for entries in zip(*triangles, strict=True)]
    return Sums(triangle, kept, lost, [triangle[i * (i + 3) // 2] for i in range(size)])


def reached(model: LifeModel, params: Params, time: Array, stress: Stress, ceiling: Numeric) -> Array:
    """H at any times from 0 to infinity, but no more than a ceiling."""
    inside = jnp.where(time < _FOREVER, time, _FOREVER)
    values = model.cumulative_hazard(params, jnp.concatenate([inside, jnp.full(1, 1e-10 * _FOREVER)]), stress=stress)
    # An H that has stopped rising belongs to a lifetime in which some units never fail.
    value, settled = values[:-1], values[:-1] <= (1 + 1e-12) * values[-1]
    return jnp.where(time > 0, jnp.where((value < ceiling) & ((time < _FOREVER) | settled), value, ceiling), 0.0)
