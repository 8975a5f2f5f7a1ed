"""A kernel's PTX, and the grid and the arguments that launch it on a batch. Nothing here needs a GPU."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import llvmlite
import llvmlite.binding as llvm

from jpalt.backend.lanes.graph import UnsupportedError
from jpalt.backend.lanes.schedule import Schedule
from jpalt.backend.lanes.translation import translate
from jpalt.backend.ptx.emission import ENTRY, emit
from jpalt.backend.tracing import Trace
from jpalt.base import cache

__all__ = ["ARCHITECTURES", "ENTRY", "LEAST_ARCHITECTURE", "Address", "Kernel", "Launch"]

# Compute capabilities, as 10 major + minor. The driver compiles PTX that was written for its device or an older one.
ARCHITECTURES = (52, 60, 70, 75, 80, 86, 89, 90)
LEAST_ARCHITECTURE = ARCHITECTURES[0]
# PTX 7.8 is the first version that has them all.
_PTX_VERSION = "+ptx78"
_TRIPLE = "nvptx64-nvidia-cuda"
# A launch takes 4,096 bytes of parameters.
_MOST_PARAMETERS = 512
# A block holds its registers until its slowest sample is done, so small ones waste least. With one warp, though, the
# limit on a multiprocessor's blocks would leave half of it empty.
_THREADS_IN_A_BLOCK = 64
_MOST_BLOCKS = 2**31 - 1
# Where threads need a workspace, no more are launched than fit in this, and each takes several samples in turn.
_MOST_WORKSPACE_BYTES = 2**29

_one_at_a_time = threading.Lock()


class Address(NamedTuple):
    """Stands for the address of a buffer, which is known only at the launch."""

    kind: str  # "input", "output" or "workspace"
    position: int


class Launch(NamedTuple):
    """A grid along x, and an argument of eight bytes for each of the entry point's parameters."""

    blocks: int
    threads: int  # in a block
    workspace_bytes: int
    arguments: tuple[int | Address, ...]


class Kernel:
    """A trace as code for a GPU. Raises `UnsupportedError` if it is one that XLA should run instead."""

    def __init__(self, trace: Trace) -> None:
        if trace.signature.is_long:
            raise UnsupportedError("a sample with too many rows for one thread")
        self.trace = trace
        graph, outputs, self.any_length = translate(trace, row_lanes=0)
        self._emitted = emit(Schedule(outputs), trace.signature.leaves, graph.tables)
        if len(self._emitted.parameters) > _MOST_PARAMETERS:
            raise UnsupportedError("more arrays than one launch can take")
        self._texts: dict[int, str] = {}

    def text(self, architecture: int) -> str:
        """The PTX for a device of this compute capability, such as 90 for an H100."""
        if architecture < LEAST_ARCHITECTURE:
            raise ValueError(f"The compute capability must be at least {LEAST_ARCHITECTURE}, but is {architecture}.")
        nearest = max(each for each in ARCHITECTURES if each <= architecture)
        with _one_at_a_time:
            if nearest not in self._texts:
                self._texts[nearest] = _cached_ptx(self._emitted.text, nearest)
            return self._texts[nearest]

    def _padded_shape(self, position: int, shape: Sequence[int]) -> tuple[int, ...]:
        leaf = self.trace.signature.leaves[position]
        return tuple(shape) if leaf.length is None or self.any_length else (shape[0], *leaf.shape)

    def padded(self, inputs: Sequence[Any]) -> list[Any]:
        """The inputs, with the zeros that the kernel expects after their rows."""
        found = []
        for position, array in enumerate(inputs):
            shape = self._padded_shape(position, array.shape)
            widths = [(0, wanted - given) for wanted, given in zip(shape, array.shape, strict=True)]
            found.append(array if shape == array.shape else jnp.pad(array, widths))
        return found

    def launch(self, shapes: Sequence[Sequence[int]], count: int) -> Launch:
        """How to run `count` samples, at least one, whose inputs had these shapes before they were padded."""
        leaves = self.trace.signature.leaves
        inputs = [jax.ShapeDtypeStruct(shape, leaf.dtype) for shape, leaf in zip(shapes, leaves, strict=True)]
        output_shapes = self.trace.shapes(inputs, count)

        def argument(kind: str, number: int) -> int | Address:
            if kind == "samples":
                return count
            if kind == "stride":
                samples, *of_one = self._padded_shape(number, shapes[number])
                return math.prod(of_one) if samples > 1 else 0
            if kind == "count":
                return math.prod(output_shapes[number][1:])
            return Address(kind, number)

        for_a_thread = self._emitted.workspace_bytes
        at_once = min(count, max(_MOST_WORKSPACE_BYTES // for_a_thread, 1)) if for_a_thread else count
        threads = min(_THREADS_IN_A_BLOCK, at_once)
        blocks = min(math.ceil(at_once / threads), _MOST_BLOCKS)
        return Launch(
            blocks=blocks,
            threads=threads,
            workspace_bytes=blocks * threads * for_a_thread,
            arguments=tuple(argument(kind, number) for kind, number in self._emitted.parameters),
        )


def _cached_ptx(module_text: str, architecture: int) -> str:
    key = f"{llvmlite.__version__} {_TRIPLE} {architecture} {_PTX_VERSION}\n{module_text}"
    found = cache.load(key)
    if found is None:
        found = _ptx(module_text, architecture).encode()
        cache.store(key, found)
    return found.decode()


def _ptx(module_text: str, architecture: int) -> str:
    """The graph has been optimised already, and the driver optimises again, so LLVM only chooses instructions."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    with (
        llvm.Target.from_triple(_TRIPLE).create_target_machine(f"sm_{architecture}", _PTX_VERSION, opt=2) as target,
        llvm.create_context() as context,
        llvm.parse_assembly(module_text, context) as module,
    ):
        module.triple = target.triple
        module.data_layout = str(target.target_data)
        module.verify()
        return str(target.emit_assembly(module))
