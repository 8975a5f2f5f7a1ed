"""The rules for primitives that only move elements. Most make no code: they change the index at which one is read.

A rule takes the shape of the primitive's first result, its operands, and its parameters by name.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jpalt.backend.lanes.arrays import SMALL, Array, Index, Shape, in_buffer, interleaved, of_scalars, offset
from jpalt.backend.lanes.graph import BOOL, Node
from jpalt.backend.lanes.indexing import clamped


def _shifted(index: Index, axis: int, by: int) -> Index:
    return (*index[:axis], index[axis] + by, *index[axis + 1 :])


def _with_extent(shape: Shape, axis: int, extent: int) -> Shape:
    return (*shape[:axis], extent, *shape[axis + 1 :])


def broadcast(shape: Shape, x: Array, broadcast_dimensions: Sequence[int], **_: Any) -> Array:
    zero = x.graph.constant(0)

    def source(index: Index) -> list[Node]:
        axes = zip(broadcast_dimensions, x.shape, strict=True)
        return [zero if extent == 1 else index[axis] for axis, extent in axes]

    return x.fit_for(reads=math.prod(shape)).rearranged(shape, source)


def _transpose(shape: Shape, x: Array, permutation: Sequence[int]) -> Array:
    return x.rearranged(shape, lambda index: interleaved(len(shape), permutation, index, ()))


def _long_axes(shape: Shape) -> list[int]:
    return [axis for axis, extent in enumerate(shape) if extent != 1]


def _reshape(shape: Shape, x: Array, new_sizes: Any = None, dimensions: Any = None, **_: Any) -> Array:
    """Also the rule of `squeeze`, which has no `new_sizes` and means something else by `dimensions`."""
    if new_sizes is not None and dimensions is not None:
        x = _transpose(tuple(x.shape[axis] for axis in dimensions), x, dimensions)
    old_axes = _long_axes(x.shape)
    new_axes = _long_axes(shape)
    if [x.shape[axis] for axis in old_axes] == [shape[axis] for axis in new_axes]:
        # Only axes of length 1 come or go, so the index needs no division.
        zeros = [x.graph.constant(0)] * len(x.shape)
        return x.rearranged(shape, lambda at: interleaved(len(x.shape), old_axes, [at[k] for k in new_axes], zeros))
    if x.buffer is not None:
        return in_buffer(x.buffer, shape)

    def unravelled(index: Index) -> list[Node]:
        place = offset(x.graph, index, shape)
        return [place / math.prod(x.shape[axis + 1 :]) % extent for axis, extent in enumerate(x.shape)]

    return x.rearranged(shape, unravelled)


def _slice(shape: Shape, x: Array, start_indices: Sequence[int], strides: Sequence[int] | None, **_: Any) -> Array:
    steps = strides or [1] * len(shape)

    def source(index: Index) -> list[Node]:
        return [position * step + start for position, start, step in zip(index, start_indices, steps, strict=True)]

    return x.rearranged(shape, source)


def _reverse(shape: Shape, x: Array, dimensions: Sequence[int]) -> Array:
    def source(index: Index) -> list[Node]:
        return [shape[axis] - 1 - position if axis in dimensions else position for axis, position in enumerate(index)]

    return x.rearranged(shape, source)


def _tile(shape: Shape, x: Array, **_: Any) -> Array:
    def source(index: Index) -> list[Node]:
        return [position % extent for position, extent in zip(index, x.shape, strict=True)]

    return x.reusable().rearranged(shape, source)


def _split(_: Shape, x: Array, sizes: Sequence[int], axis: int) -> list[Array]:
    x = x.reusable()
    parts = []
    start = 0
    for size in sizes:
        parts.append(x.rearranged(_with_extent(x.shape, axis, size), functools.partial(_shifted, axis=axis, by=start)))
        start += size
    return parts


def _unstack(shape: Shape, x: Array, axis: int) -> list[Array]:
    return [_reshape(shape, part) for part in _split(shape, x, [1] * x.shape[axis], axis)]


def _concatenate(shape: Shape, *parts: Array, dimension: int) -> Array:
    graph = parts[0].graph
    dtype = parts[0].dtype
    if math.prod(shape) <= SMALL:
        blocks = [np.fromiter(part.nodes(), object, part.size).reshape(part.shape) for part in parts]
        return of_scalars(graph, shape, dtype, list(np.concatenate(blocks, dimension).flat))

    def place(start: int, index: Index) -> Node:
        return offset(graph, _shifted(index, dimension, start), shape)

    buffer = graph.empty(math.prod(shape), dtype)
    start = 0
    for part in parts:
        buffer = part.written_to(buffer, functools.partial(place, start))
        start += part.shape[dimension]
    return in_buffer(buffer, shape)


def _stack(shape: Shape, *parts: Array, axis: int) -> Array:
    layers = [_reshape(_with_extent(shape, axis, 1), part) for part in parts]
    return _concatenate(shape, *layers, dimension=axis)


def _pad(shape: Shape, x: Array, filler: Array, padding_config: Sequence[tuple[int, int, int]]) -> Array:
    def element(index: Index) -> Node:
        # The nearest element of x is always read, and is used if padding would put it at this very index.
        is_inside = x.graph.constant(True, BOOL)
        source = []
        for position, extent, (before, _, between) in zip(index, x.shape, padding_config, strict=True):
            step = int(between) + 1
            nearest = clamped((position - before) / step, extent - 1)
            is_inside &= (nearest * step + before).equals(position)
            source.append(nearest)
        return is_inside.choose(x.at(source), filler.item()) if x.size else filler.item()

    return Array(x.graph, shape, x.dtype, element, x.cost + 1)


RULES = {
    "broadcast_in_dim": broadcast,
    "transpose": _transpose,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "rev": _reverse,
    "tile": _tile,
    "split": _split,
    "unstack": _unstack,
    "concatenate": _concatenate,
    "stack": _stack,
    "pad": _pad,
}
