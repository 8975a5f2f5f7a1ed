"""Runs the installed jpalt's commands as a user would, each in its own process, on whichever platform runs this file.

The paths have spaces, accents and a letter that Windows' Western code page lacks.
"""

import contextlib
import csv
import io
import json
import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

FOLDER, DATA, RUN = "Essais d'été λ ", "durées de vie.csv", "étude n° 1"
# Two failures in 1 + 3 + 4 * 5 = 24 hours at use, and three in 0.5 + 1 + 2 + 2.5 = 6 hours under stress.
LIVES = "time,failed,censored\r\n1,1,0\r\n3,1,0\r\n5.5,1,0\r\n6,1,0\r\n7,1,0\r\n7.5,0,1\r\n"
MODEL = ("--lifetime", "exponential", "--change-time", "5")
SCHEME, TASKS = "léger λ", 12
SPECIFICATION = f"""
replicates = 100_000
seed = 3
targets = "acceleration"
model = {{ lifetime = "Exponential" }}
params = {{ rate = {{ from = 0.5, to = 2, count = {TASKS} }}, acceleration = [2, 3] }}
plan = {{ change_time = 0.3 }}
schemes = {{ "{SCHEME}" = {{ removals = [2, 0, 1, 0, 0, 2] }} }}
mle = {{ intervals = "log" }}
"""
BAD_INPUT, INTERRUPTED = 2, 130
MOST_SECONDS = 900
# Windows sends Ctrl-C to a whole console. So each command has a hidden one, which this program joins to press the keys.
PRESS_CTRL_C = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
if not (kernel.AttachConsole(int(sys.argv[1])) and kernel.SetConsoleCtrlHandler(None, True)):
    raise ctypes.WinError()
kernel.GenerateConsoleCtrlEvent(0, 0)
"""


@contextlib.contextmanager
def started(*arguments: str) -> Iterator[subprocess.Popen]:
    with subprocess.Popen(
        [sys.executable, "-m", "jpalt", *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def output_of(process: subprocess.Popen, code: int = 0) -> tuple[str, str]:
    """Standard output and standard error, with their newlines as they came."""
    out, err = (each.decode("utf-8") for each in process.communicate(timeout=MOST_SECONDS))
    assert process.returncode == code, f"Exit code {process.returncode}:\n{err}"
    assert "Traceback" not in err and "XLA" not in err, err
    return out, err


def jpalt(*arguments: str, code: int = 0) -> tuple[str, str]:
    with started(*arguments) as process:
        return output_of(process, code)


def press_ctrl_c(process: subprocess.Popen) -> None:
    if sys.platform == "win32":
        subprocess.run([sys.executable, "-c", PRESS_CTRL_C, str(process.pid)], check=True)
    else:
        process.send_signal(signal.SIGINT)


def finished_tasks() -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in Path(RUN).glob("chunks/*.parquet")}


def wait_for_a_task(process: subprocess.Popen) -> None:
    before, deadline = len(finished_tasks()), time.monotonic() + MOST_SECONDS
    while len(finished_tasks()) == before:
        assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.01)


def a_fit() -> None:
    out, _ = jpalt("fit", DATA, *MODEL, "--json")
    estimates = {name: each["estimate"] for name, each in json.loads(out)["parameters"].items()}
    assert math.isclose(estimates["rate"], 2 / 24, rel_tol=1e-7)
    assert math.isclose(estimates["acceleration"], (3 / 6) / (2 / 24), rel_tol=1e-7)


def a_report_that_replaces_another_file() -> None:
    page, title = Path("rapport été.html"), "Essai λ de $JPALT_CACHE"
    page.touch()
    out, _ = jpalt("report", DATA, *MODEL, "--rival", "none", "--title", title, "--out", page.name)
    text = page.read_text(encoding="utf-8")
    assert page.name in out
    assert f"<title>{title}</title>" in text
    assert "<img" in text


def a_study_that_is_stopped_killed_and_resumed() -> None:
    Path("plan d'étude.toml").write_text(SPECIFICATION, encoding="utf-8-sig")  # as older Notepads save it
    study = ("study", "plan d'étude.toml", "--out")
    with started(*study, RUN) as process:
        wait_for_a_task(process)
        press_ctrl_c(process)
        assert "run the same command to resume" in output_of(process, INTERRUPTED)[1]
    with started(*study, RUN) as process:
        wait_for_a_task(process)  # and then it is killed, with its lock held
    kept = finished_tasks()
    assert 2 <= len(kept) < TASKS
    assert "Resuming" in jpalt(*study, RUN)[1]
    assert kept.items() < finished_tasks().items()
    jpalt(*study, "unbroken")
    assert Path(RUN, "summary.csv").read_bytes() == Path("unbroken", "summary.csv").read_bytes()


def a_locked_study_is_left_alone() -> None:
    from jpalt.studies.folder.locks import locked

    lock = Path(RUN, ".lock")
    with locked(lock, shared=True) as first, locked(lock, shared=True) as second:
        assert first and second
        assert "Another run is working" in jpalt("merge", RUN, code=BAD_INPUT)[1]


def a_table_sent_to_a_pipe() -> None:
    out, _ = jpalt("summarise", RUN, "--format", "csv")
    assert "\r\r" not in out
    assert {row["scheme"] for row in csv.DictReader(io.StringIO(out))} == {SCHEME}


CHECKS = (
    a_fit,
    a_report_that_replaces_another_file,
    a_study_that_is_stopped_killed_and_resumed,
    a_locked_study_is_left_alone,
    a_table_sent_to_a_pipe,
)

if __name__ == "__main__":
    # A shell starts its background jobs with Ctrl-C ignored, and the commands would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix=FOLDER) as folder, contextlib.chdir(folder):
        # On one thread, a study lasts long enough to be stopped.
        os.environ |= {"JPALT_CACHE": str(Path(folder, "compilé")), "JPALT_THREADS": "1"}
        Path(DATA).write_bytes(LIVES.encode("utf-8-sig"))
        for check in CHECKS:
            began = time.monotonic()
            check()
            print(f"Passed in {time.monotonic() - began:.0f} s: {check.__name__.replace('_', ' ')}", flush=True)
