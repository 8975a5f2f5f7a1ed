"""The back end that is complete and runs on any device: `jit` and `vmap`, a chunk at a time."""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params

from jpalt.backend import stragglers
from jpalt.backend.chunks import devices, float64, joined, map_chunks, slices
from jpalt.backend.tracing import Trace
from jpalt.base.errors import InputError

# The most elements in any one array of a chunk, and the most samples in a chunk.
_LIMITS_ON_CPU, _LIMITS_ELSEWHERE = (1 << 20, 1 << 12), (1 << 24, 1 << 18)
_moved, _counting = 0, threading.Lock()


def bytes_moved() -> int:
    """What kernels have sent to devices and fetched from them so far. The lanes back end moves nothing."""
    return _moved


def mapped(trace: Trace, inputs: Sequence[Any], count: Any, packed: bool = False) -> list[Any]:
    """The kernel on every sample, as plain JAX. `packed` spares finished samples, but has no derivatives."""
    results = _on_every_sample(trace, _padded(inputs, _shapes(trace, inputs, count)), count, count if packed else None)
    return _trimmed(results, tuple(trace.shapes(inputs, count)))


def _on_every_sample(trace: Trace, inputs: Sequence[Any], count: Any, wanted: Any) -> list[Any]:
    axes = [None if each.shape[0] == 1 else 0 for each in inputs]
    own = [each[0] if axis is None else each for each, axis in zip(inputs, axes, strict=True)]
    if count == 1:
        return [jnp.asarray(each)[None] for each in jaxpr_as_fun(trace.jaxpr)(*own)]
    if wanted is None or count == 0:
        return jax.vmap(jaxpr_as_fun(trace.jaxpr), axes, axis_size=count)(*own)  # type: ignore[no-any-return]
    return jax.vmap(functools.partial(stragglers.evaluate, trace.jaxpr), [0, *axes])(jnp.arange(count) < wanted, *own)


def _shapes(trace: Trace, inputs: Sequence[Any], count: Any) -> tuple[tuple[int, ...], ...]:
    return tuple(
        (1 if x.shape[0] == 1 else count, *leaf.shape) for x, leaf in zip(inputs, trace.signature.leaves, strict=True)
    )


def _padded(arrays: Sequence[Any], shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """Rows are lengthened with zeros, and a batch with its first sample."""

    def padded(x: Any, shape: tuple[int, ...]) -> Any:
        if x.shape[1:] != shape[1:]:
            x = jnp.pad(x, [(0, 0), *((0, n - m) for n, m in zip(shape[1:], x.shape[1:], strict=True))])
        return x if x.shape == shape else jnp.concatenate([x, jnp.broadcast_to(x[:1], (shape[0] - len(x), *shape[1:]))])

    return list(map(padded, arrays, shapes))


def _trimmed(arrays: Sequence[Any], shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    return [x if x.shape == shape else x[tuple(map(slice, shape))] for x, shape in zip(arrays, shapes, strict=True)]


# Padding and trimming are compiled apart from the kernel, which then serves every size up to its own.
_pad, _trim = jax.jit(_padded, static_argnums=1), jax.jit(_trimmed, static_argnums=1)
_run_chunk = jax.jit(_on_every_sample, static_argnums=(0, 2))
_run_whole = jax.jit(mapped, static_argnums=(0, 2))


@functools.lru_cache(maxsize=256)
def _largest_array(trace: Trace) -> int:
    def within(jaxpr: Any) -> int:
        sizes = [math.prod(getattr(x.aval, "shape", ())) for equation in jaxpr.eqns for x in equation.outvars]
        return max([1, *sizes, *(within(inner) for each in jaxpr.eqns for inner in jaxprs_in_params(each.params))])

    rows = [math.prod(leaf.shape) for leaf in trace.signature.leaves if leaf.length is not None]
    return max([within(trace.jaxpr.jaxpr), *rows])


def chunk_size(trace: Trace, count: int, available: Sequence[Any]) -> int:
    """The least of 1, 4, 16 ... 1024, 2048, 4096 ... that holds a device's share of the batch, if memory allows."""
    elements, samples = _LIMITS_ON_CPU if available[0].platform == "cpu" else _LIMITS_ELSEWHERE
    most, share, size = min(elements // _largest_array(trace), samples), max(count / len(available), min(count, 256)), 1
    while size < share and (larger := size * (4 if size < 1024 else 2)) <= most:
        size = larger
    return size


@functools.cache
def _has_float64(device: Any) -> bool:
    if device.platform == "cpu":
        return True
    try:
        return bool(np.asarray(jax.device_put(np.float64(1e300), device) * (1 + 2.0**-52)) == 1e300 * (1 + 2.0**-52))
    except RuntimeError:
        return False


def _counted(arrays: list[Any]) -> list[Any]:
    global _moved
    with _counting:
        _moved += sum(each.nbytes for each in arrays if isinstance(each, np.ndarray))
    return arrays


def run(trace: Trace, inputs: Sequence[Any], count: int) -> list[Any]:
    """NumPy's arrays are spread over the devices. If there are JAX arrays, the results stay on their device."""
    placed = {device for each in inputs if isinstance(each, jax.Array) for device in each.devices()}
    available = list(placed) or devices()
    inputs = [x[:1] if isinstance(x, np.ndarray) and not x.strides[0] and x.size else x for x in inputs]
    with float64(), jax.transfer_guard("allow"), jax.core.eval_context():
        if lacking := [each for each in available if not _has_float64(each)]:
            raise InputError(
                f"jpalt computes in float64, which the device {lacking[0]} ({lacking[0].device_kind}) does not have. "
                "Set JAX_PLATFORMS=cpu to run on the processor."
            )
        if len(placed) > 1 or not count:
            results = _run_whole(trace, _counted(inputs), count)
            return results if placed else list(map(np.asarray, results))  # type: ignore[no-any-return]
        size = chunk_size(trace, count, available)
        shapes = _shapes(trace, inputs, size)
        shared: dict[Any, list[Any]] = {}

        def work(chunk: slice) -> list[Any]:
            device, wanted = available[chunk.start // size % len(available)], chunk.stop - chunk.start
            with jax.transfer_guard("allow"), jax.default_device(None):
                if device not in shared:
                    shared[device] = jax.device_put(_counted([x if len(x) == 1 else None for x in inputs]), device)
                own = [None if len(x) == 1 else x if wanted == count else x[chunk] for x in inputs]
                parts = zip(shared[device], jax.device_put(_counted(own), device), strict=True)
                given = [second if first is None else first for first, second in parts]
                if any(x.shape != shape for x, shape in zip(given, shapes, strict=True)):
                    given = _pad(given, shapes)
                results, sizes = _run_chunk(trace, given, size, np.int64(wanted)), tuple(trace.shapes(inputs, wanted))
                if any(x.shape != shape for x, shape in zip(results, sizes, strict=True)):
                    results = _trim(results, sizes)
                return results if placed else _counted(list(map(np.asarray, results)))  # type: ignore[no-any-return]

        if not placed:
            return [x if x.flags.writeable else x.copy() for x in joined(map_chunks(work, count, size, "samples"))]
        chunks = list(map(work, slices(0, count, size)))
        return chunks[0] if len(chunks) == 1 else list(map(jnp.concatenate, zip(*chunks, strict=True)))
