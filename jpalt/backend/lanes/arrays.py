"""Arrays within a sample. Each is a rule for its elements, so a chain of operations becomes one loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jpalt.backend.lanes.graph import Graph, Node

Shape: TypeAlias = tuple[int, ...]
Index: TypeAlias = tuple[Node, ...]

# An array of up to this many elements is so many scalars.
SMALL = 9
# Operations for each element below which working it out again beats keeping it.
_CHEAP = 3
_MOST_UNROLLED = 100


class Array:
    """`element(index)` gives an element's node, at a `cost` in operations. `buffer` holds them all, if set.

    `parts` are the arrays that `element` reads at the same index.
    """

    def __init__(
        self,
        graph: Graph,
        shape: Sequence[int],
        dtype: np.dtype,
        element: Callable[[Index], Node],
        cost: int = 0,
        parts: Sequence[Array] = (),
    ) -> None:
        self.graph, self.shape, self.dtype, self.cost = graph, tuple(map(int, shape)), dtype, cost
        self.size = math.prod(self.shape)
        self.buffer: Node | None = None
        self._element, self._parts = element, parts
        self._elements: dict[Index, Node] = {}

    def at(self, index: Sequence[Node]) -> Node:
        # Not by recursion, since a long formula would overflow Python's stack.
        key, waiting = tuple(index), [self]
        while key not in self._elements:
            array = waiting[-1]
            if missing := [part for part in array._parts if key not in part._elements]:
                waiting.append(missing[0])
            else:
                waiting.pop()._elements[key] = array._element(key)
        return self._elements[key]

    def nodes(self) -> list[Node]:
        return [self.at(index) for index in indices(self.graph, self.shape)]

    def rearranged(self, shape: Sequence[int], source: Callable[[Index], Sequence[Node]]) -> Array:
        """The array whose element at `index` is this one's at `source(index)`."""
        return Array(self.graph, shape, self.dtype, lambda index: self.at(source(index)), self.cost)

    def written(self, buffer: Node, place: Callable[[Index], Node]) -> Node:
        """`buffer` with each element stored at `place(index)`."""

        def write(index: Index, held: list[Node]) -> list[Node]:
            return [self.graph.store(held[0], place(index), self.at(index))]

        return fold(self.graph, self.shape, [buffer], write, self.cost)[0]

    def stored(self) -> Node:
        """A buffer of the elements, in row-major order."""
        if self.buffer is None:
            graph = self.graph
            self.buffer = self.written(graph.empty(self.size, self.dtype), lambda at: offset(graph, at, self.shape))
        return self.buffer

    def settled(self) -> Array:
        """The same array, with every element worked out here and now."""
        if self.size <= SMALL:
            return listed(self.graph, self.shape, self.dtype, self.nodes())
        return in_buffer(self.stored(), self.shape)

    def reusable(self) -> Array:
        """The same array, fit to be read many times."""
        return self.settled() if self.cost > _CHEAP else self


def scalar(node: Node) -> Array:
    return Array(node.graph, (), node.dtype, lambda _: node)


def filled(node: Node, shape: Sequence[int]) -> Array:
    return Array(node.graph, shape, node.dtype, lambda _: node)


def listed(graph: Graph, shape: Shape, dtype: np.dtype, nodes: Sequence[Node]) -> Array:
    def element(index: Index) -> Node:
        place = offset(graph, index, shape)
        if place.op == "constant":
            return nodes[int(place.value)]
        found = nodes[0]
        for position, node in enumerate(nodes[1:], 1):
            found = place.equals(position).choose(node, found)
        return found

    return Array(graph, shape, dtype, element)


def in_buffer(buffer: Node, shape: Sequence[int]) -> Array:
    graph = buffer.graph
    array = Array(graph, shape, buffer.dtype, lambda index: graph.load(buffer, offset(graph, index, shape)))
    array.buffer = buffer
    return array


def constant(graph: Graph, value: Any, dtype: np.dtype) -> Array:
    values = np.asarray(value, dtype)
    if values.size > 1:
        return in_buffer(graph.table(values), values.shape)
    return filled(graph.constant(values.flat[0] if values.size else 0, dtype), values.shape)


def indices(graph: Graph, shape: Shape) -> list[Index]:
    return [tuple(map(graph.constant, index)) for index in np.ndindex(shape)] if shape else [()]


def offset(graph: Graph, index: Sequence[Node], shape: Sequence[int]) -> Node:
    place = graph.constant(0)
    for position, extent in zip(index, shape, strict=True):
        place = place * extent + position
    return place


def fold(
    graph: Graph, shape: Shape, initial: list[Node], step: Callable[[Index, list[Node]], list[Node]], cost: int
) -> list[Node]:
    """`step(index, values)` for every index of `shape` in turn. A few cheap steps need no loop."""
    size = math.prod(shape)
    if size <= SMALL and size * cost <= _MOST_UNROLLED:
        for index in indices(graph, shape):
            initial = step(index, initial)
        return initial

    def along_first(first: Node, values: list[Node]) -> list[Node]:
        if len(shape) == 1:
            return step((first,), values)
        return fold(graph, shape[1:], values, lambda rest, held: step((first, *rest), held), cost)

    return graph.count(graph.constant(shape[0]), initial, along_first, shape[0]) if shape else step((), initial)


def carried(arrays: Sequence[Array]) -> list[Node]:
    """The nodes that take these arrays round a loop: a small one's elements, and a large one's buffer."""
    return [node for each in arrays for node in (each.nodes() if each.size <= SMALL else [each.stored()])]


def like(arrays: Sequence[Array], nodes: Sequence[Node]) -> list[Array]:
    """The inverse of `carried`."""
    rest = iter(nodes)
    return [
        listed(each.graph, each.shape, each.dtype, [next(rest) for _ in range(each.size)])
        if each.size <= SMALL
        else in_buffer(next(rest), each.shape)
        for each in arrays
    ]
