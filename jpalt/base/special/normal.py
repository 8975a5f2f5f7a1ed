"""The hazards of the standard normal distribution. JAX's own log_ndtr loses digits in both tails."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jpalt.base.arrays import Array, Numeric
from jpalt.base.numerics import LOG_ROOT_TWO_PI, LOG_TWO, log_of_pair, polynomial

# Mills' ratio is the upper tail over the density. x times it has this asymptotic series in 1 / x^2, which is exact to
# rounding from _FAR_TAIL on.
_MILLS_SERIES = [(-1.0) ** k * math.prod(range(1, 2 * k, 2)) for k in range(15)]
_FAR_TAIL = 12.0

# Beyond this cumulative hazard the tail is close to underflow, so the inverse is found by iteration.
_FAR_CUMULATIVE_HAZARD = 500
_ITERATED_RANGE = (400, 1e300)  # keeps the iteration finite, also where its result is not used
_ITERATIONS = 4
_TERMS_IN_ITERATION = 6


class NormalHazards(NamedTuple):
    """log h and H, and three more functions of which all their derivatives are polynomials."""

    log_hazard: Array
    cumulative_hazard: Array
    hazard: Array
    log_hazard_slope: Array
    log_hazard_curvature: Array


def normal_hazards(x: Numeric) -> NormalHazards:
    """The hazards of a standard normal at `x`, to full precision in both tails."""
    return _hazards(jnp.asarray(x, float))


@jax.custom_jvp
def _hazards(x: Array) -> NormalHazards:
    is_far = x > _FAR_TAIL
    is_below_median = x < 0
    far_x = jnp.where(is_far, x, _FAR_TAIL)
    near_x = jnp.where(is_far, 0.0, x)

    # The series whole, and from its second and third terms on, so that nothing cancels in the derivatives far out
    reciprocal = 1 / far_x
    reciprocal_squared = reciprocal * reciprocal
    from_third_term = polynomial(reciprocal_squared, _MILLS_SERIES[2:])
    from_second_term = 1 - reciprocal_squared * from_third_term
    series = 1 - reciprocal_squared * from_second_term

    # Far out `tail` is Mills' ratio, since the survival function would underflow. Elsewhere it is that function.
    smaller_tail = 0.5 * lax.erfc(jnp.abs(near_x) * math.sqrt(0.5))
    tail = jnp.where(is_far, series * reciprocal, jnp.where(is_below_median, 1 - smaller_tail, smaller_tail))
    minus_log_tail = -log_of_pair(tail, jnp.where(is_below_median, -smaller_tail, tail - 1))
    over_tail = 1 / tail

    minus_log_density = 0.5 * x * x + LOG_ROOT_TWO_PI
    hazard = jnp.where(is_far, 1.0, jnp.exp(-minus_log_density)) * over_tail
    over_series = reciprocal * over_tail
    slope = jnp.where(is_far, reciprocal * from_second_term * over_series, hazard - x)
    far_curvature = reciprocal_squared * (from_second_term * (1 + series) - from_third_term) * over_series * over_series
    return NormalHazards(
        log_hazard=jnp.where(is_far, minus_log_tail, minus_log_tail - minus_log_density),
        cumulative_hazard=jnp.where(is_far, minus_log_tail + minus_log_density, minus_log_tail),
        hazard=hazard,
        log_hazard_slope=slope,
        log_hazard_curvature=jnp.where(is_far, far_curvature, hazard * slope - 1),
    )


@_hazards.defjvp
def _hazards_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[NormalHazards, NormalHazards]:
    at = _hazards(*primals)
    derivatives = NormalHazards(
        log_hazard=at.log_hazard_slope,
        cumulative_hazard=at.hazard,
        hazard=at.hazard * at.log_hazard_slope,
        log_hazard_slope=at.log_hazard_curvature,
        log_hazard_curvature=at.hazard * (at.log_hazard_slope * at.log_hazard_slope + at.log_hazard_curvature),
    )
    return at, NormalHazards(*(derivative * tangents[0] for derivative in derivatives))


def inverse_normal_hazard(cumulative_hazard: Numeric) -> Array:
    """The point at which a standard normal has this cumulative hazard."""
    is_below_median = cumulative_hazard < LOG_TWO
    is_far = cumulative_hazard > _FAR_CUMULATIVE_HAZARD
    lower_tail = -jnp.expm1(-cumulative_hazard)
    upper_tail = jnp.exp(-jnp.where(is_far, 1.0, cumulative_hazard))
    smaller_tail = jnp.where(is_below_median, lower_tail, upper_tail)
    near_x = jnp.where(is_below_median, 1.0, -1.0) * ndtri(smaller_tail)

    # Far out, H = x^2 / 2 + log sqrt(2 pi) + log h is a contraction in x^2 that gains three digits a turn.
    first_square = 2 * (jnp.clip(cumulative_hazard, *_ITERATED_RANGE) - LOG_ROOT_TWO_PI)
    square = first_square
    for _ in range(_ITERATIONS):
        series = polynomial(1 / square, _MILLS_SERIES[:_TERMS_IN_ITERATION])
        square = first_square - jnp.log(square / series**2)
    return jnp.where(is_far, jnp.sqrt(square), near_x)
