"""The dry run: how long a study would take and how much it would write, from a few of its cells."""

from __future__ import annotations

import time
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.csv

from jpalt.base.tabular import Table, Tabular
from jpalt.runtime import map_chunks, thread_count
from jpalt.studies import parquet
from jpalt.studies.cells import cell_table
from jpalt.studies.methods import counting_doubts
from jpalt.studies.progress import duration
from jpalt.studies.specification import Source
from jpalt.studies.summaries import summarise
from jpalt.studies.work import Work

_CELLS_TRIED, _CELLS_PLANNED = 4, 512
_SECONDS_TIMED = 0.5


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
        return Table("Dry run", counts, [note, "Both are scaled up from a few cells. Nothing was written."])


def forecast_study(specification: Source, *, keep_replicates: bool = False) -> Forecast:
    """Check a specification, and estimate its time and disk by running a few cells. Nothing is written."""
    work = Work(specification)
    layout, condition = work.layout, work.document["condition"]
    planned = range(0, layout.cells, -(-layout.cells // _CELLS_PLANNED))
    started = time.perf_counter()
    cell_table(work.grid, planned[:1])
    compiled = time.perf_counter()
    cells = cell_table(work.grid, planned)
    planning = (time.perf_counter() - compiled) * layout.cells / len(planned)
    count = min(_CELLS_TRIED, len(planned))
    tried = cells.take([(2 * place + 1) * len(planned) // (2 * count) for place in range(count)]).to_pylist()

    def try_cell(place: slice) -> tuple[list[dict[str, object]], int]:
        cell = tried[place.start % count]
        record = work.record(cell["cell"], work.trial(cell["cell"], cell.get("change_time"), layout.replicates_of(0)))
        kept = keep_replicates or work.document["keep_replicates"]
        return [cell | row for row in summarise(record, condition)], kept and len(parquet.encode_record(record, ""))

    with counting_doubts():
        warming = time.perf_counter()
        results = map_chunks(try_cell, count, 1)
        timing, pieces = time.perf_counter(), 0
        while not pieces or time.perf_counter() - timing < _SECONDS_TIMED:
            pieces += len(map_chunks(try_cell, max(count, min(thread_count(), layout.tasks)), 1))
    each = (time.perf_counter() - timing) / pieces
    compiling = compiled - started + max(timing - warming - each * count, 0)
    rows = [row for some, _ in results for row in some]
    text, figures = pa.BufferOutputStream(), parquet.summary_table(rows)
    pyarrow.csv.write_csv(figures, text, pyarrow.csv.WriteOptions(include_header=False))
    # The figures are held three times: as text, and as eight bytes each in the chunks and in summary.parquet.
    per_cell = text.tell() + 2 * 8 * sum(len(each) - each.null_count for each in figures.columns)
    per_cell += len(rows) * 8 * cells.num_columns + layout.pieces * sum(size for _, size in results)
    disk = per_cell * layout.cells // count + (layout.chunks + 2) * len(parquet.encode(figures.slice(0, 1), ""))
    seconds = compiling + planning + each * layout.cells * layout.pieces
    return Forecast(layout.cells, layout.cells * layout.replicates, layout.tasks, round(seconds, 1), disk)
