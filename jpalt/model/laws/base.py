"""Life-stress laws: the factor by which each level of stress accelerates a life. It is 1 at the use level."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array, Condition, Numeric
from jpalt.base.errors import InputError, require, unknown
from jpalt.base.numerics import namespace
from jpalt.model.parameters import ParameterRecord, Params
from jpalt.model.status import Status
from jpalt.model.stress import Stress, as_stress_levels

BOLTZMANN = 8.617333262e-5  # eV / K


class Contrast(NamedTuple):
    """The two groups of levels that tell most about a parameter of a law, as functions of a level.

    Attributes:
        distance: Between their features.
        span: The range of the feature over the whole test.
    """

    is_low: Callable[[Numeric], Condition]
    is_high: Callable[[Numeric], Condition]
    distance: Numeric = 1.0
    span: Numeric = 1.0


class Extent(NamedTuple):
    """The least and the greatest feature at which a unit may have failed, and at which one ran."""

    least_failing: Array
    most_failing: Array
    least: Array
    most: Array


class Law:
    """Every law makes the log factor a sum: each parameter, on the real line, times a feature of the level.

    Starts, verdicts and default priors follow from the features, so a law need say no more than those.

    Attributes:
        use: The level of use conditions, or None where levels have no values.
        formula: The factor at the level x, as text for reports.
        kelvin: Whether its levels are absolute temperatures.
    """

    use: float | None
    formula: ClassVar[str]
    kelvin: ClassVar[bool] = False

    @classmethod
    def for_test(cls, use: float, levels: Sequence[float] = ()) -> Law:
        """The law for a test with this use level and these levels."""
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

    def contrasts(self, extents: Sequence[Extent]) -> list[Contrast]:
        """For each parameter, the groups whose failure rates start a search. Here, its own level against use."""

        def contrast(place: int) -> Contrast:
            return Contrast(lambda x: sum(self.features(x)) == 0, lambda x: self.features(x)[place] == 1)

        return [contrast(place) for place in range(len(extents))]

    def verdict(self, extents: Sequence[Extent], stepped: bool, anchored: bool) -> Array | int:
        """The code of the status that the levels alone settle. `anchored` says that the life at use is known.

        A factor whose level has no failure goes to zero, and one whose level no unit ran at could be anything.
        """
        code: Array | int = Status.CONVERGED.code
        for extent in extents:
            code = jnp.where(extent.most_failing < 1, Status.RIDGE.code, code)
        for extent in extents:
            code = jnp.where(extent.most < 1, Status.UNIDENTIFIED.code, code)
        return code

    def levels_of(self, stress: Stress) -> Sequence[Numeric]:
        """The level of each step. A history that names none stays at use."""
        return stress.levels or [self.use] * (1 + len(stress.changes))  # type: ignore[list-item]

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
        pass

    def span(self, stress: Stress) -> float:
        """The widest range of a feature over a history's levels and the use level: the scale of a parameter."""
        levels = np.array([0.0, 1.0]) if self.use is None else np.append(stress.distinct_levels(), self.use)
        return max(float(np.ptp(np.asarray(feature, float))) for feature in self.features(levels)) or 1.0


@dataclass(frozen=True)
class OneFactor(Law):
    """The partially accelerated test: use conditions, and one higher stress with the factor `acceleration`."""

    use = None
    formula = "acceleration"

    @property
    def records(self) -> tuple[ParameterRecord, ...]:
        return (ParameterRecord("acceleration", "positive", role="stress"),)

    def features(self, level: Numeric) -> list[Numeric]:
        return [level]

    def levels_of(self, stress: Stress) -> Sequence[Numeric]:
        if stress.levels:
            self.check(stress, "the stress has")
        return [0.0, 1.0][: 1 + len(stress.changes)]

    def log_factor(self, params: Params, level: Numeric) -> Numeric:
        return jnp.log(params["acceleration"]) if level else 0.0

    def factor(self, params: Params, level: Numeric) -> Numeric:
        return params["acceleration"] if level else 1.0

    def check(self, stress: Stress, what: str) -> None:
        if stress.levels:
            raise InputError(
                f"The model has no law, but {what} levels of stress. Give it one, such as law=jp.Arrhenius(use), "
                "jp.InversePower(use), jp.LogLinear(use) or jp.FreeFactors(levels)."
            )


@dataclass(frozen=True, repr=False)
class FreeFactors(Law):
    """A factor of its own for each level after the first, which is the use level. It cannot extrapolate.

    Args:
        levels: Every level of the test. The parameters are `acceleration_1`, `acceleration_2` and so on.

    Raises:
        InputError: If there is only one level, or one is given twice.

    Example:
        >>> import jpalt as jp
        >>> jp.Model(jp.Exponential, law=jp.FreeFactors([2, 3, 4])).parameters
        ('rate', 'acceleration_1', 'acceleration_2')
    """

    levels: Sequence[float]
    formula = "1 at the first level, and acceleration_k at the k-th after it"

    def __post_init__(self) -> None:
        levels = as_stress_levels(self.levels, "levels")
        if levels.ndim != 1 or len(levels) < 2 or len(np.unique(levels)) < len(levels):
            raise InputError(
                f"The levels are {levels.tolist()}, but FreeFactors needs two or more different ones, the use level "
                "first. For a test at one level, use effect=None and no law."
            )
        object.__setattr__(self, "levels", tuple(levels.tolist()))
        object.__setattr__(self, "use", self.levels[0])

    @classmethod
    def for_test(cls, use: float, levels: Sequence[float] = ()) -> Law:
        return cls([use, *sorted({float(level) for level in levels if not _is_level(level, use)})])

    @property
    def records(self) -> tuple[ParameterRecord, ...]:
        return tuple(
            ParameterRecord(f"acceleration_{k}", "positive", role="stress") for k in range(1, len(self.levels))
        )

    def features(self, level: Numeric) -> list[Numeric]:
        xp, matches = namespace(level), [_is_level(level, each) for each in self.levels]
        # A level that it does not know has no factor.
        otherwise = xp.where(sum(matches, 0) > 0, 0.0, np.nan)
        return [xp.where(match, 1.0, otherwise) for match in matches[1:]]

    def _check_levels(self, name: str, levels: np.ndarray) -> None:
        for level in levels[np.isnan(self.features(levels)[0])]:
            raise InputError(
                f"{name} is {level:.12g}, but {self!r} has no factor for it. Add it to the levels, or use a law that "
                "reaches between levels, such as InversePower."
            )

    def __repr__(self) -> str:
        return f"FreeFactors([{', '.join(f'{level:.12g}' for level in self.levels)}])"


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
        self._check_levels("The use level", use[None])
        object.__setattr__(self, "use", float(use))

    @property
    def records(self) -> tuple[ParameterRecord, ...]:
        return (ParameterRecord(self.parameter, "real", "per_stress", "stress"),)

    def contrasts(self, extents: Sequence[Extent]) -> list[Contrast]:
        """The lower half of the levels that have failures, against the upper half."""
        ((low, high, least, most),) = extents
        middle, span = (low + high) / 2, jnp.where(most > least, most - least, jnp.abs(most))

        def is_between(start: Array, end: Array) -> Callable[[Numeric], Condition]:
            return lambda level: (self.features(level)[0] >= start) & (self.features(level)[0] <= end)

        halves = is_between(low, middle), is_between(middle, high)
        return [Contrast(*halves, 0.8 * (high - low), jnp.where(span > 0, span, 1.0))]

    def verdict(self, extents: Sequence[Extent], stepped: bool, anchored: bool) -> Array | int:
        """Failures at one level give no slope, whatever the likelihood makes of the levels that had none."""
        ((low, high, least, most),) = extents
        at_an_end = (most > least) & ((low == least) | ((high == most) & (not stepped)))
        code = jnp.where(at_an_end, Status.RIDGE.code, Status.UNIDENTIFIED.code)
        return jnp.where((high > low) | anchored, Status.CONVERGED.code, code)

    def _check_levels(self, name: str, levels: np.ndarray) -> None:
        if self.positive and len(levels):
            require(name, levels.min(), levels.min() > 0, self.positive)

    def __repr__(self) -> str:
        return f"{self.name}({self.use:.12g})"


class Arrhenius(SlopeLaw):
    """Arrhenius's law for temperature. Its parameter is `activation_energy`, in eV.

    Args:
        use: The temperature of use conditions. It and all levels are in kelvin.

    Raises:
        InputError: For a temperature at or below 0 K.

    Example:
        >>> import jpalt as jp
        >>> round(float(jp.Arrhenius(313.15).factor({"activation_energy": 0.7}, 353.15)), 1)
        18.9
    """

    parameter, kelvin = "activation_energy", True
    formula = "exp(activation_energy (1 / use - 1 / x) / k), with k = 8.617333262e-5 eV/K"
    positive = "Arrhenius's law takes temperatures in kelvin, above 0; add 273.15 to degrees Celsius"

    def features(self, level: Numeric) -> list[Numeric]:
        return [(level - self.use) / (level * (self.use * BOLTZMANN))]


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


def _is_level(level: Numeric, own: float) -> Condition:
    """Equal to rounding, which a conversion from Celsius can leave."""
    return abs(level - own) <= 1e-12 * abs(own)  # type: ignore[operator]


LAWS: dict[str, type[Law]] = {law.__name__: law for law in (*SlopeLaw.__subclasses__(), FreeFactors)}


def law_named(name: str) -> type[Law]:
    """A law by name, in any letter case and with or without separators."""
    wanted = "".join(filter(str.isalnum, str(name))).lower()
    for law in LAWS.values():
        if law.__name__.lower() in (wanted, wanted + "factors"):
            return law
    raise unknown("law", name, LAWS)
