"""Runs a kernel that is written for one sample on a whole batch. Nothing here knows any statistics."""

from jpalt.backend.batching import batched
from jpalt.backend.choice import chosen_backend
from jpalt.backend.chunks import (
    busy_threads,
    core_count,
    devices,
    float64,
    joined,
    keep_freed_memory,
    map_chunks,
    platform,
    slices,
    thread_count,
)
from jpalt.backend.rows import Ragged, over_rows
from jpalt.backend.xla import bytes_moved

__all__ = [
    "Ragged",
    "batched",
    "busy_threads",
    "bytes_moved",
    "chosen_backend",
    "core_count",
    "devices",
    "float64",
    "joined",
    "keep_freed_memory",
    "map_chunks",
    "over_rows",
    "platform",
    "slices",
    "thread_count",
]
