"""One sample's computation as a graph of scalar operations, in static single assignment form.

Every node is a pure value. Even a store is one: it gives a new buffer, and a later pass finds where the old one may
be overwritten. The only control flow is `Loop`. Equal terms are one node (value numbering), which is what makes a
Hessian cheap, because its entries repeat most of each other's terms.

| `op` | `args` | `value` |
|---|---|---|
| constant | | The number |
| input | | The input's position |
| table | | Its position in `Graph.tables` |
| empty | | |
| load | buffer, index | A constant to add to the index |
| store | buffer, index, element | |
| carried | | The `Carry` whose value this is during a turn |
| result | loop | The `Carry` whose value this is after the loop |
| select | condition, if true, if false | |
| fma | factor, factor, term | Whether the product, and whether the term, is negated |
| log_edges | the logarithm of x if x is positive and finite, x | |
| lane | | |
| span | buffer, first row, number of rows | |
| extract | vector | The lane to read |

The last three occur only where a long sample's rows are spread over the lanes. Any other `op` is arithmetic on `args`.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

FLOAT = np.dtype(np.float64)
INT = np.dtype(np.int64)
BOOL = np.dtype(bool)

COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne", "max", "min"})
# A float from zero up to this fits every integer type. Outside that range XLA saturates, and NumPy does not.
_FITS_EVERY_INTEGER = 128


class UnsupportedError(Exception):
    """The kernel holds something that this back end cannot compile."""


def signed_like(dtype: np.dtype) -> np.dtype:
    """The signed integer type of the same width."""
    return np.dtype(f"i{dtype.itemsize}")


def unsigned_like(dtype: np.dtype) -> np.dtype:
    """The unsigned integer type of the same width."""
    return np.dtype(f"u{dtype.itemsize}")


def _quotient(a: Any, b: Any) -> Any:
    """Integers round towards zero, as in XLA and unlike Python."""
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _logical_shift_right(a: Any, bits: Any) -> Any:
    unsigned = unsigned_like(a.dtype)
    return (a.view(unsigned) >> bits.view(unsigned)).view(a.dtype)


# How to fold an operation whose arguments are all constants
_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor", *COMPARISONS)},
    "and": operator.and_,
    "or": operator.or_,
    "max": np.maximum,
    "min": np.minimum,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "div": _quotient,
    "rem": np.fmod,
    "shl": operator.lshift,
    "lshr": _logical_shift_right,
}


def _operator(op: str, swapped: bool = False) -> Callable[[Node, Any], Node]:
    """A method of `Node` for a binary operation. A plain number takes the node's type."""

    def method(self: Node, other: Any) -> Node:
        other = self.graph.as_node(other, self.dtype)
        return self.graph.apply(op, other, self) if swapped else self.graph.apply(op, self, other)

    return method


class Node:
    """A scalar, or a buffer of `size` scalars. Nodes are numbered so that each comes after its arguments.

    Python's operators make new nodes. `==` still compares identities, so that nodes can be keys; use `equals`.
    """

    __slots__ = ("args", "dtype", "graph", "number", "op", "size", "value")

    def __init__(
        self, graph: Graph, op: str, dtype: np.dtype, args: tuple[Node, ...] = (), value: Any = None, size: int = 0
    ) -> None:
        self.graph = graph
        self.op = op
        self.dtype = dtype
        self.args = args
        self.value = value
        self.size = size
        self.number = next(graph.numbers)

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__ = _operator("sub")
    __rsub__ = _operator("sub", swapped=True)
    __truediv__ = _operator("div")
    __rtruediv__ = _operator("div", swapped=True)
    __mod__ = _operator("rem")
    __lshift__ = _operator("shl")
    __rshift__ = _operator("lshr")
    __and__ = _operator("and")
    __or__ = _operator("or")
    __xor__ = _operator("xor")
    __lt__ = _operator("lt")
    __gt__ = _operator("lt", swapped=True)
    __le__ = _operator("le")
    __ge__ = _operator("le", swapped=True)
    equals = _operator("eq")
    differs = _operator("ne")
    at_least = _operator("max")
    at_most = _operator("min")

    def __neg__(self) -> Node:
        return self.graph.apply("neg", self)

    def __abs__(self) -> Node:
        return self.graph.apply("abs", self)

    def __invert__(self) -> Node:
        all_bits = ~np.zeros((), self.dtype)
        return self ^ all_bits

    def __bool__(self) -> bool:
        raise TypeError("A node has no truth value before the kernel runs.")

    @property
    def is_buffer(self) -> bool:
        return self.size > 0

    def is_constant(self, value: Any) -> bool:
        return self.op == "constant" and bool(self.value == value)

    def is_nan(self) -> Node:
        return self.differs(self)

    def choose(self, if_true: Any, if_false: Any) -> Node:
        """`where(self, if_true, if_false)`. A plain number takes the other choice's type, or float64."""
        dtype = next((each.dtype for each in (if_true, if_false) if isinstance(each, Node)), FLOAT)
        yes = self.graph.as_node(if_true, dtype)
        no = self.graph.as_node(if_false, dtype)
        if self.op == "constant" or yes is no:
            return yes if self.is_constant(True) else no
        return self.graph.node("select", dtype, self, yes, no)

    def astype(self, dtype: np.dtype) -> Node:
        """The same number in another type."""
        if dtype == self.dtype:
            return self
        if dtype == BOOL:
            return self.differs(0)
        truncates = self.dtype.kind == "f" and dtype.kind != "f"
        if self.op == "constant" and (not truncates or 0 <= self.value < _FITS_EVERY_INTEGER):
            with np.errstate(all="ignore"):
                return self.graph.constant(self.value.astype(dtype), dtype)
        if self.op == "load" and self.args[0].op == "input" and dtype == FLOAT:
            # Counts are converted once, as the input is read, and not on every pass over the rows.
            source, index = self.args
            converted = self.graph.node("input", dtype, value=source.value, size=source.size)
            return self.graph.node("load", dtype, converted, index, value=self.value)
        if self.op == "convert" and self.args[0].dtype == BOOL:
            return self.args[0].astype(dtype)
        return self.graph.node("convert", dtype, self)

    def view(self, dtype: np.dtype) -> Node:
        """The same bits as another type of the same width."""
        if self.op == "constant":
            return self.graph.constant(self.value.view(dtype), dtype)
        return self if dtype == self.dtype else self.graph.node("bitcast", dtype, self)


class Carry:
    """A loop-carried variable. It has a node for each of the four places where it is seen."""

    following: Node  # at the end of a turn
    result: Node  # after the loop

    def __init__(self, loop: Loop, initial: Node) -> None:
        self.loop = loop
        self.initial = initial  # before the loop
        self.inside = Node(initial.graph, "carried", initial.dtype, value=self, size=initial.size)  # as a turn begins


class Loop(Node):
    """`if enter: do ... while again`. A branch is a loop whose `again` is false."""

    __slots__ = ("again", "bit", "carries", "enter", "holds_loop", "opened", "pinned_to", "turns")
    again: Node

    def __init__(self, graph: Graph, enter: Node, turns: int | None) -> None:
        super().__init__(graph, "loop", BOOL)
        self.enter = enter
        self.carries: list[Carry] = []
        # The number of turns to expect of a counted loop, or None if the data decide it
        self.turns = turns
        # Nodes with a lower number were made before the body. The loop's own number is renewed after the body.
        self.opened = self.number
        # Whether the body holds a loop that repeats, and not only branches
        self.holds_loop = False
        # Sets of loops are bit masks, and this is the loop's own bit.
        self.bit: int = 1 << next(graph.loop_numbers)
        # The loops that it may not be hoisted out of: run where their conditions fail, it might never end.
        self.pinned_to: int = sum(each.bit for each in graph.open_loops) if turns is None else 0

    @property
    def repeats(self) -> bool:
        return not self.again.is_constant(False)


class Graph:
    """Makes nodes. As it does, it folds constants, simplifies, and returns the old node for a term that it has seen."""

    def __init__(self) -> None:
        self.numbers = itertools.count()
        self.loop_numbers = itertools.count()
        self.open_loops: list[Loop] = []  # whose bodies are being made, the outermost first
        self.tables: list[np.ndarray] = []
        self.logarithms: dict[Node, Node] = {}  # x for each exp(x) made so far
        self.expansions: dict[Any, Any] = {}  # what each call of an `expanded_once` function returned
        self.slow: set[Node] = set()  # the nodes that those calls returned
        self._known: dict[Any, Node] = {}

    def node(self, op: str, dtype: np.dtype, *args: Node, value: Any = None, size: int = 0) -> Node:
        """The one node with these fields, which is not simplified."""
        key = (op, dtype, args, value, size)
        found = self._known.get(key)
        if found is None:
            found = self._known[key] = Node(self, op, dtype, args, value, size)
        return found

    def constant(self, value: Any, dtype: np.dtype = INT) -> Node:
        scalar = dtype.type(value)
        # The key has the bits, because 0 equals -0 and NaN does not equal itself.
        key = (dtype, scalar.tobytes())
        found = self._known.get(key)
        if found is None:
            found = self._known[key] = Node(self, "constant", dtype, value=scalar)
        return found

    def as_node(self, value: Any, dtype: np.dtype) -> Node:
        """A node as it is, or a plain number as a constant of this type."""
        return value if isinstance(value, Node) else self.constant(value, dtype)

    def apply(self, op: str, *args: Node) -> Node:
        """An operation on one or two arguments of the same type."""
        dtype = BOOL if op in COMPARISONS else args[0].dtype
        if op in _ON_CONSTANTS and args[0].op == args[-1].op == "constant":
            with np.errstate(all="ignore"):
                return self.constant(_ON_CONSTANTS[op](*(each.value for each in args)), dtype)
        if op in _COMMUTATIVE:
            # One order makes a + b and b + a one node, and lets the rules below look for a constant only second.
            args = tuple(sorted(args, key=lambda each: (each.op == "constant", each.number)))
        simpler = _simplified(op, args[0], args[-1])
        return self.node(op, dtype, *args) if simpler is None else simpler

    def empty(self, size: int, dtype: np.dtype) -> Node:
        """A buffer that nothing has been stored in."""
        return self.node("empty", dtype, size=max(size, 1))

    def table(self, values: np.ndarray) -> Node:
        """A buffer of constants."""
        key = (values.dtype, "table", values.tobytes())
        if key not in self._known:
            self._known[key] = Node(self, "table", values.dtype, value=len(self.tables), size=values.size)
            self.tables.append(np.array(values).ravel())
        return self._known[key]

    def load(self, buffer: Node, index: Node) -> Node:
        """An element of a buffer. One that is known to have been stored there is not read from memory."""
        source = buffer
        while source.op == "store" and _are_different_constants(source.args[1], index):
            source = source.args[0]
        if source.op == "store" and source.args[1] is index:
            return source.args[2]
        if source.op == "table" and index.op == "constant":
            return self.constant(self.tables[source.value][index.value], source.dtype)
        if index.op == "add" and index.args[1].op == "constant":
            # The constant is kept apart, so that neighbouring elements share the work of finding each lane's address.
            return self.node("load", buffer.dtype, buffer, index.args[0], value=int(index.args[1].value))
        return self.node("load", buffer.dtype, buffer, index, value=0)

    def store(self, buffer: Node, index: Node, value: Node) -> Node:
        """The buffer with one element replaced."""
        return self.node("store", buffer.dtype, buffer, index, value, size=buffer.size)

    def loop(
        self,
        enter: Node,
        initial: Sequence[Node],
        turn: Callable[[list[Node]], tuple[Sequence[Node], Node]],
        turns: int | None = None,
    ) -> list[Node]:
        """The carried values after a loop. `turn(values)` gives the next values, and whether to go on."""
        if enter.is_constant(False):
            return list(initial)
        loop = Loop(self, enter, turns)
        loop.carries = [Carry(loop, each) for each in initial]
        self.open_loops.append(loop)
        following, loop.again = turn([carry.inside for carry in loop.carries])
        self.open_loops.pop()
        if self.open_loops:
            self.open_loops[-1].holds_loop |= loop.repeats or loop.holds_loop
        # Like any node, a loop comes after all that it reads.
        loop.number = next(self.numbers)
        for carry, value in zip(loop.carries, following, strict=True):
            carry.following = value
            carry.result = Node(self, "result", value.dtype, args=(loop,), value=carry, size=carry.initial.size)
        return [each.initial if each.following is each.inside else each.result for each in loop.carries]

    def counted_loop(
        self, stop: Node, initial: Sequence[Node], turn: Callable[[Node, list[Node]], Sequence[Node]], turns: int
    ) -> list[Node]:
        """The carried values after `turn(index, values)` for each index below `stop`, which is about `turns`.

        The index is the loop's first carry, and `again` compares the next index with `stop`.
        """
        if stop.is_constant(1):
            return list(turn(self.constant(0), list(initial)))

        def with_index(carried: list[Node]) -> tuple[list[Node], Node]:
            index, *values = carried
            next_index = index + 1
            return [next_index, *turn(index, values)], next_index < stop

        return self.loop(stop > 0, [self.constant(0), *initial], with_index, turns)[1:]


def expanded_once(function: Callable[..., T]) -> Callable[..., T]:
    """Memoise a function of nodes that makes many more, and mark its results as slow to compute.

    Value numbering would find the same nodes again, but each entry of a Hessian repeats the same few calls, and
    looking up every node of each would be much of the time to compile.
    """

    @functools.wraps(function)
    def once(*args: Node) -> T:
        graph = args[0].graph
        key = (function, *args)
        if key not in graph.expansions:
            found: Any = function(*args)
            graph.expansions[key] = found
            graph.slow.update(found if isinstance(found, tuple) else [found])
        return graph.expansions[key]  # type: ignore[no-any-return]

    return once


def _are_different_constants(a: Node, b: Node) -> bool:
    return a is not b and a.op == b.op == "constant"


def _simplified(op: str, a: Node, b: Node) -> Node | None:
    """A simpler node for `a op b`, if there is one. For an operation of one argument, `b` is `a`.

    Minus signs move outwards, so that a term and its negative are found to be one.
    """
    if op in ("add", "sub"):
        return _simplified_sum(op, a, b)
    if op in ("mul", "div"):
        return _simplified_product(op, a, b)
    if op in ("and", "or"):
        return _simplified_logic(op, a, b)
    if op == "neg" and a.op == "neg":
        return a.args[0]
    if op == "abs" and a.op == "neg":
        return abs(a.args[0])
    if op == "xor" and a.op == "xor" and a.args[1] is b:
        return a.args[0]
    return None


def _simplified_sum(op: str, a: Node, b: Node) -> Node | None:
    if b.is_constant(0):
        return a
    if b.op == "neg":
        return a - b.args[0] if op == "add" else a + b.args[0]
    if op == "add" and a.op == "neg":
        return b - a.args[0]
    return None


def _simplified_product(op: str, a: Node, b: Node) -> Node | None:
    if b.is_constant(1):
        return a
    if a.dtype.kind != "f":
        # This rule is not for floats, since zero times infinity is NaN.
        return b if op == "mul" and b.is_constant(0) else None
    if a.op == "neg":
        return -a.graph.apply(op, a.args[0], b)
    if b.op == "neg" or b.is_constant(-1):
        return -a.graph.apply(op, a, -b)
    return None


def _simplified_logic(op: str, a: Node, b: Node) -> Node | None:
    if a is b:
        return a
    if a.dtype == BOOL and b.op == "constant":
        is_identity = bool(b.value) == (op == "and")
        return a if is_identity else b
    return None
