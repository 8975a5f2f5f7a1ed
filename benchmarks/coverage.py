"""How often each kind of 95% interval holds the truth, on small designs from the source papers.

Run it as `python -m benchmarks.coverage`. It prints the table in docs/intervals.md.
"""

from __future__ import annotations

import warnings

import numpy as np

import jpalt as jp
from benchmarks.cases import FIFTEEN

REPLICATES, RESAMPLES, CALIBRATING = 2000, 1000, 199
BURR = {"shape": 1.4, "power": 0.9, "acceleration": 1.6}
HYBRID = jp.Scheme(FIFTEEN, time_limit=5)
ARM = jp.Scheme([1, 2, 0, 2, 1], group_size=5)
B10 = jp.Quantile(0.1)


def designs() -> dict[str, tuple[jp.Model, dict[str, float], jp.Plan]]:
    burr = jp.Model(jp.BurrXII)
    solar = jp.fit(jp.Model(jp.Weibull), jp.load_dataset("solar_lighting"))
    return {
        "GIED": (
            jp.Model(jp.GIED),
            {"shape": 0.4, "scale": 2.0, "acceleration": 2.0},
            jp.Plan.step_stress(jp.Scheme([4, 2, 4, 3, 2] * 2), 0.7),
        ),
        "Burr XII": (burr, BURR, jp.Plan.step_stress(HYBRID, jp.optimal_change_time(burr, BURR, HYBRID).change_time)),
        "Gompertz": (
            jp.Model(jp.Gompertz, "hazard"),
            {"shape": 1.0, "rate": 1.0, "acceleration": 1.25},
            jp.Plan.constant_stress(ARM, ARM),
        ),
        "Weibull": (solar.model, solar.params, solar.data.plan),
    }


def main() -> None:
    warnings.simplefilter("ignore", jp.JpaltWarning)
    print("| Design | With a maximum | Target | Wald | Log | Profile | Calibrated | Percentile | BCa | t |")
    print("|---|---|---|" + "---|" * 7)
    for name, (model, params, plan) in designs().items():
        fit = jp.fit(model, jp.simulate(model, params, plan, REPLICATES, seed=1))
        known = jp.fit(model, fit.data[0], fixed=params)
        targets = {"acceleration": "acceleration", model.parameters[1]: model.parameters[1], "B10": B10}
        resampled = iter(
            fit.bootstrap(RESAMPLES, seed=2).intervals(list(targets.values()), [0.95], ["percentile", "bca", "t"])
        )
        for label, target in targets.items():
            truth = known.interval(target).estimate
            intervals = [fit.interval(target, method=method) for method in ("wald", "log", "profile")]
            intervals.append(fit.interval(target, method="calibrated", resamples=CALIBRATING, seed=3))
            intervals += [next(resampled) for _ in range(3)]
            # A sample that has a maximum but no bound counts as a miss.
            shares = [np.mean(((each.lower <= truth) & (truth <= each.upper))[fit.converged]) for each in intervals]
            lead = f"{name} | {fit.converged.mean():.1%}" if label == "acceleration" else " | "
            print(f"| {lead} | {label} | " + " | ".join(f"{100 * share:.1f}" for share in shares) + " |", flush=True)


if __name__ == "__main__":
    main()
