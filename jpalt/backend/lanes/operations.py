"""LLVM's instructions for each arithmetic operation of a graph, on scalars or on vectors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jpalt.backend.lanes.elementary import FRACTION_BITS, SMALLEST_NORMAL
from jpalt.backend.lanes.graph import BOOL, COMPARISONS, FLOAT, INT, Node
from jpalt.backend.lanes.instructions import Code, Value, literal

# With NaN, every comparison of floats is false but `ne`.
_FLOAT_PREDICATES = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
# The intrinsics whose names differ from the graph's. These `maximum` and `minimum` give NaN for NaN, as XLA's do.
_FLOAT_INTRINSICS = {"max": "maximum", "min": "minimum", "abs": "fabs"}
_BITWISE = ("and", "or", "xor")
_SHIFTS = ("shl", "lshr", "ashr")
# The lowest bit of a float64's exponent
_EXPONENT_UNIT = 2**FRACTION_BITS


class Operations:
    """Writes operations to `code`. `has_fma` says whether the processor has a fused multiply-add."""

    def __init__(self, code: Code, has_fma: bool) -> None:
        self.code = code
        self.has_fma = has_fma
        # A branch is cheap in a short loop, where few vectors are live across it.
        self.branches_are_cheap = False
        self._wide_masks: dict[str, Value] = {}

    def apply(self, node: Node, args: Sequence[Value]) -> Value:
        """The node's value, given those of its arguments, which all have the same lanes."""
        code = self.code
        op = node.op
        first = args[0]
        if op == "convert":
            return code.convert(first, node.dtype)
        if op == "bitcast":
            return code.cast("bitcast", first, node.dtype)
        if op == "extract":
            return code.lane(first, node.value) if first.lanes else first
        if first.dtype.kind == "f":
            return self._on_floats(node, args)
        if op in _BITWISE and first.dtype == BOOL and first.lanes:
            return self._on_masks(op, args)
        return self._on_integers(op, args)

    def _on_floats(self, node: Node, args: Sequence[Value]) -> Value:
        code = self.code
        op = node.op
        if op == "fma":
            return self._multiply_add(args, *node.value)
        if op in ("add", "sub", "mul", "div"):
            return code.binary(f"f{op}", *args)
        if op in COMPARISONS:
            return code.compare(f"fcmp {_FLOAT_PREDICATES[op]}", *args)
        if op == "neg":
            return self._negated(*args)
        if op == "log_edges":
            return self._log_edges(*args)
        return code.intrinsic(_FLOAT_INTRINSICS.get(op, op), *args)

    def _on_integers(self, op: str, args: Sequence[Value]) -> Value:
        code = self.code
        first = args[0]
        is_signed = first.dtype.kind == "i"
        sign = "s" if is_signed else "u"
        if op in ("add", "sub", "mul", *_BITWISE, *_SHIFTS):
            return code.binary(op, *args)
        if op in ("div", "rem"):
            return code.binary(sign + op, *args)
        if op in ("eq", "ne"):
            return code.compare(f"icmp {op}", *args)
        if op in ("lt", "le"):
            return code.compare(f"icmp {sign}{op}", *args)
        if op in ("max", "min"):
            return code.intrinsic(sign + op, *args)
        if op == "neg":
            return self._negated(first)
        if op == "abs":
            return code.intrinsic("smax", first, self._negated(first)) if is_signed else first
        return code.intrinsic(op, *args)

    def _negated(self, value: Value) -> Value:
        if value.dtype.kind == "f":
            return value._replace(name=self.code.let(f"fneg {value}"))
        return self.code.binary("sub", literal(0, value.dtype, value.lanes), value)

    def _multiply_add(self, args: Sequence[Value], negates_product: bool, negates_term: bool) -> Value:
        a, b, term = args
        if negates_product:
            a = self._negated(a)
        if negates_term:
            term = self._negated(term)
        if self.has_fma:
            return self.code.intrinsic("fma", a, b, term)
        # Without the instruction, the intrinsic would be a slow call to the C library.
        return self.code.binary("fadd", self.code.binary("fmul", a, b), term)

    def _log_edges(self, usual: Value, x: Value) -> Value:
        """log(x), where `usual` is that only for a positive, finite x."""
        code = self.code

        def constant(number: float) -> Value:
            return literal(number, FLOAT, x.lanes)

        def at_any_x() -> Value:
            # A subnormal number counts as zero, also on a GPU, which has no mode in which it is read as one.
            is_negative = code.compare("fcmp ole", x, constant(-SMALLEST_NORMAL))
            is_too_small = code.compare("fcmp olt", x, constant(SMALLEST_NORMAL))
            if_too_small = code.select(is_negative, constant(np.nan), constant(-np.inf))
            otherwise = code.select(code.compare("fcmp olt", x, constant(np.inf)), usual, x)
            return code.select(is_too_small, if_too_small, otherwise)

        if x.lanes and not self.branches_are_cheap:
            return at_any_x()
        # One comparison finds every edge. Adding 1 to the exponent carries infinity and NaN into the sign bit, where
        # they join the negative numbers, and leaves only zero and subnormal numbers with an exponent below 2.
        raised = code.binary("add", code.cast("bitcast", x, INT), literal(_EXPONENT_UNIT, INT, x.lanes))
        is_edge = code.compare("icmp slt", raised, literal(2 * _EXPONENT_UNIT, INT, x.lanes))
        return code.usually(usual, unless=is_edge, general=at_any_x)

    def _on_masks(self, op: str, masks: Sequence[Value]) -> Value:
        """Logic on whole lanes of 64 bits, which is how comparisons give their masks and how choices take them."""
        code = self.code

        def widened(mask: Value) -> Value:
            if mask.name in self._wide_masks:
                return self._wide_masks[mask.name]
            # Were it not for the fence, LLVM would narrow the masks for the operation and widen them again.
            fenced = code.intrinsic("arithmetic.fence", code.cast("bitcast", code.to_word(mask), FLOAT))
            return code.cast("bitcast", fenced, INT)

        wide = code.binary(op, *map(widened, masks))
        result = code.from_word(wide, BOOL)
        self._wide_masks[result.name] = wide
        return result
