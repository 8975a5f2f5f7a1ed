"""The part of a handler that is the same for every device: which kernel a call means, and how long that must last.

A call names its kernel by a digest of the kernel's text, so an executable that was saved or cached can only ever run
the code that it was made for. The digests are in a list of entries, each with a count of its users. Python is one
user, while it has the kernel. Each executable is another: XLA calls `instantiate` when it builds one, and `release`
when it destroys it, which is never while it runs. An entry's code is freed once its count is 0, where it then stays.
"""

from __future__ import annotations

import ctypes
import hashlib
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jpalt.backend.choice import compiling
from jpalt.backend.lanes import machine
from jpalt.backend.lanes.foreign import layout
from jpalt.backend.lanes.foreign.layout import CALL_FRAME
from jpalt.backend.lanes.foreign.routine import Routine

_DIGEST = dict.fromkeys(["digest0", "digest1", "digest2", "digest3"], "i64")
_ENTRY = layout.words("Entry", **_DIGEST, kernel="ptr", users="i64", next="ptr")
# A call's one attribute is an array. It has this header, then a source and a value for each word that the kernel
# takes, then the settings of the handler's own kind of device.
_HEADER = layout.words("Header", **_DIGEST, word_count="i64")
_CONSTANT, _OPERAND, _RESULT = range(3)
_UNKNOWN_KERNEL = (
    "This executable calls a kernel of jpalt that this process does not have. To load an executable that another "
    "process saved, first lower the same function here, with the same versions and the same kind of processor. For one "
    "that runs anywhere, use jax.export, or compile it with JPALT_BACKEND=xla."
)
_OF_AN_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
# XLA keeps a handler's address for good, even if Ctrl-C stops Python from learning that it was registered.
_never_unloaded: list[machine.Library] = []
_allocate = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_size_t)(("PyMem_RawMalloc", ctypes.pythonapi))


class Buffer(NamedTuple):
    """The address of one of a call's operands or results, which is known only when it runs."""

    is_result: bool
    position: int


class Ticket:
    """Python's claim on a kernel. Executables can be built for that kernel as long as this object exists."""

    def __init__(self, digest: Sequence[int] = ()) -> None:
        self.digest = digest

    def __reduce__(self) -> tuple[Any, ...]:
        """JAX pickles this with a saved executable, but a claim means nothing in another process."""
        return tuple, ()


class Execution(Routine):
    """The function that XLA calls to run a kernel. It begins by finding the values that every device needs."""

    def __init__(self) -> None:
        super().__init__("ptr @execute(ptr %frame)")
        self.api = _begin(self)
        self.context = self.field("%frame", CALL_FRAME, "ctx")
        state = self.demand(
            self.api, layout.STATE_GET, ctx=self.context, stage=layout.INSTANTIATE_STAGE, type_id="@type_id"
        )
        self.kernel = self.field(self.field(state, layout.STATE_GET, "state"), _ENTRY, "kernel")
        header = _header(self)
        self.word_count = self.field(header, _HEADER, "word_count")
        self._sources = self.element("i8", header, _HEADER.size)
        self.settings = self.element("[2 x i64]", self._sources, self.word_count)

    def buffer(self, kind: str, position: str) -> str:
        """The address of the data of a buffer in one of the frame's lists."""
        return self.field(self.item("ptr", self.field("%frame", CALL_FRAME, kind), position), layout.BUFFER, "data")

    def write_words(self, words: str) -> None:
        """Fill an array with the words that the kernel takes."""
        with self.repeat(self.word_count) as index:
            pair = self.element("[2 x i64]", self._sources, index)
            source = self.item("i64", pair, 0)
            value = self.item("i64", pair, 1)
            word = self.element("i64", words, index)
            self.do(f"store i64 {value}, ptr {word}")
            for code, field in ((_OPERAND, "args.args"), (_RESULT, "rets.rets")):
                with self.when(f"eq i64 {source}, {code}"):
                    self.do(f"store ptr {self.buffer(field, value)}, ptr {word}")


def _begin(code: Routine) -> str:
    """Answer XLA's question about the handler's version, if that is why it calls. Returns the address of its API."""
    api = code.field("%frame", CALL_FRAME, "api")
    extension = code.field("%frame", CALL_FRAME, "extension_start")
    with code.when(f"ne ptr {extension}, null"):
        kind = code.field(extension, layout.EXTENSION, "extension_base.type")
        with code.when(f"eq i32 {kind}, {layout.METADATA_EXTENSION}"):
            metadata = code.field(extension, layout.EXTENSION, "metadata")
            # Minor versions only add to the interface, so XLA's own is as true an answer as any.
            minor_version = code.field(api, layout.API, "api_version.minor_version")
            code.set_field(metadata, layout.METADATA, "api_version.major_version", layout.MAJOR_VERSION)
            code.set_field(metadata, layout.METADATA, "api_version.minor_version", minor_version)
            code.set_field(metadata, layout.METADATA, "traits", 0)
            code.leave("null")
    return api


def _header(code: Routine) -> str:
    attribute = code.item("ptr", code.field("%frame", CALL_FRAME, "attrs.attrs"), 0)
    return code.field(attribute, layout.ARRAY, "data")


def _instantiate() -> Routine:
    """Makes a new executable a user of the entry with its digest, and gives XLA that entry to keep."""
    code = Routine("ptr @instantiate(ptr %frame)")
    api = _begin(code)
    header = _header(code)
    current = code.variable("ptr")
    code.do(f"store ptr {code.let('load atomic ptr, ptr @newest acquire, align 8')}, ptr {current}")
    with code.forever():
        entry = code.let(f"load ptr, ptr {current}")
        with code.when(f"eq ptr {entry}, null"):
            code.fail(api, layout.NOT_FOUND, code.string(_UNKNOWN_KERNEL))
        difference = "0"
        for part in _DIGEST:
            bits = code.let(f"xor i64 {code.field(entry, _ENTRY, part)}, {code.field(header, _HEADER, part)}")
            difference = code.let(f"or i64 {difference}, {bits}")
        with code.when(f"eq i64 {difference}, 0"), code.when(f"ne i64 {code.let(f'call i64 @use(ptr {entry})')}, 0"):
            context = code.field("%frame", CALL_FRAME, "ctx")
            _, error = code.ask(
                api, layout.STATE_SET, ctx=context, stage=layout.INSTANTIATE_STAGE, type_id="@type_id", state=entry
            )
            with code.when(f"ne ptr {error}, null"):
                code.do(f"call void @release(ptr {entry})")
            code.leave(error)
        code.do(f"store ptr {code.field(entry, _ENTRY, 'next')}, ptr {current}")
    return code


def _use() -> Routine:
    """Adds a user to an entry and returns 1, unless it has none left, for then its code may be gone."""
    code = Routine("i64 @use(ptr %subject)")
    place = code.place("%subject", _ENTRY, "users")
    with code.forever():
        users = code.let(f"load atomic i64, ptr {place} acquire, align 8")
        with code.when(f"eq i64 {users}, 0"):
            code.leave("0")
        more = code.let(f"add i64 {users}, 1")
        attempt = code.let(f"cmpxchg ptr {place}, i64 {users}, i64 {more} acq_rel acquire")
        with code.when(f"eq i1 {code.let(f'extractvalue {{i64, i1}} {attempt}, 1')}, true"):
            code.leave("1")
    return code


def _release() -> Routine:
    code = Routine("void @release(ptr %subject)")
    code.add_atomically(code.place("%subject", _ENTRY, "users"), -1)
    code.leave()
    return code


def _publish() -> Routine:
    """Puts an entry at the head of the list, so that a thread which finds it there sees all of it."""
    code = Routine("void @publish(ptr %subject)")
    code.set_field("%subject", _ENTRY, "next", code.let("load ptr, ptr @newest"))
    code.do("store atomic ptr %subject, ptr @newest release, align 8")
    code.leave()
    return code


_GLOBALS = f"""
@newest = internal global ptr null
@type_id = global i64 0
@type_info = global {{i64, ptr, ptr}} {{i64 {layout.TYPE_INFO.size}, ptr null, ptr @release}}
"""


class Handler:
    """A target of `jax.ffi.ffi_call` on one platform.

    `routines` are an `Execution` and what that calls. They may read pointers that `assign` puts in `variables`.
    """

    def __init__(self, target: str, platform: str, routines: Sequence[Routine], variables: Sequence[str] = ()) -> None:
        every = [_instantiate(), _use(), _release(), _publish(), *routines]
        pointers = [f"@{name} = global ptr null" for name in variables]
        text = "\n".join([_GLOBALS, *pointers, *(each.definition() for each in every)])
        exported = ["instantiate", "execute", "release", "publish", "type_id", "type_info", *variables]
        self._library = machine.Library(text, exported, hasty=True)
        _never_unloaded.append(self._library)
        self._target = target
        self._release = _OF_AN_ENTRY(self._library.address("release"))
        self._publish = _OF_AN_ENTRY(self._library.address("publish"))
        self._publishing = threading.Lock()
        # By the address of its entry, what keeps each kernel's code in memory.
        self._owners: dict[int, object] = {}

        def capsules(*names: str) -> Any:
            return {name: jax.ffi.pycapsule(self._library.address(name)) for name in names}

        with compiling():
            jax.ffi.register_ffi_type(target, capsules("type_id", "type_info"), platform=platform)
            jax.ffi.register_ffi_target(target, capsules("instantiate", "execute"), platform=platform)

    def assign(self, variable: str, address: int) -> None:
        ctypes.c_void_p.from_address(self._library.address(variable)).value = address

    def enrol(self, text: str, kernel: int, owner: object) -> Ticket:
        """Make known a kernel with this text. `kernel` is its address or handle, which is valid while `owner` lives."""
        self._free_unused()
        digest = np.frombuffer(hashlib.sha256(text.encode()).digest(), np.int64).tolist()
        # XLA's threads may walk the list at any time, even after the interpreter has ended, so an entry is never freed.
        entry = _allocate(_ENTRY.size)
        fields = dict(zip(_DIGEST, digest, strict=True)) | {"kernel": kernel, "users": 1}
        for name, value in fields.items():
            _field(entry, name).value = value
        self._owners[entry] = owner
        with self._publishing:
            self._publish(entry)
        ticket = Ticket(digest)
        weakref.finalize(ticket, self._withdraw, entry).atexit = False
        return ticket

    def _withdraw(self, entry: int) -> None:
        self._release(entry)
        self._free_unused()

    def _free_unused(self) -> None:
        for entry in list(self._owners):
            if _field(entry, "users").value == 0:
                self._owners.pop(entry, None)

    def call(
        self, ticket: Ticket, words: Sequence[int | Buffer], settings: Sequence[int], results: Sequence[Any]
    ) -> Callable[..., Sequence[Any]]:
        """A function of the operands, which traces a call of a kernel with these words and types of results."""
        plan = [*ticket.digest, len(words)]
        for word in words:
            if isinstance(word, Buffer):
                plan += [_RESULT if word.is_result else _OPERAND, word.position]
            else:
                plan += [_CONSTANT, word]
        attribute = np.array([*plan, *settings], np.int64)
        return lambda *operands: jax.ffi.ffi_call(self._target, list(results))(*operands, plan=attribute)


def _field(entry: int, name: str) -> ctypes.c_int64:
    return ctypes.c_int64.from_address(entry + _ENTRY.fields[name].offset)
