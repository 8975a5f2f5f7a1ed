"""Which back end runs a kernel: the user's setting, the device, and whether `lanes` works on this machine."""

from __future__ import annotations

import os
import threading
import warnings

from jpalt.backend.chunks import platform
from jpalt.base.errors import InputError, JpaltWarning

_lanes_has_failed = threading.Event()
_failing = threading.Lock()


class CompilerError(RuntimeError):
    """LLVM could not compile or link a kernel."""


def chosen_backend(device: str | None = None) -> str:
    """The name of the back end for a kind of device, by default the current one."""
    setting = os.environ.get("JPALT_BACKEND") or "lanes"
    if setting not in ("lanes", "xla"):
        raise InputError(f"JPALT_BACKEND is {setting!r}, but it must be 'lanes' or 'xla'.")
    if (device or platform()) != "cpu" or _lanes_has_failed.is_set():
        return "xla"
    return setting


def abandon_lanes(cause: Exception) -> None:
    """Leave every kernel to XLA for the rest of this process, and say so once."""
    with _failing:
        if _lanes_has_failed.is_set():
            return
        _lanes_has_failed.set()
    reason = str(cause).strip().partition("\n")[0]
    warnings.warn(
        f"jpalt cannot make its own machine code here ({reason}), so it runs on XLA, with the same answers and more "
        "slowly. Set JPALT_BACKEND=xla to choose that without this warning.",
        JpaltWarning,
        stacklevel=1,
    )
