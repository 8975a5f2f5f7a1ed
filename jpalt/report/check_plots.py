"""Plots whose points follow the diagonal if the model is right, and the plot of total time on test."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jpalt.base.errors import InputError
from jpalt.inference.fit import Fit
from jpalt.inference.nonparametric import is_inspected, life_table
from jpalt.model.data import Data
from jpalt.model.observations import Observations
from jpalt.model.stress import AT_USE
from jpalt.report.curves import draw_failures, survival_curve
from jpalt.report.drawing import COLOURS, GUIDE, MARKERS, Key, axes_or_new, finish, log_scale, with_unit
from jpalt.report.observed import (
    MOST_ARMS,
    MOST_STEPS,
    Steps,
    as_felt,
    as_hazards,
    evenly,
    few_arms,
    one_sample,
    quantiles,
    require_estimate,
    steps_by_arm,
    steps_of,
)
from jpalt.report.units import StressUnits, Units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Times that span more than this factor get logarithmic axes.
_LOG_FROM = 100.0


def plot_residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The Cox-Snell residuals of all units, against the quantiles of the unit exponential that they should follow.

    A residual is a unit's fitted cumulative hazard, so every stress is on one scale. Each failure's plotting position
    is that of `plot_probability`, which allows for the censored units. Both axes are logarithmic.

    Args:
        fit: The fit of one sample.
        ax: Where to draw. By default, a new pyplot figure.

    Returns:
        The axes.

    Raises:
        InputError: For a batch, or a fit with no estimate.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> fit = jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6]))
        >>> jp.plot_residuals(fit, ax=Figure().subplots()).get_ylabel()
        'Cox-Snell residual'
    """
    require_estimate(fit, "residuals")
    steps = steps_of(as_hazards(fit), AT_USE, "")
    shown = (steps.share_failed < 1) & (steps.time > 0) & (steps.time < math.inf)
    expected = -np.log1p(-steps.share_failed[shown])
    ax = axes_or_new(ax)
    points = draw_failures(ax, expected, steps.time[shown], COLOURS[0], MARKERS[0])
    both = np.concatenate([expected, steps.time[shown]]) if shown.any() else np.array([0.1, 1.0])
    diagonal = _draw_diagonal(ax, both.min(), both.max(), "The model")
    _log_scales(ax, both)
    return finish(ax, "Quantile of the unit exponential", "Cox-Snell residual", [(points, "Failures"), diagonal])


def plot_pp(fit: Fit, *, ax: Axes | None = None, stress_unit: StressUnits = None) -> Axes:
    """The P-P plot: each failure's plotting position against the fitted share failed by its time, for each arm.

    Args:
        fit: The fit of one sample. The other arguments are those of `plot_survival`.

    Returns:
        The axes.

    Raises:
        InputError: For a batch, or a fit with no estimate.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> fit = jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6]))
        >>> jp.plot_pp(fit, ax=Figure().subplots()).get_xlabel()
        'Fitted share failed'
    """

    def points(arm: Steps) -> tuple[np.ndarray, np.ndarray]:
        return survival_curve(fit, arm.time, arm.stress).complement().value, arm.share_failed

    require_estimate(fit, "P-P plot")
    ax, keys, drawn = _draw_arms(fit, ax, stress_unit, points)
    keys.append(_draw_diagonal(ax, 0.0, min(1.1 * drawn.max(initial=0.0), 1.0), "The model"))
    return finish(ax, "Fitted share failed", "Observed share failed", keys)


def plot_qq(fit: Fit, *, ax: Axes | None = None, time_unit: str | None = None, stress_unit: StressUnits = None) -> Axes:
    """The Q-Q plot: each failure's time against the fitted quantile at its plotting position, for each arm.

    Times that span more than two decades get logarithmic axes. A failure whose share the fit never reaches has no
    quantile, and the legend counts those.

    Args:
        fit: The fit of one sample. The other arguments are those of `plot_survival`.

    Returns:
        The axes.

    Raises:
        InputError: For a batch, or a fit with no estimate.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> fit = jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6]))
        >>> jp.plot_qq(fit, ax=Figure().subplots(), time_unit="h").get_xlabel()
        'Fitted quantile (h)'
    """

    def points(arm: Steps) -> tuple[np.ndarray, np.ndarray]:
        # An inspection that found all the rest failed has no quantile under any model.
        inside = arm.share_failed < 1
        return quantiles(fit, arm.share_failed[inside], as_felt(fit.model, arm.stress)), arm.time[inside]

    require_estimate(fit, "Q-Q plot")
    ax, keys, drawn = _draw_arms(fit, ax, stress_unit, points)
    finite = drawn[np.isfinite(drawn)]
    title = f"{drawn.size - finite.size:,} not shown: no finite quantile" if finite.size < drawn.size else None
    if finite.size:
        keys.append(_draw_diagonal(ax, finite.min(), finite.max(), "The model"))
    if finite.size and 0 < _LOG_FROM * finite.min() < finite.max():
        _log_scales(ax, finite)
    return finish(ax, with_unit("Fitted quantile", time_unit), with_unit("Observed time", time_unit), keys, title=title)


def plot_ttt(fit: Fit | Data, *, ax: Axes | None = None, stress_unit: StressUnits = None) -> Axes:
    """The scaled total time on test at each failure, against the share of the failures so far, for each arm.

    A constant hazard follows the diagonal, whatever the censoring. A rising one lies above it and a falling one
    below; a bathtub starts below and ends above. Time is the test's own, so a raised stress is a rising hazard.

    Args:
        fit: The data of one sample, or their fit. The other arguments are those of `plot_survival`.

    Returns:
        The axes.

    Raises:
        InputError: For a batch, inspected data, more than nine arms, or a test without a failure.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> jp.plot_ttt(jp.load_dataset("ball_bearings"), ax=Figure().subplots()).get_ylabel()
        'Scaled total time on test'
    """
    data, _ = one_sample(fit)
    units = Units.of(fit, None, stress_unit)
    if is_inspected(data.observations):
        raise InputError(
            "The total time on test needs exact failure times, but these are inspected. Use plot_survival."
        )
    if not data.failed.any(where=data.time > 0):
        raise InputError("No unit failed after time zero, so the total time on test has no points. Use plot_survival.")
    arms = few_arms(data)
    if not arms:
        raise InputError(f"The total time on test is drawn for each of up to {MOST_ARMS} arms. Use plot_residuals.")
    ax = axes_or_new(ax)
    keys: list[Key] = []
    for (stress, rows), colour in zip(arms, COLOURS, strict=False):
        if rows.failed.any(where=rows.time > 0):
            (line,) = ax.plot(*_total_time_on_test(rows), ".-", color=colour, linewidth=1.2, gid="ttt")
            keys.append((line, units.history(stress) if len(arms) > 1 else "Observed"))
    keys.append(_draw_diagonal(ax, 0.0, 1.0, "Constant hazard"))
    return finish(ax, "Share of the failures", "Scaled total time on test", keys)


def _total_time_on_test(rows: Observations[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The points of one arm, from (0, 0) to (1, 1)."""
    table = life_table(rows)
    total = np.cumsum(table["at_risk"] * np.diff(table["time"], prepend=0.0))
    fails = table["failed"] > 0
    failed = np.cumsum(table["failed"])[fails]
    kept = evenly(failed, MOST_STEPS)
    return np.append(0.0, failed[kept] / failed[-1]), np.append(0.0, total[fails][kept] / total[fails][-1])


def _draw_arms(
    fit: Fit, ax: Axes | None, stress_unit: StressUnits, points: Callable[[Steps], tuple[np.ndarray, np.ndarray]]
) -> tuple[Axes, list[Key], np.ndarray]:
    """Draw the points of each arm that has failures. Returns the axes, the keys, and every coordinate."""
    arms = steps_by_arm(fit.data, fit, Units.of(fit, None, stress_unit))
    by_arm = [points(arm) for arm in arms]
    ax = axes_or_new(ax)
    keys: list[Key] = []
    for arm, (x, y), colour, marker in zip(arms, by_arm, COLOURS, MARKERS, strict=False):
        if x.size:
            keys.append((draw_failures(ax, x, y, colour, marker), arm.name or "Failures"))
    return ax, keys, np.concatenate([coordinates for pair in by_arm for coordinates in pair])


def _log_scales(ax: Axes, coordinates: np.ndarray) -> None:
    from matplotlib.ticker import LogLocator

    log_scale(ax, "x")
    log_scale(ax, "y")
    if coordinates.max() > _LOG_FROM * coordinates.min():
        # Labels at 2 and 5 times each power of ten would run into each other on a small plot.
        ax.xaxis.set_major_locator(LogLocator())


def _draw_diagonal(ax: Axes, low: float, high: float, words: str) -> Key:
    (line,) = ax.plot([low, high], [low, high], color=GUIDE, linewidth=1.0, gid="diagonal")
    return line, words
