"""The tables of a paper: a row for each setting, methods across the columns, estimates apart from intervals."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from jpalt.base.atomic import replacing
from jpalt.base.errors import InputError, as_whole, unknown
from jpalt.base.typesetting.latex import column_parts, typeset
from jpalt.base.typesetting.rounding import rounded
from jpalt.base.typesetting.sheet import Column, Figure, Panel, Sheet
from jpalt.model.scheme.keywords import KEYS
from jpalt.studies.methods.glossary import Term
from jpalt.studies.methods.registry import BUILT_IN_TABLES, Registry
from jpalt.studies.spec.schemes import arms_of
from jpalt.studies.summary.summaries import FIGURES, OF_INTERVALS, OF_TESTS, RISKS, is_flagged
from jpalt.studies.tables import captions
from jpalt.studies.tables.captions import ESTIMATES, INTERVALS, TESTS, Kind
from jpalt.studies.tables.labels import MEANINGS, Labels, counts_of, removals_of, rules_of
from jpalt.studies.tables.long_form import select
from jpalt.studies.tables.printing import sheet_as_markdown, workbook_of
from jpalt.studies.tables.turning import Line, turned

if TYPE_CHECKING:
    import pandas as pd

SUFFIXES = {".tex": "latex", ".md": "markdown", ".xlsx": "xlsx"}
_SIGNED = ("mean", "median", "bias", "relative_bias", "mean_lower", "mean_upper")
_SIZES = ("units", "failures", "removals")
_JOINED_PRIOR = "prior|joined"  # a column that no axis can be called
_MOST_DIGITS = 15
_USUAL_STUB_COLUMNS = 4
_MOST_STUB_COLUMNS = 6
_FEWEST_PANEL_ROWS = 3


class Described(Protocol):
    """What tables need to know of a study besides its summary."""

    @property
    def manifest(self) -> dict[str, Any]: ...
    @property
    def axes(self) -> list[str]: ...
    @property
    def cells(self) -> pd.DataFrame: ...


class _Source(NamedTuple):
    """A column of a table: one figure of some rows of the summary."""

    column: Column
    figure: str
    rows: pd.DataFrame


@dataclass(frozen=True, repr=False, eq=False)
class JournalTables:
    """A study's tables: of its estimates, its intervals and its tests. It prints as Markdown."""

    sheets: tuple[Sheet, ...]
    _turned: tuple[Sheet, ...] = ()

    def to_markdown(self) -> str:
        """Each table under its caption, with mathematics between dollar signs."""
        return "\n".join(sheet_as_markdown(sheet, number) for number, sheet in enumerate(self.sheets, 1))

    def to_latex(self) -> str:
        """Floats that fit a page of the article class. They use booktabs if it is loaded.

        If a table's methods do not fit side by side, they go down its rows and the targets across.
        """
        return typeset([_for_a_page(*pair) for pair in zip(self.sheets, self._turned or self.sheets, strict=True)])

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


def _for_a_page(wide: Sheet, other: Sheet) -> Sheet:
    has_several = len({column.group for column in wide.columns} - {""}) > 1
    return other if has_several and column_parts(wide) > 1 else wide


class _Made(NamedTuple):
    """A table with its methods across, and the same with its methods down."""

    wide: Sheet
    turned: Sheet


def journal_tables(
    study: Described,
    summary: pd.DataFrame,
    columns: Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    digits: int = 3,
    labels: Mapping[str, str] | None = None,
    errors: bool = False,
) -> JournalTables:
    """`Study.tables` of the study's own summary, or of one made afresh."""
    if as_whole("digits", digits) > _MOST_DIGITS:
        raise InputError(f"digits is {digits}, but a figure has at most {_MOST_DIGITS}.")
    figures = list(dict.fromkeys([columns] if isinstance(columns, str) else columns or ()))
    for name in figures:
        if name not in FIGURES:
            raise unknown("figure", name, FIGURES)
    rows = select(summary, None, where)
    if rows.empty:
        raise InputError("No finished cell of the study has such rows, so there is no table yet.")
    words = [each for name in (*study.axes, "target", "method", "loss") for each in summary[name].unique()]
    names = [each for each in words if isinstance(each, str)]
    specification = study.manifest["specification"]
    names += [*study.axes, *FIGURES, *MEANINGS, *BUILT_IN_TABLES, "truth"]
    named = Labels(specification, labels, names, Registry.of(specification).glossary(specification))
    maker = _Maker(study, rows, named, int(digits), errors, len(study.cells) - summary["cell"].nunique())

    def among(kind: Sequence[str]) -> list[str] | None:
        return [each for each in figures if each in kind] if figures else None

    of_estimates = [each for each in FIGURES if each not in (*OF_INTERVALS, *OF_TESTS)]
    sheets = [maker.estimates(among(of_estimates)), maker.intervals(among(OF_INTERVALS)), maker.tests(among(OF_TESTS))]
    if not any(sheets):
        raise InputError(f"These rows of the study have no {' or '.join(figures) or 'figure'}. Choose other columns.")
    made = list(filter(None, sheets))
    return JournalTables(tuple(each.wide for each in made), tuple(each.turned for each in made))


class _Maker:
    """Lays out some rows of a summary.

    Attributes:
        outer: The axes that head the panels.
        stub: Those that give each line's setting.
    """

    def __init__(
        self, study: Described, rows: pd.DataFrame, labels: Labels, digits: int, errors: bool, unfinished: int
    ) -> None:
        self.labels = labels
        self.glossary = labels.glossary
        self.digits = digits
        self.errors = errors
        self.unfinished = unfinished
        self.specification = study.manifest["specification"]
        self.schemes = {name: self.specification["schemes"][name] for name in rows["scheme"].unique()}
        self.rows = rows = self._with_schemes(rows)
        # The notes on the schemes give what only they set.
        given = {key for part in (self.specification["plan"], *self.specification["sets"].values()) for key in part}
        self.axes = [name for name in study.axes if name in (*given, "removal_chance") or name not in KEYS]
        if "sizes" in given:  # which the columns n and m show
            self.axes.remove("size")
        if self._can_join_priors(study.axes):
            self.rows = rows = self._with_priors_joined(study.axes)
            self.axes.remove("prior")
        self.varying = [name for name in self.axes if rows[name].nunique(dropna=False) > 1]
        self.stub: list[str] = []
        self.outer: list[str] = []
        for name in self.axes:
            if name in self.varying:
                self.stub.append(name)
            if name == "scheme":
                self.stub += [each for each in _SIZES if each in rows]
        if "sizes" in given:  # papers then go through the schemes at each size
            self.stub.sort(key=lambda name: name in ("scheme", "removals"))
        # The first axes head the panels, if the stub is crowded without that and the panels stay worth a heading.
        for name in (each for each in self.varying if each != "scheme"):
            size = rows["cell"].nunique() / len(rows[[*self.outer, name]].drop_duplicates())
            if len(self.stub) > (_USUAL_STUB_COLUMNS if size >= _FEWEST_PANEL_ROWS else _MOST_STUB_COLUMNS):
                self.outer.append(name)
                self.stub.remove(name)

    def _with_schemes(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows with their removals, and with the n and m that those add up to in place of the test's totals."""
        removals = {name: removals_of(each) for name, each in self.schemes.items()}
        keys = list(zip(rows["scheme"], rows.get("size", rows["scheme"]).fillna(""), strict=True))
        counts = {(name, size): counts_of(self.schemes[name], size) for name, size in set(keys)}
        return rows.assign(
            removals=rows["scheme"].map(removals),
            units=[counts[key][0] for key in keys],
            failures=[counts[key][1] for key in keys],
            **{_JOINED_PRIOR: None},
        )

    def _can_join_priors(self, axes: list[str]) -> bool:
        """Whether some method would only repeat itself for each prior, because all priors see the same samples."""
        rows = self.rows
        if "prior" not in axes or rows["method"].isin(self.glossary.with_priors).all():
            return False
        settings = len(rows.drop_duplicates([name for name in axes if name != "prior"]))
        return rows["prior"].nunique() > 1 and settings * rows["prior"].nunique() == rows["cell"].nunique()

    def _with_priors_joined(self, axes: list[str]) -> pd.DataFrame:
        """The cells that differ only in their prior as one, in which the prior belongs to the methods that use it."""
        rows = self.rows
        cell = rows.groupby([name for name in axes if name != "prior"], dropna=False)["cell"].transform("min")
        prior = rows["prior"].where(rows["method"].isin(self.glossary.with_priors))
        rows = rows.assign(cell=cell, **{_JOINED_PRIOR: prior})
        return rows.drop_duplicates(["cell", "target", "method", "loss", "level", _JOINED_PRIOR])

    def _grouped(self, rows: pd.DataFrame, names: Iterable[str | None]) -> pd.DataFrame:
        """The rows with the name at the head of each one's columns: that of its method, with any prior of its own."""

        def group(name: str | None, prior: object) -> str | None:
            if name is None or not isinstance(prior, str):
                return name
            self.glossary.define(f"prior|{prior}", Term(heading=f"prior {self.labels.value(prior)}"))
            self.glossary.define(
                f"{name}|{prior}", Term(parts=(name, f"prior|{prior}"), loss=self.glossary.term(name).loss)
            )
            return f"{name}|{prior}"

        return rows.assign(group=list(map(group, names, rows[_JOINED_PRIOR])))

    def estimates(self, figures: list[str] | None) -> _Made | None:
        rows = self._grouped(self.rows, map(self.glossary.estimator_of, self.rows["method"], self.rows["loss"]))
        # A cell without a plan keeps its line, under the first estimator.
        if rows["group"].notna().any():
            rows.loc[rows["replicates"] == 0, "group"] = rows["group"].dropna().iloc[0]
        # Here no bounds are shown, so that they are unreliable is no concern.
        rows = rows.dropna(subset="group").assign(unreliable=0)
        figures = self._usual_figures(rows) if figures is None else figures
        sources = []
        for group, own in rows.groupby("group", sort=False):
            title = self.labels.method(group)
            for figure in figures:
                name = self.labels.heading(figure)
                if figure not in RISKS:
                    sources.append(_Source(Column(title, name), figure, own.drop_duplicates(["cell", "target"])))
                    continue
                for loss, some in own.groupby("loss", sort=False):
                    under = name if loss == self.glossary.term(group).loss else f"{name}, {self.labels.loss(loss)}"
                    sources.append(_Source(Column(title, under), figure, some))
        return self._sheet(ESTIMATES, rows, sources)

    def _usual_figures(self, rows: pd.DataFrame) -> list[str]:
        figures = ["bias", "mse"]
        if (rows["bias"].isna() & rows["mean"].notna()).any():
            figures.insert(0, "mean")
        # A loss that an estimator is not made for was listed for the sake of its risk.
        with_loss = rows.dropna(subset="loss")
        if any(self.glossary.term(group).loss is None for group in with_loss["group"].unique()):
            figures += ["risk", "bayes_risk"]
        return figures

    def intervals(self, figures: list[str] | None) -> _Made | None:
        rows = self.rows[~self.rows["method"].isin(self.glossary.tests)]
        return self._by_level(INTERVALS, rows, ["mean_length", "coverage"] if figures is None else figures)

    def tests(self, figures: list[str] | None) -> _Made | None:
        rows = self.rows[self.rows["method"].isin(self.glossary.tests)]
        return self._by_level(TESTS, rows, list(OF_TESTS) if figures is None else figures)

    def _by_level(self, kind: Kind, rows: pd.DataFrame, figures: list[str]) -> _Made | None:
        rows = self._grouped(rows, rows["method"]).dropna(subset="level")
        sources = [
            _Source(Column(self.labels.method(method), self.labels.heading(figure)), figure, own)
            for method, own in rows.groupby("group", sort=False)
            for figure in figures
        ]
        return self._sheet(kind, rows, sources)

    def _sheet(self, kind: Kind, rows: pd.DataFrame, sources: list[_Source]) -> _Made | None:
        # An estimator that never exists keeps its columns, to show just that.
        shown = {source.figure for source in sources if source.rows[source.figure].notna().any()}
        sources = [source for source in sources if source.figure in shown]
        if not sources:
            return None
        figures = [source.figure for source in sources]
        keys = [*kind.keys, "cell"]
        lines = rows.drop_duplicates(keys)
        order = [*kind.keys, *self.outer, *self.stub]
        lines = lines.iloc[np.lexsort([lines[key].factorize(use_na_sentinel=False)[0] for key in order[::-1]])]
        index = lines.set_index(keys).index
        found = [source.rows.drop_duplicates(keys).set_index(keys).reindex(index) for source in sources]
        groups = lines.reset_index(drop=True).groupby([*kind.keys, *self.outer], sort=False, dropna=False)
        with_truth = any(some["truth"].nunique() > 1 and key[0] not in self.varying for key, some in groups)
        with_level = "level" in kind.keys and rows["level"].nunique() > 1
        panels = []
        plain_lines: list[Line] = []
        for _, some in groups:
            cells = self._figures(kind, figures, [each.iloc[some.index] for each in found])
            plain_lines += self._lines(kind, some, cells, lines, with_level)
            if with_truth:
                truths = some["truth"].to_numpy(float)
                cells.insert(0, rounded(truths, truths, self.digits + 1))
            panel = Panel(
                heading=self._heading(kind, some, with_level),
                settings=[[self.labels.value(each) for each in line] for line in some[self.stub].to_numpy(object)],
                figures=[list(each) for each in zip(*cells, strict=True)],
            )
            panels.append(panel)
        notes = self._notes(figures, list(rows["group"].unique()))
        dashes = (captions.reasons_for_dashes(kind, *pair) for pair in zip(figures, found, strict=True))
        if reasons := dict.fromkeys(reason for some in dashes for reason in some):
            notes.append(f"A dash in place of a figure: {'; or '.join(reasons)}.")
        # One row of the summary holds an estimate and an interval, so only the rows that are read count.
        read = _joined([source.rows for source in sources])
        sheet = Sheet(
            name=kind.name,
            caption=self._caption(kind, rows, list(dict.fromkeys(figures))),
            stub=[self._axis(each) for each in self.stub],
            columns=self._columns(sources, with_truth),
            panels=panels,
            notes=[*notes, *captions.warning_notes(read, self.labels)],
            marks=captions.MARK_NOTES,
        )
        headings = {"stub": self.labels.heading("method"), "truth": self.labels.heading("truth")}
        return _Made(wide=sheet, turned=turned(sheet, self._columns(sources, False), plain_lines, **headings))

    def _lines(
        self, kind: Kind, panel: pd.DataFrame, cells: list[list[Figure]], every: pd.DataFrame, with_level: bool
    ) -> list[Line]:
        """The lines of a panel, each with all that says where it belongs. `every` has the lines of all panels."""
        target = panel["target"].iloc[0]
        alike = every[every["target"] == target]
        truths = panel["truth"].to_numpy(float)
        needs_truth = alike["truth"].nunique() > 1 and target not in self.varying
        rounded_truths = rounded(truths, alike["truth"].to_numpy(float), self.digits + 1)
        level = [kind.at_levels([panel["level"].iloc[0]])] if with_level else []
        heading = self._target(alike)
        return [
            Line(
                target=heading,
                setting=", ".join([*level, *self._settings(row, [*self.outer, *self.stub])]),
                truth=truth if needs_truth else None,
                figures=figures,
            )
            for row, truth, *figures in zip(panel.to_dict("records"), rounded_truths, *cells, strict=True)
        ]

    def _columns(self, sources: list[_Source], with_truth: bool) -> list[Column]:
        columns = [Column("", self.labels.heading("truth"))] if with_truth else []
        for source in sources:
            columns.append(source.column)
            if self.errors:
                columns.append(source.column._replace(name=f"({self.labels.heading('error')})"))
        return columns

    def _figures(self, kind: Kind, figures: list[str], found: list[pd.DataFrame]) -> list[list[Figure]]:
        """The columns of a panel. Those of one figure share their decimals."""
        columns = []
        for figure, own in zip(figures, found, strict=True):
            alike = [each[name].to_numpy(float) for name, each in zip(figures, found, strict=True) if name == figure]
            cells = rounded(own[figure].to_numpy(float), np.concatenate(alike), self.digits, figure not in _SIGNED)
            marks = _marks(kind, figure, own)
            columns.append([cell._replace(marks=mark) for cell, mark in zip(cells, marks, strict=True)])
            if self.errors:
                errors = own[f"{figure}_mcse"].to_numpy(float)
                columns.append([each._replace(bracketed=True) for each in rounded(errors, errors, 2, positive=True)])
        return columns

    def _axis(self, name: str) -> str:
        is_parameter = name in self.specification["params"] or name in set(self.rows["target"])
        return self.labels.target(name) if is_parameter else self.labels.heading(name)

    def _setting(self, name: str, value: str | float | None) -> str:
        label = self._axis(name)
        shown = self.labels.value(value)
        label = label.lower() if label == name.replace("_", " ").capitalize() else label
        if name in ("lifetime", "effect", "stress", "law", "copula") and label == name:
            return f"{'no' if value == 'none' else shown} {name}"
        return f"{label} {shown}" if isinstance(value, str) and name not in _SIZES else f"{label}\xa0=\xa0{shown}"

    def _settings(self, row: Mapping[Any, Any], axes: Iterable[str]) -> list[str]:
        """Those that apply to a row. An axis that does not is None or NaN there."""
        return [self._setting(name, row[name]) for name in axes if row[name] is not None and row[name] == row[name]]

    def _target(self, lines: pd.DataFrame) -> str:
        """The target of some lines, with its true value if they share one."""
        heading = self.labels.target(lines["target"].iloc[0])
        if lines["truth"].nunique() != 1:
            return heading
        return f"{heading} (true value {self.labels.value(float(f'{lines.truth.max():.{self.digits + 1}g}'))})"

    def _heading(self, kind: Kind, lines: pd.DataFrame, with_level: bool) -> str:
        first = lines.iloc[0].to_dict()
        parts = [self._target(lines), kind.at_levels([first["level"]])] if with_level else [self._target(lines)]
        is_shown = lines["truth"].nunique() == 1
        return "; ".join(parts + self._settings(first, [x for x in self.outer if x != first["target"] or not is_shown]))

    def _caption(self, kind: Kind, rows: pd.DataFrame, figures: list[str]) -> str:
        said = captions.caption(kind, rows, figures, self.labels, self.specification["replicates"])
        if self.unfinished:
            said.append(f"{self.unfinished:,} unfinished settings are not shown.")
        return " ".join(said)

    def _notes(self, figures: list[str], methods: list[str]) -> list[str]:
        """The settings that all lines share, the schemes' rules, and the meaning of each heading."""
        first = self.rows.iloc[0]
        silent = {"group_size": 1, "prior": "given", "scheme": first["scheme"]}
        shared = [name for name in self.axes if name not in self.varying and self.rows[name].notna().all()]
        settings = ", ".join(self._setting(name, first[name]) for name in shared if first[name] != silent.get(name))
        rules = {name: rules_of(each) for name, each in self.schemes.items()}
        figures = [*figures, "error"] if self.errors else figures
        meanings = self.labels.meanings(self.stub, methods, figures, self._meanings_of_sizes())
        notes = [
            f"Throughout: {settings}." if settings else "",
            " ".join(f"Scheme {self.labels.value(name)}: {said}." for name, said in rules.items() if said),
            "; ".join(meanings) + ".",
        ]
        return [each for each in notes if each]

    def _meanings_of_sizes(self) -> dict[str, str]:
        counted = "groups" if (self.rows["group_size"] > 1).any() else "units"
        has_arms = any(len(arms_of(each)) > 1 for each in self.schemes.values())
        if has_arms or self.rows["stress"].isin(["constant", "ramp"]).any():
            return {"units": f"{counted} in each arm", "failures": "planned failures in each arm"}
        return {"units": f"{counted} on test"}


def _marks(kind: Kind, figure: str, rows: pd.DataFrame) -> list[str]:
    """Those of each figure of a column."""
    exists = rows[figure].notna().to_numpy()
    is_thin = (rows[kind.counter] < (1 - captions.MANY) * rows["eligible"]).to_numpy() & (figure != "coverage_all")
    borne = {
        captions.DOMINATED: [is_flagged(figure, each) for each in rows["dominated"]],
        captions.LEFT_OUT: is_thin & exists,
        captions.WARNED: captions.is_much_warned(rows) & exists,
    }
    return ["".join(mark for mark, bears in borne.items() if bears[line]) for line in range(len(rows))]


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    import pandas as pd

    return pd.concat(frames)
