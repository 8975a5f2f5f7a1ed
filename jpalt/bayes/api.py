"""`posterior`: checks the input, tests that each posterior is proper, and runs the chosen method."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jpalt.backend import batched, map_chunks
from jpalt.base.errors import InputError, as_whole, require_type, unknown
from jpalt.bayes.batch import Samples
from jpalt.bayes.engines.chains import SAMPLERS, Settings
from jpalt.bayes.engines.mcmc import Sampler
from jpalt.bayes.engines.quadrature import FIRST_GRIDS, Quadrature
from jpalt.bayes.integration import divergence
from jpalt.bayes.posterior import Posterior
from jpalt.model.base import LifeModel, require_model
from jpalt.model.data import Data
from jpalt.model.data.suitability import check_data
from jpalt.model.observations import observations_of
from jpalt.model.parameters import Params
from jpalt.simulation.simulate import Seed, seed_sequence

METHODS = ("quadrature", *SAMPLERS)


def posterior(
    model: LifeModel,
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
        model: A `Model`, or `CompetingRisks`.
        data: One sample, or a batch.
        priors: For any of the parameters, a NumPyro distribution, `ReciprocalPrior()` or text such as
            "Gamma(2, 1)" or "Gamma(2, 1, low=1)". Its support confines the parameter. The others get defaults,
            which the result prints.
        method: "quadrature", "nuts" or "metropolis". The default is quadrature, if it has at most four axes.
        fixed: Known parameters. Arrays broadcast against the batch.
        tolerance: Quadrature refines a sample's grid while its indicator of relative error is above this. The
            `error` of a result is a bound, and so is larger: 0.005 where the indicator is 0.0002.
        draws: Kept from each chain of a sampler.
        warmup: Steps in which each chain adapts, before its draws.
        chains: For each sample.
        seed: A whole number, or a tuple of them.
        start: The number of the first sample, so that a batch run piece by piece gets the same draws.

    Returns:
        A `Posterior`, which gives estimates, intervals, densities and predictions, and says which do not exist.

    Raises:
        InputError: For a prior that cannot be read or whose support cannot be found, data that the model does not
            describe, or more parameters than the method takes.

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
    samples = _checked(model, data, priors, fixed)
    axes = len(samples.layout.free)
    method = method or ("quadrature" if axes in FIRST_GRIDS else "nuts")
    if method == "quadrature" and axes not in FIRST_GRIDS:
        raise InputError(f"Quadrature would need {axes} axes, but can have {max(FIRST_GRIDS)}. Use method='nuts'.")
    survey = batched(divergence.survey, samples.layout)(samples.sample)
    survey = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (samples.count, *leaf.shape[1:])), survey)

    def rays(chunk: slice) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = divergence.Probes(samples, np.arange(chunk.start, chunk.stop), survey)
            return divergence.diverging_ray(samples.layout, found.log_density)

    ray = np.concatenate(map_chunks(rays, samples.count, max(1, 200_000 // 5 ** len(samples.names))))
    usable = (ray == divergence.CONVERGES) & survey.settled & samples.pick(samples.ended, np.arange(samples.count))
    source: Quadrature | Sampler
    if method == "quadrature":
        source = Quadrature(samples, survey, usable, tolerance)
    else:
        source = Sampler(samples, survey.mode.laplace, usable, method, settings, stream, start)
    return Posterior(samples, data, method, survey, ray, source)


def _checked(model: LifeModel, data: Data, priors: Mapping[str, Any] | None, fixed: Params | None) -> Samples:
    require_model(model)
    require_type("data", data, Data, "jp.Data(time=[...])")
    known = model.checked({} if fixed is None else fixed, complete=False)
    check_data(model, data, {*known, *(priors if isinstance(priors, Mapping) else ())})
    samples = Samples(model, observations_of(model, data), priors, known)
    if not data.is_stressed and (unseen := [name for name in samples.defaults if name in model.neutral]):
        raise InputError(
            f"The model ({model}) has {unseen[0]}, but the data have no change of stress. "
            "Give the data a change_time or levels of stress, or use effect=None."
        )
    if len(samples.names) > divergence.MOST_PARAMETERS:
        raise InputError(
            f"The model has {len(samples.names)} unknown parameters, but a posterior can have "
            f"{divergence.MOST_PARAMETERS}. "
            "Fix or share some, or put jpalt.core.log_likelihood in a NumPyro model of your own."
        )
    return samples
