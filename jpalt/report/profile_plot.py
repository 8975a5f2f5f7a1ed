"""The profile likelihood of one target."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from jpalt.base.confidence import normal_quantile, percent
from jpalt.base.errors import InputError, as_level, require_type
from jpalt.inference.fit import Fit
from jpalt.model.targets import Quantile, Target, TargetLike
from jpalt.model.targets.parsing import as_target
from jpalt.report.drawing import COLOURS, GUIDE, Key, axes_or_new, finish, log_scale
from jpalt.report.observed import one_sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CUTS = 24


def plot_profile(fit: Fit, target: TargetLike | None = None, *, ax: Axes | None = None, level: float = 0.95) -> Axes:
    """The profile likelihood of a target, as a share of its maximum, with the cut that gives the interval.

    Args:
        fit: The fit of one sample.
        target: As in `Fit.interval`. By default the first parameter of stress, or the B10 life if none is estimated.
        ax: Where to draw. By default, a new pyplot figure.
        level: Of the interval.

    Returns:
        The axes.

    Raises:
        InputError: For a batch, a fit with no estimate, or a target that is fixed or infinite.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> fit = jp.fit(jp.Model(jp.Weibull), jp.load_dataset("solar_lighting"))
        >>> jp.plot_profile(fit, ax=Figure().subplots()).get_xlabel()
        'acceleration'
    """
    require_type("fit", fit, Fit, "jp.fit(model, data)")
    one_sample(fit)
    if not fit.converged:
        raise InputError(f"This fit has no estimate, so it has no profile ({fit.status}). {fit.status.message}")
    if target is None:
        target = next((name for name in fit.model.neutral if name not in fit.fixed), Quantile(0.1))
    wanted = as_target(fit.model, target)
    level = as_level(level)
    values, fall = _curve(fit, wanted, 1 - (1 - level) / 20)
    if not np.isfinite(fall).any():
        raise InputError(f"{wanted} is fixed or has no finite estimate, so it has no profile. Choose another target.")
    interval = fit.interval(wanted, level, "profile")
    cut = math.exp(-(normal_quantile(level) ** 2) / 2)
    # The estimate joins the grid, which could otherwise step over a narrow peak.
    place = np.searchsorted(values, interval.estimate)
    values = np.insert(values, place, interval.estimate)
    height = np.insert(np.exp(-fall), place, 1.0)

    ax = axes_or_new(ax)
    ax.plot(values, height, color=COLOURS[0], gid="profile")
    sides = ((interval.lower, interval.lower_open, "below"), (interval.upper, interval.upper_open, "above"))
    ends = [bound for bound, is_open, _ in sides if not is_open and math.isfinite(bound)]
    (marks,) = ax.plot(ends, [cut] * len(ends), "o", color=COLOURS[1], gid="bounds", zorder=3)
    words = f"{percent(level)} interval" + "".join(f", open {side}" for _, is_open, side in sides if is_open)
    keys: list[Key] = [((ax.axhline(cut, color=COLOURS[1], linewidth=1.0, gid="cut"), marks), words)]
    if values[0] < (neutral := fit.model.neutral.get(wanted.name, math.nan)) < values[-1]:
        keys.append((ax.axvline(neutral, color=GUIDE, linestyle=":"), "No acceleration"))
    if wanted.range == "positive" and values[-1] > 10 * values[0]:
        log_scale(ax, "x")
    ax.set_ylim(0, 1.05)
    return finish(ax, wanted.name, "Relative likelihood", keys)


def _curve(fit: Fit, target: Target, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Values across the interval at `level`, and the profile's fall at each.

    The bounds at lower levels trace it with no further kernel to compile, unless it never falls that far.
    """
    roots = np.linspace(0, normal_quantile(level), _CUTS + 1)[:0:-1]
    cuts = [fit.interval(target, math.erf(root / math.sqrt(2)), "profile") for root in roots]
    if all(each.lower < each.upper and not (each.lower_open or each.upper_open) for each in cuts):
        values = [*(each.lower for each in cuts), *(each.upper for each in cuts[::-1])]
        return np.array(values), np.append(roots, roots[::-1]) ** 2 / 2
    profile = fit.profile(target, level)
    return profile.values, fit.log_likelihood - profile.log_likelihood
