"""The minimum density power divergence estimator, and its sandwich covariance.

An outcome is a cell between two inspections, an exact failure time, or survival to the end. With p its chance or
density, and n the units of its arm, the objective is

    sum over all possible outcomes of n p^(1 + beta)  -  (1 + 1 / beta) sum over the units of p^beta.

For exact times the first sum is an integral. With u the gradient of log p, the covariance is J^-1 K J^-1, where

    J = sum of n p^(1 + beta) u u',    K = sum of n p^(1 + 2 beta) u u'  -  sum over arms of n x x',

and x is the sum of p^(1 + beta) u over one arm's outcomes.
"""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Array
from jpalt.base.errors import InputError
from jpalt.base.numerics import log1mexp
from jpalt.base.tanh_sinh import tanh_sinh
from jpalt.likelihood.derivatives import partial
from jpalt.likelihood.estimators.cells import UnsuitableError, cells_of, why_unsuitable
from jpalt.likelihood.estimators.local_search import Objective
from jpalt.likelihood.estimators.minimum import MinimumEstimator
from jpalt.likelihood.fitting import Found, at_bounds, blanked
from jpalt.likelihood.terms import row_terms
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.observations import Observations, observations_of
from jpalt.model.parameters import Params
from jpalt.model.scheme import Scheme
from jpalt.model.status import Status

# Usual values lie from 0 to 1. Far beyond them, p^beta underflows.
_LARGEST_BETA = 10.0
# Under this, p^beta / beta is mostly the constant 1 / beta, which is taken off to keep the digits of the rest.
_SMALL_BETA = 0.01
# A cumulative hazard at which nothing is left of the survival in float64.
_CERTAIN = 1000.0
# The nodes of the integral over each step of stress. The rules of the odd and of the even nodes must agree to this
# share, and the whole rule is then far more accurate.
_NODES = 49
_HALF_RULES_AGREE = 1e-3


@dataclass(frozen=True)
class Divergence(MinimumEstimator):
    """The minimum density power divergence estimator, which trades efficiency for robustness against outliers.

    It suits inspected units with no removals before the end, one-shot devices, and exact times that are complete or
    under Type-I censoring. With exact times and survivors, the estimate depends on the unit of time. Its standard
    errors are from the sandwich formula.

    Args:
        beta: From 0, which is maximum likelihood, to 10. Values up to 1 are usual, and a larger one is more robust.

    Raises:
        InputError: If `beta` is not a number in that range.

    Example:
        >>> import jpalt as jp
        >>> data = jp.Data([0.2, 0.5, 0.7, 1.1, 1.6, 2.4, 90.0])
        >>> model = jp.Model(jp.Exponential, None)
        >>> [round(jp.fit(model, data, method=jp.Divergence(beta)).params["rate"], 2) for beta in (0, 0.5)]
        [0.07, 0.7]
    """

    beta: float
    setting: ClassVar[str] = "beta"
    has_covariance = True
    is_traceable = False
    allows_causes = False

    def __post_init__(self) -> None:
        is_number = isinstance(self.beta, numbers.Real) and not isinstance(self.beta, bool)
        if not (is_number and 0 <= self.beta <= _LARGEST_BETA):
            raise InputError(
                f"The divergence's beta is {repr(self.beta)[:80]}, but it must be one number from 0 to "
                f"{_LARGEST_BETA:g}, such as 0.5."
            )
        object.__setattr__(self, "beta", abs(float(self.beta)))
        shown = repr(self.beta).removesuffix(".0")
        object.__setattr__(self, "name", f"divergence({shown})")
        object.__setattr__(self, "label", f"minimum density power divergence, beta = {shown}")
        object.__setattr__(self, "abbreviation", f"DPD({shown})")

    def unsuitable(self, model: LifeModel, scheme: Scheme | None = None) -> str | None:
        """Why it cannot fit this model, or tests that were run to this scheme, in a sentence. None if it can."""
        reason = None if scheme is None else why_unsuitable(scheme)
        return self._needs_fixed_end(reason) if reason else super().unsuitable(model, scheme)

    def _needs_fixed_end(self, reason: object) -> str:
        return self.refusal(f"needs every unit to run until it fails or until a set time, but {reason}")

    def design(self, model: LifeModel, data: Data) -> Observations[np.ndarray]:
        """The cells of each arm."""
        try:
            return observations_of(model, cells_of(data))
        except UnsuitableError as reason:
            raise InputError(f"{self._needs_fixed_end(reason)} Use method='mle'.") from None

    def objective_for(self, model: LifeModel, rows: Observations[Array], design: Observations[Array]) -> Objective:
        """One sample's objective, as a function of the parameters."""
        one_failure = rows._replace(failed=jnp.ones_like(rows.failed), censored=jnp.zeros_like(rows.censored))

        def objective(params: Params) -> Array:
            kinds = _outcomes(model, params, design)
            expected = sum(jnp.sum(design.censored * outcomes.weighted(self.beta)) for outcomes in kinds)
            hazard_term, cumulative_term = row_terms(model, params, one_failure)
            survival = -model.cumulative_hazard(params, rows.time, stress=rows.stress)
            observed = self._power(rows.failed, hazard_term - cumulative_term) + self._power(rows.censored, survival)
            return expected - (1 + self.beta) * observed

        return objective

    def _power(self, count: Array, log_chance: Array) -> Array:
        """The sum of count p^beta / beta, but for a constant. It tends to the log-likelihood as beta tends to 0."""
        if self.beta == 0:
            return jnp.sum(jnp.where(count > 0, count * log_chance, 0.0))
        # An outlier may be impossible under the model, and then has no pull on the estimate.
        exponent = jnp.where(log_chance == -jnp.inf, -_CERTAIN, self.beta * log_chance)
        power = jnp.expm1(exponent) if self.beta < _SMALL_BETA else jnp.exp(exponent)
        return jnp.sum(jnp.where(count > 0, count * power, 0.0)) / self.beta

    def with_covariance(self, model: LifeModel, design: Observations, fixed: Params, found: Found) -> Found:
        """Add the sandwich covariance, and withdraw any estimate at which the objective's integral is not accurate."""
        free = tuple(name for name in model.parameters if name not in fixed)
        params = dict(zip(model.parameters, found.params, strict=True))
        sandwich = jax.tree.map(np.asarray, batched(_sandwich, model, self.beta, free)(params, design))
        is_inaccurate = (found.status == Status.CONVERGED.code) & ~(sandwich.objective_error <= _HALF_RULES_AGREE)
        status = np.where(is_inaccurate, Status.NOT_CONVERGED.code, found.status).astype(np.int8)
        converged = status == Status.CONVERGED.code

        size = len(model.parameters)
        places = np.array([model.parameters.index(name) for name in free], int)
        matrix = np.zeros((len(status), size, size))
        if free:
            matrix[:, places[:, None], places] = _covariance(sandwich)
        matrix[~converged] = math.nan
        triangle = [matrix[:, i, j] for i, j in zip(*np.tril_indices(size), strict=True)]
        return found._replace(
            status=status,
            params=[np.where(converged, each, math.nan) for each in found.params],
            covariance=blanked(triangle, at_bounds(model, params, fixed), math.nan),
        )


class _Outcomes(NamedTuple):
    """Outcomes of one kind, as (arms, outcomes). For exact times they are the nodes of an integral."""

    chance: Array
    log_density: Array  # the logarithm of `chance`, but at a node that of the density
    time: Array | None = None  # of each node

    def weighted(self, power: float) -> Array:
        """The terms of the sum, or integral, of p^(1 + power)."""
        return jnp.where(self.chance > 0, self.chance * jnp.exp(power * self.log_density), 0.0)


def _outcomes(model: LifeModel, params: Params, design: Observations[Array]) -> list[_Outcomes]:
    """Everything that can happen to a unit of each arm."""

    def hazard_by(time: Array) -> Array:
        is_inside = (time > 0) & (time < jnp.inf)
        hazard = model.cumulative_hazard(params, jnp.where(is_inside, time, 1.0), stress=design.stress)
        return jnp.where(time <= 0, 0.0, jnp.where(~is_inside | (hazard > _CERTAIN), _CERTAIN, hazard))

    def nodes(first: Array, last: Array) -> _Outcomes:
        """Evenly spread in F, so that they cannot miss the mass however sharp the density is."""
        node, weight = tanh_sinh(np.arange(_NODES), _NODES)
        start = hazard_by(first)
        share = -jnp.expm1(start - hazard_by(last))
        hazard = start - jnp.log1p(-node * share)
        time = model.time_at(params, hazard, stress=design.stress)
        log_density = model.log_hazard(params, time, stress=design.stress) - hazard
        return _Outcomes(chance=jnp.exp(-start) * share * weight, log_density=log_density, time=time)

    at_end = hazard_by(design.time[:, -1:])
    survivors = _Outcomes(chance=jnp.exp(-at_end), log_density=-at_end)
    if design.since is not None:
        start = hazard_by(design.since)
        within = hazard_by(design.time) - start
        log_chance = jnp.where(within <= 0, -jnp.inf, log1mexp(jnp.where(within <= 0, 1.0, within)) - start)
        return [survivors, _Outcomes(chance=jnp.exp(log_chance), log_density=log_chance)]
    # The density jumps at each change of stress, so each step has an integral of its own.
    edges = [jnp.zeros_like(design.time), *(jnp.minimum(each, design.time) for each in design.stress.changes)]
    return [survivors, *(nodes(first, last) for first, last in zip(edges, [*edges[1:], design.time], strict=True))]


class _Sandwich(NamedTuple):
    """J and K in the coordinates of the covariance, and the relative errors of the integrals behind them."""

    bread: list[list[Array]]
    meat: list[list[Array]]
    objective_error: Array
    meat_error: Array


def _sandwich(
    model: LifeModel, beta: float, free: tuple[str, ...], params: Params, design: Observations[Array]
) -> _Sandwich:
    outcomes = _outcomes(model, params, design)

    @jax.jit
    def log_densities(shifts: list[Array]) -> list[Array]:
        """Of the same outcomes at other parameters: a node keeps its time."""
        moved = dict(params)
        for name, shift in zip(free, shifts, strict=True):
            moved[name] = model.records[name].moved(params[name], shift)
        return [
            there.log_density
            if here.time is None
            else model.log_hazard(moved, here.time, stress=design.stress)
            - model.cumulative_hazard(moved, here.time, stress=design.stress)
            for here, there in zip(outcomes, _outcomes(model, moved, design), strict=True)
        ]

    no_shifts = [jnp.zeros(())] * len(free)
    scores = [partial(log_densities, index)(no_shifts)[1] for index in range(len(free))]

    def by_arm(power: float, *factors: list[Array], alternating: bool = False) -> Array:
        """Each arm's sum of p^(1 + power) times the factors; or that of its even nodes less its odd ones."""
        total = jnp.zeros_like(design.censored)
        for kind, *own in zip(outcomes, *factors, strict=True):
            terms = jnp.where(kind.chance > 0, kind.weighted(power) * math.prod(own), 0.0)
            if alternating:
                terms *= 0.0 if kind.time is None else (-1.0) ** np.arange(_NODES)
            total += jnp.sum(terms, -1, keepdims=True)
        return total

    def over_arms(values: Array) -> Array:
        return jnp.sum(design.censored * values)

    def error(power: float, *factors: list[Array]) -> Array:
        gap = over_arms(jnp.abs(by_arm(power, *factors, alternating=True)))
        return gap / over_arms(by_arm(power, *factors))

    with_means = [(score, by_arm(beta, score)) for score in scores]
    bread = [[over_arms(by_arm(beta, u, v)) for v in scores] for u in scores]
    meat_errors = [error(2 * beta, u, u) for u in scores]
    for index, name in enumerate(free):
        # No shift moves a parameter from its bound, so its score is zero, and it must drop out as a known one does.
        is_at_bound = model.records[name].is_at_bound(params[name])
        bread[index][index] = jnp.where(is_at_bound, 1.0, bread[index][index])
        meat_errors[index] = jnp.where(is_at_bound, 0.0, meat_errors[index])
    return _Sandwich(
        bread=bread,
        meat=[[over_arms(by_arm(2 * beta, u, v) - x * y) for v, y in with_means] for u, x in with_means],
        objective_error=error(beta),
        meat_error=sum(meat_errors, jnp.zeros(())),
    )


def _covariance(sandwich: _Sandwich) -> np.ndarray:
    """J^-1 K J^-1 of each sample. It is NaN where J is singular, or where K's integral diverges at time 0."""
    bread: np.ndarray = np.moveaxis(np.array(sandwich.bread), -1, 0)
    meat: np.ndarray = np.moveaxis(np.array(sandwich.meat), -1, 0)
    with np.errstate(all="ignore"):
        # J is scaled to a unit diagonal, since a density's power can be of any size.
        size = 1 / np.sqrt(np.diagonal(bread, axis1=1, axis2=2))
        sizes = size[:, :, None] * size[:, None, :]
        exists = (np.linalg.det(bread * sizes) > 0) & (sandwich.meat_error <= _HALF_RULES_AGREE)
        exists = exists[:, None, None]
        inverse = np.linalg.inv(np.where(exists, bread * sizes, np.eye(size.shape[1]))) * sizes
        return np.where(exists, inverse @ meat @ inverse, math.nan)
