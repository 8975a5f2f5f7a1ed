"""The marginal posterior density of one target."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.errors import InputError, as_level, require_type
from jpalt.bayes.posterior import Posterior
from jpalt.model.targets import TargetLike
from jpalt.model.targets.parsing import as_target
from jpalt.report.drawing import COLOURS, axes_or_new, finish, log_scale, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_FROM = 50.0  # the ratio of the ends of the axis


def plot_posterior(
    posterior: Posterior, target: TargetLike | None = None, *, ax: Axes | None = None, level: float = 0.95
) -> Axes:
    """The marginal posterior density of a target, with its median and equal-tailed interval.

    A positive target that spans several decades gets a log axis and the density of its logarithm, so that areas
    are still probabilities.

    Args:
        posterior: The posterior of one sample.
        target: As in `Posterior.interval`. By default the last parameter, which is the acceleration if there is one.
        ax: Where to draw. By default, a new pyplot figure.
        level: Of the interval.

    Returns:
        The axes.

    Raises:
        InputError: For a batch, an array of targets, no posterior, or a target that may well be infinite.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> post = jp.posterior(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6]), {"rate": "Gamma(2, 1)"})
        >>> jp.plot_posterior(post, ax=Figure().subplots()).get_xlabel()
        'rate'
    """
    require_type("posterior", posterior, Posterior, "jp.posterior(model, data)")
    wanted = as_target(posterior.model, posterior.parameters[-1] if target is None else target)
    if np.ndim(posterior.proper) or wanted.shape:
        raise InputError("A posterior plot needs one sample and one target. Use data[i], and give a single time.")
    if not posterior.proper:
        raise InputError(f"There is no posterior to plot. {posterior.reason} {posterior.mend}")
    inner, outer = (posterior.interval(wanted, each) for each in (as_level(level), 1 - (1 - level) / 10))
    knots = np.array([outer.lower, inner.lower, inner.estimate, inner.upper, outer.upper])
    if not np.isfinite(knots).all():
        raise InputError(
            f"The posterior gives a real chance that {wanted} is infinite, which no axis can show. "
            "Use narrower or bounded priors, or another target."
        )
    in_logs = knots[0] > 0 and knots[-1] > _LOG_FROM * knots[0]
    values = np.unique((np.geomspace if in_logs else np.linspace)(knots[:-1], knots[1:], 30))
    density = posterior.density(wanted, values) * (values * math.log(10) if in_logs else 1)

    ax = axes_or_new(ax)
    ax.plot(values, density, color=COLOURS[0], gid="density")
    within = (values >= inner.lower) & (values <= inner.upper)
    area = ax.fill_between(values[within], density[within], color=COLOURS[0], alpha=0.15, linewidth=0, gid="interval")
    median = ax.axvline(inner.estimate, color=COLOURS[1], linewidth=1.0, gid="median")
    if in_logs:
        log_scale(ax, "x")
    ax.set_ylim(bottom=0)
    keys = [
        (median, f"Median {number(inner.estimate)}"),
        (area, f"{percent(level)}: {number(inner.lower)} to {number(inner.upper)}"),
    ]
    return finish(ax, wanted.name, "Posterior density" + " per decade" * bool(in_logs), keys)
