"""The generalised inverted exponential distribution."""

from __future__ import annotations

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.base.numerics import log1mexp
from jpalt.model.families.registry import built_in
from jpalt.model.lifetime import Lifetime, Sketch

# The starting scale is this multiple of a moment estimate. The last time is discounted by as much, which keeps the
# estimate finite when all the failures are tied.
_SHRINKAGE = 0.9


def _log_hazard(t: Numeric, shape: Numeric, scale: Numeric) -> Array:
    return jnp.log(shape) + jnp.log(scale) - 2 * jnp.log(t) - scale / t - log1mexp(scale / t)


def _cumulative_hazard(t: Numeric, shape: Numeric, scale: Numeric) -> Numeric:
    return -shape * log1mexp(scale / t)


def _inverse(u: Numeric, shape: Numeric, scale: Numeric) -> Numeric:
    return -scale / log1mexp(u / shape)


def _start(sketch: Sketch) -> tuple[float, Array]:
    # Over the early failures, scale / t exceeds its least value by about 1 on average.
    mean_excess = 1 / sketch.harmonic_mean - _SHRINKAGE / sketch.last_time
    return 1.0, _SHRINKAGE / mean_excess


GIED = built_in(
    "The generalised inverted exponential distribution, whose hazard has a peak.",
    Lifetime(
        "GIED",
        log_hazard=_log_hazard,
        cumulative_hazard=_cumulative_hazard,
        inverse=_inverse,
        start=_start,
        multiplier="shape",
        units={"scale": "time"},
        survival="(1 - exp(-scale / t)) ^ shape",
    ),
)
