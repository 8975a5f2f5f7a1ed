"""What every life-stress law is: a list of features of the stress, each with a parameter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Numeric
from jpalt.base.errors import InputError
from jpalt.model.parameters import ParameterRecord, Params
from jpalt.model.stress import Stress


class Law:
    """A log-linear law: the log factor is the sum of each parameter, on the real line, times a feature of the level.

    Every feature is zero at the use level. Starting values, identification and default priors follow from the
    features, so a law need say no more than those.

    Attributes:
        use: The level of use conditions, or None where levels have no values.
        formula: The factor at the level x, as text for reports.
        kelvin: Whether its levels are absolute temperatures.
        is_categorical: Whether each feature is 1 at a level of its own, and 0 at all others.
    """

    use: float | None
    formula: ClassVar[str]
    kelvin: ClassVar[bool] = False
    is_categorical: ClassVar[bool] = False

    @classmethod
    def for_test(cls, use: float, levels: Sequence[float] = ()) -> Law:
        """The law for a test with this use level and these levels, whose unit is already settled."""
        return cls(use)  # type: ignore[call-arg]

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def records(self) -> tuple[ParameterRecord, ...]:
        raise NotImplementedError

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters that the law adds to a model."""
        return tuple(record.name for record in self.records)

    def features(self, level: Numeric) -> list[Numeric]:
        """The slope of a level's log factor along each parameter on the real line."""
        raise NotImplementedError

    def levels_of(self, stress: Stress) -> Sequence[Numeric]:
        """The level of each step. A history that names none stays at use."""
        return stress.levels or [self.use] * (1 + len(stress.changes))  # type: ignore[list-item]

    def history(self, stress: Stress) -> Stress:
        """The history with a level in every step, as this law reads it. Below this call no test is a special case."""
        return stress if stress.levels else Stress.unchecked(self.levels_of(stress), stress.changes)

    def log_factor(self, params: Params, level: Numeric) -> Numeric:
        pairs = zip(self.records, self.features(level), strict=True)
        first, *later = (record.to_real(params[record.name]) * feature for record, feature in pairs)
        return sum(later, first)

    def factor(self, params: Params, level: Numeric) -> Numeric:
        """How many times faster than at use a unit ages, or fails, at a level. It is traceable, and checks nothing.

        Args:
            params: The law's parameters by name, such as `fit.params`. Others are ignored.
            level: A level of stress, or an array of them.

        Returns:
            The acceleration factor, which is 1 at the use level.

        Example:
            >>> import jpalt as jp
            >>> round(float(jp.InversePower(2).factor({"exponent": 2}, 6.0)), 3)
            9.0
        """
        return jnp.exp(self.log_factor(params, level))

    def check(self, stress: Stress, what: str) -> None:
        """Refuse a history that the law cannot give factors to. `what` is a subject and verb: "the data have"."""
        if not stress.levels and stress.is_stressed:
            raise InputError(
                f"The law {self!r} needs levels of stress, but {what} only a change time. "
                "Give stress=jp.Stress(levels, changes), or leave the law out."
            )
        self._check_levels("A level of stress", stress.distinct_levels())

    def _check_levels(self, name: str, levels: np.ndarray) -> None:
        """Refuse levels outside the law's domain. By default it has no limits."""

    def span(self, stress: Stress) -> float:
        """The widest range of a feature over a history's levels and the use level: the scale of a parameter."""
        levels = np.array([0.0, 1.0]) if self.use is None else np.append(stress.distinct_levels(), self.use)
        ranges = [float(np.ptp(np.asarray(feature, float))) for feature in self.features(levels)]
        return max(ranges) or 1.0
