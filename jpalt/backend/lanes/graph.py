"""One sample's computation as a graph of scalar operations, in which equal terms are one node.

Every node is a pure value, a store too: it gives a new buffer. The only control flow is `Loop`.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
FLOAT, INT, BOOL = np.dtype(np.float64), np.dtype(np.int64), np.dtype(bool)

_COMPARISONS = {"lt", "le", "eq", "ne"}
_COMMUTATIVE = {"add", "mul", "and", "or", "xor", "eq", "ne", "max", "min"}
_FOLDS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor", *_COMPARISONS)},
    "and": operator.and_,
    "or": operator.or_,
    "max": np.maximum,
    "min": np.minimum,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "shl": operator.lshift,
    "lshr": lambda a, b: (a.view(f"u{a.itemsize}") >> b.view(f"u{a.itemsize}")).view(a.dtype),
}


class UnsupportedError(Exception):
    """The kernel holds something that this back end cannot compile."""


def _operator(op: str, swapped: bool = False) -> Callable[[Node, Any], Node]:
    def method(self: Node, other: Any) -> Node:
        other = other if isinstance(other, Node) else self.graph.constant(other, self.dtype)
        return self.graph.apply(op, *((other, self) if swapped else (self, other)))

    return method


class Node:
    """A scalar, or a buffer of `size` scalars. Nodes are numbered so that each comes after its arguments."""

    __slots__ = ("args", "dtype", "graph", "number", "op", "size", "value")

    def __init__(
        self, graph: Graph, op: str, dtype: np.dtype, args: tuple[Node, ...] = (), value: Any = None, size: int = 0
    ) -> None:
        self.graph, self.op, self.dtype, self.args, self.value, self.size = graph, op, dtype, args, value, size
        self.number = next(graph.numbers)

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swapped=True)
    __mod__, __lshift__, __rshift__ = _operator("rem"), _operator("shl"), _operator("lshr")
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lt__, __gt__ = _operator("lt"), _operator("lt", swapped=True)
    __le__, __ge__ = _operator("le"), _operator("le", swapped=True)
    equals, differs, at_least, at_most = _operator("eq"), _operator("ne"), _operator("max"), _operator("min")

    def __neg__(self) -> Node:
        return self.graph.apply("neg", self)

    def __abs__(self) -> Node:
        return self.graph.apply("abs", self)

    def __invert__(self) -> Node:
        return self ^ ~np.zeros((), self.dtype)

    def __bool__(self) -> bool:
        raise TypeError("A node has no truth value before the kernel runs.")

    def is_constant(self, value: Any) -> bool:
        return self.op == "constant" and bool(self.value == value)

    def choose(self, chosen: Any, otherwise: Any) -> Node:
        """`chosen` where this node is true. Plain numbers take the other's type, or float64."""
        dtype = next((each.dtype for each in (chosen, otherwise) if isinstance(each, Node)), FLOAT)
        yes, no = (x if isinstance(x, Node) else self.graph.constant(x, dtype) for x in (chosen, otherwise))
        if self.op == "constant" or yes is no:
            return yes if self.is_constant(True) else no
        return self.graph.node("select", dtype, self, yes, no)

    def astype(self, dtype: np.dtype) -> Node:
        if dtype == self.dtype:
            return self
        if dtype == BOOL:
            return self.differs(0)
        # NumPy does not saturate as XLA does.
        if self.op == "constant" and (self.dtype.kind != "f" or dtype.kind == "f" or 0 <= self.value < 128):
            with np.errstate(all="ignore"):
                return self.graph.constant(self.value.astype(dtype), dtype)
        if self.op == "load" and self.args[0].op == "input" and dtype == FLOAT:
            # Counts are converted once, as they are read, and not on every pass over the rows.
            source, index = self.args
            converted = self.graph.node("input", dtype, value=source.value, size=source.size)
            return self.graph.node("load", dtype, converted, index, value=self.value)
        if self.op == "convert" and self.args[0].dtype == BOOL:
            return self.args[0].astype(dtype)
        return self.graph.node("convert", dtype, self)

    def view(self, dtype: np.dtype) -> Node:
        if self.op == "constant":
            return self.graph.constant(self.value.view(dtype), dtype)
        return self if dtype == self.dtype else self.graph.node("bitcast", dtype, self)


class Carry:
    """A value that a loop hands on: `initial` before it, `inside` and `following` in a turn, `result` after it."""

    following: Node
    result: Node

    def __init__(self, loop: Loop, initial: Node) -> None:
        self.loop, self.initial = loop, initial
        self.inside = Node(initial.graph, "carried", initial.dtype, value=self, size=initial.size)


class Loop(Node):
    """`if enter: do ... while again`. A branch is a loop whose `again` is false.

    `turns` is the number of turns to expect, or None if the data decide it.
    """

    __slots__ = ("again", "bit", "carries", "enter", "holds_loop", "opened", "pinned", "turns")
    again: Node

    def __init__(self, graph: Graph, enter: Node, turns: int | None) -> None:
        super().__init__(graph, "loop", BOOL)
        self.enter, self.turns, self.opened, self.holds_loop = enter, turns, self.number, False
        self.bit: int = 1 << next(graph.loop_numbers)
        self.carries: list[Carry] = []
        # Run where its guards do not hold, a loop that the data decide might never end.
        self.pinned: int = sum(each.bit for each in graph.open_loops) if turns is None else 0

    @property
    def repeats(self) -> bool:
        return not self.again.is_constant(False)


class Graph:
    """Makes nodes, folding constants and simplifying as it goes."""

    def __init__(self) -> None:
        self.numbers, self.loop_numbers = itertools.count(), itertools.count()
        self.open_loops: list[Loop] = []
        self.tables: list[np.ndarray] = []
        self.logarithms: dict[Node, Node] = {}  # of the exponentials made so far
        self.results: dict[Any, Any] = {}  # of `remembered` functions
        self.slow: set[Node] = set()  # the same results
        self._known: dict[Any, Node] = {}

    def node(self, op: str, dtype: np.dtype, *args: Node, value: Any = None, size: int = 0) -> Node:
        key = (op, dtype, args, value, size)
        if (found := self._known.get(key)) is None:
            found = self._known[key] = Node(self, op, dtype, args, value, size)
        return found

    def constant(self, value: Any, dtype: np.dtype = INT) -> Node:
        scalar = dtype.type(value)
        key = (dtype, scalar.tobytes())
        if (found := self._known.get(key)) is None:
            found = self._known[key] = Node(self, "constant", dtype, value=scalar)
        return found

    def apply(self, op: str, *args: Node) -> Node:
        """An operation whose arguments are of one type."""
        dtype = BOOL if op in _COMPARISONS else args[0].dtype
        if op in _FOLDS and args[0].op == args[-1].op == "constant":
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[op](*(each.value for each in args)), dtype)
        if op in _COMMUTATIVE:
            args = tuple(sorted(args, key=lambda each: (each.op == "constant", each.number)))
        simpler = _simplified(op, args[0], args[-1])
        return self.node(op, dtype, *args) if simpler is None else simpler

    def empty(self, size: int, dtype: np.dtype) -> Node:
        return self.node("empty", dtype, size=max(size, 1))

    def table(self, values: np.ndarray) -> Node:
        """A buffer of constants."""
        key = (values.dtype, "table", values.tobytes())
        if key not in self._known:
            self._known[key] = Node(self, "table", values.dtype, value=len(self.tables), size=values.size)
            self.tables.append(np.array(values).ravel())
        return self._known[key]

    def load(self, buffer: Node, index: Node) -> Node:
        """An element. A constant that is added to the index is kept apart, as the node's `value`."""
        source = buffer
        while source.op == "store" and source.args[1] is not index and index.op == source.args[1].op == "constant":
            source = source.args[0]
        if source.op == "store" and source.args[1] is index:
            return source.args[2]
        if source.op == "table" and index.op == "constant":
            return self.constant(self.tables[source.value][index.value], source.dtype)
        if index.op == "add" and index.args[1].op == "constant":
            return self.node("load", buffer.dtype, buffer, index.args[0], value=int(index.args[1].value))
        return self.node("load", buffer.dtype, buffer, index, value=0)

    def store(self, buffer: Node, index: Node, value: Node) -> Node:
        return self.node("store", buffer.dtype, buffer, index, value, size=buffer.size)

    def loop(
        self,
        enter: Node,
        initial: Sequence[Node],
        turn: Callable[[list[Node]], tuple[Sequence[Node], Node]],
        turns: int | None = None,
    ) -> list[Node]:
        """The carried values after a loop. `turn` gives the next ones, and whether to go on."""
        if enter.is_constant(False):
            return list(initial)
        loop = Loop(self, enter, turns)
        loop.carries = [Carry(loop, each) for each in initial]
        self.open_loops.append(loop)
        following, loop.again = turn([carry.inside for carry in loop.carries])
        self.open_loops.pop()
        if self.open_loops:
            self.open_loops[-1].holds_loop |= loop.repeats or loop.holds_loop
        loop.number = next(self.numbers)
        for carry, value in zip(loop.carries, following, strict=True):
            carry.following = value
            carry.result = Node(self, "result", value.dtype, (loop,), carry, carry.initial.size)
        return [each.initial if each.following is each.inside else each.result for each in loop.carries]

    def count(
        self, stop: Node, initial: Sequence[Node], turn: Callable[[Node, list[Node]], Sequence[Node]], turns: int
    ) -> list[Node]:
        """The carried values after `turn(index, values)` for each index below `stop`."""
        if stop.is_constant(1):
            return list(turn(self.constant(0), list(initial)))

        def counted(values: list[Node]) -> tuple[list[Node], Node]:
            return [values[0] + 1, *turn(values[0], values[1:])], values[0] + 1 < stop

        return self.loop(stop > 0, [self.constant(0), *initial], counted, turns)[1:]


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """For a function of nodes that makes many more. Each entry of a Hessian repeats the same few calls."""

    @functools.wraps(function)
    def once(*args: Node) -> T:
        results, key = args[0].graph.results, (function, *args)
        if key not in results:
            results[key] = found = function(*args)
            args[0].graph.slow.update(found if isinstance(found, tuple) else [found])  # type: ignore[list-item]
        return results[key]  # type: ignore[no-any-return]

    return once


def _simplified(op: str, a: Node, b: Node) -> Node | None:
    """Signs move outwards, so that a term and its negative are found to be one."""
    if op == "neg" and a.op == "neg":
        return a.args[0]
    if op == "abs" and a.op == "neg":
        return abs(a.args[0])
    if op in ("add", "sub"):
        if b.is_constant(0):
            return a
        if b.op == "neg":
            return a - b.args[0] if op == "add" else a + b.args[0]
        if op == "add" and a.op == "neg":
            return b - a.args[0]
    elif op in ("mul", "div"):
        if b.is_constant(1):
            return a
        if a.dtype.kind != "f":
            return b if op == "mul" and b.is_constant(0) else None
        if a.op == "neg":
            return -a.graph.apply(op, a.args[0], b)
        if b.op == "neg" or b.is_constant(-1):
            return -a.graph.apply(op, a, -b)
    elif op in ("and", "or"):
        if a is b:
            return a
        if a.dtype == BOOL and b.op == "constant":
            return a if bool(b.value) == (op == "and") else b
    elif op == "xor" and a.op == "xor" and a.args[1] is b:
        return a.args[0]
    return None
