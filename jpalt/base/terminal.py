"""What reaches the terminal: no control characters from users' text, and nothing that it cannot encode."""

from __future__ import annotations

import contextlib
import io
import os
import re
import shlex
import sys
import threading
from collections.abc import Iterator
from typing import Any, TextIO

# C0 and C1 controls but tab and newline, the marks that reverse the direction of text, and lone surrogates.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_lock = threading.RLock()
_drawn = 0


def printable(text: str) -> str:
    r"""`text` with each control character spelled out.

    Example:
        >>> print(printable("red\x1b[31m"))
        red\x1b[31m
    """
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def on_one_line(text: str) -> str:
    """As `printable`, with line ends and tabs spelled out too, so that a cell cannot pass for a row of its table."""
    return printable(str(text)).replace("\n", "\\n").replace("\t", "\\t")


def shell_argument(value: object) -> str:
    """`value` as one argument, for a command that a message suggests. Windows' cmd knows only double quotes."""
    text = printable(str(value))
    if sys.platform != "win32":
        return shlex.quote(text)
    if re.fullmatch(r"[\w.:/\\-]+", text):
        return text
    return '"' + text.replace('"', '""') + '"'


def redirect_as_utf8() -> None:
    """Windows would write to a file or a pipe in its code page, which lacks most letters and which LaTeX rejects."""
    if sys.platform == "win32" and not os.environ.get("PYTHONIOENCODING"):
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):  # a console is in UTF-8 already
                stream.reconfigure(encoding="utf-8", errors=stream.errors)


class _Guarded:
    """A text stream that escapes what it is given."""

    def __init__(self, stream: TextIO) -> None:
        self.unguarded = stream

    def write(self, text: str) -> int:
        if not isinstance(text, str):  # Click tells text streams from binary ones by this error.
            raise TypeError("write() needs a str")
        safe = printable(text)
        if not safe.isascii():
            encoding = getattr(self.unguarded, "encoding", None) or "utf-8"
            safe = safe.encode(encoding, "backslashreplace").decode(encoding)
        with _lock:
            if _drawn and text:
                redraw("")
            self.unguarded.write(safe)
        return len(text)

    def writelines(self, lines: list[str]) -> None:
        self.write("".join(lines))

    def __getattr__(self, name: str) -> Any:
        if name == "buffer":  # Click would write there, past the guard.
            raise AttributeError(name)
        return getattr(self.unguarded, name)


@contextlib.contextmanager
def guarded_output() -> Iterator[None]:
    """Pass all that is printed, on standard output and standard error, through `printable`."""
    out: Any = sys.stdout and _Guarded(sys.stdout)
    err: Any = sys.stderr and _Guarded(sys.stderr)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        yield


def redraw(line: str) -> None:
    """Replace the last line of standard error. Whatever a command prints next erases it."""
    global _drawn
    stream = getattr(sys.stderr, "unguarded", sys.stderr)
    line = printable(line)
    # Spaces erase on consoles that know no escape codes. A closed pipe must not end the work.
    with _lock, contextlib.suppress(OSError, ValueError):
        text = f"\r{line:{_drawn or 1}}" + ("" if line else "\r")
        _drawn = len(line)
        stream.write(text)
        stream.flush()
