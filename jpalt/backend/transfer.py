"""Takes a batch to the devices a chunk at a time, and brings back the results that belong on the host."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import forks
from jpalt.backend.chunks import joined, map_chunks, slices
from jpalt.backend.jax_internals import outside_any_trace
from jpalt.backend.resources import devices
from jpalt.backend.scope import float64
from jpalt.base.errors import InputError

_moved = 0
_counting = threading.Lock()


class DeviceError(OSError):
    """An accelerator or its driver could not do what was asked."""


def bytes_moved() -> int:
    """What kernels have sent to devices and fetched from them so far. The lanes back end moves nothing."""
    return _moved


def counted(arrays: list[Any]) -> list[Any]:
    """Add the host's arrays among these to `bytes_moved`."""
    global _moved
    with _counting:
        _moved += sum(each.nbytes for each in arrays if isinstance(each, np.ndarray))
    return arrays


def holders(inputs: Sequence[Any]) -> list[Any]:
    """The devices that hold the JAX arrays among the inputs."""
    return list({device for each in inputs if isinstance(each, jax.Array) for device in each.devices()})


def compact(inputs: Sequence[Any]) -> list[Any]:
    """The inputs, with one sample in place of any that NumPy has broadcast to the whole batch."""
    return [x[:1] if isinstance(x, np.ndarray) and not x.strides[0] else x for x in inputs]


def like(inputs: Sequence[Any], results: list[np.ndarray]) -> list[Any]:
    """Results from the host, as JAX arrays on the inputs' device if any of the inputs is one."""
    placed = [each for each in inputs if not isinstance(each, np.ndarray)]
    if not placed:
        return results
    device = next((each.device for each in placed if each.committed), None)
    with float64(), jax.transfer_guard("allow"):
        return jax.device_put(results, device)


@contextlib.contextmanager
def computing(inputs: Sequence[Any]) -> Iterator[list[Any]]:
    """The context for a kernel's run. It gives the devices to use: those of the inputs, or else all."""
    forks.require_xla()
    placed = holders(inputs)
    available = placed or devices()
    with float64(), jax.transfer_guard("allow"), outside_any_trace(), contextlib.ExitStack() as stack:
        if len(placed) < 2 and not jax.sharding.get_abstract_mesh().empty:
            # Under the caller's mesh, JAX would refuse a chunk that is on only one of its devices.
            stack.enter_context(jax.set_mesh(None))
        for device in available:
            if not _has_float64(device):
                raise InputError(
                    f"jpalt computes in float64, which the device {device} ({device.device_kind}) does not have. "
                    "Set JAX_PLATFORMS=cpu to run on the processor."
                )
        try:
            yield available
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises the second after a first success
            _explain(error, available[0])
            raise


@functools.cache
def _has_float64(device: Any) -> bool:
    if device.platform == "cpu":
        return True
    # The first number is too large for single precision, and the second too close to 1.
    large = 1e300
    above_one = 1 + 2.0**-52
    try:
        return bool(np.asarray(jax.device_put(np.float64(large), device) * above_one) == large * above_one)
    except RuntimeError:
        return False


def _explain(error: Exception, device: Any) -> None:
    """Raise a failure that the user can do something about as an error which a command prints without a traceback."""
    message = str(error).strip().partition("\n")[0]
    if "RESOURCE_EXHAUSTED" in message or "OUT_OF_MEMORY" in message:
        raise MemoryError(
            f"The device {device} ({device.device_kind}) has too little free memory. Stop other programs "
            "that use it, give fewer samples at a time, or set XLA_PYTHON_CLIENT_PREALLOCATE=false. "
            f"XLA said: {message}"
        ) from error
    if "CUDA_ERROR" in message:
        raise DeviceError(
            f"The device {device} ({device.device_kind}) failed: {message.removesuffix('.')}. "
            "`jpalt benchmark` shows which settings work on it."
        ) from error


def in_chunks(
    run_chunk: Callable[[list[Any], int], list[Any]],
    inputs: Sequence[Any],
    count: int,
    size: int,
    available: Sequence[Any],
) -> list[Any]:
    """`run_chunk(inputs, samples)` on chunks of `size` samples, which go to the available devices in turn.

    If there are JAX arrays among the inputs, the results stay on their device.
    """
    stays = bool(holders(inputs))
    # What all samples share crosses to each device once.
    shared: dict[Any, list[Any]] = {}

    def on_device(chunk: slice, device: Any) -> list[Any]:
        if device not in shared:
            shared[device] = jax.device_put(counted([x if len(x) == 1 else None for x in inputs]), device)
        own = [None if len(x) == 1 else x for x in inputs]
        if size < count:
            own = jax.tree.map(lambda x: x[chunk], own)
        pairs = zip(shared[device], jax.device_put(counted(own), device), strict=True)
        return [second if first is None else first for first, second in pairs]

    def work(chunk: slice) -> list[Any]:
        device = available[chunk.start // size % len(available)]
        with jax.transfer_guard("allow"), jax.default_device(None):
            results = run_chunk(on_device(chunk, device), chunk.stop - chunk.start)
            # Waiting brings a failure out here, where it can be explained.
            return jax.block_until_ready(results) if stays else counted([np.asarray(each) for each in results])

    if not stays:
        results = joined(map_chunks(work, count, size, "samples"))
        return [each if each.flags.writeable else each.copy() for each in results]
    chunks = [work(chunk) for chunk in slices(0, count, size)]
    return chunks[0] if len(chunks) == 1 else [jnp.concatenate(parts) for parts in zip(*chunks, strict=True)]
