"""The tables of a paper: a row for each setting, methods across the columns, estimates apart from intervals."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jpalt.base.atomic import replacing
from jpalt.base.confidence import percent
from jpalt.base.errors import InputError, as_whole, unknown
from jpalt.base.tabular import listed
from jpalt.model.scheme.keywords import KEYS
from jpalt.studies.summary.summaries import FIGURES
from jpalt.studies.tables.labels import MEANINGS, Labels, removals_of, rules_of
from jpalt.studies.tables.long_form import select
from jpalt.studies.tables.printing import sheet_as_markdown, workbook_of
from jpalt.studies.tables.sheet import MOST_DECIMALS, Column, Figure, Panel, Sheet
from jpalt.studies.tables.typesetting import typeset

if TYPE_CHECKING:
    import pandas as pd

    from jpalt.studies.study import Study

SUFFIXES = {".tex": "latex", ".md": "markdown", ".xlsx": "xlsx"}
_OF_INTERVALS = ("coverage", "coverage_all", "mean_length", "median_length", "mean_lower", "mean_upper")
_RISKS = ("risk", "bayes_risk", "posterior_risk")
_SIGNED = ("mean", "median", "bias", "mean_lower", "mean_upper")
_SIZES = ("units", "failures", "removals")
_USUAL_STUB_COLUMNS, _MOST_STUB_COLUMNS, _FEWEST_PANEL_ROWS = 4, 6, 3
_MANY_LEFT_OUT = 0.05
_MARK_NOTES = {
    r"\dagger": "A few replicates dominate this mean, so neither it nor its error can be trusted.",
    r"\ddagger": f"Over {_MANY_LEFT_OUT:.0%} of the replicates are left out.",
}


@dataclass(frozen=True, repr=False, eq=False)
class JournalTables:
    """A study's table of estimates and its table of intervals. It prints as Markdown."""

    sheets: tuple[Sheet, ...]

    def to_markdown(self) -> str:
        """Each table under its caption, with mathematics between dollar signs."""
        return "\n".join(sheet_as_markdown(sheet, number) for number, sheet in enumerate(self.sheets, 1))

    def to_latex(self) -> str:
        """Floats that fit a page of the article class, split if need be. They use booktabs if it is loaded."""
        return typeset(self.sheets)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a .tex, .md or .xlsx file, whole or not at all, in place of any that is there. Returns its path."""
        place = Path(path).expanduser()
        if (form := SUFFIXES.get(place.suffix.lower())) is None:
            raise InputError(f"{str(path)!r} does not end in .tex, .md or .xlsx. Name it, say, tables.tex.")
        content = workbook_of(self.sheets) if form == "xlsx" else getattr(self, f"to_{form}")().encode()
        with replacing(place) as file:
            file.write(content)
        return place

    def __repr__(self) -> str:
        return self.to_markdown()

    _repr_markdown_ = to_markdown


def journal_tables(
    study: Study,
    summary: pd.DataFrame,
    columns: Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    digits: int = 3,
    labels: Mapping[str, str] | None = None,
    errors: bool = False,
) -> JournalTables:
    """`Study.tables` of the study's own summary, or of one made afresh."""
    if as_whole("digits", digits) > 15:
        raise InputError(f"digits is {digits}, but a figure has at most 15.")
    figures = list(dict.fromkeys([columns] if isinstance(columns, str) else columns or ()))
    for name in figures:
        if name not in FIGURES:
            raise unknown("figure", name, FIGURES)
    rows = select(summary, None, where)
    if rows.empty:
        raise InputError("No finished cell of the study has such rows, so there is no table yet.")
    words = [each for name in (*study.axes, "target", "method", "loss") for each in summary[name].unique()]
    names = [each for each in words if isinstance(each, str)]
    named = Labels(study.labels, labels, [*names, *study.axes, *FIGURES, *MEANINGS, "posterior_median", "truth"])
    maker = _Maker(study, rows, named, int(digits), errors, len(study.cells) - summary["cell"].nunique())
    sheets = [maker.estimates([each for each in figures if each not in _OF_INTERVALS] if figures else None)]
    sheets += [maker.intervals([each for each in figures if each in _OF_INTERVALS] if figures else None)]
    if not any(sheets):
        raise InputError(f"These rows of the study have no {' or '.join(figures) or 'figure'}. Choose other columns.")
    return JournalTables(tuple(filter(None, sheets)))


def estimator_of(method: str, loss: object) -> str | None:
    """Several methods make intervals around one estimate. A prediction estimates nothing."""
    if method == "bayes":
        return loss if isinstance(loss, str) else None
    starts = {"predict_": None, "credible_": "posterior_median", "spacings": "spacings"}
    return next((name for start, name in starts.items() if method.startswith(start)), "mle")


class _Maker:
    """Lays out some rows of a summary."""

    def __init__(
        self, study: Study, rows: pd.DataFrame, labels: Labels, digits: int, errors: bool, unfinished: int
    ) -> None:
        self.labels, self.digits, self.errors, self.unfinished = labels, digits, errors, unfinished
        self.specification = study.manifest["specification"]
        self.schemes = {name: self.specification["schemes"][name] for name in rows["scheme"].unique()}
        removals = rows["scheme"].map({name: removals_of(each) for name, each in self.schemes.items()})
        self.rows = rows = rows.assign(removals=removals)
        # The notes on the schemes give what only they set.
        given = {key for part in (self.specification["plan"], *self.specification["sets"].values()) for key in part}
        self.axes = [name for name in study.axes if name in given or name not in KEYS]
        self.varying = [name for name in self.axes if rows[name].nunique(dropna=False) > 1]
        self.stub: list[str] = []
        self.outer: list[str] = []
        for name in self.axes:
            self.stub += [name] * (name in self.varying) + [
                each for each in _SIZES if name == "scheme" and each in rows
            ]
        # The first axes head the panels, if the stub is crowded without that and the panels stay worth a heading.
        for name in (each for each in self.varying if each != "scheme"):
            size = rows["cell"].nunique() / len(rows[[*self.outer, name]].drop_duplicates())
            if len(self.stub) > (_USUAL_STUB_COLUMNS if size >= _FEWEST_PANEL_ROWS else _MOST_STUB_COLUMNS):
                self.outer.append(name)
                self.stub.remove(name)

    def estimates(self, figures: list[str] | None) -> Sheet | None:
        rows = self.rows
        rows = rows.assign(group=list(map(estimator_of, rows["method"], rows["loss"]))).dropna(subset="group")
        if figures is None:
            lacks_truth = (rows["bias"].isna() & rows["mean"].notna()).any()
            has_losses = (rows["loss"].notna() & (rows["method"] != "bayes")).any()
            figures = ["mean"] * bool(lacks_truth) + ["bias", "mse"] + ["risk", "bayes_risk"] * bool(has_losses)
        sources = []
        for group, own in rows.groupby("group", sort=False):
            title = self.labels.estimator(group)
            for figure in figures:
                name = self.labels.heading(figure)
                if figure not in _RISKS:
                    sources.append((Column(title, name), figure, own.drop_duplicates(["cell", "target"])))
                    continue
                for loss, some in own.groupby("loss", sort=False):
                    under = name if loss == group else f"{name}, {self.labels.loss(loss)}"
                    sources.append((Column(title, under), figure, some))
        return self._sheet("estimates", rows, ["target"], sources)

    def intervals(self, figures: list[str] | None) -> Sheet | None:
        rows = self.rows.assign(group=self.rows["method"])
        # A cell without a plan has no levels, but it keeps its line.
        levels = rows["level"].dropna().unique()
        idle = rows[(rows["replicates"] == 0) & rows["method"].isin(rows["method"][rows["level"].notna()])]
        rows = _joined([rows.dropna(subset="level"), *(idle.assign(level=level) for level in levels)])
        sources = [
            (Column(self.labels.heading(method), self.labels.heading(figure)), figure, own)
            for method, own in rows.groupby("method", sort=False)
            for figure in (["mean_length", "coverage"] if figures is None else figures)
        ]
        return self._sheet("intervals", rows, ["target", "level"], sources)

    def _sheet(
        self, name: str, rows: pd.DataFrame, keys: list[str], sources: list[tuple[Column, str, pd.DataFrame]]
    ) -> Sheet | None:
        """`name` is also the column that counts the replicates behind a figure."""
        shown = {figure for _, figure, own in sources if own[figure].notna().any()}
        # An estimator that never exists keeps its columns, to show just that.
        sources = [(c, f, own) for c, f, own in sources if f in shown]
        if not sources:
            return None
        order = [*keys, *self.outer, *self.stub]
        lines = rows.drop_duplicates([*keys, "cell"])
        lines = lines.iloc[np.lexsort([lines[key].factorize(use_na_sentinel=False)[0] for key in order[::-1]])]
        index = lines.set_index([*keys, "cell"]).index
        found = [own.drop_duplicates([*keys, "cell"]).set_index([*keys, "cell"]).reindex(index) for *_, own in sources]
        groups = lines.reset_index(drop=True).groupby([*keys, *self.outer], sort=False, dropna=False)
        with_truth = any(some["truth"].nunique() > 1 and key[0] not in self.varying for key, some in groups)
        columns = [Column("", self.labels.heading("truth"))] * with_truth
        for column, *_ in sources:
            columns += [column, *[column._replace(name=f"({self.labels.heading('error')})")] * self.errors]
        panels, figures = [], [figure for _, figure, _ in sources]
        for _, some in groups:
            cells = self._figures(name, figures, [each.iloc[some.index] for each in found])
            truths = [_rounded(some["truth"].to_numpy(float), some["truth"].to_numpy(float), self.digits + 1)]
            settings = [[self.labels.value(each) for each in line] for line in some[self.stub].to_numpy(object)]
            heading = self._heading(some, rows["level"].nunique() > 1 and "level" in keys)
            panels.append(
                Panel(heading, settings, [list(each) for each in zip(*truths * with_truth, *cells, strict=True)])
            )
        notes = self._notes([*self.stub, *rows["group"].unique(), *figures, *["error"] * self.errors])
        caption = self._caption(name, rows, list(dict.fromkeys(figures)))
        return Sheet(name, caption, [self._axis(each) for each in self.stub], columns, panels, notes, _MARK_NOTES)

    def _figures(self, count: str, figures: list[str], found: list[pd.DataFrame]) -> list[list[Figure]]:
        """The columns of a panel. Those of one figure share their decimals."""
        columns = []
        for figure, own in zip(figures, found, strict=True):
            alike = np.concatenate(
                [each[f].to_numpy(float) for f, each in zip(figures, found, strict=True) if f == figure]
            )
            cells = _rounded(own[figure].to_numpy(float), alike, self.digits, figure not in _SIGNED)
            dominated = [isinstance(each, str) and figure in each.split() for each in own["dominated"]]
            thin = (
                (own[count] < (1 - _MANY_LEFT_OUT) * own["eligible"]) & own[figure].notna() & (figure != "coverage_all")
            )
            marks = [r"\dagger" * one + r"\ddagger" * other for one, other in zip(dominated, thin, strict=True)]
            columns.append([cell._replace(marks=mark) for cell, mark in zip(cells, marks, strict=True)])
            if self.errors:
                errors = own[f"{figure}_mcse"].to_numpy(float)
                columns.append([each._replace(bracketed=True) for each in _rounded(errors, errors, 2, True)])
        return columns

    def _axis(self, name: str) -> str:
        is_parameter = name in self.specification["params"] or name in set(self.rows["target"])
        return self.labels.target(name) if is_parameter else self.labels.heading(name)

    def _setting(self, name: str, value: str | float | None) -> str:
        label, shown = self._axis(name), self.labels.value(value)
        label = label.lower() if label == name.replace("_", " ").capitalize() else label
        if name in ("lifetime", "effect", "stress", "law") and label == name:
            return f"{'no' if value == 'none' else shown} {name}"
        return f"{label} {shown}" if isinstance(value, str) else f"{label}\xa0=\xa0{shown}"

    def _heading(self, lines: pd.DataFrame, with_level: bool) -> str:
        first = lines.iloc[0]
        heading = self.labels.target(first["target"])
        if known := lines["truth"].nunique() == 1:
            heading += f" (true value {self.labels.value(float(f'{lines.truth.max():.{self.digits + 1}g}'))})"
        level = [f"{percent(first['level'])} intervals"] if with_level else []
        return "; ".join(
            [
                heading,
                *level,
                *(self._setting(name, first[name]) for name in self.outer if name != first["target"] or not known),
            ]
        )

    def _caption(self, name: str, rows: pd.DataFrame, figures: list[str]) -> str:
        levels = [percent(level) for level in sorted(rows["level"].dropna().unique())]
        what = listed([MEANINGS.get(each, each.replace("_", " ").replace("bayes", "Bayes")) for each in figures])
        subject = "the estimators" if name == "estimates" else f"{listed(levels)} intervals"
        said = [f"{what[0].upper()}{what[1:]} of {subject}, from {self.specification['replicates']:,} replicates."]
        if (rows["condition"] == "both_phases").any():
            least = int(rows["eligible"].min())
            said.append(f"Only those with a failure in both phases count, at least {least:,} in a setting.")
        lost = (rows["eligible"] - rows[name]).groupby(rows["group"], sort=False).max()
        one, label = ("estimate", self.labels.estimator) if name == "estimates" else ("interval", self.labels.heading)
        if counts := [f"{int(most):,} ({label(group)})" for group, most in lost.items() if most > 0]:
            said.append(f"Replicates with no {one} are left out: in one setting at most {listed(counts)}.")
        else:
            said.append("No other is left out." if len(said) > 1 else "None is left out.")
        if "coverage" in figures and rows["coverage_mcse"].notna().any():
            said.append(f"The Monte Carlo error of a coverage is at most {_rounded_up(rows['coverage_mcse'].max())}.")
        if (rows["replicates"] == 0).any():
            said.append("Settings with no optimal change time were not run.")
        if self.unfinished:
            said.append(f"{self.unfinished:,} unfinished settings are not shown.")
        return " ".join(said)

    def _notes(self, names: list[str]) -> list[str]:
        first = self.rows.iloc[0]
        silent = {"group_size": 1, "prior": "given", "scheme": first["scheme"]}
        shared = [n for n in self.axes if n not in self.varying and first[n] == first[n] and first[n] is not None]
        settings = ", ".join(self._setting(name, first[name]) for name in shared if first[name] != silent.get(name))
        rules = [
            f"Scheme {self.labels.value(name)}: {said}."
            for name, each in self.schemes.items()
            if (said := rules_of(each))
        ]
        meanings = [
            f"{self.labels.heading(name)}, {MEANINGS[name]}" for name in dict.fromkeys(names) if name in MEANINGS
        ]
        notes = [f"Throughout: {settings}." * bool(settings), " ".join(rules)]
        return [each for each in (*notes, "; ".join(meanings) + ".") if each]


def _rounded(values: np.ndarray, alike: np.ndarray, digits: int, positive: bool = False) -> list[Figure]:
    """With the decimals that give the typical one of `alike` its digits, and leave two to a small positive figure."""

    def places(size: float, wanted: int) -> int:
        return max(wanted - 1 - math.floor(math.log10(size)), 0)

    sizes = np.abs(alike[np.isfinite(alike) & (alike != 0)])
    decimals = places(float(np.median(sizes)), digits) if sizes.size else digits
    if positive and sizes.size:
        decimals = max(decimals, places(sizes.min(), min(digits, 2)))
    most = max(MOST_DECIMALS, digits)
    is_tiny, decimals = decimals > most, min(decimals, most)

    def figure(value: float) -> Figure:
        size = abs(value)
        if 0 < size < math.inf and (size >= 10 ** max(5, digits) or (is_tiny and size < 10.0 ** (1 - decimals))):
            return Figure(value, max(digits - 2, 1), scientific=True)
        # One wild figure should not widen its whole column.
        return Figure(value, min(decimals, places(size, digits + 1)) if 10 <= size < math.inf else decimals)

    return [figure(float(value)) for value in values]


def _rounded_up(error: float) -> str:
    return f"{math.ceil(error * 1e4) / 1e4:.4f}"


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    import pandas as pd

    return pd.concat([frames[0], *(each for each in frames[1:] if len(each))]).sort_values("cell", kind="stable")
