"""Cheap signs that a likelihood may be higher somewhere than at the first maximum, and along which coordinates."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from jpalt.base.arrays import Array, Condition, Numeric
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import Quadratic
from jpalt.likelihood.problem import Problem
from jpalt.likelihood.search.small_acceleration import Limit
from jpalt.likelihood.search.tuning import TUNING
from jpalt.model.base import LifeModel
from jpalt.model.copulas import DEPENDENCE


class Route(NamedTuple):
    """Every coordinate, in the order that its profile is walked, and how many of them a fast search walks."""

    order: list[int]
    fast_count: Numeric


def route(problem: Problem) -> Route:
    """Maxima mostly lie apart along a parameter of stress, and next along a shape. So those come first."""
    model = problem.model
    stresses = problem.coordinates.of_stress
    likely = stresses + problem.coordinates.of_shapes
    order = likely + [place for place in range(len(problem.names)) if place not in likely]
    if has_limits(model) or not likely:
        return Route(order, len(order))
    if not stresses or _is_confounded(model) or (model.copula and DEPENDENCE in problem.names):
        return Route(order, len(likely))
    if not _lacks_scale(model):
        return Route(order, len(stresses))
    # Without a scale, a shape can stand in for the acceleration, unless failures at use conditions pin it down.
    extrapolates = any(part.has_levels for part, _ in model.components)
    is_loose = extrapolates or problem.at_low_stress.failures <= TUNING.few_failures_at_use
    return Route(order, jnp.where(is_loose, len(likely), len(stresses)))


def in_doubt(problem: Problem, position: Array, at: Quadratic, limit: Limit) -> Condition:
    """Whether a maximum is wide, or hardly higher than a limit of small accelerations that lies well away from it."""
    model = problem.model
    stresses = problem.coordinates.of_stress
    variances = list(newton.variances(newton.factorise(at)))

    def widest(places: list[int]) -> Numeric:
        return newton.largest(variances[place] for place in places)

    wide = TUNING.wide_variance_if_confounded if has_limits(model) else TUNING.wide_variance
    doubt = widest(problem.coordinates.of_logarithms) > wide
    for place in stresses:
        # The limit's log factor is NaN if no failure came early, and that counts as apart.
        is_apart = ~(position[place] < limit.log_factor + TUNING.limit_apart_from)
        is_close = limit.log_likelihood > at.value - TUNING.limit_close_within
        doubt |= is_close & (is_apart | (jnp.abs(variances[place]) > TUNING.wide_variance_at_limit))
    if _is_confounded(model):
        doubt |= widest(stresses) > TUNING.wide_variance_if_confounded
    return doubt | rests_on_form(problem)


def rests_on_form(problem: Problem) -> Condition:
    """Whether only the family's form settles the acceleration: it has no scale, and nothing failed at low stress.

    This is a plain False for a family that has a scale, so that its kernel holds no code for the case.
    """
    return _lacks_scale(problem.model) and problem.at_low_stress.failures == 0


def has_limits(model: LifeModel) -> bool:
    """Whether a family has three parameters or more, and so has simpler families as its limits."""
    return any(len(part.lifetime.parameters) > 2 for part, _ in model.components)


def _is_confounded(model: LifeModel) -> bool:
    """Where no parameter scales the hazard as the stress does, a sharp rise of it can stand in for the change."""
    return any(part.effect == "hazard" and not part.lifetime.traits.proportional for part, _ in model.components)


def _lacks_scale(model: LifeModel) -> bool:
    """Without a scale, the acceleration looks well determined even when no failure at the lower stress backs it."""
    return not all(part.lifetime.traits.scalable for part, _ in model.components)
