"""How often a study's summary calls the mean of some estimates dominated, where the right answer is known.

    python -m benchmarks.heavy_tails [--cells 400]

Each cell draws its estimates from one distribution. Under a light tail a flag is a false alarm. Under a tail without a
variance, a cell that is not flagged is a miss. In brackets: cells in which one replicate has no estimate.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jpalt.studies.summary.record import Record, Row
from jpalt.studies.summary.summaries import is_flagged, summarise

REPLICATES = (50, 200, 1000, 10_000)


class Case(NamedTuple):
    draw: Callable[[np.random.Generator, int], np.ndarray]
    is_heavy: bool = False
    is_probability: bool = False


CASES = {
    "Normal": Case(lambda random, count: random.normal(size=count)),
    "A probability, Beta(20, 17)": Case(lambda random, count: random.beta(20, 17, count), is_probability=True),
    "A probability, Beta(20, 1)": Case(lambda random, count: random.beta(20, 1, count), is_probability=True),
    "A rate from 20 failures": Case(lambda random, count: 1 / random.gamma(20, size=count)),
    "Pareto, shape 0.5": Case(lambda random, count: random.pareto(2, count), is_heavy=True),
    "A rate from 2 failures": Case(lambda random, count: 1 / random.gamma(2, size=count), is_heavy=True),
    "Cauchy": Case(lambda random, count: random.standard_cauchy(count), is_heavy=True),
    "A small probability, Pareto / 1e6": Case(
        lambda random, count: np.minimum(random.pareto(1.5, count) / 1e6, 1), is_heavy=True, is_probability=True
    ),
}


def share_wrong(case: Case, replicates: int, cells: int, has_gap: bool) -> float:
    """The share of the cells with a false alarm, or with a miss."""
    random = np.random.default_rng(replicates)
    row = Row(target="x", method="any", estimator="any", is_probability=case.is_probability)
    ones = np.ones(replicates)
    shared = {"replicate": ones, "failed_before": ones, "failed_after": ones, row.truth: 0 * ones}
    wrong = 0
    for _ in range(cells):
        estimates = case.draw(random, replicates)
        if has_gap:
            estimates[0] = np.nan
        (summary,) = summarise(Record(columns=shared | {row.estimate: estimates}, rows=[row], drawn=False), "none")
        wrong += is_flagged("bias", summary["dominated"]) != case.is_heavy
    return wrong / cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=400)
    cells = parser.parse_args().cells
    print("| Estimates | Fault | " + " | ".join(f"{count:,}" for count in REPLICATES) + " |")
    print("|---|---|" + "---:|" * len(REPLICATES))
    for name, case in CASES.items():
        shares = [[share_wrong(case, count, cells, has_gap) for has_gap in (False, True)] for count in REPLICATES]
        figures = " | ".join(f"{whole:.0%} ({with_gap:.0%})" for whole, with_gap in shares)
        print(f"| {name} | {'Miss' if case.is_heavy else 'False alarm'} | {figures} |")


if __name__ == "__main__":
    main()
