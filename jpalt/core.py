"""Pure JAX kernels that compose with the caller's `jit`, `vmap`, `grad` and NumPyro models.

They do not check values, and they need float64 to be on.
"""

from jpalt.bayes.traceable import posterior
from jpalt.design.information.traceable import expected_information
from jpalt.likelihood.estimators.positions import plotting_positions
from jpalt.likelihood.terms import log_likelihood, observed_information, score
from jpalt.likelihood.traceable import fit
from jpalt.model.observations import Observations, Rows
from jpalt.simulation.traceable import sample

__all__ = [
    "Observations",
    "Rows",
    "expected_information",
    "fit",
    "log_likelihood",
    "observed_information",
    "plotting_positions",
    "posterior",
    "sample",
    "score",
]
