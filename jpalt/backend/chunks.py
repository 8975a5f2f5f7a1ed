"""Spreads chunks of work over threads and devices."""

from __future__ import annotations

import collections
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from jpalt.backend.resources import core_count, default_device, devices, platform
from jpalt.backend.scope import float64
from jpalt.base.errors import InputError
from jpalt.base.progress import counting

T = TypeVar("T")
# Each thread holds one chunk, so this bounds working memory on a machine with many cores.
_MOST_THREADS = 16
_this_thread = threading.local()


def thread_limit() -> int:
    """JPALT_THREADS if set; else two for each core or accelerator, so that one prepares while the other's kernel runs.

    With only one, XLA's workers sleep between kernels, and the system often wakes them on the same core.
    """
    if setting := os.environ.get("JPALT_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"JPALT_THREADS is {setting!r}, but it must be a whole number, 1 or more.")
        return int(setting)
    for_devices = 2 * len(devices())
    if platform() != "cpu":
        return for_devices
    return max(min(2 * core_count(), _MOST_THREADS), for_devices)


def thread_count() -> int:
    """The threads that the caller may use: `thread_limit`, or 1 inside a chunk, whose siblings have the others."""
    return 1 if _is_in_chunk() else thread_limit()


def busy_threads() -> int:
    """How many threads can compute at once: one for each core or device, within `thread_count`."""
    return min(thread_count(), max(core_count(), len(devices())))


def _is_in_chunk() -> bool:
    return getattr(_this_thread, "in_chunk", False)


def slices(start: int, stop: int, size: int) -> list[slice]:
    """`range(start, stop)` in consecutive pieces."""
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def map_chunks(
    work: Callable[[slice], T], count: int, size: int, noun: str = "parts", threads: int | None = None
) -> list[T]:
    """`work` on consecutive slices of `range(count)`, in float64, across threads and devices. Results are in order.

    Calls nest: inside a chunk, further chunks run on that chunk's own thread and device. `noun` names what is
    counted, for a command's display of progress.
    """
    chunks = slices(0, count, size)
    if len(chunks) < 2 or _is_in_chunk():
        with float64():
            return [work(chunk) for chunk in chunks]
    # With one device the caller's own setting is passed on, because any other would compile each kernel again.
    available = devices() if len(devices()) > 1 else [default_device()]

    def run(index: int) -> T:
        _this_thread.in_chunk = True
        chunk = chunks[index]
        with float64(), jax.default_device(available[index % len(available)]):
            result = work(chunk)
        advance(chunk.stop - chunk.start)
        return result

    pool = ThreadPoolExecutor(min(threads or thread_count(), len(chunks)), "jpalt")
    with counting(count, noun) as advance:
        try:
            return list(pool.map(run, range(len(chunks))))
        finally:
            pool.shutdown(cancel_futures=True)


def share_out(work: Callable[[slice], None], chunks: list[slice], threads: int) -> None:
    """`work` on each chunk, by this thread and `threads - 1` more. An error or Ctrl-C stops them after their chunks."""
    waiting = collections.deque(chunks)
    errors: list[BaseException] = []

    def take_turns() -> None:
        try:
            while chunk := _next_of(waiting):
                work(chunk)
                advance(chunk.stop - chunk.start)
        except BaseException as error:
            waiting.clear()
            errors.append(error)

    with counting(chunks[-1].stop, "samples") as advance:
        helpers = [threading.Thread(target=take_turns, name="jpalt") for _ in range(min(threads, len(chunks)) - 1)]
        try:
            for helper in helpers:
                helper.start()
            take_turns()
        finally:
            # Ctrl-C may also come while the helpers start.
            waiting.clear()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[0]


def _next_of(waiting: collections.deque[slice]) -> slice | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def joined(parts: list[T]) -> T:
    """The results of chunks end to end, where each is an array or a pytree of them."""
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
