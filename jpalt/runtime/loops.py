"""Shapes loops so that XLA vectorises them on a CPU."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.numerics import Array

SMALL_ENTRIES = 1 << 12
_BLOCK = 1 << 13


def over_rows(terms: Callable[..., Any], columns: Sequence[Array], combine: Any = lax.add, start: Any = 0.0) -> Any:
    """Reduce every leaf of `terms(*columns)` over the last axis, in one pass.

    `combine` and `start` may be trees with an entry for each leaf. Long rows go block by block, to stay in cache.
    """

    terms = jax.jit(terms)  # traced once, however many folds there are

    def reduce(block: Sequence[Array]) -> Any:
        folds = _folds(jnp.broadcast_shapes(*(column.shape for column in block)))
        parts = [terms(*part) for part in zip(*(jnp.split(column, folds, -1) for column in block), strict=True)]
        leaves, tree = functools.reduce(merge, map(jax.tree.leaves, parts)), jax.tree.structure(parts[0])
        starts = [np.array(each) for each in _for_each_leaf(start, len(leaves))]
        leaves = jnp.broadcast_arrays(*leaves)
        return jax.tree.unflatten(tree, lax.reduce(leaves, starts, merge, (leaves[0].ndim - 1,)))

    def merge(left: list[Array], right: list[Array]) -> list[Array]:
        return [how(a, b) for how, a, b in zip(_for_each_leaf(combine, len(left)), left, right, strict=True)]

    width = max(column.shape[-1] for column in columns)
    if width <= _BLOCK or width % _BLOCK:
        return reduce(columns)
    by_block, tree = jax.tree.flatten(
        lax.map(
            lambda first: reduce([lax.dynamic_slice_in_dim(column, first, _BLOCK, -1) for column in columns]),
            np.arange(0, width, _BLOCK),
        )
    )
    return jax.tree.unflatten(tree, over_rows(lambda *each: each, [e.T for e in by_block], combine, start))


def _folds(shape: tuple[int, ...]) -> int:
    """How many stretches of a row to work on side by side. A small problem is not worth the longer code.

    One row's formula is a long chain in which each step waits for the last, and a CPU overlaps only what is near.
    """
    if math.prod(shape) <= SMALL_ENTRIES:
        return 1
    return next((folds for folds in (4, 3, 2) if shape[-1] % (8 * folds) == 0), 1)


def apart(function: Callable[..., Any], *arrays: Any, always: Array) -> Any:
    """`function(*arrays)` in loops of its own. `always` must be true, and not known to be until run time.

    XLA fuses all that it can into one loop, and a single look-up or moving slice then keeps all of it from
    vectorising. A branch is the one barrier that it respects.
    """
    function = jax.jit(function)
    nothing = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), jax.eval_shape(function, *arrays))
    return lax.cond(always, function, lambda *_: nothing, *arrays)


def _for_each_leaf(option: Any, count: int) -> list[Any]:
    leaves = jax.tree.leaves(option)
    return leaves * count if len(leaves) == 1 else leaves


@jax.custom_jvp
def sum_each(terms: list[Array]) -> list[Array]:
    """Sum arrays of one shape over the last axis in a single pass. Unlike `over_rows`, it has derivatives."""

    def add(left: list[Array], right: list[Array]) -> list[Array]:
        return [a + b for a, b in zip(left, right, strict=True)]

    return list(lax.reduce(terms, [0.0] * len(terms), add, (terms[0].ndim - 1,)))


@sum_each.defjvp
def _sum_each_jvp(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Array], list[Array]]:
    return sum_each(*primals), [tangent.sum(-1) for tangent in tangents[0]]
