"""LLVM's text for a function, and for each operation of a graph."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jpalt.backend.lanes.graph import BOOL, FLOAT, INT, Node

_FLOAT_TESTS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_FLOAT_CALLS = {"max": "maximum", "min": "minimum", "abs": "fabs"}


class Value(NamedTuple):
    """A register or a literal, with its type. It is a scalar if `lanes` is 0."""

    name: str
    dtype: np.dtype
    lanes: int = 0

    @property
    def type(self) -> str:
        return type_of(self.dtype, self.lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


def type_of(dtype: np.dtype, lanes: int = 0) -> str:
    scalar = ("double" if dtype == FLOAT else "float") if dtype.kind == "f" else f"i{_bits(dtype)}"
    return f"<{lanes} x {scalar}>" if lanes else scalar


def _bits(dtype: np.dtype) -> int:
    return 1 if dtype == BOOL else 8 * dtype.itemsize


def _suffix(value: Value) -> str:
    return f"{f'v{value.lanes}' if value.lanes else ''}{'f' if value.dtype.kind == 'f' else 'i'}{_bits(value.dtype)}"


def literal(value: Any, dtype: np.dtype = INT, lanes: int = 0) -> Value:
    if dtype.kind == "f":
        text = f"0x{np.float64(dtype.type(value)).view(np.uint64):016X}"
    else:
        text = str(bool(value)).lower() if dtype == BOOL else str(int(value))
    return Value(f"splat ({type_of(dtype)} {text})" if lanes else text, dtype, lanes)


class Code:
    """The body of one function, written line by line. `fuses` if the processor has a fused multiply-add."""

    def __init__(self, fuses: bool) -> None:
        self._fuses = fuses
        self.lines: list[Any] = []
        self.declarations: dict[str, str] = {}
        self.branches_are_cheap = False  # as they are in a short loop, where few values are in flight
        self._numbers = itertools.count()
        self._wide: dict[str, Value] = {}
        self._variables = self.gap()

    def fresh(self) -> str:
        return f"%v{next(self._numbers)}"

    def do(self, statement: str) -> None:
        self.lines.append(statement)

    def let(self, expression: str) -> str:
        name = self.fresh()
        self.lines.append(f"{name} = {expression}")
        return name

    def gap(self) -> list[str]:
        """A place to which lines can be added later."""
        self.lines.append([])
        return self.lines[-1]  # type: ignore[no-any-return]

    @contextlib.contextmanager
    def within(self, gap: list[str]) -> Iterator[None]:
        lines, self.lines = self.lines, gap
        yield
        self.lines = lines

    def text(self) -> str:
        return "\n".join(line if isinstance(line, str) else "\n".join(line) for line in self.lines)

    def variable(self, type_: str) -> str:
        with self.within(self._variables):
            return self.let(f"alloca {type_}")

    def enter(self, label: str) -> None:
        self.do(f"{label[1:]}:")

    def jump(self, label: str) -> None:
        self.do(f"br label {label}")

    def go_on_if(self, condition: str, otherwise: str, rarely: bool = False) -> None:
        label = self.fresh()
        odds = ', !prof !{!"branch_weights", i32 1, i32 1000}' if rarely else ""
        self.do(f"br i1 {condition}, label {label}, label {otherwise}{odds}")
        self.enter(label)

    def arrive(self, label: str) -> str:
        self.jump(label)
        self.enter(label)
        return label

    @contextlib.contextmanager
    def repeat(self, stop: Any, start: Any = 0, step: Any = 1) -> Iterator[str]:
        """A loop over a range of i64."""
        counter, end = self.variable("i64"), self.fresh()
        self.do(f"store i64 {start}, ptr {counter}")
        top = self.arrive(self.fresh())
        index = self.let(f"load i64, ptr {counter}")
        self.go_on_if(self.let(f"icmp slt i64 {index}, {stop}"), end)
        yield index
        self.do(f"store i64 {self.let(f'add i64 {index}, {step}')}, ptr {counter}")
        self.jump(top)
        self.enter(end)

    def call(self, result: str, name: str, *args: Any) -> str:
        """Each argument is its type and its name."""
        types = ", ".join(each.type if isinstance(each, Value) else each.split()[0] for each in args)
        self.declarations.setdefault(name, f"declare {result} @{name}({types})")
        call = f"call {result} @{name}({', '.join(map(str, args))})"
        return self.let(call) if result != "void" else self.do(call) or ""  # type: ignore[func-returns-value]

    def intrinsic(self, name: str, *args: Value) -> Value:
        return args[0]._replace(name=self.call(args[0].type, f"llvm.{name}.{_suffix(args[0])}", *args))

    def element(self, type_: str, base: str, index: Any) -> str:
        return self.let(f"getelementptr {type_}, ptr {base}, i64 {index}")

    def spread(self, value: Value, lanes: int) -> Value:
        """The same value in every lane."""
        if value.lanes or not lanes:
            return value
        vector = type_of(value.dtype, lanes)
        if not value.name.startswith("%"):
            return Value(f"splat ({value})", value.dtype, lanes)
        if value.dtype == BOOL:
            return self.from_word(self.spread(self.to_word(value), lanes), BOOL)
        first = self.let(f"insertelement {vector} poison, {value}, i32 0")
        every = self.let(f"shufflevector {vector} {first}, {vector} poison, <{lanes} x i32> zeroinitializer")
        return Value(every, value.dtype, lanes)

    def cast(self, how: str, value: Value, dtype: np.dtype) -> Value:
        if type_of(dtype) == type_of(value.dtype):
            return value._replace(dtype=dtype)
        return Value(self.let(f"{how} {value} to {type_of(dtype, value.lanes)}"), dtype, value.lanes)

    def convert(self, value: Value, dtype: np.dtype) -> Value:
        old, new, grows = value.dtype.kind, dtype.kind, _bits(dtype) > _bits(value.dtype)
        if old == "f" and new != "f":
            return self._truncated(value, dtype)
        if new == "f":
            if old == "b":
                return self.select(value, literal(1, dtype, value.lanes), literal(0, dtype, value.lanes))
            how = ("fpext" if grows else "fptrunc") if old == "f" else "sitofp" if old == "i" else "uitofp"
            return self.cast(how, value, dtype)
        return self.cast(("sext" if old == "i" else "zext") if grows else "trunc", value, dtype)

    def _truncated(self, value: Value, dtype: np.dtype) -> Value:
        """A float as a whole number, saturated. Before AVX-512 that goes a lane at a time, unless it is small."""

        def saturated() -> Value:
            result = value._replace(dtype=dtype)
            name = f"llvm.fpto{'s' if dtype.kind == 'i' else 'u'}i.sat.{_suffix(result)}.{_suffix(value)}"
            return result._replace(name=self.call(result.type, name, value))

        if not value.lanes or (value.dtype, dtype) != (FLOAT, INT):
            return saturated()
        # The sum has the number in its low bits.
        shift, limit = (literal(each, FLOAT, value.lanes) for each in (1.5 * 2.0**52, 2.0**51))
        total = self.binary("fadd", self.intrinsic("trunc", value), shift)
        small = self.binary("sub", *(self.cast("bitcast", each, INT) for each in (total, shift)))
        return self._unless(self.binary("fcmp uge", self.intrinsic("fabs", value), limit), saturated, small)

    def _unless(self, is_rare: Value, mended: Callable[[], Value], usual: Value) -> Value:
        """`usual`, or if any lane is flagged, `mended()`, which must hold for all of them."""
        result, end = self.variable(usual.type), self.fresh()
        self.do(f"store {usual}, ptr {result}")
        self.go_on_if(self.any(is_rare._replace(dtype=BOOL)), end, rarely=True)
        self.do(f"store {mended()}, ptr {result}")
        self.arrive(end)
        return usual._replace(name=self.let(f"load {usual.type}, ptr {result}"))

    def to_word(self, value: Value) -> Value:
        """As it is kept in memory, where every lane has eight bytes."""
        return self.cast("sext", value, INT) if value.dtype == BOOL else self.convert(value, word(value.dtype))

    def from_word(self, value: Value, dtype: np.dtype) -> Value:
        if dtype == BOOL:
            return Value(self.let(f"icmp slt {value}, {literal(0, INT, value.lanes).name}"), BOOL, value.lanes)
        return self.convert(value, dtype)

    def select(self, condition: Value, chosen: Value, otherwise: Value) -> Value:
        return chosen._replace(name=self.let(f"select {condition}, {chosen}, {otherwise}"))

    def binary(self, op: str, a: Value, b: Value) -> Value:
        return a._replace(name=self.let(f"{op} {a}, {b.name}"))

    def any(self, mask: Value) -> str:
        if not mask.lanes:
            return mask.name
        return self.let(f"icmp ne i{mask.lanes} {self.let(f'bitcast {mask} to i{mask.lanes}')}, 0")

    def operation(self, node: Node, args: Sequence[Value]) -> Value:
        """The arguments all have the same lanes."""
        op, first, is_float = node.op, args[0], args[0].dtype.kind == "f"
        sign = "s" if first.dtype.kind == "i" else "u"
        if op == "fma":
            a, c = (self._negated(x) if minus else x for x, minus in zip(args[::2], node.value, strict=True))
            if self._fuses:
                return self.intrinsic("fma", a, args[1], c)
            return self.binary("fadd", self.binary("fmul", a, args[1]), c)
        if op in ("and", "or", "xor") and first.dtype == BOOL and first.lanes:
            return self._logic(op, *args)
        if op in ("add", "sub", "mul", "and", "or", "xor", "shl", "lshr", "ashr"):
            return self.binary("f" * is_float + op, *args)
        if op in ("div", "rem"):
            return self.binary(("f" if is_float else sign) + op, *args)
        if op in _FLOAT_TESTS:
            test = f"fcmp {_FLOAT_TESTS[op]}" if is_float else f"icmp {'' if op in ('eq', 'ne') else sign}{op}"
            return self.binary(test, *args)._replace(dtype=BOOL)
        if op == "neg":
            return self._negated(first)
        if op in ("convert", "bitcast"):
            return self.convert(first, node.dtype) if op == "convert" else self.cast(op, first, node.dtype)
        if op == "extract":
            return Value(self.let(f"extractelement {first}, i32 {node.value}"), node.dtype) if first.lanes else first
        if op == "mend_log":
            return self._mended_log(*args)
        if op == "libm":
            return self._lane_by_lane(node.value, args)
        if op == "abs" and not is_float:
            return self.intrinsic("smax", first, self._negated(first)) if sign == "s" else first
        return self.intrinsic(_FLOAT_CALLS.get(op, op) if is_float else sign * (op in ("max", "min")) + op, *args)

    def _negated(self, value: Value) -> Value:
        if value.dtype.kind == "f":
            return value._replace(name=self.let(f"fneg {value}"))
        return self.binary("sub", literal(0, value.dtype, value.lanes), value)

    def _mended_log(self, value: Value, x: Value) -> Value:
        """log(x), where `value` is that only for a positive, finite x."""

        def where(test: str, bound: float, chosen: Value, otherwise: Value) -> Value:
            flags = self.binary(f"fcmp {test}", x, literal(bound, FLOAT, x.lanes))._replace(dtype=BOOL)
            return self.select(flags, chosen, otherwise)

        def mended() -> Value:
            low, undefined = (literal(each, FLOAT, x.lanes) for each in (-np.inf, np.nan))
            return where("ole", 0, where("oeq", 0, low, undefined), where("olt", np.inf, value, x))

        if x.lanes and not self.branches_are_cheap:
            return mended()
        # One signed comparison of the bits, which the sum takes round so that the usual ones come last
        shifted = self.binary("add", self.cast("bitcast", x, INT), literal(2**52, INT, x.lanes))
        return self._unless(self.binary("icmp slt", shifted, literal(2**53, INT, x.lanes)), mended, value)

    def _logic(self, op: str, *flags: Value) -> Value:
        """On whole lanes. LLVM would narrow the flags and widen them again, were it not for the fence."""

        def widened(each: Value) -> Value:
            fenced = self.intrinsic("arithmetic.fence", self.cast("bitcast", self.to_word(each), FLOAT))
            return self.cast("bitcast", fenced, INT)

        wide = self.binary(op, *(self._wide.get(each.name) or widened(each) for each in flags))
        result = self.from_word(wide, BOOL)
        self._wide[result.name] = wide
        return result

    def _lane_by_lane(self, function: str, args: Sequence[Value]) -> Value:
        first = args[0]
        if not first.lanes:
            return first._replace(name=self.call("double", function, *args))
        results = self.variable(first.type)
        with self.repeat(first.lanes) as lane:
            scalars = [f"double {self.let(f'extractelement {each}, i64 {lane}')}" for each in args]
            self.do(
                f"store double {self.call('double', function, *scalars)}, ptr {self.element('double', results, lane)}"
            )
        return first._replace(name=self.let(f"load {first.type}, ptr {results}"))


def word(dtype: np.dtype) -> np.dtype:
    return FLOAT if dtype.kind == "f" else INT
