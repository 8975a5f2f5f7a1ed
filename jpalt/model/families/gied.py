"""The generalised inverted exponential distribution."""

from __future__ import annotations

import jax.numpy as jnp

from jpalt.model.lifetime import Lifetime
from jpalt.model.numerics import Array, log1mexp, polynomial

# log((exp(x) - 1) / x) - x / 2, in powers of x^2
_SERIES = [0.0, 1 / 24, -1 / 2880]


def _log_hazard(t: Array, shape: Array, scale: Array) -> Array:
    x = scale / t
    # Late in life log(scale / t) and log1mexp(x) cancel, and would take the derivatives' digits with them.
    small = jnp.minimum(x, 1.0)
    series = small / 2 + polynomial(small * small, _SERIES)
    direct = x + log1mexp(x) - jnp.log(scale) + jnp.log(t)
    return jnp.log(shape) - jnp.log(t) - jnp.where(x < 3e-3, series, direct)


GIED = Lifetime(
    "GIED",
    _log_hazard,
    lambda t, shape, scale: -shape * log1mexp(scale / t),
    inverse=lambda u, shape, scale: -scale / log1mexp(u / shape),
    # Over the early failures, scale / t exceeds its least value by about 1 on average.
    start=lambda sketch: (1.0, 0.9 / (1 / sketch.harmonic_mean - 0.9 / sketch.last_time)),
    multiplier="shape",
    units={"scale": "time"},
    survival="(1 - exp(-scale / t)) ^ shape",
)
