"""What the main kernels need of a GPU: registers, spills and local memory, as NVIDIA's assembler reports them.

Run it as `python -m benchmarks.ptx [ARCHITECTURE ...]`, by default for 75 to 90. It needs `ptxas`, and no GPU. A thread
may have 255 registers, and the fewer it has, the more threads run at once. What does not fit is spilled to memory.
"""

from __future__ import annotations

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jpalt as jp
from jpalt.backend.batching import Batched
from jpalt.backend.lanes.graph import UnsupportedError
from jpalt.backend.ptx.kernel import Kernel
from jpalt.backend.tracing import Signature, Trace
from jpalt.base.tabular import Table
from jpalt.cli.benchmark_jobs import JOBS

PTXAS = shutil.which("ptxas")
ARCHITECTURES = (75, 80, 86, 89, 90)


class Usage(NamedTuple):
    """Of one thread. Spills are the bytes that the code's instructions store and load, each counted once."""

    registers: int
    local_bytes: int
    spill_stores: int
    spill_loads: int


def assembled(ptx: str, architecture: int) -> Usage:
    """Raises `RuntimeError`, with the assembler's message, if it refuses the text or warns of it."""
    assert PTXAS is not None
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [PTXAS, "--verbose", "--warning-as-error", f"--gpu-name=sm_{architecture}", "kernel.ptx"]
        outcome = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if outcome.returncode:
        raise RuntimeError(outcome.stderr)

    def figure(unit: str) -> int:
        return int(re.findall(rf"(\d+) {unit}", outcome.stdout + outcome.stderr)[0])

    return Usage(
        registers=figure("registers"),
        local_bytes=figure("bytes stack frame"),
        spill_stores=figure("bytes spill stores"),
        spill_loads=figure("bytes spill loads"),
    )


class Call(NamedTuple):
    """One run of a kernel on a batch."""

    name: str
    trace: Trace
    inputs: Sequence[Any]
    samples: int
    results: list[Any]


@contextlib.contextmanager
def recorded_calls() -> Iterator[list[Call]]:
    """A list that gains each run of a kernel. It has copies, since a caller may change its arrays afterwards."""
    calls = []
    run = Batched.run

    def recording(kernel: Batched, signature: Signature, inputs: Sequence[Any], count: int) -> tuple[Trace, list[Any]]:
        trace, results = run(kernel, signature, inputs, count)
        copies = [each.copy() for each in inputs], [each.copy() for each in results]
        calls.append(Call(name=kernel._name, trace=trace, inputs=copies[0], samples=count, results=copies[1]))
        return trace, results

    with mock.patch.object(Batched, "run", recording):
        yield calls


def _profile() -> object:
    return jp.fit(jp.Model(jp.Weibull), jp.load_dataset("solar_lighting")).interval("acceleration", method="profile")


def _calls_by_job() -> Iterator[tuple[str, Call]]:
    """The first call of each kernel that `jpalt benchmark` runs, and of a profile interval's."""
    works: dict[str, Callable[[], object]] = {job.name: job.prepare(2) for job in JOBS if job.name != "study"}
    seen = set()
    for name, work in (works | {"profile": _profile}).items():
        with recorded_calls() as calls, warnings.catch_warnings(action="ignore", category=jp.JpaltWarning):
            work()
        for call in calls:
            if (name, call.name) not in seen:
                seen.add((name, call.name))
                yield name, call


def main() -> None:
    if PTXAS is None:
        sys.exit("This needs ptxas, from NVIDIA's CUDA toolkit, on the PATH.")
    architectures = [int(each) for each in sys.argv[1:]] or ARCHITECTURES
    rows = []
    notes = []
    for job, call in _calls_by_job():
        try:
            kernel = Kernel(call.trace)
        except UnsupportedError as reason:
            notes.append(f"{call.name} is left to XLA, because it holds {reason}.")
            continue
        workspace = kernel.launch([each.shape for each in call.inputs], 1).workspace_bytes
        for architecture in architectures:
            usage = assembled(kernel.text(architecture), architecture)
            rows.append((job, call.name, f"sm_{architecture}", *usage, workspace))
    headings = ("job", "kernel", "for", "registers", "local", "spill stores", "spill loads", "workspace")
    columns = dict(zip(headings, zip(*rows, strict=True), strict=True))
    print(Table("What one thread needs. Memory is in bytes", columns, notes).text(most=None))


if __name__ == "__main__":
    main()
