"""The gamma distribution."""

from __future__ import annotations

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.base.special import incomplete_gamma, log_gamma
from jpalt.model.families.registry import built_in
from jpalt.model.lifetime import Lifetime, Sketch
from jpalt.model.lifetime.inverse import invert

# The variance of log t is near 1 / shape for a large shape, and 1 / shape^2 for a small one. The starting shape
# solves variance = 1 / shape + weight / shape^2.
_SMALL_SHAPE_WEIGHT = 0.65


def _log_hazard(t: Numeric, shape: Numeric, scale: Numeric) -> Array:
    return incomplete_gamma(shape, t / scale).log_x_times_hazard - jnp.log(t)


def _cumulative_hazard(t: Numeric, shape: Numeric, scale: Numeric) -> Array:
    return -incomplete_gamma(shape, t / scale).log_upper


def _inverse(u: Numeric, shape: Numeric, scale: Numeric) -> Numeric:
    # With x = t / scale, early on H = x ^ shape / Gamma(shape + 1), and late H = x.
    early_guess = jnp.exp((jnp.log(u) + log_gamma(shape + 1)) / shape) + jnp.maximum(0.5 * shape - 1, 0)
    late_guess = u + shape
    guess = jnp.minimum(early_guess, late_guess)
    return scale * invert(lambda x: -incomplete_gamma(shape, x).log_upper, u, guess=guess)


def _start(sketch: Sketch) -> tuple[Array, Array]:
    variance = sketch.log_spread**2
    shape = (1 + jnp.sqrt(1 + 4 * _SMALL_SHAPE_WEIGHT * variance)) / (2 * variance)
    mean = sketch.scale_for(sketch.weibull_shape)
    return shape, mean / shape


Gamma = built_in(
    "The gamma distribution. Q is the regularised upper incomplete gamma function.",
    Lifetime(
        "Gamma",
        log_hazard=_log_hazard,
        cumulative_hazard=_cumulative_hazard,
        inverse=_inverse,
        start=_start,
        units={"scale": "time"},
        survival="Q(shape, t / scale)",
    ),
)
