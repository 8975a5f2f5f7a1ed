"""The dry run: how long a study would take and how much it would write, from a few replicates of a few cells."""

from __future__ import annotations

import collections
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.csv

from jpalt.backend import busy_threads, map_chunks
from jpalt.base.tabular import Table, Tabular
from jpalt.studies.cells import cell_table, changes_of
from jpalt.studies.folder import encoding
from jpalt.studies.methods.own import OwnMethod
from jpalt.studies.run.background import in_background
from jpalt.studies.run.progress import duration
from jpalt.studies.spec.celsius import warn_of_celsius
from jpalt.studies.spec.source import Source
from jpalt.studies.summary.record import Record
from jpalt.studies.summary.summaries import summarise
from jpalt.studies.sweep import Sweep

_CELLS_TRIED = 4
_CELLS_PLANNED = 64
_SECONDS_TIMED = 0.4
_FIRST_SHARE = 16  # a trial begins with one part in so many of a piece
_LARGEST_SHARE = 8  # and takes at most one part in so many of the study
_PREPARING = "planning and compiling"
_SAMPLES = "samples and summary"
# Two rounds give the cost of a replicate by their difference only if one took this many times as long as the other.
_CLEARLY_LONGER = 1.5
# So a second size is timed unless the first already took this many times the usual limit.
_SECOND_SIZE_WITHIN = 2.5


@dataclass(frozen=True, repr=False)
class Forecast(Tabular):
    """The size of a study, and estimates of its cost on this machine.

    Attributes:
        replicates: In all cells together.
        tasks: The units of work, and so the most shards that are of use.
        seconds: For a run from the start, with the compiling that the cells tried needed.
        disk_bytes: Of the finished folder.
        by_method: The seconds of each method, and of the rest of the work. They add up to `seconds`. A fit or a
            posterior that several methods use counts under the first.
    """

    cells: int
    replicates: int
    tasks: int
    seconds: float
    disk_bytes: int
    by_method: dict[str, float] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"by_method": {}} | state)  # release 0.3.0 pickled none

    def _table(self) -> Table:
        counts = {name: [value] for name, value in vars(self).items() if name != "by_method"}
        notes = [f"About {duration(self.seconds)} on this machine, and {self.disk_bytes / 1e6:,.1f} MB of disk."]
        notes += [f"  {name}: {duration(seconds)}" for name, seconds in self.by_method.items()]
        return Table("Dry run", counts, [*notes, "These are scaled up from a few replicates. Nothing was written."])


class _Round(NamedTuple):
    """Some replicates of each cell that is tried, run side by side as a study would.

    Attributes:
        shares: The share of the time that each method took.
    """

    replicates: int
    seconds: float
    shares: dict[str, float]
    records: list[Record]
    rows: list[dict[str, Any]]


class _Tried(NamedTuple):
    """One cell of a round."""

    record: Record
    rows: list[dict[str, Any]]
    seconds: dict[str, float]


def forecast_study(
    specification: Source, *, methods: Iterable[OwnMethod] = (), keep_replicates: bool = False
) -> Forecast:
    """Check a specification, and estimate its time and disk from a few replicates. Nothing is written.

    Args:
        specification: As for `run_study`.
        methods: As for `run_study`.
        keep_replicates: Count the disk that every replicate's estimates and bounds would take.

    Returns:
        The numbers of `.cells`, `.replicates` and `.tasks`, with `.seconds` and `.disk_bytes` for a run from the start.
        `.by_method` splits the seconds.

    Raises:
        InputError: If the specification has a mistake.

    Example:
        >>> import jpalt as jp
        >>> model = {"model": {"lifetime": "Exponential", "effect": "none"}, "params": {"rate": [1, 2]}}
        >>> jp.forecast_study({"replicates": 50, **model, "schemes": {"complete": {"units": 8}}}).replicates
        100
    """
    return forecast(Sweep(specification, methods), keep_replicates)


def forecast(sweep: Sweep, keep_replicates: bool) -> Forecast:
    sweep.require_code()
    warn_of_celsius(sweep.grid)
    layout = sweep.layout
    with sweep.listening():
        cells, planning = in_background(lambda: _plan(sweep))
        cold, small, large = in_background(lambda: _rounds(sweep, cells))
    # A piece costs something however small it is, and then so much for each replicate.
    more = large.replicates - small.replicates
    if more and large.seconds > _CLEARLY_LONGER * small.seconds:
        each = (large.seconds - small.seconds) / more
    else:
        each = large.seconds / large.replicates
    per_round = layout.pieces * max(large.seconds - each * large.replicates, 0) + each * layout.replicates
    at_once = busy_threads()
    rounds = layout.cells / len(cells) * min(len(cells), at_once) / min(layout.tasks, at_once)
    by_method = {name: share * per_round * rounds for name, share in large.shares.items()}
    by_method[_PREPARING] = planning + max(cold.seconds - small.seconds, 0)
    retains = keep_replicates or sweep.document["keep_replicates"] or sweep.manifest["retains_replicates"]
    return Forecast(
        cells=layout.cells,
        replicates=layout.cells * layout.replicates,
        tasks=layout.tasks,
        seconds=round(sum(by_method.values()), 1),
        disk_bytes=_disk(sweep, cells, large, retains),
        by_method=by_method,
    )


def _plan(sweep: Sweep) -> tuple[pa.Table, float]:
    """The rows of the cells to try, and the seconds that the table of all cells would take."""
    size = sweep.grid.size

    def timed(most: int) -> tuple[pa.Table, float]:
        step = -(-size // most)
        started = time.perf_counter()
        return cell_table(sweep.grid, range(step // 2, size, step)), time.perf_counter() - started

    tried, cold = timed(_CELLS_TRIED)
    _, warm = timed(_CELLS_TRIED)
    planned, seconds = timed(_CELLS_PLANNED) if warm < _SECONDS_TIMED else (tried, warm)
    return tried, max(cold - warm, 0) + seconds * size / len(planned)


def _rounds(sweep: Sweep, cells: pa.Table) -> tuple[_Round, _Round, _Round]:
    """One that compiles, the same again, and the first that is long enough to time or as large as is allowed."""
    layout = sweep.layout

    def run(replicates: int) -> _Round:
        started = time.perf_counter()
        tried = map_chunks(lambda place: _try(sweep, cells, place.start, replicates), len(cells), 1)
        seconds = time.perf_counter() - started
        spent: dict[str, float] = collections.defaultdict(float)
        for name, part in (item for each in tried for item in each.seconds.items()):
            spent[name] += part
        return _Round(
            replicates=replicates,
            seconds=seconds,
            shares={name: part / sum(spent.values()) for name, part in spent.items()},
            records=[each.record for each in tried],
            rows=[row for each in tried for row in each.rows],
        )

    most = min(layout.replicates_per_piece, layout.cells * layout.replicates // (_LARGEST_SHARE * len(cells)))
    first = max(1, min(layout.replicates_per_piece // _FIRST_SHARE, most // 4))
    cold = run(first)
    small = run(first)
    large = small
    while large.replicates < most and large.seconds < (_SECOND_SIZE_WITHIN if large is small else 1) * _SECONDS_TIMED:
        large = run(min(4 * large.replicates, most))
    return cold, small, large


def _try(sweep: Sweep, cells: pa.Table, row: int, replicates: int) -> _Tried:
    cell = cells["cell"][row].as_py()
    changes = changes_of(sweep.grid, cells, cell, row)
    started = time.perf_counter()
    trial = None if changes is None else sweep.trial(cell, changes, range(replicates), sweep.layout)
    record = trial.record() if trial else sweep.record(cell, None, range(replicates), sweep.layout, [])
    rows = [{"cell": cell, **each} for each in summarise(record, sweep.document["condition"])]
    seconds = dict(trial.seconds) if trial else {}
    seconds[_SAMPLES] = time.perf_counter() - started - sum(seconds.values())
    return _Tried(record=record, rows=rows, seconds=seconds)


def _disk(sweep: Sweep, cells: pa.Table, tried: _Round, retains: bool) -> int:
    layout = sweep.layout
    text = pa.BufferOutputStream()
    figures = encoding.summary_table(tried.rows)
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
