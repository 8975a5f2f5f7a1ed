"""The measurements of `jpalt benchmark`."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jpalt as jp
from jpalt.backend import bytes_moved, chosen_backend, core_count, devices
from jpalt.base.tabular import Table, Tabular

_MODEL = jp.Model(jp.GIED)
_PARAMS = {"shape": 0.8, "scale": 2.0, "acceleration": 2.0}
_SCHEME = jp.Scheme([1] * 30)
_PLAN = jp.Plan.step_stress(_SCHEME, change_time=1.5)
_TURNS = 3


def _draw(count: int) -> Callable[[], object]:
    return lambda: jp.simulate(_MODEL, _PARAMS, _PLAN, replicates=count, seed=0).time[:, -1]


def _samples(count: int) -> jp.Data:
    with _on(_Place(jax.devices("cpu")[0], "lanes")):
        return jp.simulate(_MODEL, _PARAMS, _PLAN, replicates=count, seed=0)


def _fit(count: int) -> Callable[[], object]:
    data = _samples(count)
    return lambda: jp.fit(_MODEL, data).log_likelihood


def _posterior(count: int) -> Callable[[], object]:
    data, priors = _samples(count), dict.fromkeys(_PARAMS, "Gamma(2, 1)")
    return lambda: jp.posterior(_MODEL, data, priors).estimate("acceleration").value


def _design(count: int) -> Callable[[], object]:
    params = _PARAMS | {"acceleration": 2 + np.arange(count) % 1000 / 250}
    return lambda: jp.optimal_change_time(_MODEL, params, _SCHEME).change_time


class Job(NamedTuple):
    """`prepare(count)` gives the work to time. Its answers must agree to the relative `tolerance`."""

    name: str
    prepare: Callable[[int], Callable[[], object]]
    sizes: tuple[int, ...]
    tolerance: float


JOBS = (
    Job("draw", _draw, (1_000, 30_000, 1_000_000), 1e-10),
    Job("fit", _fit, (1_000, 30_000, 1_000_000), 1e-8),
    Job("posterior", _posterior, (16, 256, 10_000), 1e-4),
    Job("design", _design, (16, 256, 10_000), 1e-4),
)


class _Place(NamedTuple):
    device: Any  # None for all of the default kind
    backend: str


@contextlib.contextmanager
def _on(place: _Place) -> Iterator[None]:
    before = os.environ.get("JPALT_BACKEND")
    os.environ["JPALT_BACKEND"] = place.backend
    try:
        with jax.default_device(place.device):
            yield
    finally:
        os.environ.pop("JPALT_BACKEND")
        os.environ.update({} if before is None else {"JPALT_BACKEND": before})


class _Timing(NamedTuple):
    answers: np.ndarray
    rate: float
    compiling: float
    moved: int


def _timed(job: Job, count: int, place: _Place) -> _Timing:
    work, seconds = job.prepare(count), list[float]()
    with _on(place):
        while len(seconds) < 2 or (len(seconds) <= _TURNS and seconds[-1] < 1):
            start, moved = time.perf_counter(), bytes_moved()
            answers = np.asarray(work())
            seconds.append(time.perf_counter() - start)
    return _Timing(answers, count / min(seconds), seconds[0] - min(seconds), bytes_moved() - moved)


class Row(NamedTuple):
    """One job at one size. `agreeing` is the share of the answers checked that agree with the other back end's."""

    job: str
    samples: int
    per_second: float
    cpu_per_second: float
    compile_seconds: float
    bytes_moved: int
    checked: int
    agreeing: float


@dataclasses.dataclass(frozen=True, repr=False)
class Rates(Tabular):
    machine: dict[str, Any]
    rows: list[Row]

    @property
    def agree(self) -> bool:
        # One sample in a thousand may lie on the edge between a peak and a ridge.
        return all(row.agreeing >= 0.999 for row in self.rows)

    def as_record(self) -> dict[str, Any]:
        return {"format": 1, **self.machine, "agree": self.agree, "results": [row._asdict() for row in self.rows]}

    def _table(self) -> Table:
        title = "jpalt {jpalt}, JAX {jax}: the {backend} back end on {devices} x {device}; {cores} CPU cores"
        columns = {
            "job": [row.job for row in self.rows],
            "samples": [f"{row.samples:,}" for row in self.rows],
            "a second": [f"{row.per_second:,.0f}" for row in self.rows],
            "on the CPU": [f"{row.cpu_per_second:,.0f}" for row in self.rows],
            "compiling, s": [f"{row.compile_seconds:.1f}" for row in self.rows],
            "MB moved": [f"{row.bytes_moved / 1e6:,.1f}" for row in self.rows],
            "agree": [f"{round(row.agreeing * row.checked):,} of {row.checked:,}" for row in self.rows],
        }
        verdict = "agree" if self.agree else "DO NOT AGREE"
        notes = [f"The answers {verdict} with those of the {self.machine['checked_against']} back end on the CPU."]
        return Table(title.format(**self.machine), columns, notes)


def measure(quick: bool) -> Rates:
    """Where the default is the CPU's own back end, XLA checks its first answer, and is not timed."""
    cpu, own = _Place(jax.devices("cpu")[0], "lanes"), _Place(None, chosen_backend())
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.JpaltWarning)
        for job in JOBS:
            if own.backend == "lanes":
                with _on(cpu._replace(backend="xla")):
                    expected = np.asarray(job.prepare(1)())
            for count in job.sizes[: 2 if quick else None]:
                on_cpu = timing = _timed(job, count, own)
                if own.backend != "lanes":
                    on_cpu = _timed(job, count, cpu)
                    expected = on_cpu.answers
                same = np.isclose(timing.answers[: len(expected)], expected, job.tolerance, 0, equal_nan=True)
                figures = timing.rate, on_cpu.rate, timing.compiling, timing.moved
                rows.append(Row(job.name, count, *figures, len(same), float(same.mean())))
    machine = {
        "jpalt": jp.__version__,
        "jax": jax.__version__,
        "python": platform.python_version(),
        "backend": own.backend,
        "device": devices()[0].device_kind,
        "devices": len(devices()),
        "cores": core_count(),
        "checked_against": "xla" if own.backend == "lanes" else "lanes",
    }
    return Rates(machine, rows)
