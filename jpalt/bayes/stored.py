"""Opens a posterior that release 0.3.0 pickled. Its samples and a sampler's draws are kept, and the rest is redone."""

from __future__ import annotations

from typing import Any

import numpy as np

from jpalt.backend import float64
from jpalt.bayes.engines.base import Engine
from jpalt.bayes.engines.draws import Chains
from jpalt.bayes.engines.mcmc import Sampler
from jpalt.bayes.engines.quadrature import Quadrature
from jpalt.bayes.integration.survey import Survey


class Discarded:
    """Stands in for a record of that release which is not needed."""

    def __new__(cls, *_: Any) -> Discarded:
        return super().__new__(cls)


def engine_of(state: dict[str, Any]) -> Engine:
    """From the attributes of a pickled `Posterior`."""
    samples = state["_samples"]
    source = vars(state["_source"])
    with float64():
        survey = Survey(samples)
        if state["method"] == "quadrature":
            return Quadrature(survey, source["tolerance"])
        chains = Chains(samples, source["_points"], source["_diverging"])
        return Sampler(survey, state["method"], chains, np.ravel(source["diagnostics"].acceptance))
