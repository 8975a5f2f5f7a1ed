"""What a model knows of each of its parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import jax.numpy as jnp

from jpalt.base.arrays import Array, Condition, Numeric, NumericT
from jpalt.base.numerics import namespace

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

    def contains(self, value: Numeric) -> Condition:
        return (value > self.low) & (value < self.high)

    def from_exponential(self, exponential: Numeric) -> Numeric:
        """`from_real` of a logarithm, for a range with a lower end. It is smooth at zero, where it gives that end."""
        return self.low + exponential

    def to_exponential(self, value: Numeric) -> Numeric:
        """The inverse of `from_exponential`."""
        return value - self.low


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


@dataclass(frozen=True)
class Above(Bijector):
    """For a parameter with only a lower bound: the logarithm of its distance from there."""

    def from_real(self, real: NumericT) -> Array:
        return self.low + namespace(real).exp(real)  # type: ignore[no-any-return]

    def to_real(self, value: NumericT) -> Array:
        return namespace(value).log(value - self.low)  # type: ignore[no-any-return]

    def slope(self, value: NumericT) -> NumericT:
        return value - self.low  # type: ignore[return-value]


@dataclass(frozen=True)
class Below(Bijector):
    """For a parameter with only an upper bound: minus the logarithm of its distance from there."""

    def from_real(self, real: NumericT) -> Array:
        return self.high - namespace(real).exp(-real)  # type: ignore[no-any-return]

    def to_real(self, value: NumericT) -> Array:
        return -namespace(value).log(self.high - value)  # type: ignore[no-any-return]

    def slope(self, value: NumericT) -> NumericT:
        return self.high - value  # type: ignore[return-value]


@dataclass(frozen=True)
class Between(Bijector):
    """For a parameter with two bounds: the logit of its share of the way from one to the other."""

    def from_real(self, real: NumericT) -> Array:
        xp = namespace(real)
        # Measured from the nearer bound, so that the value keeps its digits there and never passes it.
        odds = xp.exp(xp.where(real > 0, -real, real))
        distance = (self.high - self.low) * odds / (1 + odds)
        return xp.where(real > 0, self.high - distance, self.low + distance)  # type: ignore[no-any-return]

    def to_real(self, value: NumericT) -> Array:
        xp = namespace(value)
        return xp.log(value - self.low) - xp.log(self.high - value)  # type: ignore[no-any-return]

    def slope(self, value: NumericT) -> NumericT:
        return (value - self.low) * ((self.high - value) / (self.high - self.low))  # type: ignore[return-value]

    def from_exponential(self, exponential: Numeric) -> Numeric:
        return self.low + (self.high - self.low) * (exponential / (1 + exponential))

    def to_exponential(self, value: Numeric) -> Numeric:
        return (value - self.low) / (self.high - value)


class ParameterRecord(NamedTuple):
    """One parameter of a model. Pickles hold its fields by position, so a new one goes last, with a default.

    Attributes:
        name: Its name in the model.
        support: The values that it may take. A "bounded" one is neither of the others, so code that does not treat
            it apart must go through `bijector`.
        unit: How it follows the unit of time: "none", "time", "rate" or "log_time". The slope of a law has
            "per_stress", and follows the unit of stress instead.
        role: Whether it belongs to the life at use conditions, to a law, or to the copula of several causes.
        bounds: The ends of a "bounded" parameter's range. One of them may be infinite.
        includes_low: Whether the lower end of the range is itself allowed, as a known value and as an estimate.
    """

    name: str
    support: Literal["positive", "real", "bounded"]
    unit: str = "none"
    role: Literal["lifetime", "stress", "dependence"] = "lifetime"
    bounds: tuple[float, float] | None = None
    includes_low: bool = False

    @property
    def bijector(self) -> Bijector:
        if self.bounds is None:
            return Exp() if self.support == "positive" else Bijector()
        low, high = self.bounds
        if high == math.inf:
            return Above(low, high)
        return Below(low, high) if low == -math.inf else Between(low, high)

    def allows(self, value: Numeric) -> Condition:
        """Whether a value lies in its range."""
        return self.bijector.contains(value) | self.is_at_bound(value)

    def is_at_bound(self, value: Numeric) -> Condition:
        """Whether a value is the lower end of a range that includes it."""
        return (value == self.bijector.low) & self.includes_low

    @property
    def range_in_words(self) -> str:
        """Its range, to follow "it must be"."""
        low, high = ("zero" if end == 0 else f"{end:.12g}" for end in (self.bijector.low, self.bijector.high))
        rules = []
        if self.bijector.low > -math.inf:
            rules.append(f"at least {low}" if self.includes_low else f"greater than {low}")
        if self.bijector.high < math.inf:
            rules.append(f"less than {high}")
        return " and ".join(rules) or "a real number"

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

    def moved(self, value: Numeric, shift: Numeric) -> Numeric:
        """The value after a shift along the real line. One at a bound stays there."""
        if self.includes_low:
            return self.bijector.from_exponential(self.bijector.to_exponential(value) * jnp.exp(shift))
        return self.from_real(self.to_real(value) + shift)
