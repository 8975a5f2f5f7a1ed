"""A line on standard error with the share done, the rate and the time left."""

from __future__ import annotations

import contextlib
import sys
import time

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
    """Counts replicates. A terminal gets one line that is redrawn, and a log a line now and then."""

    def __init__(self, total: int, done: int, shown: bool) -> None:
        self.total, self.done, self._shown = total, done, shown
        self._live = shown and sys.stderr.isatty()
        self._marks = [(time.monotonic(), done)]
        self._printed = self._marks[0][0]
        self._print(f"Resuming: {done:,} of {total:,} replicates are done." if done else f"{total:,} replicates to do.")

    def advance(self, replicates: int) -> None:
        now = time.monotonic()
        self.done += replicates
        # The rate is that of the latest tasks, so the time spent compiling soon drops out of it.
        self._marks = [*self._marks[-63:], (now, self.done)]
        if self.done == self.total or now - self._printed >= (0.2 if self._live else _SECONDS_BETWEEN_LOG_LINES):
            (then, before), self._printed = self._marks[0], now
            rate = (self.done - before) / max(now - then, 1e-6)
            self._print(
                f"{100 * self.done // self.total}%  {self.done:,} of {self.total:,} replicates  "
                f"{rate:,.0f} a second  {duration((self.total - self.done) / rate)} left"
            )

    def close(self) -> None:
        if self._live:
            print(file=sys.stderr)

    def _print(self, line: str) -> None:
        if self._shown:
            with contextlib.suppress(OSError):  # a closed pipe must not end the study
                print(f"\r{line}\x1b[K" if self._live else line, end="" if self._live else "\n", file=sys.stderr)
                sys.stderr.flush()
