"""Pure JAX kernels that compose with the caller's `jit`, `vmap`, `grad` and NumPyro models.

They do not check values, and they need float64 to be on.
"""

from jpalt.core.fitting import fit
from jpalt.core.information import expected_information
from jpalt.core.likelihood import log_likelihood, observed_information, score
from jpalt.core.sampling import sample
from jpalt.model.data import Rows

__all__ = ["Rows", "expected_information", "fit", "log_likelihood", "observed_information", "sample", "score"]
