"""Runs whatever a study's folder still lacks."""

from __future__ import annotations

import collections
import contextlib
import datetime
import re
import threading
import time
import uuid
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from jpalt.backend import devices, thread_count
from jpalt.base.errors import InputError, JpaltWarning
from jpalt.studies.cells import cell_table, changes_of
from jpalt.studies.folder.manifest import as_json
from jpalt.studies.folder.provenance import changes_since, environment
from jpalt.studies.folder.store import CELLS, PathLike, Store, as_path, write
from jpalt.studies.methods.own import OwnMethod
from jpalt.studies.run import cluster, opening
from jpalt.studies.run.background import each_in_background, in_background
from jpalt.studies.run.growth import Earlier, discard_earlier
from jpalt.studies.run.progress import Progress
from jpalt.studies.run.rehearsal import rehearse
from jpalt.studies.spec.celsius import warn_of_celsius
from jpalt.studies.spec.source import Source
from jpalt.studies.study import Study
from jpalt.studies.sweep import Order, Sweep


def run_study(
    specification: Source,
    out: PathLike,
    *,
    methods: Iterable[OwnMethod] = (),
    dask: Any = None,
    shard: str | tuple[int, int] | None = None,
    keep_replicates: bool = False,
    progress: bool = False,
    extend: bool = False,
) -> Study:
    """Run a simulation study into a folder, or resume or extend it there.

    Args:
        specification: The path of a TOML file, or a dict with the same keys. A dict may also hold a `Lifetime`,
            a law, a `Scheme`, targets, losses and NumPyro priors.
        out: A new or empty folder, or one that holds this same study.
        methods: Your own `Method` and `Estimator` objects, which run beside those that the specification asks for.
        dask: "local" for worker processes on this machine, the address of a running scheduler, or a Dask client.
        shard: "3/20" or (3, 20) does the third of twenty shares. `merge_study` then writes the summary.
        keep_replicates: Store every replicate's estimates and bounds too.
        progress: Show the rate and the time left on standard error.
        extend: Let `out` hold a study with fewer cells, methods or replicates, whose results are reused.
            It also lets the function of one of `methods` differ, and that method is then computed again.

    Returns:
        The study in `out`. After a shard it has no summary yet.

    Raises:
        InputError: If the specification has a mistake, one of `methods` fails, or `out` holds something else or is
            in use.
        OSError: If the disk or the cluster fails. The same call then resumes.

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
    share = _as_shard(shard)
    sweep = Sweep(specification, methods)
    sweep.require_code()
    warn_of_celsius(sweep.grid)
    path = as_path(out)
    started = time.monotonic()
    found = opening.inspect(path, sweep, extend)
    threads = thread_count()
    with contextlib.ExitStack() as stack:
        meter = stack.enter_context(contextlib.closing(Progress(progress)))
        client = None if dask is None else stack.enter_context(cluster.connected(dask))
        planned = found and found.hash == sweep.hash and found.has(CELLS)
        cells = None if planned else in_background(lambda: cell_table(sweep.grid, range(sweep.grid.size)))
        if cells is not None:
            in_background(lambda: rehearse(sweep, cells))
        store = opening.open_for(path, sweep)
        sweep = sweep.for_format(store.manifest["format"])
        stack.enter_context(store.claimed(share))
        if cells is not None:
            store.write(CELLS, cells)
        store.amend(sweep.stored, bool(keep_replicates))
        mine = range(store.layout.tasks)[share[0] - 1 :: share[1]] if share else range(store.layout.tasks)
        missing = store.missing(mine)
        total, left = (sum(store.layout.task(number).size for number in each) for each in (mine, missing))
        meter.begin(total, total - left)
        if missing or share:
            earlier = Earlier(store, sweep)
            _tell_of_changes(store, earlier, meter, bool(missing))
            collector = _Collector(store, sweep, earlier, missing, meter, settles=not share)
            notes = {"shard": share, "dask": client is not None, "threads": threads, "devices": len(devices())}
            stack.enter_context(collector.noted(notes, started))
            if client is None:
                with sweep.listening():
                    each_in_background(missing, collector.compute, collector.store)
            else:
                cluster.compute(client, sweep, missing, collector.order, collector.store)
        if not share:
            store.finish()
            discard_earlier(store)
    return Study(store, sweep)


def _as_shard(shard: Any) -> tuple[int, int] | None:
    if shard is None:
        return None
    text = "/".join(map(str, shard)) if isinstance(shard, tuple | list) else str(shard)
    parts = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
    if not (parts and 1 <= int(parts[1]) <= int(parts[2])):
        raise InputError(f"shard is {shard!r}, but it must be i/n with i from 1 to n, such as 3/20.")
    return int(parts[1]), int(parts[2])


def _tell_of_changes(store: Store, earlier: Earlier, meter: Progress, computes: bool) -> None:
    if earlier.outdated:
        meter.say(f"Extending: the results of jpalt {earlier.outdated[0]} are computed again, to match a fresh run's.")
    elif earlier.sources:
        meter.say("Extending: the smaller study's results are reused where they apply.")
    manifests = [store.manifest, *(source.manifest for source in earlier.sources)]
    if computes and (changes := dict.fromkeys(change for each in manifests for change in changes_since(each))):
        message = f"Since this study began, {', '.join(changes)}. Its figures may differ from an unbroken run's."
        warnings.warn(message, JpaltWarning, stacklevel=3)


class _Collector:
    """Hands out tasks and stores their files, from any thread. A cell is summarised once all its pieces are in."""

    def __init__(
        self, store: Store, sweep: Sweep, earlier: Earlier, missing: list[int], meter: Progress, settles: bool
    ) -> None:
        self._sweep = sweep
        self._shown: dict[int, int] = collections.Counter()
        self._store = store
        self._earlier = earlier
        self._meter = meter
        self._lock = threading.Lock()
        self._settles = settles and store.layout.pieces > 1
        self._left = collections.Counter(number // store.layout.pieces for number in missing)
        self._reusing: dict[int, int] = {}
        self._counts = {"replicates": 0, "reused": 0}
        self._workers: dict[str, Any] = {}
        self._save_notes = lambda: None

    def order(self, number: int) -> Order:
        store = self._store
        task = store.layout.task(number)
        reused = [self._earlier.reused(cell, task.replicates) for cell in task.cells]
        counts = (len(task.replicates) if rows else sum(len(part) for part, _ in known) for rows, known in reused)
        self._reusing[number] = sum(counts)
        changes = [changes_of(self._sweep.grid, store.cells, cell) for cell in task.cells]
        return Order(
            task=task, layout=store.layout, stamp=store.stamp, retains=store.retains, changes=changes, reused=reused
        )

    def compute(self, number: int) -> dict[str, bytes]:
        """A task in this process, where the meter can move with each of its cells."""

        def after_cell(replicates: int) -> None:
            with self._lock:
                self._shown[number] += replicates
                self._meter.advance(replicates)

        return self._sweep.compute(self.order(number), after_cell)

    def store(self, number: int, files: dict[str, bytes], worker: dict[str, Any] | None = None) -> None:
        task = self._store.layout.task(number)
        for name, content in files.items():
            write(self._store.path / name, content)
        with self._lock:
            self._counts["replicates"] += task.size
            self._counts["reused"] += self._reusing.pop(number)
            self._meter.advance(task.size - self._shown.pop(number, 0))
            if worker and worker["address"] not in self._workers:
                self._workers[worker["address"]] = worker
                self._save_notes()
            self._left[task.chunk] -= 1
            if self._settles and not self._left[task.chunk]:
                self._store.settle(task.chunk)  # under the lock, so that only one large cell is in memory

    @contextlib.contextmanager
    def noted(self, notes: dict[str, Any], started: float) -> Iterator[None]:
        """Timings go in a file for each run, so that equal studies give equal summaries."""
        now = datetime.datetime.now(datetime.UTC)
        path = self._store.path / "runs" / f"{now:%Y%m%dT%H%M%S%f}-{uuid.uuid4().hex[:8]}.json"
        start = {"started": now.isoformat(timespec="seconds"), **dict.fromkeys(["seconds", *self._counts])}
        notes = {**start, "hash": self._store.hash, **notes, **environment()}
        self._save_notes = lambda: write(path, as_json(notes | {"workers": list(self._workers.values())}))
        self._save_notes()
        try:
            yield
        finally:
            notes |= {"seconds": round(time.monotonic() - started, 3), **self._counts}
            with contextlib.suppress(OSError):
                self._save_notes()
