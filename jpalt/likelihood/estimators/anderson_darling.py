"""The Anderson-Darling estimator: the sum of -(p log F + (1 - p) log(1 - F)).

p is the middle of the Kaplan-Meier estimate's step. For a complete sample, twice the sum less n is the usual statistic.
"""

from jpalt.base.arrays import Array
from jpalt.base.numerics import log1mexp
from jpalt.likelihood.estimators.distance import Distance
from jpalt.likelihood.estimators.positions import PlottingPositions


def _term(cumulative_hazard: Array, positions: PlottingPositions) -> Array:
    return (1 - positions.midpoint) * cumulative_hazard - positions.midpoint * log1mexp(cumulative_hazard)


ANDERSON_DARLING = Distance(
    name="anderson_darling", label="minimum Anderson-Darling distance", abbreviation="ADE", term=_term
)
