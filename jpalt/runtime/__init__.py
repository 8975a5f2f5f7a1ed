"""Running kernels: the float64 scope, compilation, chunks, threads and devices."""

from jpalt.backend.chunks import core_count, devices, float64, joined, map_chunks, platform, slices, thread_count
from jpalt.runtime.kernels import kernel, pad, padded_size

__all__ = [
    "core_count",
    "devices",
    "float64",
    "joined",
    "kernel",
    "map_chunks",
    "pad",
    "padded_size",
    "platform",
    "slices",
    "thread_count",
]
