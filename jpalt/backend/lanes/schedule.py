"""In which loop, and in what order, each node of a graph is computed, and what later passes must know about it."""

from __future__ import annotations

import collections
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from jpalt.backend.lanes.graph import Carry, Loop, Node

# A loop's body, or None for the top level
Scope: TypeAlias = Loop | None

_NEED_NO_CODE = {"constant", "empty", "table", "input", "lane", "carried", "result"}
# The turns that estimates of work assume of a loop whose length the data decide
_GUESSED_TURNS = 4


class Schedule:
    """The nodes that `outputs` need, each in its place. Making one fuses the graph's products into its sums."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        self.outputs = list(outputs)
        self.nodes: list[Node] = []  # the live ones, each after its arguments
        self.carries: dict[Loop, list[Carry]] = collections.defaultdict(list)  # the live ones of each loop
        self.blocks: dict[Scope, list[Node]] = collections.defaultdict(list)  # each scope's nodes, in order
        self.home: dict[Node, Scope] = {}  # each node's scope
        self._find_live()
        self._fuse_products()
        self._find_live()
        self._place()

    def operands(self, node: Node) -> Sequence[Node]:
        """What a node reads in its own scope."""
        if isinstance(node, Loop):
            return [node.enter, *(each.initial for each in self.carries[node])]
        return node.args

    def ends(self, scope: Scope) -> Sequence[Node]:
        """What is read at the end of a scope."""
        if scope is None:
            return self.outputs
        return [scope.again, *(each.following for each in self.carries[scope])]

    def _find_live(self) -> None:
        """Dead code elimination. A carry that nothing reads goes too, with all that only it needs."""
        live: set[Node] = set()
        waiting = list(self.outputs)
        while waiting:
            node = waiting.pop()
            if node in live:
                continue
            live.add(node)
            waiting += node.args
            if isinstance(node, Loop):
                waiting += (node.enter, node.again)
            elif node.op in ("carried", "result"):
                carry = node.value
                waiting += (carry.inside, carry.initial, carry.following)
        self.nodes = sorted(live, key=lambda node: node.number)
        for node in self.nodes:
            if isinstance(node, Loop):
                self.carries[node] = [each for each in node.carries if each.inside in live]

    def _fuse_products(self) -> None:
        """Make a fused multiply-add of each sum of floats that is the only reader of a product.

        Left to LLVM, which sums are fused would depend on which inputs are shared, and so would the last bit.
        """
        reads = collections.Counter(self.outputs)
        for node in self.nodes:
            reads.update(self.operands(node))
            if isinstance(node, Loop):
                reads.update(self.ends(node))
        for node in self.nodes:
            if node.op not in ("add", "sub") or node.dtype.kind != "f":
                continue
            left, right = node.args
            subtracts = node.op == "sub"
            if right.op == "mul" and reads[right] == 1:
                _make_fma(node, product=right, term=left, negates_product=subtracts)
            elif left.op == "mul" and reads[left] == 1:
                _make_fma(node, product=left, term=right, negates_term=subtracts)

    def _enclosing_loops(self) -> dict[Node, int]:
        """For each node, the bits of the loops that it must stay in: those whose carries it depends on."""
        loops: dict[Node, int] = {}
        for node in self.nodes:
            bits = node.value.loop.bit if node.op == "carried" else 0
            for each in self.operands(node):
                bits |= loops[each]
            if isinstance(node, Loop):
                for each in self.ends(node):
                    bits |= loops[each]
                bits = (bits & ~node.bit) | node.pinned_to
            loops[node] = bits
        return loops

    def _place(self) -> None:
        """Global code motion: each node goes to the innermost scope that holds all its readers, and is then hoisted.

        Readers come after what they read, so one backward pass does it.
        """
        enclosing = self._enclosing_loops()
        depth: dict[Scope, int] = {None: 0}
        needed_in: dict[Node, Scope] = {}

        def need(nodes: Iterable[Node], scope: Scope) -> None:
            for node in nodes:
                needed_in[node] = self._common_scope(scope, needed_in.get(node, scope), depth)

        need(self.outputs, None)
        for node in reversed(self.nodes):
            home = node.value.loop if node.op == "carried" else needed_in[node]
            if node.op not in _NEED_NO_CODE:
                home = self._hoisted(node, home, enclosing[node])
                self.blocks[home].append(node)
            self.home[node] = home
            need(self.operands(node), home)
            if isinstance(node, Loop):
                depth[node] = depth[home] + 1
                need(self.ends(node), node)
                self.home.update((each.result, home) for each in self.carries[node])
        for block in self.blocks.values():
            block.reverse()

    def _common_scope(self, a: Scope, b: Scope, depth: dict[Scope, int]) -> Scope:
        """The innermost scope that holds both: their lowest common ancestor."""
        while a is not b:
            if a is None or b is None:
                return None
            if depth[a] > depth[b]:
                a = self.home[a]
            else:
                b = self.home[b]
        return a

    def _hoisted(self, node: Node, scope: Scope, enclosing: int) -> Scope:
        """The scope for a node that is needed in `scope`, and must stay within the loops of `enclosing`."""
        home = scope
        while scope is not None and not enclosing & scope.bit:
            # Most samples may never enter a branch or a long search, and should not pay for its preparations.
            is_search = scope.turns is None and scope.holds_loop
            is_worth_leaving = scope.repeats and not is_search
            # Nothing sinks into a loop that it was made before, since the loop may update a buffer that it reads.
            was_made_outside = node.number < scope.opened
            scope = self.home[scope]
            if was_made_outside or is_worth_leaving:
                home = scope
        return home

    def varying(self, inputs: set[int]) -> set[Node]:
        """Divergence analysis: the nodes that may differ between lanes, if the inputs at these positions do.

        A loop is among them if lanes may take different numbers of turns. The others need only scalar code.
        """
        found = {
            node for node in self.nodes if node.op in ("lane", "span") or (node.op == "input" and node.value in inputs)
        }
        # A carry can vary because of a node that comes after it, so this repeats until nothing changes.
        while True:
            before = len(found)
            for node in self.nodes:
                if not found.isdisjoint(_varies_with(node)):
                    found.add(node)
            if len(found) == before:
                return found

    def work(self, scope: Scope) -> int:
        """A guess at the operations in one turn of a scope."""
        return sum(
            _likely_turns(node) * self.work(node) if isinstance(node, Loop) else 1 for node in self.blocks[scope]
        )

    def _buffers_read_within(self, loop: Loop) -> set[Node]:
        found = {each for each in self.ends(loop) if each.is_buffer}
        for node in self.blocks[loop]:
            found.update(each for each in self.operands(node) if each.is_buffer)
            if isinstance(node, Loop):
                found |= self._buffers_read_within(node)
        return found

    def last_reads(self, scope: Scope) -> set[tuple[Node, Node]]:
        """Pairs of a buffer that this scope makes and the node that reads it last, and so may update it in place."""
        # None stands for a read that no update may come before.
        last_reader: dict[Node, Node | None] = {}
        for node in self.blocks[scope]:
            buffers = [each for each in self.operands(node) if each.is_buffer]
            last_reader.update(dict.fromkeys(buffers, node))
            if isinstance(node, Loop):
                # A loop cannot update in place what its body still reads, or what starts two of its carries.
                starts_two = [each for each, count in collections.Counter(buffers).items() if count > 1]
                last_reader.update(dict.fromkeys([*self._buffers_read_within(node), *starts_two], None))
        last_reader.update(dict.fromkeys(self.ends(scope), None))
        return {
            (buffer, reader)
            for buffer, reader in last_reader.items()
            if reader is not None and buffer.op in ("store", "carried", "result") and self.home[buffer] is scope
        }


def _make_fma(node: Node, product: Node, term: Node, negates_product: bool = False, negates_term: bool = False) -> None:
    node.op = "fma"
    node.args = (*product.args, term)
    node.value = (negates_product, negates_term)


def _varies_with(node: Node) -> Sequence[Node]:
    """The nodes that make this one vary between lanes, if any of them does."""
    if isinstance(node, Loop):
        return node.enter, node.again
    if node.op == "carried":
        # A carry has one form inside the loop and after it, so it varies in both places or in neither.
        return node.value.initial, node.value.following, node.value.result
    if node.op == "result":
        return node.value.inside, *node.args
    return () if node.op == "extract" else node.args


def _likely_turns(loop: Loop) -> int:
    return loop.turns or (_GUESSED_TURNS if loop.repeats else 1)
