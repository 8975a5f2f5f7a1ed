"""The exponential distribution."""

from __future__ import annotations

import jax.numpy as jnp

from jpalt.model.families.registry import built_in
from jpalt.model.lifetime import Lifetime

Exponential = built_in(
    "The exponential distribution, whose hazard is constant.",
    Lifetime(
        "Exponential",
        log_hazard=lambda t, rate: jnp.log(rate) + jnp.zeros_like(t),
        cumulative_hazard=lambda t, rate: rate * t,
        inverse=lambda u, rate: u / rate,
        multiplier="rate",
        units={"rate": "rate"},
        survival="exp(-rate t)",
    ),
)
