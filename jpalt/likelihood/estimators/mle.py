"""Maximum likelihood. A variant overrides `rows_of`, and so keeps the search, the covariance and the score."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from jpalt.backend import Ragged, batched, over_rows
from jpalt.base.arrays import Array
from jpalt.likelihood.estimators.base import BaseEstimator
from jpalt.likelihood.fitting import Found, fit_batch
from jpalt.likelihood.terms import row_terms
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.observations import Observations, as_ragged
from jpalt.model.parameters import Params


@dataclass(frozen=True)
class MaximumLikelihood(BaseEstimator):
    """Maximises the likelihood of `rows_of`. The covariance is the inverse of their observed information."""

    name = "mle"
    label = "maximum likelihood"
    abbreviation = "MLE"
    cost: ClassVar[int] = 1
    optimum = "maximum"
    rewrites_rows = True
    has_likelihood = True
    has_covariance = True

    def fit_samples(
        self, model: LifeModel, data: Data, fixed: Params, batch: tuple[int, ...], solver: str, search: str | None
    ) -> Found:
        return fit_batch(model, self.rows_of(model, data), fixed, batch, solver, search)

    def scores(self, model: LifeModel, params: Params, data: Data) -> list[np.ndarray]:
        return batched(_score, model)(params, as_ragged(self.rows_of(model, data)))


def _score(model: LifeModel, params: Params, rows: Ragged) -> list[Array]:
    def slope(row: Observations[Array], name: str) -> Array:
        def log_likelihood(value: Array) -> Array:
            hazard_term, cumulative_term = row_terms(model, {**params, name: value}, row)
            return hazard_term - cumulative_term

        return jax.jvp(log_likelihood, (params[name],), (1.0,))[1]

    return over_rows(lambda row: [slope(row, name) for name in model.parameters], rows)


MLE = MaximumLikelihood()
