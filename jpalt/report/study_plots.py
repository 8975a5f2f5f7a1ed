"""Coverage and mean squared error across a study. Every cell is its own point: nothing is averaged."""

from __future__ import annotations

import itertools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from jpalt.base.confidence import normal_quantile, percent
from jpalt.base.errors import InputError, unknown
from jpalt.model.targets import Target
from jpalt.report.drawing import COLOURS, GUIDE, LITERAL, MARKERS, Key, axes_or_new, finish, log_scale, printable
from jpalt.studies.methods.glossary import Glossary
from jpalt.studies.methods.registry import Registry
from jpalt.studies.study import Study, load_study
from jpalt.studies.tables import select

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

StudyLike: TypeAlias = Study | str | os.PathLike[str]
MOST_LISTED = 24  # cells that can each have a labelled row
_MOST_BARS = 200
_Z = normal_quantile(0.95)
_USUAL_LEVEL = 0.95


class _Frame(NamedTuple):
    """Points with the columns series, value, low, high, doubtful and beside, and what to spread them along."""

    points: pd.DataFrame
    varying: list[str]
    against: str | None


def plot_coverage(
    study: StudyLike,
    target: str | Target | None = None,
    *,
    ax: Axes | None = None,
    level: float | None = None,
    against: str | None = None,
    where: Mapping[str, Any] | None = None,
) -> Axes:
    """How often each method's interval holds the truth, in each cell, with 95% Monte Carlo bars.

    A point covers the replicates that have an interval. Where some have none, a cross counts those as misses.

    Args:
        study: A `Study`, or its folder.
        target: As the summary names it. By default, the first that has a coverage.
        ax: Where to draw. By default, a new pyplot figure.
        level: One of the study's levels. By default 0.95, or else the highest.
        against: An axis of the grid, "units" or "failures". By default each cell has a row of its own, or if there
            are over 24, the axis with the most values is used.
        where: Keep the rows with these values, such as {"scheme": "light", "method": ["wald", "log"]}.

    Returns:
        The axes.

    Raises:
        InputError: For a target, level or axis that the study does not have.

    Example:
        >>> import tempfile, jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> model = {"model": {"lifetime": "Exponential", "effect": "none"}, "params": {"rate": [1, 2]}}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = jp.run_study({"replicates": 50, **model, "schemes": {"complete": {"units": 8}}}, folder)
        ...     jp.plot_coverage(study, ax=Figure().subplots(), against="rate").get_xlabel()
        'rate'
    """
    study = as_study(study)
    rows = _rows(study, "coverage", target, where)
    level = usual_level(rows) if level is None else level
    rows = select(rows, None, {"level": level})
    value = 100 * rows["coverage"]
    reach = 100 * _Z * rows["coverage_mcse"]
    beside = (100 * rows["coverage_all"]).where(rows["intervals"] < rows["eligible"])
    low = (value - reach).clip(lower=0)
    high = (value + reach).clip(upper=100)
    points = rows.assign(series=rows["method"], value=value, low=low, high=high, doubtful=False, beside=beside)
    frame = _frame(study, points, against)
    ax = axes_or_new(ax)
    keys = _draw(ax, frame)
    nominal = (ax.axhline if frame.against else ax.axvline)(100 * level, color=GUIDE, linestyle="--", gid="nominal")
    keys.append((nominal, f"Nominal {percent(level)}"))
    return _finish(ax, frame, f"Coverage of {rows['target'].iloc[0]} (%)", keys)


def plot_mse(
    study: StudyLike,
    target: str | Target | None = None,
    *,
    ax: Axes | None = None,
    against: str | None = None,
    where: Mapping[str, Any] | None = None,
) -> Axes:
    """The mean squared error of each estimator in each cell, on a log axis, with 95% Monte Carlo bars.

    A hollow point is a mean that a few replicates dominate, so that neither it nor its bar can be trusted.

    Args:
        study: A `Study`, or its folder.
        target: As the summary names it. By default, the first that has an MSE.
        ax: Where to draw. By default, a new pyplot figure.
        against: An axis of the grid, "units" or "failures", as in `plot_coverage`.
        where: Keep the rows with these values.

    Returns:
        The axes.

    Raises:
        InputError: For a target or axis that the study does not have.

    Example:
        >>> import tempfile, jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> model = {"model": {"lifetime": "Exponential", "effect": "none"}, "params": {"rate": [1, 2]}}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = jp.run_study({"replicates": 50, **model, "schemes": {"complete": {"units": 8}}}, folder)
        ...     jp.plot_mse(study, ax=Figure().subplots(), against="rate").get_yscale()
        'log'
    """
    study = as_study(study)
    rows = _rows(study, "mse", target, where)
    glossary = _glossary(study)
    estimators = map(glossary.estimator_of, rows["method"], rows["loss"])
    pairs = zip(rows["method"], estimators, strict=True)
    series = [glossary.term(estimator).legend if estimator else method for method, estimator in pairs]
    value = rows["mse"].where(np.isfinite(rows["mse"]) & (rows["mse"] > 0))
    factor = np.exp(_Z * rows["mse_mcse"] / value)
    doubtful = rows["dominated"].fillna("").astype(str).str.contains(r"\bmse\b")
    points = rows.assign(series=series, value=value, low=value / factor, high=value * factor, doubtful=doubtful)
    frame = _frame(study, points.assign(beside=np.nan).drop_duplicates(["cell", "series"]), against)
    ax = axes_or_new(ax)
    keys = _draw(ax, frame)
    if value.notna().any():
        log_scale(ax, "y" if frame.against else "x")
    return _finish(ax, frame, f"Mean squared error of {rows['target'].iloc[0]}", keys)


def as_study(study: StudyLike, partial: bool = False) -> Study:
    if isinstance(study, str | os.PathLike):
        return load_study(study, partial=partial)
    if not isinstance(study, Study):
        raise InputError(f"Give a study or its folder, but not {repr(study)[:80]}.")
    return study


def _glossary(study: Study) -> Glossary:
    specification = study.manifest["specification"]
    return Registry.of(specification).glossary(specification)


def usual_level(rows: pd.DataFrame) -> float:
    levels = rows["level"].dropna()
    return _USUAL_LEVEL if (levels == _USUAL_LEVEL).any() else float(levels.max())


def varying_axes(study: Study, rows: pd.DataFrame) -> list[str]:
    return [name for name in study.axes if rows[name].nunique(dropna=False) > 1]


def setting(value: str | float | None) -> str:
    """One value of an axis; a dash in a cell that the axis does not apply to."""
    return value if isinstance(value, str) else "-" if value is None or np.isnan(value) else f"{value:.6g}"


def _rows(study: Study, figure: str, target: str | Target | None, where: Mapping[str, Any] | None) -> pd.DataFrame:
    rows = select(study.summary, None, where)
    rows = rows[~rows["method"].isin(_glossary(study).tests)]
    if target is not None:
        rows = select(rows, None, {"target": target if isinstance(target, str) else repr(target)})
    present = rows[rows[figure].notna()]
    if present.empty:
        needs = "a true value and an interval" if figure == "coverage" else "a true value and an estimate"
        raise InputError(f"None of these rows of the study has a {figure}: that needs {needs}.")
    rows = rows[rows["target"] == present["target"].iloc[0]]
    return rows[rows["level"].notna()] if figure == "coverage" else rows[rows["replicates"] > 0]


def _frame(study: Study, points: pd.DataFrame, against: str | None) -> _Frame:
    varying = _telling_axes(study, points)
    valid = [*study.axes, "units", "failures"]
    if against is not None and against not in valid:
        raise unknown("axis", against, valid)
    if against is None and points["cell"].nunique() > MOST_LISTED:
        against = max(varying or ["cell"], key=lambda name: points[name].nunique())
    return _Frame(points, varying, against)


def _telling_axes(study: Study, points: pd.DataFrame) -> list[str]:
    """The axes that tell cells apart, without those that follow from earlier ones, as an optimal change time does."""
    cells = points.drop_duplicates("cell")
    kinds = 1
    kept: list[str] = []
    for name in varying_axes(study, cells):
        if (more := len(cells.drop_duplicates([*kept, name]))) > kinds:
            kept.append(name)
            kinds = more
    return kept


def _places(ax: Axes, frame: _Frame) -> tuple[pd.Series, float]:
    """Where each point stands along the grid, and the room between neighbours."""
    points = frame.points
    against = frame.against
    column = points[against or "cell"]
    if against and column.dtype.kind in "fi" and np.isfinite(column).all():
        values = np.unique(column)
        if len(values) <= 8 and np.diff(values).min(initial=np.inf) > np.ptp(values) / 15:
            ax.set_xticks(values, [f"{value:.4g}" for value in values])
        return column.astype(float), float(np.diff(values).min() / 2) if len(values) > 1 else 0.0
    codes, values = column.factorize(use_na_sentinel=False)
    if against:
        ticks = range(0, len(values), -(-len(values) // MOST_LISTED))
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len(values) > 4 else {}
        ax.set_xticks(ticks, [_short(setting(values[place])) for place in ticks], **slant, **LITERAL)
        ax.set_xlim(-0.5, len(values) - 0.5)
    else:
        firsts = points.drop_duplicates("cell")
        ax.set_yticks(range(len(values)), _cell_names(firsts, frame.varying), fontsize="small", **LITERAL)
        ax.set_ylim(len(values) - 0.5, -0.5)
    return points["cell"] * 0.0 + codes, 1.0


def _draw(ax: Axes, frame: _Frame) -> list[Key]:
    places, room = _places(ax, frame)
    points = frame.points.assign(place=places)
    keys = []
    few = len(points) <= _MOST_BARS
    names = list(points["series"].unique())
    others = [name for name in frame.varying if name != frame.against]
    # With few enough combinations of the other axes, each becomes a series of its own.
    if frame.against and others and len(points.drop_duplicates(["series", *others])) <= len(COLOURS):
        points["series"] += [f"; {name}" for name in _cell_names(points, others, named=True)]
        names = list(points["series"].unique())

    def plot(some: pd.DataFrame, column: str, marker: str, **style: Any) -> Any:
        pair = (some["place"], some[column]) if frame.against else (some[column], some["place"])
        size = 5.0 if few else 2.5
        return ax.plot(*pair, marker=marker, linestyle="", markersize=size, rasterized=len(points) > 2000, **style)[0]

    looks = zip(itertools.cycle(COLOURS), itertools.cycle(MARKERS))
    for place, (name, (colour, marker)) in enumerate(zip(names, looks, strict=False)):
        own = points[points["series"] == name]
        own = own.assign(place=own["place"] + 0.6 * room * (place - (len(names) - 1) / 2) / len(names))
        keys.append((plot(own[~own["doubtful"]], "value", marker, color=colour, gid="points", zorder=3), name))
        plot(own[own["doubtful"]], "value", marker, color=colour, markerfacecolor="none", gid="dominated", zorder=3)
        plot(own, "beside", "x", color=colour, gid="all-replicates", alpha=0.7)
        if few:
            bars = own.dropna(subset=["low", "high"])
            lines = ax.vlines if frame.against else ax.hlines
            lines(bars["place"], bars["low"], bars["high"], color=colour, linewidth=1.0, gid="bars")
    none = points.iloc[:0]
    if points["doubtful"].any():
        keys.append((plot(none, "value", "o", color=GUIDE, markerfacecolor="none"), "Dominated by a few replicates"))
    if points["beside"].notna().any():
        keys.append((plot(none, "value", "x", color=GUIDE), "If no interval counts as a miss"))
    if lacking := int(points["value"].isna().sum()):
        keys.append((plot(none, "value", ""), f"{lacking:,} of {len(points):,} points have no value to show"))
    return keys


def _finish(ax: Axes, frame: _Frame, figure: str, keys: list[Key]) -> Axes:
    x, y = (frame.against, figure) if frame.against else (figure, " | ".join(frame.varying))
    return finish(ax, x, y, keys, above=True)


def _cell_names(rows: pd.DataFrame, axes: Sequence[str], named: bool = False) -> list[str]:
    def name(row: Mapping[str, Any]) -> str:
        if named:
            return ", ".join(f"{axis} {_short(setting(row[axis]))}" for axis in axes)
        return " | ".join(_short(setting(row[axis])) for axis in axes) or f"cell {row['cell']}"

    return [name(row) for row in rows[list(dict.fromkeys(["cell", *axes]))].to_dict("records")]


def _short(text: str) -> str:
    """Both ends are kept, since names often differ only in a last word or number."""
    text = printable(text)
    return text if len(text) <= 24 else f"{text[:12]}…{text[-11:]}"
