"""Random-walk Metropolis-Hastings for many chains at once."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.base.numerics import Array

_ROUNDS = 4
_ACCEPTANCE = 0.3


def metropolis(
    log_density: Callable[[Array], Array], start: Array, keys: Array, warmup: int, draws: int
) -> tuple[Array, Array]:
    """Draws as (draws, coordinates, chains), and the share of proposals that each chain accepted.

    Each chain tunes its own normal proposal in the warm-up, and then keeps it, so its draws are a Markov chain.

    Args:
        log_density: From (coordinates, chains) to (chains,). It should be roughly standard normal.
        start: As (coordinates, chains).
        keys: A JAX random key for each chain, which depends on no other.
        warmup: Steps before the first draw.
        draws: Steps that are kept.
    """
    count, chains = start.shape
    length = -(-warmup // _ROUNDS)
    steps = _ROUNDS * length + draws

    def noise(key: Array) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        return jax.random.normal(first, (steps, count)), jax.random.exponential(second, (steps,))

    def retuned(root: Array, total: Array, squares: Array) -> tuple[Array, Array, Array]:
        mean = total / length
        covariance = jnp.moveaxis(squares / length - mean[:, None] * mean, -1, 0)
        # Some of the old proposal is kept, so that a chain that hardly moved does not shrink to a point.
        blended = 0.8 * covariance + 0.2 * jnp.einsum("ikc,jkc->cij", root, root)
        return jnp.moveaxis(jnp.linalg.cholesky(blended), 0, -1), jnp.zeros_like(total), jnp.zeros_like(squares)

    def advance(state: tuple[Array, ...], step: tuple[Array, Array, Array]) -> tuple[tuple[Array, ...], Array]:
        (point, height, log_stride, root, total, squares), (number, normal, slack) = state, step
        trial = point + jnp.exp(log_stride) * (root * normal).sum(1)
        trial_height = log_density(trial)
        accepted = trial_height + slack > height
        point, height = jnp.where(accepted, trial, point), jnp.where(accepted, trial_height, height)
        gain = jnp.where(number < _ROUNDS * length, (10.0 + number % length) ** -0.7, 0.0)
        tuning = (root, total + point, squares + point[:, None] * point)
        # The last round tunes the stride alone.
        ends_round = ((number + 1) % length == 0) & (number + 1 < _ROUNDS * length)
        tuning = lax.cond(ends_round, retuned, lambda *same: same, *tuning)
        return (point, height, log_stride + gain * (accepted - _ACCEPTANCE), *tuning), (point, accepted)

    root = jnp.eye(count)[..., None] * jnp.ones(chains)
    stride = jnp.full(chains, jnp.log(2.38 / count**0.5))
    state = (start, jnp.full(chains, -jnp.inf), stride, root, jnp.zeros_like(start), jnp.zeros_like(root))
    points, accepted = lax.scan(advance, state, (jnp.arange(steps), *jax.vmap(noise, out_axes=-1)(keys)))[1]
    return points[-draws:], accepted[-draws:].mean(0, dtype=float)
