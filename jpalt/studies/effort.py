"""Cuts a study into tasks by the effort that its specification implies.

The cut never depends on a clock, so every run, shard and worker makes the same. Effort is counted in fits of a sample
of 16 rows. A piece takes about a second with most built-in lifetimes, which leaves room for far slower ones.
"""

from __future__ import annotations

from typing import NamedTuple

from jpalt.base.errors import InputError
from jpalt.model.scheme import TimedScheme
from jpalt.model.targets import Parameter
from jpalt.studies.methods.prediction import futures
from jpalt.studies.spec.fields import Document
from jpalt.studies.spec.grid import Block, Grid
from jpalt.studies.spec.specification import POSTERIOR_DEFAULTS, needs_posterior
from jpalt.studies.tasks import Layout

MOST_TASKS = 5_000_000
PIECE_EFFORT, CHUNK_EFFORT, _CELL_EFFORT = 1 << 19, 1 << 18, 1 << 12
_PIECE_ENTRIES = 1 << 21
_LEAST_POSTERIOR = 100  # a piece's grids are held together, so this bounds its memory
_WORTH_RETAINING, _MOST_RETAINED_BOUNDS = 40, 1 << 21


class _Size(NamedTuple):
    """The most that a replicate of any cell has."""

    rows: int
    parameters: int
    is_factored: bool  # whether a multiplier takes an axis off every posterior's grid
    bounds: int  # targets times levels
    futures: int
    width: int  # of its widest array


def _size(grid: Grid) -> _Size:
    document, blocks = grid.document, grid.blocks
    rows, ranks = 0, [[0]]
    for start, block in zip(grid.starts, blocks, strict=False):
        for schemes in block.extremes():
            rows = max(rows, sum(each.rows for each in schemes))
            if "prediction" in document:
                ranks += [
                    [rank for _, rank, _ in futures(document["prediction"], grid[start]._replace(schemes=schemes))]
                ]
    bounds = len(document["levels"]) * max(len(block.targets) for block in blocks)
    parameters = max(len(block.fitted.parameters) - len(block.fixed) for block in blocks)
    width = max(16, rows, *map(max, ranks), 4 * bounds)
    return _Size(rows, parameters, all(map(_is_factored, blocks)), bounds, max(map(len, ranks[1:]), default=0), width)


def _is_factored(block: Block) -> bool:
    """Inspections leave a multiplier no closed form, and a target other than a parameter may need its axis."""
    inspected = any(isinstance(s, TimedScheme) and s.inspected for schemes in block.extremes() for s in schemes)
    return bool(block.fitted.multiplier) and not inspected and all(isinstance(x, Parameter) for x in block.targets)


def _fits(document: Document, size: _Size) -> int:
    """The effort of a replicate's fit, profiles and resamples, if it has 16 rows."""
    profiles = 40 * size.bounds * ("profile" in document.get("mle", {}).get("intervals", ()))
    return 1 + size.bounds // 8 + profiles + document.get("bootstrap", {}).get("resamples", 0)


def _effort(document: Document, size: _Size) -> int:
    effort = _fits(document, size) + 2 * (1 + document["spacings"].get("resamples", 0) if "spacings" in document else 0)
    effort += 20 * size.bounds * document.get("mle", {}).get("resamples", 0)
    effort = effort * max(size.parameters, 3) ** 2 // 9
    if needs_posterior(document):
        bayes = document.get("bayes", POSTERIOR_DEFAULTS)
        steps = bayes["chains"] * (bayes["draws"] + bayes["warmup"])
        levels = len(document["levels"])
        estimates, bounds = (
            size.bounds // levels * len(bayes.get("losses", ())),
            size.bounds * len(bayes.get("intervals", ())),
        )
        on_grid = 120 + 10 * estimates + 40 * bounds + 60 * size.futures * levels
        on_grid *= 20 ** min(max(size.parameters - 3, 0), 2)
        effort += max(on_grid // 5, _LEAST_POSTERIOR) if size.is_factored else on_grid
        effort += steps * {"nuts": 200, "metropolis": 1}.get(bayes["method"], 0) // 8
    return effort * -(-size.rows // 16)


def layout_of(grid: Grid) -> Layout:
    """How a study that starts today is cut."""
    size, replicates = _size(grid), grid.document["replicates"]
    effort = _effort(grid.document, size)
    most = max(1, min(PIECE_EFFORT // effort, _PIECE_ENTRIES // size.width))
    # Round sizes divide the counts that people ask for, so a study that grows keeps its pieces.
    scale = 10 ** (len(str(most)) - 1)
    piece = max(int(each * scale) for each in (1, 2.5, 5) if int(each * scale) <= most)
    cells = max(1, CHUNK_EFFORT // (effort * replicates + _CELL_EFFORT)) if replicates <= most else 1
    stream = _first_layout(grid, size).replicates_per_stream
    layout = Layout(grid.size, replicates, cells, replicates if replicates <= most else piece, stream)
    if layout.tasks > MOST_TASKS:
        raise InputError(
            f"The study would be {layout.tasks:,} tasks of some seconds each, but the most is {MOST_TASKS:,}. "
            "Use fewer cells, replicates or resamples."
        )
    return layout


def first_layout(grid: Grid) -> Layout:
    """How format 1 cut a study. Each of its pieces began a stream of resamples, so this rule can never change."""
    return _first_layout(grid, _size(grid))


def _first_layout(grid: Grid, size: _Size) -> Layout:
    document, effort = grid.document, _fits(grid.document, size)
    if needs_posterior(document):
        bayes = document.get("bayes", POSTERIOR_DEFAULTS)
        sampled = bayes["method"] not in ("auto", "quadrature")
        effort += 10 * bayes["chains"] * (bayes["draws"] + bayes["warmup"]) if sampled else 2000
    effort, replicates = effort * -(-size.rows // 16), document["replicates"]
    pieces = -(-replicates // max(1, 2**21 // max(effort, size.width)))
    cells = max(1, 2**18 // (effort * replicates + 2**12)) if pieces == 1 else 1
    return Layout(grid.size, replicates, cells, *[-(-replicates // pieces)] * 2)


def worth_retaining(grid: Grid) -> bool:
    """Whether replicates cost so much more to compute than to store that they are kept for a later extension."""
    size, document = _size(grid), grid.document
    stored = grid.size * document["replicates"] * (size.bounds + size.futures * len(document["levels"]))
    return _effort(document, size._replace(rows=1)) >= _WORTH_RETAINING and stored <= _MOST_RETAINED_BOUNDS
