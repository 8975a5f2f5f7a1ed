"""Binomial draws inside a kernel, at a cost that does not grow with the number of trials."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array
from jpalt.simulation.random import Stream

# Beyond this, differences of log-factorials lose the digits that a draw is accepted by.
MOST_TRIALS = 10**9
_LEAST_MEAN_FOR_REJECTION = 60
_LARGEST_COUNT_BY_INVERSION = 200  # which a mean below 60 does not reach


def binomial(stream: Stream, row: Array, trials: Array, chance: Array) -> Array:
    """The number of successes, as a float. A NaN chance gives 0."""
    # Both methods count the rarer outcome.
    counts_failures = chance > 0.5
    rare_chance = jnp.where(counts_failures, 1 - chance, chance)
    has_large_mean = trials * rare_chance >= _LEAST_MEAN_FOR_REJECTION
    by_inversion = _by_inversion(stream.uniform(row), jnp.where(has_large_mean, 0.0, trials), rare_chance)
    by_rejection = _by_rejection(stream, row, trials, rare_chance, is_wanted=has_large_mean)
    count = jnp.where(has_large_mean, by_rejection, by_inversion)
    return jnp.where(counts_failures, trials - count, count)


class _Inversion(NamedTuple):
    successes: Array
    probability: Array  # of exactly so many
    remainder: Array  # the uniform draw, less the probabilities of the smaller counts


def _by_inversion(uniform: Array, trials: Array, chance: Array) -> Array:
    """The first count at which the distribution function passes a uniform draw."""
    odds = chance / (1 - chance)
    largest = jnp.minimum(trials, _LARGEST_COUNT_BY_INVERSION)

    def next_count(state: _Inversion) -> _Inversion:
        return _Inversion(
            successes=state.successes + 1,
            probability=state.probability * (odds * (trials - state.successes) / (state.successes + 1)),
            remainder=state.remainder - state.probability,
        )

    def is_unfinished(state: _Inversion) -> Array:
        return (state.remainder > state.probability) & (state.successes < largest)

    none = _Inversion(
        successes=jnp.zeros_like(uniform), probability=jnp.exp(trials * jnp.log1p(-chance)), remainder=uniform
    )
    return lax.while_loop(is_unfinished, next_count, none).successes


class _Rejection(NamedTuple):
    attempt: Array  # the branch of the stream to draw from next
    successes: Array
    is_rejected: Array


def _by_rejection(stream: Stream, row: Array, trials: Array, chance: Array, is_wanted: Array) -> Array:
    """Hoermann's transformed rejection (BTRS), which holds for a mean of 10 or more and a chance of at most a half.

    The numbers in a, b and alpha are the method's own, fitted so that its envelope stays above the distribution.
    """

    def log_probability(count: Array) -> Array:
        """Up to a constant."""
        return count * jnp.log(chance / (1 - chance)) - _stirling(count + 1) - _stirling(trials - count + 1)

    def propose(state: _Rejection) -> _Rejection:
        deviation = jnp.sqrt(trials * chance * (1 - chance))
        b = 1.15 + 2.53 * deviation
        a = 0.0248 * b + 0.01 * chance - 0.0873
        centred = stream.branch(attempt=state.attempt).uniform(row) - 0.5
        from_edge = 0.5 - jnp.abs(centred)
        count = jnp.floor((2 * a / from_edge + b) * centred + trials * chance + 0.5)

        alpha = (2.83 + 5.1 / b) * deviation
        envelope = alpha / (a / (from_edge * from_edge) + b)
        log_height = jnp.log(stream.branch(attempt=state.attempt + 1).uniform(row) * envelope)
        mode = jnp.floor((trials + 1) * chance)
        is_under_curve = log_height <= log_probability(jnp.clip(count, 0, trials)) - log_probability(mode)
        is_accepted = is_under_curve & (count >= 0) & (count <= trials)
        return _Rejection(attempt=state.attempt + 2, successes=count, is_rejected=~is_accepted)

    # Inversion has used the branch 0.
    first = _Rejection(attempt=jnp.int64(1), successes=jnp.zeros_like(trials), is_rejected=is_wanted)
    return lax.while_loop(lambda state: state.is_rejected, propose, first).successes


def _stirling(x: Array) -> Array:
    """log Gamma(x) less a constant. Its error passes 1e-9 only for counts too far below the mean to be drawn."""
    reciprocal = 1 / x
    correction = reciprocal * (1 / 12 - reciprocal * reciprocal * (1 / 360 - reciprocal * reciprocal / 1260))
    return (x - 0.5) * jnp.log(x) - x + correction
