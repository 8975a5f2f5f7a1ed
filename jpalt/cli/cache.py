"""The command line's compilation cache, which is JAX's own, kept in the user's cache folder."""

from __future__ import annotations

import os
import platform
import sys
import warnings
from pathlib import Path


def keep_compiled_kernels() -> None:
    """Ask for the cache, before JAX is imported. JPALT_CACHE names another folder, or is "off"."""
    setting = os.environ.get("JPALT_CACHE", "")
    if setting.lower() in ("off", "0", "no", "false") or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        # Machine code suits one machine, and clusters share their home folders.
        folder = (Path(setting) if setting else _user_cache() / "jpalt") / platform.node()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # the cache only saves time
    os.environ.update(JAX_COMPILATION_CACHE_DIR=str(folder), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _user_cache() -> Path:
    if chosen := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
