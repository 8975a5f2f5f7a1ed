"""The Cramer-von Mises estimator: the sum of (F - p)^2, where p is the middle of the Kaplan-Meier estimate's step."""

from jpalt.base.arrays import Array
from jpalt.likelihood.estimators.distance import Distance, cdf_of
from jpalt.likelihood.estimators.positions import PlottingPositions


def _term(cumulative_hazard: Array, positions: PlottingPositions) -> Array:
    return (cdf_of(cumulative_hazard) - positions.midpoint) ** 2


CRAMER_VON_MISES = Distance(
    name="cramer_von_mises", label="minimum Cramer-von Mises distance", abbreviation="CVME", term=_term
)
