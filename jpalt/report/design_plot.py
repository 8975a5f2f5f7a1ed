"""A plan's criterion across the plans that it was chosen from."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from jpalt.base.errors import InputError
from jpalt.design.optimal.allocation import OptimalAllocation
from jpalt.design.optimal.change_time import OptimalChangeTime
from jpalt.design.optimal.levels import OptimalLevels
from jpalt.design.optimal.removals import OptimalRemovals
from jpalt.design.optimal.robust import RobustPlan
from jpalt.design.search.optimum import OptimalPlan
from jpalt.report.drawing import COLOURS, axes_or_new, finish, log_scale, number, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WORTH_SHOWING = 0.05  # as a share of the best efficiency
_STYLES = ("-", "--", ":", "-.")
_LOG_FROM = 15.0  # how many times the best change time a linear axis may reach


def plot_design(best: OptimalPlan | RobustPlan, *, ax: Axes | None = None, time_unit: str | None = None) -> Axes:
    """The design criterion against what a search varied, with the best marked.

    The criterion is shown as an efficiency: a plan at 50% needs twice the units of the chosen one to match it.

    Args:
        best: The result of `optimal_change_time`, `robust_change_time`, `optimal_allocation`, `optimal_levels` or
            `optimal_removals`, for one setting.
        ax: Where to draw. By default, a new pyplot figure.
        time_unit: For the label of the axis.

    Returns:
        The axes. With several changes of stress there is a curve for each. For removals the curve is over the schemes
        that remove all their spare units at one failure, in the first arm if there are two.

    Raises:
        InputError: For a batch, or a result without a plan.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> model, guess = jp.Model(jp.Exponential), {"rate": 1, "acceleration": 3}
        >>> best = jp.optimal_change_time(model, guess, jp.Scheme.complete(20))
        >>> jp.plot_design(best, ax=Figure().subplots()).get_xlabel()
        'Change time'
    """
    if not isinstance(best, OptimalPlan | RobustPlan):
        raise InputError(f"Give the result of a search such as jp.optimal_change_time, but not {repr(best)[:80]}.")
    if np.ndim(best.found):
        raise InputError("A design plot needs one setting, but this is a batch. Give one value for each parameter.")
    if not best.found:
        raise InputError(f"There is no plan ({best.status}), so there is no curve. Print the result to see why.")
    label, chosen = _varied(best)
    curves = [
        _curve(*each, in_time=label is None)
        for each in zip(chosen, np.atleast_2d(best.curve.at), np.atleast_2d(best.curve.efficiency), strict=True)
    ]
    in_logs = label is None and len(curves) == 1 and _needs_logs(curves[0][0], chosen[0])
    if in_logs:
        first = max(np.argmax(curves[0][1] >= _WORTH_SHOWING * np.nanmax(curves[0][1])) - 1, 1)
        curves = [(at[first:], efficiency[first:]) for at, efficiency in curves]

    ax = axes_or_new(ax)
    keys = []
    for place, (at, efficiency) in enumerate(curves):
        style = _STYLES[place % len(_STYLES)]
        (line,) = ax.plot(at, 100 * efficiency, style, color=COLOURS[0], gid="criterion")
        keys.append((line, (f"Change {place + 1}, by the " if len(curves) > 1 else "By the ") + best.curve.label))
    if marked := [each for each in chosen if each < math.inf and (each > 0 or not in_logs)]:
        (mark,) = ax.plot(marked, [100.0] * len(marked), "o", color=COLOURS[1], gid="best", zorder=3)
        words = "Best within the cap" if best.status == "capped" else "Best"
        shown = (f"{each:,}" if isinstance(each, int) else number(each) for each in marked)
        keys.append((mark, f"{words}: {', '.join(shown)}"))
    if in_logs:
        log_scale(ax, "x")
    ax.set_ylim(bottom=0)
    at_end = "The best lies at an end of the range" if best.status.endswith("_end") else None
    x = label or with_unit("Change time", time_unit)
    return finish(ax, x, "Efficiency against the chosen plan (%)", keys, title=at_end)


def _varied(best: OptimalPlan | RobustPlan) -> tuple[str | None, list[float]]:
    """What is on the axis, or None for the change time, and where each curve has the chosen plan."""
    if isinstance(best, OptimalRemovals):
        removing = np.flatnonzero(best.plan.arms[0].scheme.removals).tolist()
        return "Failure at which all spare units are removed", [removing[0] + 1 if len(removing) == 1 else math.nan]
    if isinstance(best, OptimalLevels):
        return "Lowest level of the test", [float(best.levels[0])]
    if isinstance(best, OptimalAllocation):
        where = "in the first arm" if best.plan.stress.levels else "at use conditions"
        return f"Units {where}", [int(best.units_use)]
    assert isinstance(best, OptimalChangeTime | RobustPlan)
    return None, np.atleast_1d(best.change_time).tolist()


def _curve(chosen: float, at: np.ndarray, efficiency: np.ndarray, in_time: bool) -> tuple[np.ndarray, np.ndarray]:
    at, first = np.unique(np.append(chosen, at), return_index=True)
    efficiency = np.append(1.0, efficiency)[first][np.isfinite(at)]
    at = at[np.isfinite(at)]
    if not (in_time and at.size):
        return at, efficiency
    # The scan runs far into the tail of the lifetime, where nothing changes any more.
    end = np.flatnonzero(efficiency >= _WORTH_SHOWING * np.nanmax(efficiency))[-1] + 2
    return at[:end], efficiency[:end]


def _needs_logs(at: np.ndarray, chosen: float) -> bool:
    return bool(at[-1] > _LOG_FROM * (chosen if 0 < chosen < math.inf else np.median(at)))
