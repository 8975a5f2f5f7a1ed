"""Least squares: the sum of (F - m)^2, where m is the mean of F at the failure."""

from jpalt.base.arrays import Array
from jpalt.likelihood.estimators.distance import Distance, cdf_of
from jpalt.likelihood.estimators.positions import PlottingPositions


def _term(cumulative_hazard: Array, positions: PlottingPositions) -> Array:
    return (cdf_of(cumulative_hazard) - positions.mean) ** 2


LEAST_SQUARES = Distance(name="least_squares", label="least squares", abbreviation="LSE", term=_term)
