"""Burr's type XII distribution, with and without a scale."""

from __future__ import annotations

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.base.numerics import inverse_softplus, softplus
from jpalt.model.families.registry import built_in
from jpalt.model.lifetime import Lifetime

# Starting powers, as multiples of 1 / (the spread of log t). The log-logistic, at a shape of 1, has pi / sqrt(3).
_POWER_TIMES_SPREAD = 1.2
_SCALED_POWER_TIMES_SPREAD = 1.6
# Without a scale to bring the times near 1, a large power would start the search far out in a tail.
_LARGEST_STARTING_POWER = 3.0


def log_hazard(t: Numeric, shape: Numeric, power: Numeric, scale: Numeric = 1.0) -> Array:
    return jnp.log(shape) + jnp.log(power) - jnp.log(t) - softplus(-(power * (jnp.log(t) - jnp.log(scale))))


def cumulative_hazard(t: Numeric, shape: Numeric, power: Numeric, scale: Numeric = 1.0) -> Numeric:
    return shape * softplus(power * (jnp.log(t) - jnp.log(scale)))


def inverse(u: Numeric, shape: Numeric, power: Numeric, scale: Numeric = 1.0) -> Numeric:
    return scale * jnp.exp(inverse_softplus(u / shape) / power)


BurrXII = built_in(
    "Burr's distribution of type XII. It has no scale, so its fit depends on the unit of time.",
    Lifetime(
        "BurrXII",
        log_hazard=log_hazard,
        cumulative_hazard=cumulative_hazard,
        parameters=("shape", "power"),
        inverse=inverse,
        start=lambda sketch: (1.0, jnp.minimum(_POWER_TIMES_SPREAD / sketch.log_spread, _LARGEST_STARTING_POWER)),
        multiplier="shape",
        units={},
        survival="(1 + t ^ power) ^ -shape",
    ),
)

ScaledBurrXII = built_in(
    "Burr's distribution of type XII, with a scale.",
    Lifetime(
        "ScaledBurrXII",
        log_hazard=log_hazard,
        cumulative_hazard=cumulative_hazard,
        inverse=inverse,
        start=lambda sketch: (1.0, _SCALED_POWER_TIMES_SPREAD / sketch.log_spread, sketch.geometric_mean),
        multiplier="shape",
        units={"scale": "time"},
        survival="(1 + (t / scale) ^ power) ^ -shape",
    ),
)
