"""Quantities of a life that have no closed form in general: its mean, and the chance of each cause.

Each is a sum over the steps of a history, because the hazard jumps at a change. The quadrature is adaptive, and where
it fails the answer is NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.arrays import Array, Condition, Numeric
from jpalt.base.forward_mode import differentiated_forwards
from jpalt.base.quadrature import NEARLY_ZERO, TOLERANCE, integrate_in_logarithm
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.stress import Stress
from jpalt.model.stress.folding import scan_broadcasting, stacked

# A time that stands for infinity, and one on the way there from which a tail's slope is taken.
_FAR = 1e150
_FOREVER = 1e300
# How far H rises between those two if S(t) falls as 1 / t, with room for rounding.
_RISE_OF_A_RECIPROCAL = math.log(_FOREVER / _FAR) * (1 + 1e-9)
# A mean life is integrated between these cumulative hazards. Below the first lies less than its rounding, and beyond
# the second the tail counts as a pure power.
_LEAST_HAZARD = 1e-17
_FAR_TAIL = 300.0
# The relative rounding of a cumulative hazard or of a time, with room for a steep family to magnify it.
_ROUNDING = 1e-13


def cumulative_hazard_by(model: LifeModel, params: Params, time: Numeric, stress: Stress) -> tuple[Array, Condition]:
    """H(time) for times from 0 to infinity, and where it is neither 0 nor infinite by the time's being so."""
    limit = model.cumulative_hazard(lax.stop_gradient(params), jnp.full(jnp.shape(time), math.inf), stress=stress)
    exists = (time > 0) & ((time < math.inf) | (limit < math.inf))
    usable = jnp.where(exists, jnp.minimum(time, _FOREVER), model.components[0][0].inner_time)
    return model.cumulative_hazard(params, usable, stress=stress), exists


def mean_life(model: LifeModel, params: Params, stress: Stress) -> Array:
    """The mean time to failure, which is infinite where the tail is too heavy."""
    return mean_residual_life(model, params, 0.0, stress)


def mean_residual_life(model: LifeModel, params: Params, time: Numeric, stress: Stress) -> Array:
    """The mean further life of a unit that has survived until `time`. It is NaN if no unit can have."""
    mean: Array = differentiated_forwards(partial(_mean_residual_life, model), dict(params), time, stress)
    return mean


def _mean_residual_life(model: LifeModel, params: Params, time: Array, stress: Stress) -> Array:
    """The integral of the further life times exp(-u), over the cumulative hazard u that is gathered after `time`.

    The further life rises with u, so no mass can hide between the nodes.
    """
    start = _reached(model, params, time, stress)

    def further_life(gathered: Numeric) -> Array:
        return jnp.maximum(model.time_at(params, start + gathered, stress=stress) - time, 0.0)

    last = further_life(_FAR_TAIL)
    growth = jnp.log(further_life(_FAR_TAIL + 1) / last)
    # A survival function that falls no faster than 1 / t has no mean.
    at_far = model.cumulative_hazard(params, np.float64(_FAR), stress=stress)
    at_forever = model.cumulative_hazard(params, np.float64(_FOREVER), stress=stress)
    is_heavy = at_forever - at_far <= _RISE_OF_A_RECIPROCAL
    is_endless = is_heavy | (growth >= 1) | (last == math.inf)

    def integrand(gathered: Array) -> list[Array]:
        return [jnp.where(is_endless, 0.0, further_life(gathered) * jnp.exp(-gathered))]

    def over_step(low: Array, high: Array) -> list[Array]:
        return integrate_in_logarithm(integrand, low, high, tolerance=TOLERANCE + _ROUNDING * start)

    at_changes = [_reached(model, params, change, stress) - start for change in stress.changes]
    (body,) = _sum_over_steps(over_step, _LEAST_HAZARD, at_changes, _FAR_TAIL, count=1)
    tail = last * math.exp(-_FAR_TAIL) / (1 - growth)
    mean = jnp.where(is_endless, math.inf, body + tail)
    return jnp.where(start < math.inf, mean, math.nan)


def incidence(model: LifeModel, params: Params, cause: int, time: Numeric, stress: Stress) -> Array:
    """The chance of having failed of one cause by `time`."""
    chances: list[Array] = differentiated_forwards(partial(_chances_between, model), dict(params), 0.0, time, stress)
    return chances[cause]


def shares_between(
    model: LifeModel, params: Params, since: Array, time: Array, stress: Stress, forward_only: bool = False
) -> list[Array]:
    """The chance of each cause, given a failure in (since, time]. It needs no inverse, and so suits a likelihood.

    `forward_only` gives up derivatives in reverse mode, which halves the time that a Hessian takes to compile.
    """

    def shares(params: Params, since: Array, time: Array, stress: Stress) -> list[Array]:
        chances = _chances_between(model, params, since, time, stress)
        return [chance / sum(chances) for chance in chances]

    if forward_only:
        return shares(params, since, time, stress)
    found: list[Array] = differentiated_forwards(shares, dict(params), since, time, stress)
    return found


def _chances_between(model: LifeModel, params: Params, since: Array, time: Array, stress: Stress) -> list[Array]:
    """The chance that a unit which has survived until `since` fails of each cause by `time`.

    Their sum has a closed form, against which every panel of the quadrature is checked.
    """
    start = _reached(model, params, since, stress)
    earliest = jnp.maximum(since, NEARLY_ZERO)
    latest = jnp.clip(time, earliest, _FOREVER)

    def densities(at: Array) -> list[Array]:
        log_surviving = start - model.cumulative_hazard(params, at, stress=stress)
        log_hazards = model.cause_log_hazards(params, at, stress)
        return [_or_zero(jnp.exp(log_hazard + log_surviving)) for log_hazard in log_hazards]

    def chance_of_failing(early: Array, late: Array) -> Array:
        before = model.cumulative_hazard(params, early, stress=stress)
        after = model.cumulative_hazard(params, late, stress=stress)
        return _or_zero(jnp.exp(start - before) * -jnp.expm1(before - after))

    def over_step(low: Array, high: Array) -> list[Array]:
        # A short interval, or one that few units reach, has fewer digits to give.
        tolerance = TOLERANCE + _ROUNDING * (start + high / (high - low))
        return integrate_in_logarithm(densities, low, high, chance_of_failing, tolerance)

    chances = _sum_over_steps(over_step, earliest, stress.changes, latest, count=len(model.causes))
    # Only a shape below 0.1 leaves failures before the earliest time. They divide as the hazards do there.
    first = densities(earliest)
    too_early = jnp.where((since > 0) | (time == 0), 0.0, -jnp.expm1(-_reached(model, params, earliest, stress)))
    return [chance + _or_zero(too_early * (part / sum(first))) for chance, part in zip(chances, first, strict=True)]


def _reached(model: LifeModel, params: Params, time: Numeric, stress: Stress) -> Array:
    """H(time), from 0 to infinity. Its derivatives are sound in forward mode only."""
    reached = model.cumulative_hazard(params, time, stress=stress)
    return jnp.where(time > 0, jnp.where(time < math.inf, reached, math.inf), 0.0)


def _or_zero(value: Array) -> Array:
    """A formula breaks down only where it has underflowed. Were mass lost here, the check of the sum would fail."""
    return jnp.where(value > 0, value, 0.0)


def _sum_over_steps(
    over_step: Callable[[Array, Array], list[Array]], low: Numeric, inner: Sequence[Numeric], high: Numeric, count: int
) -> list[Array]:
    """The sums of `count` integrals over (low, high), which is cut at those of the `inner` points that lie in it."""
    if not inner:
        return over_step(jnp.asarray(low), jnp.asarray(high))

    def add_step(sums: list[Numeric], ends: tuple[Array, Array]) -> list[Numeric]:
        start, end = (jnp.where(each > low, jnp.where(each < high, each, high), low) for each in ends)
        return [total + part for total, part in zip(sums, over_step(start, end), strict=True)]

    edges = stacked((-math.inf, *inner, math.inf))
    zeros: list[Numeric] = [0.0] * count
    return [jnp.asarray(total) for total in scan_broadcasting(add_step, zeros, (edges[:-1], edges[1:]))]
