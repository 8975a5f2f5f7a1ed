"""The draws of a sampler's chains, in their order."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from jpalt.base.errors import InputError, require_type, unknown
from jpalt.bayes.engines.chains import SAMPLERS
from jpalt.bayes.posterior import Posterior
from jpalt.report.drawing import COLOURS, Key, axes_or_new, finish, log_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_FROM = 50.0  # the ratio of the greatest draw to the least
_MOST_VECTOR_DRAWS = 5000


def plot_trace(posterior: Posterior, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each chain's draws of one parameter, after the warm-up. Chains that have mixed make one level band.

    Args:
        posterior: The posterior of one sample, by "nuts" or "metropolis".
        parameter: Its name. By default the last, which is the acceleration if there is one.
        ax: Where to draw. By default, a new pyplot figure.

    Returns:
        The axes.

    Raises:
        InputError: For a batch, no posterior, a method without chains, or a parameter that is unknown or fixed.

    Example:
        >>> import jpalt as jp
        >>> from matplotlib.figure import Figure
        >>> model, data = jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])
        >>> post = jp.posterior(model, data, {"rate": "Gamma(2, 1)"}, method="metropolis")
        >>> jp.plot_trace(post, ax=Figure().subplots()).get_ylabel()
        'rate'
    """
    require_type("posterior", posterior, Posterior, "jp.posterior(model, data, method='nuts')")
    if np.ndim(posterior.proper):
        raise InputError("A trace plot needs one sample. Use data[i].")
    if posterior.method not in SAMPLERS:
        raise InputError(
            f"A posterior by {posterior.method} has no chains to trace. Use method='nuts' or 'metropolis', "
            "or plot_posterior for its density."
        )
    if not posterior.proper:
        raise InputError(f"There is no posterior to plot. {posterior.reason} {posterior.mend}")
    name = posterior.parameters[-1] if parameter is None else parameter
    if name not in posterior.parameters:
        raise unknown("parameter that was sampled", name, posterior.parameters)
    chains = posterior.draws[name]

    ax = axes_or_new(ax)
    keys: list[Key] = []
    draw = np.arange(1, chains.shape[-1] + 1)
    as_bitmap = chains.size > _MOST_VECTOR_DRAWS
    for number, (chain, colour) in enumerate(zip(chains, itertools.cycle(COLOURS)), 1):
        (line,) = ax.plot(draw, chain, color=colour, linewidth=0.6, alpha=0.7, gid="chain", rasterized=as_bitmap)
        keys.append((line, f"Chain {number}"))
    if 0 < _LOG_FROM * chains.min() < chains.max():
        log_scale(ax, "y")
    ax.margins(x=0)
    doubts = [phrase for phrase, holds in posterior.cautions.items() if holds]
    title = f"Caution: {'; '.join(doubts)}" if doubts else None
    return finish(ax, "Draw", name, keys[: len(COLOURS)], title=title, above=True)
