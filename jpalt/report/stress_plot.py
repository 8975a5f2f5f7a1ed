"""Life against stress, on the axes that make the law a straight line."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.errors import InputError, as_level, require_type
from jpalt.inference.fit import Fit
from jpalt.model.base import law_of
from jpalt.model.laws import Law, SlopeLaw
from jpalt.model.stress import Stress
from jpalt.model.targets import Quantile
from jpalt.report.drawing import COLOURS, GUIDE, Key, axes_or_new, finish, log_scale, with_unit
from jpalt.report.observed import MOST_STEPS, as_hazards, level_by_row, one_sample, time_at
from jpalt.report.units import Units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINES = {"B90 life": (0.9, ":"), "Median life": (0.5, "-"), "B10 life": (0.1, "--")}
_POINTS, _MOST_TICKS = 32, 10


def plot_life_stress(
    fit: Fit,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    method: str | None = None,
    time_unit: str | None = None,
    stress_unit: str | None = None,
) -> Axes:
    """The B10 life with its band, the median and the B90 life against the level of stress, with the use level marked.

    Each unit stands at its level. One that ran in steps stands at the level where it left the test, at the time that
    would have aged it as much there, which depends on the fit.

    Args:
        fit: The fit of one sample under a law. The other arguments are those of `plot_survival`.

    Returns:
        The axes, with the levels in `stress_unit`.

    Raises:
        InputError: For a batch, a model without a law, or a fit with no estimate.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> fit = jp.fit(jp.Model(jp.Exponential, law=jp.Arrhenius(283.15)), jp.load_dataset("device_a"))
        >>> jp.plot_life_stress(fit, ax=Figure().subplots(), stress_unit="C").get_xlabel()
        'Temperature (°C)'
    """
    require_type("fit", fit, Fit, "jp.fit(model, data)")
    one_sample(fit)
    law, level, units = law_of(fit.model), as_level(level), Units.of(fit.model, time_unit, stress_unit)
    if law is None or law.use is None or not fit.data.stress.levels:
        raise InputError("A plot of life against stress needs levels and a law. Fit jp.Model(..., law=...) to them.")
    if not fit.converged:
        raise InputError(f"This fit has no estimate, so it has no life ({fit.status}). {fit.status.message}")
    marked = np.union1d(fit.data.stress.distinct_levels(), law.use)
    is_smooth = all(isinstance(part.law, SlopeLaw | None) for part, _ in fit.model.components)
    levels = np.union1d(np.linspace(marked[0], marked[-1], _POINTS), law.use) if is_smooth else marked
    shares = np.array([share for share, _ in _LINES.values()])
    lives = time_at(fit, -np.log1p(-shares)[:, None], Stress.unchecked([levels]))
    band = fit.interval(Quantile(0.1, stress=levels), level, method)
    seen = _seen(fit)

    ax, x, keys = axes_or_new(ax), units.shown(levels), list[Key]()
    for (name, (_, dashes)), life in zip(_LINES.items(), lives, strict=True):
        style: dict[str, Any] = {"color": COLOURS[0], "linestyle": dashes, "marker": "" if is_smooth else "_"}
        (line,) = ax.plot(x, life, gid=name.lower().replace(" ", "-"), **style)
        keys.append((line, name))
    # The band may run off the plot, but it must not squeeze the data.
    span = np.concatenate([lives.ravel(), *(each[-1] for each in seen.values())])
    span = span[(span > 0) & (span < math.inf)]
    low, high = span.min() / 2, span.max() * 2
    bounds = np.clip([band.lower, band.upper], low, high)
    shade = ax.fill_between(x, *bounds, color=COLOURS[0], alpha=0.15, linewidth=0, gid="band")
    keys[-1] = ((shade, line), f"B10 life, {percent(level)} band")
    keys += _draw_units(ax, seen, units, low)
    use = ax.axvline(float(units.shown(law.use)), color="black", linewidth=1.0, gid="use")
    keys.append((use, f"Use level, {units.level(law.use)}"))
    ax.set_ylim(low, high)
    log_scale(ax, "y")
    if is_smooth and len(marked) > 1:
        ax.set_xscale("function", functions=_straightening(law, units, marked[0], marked[-1]))
        ax.set_xlim(x[0] - 0.04 * np.ptp(x), x[-1] + 0.04 * np.ptp(x))
    if len(marked) <= _MOST_TICKS:
        ax.set_xticks(units.shown(marked), [f"{each:,.6g}" for each in units.shown(marked)])
    name = "Temperature" if units.kelvin else "Stress"
    return finish(ax, with_unit(name, units.sign), with_unit("Life", time_unit), keys, above=True)


def _seen(fit: Fit) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The level, and the earliest and latest time, of the exact failures, the inspected ones and the survivors."""
    rows, hazards = fit.data.observations, as_hazards(fit)
    live = rows.failed + rows.censored > 0
    level = level_by_row(fit.data)[live]
    since, time = (rows.time if rows.since is None else rows.since)[live], rows.time[live]
    exact = since == time
    if rows.stress.changes:
        ends = (hazards.time if hazards.since is None else hazards.since, hazards.time)
        since, time = (time_at(fit, each, Stress.unchecked([level])) for each in ends)
    failed = hazards.failed > 0
    kinds = {"failures": failed & exact, "inspected": failed & ~exact, "censored": (hazards.censored > 0) & (time > 0)}
    chosen = {name: np.flatnonzero(mine)[np.argsort(time[mine])] for name, mine in kinds.items() if mine.any()}
    thinned = {name: at[:: -(-len(at) // MOST_STEPS)] for name, at in chosen.items()}
    return {name: (level[at], since[at], time[at]) for name, at in thinned.items()}


def _draw_units(
    ax: Axes, seen: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]], units: Units, floor: float
) -> list[Key]:
    keys: list[Key] = []
    for kind, (level, since, time) in seen.items():
        x, style = units.shown(level), dict[str, Any](color=COLOURS[1], gid=kind, zorder=3)
        if kind == "failures":
            keys.append((ax.plot(x, time, "o", markersize=4, alpha=0.7, **style)[0], "Failed"))
        elif kind == "inspected":
            ends = np.column_stack([np.maximum(since, floor), time, np.full(len(x), math.nan)]).ravel()
            keys.append((ax.plot(np.repeat(x, 3), ends, marker="_", markersize=9, **style)[0], "Failed in this span"))
        else:
            style |= {"color": GUIDE, "markerfacecolor": "white", "zorder": 2.5}
            keys.append((ax.plot(x, time, "^", **style)[0], "Still working"))
    return keys


def _straightening(law: Law, units: Units, first: float, last: float) -> tuple[Callable[[np.ndarray], np.ndarray], ...]:
    """The law's feature as a scale of the axis, and its inverse. Beyond the levels it goes on in a straight line."""
    levels = np.linspace(first, last, 512)
    shown, place = units.shown(levels), np.asarray(law.features(levels)[0])
    mean_slope = np.ptp(place) / np.ptp(shown)

    def through(xs: np.ndarray, ys: np.ndarray, slope: float) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: np.interp(x, xs, ys) + slope * (x - np.clip(x, xs[0], xs[-1]))

    return through(shown, place, mean_slope), through(place, shown, 1 / mean_slope)
