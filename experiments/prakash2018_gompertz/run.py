"""Prakash 2018: Bayes risks for the Gompertz distribution under constant stress and five kinds of censoring."""

from typing import Any

import numpy as np

import jpalt as jp
from experiments.measures import TOLERANCE, complete_fit, figures, risk_rows
from experiments.real_tests import failure_times
from experiments.running import Rows, Run, scheme_of, seed_of

MODEL = jp.Model(jp.Gompertz, effect="hazard")
REAL_TESTS = 200


def compute(run: Run) -> None:
    specification = run.specification("study", ("FFPC-5", "CS-5"))
    study = run.study("study", specification)
    run.keep("study", study.summary, "mean", "median", "bayes_risk", "posterior_risk", "dominated")

    lives, fitted = complete_fit(run, jp.Gompertz, "cancer_survival")

    def real(cell: Any, count: int) -> Rows:
        def stressed(life: Any) -> Any:
            """The time by which the accelerated arm has met this life's cumulative hazard."""
            return np.log1p(np.expm1(fitted["shape"] * life) / cell["acceleration"]) / fitted["shape"]

        scheme = scheme_of(specification, cell)
        arms = [
            failure_times(lives, scheme, on_test, count, seed_of(specification, cell["scheme"], arm))
            for arm, on_test in (("use", np.asarray), ("accelerated", stressed))
        ]
        data = jp.Plan.constant_stress(scheme, scheme).observe(*arms)
        fit, posterior = (
            jp.fit(MODEL, data),
            jp.posterior(MODEL, data, specification["priors"][cell["prior"]], tolerance=TOLERANCE),
        )
        counts = {"method": "mle", "replicates": count, "estimates": fit.converged.sum()}
        rows = [{"target": name, **counts, **figures("", values)} for name, values in fit.params.items()]
        return rows + risk_rows(posterior, specification["bayes"]["losses"])

    run.tabulate("real", study.cells[["scheme", "prior", "acceleration"]], real, REAL_TESTS)
