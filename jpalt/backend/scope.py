"""The JAX settings that jpalt's kernels run under."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

from jpalt.backend.meshes import with_automatic_axes

P = ParamSpec("P")
R = TypeVar("R")


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Enter those settings, in this thread only. It is also a decorator: `@float64()`."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def needs_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function of `jpalt.core` independent of its caller's settings.

    It refuses to run in single precision, allows the broadcasting that the formulas rely on, and takes any mesh.
    """

    @functools.wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        # Turning float64 on here would be too late: an outer trace has already rounded its inputs.
        if jax.dtypes.canonicalize_dtype(float) != "float64":
            raise RuntimeError(
                f"jpalt.core.{function.__name__} needs float64. Call jax.config.update('jax_enable_x64', True) at "
                "start-up, or put 'with jax.enable_x64(True):' around your outermost jit, vmap or grad."
            )
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return with_automatic_axes(function, args, kwargs)

    return guarded
