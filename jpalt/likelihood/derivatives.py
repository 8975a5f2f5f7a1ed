"""First and second derivatives by nested forward-mode autodiff, with every entry a value of its own.

A back end can then share the terms that entries have in common, and drop those that are zero.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array


class Taylor(NamedTuple):
    """A value, its gradient, and the lower triangle of its Hessian: `hessian[i][j]` for j <= i."""

    value: Any
    gradient: list[Any]
    hessian: list[list[Any]]

    def map(self, function: Callable[[Any], Any]) -> Taylor:
        """With `function` applied to the value and to each derivative."""
        hessian = [list(map(function, row)) for row in self.hessian]
        return Taylor(function(self.value), list(map(function, self.gradient)), hessian)

    def entry(self, i: int, j: int) -> Any:
        return self.hessian[max(i, j)][min(i, j)]


def partial(function: Callable[[list[Array]], Any], index: int) -> Callable[[list[Array]], tuple[Any, Any]]:
    """A function of a list of arrays, paired with its element-wise derivative along one of them."""

    def paired(point: list[Array]) -> tuple[Any, Any]:
        def along(coordinate: Array) -> Any:
            return function([*point[:index], coordinate, *point[index + 1 :]])

        return jax.jvp(along, (point[index],), (np.ones(jnp.shape(point[index])),))

    return paired


def taylor(function: Callable[[list[Array]], Any], point: list[Any]) -> Taylor:
    """The value and the first two derivatives of an element-wise function."""
    if not point:
        return Taylor(function(point), [], [])
    nested = [[partial(partial(function, i), j)(point) for j in range(i + 1)] for i in range(len(point))]
    return Taylor(nested[0][0][0][0], [row[0][0][1] for row in nested], [[e[1][1] for e in row] for row in nested])


def compose(outer: Callable[[Any], Array], inner: Taylor) -> Taylor:
    """The `Taylor` of `outer(inner.value)`."""

    def slope(value: Any, direction: Any) -> Array:
        return jax.jvp(outer, (value,), (direction,))[1]

    value, gradient, hessian = inner
    second = [
        [jax.jvp(slope, (value, gradient[i]), (gradient[j], entry))[1] for j, entry in enumerate(row)]
        for i, row in enumerate(hessian)
    ]
    return Taylor(outer(value), [slope(value, each) for each in gradient], second)
