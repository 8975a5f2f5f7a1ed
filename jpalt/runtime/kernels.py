"""Compiles kernels with the options that suit the platform, and pads shapes so that few need compiling."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jpalt.backend.chunks import float64, platform
from jpalt.backend.rewrite import with_fast_math
from jpalt.base.numerics import Array

# XLA's options on a CPU.
_TUNED: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Chunks already keep every core busy, so handing parts of a kernel to other threads only costs time.
    # And what XLA hoists out of a loop is mostly cheaper to compute again than to store and load.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0}


class Kernel:
    """A compiled function of arrays that runs in float64 and returns NumPy."""

    def __init__(self, jitted: Callable[..., Any]) -> None:
        self._jitted, self._compiling = jitted, threading.Lock()
        self._compiled: set[Any] = set()

    def __call__(self, *arrays: Any) -> Any:
        return jax.tree.map(np.asarray, self.launch(*arrays))

    def launch(self, *arrays: Any) -> Any:
        """Start a call, and return JAX arrays at once. The inputs must stay as they are until those have been read."""
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(arrays))
        # Threads that meet new shapes together would each compile them.
        with float64(), contextlib.nullcontext() if shapes in self._compiled else self._compiling:
            results = self._jitted(*arrays)
        self._compiled.add(shapes)
        return results


def kernel(function: Callable[..., Any], *static: Any, quick: bool = False, newer_emitter: bool = False) -> Kernel:
    """`function(*static, *arrays)` compiled, as a function of the arrays.

    Kernels are cached on `function` and `static`, so `function` should be defined at module level.

    Args:
        quick: Compile several times sooner and run several times slower, as suits a small problem.
        newer_emitter: XLA's newer code generator for CPUs. It is the faster on some loops, but only the older one
            vectorises a sum with many outputs, which is where a fit spends its time.
    """
    with _building:
        return _kernel(function, static, quick, newer_emitter, platform())


_building = threading.RLock()


@functools.lru_cache(maxsize=256)
def _kernel(
    function: Callable[..., Any], static: tuple[Any, ...], quick: bool, newer_emitter: bool, target: str
) -> Kernel:
    def bound(*arrays: Any) -> Any:
        return function(*static, *arrays)

    bound.__name__ = function.__name__
    on_cpu = target == "cpu"
    wanted = (_QUICK if quick else _TUNED) | {"xla_cpu_use_fusion_emitters": newer_emitter}
    options = _accepted(**wanted) if on_cpu else {}
    return Kernel(jax.jit(with_fast_math(bound) if on_cpu and not quick else bound, compiler_options=options))


@functools.cache
def _accepted(**wanted: Any) -> dict[str, Any]:
    """The wanted options that this version of XLA knows."""

    def compiles(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: None, compiler_options=options).lower().compile()
        except (RuntimeError, ValueError):
            return False
        return True

    return wanted if compiles(wanted) else {name: value for name, value in wanted.items() if compiles({name: value})}


def padded_size(count: int, least: int = 8) -> int:
    """`count` rounded up to a multiple of `least` that has at most three significant bits: under a quarter more."""
    step = max(least, 1 << max(count.bit_length() - 3, 0))
    return -(-count // step) * step


def pad(array: Array, size: int, axis: int = 0, fill: float | None = None) -> Array:
    """`array` lengthened along an axis with `fill`, or else with copies of its last entry."""
    missing = size - array.shape[axis]
    if not missing:
        return array
    padded = np.empty((*array.shape[:axis], size, *array.shape[axis:][1:]), array.dtype)
    front = np.moveaxis(padded, axis, 0)
    front[:-missing] = np.moveaxis(array, axis, 0)
    front[-missing:] = front[-missing - 1] if fill is None else fill
    return padded
