"""The rate, compilations and peak memory of a sweep, beside hand-derived C that only fits.

    python -m benchmarks.study [--cells 1000 10000] [--replicates 10000]

A sweep draws, fits, makes Wald and log intervals, summarises and writes. Each size runs in a new process, so its rate
includes all compiling. C fits samples of the same plan before and after it. Both rates are those of the whole work: on
a noisy machine the best of some short runs is no measure for a long one.

Exits 1 if the sweep's rate is below 0.45 of C's, if it compiles more than a sweep of one cell, or if it takes 2 GB.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from benchmarks.measuring import cpu_timed, in_new_process, peak_megabytes

RANGES = {"shape": (0.3, 0.5), "scale": (1.5, 2.0), "acceleration": (1.5, 3.0)}
C_SAMPLES = 1 << 18
LEAST_RATIO, MOST_MEGABYTES = 0.45, 2000


class Result(NamedTuple):
    cpu_seconds: float
    seconds: float
    compilations: int
    megabytes: float
    converged: float


def sweep(counts: tuple[int, int, int], replicates: int) -> Result:
    import jpalt as jp
    from benchmarks.cases import MAIN
    from jpalt.backend.lanes import machine

    (arm,), run = MAIN.plan.arms, jp.run_study
    specification: dict[str, Any] = {
        "replicates": replicates,
        "model": {"lifetime": "GIED"},
        "params": {name: np.linspace(*RANGES[name], count) for name, count in zip(RANGES, counts, strict=True)},
        "plan": {"change_time": arm.change_time},
        "schemes": {"progressive": arm.scheme},
    }
    counting = mock.patch.object(machine, "object_code", wraps=machine.object_code)
    with tempfile.TemporaryDirectory() as folder, counting as compiler:
        study, *seconds = cpu_timed(lambda: run(specification, folder))
        return Result(*seconds, compiler.call_count, peak_megabytes(), study.summary.converged.mean() / replicates)


def seconds_a_c_fit(samples: int) -> np.ndarray:
    """By the CPU's clock and by the wall's."""
    from benchmarks.cases import MAIN
    from benchmarks.fit import by_c

    fit = by_c(MAIN.draw(C_SAMPLES))
    fit()
    return np.mean([cpu_timed(fit)[1:] for _ in range(0, samples, C_SAMPLES)], 0) / C_SAMPLES


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, nargs="+", default=[1000, 10_000], help="rounded down to hundreds")
    parser.add_argument("--replicates", type=int, default=10_000)
    arguments, short = parser.parse_args(), False
    fewest = in_new_process(sweep, (1, 1, 1), arguments.replicates).compilations
    for hundreds in (max(1, cells // 100) for cells in arguments.cells):
        samples = 100 * hundreds * arguments.replicates
        before = in_new_process(seconds_a_c_fit, min(samples, 10**7) // 2)
        found = in_new_process(sweep, (hundreds, 10, 10), arguments.replicates)
        c_cpu, c_wall = (before + in_new_process(seconds_a_c_fit, min(samples, 10**7) // 2)) / 2
        ratio = c_wall * samples / found.seconds
        print(
            f"{100 * hundreds:,} cells of {arguments.replicates:,} replicates ({found.converged:.2%} converged)\n"
            f"  C, fits alone  {1 / c_wall:9,.0f} a second\n"
            f"  the sweep      {samples / found.seconds:9,.0f} a second, {ratio:.2f} of C "
            f"({c_cpu * samples / found.cpu_seconds:.2f} by CPU time)\n"
            f"  {found.compilations} compilations, against {fewest} for one cell\n"
            f"  peak memory: {found.megabytes:,.0f} MB",
            flush=True,
        )
        short |= ratio < LEAST_RATIO or found.compilations > fewest or found.megabytes >= MOST_MEGABYTES
    return bool(short)


if __name__ == "__main__":
    sys.exit(main())
