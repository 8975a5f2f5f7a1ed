"""Pictures of one fit: survival, and probability paper."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.errors import InputError, as_level
from jpalt.inference.compare import names_of
from jpalt.inference.fit import Fit
from jpalt.model.data import Data
from jpalt.model.families import LIFETIMES
from jpalt.model.stress import AT_USE, Stress
from jpalt.model.targets import Quantile
from jpalt.report.curves import (
    MOST_BANDS,
    POINTS,
    Curve,
    draw_curve,
    draw_failures,
    grid_for,
    mark_changes,
    named,
    survival_curve,
)
from jpalt.report.drawing import COLOURS, GUIDE, MARKERS, Key, axes_or_new, finish, log_scale, with_unit
from jpalt.report.observed import AS_AGES, Steps, as_felt, estimate_name, one_sample, quantiles, steps_by_arm
from jpalt.report.stresses import constant, use_conditions
from jpalt.report.units import StressUnits, Units

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# A curve starts at this share of its last time, since a formula may have no value at zero.
_FIRST_TIME = 1e-4
# The ticks of probability paper, in the order in which they get room, and how many fit along its height.
_DECADES = 10.0 ** -np.arange(1, 17)
_SHARES = (0.5, *_DECADES, 0.9, 0.99, 0.999, *2 * _DECADES, *5 * _DECADES, 0.7, 0.3)
_ROOM_FOR_TICKS = 18
# The paper's margins around the points, in its own scale; and the shares that it shows at least, under a law.
_MARGIN_BELOW = 0.7
_MARGIN_ABOVE = 0.5
_SHARES_AT_USE = (0.01, 0.6)


class _Paper(NamedTuple):
    """Probability paper: its name, the height of a share failed on it, and the way back."""

    name: str
    height: Callable[[Any], Any]
    share: Callable[[Any], Any]


def plot_survival(
    fit: Fit | Data,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    method: str | None = None,
    time_unit: str | None = None,
    stress_unit: StressUnits = None,
) -> Axes:
    """The fitted survival of each arm over its Kaplan-Meier estimate, on the test's own clock.

    Inspected data get Turnbull's estimate, with a box wherever it falls at an unknown time. One or two arms get
    pointwise bands. A step-stress test also shows the changes, and the survival at use conditions.

    Args:
        fit: The fit of one sample. Data alone, or a fit with no estimate, give the steps only.
        ax: Where to draw. By default, a new pyplot figure.
        level: Of the band.
        method: Of the band, as in `Fit.interval`.
        time_unit: For the label of the axis.
        stress_unit: For the names of the levels. Under Arrhenius's law, "C" or "F" converts them from kelvin. For
            several stresses, a dict by name.

    Returns:
        The axes.

    Raises:
        InputError: For a batch.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> jp.plot_survival(jp.load_dataset("ball_bearings"), ax=Figure().subplots()).get_ylabel()
        'Share surviving'
    """
    data, fitted = one_sample(fit)
    units = Units.of(fit, time_unit, stress_unit)
    level = as_level(level)
    arms = steps_by_arm(data, fitted, units)
    estimate = estimate_name(data)
    estimated = fitted if fitted and fitted.converged else None
    is_crowded = len(arms) > MOST_BANDS

    def curve_of(arm: Steps) -> Curve | None:
        time = grid_for(np.linspace, arm.end * _FIRST_TIME, arm.end, arm.stress)
        return survival_curve(estimated, time, arm.stress, None if is_crowded else level, method) if estimated else None

    curves = [curve_of(arm) for arm in arms]
    ax = axes_or_new(ax)
    keys: list[Key] = []
    for arm, curve, colour in zip(arms, curves, COLOURS, strict=False):
        steps = _draw_steps(ax, arm, colour if len(arms) > 1 else GUIDE, estimate.lower())
        line = draw_curve(ax, curve, colour) if curve else None
        if is_crowded:
            keys.append((line or steps, arm.name))
            continue
        keys.append((steps, named(estimate, arm)))
        if estimated and line:
            keys.append((line, _fit_key(estimated, arm, level)))
    last = max(arm.end for arm in arms) or 1.0
    changes = mark_changes(ax, [(arm.stress, arm.end) for arm in arms])
    if estimated and changes:
        keys += _draw_without_change(ax, estimated, arms, last, units)
    # A test in which few fail would otherwise be a flat line along the top.
    lowest = min(ax.dataLim.y0, 1.0)
    span = 1 - lowest if 0.5 < lowest < 1 else 1.0
    ax.set(xlim=(0, last * 1.02), ylim=(1 - 1.03 * span, 1 + 0.03 * span))
    ax.ticklabel_format(useOffset=False)
    x = with_unit("Time", time_unit)
    return finish(ax, x, "Share surviving", keys + changes, title=_lack(fitted), above=bool(data.stress.names))


def plot_probability(
    fit: Fit | Data,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    method: str | None = None,
    time_unit: str | None = None,
    stress_unit: StressUnits = None,
) -> Axes:
    """The share failed against time on probability paper, for each arm, with the fit.

    A lognormal or log-logistic fit gets its own paper, and any other gets Weibull paper. A failure stands at the
    middle of its Kaplan-Meier step, and an inspection at Turnbull's estimate, so the points owe nothing to the fit.
    Under a law, the line at use conditions is drawn too, with its band.

    Args:
        fit: The fit of one sample, or data alone. The other arguments are those of `plot_survival`.

    Returns:
        The axes.

    Raises:
        InputError: For a batch, or if no unit failed.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> jp.plot_probability(jp.load_dataset("new_technology"), ax=Figure().subplots()).get_ylabel()
        'Percent failed (Weibull paper)'
    """
    data, fitted = one_sample(fit)
    units = Units.of(fit, time_unit, stress_unit)
    level = as_level(level)
    arms = steps_by_arm(data, fitted, units)
    times = np.concatenate([arm.time for arm in arms])
    if not times.size:
        raise InputError("No unit failed, so a probability plot has no points. Use plot_survival.")
    estimated = fitted if fitted and fitted.converged else None
    has_law = bool(estimated and use_conditions(estimated.model))
    is_crowded = len(arms) > MOST_BANDS
    paper = _paper(fitted)
    edges = _edges(paper, arms, has_law)

    def curve_of(arm: Steps) -> Curve | None:
        # Under a law, the line at use is that of the ages already.
        if not estimated or (has_law and arm.name == AS_AGES):
            return None
        if has_law and not arm.stress.changes:
            time = _across(estimated, arm.stress, edges, arm.end)
        else:
            first = min([arm.end or times.min(), *arm.time[:1]])
            time = grid_for(np.geomspace, 0.7 * first, arm.end, arm.stress)
        return survival_curve(estimated, time, arm.stress, None if has_law or is_crowded else level, method)

    curves = [curve_of(arm) for arm in arms]
    at_use = _line_at_use(estimated, paper, edges, level, method) if estimated and has_law else None
    ax = axes_or_new(ax)
    keys: list[Key] = []
    for arm, curve, colour, marker in zip(arms, curves, COLOURS, MARKERS, strict=False):
        # The paper has no room for an inspection that found all the rest failed.
        on_paper = arm.share_failed < 1
        points = draw_failures(ax, arm.time[on_paper], arm.share_failed[on_paper], colour, marker)
        line = draw_curve(ax, curve.complement(), colour) if curve else ()
        if is_crowded or (has_law and len(arms) > 1):
            keys.append(((*line, points), arm.name) if arm.time.size else (line or points, f"{arm.name}, no failure"))
            continue
        if arm.time.size:
            keys.append((points, named("Failures", arm)))
        if estimated and line:
            keys.append((line, "Fit" if has_law else _fit_key(estimated, arm, level)))
    if estimated and at_use:
        line = draw_curve(ax, at_use, "black", "at-use", "--")
        keys.append((line, f"At {_use_in_words(estimated, units)}, {percent(level)} band"))
    keys += mark_changes(ax, [(arm.stress, arm.end) for arm in arms])
    log_scale(ax, "x")
    _rule(ax, paper, edges)
    y = f"Percent failed ({paper.name} paper)"
    return finish(ax, with_unit("Time", time_unit), y, keys, title=_lack(fitted), above=has_law)


def _draw_without_change(ax: Axes, fit: Fit, arms: list[Steps], last: float, units: Units) -> list[Key]:
    """The survival at use conditions, if no arm shows it."""
    firsts = [min(arm.stress.changes, default=math.inf) for arm in arms]
    if max(firsts) == math.inf:
        return []
    has_law = bool(use_conditions(fit.model))
    # In a two-level test it parts from the fitted curve at the change.
    start = 0.0 if has_law else min(firsts)
    time = np.linspace(start or last * _FIRST_TIME, last, POINTS)
    (line,) = ax.plot(time, survival_curve(fit, time, AT_USE).value, "--", color=COLOURS[0], gid="at-use")
    return [(line, f"Fit at {_use_in_words(fit, units)}" if has_law else "Fit, had the stress not been raised")]


def _use_in_words(fit: Fit, units: Units) -> str:
    """The levels of several stresses would make a legend too wide."""
    use = use_conditions(fit.model)
    return "use conditions" if len(use) > 1 else f"use ({units.conditions(use)})"


def _edges(paper: _Paper, arms: list[Steps], has_law: bool) -> np.ndarray:
    """The shares failed at the bottom and the top of the paper."""
    shares = np.concatenate([arm.share_failed for arm in arms])
    heights = paper.height(shares[shares < 1])
    edges = np.array([0.1, 0.9])
    if heights.size:
        edges = paper.share(np.array([heights.min() - _MARGIN_BELOW, heights.max() + _MARGIN_ABOVE]))
    if has_law:
        edges = np.array([min(edges[0], _SHARES_AT_USE[0]), max(edges[1], _SHARES_AT_USE[1])])
    return edges


def _across(fit: Fit, stress: Stress, edges: np.ndarray, otherwise: float) -> np.ndarray:
    """The times in which the share failed under a stress crosses the paper. Some shares are never reached."""
    first, last = quantiles(fit, edges, as_felt(fit.model, stress))
    if not 0 < first < math.inf:
        first = otherwise / 100
    if not first < last < math.inf:
        last = max(100 * first, otherwise)
    return np.geomspace(first, last, POINTS // 2)


def _line_at_use(fit: Fit, paper: _Paper, edges: np.ndarray, level: float, method: str | None) -> Curve:
    """The share failed at use conditions across the paper, with its band."""
    if method == "profile":
        # The profile band of the quantiles is that of the shares too, and a report has compiled its kernel already.
        bottom, top = paper.height(edges)
        shares = paper.share(np.linspace(bottom, top, POINTS // 2))
        found = fit.interval(Quantile(shares, stress=constant(use_conditions(fit.model), fit.data)), level, method)
        if (found.lower > 0).all() and np.isfinite(found.upper).all():
            return Curve(time=found.estimate, value=shares, band=(found.lower, found.upper), bounds_time=True)
    time = _across(fit, AT_USE, edges, fit.data.time.max())
    return survival_curve(fit, time, AT_USE, level, method).complement()


def _rule(ax: Axes, paper: _Paper, edges: np.ndarray) -> None:
    """Give the vertical axis the paper's scale and ticks."""
    ax.set_yscale("function", functions=(paper.height, paper.share))
    room = np.ptp(paper.height(edges)) / _ROOM_FOR_TICKS
    ticks: list[float] = []
    for share in _SHARES:
        has_room = all(abs(paper.height(share) - paper.height(tick)) > room for tick in ticks)
        if edges[0] <= share <= edges[1] and has_room:
            ticks.append(share)
    ax.set_yticks(sorted(ticks), [f"{100 * share:.6g}" for share in sorted(ticks)])
    ax.set_ylim(*edges)


def _draw_steps(ax: Axes, arm: Steps, colour: str, gid: str) -> Artist:
    style: dict[str, Any] = {"color": colour, "linewidth": 1.0, "zorder": 3}
    heights = [1.0, *arm.after]
    ax.plot(arm.censored_time, arm.censored_survival, "|", gid="censored", **style)
    if (arm.since == arm.time).all():
        return ax.step([0.0, *arm.time, arm.end], [*heights, heights[-1]], where="post", gid=gid, **style)[0]
    # Each fall is a box, which an exact failure makes a line. The pen goes round it, and on to its lower right corner.
    x = np.column_stack([arm.since, arm.time, arm.time, arm.since, arm.since, arm.time, arm.time])
    y = np.column_stack([arm.before, arm.before, arm.after, arm.after, arm.before, arm.before, arm.after])
    return ax.plot([0.0, *x.ravel(), arm.end], [1.0, *y.ravel(), heights[-1]], gid=gid, **style)[0]


def _fit_key(fit: Fit, arm: Steps, level: float) -> str:
    return named(f"{names_of(fit.model)[0]} fit and {percent(level)} band", arm)


def _lack(fit: Fit | None) -> str | None:
    return "The model has no estimate" if fit and not fit.converged else None


def _paper(fit: Fit | None) -> _Paper:
    from scipy import special

    def inside(share: float | np.ndarray) -> np.ndarray:
        return np.clip(share, 1e-300, 1 - 1e-16)

    lifetime = fit.model.components[0][0].lifetime if fit else None
    if lifetime is LIFETIMES["LogNormal"]:
        return _Paper(name="lognormal", height=lambda share: special.ndtri(inside(share)), share=special.ndtr)
    if lifetime is LIFETIMES["LogLogistic"]:
        return _Paper(name="log-logistic", height=lambda share: special.logit(inside(share)), share=special.expit)
    # Above this height the share would round to 1.
    highest = 3.6
    return _Paper(
        name="Weibull",
        height=lambda share: np.log(-np.log1p(-inside(share))),
        share=lambda height: -np.expm1(-np.exp(np.minimum(height, highest))),
    )
