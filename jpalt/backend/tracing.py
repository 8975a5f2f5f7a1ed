"""A kernel as a jaxpr for one sample, and the description of arguments that says which jaxpr they need."""

from __future__ import annotations

import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jpalt.backend.chunks import float64
from jpalt.backend.rows import Ragged, is_ragged

_LEAST_ROOM = 16
# Beyond this many rows, a sample's rows are spread over the lanes, and samples run one at a time.
_LONG = 2048
_this_thread = threading.local()


class Leaf(NamedTuple):
    """One sample's array. If it is a column of a `Ragged`, `length` is the position of the input with its rows."""

    shape: tuple[int, ...]
    dtype: np.dtype
    length: int | None = None


class Signature(NamedTuple):
    structure: Any
    leaves: tuple[Leaf, ...]

    @property
    def is_long(self) -> bool:
        return any(each.length is not None and each.shape[0] > _LONG for each in self.leaves)

    def for_any_length(self) -> tuple[Any, ...]:
        shapes = [leaf if leaf.length is None else (leaf.shape[1:], *leaf[1:]) for leaf in self.leaves]
        return self.structure, self.is_long, *shapes


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """For a result that is cut back to an input's rows, `length` is the position of one of that input's columns."""

    signature: Signature
    jaxpr: Any
    structure: Any
    results: tuple[Leaf, ...]

    def shapes(self, inputs: Sequence[Any], count: Any) -> list[tuple[int, ...]]:
        """Of the results for a batch."""
        return [
            (count, *shape) if length is None else (count, inputs[length].shape[1], *shape[1:])
            for shape, _, length in self.results
        ]


def room_for(size: int, least: int = _LEAST_ROOM) -> int:
    """The next of least, 1.5 least, 2 least, 3 least, 4 least..., so that few sizes are compiled."""
    power = least
    while 3 * power // 2 < size:
        power *= 2
    return power if size <= power else 3 * power // 2


def described(arguments: tuple[Any, ...]) -> tuple[list[Any], Signature, Any]:
    """The arguments as arrays with the samples on the first axis, their signature, and the number of samples."""
    values, structure = jax.tree.flatten(arguments)
    inputs = [each if type(each) is np.ndarray and each.ndim else _as_batch(each) for each in values]
    signature, lengths = _signature(structure, tuple([(each.shape[1:], each.dtype) for each in inputs]))
    for position, rows in lengths:
        inputs.insert(position, (np if isinstance(rows, int) else jax.numpy).asarray(rows, np.int64)[None])
    counts = {each.shape[0] for each in inputs} - {1}
    if len(counts) > 1:
        raise ValueError(f"The arguments must have one number of samples, or 1, but have {sorted(counts)}.")
    return inputs, signature, counts.pop() if counts else 1


def _as_batch(value: Any) -> Any:
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    return array if array.ndim else array[None]


@functools.lru_cache(maxsize=1024)
def _signature(structure: Any, kinds: tuple[tuple[Any, np.dtype], ...]) -> tuple[Signature, list[tuple[int, Any]]]:
    """The signature, and the position and value of each length that a `Ragged` leaves unsaid."""
    parts, outer = jax.tree.flatten(structure.unflatten(range(len(kinds))), is_leaf=is_ragged)
    leaves, inners, lengths = list[Leaf](), list[Any](), list[tuple[int, Any]]()
    for part in parts:
        if not is_ragged(part):
            leaves.append(Leaf(*kinds[part]))
            inners.append(None)
            continue
        numbers, inner = jax.tree.flatten(part.columns)
        columns, position = [Leaf(*kinds[n]) for n in numbers], len(leaves) + len(numbers)
        inners.append(inner)
        widths = {each.shape[0] for each in columns if each.shape}
        if len(widths) != 1:
            raise ValueError(f"The columns of a Ragged must have one number of rows, but have {sorted(widths)}.")
        (rows,) = widths
        if part.length is not None:
            leaves += [*columns, Leaf(*kinds[part.length])]
            continue
        if isinstance(rows, int):
            columns = [Leaf((room_for(rows), *x.shape[1:]), x.dtype, position) if x.shape else x for x in columns]
        leaves += [*columns, Leaf((), np.dtype(np.int64))]
        lengths.append((position, rows))
    return Signature((outer, tuple(inners)), tuple(leaves)), lengths


def is_tracing() -> bool:
    """Whether this thread is within a kernel."""
    return getattr(_this_thread, "depth", 0) > 0


def traced(kernel: Callable[..., Any], signature: Signature) -> Trace:
    found: list[Any] = []

    def flat(*inputs: Any) -> list[Any]:
        (outer, inners), rest = signature.structure, iter(inputs)
        parts = [
            next(rest)
            if inner is None
            else Ragged(inner.unflatten([next(rest) for _ in range(inner.num_leaves)]), next(rest))
            for inner in inners
        ]
        results, structure = jax.tree.flatten(kernel(*outer.unflatten(parts)), is_leaf=is_ragged)
        lengths = []
        for part in results:
            column = _column_like(part, inputs, signature) if is_ragged(part) else None
            lengths += [
                column if np.ndim(x) else None for x in jax.tree.leaves(part.columns if is_ragged(part) else part)
            ]
        whole = jax.tree.unflatten(structure, [Ragged(each.columns) if is_ragged(each) else each for each in results])
        found.extend((jax.tree.structure(whole), lengths))
        return jax.tree.leaves(whole)

    _this_thread.depth = getattr(_this_thread, "depth", 0) + 1
    try:
        with float64():
            jaxpr = jax.make_jaxpr(flat)(*(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in signature.leaves))
    finally:
        _this_thread.depth -= 1
    results = (Leaf(aval.shape, aval.dtype, length) for aval, length in zip(jaxpr.out_avals, found[1], strict=True))
    return Trace(signature, jaxpr, found[0], tuple(results))


def _column_like(result: Ragged, inputs: Sequence[Any], signature: Signature) -> int | None:
    """An input column with the result's length, or None if no rows were added."""
    lengths = {n: leaf.length for n, leaf in enumerate(signature.leaves) if leaf.length is not None}
    same = [n for n, length in lengths.items() if inputs[length] is result.length]
    if lengths and not same:
        raise ValueError("A kernel's Ragged result must have the very `length` of one of its Ragged arguments.")
    return same[0] if same else None
