"""Cuts a study into tasks by the effort that its specification implies.

The cut never depends on a clock, so every run, shard and worker makes the same. Effort is counted in fits of a sample
of 16 rows. A piece takes about a second with most built-in lifetimes, which leaves room for far slower ones.
"""

from __future__ import annotations

import collections

from jpalt.base.errors import InputError
from jpalt.model.scheme import TimedScheme
from jpalt.model.targets import Parameter
from jpalt.studies.first_layout import first_layout
from jpalt.studies.methods.base import Shared, Size, StudyMethod
from jpalt.studies.spec.grid import Block, Grid
from jpalt.studies.tasks import Layout

MOST_TASKS = 5_000_000
PIECE_EFFORT = 1 << 19
CHUNK_EFFORT = 1 << 18
_CELL_EFFORT = 1 << 12  # what a cell costs however few its replicates
_PIECE_ENTRIES = 1 << 21
_USUAL_ROWS = 16
_USUAL_PARAMETERS = 3
_RIDGES = 16  # a factor
_BOUNDS_PER_FIT = 8
_COLUMNS_PER_INTERVAL = 4
_WORTH_RETAINING = 40
_MOST_RETAINED_BOUNDS = 1 << 21


def size_of(grid: Grid, methods: list[StudyMethod]) -> Size:
    rows = 0
    futures = 0
    highest_rank = 0
    for start, block in zip(grid.starts, grid.blocks, strict=False):
        for schemes in block.extremes():
            cell = grid[start]._replace(schemes=schemes)
            ranks = [rank for method in methods for rank in method.future_ranks(cell)]
            rows = max(rows, sum(each.rows for each in schemes))
            futures = max(futures, len(ranks))
            highest_rank = max([highest_rank, *ranks])
    targets = max(len(block.targets) for block in grid.blocks)
    levels = len(grid.document["levels"])
    return Size(
        rows=rows,
        parameters=max(len(block.fitted.parameters) - len(block.fixed) for block in grid.blocks),
        is_factored=all(map(_is_factored, grid.blocks)),
        has_ridges=any(map(_has_ridges, grid.blocks)),
        targets=targets,
        levels=levels,
        futures=futures,
        width=max(_USUAL_ROWS, rows, highest_rank, _COLUMNS_PER_INTERVAL * targets * levels),
    )


def _is_factored(block: Block) -> bool:
    """Inspections leave a multiplier no closed form, and a target other than a parameter may need its axis."""
    inspected = any(isinstance(s, TimedScheme) and s.inspected for schemes in block.extremes() for s in schemes)
    return bool(block.fitted.multiplier) and not inspected and all(isinstance(x, Parameter) for x in block.targets)


def _has_ridges(block: Block) -> bool:
    """A lifetime with three free parameters mostly tends to a simpler one in some samples, which are slow to fit."""
    return any(
        sum(names[own] not in block.fixed for own in part.lifetime.parameters) >= _USUAL_PARAMETERS
        for part, names in block.fitted.components
    )


def _effort(methods: list[StudyMethod], size: Size) -> int:
    """That of one replicate. Every study is charged for a draw, a fit and its intervals."""
    fits = 1 + size.bounds // _BOUNDS_PER_FIT
    questions: dict[Shared, int] = collections.defaultdict(int)
    for cost in (method.cost(size) for method in methods):
        fits += cost.fits
        if cost.shared is not None:
            questions[cost.shared] += cost.questions
    effort = fits * max(size.parameters, _USUAL_PARAMETERS) ** 2 // _USUAL_PARAMETERS**2
    effort *= _RIDGES if size.has_ridges else 1
    effort += sum(shared.effort(size, asked) for shared, asked in questions.items())
    return effort * -(-size.rows // _USUAL_ROWS)


def layout_of(grid: Grid, methods: list[StudyMethod]) -> Layout:
    """How a study that starts today is cut."""
    size = size_of(grid, methods)
    effort = _effort(methods, size)
    replicates = grid.document["replicates"]
    most = max(1, min(PIECE_EFFORT // effort, _PIECE_ENTRIES // size.width))
    is_whole = replicates <= most
    layout = Layout(
        cells=grid.size,
        replicates=replicates,
        cells_per_chunk=max(1, CHUNK_EFFORT // (effort * replicates + _CELL_EFFORT)) if is_whole else 1,
        replicates_per_piece=replicates if is_whole else _round_size(most),
        replicates_per_stream=first_layout(grid).replicates_per_stream,
    )
    if layout.tasks > MOST_TASKS:
        raise InputError(
            f"The study would be {layout.tasks:,} tasks of some seconds each, but the most is {MOST_TASKS:,}. "
            "Use fewer cells, replicates or resamples."
        )
    return layout


def _round_size(most: int) -> int:
    """Round sizes divide the counts that people ask for, so a study that grows keeps its pieces."""
    scale = 10 ** (len(str(most)) - 1)
    return max(int(each * scale) for each in (1, 2.5, 5) if int(each * scale) <= most)


def worth_retaining(grid: Grid, methods: list[StudyMethod]) -> bool:
    """Whether replicates cost so much more to compute than to store that they are kept for a later extension."""
    size = size_of(grid, methods)
    stored = grid.size * grid.document["replicates"] * (size.bounds + size.futures * size.levels)
    return _effort(methods, size._replace(rows=1)) >= _WORTH_RETAINING and stored <= _MOST_RETAINED_BOUNDS
