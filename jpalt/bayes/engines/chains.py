"""The kernels of the two Markov chain samplers, each for one chain."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple

import jax
import numpy as np
from jax import lax

from jpalt.backend import Ragged, batched
from jpalt.base.arrays import Array, ArrayT
from jpalt.bayes.density import Layout, Sample, log_density_of_all
from jpalt.bayes.density.laplace import Laplace
from jpalt.bayes.engines.draws import Settings
from jpalt.bayes.engines.metropolis import Noise, metropolis, step_count

# A chain starts within this many standard deviations of the mode in each coordinate.
_SCATTER = 1.5
# NUTS takes shorter steps than by default, because these posteriors often narrow to a funnel.
_NUTS_ACCEPTANCE = 0.95


class Stream(NamedTuple):
    """What a chain's random numbers depend on: the seed's key, and the numbers of its sample and of itself."""

    key: Any
    sample: Any
    chain: Any


class Run(NamedTuple, Generic[ArrayT]):
    """The draws of each coordinate, which of them diverged, and the mean probability of accepting a proposal."""

    points: list[ArrayT]
    diverging: ArrayT | bool
    acceptance: ArrayT


def by_metropolis(
    layout: Layout, settings: Settings, sample: Sample, laplace: Laplace[np.ndarray], stream: Stream
) -> Run[np.ndarray]:
    """Some chains at once."""
    with jax.threefry_partitionable(True):
        noise = jax.device_get(_noise(len(layout.names), step_count(settings.warmup, settings.draws), stream))
    points, acceptance = batched(_metropolis, layout, settings.draws)(sample, laplace, noise)
    return Run(points, diverging=False, acceptance=acceptance)


def by_nuts(
    layout: Layout, settings: Settings, sample: Sample, laplace: Laplace[np.ndarray], stream: Stream
) -> Run[np.ndarray]:
    """One chain, as a batch of one. Chains side by side would each wait for the longest trajectory."""
    assert isinstance(sample.rows, Ragged)
    sample, laplace = jax.tree.map(lambda leaf: leaf[0], (sample._replace(rows=sample.rows.columns), laplace))
    stream = Stream(stream.key, stream.sample[0], stream.chain[0])
    with jax.threefry_partitionable(True):
        return jax.device_get(_nuts(layout, settings.warmup, settings.draws, sample, laplace, stream))


SAMPLERS = {"nuts": by_nuts, "metropolis": by_metropolis}


def _standardised(
    layout: Layout, sample: Sample, laplace: Laplace[Array], standard: Sequence[Array]
) -> tuple[Array, list[Array]]:
    """From roughly standard normal coordinates to the log density, and to the parameters' own coordinates."""
    return log_density_of_all(layout, sample, [*laplace.at(standard), *standard[len(layout.free) :]])


def _start(count: int, stream: Stream) -> tuple[Array, Array]:
    """A scattered first point, and the key for the rest of the chain."""
    seeded = jax.random.wrap_key_data(stream.key, impl="threefry2x32")
    first, rest = jax.random.split(jax.random.fold_in(jax.random.fold_in(seeded, stream.sample), stream.chain))
    return jax.random.uniform(first, (count,), float, -_SCATTER, _SCATTER), rest


@functools.partial(jax.jit, static_argnums=(0, 1))
@functools.partial(jax.vmap, in_axes=(None, None, Stream(key=None, sample=0, chain=0)))
def _noise(count: int, steps: int, stream: Stream) -> Noise:
    start, key = _start(count, stream)
    for_normals, for_slack = jax.random.split(key)
    return Noise(
        start=list(start),
        normals=list(jax.random.normal(for_normals, (steps, count)).T),
        slack=jax.random.exponential(for_slack, (steps,)),
    )


def _metropolis(
    layout: Layout, draws: int, sample: Sample, laplace: Laplace[Array], noise: Noise
) -> tuple[list[Array], Array]:
    return metropolis(functools.partial(_standardised, layout, sample, laplace), noise, draws)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _nuts(
    layout: Layout, warmup: int, draws: int, sample: Sample, laplace: Laplace[Array], stream: Stream
) -> Run[Array]:
    from numpyro.infer.hmc import hmc

    def evaluate(standard: Array) -> tuple[Array, list[Array]]:
        return _standardised(layout, sample, laplace, list(standard))

    begin, advance = hmc(lambda standard: -evaluate(standard)[0], algo="NUTS")

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array, Array]]:
        state = advance(state)
        return state, (state.z, state.diverging, state.accept_prob)

    start, key = _start(len(layout.names), stream)
    state = begin(start, warmup, dense_mass=True, target_accept_prob=_NUTS_ACCEPTANCE, rng_key=key)
    _, history = lax.scan(step, state, length=warmup + draws)
    standard, diverging, acceptance = (each[warmup:] for each in history)
    if not layout.conjugate:
        return Run(laplace.at(list(standard.T)), diverging, acceptance.mean())
    # The multiplier's coordinate takes a pass over the rows.
    return Run(lax.map(lambda each: evaluate(each)[1], standard), diverging, acceptance.mean())
