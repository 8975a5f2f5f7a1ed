"""Writes the code of a scheduled graph: its operations, its loads and stores, and its loops.

A node that varies between lanes is a vector, and any other is a scalar. A loop that lanes leave at different times
turns under a mask until the last of them is done. If no node varies, the result is plain scalar code.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

from jpalt.backend.lanes import fission
from jpalt.backend.lanes.graph import BOOL, INT, Carry, Loop, Node
from jpalt.backend.lanes.instructions import Value, Variable, literal
from jpalt.backend.lanes.memory import External, Memory, Period, Stage, Storage
from jpalt.backend.lanes.operations import Operations
from jpalt.backend.lanes.schedule import Schedule, Scope

# The index of a storage's only element
ONLY = literal(0)


class Body:
    """Its user puts the inputs and tables in `places`, calls `write(None)`, and finds the outputs in `places`."""

    def __init__(
        self, schedule: Schedule, memory: Memory, varying: set[Node], has_fma: bool, splits_loops: bool
    ) -> None:
        self.schedule = schedule
        self.memory = memory
        self.code = memory.code
        self.varying = varying
        # Where each buffer lies, and each scalar that is not in a register
        self.places: dict[Node, Storage | External] = {}
        self._operations = Operations(memory.code, has_fma)
        self._splits_loops = splits_loops
        # A register holds its value only within the stage that set it.
        self._registers: dict[Node, tuple[Stage, Value]] = {}
        # The innermost loop that masks lanes, and its mask
        self._masking_loop: Scope = None
        self._mask: Value | Storage | None = None
        # What earlier phases of a split loop have computed for a strip of turns, and which turn of the strip this is
        self._ahead: dict[Node, Storage] = {}
        self._turn_in_strip = ONLY

    def write(self, scope: Scope, nodes: Sequence[Node] | None = None) -> None:
        """Write the code of a scope's nodes, or of some of them."""
        last_reads = self.schedule.last_reads(scope)
        for node in self.schedule.blocks[scope] if nodes is None else nodes:
            if isinstance(node, Loop):
                for carry in self._buffer_carries(node):
                    storage = self._writable(carry.initial, carry.inside, in_place=(carry.initial, node) in last_reads)
                    self.places[carry.inside] = self.places[carry.result] = storage
                self._write_loop(node)
            elif node.op == "store":
                buffer, index, element = node.args
                target = self.places[node] = self._writable(buffer, node, in_place=(buffer, node) in last_reads)
                self.memory.store(target, self._value(index), self._value(element), self._mask_for(target))
            else:
                self._set(node, self._computed(node))

    # Values

    def _lanes(self, node: Node) -> int:
        return self.memory.lanes if node in self.varying else 0

    def _set(self, node: Node, value: Value) -> None:
        self._registers[node] = (self.memory.stage, value)

    def _value(self, node: Node, lanes: int = 0) -> Value:
        """A node that has been computed. If `lanes` is not 0, a scalar is broadcast to that many."""
        if node.op == "constant":
            return literal(node.value, node.dtype, lanes)
        if node.op == "lane":
            return self.memory.lane_numbers()
        return self.code.broadcast(self._fetched(node), lanes)

    def _fetched(self, node: Node) -> Value:
        if node in self._ahead:
            return self.memory.load(self._ahead[node], self._turn_in_strip)
        if node not in self.places:
            stage, value = self._registers[node]
            if stage is self.memory.stage:
                return value
            self.places[node] = self.memory.spilled(stage, value)
        return self.memory.load(self.places[node], ONLY)

    def _computed(self, node: Node) -> Value:
        lanes = self._lanes(node)
        if node.op == "load":
            buffer, index = node.args
            if buffer.op == "empty":
                return literal(0, node.dtype, lanes)
            return self.memory.load(self.places[buffer], self._value(index), shift=node.value)
        if node.op == "span":
            buffer, start, stop = node.args
            source = self.places[buffer]
            assert isinstance(source, External)
            return self.memory.span(source, self._value(start), self._value(stop))
        if node.op == "select":
            # A condition that all lanes share stays a scalar, so that one branch can serve many choices.
            choices = [self._value(each, lanes) for each in node.args[1:]]
            return self.code.select(self._value(node.args[0]), *choices)
        return self._operations.apply(node, [self._value(each, lanes) for each in node.args])

    # Masks

    def _current_mask(self) -> Value | None:
        """The lanes that are running, or None if all are."""
        return self.memory.load(self._mask, ONLY) if isinstance(self._mask, Storage) else self._mask

    def _mask_for(self, target: Storage) -> Value | None:
        """Lanes that sit a loop out must keep what they had before it. What is made within it needs no such care."""
        if target.owner is self._masking_loop or not target.lanes:
            return None
        return self._current_mask()

    def _running_and(self, condition: Node) -> Value:
        """The lanes that are running and in which the condition holds."""
        value = self._value(condition, self.memory.lanes)
        mask = self._current_mask()
        return value if mask is None else self.code.binary("and", value, mask)

    @contextlib.contextmanager
    def _inside(self, loop: Loop, mask: Value | Storage | None) -> Iterator[Period]:
        """The state in which a loop's body is written. With no mask of its own, it stays under the outer one."""
        outer_loop = self._masking_loop
        outer_mask = self._mask
        if mask is not None:
            self._masking_loop = loop
            self._mask = mask
        period = Period(first=next(self.memory.clock))
        self.memory.open_loops.append(period)
        yield period
        self.memory.open_loops.pop()
        period.last = next(self.memory.clock)
        self._masking_loop = outer_loop
        self._mask = outer_mask

    # Buffers

    def _new_storage(self, like: Node, size: int) -> Storage:
        return self.memory.new(like.dtype, size, self._lanes(like), owner=self._masking_loop)

    def _writable(self, old: Node, new: Node, in_place: bool) -> Storage:
        """Storage for the buffer `new`, which holds what `old` does. It is a copy unless `old` may be overwritten."""
        place = self.places.get(old)
        if in_place and isinstance(place, Storage) and place.lanes == self._lanes(new):
            self.memory.use(place)
            return place
        copy = self._new_storage(new, new.size)
        if place is not None:  # as it is unless `old` is empty
            self.memory.copy(copy, place)
        return copy

    def _hand_on_buffers(self, loop: Loop) -> None:
        """At the end of a turn, put each carried buffer where the next turn expects it."""
        carries = self._buffer_carries(loop)
        targets = [self.places[each.inside] for each in carries]
        moves = []
        for carry, target in zip(carries, targets, strict=True):
            assert isinstance(target, Storage)
            source = self.places.get(carry.following, target)
            if source is not target:
                if source in targets:
                    # That memory is another carry's, which may be overwritten before this one has read it.
                    source = self._writable(carry.following, carry.inside, in_place=False)
                moves.append((target, source))
            self.memory.use(target)
        for target, source in moves:
            self.memory.copy(target, source, self._mask_for(target))

    # Loops

    def _buffer_carries(self, loop: Loop) -> list[Carry]:
        return [each for each in self.schedule.carries[loop] if each.inside.is_buffer]

    def _scalar_carries(self, loop: Loop) -> list[Carry]:
        return [each for each in self.schedule.carries[loop] if not each.inside.is_buffer]

    def _write_loop(self, loop: Loop) -> None:
        """A loop that keeps its scalars in registers. Its buffers are already in place."""
        code = self.code
        is_masked = loop in self.varying
        carries = self._scalar_carries(loop)
        variables = [code.variable_for(each.inside.dtype, self._lanes(each.inside)) for each in carries]
        running = code.variable_for(BOOL, self._lanes(loop))
        end = code.fresh()

        def hand_on(values: Sequence[Value], condition: Node) -> str:
            """Set the variables for a turn. Returns whether any lane takes it."""
            flags = self._running_and(condition) if is_masked else self._value(condition)
            for variable, value in zip([*variables, running], [*values, flags], strict=True):
                code.assign(variable, value)
            return "false" if condition.is_constant(False) else code.any(flags)

        initial = [self._value(each.initial, self._lanes(each.inside)) for each in carries]
        code.go_on_if(hand_on(initial, loop.enter), otherwise=end)
        top = code.fall_into(code.fresh())
        flags = code.read(running)
        mask = flags if is_masked else None
        self._read_variables([each.inside for each in carries], variables)
        with self._inside(loop, mask):
            self._write_turn(loop)
            following = self._following(carries, mask)
            self._hand_on_buffers(loop)
            code.do(f"br i1 {hand_on(following, loop.again)}, label {top}, label {end}")
        code.begin(end)
        self._ahead = {}
        self._read_variables([each.result for each in carries], variables)

    def _read_variables(self, nodes: Sequence[Node], variables: Sequence[Variable]) -> None:
        for node, variable in zip(nodes, variables, strict=True):
            self._set(node, self.code.read(variable))

    def _following(self, carries: Sequence[Carry], mask: Value | None) -> list[Value]:
        """The scalars for the next turn. A lane that has left the loop keeps those that are read after it."""
        values = [self._value(each.following, self._lanes(each.inside)) for each in carries]
        if mask is None:
            return values
        return [
            self.code.select(mask, value, self._value(carry.inside)) if carry.result in self.varying else value
            for carry, value in zip(carries, values, strict=True)
        ]

    def _write_turn(self, loop: Loop) -> None:
        if not self._splits_loops:
            self.write(loop)
            return
        *early, last = fission.phases(self.schedule, loop, self.varying)
        if early:
            self._run_ahead(loop, early)
        self.write(loop, last.nodes)

    def _run_ahead(self, loop: Loop, phases: list[fission.Phase]) -> None:
        """At the first turn of each strip, run these phases for the whole of the strip."""
        code = self.code
        strip = literal(fission.TURNS_IN_A_STRIP)
        counter = loop.carries[0].inside
        stop = loop.again.args[1]
        done = code.fresh()
        now = self._value(counter)
        turn_in_strip = code.binary("urem", now, strip)
        code.go_on_if(code.compare("icmp eq", turn_in_strip, literal(0)).name, otherwise=done)
        turns = code.intrinsic("smin", code.binary("sub", self._value(stop), now), strip)
        kept = {node: self._new_storage(node, fission.TURNS_IN_A_STRIP) for phase in phases for node in phase.kept}
        self._operations.branches_are_cheap = True
        for phase in phases:
            with code.repeat(turns.name) as step:
                self._turn_in_strip = Value(step, INT)
                self._set(counter, code.binary("add", now, self._turn_in_strip))
                self.write(loop, phase.nodes)
                for node in phase.kept:
                    self.memory.store(kept[node], self._turn_in_strip, self._value(node))
            self._ahead |= {node: kept[node] for node in phase.kept}
        self._operations.branches_are_cheap = False
        code.fall_into(done)
        self._set(counter, now)
        self._turn_in_strip = turn_in_strip
        # These were made within one turn but are read in the next ones, so they must last for the whole loop.
        whole_loop = self.memory.open_loops[-1]
        for storage in kept.values():
            storage.loops.add(whole_loop)
            storage.period.first = whole_loop.first
