"""Which back end runs a kernel: the user's setting, the device, and whether LLVM works on this machine."""

from __future__ import annotations

import contextlib
import os
import threading
import warnings
from collections.abc import Iterator

from jpalt.backend import resources
from jpalt.base.errors import InputError, JpaltWarning

_llvm_has_failed = threading.Event()
_failing = threading.Lock()


class CompilerError(RuntimeError):
    """A kernel could not be made into machine code, although it holds nothing that is known to be unsupported."""


@contextlib.contextmanager
def compiling(*passing: type[Exception]) -> Iterator[None]:
    """Raise any failure within as a `CompilerError`, but for these kinds. Whatever its cause, XLA may still succeed."""
    try:
        yield
    except Exception as error:
        if isinstance(error, (CompilerError, MemoryError, Warning, *passing)):
            raise
        raise CompilerError(f"{type(error).__name__}: {error}") from error


def chosen_backend(device: str | None = None) -> str:
    """The back end for a kind of device, by default the current one: "lanes", "xla" or "ptx".

    The kind is JAX's name for a platform. That is "gpu" for an array's device, and "cuda" when a program is compiled
    for one of NVIDIA's, which may be on another machine.
    """
    setting = os.environ.get("JPALT_BACKEND") or "lanes"
    if setting not in ("lanes", "xla", "ptx"):
        raise InputError(f"JPALT_BACKEND is {setting!r}, but it must be 'lanes' or 'xla', or 'ptx' on an NVIDIA GPU.")
    if setting == "xla" or _llvm_has_failed.is_set():
        return "xla"
    device = device or resources.platform()
    if setting == "ptx" and _is_nvidia(device):
        return "ptx"
    return "lanes" if device == "cpu" else "xla"


def _is_nvidia(device: str) -> bool:
    if device == "cuda":
        return True
    if not resources.nvidia_devices():
        raise InputError(
            "JPALT_BACKEND is 'ptx', but JAX finds no NVIDIA GPU. Check that nvidia-smi lists one, that JAX's CUDA "
            'plugin is installed (pip install "jax[cuda13]") and that JAX_PLATFORMS allows cuda. '
            "Or unset JPALT_BACKEND, to run on the processor."
        )
    return device == "gpu"


def uses_command_buffers() -> bool:
    """Whether XLA is to record a kernel's launches on an NVIDIA GPU, loops included, and replay them as one."""
    setting = os.environ.get("JPALT_COMMAND_BUFFERS") or "off"
    if setting not in ("on", "off"):
        raise InputError(f"JPALT_COMMAND_BUFFERS is {setting!r}, but it must be 'on' or 'off'.")
    return setting == "on"


def abandon_llvm(cause: Exception) -> None:
    """Leave every kernel to XLA for the rest of this process, and say so once."""
    with _failing:
        if _llvm_has_failed.is_set():
            return
        _llvm_has_failed.set()
    reason = str(cause).strip().partition("\n")[0]
    warnings.warn(
        f"jpalt cannot make its own machine code here ({reason}), so it runs on XLA, with the same answers and more "
        "slowly. Set JPALT_BACKEND=xla to choose that without this warning.",
        JpaltWarning,
        stacklevel=1,
    )
