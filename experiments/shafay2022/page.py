"""The result page of Shafay 2022."""

from typing import Any

import pandas as pd

from experiments.pages import Page, Results, dots, legend, markdown, number, one, panels, span, where, with_error
from experiments.verdicts import DIFFERS, INCONSISTENT, MOST, Verdict, across, claim, falling, readings, rising, table

TARGETS = ("shape", "scale", "acceleration", "reliability(1)", "hazard(1)")
SCHEMES = [f"CS{place}" for place in range(1, 9)]
MORE_UNITS = (["CS1", "CS4"], ["CS2", "CS5"], ["CS3", "CS6", "CS7"])
MORE_FAILURES = (["CS1", "CS2", "CS3"], ["CS4", "CS5", "CS6"], ["CS7", "CS8"])
# The figures of ours that each printed column is held against.
READINGS = {
    "mean": ("mean", "median"),
    "mse": ("mse",),
    "mean_lower": ("mean_lower",),
    "mean_upper": ("mean_upper",),
    "mean_length": ("mean_length", "median_length"),
}
EXCHANGED = {"shape": "scale", "scale": "shape"}


def verdicts(results: Results) -> list[Verdict]:
    study, both, printed = results["study"], results["both_phases"], results.printed
    every = pd.concat([study, both])
    ours = pd.concat([readings(every, *figures).assign(figure=name) for name, figures in READINGS.items()])
    found = []
    for place, target in enumerate(TARGETS, 2):
        theirs, mine = where(printed, table=place, figure="mse")["printed"], where(both, target=target)["mse"]
        why = f"The printed MSEs are {span(theirs)}; ours, with a failure in both phases, are {span(mine)}."
        found.append(table(f"Table {place}: {target}", where(printed, table=place), ours, why))

    example = where(results["example"], point="maximum").eval("length = upper - lower")
    ours = pd.concat([readings(example, each).assign(figure=each) for each in ("estimate", "lower", "upper", "length")])
    theirs = where(printed, table=7).replace({"target": EXCHANGED})
    worked = table("Table 7: the worked example", theirs, ours)
    reached = where(results["example"], target="log_likelihood").set_index("point")["estimate"]
    if worked.verdict == DIFFERS and reached["printed"] < reached["maximum"]:
        why = "The printed point is not the maximum of the likelihood of the printed data."
        worked = Verdict(worked.subject, INCONSISTENT, f"{worked.evidence} {why}")
    found.append(worked)

    def falls(series: tuple[list[str], ...]) -> list[bool]:
        tables = [across(both, f, "scheme", s, "target", "change_time") for f in ("mse", "mean_length") for s in series]
        return [holds for wide in tables for holds in falling(wide)]

    earlier = rising(across(both, "mse", "change_time", [0.7, 1.0], "target", "scheme"))
    inside = study.dropna(subset=["mean_lower", "mean_upper"])
    return [
        *found,
        claim(
            "MSE and width fall as units are added, in all cases",
            falls(MORE_UNITS),
            "The number of failures is held fixed.",
        ),
        claim("MSE and width fall as failures are added, in most cases", falls(MORE_FAILURES), share=MOST),
        claim("The earlier change gives the smaller MSE, in most cases", earlier, share=MOST),
        claim(
            "The intervals include the estimate",
            (inside["mean_lower"] <= inside["mean"]) & (inside["mean"] <= inside["mean_upper"]),
            "A Wald interval is centred on it.",
        ),
    ]


def page(results: Results) -> Page:
    study, both, printed, example = results["study"], results["both_phases"], results.printed, results["example"]

    def row(scheme: str, target: str) -> list[Any]:
        cell = {"scheme": scheme, "change_time": 1.0, "target": target}
        ours, theirs = one(study, **cell), lambda figure: one(printed, **cell, figure=figure)["printed"]
        estimates = [theirs("mean"), with_error(ours, "mean"), with_error(ours, "median")]
        widths = [theirs("mean_length"), with_error(ours, "median_length"), with_error(ours, "coverage")]
        return [scheme, target, *estimates, theirs("mse"), with_error(one(both, **cell), "mse"), *widths]

    def worked(target: str) -> list[Any]:
        theirs = where(printed, table=7, target=EXCHANGED.get(target, target)).set_index("figure")["printed"]
        ours = one(example, point="maximum", target=target)
        shown = [f"{each['estimate']:.4f} ({each['lower']:.4f}, {each['upper']:.4f})" for each in (theirs, ours)]
        return [target, shown[0], f"{one(example, point='printed', target=target)['estimate']:.4f}", shown[1]]

    figure, axes = panels(2, 5)
    for column, target in enumerate(TARGETS):
        cells = [{"scheme": scheme, "change_time": 1.0, "target": target} for scheme in SCHEMES]
        for axis, name, word in zip(axes[:, column], ("", "_length"), ("estimate", "95% width"), strict=True):
            series = {
                "printed mean": ([one(printed, **cell, figure=f"mean{name}") for cell in cells], "printed"),
                "our median": ([one(study, **cell) for cell in cells], f"median{name}"),
            }
            dots(axis, SCHEMES, series, f"{target}: {word}")
        axes[0, column].axhline(where(study, target=target)["truth"].iloc[0], color="grey", ls="--", label="true value")
    figure.suptitle("Change at time 1")
    legend(figure, axes[0, 0])

    first, heights = one(study, scheme="CS1", change_time=0.7, target="shape"), where(example, target="log_likelihood")
    header = ["Scheme", "Target", "Printed mean", "Mean", "Median", "Printed MSE", "MSE, both phases"]
    values = {
        "replicates": f"{first['replicates']:,}",
        "empty": first["no_failure_before"],
        "no_maximum": first["replicates"] - first["converged"],
        "coverage": span(study["coverage"]),
        "comparison": markdown(
            [*header, "Printed width", "Median width", "Coverage"],
            [row(scheme, target) for scheme in ("CS1", "CS8") for target in TARGETS],
        ),
        "example": markdown(["Target", "Printed", "At the printed point", "At the maximum"], map(worked, TARGETS)),
        **{point: number(one(heights, point=point)["estimate"], 6) for point in ("printed", "maximum")},
    }
    return Page("Shafay 2022", verdicts(results), values, figure)
