"""A kernel's machine code, run on NumPy arrays."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from jpalt.backend.chunks import core_count, share_out, slices, thread_count
from jpalt.backend.lanes import machine
from jpalt.backend.lanes.emission import MOST_GROUPS, Emitted, emit
from jpalt.backend.lanes.graph import FLOAT
from jpalt.backend.lanes.schedule import Schedule
from jpalt.backend.lanes.translation import USUAL_ROWS, translate
from jpalt.backend.tracing import Trace

# The frames of a block. The larger it is, the less its last stragglers matter.
_BLOCK_BYTES = 1 << 20
# In operations on one sample: what is worth starting a thread for, what a thread takes on at a time, and what
# LLVM spends on a node.
_LEAST_TASK, _USUAL_TASK = 5e6, 1e8
_COMPILING_A_NODE = 2e5
_ALIGNMENT = 64
# Memory that has been used before has its pages already.
_spare_memory: list[np.ndarray] = []


class Program:
    """A trace's graph, compiled anew for each choice of the inputs that are shared.

    Raises `UnsupportedError` if the trace holds something that has no translation.
    """

    def __init__(self, trace: Trace) -> None:
        self.trace, self._lanes = trace, machine.host().lanes
        self._by_rows = trace.signature.is_long
        graph, outputs, self.any_length = translate(trace, self._lanes if self._by_rows else 0)
        self._schedule, self._tables = Schedule(outputs), graph.tables
        self._table_addresses = [each.ctypes.data for each in self._tables]
        self._work = self._schedule.work(None) + 1
        self._read = {node.value for node in self._schedule.nodes if node.op == "input"}
        self._compiled: dict[frozenset[int] | None, tuple[Emitted, machine.Function]] = {}
        self._lock, self._stand_in_work = threading.Lock(), 0.0

    def _code(self, own: frozenset[int], work: float) -> tuple[frozenset[int], Emitted, machine.Function]:
        """Code that lets the lanes own these inputs, or a stand-in until that would have paid for itself.

        A stand-in gives the same bits. It is hasty code for one sample at a time, or for a lone sample a batch's code.
        """
        with self._lock:
            key: frozenset[int] | None = own
            if own not in self._compiled and (not own or None in self._compiled):
                self._stand_in_work += work
                stand_in = None if own else next(filter(None, self._compiled), None)
                key = own if self._stand_in_work > _COMPILING_A_NODE * len(self._schedule.nodes) else stand_in
            if key not in self._compiled:
                emitted = emit(self._schedule, self.trace.signature.leaves, set(key or ()), self._lanes)
                self._compiled[key] = emitted, machine.Function(emitted.text, hasty=key is None)
            return key or frozenset(), *self._compiled[key]

    def empty_results(self, inputs: Sequence[np.ndarray], count: int) -> list[np.ndarray]:
        """The floats that a sample has one of share a block, because NumPy asks for huge pages only for large ones."""
        wanted = list(zip(self.trace.shapes(inputs, count), (each.dtype for each in self.trace.results), strict=True))
        # Staggered, or with a batch of 2^n samples they would all compete for the same lines of the cache.
        floats = iter(np.empty((wanted.count(((count,), FLOAT)), count + 72))[:, :count])
        return [next(floats) if each == ((count,), FLOAT) else np.empty(*each) for each in wanted]

    def run(self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray], count: int) -> None:
        """Fill `outputs`, which are contiguous. Each input has `count` samples or 1 on its first axis."""
        own = frozenset(n for n in self._read if len(inputs[n]) > 1 and inputs[n].strides[0] and not self._by_rows)
        leaves = self.trace.signature.leaves
        rows = max((inputs[n].shape[1] for n in self._read if leaves[n].length is not None), default=0)
        work = self._work * max(rows / USUAL_ROWS, 1)
        own, emitted, function = self._code(own, count * work)
        group, work = (self._lanes, work) if own else (1, work if self._by_rows else 4 * work)
        given = {n: self._readable(n, inputs[n], n in own) for n in self._read}
        sizes = {n: math.prod(each.shape[1:]) for n, each in given.items()}
        rooms = {n: sizes[n] if self.any_length else math.prod(leaves[n].shape) for n in emitted.tiles}
        tiles = list(accumulate((8 * self._lanes * rooms[n] for n in emitted.tiles), initial=emitted.frame_bytes))

        useful = int(count * work / _LEAST_TASK) if count > group else 1
        threads = min(thread_count(), core_count(), useful) if useful > 1 else 1
        groups = max(min(_BLOCK_BYTES // max(tiles[-1], 1), MOST_GROUPS), 1) if emitted.packs else 1
        task = min(max(int(_USUAL_TASK / work / group), min(groups, int(10 * _USUAL_TASK / work / group)), 1), count)
        tasks = math.ceil(count / (task * group * threads)) * threads
        task = math.ceil(count / (tasks * group))
        groups = math.ceil(task / math.ceil(task / groups))

        known: dict[str, Any] = {
            "input": {n: each.ctypes.data for n, each in given.items()},
            "stride": {n: each.strides[0] if len(each) > 1 else 0 for n, each in given.items()},
            "output": [each.ctypes.data for each in outputs],
            "count": [each.size // count for each in outputs],
            "table": self._table_addresses,
            "groups": [groups],
            "frame": tiles[-1:],
            "tile": tiles,
            "size": sizes,
            "room": rooms,
        }
        words = np.array([known[kind][n] for kind, n in emitted.words], np.int64)

        def run_task(samples: slice) -> None:
            memory = _memory(emitted.scratch_bytes + groups * tiles[-1] + _ALIGNMENT)
            scratch = -(-memory.ctypes.data // _ALIGNMENT) * _ALIGNMENT
            function.run(words.ctypes.data, samples.start, samples.stop, scratch, scratch + emitted.scratch_bytes)
            if len(memory) <= 16 * _BLOCK_BYTES:
                _spare_memory.append(memory)

        if count <= task * group:
            run_task(slice(0, count))
        else:
            share_out(run_task, slices(0, count, task * group), threads)

    def _readable(self, position: int, array: np.ndarray, is_copied: bool) -> np.ndarray:
        """With each sample's elements side by side, and with the zeros that the kernel expects after its rows."""
        leaf = self.trace.signature.leaves[position]
        if len(array) > 1 and not array.strides[0]:
            array = array[:1]
        if leaf.length is not None and not self.any_length and not is_copied:
            padded = np.zeros((len(array), *leaf.shape), leaf.dtype)
            padded[:, : array.shape[1]] = array
            return padded
        return array if array[:1].flags.c_contiguous else np.ascontiguousarray(array)


def _memory(size: int) -> np.ndarray:
    try:
        memory = _spare_memory.pop()
    except IndexError:
        return np.empty(size, np.uint8)
    return memory if len(memory) >= size else np.empty(size, np.uint8)
