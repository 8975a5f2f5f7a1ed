"""Pictures of one fit: survival, and probability paper."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.errors import InputError, as_level
from jpalt.inference.compare import names_of
from jpalt.inference.fit import Fit
from jpalt.inference.goodness import hazards_by
from jpalt.model.base import law_of
from jpalt.model.data import Data
from jpalt.model.families import LIFETIMES
from jpalt.model.stress import AT_USE, Stress
from jpalt.model.targets import Reliability
from jpalt.report.drawing import COLOURS, GUIDE, MARKERS, Key, axes_or_new, finish, log_scale, with_unit
from jpalt.report.observed import Steps, estimate_name, one_sample, steps_by_arm, time_at, use_level
from jpalt.report.units import Units

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_POINTS = 128
_MOST_BANDS = 2  # more would hide one another
# The ticks of probability paper, in the order in which they get room.
_DECADES = 10.0 ** -np.arange(1, 17)
_SHARES = (0.5, *_DECADES, 0.9, 0.99, 0.999, *2 * _DECADES, *5 * _DECADES, 0.7, 0.3)


# From a number to a number, and from an array to an array.
_Scale: TypeAlias = Callable[[float | np.ndarray], Any]


class _Curve(NamedTuple):
    """A fitted survival function, and the bounds of its band if it has one."""

    time: np.ndarray
    survival: np.ndarray
    band: tuple[np.ndarray, ...] = ()


def plot_survival(
    fit: Fit | Data,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    method: str | None = None,
    time_unit: str | None = None,
    stress_unit: str | None = None,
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
        stress_unit: For the names of the levels. Under Arrhenius's law, "C" or "F" converts them from kelvin.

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
    units, level = Units.of(fitted.model if fitted else None, time_unit, stress_unit), as_level(level)
    arms, estimate = steps_by_arm(data, fitted, units), estimate_name(data)
    last = max(arm.end for arm in arms) or 1.0
    curves = _curves(
        fitted, arms, lambda arm: grid_for(np.linspace, arm.end * 1e-4, arm.end, arm.stress), level, method
    )
    ax, keys = axes_or_new(ax), []
    for arm, curve, colour in zip(arms, curves, COLOURS, strict=False):
        steps = _draw_steps(ax, arm, colour if len(arms) > 1 else GUIDE, estimate.lower())
        if len(arms) > _MOST_BANDS:
            keys.append((_draw_curve(ax, curve, colour, lambda survival: survival) if curve else steps, arm.name))
            continue
        keys.append((steps, _named(estimate, arm)))
        if curve and fitted:
            keys.append((_draw_curve(ax, curve, colour, lambda survival: survival), _fit_key(fitted, arm, level)))
    changes = mark_changes(ax, [(arm.stress, arm.end) for arm in arms])
    firsts = [min(arm.stress.changes, default=math.inf) for arm in arms]
    if fitted and fitted.converged and changes and max(firsts) < math.inf:
        law = law_of(fitted.model)
        time = np.linspace((not law and min(firsts)) or last * 1e-4, last, _POINTS)
        (line,) = ax.plot(time, _curve(fitted, time, AT_USE).survival, "--", color=COLOURS[0], gid="at-use")
        keys.append((line, f"Fit {_at_use(fitted, units)}" if law else "Fit, had the stress not been raised"))
    # A test in which few fail would otherwise be a flat line along the top.
    lowest = min(ax.dataLim.y0, 1.0)
    span = 1 - lowest if 0.5 < lowest < 1 else 1.0
    ax.set(xlim=(0, last * 1.02), ylim=(1 - 1.03 * span, 1 + 0.03 * span))
    ax.ticklabel_format(useOffset=False)
    return finish(ax, with_unit("Time", time_unit), "Share surviving", keys + changes, title=_lack(fitted))


def plot_probability(
    fit: Fit | Data,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    method: str | None = None,
    time_unit: str | None = None,
    stress_unit: str | None = None,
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
    units, level = Units.of(fitted.model if fitted else None, time_unit, stress_unit), as_level(level)
    arms = steps_by_arm(data, fitted, units)
    times = np.concatenate([arm.time for arm in arms])
    if not times.size:
        raise InputError("No unit failed, so a probability plot has no points. Use plot_survival.")
    paper, forward, backward = _paper(fitted)
    shares = [1 - np.where(arm.since < arm.time, arm.after, (arm.before + arm.after) / 2) for arm in arms]
    # The paper has no room for an inspection that found all the rest failed.
    heights = forward(np.concatenate([share[share < 1] for share in shares]))
    low, high = (heights.min() - 0.7, heights.max() + 0.5) if heights.size else forward(np.array([0.1, 0.9]))
    use, law = None, fitted and fitted.converged and law_of(fitted.model)
    if fitted and law:
        low, high = min(low, forward(0.01)), max(high, forward(0.6))

    def grid(arm: Steps) -> np.ndarray:
        if fitted and law and not arm.stress.changes:
            return _across(fitted, arm.stress, backward(np.array([low, high])), arm.end)
        return grid_for(np.geomspace, 0.7 * min(arm.end or times.min(), *arm.time[:1], math.inf), arm.end, arm.stress)

    curves = _curves(fitted, arms, grid, level, method, banded=not law)
    if fitted and law:
        use = _curve(
            fitted, _across(fitted, AT_USE, backward(np.array([low, high])), times.max()), AT_USE, level, method
        )
    ax, keys = axes_or_new(ax), list[Key]()
    for arm, share, curve, colour, marker in zip(arms, shares, curves, COLOURS, MARKERS, strict=False):
        style: dict[str, Any] = {"color": colour, "markersize": 4.5 if len(share) < 200 else 2.0, "alpha": 0.8}
        (points,) = ax.plot(
            arm.time[share < 1],
            share[share < 1],
            marker,
            gid="failures",
            zorder=3,
            rasterized=len(share) > 500,
            **style,
        )
        line = _draw_curve(ax, curve, colour, lambda survival: 1 - survival) if curve else ()
        if len(arms) > _MOST_BANDS or (law and arm.name):
            keys.append(((*line, *[points] * bool(share.size)) or points, arm.name + ", no failure" * (not share.size)))
            continue
        keys += [(points, _named("Failures", arm))] * bool(share.size)
        if fitted and line:
            keys.append((line, "Fit" if law else _fit_key(fitted, arm, level)))
    if fitted and use:
        line = _draw_curve(ax, use, "black", lambda survival: 1 - survival, "at-use", "--")
        keys.append((line, f"{_at_use(fitted, units, 'At')}, {percent(level)} band"))
    keys += mark_changes(ax, [(arm.stress, arm.end) for arm in arms])
    log_scale(ax, "x")
    ax.set_yscale("function", functions=(forward, backward))
    ticks: list[float] = []
    for tick in _SHARES:
        if low <= forward(tick) <= high and all(abs(forward(tick) - forward(t)) > (high - low) / 18 for t in ticks):
            ticks.append(tick)
    ax.set_yticks(sorted(ticks), [f"{100 * share:.6g}" for share in sorted(ticks)])
    ax.set_ylim(backward(low), backward(high))
    y = f"Percent failed ({paper} paper)"
    return finish(ax, with_unit("Time", time_unit), y, keys, title=_lack(fitted), above=bool(law))


def grid_for(spacing: Callable[..., np.ndarray], first: float, last: float, stress: Stress) -> np.ndarray:
    """Times across a test. Each step gets as many, since the curve can fall within a sliver of the range."""
    first, last = first or 1e-300, last or 1e-300
    edges = [first, *(change for change in stress.changes if first < change < last), last]
    return np.concatenate([spacing(*pair, max(_POINTS // (len(edges) - 1), 8)) for pair in pairwise(edges)])


def mark_changes(ax: Axes, arms: list[tuple[Stress, float]]) -> list[Key]:
    """A line at each change that comes before its arm's end, and their key."""
    changes = list(dict.fromkeys(change for stress, end in arms for change in stress.changes if 0 < change < end))
    lines = [ax.axvline(float(change), color=GUIDE, linestyle=":", gid="change") for change in changes]
    verb = "changed" if arms[0][0].levels else "raised"
    when = f" at {', '.join(f'{change:g}' for change in changes)}" if len(changes) < 4 else ""
    return [(lines[0], f"Stress {verb}{when}")] if lines else []


def _at_use(fit: Fit, units: Units, word: str = "at") -> str:
    return f"{word} use ({units.level(use_level(fit.model))})"


def _across(fit: Fit, stress: Stress, shares: np.ndarray, otherwise: float) -> np.ndarray:
    """The times in which the share failed under a stress crosses the paper. Some shares are never reached."""
    first, last = time_at(fit, -np.log1p(-shares), stress)
    first = first if 0 < first < math.inf else otherwise / 100
    return np.geomspace(first, last if first < last < math.inf else max(100 * first, otherwise), _POINTS // 2)


def _curve(fit: Fit, time: np.ndarray, stress: Stress, level: float | None = None, method: str | None = None) -> _Curve:
    # A model without acceleration has one curve, whatever the history.
    stress = stress if fit.model.neutral and (stress.levels or not law_of(fit.model)) else AT_USE
    if level is None:
        return _Curve(time, np.exp(-hazards_by(fit.model, fit.params, time, stress)))
    found = fit.interval(Reliability(time, stress=stress), level, method)
    return _Curve(time, found.estimate, (found.lower, found.upper))


def _curves(
    fit: Fit | None,
    arms: list[Steps],
    grid: Callable[[Steps], np.ndarray],
    level: float,
    method: str | None,
    banded: bool = True,
) -> list[_Curve | None]:
    if not (fit and fit.converged):
        return [None] * len(arms)
    return [
        _curve(fit, grid(a), a.stress, level if banded and len(arms) <= _MOST_BANDS else None, method) for a in arms
    ]


def _draw_curve(
    ax: Axes,
    curve: _Curve,
    colour: str,
    height: Callable[[np.ndarray], np.ndarray],
    gid: str = "fit",
    dashes: str = "-",
) -> tuple[Artist, ...]:
    (line,) = ax.plot(curve.time, height(curve.survival), dashes, color=colour, linewidth=1.8, gid=gid)
    if not curve.band:
        return (line,)
    lower, upper = map(height, curve.band)
    return ax.fill_between(curve.time, lower, upper, color=colour, alpha=0.15, linewidth=0, gid="band"), line


def _draw_steps(ax: Axes, arm: Steps, colour: str, gid: str) -> Artist:
    style: dict[str, Any] = {"color": colour, "linewidth": 1.0, "zorder": 3}
    heights = [1.0, *arm.after]
    ax.plot(arm.censored_time, arm.censored_survival, "|", gid="censored", **style)
    if (arm.since == arm.time).all():
        return ax.step([0.0, *arm.time, arm.end], [*heights, heights[-1]], where="post", gid=gid, **style)[0]
    # Each fall is a box, which an exact failure makes a line.
    x = np.column_stack([arm.since, arm.time, arm.time, arm.since, arm.since, arm.time])
    y = np.column_stack([arm.before, arm.before, arm.after, arm.after, arm.before, arm.before])
    x, y = np.column_stack([x, arm.time]), np.column_stack([y, arm.after])
    return ax.plot([0.0, *x.ravel(), arm.end], [1.0, *y.ravel(), heights[-1]], gid=gid, **style)[0]


def _named(text: str, arm: Steps) -> str:
    return f"{text}, {arm.name}" if arm.name else text


def _fit_key(fit: Fit, arm: Steps, level: float) -> str:
    return _named(f"{names_of(fit.model)[0]} fit and {percent(level)} band", arm)


def _lack(fit: Fit | None) -> str | None:
    return "The model has no estimate" if fit and not fit.converged else None


def _paper(fit: Fit | None) -> tuple[str, _Scale, _Scale]:
    """The paper's name, the height of a share failed on it, and the way back."""
    from scipy import special

    def inside(share: float | np.ndarray) -> np.ndarray:
        return np.clip(share, 1e-300, 1 - 1e-16)

    lifetime = fit.model.components[0][0].lifetime if fit else None
    if lifetime is LIFETIMES["LogNormal"]:
        return "lognormal", lambda share: special.ndtri(inside(share)), special.ndtr
    if lifetime is LIFETIMES["LogLogistic"]:
        return "log-logistic", lambda share: special.logit(inside(share)), special.expit
    return "Weibull", lambda p: np.log(-np.log1p(-inside(p))), lambda y: -np.expm1(-np.exp(np.minimum(y, 3.6)))
