"""Runs a jaxpr on lazy arrays, and so builds its graph. The rules for loops and branches are given to it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jpalt.backend.lanes import arrays, elementary, elementwise, indexing, rearranging, reductions
from jpalt.backend.lanes.arrays import Array, Index
from jpalt.backend.lanes.flattening import Function, Step, Variable, flattened
from jpalt.backend.lanes.fusion import fused
from jpalt.backend.lanes.graph import Graph, Node, UnsupportedError
from jpalt.backend.tracing import Leaf

_ELEMENTWISE = {*elementwise.RULES, "exp_as_pair"}
_ARRAY_RULES: dict[str, Any] = {**rearranging.RULES, **indexing.RULES, **reductions.RULES}
# Costs count a shared operand once for each reader, so in a long formula they would grow exponentially.
_HIGHEST_COST = 1000


class Interpreter:
    """The state of one kernel's translation.

    It also finds out whether the graph holds for any number of rows. That is so if the ragged inputs are read only
    by `over_rows`, which stops at a sample's last row. Any other reader sees the padding, and so the padded length.
    """

    def __init__(
        self,
        leaves: Sequence[Leaf],
        control_flow: Mapping[str, Callable[[Interpreter, Step, list[Array]], list[Array]]],
        row_lanes: int,
    ) -> None:
        self.graph = Graph()
        self.row_lanes = row_lanes  # how many rows `over_rows` takes at a time, or 0 if lanes are for samples
        self.is_within_rows = False  # whether the steps being run are the terms of `over_rows`
        self.reads_padding = False
        self.extents: set[int] = set()  # of every array that is made
        self.scalar_loops: dict[Any, list[Node]] = {}  # the results of each while loop that has only scalar operands
        self.inputs = [self._input(position, leaf) for position, leaf in enumerate(leaves)]
        # For each ragged input, the input that holds its number of rows
        self.lengths = {
            array: self.inputs[leaf.length]
            for array, leaf in zip(self.inputs, leaves, strict=True)
            if leaf.length is not None
        }
        self._control_flow = control_flow
        self._functions: dict[int, Function] = {}

    def _input(self, position: int, leaf: Leaf) -> Array:
        size = max(math.prod(leaf.shape), 1)
        buffer = self.graph.node("input", _supported(leaf.dtype), value=position, size=size)
        return arrays.in_buffer(buffer, leaf.shape)

    def note_whole_reads(self, read: Iterable[Array]) -> None:
        """Note that these arrays are read from end to end, with any padding."""
        self.reads_padding |= not self.lengths.keys().isdisjoint(read)

    def function(self, jaxpr: Any) -> Function:
        """A jaxpr, flattened and fused."""
        if id(jaxpr) not in self._functions:
            self._functions[id(jaxpr)] = fused(flattened(jaxpr), _ELEMENTWISE)
        return self._functions[id(jaxpr)]

    def run(self, function: Function, inputs: Sequence[Array]) -> list[Array]:
        known = dict(zip(function.inputs, inputs, strict=True))

        def read(variable: Variable) -> Array:
            if variable not in known:
                self.extents.update(variable.shape)
                known[variable] = arrays.constant(self.graph, variable.value, _supported(variable.dtype))
            return known[variable]

        for step in function.steps:
            for variable in step.outputs:
                _supported(variable.dtype)
                self.extents.update(variable.shape)
            results = self._apply(step, [read(each) for each in step.inputs])
            for variable, result in zip(step.outputs, results, strict=True):
                known[variable] = _kept(result, variable)
        outputs = [read(each) for each in function.outputs]
        self.note_whole_reads(outputs)
        return outputs

    def _apply(self, step: Step, inputs: list[Array]) -> Sequence[Array]:
        name = step.name
        if name in self._control_flow:
            return self._control_flow[name](self, step, inputs)
        self.note_whole_reads(inputs)
        result = step.outputs[0]
        rules = elementwise.ROW_RULES if self.is_within_rows else elementwise.RULES
        if name in rules:
            return [self.map(functools.partial(rules[name], **step.options), inputs, result, elementwise.cost(name))]
        if name == "exp_as_pair":
            halves = (lambda x: elementary.exp_as_pair(x)[0], elementary.expm1)
            return [self.map(half, inputs, result, elementwise.cost("exp")) for half in halves]
        if name == "iota":
            axis = step.options["dimension"]
            return [Array(self.graph, result.shape, result.dtype, lambda index: index[axis].astype(result.dtype))]
        if name == "empty":
            return [self.zeros(result)]
        if name not in _ARRAY_RULES:
            raise UnsupportedError(f"the primitive {name}")
        options = {key: value for key, value in step.options.items() if key != "shape"}
        results = _ARRAY_RULES[name](result.shape, *inputs, **options)
        return results if isinstance(results, list) else [results]

    def map(self, rule: elementwise.Rule, inputs: list[Array], result: Variable, cost: int) -> Array:
        """The lazy array of an element-wise rule, which itself costs `cost` operations."""
        shape = result.shape
        if not shape:
            return arrays.scalar(rule(*[each.item() for each in inputs]))
        operands = [
            each if each.shape == shape else rearranging.broadcast(shape, each, range(len(each.shape)))
            for each in inputs
        ]

        def element(index: Index) -> Node:
            return rule(*[each.at(index) for each in operands])

        whole_cost = min(cost + sum(each.cost for each in operands), _HIGHEST_COST)
        return Array(self.graph, shape, result.dtype, element, whole_cost, operands)

    def zeros(self, like: Variable) -> Array:
        return arrays.filled(self.graph.constant(0, like.dtype), like.shape)


def _kept(result: Array, variable: Variable) -> Array:
    """A step's result in the form in which its readers should find it.

    Scalars and small arrays are computed now. Read later, they would force a copy of any buffer updated meanwhile.
    """
    if not variable.shape:
        result.item()
    elif result.is_small:
        result = result.evaluated()
    return result.reusable() if variable.is_reused else result


def _supported(dtype: Any) -> np.dtype:
    if isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype in (np.float32, np.float64)):
        return dtype
    raise UnsupportedError(f"the type {dtype}")
