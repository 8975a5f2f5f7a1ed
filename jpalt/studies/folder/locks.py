"""Locks on files, which die with their process."""

from __future__ import annotations

import contextlib
import errno
import importlib
import secrets
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from jpalt.base.errors import InputError

_BYTES = 1 << 30


class BusyError(InputError):
    """Another process holds the lock."""


@contextlib.contextmanager
def locked(path: Path, *, shared: bool = False, patience: float = 0) -> Iterator[bool]:
    """Hold a lock file, waiting up to `patience` seconds for it, and say whether the file system honours it.

    Where it does not, two runs only repeat each other's work: they write the same files, each one atomically.
    """
    deadline = time.monotonic() + patience
    with path.open("a+b", buffering=0) as file, contextlib.ExitStack() as stack:
        while True:
            try:
                stack.enter_context(_lock(file, shared))
                honoured = True
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    if time.monotonic() < deadline:
                        time.sleep(0.1)
                        continue
                    raise BusyError(
                        f"Another run is working in {path.parent}. Wait for it, or stop it; to share the work, give "
                        "each run its own --shard."
                    ) from None
                honoured = False
            break
        yield honoured


@contextlib.contextmanager
def _lock(file: BinaryIO, shared: bool) -> Iterator[None]:
    if fcntl := _module("fcntl"):
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        yield
    elif msvcrt := _module("msvcrt"):
        # Windows has only exclusive locks on ranges of bytes. So each sharer takes one byte, and anyone else all.
        first, count = (secrets.randbelow(_BYTES), 1) if shared else (0, _BYTES)
        file.seek(first)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, count)
        try:
            yield
        finally:
            msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, count)  # closing frees it only some time later
    else:
        raise OSError(errno.ENOSYS, "This system has no file locks")


def _module(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None
