"""Prakash 2018: Bayes risks for the GIED under step stress and five kinds of censoring."""

from typing import Any

import pandas as pd

import jpalt as jp
from experiments.measures import TOLERANCE, complete_fit, risk_rows
from experiments.plans import with_printed_split
from experiments.real_tests import step_stress_tests
from experiments.running import Rows, Run, scheme_of, seed_of

MODEL = jp.Model(jp.GIED)
QUICK_SCHEMES = ("FFPC-10", "CS-10")
REAL_TESTS, REAL_ACCELERATION = 200, 1.25


def compute(run: Run) -> None:
    specification = run.specification("study", QUICK_SCHEMES)
    outer, priors, sweep = (
        run.study(name, run.specification(name, QUICK_SCHEMES)).summary for name in ("study", "priors", "accelerations")
    )
    middle = priors[priors["prior"].isin(outer["prior"]) & priors["loss"].isin(outer["loss"])]
    run.keep("study", pd.concat([outer, middle]), "risk", "posterior_risk", "dominated")
    run.keep("priors", priors, "risk")
    run.keep("accelerations", sweep, "risk")

    split = specification | {"params": {"acceleration": 1.25}}
    run.keep("split", run.study("split", with_printed_split(split)).summary, "risk", "posterior_risk")

    schemes = pd.DataFrame({"scheme": list(specification["schemes"])})
    plans = []
    for name, pair in specification["sets"].items():
        for _, cell in schemes.iterrows():
            best = jp.optimal_change_time(MODEL, pair | {"acceleration": 1.25}, scheme_of(specification, cell))
            plans.append({"set": name, **cell, "change_time": best.change_time, "before": best.expected_failures.use})
    run.save("plans", pd.DataFrame(plans))

    lives, fitted = complete_fit(run, jp.GIED, "insulating_fluid")
    truth = {**fitted, "acceleration": REAL_ACCELERATION}

    def real(cell: Any, count: int) -> Rows:
        scheme, seed = scheme_of(specification, cell), seed_of(specification, cell["scheme"])
        change_time = jp.optimal_change_time(MODEL, truth, scheme).change_time
        (data,) = step_stress_tests(lives, scheme, change_time, REAL_ACCELERATION, count, seed)
        posterior = jp.posterior(MODEL, data, specification["priors"]["1.25"], tolerance=TOLERANCE)
        return [{"change_time": change_time} | row for row in risk_rows(posterior, specification["bayes"]["losses"])]

    run.tabulate("real", schemes, real, REAL_TESTS)
