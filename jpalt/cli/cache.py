"""Commands keep compiled code, jpalt's and JAX's, in the user's cache folder."""

from __future__ import annotations

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from jpalt.base import cache

_JAX_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_JAX_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache(?: entry for '([^']*)')?")


@contextlib.contextmanager
def keeping_compiled_code() -> Iterator[None]:
    """Ask for the cache, before JAX is imported. JPALT_CACHE names another folder, or is "off"."""
    if not os.environ.get("JPALT_CACHE"):
        with contextlib.suppress(RuntimeError):  # there may be no home folder
            os.environ["JPALT_CACHE"] = str(_user_cache() / "jpalt")
    folder = cache.folder()
    if folder is None:
        os.environ["JPALT_CACHE"] = "off"
    elif _JAX_FOLDER not in os.environ:
        os.environ.update({_JAX_FOLDER: str(folder), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"})
    try:
        yield
    finally:
        if folder:
            cache.trim(folder)


def mended(warning: str) -> bool:
    """Whether this warning is of a fault in JAX's cache. If so its entry goes, since JAX never overwrites one."""
    fault = _JAX_FAULT.match(warning)
    if fault and fault[2] and (folder := cache.folder()):
        for entry in folder.glob("*-cache"):
            if entry.name.rsplit("-", 2)[0] == fault[2]:
                with contextlib.suppress(OSError):
                    entry.unlink()
    return bool(fault)


def _user_cache() -> Path:
    if chosen := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
