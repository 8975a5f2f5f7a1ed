"""The result page of Prakash 2022."""

from typing import Any

import pandas as pd

from experiments.measures import LEVELS
from experiments.pages import Page, Results, dots, markdown, number, one, panels, span, where, with_error
from experiments.verdicts import (
    KINDS,
    Verdict,
    across,
    by_kind,
    claim,
    length_table,
    ranked,
    readings,
    rising,
    table,
    winners,
)

SETS = ("low", "middle", "high")
SCHEMES = [f"{kind}-{failures}" for failures in (10, 15) for kind in KINDS]
FUTURES = {"first": "failure(1 of failures)", "last": "failure(last of failures)"}
FORMS = {
    "predict_posterior": "Correct",
    "predict_independent": "Equation 25, on the joint posterior",
    "papers_scale": "Paper's, over the scale",
    "papers_shape": "Paper's, over the shape",
    "papers_acceleration": "Paper's, over the acceleration",
}
_LABELS = {"set", "kind", "failures", "acceleration", "prior", "target", "method", "level"}


def varied(rows: pd.DataFrame, figure: str, axis: str, values: Any = None) -> pd.DataFrame:
    values = sorted(rows[axis].unique()) if values is None else values
    return across(rows, figure, axis, values, *(_LABELS - {axis}) & set(rows))


def verdicts(results: Results) -> list[Verdict]:
    names = ("study", "split", "prediction_papers_form", "priors_papers_form", "real")
    study, split, bounds, priors, real = (by_kind(results[name]) for name in names)
    printed, plans = results.printed, pd.concat([study, split])

    def lengths(place: int, subject: str, ours: pd.DataFrame) -> Verdict:
        theirs = where(printed, table=place)
        ours = where(ours, method=list(theirs["method"].unique()), target=list(theirs["target"].unique()))
        return length_table(f"Table {place}: {subject}", theirs, ours, "method")

    usual = where(study, level=0.95)
    sweep = sorted({*usual["acceleration"], 1.4})
    estimates, widths = (varied(usual, figure, "kind", KINDS) for figure in ("median", "median_length"))
    predicted = where(bounds, method=["papers_scale", "papers_shape"])
    others = where(priors, method=["papers_scale", "papers_shape"], level=0.95)
    spread = varied(predicted, "median_length", "kind", KINDS)
    settings = others.assign(prior=others["set"] + " " + others["prior"].astype(str)).drop(columns="set")
    simulated = where(bounds, acceleration=1.4).merge(
        real, on=["scheme", "target", "method", "level"], suffixes=("", "_real")
    )
    sizes = where(usual, acceleration=1.4, target="scale").merge(
        real, on=["scheme", "target", "level"], suffixes=("", "_real")
    )
    return [
        table(
            "Table 2: estimates",
            where(printed, table=2),
            readings(plans, "mean", "median"),
            f"The printed values are {span(where(printed, table=2)['printed'])}, for true values of 1.4 to 5.02.",
        ),
        lengths(3, "approximate lengths", where(plans, acceleration=1.4)),
        lengths(4, "prediction, over the scale", bounds),
        lengths(5, "prediction, over the shape", bounds),
        lengths(6, "prediction, over the acceleration", bounds),
        lengths(7, "approximate lengths, real data", real),
        lengths(8, "prediction of the first failure, real data", real),
        lengths(9, "prediction of the last failure, real data", real),
        claim(
            "Estimates peak at an acceleration of 1.4",
            ranked(varied(usual, "median", "acceleration", sweep), 1.4, -1),
            "They follow the true values.",
        ),
        claim(
            "Estimates are largest under FFPC, and next under CS",
            ranked(estimates, "FFPC", -1) & ranked(estimates, "CS", -2),
        ),
        claim(
            "The scale's estimate rises with the pair of parameters",
            rising(varied(where(usual, target="scale"), "median", "set", SETS)),
        ),
        claim(
            "Estimates rise with the number of failures",
            rising(varied(usual, "median", "failures", (10, 15))),
            "Their upward bias shrinks.",
        ),
        claim(
            "Lengths rise with the level",
            rising(varied(pd.concat([study, predicted]).drop(columns="prior"), "median_length", "level", LEVELS)),
        ),
        claim(
            "Intervals lengthen with more failures",
            rising(varied(usual, "median_length", "failures", (10, 15))),
            "They shorten.",
        ),
        claim("Intervals are longest under FFPC", ranked(widths, "FFPC", -1), f"Longest: {winners(widths, -1)}."),
        claim("Intervals are shortest under CS", ranked(widths, "CS", 0), f"Shortest: {winners(widths, 0)}."),
        claim(
            "Interval lengths peak at an acceleration of 1.4",
            ranked(varied(usual, "median_length", "acceleration", sweep), 1.4, -1),
        ),
        claim("Prediction bounds are widest under FFPC", ranked(spread, "FFPC", -1), f"Widest: {winners(spread, -1)}."),
        claim(
            "Prediction bounds are widest at prior 1.25 and the middle pair",
            ranked(varied(settings, "median_length", "prior"), "middle 1.25", -1),
        ),
        claim(
            "Prediction bounds are wider on the real data",
            simulated["median_length_real"] > simulated["median_length"],
            "The units of time differ.",
        ),
        claim("The scale's estimate is smaller on the real data", sizes["median_real"] < sizes["median"]),
    ]


def page(results: Results) -> Page:
    study, real, printed, fitted = results["study"], results["real"], results.printed, results["complete_fit"].iloc[0]
    bounds = pd.concat([results["prediction"], results["prediction_papers_form"]])
    joint = where(results["priors"], method="predict_independent", prior=1.25)
    usual = {"set": "middle", "acceleration": 1.4}

    def scheme_row(scheme: str) -> list[Any]:
        labels = {**usual, "scheme": scheme, "target": "scale", "level": 0.95}
        ours, factor = one(study, **labels), one(study, **labels | {"target": "acceleration"})
        estimates = [one(printed, **labels, table=2)["printed"], with_error(ours, "mean")]
        theirs = one(printed, **labels, table=3)["printed"]
        lengths = [theirs if theirs > 0 else "", with_error(ours, "median_length"), with_error(ours, "coverage")]
        return [
            scheme,
            number(ours["change_time"]),
            *estimates,
            *lengths,
            with_error(factor, "median_length"),
            with_error(factor, "coverage"),
        ]

    def form_row(future: str, method: str) -> list[Any]:
        labels = {"scheme": "FFPC-10", "target": FUTURES[future], "method": method, "level": 0.95}
        ours, theirs = one(pd.concat([bounds, joint]), **usual, **labels), one(printed, **usual, **labels)["printed"]
        measured = one(real, **labels)
        cells = [with_error(ours, "median_length"), with_error(ours, "coverage")]
        return [
            future,
            FORMS[method],
            theirs if theirs > 0 else "",
            *cells,
            with_error(measured, "median_length").replace("none", ""),
        ]

    figure, axes = panels(1, 3, 4.6)
    cells = [{**usual, "scheme": scheme, "target": "scale", "level": 0.95} for scheme in SCHEMES]
    series = {
        "printed": ([one(printed, **cell, table=2) for cell in cells], "printed"),
        "our mean": ([one(study, **cell) for cell in cells], "mean"),
    }
    dots(axes[0], SCHEMES, series, "Estimate of the scale")
    axes[0].axhline(3.5, color="grey", ls="--", label="true value")
    axes[0].legend(fontsize=8, loc="center")
    for axis, (future, target) in zip(axes[1:], FUTURES.items(), strict=True):
        cells = [{**usual, "scheme": scheme, "target": target, "level": 0.95} for scheme in SCHEMES]
        shown = ("predict_posterior", "papers_scale", "papers_shape")
        series = {FORMS[each]: ([one(bounds, **cell, method=each) for cell in cells], "coverage") for each in shown}
        dots(axis, SCHEMES, series, f"Coverage of 95% bounds on the {future} failure")
        axis.axhline(0.95, color="grey", ls="--")
        axis.set_ylim(0, 1.02)
    axes[1].legend(fontsize=8, loc="lower left")
    figure.suptitle("Scale 3.5, shape 3.67, acceleration 1.4")

    header = ["Scheme", "Change time", "Scale, printed", "Our mean", "Length, printed", "Our median", "Coverage"]
    correct = where(bounds, method="predict_posterior", level=0.95)
    values = {
        **{name: f"{results[name]['replicates'].max():,}" for name in ("study", "real")},
        "schemes": markdown([*header, "Acceleration: median length", "Coverage"], map(scheme_row, SCHEMES[:5])),
        "forms": markdown(
            ["Failure", "Form", "Printed length", "Median length", "Coverage", "Median length, real data"],
            [form_row(future, method) for future in FUTURES for method in FORMS],
        ),
        "coverage": span(correct["coverage"]),
        "proper": span(100 * correct["intervals"] / correct["replicates"]),
        **{name: number(fitted[name]) for name in ("shape", "scale")},
    }
    return Page("Prakash 2022", verdicts(results), values, figure)
