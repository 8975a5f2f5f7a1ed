"""The devices, cores and memory that this process may use."""

from __future__ import annotations

import ctypes
import functools
import math
import os
import sys
from pathlib import Path
from typing import Any

import jax

# The options of glibc's `mallopt`, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# The largest block that glibc can be told to keep.
_LARGEST_KEPT_BLOCK = 32 << 20


def default_device() -> Any:
    """What the caller has set with `jax.default_device`: a device, the name of a platform, or None."""
    return jax.default_device.value


def devices() -> list[Any]:
    """All local devices, unless the caller has chosen one with `jax.default_device`."""
    chosen = default_device()
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def platform() -> str:
    """The kind of those devices: "cpu", "gpu" or "tpu"."""
    return str(devices()[0].platform)


def nvidia_devices() -> list[Any]:
    """The local devices that JAX drives through CUDA."""
    try:
        return list(jax.local_devices(backend="cuda"))
    except RuntimeError:
        return []


def core_count() -> int:
    """The cores that this process may run on, or fewer if a container's quota allows fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota(Path("/"))))


@functools.cache
def cpu_quota(root: Path) -> float:
    """The least quota, in cores, of this process's control groups and their parents. It is infinite without one."""
    groups = {Path()}
    for line in _words(root / "proc/self/cgroup"):
        own = Path(line.split(":", 2)[-1].lstrip("/"))
        groups.update([own, *own.parents])
    mount = root / "sys/fs/cgroup"
    quota = math.inf
    for group in groups:
        # Each version of control groups gives a time and the period in which it may be used.
        folder = mount / "cpu" / group
        first_version = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        second_version = _words(mount / group / "cpu.max")
        for pair in (first_version, second_version):
            if len(pair) == 2 and all(each.isdecimal() and int(each) > 0 for each in pair):
                quota = min(quota, int(pair[0]) / int(pair[1]))
    return quota


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except (OSError, ValueError):
        return []


@functools.cache
def keep_freed_memory() -> None:
    """Spare work that makes arrays of some megabytes again and again from faulting their pages in each time.

    glibc gives freed memory back to the system beyond two thresholds, which it raises by itself as it sees larger
    blocks freed. It stops raising them if MALLOC_TRIM_THRESHOLD_ is set, as Dask sets it in its workers. So they are
    set here, to the most that glibc would have reached.
    """
    if sys.platform != "linux":
        return
    library = ctypes.CDLL(None)
    if hasattr(library, "gnu_get_libc_version"):
        library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT_BLOCK)
        library.mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_KEPT_BLOCK)
