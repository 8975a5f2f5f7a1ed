"""From a kernel's jaxpr to its graph."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jpalt.backend.lanes import arrays, elementary, elementwise, indexing
from jpalt.backend.lanes.arrays import SMALL, Array, Index, carried, like
from jpalt.backend.lanes.flattening import Flat, Step, Variable, flattened
from jpalt.backend.lanes.graph import BOOL, INT, Graph, Node, UnsupportedError
from jpalt.backend.tracing import Trace

_ELEMENTWISE = {*elementwise.RULES, "exp_as_pair"}
USUAL_ROWS = 30


class Translation(NamedTuple):
    """A buffer for each result. With `any_length`, the graph holds for any number of rows, and needs no padding."""

    graph: Graph
    outputs: list[Node]
    any_length: bool


def translate(trace: Trace, row_lanes: int) -> Translation:
    """The graph of a trace. If `row_lanes` is not 0, `over_rows` takes that many rows at a time."""
    translator = _Translator(trace, row_lanes)
    outputs = [each.stored() for each in translator.run(translator.flat(trace.jaxpr), translator.inputs)]
    room = {leaf.shape[0] for leaf in trace.signature.leaves if leaf.length is not None}
    return Translation(translator.graph, outputs, translator.any_length and not room & translator.extents)


class _Translator:
    def __init__(self, trace: Trace, row_lanes: int) -> None:
        self.graph, self.leaves, self.row_lanes = Graph(), trace.signature.leaves, row_lanes
        self.rules = elementwise.RULES
        self.any_length = all(each.length is None for each in trace.results)
        self.extents: set[int] = set()  # of every array that is made
        self.columns: dict[Array, int] = {}  # the ragged inputs, with the position of their length
        self.inputs = [self._input(position) for position in range(len(self.leaves))]
        self._flat: dict[int, Flat] = {}
        self._loops: dict[Any, list[Node]] = {}

    def _input(self, position: int) -> Array:
        shape, dtype, length = self.leaves[position]
        array = arrays.in_buffer(
            self.graph.node("input", _checked(dtype), value=position, size=max(math.prod(shape), 1)), shape
        )
        if length is not None:
            self.columns[array] = length
        return array

    def flat(self, jaxpr: Any) -> Flat:
        if id(jaxpr) not in self._flat:
            self._flat[id(jaxpr)] = flattened(jaxpr, _ELEMENTWISE)
        return self._flat[id(jaxpr)]

    def run(self, flat: Flat, inputs: Sequence[Array]) -> list[Array]:
        known = dict(zip(flat.inputs, inputs, strict=True))

        def read(variable: Variable) -> Array:
            if variable not in known:
                self.extents.update(variable.shape)
                known[variable] = arrays.constant(self.graph, variable.value, _checked(variable.dtype))
            return known[variable]

        for step in flat.steps:
            for variable in step.outputs:
                _checked(variable.dtype)
                self.extents.update(variable.shape)
            results = self._step(step, [read(each) for each in step.inputs])
            for variable, result in zip(step.outputs, results, strict=True):
                if variable.shape and result.size <= SMALL:
                    result = result.settled()
                elif not variable.shape:
                    result.at(())  # now, while the buffers that it reads are as they were
                known[variable] = result.reusable() if variable.reused else result
        outputs = [read(each) for each in flat.outputs]
        self.any_length &= self.columns.keys().isdisjoint(outputs)
        return outputs

    def _step(self, step: Step, inputs: list[Array]) -> Sequence[Array]:
        name, first = step.name, step.outputs[0]
        if name in _CONTROL_FLOW:
            return _CONTROL_FLOW[name](self, step, inputs)
        self.any_length &= self.columns.keys().isdisjoint(inputs)
        if name == "exp_as_pair":
            return [self._map(lambda x, n=n: elementary.exp_as_pair(x)[n], first, inputs, "exp") for n in (0, 1)]
        if name in self.rules:
            return [self._map(functools.partial(self.rules[name], **step.options), first, inputs, name)]
        if name == "iota":
            axis = step.options["dimension"]
            return [Array(self.graph, first.shape, first.dtype, lambda index: index[axis].astype(first.dtype))]
        if name == "empty":
            return [self._zeros(first)]
        if name not in indexing.RULES:
            raise UnsupportedError(f"the primitive {name}")
        options = {key: value for key, value in step.options.items() if key != "shape"}
        results = indexing.RULES[name](first.shape, *inputs, **options)
        return results if isinstance(results, list) else [results]

    def _map(self, rule: Callable[..., Node], result: Variable, inputs: list[Array], name: str) -> Array:
        shape = result.shape
        if not shape:
            return arrays.scalar(rule(*[each.at(()) for each in inputs]))
        parts = [x if x.shape == shape else indexing.broadcast(shape, x, range(len(x.shape))) for x in inputs]
        cost = min(elementwise.cost(name) + sum(each.cost for each in parts), 1000)
        return Array(self.graph, shape, result.dtype, lambda index: rule(*[x.at(index) for x in parts]), cost, parts)

    def _zeros(self, variable: Variable) -> Array:
        return arrays.filled(self.graph.constant(0, variable.dtype), variable.shape)

    def _while(self, step: Step, inputs: list[Array]) -> list[Array]:
        test, body = self.flat(step.options["cond_jaxpr"]), self.flat(step.options["body_jaxpr"])
        tested, fixed = step.options["cond_nconsts"], step.options["cond_nconsts"] + step.options["body_nconsts"]
        constants = [each.reusable() for each in inputs[:fixed]]
        self.any_length &= self.columns.keys().isdisjoint(inputs[fixed:])

        def goes_on(nodes: list[Node]) -> Node:
            # Under `vmap` the test has an element for each copy, and those that have finished keep their values.
            flags = self.run(test, constants[:tested] + like(inputs[fixed:], nodes))[0]
            return indexing.RULES["reduce_or"]((), flags, axes=range(len(flags.shape))).at(())  # type: ignore[union-attr]

        def turn(nodes: list[Node]) -> tuple[list[Node], Node]:
            old = like(inputs[fixed:], nodes)
            new = self.run(body, constants[tested:] + old)
            if test.outputs[0].shape:
                flags = self.run(test, constants[:tested] + old)[0].reusable()
                new = [_where(flags, a, b) for a, b in zip(new, old, strict=True)]
            following = carried(new)
            return following, goes_on(following)

        initial = carried(inputs[fixed:])
        if any(each.shape for each in inputs):
            return like(inputs[fixed:], self.graph.loop(goes_on(initial), initial, turn))
        # Each entry of a Hessian repeats any loop in the function, so one on the same scalars is run once.
        if (key := (id(body), id(test), *self.graph.open_loops, *carried(inputs))) not in self._loops:
            self._loops[key] = self.graph.loop(goes_on(initial), initial, turn)
        return like(inputs[fixed:], self._loops[key])

    def _scan(self, step: Step, inputs: list[Array]) -> list[Array]:
        graph, body, length = self.graph, self.flat(step.options["jaxpr"]), step.options["length"]
        if (len(body.inputs), len(body.outputs)) != (len(inputs), len(step.outputs)):
            raise UnsupportedError("this form of scan")
        # JAX's own counts of these have changed their form between versions. The shapes have not.
        scanned = sum(outer.shape == inner.shape for outer, inner in zip(inputs, body.inputs, strict=True))
        kept = sum(outer.shape == inner.shape for outer, inner in zip(step.outputs, body.outputs, strict=True))
        constants, state = [each.reusable() for each in inputs[: scanned - kept]], inputs[scanned - kept : scanned]
        self.any_length &= self.columns.keys().isdisjoint(inputs[scanned - kept :])
        initial, stacked = carried(state), step.outputs[kept:]

        def turn(count: Node, nodes: list[Node]) -> list[Node]:
            row = length - 1 - count if step.options["reverse"] else count
            rows = [_row(each, row) for each in inputs[scanned:]]
            results = self.run(body, constants + like(state, nodes[: len(initial)]) + rows)
            written = [
                part.written(buffer, functools.partial(_place_in_row, row, whole.shape))
                for part, buffer, whole in zip(results[kept:], nodes[len(initial) :], stacked, strict=True)
            ]
            return carried(results[:kept]) + written

        empty = [graph.empty(math.prod(each.shape), each.dtype) for each in stacked]
        final = graph.count(graph.constant(length), initial + empty, turn, length)
        buffers = zip(final[len(initial) :], stacked, strict=True)
        return like(state, final[: len(initial)]) + [arrays.in_buffer(buffer, each.shape) for buffer, each in buffers]

    def _cond(self, step: Step, inputs: list[Array]) -> list[Array]:
        """Each branch in turn overwrites the results, for the samples that take it."""
        branches, which, operands = [self.flat(each) for each in step.options["branches"]], inputs[0].at(()), inputs[1:]
        if step.options.get("branches_platforms"):
            raise UnsupportedError("platform_dependent")
        if which.op == "constant":
            return self.run(branches[int(np.clip(which.value, 0, len(branches) - 1))], operands)
        # A result that some branch hands straight through starts as that operand, and is updated in place.
        through = {n: b.inputs.index(out) for b in branches for n, out in enumerate(b.outputs) if out in b.inputs}
        results = [operands[through[n]] if n in through else self._zeros(each) for n, each in enumerate(step.outputs)]
        self.any_length &= self.columns.keys().isdisjoint(results)

        def turn(branch: Flat, nodes: list[Node]) -> tuple[list[Node], Node]:
            given, held = list(operands), like(results, nodes)
            for n, position in through.items():
                given[position] = held[n] if held[n].size > SMALL else given[position]
            return carried(self.run(branch, given)), self.graph.constant(False, BOOL)

        nodes = carried(results)
        for number, branch in enumerate(branches):
            if any(n not in through or out is not branch.inputs[through[n]] for n, out in enumerate(branch.outputs)):
                nodes = self.graph.loop(_takes(which, number, len(branches)), nodes, functools.partial(turn, branch))
        return like(results, nodes)

    def _over_rows(self, step: Step, inputs: list[Array]) -> list[Array]:
        graph, body, hows = self.graph, self.flat(step.options["terms"]), step.options["combine"]
        length, operands = inputs[0].at(()).astype(INT), inputs[1:]
        is_column = [outer.shape != inner.shape for outer, inner in zip(operands, body.inputs, strict=True)]
        columns = [each for each, flag in zip(operands, is_column, strict=True) if flag]
        if not all(each in self.columns and self.inputs[self.columns[each]].at(()) is length for each in columns):
            self.any_length, length = False, length.at_most(columns[0].shape[0])
        operands = [each if flag else each.reusable() for each, flag in zip(operands, is_column, strict=True)]
        totals = [
            arrays.filled(graph.constant(indexing.neutral(how, each.dtype), each.dtype), each.shape)
            for how, each in zip(hows, step.outputs, strict=True)
        ]
        outer_rules, is_inner = self.rules, self.rules is elementwise.ROW_RULES
        lanes = 0 if is_inner or any(each.size > SMALL for each in totals) else self.row_lanes

        def read(column: Array, count: Node) -> Array:
            if not lanes:
                return _row(column, count)
            if column in self.columns:
                return arrays.scalar(graph.node("span", column.dtype, column.stored(), count * lanes, length))
            return _row(column, (count * lanes + graph.node("lane", INT)).at_most(length - 1))

        def turn(count: Node, nodes: list[Node]) -> list[Node]:
            row = [read(each, count) if flag else each for each, flag in zip(operands, is_column, strict=True)]
            parts = zip(hows, like(totals, nodes), self.run(body, row), step.outputs, strict=True)
            following = carried(
                [self._map(elementwise.RUNNING[how], out, [old, new], how) for how, old, new, out in parts]
            )
            if not lanes:
                return following
            is_row = count * lanes + graph.node("lane", INT) < length
            return [is_row.choose(new, old) for new, old in zip(following, nodes, strict=True)]

        self.rules = elementwise.ROW_RULES
        final = graph.count((length + lanes - 1) / lanes if lanes else length, carried(totals), turn, USUAL_ROWS)
        self.rules = outer_rules
        if lanes:
            each_how = [how for how, total in zip(hows, totals, strict=True) for _ in range(total.size)]
            final = [_across_lanes(how, node, lanes) for how, node in zip(each_how, final, strict=True)]
        return like(totals, final)


_CONTROL_FLOW = {
    "while": _Translator._while,
    "scan": _Translator._scan,
    "cond": _Translator._cond,
    "over_rows": _Translator._over_rows,
}


def _checked(dtype: Any) -> np.dtype:
    if not isinstance(dtype, np.dtype) or not (dtype.kind in "biu" or dtype.char in "fd"):
        raise UnsupportedError(f"the type {dtype}")
    return dtype


def _row(array: Array, row: Node) -> Array:
    part = array.rearranged(array.shape[1:], lambda index: (row, *index))
    return part.settled() if part.size <= SMALL else part


def _place_in_row(row: Node, shape: tuple[int, ...], index: Index) -> Node:
    return arrays.offset(row.graph, (row, *index), shape)


def _where(flags: Array, new: Array, old: Array) -> Array:
    def element(index: Index) -> Node:
        return flags.at(index[: len(flags.shape)]).choose(new.at(index), old.at(index))

    return Array(new.graph, new.shape, new.dtype, element, new.cost + 1)


def _takes(which: Node, number: int, count: int) -> Node:
    if which.op == "convert" and which.args[0].dtype == BOOL and count == 2:
        return which.args[0] if number else ~which.args[0]
    return which.at_least(0).at_most(count - 1).equals(number)


def _across_lanes(how: str, node: Node, lanes: int) -> Node:
    parts = [node.graph.node("extract", node.dtype, node, value=lane) for lane in range(lanes)]
    return functools.reduce(elementwise.RULES[how], parts)
