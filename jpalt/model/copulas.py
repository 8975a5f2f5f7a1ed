"""Copulas that join the survival functions of competing causes, written in cumulative hazards.

Each cause has a life of its own, with the cumulative hazard u. A copula gives the unit's cumulative hazard H from them.
The hazard of a cause while all act is its own hazard times dH / du. Both copulas here are Archimedean, so any number
of causes can be joined two at a time, and every pair has the same dependence.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.base.numerics import expm1, softplus
from jpalt.model.parameters import ParameterRecord

DEPENDENCE = "dependence"
LITTLE_KNOWN = (
    "The data tell very little of the dependence: a unit shows only its first failure, so the estimate rests on the "
    "forms assumed for the lifetimes and the copula, which the data cannot check. Fix the dependence at several "
    "values, and see whether your conclusions change."
)

# Beyond this factor from 1, the second derivative of a logarithm would leave float64.
_EXTREME = 1e150


class Copula:
    """A family of copulas with one parameter.

    Attributes:
        name: How a model asks for it.
        record: The range of its parameter.
        formula: The unit's cumulative hazard for two causes, as text.
        start: Where a search for the parameter starts. Kendall's tau is 1 / 3 there.
    """

    name: str
    record: ParameterRecord
    formula: str
    start: float

    def cumulative_hazard(self, dependence: Numeric, own: Sequence[Numeric]) -> Numeric:
        """The unit's cumulative hazard, from each cause's own."""

        def join(a: Numeric, b: Numeric) -> Numeric:
            return self._of_two(dependence, larger=jnp.where(a > b, a, b), smaller=jnp.where(a > b, b, a))

        return functools.reduce(join, own)

    def _of_two(self, dependence: Numeric, larger: Array, smaller: Array) -> Array:
        raise NotImplementedError

    def log_slope(self, dependence: Numeric, own: Numeric, whole: Numeric) -> Array:
        """log(dH / du), from a cause's own cumulative hazard u and the unit's H."""
        raise NotImplementedError

    def kendalls_tau(self, dependence: Numeric) -> Numeric:
        """The rank correlation between the lives of any two causes."""
        raise NotImplementedError


class Clayton(Copula):
    """Long lives go together. The causes become independent as the parameter tends to 0."""

    name = "clayton"
    record = ParameterRecord(DEPENDENCE, "positive", role="dependence")
    formula = "log(exp(d u) + exp(d v) - 1) / d"
    start = 1.0

    def _of_two(self, dependence: Numeric, larger: Array, smaller: Array) -> Array:
        # With the larger term taken out of the logarithm, nothing overflows and nothing cancels.
        rest = jnp.exp(dependence * _shortfall(smaller, larger)) * -expm1(-dependence * smaller)
        return larger + jnp.log1p(rest) / dependence

    def log_slope(self, dependence: Numeric, own: Numeric, whole: Numeric) -> Array:
        return dependence * _shortfall(own, whole)

    def kendalls_tau(self, dependence: Numeric) -> Numeric:
        return dependence / (dependence + 2)


class Gumbel(Copula):
    """Short lives go together. The causes are independent where the parameter is 1."""

    name = "gumbel"
    record = ParameterRecord(DEPENDENCE, "bounded", role="dependence", bounds=(1.0, math.inf), includes_low=True)
    formula = "(u ^ d + v ^ d) ^ (1 / d)"
    start = 1.5

    def _of_two(self, dependence: Numeric, larger: Array, smaller: Array) -> Array:
        return larger * jnp.exp(softplus(dependence * (_log(smaller) - _log(larger))) / dependence)

    def log_slope(self, dependence: Numeric, own: Numeric, whole: Numeric) -> Array:
        return (dependence - 1) * (_log(own) - _log(whole))

    def kendalls_tau(self, dependence: Numeric) -> Numeric:
        return 1 - 1 / dependence


COPULAS: dict[str, Copula] = {copula.name: copula for copula in (Clayton(), Gumbel())}


def _shortfall(smaller: Numeric, larger: Numeric) -> Array:
    """smaller - larger, which is zero if both are infinite."""
    return jnp.where(smaller == math.inf, 0.0, smaller - larger)


def _log(cumulative_hazard: Numeric) -> Array:
    """The logarithm, kept finite where no unit has failed yet or none is left."""
    above_zero = jnp.where(cumulative_hazard < 1 / _EXTREME, 1 / _EXTREME, cumulative_hazard)
    return jnp.log(jnp.where(above_zero > _EXTREME, _EXTREME, above_zero))
