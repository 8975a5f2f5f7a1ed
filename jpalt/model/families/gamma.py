"""The gamma distribution."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.base.special import gamma_logs, log_gamma
from jpalt.model.families.registry import built_in
from jpalt.model.lifetime import Lifetime, Sketch
from jpalt.model.lifetime.inverse import invert


def _inverse(u: Numeric, shape: Numeric, scale: Numeric) -> Numeric:
    # Early on H = x ^ shape / Gamma(shape + 1), and late H = x.
    guess = jnp.minimum(
        jnp.exp((jnp.log(u) + log_gamma(shape + 1)) / shape) + jnp.maximum(0.5 * shape - 1, 0), u + shape
    )
    return scale * invert(lambda x: -gamma_logs(shape, x)[1], u, guess=guess)


def _start(sketch: Sketch) -> Sequence[Array]:
    # The variance of log t is near 1 / shape for a large shape, and 1 / shape^2 for a small one.
    variance = sketch.log_spread**2
    shape = (1 + jnp.sqrt(1 + 2.6 * variance)) / (2 * variance)
    return shape, sketch.scale_for(1.1 / sketch.log_spread) / shape


Gamma = built_in(
    "The gamma distribution. Q is the regularised upper incomplete gamma function.",
    Lifetime(
        "Gamma",
        lambda t, shape, scale: gamma_logs(shape, t / scale)[2] - jnp.log(t),
        lambda t, shape, scale: -gamma_logs(shape, t / scale)[1],
        inverse=_inverse,
        start=_start,
        units={"scale": "time"},
        survival="Q(shape, t / scale)",
    ),
)
