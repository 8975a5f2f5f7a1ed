"""The rate, compilations and peak memory of a sweep, beside the rate of `fit` alone on samples like its own.

    python -m benchmarks.study [--cells 1000 10000] [--replicates 10000]

A sweep draws, fits, makes Wald and log intervals, summarises and writes. Each size runs in a new process, so its
first rate includes all compiling. Up to 1,000 cells are then run again for the rate once compiled, which is how fit's
is taken. Exits 1 if that is below half of fit's, if a kernel is compiled twice, or if the sweep takes 2 GB.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measuring import in_new_process, peak_megabytes

REMOVALS = [1, 2, 1, 0, 0, 1, 0, 1, 0, 2, 1, 0, 1, 0, 2, 1, 2, 1, 0, 2, 1, 2, 1, 0, 2, 1, 2, 1, 0, 2]
RANGES = {"shape": (0.3, 0.5), "scale": (1.5, 2.0), "acceleration": (1.5, 3.0)}
CHANGE_TIME, FIT_SAMPLES = 1.0, 1 << 18
LEAST_RATIO, MOST_MEGABYTES = 0.5, 2000


class Result(NamedTuple):
    cells: int
    first_rate: float
    rate: float
    fit_rate: float
    cpu_ratio: float
    compiled: list[str]
    megabytes: float
    converged: float


def specification(counts: tuple[int, int, int], replicates: int) -> dict[str, Any]:
    return {
        "replicates": replicates,
        "model": {"lifetime": "GIED"},
        "params": {name: np.linspace(*RANGES[name], count) for name, count in zip(RANGES, counts, strict=True)},
        "plan": {"change_time": CHANGE_TIME},
        "schemes": {"progressive": {"removals": REMOVALS}},
    }


def clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def seconds_a_fit() -> np.ndarray:
    """Wall and CPU seconds, the best of five, with true values spread as the sweep's are."""
    import jpalt as jp

    random, model = np.random.default_rng(0), jp.Model(jp.GIED)
    params = {name: random.uniform(*ends, FIT_SAMPLES) for name, ends in RANGES.items()}
    data, best = jp.simulate(model, params, jp.Plan.step_stress(jp.Scheme(REMOVALS), CHANGE_TIME)), np.full(2, np.inf)
    for _ in range(5):
        start = clocks()
        _ = jp.fit(model, data).covariance
        best = np.minimum(best, clocks() - start)
    return best / FIT_SAMPLES


def measure(cells: int, replicates: int) -> Result:
    import jax

    import jpalt as jp

    compiled: list[str] = []

    def note(event: str, _: float, fun_name: Any = "", **__: Any) -> None:
        if event.endswith("backend_compile_duration") and "lambda" not in fun_name:  # those only try compiler options
            compiled.append(fun_name)

    def sweep(counts: tuple[int, int, int]) -> tuple[np.ndarray, float, float]:
        with tempfile.TemporaryDirectory() as folder:
            start = clocks()
            study = jp.run_study(specification(counts, replicates), folder)
            each, megabytes = (clocks() - start) / (np.prod(counts) * replicates), peak_megabytes()
            return each, megabytes, study.summary.converged.mean() / replicates

    jax.monitoring.register_event_duration_secs_listener(note)
    hundreds = max(1, cells // 100)
    first, megabytes, converged = sweep((hundreds, 10, 10))
    again, kernels, fit = sweep((min(hundreds, 10), 10, 10))[0], list(compiled), seconds_a_fit()
    return Result(
        100 * hundreds, 1 / first[0], 1 / again[0], 1 / fit[0], fit[1] / again[1], kernels, megabytes, converged
    )


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, nargs="+", default=[1000, 10_000], help="rounded down to hundreds")
    parser.add_argument("--replicates", type=int, default=10_000)
    arguments, short = parser.parse_args(), False
    for cells in arguments.cells:
        found = in_new_process(measure, cells, arguments.replicates)
        ratio = found.rate / found.fit_rate
        print(
            f"{found.cells:,} cells of {arguments.replicates:,} replicates ({found.converged:.2%} converged)\n"
            f"  fit alone      {found.fit_rate:9,.0f} a second\n"
            f"  with compiling {found.first_rate:9,.0f} a second, {found.first_rate / found.fit_rate:.2f} of fit\n"
            f"  once compiled  {found.rate:9,.0f} a second, {ratio:.2f} of fit ({found.cpu_ratio:.2f} by CPU time)\n"
            f"  compiled: {', '.join(found.compiled)}\n"
            f"  peak memory: {found.megabytes:,.0f} MB",
            flush=True,
        )
        twice = len(set(found.compiled)) < len(found.compiled)
        short |= ratio < LEAST_RATIO or twice or found.megabytes >= MOST_MEGABYTES
    return bool(short)


if __name__ == "__main__":
    sys.exit(main())
