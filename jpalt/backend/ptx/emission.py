"""The LLVM module that runs a kernel on a GPU, with a thread for each sample.

Its body is the scalar code that `lanes` writes. The GPU itself masks the threads of a warp that leave a loop early,
so there are no vectors, no masks and no packing here. Threads share nothing that they write.

Each parameter of the entry point has eight bytes, and is named by a kind and a number:

| Kind | Number | Parameter |
|---|---|---|
| samples | 0 | The number of samples |
| input | An input's position | Its address |
| stride | An input's position | The elements from one of its samples to the next, or 0 if all share it |
| output | A result's position | Its address |
| count | A result's position | The elements that one of its samples has |
| workspace | 0 | The address of `Emitted.workspace_bytes` for each thread of the grid |
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jpalt.backend.lanes import transposing
from jpalt.backend.lanes.body import Body
from jpalt.backend.lanes.graph import Node
from jpalt.backend.lanes.instructions import Code, type_of
from jpalt.backend.lanes.memory import WORD_BYTES, External, Memory, Stage, outside_type
from jpalt.backend.lanes.schedule import Schedule
from jpalt.backend.tracing import Leaf

ENTRY = "run"
# A thread's arrays are best in local memory, which the GPU interleaves so that a warp's loads are coalesced. But the
# driver reserves that for every thread that the device could hold, some 270,000 on an H100, and outside XLA's pool.
# So arrays of more bytes than this go to a workspace, which XLA allocates for only the threads that are launched.
_MOST_LOCAL_BYTES = 8192
# A GPU has a cache for what a kernel never writes, which LLVM uses for inputs that are marked in this way.
_PARAMETER_TYPES = {"input": "ptr noalias readonly", "output": "ptr noalias", "workspace": "ptr noalias"}


class Emitted(NamedTuple):
    """A module, and what its caller must provide."""

    text: str
    parameters: list[tuple[str, int]]  # the kind and the number of each
    workspace_bytes: int  # for each thread


def emit(schedule: Schedule, leaves: Sequence[Leaf], tables: Sequence[np.ndarray]) -> Emitted:
    return _Emitter(schedule, leaves, tables).module()


class _Emitter:
    def __init__(self, schedule: Schedule, leaves: Sequence[Leaf], tables: Sequence[np.ndarray]) -> None:
        self.schedule = schedule
        self.leaves = leaves
        self.tables = tables
        self.code = Code()
        self.memory = Memory(self.code, lanes=1)
        # Splitting loops hides a CPU's latencies. A GPU hides them by running other warps.
        self.body = Body(schedule, self.memory, varying=set(), has_fma=True, splits_loops=False)
        self.parameters: dict[tuple[str, int], str] = {}  # with the register of each
        self.definitions: list[str] = []

    def parameter(self, kind: str, number: int = 0) -> str:
        return self.parameters.setdefault((kind, number), f"%{kind}{number}")

    def module(self) -> Emitted:
        code = self.code
        thread, thread_count = self._place_in_grid()
        before_samples = code.gap()
        # In this grid-stride loop any grid covers any batch. Usually each thread takes one turn.
        with code.repeat(start=thread, stop=self.parameter("samples"), step=thread_count) as sample:
            self.memory.stage = Stage(frame="", head=code.gap())
            for node in self.schedule.nodes:
                if node.op == "table":
                    self.body.places[node] = self._table(node)
                elif node.op == "input":
                    self.body.places[node] = self._input(node, sample)
            self.body.write(None)
            self._write_outputs(sample)
        # There is only one stage, so nothing is in a frame.
        scratch_bytes, _ = self.memory.allocate()
        with code.within(before_samples):
            workspace_bytes = self._find_scratch(scratch_bytes, thread)

        declared = [f"{_PARAMETER_TYPES.get(kind, 'i64')} {name}" for (kind, _), name in self.parameters.items()]
        signature = f"define ptx_kernel void @{ENTRY}({', '.join(declared)}) nounwind {{"
        parts = [*self.definitions, *code.declarations.values(), signature, code.text(), "ret void }"]
        return Emitted(text="\n".join(parts), parameters=list(self.parameters), workspace_bytes=workspace_bytes)

    def _place_in_grid(self) -> tuple[str, str]:
        """The registers with this thread's number in the whole grid, and with the number of threads in it."""
        code = self.code

        def special_register(name: str) -> str:
            narrow = code.call("i32", f"llvm.nvvm.read.ptx.sreg.{name}.x")
            return code.let(f"zext i32 {narrow} to i64")

        block_size = special_register("ntid")
        before_block = code.let(f"mul i64 {special_register('ctaid')}, {block_size}")
        thread = code.let(f"add i64 {before_block}, {special_register('tid')}")
        return thread, code.let(f"mul i64 {special_register('nctaid')}, {block_size}")

    def _table(self, node: Node) -> External:
        """A table is part of the module, so the driver copies it to the device when it loads the code."""
        content = self.tables[node.value].tobytes()
        name = f"@table{node.value}"
        escaped = "\\" + content.hex("\\")
        self.definitions.append(
            f'{name} = internal addrspace(1) constant [{len(content)} x i8] c"{escaped}", align {WORD_BYTES}'
        )
        address = self.code.let(f"addrspacecast ptr addrspace(1) {name} to ptr")
        return External(node.dtype, stored=node.dtype, address=address, is_aligned=True)

    def _input(self, node: Node, sample: str) -> External:
        position = node.value
        stored = self.leaves[position].dtype
        address = self._part(self.parameter("input", position), stored, self.parameter("stride", position), sample)
        # Were it not known to be aligned, a GPU would load each float a byte at a time.
        return External(node.dtype, stored=stored, address=address, is_aligned=True)

    def _write_outputs(self, sample: str) -> None:
        for number, node in enumerate(self.schedule.outputs):
            if node.op == "empty":
                continue
            count = self.parameter("count", number)
            target = self._part(self.parameter("output", number), node.dtype, count, sample)
            stop = count if node.size > 1 else None
            transposing.from_lane(self.memory, self.body.places[node], lane="0", target=target, start="0", stop=stop)

    def _part(self, array: str, dtype: np.dtype, stride: str, sample: str) -> str:
        """The address of one sample's part of an array."""
        return self.code.element(type_of(outside_type(dtype)), array, self.code.let(f"mul i64 {sample}, {stride}"))

    def _find_scratch(self, size: int, thread: str) -> int:
        """Define the thread's scratch memory. Returns how many of its bytes the caller must provide."""
        code = self.code
        if size <= _MOST_LOCAL_BYTES:
            code.do(f"%scratch = alloca [{size} x i8], align {WORD_BYTES}")
            return 0
        offset = code.let(f"mul i64 {thread}, {size}")
        code.do(f"%scratch = getelementptr i8, ptr {self.parameter('workspace')}, i64 {offset}")
        return size
