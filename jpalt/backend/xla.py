"""The back end that is complete and runs on any device: `jit` and `vmap`, a chunk at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import resources, stragglers, transfer
from jpalt.backend.choice import uses_command_buffers
from jpalt.backend.jax_internals import jaxpr_as_fun, jaxprs_in_params, opened
from jpalt.backend.tracing import Trace

Shapes = tuple[tuple[int, ...], ...]


class _Limits(NamedTuple):
    """The most elements in any one array of a chunk, and the most samples in a chunk."""

    elements: int
    samples: int


_LIMITS_ON_CPU = _Limits(elements=1 << 20, samples=1 << 12)
_LIMITS_ELSEWHERE = _Limits(elements=1 << 24, samples=1 << 18)
# A batch of up to this many samples is not worth dividing between devices.
_LEAST_SHARE = 256
# Each size of chunk is compiled anew. Small ones are cheap to fill up, so they grow fourfold up to this size.
_SMALL_CHUNK = 1024
# By default XLA leaves loops and branches out of its command buffers, and the host then turns every loop.
COMMAND_BUFFERS = {"xla_gpu_enable_command_buffer": "FUSION,WHILE,CONDITIONAL"}


def mapped(trace: Trace, inputs: Sequence[Any], count: Any, packed: bool = False) -> list[Any]:
    """The kernel on every sample, as plain JAX. `packed` spares finished samples, but has no derivatives."""
    padded = _padded(inputs, _input_shapes(trace, inputs, count))
    results = _on_every_sample(trace, padded, count, wanted=count if packed else None)
    return _trimmed(results, tuple(trace.shapes(inputs, count)))


def _on_every_sample(trace: Trace, inputs: Sequence[Any], count: Any, wanted: Any) -> list[Any]:
    """If `wanted` is a number, heavy loops are packed, and run for only so many samples."""
    axes = [None if each.shape[0] == 1 else 0 for each in inputs]
    arguments = [each[0] if axis is None else each for each, axis in zip(inputs, axes, strict=True)]
    kernel = jaxpr_as_fun(trace.jaxpr)
    if count == 1:
        return [jnp.asarray(each)[None] for each in kernel(*arguments)]
    if wanted is None or count == 0:
        return jax.vmap(kernel, axes, axis_size=count)(*arguments)
    packed = functools.partial(stragglers.evaluate, trace.jaxpr)
    return jax.vmap(packed, [0, *axes])(jnp.arange(count) < wanted, *arguments)


def _input_shapes(trace: Trace, inputs: Sequence[Any], count: Any) -> Shapes:
    pairs = zip(inputs, trace.signature.leaves, strict=True)
    return tuple((1 if array.shape[0] == 1 else count, *leaf.shape) for array, leaf in pairs)


def _padded(arrays: Sequence[Any], shapes: Shapes) -> list[Any]:
    """Rows are lengthened with zeros, and a batch with its first sample."""

    def padded(array: Any, shape: tuple[int, ...]) -> Any:
        if array.shape[1:] != shape[1:]:
            added = [(0, wanted - given) for wanted, given in zip(shape[1:], array.shape[1:], strict=True)]
            array = jnp.pad(array, [(0, 0), *added])
        if array.shape != shape:
            copies = jnp.broadcast_to(array[:1], (shape[0] - len(array), *shape[1:]))
            array = jnp.concatenate([array, copies])
        return array

    return [padded(array, shape) for array, shape in zip(arrays, shapes, strict=True)]


def _trimmed(arrays: Sequence[Any], shapes: Shapes) -> list[Any]:
    return [x if x.shape == shape else x[tuple(map(slice, shape))] for x, shape in zip(arrays, shapes, strict=True)]


# Padding and trimming are compiled apart from the kernel, which then serves every size up to its own.
_pad = jax.jit(_padded, static_argnums=1)
_trim = jax.jit(_trimmed, static_argnums=1)


@functools.lru_cache(maxsize=256)
def _compiled(function: Callable[..., Any], trace: Trace, with_command_buffers: bool) -> Callable[..., list[Any]]:
    """`function(trace, inputs, count, ...)` under a `jit` of its own, whose executables are freed with it."""
    options = COMMAND_BUFFERS if with_command_buffers else None
    return jax.jit(functools.partial(function, trace), static_argnums=1, compiler_options=options)


@functools.lru_cache(maxsize=256)
def _largest_array(trace: Trace) -> int:
    """The most elements that one sample has in any array."""

    def within(jaxpr: Any) -> int:
        sizes = [1]
        for equation in jaxpr.eqns:
            sizes += [math.prod(getattr(each.aval, "shape", ())) for each in equation.outvars]
            sizes += [within(inner) for inner in jaxprs_in_params(equation.params)]
        return max(sizes)

    columns = [math.prod(leaf.shape) for leaf in trace.signature.leaves if leaf.length is not None]
    return max([within(opened(trace.jaxpr)), *columns])


def chunk_size(trace: Trace, count: int, available: Sequence[Any]) -> int:
    """The least of 1, 4, 16 ... 1024, 2048, 4096 ... that holds a device's share of the batch, if memory allows."""
    limits = _LIMITS_ON_CPU if available[0].platform == "cpu" else _LIMITS_ELSEWHERE
    most = min(limits.elements // _largest_array(trace), limits.samples)
    share = max(count / len(available), min(count, _LEAST_SHARE))
    size = 1
    while size < share:
        larger = size * (4 if size < _SMALL_CHUNK else 2)
        if larger > most:
            break
        size = larger
    return size


def run(trace: Trace, inputs: Sequence[Any], count: int) -> list[Any]:
    """NumPy's arrays are spread over the devices. If there are JAX arrays, the results stay on their device."""
    inputs = transfer.compact(inputs)
    holders = transfer.holders(inputs)
    with transfer.computing(inputs) as available:
        with_command_buffers = uses_command_buffers() and available[0] in resources.nvidia_devices()
        if len(holders) > 1 or not count:
            results = _compiled(mapped, trace, with_command_buffers)(transfer.counted(inputs), count)
            return results if holders else [np.asarray(each) for each in results]
        size = chunk_size(trace, count, available)
        input_shapes = _input_shapes(trace, inputs, size)
        kernel = _compiled(_on_every_sample, trace, with_command_buffers)

        def run_chunk(given: list[Any], samples: int) -> list[Any]:
            if _shapes_of(given) != input_shapes:
                given = _pad(given, input_shapes)
            results = kernel(given, size, np.int64(samples))
            result_shapes = tuple(trace.shapes(inputs, samples))
            return results if _shapes_of(results) == result_shapes else _trim(results, result_shapes)

        return transfer.in_chunks(run_chunk, inputs, count, size, available)


def _shapes_of(arrays: Sequence[Any]) -> Shapes:
    return tuple(each.shape for each in arrays)
