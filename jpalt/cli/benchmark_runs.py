"""What `jpalt benchmark` runs: on a GPU each setting that could be chosen, and on a CPU the one that is."""

from __future__ import annotations

import functools
import importlib.metadata
import importlib.util
import os
import platform
import subprocess
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import jpalt as jp
from jpalt.backend import chosen_backend, core_count, devices, thread_count
from jpalt.base.errors import InputError
from jpalt.base.progress import counting
from jpalt.cli import benchmark_jobs
from jpalt.cli.benchmark_child import Outcome, in_child
from jpalt.cli.benchmark_jobs import Job, Timing, answers, on_cpu, timed
from jpalt.cli.rates import FailedRow, Rates, Row, Setting, Trial

_LANES = Setting("lanes", backend="lanes")
_XLA = Setting("xla", backend="xla")
_ON_NVIDIA = (
    _XLA,
    Setting("xla with command buffers", backend="xla", command_buffers=True),
    Setting("ptx", backend="ptx"),
)
# With no cache of compiled code, the time to compile is the true one.
_NO_CACHES = {"JPALT_CACHE": "off", "JAX_ENABLE_COMPILATION_CACHE": "false"}
_QUICK_SIZES = 2
_VARIABLES_OF_NOTE = ("XLA_FLAGS", "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_PREALLOCATE")
_NVIDIA_SMI_SECONDS = 30


def measure(quick: bool) -> Rates:
    jobs = [job._replace(sizes=job.sizes[:_QUICK_SIZES]) if quick else job for job in benchmark_jobs.JOBS]
    machine = _machine()
    if machine["platform"] == "cpu":
        return _measure_cpu(machine, jobs)
    return _measure_device(machine, jobs)


def _machine() -> dict[str, Any]:
    """A child asks, if there may be a device. Held by this process, a GPU in exclusive mode would refuse the others."""
    has_plugin = importlib.util.find_spec("jax_plugins") or importlib.metadata.entry_points(group="jax_plugins")
    if not has_plugin:
        return next(_describe())
    outcome = in_child({}, _describe)
    if outcome.failure is not None:
        raise InputError(f"JAX cannot start on this machine's devices. {outcome.failure.reason}")
    return dict(outcome.results[0])


def _describe() -> Iterator[dict[str, Any]]:
    device = devices()[0]
    is_nvidia = "cuda" in device.client.platform_version.lower()
    yield {
        "jpalt": jp.__version__,
        **{name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "llvmlite", "numpy")},
        "python": platform.python_version(),
        "system": platform.platform(),
        "cores": core_count(),
        "threads": thread_count(),
        "backend": chosen_backend(),
        "command_buffers": os.environ.get("JPALT_COMMAND_BUFFERS") == "on",
        "platform": "cuda" if is_nvidia else device.platform,
        "platform_version": device.client.platform_version,
        "device": device.device_kind,
        "devices": len(devices()),
        "compute_capability": getattr(device, "compute_capability", None),
        "device_bytes": (device.memory_stats() or {}).get("bytes_limit"),
        "driver": _nvidia_driver() if is_nvidia else None,
        "environment": {name: os.environ[name] for name in _VARIABLES_OF_NOTE if name in os.environ},
    }


def _nvidia_driver() -> str | None:
    command = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    try:
        listed = subprocess.run(command, capture_output=True, text=True, timeout=_NVIDIA_SMI_SECONDS, check=True)
    except (OSError, subprocess.SubprocessError):
        return None
    return listed.stdout.partition("\n")[0]


def _measure_cpu(machine: dict[str, Any], jobs: Sequence[Job]) -> Rates:
    if machine["backend"] == "lanes":
        trial = Trial(_LANES, rows=[row for job in jobs for row in _checked_by_xla(job)], failures=[])
        return Rates(machine, checked_against="xla", trials=[trial])
    rows = []
    for job in jobs:
        for count in job.sizes:
            timing = timed(job, count)
            with on_cpu("lanes"):
                reference = timed(job, count)
            rows.append(_row(job, count, timing, reference.per_second, reference.answers))
    return Rates(machine, checked_against="lanes", trials=[Trial(_XLA, rows, failures=[])])


def _checked_by_xla(job: Job) -> Iterator[Row]:
    """XLA is slow on a CPU, so it is not timed and checks only the first sample. A study's parts are other jobs."""
    with on_cpu("xla"):
        expected = answers(job.prepare(1)) if job.answers_by_sample else np.empty(0)
    for count in job.sizes:
        timing = timed(job, count)
        yield _row(job, count, timing, timing.per_second, expected)


def _measure_device(machine: dict[str, Any], jobs: Sequence[Job]) -> Rates:
    settings = _ON_NVIDIA if machine["platform"] == "cuda" else (_XLA,)
    trials = [Trial(setting, rows=[], failures=[]) for setting in settings]
    with counting(len(jobs), "jobs") as advance:
        for job in jobs:
            task = functools.partial(_timings, job)
            reference = in_child(_NO_CACHES | _LANES.environment | {"JAX_PLATFORMS": "cpu"}, task)
            for trial in trials:
                outcome = in_child(_NO_CACHES | trial.setting.environment | _with_cpu_too(), task)
                _record(trial, job, outcome, reference)
            advance(1)
    return Rates(machine, checked_against="lanes", trials=trials)


def _timings(job: Job) -> Iterator[Timing]:
    return (timed(job, count) for count in job.sizes)


def _with_cpu_too() -> dict[str, str]:
    """Samples are drawn on the CPU, which JAX does not start if the user has listed only other platforms."""
    listed = os.environ.get("JAX_PLATFORMS")
    return {"JAX_PLATFORMS": f"{listed},cpu"} if listed and "cpu" not in listed.split(",") else {}


def _record(trial: Trial, job: Job, outcome: Outcome, reference: Outcome) -> None:
    """Add a row for each size that both children finished, and one for the first that either did not."""
    for number, count in enumerate(job.sizes):
        for side, where in ((outcome, ""), (reference, "On the CPU: ")):
            if number >= len(side.results):
                reason, output = side.failure or ("The process ended early.", "")
                trial.failures.append(FailedRow(job.name, count, reason=where + reason, output=output))
                return
        timing = outcome.results[number]
        if timing.backend != trial.setting.backend:
            trial.failures.append(FailedRow(job.name, count, reason=f"It ran on {timing.backend} instead.", output=""))
            return
        on_the_cpu = reference.results[number]
        trial.rows.append(_row(job, count, timing, on_the_cpu.per_second, on_the_cpu.answers))
    if outcome.failure is not None:  # as the process ended, with all its work done
        trial.failures.append(FailedRow(job.name, job.sizes[-1], *outcome.failure))


def _row(job: Job, count: int, timing: Timing, cpu_per_second: float, expected: np.ndarray) -> Row:
    """Missing answers agree with each other, since a sample with no maximum should have none on either side."""
    found = timing.answers[: len(expected)]
    same = np.isclose(found, expected, rtol=job.tolerance, atol=0, equal_nan=True)
    return Row(
        job=job.name,
        samples=count,
        per_second=timing.per_second,
        cpu_per_second=cpu_per_second,
        compile_seconds=timing.compile_seconds,
        bytes_moved=timing.bytes_moved,
        checked=len(same),
        agreeing=float(same.mean()) if len(same) else None,
        left_to_xla=timing.left_to_xla,
    )
