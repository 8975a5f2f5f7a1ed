"""Estimators that minimise an objective of their own."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend import Ragged, batched
from jpalt.base.arrays import Array
from jpalt.likelihood.derivatives import partial
from jpalt.likelihood.estimators.base import BaseEstimator
from jpalt.likelihood.estimators.local_search import Objective, minimise
from jpalt.likelihood.estimators.ordering import in_order
from jpalt.likelihood.fitting import Found, fit_batch
from jpalt.likelihood.problem import Problem
from jpalt.model.admissibility import admitted_status
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.observations import Observations, as_ragged, flat_batch
from jpalt.model.parameters import Params
from jpalt.model.status import Status

_EXPLANATIONS = {
    Status.CONVERGED: "The objective has a finite minimum.",
    Status.RIDGE: (
        "The objective keeps falling as a parameter goes to zero or infinity, so there is no finite estimate. "
        "Try a simpler model, or a known value for a parameter (fixed)."
    ),
    Status.NOT_CONVERGED: (
        "The search stopped short of a minimum, and cannot tell whether there is one. The objective must be finite "
        "and twice differentiable near it. Try a simpler lifetime, or a known value for a parameter (fixed)."
    ),
}


class MinimumEstimator(BaseEstimator):
    """Minimises `objective_for` by the plain search of `local_search`. It has no covariance unless it adds one."""

    cost: ClassVar[int] = 10
    optimum = "minimum"

    def objective_for(self, model: LifeModel, rows: Observations[Array], design: Any) -> Objective:
        """One sample's objective, as a function of the parameters. What they do not change is worked out once, here."""
        raise NotImplementedError

    def design(self, model: LifeModel, data: Data) -> Any:
        """What the objective needs besides the rows: arrays with the flat batch, or 1, on their first axis."""
        return None

    def rows_of(self, model: LifeModel, data: Data) -> Observations:
        return in_order(super().rows_of(model, data))

    def with_covariance(self, model: LifeModel, design: Any, fixed: Params, found: Found) -> Found:
        """The search's results with a covariance, if the estimator has one."""
        return found

    def check_objective(self, model: LifeModel, rows: Observations) -> None:
        """Refuse an objective that is at fault. A built-in one needs no check."""

    def check(self, model: LifeModel, data: Data) -> None:
        self.check_objective(model, self.rows_of(model, data))
        self.design(model, data)

    def fit_samples(
        self, model: LifeModel, data: Data, fixed: Params, batch: tuple[int, ...], solver: str, search: str | None
    ) -> Found:
        rows = self.rows_of(model, data)
        design = self.design(model, data)
        self.check_objective(model, rows)
        likeliest = fit_batch(model, rows, fixed, batch, solver, search).params
        known = {name: flat_batch(value, batch) for name, value in fixed.items()}
        thorough = np.bool_(not batch if search is None else search == "thorough")
        found = batched(_fit_one, model, self)(as_ragged(rows, batch), design, known, likeliest, thorough)
        return self.with_covariance(model, design, fixed, found)

    def scores(self, model: LifeModel, params: Params, data: Data) -> list[np.ndarray]:
        return batched(_score, model, self)(as_ragged(self.rows_of(model, data)), self.design(model, data), params)

    def explain(self, status: Status) -> str:
        return _EXPLANATIONS.get(status, status.message)


def with_harmless_padding(rows: Observations) -> Observations[Array]:
    """One sample's rows with float counts, in which a row without units repeats the time and stress before it.

    So the times still rise within each arm, and every function of the model is as finite there as at a real row.
    Units that left at time 0 were never at risk, and count as padding too.
    """
    rows = jax.tree.map(jnp.asarray, rows)
    is_live = (rows.units > 0) & (rows.time > 0)
    place = jnp.arange(len(is_live))
    source = lax.cummax(jnp.where(is_live, place, jnp.argmax(is_live)))
    filled = jax.tree.map(lambda column: column[source] if column.ndim else column, rows)
    time = jnp.where(filled.time > 0, filled.time, 1.0)
    return filled._replace(
        time=time,
        failed=jnp.where(is_live, rows.failed * 1.0, 0.0),
        censored=jnp.where(is_live, rows.censored * 1.0, 0.0),
        since=None if rows.since is None else jnp.where(is_live, rows.since, time),
    )


def _fit_one(
    model: LifeModel,
    estimator: MinimumEstimator,
    rows: Ragged,
    design: Any,
    fixed: Params,
    likeliest: list[Array],
    thorough: Array,
) -> Found[Array]:
    problem = Problem(model, rows, fixed, profiled=False)
    objective = estimator.objective_for(model, with_harmless_padding(rows.columns), design)
    best, lowest = minimise(problem, objective, dict(zip(model.parameters, likeliest, strict=True)), thorough)
    params = problem.params(best.position)
    status = admitted_status(best.status, model, params)
    converged = status == Status.CONVERGED.code
    # A known parameter varies with nothing. The rest of the covariance is unknown.
    covariance = [
        jnp.where(converged & (a in fixed or b in fixed), 0.0, math.nan)
        for i, a in enumerate(model.parameters)
        for b in model.parameters[: i + 1]
    ]
    return Found(
        status=status.astype(jnp.int8),
        log_likelihood=-lowest,
        higher_at_boundary=jnp.zeros((), bool),
        params=[jnp.where(converged, params[name], math.nan) for name in model.parameters],
        covariance=covariance,
    )


def _score(model: LifeModel, estimator: MinimumEstimator, rows: Ragged, design: Any, params: Params) -> list[Array]:
    objective = estimator.objective_for(model, with_harmless_padding(rows.columns), design)

    @jax.jit
    def height(values: list[Array]) -> Array:
        return -objective(dict(zip(model.parameters, values, strict=True)))

    values = [jnp.asarray(params[name]) for name in model.parameters]
    return [partial(height, index)(values)[1] for index in range(len(values))]
