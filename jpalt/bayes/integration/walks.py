"""Runs the walks along one axis of many samples' grids to their ends, and puts the nodes in order."""

from __future__ import annotations

import jax
import numpy as np

from jpalt.backend import batched
from jpalt.bayes.batch import Samples, picked
from jpalt.bayes.density import Sample
from jpalt.bayes.integration.nodes import BLOCK
from jpalt.bayes.integration.rule import Line, Node, Rule, first_cursor, walk

MOST_NODES = 1 << 21


def walked(
    samples: Samples,
    axis: int,
    inputs: tuple[Sample, Rule[np.ndarray]],
    owner: np.ndarray,
    lines: Line[np.ndarray] | None,
    counts: np.ndarray,
    complete: np.ndarray,
    share: int,
) -> tuple[np.ndarray, np.ndarray, Node[np.ndarray]] | None:
    """The block of lines that each block of nodes comes from, which nodes are real, and the nodes; None if too many.

    Each walk takes `share` lines of a block. A sample that alone has too many nodes is cut short, and marked in
    `complete`.
    """
    layout, blocks = samples.layout, 2 if axis else 1
    run = batched(walk, layout, axis, blocks * BLOCK)
    origin, turn = np.nonzero(np.arange(0, BLOCK, share) < counts[:, None])
    owner, stops = owner[origin], np.minimum(share * (turn + 1), counts[origin])
    active, made = np.arange(len(origin)), np.zeros(len(complete))
    cursor = jax.tree.map(lambda each: np.full(len(active), each), first_cursor(layout, axis))._replace(
        line=share * turn
    )
    limit, parts = 2 * MOST_NODES / 12 ** (len(layout.free) - axis - 1), []
    given, lines = picked(inputs, owner), picked(lines, origin)
    while len(active):
        cursor, node = run(*given, lines, stops[active], cursor)
        parts.append((np.repeat(active, blocks), node))
        made += blocks * BLOCK * np.bincount(owner[active], minlength=len(made))
        if len(made) > 1 and made.sum() > max(limit, 4 * BLOCK * len(made)):
            return None
        going = cursor.line < stops[active]
        complete[owner[active[going]]] &= made[owner[active[going]]] <= max(limit, 4 * BLOCK)
        going &= complete[owner[active]]
        if not going.all():
            active, cursor = active[going], picked(cursor, np.flatnonzero(going))
            given, lines = picked((given, lines), np.flatnonzero(going))
    sources, nodes = zip(*parts, strict=True)
    source, firsts = np.concatenate(sources), np.concatenate([node.line[:, ::BLOCK].ravel() for node in nodes])
    used = np.flatnonzero(firsts < stops[source])
    order = used[np.argsort(source[used], kind="stable")]
    # The blocks without a node all go to one spare row.
    rows = np.full(len(source), len(order))
    rows[order] = np.arange(len(order))
    rows_by_part = np.split(rows, np.cumsum([len(each) for each in sources[:-1]], dtype=int))

    def in_order(*arrays: np.ndarray) -> np.ndarray:
        whole = np.empty((len(order) + 1, BLOCK), arrays[0].dtype)
        for where, array in zip(rows_by_part, arrays, strict=True):
            whole[where] = array.reshape(-1, BLOCK)
        return whole[:-1]

    node = jax.tree.map(in_order, *nodes)
    return origin[source[order]], node.line < stops[source[order], None].astype(np.int32), node
