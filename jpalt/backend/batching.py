"""`batched`: one sample's kernel as a function of a batch, on whichever back end suits."""

from __future__ import annotations

import contextlib
import functools
import gc
import importlib
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import jax_internals, meshes, xla
from jpalt.backend.choice import CompilerError, abandon_llvm, chosen_backend, compiling
from jpalt.backend.jax_internals import Destination, is_tracer
from jpalt.backend.scope import float64
from jpalt.backend.tracing import Signature, Trace, described, is_tracing, traced

_log = logging.getLogger("jpalt.backend")
# Each has a class `Program`. They are imported when first needed, because they load LLVM.
_PROGRAM_MODULES = {"lanes": "jpalt.backend.lanes.program", "ptx": "jpalt.backend.ptx.program"}


class Program(Protocol):
    """A kernel as jpalt's own machine code. Its inputs have `count` samples or 1 on their first axis."""

    trace: Trace
    # Whether it also serves the signatures that differ from its own only in the number of rows.
    any_length: bool

    def run(self, inputs: Sequence[Any], count: int) -> list[Any]:
        """The results for concrete arrays."""

    def call(self, inputs: Sequence[Any], count: int, keep_alive: Callable[[object], None]) -> list[Any]:
        """The results for traced arrays, as a foreign call in the program that XLA is about to compile."""


class Batched:
    """What `batched` returns. It keeps the traces and the machine code of one kernel."""

    def __init__(self, kernel: Callable[..., Any], static: tuple[Any, ...]) -> None:
        self._kernel = functools.partial(kernel, *static)
        self._name = getattr(kernel, "__qualname__", repr(kernel))
        self._traces: dict[Signature, Trace] = {}
        self._programs: dict[tuple[str, Any], Program | None] = {}
        self._lock = threading.RLock()

    def __call__(self, *arguments: Any) -> Any:
        inputs, signature, count = described(arguments)
        is_concrete = isinstance(count, int) and not is_tracing() and not any(map(is_tracer, _of_jax(inputs)))
        if is_concrete:
            trace, results = self.run(signature, inputs, count)
            return trace.structure.unflatten(results)
        trace = self.trace(signature)
        has_symbolic_shape = not all(isinstance(size, int) for each in inputs for size in each.shape)
        with float64():
            if is_tracing() or has_symbolic_shape:
                results = xla.mapped(trace, inputs, count)
            else:
                results = _batched.bind(*inputs, kernel=self, signature=signature, count=count)
        return trace.structure.unflatten(results)

    def backend(self, *arguments: Any) -> str:
        """The back end that these arguments would run on: "lanes", "xla" or "ptx"."""
        inputs, signature, _ = described(arguments)
        device = _device_kind(inputs)
        return "xla" if self.program(signature, device) is None else chosen_backend(device)

    def trace(self, signature: Signature) -> Trace:
        with self._lock:
            if signature not in self._traces:
                self._traces[signature] = traced(self._kernel, signature)
            return self._traces[signature]

    def program(self, signature: Signature, device: str | None) -> Program | None:
        """The kernel for a kind of device, or None if XLA is to run it."""
        backend = chosen_backend(device)
        if backend == "xla":
            return None
        with contextlib.suppress(KeyError):
            return self._programs[backend, signature]
        with self._lock:
            if (backend, signature) not in self._programs:
                program = self._programs.get((backend, signature.for_any_length()))
                program = program or self._translated(backend, signature)
                self._programs[backend, signature] = program
                if program is not None and program.any_length:
                    self._programs[backend, signature.for_any_length()] = program
            return self._programs[backend, signature]

    def _translated(self, backend: str, signature: Signature) -> Program | None:
        from jpalt.backend.lanes.graph import UnsupportedError

        with _without_collection():
            trace = self.trace(signature)
            try:
                with compiling(UnsupportedError):
                    return importlib.import_module(_PROGRAM_MODULES[backend]).Program(trace)
            except UnsupportedError as reason:
                _log.info("%s runs through XLA, because it holds %s.", self._name, reason)
            except CompilerError as error:
                abandon_llvm(error)
        return None

    def run(self, signature: Signature, inputs: Sequence[Any], count: int) -> tuple[Trace, list[Any]]:
        """The trace that describes the results for concrete arrays, and those results."""
        program = self.program(signature, _device_kind(inputs))
        if program is not None:
            try:
                return program.trace, program.run(inputs, count)
            except CompilerError as error:
                abandon_llvm(error)
        trace = self.trace(signature)
        return trace, xla.run(trace, inputs, count)


@functools.lru_cache(maxsize=256)
def batched(kernel: Callable[..., Any], *static: Any) -> Batched:
    """`kernel(*static, *arguments)` for each sample of a batch.

    Every leaf of the arguments has the samples on its first axis. One of length 1 there, or a plain number, is shared.
    Every leaf of the result has the samples on its first axis: NumPy for NumPy, JAX arrays on their own device for
    JAX arrays, and traced for traced arguments. Derivatives are those of the kernel under `vmap`.
    """
    return Batched(kernel, static)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects that all live on, and the collector would spend a sixth of the time on them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _of_jax(inputs: Sequence[Any]) -> list[Any]:
    """The inputs that are not NumPy's. Asking `isinstance` about `jax.Array` is slow."""
    return [each for each in inputs if not isinstance(each, np.ndarray)]


def _device_kind(inputs: Sequence[Any]) -> str | None:
    """The platform of the device that holds the JAX arrays, or "several". It is None if there are no such arrays."""
    found = {device for each in _of_jax(inputs) for device in each.devices()}
    if len(found) > 1:
        return "several"
    return found.pop().platform if found else None


# The rest of this module makes a batch a primitive of JAX, so that it stays one step under `jit` and `vmap`.


def _run(*inputs: Any, kernel: Batched, signature: Signature, count: int) -> list[Any]:
    with float64(), jax.transfer_guard("allow"):
        _, results = kernel.run(signature, [jnp.asarray(each) for each in inputs], count)
        return [jnp.asarray(each) for each in results]


def _result_types(*inputs: Any, kernel: Batched, signature: Signature, count: int) -> list[Any]:
    trace = kernel.trace(signature)
    pairs = zip(trace.shapes(inputs, count), trace.results, strict=True)
    return [jax_internals.array_type(shape, leaf.dtype, inputs) for shape, leaf in pairs]


def _meaning(*inputs: Any, kernel: Batched, signature: Signature, count: int) -> list[Any]:
    return xla.mapped(kernel.trace(signature), inputs, count)


def _under_vmap(inputs: Sequence[Any], axes: Sequence[int | None], count: int, **options: Any) -> list[Any]:
    """A mapped axis is only more samples."""
    copies = next(array.shape[axis] for array, axis in zip(inputs, axes, strict=True) if axis is not None)

    def merged(array: Any, axis: int | None) -> Any:
        if axis is None and array.shape[0] == 1:
            return array
        array = array[None] if axis is None else jnp.moveaxis(array, axis, 0)
        sample_shape = array.shape[2:]
        return jnp.broadcast_to(array, (copies, count, *sample_shape)).reshape(copies * count, *sample_shape)

    results = _batched.bind(*map(merged, inputs, axes), count=copies * count, **options)
    return [each.reshape(copies, count, *each.shape[1:]) for each in results]


def _compiled(
    device: str | None, destination: Destination, *inputs: Any, kernel: Batched, signature: Signature, count: int
) -> list[Any]:
    """What XLA compiles for a batch: a call of jpalt's own code where there is any, and else the kernel itself."""
    devices = destination.device_count
    mesh = meshes.mesh_of(inputs)
    # XLA cannot divide a foreign call between devices. With a mesh that is done here, if the shares are equal.
    can_divide = devices == 1 or (mesh.size == devices and mesh.are_all_axes_auto and count % devices == 0)
    # An export must run without this process.
    may_call = device is not None and count > 0 and can_divide and not destination.is_exported
    program = kernel.program(signature, device) if may_call else None
    if program is not None:

        def call(*share: Any) -> list[Any]:
            return program.call(share, count // devices, destination.keep_alive)

        try:
            return call(*inputs) if devices == 1 else meshes.on_each_device(call, inputs, mesh)
        except CompilerError as error:
            abandon_llvm(error)
    return xla.mapped(kernel.trace(signature), inputs, count, packed=True)


_batched = jax_internals.define_primitive(
    "batched", run=_run, result_types=_result_types, meaning=_meaning, mapped=_under_vmap
)
for _platform in (None, "cpu", "cuda"):
    jax_internals.define_lowering(_batched, functools.partial(_compiled, _platform), _platform)
