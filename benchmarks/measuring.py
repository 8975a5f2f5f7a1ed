"""Clocks and gauges that the benchmarks share."""

from __future__ import annotations

import multiprocessing
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """The result, and the seconds it took."""
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def cpu_timed(work: Callable[[], T]) -> tuple[T, float, float]:
    """The result, the CPU seconds and the wall-clock seconds."""
    start = time.process_time()
    result, wall = timed(work)
    return result, time.process_time() - start, wall


def best_seconds(contenders: Mapping[str, Callable[[], Any]], turns: int = 5) -> dict[str, float]:
    """Each contender's best time. They take turns, so that a noisy spell falls on all alike."""
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(turns):
        for name, work in contenders.items():
            time.sleep(0.05)  # lets another contender's spinning threads go to sleep
            best[name] = min(best[name], timed(work)[1])
    return best


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike ru_maxrss, this is not inherited from the parent
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource  # Windows lacks it, and the tests import this module there too

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def in_new_process(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function where nothing has been compiled or allocated yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
