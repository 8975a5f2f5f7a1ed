"""The coordinate on which a parameter is integrated: its record's real line, confined to the support of its prior."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jpalt.base.arrays import ArrayT, Numeric
from jpalt.base.numerics import namespace, softplus
from jpalt.model.parameters import ParameterRecord

# A formula sees no logarithm beyond this.
_LARGEST_LOG = 600.0


@functools.partial(jax.tree_util.register_dataclass, data_fields=["low", "high", "unit"], meta_fields=["record"])
@dataclass(frozen=True)
class Bijector:
    """x -> unit (x + softplus(low - x) - softplus(x - high)), a soft clip onto the record's real line.

    Between distant bounds it changes nothing, and a density falls exponentially beyond each bound instead of jumping.

    Attributes:
        record: Its support is "positive" also where only the prior makes it so.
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
                logs = [None if np.isinf(np.log(end)).all() else np.log(end) for end in (low, high)]
            return cls(record._replace(support="positive"), logs[0], logs[1], None)
        ends = [None if np.isinf(end).all() else end / unit for end in (low, high)]
        return cls(record, ends[0], ends[1], unit)

    @property
    def is_bounded(self) -> bool:
        return self.low is not None or self.high is not None

    def real(self, x: ArrayT) -> ArrayT:
        """The parameter on its record's real line."""
        below, above = self._overshoots(x)
        inside = x + below - above if self.is_bounded else x
        return inside if self.unit is None else self.unit * inside  # type: ignore[return-value]

    def value(self, x: ArrayT) -> ArrayT:
        """The parameter, as a formula takes it."""
        real = self.real(x)
        if not self.record.is_positive:
            return real
        return from_log(real)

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
        """The part of that logarithm which does not depend on the coordinate."""
        between = 0.0 if self.low is None or self.high is None else np.log(-np.expm1(self.low - self.high))
        return between + (0.0 if self.unit is None else np.log(self.unit))

    def coordinate(self, value: ArrayT) -> ArrayT:
        """The inverse of `value`: not finite outside the support."""
        xp = namespace(value)
        to_real: Callable[..., Any] = np.log if xp is np else self.record.to_real
        real = to_real(value) if self.unit is None else value / self.unit
        low = 0.0 if self.low is None else xp.log(-xp.expm1(self.low - real))
        return real + low - (0.0 if self.high is None else xp.log(-xp.expm1(real - self.high)))

    def _overshoots(self, x: ArrayT) -> tuple[ArrayT | float, ArrayT | float]:
        soft: Callable[..., Any] = _softplus if isinstance(x, np.ndarray) else softplus
        return 0.0 if self.low is None else soft(self.low - x), 0.0 if self.high is None else soft(x - self.high)


def from_log(real: ArrayT) -> ArrayT:
    """A positive parameter from its logarithm, kept within what a formula may see."""
    xp = namespace(real)
    return xp.exp(xp.where(real < -_LARGEST_LOG, -_LARGEST_LOG, xp.where(real > _LARGEST_LOG, _LARGEST_LOG, real)))  # type: ignore[no-any-return]


def _softplus(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.minimum(np.abs(x), 100.0)))
