"""From a kernel's trace to its graph."""

from __future__ import annotations

from typing import NamedTuple

from jpalt.backend.lanes import control_flow
from jpalt.backend.lanes.control_flow import USUAL_ROWS
from jpalt.backend.lanes.graph import Graph, Node
from jpalt.backend.lanes.interpreter import Interpreter
from jpalt.backend.tracing import Trace

__all__ = ["USUAL_ROWS", "Translation", "translate"]


class Translation(NamedTuple):
    graph: Graph
    outputs: list[Node]  # a buffer for each result
    any_length: bool  # whether the graph holds for any number of rows, so that inputs need no padding


def translate(trace: Trace, row_lanes: int) -> Translation:
    """The graph of a trace. If `row_lanes` is not 0, `over_rows` takes that many rows at a time, one in each lane.

    Raises `UnsupportedError` if the trace holds something that has no rule.
    """
    leaves = trace.signature.leaves
    interpreter = Interpreter(leaves, control_flow.RULES, row_lanes)
    results = interpreter.run(interpreter.function(trace.jaxpr), interpreter.inputs)
    outputs = [each.stored() for each in results]
    # An array as long as the padded rows may have taken its shape from them, even if it never read them.
    padded_lengths = {leaf.shape[0] for leaf in leaves if leaf.length is not None}
    any_length = (
        not interpreter.reads_padding
        and padded_lengths.isdisjoint(interpreter.extents)
        and all(each.length is None for each in trace.results)
    )
    return Translation(interpreter.graph, outputs, any_length)
