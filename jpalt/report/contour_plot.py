"""The contours of the likelihood in two parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.errors import InputError, as_level, unknown
from jpalt.inference.fit import Fit, fit_quietly
from jpalt.model.data import Data
from jpalt.report.drawing import COLOURS, GUIDE, Key, axes_or_new, finish, log_scale
from jpalt.report.observed import require_estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 41  # along each side of the grid
# The grid first reaches this many times as far as the outer contour would under normal theory. A side that the
# contour touches moves out by the second factor, for at most so many rounds.
_FIRST_REACH = 1.4
_WIDENING = 1.7
_ROUNDS = 4
_LOG_FROM = 10.0  # the ratio of the ends of an axis
_MARGIN = 0.06  # of the outer contour's range


def plot_contours(
    fit: Fit,
    x: str | None = None,
    y: str | None = None,
    *,
    ax: Axes | None = None,
    levels: Sequence[float] = (0.5, 0.9, 0.95, 0.99),
) -> Axes:
    """Joint confidence regions for two parameters: contours of the likelihood, with any other parameters profiled out.

    The region at a level holds the points whose likelihood is at least 1 - level of the maximum, which is the
    chi-squared cut with two degrees of freedom. The legend says if a region is open, or if a profile has no maximum.

    Args:
        fit: The fit of one sample by maximum likelihood.
        x: The name of a parameter. By default, the first that was estimated.
        y: Another. By default, the next.
        ax: Where to draw. By default, a new pyplot figure.
        levels: The confidence level of each region.

    Returns:
        The axes.

    Raises:
        InputError: For a batch, a fit with no estimate or no likelihood, or a parameter that is fixed or at its bound.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> fit = jp.fit(jp.Model(jp.Exponential), jp.load_dataset("solar_lighting"))
        >>> jp.plot_contours(fit, ax=Figure().subplots()).get_ylabel()
        'acceleration'
    """
    require_estimate(fit, "contours")
    if not fit.estimator.has_likelihood:
        raise InputError(f"Contours need a likelihood, which a fit by {fit.method} lacks. Fit with method='mle'.")
    if not isinstance(levels, list | tuple | np.ndarray) or not len(levels):
        raise InputError(f"levels is {levels!r}, but it must be a list of confidence levels, such as [0.9, 0.95].")
    confidence = sorted({as_level(level) for level in levels})
    cuts = [-math.log1p(-level) for level in confidence]
    names = _pair(fit, x, y)
    values, fall = _surface(fit, names, cuts[-1])

    ax = axes_or_new(ax)
    # The root of the fall is nearly linear between the points of the grid, and so gives smoother contours.
    root = np.ma.masked_invalid(np.sqrt(np.maximum(fall, 0.0)))
    colours = [COLOURS[place % len(COLOURS)] for place in range(len(cuts))]
    contours = ax.contour(*values, root, levels=np.sqrt(cuts), colors=colours, linewidths=1.4)
    contours.set_gid("contours")
    (estimate,) = ax.plot(*(fit.params[name] for name in names), "+", color="black", markersize=9, gid="estimate")
    keys: list[Key] = [(estimate, "Estimate")]
    for line, level, cut in zip(contours.legend_elements()[0], confidence, cuts, strict=True):
        keys.append((line, f"{percent(level)}, open" if _touches(fall, cut).any() else percent(level)))
    # Points without a profile matter only where they hide a part of a region.
    is_near = _beside(fall <= cuts[-1])
    is_lost = is_near & np.isnan(fall)
    if is_lost.any():
        (lost,) = ax.plot(*values[:, is_lost], "x", color=GUIDE, markersize=3, gid="lost")
        keys.append((lost, "No maximum"))
    for axis, name, near in zip("xy", names, values[:, is_near], strict=True):
        _frame(ax, axis, near[np.isfinite(near)], fit.model.is_positive(name))
    return finish(ax, *names, keys)


def _pair(fit: Fit, x: str | None, y: str | None) -> tuple[str, str]:
    free = [name for name in fit.model.parameters if name not in fit.fixed and not fit.at_bound[name]]
    for name in (x, y):
        if name is not None and name not in fit.model.parameters:
            raise unknown("parameter", name, fit.model.parameters)
        if name is not None and name not in free:
            raise InputError(f"{name} is fixed or at its bound, so it has no contours. Choose from {', '.join(free)}.")
    if len(free) < 2 or (x is not None and x == y):
        raise InputError("Contours need two different parameters that were estimated. For one, use plot_profile.")
    others = (name for name in free if name not in (x, y))
    return x or next(others), y or next(others)


def _surface(fit: Fit, names: tuple[str, str], cut: float) -> tuple[np.ndarray, np.ndarray]:
    """The two parameters on a grid, and the fall of the profile log-likelihood at each point.

    Estimates are often so correlated that a region is a thin diagonal band. So the grid is square in coordinates in
    which the estimates are uncorrelated and have unit variance.
    """
    records = [fit.model.records[name] for name in names]
    places = [fit.model.parameters.index(name) for name in names]
    slopes = np.array([record.bijector.slope(fit.params[record.name]) for record in records])
    factor = np.linalg.cholesky(fit.covariance[np.ix_(places, places)] / slopes[:, None] / slopes)
    reach = np.full((2, 2), _FIRST_REACH * math.sqrt(2 * cut))
    for _ in range(_ROUNDS):
        whitened = np.meshgrid(*(np.linspace(-below, above, _POINTS) for below, above in reach), indexing="ij")
        shifts = np.tensordot(factor, whitened, 1)
        with jax.enable_x64(True):
            moved = zip(records, shifts, strict=True)
            values = np.array([each.from_real(each.to_real(fit.params[each.name]) + shift) for each, shift in moved])
        fall = fit.log_likelihood - _profile(fit, dict(zip(names, values, strict=True)))
        touches = _touches(fall, cut)
        if not touches.any():
            break
        reach = np.where(touches, _WIDENING * reach, reach)
    return values, fall


def _profile(fit: Fit, grid: dict[str, np.ndarray]) -> np.ndarray:
    """The greatest log-likelihood with two parameters known. Each point of the grid is a sample of one batch."""
    # Far out, a value can round to the end of its range.
    by_parameter = [np.asarray(fit.model.records[name].allows(value)) for name, value in grid.items()]
    allowed = np.all(by_parameter, axis=0)
    known = {name: np.where(allowed, value, fit.params[name]) for name, value in grid.items()}
    rows = jax.tree.map(lambda column: np.broadcast_to(column, (*allowed.shape, len(column))), fit.data.observations)
    fits = fit_quietly(fit.model, Data.unchecked(rows, None, fit.data.causes), {**fit.fixed, **known})
    return np.where(allowed, fits.log_likelihood, math.nan)


def _touches(fall: np.ndarray, cut: float) -> np.ndarray:
    """Whether a region reaches the lower and the upper side of each of the grid's two axes."""
    inside = fall <= cut
    return np.array([inside[[0, -1]].any(axis=1), inside[:, [0, -1]].any(axis=0)])


def _beside(inside: np.ndarray) -> np.ndarray:
    """The points of a region and their neighbours."""
    from scipy.ndimage import binary_dilation

    return np.asarray(binary_dilation(inside))


def _frame(ax: Axes, axis: str, values: np.ndarray, is_positive: bool) -> None:
    """Fit an axis to the regions, which fill only a part of the grid."""
    low = values.min()
    high = values.max()
    if is_positive and 0 < _LOG_FROM * low < high:
        margin = (high / low) ** _MARGIN
        ax.set(**{f"{axis}lim": (low / margin, high * margin)})
        log_scale(ax, axis)
    else:
        margin = _MARGIN * (high - low)
        ax.set(**{f"{axis}lim": (low - margin, high + margin)})
