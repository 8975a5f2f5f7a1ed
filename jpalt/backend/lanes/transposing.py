"""Copies between the caller's arrays, which have a row for each sample, and storage, which has a lane for each.

A kernel with little to do for each element spends much of its time here. So long arrays of floats move two elements
at a time, and are transposed in registers.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

from jpalt.backend.lanes.graph import FLOAT, INT
from jpalt.backend.lanes.instructions import Code, Value, type_of, word_type
from jpalt.backend.lanes.memory import External, Memory, Storage, outside_type

_FEWEST_IN_PAIRS = 16


def goes_in_pairs(storage: Storage) -> bool:
    return storage.dtype == FLOAT and storage.lanes > 0 and storage.size >= _FEWEST_IN_PAIRS


def into_lanes(memory: Memory, sources: Sequence[External], target: Storage, count: str) -> None:
    """Copy `count` elements from each source to its lane."""
    code = memory.code
    copied = "0"
    if goes_in_pairs(target) and sources[0].stored == FLOAT:
        copied = _pairs_into_lanes(memory, sources, target, count)
    with _each_index(code, start=copied, stop=count if target.size > 1 else None) as index:
        for lane, source in enumerate(sources):
            word = code.to_word(memory.load(source, Value(index, INT)))
            code.do(f"store {word}, ptr {memory.word_address(target, index, str(lane))}")


def _pairs_into_lanes(memory: Memory, sources: Sequence[External], target: Storage, count: str) -> str:
    """Copy each source to its lane, but for an odd element at the end. Returns how many elements that is."""
    code = memory.code
    even_count = _rounded_down_to_even(code, count)
    with code.repeat(even_count, step=2) as index:
        addresses = [code.element("double", each.address, index) for each in sources]
        pairs = [Value(code.let(f"load <2 x double>, ptr {each}, align 1"), FLOAT, lanes=2) for each in addresses]
        of_even_lanes = _concatenated(code, pairs[::2])
        of_odd_lanes = _concatenated(code, pairs[1::2])
        slots = _transposed_two_by_two(code, of_even_lanes, of_odd_lanes)
        for position, slot in zip(_index_and_next(code, index), slots, strict=True):
            memory.store(target, position, slot)
    return even_count


def pairs_from_lanes(memory: Memory, source: Storage, targets: Sequence[str], count: str) -> str:
    """Copy each lane to its target, but for an odd element at the end. Returns how many elements that is."""
    code = memory.code
    even_count = _rounded_down_to_even(code, count)
    with code.repeat(even_count, step=2) as index:
        slots = [memory.load(source, position) for position in _index_and_next(code, index)]
        of_even_lanes, of_odd_lanes = _transposed_two_by_two(code, *slots)
        for lane, target in enumerate(targets):
            pairs = of_odd_lanes if lane % 2 else of_even_lanes
            first = lane - lane % 2
            pair = _shuffled(code, pairs, pairs, [first, first + 1])
            code.do(f"store {pair}, ptr {code.element('double', target, index)}, align 1")
    return even_count


def from_lane(memory: Memory, source: Storage | External, lane: str, target: str, start: str, stop: str | None) -> None:
    """Copy one lane's elements from `start` to `stop` to the address `target`. With no `stop` it has only one."""
    code = memory.code
    element = outside_type(source.dtype)
    with _each_index(code, start, stop) as index:
        if isinstance(source, External):
            value = memory.load(source, Value(index, INT))
        else:
            kept_as = word_type(source.dtype)
            word = code.let(f"load {type_of(kept_as)}, ptr {memory.word_address(source, index, lane)}")
            value = code.from_word(Value(word, kept_as), source.dtype)
        code.do(f"store {code.convert(value, element)}, ptr {code.element(type_of(element), target, index)}")


def _each_index(code: Code, start: str, stop: str | None) -> contextlib.AbstractContextManager[str]:
    """A loop from `start` to `stop`. With no `stop` there is one element, which needs no loop."""
    return contextlib.nullcontext("0") if stop is None else code.repeat(stop, start)


def _rounded_down_to_even(code: Code, count: str) -> str:
    return code.let(f"and i64 {count}, -2")


def _index_and_next(code: Code, index: str) -> tuple[Value, Value]:
    return Value(index, INT), Value(code.let(f"add i64 {index}, 1"), INT)


def _shuffled(code: Code, first: Value, second: Value, order: Sequence[int]) -> Value:
    """The elements at these positions of the two vectors, laid end to end."""
    positions = ", ".join(f"i32 {each}" for each in order)
    name = code.let(f"shufflevector {first}, {second}, <{len(order)} x i32> <{positions}>")
    return Value(name, first.dtype, lanes=len(order))


def _concatenated(code: Code, parts: Sequence[Value]) -> Value:
    """A shuffle takes two vectors of one length, so the parts, a power of two of them, are joined by halves."""
    if len(parts) == 1:
        return parts[0]
    middle = len(parts) // 2
    low = _concatenated(code, parts[:middle])
    high = _concatenated(code, parts[middle:])
    return _shuffled(code, low, high, range(2 * low.lanes))


def _transposed_two_by_two(code: Code, first: Value, second: Value) -> tuple[Value, Value]:
    """(a0, a1, a2, a3) and (b0, b1, b2, b3) become (a0, b0, a2, b2) and (a1, b1, a3, b3)."""
    lanes = first.lanes
    evens = [position for k in range(0, lanes, 2) for position in (k, lanes + k)]
    odds = [position + 1 for position in evens]
    return _shuffled(code, first, second, evens), _shuffled(code, first, second, odds)
