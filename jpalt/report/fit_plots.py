"""Pictures of one fit: survival, probability paper, and profile likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jpalt.base.confidence import normal_quantile, percent
from jpalt.base.errors import InputError, as_level, require_type
from jpalt.base.numerics import Array
from jpalt.inference.fit import Fit
from jpalt.inference.intervals import Interval
from jpalt.model.data import Data
from jpalt.model.families import LIFETIMES
from jpalt.model.lifetime import ACCELERATION
from jpalt.model.targets import Quantile, Reliability, TargetLike, as_target
from jpalt.report.drawing import COLOURS, GUIDE, axes_or_new, finish, log_scale, with_unit
from jpalt.report.observed import Steps, one_sample, steps_by_arm

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 128
# The ticks of probability paper, in the order in which they get room.
_DECADES = 10.0 ** -np.arange(1, 17)
_SHARES = (0.5, *_DECADES, 0.9, 0.99, 0.999, *2 * _DECADES, *5 * _DECADES, 0.7, 0.3)


class _Curve(NamedTuple):
    time: Array
    survival: Interval


def plot_survival(
    fit: Fit | Data,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    method: str | None = None,
    time_unit: str | None = None,
) -> Axes:
    """The fitted survival and its pointwise band over the Kaplan-Meier estimate, on the test's own clock.

    A step-stress test also shows the change, and the survival had the stress never been raised.

    Args:
        fit: The fit of one sample. Data alone, or a fit with no estimate, give the Kaplan-Meier estimate only.
        ax: Where to draw. By default, a new pyplot figure.
        level: Of the band.
        method: Of the band, as in `Fit.interval`.
        time_unit: For the label of the axis.
    """
    data, fitted = one_sample(fit)
    arms, level = steps_by_arm(data, fitted), as_level(level)
    last = max(arm.end for arm in arms) or 1.0
    curves = _curves(fitted, arms, lambda arm: _grid(np.linspace, arm.end * 1e-4, arm), level, method)
    ax, keys = axes_or_new(ax), []
    for arm, curve, colour in zip(arms, curves, COLOURS, strict=False):
        heights = [1.0, *arm.after]
        style: dict[str, Any] = {"color": colour if len(arms) > 1 else GUIDE, "linewidth": 1.0, "zorder": 3}
        (steps,) = ax.step(
            [0.0, *arm.time, arm.end], [*heights, heights[-1]], where="post", gid="kaplan-meier", **style
        )
        ax.plot(arm.censored_time, arm.censored_survival, "|", gid="censored", **style)
        keys.append((steps, _named("Kaplan-Meier", arm)))
        if curve and fitted:
            keys.append((_draw_curve(ax, curve, colour, lambda survival: survival), _fit_key(fitted, arm, level)))
    changes = _mark_changes(ax, arms)
    if fitted and fitted.converged and changes and all(arm.change_time < math.inf for arm in arms):
        time = np.linspace(min(arm.change_time for arm in arms) or last * 1e-4, last, _POINTS)
        (line,) = ax.plot(time, fitted.interval(Reliability(time)).estimate, "--", color=COLOURS[0], gid="at-use")
        keys.append((line, "Fit, had the stress not been raised"))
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
) -> Axes:
    """The share failed against time on probability paper, with the fit and its pointwise band.

    A lognormal or log-logistic fit gets its own paper, and any other gets Weibull paper. Each failure stands at the
    middle of its Kaplan-Meier step, so the points owe nothing to the fit. The arguments are those of `plot_survival`.
    """
    data, fitted = one_sample(fit)
    arms, level = steps_by_arm(data, fitted), as_level(level)
    times = np.concatenate([arm.time for arm in arms])
    if not times.size:
        raise InputError("No unit failed, so a probability plot has no points. Use plot_survival.")
    paper, forward, backward = _paper(fitted)

    def grid(arm: Steps) -> Array:
        return _grid(np.geomspace, 0.7 * min(arm.end or times.min(), *arm.time[:1], math.inf), arm)

    curves = _curves(fitted, arms, grid, level, method)
    ax, keys = axes_or_new(ax), []
    shares = [1 - (arm.before + arm.after) / 2 for arm in arms]
    for arm, share, curve, colour in zip(arms, shares, curves, COLOURS, strict=False):
        size = 4.5 if len(share) < 200 else 2.0
        (points,) = ax.plot(arm.time, share, "o", color=colour, markersize=size, alpha=0.8, gid="failures", zorder=3)
        keys += [(points, _named("Failures", arm))] * bool(share.size)
        if curve and fitted:
            keys.append((_draw_curve(ax, curve, colour, lambda survival: 1 - survival), _fit_key(fitted, arm, level)))
    keys += _mark_changes(ax, arms)
    log_scale(ax, "x")
    heights = forward(np.concatenate(shares))
    low, high = heights.min() - 0.7, heights.max() + 0.5
    ax.set_yscale("function", functions=(forward, backward))
    ticks: list[float] = []
    for share in _SHARES:
        if low <= forward(share) <= high and all(abs(forward(share) - forward(t)) > (high - low) / 18 for t in ticks):
            ticks.append(share)
    ax.set_yticks(sorted(ticks), [f"{100 * share:.6g}" for share in sorted(ticks)])
    ax.set_ylim(backward(low), backward(high))
    return finish(ax, with_unit("Time", time_unit), f"Percent failed ({paper} paper)", keys, title=_lack(fitted))


def plot_profile(fit: Fit, target: TargetLike | None = None, *, ax: Axes | None = None, level: float = 0.95) -> Axes:
    """The profile likelihood of a target, as a share of its maximum, with the cut that gives the interval.

    Args:
        fit: The fit of one sample.
        target: As in `Fit.interval`. By default the acceleration, or the B10 life if that is not estimated.
        ax: Where to draw. By default, a new pyplot figure.
        level: Of the interval.
    """
    require_type("fit", fit, Fit, "jp.fit(model, data)")
    one_sample(fit)
    if not fit.converged:
        raise InputError(f"This fit has no estimate, so it has no profile ({fit.status}). {fit.status.message}")
    if target is None:
        target = ACCELERATION if fit.model.effect and ACCELERATION not in fit.fixed else Quantile(0.1)
    wanted, level = as_target(fit.model, target), as_level(level)
    profile = fit.profile(wanted, 1 - (1 - level) / 20)
    if not np.isfinite(profile.log_likelihood).any():
        raise InputError(f"{wanted} is fixed or has no finite estimate, so it has no profile. Choose another target.")
    interval, cut = fit.interval(wanted, level, "profile"), math.exp(-(normal_quantile(level) ** 2) / 2)
    # The estimate joins the grid, which could otherwise step over a narrow peak.
    place = np.searchsorted(profile.values, interval.estimate)
    values = np.insert(profile.values, place, interval.estimate)
    height = np.insert(np.exp(profile.log_likelihood - fit.log_likelihood), place, 1.0)

    ax = axes_or_new(ax)
    ax.plot(values, height, color=COLOURS[0], gid="profile")
    sides = ((interval.lower, interval.lower_open, "below"), (interval.upper, interval.upper_open, "above"))
    ends = [bound for bound, is_open, _ in sides if not is_open and math.isfinite(bound)]
    (marks,) = ax.plot(ends, [cut] * len(ends), "o", color=COLOURS[1], gid="bounds", zorder=3)
    words = f"{percent(level)} interval" + "".join(f", open {side}" for _, is_open, side in sides if is_open)
    keys: list[Any] = [((ax.axhline(cut, color=COLOURS[1], linewidth=1.0, gid="cut"), marks), words)]
    if wanted.name == ACCELERATION and values[0] < 1 < values[-1]:
        keys.append((ax.axvline(1.0, color=GUIDE, linestyle=":"), "No acceleration"))
    if wanted.range == "positive" and values[-1] > 10 * values[0]:
        log_scale(ax, "x")
    ax.set_ylim(0, 1.05)
    return finish(ax, wanted.name, "Relative likelihood", keys)


def _grid(spacing: Callable[..., Array], first: float, arm: Steps) -> Array:
    """Times up to the arm's end. Half lie past a change, where the curve can fall within a sliver of the range."""
    first, last = first or 1e-300, arm.end or 1e-300
    if not first < arm.change_time < last:
        return spacing(first, last, _POINTS)
    return np.concatenate([spacing(first, arm.change_time, _POINTS // 2), spacing(arm.change_time, last, _POINTS // 2)])


def _curves(
    fit: Fit | None, arms: list[Steps], grid: Callable[[Steps], Array], level: float, method: str | None
) -> list[_Curve | None]:
    if not (fit and fit.converged):
        return [None] * len(arms)
    pairs = [(grid(arm), arm.change_time) for arm in arms]
    return [_Curve(time, fit.interval(Reliability(time, change), level, method)) for time, change in pairs]


def _draw_curve(ax: Axes, curve: _Curve, colour: str, height: Callable[[Array], Array]) -> Any:
    middle, lower, upper = map(height, (curve.survival.estimate, curve.survival.lower, curve.survival.upper))
    band = ax.fill_between(curve.time, lower, upper, color=colour, alpha=0.15, linewidth=0, gid="band")
    return band, ax.plot(curve.time, middle, color=colour, linewidth=1.8, gid="fit")[0]


def _mark_changes(ax: Axes, arms: list[Steps]) -> list[Any]:
    changes = [arm.change_time for arm in arms if 0 < arm.change_time < arm.end]
    lines = [ax.axvline(change, color=GUIDE, linestyle=":", gid="change") for change in changes]
    return [(lines[0], f"Stress raised at {', '.join(f'{change:g}' for change in changes)}")] if lines else []


def _named(text: str, arm: Steps) -> str:
    return f"{text}, {arm.name}" if arm.name else text


def _fit_key(fit: Fit, arm: Steps, level: float) -> str:
    return _named(f"{fit.model.lifetime.name} fit and {percent(level)} band", arm)


def _lack(fit: Fit | None) -> str | None:
    return "The model has no estimate" if fit and not fit.converged else None


def _paper(fit: Fit | None) -> tuple[str, Callable[[Array], Array], Callable[[Array], Array]]:
    """The paper's name, the height of a share failed on it, and the way back."""
    from scipy import special

    def inside(share: Array) -> Array:
        return np.clip(share, 1e-300, 1 - 1e-16)

    lifetime = fit.model.lifetime if fit else None
    if lifetime is LIFETIMES["LogNormal"]:
        return "lognormal", lambda share: special.ndtri(inside(share)), special.ndtr
    if lifetime is LIFETIMES["LogLogistic"]:
        return "log-logistic", lambda share: special.logit(inside(share)), special.expit
    return "Weibull", lambda p: np.log(-np.log1p(-inside(p))), lambda y: -np.expm1(-np.exp(np.minimum(y, 3.6)))
