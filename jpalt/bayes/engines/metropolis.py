"""One chain of random-walk Metropolis-Hastings."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array
from jpalt.likelihood.derivatives import Taylor
from jpalt.likelihood.newton import factorise

_ROUNDS = 4
_ACCEPTANCE = 0.3


class _Tuning(NamedTuple):
    """The lower triangular root of the proposal's covariance, and the sums of this round's points and products."""

    root: Sequence[Sequence[Array | float]]
    total: Sequence[Array | float]
    squares: Sequence[Sequence[Array | float]]


def step_count(warmup: int, draws: int) -> int:
    """The steps of a chain, whose warm-up is a whole number of rounds."""
    return _ROUNDS * -(-warmup // _ROUNDS) + draws


def metropolis(
    evaluate: Callable[[list[Array]], tuple[Array, Any]],
    start: list[Array],
    normals: list[Array],
    slack: Array,
    draws: int,
) -> tuple[Any, Array]:
    """What `evaluate` gives at the last `draws` points of a chain, and the share of their proposals that it accepted.

    The chain tunes its normal proposal in the warm-up, and then keeps it, so its draws are a Markov chain.

    Args:
        evaluate: From a point to its log density, which should be roughly standard normal, and what to record.
        start: The point before the first step.
        normals: For each coordinate, a standard normal number for each step.
        slack: A unit exponential number for each step.
        draws: Steps that are kept.
    """
    count, length = len(start), (len(slack) - draws) // _ROUNDS

    def retuned(tuning: _Tuning) -> _Tuning:
        root, mean = tuning.root, [each / length for each in tuning.total]

        def blended(i: int, j: int) -> Array | float:
            # Some of the old proposal is kept, so that a chain that hardly moved does not shrink to a point.
            old = sum(a * b for a, b in zip(root[i], root[j], strict=False))
            return 0.8 * (tuning.squares[i][j] / length - mean[i] * mean[j]) + 0.2 * old

        factors = factorise(Taylor(0.0, [0.0] * count, [[-blended(i, j) for j in range(i + 1)] for i in range(count)]))
        cholesky = factors.lower * jnp.sqrt(factors.pivots)
        root = [list(row)[: i + 1] for i, row in enumerate(cholesky)]
        return jax.tree.map(jnp.zeros_like, tuning)._replace(root=root)

    def advance(state: Any, step: tuple[Array, list[Array], Array]) -> tuple[Any, tuple[Any, Array]]:
        (here, log_stride, tuning), (number, normal, slack) = state, step
        moves = [sum(r * z for r, z in zip(row, normal, strict=False)) for row in tuning.root]
        trial = [x + jnp.exp(log_stride) * move for x, move in zip(here[0], moves, strict=True)]
        there = (trial, *evaluate(trial))
        accepted = there[1] + slack > here[1]
        point, _, record = here = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), there, here)
        gain = jnp.where(number < _ROUNDS * length, (10.0 + number % length) ** -0.7, 0.0)
        squares = [
            [s + x * y for s, y in zip(row, point, strict=False)] for row, x in zip(tuning.squares, point, strict=True)
        ]
        tuning = _Tuning(tuning.root, [s + x for s, x in zip(tuning.total, point, strict=True)], squares)
        # The last round tunes the stride alone.
        ends_round = ((number + 1) % length == 0) & (number + 1 < _ROUNDS * length)
        tuning = lax.cond(ends_round, retuned, lambda same: same, tuning)
        return (here, log_stride + gain * (accepted - _ACCEPTANCE), tuning), (record, accepted)

    evaluate = jax.jit(evaluate)
    zeros, record = (
        [[0.0] * (i + 1) for i in range(count)],
        jax.tree.map(lambda _: 0.0, jax.eval_shape(evaluate, start)[1]),
    )
    tuning = _Tuning([[*row[1:], 1.0] for row in zeros], [0.0] * count, zeros)
    state = jax.tree.map(jnp.float64, ((start, -math.inf, record), math.log(2.38 / count**0.5), tuning))
    records, accepted = lax.scan(advance, state, (jnp.arange(len(slack)), normals, slack))[1]
    return jax.tree.map(lambda each: each[-draws:], records), accepted[-draws:].mean(dtype=float)
