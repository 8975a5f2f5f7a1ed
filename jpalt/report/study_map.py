"""Any figure of a study's summary over two axes of its grid, as a heat map. Every square is one cell."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jpalt.base.errors import InputError, unknown
from jpalt.report.drawing import LITERAL, axes_or_new, printable
from jpalt.report.study_plots import MOST_LISTED, StudyLike, as_study, setting, varying_axes
from jpalt.studies.summary.summaries import FIGURES, OF_INTERVALS, OF_TESTS, RISKS, is_flagged
from jpalt.studies.tables import select

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_WRITTEN = 100  # squares that have room for their number
_DARK = 0.5  # the luminance below which a number is written in white
_LUMINANCE = (0.299, 0.587, 0.114, 0.0)


def plot_heat_map(
    study: StudyLike,
    figure: str,
    x: str | None = None,
    y: str | None = None,
    *,
    where: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One figure of the summary over two axes of the grid. Nothing is averaged.

    The colours of a bias diverge from zero, and those of a coverage from its level. A dagger marks a mean that a few
    replicates dominate, and a square without a figure is blank.

    Args:
        study: A `Study`, or its folder.
        figure: Such as "coverage", "rmse" or "rejection".
        x: An axis of the grid, "units" or "failures". By default, the first axis that varies.
        y: Another. By default, the next that varies.
        where: Keep the rows with these values. Of several targets, methods, losses or levels, the first is drawn.
        ax: Where to draw. By default, a new pyplot figure.

    Returns:
        The axes.

    Raises:
        InputError: For a figure or an axis that the study does not have, or if a third axis still varies.

    Example:
        >>> import tempfile, jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> model = {"model": {"lifetime": "Exponential", "effect": "none"}, "params": {"rate": [1, 2]}}
        >>> schemes = {"few": {"units": 8}, "more": {"units": 12}}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = jp.run_study({"replicates": 50, **model, "schemes": schemes}, folder)
        ...     jp.plot_heat_map(study, "coverage", where={"method": "log"}, ax=Figure().subplots()).get_title()
        'rate, log, level 0.95'
    """
    study = as_study(study)
    if figure not in FIGURES:
        raise unknown("figure", figure, FIGURES)
    rows, title = _one_series(select(study.summary, None, where), figure)
    valid = [*study.axes, "units", "failures"]
    for name in (name for name in (x, y) if name is not None and name not in valid):
        raise unknown("axis", name, valid)
    free = iter(name for name in varying_axes(study, rows) if name not in (x, y))
    x = x or next(free, None)
    y = y or next(free, None)
    if x is None or y is None or x == y:
        raise InputError("A heat map needs two different axes that vary. For one, use plot_coverage or plot_mse.")
    if rows.duplicated([x, y]).any():
        others = ", ".join(name for name in varying_axes(study, rows) if name not in (x, y))
        raise InputError(f"Several cells have the same {x} and {y}. Choose a value of {others} with where.")
    ax = axes_or_new(ax)
    _draw(ax, rows, figure, x, y)
    ax.set_title(printable(title), **LITERAL)
    return ax


def _one_series(rows: pd.DataFrame, figure: str) -> tuple[pd.DataFrame, str]:
    """The rows of the first target and method that have the figure, and their description."""
    present = rows.dropna(subset=figure)
    if present.empty:
        raise InputError(f"None of these rows of the study has a {figure}.")
    first = present.iloc[0]
    words = [first["target"], first["method"]]
    for key in ("target", "method", "loss", "level"):
        rows = rows[rows[key] == first[key]] if present[key].notna().iloc[0] else rows[rows[key].isna()]
    if isinstance(first["loss"], str) or figure in RISKS:
        words.append(first["loss"])
    if figure in (*OF_INTERVALS, *OF_TESTS):
        words.append(f"level {first['level']:g}")
    return rows, ", ".join(words)


def _draw(ax: Axes, rows: pd.DataFrame, figure: str, x: str, y: str) -> None:
    from matplotlib.colors import CenteredNorm

    (across, x_values), (up, y_values) = (
        rows[name].factorize(sort=rows[name].dtype.kind in "fi", use_na_sentinel=False) for name in (x, y)
    )
    values = np.full((len(y_values), len(x_values)), np.nan)
    values[up, across] = rows[figure]
    centres = {"bias": 0.0, "relative_bias": 0.0} | dict.fromkeys(("coverage", "coverage_all"), rows["level"].iloc[0])
    colours: dict[str, Any] = {"cmap": "RdBu", "norm": CenteredNorm(centres[figure])} if figure in centres else {}
    image = ax.imshow(np.ma.masked_invalid(values), origin="lower", aspect="auto", interpolation="nearest", **colours)
    ax.figure.colorbar(image, ax=ax, label=figure)
    ax.grid(False)
    for axis, name, labels in ((ax.xaxis, x, x_values), (ax.yaxis, y, y_values)):
        ticks = range(0, len(labels), -(-2 * len(labels) // MOST_LISTED))
        axis.set_ticks(ticks, [printable(setting(labels[place])) for place in ticks], **LITERAL)
        axis.set_label_text(printable(name), **LITERAL)
    for column, row, value, dominated in zip(across, up, rows[figure], rows["dominated"], strict=True):
        text = f"{value:.3g}" if values.size <= _MOST_WRITTEN and not np.isnan(value) else ""
        if is_flagged(figure, dominated):
            text += "\N{DAGGER}"
        if text:
            is_dark = np.isfinite(value) and np.dot(image.to_rgba(np.array([value]))[0], _LUMINANCE) < _DARK
            ax.text(column, row, text, ha="center", va="center", size="small", color="white" if is_dark else "black")
