"""`posterior`: checks the input, tests that each posterior is proper, and runs the chosen method."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jpalt.backend import float64
from jpalt.base.arrays import Numeric
from jpalt.base.errors import InputError, as_whole, require_type, unknown
from jpalt.bayes.batch import Samples
from jpalt.bayes.engines.base import Engine
from jpalt.bayes.engines.chains import SAMPLERS
from jpalt.bayes.engines.draws import Settings
from jpalt.bayes.engines.importance import Importance
from jpalt.bayes.engines.lindley import Lindley
from jpalt.bayes.engines.mcmc import Sampler
from jpalt.bayes.engines.quadrature import Quadrature
from jpalt.bayes.engines.tierney_kadane import TierneyKadane
from jpalt.bayes.integration.rule import FIRST_GRIDS
from jpalt.bayes.integration.survey import Survey
from jpalt.bayes.posterior import Posterior
from jpalt.likelihood.estimators import as_estimator
from jpalt.model.base import LifeModel, require_model
from jpalt.model.data import Data
from jpalt.model.data.suitability import check_data
from jpalt.model.observations import observations_of
from jpalt.model.parameters import Params
from jpalt.simulation.simulate import Seed, seed_sequence

_APPROXIMATIONS = {each.method: each for each in (Lindley, TierneyKadane)}
# The methods that give estimates and risks, but no quantile, interval, density or prediction.
ESTIMATES_ONLY = tuple(_APPROXIMATIONS)
METHODS = ("quadrature", "importance", *SAMPLERS, *ESTIMATES_ONLY)
LIKELIHOODS = ("likelihood", "spacings")
# As a method, this asks for the one that release 0.3.0 chose, so that a study which it began can go on with it.
FORMER_DEFAULT = "default_0.3"
_MOST_AXES_BY_DEFAULT = 3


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
    log_prior: Callable[[Params], Numeric] | None = None,
    likelihood: str = "likelihood",
) -> Posterior:
    """The posterior distribution of the parameters, for one sample or each of a batch.

    Args:
        model: A `Model`, or `CompetingRisks`.
        data: One sample, or a batch.
        priors: For any of the parameters, a NumPyro distribution, `ReciprocalPrior()` or text such as
            "Gamma(2, 1)" or "Gamma(2, 1, low=1)". Its support confines the parameter. The others get defaults,
            which the result prints.
        method: "quadrature", "importance", "nuts" or "metropolis"; or, for estimates alone, "lindley" or
            "tierney_kadane". The default is quadrature up to three axes, and importance sampling beyond.
        fixed: Known parameters. Arrays broadcast against the batch.
        tolerance: Quadrature refines a sample's grid while its indicator of relative error is above this. The
            `error` of a result is a bound, and so is larger: 0.005 where the indicator is 0.0002. Importance
            sampling takes more points while its relative standard error is above 75 times this.
        draws: Kept from each chain of a sampler, or resampled for each after importance sampling.
        warmup: Steps in which each chain adapts, before its draws.
        chains: For each sample.
        seed: A whole number, or a tuple of them.
        start: The number of the first sample, so that a batch run piece by piece gets the same draws.
        log_prior: A function of the dict of parameters, in `jax.numpy`, which is added to the log density of the
            priors. It makes them dependent.
        likelihood: "spacings" puts the product of spacings in the place of the likelihood.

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
    if method is not None and method not in (*METHODS, FORMER_DEFAULT):
        raise unknown("method", method, METHODS)
    if likelihood not in LIKELIHOODS:
        raise unknown("likelihood", likelihood, LIKELIHOODS)
    if not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
        raise InputError(f"tolerance is {tolerance!r}, but it must lie between 0 and 1, such as 0.001.")
    settings = Settings(as_whole("draws", draws, 20), as_whole("warmup", warmup, 20), as_whole("chains", chains))
    key = tuple(seed_sequence(seed).generate_state(2, np.uint32).tolist())
    start = as_whole("start", start, least=0)
    require_model(model)
    require_type("data", data, Data, "jp.Data(time=[...])")
    known = model.checked({} if fixed is None else fixed, complete=False)
    check_data(model, data, {*known, *(priors if isinstance(priors, Mapping) else ())})
    with float64():
        samples = Samples(
            model,
            observations_of(model, data),
            priors,
            known,
            exact=method not in ESTIMATES_ONLY,
            joint_prior=log_prior,
            rewritten=as_estimator("spacings").rows_of(model, data) if likelihood == "spacings" else None,
        )
        _require_stress(samples, data)
        engine = _engine(samples, _chosen(method, len(samples.layout.free)), tolerance, settings, key, start)
    return Posterior(engine, data)


def _chosen(method: str | None, axes: int) -> str:
    if method is None:
        return "quadrature" if axes <= _MOST_AXES_BY_DEFAULT else "importance"
    if method == FORMER_DEFAULT:
        return "quadrature" if axes in FIRST_GRIDS else "nuts"
    return method


def _engine(
    samples: Samples, method: str, tolerance: float, settings: Settings, key: tuple[int, ...], start: int
) -> Engine:
    if method == "quadrature":
        Quadrature.require_few_axes(len(samples.layout.free))
        return Quadrature(Survey(samples), tolerance)
    if method == "importance":
        return Importance(Survey(samples, several_starts=True), tolerance, settings, key, start)
    if method in SAMPLERS:
        return Sampler.run(Survey(samples), method, settings, key, start)
    return _APPROXIMATIONS[method](Survey(samples))


def _require_stress(samples: Samples, data: Data) -> None:
    """Refuse to let a default prior stand for an effect of stress that the data cannot show."""
    model = samples.model
    unseen = [name for name in samples.defaults if name in model.neutral]
    if unseen and not data.is_stressed:
        raise InputError(
            f"The model ({model}) has {unseen[0]}, but the data have no change of stress. "
            "Give the data a change_time or levels of stress, or use effect=None."
        )
