"""A sample's rows, whose number is no part of the compiled code, and the reduction over them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import jax_internals


class Ragged(NamedTuple):
    """Columns whose last axis runs over a sample's rows, and which the back end may lengthen with zeros.

    In a batch each leaf is (samples or 1, rows), or (samples or 1,) if it is the same in every row.
    Inside a kernel, `length` is the number of rows before any were added, and is traced. A kernel that returns
    `Ragged(columns, rows.length)` has its columns cut back to that many rows.
    """

    columns: Any
    length: Any = None


def is_ragged(tree: Any) -> bool:
    return isinstance(tree, Ragged)


def over_rows(terms: Callable[[Any], Any], rows: Ragged, combine: Any = "add") -> Any:
    """Reduce every leaf of `terms(row)` over one sample's rows. `combine` is "add", "max", "min" or a tree of them.

    On a CPU, a quotient within `terms` is a product with a reciprocal, which can differ in the last bit.
    """
    columns, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, rows.columns))
    one_row = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(each.shape[1:], each.dtype) for each in columns])
    length = rows.length
    if length is None:
        length = max(len(each) for each in columns if each.ndim)

    def summable_terms(row: Any) -> Any:
        return jax.tree.map(_summable, combine, terms(row))

    jaxpr, shapes = jax.make_jaxpr(summable_terms, return_shape=True)(one_row)
    reductions = jax.tree.leaves(jax.tree.broadcast(combine, shapes))
    # Terms with an effect, such as printing, cannot be hidden in a primitive that claims to have none.
    reduce = _all_at_once if jaxpr.effects else _over_rows.bind
    totals = reduce(
        jnp.asarray(length),
        *jax_internals.constants(jaxpr),
        *columns,
        terms=jax_internals.with_constants_as_arguments(jaxpr),
        combine=tuple(reductions),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), totals)


def _summable(reduction: str, terms: Any) -> Any:
    """A sum of truth values is a count, so they become whole numbers."""
    if reduction != "add":
        return terms
    return jax.tree.map(lambda term: term * np.int64(1) if jnp.result_type(term).kind == "b" else term, terms)


def _all_at_once(length: Any, *operands: Any, terms: Any, combine: Sequence[str]) -> list[Any]:
    """What `over_rows` means. It is what XLA compiles, and what is differentiated."""
    # A column has one axis more than `terms` expects. The other operands are the same in every row.
    axes = [0 if jnp.ndim(x) > expected.ndim else None for x, expected in zip(operands, terms.in_avals, strict=True)]
    is_row = jnp.arange(len(operands[axes.index(0)])) < length

    def with_added_rows(filler: Any, values: Any) -> Any:
        return jnp.where(is_row.reshape(-1, *[1] * (values.ndim - 1)), values, filler)

    def total(reduction: str, values: Any) -> Any:
        if reduction == "add":
            return with_added_rows(np.zeros((), values.dtype), values).sum(0, values.dtype)
        return values.max(0) if reduction == "max" else values.min(0)

    # Added rows repeat the first, because zero times the derivative at a row of zeros may be NaN.
    filled = [x if axis is None else with_added_rows(x[:1], x) for x, axis in zip(operands, axes, strict=True)]
    by_row = jax.vmap(jax_internals.jaxpr_as_fun(terms), axes)(*filled)
    return [total(reduction, values) for reduction, values in zip(combine, by_row, strict=True)]


def _result_types(*operands: Any, terms: Any, combine: Sequence[str]) -> list[Any]:
    return [jax_internals.array_type(each.shape, each.dtype, operands) for each in terms.out_avals]


def _under_vmap(operands: Sequence[Any], axes: Sequence[int | None], **options: Any) -> list[Any]:
    return jax.vmap(functools.partial(_all_at_once, **options), tuple(axes))(*operands)


def _compiled(_: jax_internals.Destination, *operands: Any, **options: Any) -> list[Any]:
    return _all_at_once(*operands, **options)


_over_rows = jax_internals.define_primitive(
    "over_rows", run=_all_at_once, result_types=_result_types, meaning=_all_at_once, mapped=_under_vmap
)
jax_internals.define_lowering(_over_rows, _compiled)
