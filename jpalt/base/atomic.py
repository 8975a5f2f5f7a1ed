"""Writes that happen whole or not at all."""

from __future__ import annotations

import contextlib
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

UNFINISHED = ".unfinished"
_ON_WINDOWS = sys.platform == "win32"
_PAUSES_IN_SECONDS = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0)


@contextlib.contextmanager
def replacing(path: Path, *, only_new: bool = False) -> Iterator[BinaryIO]:
    """A file that takes the name `path` once it is on the disk. With `only_new`, an existing one stays."""
    scratch = path.with_name(f".jpalt-{uuid.uuid4().hex}{UNFINISHED}")
    try:
        with scratch.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if only_new:
            with contextlib.suppress(OSError):  # it exists, or this file system has no links
                os.link(scratch, path)
        if not (only_new and path.exists()):
            once_free(scratch.replace, path)
    except OSError as error:
        # The scratch file's name would mean nothing to the reader.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def once_free(change: Callable[..., object], *arguments: object) -> None:
    """Call `change`, which moves, replaces or deletes a file. Windows refuses that while any program has it open.

    A virus scanner or another shard soon lets go, so this waits a few seconds. A spreadsheet must be closed.
    """
    pauses = iter(_PAUSES_IN_SECONDS)
    while True:
        try:
            change(*arguments)
            return
        except PermissionError as error:
            if not _ON_WINDOWS:
                raise
            if (pause := next(pauses, None)) is None:
                reason = f"{error.strerror} (if another program has it open, close it there)"
                raise PermissionError(error.errno, reason, error.filename) from error
            time.sleep(pause)
