"""Writes the text of one function in LLVM's intermediate representation.

Variables that change are stack slots (`alloca`), which LLVM turns into registers, so no phi nodes are written here.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jpalt.backend.lanes.graph import BOOL, FLOAT, INT

_RARELY_TRUE = ', !prof !{!"branch_weights", i32 1, i32 1000}'
# Adding this to a whole float of less than `_SMALL_WHOLE` in size leaves that number in the sum's low bits.
_INTO_LOW_BITS = 1.5 * 2.0**52
_SMALL_WHOLE = 2.0**51


class Value(NamedTuple):
    """A register or a literal, with its type. It is a scalar if `lanes` is 0. As text it is an operand."""

    name: str
    dtype: np.dtype
    lanes: int = 0

    @property
    def type(self) -> str:
        return type_of(self.dtype, self.lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


class Variable(NamedTuple):
    """A stack slot for a `Value`."""

    address: str
    dtype: np.dtype
    lanes: int


def type_of(dtype: np.dtype, lanes: int = 0) -> str:
    """LLVM's name for a scalar type, or for a vector of it."""
    scalar = f"i{_bits(dtype)}" if dtype.kind != "f" else "double" if dtype == FLOAT else "float"
    return f"<{lanes} x {scalar}>" if lanes else scalar


def word_type(dtype: np.dtype) -> np.dtype:
    """The type of eight bytes as which a value is kept in memory. One width lets any lane move to any frame."""
    return FLOAT if dtype.kind == "f" else INT


def _bits(dtype: np.dtype) -> int:
    return 1 if dtype == BOOL else 8 * dtype.itemsize


def _suffix(value: Value) -> str:
    """The part of an intrinsic's name that gives a type, such as `v8f64`."""
    scalar = f"{'f' if value.dtype.kind == 'f' else 'i'}{_bits(value.dtype)}"
    return f"v{value.lanes}{scalar}" if value.lanes else scalar


def literal(value: Any, dtype: np.dtype = INT, lanes: int = 0) -> Value:
    if dtype.kind == "f":
        # LLVM writes a float of either width as the bits of a double.
        text = f"0x{np.float64(dtype.type(value)).view(np.uint64):016X}"
    elif dtype == BOOL:
        text = "true" if value else "false"
    else:
        text = str(int(value))
    return Value(f"splat ({type_of(dtype)} {text})" if lanes else text, dtype, lanes)


class Code:
    """The body of one function, written line by line."""

    def __init__(self) -> None:
        self.declarations: dict[str, str] = {}  # of the functions that it calls, by name
        self._lines: list[Any] = []  # each is a line, or a gap's list of lines
        self._numbers = itertools.count()
        self._variables = self.gap()

    def text(self) -> str:
        return "\n".join(line if isinstance(line, str) else "\n".join(line) for line in self._lines)

    # Lines

    def fresh(self) -> str:
        """A new name for a register or a label."""
        return f"%v{next(self._numbers)}"

    def do(self, statement: str) -> None:
        self._lines.append(statement)

    def let(self, expression: str) -> str:
        """The name of a new register that holds the expression."""
        name = self.fresh()
        self._lines.append(f"{name} = {expression}")
        return name

    def gap(self) -> list[str]:
        """A place to which lines can be added later."""
        lines: list[str] = []
        self._lines.append(lines)
        return lines

    @contextlib.contextmanager
    def within(self, gap: list[str]) -> Iterator[None]:
        """Write to a gap for a while."""
        lines = self._lines
        self._lines = gap
        yield
        self._lines = lines

    # Variables and addresses

    def variable(self, type_: str) -> str:
        """The address of a new stack slot."""
        with self.within(self._variables):
            return self.let(f"alloca {type_}")

    def variable_for(self, dtype: np.dtype, lanes: int) -> Variable:
        return Variable(self.variable(type_of(dtype, lanes)), dtype, lanes)

    def assign(self, variable: Variable, value: Value) -> None:
        self.do(f"store {value}, ptr {variable.address}")

    def read(self, variable: Variable) -> Value:
        name = self.let(f"load {type_of(variable.dtype, variable.lanes)}, ptr {variable.address}")
        return Value(name, variable.dtype, variable.lanes)

    def element(self, type_: str, base: str, index: Any) -> str:
        """The address of an element of the array at `base`."""
        return self.let(f"getelementptr {type_}, ptr {base}, i64 {index}")

    # Control flow

    def begin(self, label: str) -> None:
        """Begin a basic block. The one before must have ended in a branch."""
        self.do(f"{label.removeprefix('%')}:")

    def jump(self, label: str) -> None:
        self.do(f"br label {label}")

    def fall_into(self, label: str) -> str:
        """Go on in a new basic block, to which other code can jump as well."""
        self.jump(label)
        self.begin(label)
        return label

    def go_on_if(self, condition: str, otherwise: str, rarely: bool = False) -> None:
        """Go on if the condition holds, and jump to the label `otherwise` if it does not."""
        label = self.fresh()
        odds = _RARELY_TRUE if rarely else ""
        self.do(f"br i1 {condition}, label {label}, label {otherwise}{odds}")
        self.begin(label)

    @contextlib.contextmanager
    def repeat(self, stop: Any, start: Any = 0, step: Any = 1) -> Iterator[str]:
        """A loop over `range(start, stop, step)`, which yields the name of its i64 index."""
        counter = self.variable("i64")
        end = self.fresh()
        self.do(f"store i64 {start}, ptr {counter}")
        top = self.fall_into(self.fresh())
        index = self.let(f"load i64, ptr {counter}")
        self.go_on_if(self.let(f"icmp slt i64 {index}, {stop}"), otherwise=end)
        yield index
        following = self.let(f"add i64 {index}, {step}")
        self.do(f"store i64 {following}, ptr {counter}")
        self.jump(top)
        self.begin(end)

    def usually(self, quick: Value, unless: Value, general: Callable[[], Value]) -> Value:
        """`quick`, unless any lane is flagged. Then it is `general()`, which must be right for every lane."""
        result = self.variable_for(quick.dtype, quick.lanes)
        end = self.fresh()
        self.assign(result, quick)
        self.go_on_if(self.any(unless), otherwise=end, rarely=True)
        self.assign(result, general())
        self.fall_into(end)
        return self.read(result)

    # Calls

    def call(self, result: str, name: str, *args: Value | str) -> str:
        """Call a function that returns the type `result`. An argument that is text has its type and its name."""
        types = ", ".join(each.type if isinstance(each, Value) else each.split()[0] for each in args)
        self.declarations.setdefault(name, f"declare {result} @{name}({types})")
        call = f"call {result} @{name}({', '.join(map(str, args))})"
        if result == "void":
            self.do(call)
            return ""
        return self.let(call)

    def intrinsic(self, name: str, *args: Value) -> Value:
        """One of LLVM's own functions, whose arguments and result are all of one type."""
        first = args[0]
        return first._replace(name=self.call(first.type, f"llvm.{name}.{_suffix(first)}", *args))

    # Values

    def binary(self, instruction: str, a: Value, b: Value) -> Value:
        return a._replace(name=self.let(f"{instruction} {a}, {b.name}"))

    def compare(self, test: str, a: Value, b: Value) -> Value:
        """`test` is an instruction with its predicate, such as `icmp slt`."""
        return Value(self.let(f"{test} {a}, {b.name}"), BOOL, a.lanes)

    def select(self, condition: Value, if_true: Value, if_false: Value) -> Value:
        return if_true._replace(name=self.let(f"select {condition}, {if_true}, {if_false}"))

    def any(self, mask: Value) -> str:
        """The name of a scalar that says whether any lane is set."""
        if not mask.lanes:
            return mask.name
        bits = self.let(f"bitcast {mask} to i{mask.lanes}")
        return self.let(f"icmp ne i{mask.lanes} {bits}, 0")

    def lane(self, vector: Value, number: int) -> Value:
        return Value(self.let(f"extractelement {vector}, i32 {number}"), vector.dtype)

    def broadcast(self, value: Value, lanes: int) -> Value:
        """A scalar in every lane. A vector stays as it is, and so does a scalar if `lanes` is 0."""
        if value.lanes or not lanes:
            return value
        if not value.name.startswith("%"):
            return Value(f"splat ({value})", value.dtype, lanes)
        if value.dtype == BOOL:
            return self.from_word(self.broadcast(self.to_word(value), lanes), BOOL)
        vector = type_of(value.dtype, lanes)
        in_first = self.let(f"insertelement {vector} poison, {value}, i32 0")
        in_all = self.let(f"shufflevector {vector} {in_first}, {vector} poison, <{lanes} x i32> zeroinitializer")
        return Value(in_all, value.dtype, lanes)

    # Conversions

    def cast(self, instruction: str, value: Value, dtype: np.dtype) -> Value:
        # LLVM's integer types have no sign, so a change of sign alone needs no instruction.
        if type_of(dtype) == type_of(value.dtype):
            return value._replace(dtype=dtype)
        return Value(self.let(f"{instruction} {value} to {type_of(dtype, value.lanes)}"), dtype, value.lanes)

    def convert(self, value: Value, dtype: np.dtype) -> Value:
        """The same number in another type."""
        old = value.dtype.kind
        widens = _bits(dtype) > _bits(value.dtype)
        if dtype.kind != "f":
            if old == "f":
                return self._truncated(value, dtype)
            extension = "sext" if old == "i" else "zext"
            return self.cast(extension if widens else "trunc", value, dtype)
        if old == "b":
            return self.select(value, literal(1, dtype, value.lanes), literal(0, dtype, value.lanes))
        if old == "f":
            return self.cast("fpext" if widens else "fptrunc", value, dtype)
        return self.cast("sitofp" if old == "i" else "uitofp", value, dtype)

    def _truncated(self, value: Value, dtype: np.dtype) -> Value:
        """A float as an integer. It saturates, and NaN gives 0, as in XLA."""

        def saturated() -> Value:
            result = value._replace(dtype=dtype)
            name = "fptosi" if dtype.kind == "i" else "fptoui"
            intrinsic = f"llvm.{name}.sat.{_suffix(result)}.{_suffix(value)}"
            return result._replace(name=self.call(result.type, intrinsic, value))

        if not value.lanes or (value.dtype, dtype) != (FLOAT, INT):
            return saturated()
        # Before AVX-512 that intrinsic goes a lane at a time, so numbers of the usual size take a way round it.
        shift = literal(_INTO_LOW_BITS, FLOAT, value.lanes)
        shifted = self.binary("fadd", self.intrinsic("trunc", value), shift)
        quick = self.binary("sub", self.cast("bitcast", shifted, INT), self.cast("bitcast", shift, INT))
        is_large = self.compare("fcmp uge", self.intrinsic("fabs", value), literal(_SMALL_WHOLE, FLOAT, value.lanes))
        return self.usually(quick, unless=is_large, general=saturated)

    def to_word(self, value: Value) -> Value:
        """The value as it is kept in memory. True has every bit set, which is how vector instructions want a mask."""
        if value.dtype == BOOL:
            return self.cast("sext", value, INT)
        return self.convert(value, word_type(value.dtype))

    def from_word(self, value: Value, dtype: np.dtype) -> Value:
        if dtype == BOOL:
            return self.compare("icmp slt", value, literal(0, INT, value.lanes))
        return self.convert(value, dtype)
