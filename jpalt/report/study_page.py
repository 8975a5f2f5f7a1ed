"""The page for a study: how its methods did and what to be wary of first, and then each target."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jpalt.base.confidence import percent
from jpalt.base.errors import InputError
from jpalt.base.tabular import Table
from jpalt.report.drawing import SIZE, percentage
from jpalt.report.page import Content, Html, cards, notes, picture, section, table, tag, warning_list
from jpalt.report.stress_concerns import Concern
from jpalt.report.study_plots import MOST_LISTED, plot_coverage, plot_mse, setting, usual_level, varying_axes
from jpalt.studies.folder.provenance import mixture_in
from jpalt.studies.study import Study
from jpalt.studies.summary.doubts import warnings_in
from jpalt.studies.tables import page_of

if TYPE_CHECKING:
    import pandas as pd

_MOST_TARGETS = 12
_MOST_ROWS = 200
_MOST_VALUES = 12
# Coverage is called low when it is this far short, and chance would so rarely put any row of the study there.
_SHORTFALL = 0.02
_FALSE_ALARM = 0.05


def study_content(study: Study, account: list[str]) -> Content:
    summary = study.summary
    if summary.empty:
        raise InputError(f"No cell of the study in {study.folder} is finished, so there is nothing to report yet.")
    concerns = list(_concerns(study))
    headline = _by_method(summary)
    targets = list(summary["target"].unique())
    hidden = len(targets) - _MOST_TARGETS
    parts = [
        tag("header", *(tag("p", line) for line in account)),
        section("results", "Results", _leading(study), _overview(headline)),
        section("warnings", "Warnings", warning_list(concerns, "None.")),
        *(_target(study, name, place) for place, name in enumerate(targets[:_MOST_TARGETS])),
        notes(f"{hidden} more targets are in summary.csv." if hidden > 0 else ""),
        section("grid", "The grid", *_grid(study)),
    ]
    return Content(parts, headline, concerns)


def _leading(study: Study) -> Html:
    summary = study.summary
    replicates = study.manifest["specification"]["replicates"]
    done = summary["cell"].nunique()
    cells = len(study.cells)
    entries = [
        ["Cells", f"{done:,}", f"finished, of {cells:,}" if done < cells else ""],
        ["Replicates in each", f"{replicates:,}"],
    ]
    found = (summary["estimates"] / summary["eligible"]).dropna()
    if len(found):
        entries.append(["Replicates with an estimate", _span(found), "across cells and methods"])
    if summary["coverage"].notna().any():
        level = usual_level(summary)
        coverage = summary["coverage"][summary["level"] == level].dropna()
        entries.append([f"Coverage of {percent(level)} intervals", _span(coverage), "across cells and methods"])
    return cards(entries)


def _span(shares: pd.Series) -> str:
    return " to ".join(dict.fromkeys(percentage(each) for each in (shares.min(), shares.max())))


def _by_method(summary: pd.DataFrame) -> Table:
    """The spread of coverage over the cells."""
    groups = summary.dropna(subset="coverage").groupby(["target", "method", "level"], sort=False)["coverage"]
    spread = groups.agg(lowest="min", median="median", highest="max").reset_index()
    return Table("Coverage across the cells", {name: spread[name].tolist() for name in spread})


def _overview(headline: Table) -> Html:
    rows = [
        [target, method, percent(level), *map(percentage, figures)]
        for target, method, level, *figures in zip(*headline.columns.values(), strict=True)
    ]
    if not rows:
        return notes("No interval in this study has a coverage.")
    listing = table([name.capitalize() for name in headline.columns], rows, headline.title)
    return listing if len(rows) <= 16 else tag("details", tag("summary", "Coverage by target and method"), listing)


def _concerns(study: Study) -> Iterator[Concern]:
    from scipy.stats import binom

    summary = study.summary
    axes = varying_axes(study, summary)

    def count(which: pd.Series) -> str:
        return f"{summary['cell'][which].nunique():,} of {summary['cell'].nunique():,} cells"

    def place(row: pd.Series) -> str:
        cell = ", ".join(f"{name} = {setting(row[name])}" for name in axes)
        return f"{row['target']} by {row['method']}" + (f", at {cell}" if cell else "")

    if (done := summary["cell"].nunique()) < len(study.cells):
        yield Concern("Unfinished", f"Only {done:,} of {len(study.cells):,} cells are here. Run the study again.")
    if (idle := summary["replicates"] == 0).any():
        yield Concern("Cells without a plan", f"In {count(idle)} there is no optimal change time, so nothing was run.")
    found = summary["estimates"] / summary["eligible"]
    if (found < 1).any():
        yield Concern(
            "Replicates without an estimate",
            f"In {count(found < 1)}, figures cover only the replicates that have one, which are no random sample. "
            f"The least share is {percentage(found.min())} ({place(summary.loc[found.idxmin()])}).",
        )
    if (unbounded := summary["intervals"] < summary["estimates"]).any():
        yield Concern("Estimates without an interval", f"In {count(unbounded)}, coverage leaves some estimates out.")
    short = summary["level"] - summary["coverage"]
    chance = binom.cdf((summary["coverage"] * summary["intervals"]).round(), summary["intervals"], summary["level"])
    if (low := (short > _SHORTFALL) & (chance * short.count() < _FALSE_ALARM)).any():
        worst = summary.loc[short[low].idxmax()]
        yield Concern(
            "Low coverage",
            f"In {count(low)}, an interval falls short by more than chance explains. The worst covers "
            f"{percentage(worst['coverage'])} in place of {percent(worst['level'])} ({place(worst)}).",
        )
    if (dominated := summary["dominated"].notna()).any():
        detail = f"In {count(dominated)}, a few replicates dominate a mean, marked *. Prefer the medians."
        yield Concern("Unstable means", detail)
    for warned in warnings_in(summary):
        methods = ", ".join(summary["method"][warned.rows].unique())
        yield Concern(warned.title, f"In {count(warned.rows)}, for {warned.extent} ({methods}): {warned.sentence}")
    if mixture := mixture_in(study.runs, study.manifest["hash"]):
        yield Concern("Mixed origins", mixture)
    if (summary["condition"] == "both_phases").any():
        kept = _span((summary["eligible"] / summary["replicates"]).dropna())
        yield Concern("Conditional figures", f"Only replicates with a failure in both phases count: {kept} of them.")


def _target(study: Study, name: str, place: int) -> Html:
    rows = study.summary[study.summary["target"] == name]
    cells = rows["cell"].nunique()
    size = (SIZE[0], max(2.0 + 0.24 * cells, 2.6)) if cells <= MOST_LISTED else SIZE
    parts = []
    if rows["coverage"].notna().any():
        caption = f"Coverage of {name}. Any bars are 95% Monte Carlo intervals."
        parts.append(picture(lambda ax: plot_coverage(study, name, ax=ax), caption, size))
    if ((rows["mse"] > 0) & (rows["mse"] < math.inf)).any():
        caption = f"Mean squared error of {name}. It covers the replicates that have an estimate."
        parts.append(picture(lambda ax: plot_mse(study, name, ax=ax), caption, size))
    page = page_of(rows.head(_MOST_ROWS), study.axes, None, None, 4)
    count = f"All {len(rows)} rows"
    if len(rows) > _MOST_ROWS:
        # What these rows share need not hold for the rest, so it has to be said.
        alike = [axis for axis in varying_axes(study, rows) if axis not in page.header]
        count = f"The first {_MOST_ROWS} of {len(rows):,} rows; summary.csv has them all"
        count += "".join(f"; {axis} is {setting(rows[axis].iloc[0])} in these" for axis in alike)
    listing = tag("details", tag("summary", count), table(page.header, page.rows), notes(" ".join(page.notes)))
    return section(f"target-{place + 1}", name, *parts, listing)


def _grid(study: Study) -> list[Html]:
    rows = []
    for axis in study.axes:
        values = [setting(each) for each in study.cells[axis].unique()]
        if len(values) > _MOST_VALUES:
            values = [*values[:3], "…", f"{values[-1]} ({len(values):,} values)"]
        rows.append([axis, ", ".join(values)])
    manifest = study.manifest
    versions = ", ".join(f"{name} {version}" for name, version in manifest["versions"].items())
    origin = f"Seed {manifest['specification']['seed']}; specification {manifest['hash'][:12]}."
    return [
        table(["Axis", "Values"], rows),
        notes(f"{origin} Run on {manifest['device']['kind']} with {versions}."),
    ]
