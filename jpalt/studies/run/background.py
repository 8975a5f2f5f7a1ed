"""Keeps the caller's thread free while a study computes: Python acts on Ctrl-C only between that thread's calls."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from typing import TypeVar

import jax

from jpalt.backend import default_device, map_chunks, slices

T = TypeVar("T")
_JOBS_PER_WAVE = 4096


def in_background(work: Callable[[], T]) -> T:
    """`work()` on another thread. If the caller is interrupted, it is left to end by itself."""
    outcome: Future[T] = Future()
    device = default_device()

    def run() -> None:
        try:
            with jax.default_device(device):
                outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="jpalt-study").start()
    while not outcome.done():
        wait([outcome], timeout=0.2)  # Windows cannot interrupt a wait that has no end
    return outcome.result()


def each_in_background(jobs: list[int], compute: Callable[[int], T], store: Callable[[int, T], None]) -> None:
    """Compute and store jobs on all threads and devices. After an interruption none is started and none is stored."""
    stopped = threading.Event()

    def run(job: int) -> None:
        result = None if stopped.is_set() else [compute(job)]
        if result is None or stopped.is_set():
            raise CancelledError
        store(job, result[0])

    def run_all() -> None:
        for wave in slices(0, len(jobs), _JOBS_PER_WAVE):
            map_chunks(lambda place, some=jobs[wave]: run(some[place.start]), wave.stop - wave.start, 1)  # type: ignore[misc]

    try:
        in_background(run_all)
    finally:
        stopped.set()
