"""A scheduled graph as LLVM vector code.

Samples run a block at a time, in groups of one sample to a lane. A light loop turns under a mask until its whole
group is done. A heavy one is staged: each turn passes over the block's groups, and between turns the samples that
still run are packed into fewer groups.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jpalt.backend.lanes import fission, machine, packing, transposing
from jpalt.backend.lanes.graph import BOOL, INT, Loop, Node
from jpalt.backend.lanes.instructions import Code, Value, literal, type_of
from jpalt.backend.lanes.memory import BYTE, Foreign, Memory, Period, Stage, Storage
from jpalt.backend.lanes.schedule import Schedule, Scope
from jpalt.backend.lanes.translation import USUAL_ROWS
from jpalt.backend.tracing import Leaf

MOST_GROUPS = 512
# Operations in a turn from which packing pays, and what moving one slot of one sample costs in the same unit.
_HEAVY, _COST_OF_A_SWAP = 600, 1
_FIRST = literal(0)


class Emitted(NamedTuple):
    """The module of `void run(i64* words, i64 start, i64 stop, scratch, frames)`, and what it needs.

    `words` names each word that the caller must pass. `tiles` lists the inputs whose rows are copied to the end of
    the frame.
    """

    text: str
    words: list[tuple[str, int]]
    tiles: list[int]
    scratch_bytes: int
    frame_bytes: int
    packs: bool


def emit(schedule: Schedule, leaves: Sequence[Leaf], own: set[int], lanes: int) -> Emitted:
    """`own` holds the inputs that each lane has to itself. If there are none, samples run one at a time."""
    return _Emitter(schedule, leaves, own, lanes).module()


class _Emitter:
    def __init__(self, schedule: Schedule, leaves: Sequence[Leaf], own: set[int], lanes: int) -> None:
        self.schedule, self.leaves, self.lanes = schedule, leaves, lanes
        self.group = lanes if own else 1
        self.varying, self.code = schedule.varying(own), Code(machine.host().fuses)
        self.memory = Memory(self.code, lanes)
        self.staged = self._staged() if own else set()
        self.words: dict[tuple[str, int], str] = {}
        self.tiles: list[int] = []
        self.registers: dict[Node, tuple[Stage, Value]] = {}
        self.storages: dict[Node, Storage | Foreign] = {}
        self.packings: list[tuple[list[str], str, Loop, Period, Storage, str, str]] = []
        # The innermost loop that masks lanes, and its mask
        self.owner: Scope = None
        self.mask: Value | Storage | None = None
        # What earlier phases of a split loop have worked out, and which of their turns this is
        self.ahead: dict[Node, Storage] = {}
        self.turn = _FIRST
        self.entry = self.code.gap()

    def _staged(self) -> set[Loop]:
        staged = set()
        for node in self.varying:
            loop = node if isinstance(node, Loop) and node.holds_loop and self.schedule.work(node) >= _HEAVY else None
            while loop is not None:
                staged.add(loop)
                loop = self.schedule.home[loop]
        return staged

    def word(self, kind: str, number: int = 0) -> str:
        if (kind, number) not in self.words:
            with self.code.within(self.entry):
                place = self.code.element("i64", "%words", len(self.words))
                is_address = kind in ("input", "table", "output")
                self.words[kind, number] = self.code.let(f"load {'ptr' if is_address else 'i64'}, ptr {place}")
        return self.words[kind, number]

    def module(self) -> Emitted:
        code = self.code
        block = code.let(f"mul i64 {self.word('groups')}, {self.group}")
        with machine.subnormals_as_zero(code), code.repeat("%stop", "%start", block) as first:
            samples = code.intrinsic("smin", Value(block, INT), Value(code.let(f"sub i64 %stop, {first}"), INT))
            count = code.let(f"udiv i64 {code.let(f'add {samples}, {self.group - 1}')}, {self.group}")
            self.frames = code.variable(f"[{MOST_GROUPS} x ptr]"), count
            with code.repeat(count) as group:
                frame = code.element("i8", "%frames", code.let(f"mul i64 {group}, {self.word('frame')}"))
                code.do(f"store ptr {frame}, ptr {code.element('ptr', self.frames[0], group)}")
            group = self._open_stage()
            origin = self._read_inputs(code.let(f"add i64 {first}, {code.let(f'mul i64 {group}, {self.group}')}"))
            self._block(None)
            self._write_outputs(origin)
            self._close_stage()
        scratch, frame_bytes = self.memory.settle()
        tables, fullest = zip(*(self._pack(*each, frame_bytes) for each in self.packings), ("", 0), strict=True)
        parts = [*tables, packing.routine(self.lanes) if self.packings else ""]
        parts += (code.declarations | packing.DECLARATIONS).values()
        parts.append("define void @run(ptr %words, i64 %start, i64 %stop, ptr noalias %scratch, ptr noalias %frames)")
        parts += [f"{machine.ATTRIBUTES} {{", code.text(), "ret void }"]
        return Emitted("\n".join(parts), list(self.words), self.tiles, scratch, frame_bytes, max(fullest) > 0)

    def _pack(
        self, gap: list[str], left: str, loop: Loop, period: Period, mask: Storage, frames: str, count: str, rows: int
    ) -> tuple[str, int]:
        moving, table = self.memory.moving(period), f"@ranges{left[1:]}"
        slots = sum(each.size for each in moving) + USUAL_ROWS * len(self.tiles)
        fullest = min(self.schedule.work(loop) // (slots * _COST_OF_A_SWAP), 7 * self.lanes // 8)
        fullest *= loop in self.varying
        bounds: list[int] = []
        for low, high in sorted((each.offset, each.offset + 8 * self.lanes * each.size) for each in moving):
            bounds = [*bounds[:-1], high] if bounds[-1:] == [low] else [*bounds, low, high]
        args = f"i64 {mask.offset}, i64 {fullest}, ptr {table}, i64 {rows}, i64 {self.word('frame')}"
        gap.append(f"{left} = call i64 @pack(ptr {frames}, i64 {count}, {args})")
        words = ", ".join(f"i64 {each}" for each in [*bounds, -1])
        return f"{table} = internal constant [{len(bounds) + 1} x i64] [{words}]", fullest

    def _open_stage(self) -> str:
        code, self.closing = self.code, contextlib.ExitStack()
        group = self.closing.enter_context(code.repeat(self.frames[1]))
        frame = code.let(f"load ptr, ptr {code.element('ptr', self.frames[0], group)}")
        self.memory.stage, self.skip = Stage(frame, code.gap()), code.fresh()
        if (mask := self._mask()) is not None:
            code.go_on_if(code.any(mask), self.skip)
        return group

    def _close_stage(self) -> None:
        self.memory.stage.tail, self.memory.stage.end = self.code.gap(), next(self.memory.ticks)
        self.code.arrive(self.skip)
        self.closing.close()

    def _read_inputs(self, first: str) -> Storage:
        """Transposes the group's own inputs into lanes. Spare lanes repeat the last sample."""
        code, memory = self.code, self.memory
        origin, copied = memory.new(INT, 1, self.group if self.group > 1 else 0, None), []

        def source(node: Node, sample: str) -> Foreign:
            shift = code.let(f"mul i64 {sample}, {self.word('stride', node.value)}")
            address = code.element("i8", self.word("input", node.value), shift)
            return Foreign(node.dtype, self.leaves[node.value].dtype, address)

        for node in self.schedule.nodes:
            if node.op == "table":
                self.storages[node] = Foreign(node.dtype, node.dtype, self.word("table", node.value))
            elif node.op == "input" and node in self.varying:
                copied.append((node, memory.new(node.dtype, node.size, self.lanes, None)))
            elif node.op == "input" and self.group == 1:
                self.storages[node] = source(node, first)
            elif node.op == "input":
                self.storages[node] = Foreign(node.dtype, self.leaves[node.value].dtype, self.word("input", node.value))
        samples = code.spread(Value(first, INT), origin.lanes)
        if origin.lanes:
            last = code.spread(Value(code.let("sub i64 %stop, 1"), INT), self.lanes)
            samples = code.intrinsic("smin", code.binary("add", samples, memory.lane_numbers()), last)
        memory.store(origin, _FIRST, samples)
        for node, storage in copied:
            self.storages[node], count = storage, self.word("size", node.value)
            given = [source(node, code.let(f"extractelement {samples}, i32 {lane}")) for lane in range(self.lanes)]
            if self.leaves[node.value].length is not None:
                storage.late_offset = self.word("tile", len(self.tiles))
                self.tiles.append(node.value)
                with code.repeat(self.word("room", node.value), count) as index:
                    memory.store(storage, Value(index, INT), literal(0, node.dtype))
            transposing.into_lanes(memory, given, storage, count)
        return origin

    def _write_outputs(self, origin: Storage) -> None:
        code, memory = self.code, self.memory
        outputs = {n: self.storages[node] for n, node in enumerate(self.schedule.outputs) if node.op != "empty"}

        def target(number: int, lane: str) -> str:
            sample = code.let(f"load i64, ptr {memory.lane_of(origin, 0, lane)}")
            first, dtype = code.let(f"mul i64 {sample}, {self.word('count', number)}"), outputs[number].dtype
            return code.element(type_of(BYTE if dtype == BOOL else dtype), self.word("output", number), first)

        done = dict.fromkeys(outputs, "0")
        for number, source in outputs.items():
            if isinstance(source, Storage) and transposing.goes_in_pairs(source):
                targets = [target(number, str(lane)) for lane in range(self.group)]
                done[number] = transposing.pairs_from_lanes(memory, source, targets, self.word("count", number))
        with code.repeat(self.group) as lane:
            for number, source in outputs.items():
                count = self.word("count", number) if self.schedule.outputs[number].size > 1 else None
                transposing.from_lane(memory, source, lane, target(number, lane), done[number], count)

    def _lanes(self, node: Node) -> int:
        return self.lanes if node in self.varying else 0

    def _mask(self) -> Value | None:
        return self.memory.load(self.mask, _FIRST) if isinstance(self.mask, Storage) else self.mask

    def _mask_for(self, target: Storage) -> Value | None:
        """Lanes that sit a loop out must keep what they had before it."""
        return None if target.owner is self.owner or not target.lanes else self._mask()

    def _value(self, node: Node, lanes: int = 0) -> Value:
        if node.op == "constant":
            return literal(node.value, node.dtype, lanes)
        if node.op == "lane":
            return self.memory.lane_numbers()
        if node in self.ahead:
            return self.code.spread(self.memory.load(self.ahead[node], self.turn), lanes)
        if node not in self.storages:
            stage, value = self.registers[node]
            if stage is self.memory.stage:
                return self.code.spread(value, lanes)
            self.storages[node] = self.memory.kept_from(stage, value)
        return self.code.spread(self.memory.load(self.storages[node], _FIRST), lanes)

    def _block(self, scope: Scope, nodes: Sequence[Node] | None = None) -> None:
        memory, overwritable = self.memory, self.schedule.overwritable(scope)
        for node in self.schedule.blocks[scope] if nodes is None else nodes:
            if isinstance(node, Loop):
                for carry in self.schedule.carries[node]:
                    if carry.inside.size:
                        storage = self._writable(carry.initial, carry.inside, (carry.initial, node) in overwritable)
                        self.storages[carry.inside] = self.storages[carry.result] = storage
                (self._staged_loop if node in self.staged else self._light_loop)(node)
                continue
            if node.op == "store":
                self.storages[node] = target = self._writable(node.args[0], node, (node.args[0], node) in overwritable)
                memory.store(target, self._value(node.args[1]), self._value(node.args[2]), self._mask_for(target))
                continue
            if node.op == "load" and node.args[0].op == "empty":
                value = literal(0, node.dtype, self._lanes(node))
            elif node.op == "load":
                value = memory.load(self.storages[node.args[0]], self._value(node.args[1]), node.value)
            elif node.op == "span":
                value = memory.span(self.storages[node.args[0]], *map(self._value, node.args[1:]))  # type: ignore[arg-type]
            elif node.op == "select":
                # A condition that all lanes share stays a scalar, so that one branch serves many choices.
                choices = [self._value(each, self._lanes(node)) for each in node.args[1:]]
                value = self.code.select(self._value(node.args[0]), *choices)
            else:
                value = self.code.operation(node, [self._value(each, self._lanes(node)) for each in node.args])
            self.registers[node] = memory.stage, value

    def _writable(self, old: Node, new: Node, may_overwrite: bool) -> Storage:
        storage = self.storages.get(old)
        if may_overwrite and isinstance(storage, Storage) and storage.lanes == self._lanes(new):
            self.memory.address(storage)
            return storage
        copy = self.memory.new(new.dtype, new.size, self._lanes(new), self.owner)
        if storage is not None:
            self.memory.copy(copy, storage)
        return copy

    def _hand_on_buffers(self, loop: Loop) -> None:
        carries = [each for each in self.schedule.carries[loop] if each.inside.size]
        targets: list[Any] = [self.storages[each.inside] for each in carries]
        moves = []
        for carry, target in zip(carries, targets, strict=True):
            source = self.storages.get(carry.following, target)
            if source is not target:
                # Another carry's memory may be written before this one has read it.
                moves.append(
                    (target, self._writable(carry.following, carry.inside, False) if source in targets else source)
                )
            self.memory.address(target)
        for target, source in moves:
            self.memory.copy(target, source, self._mask_for(target))

    @contextlib.contextmanager
    def _inside(self, loop: Loop, mask: Value | Storage | None) -> Iterator[Period]:
        outer, period = (self.owner, self.mask), Period(next(self.memory.ticks))
        if mask is not None:
            self.owner, self.mask = loop, mask
        self.memory.open_loops.append(period)
        yield period
        self.memory.open_loops.pop().last = next(self.memory.ticks)
        self.owner, self.mask = outer

    def _narrowed(self, condition: Node) -> Value:
        value, mask = self._value(condition, self.lanes), self._mask()
        return value if mask is None else self.code.binary("and", value, mask)

    def _light_loop(self, loop: Loop) -> None:
        code, masked, end = self.code, loop in self.varying, self.code.fresh()
        carries = [each for each in self.schedule.carries[loop] if not each.inside.size]
        types = [Value("", each.inside.dtype, self._lanes(each.inside)) for each in carries]
        variables = [code.variable(each.type) for each in types]
        mask_type = Value("", BOOL, self.lanes if masked else 0)
        mask_variable = code.variable(mask_type.type)

        def put(values: Sequence[Value], goes_on: Node) -> str:
            flags = self._narrowed(goes_on) if masked else self._value(goes_on)
            for value, variable in zip([*values, flags], [*variables, mask_variable], strict=True):
                code.do(f"store {value}, ptr {variable}")
            return "false" if goes_on.is_constant(False) else code.any(flags)

        def get(nodes: Sequence[Node]) -> None:
            for node, like, variable in zip(nodes, types, variables, strict=True):
                self.registers[node] = (
                    self.memory.stage,
                    like._replace(name=code.let(f"load {like.type}, ptr {variable}")),
                )

        code.go_on_if(
            put([self._value(c.initial, t.lanes) for c, t in zip(carries, types, strict=True)], loop.enter), end
        )
        top = code.arrive(code.fresh())
        mask = mask_type._replace(name=code.let(f"load {mask_type.type}, ptr {mask_variable}"))
        get([each.inside for each in carries])
        with self._inside(loop, mask if masked else None):
            *early, last = fission.phases(self.schedule, loop, self.varying)
            if early:
                self._run_ahead(loop, early)
            self._block(loop, last.nodes)
            following = [self._value(each.following, like.lanes) for each, like in zip(carries, types, strict=True)]
            following = [
                code.select(mask, new, self._value(each.inside)) if masked and each.result in self.varying else new
                for each, new in zip(carries, following, strict=True)
            ]
            self._hand_on_buffers(loop)
            code.do(f"br i1 {put(following, loop.again)}, label {top}, label {end}")
        code.enter(end)
        self.ahead = {}
        get([each.result for each in carries])

    def _run_ahead(self, loop: Loop, phases: list[fission.Phase]) -> None:
        """At the first turn of each stretch, runs these phases for the whole of it."""
        code, counter, done = self.code, loop.carries[0].inside, self.code.fresh()
        now = self._value(counter)
        turn = code.binary("urem", now, literal(fission.TURNS_AT_A_TIME))
        code.go_on_if(code.let(f"icmp eq {turn}, 0"), done)
        left = code.binary("sub", self._value(loop.again.args[1]), now)
        stretch = code.intrinsic("smin", left, literal(fission.TURNS_AT_A_TIME))
        kept = {
            node: self.memory.new(node.dtype, fission.TURNS_AT_A_TIME, self._lanes(node), self.owner)
            for phase in phases
            for node in phase.kept
        }
        code.branches_are_cheap = True
        for phase in phases:
            with code.repeat(stretch.name) as step:
                self.turn = Value(step, INT)
                self.registers[counter] = self.memory.stage, code.binary("add", now, self.turn)
                self._block(loop, phase.nodes)
                for node in phase.kept:
                    self.memory.store(kept[node], self.turn, self._value(node))
            self.ahead |= {node: kept[node] for node in phase.kept}
        code.branches_are_cheap = False
        code.arrive(done)
        self.registers[counter], self.turn = (self.memory.stage, now), turn
        for storage in kept.values():
            storage.loops.add(self.memory.open_loops[-1])
            storage.period.first = self.memory.open_loops[-1].first

    def _staged_loop(self, loop: Loop) -> None:
        code, memory, outer, end = self.code, self.memory, self.frames, self.code.fresh()
        carries = [each for each in self.schedule.carries[loop] if not each.inside.size]
        slots = [memory.new(each.inside.dtype, 1, self._lanes(each.inside), self.owner) for each in carries]
        mask = memory.new(BOOL, 1, self.lanes, None)
        memory.store(mask, _FIRST, self._narrowed(loop.enter))
        for carry, slot in zip(carries, slots, strict=True):
            memory.store(slot, _FIRST, self._value(carry.initial))
            self.storages[carry.inside] = self.storages[carry.result] = slot
        self._close_stage()
        frames, count = code.variable(f"[{MOST_GROUPS} x ptr]"), code.variable("i64")
        with code.repeat(outer[1]) as group:
            frame = code.let(f"load ptr, ptr {code.element('ptr', outer[0], group)}")
            code.do(f"store ptr {frame}, ptr {code.element('ptr', frames, group)}")
        code.do(f"store i64 {outer[1]}, ptr {count}")
        top, left = code.arrive(code.fresh()), code.fresh()
        with self._inside(loop, mask) as period:
            before = code.let(f"load i64, ptr {count}")
            self.packings.append((code.gap(), left, loop, period, mask, frames, before))
            code.do(f"store i64 {left}, ptr {count}")
            code.go_on_if(code.let(f"icmp ne i64 {left}, 0"), end)
            self.frames = frames, left
            self._open_stage()
            self._block(loop)
            following, again = [self._value(each.following) for each in carries], self._narrowed(loop.again)
            self._hand_on_buffers(loop)
            for slot, value in zip(slots, following, strict=True):
                memory.store(slot, _FIRST, value, self._mask_for(slot))
            memory.store(mask, _FIRST, again)
            self._close_stage()
        code.jump(top if loop.repeats else end)
        code.enter(end)
        self.frames = outer
        self._open_stage()
