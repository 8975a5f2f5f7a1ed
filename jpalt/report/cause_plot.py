"""The cumulative incidence of each cause of failure."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jpalt.backend import batched
from jpalt.base.errors import InputError, as_whole
from jpalt.inference.fit import Fit
from jpalt.inference.nonparametric import arms_of, incidences_of, is_inspected
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.integrals import incidence
from jpalt.model.observations import Observations, observations_of
from jpalt.model.parameters import Params
from jpalt.model.stress import AT_USE, Stress
from jpalt.report.curves import grid_for, mark_changes
from jpalt.report.drawing import COLOURS, GUIDE, Key, axes_or_new, finish, with_unit
from jpalt.report.observed import MOST_STEPS, one_sample
from jpalt.report.units import StressUnits, Units

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

    from jpalt.base.arrays import Array


def plot_incidence(
    fit: Fit | Data,
    *,
    ax: Axes | None = None,
    arm: int | None = None,
    time_unit: str | None = None,
    stress_unit: StressUnits = None,
) -> Axes:
    """The share of one arm's units that has failed of each cause: the fit over Aalen and Johansen's estimate.

    Failures of unknown cause are shared out in the proportions of the known ones. Inspections that overlap have no
    such estimate, and show the fit alone.

    Args:
        fit: The fit of `CompetingRisks` to one sample, or data with causes.
        ax: Where to draw. By default, a new pyplot figure.
        arm: Counted from 0, the mildest stress first. By default, the one with the most failures.
        time_unit: For the label of the axis.
        stress_unit: For the name of the arm, as in `plot_survival`.

    Returns:
        The axes.

    Raises:
        InputError: For a batch, a test without causes, or an arm that it does not have.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> jp.plot_incidence(jp.load_dataset("solar_causes"), ax=Figure().subplots()).get_ylabel()
        'Share failed of the cause'
    """
    data, fitted = one_sample(fit)
    units = Units.of(fit, time_unit, stress_unit)
    if fitted and not fitted.model.causes:
        fitted = None
    causes = fitted.model.causes if fitted else data.causes
    if not causes:
        raise InputError("This test has no causes of failure. Give jp.Data(..., cause=...), or use plot_survival.")
    arms = arms_of(_in_models_order(data, fitted))
    place = int(np.argmax([own.failed.sum() for _, own in arms])) if arm is None else as_whole("arm", arm, least=0)
    if place >= len(arms):
        raise InputError(f"arm is {arm}, but it must be from 0 to {len(arms) - 1}.")
    stress, own = arms[place]
    end = own.time.max() or 1.0
    seen = incidences_of(own, len(causes))
    time = grid_for(np.linspace, end * 1e-3, end, stress)
    curves = _fitted(fitted, time, stress) if fitted and fitted.converged else None

    ax = axes_or_new(ax)
    keys: list[Key] = []
    for code, (cause, colour) in enumerate(zip(causes, itertools.cycle(COLOURS))):
        drawn = []
        if seen:
            drawn += _draw_observed(ax, seen[0], seen[1][code], None if is_inspected(own) else end, colour)
        if curves is not None:
            drawn += ax.plot(time, curves[code], color=colour, linewidth=1.8, gid="fit")
        if drawn:
            keys.append((drawn[-1], cause))
    if seen and curves is not None:
        keys.append((ax.plot([], [], "o" if is_inspected(own) else "-", color=GUIDE, linewidth=1.0)[0], "Observed"))
    keys += mark_changes(ax, [(stress, end)])
    ax.set(xlim=(0, 1.02 * end), ylim=(0, None))
    y = "Share failed of the cause"
    title = None
    if len(arms) > 1 and stress.names:
        # The levels of several stresses are too long for the axis.
        title = units.history(stress)
    elif len(arms) > 1:
        y += f", {units.history(stress)}"
    return finish(ax, with_unit("Time", time_unit), y, keys, title=title)


def _in_models_order(data: Data, fit: Fit | None) -> Observations[np.ndarray]:
    """The rows, with each cause as its place among the model's."""
    rows = data.observations
    renumbered = observations_of(fit.model, data).cause if fit else None
    return rows if renumbered is None else rows._replace(cause=np.broadcast_to(renumbered, rows.time.shape))


def _draw_observed(ax: Axes, time: np.ndarray, shares: np.ndarray, end: float | None, colour: str) -> list[Line2D]:
    """Steps that go on until `end`. Without one, a point for each inspection."""
    kept = slice(None, None, math.ceil(len(time) / MOST_STEPS))
    style: dict[str, Any] = {"color": colour, "linewidth": 1.0, "gid": "observed"}
    if end is None:
        return ax.plot(time[kept], shares[kept], "o", **style)
    return ax.step([0.0, *time[kept], end], [0.0, *shares[kept], shares[-1]], where="post", **style)


def _fitted(fit: Fit, time: np.ndarray, stress: Stress) -> list[np.ndarray]:
    stress = stress if fit.model.neutral and stress.is_stressed else AT_USE
    return batched(_incidences, fit.model)(fit.params, time, stress)


def _incidences(model: LifeModel, params: Params, time: Array, stress: Stress) -> list[Array]:
    """Without the derivatives of an interval, which take seconds to compile."""
    return [incidence(model, params, cause, time, stress) for cause in range(len(model.causes))]
