"""The rules for `while`, `scan`, `cond` and `over_rows`. Each becomes the graph's one kind of loop."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from jpalt.backend.lanes import arrays, elementwise, reductions
from jpalt.backend.lanes.arrays import Array, Index, Shape, from_carries, to_carries
from jpalt.backend.lanes.flattening import Function, Step
from jpalt.backend.lanes.graph import BOOL, INT, Node, UnsupportedError
from jpalt.backend.lanes.interpreter import Interpreter

# The number of rows that estimates of work assume, since the true one is known only when the kernel is called
USUAL_ROWS = 30


def _while(interpreter: Interpreter, step: Step, inputs: list[Array]) -> list[Array]:
    graph = interpreter.graph
    test = interpreter.function(step.options["cond_jaxpr"])
    body = interpreter.function(step.options["body_jaxpr"])
    # The operands are the test's constants, the body's constants and the state.
    first_of_body = step.options["cond_nconsts"]
    first_of_state = first_of_body + step.options["body_nconsts"]
    test_constants = [each.reusable() for each in inputs[:first_of_body]]
    body_constants = [each.reusable() for each in inputs[first_of_body:first_of_state]]
    state = inputs[first_of_state:]
    interpreter.note_whole_reads(state)
    # Under `vmap` the test has an element for each copy of the loop, and copies that have finished keep their state.
    is_mapped = bool(test.outputs[0].shape)

    def goes_on(carries: list[Node]) -> Node:
        (flags,) = interpreter.run(test, test_constants + from_carries(state, carries))
        return reductions.reduce("or", (), flags, axes=range(len(flags.shape))).item()

    def turn(carries: list[Node]) -> tuple[list[Node], Node]:
        before = from_carries(state, carries)
        after = interpreter.run(body, body_constants + before)
        if is_mapped:
            is_running = interpreter.run(test, test_constants + before)[0].reusable()
            after = [_where(is_running, new, old) for new, old in zip(after, before, strict=True)]
        following = to_carries(after)
        return following, goes_on(following)

    initial = to_carries(state)
    if any(each.shape for each in inputs):
        return from_carries(state, graph.loop(goes_on(initial), initial, turn))
    # Each entry of a Hessian repeats any loop in the function, so a loop on the same scalars is made only once.
    key = (id(body), id(test), *graph.open_loops, *to_carries(inputs))
    if key not in interpreter.scalar_loops:
        interpreter.scalar_loops[key] = graph.loop(goes_on(initial), initial, turn)
    return from_carries(state, interpreter.scalar_loops[key])


def _where(flags: Array, if_true: Array, if_false: Array) -> Array:
    """The flags go with the leading axes of the choices."""

    def element(index: Index) -> Node:
        return flags.at(index[: len(flags.shape)]).choose(if_true.at(index), if_false.at(index))

    return Array(if_true.graph, if_true.shape, if_true.dtype, element, if_true.cost + 1)


def _scan(interpreter: Interpreter, step: Step, inputs: list[Array]) -> list[Array]:
    graph = interpreter.graph
    body = interpreter.function(step.options["jaxpr"])
    length = step.options["length"]
    if len(body.inputs) != len(inputs) or len(body.outputs) != len(step.outputs):
        raise UnsupportedError("this form of scan")
    # The operands are the constants, the state and the scanned arrays. The results are the state and the stacked
    # arrays. JAX's own counts of these have changed their form between versions, so they are found from the shapes.
    first_scanned = sum(outer.shape == inner.shape for outer, inner in zip(inputs, body.inputs, strict=True))
    state_count = sum(outer.shape == inner.shape for outer, inner in zip(step.outputs, body.outputs, strict=True))
    first_of_state = first_scanned - state_count
    constants = [each.reusable() for each in inputs[:first_of_state]]
    state = inputs[first_of_state:first_scanned]
    scanned = inputs[first_scanned:]
    stacked = step.outputs[state_count:]
    interpreter.note_whole_reads(state + scanned)
    # The loop carries the state, and then a buffer for each stacked array.
    initial = to_carries(state)
    first_buffer = len(initial)

    def turn(count: Node, carries: list[Node]) -> list[Node]:
        row = length - 1 - count if step.options["reverse"] else count
        rows = [_row(each, row) for each in scanned]
        results = interpreter.run(body, constants + from_carries(state, carries[:first_buffer]) + rows)
        buffers = [
            result.written_to(buffer, functools.partial(_place_in_row, row, whole.shape))
            for result, buffer, whole in zip(results[state_count:], carries[first_buffer:], stacked, strict=True)
        ]
        return to_carries(results[:state_count]) + buffers

    empty = [graph.empty(math.prod(each.shape), each.dtype) for each in stacked]
    final = graph.counted_loop(graph.constant(length), initial + empty, turn, turns=length)
    filled = [arrays.in_buffer(buffer, each.shape) for buffer, each in zip(final[first_buffer:], stacked, strict=True)]
    return from_carries(state, final[:first_buffer]) + filled


def _row(array: Array, row: Node) -> Array:
    """`array[row]`."""
    part = array.rearranged(array.shape[1:], lambda index: (row, *index))
    return part.evaluated() if part.is_small else part


def _place_in_row(row: Node, shape: Shape, index: Index) -> Node:
    return arrays.offset(row.graph, (row, *index), shape)


def _cond(interpreter: Interpreter, step: Step, inputs: list[Array]) -> list[Array]:
    """Each branch is a loop of at most one turn, which overwrites the results of the samples that take it."""
    graph = interpreter.graph
    branches = [interpreter.function(each) for each in step.options["branches"]]
    which = inputs[0].item()
    operands = inputs[1:]
    if step.options.get("branches_platforms"):
        raise UnsupportedError("platform_dependent")
    if which.op == "constant":
        return interpreter.run(branches[int(np.clip(which.value, 0, len(branches) - 1))], operands)
    # A result that some branch returns unchanged starts as that operand, so that it can be updated in place.
    starts_as = _returned_operands(branches)
    results = [
        operands[starts_as[number]] if number in starts_as else interpreter.zeros(variable)
        for number, variable in enumerate(step.outputs)
    ]
    interpreter.note_whole_reads(results)

    def turn(branch: Function, carries: list[Node]) -> tuple[list[Node], Node]:
        given = list(operands)
        so_far = from_carries(results, carries)
        for number, position in starts_as.items():
            # A sample takes only one branch, so its result is still the operand. Reading it there saves a copy.
            if not so_far[number].is_small:
                given[position] = so_far[number]
        return to_carries(interpreter.run(branch, given)), graph.constant(False, BOOL)

    carries = to_carries(results)
    for number, branch in enumerate(branches):
        if not _changes_nothing(branch, starts_as):
            carries = graph.loop(_takes_branch(which, number, len(branches)), carries, functools.partial(turn, branch))
    return from_carries(results, carries)


def _returned_operands(branches: Sequence[Function]) -> dict[int, int]:
    """For each result that is simply an operand in some branch, that operand's position."""
    return {
        number: branch.inputs.index(output)
        for branch in branches
        for number, output in enumerate(branch.outputs)
        if output in branch.inputs
    }


def _changes_nothing(branch: Function, starts_as: dict[int, int]) -> bool:
    return all(
        number in starts_as and output is branch.inputs[starts_as[number]]
        for number, output in enumerate(branch.outputs)
    )


def _takes_branch(which: Node, number: int, count: int) -> Node:
    # `lax.cond` makes an index of its condition, and the condition itself is cheaper to test.
    if which.op == "convert" and which.args[0].dtype == BOOL and count == 2:
        return which.args[0] if number else ~which.args[0]
    return which.at_least(0).at_most(count - 1).equals(number)


def _over_rows(interpreter: Interpreter, step: Step, inputs: list[Array]) -> list[Array]:
    """A loop over a sample's true rows. For a long sample each turn takes a row in every lane."""
    graph = interpreter.graph
    terms = interpreter.function(step.options["terms"])
    hows = step.options["combine"]
    length = inputs[0].item().astype(INT)
    is_column = [outer.shape != inner.shape for outer, inner in zip(inputs[1:], terms.inputs, strict=True)]
    columns = [each for each, flag in zip(inputs[1:], is_column, strict=True) if flag]
    if not all(each in interpreter.lengths and interpreter.lengths[each].item() is length for each in columns):
        # Nothing says that these columns have `length` rows, so the loop must stop at their padded length.
        interpreter.reads_padding = True
        length = length.at_most(columns[0].shape[0])
    operands = [each if flag else each.reusable() for each, flag in zip(inputs[1:], is_column, strict=True)]
    totals = [
        arrays.filled(reductions.identity(graph, how, total.dtype), total.shape)
        for how, total in zip(hows, step.outputs, strict=True)
    ]
    is_nested = interpreter.is_within_rows
    lanes = interpreter.row_lanes if not is_nested and all(each.is_small for each in totals) else 0

    def row_of(column: Array, count: Node) -> Array:
        return _row_in_each_lane(interpreter, column, count, length) if lanes else _row(column, count)

    def turn(count: Node, carries: list[Node]) -> list[Node]:
        row = [row_of(each, count) if flag else each for each, flag in zip(operands, is_column, strict=True)]
        parts = zip(hows, from_carries(totals, carries), interpreter.run(terms, row), step.outputs, strict=True)
        updated = [
            interpreter.map(elementwise.ACCUMULATE[how], [total, term], variable, cost=1)
            for how, total, term, variable in parts
        ]
        following = to_carries(updated)
        if not lanes:
            return following
        is_row = _row_of_lane(count, lanes) < length
        return [is_row.choose(new, old) for new, old in zip(following, carries, strict=True)]

    stop = (length + lanes - 1) / lanes if lanes else length
    interpreter.is_within_rows = True
    final = graph.counted_loop(stop, to_carries(totals), turn, turns=USUAL_ROWS)
    interpreter.is_within_rows = is_nested
    if lanes:
        how_by_carry = [how for how, total in zip(hows, totals, strict=True) for _ in range(total.size)]
        final = [_across_lanes(how, node, lanes) for how, node in zip(how_by_carry, final, strict=True)]
    return from_carries(totals, final)


def _row_of_lane(turn: Node, lanes: int) -> Node:
    return turn * lanes + turn.graph.node("lane", INT)


def _row_in_each_lane(interpreter: Interpreter, column: Array, turn: Node, length: Node) -> Array:
    """An input's consecutive rows are one vector load. Those of any other array are computed or gathered."""
    lanes = interpreter.row_lanes
    if column in interpreter.lengths:
        return arrays.scalar(interpreter.graph.node("span", column.dtype, column.stored(), turn * lanes, length))
    return _row(column, _row_of_lane(turn, lanes).at_most(length - 1))


def _across_lanes(how: str, node: Node, lanes: int) -> Node:
    """The total of the lanes' own totals."""
    parts = [node.graph.node("extract", node.dtype, node, value=lane) for lane in range(lanes)]
    return functools.reduce(elementwise.RULES[how], parts)


RULES = {"while": _while, "scan": _scan, "cond": _cond, "over_rows": _over_rows}
