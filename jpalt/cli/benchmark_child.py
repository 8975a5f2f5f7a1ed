"""Runs a piece of `jpalt benchmark` in a process of its own.

A fault on a GPU can end a process, or spoil the device for the rest of it, and some settings are read only as JAX
starts. The child is this module, run on a private folder. It reads its task there, and leaves each result as soon as
it has it, so that what came before a crash is kept.
"""

from __future__ import annotations

import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

_TASK = "task.pickle"
_ERROR = "error.txt"
# A kernel that never ends must not hold up the other rows for ever.
_MOST_SECONDS = 1800
_MOST_CHARACTERS = 4000


class Failure(NamedTuple):
    reason: str  # in one line
    output: str  # the end of what the child printed


class Outcome(NamedTuple):
    results: list[Any]
    failure: Failure | None


def in_child(environment: Mapping[str, str], task: Callable[[], Iterable[Any]]) -> Outcome:
    """What `task()` yields in a new process that has these variables too. It and its results must pickle."""
    # The child must import the same jpalt as this process did, from wherever that was.
    whole_environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), **environment}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / _TASK).write_bytes(pickle.dumps(task))
        failure = _run(folder, whole_environment)
        results = [pickle.loads(path.read_bytes()) for path in sorted(folder.glob("*.result"))]
    return Outcome(results, failure)


def _run(folder: Path, environment: Mapping[str, str]) -> Failure | None:
    command = [sys.executable, "-P", "-X", "faulthandler", "-m", __name__, str(folder)]
    try:
        ended = subprocess.run(
            command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=_MOST_SECONDS
        )
    except subprocess.TimeoutExpired as stop:
        return Failure(f"It was stopped after {_MOST_SECONDS:g} seconds.", _end_of(stop.output))
    output = _end_of(ended.stdout)
    if ended.returncode == 0:
        return None
    if ended.returncode < 0:
        return Failure(f"The process was ended by a signal: {signal.strsignal(-ended.returncode)}.", output)
    error = folder / _ERROR
    if error.exists():
        return Failure(error.read_text(encoding="utf-8"), output)
    return Failure(f"The process ended with the code {ended.returncode}.", output)


def _end_of(output: bytes | None) -> str:
    return (output or b"").decode(errors="replace")[-_MOST_CHARACTERS:]


def _serve(folder: Path) -> None:
    try:
        task = pickle.loads((folder / _TASK).read_bytes())
        for number, result in enumerate(task()):
            # A result gets its name only once it is whole.
            unfinished = folder / "unfinished"
            unfinished.write_bytes(pickle.dumps(result))
            unfinished.rename(folder / f"{number:04}.result")
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        (folder / _ERROR).write_text(f"{type(error).__name__}: {first_line}", encoding="utf-8")
        raise


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
