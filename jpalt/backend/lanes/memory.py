"""Where a kernel keeps its arrays, and the values that must outlast a stage.

A group of lanes has a frame, which is laid out [slot][lane] and moves with its samples. What is used within one stage
only is in scratch memory, which all groups share.
"""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any

import numpy as np

from jpalt.backend.lanes.graph import BOOL, INT
from jpalt.backend.lanes.instructions import Code, Value, literal, type_of, word

BYTE = np.dtype(np.uint8)


@dataclasses.dataclass(eq=False)
class Period:
    """A stretch of the code, by the ticks of a counter."""

    first: int
    last: int = 0


@dataclasses.dataclass(eq=False)
class Stage:
    """One pass over the groups of a block. Lines are added to its `head` and its `tail` as they prove needed."""

    frame: str
    head: list[str]
    tail: list[str] = dataclasses.field(default_factory=list)
    end: int = 0


@dataclasses.dataclass(eq=False)
class Storage:
    """Memory for `size` values. `owner` is the loop whose mask held when it was made."""

    dtype: np.dtype
    size: int
    lanes: int
    owner: Any
    period: Period
    loops: set[Period] = dataclasses.field(default_factory=set)  # that read it turn after turn
    addresses: dict[Stage, str] = dataclasses.field(default_factory=dict)
    offset: int = 0
    # The rows of a sample lie at the end of the frame, at an offset that is known only when the kernel is called.
    late_offset: str = ""

    @property
    def last(self) -> int:
        return max([self.period.last, *(loop.last for loop in self.loops)])


@dataclasses.dataclass(eq=False)
class Foreign:
    """One of the caller's arrays, which is read where it lies and holds `stored` values."""

    dtype: np.dtype
    stored: np.dtype
    address: str
    lanes: int = 0


class Memory:
    """Loads and stores. Addresses are settled at the end, when it is known what can share one."""

    def __init__(self, code: Code, lanes: int) -> None:
        self.code, self.lanes = code, lanes
        self.ticks = itertools.count(1)
        self.open_loops: list[Period] = []
        self.stage = Stage("", [])
        self._storages: list[Storage] = []

    def new(self, dtype: np.dtype, size: int, lanes: int, owner: Any) -> Storage:
        self._storages.append(Storage(dtype, size, lanes, owner, Period(next(self.ticks))))
        self.address(self._storages[-1])
        return self._storages[-1]

    def kept_from(self, stage: Stage, value: Value) -> Storage:
        """A slot to which an earlier stage writes one of its values as it ends."""
        slot = Storage(value.dtype, 1, value.lanes, None, Period(stage.end), addresses={stage: self.code.fresh()})
        self._storages.append(slot)
        with self.code.within(stage.tail):
            self.code.do(f"store {self.code.to_word(value)}, ptr {slot.addresses[stage]}, align 8")
        return slot

    def address(self, storage: Storage) -> str:
        storage.period.last = next(self.ticks)
        storage.loops.update(loop for loop in self.open_loops if loop.first > storage.period.first)
        if self.stage not in storage.addresses:
            storage.addresses[self.stage] = self.code.fresh()
        return storage.addresses[self.stage]

    def _places(self, base: str, element: np.dtype, lanes: int, index: Value) -> list[str]:
        """The address of a slot, or of each lane's element if they differ in their index."""
        code = self.code
        if not index.lanes:
            return [code.element(type_of(element, lanes), base, index.name)]
        own = [code.let(f"extractelement {index}, i32 {lane}") for lane in range(index.lanes)]
        slots = [code.element(type_of(element, lanes), base, each) for each in own]
        return [code.element(type_of(element), slot, lane) for lane, slot in enumerate(slots)] if lanes else slots

    def lane_numbers(self) -> Value:
        return Value(f"<{', '.join(f'i64 {lane}' for lane in range(self.lanes))}>", INT, self.lanes)

    def _read(self, base: str, element: np.dtype, lanes: int, index: Value, shift: int = 0) -> Value:
        code, slot = self.code, type_of(element, lanes)
        places = [code.element(slot, x, shift) if shift else x for x in self._places(base, element, lanes, index)]
        if not index.lanes:
            return Value(code.let(f"load {slot}, ptr {places[0]}, align {64 if lanes else 1}"), element, lanes)
        gathered = Value("poison", element, index.lanes)
        for lane, place in enumerate(places):
            one = Value(code.let(f"load {type_of(element)}, ptr {place}, align 1"), element)
            gathered = gathered._replace(name=code.let(f"insertelement {gathered}, {one}, i32 {lane}"))
        return gathered

    def load(self, source: Storage | Foreign, index: Value, shift: int = 0) -> Value:
        """The element at `index + shift`. Neighbours that share an index share the work of finding each lane's."""
        if isinstance(source, Foreign):
            element = BYTE if source.stored == BOOL else source.stored
            return self.code.convert(self._read(source.address, element, 0, index, shift), source.dtype)
        found = self._read(self.address(source), word(source.dtype), source.lanes, index, shift)
        return self.code.from_word(found, source.dtype)

    def span(self, source: Foreign, start: Value, stop: Value) -> Value:
        """Consecutive elements, one in each lane. The lanes from `stop` on hold anything."""
        code, element = self.code, BYTE if source.stored == BOOL else source.stored
        vector, spare = type_of(element, self.lanes), code.variable(type_of(element, self.lanes))
        pointer, count = code.element(type_of(element), source.address, start.name), code.binary("sub", stop, start)
        is_short, end = code.let(f"icmp slt {count}, {self.lanes}"), code.fresh()
        code.go_on_if(is_short, end)
        with code.repeat(self.lanes) as lane:
            own = code.intrinsic("smin", Value(lane, INT), code.binary("sub", count, literal(1)))
            code.do(f"store {self._read(pointer, element, 0, own)}, ptr {code.element(type_of(element), spare, lane)}")
        code.arrive(end)
        chosen = code.let(f"select i1 {is_short}, ptr {spare}, ptr {pointer}")
        return code.convert(Value(code.let(f"load {vector}, ptr {chosen}, align 1"), element, self.lanes), source.dtype)

    def store(self, target: Storage, index: Value, value: Value, mask: Value | None = None) -> None:
        code, base = self.code, self.address(target)
        stored = code.spread(code.to_word(value), target.lanes)
        if mask is not None and target.lanes:
            stored = code.select(mask, stored, self._read(base, stored.dtype, target.lanes, index))
        places = self._places(base, stored.dtype, target.lanes, index)
        if not index.lanes:
            return code.do(f"store {stored}, ptr {places[0]}, align {64 if target.lanes else 8}")
        for lane, place in enumerate(places):
            code.do(f"store {type_of(stored.dtype)} {code.let(f'extractelement {stored}, i32 {lane}')}, ptr {place}")

    def copy(self, target: Storage, source: Storage | Foreign, mask: Value | None = None) -> None:
        with self.code.repeat(target.size) as position:
            self.store(target, Value(position, INT), self.load(source, Value(position, INT)), mask)
        if isinstance(source, Storage):
            self.address(source)

    def lane_of(self, storage: Storage, index: Any, lane: str) -> str:
        """The address of one lane's word."""
        slot = self.code.element(type_of(INT, storage.lanes), self.address(storage), index)
        return self.code.element("i64", slot, lane) if storage.lanes else slot

    def settle(self) -> tuple[int, int]:
        """Give every storage its address. Returns the bytes of the scratch memory, and of a frame without its rows."""
        early = [each for each in self._storages if not each.late_offset]
        scratch = self._allot([each for each in early if len(each.addresses) == 1], 0)
        lasting = [each for each in early if len(each.addresses) > 1]
        frame = self._allot([x for x in lasting if x.lanes], self._allot([x for x in lasting if not x.lanes], 0))
        for storage in self._storages:
            for stage, name in storage.addresses.items():
                base = stage.frame if storage.late_offset or len(storage.addresses) > 1 else "%scratch"
                stage.head.append(f"{name} = getelementptr i8, ptr {base}, i64 {storage.late_offset or storage.offset}")
        return scratch, frame

    def _allot(self, storages: list[Storage], start: int) -> int:
        """First fit, in whole slots."""
        slot, end = 8 * self.lanes, start
        taken: list[tuple[int, int, int]] = []
        for storage in sorted(storages, key=lambda each: each.period.first):
            taken = sorted(each for each in taken if each[2] >= storage.period.first)
            size, storage.offset = -(-8 * storage.size * max(storage.lanes, 1) // slot) * slot, start
            for low, high, _ in taken:
                if storage.offset + size <= low:
                    break
                storage.offset = high
            taken.append((storage.offset, storage.offset + size, storage.last))
            end = max(end, storage.offset + size)
        return end

    def moving(self, loop: Period) -> list[Storage]:
        """What must go with a sample that changes lanes between two turns of this loop, besides its rows."""
        lasting = [each for each in self._storages if each.lanes and len(each.addresses) > 1 and not each.late_offset]
        return [each for each in lasting if each.period.first < loop.first <= each.last]
