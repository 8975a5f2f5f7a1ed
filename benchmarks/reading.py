"""Time and peak memory of `read_data` against the number of rows.

    python -m benchmarks.reading [--rows 10000 10000000] [--forms clean regional]

Each file is read in a process of its own, so that one peak does not hide the next, and its counts are checked.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measuring import in_new_process, peak_megabytes

BLOCK_ROWS = 100_000


class Form(NamedTuple):
    header: str
    failure: str
    survivor: str
    decimal: str = "."
    encoding: str = "utf-8"


FORMS = {
    "clean": Form("time,failed,censored\n", "{},1,0\n", "{},0,1\n"),
    "removals": Form("time,removed\n", "{},0\n", "{},1\n"),
    "regional": Form("Prüfstand 4\n\nZeit (h);Status\n", "{};Failed\n", "{};Suspended\n", ",", "cp1252"),
    # Rows of unequal length are beyond Arrow, and take the slower way through the standard library.
    "ragged": Form("time,status,note\n", "{},F\n", "{},S,still running\n"),
}


def write(path: Path, form: Form, rows: int) -> int:
    """Write the file, and return the number of survivors in it."""
    random, survivors = np.random.default_rng(1), 0
    with path.open("w", encoding=form.encoding) as stream:
        stream.write(form.header)
        for start in range(0, rows, BLOCK_ROWS):
            size = min(BLOCK_ROWS, rows - start)
            times, survived = 1 + 1000 * random.weibull(1.5, size), random.random(size) < 0.2
            lines = (
                (form.survivor if alive else form.failure).format(f"{each:.5f}".replace(".", form.decimal))
                for each, alive in zip(times.tolist(), survived.tolist(), strict=True)
            )
            stream.write("".join(lines))
            survivors += int(survived.sum())
    return survivors


def measure(path: Path) -> tuple[float, float, float, int]:
    """Wall seconds, CPU seconds, megabytes above the imported library, and the survivors read."""
    from jpalt import JpaltWarning, read_data

    warnings.simplefilter("ignore", JpaltWarning)  # removals of only 0 and 1 could be a flag
    memory, wall, cpu = peak_megabytes(), time.perf_counter(), time.process_time()
    data = read_data(path)
    return time.perf_counter() - wall, time.process_time() - cpu, peak_megabytes() - memory, data.counts.censored


def main() -> None:
    parser = argparse.ArgumentParser(description="Time and peak memory of read_data against the number of rows.")
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 100_000, 1_000_000, 10_000_000])
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    arguments = parser.parse_args()
    print("form            rows  file MB   wall s    CPU s  peak MB  CPU ns/row  bytes/row")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        for name in arguments.forms:
            for rows in arguments.rows:
                survivors = write(path, FORMS[name], rows)
                wall, cpu, memory, found = in_new_process(measure, path)
                if found != survivors:
                    sys.exit(f"{name}: wrote {survivors} survivors, but read {found}.")
                print(
                    f"{name:9} {rows:10,} {path.stat().st_size / 1e6:8.1f} {wall:8.2f} {cpu:8.2f} {memory:8.0f} "
                    f"{1e9 * cpu / rows:11.0f} {1e6 * memory / rows:10.0f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
