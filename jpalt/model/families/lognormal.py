"""The lognormal distribution."""

from __future__ import annotations

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.base.special import inverse_normal_hazard, normal_hazards
from jpalt.model.families.registry import built_in
from jpalt.model.lifetime import Lifetime, Sketch

# The starting sigma exceeds the spread of log t among the failures, which censoring narrows.
_SIGMA_OVER_SPREAD = 1.3
# The starting median is the scale of a Weibull whose shape is this multiple of 1 / (the spread of log t).
_WEIBULL_SHAPE_TIMES_SPREAD = 1.5


def _log_hazard(t: Numeric, mu: Numeric, sigma: Numeric) -> Array:
    return normal_hazards((jnp.log(t) - mu) / sigma).log_hazard - jnp.log(sigma) - jnp.log(t)


def _cumulative_hazard(t: Numeric, mu: Numeric, sigma: Numeric) -> Array:
    return normal_hazards((jnp.log(t) - mu) / sigma).cumulative_hazard


def _inverse(u: Numeric, mu: Numeric, sigma: Numeric) -> Array:
    return jnp.exp(mu + sigma * inverse_normal_hazard(u))


def _start(sketch: Sketch) -> tuple[Array, Array]:
    median = sketch.scale_for(_WEIBULL_SHAPE_TIMES_SPREAD / sketch.log_spread)
    return jnp.log(median), _SIGMA_OVER_SPREAD * sketch.log_spread


LogNormal = built_in(
    "The lognormal distribution: log t is normal, with mean mu and standard deviation sigma.",
    Lifetime(
        "LogNormal",
        log_hazard=_log_hazard,
        cumulative_hazard=_cumulative_hazard,
        real=("mu",),
        inverse=_inverse,
        start=_start,
        units={"mu": "log_time"},
        survival="Phi((mu - log t) / sigma)",
    ),
)
