"""What a paper's table says around its figures: its caption, its warnings, and why a figure is missing."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.tabular import listed
from jpalt.studies.summary.doubts import warnings_in
from jpalt.studies.tables.labels import MEANINGS, Labels

if TYPE_CHECKING:
    import pandas as pd

MANY = 0.05  # the share of a setting's replicates from which a figure bears a mark
DOMINATED = r"\dagger"
LEFT_OUT = r"\ddagger"
WARNED = r"\ast"
MARK_NOTES = {
    DOMINATED: "A few replicates dominate this mean, so neither it nor its error can be trusted.",
    LEFT_OUT: f"Over {MANY:.0%} of the replicates are left out.",
    WARNED: f"A warning in the notes concerns over {MANY:.0%} of the replicates, or an unknown number.",
}
# Figures that need no true value.
_WITHOUT_TRUTH = ("mean", "median", "mean_length", "median_length", "mean_lower", "mean_upper", "posterior_risk")


class Kind(NamedTuple):
    """One of a study's tables.

    Attributes:
        counter: The column of the summary that counts the replicates behind a figure.
        keys: The columns that a panel of rows has in common.
        result: What a replicate that is left out lacks.
    """

    name: str
    counter: str
    keys: tuple[str, ...]
    result: str

    def at_levels(self, levels: list[float]) -> str:
        """Such as "95% intervals"."""
        if self == TESTS:
            return f"tests at the {listed([percent(round(1 - level, 12)) for level in levels])} level"
        return f"{listed([percent(level) for level in levels])} intervals"


ESTIMATES = Kind(name="estimates", counter="estimates", keys=("target",), result="estimate")
INTERVALS = Kind(name="intervals", counter="intervals", keys=("target", "level"), result="interval")
TESTS = Kind(name="tests", counter="estimates", keys=("target", "level"), result="p-value")


def caption(kind: Kind, rows: pd.DataFrame, figures: list[str], labels: Labels, replicates: int) -> list[str]:
    """Its sentences. The column `group` of the rows names the method at the head of each one's column."""
    what = listed([MEANINGS.get(each, each.replace("_", " ").replace("bayes", "Bayes")) for each in figures])
    subject = "the estimators" if kind == ESTIMATES else kind.at_levels(sorted(rows["level"].dropna().unique()))
    said = [f"{what[0].upper()}{what[1:]} of {subject}, from {replicates:,} replicates."]
    if (rows["condition"] == "both_phases").any():
        least = int(rows["eligible"].min())
        said.append(f"Only those with a failure in both phases count, at least {least:,} in a setting.")
    lost = (rows["eligible"] - rows[kind.counter]).groupby(rows["group"], sort=False).max()
    if counts := [f"{int(most):,} ({labels.method(group)})" for group, most in lost.items() if most > 0]:
        said.append(f"Replicates with no {kind.result} are left out: in one setting at most {listed(counts)}.")
    else:
        said.append("No other is left out." if len(said) > 1 else "None is left out.")
    for figure, name in (("coverage", "a coverage"), ("rejection", "a rate")):
        if figure in figures and (errors := rows[f"{figure}_mcse"]).notna().any():
            said.append(f"The Monte Carlo error of {name} is at most {math.ceil(errors.max() * 1e4) / 1e4:.4f}.")
    if (rows["replicates"] == 0).any():
        said.append("Settings with no optimal change time were not run.")
    return said


def warning_notes(rows: pd.DataFrame, labels: Labels) -> list[str]:
    """A note for each kind of warning in the rows of a table, with the methods that it concerns."""
    notes = []
    for warned in warnings_in(rows):
        methods = "; ".join(map(labels.method, rows["group"][warned.rows].unique()))
        notes.append(f"Warning, in {warned.extent} ({methods}): {warned.sentence}")
    return notes


def is_much_warned(rows: pd.DataFrame) -> np.ndarray:
    """Whether some warning concerns many of each row's replicates."""
    few = MANY * rows["eligible"].to_numpy(float, na_value=0.0)
    return np.any([np.zeros(len(rows), bool), *(~(warned.counts <= few) for warned in warnings_in(rows))], axis=0)


def reasons_for_dashes(kind: Kind, figure: str, rows: pd.DataFrame) -> list[str]:
    """Why a column has no figure in some settings. A setting that the method has no row for is all NaN in `rows`."""
    lacking = rows[rows[figure].isna()]
    has_no_truth = lacking["bias"].isna() & (figure not in _WITHOUT_TRUTH)
    reasons = {
        "the method is not run for that target or setting": ~(lacking["replicates"] > 0),
        f"no replicate has such {'an' if kind.result[0] in 'aeiou' else 'a'} {kind.result}": lacking[kind.counter] == 0,
        "the target has no true value under the fitted model": has_no_truth,
    }
    chosen = np.select(list(reasons.values()), list(reasons), "that figure is not defined there")
    return list(dict.fromkeys(chosen.tolist()))
