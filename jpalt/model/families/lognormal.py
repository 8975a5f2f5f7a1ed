"""The lognormal distribution."""

from __future__ import annotations

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.base.special import inverse_normal_hazard, normal_hazards
from jpalt.model.families.registry import built_in
from jpalt.model.lifetime import Lifetime


def _log_hazard(t: Numeric, mu: Numeric, sigma: Numeric) -> Array:
    return normal_hazards((jnp.log(t) - mu) / sigma)[0] - jnp.log(sigma) - jnp.log(t)


LogNormal = built_in(
    "The lognormal distribution: log t is normal, with mean mu and standard deviation sigma.",
    Lifetime(
        "LogNormal",
        _log_hazard,
        lambda t, mu, sigma: normal_hazards((jnp.log(t) - mu) / sigma)[1],
        real=("mu",),
        inverse=lambda u, mu, sigma: jnp.exp(mu + sigma * inverse_normal_hazard(u)),
        start=lambda sketch: (jnp.log(sketch.scale_for(1.5 / sketch.log_spread)), 1.3 * sketch.log_spread),
        units={"mu": "log_time"},
        survival="Phi((mu - log t) / sigma)",
    ),
)
