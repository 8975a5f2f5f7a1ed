"""Splits a long loop body into phases, each of which runs over a stretch of turns before the next begins.

A processor overlaps the turns of a loop only as far as it can look ahead. With a logarithm of an exponential in one
body it mostly waits; with each in a loop of its own it does not.
"""

from __future__ import annotations

import collections
from itertools import pairwise
from typing import NamedTuple

from jpalt.backend.lanes.graph import Loop, Node
from jpalt.backend.lanes.schedule import Schedule

TURNS_AT_A_TIME = 8
_FEWEST_NODES = 10
# In cycles: the longest chain of operations in a phase, and what each operation adds to a chain.
_LONGEST_CHAIN = 55
_SLOW = ("div", "sqrt", "libm")
_LATENCY = {"div": 14, "sqrt": 20, "fma": 4, "mul": 3, "add": 3, "sub": 3, "bitcast": 0}


class Phase(NamedTuple):
    """The nodes to work out in each turn, and those of them that later phases read."""

    nodes: list[Node]
    kept: list[Node]


def phases(schedule: Schedule, loop: Loop, varying: set[Node]) -> list[Phase]:
    """One phase unless the loop counts its turns and holds no other. The last has all that depends on earlier turns."""
    body = schedule.blocks[loop]
    if loop.turns is None or loop in varying or any(isinstance(node, Loop) for node in body):
        return [Phase(body, [])]
    tied = {each.inside for each in schedule.carries[loop][1:]}
    for node in body:
        if node.size or not tied.isdisjoint(node.args):
            tied.add(node)
    # Each phase repeats what is as cheap to work out as to fetch.
    repeated = {schedule.carries[loop][0].inside}
    for node in body:
        is_cheap = node.op == "load" or (node not in varying and node.dtype.kind != "f")
        if node not in tied and is_cheap and all(x in repeated or schedule.home[x] is not loop for x in node.args):
            repeated.add(node)
    # Only what leads to a slow function is worth working out ahead.
    slow = {node for node in body if node not in tied and (node.op in _SLOW or node in loop.graph.slow)}
    for node in reversed(body):
        slow.update(node.args if node in slow else ())
    order = [node for node in body if node in slow and node not in repeated]
    free, order = len(order), order + [node for node in body if node not in slow and node not in repeated]
    last_read = {each: place for place, node in enumerate(order) for each in node.args}
    last_read |= dict.fromkeys(schedule.ends(loop), len(order))

    cuts = [0]
    while stop := _cut(order, cuts[-1], free, last_read):
        cuts.append(stop)
    if len(cuts) > 1:
        # The last phase has the most values in flight, so it is the worst place for the end of a slow function.
        cuts[-1:] = [free] if free - cuts[-1] < _FEWEST_NODES else [cuts[-1], free]
    found = [
        Phase(_with_sources(order[start:stop], repeated), [x for x in order[start:stop] if last_read[x] >= stop])
        for start, stop in pairwise(cuts)
    ]
    rest = {*order[cuts[-1] :], *repeated}
    last = [node for node in body if node in rest]
    # Buffers are updated in place, so their reads and writes keep their order.
    return [*found, Phase(_eagerly(last) if found and not any(node.size for node in last) else last, [])]


def _eagerly(nodes: list[Node]) -> list[Node]:
    """In an order that keeps fewer values in flight: one that has a single reader left is read as soon as it can be."""
    readers: dict[Node, set[Node]] = collections.defaultdict(set)
    for node in nodes:
        for each in node.args:
            readers[each].add(node)
    waiting, order = dict.fromkeys(nodes), []
    for first in nodes:
        ready = [first] if first in waiting else []
        while ready:
            order.append(node := ready.pop())
            del waiting[node]
            if len(readers[node]) == 1:
                ready += [each for each in readers[node] if waiting.keys().isdisjoint(each.args)]
    return order


def _cut(order: list[Node], start: int, free: int, last_read: dict[Node, int]) -> int:
    """Where the phase from `start` should end, with the fewest values in flight; 0 if the rest is short enough."""
    depth: dict[Node, int] = {}
    longest, candidates = 0, list[tuple[int, int]]()
    for place, node in enumerate(order[start:free], start):
        depth[node] = _LATENCY.get(node.op, 1) + max((depth.get(each, 0) for each in node.args), default=0)
        longest = max(longest, depth[node])
        if longest > _LONGEST_CHAIN and candidates:
            return -min(candidates)[1]
        if 2 * longest > _LONGEST_CHAIN:
            candidates.append((sum(last_read[each] > place for each in depth), -place - 1))
    return 0


def _with_sources(nodes: list[Node], repeated: set[Node]) -> list[Node]:
    found, waiting = set(nodes), list(nodes)
    while waiting:
        sources = {each for each in waiting.pop().args if each in repeated and each.op != "carried"} - found
        found |= sources
        waiting += sources
    return sorted(found, key=lambda node: node.number)
