"""A sample's rows, whose number is no part of the compiled code, and the reduction over them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from jpalt.backend import primitives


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
    row = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(each.shape[1:], each.dtype) for each in columns])

    def counted(row: Any) -> Any:
        def as_number(how: str, leaves: Any) -> Any:
            return jax.tree.map(
                lambda x: x * np.int64(1) if how == "add" and jnp.result_type(x).kind == "b" else x, leaves
            )

        return jax.tree.map(as_number, combine, terms(row))

    closed, shapes = jax.make_jaxpr(counted, return_shape=True)(row)
    hows = jax.tree.leaves(jax.tree.map(lambda how, part: jax.tree.map(lambda _: how, part), combine, shapes))
    length = max(len(each) for each in columns if each.ndim) if rows.length is None else rows.length
    # What `terms` closes over becomes its first arguments.
    inner = closed.jaxpr
    unnamed = inner.debug_info.with_unknown_names()
    opened = Jaxpr([], [*inner.constvars, *inner.invars], inner.outvars, inner.eqns, inner.effects, unnamed)
    reduce = _all_at_once if inner.effects else _over_rows.bind
    totals = reduce(jnp.asarray(length), *closed.consts, *columns, terms=ClosedJaxpr(opened, []), combine=tuple(hows))
    return jax.tree.unflatten(jax.tree.structure(shapes), totals)


def _all_at_once(length: Any, *operands: Any, terms: Any, combine: Sequence[str]) -> list[Any]:
    """What `over_rows` means. It is what XLA compiles, and what is differentiated."""
    axes = [0 if jnp.ndim(x) > inner.ndim else None for x, inner in zip(operands, terms.in_avals, strict=True)]
    room = next(len(x) for x, axis in zip(operands, axes, strict=True) if axis == 0)
    is_row = jnp.arange(room) < length

    def real(values: Any, filler: Any) -> Any:
        return jnp.where(is_row.reshape(-1, *[1] * (values.ndim - 1)), values, filler)

    # Added rows repeat the first, because zero times the derivative at a row of zeros may be NaN.
    operands = tuple(x if axis is None else real(x, x[:1]) for x, axis in zip(operands, axes, strict=True))
    by_row = jax.vmap(jaxpr_as_fun(terms), axes)(*operands)
    return [
        getattr(jnp, how)(each, 0) if how != "add" else real(each, np.zeros((), each.dtype)).sum(0, each.dtype)
        for how, each in zip(combine, by_row, strict=True)
    ]


def _batch(operands: Sequence[Any], axes: Sequence[int | None], **options: Any) -> tuple[list[Any], list[int]]:
    totals = jax.vmap(functools.partial(_all_at_once, **options), tuple(axes))(*operands)
    return totals, [0] * len(totals)


_over_rows = Primitive("over_rows")
_over_rows.def_impl(_all_at_once)
_over_rows.def_abstract_eval(lambda *_, terms, combine: [each.update(weak_type=False) for each in terms.out_avals])
primitives.define(_over_rows, _all_at_once, _batch)
mlir.register_lowering(_over_rows, primitives.lowering(_all_at_once))
