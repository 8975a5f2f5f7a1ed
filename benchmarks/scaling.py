"""How cost and memory grow with samples, rows and cores. Run it as `python -m benchmarks.scaling`; it needs 6 GB."""

from __future__ import annotations

import os
from functools import partial

import numpy as np

import jpalt as jp
from benchmarks.cases import MAIN
from benchmarks.fit import by_c, by_jpalt
from benchmarks.measuring import best_seconds, in_new_process, peak_megabytes


def by_samples(samples: int) -> tuple[float, float]:
    """Seconds a fit, and the megabytes that the whole process held beyond the times and the results."""
    data = MAIN.draw(samples)
    seconds = best_seconds({"fit": partial(jp.fit, MAIN.model, data)}, turns=3 if samples > 10**6 else 6)["fit"]
    results = 8 * 12 * samples  # status, log-likelihood, a flag, 3 estimates and 6 covariances
    return seconds / samples, peak_megabytes() - (data.time.nbytes + results) / 1e6


def beside_c() -> list[float]:
    data = MAIN.draw(1 << 18)
    return list(best_seconds({"jpalt": by_jpalt(data), "C": by_c(data)}).values())


def on_cores(count: int) -> list[float]:
    """The seconds that jpalt and C take in a new process, which is confined to some cores from its birth."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        return in_new_process(beside_c)
    finally:
        os.sched_setaffinity(0, allowed)


def main() -> None:
    data = MAIN.draw(1 << 18)
    seconds = best_seconds({"draw": partial(MAIN.draw, 1 << 18), "fit": partial(jp.fit, MAIN.model, data)}, turns=8)
    print(f"Drawing a sample costs {seconds['draw'] / seconds['fit']:.2f} of fitting it.")
    if hasattr(os, "sched_setaffinity"):
        one, two = np.min([[on_cores(count) for count in (1, 2)] for _ in range(2)], axis=0)
        print(f"Two cores give jpalt {one[0] / two[0]:.2f} times one, and hand-derived C {one[1] / two[1]:.2f} times.")
    for samples in (10**5, 10**6, 10**7):
        cost, working = in_new_process(by_samples, samples)
        print(f"{samples:>10,} samples: {cost * 1e6:.2f} microseconds a fit, {working:,.0f} MB beyond input and output")
    for rows in (10**4, 10**5, 10**6):
        sample = MAIN._replace(plan=jp.Plan.step_stress(jp.Scheme([1] * rows), 2.0)).draw(None)
        cost = best_seconds({"fit": partial(jp.fit, MAIN.model, sample)})["fit"]
        print(f"{rows:>10,} rows in one sample: {cost:.3f} s, {cost / rows * 1e9:.0f} ns a row")


if __name__ == "__main__":
    main()
