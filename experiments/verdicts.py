"""The rules that turn summaries into verdicts. experiments/README.md states them for readers."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

REPRODUCED, DIFFERS, INCONSISTENT = "reproduced", "differs", "inconsistent"
PARTLY_DEFINED, NOT_DEFINED, NOT_RUN = "partly defined", "not defined", "not run"
# A log interval is 2 sinh(z se) times the estimate in length, and sinh is convex.
LEAST_RATIO = NormalDist().inv_cdf(0.995) / NormalDist().inv_cdf(0.95)
CLOSE, ENOUGH, MOST = 0.1, 0.8, 0.5
KINDS = ("FFPC", "PC", "FFC", "TII", "CS")


class Verdict(NamedTuple):
    subject: str
    verdict: str
    evidence: str


def readings(summary: pd.DataFrame, *figures: str) -> pd.DataFrame:
    """A row for each figure that a printed value might stand for, in the column `ours`."""
    return pd.concat([summary.assign(ours=summary.get(figure, np.nan)) for figure in figures])


def table(subject: str, printed: pd.DataFrame, ours: pd.DataFrame, why: str = "") -> Verdict:
    """A printed value agrees if it is close to any of our readings of it. They are matched on their shared labels."""
    labels = [name for name in printed if name in ours and printed[name].notna().all()]
    pairs = printed.reset_index().merge(ours[[*labels, "ours"]], on=labels)
    if pairs.empty:
        return Verdict(subject, NOT_RUN, "")
    pairs["close"] = np.isfinite(pairs["ours"]) & (abs(pairs["printed"] - pairs["ours"]) <= CLOSE * abs(pairs["ours"]))
    values = pairs.groupby("index").agg(close=("close", "any"), exists=("ours", "count"))
    defined, close = int((values["exists"] > 0).sum()), int(values["close"].sum())
    if not defined:
        return Verdict(subject, NOT_DEFINED, f"None of the {len(values)} values has an estimator. {why}".strip())
    evidence = f"{close} of {defined} values agree"
    evidence += f"; {len(values) - defined} more have no estimator." if defined < len(values) else "."
    if close >= ENOUGH * defined:
        return Verdict(subject, REPRODUCED, evidence)
    return Verdict(subject, PARTLY_DEFINED if defined < len(values) else DIFFERS, f"{evidence} {why}".strip())


def length_table(subject: str, printed: pd.DataFrame, ours: pd.DataFrame, kind: str) -> Verdict:
    """A table of lengths, whose log intervals are also held against each other. The column `kind` names them."""
    found = table(subject, printed, readings(ours, "mean_length", "median_length"), _level_ratios(printed, ours))
    ratios = _ratios(printed[printed[kind] == "log"], "printed")
    if found.verdict != DIFFERS or ratios.empty or ratios.max() >= (1 - CLOSE) * LEAST_RATIO:
        return found
    why = f"Its log intervals need a ratio of {LEAST_RATIO:.3f} or more, and none has over {ratios.max():.2f}."
    return Verdict(subject, INCONSISTENT, f"{found.evidence} {why}")


def claim(subject: str, holds: Any, why: str = "", share: float = ENOUGH) -> Verdict:
    """A claim is reproduced if it holds in enough of the comparisons that it covers."""
    holds = np.asarray(holds, bool)
    if not holds.size:
        return Verdict(subject, NOT_RUN, "")
    verdict = REPRODUCED if holds.mean() >= share and holds.mean() > MOST else DIFFERS
    return Verdict(subject, verdict, f"Holds in {holds.sum():,} of {holds.size:,} comparisons. {why}".strip())


def across(summary: pd.DataFrame, figure: str, axis: str, values: Sequence[Any], *by: str) -> pd.DataFrame:
    """A figure in a column for each value of an axis, and a row for each setting of `by` in which all exist."""
    wide = summary.set_index([*by, axis])[figure].unstack(axis)
    return wide.reindex(columns=list(values)).dropna()


def rising(wide: pd.DataFrame) -> Any:
    return (np.diff(wide.to_numpy(float), axis=1) > 0).all(1)


def falling(wide: pd.DataFrame) -> Any:
    return rising(-wide)


def ranked(wide: pd.DataFrame, column: Any, place: int) -> Any:
    """Whether a column takes a place among the others: 0 for the least, and -1 for the greatest."""
    return wide.columns.to_numpy()[np.argsort(wide.to_numpy(float), axis=1)[:, place]] == column


def winners(wide: pd.DataFrame, place: int) -> str:
    """How often each column takes a place, such as "PC 5, CS 2"."""
    counts = {column: int(ranked(wide, column, place).sum()) for column in wide}
    return ", ".join(f"{name} {count}" for name, count in sorted(counts.items(), key=lambda each: -each[1]) if count)


def by_target(risks: pd.DataFrame, place: int) -> str:
    """Which columns take a place, target by target."""
    parts = [f"for the {target}, {winners(each, place)}" for target, each in risks.groupby("target")]
    return f"In that place: {'; '.join(parts)}."


def _ratios(rows: pd.DataFrame, figure: str) -> pd.Series:
    """Of 99% to 90% lengths. The rows list each setting's levels together."""
    wide, narrow = (rows.loc[rows["level"] == level, figure].to_numpy() for level in (0.99, 0.9))
    return pd.Series(wide / narrow)


def _level_ratios(printed: pd.DataFrame, ours: pd.DataFrame) -> str:
    theirs, mine = _ratios(printed, "printed").median(), _ratios(ours, "median_length").median()
    return f"The ratio of 99% to 90% lengths is typically {theirs:.2f} in print, and {mine:,.2f} in ours."


def by_kind(summary: pd.DataFrame) -> pd.DataFrame:
    """Adds the kind of censoring and the number of failures, from a scheme's name such as "FFPC-10"."""
    parts = summary["scheme"].str.split("-")
    return summary.assign(kind=parts.str[0], failures=parts.str[1].astype(int))
