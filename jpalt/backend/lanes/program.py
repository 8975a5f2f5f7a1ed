"""A kernel's machine code for the CPU, run on NumPy arrays or called from a program that XLA has compiled."""

from __future__ import annotations

import ctypes
import functools
import itertools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import transfer
from jpalt.backend.choice import compiling
from jpalt.backend.chunks import share_out, slices, thread_count, thread_limit
from jpalt.backend.lanes import machine
from jpalt.backend.lanes.emission import MOST_GROUPS, Emitted, emit
from jpalt.backend.lanes.foreign import threads as foreign
from jpalt.backend.lanes.foreign.handler import Buffer, Ticket
from jpalt.backend.lanes.foreign.threads import ALIGNMENT, Division
from jpalt.backend.lanes.graph import FLOAT
from jpalt.backend.lanes.schedule import Schedule
from jpalt.backend.lanes.translation import USUAL_ROWS, translate
from jpalt.backend.resources import core_count
from jpalt.backend.tracing import Trace

# Work is counted in operations on one sample. This much is worth starting a thread for.
_LEAST_TASK = 5e6
# A thread takes on this much at a time, so that the threads end together and Ctrl-C is soon noticed.
_USUAL_TASK = 1e8
# A task may grow to this, if it would otherwise not fill a block.
_LARGEST_TASK = 1e9
# What LLVM spends on a node of the graph.
_COMPILING_A_NODE = 2e5
# How many times as long an operation takes when a sample has no others beside it in the lanes.
_COST_OF_RUNNING_ALONE = 4
# The frames of a block. The larger it is, the less its last stragglers matter.
_BLOCK_BYTES = 1 << 20
# Floats between the results that share memory. Without them, the results of 2^n samples would all compete for the
# same lines of the cache.
_STAGGER = 72
# Memory that has been used before has its pages already, so a task leaves it here unless it is very large.
_spare_memory: list[np.ndarray] = []
_MOST_SPARE_BYTES = 16 * _BLOCK_BYTES
# run(words, start, stop, scratch, frames). Calling it releases the GIL.
_RUN = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)


class _Variant:
    """The code in which each lane has its own values of the inputs in `own`, and all lanes share the others."""

    def __init__(self, own: frozenset[int], emitted: Emitted, hasty: bool) -> None:
        self.own = own
        self.emitted = emitted
        self._library = machine.Library(emitted.text, ["run"], hasty)
        self.run = _RUN(self._library.address("run"))

    @functools.cached_property
    def ticket(self) -> Ticket:
        return foreign.handler().enrol(self.emitted.text, self._library.address("run"), self._library)


class _Plan(NamedTuple):
    """How to run one batch. `numbers` has the kernel's words that are no addresses, by their kind and position."""

    division: Division
    numbers: dict[str, Any]

    def words(self, emitted: Emitted, **addresses: Any) -> list[Any]:
        known = self.numbers | addresses
        return [known[kind][position] for kind, position in emitted.words]


class Program:
    """A trace's graph, compiled anew for each choice of the inputs that are shared.

    Raises `UnsupportedError` if the trace holds something that has no translation.
    """

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self._leaves = trace.signature.leaves
        self._lanes = machine.host().lanes
        self._by_rows = trace.signature.is_long
        graph, outputs, self.any_length = translate(trace, self._lanes if self._by_rows else 0)
        self._schedule = Schedule(outputs)
        self._tables = graph.tables
        self._table_addresses = [each.ctypes.data for each in self._tables]
        self._usual_work = self._schedule.work(None) + 1
        self._read = sorted(node.value for node in self._schedule.nodes if node.op == "input")
        self._variants: dict[frozenset[int], _Variant] = {}
        self._hasty_variant: _Variant | None = None
        self._work_of_stand_ins = 0.0
        self._lock = threading.RLock()

    def run(self, inputs: Sequence[Any], count: int) -> list[Any]:
        """The results for concrete arrays. They are JAX arrays if any of the inputs is."""
        results = self._empty_results(inputs, count)
        if count:
            self._fill(results, transfer.compact([np.asarray(each) for each in inputs]), count)
        return transfer.like(inputs, results)

    def call(self, inputs: Sequence[Any], count: int, keep_alive: Callable[[object], None]) -> list[Any]:
        """The results for traced arrays, as a foreign call."""
        variant = self._variant(self._own(inputs))
        keep_alive(variant.ticket)
        given = {position: self._padded(position, inputs[position], variant, jnp) for position in self._read}
        strides = {n: math.prod(each.shape[1:]) * each.dtype.itemsize for n, each in given.items()}
        pairs = zip(self.trace.shapes(inputs, count), self.trace.results, strict=True)
        results = [jax.ShapeDtypeStruct(shape, leaf.dtype) for shape, leaf in pairs]
        # The executable may be run from any thread, so it does not matter whether this one is within a chunk.
        plan = self._plan(variant, given, strides, results, count, self._work(inputs), thread_limit)
        # The tables are operands too, so that the executable has its own.
        words = plan.words(
            variant.emitted,
            input={position: Buffer(is_result=False, position=n) for n, position in enumerate(given)},
            table=[Buffer(is_result=False, position=len(given) + n) for n in range(len(self._tables))],
            output=[Buffer(is_result=True, position=n) for n in range(len(results))],
        )
        return foreign.call(variant.ticket, words, plan.division, [*given.values(), *self._tables], results)

    def _empty_results(self, inputs: Sequence[Any], count: int) -> list[np.ndarray]:
        """The floats that a sample has one of share a block, because NumPy asks for huge pages only for large ones."""
        dtypes = [each.dtype for each in self.trace.results]
        wanted = list(zip(self.trace.shapes(inputs, count), dtypes, strict=True))
        one_float = ((count,), FLOAT)
        floats = iter(np.empty((wanted.count(one_float), count + _STAGGER))[:, :count])
        return [next(floats) if each == one_float else np.empty(*each) for each in wanted]

    def _fill(self, results: Sequence[np.ndarray], inputs: Sequence[np.ndarray], count: int) -> None:
        work = self._work(inputs)
        variant = self._variant_or_stand_in(self._own(inputs), count * work)
        given = {n: _side_by_side(self._padded(n, inputs[n], variant, np)) for n in self._read}
        strides = {n: each.strides[0] for n, each in given.items()}
        plan = self._plan(variant, given, strides, results, count, work, thread_count)
        words = plan.words(
            variant.emitted,
            input={n: each.ctypes.data for n, each in given.items()},
            table=self._table_addresses,
            output=[each.ctypes.data for each in results],
        )
        run_task = functools.partial(_run_task, variant, np.array(words, np.int64), plan.division)
        tasks = slices(0, count, plan.division.samples_in_task)
        if len(tasks) == 1:
            run_task(tasks[0])
        else:
            share_out(run_task, tasks, plan.division.threads)

    def _own(self, inputs: Sequence[Any]) -> frozenset[int]:
        """The inputs that each lane has to itself. With rows in the lanes, there is only one sample at a time."""
        return frozenset() if self._by_rows else frozenset(n for n in self._read if len(inputs[n]) > 1)

    def _work(self, inputs: Sequence[Any]) -> float:
        """A guess at the operations on one sample."""
        rows = max((inputs[n].shape[1] for n in self._read if self._leaves[n].length is not None), default=0)
        return self._usual_work * max(rows / USUAL_ROWS, 1)

    def _variant(self, own: frozenset[int]) -> _Variant:
        with self._lock:
            if own not in self._variants:
                self._variants[own] = self._compile(own, hasty=False)
            return self._variants[own]

    def _variant_or_stand_in(self, own: frozenset[int], work: float) -> _Variant:
        """The variant for these inputs, or a stand-in until the work done so far would have paid for compiling it.

        A stand-in gives the same bits. It is hasty code for one sample at a time, or for a lone sample a batch's code.
        """
        with self._lock:
            if own in self._variants or (own and self._hasty_variant is None):
                return self._variant(own)
            self._work_of_stand_ins += work
            if self._work_of_stand_ins > _COMPILING_A_NODE * len(self._schedule.nodes):
                return self._variant(own)
            if not own and self._variants:
                return next(iter(self._variants.values()))
            if self._hasty_variant is None:
                self._hasty_variant = self._compile(frozenset(), hasty=True)
            return self._hasty_variant

    def _compile(self, own: frozenset[int], hasty: bool) -> _Variant:
        with compiling():
            return _Variant(own, emit(self._schedule, self._leaves, set(own), self._lanes), hasty)

    def _padded(self, position: int, array: Any, variant: _Variant, library: Any) -> Any:
        """An input with the zeros that the kernel expects after its rows. It adds those of its own inputs itself."""
        leaf = self._leaves[position]
        if leaf.length is None or self.any_length or position in variant.own:
            return array
        zeros = library.zeros((len(array), leaf.shape[0] - array.shape[1], *leaf.shape[1:]), leaf.dtype)
        return library.concatenate([array, zeros], 1)

    def _plan(
        self,
        variant: _Variant,
        given: Mapping[int, Any],
        strides: Mapping[int, int],
        results: Sequence[Any],
        count: int,
        work: float,
        allowed_threads: Callable[[], int],
    ) -> _Plan:
        emitted = variant.emitted
        sizes = {n: math.prod(each.shape[1:]) for n, each in given.items()}
        # A frame ends with a tile for the rows of each ragged input that the lanes own.
        rooms = {n: sizes[n] if self.any_length else math.prod(self._leaves[n].shape) for n in emitted.tiles}
        tile_bytes = (8 * self._lanes * rooms[n] for n in emitted.tiles)
        *tile_offsets, frame_bytes = itertools.accumulate(tile_bytes, initial=emitted.frame_bytes)

        group = self._lanes if variant.own else 1
        if not variant.own and not self._by_rows:
            work *= _COST_OF_RUNNING_ALONE
        useful_threads = min(int(count * work / _LEAST_TASK), math.ceil(count / group))
        threads = min(allowed_threads(), core_count(), useful_threads) if useful_threads > 1 else 1
        most_in_block = min(_BLOCK_BYTES // max(frame_bytes, 1), MOST_GROUPS) if emitted.packs else 1
        in_task, in_block = _group_counts(math.ceil(count / group), group * work, max(most_in_block, 1), threads)

        division = Division(
            samples=count,
            samples_in_task=in_task * group,
            threads=threads,
            scratch_bytes=emitted.scratch_bytes,
            memory_bytes=_rounded_up(emitted.scratch_bytes + in_block * frame_bytes),
        )
        numbers = {
            "stride": {n: strides[n] if len(each) > 1 else 0 for n, each in given.items()},
            "count": [each.size // count for each in results],
            "groups": [in_block],
            "frame": [frame_bytes],
            "tile": tile_offsets,
            "size": sizes,
            "room": rooms,
        }
        return _Plan(division, numbers)


def _group_counts(groups: int, work_of_group: float, most_in_block: int, threads: int) -> tuple[int, int]:
    """The groups of samples in a task and in a block. Threads get equally many tasks, and a task has equal blocks."""
    to_fill_a_block = min(most_in_block, int(_LARGEST_TASK / work_of_group))
    most_in_task = max(int(_USUAL_TASK / work_of_group), to_fill_a_block, 1)
    tasks = threads * math.ceil(groups / (most_in_task * threads))
    in_task = math.ceil(groups / tasks)
    blocks = math.ceil(in_task / most_in_block)
    return in_task, math.ceil(in_task / blocks)


def _side_by_side(array: np.ndarray) -> np.ndarray:
    """An input with no gaps between the elements of a sample. Those between samples do not matter."""
    return array if array[:1].flags.c_contiguous else np.ascontiguousarray(array)


def _run_task(variant: _Variant, words: np.ndarray, division: Division, samples: slice) -> None:
    memory = _memory(division.memory_bytes + ALIGNMENT)
    scratch = _rounded_up(memory.ctypes.data)
    variant.run(words.ctypes.data, samples.start, samples.stop, scratch, scratch + division.scratch_bytes)
    if len(memory) <= _MOST_SPARE_BYTES:
        _spare_memory.append(memory)


def _rounded_up(size: int) -> int:
    return size + -size % ALIGNMENT


def _memory(size: int) -> np.ndarray:
    try:
        memory = _spare_memory.pop()
    except IndexError:
        return np.empty(size, np.uint8)
    return memory if len(memory) >= size else np.empty(size, np.uint8)
