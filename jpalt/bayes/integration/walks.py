"""Runs the walks along each axis of many samples' grids to their ends, and puts the nodes in order."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from jpalt.backend import batched
from jpalt.bayes.batch import Samples, for_each, picked
from jpalt.bayes.density import log_density
from jpalt.bayes.integration.grid import Axis, Grid
from jpalt.bayes.integration.nodes import BLOCK
from jpalt.bayes.integration.rule import Line, Node, Rule, first_cursor, walk

MOST_NODES = 1 << 21
# About how many nodes a line has, by which the limit on an outer axis is lower than that on the next.
_LINE_NODES = 12
# Few samples need a fine grid, so from this refinement on, each lane takes only a few of a block's long lines.
_FINE = 2
_FINE_LINES = 8


class _Lines(NamedTuple):
    """The lines along one axis, in blocks. The outermost axis has one line for each sample, which is not stored.

    Attributes:
        owner: The place among the grid's samples of each block's.
        counts: How many lines each block holds.
        lines: Their layout.
    """

    owner: np.ndarray
    counts: np.ndarray
    lines: Line[np.ndarray] | None


class _Walked(NamedTuple):
    """Blocks of nodes, the block of lines that each comes from, and which of its nodes are real."""

    nodes: Node[np.ndarray]
    source: np.ndarray
    is_real: np.ndarray


def lay_grid(samples: Samples, index: np.ndarray, rule: Rule[np.ndarray], refinement: int) -> Grid | None:
    """The grids of some samples, or None if together they have too many nodes.

    A sample that alone has too many is cut short, and its least error is infinite.
    """
    layout = samples.layout
    count = len(index)
    if not layout.free:
        return _single_node(samples, index, refinement)
    lines = _Lines(owner=np.arange(count), counts=np.ones(count, int), lines=None)
    is_complete = np.ones(count, bool)
    lines_at_once = BLOCK if refinement < _FINE else _FINE_LINES
    axes: list[Axis] = []
    for number, name in enumerate(layout.free):
        walked = _walk_all(samples, index, rule, number, lines, lines_at_once, is_complete)
        if walked is None:
            return None
        nodes = walked.nodes
        parent = (BLOCK * walked.source[:, None]).astype(np.int32) + nodes.line * walked.is_real
        axis = Axis.of(name, lines.owner[walked.source], nodes.x, nodes.place, parent)
        if axes:
            at_boundary: np.ndarray = nodes.is_end | axis.inherited(at_boundary)  # noqa: F821
        else:
            at_boundary = nodes.is_end
        axes.append(axis)
        if nodes.through is not None:
            lines = _Lines(axis.owner, np.count_nonzero(walked.is_real, 1), nodes.through)

    assert nodes.weight is not None
    laplace = rule.mode.laplace
    grid = Grid(
        samples=samples,
        index=index,
        given={} if nodes.log_rate is None else {str(layout.conjugate): -nodes.log_rate},
        owner=axes[-1].owner,
        weight=np.require(nodes.weight, requirements="W"),
        collapsed=bool(layout.conjugate),
        refinement=refinement,
        axes=tuple(axes),
        boundary=at_boundary,
        least_error=np.where(is_complete, 0.0, np.inf),
        mode={
            name: (centre, np.asarray(spread))
            for name, centre, spread in zip(layout.free, laplace.centre, laplace.spreads, strict=True)
        },
    )
    np.multiply(grid.weight, grid.spread(1 / grid.total(grid.weight)), out=grid.weight)
    return grid


def _single_node(samples: Samples, index: np.ndarray, refinement: int) -> Grid:
    """The grid of a posterior whose only parameter is integrated exactly."""
    count = len(index)
    _, log_rate = for_each(batched(log_density, samples.layout)(picked(samples.sample, index), []), count)
    return Grid(
        samples=samples,
        index=index,
        given={str(samples.layout.conjugate): np.repeat(-log_rate[:, None], BLOCK, 1)},
        owner=np.arange(count),
        weight=np.repeat(np.eye(1, BLOCK), count, 0),
        collapsed=True,
        refinement=refinement,
        axes=(),
        boundary=np.zeros((count, BLOCK), bool),
        least_error=np.zeros(count),
        mode={},
    )


def _walk_all(
    samples: Samples,
    index: np.ndarray,
    rule: Rule[np.ndarray],
    axis: int,
    lines: _Lines,
    lines_at_once: int,
    is_complete: np.ndarray,
) -> _Walked | None:
    """Every node along one axis, or None if there are too many. A sample that is cut short is no longer complete.

    A walk takes up to `lines_at_once` lines of a block. The kernel is called until every walk has passed its last.
    """
    layout = samples.layout
    blocks_per_call = 2 if axis else 1
    run = batched(walk, layout, axis, blocks_per_call * BLOCK)
    most_nodes = 2 * MOST_NODES / _LINE_NODES ** (len(layout.free) - axis - 1)

    source, turn = np.nonzero(np.arange(0, BLOCK, lines_at_once) < lines.counts[:, None])
    owner = lines.owner[source]
    stop = np.minimum(lines_at_once * (turn + 1), lines.counts[source])
    cursor = jax.tree.map(lambda each: np.full(len(source), each), first_cursor(layout, axis))
    cursor = cursor._replace(line=lines_at_once * turn)
    arguments = (picked(samples.sample, index[owner]), picked(rule, owner), picked(lines.lines, source))

    active = np.arange(len(source))
    made = np.zeros(len(index))
    walks = []
    pieces = []
    while len(active):
        cursor, nodes = jax.device_get(run(*arguments, stop[active], cursor))
        walks.append(np.repeat(active, blocks_per_call))
        pieces.append(nodes)
        made += blocks_per_call * BLOCK * np.bincount(owner[active], minlength=len(made))
        if len(made) > 1 and made.sum() > max(most_nodes, 4 * BLOCK * len(made)):
            return None
        goes_on = cursor.line < stop[active]
        unfinished = owner[active[goes_on]]
        is_complete[unfinished] &= made[unfinished] <= max(most_nodes, 4 * BLOCK)
        goes_on &= is_complete[owner[active]]
        if not goes_on.all():
            active = active[goes_on]
            cursor, arguments = picked((cursor, arguments), np.flatnonzero(goes_on))

    nodes, walk_of_block = _in_order(pieces, walks, stop)
    return _Walked(nodes, source[walk_of_block], is_real=nodes.line < stop[walk_of_block, None].astype(np.int32))


def _in_order(
    pieces: list[Node[np.ndarray]], walks: list[np.ndarray], stop: np.ndarray
) -> tuple[Node[np.ndarray], np.ndarray]:
    """The blocks that hold a node, walk after walk, and the walk of each. `walks` gives that of each piece's blocks."""
    walk_of_block = np.concatenate(walks)
    first_line = np.concatenate([piece.line[:, ::BLOCK].ravel() for piece in pieces])
    used = np.flatnonzero(first_line < stop[walk_of_block])
    order = used[np.argsort(walk_of_block[used], kind="stable")]
    # The blocks without a node all go to one spare row.
    rows = np.full(len(walk_of_block), len(order))
    rows[order] = np.arange(len(order))
    rows_by_piece = np.split(rows, np.cumsum([len(each) for each in walks[:-1]], dtype=int))

    def gathered(*arrays: np.ndarray) -> np.ndarray:
        whole = np.empty((len(order) + 1, BLOCK), arrays[0].dtype)
        for where, array in zip(rows_by_piece, arrays, strict=True):
            whole[where] = array.reshape(-1, BLOCK)
        return whole[:-1]

    return jax.tree.map(gathered, *pieces), walk_of_block[order]
