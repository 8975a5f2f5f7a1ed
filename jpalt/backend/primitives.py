"""JAX's rules for a primitive whose meaning is a plain JAX function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jpalt.backend.chunks import float64


def define(primitive: Primitive, meaning: Callable[..., Sequence[Any]], batch: Callable[..., Any]) -> None:
    """Differentiate the primitive as `meaning`, and map it by the rule `batch`."""

    def differentiate(primals: Sequence[Any], tangents: Sequence[Any], **options: Any) -> tuple[Any, Any]:
        moving = [n for n, each in enumerate(tangents) if not isinstance(each, ad.Zero)]

        def of_moving(*values: Any) -> list[Any]:
            given = dict(zip(moving, values, strict=True))
            return list(meaning(*(given.get(n, each) for n, each in enumerate(primals)), **options))

        with float64():
            values, slopes = jax.jvp(of_moving, [primals[n] for n in moving], [tangents[n] for n in moving])
        return values, [ad.Zero(jax.typeof(x)) if x.dtype == jax.dtypes.float0 else x for x in slopes]

    primitive.multiple_results = True
    ad.primitive_jvps[primitive] = differentiate
    batching.primitive_batchers[primitive] = float64()(batch)


def lowering(function: Callable[..., Sequence[Any]]) -> Callable[..., Any]:
    """The rule that lowers a primitive to what `function` does."""
    return float64()(mlir.lower_fun(function, multiple_results=True))
