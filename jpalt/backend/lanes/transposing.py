"""Copies between the caller's arrays, which have a row for each sample, and storage, which has a lane for each.

A kernel with little to do for each element spends much of its time here, so long arrays of floats move in pairs.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence

from jpalt.backend.lanes.graph import BOOL, FLOAT, INT
from jpalt.backend.lanes.instructions import Code, Value, type_of, word
from jpalt.backend.lanes.memory import BYTE, Foreign, Memory, Storage

_FEWEST_IN_PAIRS = 16


def goes_in_pairs(storage: Storage) -> bool:
    return storage.dtype == FLOAT and storage.lanes > 0 and storage.size >= _FEWEST_IN_PAIRS


def into_lanes(memory: Memory, sources: Sequence[Foreign], target: Storage, count: str) -> None:
    """Copy `count` elements from each source to its lane."""
    code, done = memory.code, "0"
    if goes_in_pairs(target) and sources[0].stored == FLOAT:
        with code.repeat(done := code.let(f"and i64 {count}, -2"), step=2) as index:
            places = [code.element("double", each.address, index) for each in sources]
            pairs = [Value(code.let(f"load <2 x double>, ptr {each}, align 1"), FLOAT, 2) for each in places]
            slots = _interleaved(code, _joined(code, pairs[::2]), _joined(code, pairs[1::2]))
            for place, slot in zip(_two_places(code, index), slots, strict=True):
                memory.store(target, place, slot)
    with code.repeat(count, done) if target.size > 1 else contextlib.nullcontext("0") as index:
        for lane, each in enumerate(sources):
            value = code.to_word(memory.load(each, Value(index, INT)))
            code.do(f"store {value}, ptr {memory.lane_of(target, index, str(lane))}")


def pairs_from_lanes(memory: Memory, source: Storage, targets: Sequence[str], count: str) -> str:
    """Copy each lane to its target, but for an odd element at the end. Returns how many elements that is."""
    code = memory.code
    with code.repeat(done := code.let(f"and i64 {count}, -2"), step=2) as index:
        halves = _interleaved(code, *(memory.load(source, place) for place in _two_places(code, index)))
        for lane, target in enumerate(targets):
            half = halves[lane % 2]
            pair = _shuffled(code, half, half, (lane & -2, lane | 1))
            code.do(f"store {pair}, ptr {code.element('double', target, index)}, align 1")
    return done


def from_lane(memory: Memory, source: Storage | Foreign, lane: str, target: str, start: str, stop: str | None) -> None:
    """Copy one lane's elements from `start` to `stop`, or its only one."""
    code, dtype = memory.code, source.dtype
    element = BYTE if dtype == BOOL else dtype
    with code.repeat(stop, start) if stop else contextlib.nullcontext("0") as index:
        if isinstance(source, Foreign):
            value = memory.load(source, Value(index, INT))
        else:
            kept = code.let(f"load {type_of(word(dtype))}, ptr {memory.lane_of(source, index, lane)}")
            value = code.from_word(Value(kept, word(dtype)), dtype)
        code.do(f"store {code.convert(value, element)}, ptr {code.element(type_of(element), target, index)}")


def _two_places(code: Code, index: str) -> tuple[Value, Value]:
    return Value(index, INT), Value(code.let(f"add i64 {index}, 1"), INT)


def _shuffled(code: Code, first: Value, second: Value, order: Iterable[int]) -> Value:
    places = [f"i32 {each}" for each in order]
    name = code.let(f"shufflevector {first}, {second}, <{len(places)} x i32> <{', '.join(places)}>")
    return Value(name, first.dtype, len(places))


def _joined(code: Code, parts: Sequence[Value]) -> Value:
    if len(parts) == 1:
        return parts[0]
    low, high = _joined(code, parts[: len(parts) // 2]), _joined(code, parts[len(parts) // 2 :])
    return _shuffled(code, low, high, range(2 * low.lanes))


def _interleaved(code: Code, first: Value, second: Value) -> list[Value]:
    """The even elements of the two in turn, and the odd ones. That transposes each block of two by two."""
    count = first.lanes
    return [
        _shuffled(code, first, second, (k + odd + count * side for k in range(0, count, 2) for side in (0, 1)))
        for odd in (0, 1)
    ]
