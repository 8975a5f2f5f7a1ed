"""`batched`: one sample's kernel as a function of a batch, on whichever back end suits."""

from __future__ import annotations

import contextlib
import functools
import gc
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jpalt.backend import foreign_call, primitives, xla
from jpalt.backend.choice import CompilerError, abandon_lanes, chosen_backend
from jpalt.backend.chunks import float64, slices
from jpalt.backend.tracing import Signature, Trace, described, is_tracing, traced

if TYPE_CHECKING:
    from jpalt.backend.lanes.program import Program

_log = logging.getLogger("jpalt.backend")
_COMPARED_AT_ONCE = 1 << 16


class Batched:
    """What `batched` returns. It keeps the traces and the machine code of one kernel."""

    def __init__(self, kernel: Callable[..., Any], static: tuple[Any, ...]) -> None:
        self._kernel, self._name = functools.partial(kernel, *static), getattr(kernel, "__qualname__", repr(kernel))
        self._traces: dict[Signature, Trace] = {}
        self._programs: dict[Any, Program | None] = {}
        self._lock = threading.RLock()

    def __call__(self, *arguments: Any) -> Any:
        inputs, signature, count = described(arguments)
        is_traced = is_tracing() or any(isinstance(each, jax.core.Tracer) for each in _of_jax(inputs))
        if isinstance(count, int) and not is_traced:
            trace, results = self.run(signature, inputs, count)
            return trace.structure.unflatten(results)
        trace = self.trace(signature)
        with float64():
            if is_tracing() or not all(isinstance(n, int) for each in inputs for n in each.shape):
                return trace.structure.unflatten(xla.mapped(trace, inputs, count))
            return trace.structure.unflatten(_batched.bind(*inputs, kernel=self, signature=signature, count=count))

    def backend(self, *arguments: Any) -> str:
        """ "lanes" or "xla": the back end that these arguments would run on."""
        inputs, signature, _ = described(arguments)
        return "xla" if self.program(signature, _device_kind(inputs)) is None else "lanes"

    def trace(self, signature: Signature) -> Trace:
        with self._lock:
            if signature not in self._traces:
                self._traces[signature] = traced(self._kernel, signature)
            return self._traces[signature]

    def program(self, signature: Signature, device: str | None) -> Program | None:
        """The kernel for the lanes back end, or None if XLA is to run it."""
        if chosen_backend(device) != "lanes":
            return None
        with contextlib.suppress(KeyError):
            return self._programs[signature]
        from jpalt.backend.lanes.graph import UnsupportedError

        try:
            from jpalt.backend.lanes.program import Program
        except (ImportError, OSError) as error:  # llvmlite's own library does not load
            abandon_lanes(error)
            return None

        with self._lock:
            for key in (signature, signature.for_any_length()):
                if key in self._programs:
                    return self._programs.setdefault(signature, self._programs[key])
            try:
                with _without_collection():
                    program = Program(self.trace(signature))
            except UnsupportedError as reason:
                _log.info("%s runs through XLA, because it holds %s.", self._name, reason)
                program = None
            self._programs[signature.for_any_length() if program and program.any_length else signature] = program
            return program

    def run(self, signature: Signature, inputs: Sequence[Any], count: int) -> tuple[Trace, list[Any]]:
        """The results for concrete arrays, and the trace that describes them."""
        program = self.program(signature, _device_kind(inputs))
        if program is None:
            return self.trace(signature), xla.run(self.trace(signature), inputs, count)
        trace, placed = program.trace, _of_jax(inputs)
        results = program.empty_results(inputs, count)
        if count:
            try:
                program.run([np.asarray(each) for each in inputs], results, count)
            except CompilerError as error:
                abandon_lanes(error)
                return self.run(signature, inputs, count)
        if not placed:
            return trace, results
        with float64(), jax.transfer_guard("allow"):
            return trace, jax.device_put(results, next((x.device for x in placed if x.committed), None))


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
    """Of the device that holds the JAX arrays, if there are any."""
    found = {device for each in _of_jax(inputs) for device in each.devices()}
    return "several" if len(found) > 1 else found.pop().platform if found else None


def _through_xla(*inputs: Any, kernel: Batched, signature: Signature, count: int, packed: bool = False) -> list[Any]:
    return xla.mapped(kernel.trace(signature), inputs, count, packed)


def _results(*inputs: Any, kernel: Batched, signature: Signature, count: int) -> list[Any]:
    trace = kernel.trace(signature)
    shapes = zip(trace.shapes(inputs, count), trace.results, strict=True)
    return [jax.core.ShapedArray(shape, each.dtype) for shape, each in shapes]


def _run(*inputs: Any, kernel: Batched, signature: Signature, count: int) -> list[Any]:
    with float64(), jax.transfer_guard("allow"):
        return [jnp.asarray(each) for each in kernel.run(signature, list(map(jnp.asarray, inputs)), count)[1]]


def _batch(inputs: Sequence[Any], axes: Sequence[int | None], count: int, **options: Any) -> tuple[Any, list[int]]:
    """A mapped axis is only more samples."""
    copies = next(x.shape[axis] for x, axis in zip(inputs, axes, strict=True) if axis is not None)

    def merged(x: Any, axis: int | None) -> Any:
        if axis is None and x.shape[0] == 1:
            return x
        x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        return jnp.broadcast_to(x, (copies, count, *x.shape[2:])).reshape(copies * count, *x.shape[2:])

    results = _batched.bind(*map(merged, inputs, axes), count=copies * count, **options)
    return [each.reshape(copies, count, *each.shape[1:]) for each in results], [0] * len(results)


def _lower_for_cpu(context: Any, *operands: Any, kernel: Batched, signature: Signature, count: int) -> Any:
    module = context.module_context
    # An export must run without this process, and XLA knows best how to split work between devices.
    is_here = not module.lowering_parameters.for_export and getattr(module.axis_context, "num_devices", 1) == 1
    program = kernel.program(signature, "cpu") if is_here and count and foreign_call.is_available() else None
    if program is None:
        return _lower_to_xla(context, *operands, kernel=kernel, signature=signature, count=count)

    def run(inputs: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> None:
        program.run([each[:1] if _only_repeats(each) else each for each in inputs], results, count)

    outputs = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in context.avals_out]
    return primitives.lowering(lambda *inputs: foreign_call.call(run, inputs, outputs))(context, *operands)


def _only_repeats(array: np.ndarray) -> bool:
    """Whether a large batch has the same bits in every sample, as a broadcast array has after JAX has copied it."""
    if array.size <= _COMPARED_AT_ONCE:
        return False
    bits, width = array.reshape(-1).view(f"u{array.itemsize}"), array[0].size
    later, earlier = bits[width:], bits[:-width]
    return len(array) > 1 and all(
        (later[part] == earlier[part]).all() for part in slices(0, len(later), _COMPARED_AT_ONCE)
    )


_lower_to_xla = primitives.lowering(functools.partial(_through_xla, packed=True))
_batched = Primitive("batched")
_batched.def_impl(_run)
_batched.def_abstract_eval(_results)
primitives.define(_batched, _through_xla, _batch)
mlir.register_lowering(_batched, _lower_to_xla)
mlir.register_lowering(_batched, _lower_for_cpu, platform="cpu")
