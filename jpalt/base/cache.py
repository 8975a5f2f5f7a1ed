"""The folder of compiled code that JPALT_CACHE names. It only saves time, so no fault in it is an error."""

from __future__ import annotations

import contextlib
import hashlib
import os
import platform
import re
import stat
import tempfile
import warnings
from pathlib import Path

from jpalt.base.errors import JpaltWarning

MOST_BYTES = 2**28
_OFF = ("", "off", "0", "no", "false")
# Ours, whole or half written, and JAX's. Nothing else is ever deleted: the user may have named a folder in use.
_ENTRY = re.compile(r"[0-9a-f]{64}\.kernel.*|.+-[0-9a-f]{64}-cache")
_DIGEST_BYTES = hashlib.sha256().digest_size


def folder() -> Path | None:
    """This machine's cache folder, or None if there is none that is safe to load code from."""
    setting = os.environ.get("JPALT_CACHE", "")
    if setting.lower() in _OFF:
        return None
    try:
        root = Path(setting).expanduser()
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Machine code suits one machine, and clusters share their home folders.
        (root / platform.node()).mkdir(mode=0o700, exist_ok=True)
        path = (root / platform.node()).resolve()
        exposed = next((each for each in (path, *path.parents) if _others_can_write(each, each != path)), None)
    except (OSError, RuntimeError):
        return None
    if exposed:
        message = f"Compiled code is not kept, as others can write to {exposed}. Set JPALT_CACHE to a private folder."
        warnings.warn(message, JpaltWarning, stacklevel=1)
        return None
    return path


def _others_can_write(path: Path, is_parent: bool) -> bool:
    if not hasattr(os, "getuid"):  # Windows has access lists instead, and a user's own folders are private.
        return False
    status = path.stat()
    if status.st_uid not in (os.getuid(), 0):
        return True
    # Under a sticky parent, such as /tmp, nobody can replace another's folder.
    if is_parent and status.st_mode & stat.S_ISVTX:
        return False
    if status.st_mode & stat.S_IWOTH:
        return True
    if not status.st_mode & stat.S_IWGRP:
        return False
    return not (is_parent and _is_own_group(status.st_gid))


def _is_own_group(group: int) -> bool:
    """Many systems give each user a group of one, and let it write to all that the user makes."""
    import grp
    import pwd

    try:
        entry = grp.getgrgid(group)
        user = pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return False
    return entry.gr_name == user and set(entry.gr_mem) <= {user}


def _entry(key: str) -> Path | None:
    path = folder()
    return path and path / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"


def load(key: str) -> bytes | None:
    """What was stored under `key`. A damaged entry counts as none, and the next `store` replaces it."""
    if path := _entry(key):
        with contextlib.suppress(OSError):
            whole = path.read_bytes()
            content = whole[_DIGEST_BYTES:]
            if hashlib.sha256(content).digest() == whole[:_DIGEST_BYTES]:
                path.touch()  # so that `trim` sees it as lately used
                return content
    return None


def store(key: str, content: bytes) -> None:
    """Keep `content` under `key`, which must spell out all that it depends on."""
    if path := _entry(key):
        with contextlib.suppress(OSError):
            handle, scratch = tempfile.mkstemp(prefix=path.name, dir=path.parent)
            with open(handle, "wb") as file:
                file.write(hashlib.sha256(content).digest() + content)
            os.replace(scratch, path)
        trim(path.parent)


def trim(path: Path) -> None:
    """Delete the entries longest unused, until the rest fit in `MOST_BYTES`."""
    with contextlib.suppress(OSError):
        entries = [(each.stat(), each) for each in os.scandir(path) if _ENTRY.fullmatch(each.name)]
        total = 0
        for status, entry in sorted(entries, key=lambda pair: -max(pair[0].st_atime, pair[0].st_mtime)):
            total += status.st_size
            if total > MOST_BYTES:
                os.unlink(entry)
