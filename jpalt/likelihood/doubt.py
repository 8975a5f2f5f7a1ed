"""A cheap test of whether a likelihood may be higher somewhere than at the peak that was found."""

from __future__ import annotations

import math

import jax.numpy as jnp

from jpalt.backend import over_rows
from jpalt.base.numerics import Array
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import Taylor
from jpalt.likelihood.problem import Problem
from jpalt.model.observations import Observations

_WIDE, _WIDE_IF_CONFOUNDED, _CLOSE = 1.0, 0.15, 2.5


def crowded_limit(problem: Problem) -> Array:
    """About the log-likelihood that a tiny acceleration of time can reach, or minus infinity if none is free.

    It crowds the late failures around the change, where a sharp enough hazard of any family is an exponential in
    time. So the limit is a Gumbel distribution, with one slope before the change and another after it.
    """
    totals, timed = problem.totals, any(part.effect == "time" for part, _ in problem.model.components)
    if not (timed and problem.stresses and problem.rows.columns.stress.changes):
        return -math.inf
    count, early, change = totals.failures, totals.early_failures, totals.first_change
    slope = jnp.log((count + 1) / (early + 0.5)) / (totals.last_time - change)

    def terms(row: Observations) -> list[Array]:
        units = row.failed + row.censored
        late = jnp.where(units > 0, row.time - change, 0.0)
        x = slope * late
        weight = jnp.where(late > 0, units * jnp.exp(x), 0.0)
        return [
            weight,
            weight * x,
            weight * x * x,
            row.failed * jnp.maximum(x, 0.0),
            row.failed * jnp.maximum(-late, 0.0),
        ]

    total, first, second, reached, gaps = over_rows(terms, problem.rows)
    mean, late = first / total, count - early
    value = count * (jnp.log(count / total) - 1) + late * jnp.log(slope) + reached
    # One Newton step in the late slope, on a function that is concave in it.
    value += (late + reached - count * mean) ** 2 / (2 * (late + count * (second / total - mean**2)))
    value += jnp.where(early > 0, early * (jnp.log(early / gaps) - 1), 0.0)
    return jnp.where((change > 0) & (late > 0), value, -math.inf)


def in_doubt(problem: Problem, at: Taylor, crowded: Array) -> Array:
    """Whether a peak is wide, or hardly higher than the `crowded_limit`."""
    factors, size = newton.factorise(at), range(len(problem.names))

    def widest(places: list[int]) -> Array:
        axes = [[float(i == j) for j in size] for i in places]
        return newton.largest(newton.inverse_form(factors, axis, axis) for axis in axes)

    logs = [i for i in size if problem.model.is_positive(problem.names[i]) or i in problem.stresses]
    doubt = (widest(logs) > _WIDE) | (crowded > at.value - _CLOSE)
    # Where no parameter scales the hazard as the stress does, a sharp rise of the hazard can stand in for the change.
    if any(part.effect == "hazard" and not part.lifetime.traits.proportional for part, _ in problem.model.components):
        doubt |= widest(problem.stresses) > _WIDE_IF_CONFOUNDED
    if problem.has_limits:
        doubt |= widest(logs) > _WIDE_IF_CONFOUNDED
    # Without a scale, the acceleration looks well determined even when no failure at the lower stress backs it.
    if not all(part.lifetime.traits.scalable for part, _ in problem.model.components):
        doubt |= problem.lower_group_lacks("failed_low")
    return doubt
