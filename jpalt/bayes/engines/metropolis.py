"""One chain of random-walk Metropolis-Hastings, which adapts its proposal during the warm-up."""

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

# The warm-up has this many rounds. Each but the last ends with a new covariance; the stride is tuned in all.
_ROUNDS = 4
# A new covariance keeps some of the old one, so that a chain that hardly moved does not shrink to a point.
_NEW_SHARE = 0.8
_OLD_SHARE = 0.2
# The stride starts at the best for a normal density, which is this over the root of the dimension. A Robbins-Monro
# recursion, whose gain is (delay + step) ^ decay, then steers it to this rate of acceptance.
_FIRST_STRIDE = 2.38
_GAIN_DELAY = 10.0
_GAIN_DECAY = -0.7
_ACCEPTANCE = 0.3


class Noise(NamedTuple):
    """A chain's random numbers.

    Attributes:
        start: The point before the first step.
        normals: For each coordinate, a standard normal number for each step.
        slack: A unit exponential number for each step, by which the log density may fall.
    """

    start: list[Array]
    normals: list[Array]
    slack: Array


class _Point(NamedTuple):
    coordinates: list[Array]
    log_density: Array | float
    record: Any


class _Tuning(NamedTuple):
    """The lower triangular root of the proposal's covariance, and the sums of this round's points and products."""

    root: Sequence[Sequence[Array | float]]
    total: Sequence[Array | float]
    products: Sequence[Sequence[Array | float]]

    def with_point(self, point: list[Array]) -> _Tuning:
        total = [old + x for old, x in zip(self.total, point, strict=True)]
        products = [[old + point[i] * point[j] for j, old in enumerate(row)] for i, row in enumerate(self.products)]
        return _Tuning(self.root, total, products)

    def retuned(self, length: int) -> _Tuning:
        """For the next round, after one of `length` steps."""
        count = len(self.total)
        mean = [each / length for each in self.total]

        def covariance(i: int, j: int) -> Array | float:
            old = sum(a * b for a, b in zip(self.root[i], self.root[j], strict=False))
            return _NEW_SHARE * (self.products[i][j] / length - mean[i] * mean[j]) + _OLD_SHARE * old

        # `factorise` takes a Hessian, and factorises minus it.
        negated = [[-covariance(i, j) for j in range(i + 1)] for i in range(count)]
        factors = factorise(Taylor(0.0, [0.0] * count, negated))
        cholesky = factors.lower * jnp.sqrt(factors.pivots)
        root = [list(row)[: i + 1] for i, row in enumerate(cholesky)]
        return jax.tree.map(jnp.zeros_like, self)._replace(root=root)


class _State(NamedTuple):
    here: _Point
    log_stride: Array | float
    tuning: _Tuning


def step_count(warmup: int, draws: int) -> int:
    """The steps of a chain, whose warm-up is a whole number of rounds."""
    return _ROUNDS * math.ceil(warmup / _ROUNDS) + draws


def metropolis(evaluate: Callable[[list[Array]], tuple[Array, Any]], noise: Noise, draws: int) -> tuple[Any, Array]:
    """What `evaluate` gives at the last `draws` points of a chain, and the share of their proposals that it accepted.

    The chain tunes its normal proposal in the warm-up, and then keeps it, so its draws are a Markov chain.

    Args:
        evaluate: From a point to its log density, which should be roughly standard normal, and what to record.
        noise: The random numbers.
        draws: Steps that are kept.
    """
    count = len(noise.start)
    warmup = len(noise.slack) - draws
    length = warmup // _ROUNDS
    # Compiled apart, so that the trace which is made for its shapes is used again in the loop.
    evaluate = jax.jit(evaluate)

    def advance(state: _State, step: tuple[Array, list[Array], Array]) -> tuple[_State, Any]:
        number, normals, slack = step
        trial = []
        for x, row in zip(state.here.coordinates, state.tuning.root, strict=True):
            move = sum(entry * z for entry, z in zip(row, normals, strict=False))
            trial.append(x + jnp.exp(state.log_stride) * move)
        there = _Point(trial, *evaluate(trial))
        is_accepted = there.log_density + slack > state.here.log_density
        here = jax.tree.map(lambda new, old: jnp.where(is_accepted, new, old), there, state.here)

        gain = jnp.where(number < warmup, (_GAIN_DELAY + number % length) ** _GAIN_DECAY, 0.0)
        ends_round = ((number + 1) % length == 0) & (number + 1 < warmup)
        tuning = state.tuning.with_point(here.coordinates)
        tuning = lax.cond(ends_round, lambda old: old.retuned(length), lambda same: same, tuning)
        return _State(here, state.log_stride + gain * (is_accepted - _ACCEPTANCE), tuning), (here.record, is_accepted)

    zeros = [[0.0] * (i + 1) for i in range(count)]
    blank_record = jax.tree.map(lambda _: 0.0, jax.eval_shape(evaluate, noise.start)[1])
    first = _State(
        here=_Point(noise.start, log_density=-math.inf, record=blank_record),
        log_stride=math.log(_FIRST_STRIDE / count**0.5),
        tuning=_Tuning(root=[[*row[1:], 1.0] for row in zeros], total=[0.0] * count, products=zeros),
    )
    steps = jnp.arange(len(noise.slack)), noise.normals, noise.slack
    history: Any = lax.scan(advance, jax.tree.map(jnp.float64, first), steps)[1]
    records, accepted = history
    return jax.tree.map(lambda each: each[-draws:], records), accepted[-draws:].mean(dtype=float)
