"""The derivatives of a likelihood whose law has many parameters, from those of each row in its linear predictors.

A row sees the law only through the log factor of each step of its history, and that is linear in the law's parameters:
their products with the features of the step's level. So, as in a generalised linear model, autodiff is needed only in
the family's parameters and those few predictors. The rest of the Hessian is a sum of outer products of features.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jpalt.backend import Ragged, over_rows
from jpalt.base.arrays import Array, Numeric
from jpalt.likelihood.coordinates import Coordinates
from jpalt.likelihood.derivatives import MOST_UNROLLED, Quadratic, Taylor, quadratic, slopes, taylor, vector
from jpalt.model.base import LifeModel
from jpalt.model.laws import Law
from jpalt.model.model import Model
from jpalt.model.observations import Observations
from jpalt.model.parameters import ParameterRecord, Params
from jpalt.model.stress import StepHistory, Stress

# Some terms of one row's log-likelihood, each of which is to be summed over the rows.
RowTerms: TypeAlias = Callable[[LifeModel, Params, Observations], Sequence[Array]]

# Up to this many coordinates, differentiating a row in all of them runs as fast.
_MOST_WITHOUT_PREDICTORS = 6


@dataclasses.dataclass(frozen=True)
class _GivenFactors(Law):
    """The law whose parameters are the log factors of the steps themselves. The level of a step is its number."""

    steps: int
    use = None

    @property
    def records(self) -> tuple[ParameterRecord, ...]:
        return tuple(ParameterRecord(f"log factor {step}", "real", role="stress") for step in range(self.steps))

    def history(self, stress: Stress) -> StepHistory:
        return StepHistory(tuple(range(self.steps)), stress.changes)

    def log_factor(self, params: Params, level: Numeric) -> Numeric:
        return params[self.parameters[int(level)]]


class _Blocks(NamedTuple):
    """A `Quadratic` in the family's free parameters and then the law's, in blocks."""

    value: Array
    family_gradient: Array
    law_gradient: Array
    family_hessian: Array
    mixed_hessian: Array  # the family's parameters on the first axis
    law_hessian: Array

    def joined(self) -> Quadratic:
        return Quadratic(
            value=self.value,
            gradient=jnp.concatenate([self.family_gradient, self.law_gradient]),
            hessian=jnp.block([[self.family_hessian, self.mixed_hessian], [self.mixed_hessian.T, self.law_hessian]]),
        )


def has_few_predictors(model: LifeModel, rows: Ragged, coordinates: Coordinates) -> bool:
    """Whether there are many coordinates, and a row depends on them through a few predictors."""
    steps = 1 + len(rows.columns.stress.changes)
    count = len(coordinates.names)
    predictors = count - len(coordinates.of_stress) + steps
    if not isinstance(model, Model) or model.varying or rows.columns.stress.slopes or coordinates.is_folded.any():
        return False
    return count > _MOST_WITHOUT_PREDICTORS and predictors < min(count, MOST_UNROLLED)


def sums_by_predictors(
    terms: RowTerms, model: Model, rows: Ragged, coordinates: Coordinates, position: Array
) -> list[Quadratic]:
    """The sum of each of the `terms` over the rows, with its derivatives in the coordinates."""
    law = model.law
    assert law is not None, "only a law makes the predictors fewer than the coordinates"
    given_factors = _GivenFactors(steps=1 + len(rows.columns.stress.changes))
    reduced_model = dataclasses.replace(model, law=given_factors)
    of_family = [name for name in coordinates.names if name not in law.parameters]
    of_law = [name for name in coordinates.names if name in law.parameters]
    reals = coordinates.reals(position)
    params = coordinates.params(position)

    def of_row(row: Observations) -> list[_Blocks]:
        @jax.jit
        def in_predictors(predictors: list[Array]) -> Sequence[Array]:
            family = {name: model.records[name].from_real(x) for name, x in zip(of_family, predictors, strict=False)}
            log_factors = dict(zip(given_factors.parameters, predictors[len(of_family) :], strict=True))
            return terms(reduced_model, params | family | log_factors, row)

        levels = law.history(row.stress).levels
        log_factors = [law.log_factor(params, level) for level in levels]
        features = []
        for level in levels:
            by_name = dict(zip(law.parameters, law.features(level), strict=True))
            features.append(vector(by_name[name] for name in of_law))
        # A row that holds no unit may have any level, and its derivatives of zero must not meet a feature of NaN.
        features = [jnp.where(row.units > 0, each, 0.0) for each in features]
        derivatives = taylor(in_predictors, [*(reals[name] for name in of_family), *log_factors])
        return [_spread(each, features) for each in derivatives.unzipped()]

    def on_real_line(point: list[Array]) -> Array:
        values = coordinates.reals(point)
        return vector(values[name] for name in (*of_family, *of_law))

    return [_in_coordinates(blocks.joined(), on_real_line, position) for blocks in over_rows(of_row, rows)]


def _spread(derivatives: Taylor, features: list[Array]) -> _Blocks:
    """The chain rule from one row's predictors, whose last ones are the steps' log factors, to the parameters."""
    at = derivatives.stacked()
    first_step = len(at.gradient) - len(features)

    def to_law(by_predictor: Array) -> Array:
        """Turns a last axis over the predictors into one over the law's parameters."""
        return sum(by_predictor[..., first_step + step, None] * x for step, x in enumerate(features))  # type: ignore[return-value]

    mixed = to_law(at.hessian)
    return _Blocks(
        value=at.value,
        family_gradient=at.gradient[:first_step],
        law_gradient=to_law(at.gradient),
        family_hessian=at.hessian[:first_step, :first_step],
        mixed_hessian=mixed[:first_step],
        law_hessian=to_law(mixed.T),
    )


def _in_coordinates(outer: Quadratic, inner: Callable[[list[Array]], Array], position: Array) -> Quadratic:
    """The chain rule for a function of `inner(position)`, whose derivatives there are `outer`."""
    jacobian = slopes(inner, position)
    bending = quadratic(lambda point: outer.gradient @ inner(point), position, reverse=True).hessian
    return Quadratic(outer.value, jacobian @ outer.gradient, jacobian @ outer.hessian @ jacobian.T + bending)
