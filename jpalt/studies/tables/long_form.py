"""The long form: a line for each row of the summary."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from jpalt.base.errors import InputError, as_whole, unknown
from jpalt.studies.markup import as_latex, as_markdown
from jpalt.studies.summary.summaries import FIGURES
from jpalt.studies.tables.printing import markdown_table
from jpalt.studies.tables.typesetting import latex_row

if TYPE_CHECKING:
    import pandas as pd

_USUAL = ("estimates", "mean", "median", "mse", "risk", "bayes_risk", "coverage", "median_length")


class Page(NamedTuple):
    """A table as text. The first `labels` columns name the rows."""

    header: list[str]
    rows: list[list[str]]
    labels: int
    notes: list[str]


def select(summary: pd.DataFrame, columns: Sequence[str] | None, where: Mapping[str, Any] | None) -> pd.DataFrame:
    """The rows that have the wanted values, once every name has proved to be a column."""
    for name in (*(columns or ()), *(where or ())):
        if name not in summary:
            raise unknown("column", name, summary.columns)
    for name, wanted in (where or {}).items():
        values, present = list(wanted) if isinstance(wanted, list | tuple | set) else [wanted], set(summary[name])
        for value in values:
            if value not in present:
                raise unknown(name, value, map(str, summary[name].dropna().unique()[:30]))
        summary = summary[summary[name].isin(values)]
    return summary


def page_of(
    summary: pd.DataFrame,
    axes: Sequence[str],
    columns: Sequence[str] | None,
    where: Mapping[str, Any] | None,
    digits: int,
) -> Page:
    digits, columns = as_whole("digits", digits), [columns] if isinstance(columns, str) else columns
    summary = select(summary, columns, where)
    if summary.empty:
        raise InputError("No cell of the study is finished, so there is no table yet.")
    figures = list(columns or [name for name in _USUAL if summary[name].notna().any()])
    labels = [name for name in (*axes, "loss", "level") if summary[name].nunique(dropna=False) > 1]
    labels = [name for name in summary if name in (*labels, "target", "method") and name not in figures]
    rows = [
        [_label(row[name]) for name in labels] + [_figure(row, name, digits) for name in figures]
        for row in summary.to_dict("records")
    ]
    notes = ["Each figure covers the replicates in which it exists."]
    if (summary["condition"] == "both_phases").any():
        notes = ["Each figure covers the replicates with a failure in both phases in which it exists."]
    notes += ["Monte Carlo standard errors are in brackets."] * any(name in FIGURES for name in figures)
    notes += ["* A few replicates dominate this mean."] * any(
        cell.endswith("*") for row in rows for cell in row[len(labels) :]
    )
    return Page([*labels, *figures], rows, len(labels), notes)


def _label(value: object, digits: int = 6) -> str:
    if not isinstance(value, numbers.Real):
        return value if isinstance(value, str) else ""
    return "" if math.isnan(value) else f"{value:.{digits}g}"


def _figure(row: dict[str, Any], name: str, digits: int) -> str:
    if name not in FIGURES:
        return _label(row[name], 8)
    error = _label(row[f"{name}_mcse"], 2)
    flagged = name in _label(row["dominated"]).split()
    return _label(row[name], digits) + (f" ({error})" if error else "") + "*" * flagged


def markdown(page: Page) -> str:
    return "\n".join([*markdown_table(page.header, page.rows, page.labels), "", as_markdown(" ".join(page.notes)), ""])


def latex(page: Page) -> str:
    def line(cells: list[str]) -> str:
        return latex_row([as_latex(cell) for cell in cells])

    aligns = "l" * page.labels + "r" * (len(page.header) - page.labels)
    notes = [rf"\multicolumn{{{len(aligns)}}}{{l}}{{\footnotesize {note}}} \\" for note in page.notes]
    body = [r"\hline", line(page.header), r"\hline", *map(line, page.rows), r"\hline", *notes]
    return "\n".join([rf"\begin{{tabular}}{{{aligns}}}", *body, r"\end{tabular}", ""])
