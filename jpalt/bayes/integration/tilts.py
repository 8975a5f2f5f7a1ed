"""The logarithm of the posterior mean of exp(tilt), in one compiled pass over the blocks of nodes.

A tilt is a function of the target at a block's nodes, and of numbers that belong to the block's sample. It returns its
values, and then the first two derivatives along which a root is sought, if there is such a search.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Array
from jpalt.base.numerics import neighbours

_TABLE_POINTS = 1024
_TABLE_START, _TABLE_END = -25.0, 6.0
# Smaller terms add nothing, and their products would be subnormal numbers, which are slow. Their shares are 0, and
# not this floor, because a share may later be multiplied by a far larger value.
_LEAST_LOG = -300.0


class Tilt(NamedTuple):
    """A function, the target at the nodes, and its other arguments, each shared or with one number for each sample.

    If there are `shapes`, its last argument is the `inverse_gamma_table` of the sample's shape.
    """

    function: Callable[..., Sequence[Array]]
    values: np.ndarray
    numbers: tuple[np.ndarray | float, ...]
    shapes: np.ndarray | None = None


def linear(x: Array, slope: Array) -> tuple[Array]:
    """Of exp(slope x)."""
    return (slope * x,)


def gamma_linear(x: Array, slope: Array, shape: Array) -> tuple[Array]:
    """Of E[exp(slope x g)] for g ~ Gamma(shape, 1)."""
    return (-shape * jnp.log1p(jnp.maximum(-slope * x, -1.0)),)


def inverse(log_x: Array, power: Array, rate: Array) -> tuple[Array, Array, Array]:
    """Of x^power exp(rate / x), with derivatives in log |rate|."""
    log_x = jnp.maximum(log_x, -690.0)
    exponent = rate * jnp.exp(-log_x)
    return power * log_x + exponent, exponent, exponent


def gamma_inverse(log_x: Array, power: Array, log_rate: Array, shape: Array, table: Array) -> tuple[Array, ...]:
    """Of x^power E[exp(-rate / (x g))] for g ~ Gamma(shape, 1), with derivatives in log rate."""
    density = (_TABLE_POINTS - 1) / (_TABLE_END - _TABLE_START)
    place = (log_rate - jnp.log(shape) - _TABLE_START - log_x) * density
    cell = jnp.floor(jnp.fmin(jnp.fmax(place + 0.5, 1.0), _TABLE_POINTS - 2.0))
    left, middle, right = neighbours(table, cell.astype(int) - 1, 3)
    # A parabola through three entries, which beyond the table goes on as a straight line.
    offset, rise, bend = place - cell, (right - left) / 2, left - 2 * middle + right
    within = jnp.clip(offset, -1.0, 1.0)
    exponent = -jnp.exp(jnp.minimum(middle + offset * (rise + within * bend) - within**2 * bend / 2, 300.0))
    slope = (rise + within * bend) * density
    return power * log_x + exponent, exponent * slope, exponent * (slope**2 + bend * density**2)


def log_mean(tilt: Tilt, log_weight: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log E[exp(tilt)] of each sample, and each node's share of the mean. A NaN is a node without mass."""
    top, total, terms = _on_blocks(_terms, tilt, log_weight, owner, slice(None))
    found, factor, _ = _joined(top, total, owner)
    terms *= factor[:, None]
    return found, terms


def log_mean_curve(
    tilt: Tilt, log_weight: np.ndarray, owner: np.ndarray, blocks: np.ndarray | slice
) -> tuple[np.ndarray, np.ndarray]:
    """The same for the samples that own `blocks`, with its first two derivatives, as (3, samples)."""
    top, total, terms, *sums = _on_blocks(_with_derivatives, tilt, log_weight, owner, blocks)
    found, factor, starts = _joined(top, total, owner[blocks])
    first, second = (np.add.reduceat(factor * each, starts) for each in sums)
    terms *= factor[:, None]
    return np.array([found, first, second - first**2]), terms


def _on_blocks(
    kernel: Callable[..., tuple[Array, ...]],
    tilt: Tilt,
    log_weight: np.ndarray,
    owner: np.ndarray,
    blocks: np.ndarray | slice,
) -> Sequence[np.ndarray]:
    run, owner = batched(kernel, tilt.function), owner[blocks]
    numbers = [each[owner] if isinstance(each, np.ndarray) else np.full(len(owner), each) for each in tilt.numbers]
    inputs = [log_weight[blocks], tilt.values[blocks], *numbers]
    if tilt.shapes is None:
        return tuple(run(*inputs))
    shapes = tilt.shapes[owner]
    if (shapes == shapes[0]).all():
        return tuple(run(*inputs, shapes, inverse_gamma_table(shapes[0])[None]))
    # One table a call, so that the number of shapes is no part of the compiled code.
    order = np.argsort(shapes, kind="stable")
    parts = [
        run(*(each[rows] for each in inputs), shapes[rows], inverse_gamma_table(shapes[rows[0]])[None])
        for rows in np.split(order, np.flatnonzero(np.diff(shapes[order])) + 1)
    ]
    return [np.concatenate(each)[np.argsort(order)] for each in zip(*parts, strict=True)]


def _scaled(log_terms: Array) -> tuple[Array, Array, Array]:
    """The largest logarithm, and the sum and the terms in units of the largest. The sum is never 0."""
    log_terms = jnp.where(jnp.isnan(log_terms), -jnp.inf, log_terms)
    top = log_terms.max()
    counts = log_terms - top > _LEAST_LOG
    terms = jnp.exp(jnp.where(counts, log_terms - top, _LEAST_LOG))
    return top, terms.sum(), jnp.where(counts, terms, 0.0)


def _terms(function: Callable[..., Sequence[Array]], log_weight: Array, *arguments: Array) -> tuple[Array, ...]:
    return _scaled(log_weight + function(*arguments)[0])


def _with_derivatives(
    function: Callable[..., Sequence[Array]], log_weight: Array, *arguments: Array
) -> tuple[Array, ...]:
    value, first, second = function(*arguments)
    top, total, terms = _scaled(log_weight + value)
    sums = [jnp.where(terms > 0, terms * each, 0.0).sum() for each in (first, first**2 + second)]
    return top, total, terms, *sums


def _joined(top: np.ndarray, total: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each sample's log sum, what turns a block's terms into shares of that sum, and each sample's first block."""
    is_first = np.ones(len(owner), bool)
    is_first[1:] = owner[1:] != owner[:-1]
    starts, sample = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    highest = np.maximum.reduceat(top, starts)
    below = top - highest[sample]
    factor = np.exp(np.fmax(below, _LEAST_LOG))
    whole = np.add.reduceat(factor * total, starts)
    return highest + np.log(whole), np.where(below > _LEAST_LOG, factor / whole[sample], 0.0), starts


@functools.lru_cache(maxsize=256)
def inverse_gamma_table(shape: float) -> np.ndarray:
    """log(-log E[exp(-t / g)]) for g ~ Gamma(shape, 1), on an even grid of log(t / shape)."""
    from scipy.interpolate import CubicSpline

    coarse = np.log(shape) + np.linspace(_TABLE_START, _TABLE_END, 160)
    spread = min(shape**-0.5, 1.0)
    log_gamma = np.log(shape) + np.linspace(-60 * spread**2 - 10 * spread, 20 * spread, 1500)
    log_weight = shape * log_gamma - np.exp(log_gamma)
    weight = np.exp(log_weight - log_weight.max())
    # Mass below the grid, which only a very small shape has, contributes nothing to the mean.
    below = weight[0] / np.expm1(shape * (log_gamma[1] - log_gamma[0]))
    exponent, total = -np.exp(coarse[:, None] - log_gamma), weight.sum() + below
    mean, shortfall = (np.exp(exponent) * weight).sum(1) / total, (below - (np.expm1(exponent) * weight).sum(1)) / total
    table = np.log(-np.where(shortfall < 0.5, np.log1p(-np.minimum(shortfall, 0.5)), np.log(mean)))
    return np.asarray(CubicSpline(coarse, table)(np.linspace(coarse[0], coarse[-1], _TABLE_POINTS)))
