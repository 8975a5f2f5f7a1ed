"""Executes PTX without a GPU. Each instruction becomes a statement of C, and the threads run one after another.

It knows the instructions that LLVM chooses for our kernels, and refuses any other. It is at least as strict as a GPU:
an access that is misaligned, or outside the memory that the launch names, is a `Fault`. Registers and local memory
start as rubbish. It says nothing about speed, or about threads that communicate, which ours do not.
"""

import ctypes
import functools
import math
import re
import shutil
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

# The C has GCC's extensions, which Clang shares.
COMPILER = None if sys.platform == "win32" else shutil.which("cc")
needs_compiler = pytest.mark.skipif(COMPILER is None, reason="translating PTX needs a C compiler")

_RUNTIME = Path(__file__).with_name("ptx_runtime.h")
# In the order of the runtime's `enum fault`
_FAULTS = (None, "a misaligned access", "an access out of range", "an integer division by zero")
_SPECIAL_REGISTERS = {"%tid.x": "thread", "%ntid.x": "threads", "%ctaid.x": "block", "%nctaid.x": "blocks"}
_TYPE = re.compile(r"pred|[busf](8|16|32|64)")
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_UNSIGNED_RELATIONS = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}
_ROUNDINGS = {"rni": "nearbyint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
# Any other modifier, such as `approx`, `ftz` or `sat`, would change a result in a way that is not translated.
_MODIFIERS = {
    "ld": {"param", "global", "local", "nc", "v2", "v4"},
    "st": {"global", "local", "v2", "v4"},
    "cvta": {"to", "global", "local"},
    "cvt": {"rn", *_ROUNDINGS},
    "setp": {"nan", "num", *_RELATIONS, *_UNSIGNED_RELATIONS, *(f"{each}u" for each in _RELATIONS)},
    "mul": {"rn", "lo", "hi", "wide"},
    "mad": {"lo", "wide"},
    "shf": {"l", "r", "wrap", "clamp"},
    "bra": {"uni"},
    **{name: {"NaN"} for name in ("min", "max")},
    **{name: {"rn"} for name in ("add", "sub", "div", "fma", "rcp", "sqrt")},
}


class Fault(Exception):
    """What would have stopped the kernel on a GPU, or corrupted its memory."""


class Translated:
    """A module with one entry point, compiled for this machine."""

    def __init__(self, ptx):
        ptx = re.sub(r"//.*", "", ptx)
        self.architecture = int(re.search(r"\.target sm_(\d+)", ptx)[1])
        self.entry, parameters = re.search(r"\.entry (\w+)\((.*?)\)", ptx, re.DOTALL).groups()
        self.parameter_count = parameters.count(".param")
        self.local_bytes = sum(map(int, re.findall(r"\.local .*\[(\d+)\]", ptx)))
        self._launch = _compiled(ptx)

    def launch(self, blocks, threads, words, readable=(), writable=()):
        """Run a grid. `words` are the parameters, and the ranges of memory are pairs of an address and a size."""
        assert len(words) == self.parameter_count
        ranges = [(*each, False) for each in readable] + [(*each, True) for each in writable]
        ranges = np.array(ranges, np.uint64).reshape(-1, 3)
        words = np.array(words, np.uint64)
        where = np.zeros(2, np.uint64)
        fault = self._launch(blocks, threads, words.ctypes.data, ranges.ctypes.data, len(ranges), where.ctypes.data)
        if fault:
            raise Fault(f"Thread {where[0]} made {_FAULTS[fault]}, at {where[1]:#x}.")


@functools.cache
def _compiled(ptx):
    source = _Module(ptx).source()
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/kernel.so"
        # Optimising would take far longer than the tests then run.
        options = ["-O0", "-w", "-fwrapv", "-ffp-contract=off", "-shared", "-fPIC", "-pipe", "-include", _RUNTIME]
        subprocess.run([COMPILER, *options, "-xc", "-", "-o", library, "-lm"], input=source.encode(), check=True)
        launch = ctypes.CDLL(library).launch
    size, address = ctypes.c_uint64, ctypes.c_void_p
    launch.argtypes = size, size, address, address, size, address
    return launch


def _width(type_):
    return int(type_[1:])


def _c_name(symbol):
    return re.sub(r"\W", "_", symbol)


class _Module:
    """The translation of one module. A register is a union, of which an instruction reads the member of its type."""

    def __init__(self, ptx):
        self.head, _, entry = ptx.partition(".entry")
        parameters, _, self.body = entry.partition(")")
        self.parameters = re.findall(r"\.param \.[ub]64 .*?(\w+)\s*(?:,|$)", parameters.strip())
        assert len(self.parameters) == parameters.count(".param"), "every parameter must have eight bytes"
        self.symbols = set()
        self.registers = {}

    def source(self):
        lines = []
        tables = re.findall(r"\.global \.align (\d+) \.b8 (\S+)\[(\d+)\](?: = (\{.*?\}))?;", self.head)
        for alignment, name, size, content in tables:
            self.symbols.add(name)
            lines.append(f"static const _Alignas({alignment}) u8 {_c_name(name)}[{size}] = {content or '{0}'};")
        ranges = "".join(f"{{(u64){_c_name(name)}, {size}}}, " for _, name, size, _ in tables)
        lines.append(f"const range tables[] = {{{ranges}{{0}}}};")
        # Braces around a few statements only give their registers a scope. Those around operands stay.
        statements = [each.strip() for each in re.split(r";|(?<=:)\s", self.body)]
        statements = [re.sub(r"^[{}\s]+", "", each) for each in statements]
        code = [self.statement(each) for each in statements if each]
        lines.append("void run_thread(const u64 *parameters, u32 thread, u32 threads, u32 block, u32 blocks) {")
        lines.append(f"reg r[{len(self.registers) + 1}]; memset(r, RUBBISH, sizeof r);")
        return "\n".join([*lines, *code, "}"])

    def statement(self, text):
        if text.endswith(":"):
            return f"{_c_name(text[:-1])}:;"
        if text.startswith((".reg", ".pragma")):
            return ""
        if local := re.fullmatch(r"\.local \.align (\d+) \.b8\s+(\w+)\[(\d+)\]", text):
            alignment, name, size = local.groups()
            self.symbols.add(name)
            return f"_Alignas({alignment}) u8 {name}[{size}]; begin_local({name}, {size});"
        negated, guard, opcode, operands = re.fullmatch(r"(?:@(!?)(\S+)\s+)?(\S+)\s*(.*)", text, re.DOTALL).groups()
        operands = re.findall(r"\{.*?\}|[^,\s]+", operands)
        code = self.instruction(opcode, operands)
        return f"if ({negated}{self.read(guard, 'pred')}) {{ {code} }}" if guard else code

    def register(self, name):
        return f"r[{self.registers.setdefault(name, len(self.registers))}]"

    def read(self, operand, type_):
        if operand in _SPECIAL_REGISTERS:
            return _SPECIAL_REGISTERS[operand]
        if operand in self.symbols:
            return f"(u64){_c_name(operand)}"
        if not re.match(r"[-\d]", operand):
            return f"{self.register(operand)}.{type_}"
        is_float = operand[:2] in ("0d", "0f")
        bits = int(operand[2:], 16) if is_float else int(operand.removesuffix("U"), 0) % 2**64
        if type_ == "pred":
            return str(bits & 1)
        if type_[0] != "f":
            return f"({type_}){bits}ull"
        (number,) = struct.unpack("d" if type_ == "f64" else "f", bits.to_bytes(_width(type_) // 8, "little"))
        return f"({type_})({number.hex()})" if math.isfinite(number) else f"(reg){{.u64 = {bits}ull}}.{type_}"

    def write(self, operand, type_, expression):
        return f"{self.register(operand)}.{type_} = {expression};"

    def write_extended(self, operand, type_, expression):
        """Loads and conversions extend an integer to the width of its register."""
        return self.write(operand, type_ if type_[0] == "f" else "u64", f"({type_})({expression})")

    def instruction(self, opcode, operands):
        name, *suffixes = opcode.split(".")
        types = [each for each in suffixes if _TYPE.fullmatch(each)]
        modifiers = [each for each in suffixes if each not in types]
        if not set(modifiers) <= _MODIFIERS.get(name, set()):
            raise NotImplementedError(opcode)
        if name == "ret":
            return "return;"
        if name == "bra":
            return f"goto {_c_name(operands[0])};"
        if name in ("ld", "st"):
            return self.access(name, modifiers, types[0], operands)
        if name == "cvt":
            return self.conversion(modifiers, *types, *operands)
        (type_,) = types
        target, *sources = operands
        if name == "mov" and "{" in target + sources[0]:
            return self.repacking(type_, target, sources[0])
        if name in ("mov", "cvta"):
            return self.write(target, type_, self.read(sources[0], type_))
        if name == "selp":
            if_true, if_false = (self.read(each, type_) for each in sources[:2])
            return self.write(target, type_, f"{self.read(sources[2], 'pred')} ? {if_true} : {if_false}")
        if name == "setp":
            return self.write(target, "pred", self.comparison(*modifiers, type_, *sources))
        if type_[0] == "f":
            return self.write(target, type_, self.on_floats(name, modifiers, type_, sources))
        result_type, expression = self.on_integers(name, modifiers, type_, sources)
        return self.write(target, result_type, expression)

    def access(self, name, modifiers, type_, operands):
        values, place = operands if name == "ld" else reversed(operands)
        base, _, offset = place.strip("[]").partition("+")
        if "param" in modifiers:
            word = f"(const u8 *)&parameters[{self.parameters.index(base)}]"
            return self.write_extended(values, type_, f"*({type_} *)({word} + {offset or 0})")
        values = re.findall(r"[^{},\s]+", values)
        space = next((each.upper() for each in ("nc", "global", "local") if each in modifiers), "GENERIC")
        size = len(values) * _width(type_) // 8
        lines = [f"{{ {type_} *p = checked({self.read(base, 'u64')} + {offset or 0}, {size}, {space}, {name.upper()});"]
        for position, value in enumerate(values):
            if name == "ld":
                lines.append(self.write_extended(value, type_, f"p[{position}]"))
            else:
                lines.append(f"p[{position}] = {self.read(value, type_)};")
        return " ".join([*lines, "}"])

    def repacking(self, type_, target, source):
        """A move between a register and a list of its parts, the lowest first."""
        parts = re.findall(r"[^{},\s]+", target if "{" in target else source)
        width = _width(type_) // len(parts)
        if "{" in target:
            whole = self.read(source, type_)
            return " ".join(self.write(part, f"b{width}", f"{whole} >> {k * width}") for k, part in enumerate(parts))
        shifted = [f"(u64){self.read(part, f'b{width}')} << {k * width}" for k, part in enumerate(parts)]
        return self.write(target, type_, " | ".join(shifted))

    def conversion(self, modifiers, new, old, target, source):
        value = self.read(source, old)
        if modifiers and modifiers[0] in _ROUNDINGS:
            value = f"{_ROUNDINGS[modifiers[0]]}({value})"
        if old[0] == "f" and new[0] != "f":
            # By the PTX manual, NaN gives the top bit alone if either type has 64 bits, and otherwise zero.
            if_nan = 2 ** (_width(new) - 1) if 64 in (_width(old), _width(new)) else 0
            value = f"saturated({value}, {_width(new)}, {int(new[0] == 's')}, {if_nan}ull)"
        return self.write_extended(target, new, value)

    def comparison(self, relation, type_, *sources):
        a, b = (self.read(each, type_) for each in sources)
        relation = _UNSIGNED_RELATIONS.get(relation, relation)
        is_unordered = f"__builtin_isunordered({a}, {b})"
        if relation in ("nan", "num"):
            return is_unordered if relation == "nan" else f"!{is_unordered}"
        holds = f"{a} {_RELATIONS[relation[:2]]} {b}"
        if type_[0] == "f" and relation == "ne":
            return f"!{is_unordered} && {holds}"
        return f"{is_unordered} || {holds}" if relation.endswith("u") else holds

    def on_floats(self, name, modifiers, type_, sources):
        values = [self.read(each, type_) for each in sources]
        if name in _OPERATORS:
            # Without its rounding named, NVIDIA's assembler may fuse a product with a sum, and change the last bit.
            assert modifiers == ["rn"], f"{name} does not say how it rounds"
            return f" {_OPERATORS[name]} ".join(values)
        if name in ("min", "max"):
            return f"float_{name}({', '.join(values)}, {int('NaN' in modifiers)})"
        if name in ("neg", "rcp"):
            return f"-{values[0]}" if name == "neg" else f"1 / {values[0]}"
        if name not in ("fma", "sqrt", "abs", "copysign"):
            raise NotImplementedError(f"{name}.{type_}")
        function = ("fabs" if name == "abs" else name) + ("f" if type_ == "f32" else "")
        # PTX's copysign takes the sign first, and C's takes it last.
        return f"{function}({', '.join(reversed(values) if name == 'copysign' else values)})"

    def on_integers(self, name, modifiers, type_, sources):
        """The type of the result, and its expression."""
        a, b, c = [*(self.read(each, type_) for each in sources), None, None][:3]
        if type_ == "pred":
            return type_, f"!{a}" if name == "not" else f"{a} {_OPERATORS[name]} {b}"
        width = _width(type_)
        if "wide" in modifiers:
            wide = f"{type_[0]}{2 * width}"
            return wide, f"({wide}){a} * {b}" + (f" + {self.read(sources[2], wide)}" if name == "mad" else "")
        if "hi" in modifiers:
            return type_, f"({type_[0]}128){a} * {b} >> {width}"
        if name in ("div", "rem"):
            return type_, f"({type_[0]}128){a} {_OPERATORS[name]} ({type_})nonzero({b})"
        if name in _OPERATORS:
            return type_, f"{a} {_OPERATORS[name]} {b}"
        if name in ("popc", "clz"):
            return "u32", f"__builtin_popcountll({a})" if name == "popc" else f"leading_zeros({a}, {width})"
        if name in ("shl", "shr", "bfe", "bfi", "shf", "prmt"):
            return type_, self.on_bits(name, modifiers, type_, sources)
        forms = {
            "mad": f"{a} * {b} + {c}",
            "neg": f"-{a}",
            "not": f"~{a}",
            "abs": f"{a} < 0 ? -{a} : {a}",
            "min": f"{a} < {b} ? {a} : {b}",
            "max": f"{a} > {b} ? {a} : {b}",
        }
        if name not in forms:
            raise NotImplementedError(f"{name}.{type_}")
        return type_, forms[name]

    def on_bits(self, name, modifiers, type_, sources):
        """Positions and lengths have 32 bits, whatever the instruction's type."""
        width = _width(type_)
        data_count = 1 if name in ("shl", "shr", "bfe") else 2
        data = [self.read(each, type_) for each in sources[:data_count]]
        counts = [self.read(each, "u32") for each in sources[data_count:]]
        if name in ("shl", "shr"):
            # A shift by more than the width counts as one by the width, which 128 bits have room for.
            wide = "s128" if type_[0] == "s" else "u128"
            return f"({wide}){data[0]} {'<<' if name == 'shl' else '>>'} at_most({counts[0]}, {width})"
        if name == "shf":
            count = f"({counts[0]} & 31)" if "wrap" in modifiers else f"at_most({counts[0]}, 32)"
            both = f"((u64){data[1]} << 32 | {data[0]})"
            return f"{both} << {count} >> 32" if "l" in modifiers else f"{both} >> {count}"
        arguments = ", ".join(data + counts)
        if name == "bfe":
            return f"extracted({arguments}, {int(type_[0] == 's')})"
        return f"inserted({arguments})" if name == "bfi" else f"permuted({arguments})"
