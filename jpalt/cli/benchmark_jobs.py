"""The work that `jpalt benchmark` times, and how one piece of it is timed."""

from __future__ import annotations

import contextlib
import logging
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import jpalt as jp
from jpalt.backend import bytes_moved, chosen_backend

_MODEL = jp.Model(jp.GIED)
_PARAMS = {"shape": 0.8, "scale": 2.0, "acceleration": 2.0}
_REMOVALS = [1] * 30
_CHANGE_TIME = 1.5
_PLAN = jp.Plan.step_stress(jp.Scheme(_REMOVALS), change_time=_CHANGE_TIME)
_PRIOR = "Gamma(2, 1)"
_TWO_CAUSES = jp.CompetingRisks(dict.fromkeys("ab", jp.Model(jp.Weibull)), shared=["shape"])
_TWO_CAUSES_PARAMS = dict(zip(_TWO_CAUSES.parameters, (1.5, 2.5, 2.0, 3.0, 3.0), strict=True))

# Work runs at least twice, since the first run compiles. It runs up to this many times while a run is short.
_MOST_RUNS = 4
_SHORT_SECONDS = 1.0


class Job(NamedTuple):
    """`prepare(count)` gives the work to time, whose answers must agree to the relative `tolerance`."""

    name: str
    prepare: Callable[[int], Callable[[], object]]
    sizes: tuple[int, ...]
    tolerance: float
    # Whether there is an answer for each sample, so that a small batch can check the start of a large one
    answers_by_sample: bool = True


class Timing(NamedTuple):
    answers: np.ndarray
    per_second: float
    compile_seconds: float
    bytes_moved: int
    backend: str  # as it was when the work ended
    left_to_xla: list[str]  # a sentence for each kernel that the back end could not take


def _draw(count: int) -> Callable[[], object]:
    return lambda: jp.simulate(_MODEL, _PARAMS, _PLAN, replicates=count, seed=0).time[:, -1]


def _samples(model: jp.Model | jp.CompetingRisks, params: dict[str, float], count: int) -> jp.Data:
    """They are drawn on the CPU, so that every back end analyses the very same ones."""
    with on_cpu("lanes"):
        return jp.simulate(model, params, _PLAN, replicates=count, seed=0)


def _fit(count: int) -> Callable[[], object]:
    data = _samples(_MODEL, _PARAMS, count)
    return lambda: jp.fit(_MODEL, data).log_likelihood


def _posterior(count: int) -> Callable[[], object]:
    data = _samples(_MODEL, _PARAMS, count)
    return lambda: jp.posterior(_MODEL, data, dict.fromkeys(_PARAMS, _PRIOR)).estimate("acceleration").value


def _posterior_of_five(count: int) -> Callable[[], object]:
    data = _samples(_TWO_CAUSES, _TWO_CAUSES_PARAMS, count)
    priors = dict.fromkeys(_TWO_CAUSES_PARAMS, _PRIOR)
    return lambda: jp.posterior(_TWO_CAUSES, data, priors).estimate("shape").value


def _design(count: int) -> Callable[[], object]:
    accelerations = 2 + np.arange(count) % 1000 / 250
    params = _PARAMS | {"acceleration": accelerations}
    return lambda: jp.optimal_change_time(_MODEL, params, jp.Scheme(_REMOVALS)).change_time


def _study(count: int) -> Callable[[], object]:
    """One cell, with maximum likelihood and Bayes estimates and intervals, from the draw to the summary on disk."""
    specification = {
        "replicates": count,
        "model": {"lifetime": _MODEL.lifetime},
        "params": _PARAMS,
        "plan": {"change_time": _CHANGE_TIME},
        "schemes": {"even": {"removals": _REMOVALS}},
        "priors": dict.fromkeys(_PARAMS, _PRIOR),
        "mle": {},
        "bayes": {"intervals": "equal_tailed"},
    }

    def work() -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            summary = jp.run_study(specification, folder).summary
        # A mean would not do: one sample on the edge of a ridge could move it anywhere.
        figures = summary[["median", "median_length", "coverage"]].to_numpy(float)
        return figures.ravel()

    return work


JOBS = (
    Job("draw", _draw, sizes=(1_000, 30_000, 1_000_000), tolerance=1e-10),
    Job("fit", _fit, sizes=(1_000, 30_000, 1_000_000), tolerance=1e-8),
    Job("posterior", _posterior, sizes=(16, 256, 10_000), tolerance=1e-4),
    Job("posterior of five", _posterior_of_five, sizes=(16, 256, 10_000), tolerance=1e-2),
    Job("design", _design, sizes=(16, 256, 10_000), tolerance=1e-4),
    Job("study", _study, sizes=(256, 2_000, 50_000), tolerance=1e-2, answers_by_sample=False),
)


@contextlib.contextmanager
def on_cpu(backend: str) -> Iterator[None]:
    """Run on the CPU with this back end, whatever the process's own device and setting are."""
    before = os.environ.get("JPALT_BACKEND")
    os.environ["JPALT_BACKEND"] = backend
    try:
        with jax.default_device(jax.devices("cpu")[0]):
            yield
    finally:
        del os.environ["JPALT_BACKEND"]
        if before is not None:
            os.environ["JPALT_BACKEND"] = before


def answers(work: Callable[[], object]) -> np.ndarray:
    # Some samples have no maximum. That is part of the work, and no news.
    with warnings.catch_warnings(action="ignore", category=jp.JpaltWarning):
        return np.asarray(work())


def timed(job: Job, count: int) -> Timing:
    """The best of a few runs on the default device. What the first run takes beyond that is put down to compiling."""
    work = job.prepare(count)
    seconds: list[float] = []
    with _back_end_messages() as messages:
        while len(seconds) < 2 or (len(seconds) < _MOST_RUNS and seconds[-1] < _SHORT_SECONDS):
            moved_before = bytes_moved()
            start = time.perf_counter()
            found = answers(work)
            seconds.append(time.perf_counter() - start)
    return Timing(
        answers=found,
        per_second=count / min(seconds),
        compile_seconds=seconds[0] - min(seconds),
        bytes_moved=bytes_moved() - moved_before,
        backend=chosen_backend(),
        left_to_xla=sorted(set(messages)),
    )


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextlib.contextmanager
def _back_end_messages() -> Iterator[list[str]]:
    log = logging.getLogger("jpalt.backend")
    level = log.level
    collector = _Collector()
    log.addHandler(collector)
    log.setLevel(logging.INFO)
    try:
        yield collector.messages
    finally:
        log.setLevel(level)
        log.removeHandler(collector)
