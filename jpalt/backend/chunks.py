"""The float64 scope, and the spreading of chunks of work over threads and devices."""

from __future__ import annotations

import collections
import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jpalt.base.errors import InputError
from jpalt.base.progress import counting

T = TypeVar("T")
# Each thread holds one chunk, so this bounds working memory on a machine with many cores.
_MOST_THREADS = 16
_this_thread = threading.local()


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """The JAX settings that jpalt's kernels run under, in this thread only. Also a decorator: `@float64()`."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def devices() -> list[Any]:
    """All local devices, unless the caller has chosen one with `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def platform() -> str:
    """ "cpu", "gpu" or "tpu"."""
    return str(devices()[0].platform)


def core_count() -> int:
    """The cores that this process may run on, or fewer if a container's quota allows fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota(Path("/"))))


@functools.cache
def cpu_quota(root: Path) -> float:
    """The least quota, in cores, of this process's control groups and their parents. It is infinite without one."""

    def words(path: Path) -> list[str]:
        try:
            return path.read_text().split()
        except (OSError, ValueError):
            return []

    groups = [Path(line.split(":", 2)[-1].lstrip("/")) for line in words(root / "proc/self/cgroup")]
    quota, mount = math.inf, root / "sys/fs/cgroup"
    for group in {Path(), *(each for own in groups for each in (own, *own.parents))}:
        first_version = words(mount / "cpu" / group / "cpu.cfs_quota_us") + words(
            mount / "cpu" / group / "cpu.cfs_period_us"
        )
        for pair in (words(mount / group / "cpu.max"), first_version):
            if len(pair) == 2 and all(each.isdecimal() and int(each) for each in pair):
                quota = min(quota, int(pair[0]) / int(pair[1]))
    return quota


def thread_count() -> int:
    """JPALT_THREADS if set; else two for each core or accelerator, so that one prepares while the other's kernel runs.

    With only one, XLA's workers sleep between kernels, and the system often wakes them on the same core.
    Inside a chunk it is 1.
    """
    if getattr(_this_thread, "in_chunk", False):
        return 1
    if setting := os.environ.get("JPALT_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"JPALT_THREADS is {setting!r}, but it must be a whole number, 1 or more.")
        return int(setting)
    return max(min(2 * core_count(), _MOST_THREADS) if platform() == "cpu" else 0, 2 * len(devices()))


def busy_threads() -> int:
    """How many threads can compute at once: one for each core or device, within `thread_count`."""
    return min(thread_count(), max(core_count(), len(devices())))


@functools.cache
def keep_freed_memory() -> None:
    """Spare work that makes arrays of some megabytes again and again from faulting their pages in each time.

    glibc gives freed memory back to the system until it has seen a larger block freed. This one is never touched.
    """
    np.empty(31 << 20, np.uint8)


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
    if len(chunks) < 2 or getattr(_this_thread, "in_chunk", False):
        with float64():
            return [work(chunk) for chunk in chunks]
    # With one device the caller's own setting is passed on, because any other would compile each kernel again.
    available = devices() if len(devices()) > 1 else [jax.config.jax_default_device]  # type: ignore[attr-defined]

    def run(index: int) -> T:
        _this_thread.in_chunk = True
        with float64(), jax.default_device(available[index % len(available)]):
            result = work(chunks[index])
        advance(chunks[index].stop - chunks[index].start)
        return result

    pool = ThreadPoolExecutor(min(threads or thread_count(), len(chunks)), "jpalt")
    with counting(count, noun) as advance:
        try:
            return list(pool.map(run, range(len(chunks))))
        finally:
            pool.shutdown(cancel_futures=True)


def share_out(work: Callable[[slice], None], chunks: list[slice], threads: int) -> None:
    """`work` on each chunk, by this thread and `threads - 1` more. An error or Ctrl-C stops them after their chunks."""
    waiting, errors = collections.deque(chunks), list[BaseException]()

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
        for helper in helpers:
            helper.start()
        take_turns()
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
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
