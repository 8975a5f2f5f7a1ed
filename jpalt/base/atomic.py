"""Writes that happen whole or not at all."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

UNFINISHED = ".unfinished"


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
            scratch.replace(path)
    except OSError as error:
        # The scratch file's name would mean nothing to the reader.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
