"""The writing of a study's files, and locks that die with their process."""

from __future__ import annotations

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jpalt.base.errors import InputError
from jpalt.io import atomic


@contextlib.contextmanager
def replacing(path: Path, *, only_new: bool = False) -> Iterator[BinaryIO]:
    """`atomic.replacing`, with the subfolder made if need be, and an error that says how to go on."""
    try:
        path.parent.mkdir(exist_ok=True)
        with atomic.replacing(path, only_new=only_new) as file:
            yield file
    except OSError as error:
        raise OSError(
            f"Cannot write {path}: {error.strerror or error}. Nothing finished is lost: "
            "make room or mend the cause, then run the same command to resume."
        ) from error


def write(path: Path, content: bytes, *, only_new: bool = False) -> None:
    with replacing(path, only_new=only_new) as file:
        file.write(content)


@contextlib.contextmanager
def locked(path: Path, *, shared: bool = False) -> Iterator[bool]:
    """Hold a lock file, and say whether the file system honours it.

    Where it does not, two runs only repeat each other's work: they write the same files, each one atomically.
    """
    with path.open("a+b") as file:
        try:
            import fcntl

            fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
            held = True
        except (ImportError, OSError) as error:
            if getattr(error, "errno", None) in (errno.EAGAIN, errno.EACCES):
                raise InputError(
                    f"Another run is working in {path.parent}. Wait for it, or stop it; to share the work, give "
                    "each run its own --shard."
                ) from None
            held = False
        yield held
