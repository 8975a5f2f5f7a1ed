"""What each distance costs, and how often its fast search ends above the thorough one.

Run it as `python -m benchmarks.estimators`. It chose the constants of `likelihood.estimators.local_search.Tuning`.
"""

from __future__ import annotations

import argparse
import time

import numpy as np

import jpalt as jp

METHODS = ("least_squares", "weighted_least_squares", "cramer_von_mises", "anderson_darling")
# Each is a lifetime, its true values with the acceleration last, the removals and the change time.
DESIGNS = {
    "Weibull, 20 failures": (jp.Weibull, (1.5, 2.0, 2.0), [1] * 20, 1.0),
    "GIED, 10 failures": (jp.GIED, (0.4, 2.0, 2.0), [4, 2, 4, 3, 2] * 2, 0.7),
}
# Estimates that differ by less than this share are the same minimum.
SAME = 1e-4
WARM_UP = 64


def missed(fast: jp.Fit, thorough: jp.Fit) -> int:
    """How many estimates of the fast search the thorough one replaces or withdraws."""
    same = [np.isclose(fast.params[name], thorough.params[name], rtol=SAME, atol=0) for name in fast.params]
    return int(np.sum(fast.converged & ~np.all(same, 0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=20_000)
    samples = parser.parse_args().samples
    print("| Design | Method | Estimates | Not the lowest | CPU microseconds a sample |\n|---|---|---|---|---|")
    for name, (lifetime, values, removals, change_time) in DESIGNS.items():
        model = jp.Model(lifetime)
        plan = jp.Plan.step_stress(jp.Scheme(removals), change_time)
        data = jp.simulate(model, dict(zip(model.parameters, values, strict=True)), plan, replicates=samples, seed=1)
        for method in METHODS:
            jp.fit(model, data[:WARM_UP], method=method)
            start = time.process_time()
            fast = jp.fit(model, data, method=method)
            microseconds = 1e6 * (time.process_time() - start) / samples
            thorough = jp.fit(model, data, method=method, search="thorough")
            print(f"| {name} | {method} | {fast.converged.sum():,} | {missed(fast, thorough)} | {microseconds:.0f} |")


if __name__ == "__main__":
    main()
