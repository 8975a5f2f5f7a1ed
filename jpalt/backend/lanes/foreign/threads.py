"""The handler for the CPU, which shares a batch out between threads of XLA's own pool.

Each thread takes the next task from a counter until none is left. None waits for another, which could block a pool
that is full. Instead the handler gives XLA a future, and the last thread to finish completes it. All that the threads
share is in a workspace, which is one more result of the call, so XLA allocates it and keeps it for long enough.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jpalt.backend.lanes.foreign import layout
from jpalt.backend.lanes.foreign.handler import Buffer, Execution, Handler, Ticket
from jpalt.backend.lanes.foreign.layout import CALL_FRAME
from jpalt.backend.lanes.foreign.routine import Routine

# A kernel's vectors need memory on this boundary.
ALIGNMENT = 64


class Division(NamedTuple):
    """How a batch is divided. Each thread needs `memory_bytes`: first its scratch memory, and then its frames."""

    samples: int
    samples_in_task: int
    threads: int
    scratch_bytes: int
    memory_bytes: int


_DIVISION = layout.words("Division", **dict.fromkeys(Division._fields, "i64"))
# The workspace has this, then the kernel's words, and then each thread's memory.
_JOB = layout.words(
    "Job",
    next_sample="i64",
    started="i64",
    unfinished="i64",
    kernel="ptr",
    division="ptr",
    memory="ptr",
    api="ptr",
    future="ptr",
)
_handler: Handler | None = None
_making = threading.Lock()


def handler() -> Handler:
    """The one handler of this process."""
    global _handler
    with _making:
        if _handler is None:
            _handler = Handler("jpalt_lanes", "cpu", [_execute(), _work()])
        return _handler


def call(
    ticket: Ticket, words: Sequence[int | Buffer], division: Division, operands: Sequence[Any], results: Sequence[Any]
) -> list[Any]:
    """Trace a call of a kernel, with results of these types."""
    # Both the job and the threads' memory may have to move up to the boundary.
    size = _JOB.size + 8 * len(words) + division.threads * division.memory_bytes + 2 * ALIGNMENT
    workspace = jax.ShapeDtypeStruct((size,), np.uint8)
    *found, _ = handler().call(ticket, words, division, [*results, workspace])(*operands)
    return found


def _aligned(code: Routine, pointer: str) -> str:
    address = code.let(f"ptrtoint ptr {pointer} to i64")
    shortfall = code.let(f"and i64 {code.let(f'sub i64 0, {address}')}, {ALIGNMENT - 1}")
    return code.element("i8", pointer, shortfall)


def _execute() -> Execution:
    code = Execution()
    last_result = code.let(f"sub i64 {code.field('%frame', CALL_FRAME, 'rets.size')}, 1")
    job = _aligned(code, code.buffer("rets.rets", last_result))
    words = code.element("i8", job, _JOB.size)
    code.write_words(words)
    threads = code.field(code.settings, _DIVISION, "threads")
    fields = {
        "next_sample": 0,
        "started": 0,
        "unfinished": threads,
        "kernel": code.kernel,
        "division": code.settings,
        "memory": _aligned(code, code.element("i64", words, code.word_count)),
        "api": code.api,
        "future": "null",
    }
    for name, value in fields.items():
        code.set_field(job, _JOB, name, value)
    with code.when(f"sgt i64 {threads}, 1"):
        future = code.field(code.demand(code.api, layout.FUTURE_CREATE), layout.FUTURE_CREATE, "future")
        code.set_field(job, _JOB, "future", future)
        code.set_field("%frame", CALL_FRAME, "future", future)
        with code.repeat(threads, 1):
            _, error = code.ask(code.api, layout.SCHEDULE, ctx=code.context, task="@work", data=job)
            # Without a pool, this thread takes all the tasks.
            with code.when(f"ne ptr {error}, null"):
                code.ask(code.api, layout.ERROR_DESTROY, error=error)
                code.add_atomically(code.place(job, _JOB, "unfinished"), -1)
    code.do(f"call void @work(ptr {job})")
    code.leave("null")
    return code


def _work() -> Routine:
    """One thread's part of a job."""
    code = Routine("void @work(ptr %job)")
    division = code.field("%job", _JOB, "division")
    sizes = {name: code.field(division, _DIVISION, name) for name in Division._fields}
    kernel = code.field("%job", _JOB, "kernel")
    words = code.element("i8", "%job", _JOB.size)
    number = code.add_atomically(code.place("%job", _JOB, "started"), 1)
    offset = code.let(f"mul i64 {number}, {sizes['memory_bytes']}")
    scratch = code.element("i8", code.field("%job", _JOB, "memory"), offset)
    frames = code.element("i8", scratch, sizes["scratch_bytes"])
    with code.forever():
        start = code.add_atomically(code.place("%job", _JOB, "next_sample"), sizes["samples_in_task"])
        with code.when(f"sge i64 {start}, {sizes['samples']}"):
            _finish(code)
        end = code.let(f"add i64 {start}, {sizes['samples_in_task']}")
        is_whole = code.let(f"icmp sle i64 {end}, {sizes['samples']}")
        stop = code.let(f"select i1 {is_whole}, i64 {end}, i64 {sizes['samples']}")
        code.do(f"call void {kernel}(ptr {words}, i64 {start}, i64 {stop}, ptr {scratch}, ptr {frames})")
    return code


def _finish(code: Routine) -> None:
    # These are read first, because XLA may free the job as soon as this thread has signed off.
    api = code.field("%job", _JOB, "api")
    future = code.field("%job", _JOB, "future")
    unfinished = code.add_atomically(code.place("%job", _JOB, "unfinished"), -1)
    with code.when(f"eq i64 {unfinished}, 1"), code.when(f"ne ptr {future}, null"):
        code.ask(api, layout.FUTURE_SET_AVAILABLE, future=future)
    code.leave()
