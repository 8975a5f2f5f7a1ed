"""The log-likelihood of one sample as a function of a position, with its gradient and Hessian.

Many families have a multiplier m of the cumulative hazard. With d failures, the log-likelihood is then

    A + d log m - m B

where A and B are the sums of the rows' log hazard and cumulative hazard terms at m = 1. Its best value is m = d / B.
So m needs no coordinate, and the search runs on the profile log-likelihood A + d (log(d / B) - 1).
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jpalt.backend import Ragged, over_rows
from jpalt.base.arrays import Array
from jpalt.likelihood.coordinates import Coordinates
from jpalt.likelihood.derivatives import MOST_UNROLLED, Quadratic, Taylor, quadratic, taylor
from jpalt.likelihood.predictors import has_few_predictors, sums_by_predictors
from jpalt.likelihood.terms import row_terms
from jpalt.model.base import LifeModel
from jpalt.model.model import Model
from jpalt.model.observations import Observations
from jpalt.model.parameters import Params

# Beyond this a variance overflows, and further on the rows' underflow makes false maxima. It counts as infinity.
LARGEST_MULTIPLIER = 1e140


class Multiplier(NamedTuple):
    """The multiplier's best value at a position, and the gradient of that value's logarithm."""

    value: Array
    log_slopes: Array


class Evaluation(NamedTuple):
    """The result of one pass over the rows. The multiplier is None unless it is profiled."""

    log_likelihood: Quadratic
    multiplier: Multiplier | None = None

    def has_multiplier_within(self, factor: float) -> Array:
        """Whether the best multiplier, if there is one, lies within this factor of 1."""
        if self.multiplier is None:
            return jnp.bool_(True)
        return (self.multiplier.value < factor) & (self.multiplier.value > 1 / factor)


class Objective:
    """One sample's log-likelihood. If it `is_profiled`, the coordinates hold the multiplier at 1."""

    def __init__(
        self, model: LifeModel, rows: Ragged, coordinates: Coordinates, failures: Array, is_profiled: bool
    ) -> None:
        self._model = model
        self._rows = rows
        self._coordinates = coordinates
        self._failures = failures
        self._is_profiled = is_profiled

    def evaluate(self, position: Array) -> Evaluation:
        sums = self._sums(position)
        if self._is_profiled:
            return _profiled(*sums, self._failures)  # type: ignore[no-any-return]
        return Evaluation(log_likelihood=sums[0])

    def _terms(self, model: LifeModel, params: Params, row: Observations, forward_only: bool = True) -> Sequence[Array]:
        """What must be summed over the rows: the terms of A and of B, or only their difference."""
        log_hazard, cumulative_hazard = row_terms(model, params, row, forward_only)
        return (log_hazard, cumulative_hazard) if self._is_profiled else (log_hazard - cumulative_hazard,)

    def _sums(self, position: Array) -> list[Quadratic]:
        """Each term's sum and its derivatives. They are taken row by row, so that all share one loop over the rows."""
        if has_few_predictors(self._model, self._rows, self._coordinates):
            assert isinstance(self._model, Model), "has_few_predictors has checked"
            return sums_by_predictors(self._terms, self._model, self._rows, self._coordinates, position)
        if len(position) > MOST_UNROLLED:
            return over_rows(functools.partial(self._looped_derivatives, position), self._rows)  # type: ignore[no-any-return]
        point = list(position)

        def unrolled_derivatives(row: Observations) -> Taylor:
            # Jitted, so that it is traced once however many derivatives are taken.
            @jax.jit
            def terms(point: list[Array]) -> Sequence[Array]:
                return self._terms(self._model, self._coordinates.params(point), row)

            return taylor(terms, point)

        return [each.stacked() for each in over_rows(unrolled_derivatives, self._rows).unzipped()]

    def _looped_derivatives(self, position: Array, row: Observations) -> list[Quadratic]:
        """For many coordinates that all reach the row, as those of many causes do."""

        def term(place: int, point: list[Array]) -> Array:
            return self._terms(self._model, self._coordinates.params(point), row, forward_only=False)[place]

        places = range(2 if self._is_profiled else 1)
        derivatives = [quadratic(functools.partial(term, place), position, reverse=True) for place in places]
        # Reverse mode multiplies the derivatives of a row that says nothing by zero, and they may be infinite.
        says_something = (row.units > 0) & (row.time > 0)
        return jax.tree.map(lambda each: jnp.where(says_something, each, 0.0), derivatives)  # type: ignore[no-any-return]


@jax.jit
def _profiled(log_hazard: Quadratic, cumulative_hazard: Quadratic, failures: Array) -> Evaluation:
    """The profile log-likelihood from the sums A and B. It has no value where the multiplier counts as infinite."""
    multiplier = failures / cumulative_hazard.value
    # B's derivatives are made relative to it first, because B can be too small to square.
    inverse = multiplier / failures
    slopes = cumulative_hazard.gradient * inverse
    curvature = cumulative_hazard.hessian * inverse - jnp.outer(slopes, slopes)
    profile = Quadratic(
        value=log_hazard.value + failures * (jnp.log(multiplier) - 1),
        gradient=log_hazard.gradient - failures * slopes,
        hessian=log_hazard.hessian - failures * curvature,
    )
    evaluation = Evaluation(log_likelihood=profile, multiplier=Multiplier(value=multiplier, log_slopes=-slopes))
    value = jnp.where(evaluation.has_multiplier_within(LARGEST_MULTIPLIER), profile.value, jnp.nan)
    return evaluation._replace(log_likelihood=profile._replace(value=value))
