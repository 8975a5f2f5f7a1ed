"""The long form: a line for each row of the summary."""

from __future__ import annotations

import math
import numbers
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from jpalt.base.errors import InputError, as_whole, unknown
from jpalt.base.typesetting.latex import latex_row
from jpalt.base.typesetting.markup import as_latex, as_markdown
from jpalt.model.targets.parsing import usual_name
from jpalt.studies.summary.doubts import warnings_in
from jpalt.studies.summary.summaries import FIGURES, is_flagged
from jpalt.studies.tables.printing import markdown_table

if TYPE_CHECKING:
    import pandas as pd

_NOTE_WIDTH = 100  # characters; a tabular does not break a long note by itself
_USUAL = ("estimates", "mean", "median", "mse", "risk", "bayes_risk", "coverage", "median_length", "rejection")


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
        values = list(wanted) if isinstance(wanted, list | tuple | set) else [wanted]
        present = set(summary[name])
        if name == "target":  # which the summary holds under its usual name, however it was written
            values = [each if each in present else usual_name(str(each)) for each in values]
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
    digits = as_whole("digits", digits)
    columns = [columns] if isinstance(columns, str) else columns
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
    if any(name in FIGURES for name in figures):
        notes.append("Monte Carlo standard errors are in brackets.")
    if any(cell.endswith("*") for row in rows for cell in row[len(labels) :]):
        notes.append("* A few replicates dominate this mean.")
    for warned in warnings_in(summary):
        methods = ", ".join(summary["method"][warned.rows].unique())
        notes.append(f"In {warned.extent} ({methods}): {warned.sentence}")
    return Page(header=[*labels, *figures], rows=rows, labels=len(labels), notes=notes)


def _label(value: object, digits: int = 6) -> str:
    if not isinstance(value, numbers.Real):
        return value if isinstance(value, str) else ""
    return "" if math.isnan(value) else f"{value:.{digits}g}"


def _figure(row: dict[str, Any], name: str, digits: int) -> str:
    if name not in FIGURES:
        return _label(row[name], 8)
    text = _label(row[name], digits)
    if error := _label(row[f"{name}_mcse"], 2):
        text += f" ({error})"
    if is_flagged(name, row["dominated"]):
        text += "*"
    return text


def markdown(page: Page) -> str:
    return "\n".join([*markdown_table(page.header, page.rows, page.labels), "", as_markdown(" ".join(page.notes)), ""])


def latex(page: Page) -> str:
    def line(cells: list[str]) -> str:
        return latex_row([as_latex(cell) for cell in cells])

    aligns = "l" * page.labels + "r" * (len(page.header) - page.labels)
    lines = [as_latex(line) for note in page.notes for line in textwrap.wrap(note, _NOTE_WIDTH)]
    notes = [rf"\multicolumn{{{len(aligns)}}}{{l}}{{\footnotesize {line}}} \\" for line in lines]
    body = [r"\hline", line(page.header), r"\hline", *map(line, page.rows), r"\hline", *notes]
    return "\n".join([rf"\begin{{tabular}}{{{aligns}}}", *body, r"\end{tabular}", ""])
