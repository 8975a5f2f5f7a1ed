"""A cheap test of whether a likelihood may be higher somewhere than at the peak that was found."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp

from jpalt.backend import over_rows
from jpalt.base.arrays import Array, Condition, Numeric
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import Taylor
from jpalt.likelihood.problem import Problem
from jpalt.model.observations import Observations

# Variances of a logarithm. In simulations, no peak narrower than these had a higher one beside it.
_WIDE, _WIDE_IF_CONFOUNDED = 1.0, 0.15
# A crowded limit matters within this much log-likelihood of a peak, and this far from it in the log acceleration.
_CLOSE, _APART = 2.5, 1.6
# A peak at the crowded limit can itself be the lower of two, if it is this wide.
_WIDE_IF_CROWDED = 0.75
# With more failures than this at use conditions, a shape's walk mattered to under one simulated fit in a million.
_FEW = 1


class Crowded(NamedTuple):
    """About the log-likelihood that a tiny acceleration of time can reach, and the log acceleration that does."""

    log_likelihood: Numeric = -math.inf
    log_factor: Numeric = 0.0


def crowded_limit(problem: Problem) -> Crowded:
    """The limit of a tiny acceleration, from one pass over the rows.

    It crowds the late failures around the change, where a sharp enough hazard of any family is an exponential in
    time. So the limit is a Gumbel distribution, with one slope before the change and another after it.
    """
    totals, timed = problem.totals, any(part.effect == "time" for part, _ in problem.model.components)
    if not (timed and problem.stresses and problem.rows.columns.stress.changes):
        return Crowded()
    count, early, change = totals.failures, totals.early_failures, totals.first_change
    slope = jnp.log((count + 1) / (early + 0.5)) / (totals.last_time - change)

    def terms(row: Observations) -> list[Array]:
        failed, units, late = row.failed * 1.0, row.units, row.time - change
        is_late = (units > 0) & (late > 0)
        x = jnp.where(is_late, slope * late, 0.0)
        weight = jnp.where(is_late, units * jnp.exp(x), 0.0)
        return [weight, weight * x, weight * x * x, failed * x, failed * jnp.where(late < 0, -late, 0.0)]

    total, first, second, reached, gaps = over_rows(terms, problem.rows)
    mean, late = first / total, count - early
    value = count * (jnp.log(count / total) - 1) + late * jnp.log(slope) + reached
    # One Newton step in the late slope, on a function that is concave in it.
    rise = late + reached - count * mean
    step = rise / (late + count * (second / total - mean**2))
    value += rise * step / 2
    value += jnp.where(early > 0, early * (jnp.log(early / gaps) - 1), 0.0)
    return Crowded(jnp.where((change > 0) & (late > 0), value, -math.inf), jnp.log(slope * (1 + step) * gaps / early))


def coordinates_to_walk(problem: Problem) -> tuple[list[int], Numeric]:
    """Every coordinate, those along which peaks lie apart first, and how many of them a doubtful sample walks."""
    usual = problem.stresses + problem.shapes
    order = usual + [i for i in range(len(problem.names)) if i not in usual]
    if problem.has_limits or not usual:
        return order, len(order)
    if not problem.stresses or _is_confounded(problem):
        return order, len(usual)
    has_levels = any(part.has_levels for part, _ in problem.model.components)
    # Without a scale, a shape can stand in for the acceleration, unless failures at use conditions pin it down.
    is_loose = _lacks_scale(problem) and (has_levels or problem.least_at_low_stress.failures <= _FEW)
    return order, jnp.where(is_loose, len(usual), len(problem.stresses))


def in_doubt(problem: Problem, position: list[Array], at: Taylor, crowded: Crowded) -> Condition:
    """Whether a peak is wide, or hardly higher than a crowded limit that lies well away from it."""
    factors, size = newton.factorise(at), range(len(problem.names))

    def widest(places: list[int]) -> Numeric:
        axes = [[float(i == j) for j in size] for i in places]
        return newton.largest(newton.inverse_form(factors, axis, axis) for axis in axes)

    logs = [i for i in size if problem.model.is_positive(problem.names[i]) or i in problem.stresses]
    doubt = widest(logs) > (_WIDE_IF_CONFOUNDED if problem.has_limits else _WIDE)
    for place in problem.stresses:
        is_apart = ~(position[place] < crowded.log_factor + _APART) | (widest([place]) > _WIDE_IF_CROWDED)
        doubt |= (crowded.log_likelihood > at.value - _CLOSE) & is_apart
    if _is_confounded(problem):
        doubt |= widest(problem.stresses) > _WIDE_IF_CONFOUNDED
    return doubt | is_unbacked(problem)


def is_unbacked(problem: Problem) -> Condition:
    """Whether the acceleration rests on the family's form alone, with no failure at the lower stress."""
    return _lacks_scale(problem) and problem.least_at_low_stress.failures == 0


def _is_confounded(problem: Problem) -> bool:
    """Where no parameter scales the hazard as the stress does, a sharp rise of it can stand in for the change."""
    return any(
        part.effect == "hazard" and not part.lifetime.traits.proportional for part, _ in problem.model.components
    )


def _lacks_scale(problem: Problem) -> bool:
    """Without a scale, the acceleration looks well determined even when no failure at the lower stress backs it."""
    return not all(part.lifetime.traits.scalable for part, _ in problem.model.components)
