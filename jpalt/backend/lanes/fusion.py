"""Loop fusion: which of a function's steps share a loop.

An element-wise step runs in the loop of the step that reads it, if there is only one. And reductions over the same
axes share a loop if none needs another's result. A value, its gradient and its Hessian are such sums, and in one loop
they compute their common terms once and store none of them.
"""

from __future__ import annotations

import collections
import math
from collections.abc import Container, Iterator
from typing import Any

from jpalt.backend.lanes.arrays import SMALL
from jpalt.backend.lanes.flattening import Function, Step, Variable
from jpalt.backend.lanes.reductions import COMBINERS

# Steps that may update a buffer in place. A reduction that moved past one could force a copy of that buffer.
_BARRIERS = ("while", "scan", "cond", "dynamic_update_slice", "scatter")
# Stands for the reader of a variable that more than one loop reads.
_SEVERAL = object()


def fused(function: Function, elementwise: Container[str]) -> Function:
    """The function with its reductions merged, and with the variables that several loops read marked as reused."""
    steps = [step for stretch in _between_barriers(function.steps) for step in _with_merged_reductions(stretch)]
    _mark_reused(steps, function.outputs, elementwise)
    return function._replace(steps=steps)


def _between_barriers(steps: list[Step]) -> Iterator[list[Step]]:
    stretch: list[Step] = []
    for step in steps:
        if step.name.startswith(_BARRIERS):
            yield stretch
            yield [step]
            stretch = []
        else:
            stretch.append(step)
    yield stretch


def _loop_of(step: Step) -> tuple[Any, ...] | None:
    """For a reduction that needs a loop and keeps its totals in registers, the shape and the axes of that loop."""
    if step.name not in COMBINERS:
        return None
    shape = step.inputs[0].shape
    axes = tuple(step.options["axes"])
    needs_loop = math.prod(shape[axis] for axis in axes) > SMALL
    return (shape, axes) if needs_loop and math.prod(step.outputs[0].shape) <= SMALL else None


def _with_merged_reductions(steps: list[Step]) -> list[Step]:
    """A step's depth is the longest chain of reductions that leads to it. Those of one depth are independent."""
    depth_of: dict[Variable, int] = {}
    others: dict[int, list[Step]] = collections.defaultdict(list)
    siblings: dict[int, dict[Any, list[Step]]] = collections.defaultdict(dict)
    for step in steps:
        depth = max((depth_of.get(each, 0) for each in step.inputs), default=0)
        loop = _loop_of(step)
        if loop is None:
            others[depth].append(step)
        else:
            siblings[depth].setdefault(loop, []).append(step)
            depth += 1
        depth_of.update(dict.fromkeys(step.outputs, depth))
    if all(len(group) == 1 for groups in siblings.values() for group in groups.values()):
        return steps
    ordered = []
    for depth in sorted({*others, *siblings}):
        ordered += others[depth]
        ordered += map(_merged, siblings[depth].values())
    return ordered


def _merged(reductions: list[Step]) -> Step:
    return Step(
        name="reductions",
        options={"hows": [COMBINERS[each.name] for each in reductions], "axes": reductions[0].options["axes"]},
        inputs=[each.inputs[0] for each in reductions],
        outputs=[each.outputs[0] for each in reductions],
    )


def _mark_reused(steps: list[Step], outputs: list[Variable], elementwise: Container[str]) -> None:
    # For each variable, the step in whose loop it is read
    readers: dict[Variable, object] = dict.fromkeys(outputs, _SEVERAL)
    for step in reversed(steps):
        for each in step.outputs:
            each.is_reused = readers.get(each) is _SEVERAL
        its_readers = [readers[each] for each in step.outputs if each in readers]
        has_one_reader = its_readers[0] is its_readers[-1] is not _SEVERAL
        reader = its_readers[0] if step.name in elementwise and has_one_reader else step
        for each in step.inputs:
            if readers.setdefault(each, reader) is not reader:
                readers[each] = _SEVERAL
