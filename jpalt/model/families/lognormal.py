"""The lognormal distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jpalt.base.numerics import LOG_TWO, Array, polynomial
from jpalt.model.lifetime import Lifetime

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_FAR = 12.0
# x times Mills' ratio, in powers of 1 / x^2: exact to rounding beyond _FAR
_MILLS = [(-1.0) ** k * math.prod(range(1, 2 * k, 2)) for k in range(15)]


def _normal_hazards(x: Array) -> tuple[Array, Array]:
    """The log hazard and the cumulative hazard of a standard normal. JAX's log_ndtr loses digits in both tails."""
    is_far, is_early = x > _FAR, x < 0
    far, near = jnp.where(is_far, x, _FAR), jnp.where(is_far, 0.0, x)
    far_log_hazard = jnp.log(far / polynomial(1 / (far * far), _MILLS))
    tail = 0.5 * lax.erfc(jnp.where(is_early, -near, near) * math.sqrt(0.5))
    near_cumulative = -jnp.where(is_early, jnp.log1p(-tail), jnp.log(jnp.where(is_early, 1.0, tail)))
    minus_log_density = 0.5 * x * x + _LOG_ROOT_TWO_PI
    return (
        jnp.where(is_far, far_log_hazard, near_cumulative - minus_log_density),
        jnp.where(is_far, far_log_hazard + minus_log_density, near_cumulative),
    )


def _log_hazard(t: Array, mu: Array, sigma: Array) -> Array:
    return _normal_hazards((jnp.log(t) - mu) / sigma)[0] - jnp.log(sigma) - jnp.log(t)


def _inverse(u: Array, mu: Array, sigma: Array) -> Array:
    is_early, is_far = u < LOG_TWO, u > 500
    tail = jnp.where(is_early, -jnp.expm1(-u), jnp.exp(-jnp.where(is_far, 1.0, u)))
    near = jnp.where(is_early, 1.0, -1.0) * ndtri(tail)
    # Where exp(-u) would underflow, H = x^2 / 2 + log h is a contraction that gains three digits a turn.
    twice = 2 * (jnp.clip(u, 400, 1e300) - _LOG_ROOT_TWO_PI)
    square = twice
    for _ in range(4):
        square = twice - jnp.log(square / polynomial(1 / square, _MILLS[:6]) ** 2)
    return jnp.exp(mu + sigma * jnp.where(is_far, jnp.sqrt(square), near))


LogNormal = Lifetime(
    "LogNormal",
    _log_hazard,
    lambda t, mu, sigma: _normal_hazards((jnp.log(t) - mu) / sigma)[1],
    real=("mu",),
    inverse=_inverse,
    start=lambda sketch: (jnp.log(sketch.scale_for(1.5 / sketch.log_spread)), 1.3 * sketch.log_spread),
    units={"mu": "log_time"},
    survival="Phi((mu - log t) / sigma)",
)
