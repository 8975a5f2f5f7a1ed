"""The coordinate on which a parameter is integrated: its record's real line, confined to the support of its prior."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import jax
import numpy as np

from jpalt.base.arrays import ArrayT, Numeric
from jpalt.base.numerics import namespace, softplus
from jpalt.model.parameters import ParameterRecord

# A formula sees no logarithm beyond this.
LARGEST_LOG = 600.0


@functools.partial(jax.tree_util.register_dataclass, data_fields=["low", "high", "unit"], meta_fields=["record"])
@dataclass(frozen=True)
class Bijector:
    """x -> unit (x + softplus(low - x) - softplus(x - high)), a soft clip of a parameter or of its logarithm.

    Between distant bounds it changes nothing, and a density falls exponentially beyond each bound instead of jumping.
    The bounds are those of the prior, which is already cut to the parameter's own range.

    Attributes:
        record: Its support is "positive" if the clip acts on a logarithm, and otherwise "real".
        low: The lower bound, in units, or None.
        high: The upper bound, likewise.
        unit: The natural size of a real parameter, or None for a logarithm.
    """

    record: ParameterRecord
    low: Numeric | None
    high: Numeric | None
    unit: Numeric | None

    @classmethod
    def onto(cls, record: ParameterRecord, low: Numeric, high: Numeric, unit: Numeric) -> Bijector:
        """The bijector onto the values from `low` to `high`."""
        if np.all(low >= 0):
            with np.errstate(divide="ignore"):
                log_low, log_high = (None if np.isinf(end).all() else end for end in (np.log(low), np.log(high)))
            return cls(ParameterRecord(record.name, "positive", record.unit, record.role), log_low, log_high, None)
        own_low, own_high = (None if np.isinf(end).all() else end / unit for end in (low, high))
        return cls(ParameterRecord(record.name, "real", record.unit, record.role), own_low, own_high, unit)

    @property
    def is_bounded(self) -> bool:
        return self.low is not None or self.high is not None

    def real(self, x: ArrayT) -> ArrayT:
        """The parameter, or its logarithm if it is positive."""
        if self.is_bounded:
            below, above = self._overshoots(x)
            x = x + below - above
        return x if self.unit is None else self.unit * x  # type: ignore[return-value]

    def value(self, x: ArrayT) -> ArrayT:
        """The parameter, as a formula takes it."""
        return from_log(self.real(x)) if self.record.is_positive else self.real(x)

    def log_slope(self, x: ArrayT) -> ArrayT | float:
        """The logarithm of the derivative of `real`, less `log_width`."""
        return -sum(self._overshoots(x))

    def log_jacobian(self, x: ArrayT) -> ArrayT | float:
        """The logarithm of the derivative of `value`, less `log_width`."""
        if self.record.is_positive:
            return self.log_slope(x) + self.real(x)
        return self.log_slope(x)

    @property
    def log_width(self) -> Numeric:
        """The part of those logarithms which does not depend on the coordinate."""
        total: Numeric = 0.0
        if self.low is not None and self.high is not None:
            total = total + np.log(-np.expm1(self.low - self.high))
        if self.unit is not None:
            total = total + np.log(self.unit)
        return total

    def unclipped(self, value: ArrayT) -> ArrayT:
        """The coordinate that a value would have without the bounds."""
        return namespace(value).log(value) if self.unit is None else value / self.unit  # type: ignore[return-value]

    def coordinate(self, value: ArrayT) -> ArrayT:
        """The inverse of `value`: not finite outside the support."""
        xp = namespace(value)
        unclipped = self.unclipped(value)
        x = unclipped
        if self.low is not None:
            x = x + xp.log(-xp.expm1(self.low - unclipped))
        if self.high is not None:
            x = x - xp.log(-xp.expm1(unclipped - self.high))
        return x

    def _overshoots(self, x: ArrayT) -> tuple[ArrayT | float, ArrayT | float]:
        below = 0.0 if self.low is None else _softplus(self.low - x)
        above = 0.0 if self.high is None else _softplus(x - self.high)
        return below, above  # type: ignore[return-value]


def from_log(real: ArrayT) -> ArrayT:
    """A positive parameter from its logarithm, kept within what a formula may see."""
    xp = namespace(real)
    # Two choices have a simpler derivative than a clip.
    kept = xp.where(real < -LARGEST_LOG, -LARGEST_LOG, xp.where(real > LARGEST_LOG, LARGEST_LOG, real))
    return xp.exp(kept)


def _softplus(x: Numeric) -> Numeric:
    if not isinstance(x, np.ndarray):
        return softplus(x)
    # NumPy's exp is slow where it underflows.
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.minimum(np.abs(x), 100.0)))
