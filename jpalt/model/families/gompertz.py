"""The Gompertz distribution. With a negative shape, some units never fail."""

from __future__ import annotations

import jax.numpy as jnp

from jpalt.base.numerics import expm1_over, log1p_over
from jpalt.model.families.registry import built_in
from jpalt.model.lifetime import Lifetime

Gompertz = built_in(
    "The Gompertz distribution. With a negative shape, some units never fail.",
    Lifetime(
        "Gompertz",
        log_hazard=lambda t, shape, rate: jnp.log(rate) + shape * t,
        cumulative_hazard=lambda t, shape, rate: rate * expm1_over(shape, t),
        real=("shape",),
        inverse=lambda u, shape, rate: log1p_over(shape, u / rate),
        start=lambda sketch: (0.0, 1 / sketch.mean_life),  # the exponential fit
        multiplier="rate",
        units={"shape": "rate", "rate": "rate"},
        survival="exp(-rate (exp(shape t) - 1) / shape)",
    ),
)
