"""A walk along the profile likelihood of one coordinate, by predictor-corrector continuation.

The profile at a value of a coordinate is the highest log-likelihood with that coordinate held there. From one point of
it, the tangent predicts the next, and a rough Newton search with the coordinate held corrects the prediction.

The held coordinate is given as a mask, `held`, with one true entry. With none, a search is free.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import Quadratic
from jpalt.likelihood.search.tuning import TUNING


class Walk(NamedTuple):
    """One side of one coordinate's profile."""

    origin: Array
    held: Array
    direction: Array  # -1 or 1
    floor: Array  # the walk ends once it has sunk below this log-likelihood


class Point(NamedTuple):
    """Where a walk stands. The slope and the tangent are taken outwards, away from its origin."""

    position: Array
    tangent: Array
    value: Array
    slope: Array
    stride: Array  # to the next point
    visited: Array  # points so far, this one included
    is_last: Array


def before_first_point(size: int) -> Point:
    """What stands for the previous point at the start of a walk, among `size` coordinates."""
    zero = jnp.zeros(())
    return Point(
        position=jnp.zeros(size),
        tangent=jnp.zeros(size),
        value=zero - math.inf,
        slope=zero,
        stride=zero,
        visited=zero,
        is_last=jnp.bool_(False),
    )


@jax.jit
def holding(at: Quadratic, held: Array) -> Quadratic:
    """The function with the held coordinate cut off from the others and at its own maximum, so that it stays put."""
    is_cut = held[:, None] | held
    return at._replace(
        gradient=jnp.where(held, 0.0, at.gradient),
        hessian=jnp.where(is_cut, np.diag(np.full(len(held), -1.0)), at.hessian),
    )


@jax.jit
def arrive(walk: Walk, previous: Point, search: newton.Search, at: Quadratic) -> Point:
    """The point of the profile that a held search has reached. `at` is the search's last evaluation."""

    def held_entry(values: Array) -> Array:
        return jnp.sum(jnp.where(walk.held, values, 0.0), axis=-1)

    # By the implicit function theorem, the tangent keeps the gradient of the other coordinates at zero.
    coupling = held_entry(at.hessian)
    factors = newton.factorise(holding(at._replace(gradient=coupling), walk.held), 1 / TUNING.steepest_tangent)
    tangent = jnp.where(walk.held, 1.0, newton.solve(factors))
    curvature = -jnp.sum(coupling * tangent)

    # A search that converged has one more correction to give. One that did not has only its value to trust.
    converged = search.outcome == newton.PEAK
    correction = jnp.where(converged, search.step, 0.0)
    position = search.position + correction
    value = search.value + jnp.where(converged, jnp.sum(at.gradient * correction) / 2, 0.0)
    exact_slope = walk.direction * (held_entry(at.gradient) + jnp.sum(coupling * correction))
    secant = jnp.where(previous.visited > 0, (value - previous.value) / previous.stride, 0.0)
    slope = jnp.where(converged, exact_slope, secant)

    stride = _next_stride(previous, search, jnp.where(converged, curvature, 1.0))
    steepest = (TUNING.longest_side_step + jnp.abs(position)) / stride
    tangent = jnp.where(converged | walk.held, jnp.clip(tangent, -steepest, steepest), 0.0)

    distance = jnp.abs(held_entry(position) - held_entry(walk.origin))
    is_level = (jnp.abs(slope) < TUNING.level_slope) & (jnp.abs(curvature) < TUNING.level_slope)
    # Where float64 runs out, the held search has had to shorten the stride.
    covered = jnp.abs(held_entry(position) - held_entry(previous.position))
    is_hemmed_in = covered < TUNING.least_share_of_stride * previous.stride
    is_last = (
        (((value < walk.floor) | is_hemmed_in) & (slope < 0))
        | (is_level & (distance > TUNING.level_from))
        | (distance > TUNING.longest_walk)
        | (previous.visited >= TUNING.most_points)
        | ~(value > -math.inf)
    )
    return Point(
        position=position,
        tangent=walk.direction * tangent,
        value=value,
        slope=slope,
        stride=stride,
        visited=previous.visited + 1,
        is_last=is_last,
    )


def _next_stride(previous: Point, search: newton.Search, curvature: Array) -> Array:
    """Short where the profile bends, and growing while its tangent predicts it well."""
    grown = jnp.clip(TUNING.stride_growth * previous.stride, TUNING.usual_stride, TUNING.longest_stride)
    longest = jnp.where(search.evaluations <= 1, grown, TUNING.usual_stride)
    by_curvature = TUNING.stride_in_standard_errors / jnp.sqrt(jnp.abs(curvature))
    return jnp.maximum(jnp.minimum(by_curvature, longest), TUNING.shortest_stride)


@jax.jit
def deserves_search(before: Point, after: Point, incumbent: Array) -> Array:
    """Whether the profile has a maximum between two points, or still rises at its end, and is high enough to matter."""
    is_higher = (before.visited > 0) & (after.value > before.value + TUNING.point_tolerance)
    rose = (before.slope > TUNING.rising_slope) | is_higher
    fell = (after.slope < 0) | ~(after.value > before.value - TUNING.point_tolerance)
    is_high = jnp.maximum(before.value, after.value) > incumbent - TUNING.worth_searching_within
    extrapolated = after.value + TUNING.extrapolation_distance * jnp.maximum(after.slope, 0.0)
    ends_rising = after.is_last & (extrapolated > incumbent + TUNING.extrapolation_margin)
    return (rose & fell & is_high) | ends_rising


def fades(before: Point, after: Point, incumbent: Array) -> Array:
    """Whether a profile rises ever more slowly, towards a limit that lies well below the incumbent."""
    slows = (after.slope > 0) & (after.slope < jnp.minimum(TUNING.fading_share * before.slope, TUNING.fading_slope))
    limit = after.value + TUNING.fading_distance * after.slope
    return slows & (after.visited > TUNING.fading_after_points) & (limit < incumbent - TUNING.fading_margin)
