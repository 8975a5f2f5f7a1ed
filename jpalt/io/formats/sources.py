"""From a path, a stream or a frame to a grid."""

from __future__ import annotations

import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from jpalt.base.errors import InputError
from jpalt.io import limits
from jpalt.io.cells.table import Grid
from jpalt.io.formats.frames import frame_library, read_frame
from jpalt.io.formats.text import read_text
from jpalt.io.formats.workbook import read_workbook
from jpalt.io.options import Choices, option, quoted

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old-style (.xls) or password-protected workbook",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    b"{": "JSON or rich text",
    b"[{": "JSON",
    b"<?xml": "XML",
    b"<!DOCTYPE": "a web page",
    b"<html": "a web page",
}


def display_name(source: object) -> str:
    if library := frame_library(source):
        return f"the {library.replace('polars', 'Polars')} frame"
    path = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    if not isinstance(path, str | os.PathLike):
        return "the input"
    return "standard input" if path == "-" else Path(os.fsdecode(path)).name[:200] or quoted(str(path))


def read_grid(source: object, choices: Choices) -> Grid:
    if frame_library(source):
        _refuse_unused(choices, "a frame", "sheet", "header_row", "delimiter", "encoding")
        return read_frame(source)
    content, decoded = _content(source)
    if content.startswith(b"PK\x03\x04"):
        _refuse_unused(choices, "a workbook", "delimiter", "encoding")
        return read_workbook(content, choices)
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"This is {kind}, which is not supported. Save the table as CSV or plain xlsx.")
    _refuse_unused(choices, "a text file", "sheet")
    return read_text(content, replace(choices, encoding=None) if decoded else choices)


def _refuse_unused(choices: Choices, kind: str, *names: str) -> None:
    for name in names:
        if getattr(choices, name) is not None:
            raise InputError(f"{option(name, getattr(choices, name))} does not apply to {kind}. Leave it out.")


def _content(source: Any) -> tuple[bytes, bool]:
    """The bytes, and whether they came as text and so are known to be UTF-8."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped in. Pipe the data in, or give the name of a file.")
        return _drain(getattr(sys.stdin, "buffer", sys.stdin))
    if hasattr(source, "read"):
        return _drain(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The source is a {type(source).__name__}, but it must be a path, '-', an open file, or a pandas or "
            "Polars frame. For arrays, use jp.Data(time=..., failed=..., censored=...)."
        )
    path = Path(os.path.expanduser(source))
    try:
        if path.is_dir():
            raise InputError("This is a folder. Name a CSV, TSV or xlsx file.")
        limits.check_bytes(path.stat().st_size)
        stream = path.open("rb")
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot open {str(path)[:300]!r}: {reason}. Check the path.") from None
    with stream:
        return _drain(stream)


def _drain(stream: IO[Any]) -> tuple[bytes, bool]:
    pieces = []
    size = 0
    lines = 0
    decoded = False
    try:
        while piece := stream.read(2**24):
            decoded = isinstance(piece, str)
            pieces.append(piece.encode(errors="replace") if decoded else piece)
            size += len(pieces[-1])
            lines += pieces[-1].count(b"\n")
            limits.check_bytes(size)
            limits.check_shape(lines - limits.SPARE_ROWS)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"The stream cannot be read ({error}). Pass its path, or open it with 'rb'.") from None
    return b"".join(pieces), decoded
