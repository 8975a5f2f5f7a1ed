"""Runs a kernel that is written for one sample on a whole batch. Nothing here knows any statistics."""

from jpalt.backend.batching import batched
from jpalt.backend.choice import chosen_backend
from jpalt.backend.chunks import busy_threads, joined, map_chunks, slices, thread_count
from jpalt.backend.jax_internals import is_tracer
from jpalt.backend.resources import core_count, default_device, devices, keep_freed_memory, platform
from jpalt.backend.rows import Ragged, over_rows
from jpalt.backend.scope import float64
from jpalt.backend.tracing import is_tracing
from jpalt.backend.transfer import bytes_moved

__all__ = [
    "Ragged",
    "batched",
    "busy_threads",
    "bytes_moved",
    "chosen_backend",
    "core_count",
    "default_device",
    "devices",
    "float64",
    "is_tracer",
    "is_tracing",
    "joined",
    "keep_freed_memory",
    "map_chunks",
    "over_rows",
    "platform",
    "slices",
    "thread_count",
]
