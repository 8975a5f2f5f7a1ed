"""The rules for primitives that read or update an array at an index which is known only at run time.

A rule takes the shape of the primitive's first result, its operands, and its parameters by name. Every index is
clamped to its array, whatever the kernel promises, so that no kernel can touch memory that is not its own.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jpalt.backend.lanes import elementwise
from jpalt.backend.lanes.arrays import Array, Index, Shape, fold, in_buffer, interleaved, of_scalars, offset
from jpalt.backend.lanes.graph import BOOL, INT, Node, UnsupportedError

# Roughly the operations that find a gathered element
_COST_OF_A_GATHER = 4


def clamped(index: Node, last: int) -> Node:
    """The nearest index from 0 to `last`."""
    if last <= 0:
        return index.graph.constant(0)
    if index.dtype == np.uint64:
        # The conversion would make the largest ones negative.
        index = index.at_most(last)
    return index.astype(INT).at_least(0).at_most(last)


def _corner(x: Array, starts: Sequence[Array], window: Shape) -> list[Node]:
    """Where a window begins, after it has been moved to lie within `x`."""
    axes = zip(starts, x.shape, window, strict=True)
    return [clamped(start.item(), extent - width) for start, extent, width in axes]


def _from_corner(corner: Sequence[Node], index: Index) -> list[Node]:
    return [start + position for start, position in zip(corner, index, strict=True)]


def _dynamic_slice(shape: Shape, x: Array, *starts: Array, **_: Any) -> Array:
    corner = _corner(x, starts, shape)
    return x.rearranged(shape, functools.partial(_from_corner, corner))


class _Change(NamedTuple):
    """What one element of an update does: the element at `target` becomes `combine(old, new)`."""

    target: Sequence[Node]
    combine: Callable[[Node, Node], Node]


def _updated(x: Array, update: Array, change_at: Callable[[Index], _Change]) -> Array:
    """`x` after the change that each element of `update` makes, one after another."""
    graph = x.graph
    # Were the update still a rule that reads x, all of x would have to be copied before the first change.
    update = update.evaluated()

    def step(index: Index, state: list[Node]) -> list[Node]:
        target, combine = change_at(index)
        place = offset(graph, target, x.shape)
        new = update.at(index)
        if x.is_small:
            return [place.equals(position).choose(combine(old, new), old) for position, old in enumerate(state)]
        (buffer,) = state
        return [graph.store(buffer, place, combine(graph.load(buffer, place), new))]

    if x.is_small:
        return of_scalars(graph, x.shape, x.dtype, fold(graph, update.shape, x.nodes(), step, cost=1))
    return in_buffer(fold(graph, update.shape, [x.stored()], step, cost=1)[0], x.shape)


def _dynamic_update_slice(_: Shape, x: Array, update: Array, *starts: Array) -> Array:
    corner = _corner(x, starts, update.shape)
    return _updated(x, update, lambda index: _Change(_from_corner(corner, index), lambda old, new: new))


class _Axes(NamedTuple):
    """The dimension numbers of a gather or of a scatter, which have the same five fields under different names.

    The "windows" are a gather's result, or a scatter's update.
    """

    within_window: Sequence[int]  # the axes of the windows that run within one window; the others say which window
    collapsed: Sequence[int]  # the operand's axes along which a window has one element, and no axis
    started: Sequence[int]  # the operand's axis for each component of a start
    batched: Sequence[int]  # the operand's axes that go with axes of the starts
    batched_starts: Sequence[int]  # those axes of the starts


def _locate(x: Array, starts: Array, axes: _Axes, window: Shape, index: Index) -> tuple[list[Node], Node]:
    """Where in `x` an element of the windows lies, and whether its window lay within `x` before it was clamped."""
    graph = x.graph
    which_window = [position for axis, position in enumerate(index) if axis not in axes.within_window]
    place = interleaved(
        len(x.shape),
        axes=[*axes.collapsed, *axes.batched],
        on_axes=[graph.constant(0)] * len(axes.collapsed) + [which_window[axis] for axis in axes.batched_starts],
        elsewhere=[index[axis] for axis in axes.within_window],
    )
    is_inside = graph.constant(True, BOOL)
    for component, axis in enumerate(axes.started):
        start = starts.at((*which_window, graph.constant(component)))
        allowed = clamped(start, x.shape[axis] - window[axis])
        is_inside &= allowed.equals(start.astype(INT))
        place[axis] += allowed
    return place, is_inside


def _gather(
    shape: Shape, x: Array, starts: Array, dimension_numbers: Any, slice_sizes: Shape, mode: Any, **options: Any
) -> Array:
    source = x.fit_for(reads=math.prod(shape))

    def element(index: Index) -> Node:
        place, is_inside = _locate(x, starts, _Axes(*dimension_numbers), slice_sizes, index)
        if mode == lax.GatherScatterMode.FILL_OR_DROP:
            return is_inside.choose(source.at(place), options["fill_value"])
        return source.at(place)

    return Array(x.graph, shape, x.dtype, element, source.cost + starts.cost + _COST_OF_A_GATHER)


def _scatter(how: str | None, _: Shape, x: Array, starts: Array, update: Array, **options: Any) -> Array:
    """`how` names the element-wise primitive that combines the old element with the new. None replaces it."""
    if how is None and options["update_jaxpr"] is not None and options["update_jaxpr"].eqns:
        raise UnsupportedError("scatter with a function")
    if not x.size:
        return x
    axes = _Axes(*options["dimension_numbers"])
    flat_axes = [*axes.collapsed, *axes.batched]
    window = interleaved(len(x.shape), flat_axes, [1] * len(flat_axes), [update.shape[k] for k in axes.within_window])
    clips = options["mode"] == lax.GatherScatterMode.CLIP

    def change_at(index: Index) -> _Change:
        place, is_inside = _locate(x, starts, axes, tuple(window), index)

        def combine(old: Node, new: Node) -> Node:
            applies = is_inside | clips
            return applies.choose(new if how is None else elementwise.RULES[how](old, new), old)

        return _Change(place, combine)

    return _updated(x, update, change_at)


RULES = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    # JAX spells these names with a hyphen or with an underscore.
    **{
        f"scatter{separator}{how}": functools.partial(_scatter, how)
        for how in ("add", "sub", "mul", "max", "min")
        for separator in "-_"
    },
}
