"""The primitives that rearrange, index, update and reduce arrays."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jpalt.backend.lanes.arrays import SMALL, Array, Index, Shape, fold, in_buffer, listed, offset
from jpalt.backend.lanes.elementwise import RULES as ELEMENTWISE
from jpalt.backend.lanes.graph import BOOL, INT, Node, UnsupportedError

# In each rule, `shape` is that of the primitive's first result.


def _merged(ndim: int, axes: Sequence[int], along: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """An index with `along` on `axes`, and `others` on the remaining axes."""
    given, rest = dict(zip(axes, along, strict=True)), iter(others)
    return [given[axis] if axis in given else next(rest) for axis in range(ndim)]


def _moved(index: Index, axis: int, by: int) -> Index:
    return (*index[:axis], index[axis] + by, *index[axis + 1 :])


def broadcast(shape: Shape, x: Array, broadcast_dimensions: Sequence[int], **_: Any) -> Array:
    zero, pairs = x.graph.constant(0), list(zip(broadcast_dimensions, x.shape, strict=True))
    source = x.reusable() if math.prod(shape) > x.size else x
    return source.rearranged(shape, lambda index: [zero if extent == 1 else index[axis] for axis, extent in pairs])


def _transpose(shape: Shape, x: Array, permutation: Sequence[int]) -> Array:
    return x.rearranged(shape, lambda index: _merged(len(shape), permutation, index, ()))


def _reshape(shape: Shape, x: Array, **options: Any) -> Array:
    if options.get("new_sizes") is not None and (order := options.get("dimensions")) is not None:
        x = _transpose(tuple(x.shape[axis] for axis in order), x, order)
    old, new = ([axis for axis, extent in enumerate(each) if extent != 1] for each in (x.shape, shape))
    if [x.shape[axis] for axis in old] == [shape[axis] for axis in new]:
        zeros = [x.graph.constant(0)] * len(x.shape)
        return x.rearranged(shape, lambda index: _merged(len(x.shape), old, [index[axis] for axis in new], zeros))
    if x.buffer is not None:
        return in_buffer(x.buffer, shape)

    def source(index: Index) -> list[Node]:
        place = offset(x.graph, index, shape)
        return [place / math.prod(x.shape[axis + 1 :]) % extent for axis, extent in enumerate(x.shape)]

    return x.rearranged(shape, source)


def _slice(shape: Shape, x: Array, start_indices: Sequence[int], strides: Any, **_: Any) -> Array:
    steps = list(zip(start_indices, strides or [1] * len(shape), strict=True))
    return x.rearranged(shape, lambda index: [i * step + first for i, (first, step) in zip(index, steps, strict=True)])


def _rev(shape: Shape, x: Array, dimensions: Sequence[int]) -> Array:
    return x.rearranged(shape, lambda at: [shape[k] - 1 - i if k in dimensions else i for k, i in enumerate(at)])


def _tile(shape: Shape, x: Array, **_: Any) -> Array:
    return x.reusable().rearranged(shape, lambda index: [i % n for i, n in zip(index, x.shape, strict=True)])


def _split(_: Shape, x: Array, sizes: Sequence[int], axis: int) -> list[Array]:
    x, starts = x.reusable(), itertools.accumulate(sizes, initial=0)
    return [
        x.rearranged((*x.shape[:axis], size, *x.shape[axis + 1 :]), functools.partial(_moved, axis=axis, by=start))
        for size, start in zip(sizes, starts, strict=False)
    ]


def _unstack(shape: Shape, x: Array, axis: int) -> list[Array]:
    return [_reshape(shape, part) for part in _split(shape, x, [1] * x.shape[axis], axis)]


def _concatenate(shape: Shape, *parts: Array, dimension: int) -> Array:
    graph, dtype, start = parts[0].graph, parts[0].dtype, 0
    if math.prod(shape) <= SMALL:
        blocks = [np.fromiter(part.nodes(), object, part.size).reshape(part.shape) for part in parts]
        return listed(graph, shape, dtype, list(np.concatenate(blocks, dimension).flat))

    def place(by: int, index: Index) -> Node:
        return offset(graph, _moved(index, dimension, by), shape)

    buffer = graph.empty(math.prod(shape), dtype)
    for part in parts:
        buffer = part.written(buffer, functools.partial(place, start))
        start += part.shape[dimension]
    return in_buffer(buffer, shape)


def _stack(shape: Shape, *parts: Array, axis: int) -> Array:
    layer = (*shape[:axis], 1, *shape[axis + 1 :])
    return _concatenate(shape, *(_reshape(layer, part) for part in parts), dimension=axis)


def _pad(shape: Shape, x: Array, filler: Array, padding_config: Sequence[tuple[int, int, int]]) -> Array:
    def element(index: Index) -> Node:
        inside, source = x.graph.constant(True, BOOL), []
        for i, extent, (low, _, between) in zip(index, x.shape, padding_config, strict=True):
            step = int(between) + 1
            source.append(_clamped((i - low) / step, extent - 1))
            inside &= (source[-1] * step + low).equals(i)
        return inside.choose(x.at(source), filler.at(())) if x.size else filler.at(())

    return Array(x.graph, shape, x.dtype, element, x.cost + 1)


def _clamped(index: Node, last: int) -> Node:
    if last <= 0:
        return index.graph.constant(0)
    if index.dtype == np.uint64:
        index = index.at_most(last)
    return index.astype(INT).at_least(0).at_most(last)


def _corner(x: Array, starts: Sequence[Array], window: Shape) -> list[Node]:
    return [_clamped(start.at(()), n - w) for start, n, w in zip(starts, x.shape, window, strict=True)]


def _dynamic_slice(shape: Shape, x: Array, *starts: Array, **_: Any) -> Array:
    corner = _corner(x, starts, shape)
    return x.rearranged(shape, lambda index: [a + b for a, b in zip(corner, index, strict=True)])


def _updated(x: Array, update: Array, change: Callable[[Index], tuple[Sequence[Node], Callable[..., Node]]]) -> Array:
    """`x` after each element of `update` in turn. `change(index)` gives where, and a function of old and new."""
    # Were the update still a rule that reads x, all of x would have to be copied first.
    graph, update = x.graph, update.settled()
    in_scalars = x.size <= SMALL

    def step(index: Index, held: list[Node]) -> list[Node]:
        target, combine = change(index)
        place, new = offset(graph, target, x.shape), update.at(index)
        if in_scalars:
            return [place.equals(n).choose(combine(old, new), old) for n, old in enumerate(held)]
        return [graph.store(held[0], place, combine(graph.load(held[0], place), new))]

    held = fold(graph, update.shape, x.nodes() if in_scalars else [x.stored()], step, 1)
    return listed(graph, x.shape, x.dtype, held) if in_scalars else in_buffer(held[0], x.shape)


def _dynamic_update_slice(_: Shape, x: Array, update: Array, *starts: Array) -> Array:
    corner = _corner(x, starts, update.shape)
    return _updated(x, update, lambda at: ([a + b for a, b in zip(corner, at, strict=True)], lambda _, new: new))


def _windowed(x: Array, starts: Array, numbers: Sequence[Any], window: Shape, index: Index) -> tuple[list[Node], Node]:
    """Where in `x` an element of a gather's result or of a scatter's update lies, and whether its window is inside."""
    window_axes, collapsed, start_axes, batched_axes, batched_starts = numbers
    graph = x.graph
    which = [i for axis, i in enumerate(index) if axis not in window_axes]
    dropped = [*collapsed, *batched_axes]
    along = [graph.constant(0)] * len(collapsed) + [which[axis] for axis in batched_starts]
    place, inside = _merged(len(x.shape), dropped, along, [index[k] for k in window_axes]), graph.constant(True, BOOL)
    for component, axis in enumerate(start_axes):
        start = starts.at((*which, graph.constant(component)))
        clamped = _clamped(start, x.shape[axis] - window[axis])
        inside &= clamped.equals(start.astype(INT))
        place[axis] += clamped
    return place, inside


def _gather(
    shape: Shape, x: Array, starts: Array, dimension_numbers: Any, slice_sizes: Shape, mode: Any, **options: Any
) -> Array:
    source = x.reusable() if math.prod(shape) > x.size else x

    def element(index: Index) -> Node:
        place, inside = _windowed(x, starts, dimension_numbers, slice_sizes, index)
        fills = mode == lax.GatherScatterMode.FILL_OR_DROP
        return inside.choose(source.at(place), options["fill_value"]) if fills else source.at(place)

    return Array(x.graph, shape, x.dtype, element, source.cost + starts.cost + 4)


def _scatter(how: str, _: Shape, x: Array, starts: Array, update: Array, **options: Any) -> Array:
    numbers = options["dimension_numbers"]
    if not how and options["update_jaxpr"] is not None and options["update_jaxpr"].eqns:
        raise UnsupportedError("scatter with a function")
    dropped = [*numbers.inserted_window_dims, *numbers.operand_batching_dims]
    window = _merged(len(x.shape), dropped, [1] * len(dropped), [update.shape[k] for k in numbers.update_window_dims])
    clips = options["mode"] == lax.GatherScatterMode.CLIP

    def change(index: Index) -> tuple[list[Node], Callable[..., Node]]:
        place, inside = _windowed(x, starts, numbers, tuple(window), index)
        return place, lambda old, new: (inside | clips).choose(ELEMENTWISE[how](old, new) if how else new, old)

    return _updated(x, update, change) if x.size else x


def neutral(how: str, dtype: np.dtype) -> Any:
    """The value that a reduction starts from."""
    if how in ("max", "min") and dtype != BOOL:
        low, high = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        return low if how == "max" else high
    return ~np.zeros((), dtype) if how in ("and", "min") else how == "mul"


def _reduce(how: str, shape: Shape, x: Array, axes: Sequence[int], **_: Any) -> Array:
    def element(index: Index) -> Node:
        def step(along: Index, total: list[Node]) -> list[Node]:
            return [ELEMENTWISE[how](total[0], x.at(_merged(len(x.shape), axes, along, index)))]

        start = x.graph.constant(neutral(how, x.dtype), x.dtype)
        return fold(x.graph, tuple(x.shape[axis] for axis in axes), [start], step, x.cost)[0]

    return Array(x.graph, shape, x.dtype, element, 100).settled()


def _arg_extreme(how: str, shape: Shape, x: Array, axes: Sequence[int], index_dtype: np.dtype) -> Array:
    def element(index: Index) -> Node:
        def step(along: Index, best: list[Node]) -> list[Node]:
            value = x.at(_merged(len(x.shape), axes, along, index))
            better = (value > best[0] if how == "max" else value < best[0]) | value.differs(value)
            better &= best[0].equals(best[0])
            return [better.choose(value, best[0]), better.choose(along[0], best[1])]

        start = [x.graph.constant(neutral(how, x.dtype), x.dtype), x.graph.constant(0)]
        return fold(x.graph, (x.shape[axes[0]],), start, step, x.cost)[1].astype(np.dtype(index_dtype))

    return Array(x.graph, shape, np.dtype(index_dtype), element, 100).settled()


def _cumulative(how: str, shape: Shape, x: Array, axis: int, reverse: bool) -> Array:
    graph = x.graph

    def line(others: Index, held: list[Node]) -> list[Node]:
        def step(along: Index, state: list[Node]) -> list[Node]:
            index = _merged(len(shape), [axis], [shape[axis] - 1 - along[0] if reverse else along[0]], others)
            total = ELEMENTWISE[how](state[1], x.at(index))
            return [graph.store(state[0], offset(graph, index, shape), total), total]

        return fold(graph, (shape[axis],), [*held, graph.constant(neutral(how, x.dtype), x.dtype)], step, x.cost)[:1]

    lines = shape[:axis] + shape[axis + 1 :]
    return in_buffer(fold(graph, lines, [graph.empty(x.size, x.dtype)], line, shape[axis] * x.cost)[0], shape)


def _dot(shape: Shape, a: Array, b: Array, dimension_numbers: Any, preferred_element_type: Any, **_: Any) -> Array:
    (summed_a, summed_b), (paired_a, paired_b) = dimension_numbers
    summed, paired = tuple(a.shape[axis] for axis in summed_a), len(paired_a)
    dtype, split = np.dtype(preferred_element_type or a.dtype), len(a.shape) - len(summed)
    a, b = (each.reusable() if math.prod(shape + summed) > each.size else each for each in (a, b))

    def product(index: Index) -> Node:
        shared = [*index[:paired], *index[len(shape) :]]
        left = a.at(_merged(len(a.shape), [*paired_a, *summed_a], shared, index[paired:split]))
        right = b.at(_merged(len(b.shape), [*paired_b, *summed_b], shared, index[split : len(shape)]))
        return ELEMENTWISE["mul"](left.astype(dtype), right.astype(dtype))

    products = Array(a.graph, shape + summed, dtype, product, a.cost + b.cost + 1)
    return _reduce("add", shape, products, range(len(shape), len(products.shape)))


RULES: dict[str, Callable[..., Array | list[Array]]] = {
    "broadcast_in_dim": broadcast,
    "transpose": _transpose,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "rev": _rev,
    "tile": _tile,
    "split": _split,
    "unstack": _unstack,
    "concatenate": _concatenate,
    "stack": _stack,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, ""),
    **{f"scatter{dash}{how}": functools.partial(_scatter, how) for how in ("add", "sub", "mul") for dash in "-_"},
    **{f"scatter{dash}{how}": functools.partial(_scatter, how) for how in ("max", "min") for dash in "-_"},
    "reduce_sum": functools.partial(_reduce, "add"),
    "reduce_prod": functools.partial(_reduce, "mul"),
    **{f"reduce_{how}": functools.partial(_reduce, how) for how in ("max", "min", "and", "or", "xor")},
    **{f"arg{how}": functools.partial(_arg_extreme, how) for how in ("max", "min")},
    "cumsum": functools.partial(_cumulative, "add"),
    "cumprod": functools.partial(_cumulative, "mul"),
    **{f"cum{how}": functools.partial(_cumulative, how) for how in ("max", "min")},
    "dot_general": _dot,
}
