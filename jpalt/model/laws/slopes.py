"""Laws with one slope: the log factor is a parameter times a rising function of the level."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Numeric
from jpalt.base.errors import InputError, JpaltWarning, require
from jpalt.base.numerics import expm1_over, namespace
from jpalt.model.laws.base import Law
from jpalt.model.parameters import ParameterRecord, Params
from jpalt.model.stress import Stress, as_stress_levels
from jpalt.model.stress.temperatures import LEAST_LIKELY_KELVIN, in_kelvin

BOLTZMANN = 8.617333262e-5  # eV / K
# In kelvin. A test that is colder than this, and colder than use at every level, is more likely a hot one in Celsius.
_COLDEST_CLIMATE = 233.0
# The frame that made the law, counted from its check.
_USERS_FRAME = 5


@dataclass(frozen=True, repr=False)
class SlopeLaw(Law):
    """A law whose log factor is one real parameter times a rising function of the level."""

    use: float
    parameter: ClassVar[str]
    positive: ClassVar[str] = ""  # why a level must be above zero, if it must

    def __post_init__(self) -> None:
        use = as_stress_levels(self.use, "The use level")
        if use.ndim:
            raise InputError(f"{self.name} takes one number, the use level, but was given {use.tolist()}.")
        object.__setattr__(self, "use", float(use))
        self._check_levels("The use level", use[None])

    @property
    def records(self) -> tuple[ParameterRecord, ...]:
        return (ParameterRecord(self.parameter, "real", "per_stress", "stress"),)

    def _check_history(self, stress: Stress, name: str = "A level of stress") -> None:
        if not (stress.slopes and self.positive):
            super()._check_history(stress, name)
            return
        if np.any(np.asarray(stress.slopes[-1]) < 0):
            raise InputError(
                f"The last ramp falls without end, and so reaches 0, but {self.positive}. "
                "End it at a level with Stress.linear(times, levels)."
            )
        first, rate = np.broadcast_arrays(stress.levels[0], stress.slopes[0])
        rises_from_zero = (first == 0) & (rate > 0) & (not self.kelvin)
        levels = [first[~rises_from_zero], *map(np.ravel, stress.levels[1:])]
        self._check_levels(name, np.unique(np.concatenate(levels)))

    def _check_levels(self, name: str, levels: np.ndarray) -> None:
        if self.positive and len(levels):
            require(name, levels.min(), levels.min() > 0, self.positive)

    def __repr__(self) -> str:
        return f"{self.name}({self.use:.12g})"


@dataclass(frozen=True, repr=False)
class Arrhenius(SlopeLaw):
    """Arrhenius's law for temperature. Its parameter is `activation_energy`, in eV.

    Args:
        use: The temperature of use conditions. It and all levels are in kelvin, or are text with a unit: "85C".
        cryogenic: A temperature below 200 K gets a warning, because it is more often Celsius by mistake. This says
            that such temperatures are meant, and so does a use level below 200 K that is written with its unit.

    Raises:
        InputError: For a temperature at or below 0 K.

    Example:
        >>> import jpalt as jp
        >>> round(float(jp.Arrhenius(313.15).factor({"activation_energy": 0.7}, 353.15)), 1)
        18.9
    """

    cryogenic: bool = field(default=False, compare=False, kw_only=True)
    parameter = "activation_energy"
    kelvin = True
    formula = "exp(activation_energy (1 / use - 1 / x) / k), with k = 8.617333262e-5 eV/K"
    positive = "Arrhenius's law takes temperatures in kelvin, above 0; add 273.15 to degrees Celsius"

    def __post_init__(self) -> None:
        converted = in_kelvin(self.use)
        if converted is not self.use and converted < LEAST_LIKELY_KELVIN:
            object.__setattr__(self, "cryogenic", True)
        super().__post_init__()

    @classmethod
    def for_test(cls, use: float, levels: Sequence[float] = ()) -> Law:
        return cls(use, cryogenic=True)

    def features(self, level: Numeric) -> list[Numeric]:
        return [(level - self.use) / (level * (self.use * BOLTZMANN))]

    def _check_levels(self, name: str, levels: np.ndarray) -> None:
        super()._check_levels(name, levels)
        if self.cryogenic or not len(levels):
            return
        lowest = levels.min()
        all_colder_than_use = len(levels) > 1 and levels.max() < self.use and lowest < _COLDEST_CLIMATE
        if lowest < LEAST_LIKELY_KELVIN or all_colder_than_use:
            warnings.warn(
                f"{name} is {lowest:.12g}, which {self.name} takes for kelvin: {lowest - 273.15:.6g} degrees "
                f'Celsius. If it is in Celsius, write "{lowest:.12g}C" or add 273.15. If it is in kelvin, give the '
                "law cryogenic=True.",
                JpaltWarning,
                stacklevel=_USERS_FRAME,
            )


class Eyring(Arrhenius):
    """Eyring's law for temperature: Arrhenius's, times the temperature over that at use.

    Args:
        use: The temperature of use conditions, as for `Arrhenius`.
        cryogenic: As for `Arrhenius`.

    Raises:
        InputError: For a temperature at or below 0 K.

    Example:
        >>> import jpalt as jp
        >>> round(float(jp.Eyring(313.15).factor({"activation_energy": 0.7}, 353.15)), 1)
        21.3
    """

    formula = "(x / use) exp(activation_energy (1 / use - 1 / x) / k), with k = 8.617333262e-5 eV/K"
    positive = "Eyring's law takes temperatures in kelvin, above 0; add 273.15 to degrees Celsius"

    def offset(self, level: Numeric) -> Numeric:
        return namespace(level).log(level / self.use)


class InversePower(SlopeLaw):
    """Life falls as a power of the stress, as it often does with voltage or load. Its parameter is `exponent`.

    Args:
        use: The level of use conditions.

    Raises:
        InputError: For a level that is not above zero.

    Example:
        >>> import jpalt as jp
        >>> round(float(jp.InversePower(2).factor({"exponent": 3}, 4.0)), 3)
        8.0
    """

    parameter = "exponent"
    formula = "(x / use) ^ exponent"
    positive = "the inverse power law takes levels above 0; for others use LogLinear"

    def features(self, level: Numeric) -> list[Numeric]:
        return [namespace(level).log(level / self.use)]

    def mean_factor(self, params: Params, first: Numeric, last: Numeric) -> Numeric:
        power = params["exponent"] + 1
        high = jnp.where(last > first, last, first)
        low = jnp.where(last > first, first, last)
        # In the logarithm of the levels' ratio, the mean keeps its digits along a ramp that is nearly level.
        log_ratio = jnp.log(jnp.where(low > 0, low / high, 1.0))
        of_highest = expm1_over(power * log_ratio, 1.0) / expm1_over(log_ratio, 1.0)
        from_zero = jnp.where(power > 0, 1 / power, jnp.inf)
        return self.factor(params, high) * jnp.where(low > 0, of_highest, from_zero)


class LogLinear(SlopeLaw):
    """The logarithm of life falls in a straight line with the stress. Its parameter is `slope`.

    Args:
        use: The level of use conditions.

    Raises:
        InputError: If the use level is not one finite number.

    Example:
        >>> import jpalt as jp
        >>> round(float(jp.LogLinear(2).factor({"slope": 0.5}, 4.0)), 3)
        2.718
    """

    parameter = "slope"
    formula = "exp(slope (x - use))"

    def features(self, level: Numeric) -> list[Numeric]:
        return [level - self.use]

    def mean_factor(self, params: Params, first: Numeric, last: Numeric) -> Numeric:
        return self.factor(params, first) * expm1_over(params["slope"] * (last - first), 1.0)
