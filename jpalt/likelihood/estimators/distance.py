"""Minimum distance estimators, which hold F at each failure, under its own stress, against its plotting position.

They sum over the failures of every arm. An integral against the Kaplan-Meier estimate would not do under censoring,
because it vanishes as F does.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array, compact
from jpalt.base.errors import InputError
from jpalt.likelihood.estimators.local_search import Objective
from jpalt.likelihood.estimators.minimum import MinimumEstimator
from jpalt.likelihood.estimators.positions import PlottingPositions, plotting_positions
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.observations import Observations
from jpalt.model.parameters import Params

# Each failure of a row has a plotting position of its own, and they are found one by one.
_MOST_TIED = 10_000_000


@dataclass(frozen=True)
class Distance(MinimumEstimator):
    """Minimises the sum over the failures of `term(H, positions)`, where H = -log(1 - F) is the cumulative hazard."""

    name: str
    label: str
    abbreviation: str
    term: Callable[[Array, PlottingPositions], Array]
    needs_exact_times = True
    allows_causes = False

    def rows_of(self, model: LifeModel, data: Data) -> Observations:
        rows = super().rows_of(model, data)
        if isinstance(rows.failed, np.ndarray) and compact(rows.failed).max(initial=0) > _MOST_TIED:
            reason = self.refusal(f"takes at most {_MOST_TIED:,} failures at one exact time")
            raise InputError(f"{reason} Give them as inspected (since), and use method='mle'.")
        return rows

    def objective_for(self, model: LifeModel, rows: Observations[Array], design: None) -> Objective:
        positions = plotting_positions(rows)

        def objective(params: Params) -> Array:
            hazard = model.cumulative_hazard(params, rows.time, stress=rows.stress)
            return jnp.sum(jnp.where(rows.failed > 0, rows.failed * self.term(hazard, positions), 0.0))

        return objective


def cdf_of(cumulative_hazard: Array) -> Array:
    """F = 1 - exp(-H)."""
    return -jnp.expm1(-cumulative_hazard)
