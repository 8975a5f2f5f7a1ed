"""Loop fission: a long loop body becomes phases, each of which runs over a strip of turns before the next begins.

A processor overlaps the turns of a loop only as far as it can look ahead. With a logarithm of an exponential in one
body it mostly waits; with each in a loop of its own it does not. No operation changes, so neither does any result.
"""

from __future__ import annotations

import collections
from itertools import pairwise
from typing import NamedTuple

from jpalt.backend.lanes.graph import Loop, Node
from jpalt.backend.lanes.schedule import Schedule

TURNS_IN_A_STRIP = 8
# A phase of fewer nodes than this is not worth a loop.
_FEWEST_NODES = 10
# The longest chain of dependent operations that a phase should have, in cycles
_LONGEST_CHAIN = 55
# The cycles that an operation adds to a chain, where that is not 1
_LATENCY = {"div": 14, "sqrt": 20, "fma": 4, "mul": 3, "add": 3, "sub": 3, "bitcast": 0}
_SLOW_OPERATIONS = ("div", "sqrt")


class Phase(NamedTuple):
    nodes: list[Node]  # to compute in each turn
    kept: list[Node]  # those of them that later phases read


def phases(schedule: Schedule, loop: Loop, varying: set[Node]) -> list[Phase]:
    """The phases of a loop's body. The last has all that depends on earlier turns.

    Only an innermost counted loop is split, and only if all lanes take the same number of turns.
    """
    body = schedule.blocks[loop]
    if loop.turns is None or loop in varying or any(isinstance(node, Loop) for node in body):
        return [Phase(body, kept=[])]
    sequential = _sequential(schedule, loop)
    recomputed = _recomputed(schedule, loop, sequential, varying)
    slow = _leading_to_slow(loop, body, sequential)
    ahead = [node for node in body if node in slow and node not in recomputed]
    order = ahead + [node for node in body if node not in slow and node not in recomputed]
    last_read = {each: place for place, node in enumerate(order) for each in node.args}
    last_read |= dict.fromkeys(schedule.ends(loop), len(order))

    cuts = _cuts(ahead, last_read)
    early = []
    for start, stop in pairwise(cuts):
        nodes = order[start:stop]
        kept = [node for node in nodes if last_read[node] >= stop]
        early.append(Phase(_with_sources(nodes, recomputed), kept))
    remaining = {*order[cuts[-1] :], *recomputed}
    last = [node for node in body if node in remaining]
    # Buffers are updated in place, so their reads and writes must keep their order.
    if early and not any(node.is_buffer for node in last):
        last = _with_few_live_values(last)
    return [*early, Phase(last, kept=[])]


def _sequential(schedule: Schedule, loop: Loop) -> set[Node]:
    """The nodes that cannot run ahead: stores, and whatever depends on a store or on a carry other than the counter."""
    found = {each.inside for each in schedule.carries[loop][1:]}
    for node in schedule.blocks[loop]:
        if node.is_buffer or not found.isdisjoint(node.args):
            found.add(node)
    return found


def _recomputed(schedule: Schedule, loop: Loop, sequential: set[Node], varying: set[Node]) -> set[Node]:
    """The nodes that each phase computes for itself, because that is as cheap as fetching them: indices and loads."""
    found = {schedule.carries[loop][0].inside}
    for node in schedule.blocks[loop]:
        is_cheap = node.op == "load" or (node not in varying and node.dtype.kind != "f")
        has_its_arguments = all(each in found or schedule.home[each] is not loop for each in node.args)
        if is_cheap and has_its_arguments and node not in sequential:
            found.add(node)
    return found


def _leading_to_slow(loop: Loop, body: list[Node], sequential: set[Node]) -> set[Node]:
    """The slow functions and all that they read. Nothing else is worth computing ahead."""
    found = {node for node in body if node.op in _SLOW_OPERATIONS or node in loop.graph.slow} - sequential
    for node in reversed(body):
        if node in found:
            found.update(node.args)
    return found


def _cuts(ahead: list[Node], last_read: dict[Node, int]) -> list[int]:
    """The positions in `ahead` at which phases begin."""
    cuts = [0]
    while (stop := _end_of_phase(ahead, cuts[-1], last_read)) is not None:
        cuts.append(stop)
    if len(cuts) == 1:
        return cuts
    # The last phase has the most live values, so it is the worst place for the end of a slow function. That end
    # becomes a phase of its own, or if it is short it joins the phase before.
    if len(ahead) - cuts[-1] < _FEWEST_NODES:
        cuts.pop()
    return [*cuts, len(ahead)]


def _end_of_phase(ahead: list[Node], start: int, last_read: dict[Node, int]) -> int | None:
    """Where the phase from `start` should end, or None if all the rest is short enough to be one.

    Of the places where its longest chain has reached half of the limit, it is the last with the fewest live values.
    """
    cycles: dict[Node, int] = {}
    longest = 0
    live_at: dict[int, int] = {}
    for place, node in enumerate(ahead[start:], start):
        cycles[node] = _LATENCY.get(node.op, 1) + max((cycles.get(each, 0) for each in node.args), default=0)
        longest = max(longest, cycles[node])
        if longest > _LONGEST_CHAIN and live_at:
            return min(reversed(live_at), key=live_at.__getitem__)
        if 2 * longest > _LONGEST_CHAIN:
            live_at[place + 1] = sum(last_read[each] > place for each in cycles)
    return None


def _with_sources(nodes: list[Node], recomputed: set[Node]) -> list[Node]:
    """These nodes and the recomputed ones that they read, in order."""
    found = set(nodes)
    waiting = list(nodes)
    while waiting:
        sources = {each for each in waiting.pop().args if each in recomputed and each.op != "carried"} - found
        found |= sources
        waiting += sources
    return sorted(found, key=lambda node: node.number)


def _with_few_live_values(nodes: list[Node]) -> list[Node]:
    """The nodes in an order that needs fewer registers: a value that has one reader is read as soon as it can be."""
    readers: dict[Node, set[Node]] = collections.defaultdict(set)
    for node in nodes:
        for each in node.args:
            readers[each].add(node)
    waiting = set(nodes)
    order = []
    for first in nodes:
        ready = [first] if first in waiting else []
        while ready:
            node = ready.pop()
            order.append(node)
            waiting.remove(node)
            if len(readers[node]) == 1:
                ready += [each for each in readers[node] if waiting.isdisjoint(each.args)]
    return order
