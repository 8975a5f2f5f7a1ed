"""What the plots of each arm over time share: the times of a curve, its band, and the marks of the changes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jpalt.inference.fit import Fit
from jpalt.inference.goodness import hazards_by
from jpalt.model.stress import Stress
from jpalt.model.targets import Reliability
from jpalt.report.drawing import GUIDE, Key
from jpalt.report.observed import Steps, as_felt

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

POINTS = 128
MOST_BANDS = 2  # more would hide one another
_LEAST_POINTS_OF_A_STEP = 8
_MOST_NAMED_CHANGES = 3
_BAND_ROOM = 5.0  # the most that a band widens a plot by, as a factor on time
# Above this many, points are drawn smaller; and above the second, as a bitmap.
_MANY_POINTS = 200
_MOST_VECTOR_POINTS = 500


class Curve(NamedTuple):
    """A fitted function of time, and the bounds of its band if it has one. With `bounds_time`, those are times."""

    time: np.ndarray
    value: np.ndarray
    band: tuple[np.ndarray, ...] = ()
    bounds_time: bool = False

    def complement(self) -> Curve:
        """The share failed, from the survival."""
        return Curve(time=self.time, value=1 - self.value, band=tuple(1 - bound for bound in self.band))


def survival_curve(
    fit: Fit, time: np.ndarray, stress: Stress, level: float | None = None, method: str | None = None
) -> Curve:
    """The fitted survival, with a band if `level` is given."""
    stress = as_felt(fit.model, stress)
    if level is None:
        return Curve(time=time, value=np.exp(-hazards_by(fit.model, fit.params, time, stress)))
    found = fit.interval(Reliability(time, stress=stress), level, method)
    return Curve(time=time, value=found.estimate, band=(found.lower, found.upper))


def grid_for(spacing: Callable[..., np.ndarray], first: float, last: float, stress: Stress) -> np.ndarray:
    """Times across a test. Each step gets as many, since the curve can fall within a sliver of the range."""
    tiny = 1e-300
    first = first or tiny
    last = last or tiny
    edges = [first, *(change for change in stress.changes if first < change < last), last]
    each = max(POINTS // (len(edges) - 1), _LEAST_POINTS_OF_A_STEP)
    return np.concatenate([spacing(*pair, each) for pair in pairwise(edges)])


def mark_changes(ax: Axes, arms: Sequence[tuple[Stress, float]]) -> list[Key]:
    """A line at each change that comes before its arm's end, and their key."""
    changes = list(dict.fromkeys(change for stress, end in arms for change in stress.changes if 0 < change < end))
    lines = [ax.axvline(float(change), color=GUIDE, linestyle=":", gid="change") for change in changes]
    if not lines:
        return []
    words = "Stress changed" if arms[0][0].levels else "Stress raised"
    if len(changes) <= _MOST_NAMED_CHANGES:
        words += f" at {', '.join(f'{change:g}' for change in changes)}"
    return [(lines[0], words)]


def draw_curve(ax: Axes, curve: Curve, colour: str, gid: str = "fit", dashes: str = "-") -> tuple[Artist, ...]:
    (line,) = ax.plot(curve.time, curve.value, dashes, color=colour, linewidth=1.8, gid=gid)
    if not curve.band:
        return (line,)
    lower, upper = curve.band
    style: dict[str, Any] = {"color": colour, "alpha": 0.15, "linewidth": 0, "gid": "band"}
    if not curve.bounds_time:
        return ax.fill_between(curve.time, lower, upper, **style), line
    # The band may run off the plot, but it must not squeeze the data.
    limits = ax.dataLim.frozen()
    shade = ax.fill_betweenx(curve.value, lower, upper, **style)
    ax.dataLim = limits
    ends = np.clip([lower.min(), upper.max()], curve.time.min() / _BAND_ROOM, curve.time.max() * _BAND_ROOM)
    ax.update_datalim([(end, curve.value[0]) for end in ends])
    return shade, line


def draw_failures(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str, marker: str) -> Artist:
    size = 4.5 if len(x) < _MANY_POINTS else 2.0
    as_bitmap = len(x) > _MOST_VECTOR_POINTS
    return ax.plot(
        x, y, marker, color=colour, markersize=size, alpha=0.8, gid="failures", zorder=3, rasterized=as_bitmap
    )[0]


def named(text: str, arm: Steps) -> str:
    return f"{text}, {arm.name}" if arm.name else text
