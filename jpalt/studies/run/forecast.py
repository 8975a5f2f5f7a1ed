"""The dry run: how long a study would take and how much it would write, from a few replicates of a few cells."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.csv

from jpalt.backend import busy_threads, map_chunks
from jpalt.base.tabular import Table, Tabular
from jpalt.studies.cells import cell_table, changes_of
from jpalt.studies.folder import encoding
from jpalt.studies.methods.trial import counting_doubts
from jpalt.studies.run.background import in_background
from jpalt.studies.run.progress import duration
from jpalt.studies.spec.specification import Source
from jpalt.studies.summary.record import Record
from jpalt.studies.summary.summaries import summarise
from jpalt.studies.sweep import Sweep

_CELLS_TRIED, _CELLS_PLANNED = 4, 64
_SECONDS_TIMED = 0.4
_FIRST_SHARE, _LARGEST_SHARE = 16, 8  # a trial begins with 1/16 of a piece, and takes at most 1/8 of the study


@dataclass(frozen=True, repr=False)
class Forecast(Tabular):
    """The size of a study, and estimates of its cost on this machine.

    Attributes:
        replicates: In all cells together.
        tasks: The units of work, and so the most shards that are of use.
        seconds: For a run from the start, with the compiling that the cells tried needed.
        disk_bytes: Of the finished folder.
    """

    cells: int
    replicates: int
    tasks: int
    seconds: float
    disk_bytes: int

    def _table(self) -> Table:
        counts = {name: [value] for name, value in vars(self).items()}
        note = f"About {duration(self.seconds)} on this machine, and {self.disk_bytes / 1e6:,.1f} MB of disk."
        return Table("Dry run", counts, [note, "Both are scaled up from a few replicates. Nothing was written."])


class _Round(NamedTuple):
    """Some replicates of each cell that is tried, run side by side as a study would."""

    replicates: int
    seconds: float
    records: list[Record]
    rows: list[dict[str, Any]]


def forecast_study(specification: Source, *, keep_replicates: bool = False) -> Forecast:
    """Check a specification, and estimate its time and disk from a few replicates. Nothing is written.

    Args:
        specification: As for `run_study`.
        keep_replicates: Count the disk that every replicate's estimates and bounds would take.

    Returns:
        The numbers of `.cells`, `.replicates` and `.tasks`, with `.seconds` and `.disk_bytes` for a run from the start.

    Raises:
        InputError: If the specification has a mistake.

    Example:
        >>> import jpalt as jp
        >>> model = {"model": {"lifetime": "Exponential", "effect": "none"}, "params": {"rate": [1, 2]}}
        >>> jp.forecast_study({"replicates": 50, **model, "schemes": {"complete": {"units": 8}}}).replicates
        100
    """
    return forecast(Sweep(specification), keep_replicates)


def forecast(sweep: Sweep, keep_replicates: bool) -> Forecast:
    layout = sweep.layout
    with counting_doubts():
        cells, planning = in_background(lambda: _plan(sweep))
        cold, small, large = in_background(lambda: _rounds(sweep, cells))
    # A piece costs something however small it is, and then so much for each replicate.
    more = large.replicates - small.replicates
    each = (large.seconds - small.seconds) / more if more and large.seconds > 1.5 * small.seconds else None
    each = each or large.seconds / large.replicates
    per_round = layout.pieces * max(large.seconds - each * large.replicates, 0) + each * layout.replicates
    at_once = busy_threads()
    rounds = layout.cells / len(cells) * min(len(cells), at_once) / min(layout.tasks, at_once)
    seconds = planning + max(cold.seconds - small.seconds, 0) + per_round * rounds
    retains = keep_replicates or sweep.document["keep_replicates"] or sweep.manifest["retains_replicates"]
    disk = _disk(sweep, cells, large, retains)
    return Forecast(layout.cells, layout.cells * layout.replicates, layout.tasks, round(seconds, 1), disk)


def _plan(sweep: Sweep) -> tuple[pa.Table, float]:
    """The rows of the cells to try, and the seconds that the table of all cells would take."""
    size = sweep.grid.size

    def timed(most: int) -> tuple[pa.Table, float]:
        step, started = -(-size // most), time.perf_counter()
        return cell_table(sweep.grid, range(step // 2, size, step)), time.perf_counter() - started

    (tried, cold), (_, warm) = timed(_CELLS_TRIED), timed(_CELLS_TRIED)
    planned, seconds = timed(_CELLS_PLANNED) if warm < _SECONDS_TIMED else (tried, warm)
    return tried, max(cold - warm, 0) + seconds * size / len(planned)


def _rounds(sweep: Sweep, cells: pa.Table) -> tuple[_Round, _Round, _Round]:
    """One that compiles, the same again, and the first that is long enough to time or as large as is allowed."""
    layout, axes = sweep.layout, cells.to_pylist()

    def run(replicates: int) -> _Round:
        def one(place: slice) -> tuple[Record, list[dict[str, Any]]]:
            cell = axes[place.start]["cell"]
            record = sweep.record(cell, changes_of(sweep.grid, cells, cell, place.start), range(replicates), layout, [])
            return record, [{"cell": cell, **row} for row in summarise(record, sweep.document["condition"])]

        started = time.perf_counter()
        records, rows = zip(*map_chunks(one, len(axes), 1), strict=True)
        return _Round(replicates, time.perf_counter() - started, list(records), [row for some in rows for row in some])

    most = min(layout.replicates_per_piece, layout.cells * layout.replicates // (_LARGEST_SHARE * len(axes)))
    first = max(1, min(layout.replicates_per_piece // _FIRST_SHARE, most // 4))
    cold, small = run(first), run(first)
    large = small
    while large.replicates < most and large.seconds < (2.5 if large is small else 1) * _SECONDS_TIMED:
        large = run(min(4 * large.replicates, most))
    return cold, small, large


def _disk(sweep: Sweep, cells: pa.Table, tried: _Round, retains: bool) -> int:
    layout, text, figures = sweep.layout, pa.BufferOutputStream(), encoding.summary_table(tried.rows)
    pyarrow.csv.write_csv(figures, text, pyarrow.csv.WriteOptions(include_header=False))
    # The figures are held three times: as text, and as eight bytes each in the chunks and in summary.parquet.
    size = text.tell() + 2 * 8 * sum(len(each) - each.null_count for each in figures.columns)
    size += len(figures) * 8 * cells.num_columns
    for record in tried.records if retains else ():
        whole = len(encoding.encode_record(record, ""))
        bare = len(encoding.encode_record(record._replace(columns={n: c[:0] for n, c in record.columns.items()}), ""))
        floats = sum(column.dtype.kind == "f" for column in record.columns.values())
        size += layout.pieces * bare + layout.replicates * min((whole - bare) // tried.replicates, 8 * (floats + 1))
    return int(size * layout.cells // len(cells) + (layout.chunks + 2) * len(encoding.encode(figures.slice(0, 1), "")))
