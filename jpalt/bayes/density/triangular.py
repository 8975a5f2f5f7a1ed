"""Cholesky's factor and its inverse, as loops, because the vector back end has no linear algebra."""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array


def cholesky(matrix: Array) -> Array:
    """The lower triangular root of a symmetric matrix. It holds NaN unless the matrix is positive definite."""
    rows = jnp.arange(len(matrix))

    def add_column(j: Array, root: Array) -> Array:
        rest = matrix[:, j] - (root * root[j]).sum(1)
        column = jnp.where(rows >= j, rest * lax.rsqrt(rest[j]), 0.0)
        return root.at[:, j].set(column)

    return lax.fori_loop(0, len(matrix), add_column, jnp.zeros(matrix.shape))


def inverse_of_lower(root: Array) -> Array:
    """The inverse of a lower triangular matrix, by forward substitution."""
    columns = jnp.arange(len(root))

    def add_row(i: Array, inverse: Array) -> Array:
        known = (root[i][:, None] * inverse).sum(0)
        return inverse.at[i].set(((columns == i) - known) / root[i, i])

    return lax.fori_loop(0, len(root), add_row, jnp.zeros(root.shape))
