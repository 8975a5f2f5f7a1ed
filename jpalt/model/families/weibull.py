"""The Weibull distribution."""

from __future__ import annotations

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.model.families.registry import built_in
from jpalt.model.lifetime import Lifetime, Sketch


def _log_cumulative_hazard(t: Numeric, shape: Numeric, scale: Numeric) -> Numeric:
    return shape * (jnp.log(t) - jnp.log(scale))


def _log_hazard(t: Numeric, shape: Numeric, scale: Numeric) -> Array:
    return jnp.log(shape) - jnp.log(t) + _log_cumulative_hazard(t, shape, scale)


def _cumulative_hazard(t: Numeric, shape: Numeric, scale: Numeric) -> Array:
    return jnp.exp(_log_cumulative_hazard(t, shape, scale))


def _inverse(u: Numeric, shape: Numeric, scale: Numeric) -> Numeric:
    return scale * jnp.exp(jnp.log(u) / shape)


def _start(sketch: Sketch) -> tuple[Array, Array]:
    shape = sketch.weibull_shape
    return shape, sketch.scale_for(shape)


Weibull = built_in(
    "The Weibull distribution. Its hazard rises if the shape exceeds 1, and falls if it is less.",
    Lifetime(
        "Weibull",
        log_hazard=_log_hazard,
        cumulative_hazard=_cumulative_hazard,
        inverse=_inverse,
        start=_start,
        units={"scale": "time"},
        survival="exp(-(t / scale) ^ shape)",
    ),
    proportional="scale",
)
