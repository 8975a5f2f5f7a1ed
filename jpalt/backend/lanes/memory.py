"""Where a kernel keeps its arrays, and the values that must outlast a stage (see `stages`).

Memory is made of slots. A slot has a word of eight bytes for each lane, so one vector load reads the same element of
every sample. What is used within one stage only lies in the scratch memory, which all groups of samples share. What
lasts longer lies in the group's own frame.

Addresses are written as names at first. They are settled at the end, when it is known which lifetimes overlap.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from jpalt.backend.lanes.graph import BOOL, INT, Loop
from jpalt.backend.lanes.instructions import Code, Value, literal, type_of, word_type

WORD_BYTES = 8
# The scratch memory and the frames begin at a multiple of this, and so does every slot that has lanes.
VECTOR_ALIGNMENT = 64


def outside_type(dtype: np.dtype) -> np.dtype:
    """The type of an element in the caller's arrays, where a truth value takes a byte."""
    return np.dtype(np.uint8) if dtype == BOOL else dtype


@dataclasses.dataclass(eq=False)
class Period:
    """A stretch of the code, by the ticks of `Memory.clock`."""

    first: int
    last: int = 0


@dataclasses.dataclass(eq=False)
class Stage:
    """One pass over the groups of a block. Lines are added to its `head` and its `tail` as they prove needed."""

    frame: str  # the register with the address of the current group's frame
    head: list[str]
    tail: list[str] = dataclasses.field(default_factory=list)
    end: int = 0  # the tick at which it closed


@dataclasses.dataclass(eq=False)
class Storage:
    """The kernel's own memory for `size` values: a slot for each, or only a word if `lanes` is 0."""

    dtype: np.dtype
    size: int
    lanes: int
    # The loop whose mask held when it was made
    owner: Loop | None
    # From its first use to its last
    period: Period
    # The loops that began after it was made and use it. It must last through every turn of each.
    loops: set[Period] = dataclasses.field(default_factory=set)
    # The register with its address, in each stage that uses it
    addresses: dict[Stage, str] = dataclasses.field(default_factory=dict)
    # Its place in the scratch memory or in a frame, in bytes
    offset: int = 0
    # For a sample's rows, which lie at the end of the frame, the register with an offset that the caller gives
    late_offset: str = ""

    @property
    def last_use(self) -> int:
        return max([self.period.last, *(loop.last for loop in self.loops)])

    @property
    def is_in_frame(self) -> bool:
        return bool(self.late_offset) or len(self.addresses) > 1


@dataclasses.dataclass(eq=False)
class External:
    """One of the caller's arrays, which is read where it lies. It holds `stored` values, and gives `dtype` ones."""

    dtype: np.dtype
    stored: np.dtype
    address: str
    # NumPy allows arrays whose elements are not aligned. XLA does not.
    is_aligned: bool = False


class _Allocation(NamedTuple):
    start: int
    stop: int
    last_use: int


class Memory:
    """Makes storage, and writes loads and stores."""

    def __init__(self, code: Code, lanes: int) -> None:
        self.code = code
        self.lanes = lanes
        self.slot_bytes = WORD_BYTES * lanes
        self.clock = itertools.count(1)
        self.open_loops: list[Period] = []
        self.stage = Stage(frame="", head=[])
        self._storages: list[Storage] = []

    def new(self, dtype: np.dtype, size: int, lanes: int, owner: Loop | None = None) -> Storage:
        storage = Storage(dtype=dtype, size=size, lanes=lanes, owner=owner, period=Period(next(self.clock)))
        self._storages.append(storage)
        self.use(storage)
        return storage

    def spilled(self, stage: Stage, value: Value) -> Storage:
        """A slot to which an earlier stage writes one of its registers as it ends."""
        address = self.code.fresh()
        slot = Storage(dtype=value.dtype, size=1, lanes=value.lanes, owner=None, period=Period(stage.end))
        slot.addresses[stage] = address
        self._storages.append(slot)
        with self.code.within(stage.tail):
            self.code.do(f"store {self.code.to_word(value)}, ptr {address}, align {WORD_BYTES}")
        return slot

    def use(self, storage: Storage) -> str:
        """Note that the storage must last until here. Returns the register with its address."""
        storage.period.last = next(self.clock)
        storage.loops.update(loop for loop in self.open_loops if loop.first > storage.period.first)
        if self.stage not in storage.addresses:
            storage.addresses[self.stage] = self.code.fresh()
        return storage.addresses[self.stage]

    def lane_numbers(self) -> Value:
        numbers = ", ".join(f"i64 {lane}" for lane in range(self.lanes))
        return Value(f"<{numbers}>", INT, self.lanes)

    def word_address(self, storage: Storage, index: int | str, lane: str) -> str:
        """The address of one lane's word of an element."""
        slot = self.code.element(type_of(INT, storage.lanes), self.use(storage), index)
        return self.code.element("i64", slot, lane) if storage.lanes else slot

    def _addresses(self, base: str, element: np.dtype, lanes: int, index: Value) -> list[str]:
        """The address of a slot, or of each lane's element if the lanes differ in their index."""
        code = self.code
        slot_type = type_of(element, lanes)
        if not index.lanes:
            return [code.element(slot_type, base, index.name)]
        indices = [code.lane(index, lane) for lane in range(index.lanes)]
        slots = [code.element(slot_type, base, each.name) for each in indices]
        if not lanes:
            return slots
        return [code.element(type_of(element), slot, lane) for lane, slot in enumerate(slots)]

    def _read(
        self, base: str, element: np.dtype, lanes: int, index: Value, shift: int = 0, is_aligned: bool = True
    ) -> Value:
        """One load, or a gather if the lanes differ in their index."""
        code = self.code
        slot_type = type_of(element, lanes)
        addresses = self._addresses(base, element, lanes, index)
        if shift:
            addresses = [code.element(slot_type, each, shift) for each in addresses]
        if lanes and not index.lanes:
            return Value(code.let(f"load {slot_type}, ptr {addresses[0]}, align {VECTOR_ALIGNMENT}"), element, lanes)

        def one_element(address: str) -> Value:
            alignment = element.itemsize if is_aligned else 1
            return Value(code.let(f"load {type_of(element)}, ptr {address}, align {alignment}"), element)

        if not index.lanes:
            return one_element(addresses[0])
        gathered = Value("poison", element, index.lanes)
        for lane, address in enumerate(addresses):
            gathered = gathered._replace(name=code.let(f"insertelement {gathered}, {one_element(address)}, i32 {lane}"))
        return gathered

    def load(self, source: Storage | External, index: Value, shift: int = 0) -> Value:
        """The element at `index + shift`."""
        if isinstance(source, External):
            stored = self._read(source.address, outside_type(source.stored), 0, index, shift, source.is_aligned)
            return self.code.convert(stored, source.dtype)
        words = self._read(self.use(source), word_type(source.dtype), source.lanes, index, shift)
        return self.code.from_word(words, source.dtype)

    def span(self, source: External, start: Value, stop: Value) -> Value:
        """Consecutive elements from `start`, one in each lane. The lanes from `stop` on repeat the last."""
        code = self.code
        element = outside_type(source.stored)
        vector = type_of(element, self.lanes)
        copy = code.variable(vector)
        address = code.element(type_of(element), source.address, start.name)
        count = code.binary("sub", stop, start)
        # A whole vector at the end of the array would read past it, so the last elements are first copied.
        is_short = code.let(f"icmp slt {count}, {self.lanes}")
        end = code.fresh()
        code.go_on_if(is_short, otherwise=end)
        with code.repeat(self.lanes) as lane:
            position = code.intrinsic("smin", Value(lane, INT), code.binary("sub", count, literal(1)))
            value = self._read(address, element, 0, position, is_aligned=source.is_aligned)
            code.do(f"store {value}, ptr {code.element(type_of(element), copy, lane)}")
        code.fall_into(end)
        chosen = code.let(f"select i1 {is_short}, ptr {copy}, ptr {address}")
        stored = Value(code.let(f"load {vector}, ptr {chosen}, align 1"), element, self.lanes)
        return code.convert(stored, source.dtype)

    def store(self, target: Storage, index: Value, value: Value, mask: Value | None = None) -> None:
        """Lanes that are not in the mask keep what they had."""
        code = self.code
        base = self.use(target)
        words = code.broadcast(code.to_word(value), target.lanes)
        if mask is not None and target.lanes:
            words = code.select(mask, words, self._read(base, words.dtype, target.lanes, index))
        addresses = self._addresses(base, words.dtype, target.lanes, index)
        if index.lanes:
            for lane, address in enumerate(addresses):
                code.do(f"store {code.lane(words, lane)}, ptr {address}")
        else:
            code.do(f"store {words}, ptr {addresses[0]}, align {VECTOR_ALIGNMENT if target.lanes else WORD_BYTES}")

    def copy(self, target: Storage, source: Storage | External, mask: Value | None = None) -> None:
        with self.code.repeat(target.size) as position:
            index = Value(position, INT)
            self.store(target, index, self.load(source, index), mask)
        if isinstance(source, Storage):
            # The source must outlast the last store, or the two might be given overlapping addresses.
            self.use(source)

    def allocate(self) -> tuple[int, int]:
        """Give every storage its address. Returns the bytes of the scratch memory, and of a frame without its rows."""
        scratch_bytes = self._first_fit([each for each in self._storages if not each.is_in_frame], start=0)
        in_frame = [each for each in self._storages if each.is_in_frame and not each.late_offset]
        # Scalars are kept apart from slots, because packing swaps lanes through whole ranges of slots.
        scalar_bytes = self._first_fit([each for each in in_frame if not each.lanes], start=0)
        frame_bytes = self._first_fit([each for each in in_frame if each.lanes], start=scalar_bytes)
        for storage in self._storages:
            for stage, name in storage.addresses.items():
                base = stage.frame if storage.is_in_frame else "%scratch"
                stage.head.append(f"{name} = getelementptr i8, ptr {base}, i64 {storage.late_offset or storage.offset}")
        return scratch_bytes, frame_bytes

    def _first_fit(self, storages: list[Storage], start: int) -> int:
        """Put each storage in the first gap between those that are live with it. Returns where the highest ends."""
        end = start
        live: list[_Allocation] = []
        for storage in sorted(storages, key=lambda each: each.period.first):
            live = sorted(each for each in live if each.last_use >= storage.period.first)
            slots = storage.size if storage.lanes else math.ceil(storage.size / self.lanes)
            size = slots * self.slot_bytes
            storage.offset = start
            for other in live:
                if storage.offset + size <= other.start:
                    break
                storage.offset = other.stop
            live.append(_Allocation(start=storage.offset, stop=storage.offset + size, last_use=storage.last_use))
            end = max(end, storage.offset + size)
        return end

    def live_across(self, loop: Period) -> list[Storage]:
        """What must go with a sample that changes lanes between two turns of this loop, besides its rows."""
        return [
            each
            for each in self._storages
            if each.lanes and each.is_in_frame and not each.late_offset
            if each.period.first < loop.first <= each.last_use
        ]
