"""`batched`: one sample's kernel as a function of a batch."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend.chunks import float64


class Ragged(NamedTuple):
    """Columns whose last axis runs over a sample's rows, and which the back end may lengthen with zeros.

    In a batch each leaf is (samples or 1, rows), or (samples or 1,) if it is the same in every row.
    Inside a kernel, `length` is the number of rows before any were added.
    """

    columns: Any
    length: Any = None


_REDUCTIONS = {"add": (jnp.sum, 0.0), "max": (jnp.max, -np.inf), "min": (jnp.min, np.inf)}


def over_rows(terms: Callable[[Any], Any], rows: Ragged, combine: Any = "add") -> Any:
    """Reduce every leaf of `terms(row)` over one sample's rows. `combine` is "add", "max", "min" or a tree of them."""
    axes = jax.tree.map(lambda leaf: 0 if jnp.ndim(leaf) else None, rows.columns)
    by_row = jax.vmap(terms, (axes,))(rows.columns)

    def reduce(how: str, leaves: Any) -> Any:
        return jax.tree.map(lambda leaf: _REDUCTIONS[how][0](leaf, 0), leaves)

    return jax.tree.map(reduce, combine, by_row)


@functools.lru_cache(maxsize=256)
def batched(kernel: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """`kernel(*static, *arguments)` for each sample of a batch.

    Every leaf of the arguments has the samples on its first axis. One of length 1 there, or a plain number, is shared.
    Every leaf of the result has the samples on its first axis: NumPy for NumPy, and traced for traced arguments.
    """

    def one(*arguments: Any) -> Any:
        def measured(each: Any) -> Any:
            if not isinstance(each, Ragged):
                return each
            return Ragged(each.columns, max(len(leaf) for leaf in jax.tree.leaves(each.columns) if leaf.ndim))

        return kernel(*static, *jax.tree.map(measured, arguments, is_leaf=lambda each: isinstance(each, Ragged)))

    @jax.jit
    def every(*arguments: Any) -> Any:
        count = max((len(leaf) for leaf in jax.tree.leaves(arguments) if leaf.ndim and len(leaf) != 1), default=1)
        axes = jax.tree.map(lambda leaf: 0 if leaf.ndim and len(leaf) != 1 else None, arguments)
        own = jax.tree.map(lambda leaf: leaf[0] if leaf.ndim and len(leaf) == 1 else leaf, arguments)
        return jax.vmap(one, axes, axis_size=count)(*own)

    def run(*arguments: Any) -> Any:
        with float64():
            results = every(*arguments)
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments)):
            return results
        return jax.tree.map(np.asarray, results)

    return run
