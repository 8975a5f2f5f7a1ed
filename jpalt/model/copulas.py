"""Copulas that join the survival functions of competing causes, written in cumulative hazards.

Each cause has a life of its own, with the cumulative hazard u. A copula gives the unit's cumulative hazard H from them.
The hazard of a cause while all act is its own hazard times dH / du. Both copulas here are Archimedean: they sum one
function of each cause's u, so they join any number of causes, and every pair has the same dependence.

The largest term is taken out of each sum as a constant. A term so depends on its own cause alone, which keeps most of
its second derivatives zero.
"""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array, Numeric
from jpalt.base.numerics import expm1
from jpalt.model.parameters import ParameterRecord

DEPENDENCE = "dependence"
LITTLE_KNOWN = (
    "The data tell very little of the dependence: a unit shows only its first failure, so the estimate rests on the "
    "forms assumed for the lifetimes and the copula, which the data cannot check. Fix the dependence at several "
    "values, and see whether your conclusions change."
)

# Beyond this factor from 1, the second derivative of a logarithm would leave float64.
_EXTREME = 1e150
_LARGE_EXPONENT = 50.0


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
        raise NotImplementedError

    def log_slope(self, dependence: Numeric, own: Numeric, whole: Numeric) -> Numeric:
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

    def cumulative_hazard(self, dependence: Numeric, own: Sequence[Numeric]) -> Numeric:
        exponents = [dependence * each for each in own]
        largest = _largest(exponents)
        # A large exponent is brought down to one beside which the sum's constant terms are still lost in rounding.
        is_large = largest > _LARGE_EXPONENT
        taken = jnp.where(is_large, jnp.minimum(largest, sys.float_info.max), 0.0)
        left = jnp.where(is_large, _LARGE_EXPONENT, 0.0)
        total = sum(expm1(each - taken + left) for each in exponents)
        return (taken - left + jnp.log1p(total)) * (1 / dependence)

    def log_slope(self, dependence: Numeric, own: Numeric, whole: Numeric) -> Numeric:
        return dependence * jnp.where(own == math.inf, 0.0, own - whole)

    def kendalls_tau(self, dependence: Numeric) -> Numeric:
        return dependence / (dependence + 2)


class Gumbel(Copula):
    """Short lives go together. The causes are independent where the parameter is 1."""

    name = "gumbel"
    record = ParameterRecord(DEPENDENCE, "bounded", role="dependence", bounds=(1.0, math.inf), includes_low=True)
    formula = "(u ^ d + v ^ d) ^ (1 / d)"
    start = 1.5

    def cumulative_hazard(self, dependence: Numeric, own: Sequence[Numeric]) -> Numeric:
        largest = _largest(own)
        total = sum(jnp.exp(dependence * (_log(each) - _log(largest))) for each in own)
        return largest * jnp.exp(jnp.log(total) * (1 / dependence))

    def log_slope(self, dependence: Numeric, own: Numeric, whole: Numeric) -> Numeric:
        return (dependence - 1) * (_log(own) - _log(whole))

    def kendalls_tau(self, dependence: Numeric) -> Numeric:
        return 1 - 1 / dependence


COPULAS: dict[str, Copula] = {copula.name: copula for copula in (Clayton(), Gumbel())}


def _largest(terms: Sequence[Numeric]) -> Numeric:
    """As a constant. The result is the same whatever is taken out of the sum, and so are its derivatives."""
    return functools.reduce(jnp.maximum, lax.stop_gradient(list(terms)))


def _log(cumulative_hazard: Numeric) -> Array:
    """The logarithm, kept finite where no unit has failed yet or none is left."""
    above_zero = jnp.where(cumulative_hazard < 1 / _EXTREME, 1 / _EXTREME, cumulative_hazard)
    return jnp.log(jnp.where(above_zero > _EXTREME, _EXTREME, above_zero))
