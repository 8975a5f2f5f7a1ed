"""LLVM's text for a small function that reads structures and calls XLA."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from jpalt.backend.lanes.foreign import layout
from jpalt.backend.lanes.foreign.layout import Structure
from jpalt.backend.lanes.instructions import Code


class Routine(Code):
    """One function, whose `head` is such as `ptr @execute(ptr %frame)`. A value is its name in LLVM's text."""

    def __init__(self, head: str) -> None:
        super().__init__()
        self._head = head
        self._result = head.split()[0]
        self._texts: list[str] = []

    def definition(self) -> str:
        return "\n".join([*self._texts, f"define {self._head} nounwind {{", self.text(), "unreachable", "}"])

    def leave(self, value: str = "") -> None:
        """Return from the function."""
        self.do(f"ret {self._result} {value}")
        self.begin(self.fresh())

    @contextlib.contextmanager
    def when(self, test: str) -> Iterator[None]:
        """What is written within runs only if a comparison such as `eq i64 %a, 0` holds."""
        end = self.fresh()
        self.go_on_if(self.let(f"icmp {test}"), end)
        yield
        self.fall_into(end)

    @contextlib.contextmanager
    def forever(self) -> Iterator[None]:
        """A loop that only `leave` ends."""
        top = self.fall_into(self.fresh())
        yield
        self.jump(top)
        self.begin(self.fresh())

    def place(self, pointer: str, structure: Structure, name: str) -> str:
        """The address of a field."""
        return self.element("i8", pointer, structure.fields[name].offset)

    def field(self, pointer: str, structure: Structure, name: str) -> str:
        return self.let(f"load {structure.fields[name].type}, ptr {self.place(pointer, structure, name)}")

    def set_field(self, pointer: str, structure: Structure, name: str, value: Any) -> None:
        self.do(f"store {structure.fields[name].type} {value}, ptr {self.place(pointer, structure, name)}")

    def item(self, type_: str, array: str, index: Any) -> str:
        return self.let(f"load {type_}, ptr {self.element(type_, array, index)}")

    def add_atomically(self, place: str, amount: Any) -> str:
        """Add to a word that other threads add to. Returns what it held before."""
        return self.let(f"atomicrmw add ptr {place}, i64 {amount} acq_rel")

    def string(self, text: str) -> str:
        """The address of a C string."""
        name = f"@{self._head.partition('@')[2].partition('(')[0]}.text{len(self._texts)}"
        content = text.encode() + b"\0"
        escaped = "".join(f"\\{byte:02X}" for byte in content)
        self._texts.append(f'{name} = private constant [{len(content)} x i8] c"{escaped}"')
        return name

    def ask(self, api: str, request: Structure, **fields: Any) -> tuple[str, str]:
        """Call the function of XLA that takes this structure. Returns the structure, and XLA's error or null."""
        arguments = self.variable(f"[{request.size // 8} x i64]")
        for word in range(request.size // 8):
            self.do(f"store i64 {0 if word else request.size}, ptr {self.element('i64', arguments, word)}")
        for name, value in fields.items():
            self.set_field(arguments, request, name, value)
        function = self.field(api, layout.API, request.name.removesuffix("_Args"))
        if request is layout.ERROR_DESTROY:
            self.do(f"call void {function}(ptr {arguments})")
            return arguments, "null"
        return arguments, self.let(f"call ptr {function}(ptr {arguments})")

    def demand(self, api: str, request: Structure, **fields: Any) -> str:
        """As `ask`, but an error ends the handler and goes back to XLA. Returns the structure."""
        arguments, error = self.ask(api, request, **fields)
        with self.when(f"ne ptr {error}, null"):
            self.leave(error)
        return arguments

    def fail(self, api: str, code: int, message: str) -> None:
        """End the handler with an error. `message` is the address of a C string, which XLA copies."""
        _, error = self.ask(api, layout.ERROR_CREATE, message=message, errc=code)
        self.leave(error)
