"""What a model knows of each of its parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric, NumericT

Params: TypeAlias = Mapping[str, Numeric]


@dataclass(frozen=True)
class Bijector:
    """A rising map from the real line, on which searches and integrals run, to a parameter's range.

    This class is the identity. A subclass overrides the three functions.

    Attributes:
        low: The lower end of the range, which the map never reaches.
        high: The upper end.
    """

    low: float = -math.inf
    high: float = math.inf

    def from_real(self, real: NumericT) -> NumericT | Array:
        return real

    def to_real(self, value: NumericT) -> NumericT | Array:
        return value

    def slope(self, value: NumericT) -> NumericT | float:
        """The derivative of `from_real` where it gives `value`. It is plain arithmetic, so NumPy can run it too."""
        return 1.0

    def contains(self, value: Numeric) -> Numeric:
        return (value > self.low) & (value < self.high)


@dataclass(frozen=True)
class Exp(Bijector):
    """For a positive parameter, which is searched in its logarithm."""

    low: float = 0.0

    def from_real(self, real: NumericT) -> Array:
        return jnp.exp(real)

    def to_real(self, value: NumericT) -> Array:
        return jnp.log(value)

    def slope(self, value: NumericT) -> NumericT:
        return value


class ParameterRecord(NamedTuple):
    """One parameter of a model.

    Attributes:
        name: Its name in the model.
        support: The values that it may take.
        unit: How it follows the unit of time: "none", "time", "rate" or "log_time". The slope of a law has
            "per_stress", and follows the unit of stress instead.
        role: Whether it belongs to the life at use conditions, or to a law.
    """

    name: str
    support: Literal["positive", "real"]
    unit: str = "none"
    role: Literal["lifetime", "stress"] = "lifetime"

    @property
    def bijector(self) -> Bijector:
        return Exp() if self.support == "positive" else Bijector()

    @property
    def is_positive(self) -> bool:
        """Whether it ranges over all positive numbers, so that its coordinate on the real line is its logarithm."""
        return self.support == "positive"

    @property
    def neutral(self) -> float:
        """Its value at the origin of the real line, where a parameter of a law has no effect."""
        return 1.0 if self.is_positive else 0.0

    def to_real(self, value: NumericT) -> NumericT | Array:
        return self.bijector.to_real(value)

    def from_real(self, real: NumericT) -> NumericT | Array:
        return self.bijector.from_real(real)
