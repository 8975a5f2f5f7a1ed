"""Shafay 2022: estimates and Wald intervals for the GIED under step stress and progressive censoring."""

import pandas as pd

import jpalt as jp
from experiments.running import Run

FIGURES = ("mean", "median", "mse", "mean_lower", "mean_upper", "mean_length", "median_length", "coverage")
# Table 7's point, with its rows for the shape and the scale exchanged.
PRINTED_POINT = {"shape": 0.3180, "scale": 1.5634, "acceleration": 1.7828}


def compute(run: Run) -> None:
    specification = run.specification("study", ("CS1", "CS4"))
    study = run.study("study", specification)
    run.keep("study", study.summary, *FIGURES, "truth", "no_failure_before", "dominated")
    run.keep("both_phases", study.summarise("both_phases"), *FIGURES, "dominated")

    model, data = jp.Model(jp.GIED), jp.load_dataset("shafay_example")
    rows = []
    for point, fixed in (("maximum", None), ("printed", PRINTED_POINT)):
        fit = jp.fit(model, data, fixed)
        for target in (*model.parameters, jp.Reliability(1.0), jp.Hazard(1.0)):
            found = fit.interval(target, method="wald")
            bounds = {} if fixed else {"lower": found.lower, "upper": found.upper}
            rows.append({"point": point, "target": found.target, "estimate": found.estimate, **bounds})
        rows.append({"point": point, "target": "log_likelihood", "estimate": fit.log_likelihood})
    run.save("example", pd.DataFrame(rows), digits=6)
