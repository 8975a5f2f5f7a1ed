"""Runs a kernel that is written for one sample on a whole batch. Nothing here knows any statistics."""

from jpalt.backend.batching import Ragged, batched, over_rows
from jpalt.backend.chunks import core_count, devices, float64, joined, map_chunks, platform, slices, thread_count

__all__ = [
    "Ragged",
    "batched",
    "core_count",
    "devices",
    "float64",
    "joined",
    "map_chunks",
    "over_rows",
    "platform",
    "slices",
    "thread_count",
]
