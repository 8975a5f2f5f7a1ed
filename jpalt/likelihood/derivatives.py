"""First and second derivatives by autodiff.

For a few variables, each derivative is traced apart, by nested forward mode. A back end can then share the terms that
the entries of a Hessian have in common, and drop those that are zero. That takes n (n + 1) / 2 traces, so for many
variables the function is traced once, inside a loop over the directions.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.arrays import Array, Numeric

# Code for up to this many variables is written out, and runs in registers. Three causes with an acceleration have 9.
MOST_UNROLLED = 9


class Quadratic(NamedTuple):
    """A function's value at one point, its gradient as a vector, and its Hessian as a symmetric matrix."""

    value: Array
    gradient: Array
    hessian: Array

    def stacked(self) -> Quadratic:
        """Itself, so that a caller may be given either this or a `Taylor`."""
        return self


class Taylor(NamedTuple):
    """A value, its gradient, and the lower triangle of its Hessian: `hessian[i][j]` for j <= i.

    Every entry has the form of the value, which may be an array or a tree of arrays.
    """

    value: Any
    gradient: list[Any]
    hessian: list[list[Any]]

    def map(self, function: Callable[[Any], Any]) -> Taylor:
        """With `function` applied to the value and to each derivative."""
        hessian = [list(map(function, row)) for row in self.hessian]
        return Taylor(function(self.value), list(map(function, self.gradient)), hessian)

    def entry(self, i: int, j: int) -> Any:
        return self.hessian[max(i, j)][min(i, j)]

    def unzipped(self) -> list[Taylor]:
        """One for each entry, if the value is a sequence."""
        return [self.map(operator.itemgetter(place)) for place in range(len(self.value))]

    def stacked(self) -> Quadratic:
        """The same in arrays, if the value is one number."""
        size = len(self.gradient)
        entries = vector(self.entry(i, j) for i in range(size) for j in range(size))
        return Quadratic(jnp.asarray(self.value, float), vector(self.gradient), entries.reshape(size, size))


def vector(values: Iterable[Numeric]) -> Array:
    """Numbers as one array, which may be empty. An array is returned as it is."""
    if isinstance(values, jax.Array):
        return values
    entries = list(values)
    return jnp.stack(entries, dtype=float) if entries else jnp.zeros(0)


def partial(function: Callable[[list[Array]], Any], index: int) -> Callable[[list[Array]], tuple[Any, Any]]:
    """A function of a list of arrays, paired with its element-wise derivative along one of them."""

    def paired(point: list[Array]) -> tuple[Any, Any]:
        def along(coordinate: Array) -> Any:
            return function([*point[:index], coordinate, *point[index + 1 :]])

        return jax.jvp(along, (point[index],), (np.ones(jnp.shape(point[index])),))

    return paired


def taylor(function: Callable[[list[Array]], Any], point: Iterable[Any]) -> Taylor:
    """The value and the first two derivatives of an element-wise function, with one trace for each entry."""
    point = list(point)
    if not point:
        return Taylor(function(point), [], [])
    gradient = []
    hessian: list[list[Any]] = []
    for i in range(len(point)):
        hessian.append([])
        for j in range(i + 1):
            (value, slope), (_, second) = partial(partial(function, i), j)(point)
            hessian[i].append(second)
        gradient.append(slope)
    return Taylor(value, gradient, hessian)


def slopes(function: Callable[[list[Array]], Numeric], point: Array) -> Array:
    """The derivative along each variable, on the first axis, by forward mode. The function may give an array."""
    if not len(point):
        return jnp.zeros((0, *jnp.shape(function([]))))
    if len(point) <= MOST_UNROLLED:
        variables = list(point)
        return jnp.stack([partial(function, i)(variables)[1] for i in range(len(point))])
    return _looped_slopes(lambda x: function(list(x)), point)


def quadratic(function: Callable[[list[Array]], Numeric], point: Array, *, reverse: bool = False) -> Quadratic:
    """The value, gradient and Hessian of a function that gives one number.

    Args:
        function: Of a list of variables.
        point: Their values.
        reverse: Take the gradient of many variables by reverse mode. That saves a factor of their number, but not
            every function has such a derivative.
    """
    if len(point) <= MOST_UNROLLED:
        return taylor(function, point).stacked()

    @jax.jit
    def value(x: Array) -> Numeric:
        return function(list(x))

    @jax.jit
    def gradient(x: Array) -> Array:
        return jax.grad(value)(x) if reverse else _looped_slopes(value, x)  # type: ignore[no-any-return]

    return Quadratic(value(point), gradient(point), _looped_slopes(gradient, point))


def _looped_slopes(function: Callable[[Array], Numeric], point: Array) -> Array:
    places = jnp.arange(len(point))

    def along(place: Array) -> Array:
        direction = jnp.where(places == place, 1.0, 0.0)
        return jax.jvp(function, (point,), (direction,))[1]  # type: ignore[no-any-return]

    return lax.map(along, places)  # type: ignore[no-any-return]
