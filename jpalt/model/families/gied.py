"""The generalised inverted exponential distribution."""

from __future__ import annotations

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.base.numerics import log1mexp
from jpalt.model.families.registry import built_in
from jpalt.model.lifetime import Lifetime


def _log_hazard(t: Numeric, shape: Numeric, scale: Numeric) -> Array:
    return jnp.log(shape) + jnp.log(scale) - 2 * jnp.log(t) - scale / t - log1mexp(scale / t)


GIED = built_in(
    "The generalised inverted exponential distribution, whose hazard has a peak.",
    Lifetime(
        "GIED",
        _log_hazard,
        lambda t, shape, scale: -shape * log1mexp(scale / t),
        inverse=lambda u, shape, scale: -scale / log1mexp(u / shape),
        # Over the early failures, scale / t exceeds its least value by about 1 on average.
        start=lambda sketch: (1.0, 0.9 / (1 / sketch.harmonic_mean - 0.9 / sketch.last_time)),
        multiplier="shape",
        units={"scale": "time"},
        survival="(1 - exp(-scale / t)) ^ shape",
    ),
)
