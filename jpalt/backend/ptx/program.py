"""A kernel's PTX, launched with a thread for each sample on XLA's own stream and buffers."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jpalt.backend import resources, transfer
from jpalt.backend.lanes.foreign.handler import Buffer, Ticket
from jpalt.backend.ptx import driver
from jpalt.backend.ptx.handler import DRIVER_FUNCTIONS, PREFIX, Grid, handler
from jpalt.backend.ptx.kernel import ARCHITECTURES, ENTRY, LEAST_ARCHITECTURE, Address, Kernel
from jpalt.backend.tracing import Trace

# The most that a chunk's inputs and results take on a device.
_MOST_CHUNK_BYTES = 1 << 30
# Fewer samples than this leave most of one device idle, so they are not worth dividing between several.
_LEAST_SHARE = 1 << 12


class Program:
    """Raises `UnsupportedError` if the trace is one that XLA should run instead."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self._kernel = Kernel(trace)
        self.any_length = self._kernel.any_length
        # XLA has only the call to compile, so each size of chunk gets its own and none is padded.
        self._run_chunk = jax.jit(self._launch, static_argnums=1)

    def run(self, inputs: Sequence[Any], count: int) -> list[Any]:
        """NumPy's arrays are spread over the devices. If there are JAX arrays, the results stay on their device."""
        if not count:
            empty = [np.empty(each.shape, each.dtype) for each in self._result_types(inputs, count)]
            return transfer.like(inputs, empty)
        inputs = transfer.compact(inputs)
        with transfer.computing(inputs) as available:
            share = max(math.ceil(count / len(available)), _LEAST_SHARE)
            size = min(share, max(_MOST_CHUNK_BYTES // self._bytes_of_a_sample(inputs), 1))
            return transfer.in_chunks(self._run_chunk, inputs, count, size, available)

    def call(self, inputs: Sequence[Any], count: int, keep_alive: Callable[[object], None]) -> list[Any]:
        """The results for traced arrays, as a foreign call."""
        keep_alive(self._ticket)
        return self._launch(inputs, count)

    def _result_types(self, inputs: Sequence[Any], count: int) -> list[Any]:
        pairs = zip(self.trace.shapes(inputs, count), self.trace.results, strict=True)
        return [jax.ShapeDtypeStruct(shape, leaf.dtype) for shape, leaf in pairs]

    def _bytes_of_a_sample(self, inputs: Sequence[Any]) -> int:
        arrays = [*(each for each in inputs if len(each) > 1), *self._result_types(inputs, 1)]
        return max(sum(math.prod(each.shape[1:]) * each.dtype.itemsize for each in arrays), 1)

    def _launch(self, inputs: Sequence[Any], count: int) -> list[Any]:
        launch = self._kernel.launch([each.shape for each in inputs], count)
        results = self._result_types(inputs, count)
        workspace = jax.ShapeDtypeStruct((launch.workspace_bytes,), np.uint8)

        def word(argument: int | Address) -> int | Buffer:
            if not isinstance(argument, Address):
                return argument
            if argument.kind == "workspace":
                return Buffer(is_result=True, position=len(results))
            return Buffer(is_result=argument.kind == "output", position=argument.position)

        words = [word(each) for each in launch.arguments]
        grid = Grid(blocks=launch.blocks, threads=launch.threads)
        call = handler().call(self._ticket, words, grid, [*results, workspace] if launch.workspace_bytes else results)
        return list(call(*self._kernel.padded(inputs))[: len(results)])

    @functools.cached_property
    def _ticket(self) -> Ticket:
        """Load the kernel, written for the oldest of this machine's devices. The driver adapts it to the others."""
        devices = resources.nvidia_devices()
        if not devices:
            # The program is being compiled ahead of time for another machine, and cannot be run in this process.
            return handler().enrol(self._kernel.text(ARCHITECTURES[-1]), kernel=0, owner=None)
        installed = driver.installed()
        architecture = min(installed.architecture(each.local_hardware_id) for each in devices)
        if architecture < LEAST_ARCHITECTURE:
            raise transfer.DeviceError(
                f"A GPU here has compute capability {architecture / 10}, but JPALT_BACKEND=ptx needs "
                f"{LEAST_ARCHITECTURE / 10} or more. {driver.OTHERWISE}"
            )
        for name in DRIVER_FUNCTIONS:
            handler().assign(PREFIX + name, installed.address(name))
        text = self._kernel.text(architecture)
        loaded = driver.LoadedKernel(installed, text, ENTRY)
        return handler().enrol(text, loaded.handle, owner=loaded)
