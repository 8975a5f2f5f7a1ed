"""Runs a paper's studies and scripted tables so that each resumes, and keeps their small summaries."""

from __future__ import annotations

import contextlib
import hashlib
import importlib
import json
import math
import multiprocessing
import os
import platform
import signal
import sys
import time
import tomllib
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

import jpalt as jp
from jpalt.backend import core_count

HERE = Path(__file__).parent
QUICK_REPLICATES, QUICK_RESAMPLES = 12, 20
Specification = dict[str, Any]
Rows = list[dict[str, Any]]

_LONGEST_FIRST = "prakash2021", "prakash2018_gied", "prakash2022", "prakash2018_gompertz", "prakash2021_grid"
_AXES = ["set", "scheme", "time_limit", "prior", "shape", "scale", "rate", "power", "acceleration", "change_time"]
_LABELS = ["target", "method", "loss", "level", "replicates", "converged", "estimates", "intervals"]


@dataclass(frozen=True)
class Run:
    """Where one paper's results go, and how much of it is run.

    Attributes:
        quick: Run a few replicates of a few cells, to see that everything works.
        replicates: For every study, in place of its own count.
        threads: Its share of the cores, if other papers run beside it.
    """

    paper: str
    out: Path
    quick: bool = False
    replicates: int | None = None
    threads: int | None = None

    @property
    def folder(self) -> Path:
        return self.out / self.paper

    def compute(self) -> None:
        """Run whatever is missing."""
        print(f"{self.paper}: started", file=sys.stderr)
        importlib.import_module(f"experiments.{self.paper}.run").compute(self)
        self.save_timings()
        print(f"{self.paper}: finished", file=sys.stderr)

    def count(self, usual: int) -> int:
        """The number of replicates to run."""
        return QUICK_REPLICATES if self.quick else self.replicates or usual

    def specification(self, name: str, quick_schemes: tuple[str, ...]) -> Specification:
        """A specification of this paper. A quick run keeps some schemes, the middle prior and the ends of ranges."""
        found = tomllib.loads((HERE / self.paper / f"{name}.toml").read_text(encoding="utf-8"))
        found["replicates"] = self.count(found["replicates"])
        return _narrowed(found, quick_schemes) if self.quick else found

    def study(self, name: str, specification: Specification) -> jp.Study:
        """Run a study, or whatever is left of it."""
        folder = self.folder / "runs" / name
        with contextlib.nullcontext() if (folder / "summary.csv").exists() else self._timed(name):
            return jp.run_study(specification, folder, progress=not (self.quick or self.threads))

    def keep(self, name: str, summary: pd.DataFrame, *figures: str) -> None:
        """Store the labels of a summary, and some of its figures with their errors."""
        wanted = [*_AXES, *_LABELS, *(each for figure in figures for each in (figure, f"{figure}_mcse"))]
        self.save(name, summary[[each for each in wanted if each in summary]].dropna(axis=1, how="all"))

    def tabulate(self, name: str, cells: pd.DataFrame, compute: Callable[[Any, int], Rows], replicates: int) -> None:
        """Store the rows of `compute(cell, replicates)` for every cell. A cell that is done is not run again."""
        folder, rows, count = self.folder / "runs" / name, [], self.count(replicates)
        folder.mkdir(parents=True, exist_ok=True)
        for _, cell in cells.iterrows():
            labels = {axis: cell[axis] for axis in _AXES if axis in cell}
            key = hashlib.sha256(json.dumps([cell.to_dict(), count], default=str).encode()).hexdigest()
            path = folder / f"{key[:16]}.json"
            if not path.exists():
                with self._timed(name):
                    write(path, json.dumps(compute(cell, count), default=lambda number: number.item()))
            rows += [labels | row for row in json.loads(path.read_text())]
        self.save(name, pd.DataFrame(rows))

    def save(self, name: str, table: pd.DataFrame, digits: int = 5) -> None:
        if "set" in table:
            # Words after the first only keep apart the sets of `with_printed_split`.
            table = table.assign(set=table["set"].str.split().str[0])
        text = table.to_csv(index=False, float_format=f"%.{digits}g", lineterminator="\n")
        write(self.folder / "results" / f"{name}.csv", text)

    def save_timings(self) -> None:
        """The time that each step took, summed over the runs that it was resumed in."""
        lines = (self.folder / "runs" / "timings.jsonl").read_text().splitlines()
        steps = pd.DataFrame(map(json.loads, lines)).groupby(["step", "processor", "cores"], sort=False)
        self.save("timings", steps.sum().round(1).reset_index())

    @contextlib.contextmanager
    def _timed(self, step: str) -> Iterator[None]:
        started, used = time.monotonic(), time.process_time()
        try:
            yield
        finally:
            note = {"step": step, "processor": _processor(), "cores": self.threads or core_count()}
            note |= {"elapsed_seconds": time.monotonic() - started, "cpu_seconds": time.process_time() - used}
            (self.folder / "runs").mkdir(parents=True, exist_ok=True)
            with (self.folder / "runs" / "timings.jsonl").open("a") as log:
                log.write(json.dumps(note) + "\n")


def run_all(runs: list[Run]) -> None:
    """Several papers get a process each, because the threads of one wait for each other in a posterior's Python."""
    workers = min(len(runs), core_count())
    if workers < 2:
        for run in runs:
            run.compute()
        return
    threads, places = core_count() // workers, {paper: place for place, paper in enumerate(_LONGEST_FIRST)}
    runs = sorted(runs, key=lambda run: places.get(run.paper, len(places)))
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _become_worker, (threads,)) as pool:
        try:
            for finished in as_completed([pool.submit(replace(run, threads=threads).compute) for run in runs]):
                finished.result()
        except BaseException as error:
            for worker in multiprocessing.active_children():
                worker.terminate()
            if isinstance(error, BrokenExecutor):
                raise OSError("a worker was killed, perhaps for lack of memory. The same command resumes.") from None
            raise


def _become_worker(threads: int) -> None:
    os.environ["JPALT_THREADS"] = str(threads)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers


def write(path: Path, text: str) -> None:
    """The file gets its name only once it is whole, so a stopped run leaves no half of one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    partial.write_text(text, encoding="utf-8", newline="\n")
    partial.replace(path)


def scheme_of(specification: Specification, cell: Any) -> jp.Scheme:
    """The scheme of a row of `Study.cells`."""
    entry, limit = specification["schemes"][cell["scheme"]], cell.get("time_limit", math.inf)
    removals = entry.get("removals") or jp.Scheme.type2(entry["units"], entry.get("failures", entry["units"])).removals
    return jp.Scheme(removals, entry.get("group_size", 1), math.inf if pd.isna(limit) else limit)


def seed_of(specification: Specification, *words: object) -> tuple[int, int]:
    """A stream of random numbers that belongs to these words."""
    return specification["seed"], int.from_bytes(hashlib.sha256(" ".join(map(str, words)).encode()).digest()[:4])


def _narrowed(specification: Specification, schemes: tuple[str, ...]) -> Specification:
    for name in set(specification.get("schemes", ())) - set(schemes):
        del specification["schemes"][name]
    for name, own in list(specification.get("sets", {}).items()):
        if "scheme" in own:
            own["scheme"] = [each for each in own["scheme"] if each in schemes]
            if not own["scheme"]:
                del specification["sets"][name]
    for axis in specification.get("params", {}).values():
        if isinstance(axis, dict):
            axis["count"] = 2
    priors = [name for name, each in specification.get("priors", {}).items() if isinstance(each, dict)]
    for name in set(priors) - set(priors[len(priors) // 2 :][:1]):
        del specification["priors"][name]
    if "bootstrap" in specification:
        specification["bootstrap"]["resamples"] = QUICK_RESAMPLES
    return specification


def _processor() -> str:
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return platform.processor() or platform.machine()
