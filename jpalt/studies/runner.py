"""Runs whatever a study's folder still lacks, and merges the folders of shards."""

from __future__ import annotations

import collections
import contextlib
import datetime
import re
import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jpalt.base.errors import InputError, JpaltWarning
from jpalt.runtime import core_count, devices, map_chunks, slices, thread_count
from jpalt.studies import cluster, files
from jpalt.studies.cells import cell_table
from jpalt.studies.folder import CELLS, Folder, PathLike, as_json, environment, manifest_of
from jpalt.studies.layout import Task
from jpalt.studies.methods import counting_doubts
from jpalt.studies.progress import Progress
from jpalt.studies.specification import Source
from jpalt.studies.study import Study
from jpalt.studies.work import Work

_TASKS_PER_WAVE = 4096


def run_study(
    specification: Source,
    out: PathLike,
    *,
    dask: Any = None,
    shard: str | tuple[int, int] | None = None,
    keep_replicates: bool = False,
    progress: bool = False,
) -> Study:
    """Run a simulation study into a folder, or resume it there.

    Args:
        specification: The path of a TOML file, or a dict with the same keys. A dict may also hold a `Lifetime`,
            a `Scheme`, targets, losses and NumPyro priors.
        out: A new or empty folder, or one that holds this same study.
        dask: "local" for worker processes on this machine, the address of a running scheduler, or a Dask client.
        shard: "3/20" or (3, 20) does the third of twenty shares. `merge_study` then writes the summary.
        keep_replicates: Store every replicate's estimates and bounds too.
        progress: Show the rate and the time left on standard error.

    Example:
        >>> import tempfile, jpalt as jp
        >>> specification = {
        ...     "replicates": 100,
        ...     "model": {"lifetime": "Exponential"},
        ...     "params": {"rate": 1, "acceleration": [2, 4]},
        ...     "plan": {"change_time": 0.5},
        ...     "schemes": {"complete": {"units": 30}},
        ... }
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jp.run_study(specification, folder).summary.converged.unique().tolist()
        [100]
    """
    share, work, path = _as_shard(shard), Work(specification), Path(out)
    manifest, threads = manifest_of(work), thread_count()
    found, started = Folder.existing(path, manifest), time.monotonic()
    with contextlib.ExitStack() as stack:
        client = None if dask is None else stack.enter_context(cluster.connected(dask, min(threads, core_count())))
        cells = None if found and found.has(CELLS) else cell_table(work.grid, range(work.grid.size))
        folder = Folder.create(path, manifest)
        stack.enter_context(folder.claimed(share))
        if cells is not None:
            folder.write(CELLS, cells)
        folder.amend(work.document["title"], bool(keep_replicates) or work.document["keep_replicates"])
        mine = range(folder.layout.tasks)[share[0] - 1 :: share[1]] if share else range(folder.layout.tasks)
        missing = folder.missing(mine)
        if missing:
            _warn_of_changes(folder)
        total, left = (sum(folder.layout.task(number).size for number in each) for each in (mine, missing))
        meter = stack.enter_context(contextlib.closing(Progress(total, total - left, progress)))
        if missing or share:
            notes = {"shard": share, "dask": client is not None, "threads": threads, "devices": len(devices())}
            stack.enter_context(_noted(folder, notes, meter, started))
        _compute(work, _Collector(folder, missing, meter, settles=not share), missing, client)
        if not share:
            folder.finish()
    return Study(folder, work)


def _as_shard(shard: Any) -> tuple[int, int] | None:
    if shard is None:
        return None
    text = "/".join(map(str, shard)) if isinstance(shard, tuple | list) else str(shard)
    parts = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
    if not (parts and 1 <= int(parts[1]) <= int(parts[2])):
        raise InputError(f"shard is {shard!r}, but it must be i/n with i from 1 to n, such as 3/20.")
    return int(parts[1]), int(parts[2])


def _warn_of_changes(folder: Folder) -> None:
    then, now = ({**each["versions"], **each["device"]} for each in (folder.manifest, environment()))
    changes = [f"{name} {then[name]} is now {value}" for name, value in now.items() if then.get(name, value) != value]
    if changes:
        message = f"Since this study began, {', '.join(changes)}. Its figures may differ from an unbroken run's."
        warnings.warn(message, JpaltWarning, stacklevel=3)


@contextlib.contextmanager
def _noted(folder: Folder, notes: dict[str, Any], meter: Progress, started: float) -> Iterator[None]:
    """Timings go in a file for each run, so that equal studies give equal summaries."""
    now, before = datetime.datetime.now(datetime.UTC), meter.done
    path = folder.path / "runs" / f"{now:%Y%m%dT%H%M%S%f}-{uuid.uuid4().hex[:8]}.json"
    notes = {
        "started": now.isoformat(timespec="seconds"),
        "seconds": None,
        "replicates": None,
        **notes,
        **environment(),
    }
    files.write(path, as_json(notes))
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            done = {"seconds": round(time.monotonic() - started, 3), "replicates": meter.done - before}
            files.write(path, as_json(notes | done))


class _Collector:
    """Stores each task's files, from any thread, and summarises a cell as soon as all its pieces are in."""

    def __init__(self, folder: Folder, missing: list[int], meter: Progress, settles: bool) -> None:
        self.folder, self._meter, self._lock = folder, meter, threading.Lock()
        self._settles = settles and folder.layout.pieces > 1
        self._left = collections.Counter(number // folder.layout.pieces for number in missing)

    def order(self, number: int) -> tuple[Task, list[float | None], bool, bool]:
        """The arguments of `Work.compute`."""
        task = self.folder.layout.task(number)
        return task, self.folder.change_times(task.cells), self.folder.layout.pieces == 1, self.folder.keeps

    def store(self, number: int, results: dict[str, bytes]) -> None:
        task = self.folder.layout.task(number)
        for name, content in results.items():
            files.write(self.folder.path / name, content)
        with self._lock:
            self._meter.advance(task.size)
            self._left[task.chunk] -= 1
            if self._settles and not self._left[task.chunk]:
                self.folder.settle(task.chunk)  # under the lock, so that only one large cell is in memory


def _compute(work: Work, collector: _Collector, missing: list[int], client: Any) -> None:
    if client is not None:
        cluster.compute(client, work, missing, collector.order, collector.store)
        return
    with counting_doubts():
        for wave in slices(0, len(missing), _TASKS_PER_WAVE):

            def run(place: slice, first: int = wave.start) -> None:
                number = missing[first + place.start]
                collector.store(number, work.compute(*collector.order(number)))

            map_chunks(run, wave.stop - wave.start, 1)


def merge_study(*folders: PathLike, out: PathLike | None = None) -> Study:
    """Gather the shards of a study and write its summary. If some are missing, the error names them.

    Args:
        folders: The one folder that all shards wrote to, or the folder of each.
        out: Where to gather them. By default the first folder; no other is changed.
    """
    if not folders:
        raise InputError("No folder was given. Give the --out folder of each shard.")
    sources = [Folder(each) for each in folders]
    for source in sources:
        Folder.existing(source.path, sources[0].manifest)
    target = Folder.create(Path(folders[0] if out is None else out), sources[0].manifest)
    for source in sources:
        if source.layout != target.layout:
            raise InputError(f"{source.path} was cut into other tasks, by another release. Run its shard again.")
    with target.claimed():
        for source in sources:
            if not source.path.samefile(target.path):
                _gather(source, target)
        if missing := target.missing(range(target.layout.tasks)):
            raise target.unfinished(missing)
        target.finish()
    return Study(target)


def _gather(source: Folder, target: Folder) -> None:
    wanted = ["chunks/[!.]*.parquet", "runs/[!.]*.json"]
    wanted += ["replicates/[!.]*.parquet"] if target.keeps or target.layout.pieces > 1 else []
    for path in [source.path / CELLS, *(path for pattern in wanted for path in source.path.glob(pattern))]:
        name = path.relative_to(source.path).as_posix()
        if path.suffix == ".json" or (not target.has(name) and source.has(name)):
            files.write(target.path / name, path.read_bytes())
