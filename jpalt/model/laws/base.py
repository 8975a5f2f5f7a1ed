"""What every life-stress law is: a list of features of the stress, each with a parameter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Numeric
from jpalt.base.errors import InputError
from jpalt.model.laws.terms import Terms
from jpalt.model.parameters import ParameterRecord, Params
from jpalt.model.stress import History, Level, RampHistory, StepHistory, Stress
from jpalt.model.stress.levels import levels_and_labels


class Law:
    """A log-linear law: the log factor is the sum of each parameter, on the real line, times a feature of the level.

    Every feature is zero at the use level. Starting values, identification and default priors follow from the
    features, so a law need say no more than those.

    Attributes:
        use: The level of use conditions: a number, the label of a category, or a mapping from the name of each
            stress to one of those. It is None where levels have no values.
        formula: The factor at the level x, as text for reports.
        kelvin: Whether its levels are absolute temperatures.
        is_categorical: Whether each feature is 1 at a level of its own, and 0 at all others.

    Example:
        >>> import jpalt as jp
        >>> jp.Law.from_terms(100, linear="log(x)", square="log(x) ^ 2").parameters
        ('linear', 'square')
    """

    use: Any
    formula: ClassVar[str]
    kelvin: ClassVar[bool] = False
    is_categorical: ClassVar[bool] = False

    @staticmethod
    def from_terms(use: float | str | Mapping[str, float | str], /, **terms: str) -> Law:
        """The law whose log factor is the sum of each parameter times its term, less that term at the use level.

        Args:
            use: The use level, which the terms call x. For several stresses, a dict of their use levels; the terms
                then call each by its name, and so can hold an interaction.
            **terms: The formula of each parameter's term, written as that of a lifetime is.

        Returns:
            The law.

        Raises:
            InputError: For a term that cannot be read, names an unknown stress, or repeats the others.

        Example:
            >>> import jpalt as jp
            >>> law = jp.Law.from_terms({"T": 300, "V": 5}, heat="-1 / T", volts="log(V)", both="log(V) / T")
            >>> round(float(law.factor({"heat": 0, "volts": 2, "both": 0}, {"V": 10.0})), 3)
            4.0
        """
        return TermsLaw(Terms.read(use, terms))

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

    @property
    def stresses(self) -> tuple[str, ...]:
        """The names of the stresses that it reads. It is empty for one stress without a name."""
        return tuple(self.use) if isinstance(self.use, Mapping) else ()

    @property
    def use_by_stress(self) -> Mapping[str, Any]:
        """The use level of each stress. One without a name has the empty name."""
        return self.use if self.stresses else {"": self.use}

    @property
    def use_level(self) -> Level:
        """The use level as a history holds it: with a code for each category."""
        if self.stresses:
            return {name: float(levels_and_labels(use)[0]) for name, use in self.use.items()}
        return float(levels_and_labels(self.use)[0])

    def features(self, level: Level) -> list[Numeric]:
        """The slope of a level's log factor along each parameter on the real line."""
        raise NotImplementedError

    def offset(self, level: Level) -> Numeric | None:
        """A term of the log factor that has no parameter, if the law has one."""
        return None

    def mean_factor(self, params: Params, first: Level, last: Level) -> Numeric | None:
        """The mean factor along a ramp between two levels, if it has a closed form."""
        return None

    def levels_of(self, stress: Stress) -> Sequence[Level]:
        """The level of each step. A stress that the history does not name stays at use."""
        if not stress.levels:
            return [self.use_level] * (1 + len(stress.changes))
        if self.stresses and stress.names:
            return [self.use_level | level for level in stress.levels]
        if self.stresses or stress.names:
            self.check_names(stress, "the stress has")
        return stress.levels

    def history(self, stress: Stress) -> History:
        """The history with a level in every step, as this law reads it. Below this call no test is a special case."""
        levels = tuple(self.levels_of(stress))
        if not stress.slopes:
            return StepHistory(levels, stress.changes)
        level = dict.fromkeys(self.stresses, 0.0)
        slopes = tuple(level | slope for slope in stress.slopes) if self.stresses else stress.slopes
        return RampHistory(levels, stress.changes, slopes)

    def log_factor(self, params: Params, level: Level) -> Numeric:
        pairs = zip(self.records, self.features(level), strict=True)
        terms = [record.to_real(params[record.name]) * feature for record, feature in pairs]
        if (offset := self.offset(level)) is not None:
            terms.append(offset)
        return sum(terms[1:], terms[0])

    def as_plain_values(self) -> dict[str, Any]:
        """Its name and its use level, as plain values."""
        return {"law": self.name, "use": dict(self.use) if self.stresses else self.use}

    def at(self, params: Params) -> Acceleration:
        """The law with its own of these parameters."""
        return Acceleration(self, {name: params[name] for name in self.parameters})

    def factor(self, params: Params, level: Level) -> Numeric:
        """How many times faster than at use a unit ages, or fails, at a level. It is traceable, and checks nothing.

        Args:
            params: The law's parameters by name, such as `fit.params`. Others are ignored.
            level: A level of stress, or an array of them. For named stresses, a dict; those that it leaves out are
                at use.

        Returns:
            The acceleration factor, which is 1 at the use level.

        Example:
            >>> import jpalt as jp
            >>> round(float(jp.InversePower(2).factor({"exponent": 2}, 6.0)), 3)
            9.0
        """
        if isinstance(level, Mapping):
            level = self.use_level | {name: _coded(each) for name, each in level.items()}
        return jnp.exp(self.log_factor(params, _coded(level)))

    def check(self, stress: Stress, what: str) -> None:
        """Refuse a history that the law cannot give factors to. `what` is a subject and verb: "the data have"."""
        if not stress.levels and stress.is_stressed:
            raise InputError(
                f"The law {self!r} needs levels of stress, but {what} only a change time. "
                "Give stress=jp.Stress(levels, changes), or leave the law out."
            )
        if stress.levels:
            self.check_names(stress, what)
            self._check_history(stress)

    def check_names(self, stress: Stress, what: str) -> None:
        """Refuse named stresses under a law without names, and the reverse."""
        if self.stresses and not stress.names:
            example = ", ".join(f"{name!r}: ..." for name in self.stresses)
            raise InputError(f"The law's stresses have names, but {what} one without. Give stress={{{example}}}.")
        if stress.names and not self.stresses:
            raise InputError(
                f"The law {self!r} takes one stress without a name, but {what} {', '.join(stress.names)}. "
                f"Give each its law: law={{{stress.names[0]!r}: {self!r}, ...}}."
            )

    def _check_history(self, stress: Stress, name: str = "A level of stress") -> None:
        """Refuse a history with levels, whose names are known to suit the law, if the law has no factor for it."""
        if stress.labels:
            raise InputError(
                f"{name} is {stress.labels[0][:80]!r}, but {self!r} needs numbers. Give them without a unit, other "
                "than that of a temperature; for categories use FreeFactors."
            )
        self._check_levels(name, stress.distinct_levels())

    def _check_levels(self, name: str, levels: np.ndarray) -> None:
        """Refuse levels outside the law's domain. By default it has no limits."""

    def spans(self, stress: Stress) -> list[float]:
        """The range of each feature over the levels at which a history's steps start and the use level, or else 1."""
        if self.use is None:
            return [1.0] * len(self.records)
        levels = [self.use_level, *self.levels_of(stress)]
        with np.errstate(all="ignore"):
            by_level = [self.features(jax.tree.map(np.atleast_1d, level)) for level in levels]
        features = [np.concatenate([np.ravel(each) for each in feature]) for feature in zip(*by_level, strict=True)]
        return [float(np.ptp(feature[np.isfinite(feature)])) or 1.0 for feature in features]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Acceleration:
    """A law with values for its parameters: the `Factor` that a history integrates."""

    law: Law = field(metadata={"static": True})
    params: dict[str, Numeric]

    def __call__(self, level: Level) -> Numeric:
        return self.law.factor(self.params, level)

    def log(self, level: Level) -> Numeric:
        return self.law.log_factor(self.params, level)

    def mean_between(self, first: Level, last: Level) -> Numeric | None:
        return self.law.mean_factor(self.params, first, last)


@dataclass(frozen=True, repr=False)
class TermsLaw(Law):
    """What `Law.from_terms` makes."""

    terms: Terms

    @property
    def use(self) -> Any:  # type: ignore[override]
        return self.terms.use

    @property
    def name(self) -> str:
        return "Terms"

    @property
    def formula(self) -> str:  # type: ignore[override]
        total = " + ".join(f"{name} ({text})" for name, text in self.terms.texts.items())
        return f"exp({total}), over its value at use"

    @property
    def records(self) -> tuple[ParameterRecord, ...]:
        return tuple(ParameterRecord(name, "real", "per_stress", "stress") for name in self.terms.texts)

    def features(self, level: Level) -> list[Numeric]:
        return self.terms.features(level)

    def as_plain_values(self) -> dict[str, Any]:
        return super().as_plain_values() | {"terms": dict(self.terms.texts)}

    def _check_history(self, stress: Stress, name: str = "A level of stress") -> None:
        self.terms.check(self.history(stress), stress.categories)

    def __repr__(self) -> str:
        use = repr(self.use) if self.stresses else f"{self.use:.12g}"
        terms = ", ".join(f"{name}={text!r}" for name, text in self.terms.texts.items())
        return f"Law.from_terms({use}, {terms})"


def _coded(level: Any) -> Level:
    """A level as users may write it, as a number. What is a number or an array already may be traced."""
    is_text = isinstance(level, str | list | tuple) or (isinstance(level, np.ndarray) and level.dtype.kind in "OU")
    return levels_and_labels(level)[0] if is_text else level
