"""The gamma distribution."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp

from jpalt.base.numerics import Array
from jpalt.base.special import gamma_logs
from jpalt.model.families.registry import built_in
from jpalt.model.lifetime import Lifetime, Sketch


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
        start=_start,
        units={"scale": "time"},
        survival="Q(shape, t / scale)",
    ),
)
