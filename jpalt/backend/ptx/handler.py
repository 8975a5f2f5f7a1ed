"""The handler for an NVIDIA GPU, which puts one launch on XLA's stream and returns without waiting for it."""

from __future__ import annotations

import threading
from typing import NamedTuple

from jpalt.backend.lanes.foreign import layout
from jpalt.backend.lanes.foreign.handler import Execution, Handler
from jpalt.backend.lanes.foreign.routine import Routine
from jpalt.backend.ptx.driver import OTHERWISE

# The driver's functions that the handler calls. Each is found in a variable of that name, with this prefix.
DRIVER_FUNCTIONS = ("cuLaunchKernel", "cuGetErrorName")
PREFIX = "address_of_"
# A launch takes 4,096 bytes of arguments.
_MOST_WORDS = 512
_MESSAGE_BYTES = 256
_handler: Handler | None = None
_making = threading.Lock()


class Grid(NamedTuple):
    """The settings of a call."""

    blocks: int
    threads: int


_GRID = layout.words("Grid", **dict.fromkeys(Grid._fields, "i64"))


def handler() -> Handler:
    """The one handler of this process."""
    global _handler
    with _making:
        if _handler is None:
            variables = [PREFIX + name for name in DRIVER_FUNCTIONS]
            _handler = Handler("jpalt_ptx", "CUDA", [_execute(), _append()], variables)
        return _handler


def _execute() -> Execution:
    code = Execution()
    stream = code.field(code.demand(code.api, layout.STREAM_GET, ctx=code.context), layout.STREAM_GET, "stream")
    words = code.variable(f"[{_MOST_WORDS} x i64]")
    code.write_words(words)
    # The driver wants the address of each argument, and has copied them all when it returns.
    addresses = code.variable(f"[{_MOST_WORDS} x ptr]")
    with code.repeat(code.word_count) as index:
        code.do(f"store ptr {code.element('i64', words, index)}, ptr {code.element('ptr', addresses, index)}")
    blocks = code.let(f"trunc i64 {code.field(code.settings, _GRID, 'blocks')} to i32")
    threads = code.let(f"trunc i64 {code.field(code.settings, _GRID, 'threads')} to i32")
    # The stream says which device it is for.
    status = _call_driver(
        code,
        "cuLaunchKernel",
        f"ptr {code.kernel}, i32 {blocks}, i32 1, i32 1, i32 {threads}, i32 1, i32 1, i32 0, "
        f"ptr {stream}, ptr {addresses}, ptr null",
    )
    with code.when(f"ne i32 {status}, 0"):
        code.fail(code.api, layout.INTERNAL, _message(code, status))
    code.leave("null")
    return code


def _call_driver(code: Routine, name: str, arguments: str) -> str:
    function = code.let(f"load ptr, ptr @{PREFIX}{name}")
    return code.let(f"call i32 {function}({arguments})")


def _message(code: Routine, status: str) -> str:
    """The address of a sentence with the driver's name for an error."""
    name = code.variable("ptr")
    with code.when(f"ne i32 {_call_driver(code, 'cuGetErrorName', f'i32 {status}, ptr {name}')}, 0"):
        code.do(f"store ptr {code.string('an unknown CUDA_ERROR')}, ptr {name}")
    message = code.variable(f"[{_MESSAGE_BYTES} x i8]")
    last = code.element("i8", message, _MESSAGE_BYTES - 1)
    parts = [
        code.string("jpalt could not launch its kernel: "),
        code.let(f"load ptr, ptr {name}"),
        code.string(f". {OTHERWISE}"),
    ]
    end = message
    for part in parts:
        end = code.let(f"call ptr @append(ptr {end}, ptr {part}, ptr {last})")
    return message


def _append() -> Routine:
    """Copies a C string to `end`, as far as it fits before `last`. Returns the new end, where it has put a zero."""
    code = Routine("ptr @append(ptr %end, ptr %text, ptr %last)")
    with code.repeat(_MESSAGE_BYTES) as index:
        place = code.element("i8", "%end", index)
        character = code.item("i8", "%text", index)
        is_full = code.let(f"icmp eq ptr {place}, %last")
        written = code.let(f"select i1 {is_full}, i8 0, i8 {character}")
        code.do(f"store i8 {written}, ptr {place}")
        with code.when(f"eq i8 {written}, 0"):
            code.leave(place)
    return code
