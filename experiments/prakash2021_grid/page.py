"""The result page of the whole grid of Prakash 2021."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from experiments.pages import Page, Results, machines, markdown, number, panels, span, with_error
from experiments.verdicts import DIFFERS, REPRODUCED, Verdict

CLAIMED = pd.Series({"shape": 1.4, "power": 0.9, "acceleration": 1.6})
PARAMETERS = list(CLAIMED.index)
# Table 1, for 10 failures, the time limit 5 and the level 95%.
PRINTED = {"shape": 2.5302, "power": 2.8064, "acceleration": 2.6927}


def true_spread(grid: pd.DataFrame) -> Any:
    """The distance between the 2.5% and 97.5% lives: the paper's prediction length over the acceleration."""
    lower, upper = ((survival ** (-1 / grid["shape"]) - 1) ** (1 / grid["power"]) for survival in (0.975, 0.025))
    return upper - lower


def maps(grid: pd.DataFrame, claimed: Any) -> Any:
    figure, axes = panels(4, 3, 2.7)
    for row, (held, across) in enumerate((("acceleration", "shape"), ("shape", "acceleration"))):
        plane = grid[grid[held] == claimed[held]]
        for column, target in enumerate(PARAMETERS):
            for offset, name in ((0, "median_length"), (2, "coverage")):
                axis, values = (
                    axes[row + offset, column],
                    plane.pivot(index="power", columns=across, values=f"{target}_{name}"),
                )
                style = {"cmap": "RdBu", "vmin": 0.85, "vmax": 1.05} if offset else {"norm": LogNorm()}
                mesh = axis.pcolormesh(values.columns, values.index, values, **style)
                bar = figure.colorbar(mesh, ax=axis, extend="min" if offset else "neither")
                if offset:
                    bar.ax.set_ylim(0.85, 1)
                else:
                    bar.locator, bar.formatter = LogLocator(subs=(1, 1.5, 2, 3, 5, 7)), FormatStrFormatter("%g")
                    bar.ax.yaxis.set_minor_formatter(NullFormatter())
                axis.plot(CLAIMED[across], CLAIMED["power"], "X", color="white", markeredgecolor="black", markersize=9)
                axis.set(xlabel=f"true {across}, at {held} {claimed[held]:g}", ylabel="true power")
                axis.set_title(f"{target}: {name.replace('_', ' ')}", fontsize=10)
    figure.suptitle("95% log intervals. The cross is where lengths are said to peak")
    return figure


def page(results: Results) -> Page:
    grid, timing = results["study"], results["timings"]
    claimed = grid.loc[((grid[PARAMETERS] - CLAIMED) ** 2).sum(axis=1).idxmin()]
    lengths = {f"The {name}'s interval": grid[f"{name}_median_length"] for name in PARAMETERS}
    verdicts, rows = [], []
    for subject, length in (lengths | {"The prediction bound": true_spread(grid)}).items():
        place, peak = int((length > length[claimed.name]).sum()) + 1, grid.loc[length.idxmax(), PARAMETERS]
        at = (
            f"({', '.join(f'{each:g}' for each in peak)})"
            if subject in lengths
            else f"({peak['shape']:g}, {peak['power']:g}, any)"
        )
        evidence = f"It ranks {place:,} of {len(grid):,} there. The longest is {number(length.max())}, at {at}."
        verdicts.append(
            Verdict(f"{subject} is longest at (1.4, 0.9, 1.6)", REPRODUCED if place == 1 else DIFFERS, evidence)
        )
    for name in PARAMETERS:
        coverage = claimed[f"{name}_coverage"]
        error = {"coverage": coverage, "coverage_mcse": np.sqrt(coverage * (1 - coverage) / claimed["converged"])}
        there = [with_error(claimed, f"{name}_median_length"), with_error(error, "coverage")]
        rows.append([name, PRINTED[name], *there, span(grid[f"{name}_median_length"]), span(grid[f"{name}_coverage"])])
    header = [
        "Interval for",
        "Printed",
        "Median length there",
        "Coverage there",
        "Median lengths, whole grid",
        "Coverages",
    ]
    values = {
        "cells": f"{len(grid):,}",
        "replicates": f"{grid['replicates'].max():,}",
        "fits": f"{grid['replicates'].sum():,}",
        "no_maximum": f"{1 - grid['converged'].sum() / grid['replicates'].sum():.2%}",
        "change_times": span(grid["change_time"]),
        "comparison": markdown(header, rows),
        "cpu": f"{timing['cpu_seconds'].sum():,.0f}",
        "machine": machines(timing),
    }
    return Page("Prakash 2021, the whole grid", verdicts, values, maps(grid, claimed))
