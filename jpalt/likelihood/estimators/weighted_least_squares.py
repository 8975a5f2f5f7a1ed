"""Weighted least squares: the sum of (F - m)^2 / v, where m and v are the mean and variance of F at the failure."""

from jpalt.base.arrays import Array
from jpalt.likelihood.estimators.distance import Distance, cdf_of
from jpalt.likelihood.estimators.positions import PlottingPositions


def _term(cumulative_hazard: Array, positions: PlottingPositions) -> Array:
    return (cdf_of(cumulative_hazard) - positions.weighted_mean) ** 2 / positions.variance


WEIGHTED_LEAST_SQUARES = Distance(
    name="weighted_least_squares", label="weighted least squares", abbreviation="WLSE", term=_term
)
