"""The logarithm of the posterior mean of exp(tilt), in one compiled pass over the blocks of nodes.

A tilt is a function of the target at a block's nodes, and of numbers that belong to the block's sample. It returns its
values, and then the first two derivatives along which a root is sought, if there is such a search.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Array
from jpalt.base.numerics import neighbours

# An `InverseGammaTable` has this many points over this range, and is interpolated from fewer integrals.
_TABLE_POINTS = 1024
_TABLE_START = -25.0
_TABLE_END = 6.0
_TABLE_INTEGRALS = 160
_GAMMA_NODES = 1500
# Smaller terms add nothing, and their products would be subnormal numbers, which are slow. Their shares are 0, and
# not this floor, because a share may later be multiplied by a far larger value.
_LEAST_LOG = -300.0


class Tilt(NamedTuple):
    """A function, the target at the nodes, and its other arguments, each shared or with one number for each sample.

    If there are `shapes`, its last two arguments are the sample's shape and the values of its `InverseGammaTable`.
    """

    function: Callable[..., Sequence[Array]]
    values: np.ndarray
    numbers: tuple[np.ndarray | float, ...]
    shapes: np.ndarray | None = None

    @property
    def table_error(self) -> np.ndarray | float:
        """What the tables add to the relative error of each sample's mean."""
        if self.shapes is None:
            return 0.0
        shapes, which = np.unique(self.shapes, return_inverse=True)
        return np.array([inverse_gamma_table(shape).error for shape in shapes])[which]


class InverseGammaTable(NamedTuple):
    """log(-log E[exp(-t / g)]) for g ~ Gamma(shape, 1), on an even grid of log(t / shape), and that mean's error."""

    values: np.ndarray
    error: float


class _BlockSums(NamedTuple):
    """A block's largest log term, and in units of that term its sum, which is never 0, and the terms themselves.

    For a root, there are also the sums of the terms' first and second derivatives.
    """

    top: Any
    total: Any
    terms: Any
    derivatives: tuple[Any, ...] = ()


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
    per_unit = (_TABLE_POINTS - 1) / (_TABLE_END - _TABLE_START)
    place = (log_rate - jnp.log(shape) - _TABLE_START - log_x) * per_unit
    cell = jnp.floor(jnp.fmin(jnp.fmax(place + 0.5, 1.0), _TABLE_POINTS - 2.0))
    left, middle, right = neighbours(table, cell.astype(int) - 1, 3)
    # A parabola through three entries, which beyond the table goes on as a straight line.
    rise = (right - left) / 2
    bend = left - 2 * middle + right
    offset = place - cell
    within = jnp.clip(offset, -1.0, 1.0)
    entry = middle + offset * (rise + within * bend) - within**2 * bend / 2
    exponent = -jnp.exp(jnp.minimum(entry, -_LEAST_LOG))
    slope = (rise + within * bend) * per_unit
    return power * log_x + exponent, exponent * slope, exponent * (slope**2 + bend * per_unit**2)


def log_mean(tilt: Tilt, log_weight: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log E[exp(tilt)] of each sample, and each node's share of the mean. A NaN is a node without mass."""
    (found,), shares = _joined(_on_blocks(_sums, tilt, log_weight, owner, slice(None)), owner)
    return found, shares


def log_mean_curve(
    tilt: Tilt, log_weight: np.ndarray, owner: np.ndarray, blocks: np.ndarray | slice
) -> tuple[np.ndarray, np.ndarray]:
    """The same for the samples that own `blocks`, with its first two derivatives, as (3, samples)."""
    sums = _on_blocks(_sums_and_derivatives, tilt, log_weight, owner, blocks)
    (found, first, second), shares = _joined(sums, owner[blocks])
    return np.array([found, first, second - first**2]), shares


def _on_blocks(
    kernel: Callable[..., _BlockSums],
    tilt: Tilt,
    log_weight: np.ndarray,
    owner: np.ndarray,
    blocks: np.ndarray | slice,
) -> _BlockSums:
    run = batched(kernel, tilt.function)
    owner = owner[blocks]
    numbers = [each[owner] if isinstance(each, np.ndarray) else np.full(len(owner), each) for each in tilt.numbers]
    inputs = [log_weight[blocks], tilt.values[blocks], *numbers]
    if tilt.shapes is None:
        return run(*inputs)
    shapes = tilt.shapes[owner]

    def of_one_shape(rows: np.ndarray | slice) -> _BlockSums:
        table = inverse_gamma_table(shapes[rows][0]).values
        return run(*(each[rows] for each in inputs), shapes[rows], table[None])

    if (shapes == shapes[0]).all():
        return of_one_shape(slice(None))
    # One table a call, so that the number of shapes is no part of the compiled code.
    order = np.argsort(shapes, kind="stable")
    parts = [of_one_shape(rows) for rows in np.split(order, np.flatnonzero(np.diff(shapes[order])) + 1)]
    back = np.argsort(order)
    return jax.tree.map(lambda *each: np.concatenate(each)[back], *parts)


def _sums(function: Callable[..., Sequence[Array]], log_weight: Array, *arguments: Array) -> _BlockSums:
    return _scaled(log_weight + function(*arguments)[0])


def _sums_and_derivatives(function: Callable[..., Sequence[Array]], log_weight: Array, *arguments: Array) -> _BlockSums:
    value, first, second = function(*arguments)
    sums = _scaled(log_weight + value)
    derivatives = [jnp.where(sums.terms > 0, sums.terms * each, 0.0).sum() for each in (first, first**2 + second)]
    return sums._replace(derivatives=tuple(derivatives))


def _scaled(log_terms: Array) -> _BlockSums:
    log_terms = jnp.where(jnp.isnan(log_terms), -jnp.inf, log_terms)
    top = log_terms.max()
    counts = log_terms - top > _LEAST_LOG
    terms = jnp.exp(jnp.where(counts, log_terms - top, _LEAST_LOG))
    return _BlockSums(top, terms.sum(), jnp.where(counts, terms, 0.0))


def _joined(sums: _BlockSums, owner: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Each sample's log sum, and its derivatives' sums relative to that sum; and each node's share of it."""
    is_first = np.ones(len(owner), bool)
    is_first[1:] = owner[1:] != owner[:-1]
    starts = np.flatnonzero(is_first)
    sample = np.cumsum(is_first) - 1
    highest = np.maximum.reduceat(sums.top, starts)
    below = sums.top - highest[sample]
    factor = np.exp(np.fmax(below, _LEAST_LOG))
    whole = np.add.reduceat(factor * sums.total, starts)
    to_share = np.where(below > _LEAST_LOG, factor / whole[sample], 0.0)
    derivatives = [np.add.reduceat(to_share * each, starts) for each in sums.derivatives]
    shares = np.require(sums.terms, requirements="W")
    shares *= to_share[:, None]
    return [highest + np.log(whole), *derivatives], shares


@functools.lru_cache(maxsize=256)
def inverse_gamma_table(shape: float) -> InverseGammaTable:
    from scipy.interpolate import CubicSpline

    log_t = np.log(shape) + np.linspace(_TABLE_START, _TABLE_END, _TABLE_INTEGRALS)
    spread = min(shape**-0.5, 1.0)
    log_gamma = np.log(shape) + np.linspace(-60 * spread**2 - 10 * spread, 20 * spread, _GAMMA_NODES)
    entries = _inverse_gamma_entries(shape, log_t, log_gamma)
    values = CubicSpline(log_t, entries)(np.linspace(log_t[0], log_t[-1], _TABLE_POINTS))
    # With half the nodes a trapezoid rule's error is far larger, and with half the points a spline's is 16 times so.
    of_rule = _inverse_gamma_entries(shape, log_t, log_gamma[::2]) - entries
    of_spline = (CubicSpline(log_t[::2], entries[::2])(log_t[:-1]) - entries[:-1]) / 16
    # An entry's error changes the mean m by m log m times as much.
    minus_log_mean = np.exp(entries)
    errors = (np.abs(of_rule) + np.abs(np.append(of_spline, 0.0))) * minus_log_mean * np.exp(-minus_log_mean)
    return InverseGammaTable(np.asarray(values), float(errors.max()))


def _inverse_gamma_entries(shape: float, log_t: np.ndarray, log_gamma: np.ndarray) -> np.ndarray:
    """The table's entries, by the trapezoid rule on some even nodes."""
    log_weight = shape * log_gamma - np.exp(log_gamma)
    weight = np.exp(log_weight - log_weight.max())
    # Mass below the nodes, which only a very small shape has, contributes nothing to the mean.
    below = weight[0] / np.expm1(shape * (log_gamma[1] - log_gamma[0]))
    total = weight.sum() + below
    exponent = -np.exp(log_t[:, None] - log_gamma)
    mean = (np.exp(exponent) * weight).sum(1) / total
    # A mean near 1 is known better by what it lacks.
    shortfall = (below - (np.expm1(exponent) * weight).sum(1)) / total
    return np.log(-np.where(shortfall < 0.5, np.log1p(-np.minimum(shortfall, 0.5)), np.log(mean)))
