"""A kernel as a jaxpr for one sample, and the description of arguments that says which jaxpr they need."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend.meshes import without_mesh
from jpalt.backend.rows import Ragged, is_ragged
from jpalt.backend.scope import float64

_LEAST_ROOM = 16
# Beyond this many rows, a sample's rows are spread over the lanes, and samples run one at a time.
_LONG = 2048
_this_thread = threading.local()


class Leaf(NamedTuple):
    """One sample's array. If it is a column of a `Ragged`, `length` is the position of the input with its rows."""

    shape: tuple[int, ...]
    dtype: np.dtype
    length: int | None = None


class Structure(NamedTuple):
    """How a list of inputs makes up a kernel's arguments.

    `outer` is the tree of the arguments, with each `Ragged` as one leaf. `inner` has, for each of its leaves, the tree
    of that `Ragged`'s columns, or None for a plain array.
    """

    outer: Any
    inner: tuple[Any, ...]

    def arguments(self, inputs: Sequence[Any]) -> tuple[Any, ...]:
        """The inputs have each `Ragged`'s columns, followed by its length."""
        remaining = iter(inputs)
        parts = []
        for tree in self.inner:
            if tree is None:
                parts.append(next(remaining))
            else:
                columns = [next(remaining) for _ in range(tree.num_leaves)]
                parts.append(Ragged(tree.unflatten(columns), length=next(remaining)))
        return self.outer.unflatten(parts)


class Signature(NamedTuple):
    """All that a kernel's jaxpr depends on."""

    structure: Structure
    leaves: tuple[Leaf, ...]

    @property
    def is_long(self) -> bool:
        return any(each.length is not None and each.shape[0] > _LONG for each in self.leaves)

    def for_any_length(self) -> tuple[Any, ...]:
        """A key that leaves out the number of rows."""
        leaves = [leaf if leaf.length is None else leaf._replace(shape=leaf.shape[1:]) for leaf in self.leaves]
        return self.structure, self.is_long, *leaves


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """A kernel's jaxpr, with the tree and the leaves of its results.

    For a result that is cut back to an input's rows, `length` is the position of one of that input's columns.
    """

    signature: Signature
    jaxpr: Any
    structure: Any
    results: tuple[Leaf, ...]

    def shapes(self, inputs: Sequence[Any], count: Any) -> list[tuple[int, ...]]:
        """The shapes of the results for a batch."""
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
    values, tree = jax.tree.flatten(arguments)
    inputs = [each if type(each) is np.ndarray and each.ndim else _as_batch(each) for each in values]
    signature, lengths = _signature(tree, tuple([(each.shape[1:], each.dtype) for each in inputs]))
    for position, rows in lengths:
        # Under `jax.export` the number of rows may be a symbol, which only JAX can hold.
        library = np if isinstance(rows, int) else jnp
        inputs.insert(position, library.asarray(rows, np.int64)[None])
    counts = {each.shape[0] for each in inputs} - {1}
    if len(counts) > 1:
        raise ValueError(f"The arguments must have one number of samples, or 1, but have {sorted(counts)}.")
    return inputs, signature, counts.pop() if counts else 1


def _as_batch(value: Any) -> Any:
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    return array if array.ndim else array[None]


@functools.lru_cache(maxsize=1024)
def _signature(tree: Any, kinds: tuple[tuple[Any, np.dtype], ...]) -> tuple[Signature, list[tuple[int, Any]]]:
    """The signature for a shape and a type of each leaf, and the position and value of each length left unsaid."""
    parts, outer = jax.tree.flatten(tree.unflatten(range(len(kinds))), is_leaf=is_ragged)
    leaves: list[Leaf] = []
    inner: list[Any] = []
    lengths: list[tuple[int, Any]] = []
    for part in parts:
        if not is_ragged(part):
            leaves.append(Leaf(*kinds[part]))
            inner.append(None)
            continue
        numbers, columns_tree = jax.tree.flatten(part.columns)
        inner.append(columns_tree)
        columns = [Leaf(*kinds[number]) for number in numbers]
        rows = _row_count(columns)
        if part.length is None:
            position = len(leaves) + len(columns)
            leaves += [_with_room(column, position) for column in columns]
            leaves.append(Leaf((), np.dtype(np.int64)))
            lengths.append((position, rows))
        else:
            leaves += [*columns, Leaf(*kinds[part.length])]
    return Signature(Structure(outer, tuple(inner)), tuple(leaves)), lengths


def _row_count(columns: Sequence[Leaf]) -> Any:
    counts = {each.shape[0] for each in columns if each.shape}
    if len(counts) != 1:
        raise ValueError(f"The columns of a Ragged must have one number of rows, but have {sorted(counts)}.")
    return counts.pop()


def _with_room(column: Leaf, length: int) -> Leaf:
    """A column with its rows rounded up, unless it is one value for all rows or their number is a symbol."""
    if not column.shape or not isinstance(column.shape[0], int):
        return column
    return column._replace(shape=(room_for(column.shape[0]), *column.shape[1:]), length=length)


def is_tracing() -> bool:
    """Whether this thread is within a kernel."""
    return getattr(_this_thread, "is_tracing", False)


@contextlib.contextmanager
def _within_kernel() -> Iterator[None]:
    was_tracing = is_tracing()
    _this_thread.is_tracing = True
    try:
        yield
    finally:
        _this_thread.is_tracing = was_tracing


def traced(kernel: Callable[..., Any], signature: Signature) -> Trace:
    """The kernel's trace. It serves every later caller, so it takes nothing from this one's settings."""
    lengths: list[int | None] = []

    def of_inputs(*inputs: Any) -> Any:
        parts, tree = jax.tree.flatten(kernel(*signature.structure.arguments(inputs)), is_leaf=is_ragged)
        for part in parts:
            if is_ragged(part):
                column = _column_like(part, inputs, signature)
                lengths.extend(column if np.ndim(each) else None for each in jax.tree.leaves(part.columns))
            else:
                lengths.append(None)
        # The caller gets the columns cut back to their length, and has no use for the length itself.
        return jax.tree.unflatten(tree, [Ragged(part.columns) if is_ragged(part) else part for part in parts])

    with _within_kernel(), float64(), without_mesh():
        types = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in signature.leaves]
        jaxpr, shapes = jax.make_jaxpr(of_inputs, return_shape=True)(*types)
    results = [Leaf(each.shape, each.dtype, length) for each, length in zip(jaxpr.out_avals, lengths, strict=True)]
    return Trace(signature=signature, jaxpr=jaxpr, structure=jax.tree.structure(shapes), results=tuple(results))


def _column_like(result: Ragged, inputs: Sequence[Any], signature: Signature) -> int | None:
    """The position of an input column with the result's length, or None if no rows were added."""
    columns = [(position, leaf.length) for position, leaf in enumerate(signature.leaves) if leaf.length is not None]
    for position, length in columns:
        if inputs[length] is result.length:
            return position
    if columns:
        raise ValueError("A kernel's Ragged result must have the very `length` of one of its Ragged arguments.")
    return None
