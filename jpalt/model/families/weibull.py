"""The Weibull distribution."""

from __future__ import annotations

import jax.numpy as jnp

from jpalt.base.arrays import Numeric
from jpalt.model.families.registry import built_in
from jpalt.model.lifetime import Lifetime


def _log_cumulative_hazard(t: Numeric, shape: Numeric, scale: Numeric) -> Numeric:
    return shape * (jnp.log(t) - jnp.log(scale))


Weibull = built_in(
    "The Weibull distribution. Its hazard rises if the shape exceeds 1, and falls if it is less.",
    Lifetime(
        "Weibull",
        lambda t, shape, scale: jnp.log(shape) - jnp.log(t) + _log_cumulative_hazard(t, shape, scale),
        lambda t, shape, scale: jnp.exp(_log_cumulative_hazard(t, shape, scale)),
        inverse=lambda u, shape, scale: scale * jnp.exp(jnp.log(u) / shape),
        start=lambda sketch: (1.1 / sketch.log_spread, sketch.scale_for(1.1 / sketch.log_spread)),
        units={"scale": "time"},
        survival="exp(-(t / scale) ^ shape)",
    ),
    proportional="scale",
)
