"""`posterior`: checks the input, tests that each posterior is proper, and runs the chosen method."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from jpalt.base.errors import InputError, as_whole, unknown
from jpalt.base.numerics import Array
from jpalt.bayes import tails
from jpalt.bayes.posterior import Posterior
from jpalt.bayes.problem import Problem
from jpalt.bayes.quadrature import Quadrature
from jpalt.bayes.rules import AXIS_NODES
from jpalt.bayes.sampling import SAMPLERS, Sampler, Settings
from jpalt.model.data import Data
from jpalt.model.model import Model, Params
from jpalt.runtime import map_chunks
from jpalt.simulation.simulate import Seed, seed_sequence

METHODS = ("quadrature", *SAMPLERS)
_MOST_PARAMETERS = 7  # the test of the tails follows 5 ^ parameters rays


def posterior(
    model: Model,
    data: Data,
    priors: Mapping[str, Any] | None = None,
    method: str | None = None,
    fixed: Params | None = None,
    *,
    tolerance: float = 2e-4,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    seed: Seed = 0,
    start: int = 0,
) -> Posterior:
    """The posterior distribution of the parameters, for one sample or each of a batch.

    Args:
        model: The lifetime and the effect of stress.
        data: One sample, or a batch.
        priors: For any of the parameters, a NumPyro distribution, `ReciprocalPrior()` or text such as
            "Gamma(2, 1)". Its support confines the parameter. The others get defaults, which the result prints.
        method: "quadrature", "nuts" or "metropolis". The default is quadrature, if it has at most four axes.
        fixed: Known parameters. Arrays broadcast against the batch.
        tolerance: Quadrature refines a sample's grid while its estimate of relative error is above this.
        draws: Kept from each chain of a sampler.
        warmup: Steps in which each chain adapts, before its draws.
        chains: For each sample.
        seed: A whole number, or a tuple of them.
        start: The number of the first sample, so that a batch run piece by piece gets the same draws.

    Example:
        >>> import jpalt as jp
        >>> data = jp.Data(time=[1.0, 2.0, 6.0])
        >>> post = jp.posterior(jp.Model(jp.Exponential, effect=None), data, {"rate": "Gamma(2, 1)"})
        >>> round(post.estimate("rate").value, 6)
        0.5
    """
    if method is not None and method not in METHODS:
        raise unknown("method", method, METHODS)
    if not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
        raise InputError(f"tolerance is {tolerance!r}, but it must lie between 0 and 1, such as 0.001.")
    settings = Settings(as_whole("draws", draws, 20), as_whole("warmup", warmup, 20), as_whole("chains", chains))
    stream, start = seed_sequence(seed), as_whole("start", start, least=0)
    problem = Problem(model, data, priors, fixed)
    axes = len(problem.layout.free)
    if len(problem.names) > _MOST_PARAMETERS:
        raise InputError(
            f"The model has {len(problem.names)} unknown parameters, but a posterior can have {_MOST_PARAMETERS}. "
            "Fix some, or put jpalt.core.log_likelihood in a NumPyro model of your own."
        )
    method = method or ("quadrature" if axes in AXIS_NODES else "nuts")
    if method == "quadrature" and axes not in AXIS_NODES:
        raise InputError(f"Quadrature would need {axes} axes, but can have {max(AXIS_NODES)}. Use method='nuts'.")
    survey = tails.survey(problem)

    def rays(chunk: slice) -> Array:
        with np.errstate(all="ignore"):
            return tails.diverging_ray(tails.probes(problem, survey, np.arange(chunk.start, chunk.stop)))

    ray = np.concatenate(map_chunks(rays, problem.count, max(1, 50_000 // 5 ** len(problem.names))))
    usable = (ray == tails.CONVERGES) & survey.settled & problem.pick(problem.ended, np.arange(problem.count))
    if method == "quadrature":
        return Posterior(problem, method, survey, ray, Quadrature(problem, survey.frame, usable, tolerance))
    return Posterior(
        problem, method, survey, ray, Sampler(problem, survey.frame, usable, method, settings, stream, start)
    )
