"""The result page of Prakash 2021."""

from typing import Any

import pandas as pd

from experiments.measures import LEVELS
from experiments.pages import Page, Results, dots, legend, markdown, number, one, panels, span, where, with_error
from experiments.verdicts import Verdict, across, claim, falling, length_table, ranked, rising, table

PARAMETERS = ("shape", "power", "acceleration")
SETS = ("low", "middle", "high")
SCHEMES = ("m10", "m15-I", "m15-II", "m20")
INTERVALS = {"log": "approximate", "bootstrap": "bootstrap", "prediction": "prediction"}
SUBJECTS = (*(f"{name} lengths" for name in INTERVALS.values()), "progressive censoring", "Type-I censoring")
PRINTED_FIT = pd.DataFrame({"figure": ["distance", "classical_p_value"], "printed": [0.1440, 0.2724]})
_LABELS = {"set", "scheme", "time_limit", "parameter", "interval", "level"}


def labelled(rows: pd.DataFrame) -> pd.DataFrame:
    """Adds the labels of the printed tables: the kind of interval, and the parameter that it is listed under."""
    kind, suffix = (rows["method"].str.partition("_")[place] for place in (0, 2))
    interval = kind.replace({"papers": "prediction", "predict": "correct"})
    parameter = suffix.where(kind == "papers", rows["target"])
    return rows.assign(interval=interval, parameter=parameter, time_limit=rows["time_limit"].fillna(0))


def simulated(results: Results) -> pd.DataFrame:
    names = ("study", "bootstrap", "prediction", "prediction_papers_form")
    return labelled(pd.concat([results[name] for name in names], ignore_index=True))


def varied(rows: pd.DataFrame, axis: str, values: Any, figure: str = "median_length") -> pd.DataFrame:
    return across(rows, figure, axis, values, *(_LABELS - {axis}))


def verdicts(results: Results) -> list[Verdict]:
    study, real = (where(each, interval=list(INTERVALS)) for each in (simulated(results), labelled(results["real"])))
    printed, found = results.printed, []
    for place in range(1, 11):
        theirs, ours = where(printed, table=place), study if place <= 5 else real
        if place % 5 == 0:
            # Both readings of "Type-I with m = 15": no removals at all, or the printed removals with each limit.
            plain = [where(ours, set="type-I").assign(scheme=scheme) for scheme in SCHEMES[1:3]]
            ours = pd.concat([*plain, where(ours, set=["middle", "other-limits"]).assign(set="type-I")])
        ours = where(ours, set=list(theirs["set"].unique()), interval=list(theirs["interval"].unique()))
        subject = f"Table {place}: {SUBJECTS[(place - 1) % 5]}{', real data' * (place > 5)}"
        found.append(length_table(subject, theirs, ours, "interval"))
    found.append(
        table(
            "The fit to the poison data",
            PRINTED_FIT,
            results["complete_fit"].melt(var_name="figure", value_name="ours"),
        )
    )

    # The paper's bounds over the acceleration are the same for every test, so they cannot rank tests.
    from_data = study[(study["interval"] != "prediction") | (study["parameter"] != "acceleration")]
    hybrid = where(from_data, set=SETS)
    middle = where(from_data, set="middle")

    def against(name: str, *labels: str) -> Any:
        pairs = middle.merge(where(from_data, set=name), on=["parameter", "interval", "level", *labels])
        return pairs["median_length_x"] > pairs["median_length_y"]

    peaks = varied(where(study, set=SETS), "set", SETS)
    fewer, most = where(hybrid, scheme=SCHEMES[:3]), where(hybrid, scheme="m20")
    order = [
        *rising(varied(fewer, "interval", ("log", "bootstrap"))),
        *falling(varied(most, "interval", ("log", "bootstrap"))),
    ]
    paired = where(study, set=SETS).merge(real, on=list(_LABELS))
    return [
        *found,
        claim("Lengths rise with the level", rising(varied(study, "level", LEVELS))),
        claim("Lengths fall with more failures", falling(varied(hybrid, "scheme", ("m10", "m15-II", "m20")))),
        claim("The first pattern for 15 failures gives longer bounds", falling(varied(hybrid, "scheme", SCHEMES[1:3]))),
        claim(
            "The earlier time limit gives longer bounds",
            falling(varied(hybrid, "time_limit", (5, 9))),
            "At the middle and high settings few tests reach either limit, and chance decides.",
        ),
        claim(
            "Lengths peak at the middle setting",
            ranked(peaks, "middle", -1),
            "See also [the whole grid](../prakash2021_grid/README.md).",
        ),
        claim(
            "Prediction bounds are the widest",
            ranked(varied(where(study, set=SETS), "interval", INTERVALS), "prediction", -1),
            "They bound a time, and the others a parameter.",
        ),
        claim("Bootstrap lengths exceed approximate ones, except at 20 failures", order),
        claim(
            "Hybrid censoring gives longer bounds than progressive",
            against("progressive", "scheme"),
            "The two are the same unless the limit is reached.",
        ),
        claim(
            "Hybrid censoring gives longer bounds than Type-I",
            against("type-I", "time_limit"),
            "Type-I sees more failures.",
        ),
        claim("Bounds are longer on the real data", paired["median_length_y"] > paired["median_length_x"]),
    ]


def page(results: Results) -> Page:
    study, real, printed = simulated(results), labelled(results["real"]), results.printed
    usual, fitted = {"scheme": "m10", "time_limit": 5, "level": 0.95}, results["complete_fit"].iloc[0]

    def row(interval: str, parameter: str, name: str) -> list[Any]:
        labels = {**usual, "set": "middle", "interval": interval, "parameter": parameter}
        ours, theirs = one(study, **labels), list(where(printed, **labels)["printed"]) or ["", ""]
        figures = [with_error(ours, figure) for figure in ("mean_length", "median_length", "coverage")]
        return [name, theirs[0], *figures, theirs[1], with_error(one(real, **labels), "median_length")]

    rows = [
        row(kind, each, f"{INTERVALS[kind].capitalize()}: {each}")
        for kind in ("log", "bootstrap")
        for each in PARAMETERS
    ]
    rows += [row("prediction", each, f"Prediction, paper's, over the {each}") for each in PARAMETERS]
    rows.append(row("correct", "failure(1 of 1)", "Prediction, correct"))

    figure, axes = panels(2, 3)
    cells, ticks = (
        [(name, level) for name in SETS for level in LEVELS],
        [f"{s} {level:.0%}" for s in SETS for level in LEVELS],
    )
    for column, (interval, word) in enumerate(INTERVALS.items()):

        def pick(frame: pd.DataFrame, kind: str = interval, parameter: str = "shape") -> list[Any]:
            return [
                one(frame, **usual | {"level": level}, set=name, interval=kind, parameter=parameter)
                for name, level in cells
            ]

        ours = {"ours, in the paper's form": pick(study)}
        if interval == "prediction":
            ours["correct prediction"] = pick(study, "correct", "failure(1 of 1)")
        lengths = {name: (each, "median_length") for name, each in ours.items()}
        dots(
            axes[0, column],
            ticks,
            {"printed": (pick(printed[printed["table"] <= 3]), "printed"), **lengths},
            f"{word}: median length",
        )
        axes[0, column].set_yscale("log")
        dots(axes[1, column], ticks, {name: (each, "coverage") for name, each in ours.items()}, f"{word}: coverage")
        axes[1, column].plot([level for _, level in cells], "_", color="grey", markersize=16)
    figure.suptitle("Rows listed under the shape: 10 failures, time limit 5. Grey marks are the nominal levels")
    legend(figure, axes[0, 2])

    header = [
        "95% bounds",
        "Printed",
        "Mean length",
        "Median length",
        "Coverage",
        "Real data, printed",
        "Median length",
    ]
    resampled, exact = (
        where(study, interval="bootstrap", level=0.95),
        where(study, interval="prediction", parameter="acceleration"),
    )
    first = where(study, **usual, interval="log", parameter="shape", set=SETS)
    chains = one(results["metropolis"], **usual)
    values = {
        "chain_length": with_error(chains, "median_length"),
        "chain_coverage": with_error(chains, "coverage"),
        **{name: f"{results[name]['replicates'].max():,}" for name in ("study", "real")},
        "bounded": span(100 * study["intervals"] / study["replicates"]),
        "comparison": markdown(header, rows),
        "change_times": ", ".join(map(number, first["change_time"])),
        "unreliable": f"{resampled['unreliable'].sum() / resampled['intervals'].sum():.0%}",
        "true_spread": number(one(exact, **usual, set="low")["median_length"]),
        "coverage": span(where(study, interval="correct", level=0.95)["coverage"]),
        **{name: number(fitted[name], 4) for name in ("shape", "power", "distance", "classical_p_value")},
        "p_value": number(fitted["p_value"], 1),
    }
    return Page("Prakash 2021", verdicts(results), values, figure)
