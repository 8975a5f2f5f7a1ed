"""Writes that happen whole or not at all, and locks that die with their process."""

from __future__ import annotations

import contextlib
import errno
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jpalt.model.errors import InputError

UNFINISHED = ".unfinished"


@contextlib.contextmanager
def replacing(path: Path, *, only_new: bool = False) -> Iterator[BinaryIO]:
    """A file that takes the name `path` once it is on the disk. With `only_new`, an existing one stays."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}{UNFINISHED}")
    try:
        path.parent.mkdir(exist_ok=True)
        with scratch.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if only_new:
            with contextlib.suppress(OSError):  # it exists, or this file system has no links
                os.link(scratch, path)
        if not (only_new and path.exists()):
            scratch.replace(path)
    except OSError as error:
        raise OSError(
            f"Cannot write {path}: {error.strerror or error}. Nothing finished is lost: "
            "make room or mend the cause, then run the same command to resume."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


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
