"""Laws that give each level a factor of its own, and say nothing of the levels between."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Condition, Numeric
from jpalt.base.errors import InputError
from jpalt.base.numerics import namespace
from jpalt.model.laws.base import Law
from jpalt.model.parameters import ParameterRecord, Params
from jpalt.model.stress import Stress
from jpalt.model.stress.levels import labelled, levels_and_labels
from jpalt.model.stress.stress import shown

# Levels this close are the same one. A conversion from Celsius can leave such a difference.
_SAME_LEVEL = 1e-12


@dataclass(frozen=True)
class OneFactor(Law):
    """The partially accelerated test: use conditions, and one higher stress with the factor `acceleration`.

    Its levels are 0 and 1. They are known while tracing, so the factor needs neither a logarithm nor an exponential.
    """

    use = None
    formula = "acceleration"
    is_categorical = True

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
        levels: Every level of the test, as numbers or as the labels of categories. The parameters are
            `acceleration_1`, `acceleration_2` and so on.

    Raises:
        InputError: If there is only one level, or one is given twice.

    Example:
        >>> import jpalt as jp
        >>> jp.Model(jp.Exponential, law=jp.FreeFactors([2, 3, 4])).parameters
        ('rate', 'acceleration_1', 'acceleration_2')
    """

    levels: Sequence[float | str]
    formula = "1 at the first level, and acceleration_k at the k-th after it"
    is_categorical = True

    def __post_init__(self) -> None:
        codes, labels = levels_and_labels(self.levels, "levels")
        levels = labelled(codes, labels)
        if codes.ndim != 1 or len(codes) < 2 or len(np.unique(codes)) < len(codes):
            raise InputError(
                f"The levels are {levels.tolist()}, but FreeFactors needs two or more different ones, the use level "
                "first. For a test at one level, use effect=None and no law."
            )
        object.__setattr__(self, "levels", tuple(levels.tolist()))
        object.__setattr__(self, "use", self.levels[0])

    @cached_property
    def _codes(self) -> list[float]:
        codes: list[float] = levels_and_labels(self.levels)[0].tolist()
        return codes

    @classmethod
    def for_test(cls, use: float, levels: Sequence[float] = ()) -> Law:
        others = {float(level) for level in levels if not _is_level(level, use)}
        return cls([use, *sorted(others)])

    @property
    def records(self) -> tuple[ParameterRecord, ...]:
        return tuple(
            ParameterRecord(f"acceleration_{k}", "positive", role="stress") for k in range(1, len(self.levels))
        )

    def features(self, level: Numeric) -> list[Numeric]:
        xp = namespace(level)
        matches = [_is_level(level, each) for each in self._codes]
        # A level that it does not know has no factor.
        otherwise = xp.where(sum(matches, 0) > 0, 0.0, np.nan)
        return [xp.where(match, 1.0, otherwise) for match in matches[1:]]

    def _check_history(self, stress: Stress, name: str = "A level of stress") -> None:
        if stress.slopes:
            raise InputError(
                f"The stress is a ramp, but {self!r} has no factor between its levels. Use a law with a slope, such as "
                "InversePower."
            )
        levels = stress.distinct_levels()
        strangers = levels[np.isnan(self.features(levels)[0])]
        if len(strangers):
            remedy = "" if stress.labels else ", or use a law that reaches between levels, such as InversePower"
            raise InputError(
                f"{name} is {shown(strangers[0], stress.labels)}, but {self!r} has no factor for it. "
                f"Add it to the levels{remedy}."
            )

    def __repr__(self) -> str:
        levels = [repr(level) if isinstance(level, str) else f"{level:.12g}" for level in self.levels]
        return f"FreeFactors([{', '.join(levels)}])"


def _is_level(level: Numeric, own: float) -> Condition:
    return abs(level - own) <= _SAME_LEVEL * abs(own)  # type: ignore[operator]
