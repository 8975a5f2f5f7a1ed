"""The result page of Prakash 2018 (Gompertz)."""

from typing import Any

import pandas as pd

from experiments.pages import Page, Results, dots, legend, markdown, number, one, panels, span, where, with_error
from experiments.verdicts import (
    KINDS,
    Verdict,
    across,
    by_kind,
    by_target,
    claim,
    ranked,
    readings,
    rising,
    table,
)

TARGETS = ("shape", "rate", "acceleration")
PRIORS = (0.5, 1, 2.5)
SCHEMES = [f"{kind}-{failures}" for failures in (5, 10) for kind in KINDS]


def verdicts(results: Results) -> list[Verdict]:
    study, real, printed = by_kind(results["study"]), by_kind(results["real"]), results.printed
    fits, bayes = where(study, method="mle"), where(study, method="bayes")
    real_fits, real_bayes = where(real, method="mle"), where(real, method="bayes")
    estimates = pd.concat([fits.assign(data="simulated"), real_fits.assign(data="real")])
    why = "The printed estimates hardly move with the prior, whose mean grows fivefold."
    found = [table("Table 2: estimates", where(printed, table=2), readings(estimates, "mean", "median"), why)]
    risks = pd.concat(
        [
            readings(bayes, "bayes_risk", "posterior_risk").assign(data="simulated"),
            readings(real_bayes, "mean_risk", "median_risk").assign(data="real"),
        ]
    )
    for place, (loss, target) in enumerate(((a, b) for a in ("AlBayyati", "Linex") for b in TARGETS), 3):
        theirs, mine = where(printed, table=place), where(bayes[bayes["loss"].str.startswith(loss)], target=target)
        why = f"The printed risks are {span(theirs['printed'])}, and ours {span(mine['bayes_risk'])}."
        found.append(table(f"Table {place}: {loss} risk of the {target}", theirs, risks, why))

    def medians(axis: str, values: Any) -> pd.DataFrame:
        return across(fits, "median", axis, values, *({"target", "kind", "failures", "prior"} - {axis}))

    def risk(axis: str, values: Any, rows: pd.DataFrame = bayes) -> pd.DataFrame:
        return across(rows, "bayes_risk", axis, values, *({"target", "loss", "kind", "failures", "prior"} - {axis}))

    kinds, sizes = risk("kind", KINDS), medians("kind", KINDS)
    paired = real_bayes.merge(bayes, on=["scheme", "prior", "target", "loss"]).dropna(
        subset=["mean_risk", "bayes_risk"]
    )
    return [
        *found,
        claim("Estimates rise and then fall with the hyperparameters", ranked(medians("prior", PRIORS), 1, -1)),
        claim("Estimates rise with the number of failures", rising(medians("failures", (5, 10)))),
        claim(
            "Estimates are largest under FFPC, and least under TII", ranked(sizes, "FFPC", -1) & ranked(sizes, "TII", 0)
        ),
        claim("FFPC has the least risk", ranked(kinds, "FFPC", 0), by_target(kinds, 0)),
        claim("CS has the greatest risk", ranked(kinds, "CS", -1), by_target(kinds, -1)),
        claim(
            "TII has less risk than FFC at the largest prior",
            rising(risk("kind", ("TII", "FFC"), where(bayes, prior=2.5))),
        ),
        claim("Risk rises with the number of failures, as printed", rising(risk("failures", (5, 10))), "It falls."),
        claim("The LINEX risk rises with c", rising(risk("loss", ("Linex(0.5)", "Linex(1)")))),
        claim("Risk is smaller on the real data", paired["mean_risk"] < paired["bayes_risk"]),
    ]


def page(results: Results) -> Page:
    study, real, printed, fitted = results["study"], results["real"], results.printed, results["complete_fit"].iloc[0]

    def row(target: str, loss: str | None) -> list[Any]:
        def rows(frame: pd.DataFrame) -> pd.DataFrame:
            return where(frame, loss=loss) if loss else frame[frame["loss"].isna()]

        cells: list[Any] = [target, loss or "estimate (our median)"]
        for scheme in ("FFPC-10", "CS-10"):
            labels = {"scheme": scheme, "target": target}
            cells.append(one(rows(printed), **labels, prior=1, data="simulated")["printed"])
            cells.append(with_error(one(rows(study), **labels, prior=1), "bayes_risk" if loss else "median"))
        theirs = one(rows(printed), scheme="FFPC-10", target=target, data="real")
        ours = one(rows(real), scheme="FFPC-10", target=target, prior=theirs["prior"])
        return [*cells, theirs["printed"], with_error(ours, "mean_risk" if loss else "median")]

    figure, axes = panels(1, 3, 4)
    for axis, target in zip(axes, TARGETS, strict=True):
        cells = [{"scheme": scheme, "target": target, "loss": "Linex(0.5)", "prior": 1} for scheme in SCHEMES]
        series = {
            "printed": ([one(printed, **cell, data="simulated") for cell in cells], "printed"),
            "our Bayes risk": ([one(study, **cell) for cell in cells], "bayes_risk"),
            "our mean posterior risk": ([one(study, **cell) for cell in cells], "posterior_risk"),
        }
        dots(axis, SCHEMES, series, target)
        axis.set_yscale("log")
    figure.suptitle("Risk under Linex(0.5), with Gamma(1, 1) priors")
    legend(figure, axes[0])

    header = [
        "Target",
        "Quantity",
        "FFPC-10, printed",
        "Ours",
        "CS-10, printed",
        "Ours",
        "Real FFPC-10, printed",
        "Ours",
    ]
    losses = (None, "AlBayyati(0)", "AlBayyati(-2)", "Linex(0.5)")
    fits = where(study, method="mle", target="shape")
    values = {
        "replicates": f"{study['replicates'].max():,}",
        "tests": real["replicates"].max(),
        "no_maximum": f"{(fits['replicates'] - fits['converged']).sum():,} of {fits['replicates'].sum():,}",
        "comparison": markdown(header, [row(target, loss) for target in TARGETS for loss in losses]),
        **{name: number(fitted[name]) for name in ("shape", "rate", "distance", "p_value")},
    }
    return Page("Prakash 2018 (Gompertz)", verdicts(results), values, figure)
