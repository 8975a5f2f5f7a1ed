"""The fitted density and the fitted hazard of each arm."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched
from jpalt.base.confidence import percent
from jpalt.base.errors import as_level
from jpalt.inference.fit import Fit
from jpalt.model.base import LifeModel
from jpalt.model.observations import flat_batch
from jpalt.model.parameters import Params
from jpalt.model.stress import Stress
from jpalt.model.targets import Hazard
from jpalt.report.curves import MOST_BANDS, Curve, draw_curve, grid_for, mark_changes, named
from jpalt.report.drawing import COLOURS, Key, axes_or_new, finish, log_scale, with_unit
from jpalt.report.observed import Steps, as_felt, require_estimate, steps_by_arm
from jpalt.report.units import StressUnits, Units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jpalt.base.arrays import Array

# A curve starts at this share of its last time, since a density or a hazard may be infinite at zero.
_FIRST_TIME = 5e-3
# Arms whose highest hazards differ by more than this factor get a logarithmic axis.
_LOG_FROM = 30.0


def plot_density(
    fit: Fit, *, ax: Axes | None = None, time_unit: str | None = None, stress_unit: StressUnits = None
) -> Axes:
    """The fitted density of each arm's time to failure, over a histogram that allows for censoring.

    Each bar's area is the fall of the Kaplan-Meier estimate across it. Inspected data have a bar for each interval in
    which Turnbull's estimate falls, and a mix of exact and inspected failures has no histogram.

    Args:
        fit: The fit of one sample. The other arguments are those of `plot_survival`.

    Returns:
        The axes.

    Raises:
        InputError: For a batch, or a fit with no estimate.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> fit = jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6]))
        >>> jp.plot_density(fit, ax=Figure().subplots()).get_ylabel()
        'Density'
    """
    require_estimate(fit, "density")
    arms = steps_by_arm(fit.data, fit, Units.of(fit, time_unit, stress_unit))
    curves = [_rates(fit, arm)[1] for arm in arms]
    ax = axes_or_new(ax)
    keys: list[Key] = []
    for arm, curve, colour in zip(arms, curves, COLOURS, strict=False):
        line = draw_curve(ax, curve, colour)
        keys.append((line, arm.name if len(arms) > MOST_BANDS else named("Fit", arm)))
        if histogram := _histogram(arm):
            bars = ax.stairs(*histogram, fill=True, color=colour, alpha=0.2, gid="histogram")
            if len(arms) <= MOST_BANDS:
                keys.append((bars, named("Observed", arm)))
    keys += mark_changes(ax, [(arm.stress, arm.end) for arm in arms])
    ax.set(xlim=(0, None), ylim=(0, None))
    return finish(ax, with_unit("Time", time_unit), "Density", keys, above=bool(fit.data.stress.names))


def plot_hazard(
    fit: Fit,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    method: str | None = None,
    time_unit: str | None = None,
    stress_unit: StressUnits = None,
) -> Axes:
    """The fitted hazard of each arm over its time on test, with pointwise bands for one or two arms.

    Args:
        fit: The fit of one sample. The other arguments are those of `plot_survival`.

    Returns:
        The axes.

    Raises:
        InputError: For a batch, or a fit with no estimate.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> fit = jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6]))
        >>> jp.plot_hazard(fit, ax=Figure().subplots()).get_ylabel()
        'Hazard'
    """
    require_estimate(fit, "hazard")
    level = as_level(level)
    arms = steps_by_arm(fit.data, fit, Units.of(fit, time_unit, stress_unit))

    def curve_of(arm: Steps) -> Curve:
        if len(arms) > MOST_BANDS:
            return _rates(fit, arm)[0]
        time = _times(arm)
        found = fit.interval(Hazard(time, stress=as_felt(fit.model, arm.stress)), level, method)
        return Curve(time=time, value=found.estimate, band=(found.lower, found.upper))

    curves = [curve_of(arm) for arm in arms]
    ax = axes_or_new(ax)
    keys: list[Key] = []
    for arm, curve, colour in zip(arms, curves, COLOURS, strict=False):
        words = named(f"Fit and {percent(level)} band", arm) if curve.band else arm.name
        keys.append((draw_curve(ax, curve, colour), words))
    keys += mark_changes(ax, [(arm.stress, arm.end) for arm in arms])
    ax.set_xlim(0, None)
    highest = [curve.value.max(initial=0.0, where=np.isfinite(curve.value)) for curve in curves]
    if 0 < _LOG_FROM * min(highest) < max(highest):
        ax.set_ylim(min(highest) / _LOG_FROM, 2 * max(highest))
        log_scale(ax, "y")
    else:
        # A band may run off the plot, but it must not squeeze the curves.
        ax.set_ylim(0, min(ax.get_ylim()[1], 2 * max(highest)) or None)
    return finish(ax, with_unit("Time", time_unit), "Hazard", keys, above=bool(fit.data.stress.names))


def _times(arm: Steps) -> np.ndarray:
    """The hazard jumps at a change of stress, so the time of each change comes once for each side of it."""
    time = grid_for(np.linspace, arm.end * _FIRST_TIME, arm.end, arm.stress)
    is_repeated = np.diff(time, prepend=0.0) == 0
    return np.where(is_repeated, np.nextafter(time, math.inf), time)


def _hazard_and_density(model: LifeModel, params: Params, time: Array, stress: Stress) -> tuple[Array, Array]:
    log_hazard = model.log_hazard(params, time, stress=stress)
    return jnp.exp(log_hazard), jnp.exp(log_hazard - model.cumulative_hazard(params, time, stress=stress))


def _rates(fit: Fit, arm: Steps) -> tuple[Curve, Curve]:
    """An arm's hazard and its density, without bands."""
    time = _times(arm)
    points = jax.tree.map(lambda leaf: flat_batch(leaf, time.shape), (fit.params, time, as_felt(fit.model, arm.stress)))
    hazard, density = batched(_hazard_and_density, fit.model)(*points)
    hazard, density, _ = np.broadcast_arrays(hazard, density, time)
    return Curve(time=time, value=hazard), Curve(time=time, value=density)


def _histogram(arm: Steps) -> tuple[np.ndarray, np.ndarray] | None:
    """The height of each bar, and their edges."""
    is_exact = arm.since == arm.time
    if not arm.time.size or not arm.time[-1] > 0 or is_exact.any() != is_exact.all():
        return None
    if is_exact.all():
        # Rice's rule: twice the cube root of the number of failure times.
        bars = math.ceil(2 * len(arm.time) ** (1 / 3))
        edges = np.linspace(0, arm.time[-1], bars + 1)
    else:
        edges = np.union1d(arm.since, arm.time)
    survival = np.append(1.0, arm.after)[np.searchsorted(arm.time, edges, "right")]
    # A failure at time zero belongs to the first bar.
    survival[0] = 1.0
    return -np.diff(survival) / np.diff(edges), edges
