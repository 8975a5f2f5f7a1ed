"""The rules for reductions, running totals and matrix products. Each takes its elements in order, one at a time.

A rule takes the shape of the primitive's first result, its operands, and its parameters by name. `how` names the
element-wise primitive that combines two elements.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jpalt.backend.lanes import elementwise
from jpalt.backend.lanes.arrays import Array, Index, Shape, fold, in_buffer, interleaved, offset
from jpalt.backend.lanes.graph import BOOL, Graph, Node

# For each of JAX's reductions, its `how`
COMBINERS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    **{f"reduce_{how}": how for how in ("max", "min", "and", "or", "xor")},
}
# What one element of a reduction is taken to cost. It is high enough that a loop over such elements is not unrolled.
_COST_OF_A_REDUCTION = 100


def identity(graph: Graph, how: str, dtype: np.dtype) -> Node:
    """The identity element, from which a reduction starts."""
    value: Any
    if how == "max" and dtype != BOOL:
        value = -np.inf if dtype.kind == "f" else np.iinfo(dtype).min
    elif how == "min" and dtype != BOOL:
        value = np.inf if dtype.kind == "f" else np.iinfo(dtype).max
    elif how in ("and", "min"):
        value = ~np.zeros((), dtype)
    else:
        value = 1 if how == "mul" else 0
    return graph.constant(value, dtype)


def _reduce_together(shape: Shape, *operands: Array, hows: Sequence[str], axes: Sequence[int]) -> list[Array]:
    """Reductions of arrays of one shape, which share the loop over `axes`."""
    graph = operands[0].graph
    whole_shape = operands[0].shape
    reduced_shape = tuple(whole_shape[axis] for axis in axes)
    parts = list(zip(hows, operands, strict=True))

    @functools.cache
    def totals_at(index: Index) -> list[Node]:
        def step(along: Index, totals: list[Node]) -> list[Node]:
            place = interleaved(len(whole_shape), axes, along, index)
            return [elementwise.RULES[how](total, x.at(place)) for (how, x), total in zip(parts, totals, strict=True)]

        start = [identity(graph, how, x.dtype) for how, x in parts]
        return fold(graph, reduced_shape, start, step, sum(x.cost for x in operands))

    def result(number: int) -> Array:
        dtype = operands[number].dtype
        return Array(graph, shape, dtype, lambda index: totals_at(index)[number], _COST_OF_A_REDUCTION).evaluated()

    return [result(number) for number in range(len(operands))]


def reduce(how: str, shape: Shape, x: Array, axes: Sequence[int], **_: Any) -> Array:
    return _reduce_together(shape, x, hows=[how], axes=axes)[0]


def _arg_extreme(how: str, shape: Shape, x: Array, axes: Sequence[int], index_dtype: Any) -> Array:
    """The position of the first largest or smallest element, or of the first NaN."""
    dtype = np.dtype(index_dtype)

    def element(index: Index) -> Node:
        def step(along: Index, state: list[Node]) -> list[Node]:
            best, position = state
            value = x.at(interleaved(len(x.shape), axes, along, index))
            is_better = value > best if how == "max" else value < best
            is_better |= value.is_nan()
            is_better &= best.equals(best)
            return [is_better.choose(value, best), is_better.choose(along[0], position)]

        start = [identity(x.graph, how, x.dtype), x.graph.constant(0)]
        _, position = fold(x.graph, (x.shape[axes[0]],), start, step, x.cost)
        return position.astype(dtype)

    return Array(x.graph, shape, dtype, element, _COST_OF_A_REDUCTION).evaluated()


def _cumulative(how: str, shape: Shape, x: Array, axis: int, reverse: bool) -> Array:
    graph = x.graph
    length = shape[axis]

    def one_line(other_axes: Index, outer: list[Node]) -> list[Node]:
        def step(along: Index, state: list[Node]) -> list[Node]:
            buffer, total = state
            position = length - 1 - along[0] if reverse else along[0]
            index = interleaved(len(shape), [axis], [position], other_axes)
            total = elementwise.RULES[how](total, x.at(index))
            return [graph.store(buffer, offset(graph, index, shape), total), total]

        buffer, _ = fold(graph, (length,), [outer[0], identity(graph, how, x.dtype)], step, x.cost)
        return [buffer]

    lines = shape[:axis] + shape[axis + 1 :]
    (buffer,) = fold(graph, lines, [graph.empty(x.size, x.dtype)], one_line, length * x.cost)
    return in_buffer(buffer, shape)


def _dot(shape: Shape, a: Array, b: Array, dimension_numbers: Any, preferred_element_type: Any, **_: Any) -> Array:
    """The sum of a lazy array of products, whose axes are the batch's, a's own, b's own and the contracted ones."""
    (contracted_a, contracted_b), (batch_a, batch_b) = dimension_numbers
    all_axes = shape + tuple(a.shape[axis] for axis in contracted_a)
    dtype = np.dtype(preferred_element_type or a.dtype)
    first_of_a = len(batch_a)
    first_of_b = len(a.shape) - len(contracted_a)
    a = a.fit_for(reads=math.prod(all_axes))
    b = b.fit_for(reads=math.prod(all_axes))

    def product(index: Index) -> Node:
        shared = [*index[:first_of_a], *index[len(shape) :]]
        left = a.at(interleaved(len(a.shape), [*batch_a, *contracted_a], shared, index[first_of_a:first_of_b]))
        right = b.at(interleaved(len(b.shape), [*batch_b, *contracted_b], shared, index[first_of_b : len(shape)]))
        return elementwise.RULES["mul"](left.astype(dtype), right.astype(dtype))

    products = Array(a.graph, all_axes, dtype, product, a.cost + b.cost + 1)
    return reduce("add", shape, products, axes=range(len(shape), len(all_axes)))


RULES = {
    **{name: functools.partial(reduce, how) for name, how in COMBINERS.items()},
    "reductions": _reduce_together,  # a step that `fusion` makes
    "argmax": functools.partial(_arg_extreme, "max"),
    "argmin": functools.partial(_arg_extreme, "min"),
    "cumsum": functools.partial(_cumulative, "add"),
    "cumprod": functools.partial(_cumulative, "mul"),
    "cummax": functools.partial(_cumulative, "max"),
    "cummin": functools.partial(_cumulative, "min"),
    "dot_general": _dot,
}
