"""Where and when each node of a graph is worked out, and which nodes differ between lanes."""

from __future__ import annotations

import collections
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from jpalt.backend.lanes.graph import Carry, Loop, Node

# A loop's body, or None for the top level.
Scope: TypeAlias = Loop | None

_NEED_NO_CODE = {"constant", "empty", "table", "input", "lane", "carried", "result"}
_GUESSED_TURNS = 4


class Schedule:
    """The nodes that `outputs` need. `blocks` has each scope's in order, and `home` has each node's scope."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        self.outputs = list(outputs)
        self.carries: dict[Loop, list[Carry]] = collections.defaultdict(list)
        self._find_live()
        self._fuse_products()
        self._find_live()
        self.blocks: dict[Scope, list[Node]] = collections.defaultdict(list)
        self.home: dict[Node, Scope] = {}
        self._place()

    def operands(self, node: Node) -> Sequence[Node]:
        """What a node reads in its own scope."""
        return [node.enter, *(each.initial for each in self.carries[node])] if isinstance(node, Loop) else node.args

    def ends(self, scope: Scope) -> Sequence[Node]:
        """What is read at the end of a scope."""
        return self.outputs if scope is None else [scope.again, *(each.following for each in self.carries[scope])]

    def _find_live(self) -> None:
        self.live: set[Node] = set()
        waiting = list(self.outputs)
        while waiting:
            if (node := waiting.pop()) in self.live:
                continue
            self.live.add(node)
            waiting += node.args
            if isinstance(node, Loop):
                waiting += (node.enter, node.again)
            elif node.op in ("carried", "result"):
                waiting += (node.value.inside, node.value.initial, node.value.following)
        self.nodes = sorted(self.live, key=lambda node: node.number)
        for loop in self.nodes:
            if isinstance(loop, Loop):
                self.carries[loop] = [each for each in loop.carries if each.inside in self.live]

    def _fuse_products(self) -> None:
        """Left to LLVM, which sums are fused would depend on which inputs are shared, and so would the last bit."""
        reads = collections.Counter(self.outputs)
        for node in self.nodes:
            reads.update([*self.operands(node), *self.ends(node)] if isinstance(node, Loop) else node.args)
        for node in self.nodes:
            if node.op not in ("add", "sub") or node.dtype.kind != "f":
                continue
            for side in (1, 0):
                product, other = node.args[side], node.args[1 - side]
                if product.op == "mul" and reads[product] == 1:
                    # Whether the product, and whether the other term, is subtracted
                    node.value = (node.op == "sub" and side == 1, node.op == "sub" and side == 0)
                    node.op, node.args = "fma", (*product.args, other)
                    break

    def _bound_to(self) -> dict[Node, int]:
        """For each node, the bits of the loops that it cannot leave."""
        bits: dict[Node, int] = {}
        for node in self.nodes:
            found = node.value.loop.bit if node.op == "carried" else 0
            for each in self.operands(node):
                found |= bits[each]
            if isinstance(node, Loop):
                for each in self.ends(node):
                    found |= bits[each]
                found = found & ~node.bit | node.pinned
            bits[node] = found
        return bits

    def _place(self) -> None:
        """Click's global code motion, except that nothing sinks into a loop that was opened after it."""
        bound, depth = self._bound_to(), dict[Scope, int]({None: 0})
        needed_in: dict[Node, Scope] = {}

        def need(nodes: Iterable[Node], scope: Scope) -> None:
            for node in nodes:
                a, b = scope, needed_in.get(node, scope)
                while a is not b:
                    a, b = (self.home[a], b) if depth[a] > depth[b] else (a, self.home[b])  # type: ignore[index]
                needed_in[node] = a

        need(self.outputs, None)
        for node in reversed(self.nodes):
            scope = place = node.value.loop if node.op == "carried" else needed_in[node]
            while node.op not in _NEED_NO_CODE and scope is not None and not bound[node] & scope.bit:
                # Most samples may never enter a long search, and should not pay for its preparations.
                is_search = scope.turns is None and scope.holds_loop
                if node.number < scope.opened or (scope.repeats and not is_search):
                    place = self.home[scope]
                scope = self.home[scope]
            self.home[node] = place
            need(self.operands(node), place)
            if node.op not in _NEED_NO_CODE:
                self.blocks[place].append(node)
            if isinstance(node, Loop):
                depth[node] = depth[place] + 1
                need(self.ends(node), node)
                self.home.update((each.result, place) for each in self.carries[node])
        for block in self.blocks.values():
            block.reverse()

    def varying(self, inputs: set[int]) -> set[Node]:
        """The nodes that differ between lanes if these inputs do. A loop is among them if lanes leave it apart."""
        found = {node for node in self.nodes if node.op == "lane" or (node.op == "input" and node.value in inputs)}
        while True:
            before = len(found)
            for node in self.nodes:
                if isinstance(node, Loop):
                    sources: Sequence[Node] = (node.enter, node.again)
                elif node.op == "carried":
                    sources = (node.value.initial, node.value.following, node.value.result)
                elif node.op == "result":
                    sources = (node.value.inside, *node.args)
                else:
                    sources = () if node.op == "extract" else node.args
                if node.op == "span" or not found.isdisjoint(sources):
                    found.add(node)
            if len(found) == before:
                return found

    def work(self, scope: Scope) -> int:
        """A guess at the operations in one turn of a scope."""
        return sum(
            (each.turns or (_GUESSED_TURNS if each.repeats else 1)) * self.work(each) if isinstance(each, Loop) else 1
            for each in self.blocks[scope]
        )

    def buffers_within(self, loop: Loop) -> set[Node]:
        """The buffers that a loop's body reads."""
        found = {each for each in self.ends(loop) if each.size}
        for node in self.blocks[loop]:
            found.update(each for each in self.operands(node) if each.size)
            if isinstance(node, Loop):
                found |= self.buffers_within(node)
        return found

    def overwritable(self, scope: Scope) -> set[tuple[Node, Node]]:
        """Pairs of a buffer of this scope and the node that reads it last, and so may update it in place."""
        last: dict[Node, Node | None] = {}
        for node in self.blocks[scope]:
            last.update((each, node) for each in self.operands(node) if each.size)
            if isinstance(node, Loop):
                twice = [each for each, n in collections.Counter(self.operands(node)).items() if n > 1]
                last.update(dict.fromkeys([*self.buffers_within(node), *twice]))
        last.update(dict.fromkeys(self.ends(scope)))
        return {
            (buffer, node)
            for buffer, node in last.items()
            if node is not None and buffer.op in ("store", "carried", "result") and self.home[buffer] is scope
        }
