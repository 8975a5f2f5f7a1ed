"""Life against one stress, on the axes that make its law a straight line."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.errors import InputError, as_level, require_type, unknown
from jpalt.inference.fit import Fit
from jpalt.model.base import LifeModel
from jpalt.model.stress import as_stress
from jpalt.model.targets import Quantile
from jpalt.report.drawing import COLOURS, GUIDE, LITERAL, Key, axes_or_new, finish, log_scale, printable, with_unit
from jpalt.report.observed import MOST_STEPS, as_hazards, one_sample, quantiles, require_estimate, time_at
from jpalt.report.stresses import (
    Conditions,
    constant,
    is_smooth,
    live_rows,
    on_laws_scale,
    reached,
    tested_levels,
    use_conditions,
)
from jpalt.report.units import StressUnit, StressUnits, Units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each line's share failed, and its dashes. The last has the band.
_LINES = {"B90 life": (0.9, ":"), "Median life": (0.5, "-"), "B10 life": (0.1, "--")}
_POINTS = 32
_POINTS_OF_THE_SCALE = 512
_MOST_TICKS = 10
_MARGIN = 0.04  # of the range of levels
_DASH_WIDTH = 0.5  # of the distance between two categories


class _Marks(NamedTuple):
    """Where some units stand: their level, and their earliest and latest time."""

    level: np.ndarray
    since: np.ndarray
    time: np.ndarray


def plot_life_stress(
    fit: Fit,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    method: str | None = None,
    time_unit: str | None = None,
    stress_unit: StressUnits = None,
    against: str | None = None,
    held: Mapping[str, float | str] | None = None,
) -> Axes:
    """The B10 life with its band, the median and the B90 life against one stress, with its use level marked.

    Each unit stands at the level where it left the test. One that ran in steps, on a ramp, or at other levels of the
    other stresses stands at the time that would have aged it as much there, which depends on the fit.

    Args:
        fit: The fit of one sample under a law. The other arguments are those of `plot_survival`.
        against: The name of the stress, if the model has several. By default, its first.
        held: The levels of the other stresses. By default they are at use.

    Returns:
        The axes, with the levels in `stress_unit`. Categories stand at 0, 1 and so on, the use level first.

    Raises:
        InputError: For a batch, a model without a law, a stress that it lacks, or a fit with no estimate.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> fit = jp.fit(jp.Model(jp.Exponential, law=jp.Arrhenius(283.15)), jp.load_dataset("device_a"))
        >>> jp.plot_life_stress(fit, ax=Figure().subplots(), stress_unit="C").get_xlabel()
        'Temperature (°C)'
    """
    require_type("fit", fit, Fit, "jp.fit(model, data)")
    one_sample(fit)
    level = as_level(level)
    use = use_conditions(fit.model)
    if not use or not fit.data.stress.levels:
        raise InputError("A plot of life against stress needs levels and a law. Fit jp.Model(..., law=...) to them.")
    units = Units.of(fit, time_unit, stress_unit)
    name, others = _chosen(fit.model, against, held)
    require_estimate(fit, "life")

    unit = units.stresses[name]
    smooth = is_smooth(fit.model, name)
    marked = np.union1d(tested_levels(fit.data, name), use[name])
    if unit.labels:
        marked = np.array(sorted(marked, key=lambda code: (code != use[name], unit.bare(code))))
    levels = np.union1d(_spread(fit.model, name, marked), use[name]) if smooth else marked
    place = _placing(unit, marked)
    stress = constant({**others, name: levels}, fit.data)
    lives = quantiles(fit, [[share] for share, _ in _LINES.values()], stress)
    band = fit.interval(Quantile(0.1, stress=stress), level, method)
    marks = _marks(fit, name, others)

    # The band may run off the plot, but it must not squeeze the data.
    span = np.concatenate([lives.ravel(), *(each.time for each in marks.values())])
    span = span[(span > 0) & (span < math.inf)]
    low = span.min() / 2
    high = span.max() * 2
    ax = axes_or_new(ax)
    draw = _draw_lines if smooth else _draw_dashes
    keys = draw(ax, place(levels), lives, np.clip([band.lower, band.upper], low, high))
    keys[-1] = (keys[-1][0], f"B10 life, {percent(level)} band")
    keys += _draw_units(ax, marks, place, low)
    if not unit.labels:
        line = ax.axvline(float(unit.shown(use[name])), color="black", linewidth=1.0, gid="use")
        keys.append((line, f"Use level, {unit.level(use[name])}"))
    ax.set_ylim(low, high)
    log_scale(ax, "y")
    if smooth and len(marked) > 1:
        _straighten(ax, fit.model, unit, marked[0], marked[-1])
    if unit.labels or len(marked) <= _MOST_TICKS:
        ticks = [
            f"{unit.bare(each)} (use)" if unit.labels and each == use[name] else unit.bare(each) for each in marked
        ]
        ax.set_xticks(place(marked), [*map(printable, ticks)], **LITERAL)
    title = f"With {units.conditions(others)}" if others else None
    return finish(ax, unit.title, with_unit("Life", time_unit), keys, title=title, above=True)


def _chosen(model: LifeModel, against: str | None, held: Mapping[str, Any] | None) -> tuple[str, Conditions]:
    """The stress of the axis, and the level of each other one."""
    use = use_conditions(model)
    if not model.stresses and (against or held):
        raise InputError("The model has one stress without a name. Leave out against and held.")
    name = next(iter(use)) if against is None else against
    if not isinstance(name, str) or name not in use:
        raise unknown("stress", name, use)
    others = {other: level for other, level in use.items() if other != name}
    if not held:
        return name, others
    require_type("held", held, Mapping, "{'V': 6}")
    if name in held:
        raise InputError(f"{name} is the stress of the axis, so it cannot be held. Leave it out of held.")
    stress = as_stress(held)
    if stress.shape or stress.changes or stress.slopes:
        raise InputError("held must give one constant level for each stress that it names.")
    model.check_stress(stress, "held has", complete=False)
    return name, others | stress.levels[0]


def _spread(model: LifeModel, name: str, marked: np.ndarray) -> np.ndarray:
    """Levels from the first to the last, about evenly spread along the axis."""
    fine = np.linspace(marked[0], marked[-1], _POINTS_OF_THE_SCALE)
    along = on_laws_scale(model, name, fine)
    return np.asarray(np.interp(np.linspace(along[0], along[-1], _POINTS), along, fine))


def _placing(unit: StressUnit, marked: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The function from levels to their places on the axis."""
    if not unit.labels:
        return unit.shown
    return lambda levels: np.argmax(levels[:, None] == marked, axis=1).astype(float)


def _marks(fit: Fit, name: str, others: Conditions) -> dict[str, _Marks]:
    """The exact failures, the inspected ones and the survivors."""
    rows = live_rows(fit.data)
    level = reached(rows)[name]
    time = rows.time
    since = time if rows.since is None else rows.since
    is_exact = since == time
    if others or rows.stress.changes or rows.stress.slopes:
        hazards = as_hazards(fit)
        there = constant({**others, name: level}, fit.data)
        time = time_at(fit, hazards.time, there)
        since = time if hazards.since is None else time_at(fit, hazards.since, there)
    kinds = {
        "failures": (rows.failed > 0) & is_exact,
        "inspected": (rows.failed > 0) & ~is_exact,
        "censored": (rows.censored > 0) & (time > 0),
    }
    marks = {}
    for kind, chosen in kinds.items():
        if chosen.any():
            in_order = np.flatnonzero(chosen)[np.argsort(time[chosen])]
            kept = in_order[:: math.ceil(len(in_order) / MOST_STEPS)]
            marks[kind] = _Marks(level=level[kept], since=since[kept], time=time[kept])
    return marks


def _draw_lines(ax: Axes, x: np.ndarray, lives: np.ndarray, band: np.ndarray) -> list[Key]:
    keys: list[Key] = []
    for (name, (_, dashes)), life in zip(_LINES.items(), lives, strict=True):
        (line,) = ax.plot(x, life, color=COLOURS[0], linestyle=dashes, gid=name.lower().replace(" ", "-"))
        keys.append((line, name))
    shade = ax.fill_between(x, *band, color=COLOURS[0], alpha=0.15, linewidth=0, gid="band")
    return [*keys[:-1], ((shade, line), name)]


def _draw_dashes(ax: Axes, x: np.ndarray, lives: np.ndarray, band: np.ndarray) -> list[Key]:
    """The same for a law that says nothing between its levels: a short line at each, with a gap after it."""
    half = _DASH_WIDTH / 2 * (np.diff(x).min() if len(x) > 1 else 1.0)
    ends = (x[:, None] + [-half, half, math.nan]).ravel()
    return _draw_lines(ax, ends, np.repeat(lives, 3, axis=-1), np.repeat(band, 3, axis=-1))


def _draw_units(
    ax: Axes, marks: dict[str, _Marks], place: Callable[[np.ndarray], np.ndarray], floor: float
) -> list[Key]:
    keys: list[Key] = []
    for kind, (level, since, time) in marks.items():
        x = place(level)
        if kind == "failures":
            (drawn,) = ax.plot(x, time, "o", markersize=4, alpha=0.7, color=COLOURS[1], gid=kind, zorder=3)
            keys.append((drawn, "Failed"))
        elif kind == "inspected":
            ends = np.column_stack([np.maximum(since, floor), time, np.full(len(x), math.nan)]).ravel()
            (drawn,) = ax.plot(np.repeat(x, 3), ends, marker="_", markersize=9, color=COLOURS[1], gid=kind, zorder=3)
            keys.append((drawn, "Failed in this span"))
        else:
            (drawn,) = ax.plot(x, time, "^", color=GUIDE, markerfacecolor="white", gid=kind, zorder=2.5)
            keys.append((drawn, "Still working"))
    return keys


def _straighten(ax: Axes, model: LifeModel, unit: StressUnit, first: float, last: float) -> None:
    """Give the axis the law's scale. Beyond the levels, where the law may have no value, it goes on evenly."""
    levels = np.linspace(first, last, _POINTS_OF_THE_SCALE)
    shown = unit.shown(levels)
    along = on_laws_scale(model, unit.name, levels)
    mean_slope = np.ptp(along) / np.ptp(shown)

    def through(xs: np.ndarray, ys: np.ndarray, slope: float) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: np.interp(x, xs, ys) + slope * (x - np.clip(x, xs[0], xs[-1]))

    ax.set_xscale("function", functions=(through(shown, along, mean_slope), through(along, shown, 1 / mean_slope)))
    margin = _MARGIN * np.ptp(shown)
    ax.set_xlim(shown[0] - margin, shown[-1] + margin)
