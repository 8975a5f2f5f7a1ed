"""A line on standard error with the share done, the rate and the time left."""

from __future__ import annotations

import contextlib
import sys
import threading
import time

from jpalt.base.terminal import redraw

_SECONDS_BETWEEN_REDRAWS = 0.25
_SECONDS_TO_FIRST_LOG_LINE = 3
_SECONDS_BETWEEN_LOG_LINES = 15


def duration(seconds: float) -> str:
    """Text such as "3.2 min".

    Example:
        >>> duration(192), duration(7)
        ('3.2 min', '7.0 s')
    """
    units = ((172800, 86400, "days"), (7200, 3600, "h"), (120, 60, "min"), (0, 1, "s"))
    return next(f"{seconds / size:,.1f} {name}" for least, size, name in units if max(seconds, 0) >= least)


class Progress:
    """Counts replicates. A terminal gets one line that is redrawn, and a log a line now and then.

    It keeps its own time, so it also shows that a study is alive while that plans or compiles.
    """

    def __init__(self, shown: bool) -> None:
        self.total = 0
        self.done = 0
        self._shown = shown
        self._live = shown and sys.stderr.isatty()
        self._started = time.monotonic()
        self._marks: list[tuple[float, int]] = []
        self._closed = threading.Event()
        self._printing = threading.RLock()
        if shown:
            threading.Thread(target=self._keep_time, name="jpalt-progress", daemon=True).start()

    def begin(self, total: int, done: int) -> None:
        self.total = total
        self.done = done
        self._marks = [(time.monotonic(), done)]
        self.say(f"Resuming: {done:,} of {total:,} replicates are done." if done else f"{total:,} replicates to do.")

    def advance(self, replicates: int) -> None:
        self.done += replicates
        first = len(self._marks) == 1
        self._marks = [*self._marks[-63:], (time.monotonic(), self.done)]
        if first or self.done == self.total:
            self._print(self._line())

    def say(self, line: str) -> None:
        """Print a line that stays."""
        with self._printing, contextlib.suppress(OSError, ValueError):  # a closed pipe must not end the study
            if self._live:
                redraw("")
            if self._shown and not self._closed.is_set():
                print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        with self._printing:
            if self._live:
                self.say(self._line())
            self._closed.set()

    def _keep_time(self) -> None:
        pause = _SECONDS_TO_FIRST_LOG_LINE
        while not self._closed.wait(_SECONDS_BETWEEN_REDRAWS if self._live else pause):
            self._print(self._line())
            pause = min(2 * pause, _SECONDS_BETWEEN_LOG_LINES)

    def _line(self) -> str:
        marks = self._marks
        so_far = f"{duration(time.monotonic() - self._started)} so far"
        if not marks:
            return f"Planning the cells, {so_far}"
        # The first tasks include the compiling, so they count only until there are enough others.
        then, before = marks[len(marks) // 4]
        now, done = marks[-1]
        share = f"{100 * done // self.total if self.total else 100}%  {done:,} of {self.total:,} replicates"
        if done == before:
            return (
                f"{share}  {'compiling and running the first tasks' if done < self.total else 'summarising'}, {so_far}"
            )
        rate = (done - before) / max(now - then, 1e-6)
        return f"{share}  {rate:,.0f} a second  {duration((self.total - done) / rate)} left"

    def _print(self, line: str) -> None:
        with self._printing:
            if not self._closed.is_set():
                (redraw if self._live else self.say)(line)
