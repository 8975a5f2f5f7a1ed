"""What a model knows of each of its parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric, NumericT

Params: TypeAlias = Mapping[str, Numeric]


class ParameterRecord(NamedTuple):
    """A parameter's name, the values it may take, how it follows the unit of time, and whose it is.

    The unit "per_stress" marks the slope of a law, which follows the unit of stress instead.
    """

    name: str
    support: Literal["positive", "real"]
    unit: str = "none"
    role: Literal["lifetime", "stress"] = "lifetime"

    @property
    def is_positive(self) -> bool:
        return self.support == "positive"

    def to_real(self, value: NumericT) -> NumericT | Array:
        """The bijector from the support to the real line."""
        return jnp.log(value) if self.is_positive else value

    def from_real(self, real: NumericT) -> NumericT | Array:
        return jnp.exp(real) if self.is_positive else real
