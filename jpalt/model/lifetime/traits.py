"""What the estimators can exploit in a family: parameters that multiply H, and how each follows the unit of time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.base.numerics import namespace

TIME_POWERS = {"time": 1.0, "rate": -1.0}
UNITS = ("none", *TIME_POWERS, "log_time")


class Traits(NamedTuple):
    """A family's hints, declared or detected.

    Attributes:
        multiplier: A positive parameter to which H is proportional.
        units: One of `UNITS` for each parameter. A power of time other than 1 and -1 is "none" here.
        powers: For each positive parameter that follows the unit of time, the constant and the coefficients of other
            parameters in its power of time. The rate of H = rate t ^ shape has (0, {"shape": -1}).
        proportional: A parameter that changes H only by a factor that is constant in time, as a Weibull's scale does.
        typical: A value at which the family is known to be a distribution, if every parameter is near it.
    """

    multiplier: str | None
    units: dict[str, str]
    powers: Mapping[str, tuple[float, dict[str, float]]] = {}
    proportional: str | None = None
    typical: float = 0.8

    @classmethod
    def declared(
        cls, parameters: Sequence[str], units: Mapping[str, str], real: Sequence[str], multiplier: str | None
    ) -> Traits:
        """The traits of a family with these plain units. A parameter that is not named in them has none."""
        all_units = {name: units.get(name, "none") for name in parameters}
        powers: dict[str, tuple[float, dict[str, float]]] = {
            name: (TIME_POWERS[unit], {})
            for name, unit in all_units.items()
            if unit in TIME_POWERS and name not in real
        }
        return cls(multiplier=multiplier, units=all_units, powers=powers, proportional=multiplier)

    @property
    def scalable(self) -> bool:
        """Whether a change of the unit of time is only a change of parameters."""
        return bool(self.powers) or any(unit != "none" for unit in self.units.values())

    def time_power(self, name: str, params: Mapping[str, Numeric]) -> Numeric:
        """The power of time that is a parameter's unit; 0 if it has none, or if it is the logarithm of a time."""
        if name not in self.powers:
            return TIME_POWERS.get(self.units.get(name, "none"), 0.0)
        constant, coefficients = self.powers[name]
        return sum((coefficient * params[other] for other, coefficient in coefficients.items()), constant)

    def typical_time(self, params: Mapping[str, Numeric]) -> Array | None:
        """A time of the distribution's own order of size, if some parameter gives one."""
        if self.powers:
            name = list(self.powers)[-1]
            return jnp.exp(jnp.log(params[name]) / self.time_power(name, params))
        for name, unit in self.units.items():
            if unit == "log_time":
                return jnp.exp(params[name])
        return None

    def stretched(self, params: Mapping[str, Numeric], log_factor: Numeric) -> dict[str, Numeric]:
        """The parameters of the same distribution with every time multiplied by exp(log_factor)."""
        exp = namespace(log_factor).exp
        moved = dict(params)
        for name, unit in self.units.items():
            if unit == "log_time":
                moved[name] = params[name] + log_factor
            elif unit != "none" or name in self.powers:
                moved[name] = params[name] * exp(self.time_power(name, params) * log_factor)
        return moved
