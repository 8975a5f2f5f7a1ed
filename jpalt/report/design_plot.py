"""A plan's criterion across the change times, or the splits of units, that it was chosen from."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from jpalt.base.errors import InputError
from jpalt.design.allocation import OptimalAllocation
from jpalt.design.change_time import OptimalChangeTime
from jpalt.design.robust import RobustPlan
from jpalt.report.drawing import COLOURS, axes_or_new, finish, log_scale, number, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WORTH_SHOWING = 0.05  # as a share of the best efficiency
_LOG_FROM = 15.0  # how many times the best change time a linear axis may reach


def plot_design(
    best: OptimalChangeTime | OptimalAllocation | RobustPlan, *, ax: Axes | None = None, time_unit: str | None = None
) -> Axes:
    """The design criterion against the change time, or against the units at use conditions, with the best marked.

    The criterion is shown as an efficiency: a plan at 50% needs twice the units of the chosen one to match it.

    Args:
        best: The result of `optimal_change_time`, `robust_change_time` or `optimal_allocation`, for one setting.
        ax: Where to draw. By default, a new pyplot figure.
        time_unit: For the label of the axis.
    """
    if not isinstance(best, OptimalChangeTime | OptimalAllocation | RobustPlan):
        raise InputError(
            "Give the result of jp.optimal_change_time, jp.robust_change_time or jp.optimal_allocation, "
            f"but not {repr(best)[:80]}."
        )
    if np.ndim(best.found):
        raise InputError("A design plot needs one setting, but this is a batch. Give one value for each parameter.")
    if not best.found:
        raise InputError(f"There is no plan ({best.status}), so there is no curve. Print the result to see why.")
    in_units = isinstance(best, OptimalAllocation)
    chosen = float(best.units_use if isinstance(best, OptimalAllocation) else best.change_time)
    at, first = np.unique(np.append(chosen, best.curve.at), return_index=True)
    efficiency = np.append(1.0, best.curve.efficiency)[first]
    at, efficiency = at[np.isfinite(at)], efficiency[np.isfinite(at)]
    shown = np.ones(len(at), bool)
    in_logs = False
    if not in_units:
        # The scan runs far into both tails of the lifetime, where nothing changes any more.
        good = np.flatnonzero(efficiency >= _WORTH_SHOWING * np.nanmax(efficiency))
        shown[good[-1] + 2 :] = False
        in_logs = bool(at[shown][-1] > _LOG_FROM * (chosen if 0 < chosen < math.inf else np.median(at)))
        if in_logs:
            shown[: max(good[0] - 1, 1)] = False

    ax = axes_or_new(ax)
    (line,) = ax.plot(at[shown], 100 * efficiency[shown], color=COLOURS[0], gid="criterion")
    keys = [(line, f"By the {best.curve.label}")]
    if chosen < math.inf and (chosen > 0 or not in_logs):
        (mark,) = ax.plot([chosen], [100.0], "o", color=COLOURS[1], gid="best", zorder=3)
        words = "Best within the cap" if best.status == "capped" else "Best"
        keys.append((mark, f"{words}: {chosen:,.0f}" if in_units else f"{words}: {number(chosen)}"))
    if in_logs:
        log_scale(ax, "x")
    ax.set_ylim(bottom=0)
    x = "Units at use conditions" if in_units else with_unit("Change time", time_unit)
    at_end = "The best lies at an end of the range" if best.status.endswith("_end") else None
    return finish(ax, x, "Efficiency against the chosen plan (%)", keys, title=at_end)
