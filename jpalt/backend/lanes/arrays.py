"""Arrays within one sample. They are lazy: each is a rule for its elements, so a chain of operations fuses to one loop.

An array is evaluated only where computing an element again would cost more than keeping it. A small one then becomes
a list of scalars, which stay in registers, and a large one a buffer.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jpalt.backend.lanes.graph import Graph, Node

Shape: TypeAlias = tuple[int, ...]
Index: TypeAlias = tuple[Node, ...]

# An array of up to this many elements is so many scalars. That is the Hessian of three parameters.
SMALL = 9
# Up to this many operations for each element, computing it again beats keeping it.
_CHEAP = 3
# A loop over a small array is unrolled if that makes no more than this many operations.
_MOST_UNROLLED = 100


class Array:
    """An array whose element at an index is the node `element(index)`, which takes about `cost` operations.

    `operands` are the arrays that `element` reads at that same index.
    """

    def __init__(
        self,
        graph: Graph,
        shape: Sequence[int],
        dtype: np.dtype,
        element: Callable[[Index], Node],
        cost: int = 0,
        operands: Sequence[Array] = (),
    ) -> None:
        self.graph = graph
        self.shape = tuple(map(int, shape))
        self.size = math.prod(self.shape)
        self.dtype = dtype
        self.cost = cost
        self.buffer: Node | None = None  # of all the elements, once they have been stored
        self._element = element
        self._operands = operands
        self._elements: dict[Index, Node] = {}

    @property
    def is_small(self) -> bool:
        return self.size <= SMALL

    def at(self, index: Sequence[Node]) -> Node:
        """The node of one element."""
        key = tuple(index)
        # The operands come first, from a stack of our own, since a long formula would overflow Python's.
        waiting = [self]
        while key not in self._elements:
            array = waiting[-1]
            missing = [each for each in array._operands if key not in each._elements]
            if missing:
                waiting.append(missing[0])
            else:
                array._elements[key] = array._element(key)
                waiting.pop()
        return self._elements[key]

    def item(self) -> Node:
        """The node of an array that has no axes."""
        return self.at(())

    def nodes(self) -> list[Node]:
        """Every element's node, in row-major order."""
        return [self.at(index) for index in _indices(self.graph, self.shape)]

    def rearranged(self, shape: Sequence[int], source: Callable[[Index], Sequence[Node]]) -> Array:
        """The array whose element at `index` is this one's at `source(index)`."""
        return Array(self.graph, shape, self.dtype, lambda index: self.at(source(index)), self.cost)

    def written_to(self, buffer: Node, place: Callable[[Index], Node]) -> Node:
        """`buffer` with each element stored at `place(index)`."""

        def write(index: Index, state: list[Node]) -> list[Node]:
            return [self.graph.store(state[0], place(index), self.at(index))]

        return fold(self.graph, self.shape, [buffer], write, self.cost)[0]

    def stored(self) -> Node:
        """A buffer of the elements, in row-major order."""
        if self.buffer is None:
            empty = self.graph.empty(self.size, self.dtype)
            self.buffer = self.written_to(empty, lambda index: offset(self.graph, index, self.shape))
        return self.buffer

    def evaluated(self) -> Array:
        """The same array, with every element computed here and now."""
        if self.is_small:
            return of_scalars(self.graph, self.shape, self.dtype, self.nodes())
        return in_buffer(self.stored(), self.shape)

    def reusable(self) -> Array:
        """The same array, fit to have each element read many times."""
        return self.evaluated() if self.cost > _CHEAP else self

    def fit_for(self, reads: int) -> Array:
        """The same array, fit for this many reads in all."""
        return self.reusable() if reads > self.size else self


def filled(node: Node, shape: Sequence[int]) -> Array:
    return Array(node.graph, shape, node.dtype, lambda _: node)


def scalar(node: Node) -> Array:
    return filled(node, ())


def of_scalars(graph: Graph, shape: Shape, dtype: np.dtype, nodes: Sequence[Node]) -> Array:
    """A small array of these nodes, in row-major order."""

    def element(index: Index) -> Node:
        place = offset(graph, index, shape)
        if place.op == "constant":
            return nodes[int(place.value)]
        # Registers cannot be indexed, so an index that is known only at run time becomes a chain of choices.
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
    only = values.flat[0] if values.size else 0
    return filled(graph.constant(only, dtype), values.shape)


def _indices(graph: Graph, shape: Shape) -> list[Index]:
    return [tuple(map(graph.constant, index)) for index in np.ndindex(shape)] if shape else [()]


def offset(graph: Graph, index: Sequence[Node], shape: Sequence[int]) -> Node:
    """An index's position in row-major order."""
    place = graph.constant(0)
    for position, extent in zip(index, shape, strict=True):
        place = place * extent + position
    return place


def interleaved(ndim: int, axes: Sequence[int], on_axes: Sequence[Any], elsewhere: Sequence[Any]) -> list[Any]:
    """An index or a shape of `ndim` entries: `on_axes` at the positions `axes`, and `elsewhere` in order between."""
    given = dict(zip(axes, on_axes, strict=True))
    rest = iter(elsewhere)
    return [given[axis] if axis in given else next(rest) for axis in range(ndim)]


def fold(
    graph: Graph, shape: Shape, initial: list[Node], step: Callable[[Index, list[Node]], list[Node]], cost: int
) -> list[Node]:
    """The state after `step(index, state)` for every index of `shape` in turn. Each step costs `cost` operations."""
    size = math.prod(shape)
    if not shape or (size <= SMALL and size * cost <= _MOST_UNROLLED):
        state = initial
        for index in _indices(graph, shape):
            state = step(index, state)
        return state

    def along_first_axis(first: Node, state: list[Node]) -> list[Node]:
        return fold(graph, shape[1:], state, lambda rest, inner: step((first, *rest), inner), cost)

    return graph.counted_loop(graph.constant(shape[0]), initial, along_first_axis, turns=shape[0])


def to_carries(arrays: Sequence[Array]) -> list[Node]:
    """The nodes that take these arrays round a loop: a small one's elements, and a large one's buffer."""
    nodes: list[Node] = []
    for array in arrays:
        nodes += array.nodes() if array.is_small else [array.stored()]
    return nodes


def from_carries(like: Sequence[Array], nodes: Sequence[Node]) -> list[Array]:
    """The inverse of `to_carries`, for arrays with the shapes and types of `like`."""
    rest = iter(nodes)
    arrays = []
    for each in like:
        if each.is_small:
            elements = [next(rest) for _ in range(each.size)]
            arrays.append(of_scalars(each.graph, each.shape, each.dtype, elements))
        else:
            arrays.append(in_buffer(next(rest), each.shape))
    return arrays
