"""Progress for slow commands. Any loop may count its work; only a command shows the count."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from jpalt.base.terminal import redraw

QUIET_SECONDS = 3.0
_SECONDS_BETWEEN_DRAWS, _SECONDS_BETWEEN_LOG_LINES = 0.25, 15.0


@dataclass
class _Count:
    total: int
    noun: str
    began: float
    done: int = 0

    def advance(self, amount: int = 1) -> None:
        with _lock:
            self.done += amount


_lock = threading.Lock()
_outermost: _Count | None = None


@contextlib.contextmanager
def counting(total: int, noun: str) -> Iterator[Callable[[int], None]]:
    """Count `total` pieces of work, from any thread. A count that begins inside another is not shown.

    Example:
        >>> with counting(2000, "resamples") as advance:
        ...     advance(500)
    """
    global _outermost
    count = _Count(total, noun, time.monotonic())
    with _lock:
        _outermost = _outermost or count
    try:
        yield count.advance
    finally:
        if _outermost is count:
            _outermost = None


def status_line(seconds: float) -> str:
    """How long the command has run, and how far the current count has come."""
    line, count = f"Working: {seconds:,.0f} s", _outermost
    if count and 0 < count.done < count.total:
        left = (time.monotonic() - count.began) * (count.total / count.done - 1)
        line += f", {count.done:,} of {count.total:,} {count.noun}, about {left:,.0f} s left"
    return line


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """After a few seconds, keep a line on a terminal, or add one to a log now and then, unless JPALT_PROGRESS=off."""
    if sys.stderr is None or os.environ.get("JPALT_PROGRESS", "").lower() == "off":
        yield
        return
    began = time.monotonic()
    finished = threading.Event()
    live = sys.stderr.isatty()

    def show() -> None:
        pause = QUIET_SECONDS
        while not finished.wait(pause):
            line = status_line(time.monotonic() - began)
            if live:
                redraw(line)
            else:
                with contextlib.suppress(OSError, ValueError):
                    sys.stderr.write(f"{line}\n")
            pause = _SECONDS_BETWEEN_DRAWS if live else _SECONDS_BETWEEN_LOG_LINES

    thread = threading.Thread(target=show, name="jpalt-progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
        if live and time.monotonic() - began >= QUIET_SECONDS:
            redraw("")
