"""From LLVM's text to a function of this process, for this processor."""

from __future__ import annotations

import contextlib
import functools
import itertools
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm

from jpalt.backend.choice import compiling
from jpalt.backend.lanes.instructions import Code
from jpalt.base import cache

# Without a frame pointer, LLVM cannot align the stack, and half of the spilled vectors straddle two cache lines.
# Without the widths, it splits vectors in two on some processors that have AVX-512.
ATTRIBUTES = 'nounwind "frame-pointer"="all" "prefer-vector-width"="512" "min-legal-vector-width"="512"'
if sys.platform == "win32":
    # The linker there may put a function's constants more than 2 GB from its code, so addresses need all 64 bits.
    # With this code model llvmlite writes such addresses, in an ELF object.
    _ADDRESSING = {"reloc": "static", "codemodel": "jitdefault"}
else:
    _ADDRESSING = {"reloc": "pic", "codemodel": "small"}
# The bits that make a processor treat subnormal numbers as zero: in x86's MXCSR, "flush to zero" for results and
# "denormals are zero" for operands, and in ARM's FPCR one for both.
_X86_FLUSH_BITS = 1 << 15 | 1 << 6
_ARM_FLUSH_BIT = 1 << 24
_one_at_a_time = threading.Lock()
_numbers = itertools.count()


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    @property
    def lanes(self) -> int:
        """Two vectors' worth or more, so that there is other work to do while one waits for a result."""
        return 16 if "+avx512f" in self.features.split(",") else 8

    @property
    def fuses(self) -> bool:
        """Whether it has a fused multiply-add."""
        return "+fma" in self.features.split(",") or self.is_arm

    @property
    def is_arm(self) -> bool:
        return self.triple.startswith(("aarch64", "arm64"))


@functools.cache
def host() -> Processor:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # the system does not tell, so LLVM goes by the processor's name
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


@contextlib.contextmanager
def subnormals_as_zero(code: Code) -> Iterator[None]:
    """XLA runs in this mode on a CPU, so an answer is the same under a caller's `jit`. It is quicker too."""
    if host().triple.startswith("x86_64"):
        saved = code.variable("i32")
        changed = code.variable("i32")
        code.call("void", "llvm.x86.sse.stmxcsr", f"ptr {saved}")
        mode = code.let(f"load i32, ptr {saved}")
        code.do(f"store i32 {code.let(f'or i32 {mode}, {_X86_FLUSH_BITS}')}, ptr {changed}")
        code.call("void", "llvm.x86.sse.ldmxcsr", f"ptr {changed}")
        yield
        code.call("void", "llvm.x86.sse.ldmxcsr", f"ptr {saved}")
    elif host().is_arm:
        saved = code.call("i64", "llvm.aarch64.get.fpcr")
        code.call("void", "llvm.aarch64.set.fpcr", "i64 " + code.let(f"or i64 {saved}, {_ARM_FLUSH_BIT}"))
        yield
        code.call("void", "llvm.aarch64.set.fpcr", f"i64 {saved}")
    else:
        yield


def _target(processor: Processor, hasty: bool = False) -> Any:
    target = llvm.Target.from_triple(processor.triple)
    return target.create_target_machine(processor.name, processor.features, opt=0 if hasty else 2, **_ADDRESSING)


def object_code(text: str, processor: Processor, hasty: bool = False) -> bytes:
    """The graph has been optimised already, so LLVM only chooses instructions and registers.

    `hasty` code takes a fraction of the time to make, runs slower, and gives the same bits.
    """
    with (
        _one_at_a_time,
        _target(processor, hasty) as target,
        llvm.create_context() as context,
        llvm.parse_assembly(text, context) as module,
    ):
        module.triple = target.triple
        module.data_layout = str(target.target_data)
        module.verify()
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(0)))
        return bytes(target.emit_object(module))


class Library:
    """A module's code, linked into this process. It is unloaded when this object is freed.

    Raises `CompilerError` if LLVM cannot compile or link it.
    """

    def __init__(self, text: str, exported: Sequence[str], hasty: bool) -> None:
        with compiling():
            builder = llvm.JITLibraryBuilder().add_object_img(_cached_object_code(text, hasty)).add_current_process()
            for name in exported:
                builder.export_symbol(name)
            with _one_at_a_time:
                self._linked = builder.link(_linker(), f"library{next(_numbers)}")

    def address(self, name: str) -> int:
        return int(self._linked[name])


def _cached_object_code(text: str, hasty: bool) -> bytes:
    key = f"{llvmlite.__version__} {host()} {_ADDRESSING} {hasty}\n{text}"
    compiled = cache.load(key)
    if compiled is None:
        compiled = object_code(text, host(), hasty)
        cache.store(key, compiled)
    return compiled


@functools.cache
def _linker() -> Any:
    # JITLink puts a function's constants within reach of its code. It does not serve Windows.
    return llvm.create_lljit_compiler(_target(host()), use_jit_link=sys.platform != "win32")
