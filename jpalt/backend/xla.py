"""The back end that is complete and runs on any device: `jit` and `vmap`."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jpalt.backend.chunks import float64
from jpalt.backend.tracing import Trace


def mapped(trace: Trace, inputs: Sequence[Any], count: Any) -> list[Any]:
    """The kernel on every sample, as plain JAX."""
    padded = [_padded(x, (x.shape[0], *leaf.shape)) for x, leaf in zip(inputs, trace.signature.leaves, strict=True)]
    axes = [None if each.shape[0] == 1 else 0 for each in padded]
    own = [each[0] if axis is None else each for each, axis in zip(padded, axes, strict=True)]
    if count == 1:
        results = [jnp.asarray(each)[None] for each in jaxpr_as_fun(trace.jaxpr)(*own)]
    else:
        results = jax.vmap(jaxpr_as_fun(trace.jaxpr), axes, axis_size=count)(*own)
    return [
        x if x.shape == shape else x[:, : shape[1]]
        for x, shape in zip(results, trace.shapes(inputs, count), strict=True)
    ]


def _padded(array: Any, shape: tuple[int, ...]) -> Any:
    if array.shape == shape:
        return array
    return (np if isinstance(array, np.ndarray) else jnp).pad(
        array, [(0, n - m) for n, m in zip(shape, array.shape, strict=True)]
    )


@functools.partial(jax.jit, static_argnums=(0, 2))
def _compiled(trace: Trace, inputs: Sequence[Any], count: int) -> list[Any]:
    return mapped(trace, inputs, count)


def run(trace: Trace, inputs: Sequence[Any], count: int) -> list[Any]:
    with float64(), jax.transfer_guard("allow"), jax.ensure_compile_time_eval():
        results = _compiled(trace, inputs, count)
        return results if any(isinstance(each, jax.Array) for each in inputs) else list(map(np.asarray, results))
