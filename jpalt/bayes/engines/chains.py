"""The kernels of the two samplers, each for one chain."""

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
from jpalt.bayes.engines.metropolis import metropolis, step_count


class Run(NamedTuple, Generic[ArrayT]):
    """The draws of each coordinate, which of them diverged, and the mean probability of accepting a proposal."""

    points: list[ArrayT]
    diverging: ArrayT | bool
    acceptance: ArrayT


def by_metropolis(
    layout: Layout, settings: Settings, sample: Sample, laplace: Laplace[np.ndarray], *stream: np.ndarray
) -> Run[np.ndarray]:
    """Some chains at once. `stream` is the seed's key, and the numbers of each chain's sample and of itself."""
    with jax.threefry_partitionable(True):
        noise = jax.device_get(_noise(len(layout.names), step_count(settings.warmup, settings.draws), *stream))
    points, acceptance = batched(_metropolis, layout, settings.draws)(sample, laplace, *noise)
    return Run(points, False, acceptance)


def by_nuts(
    layout: Layout, settings: Settings, sample: Sample, laplace: Laplace[np.ndarray], *stream: np.ndarray
) -> Run[np.ndarray]:
    """One chain, as a batch of one. Chains side by side would each wait for the longest trajectory."""
    key, number, chain = stream
    assert isinstance(sample.rows, Ragged)
    own = jax.tree.map(lambda leaf: leaf[0], (sample._replace(rows=sample.rows.columns), laplace, number, chain))
    with jax.threefry_partitionable(True):
        return jax.device_get(_nuts(layout, settings.warmup, settings.draws, key, *own))


SAMPLERS = {"nuts": by_nuts, "metropolis": by_metropolis}


def _standardised(
    layout: Layout, sample: Sample, laplace: Laplace[Array], standard: Sequence[Array]
) -> tuple[Array, list[Array]]:
    """From roughly standard normal coordinates to the log density, and to the parameters' own coordinates."""
    return log_density_of_all(layout, sample, [*laplace.at(standard), *standard[len(layout.free) :]])


def _start(count: int, key: Array, number: Array, chain: Array) -> tuple[Array, Array]:
    """A scattered first point, and a key that depends on the seed, the sample and the chain alone."""
    seeded = jax.random.wrap_key_data(key, impl="threefry2x32")
    first, rest = jax.random.split(jax.random.fold_in(jax.random.fold_in(seeded, number), chain))
    return jax.random.uniform(first, (count,), float, -1.5, 1.5), rest


@functools.partial(jax.jit, static_argnums=(0, 1))
@functools.partial(jax.vmap, in_axes=(None, None, None, 0, 0))
def _noise(count: int, steps: int, key: Array, number: Array, chain: Array) -> tuple[list[Array], list[Array], Array]:
    start, key = _start(count, key, number, chain)
    first, second = jax.random.split(key)
    return list(start), list(jax.random.normal(first, (steps, count)).T), jax.random.exponential(second, (steps,))


def _metropolis(
    layout: Layout, draws: int, sample: Sample, laplace: Laplace[Array], *noise: Any
) -> tuple[list[Array], Array]:
    start, normals, slack = noise
    return metropolis(functools.partial(_standardised, layout, sample, laplace), start, normals, slack, draws)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _nuts(
    layout: Layout,
    warmup: int,
    draws: int,
    key: Array,
    sample: Sample,
    laplace: Laplace[Array],
    number: Array,
    chain: Array,
) -> Run[Array]:
    from numpyro.infer.hmc import hmc

    at, (start, key) = (
        functools.partial(_standardised, layout, sample, laplace),
        _start(len(layout.names), key, number, chain),
    )
    begin, advance = hmc(lambda standard: -at(list(standard))[0], algo="NUTS")

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array, Array]]:
        state = advance(state)
        return state, (state.z, state.diverging, state.accept_prob)

    state = begin(start, warmup, dense_mass=True, target_accept_prob=0.95, rng_key=key)
    standard, diverging, acceptance = (each[warmup:] for each in lax.scan(step, state, length=warmup + draws)[1])
    points = lax.map(lambda each: at(list(each))[1], standard) if layout.conjugate else laplace.at(list(standard.T))
    return Run(points, diverging, acceptance.mean())
