"""What every estimator may know of a model: its parameters, and its hazards as functions of time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, overload

import numpy as np
from numpy.typing import NDArray

from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError, as_floats, require, require_type, unknown
from jpalt.model.laws import Law
from jpalt.model.limits import MOST_PARAMETERS
from jpalt.model.parameters import ParameterRecord, Params
from jpalt.model.stress import AT_USE, Stress

# The `Model` of one cause. That class is built on this module, and so cannot be named here.
Part: TypeAlias = Any


class LifeModel:
    """The life of a unit under any stress: a `Model`, or `CompetingRisks` of several.

    The three functions are traceable, broadcast their arguments, and run in the caller's precision. Each takes the
    `change_time` of a two-level test or any `stress`; with neither, the unit stays at use conditions.

    Attributes:
        causes: The names of the causes of failure; empty where they are not told apart.
        copula: The name of the copula that joins the causes; None where they are independent.
    """

    causes: tuple[str, ...] = ()
    copula: str | None = None

    @property
    def records(self) -> dict[str, ParameterRecord]:
        """What is known of each parameter, in the order of every matrix."""
        raise NotImplementedError

    @property
    def components(self) -> list[tuple[Part, dict[str, str]]]:
        """The model of each cause, and the name that each of its parameters has in the whole."""
        raise NotImplementedError

    @property
    def multiplier(self) -> str | None:
        """The parameter that only multiplies the cumulative hazard, if there is one."""
        return None

    def describe(self) -> list[str]:
        """The parameterisation, in sentences for a report."""
        raise NotImplementedError

    def _log_hazard(self, params: Params, time: Numeric, stress: Stress) -> Numeric:
        raise NotImplementedError

    def cause_log_hazards(self, params: Params, time: Numeric, stress: Stress) -> list[Numeric]:
        """The logarithm of each cause-specific hazard: the rate of that cause's failures while all causes act.

        The hazards add up to the unit's. Read them here and not from `parts`, which knows each cause only alone.
        """
        return [self._log_hazard(params, time, stress)]

    def _cumulative_hazard(self, params: Params, time: Numeric, stress: Stress) -> Numeric:
        raise NotImplementedError

    def _time_at(self, params: Params, cumulative_hazard: Numeric, stress: Stress) -> Numeric:
        raise NotImplementedError

    @overload
    def log_hazard(
        self, params: Params, time: Array, change_time: Numeric = ..., *, stress: Stress | None = ...
    ) -> Array: ...
    @overload
    def log_hazard(
        self, params: Params, time: Numeric, change_time: Numeric = ..., *, stress: Stress | None = ...
    ) -> Numeric: ...
    def log_hazard(
        self, params: Params, time: Numeric, change_time: Numeric = math.inf, *, stress: Stress | None = None
    ) -> Numeric:
        """The logarithm of the failure rate, log h(t). It is traceable, and checks nothing.

        Args:
            params: A value for each parameter.
            time: Greater than zero.
            change_time: When the stress of a two-level test is raised. By default, never.
            stress: Any history, in place of `change_time`.

        Returns:
            An array in the shape that the arguments broadcast to.

        Example:
            >>> import jpalt as jp
            >>> float(jp.Model(jp.Exponential, None).log_hazard({"rate": 1.0}, 3.0))
            0.0
        """
        return self._log_hazard(params, time, _history(change_time, stress))

    @overload
    def cumulative_hazard(
        self, params: Params, time: Array, change_time: Numeric = ..., *, stress: Stress | None = ...
    ) -> Array: ...
    @overload
    def cumulative_hazard(
        self, params: Params, time: Numeric, change_time: Numeric = ..., *, stress: Stress | None = ...
    ) -> Numeric: ...
    def cumulative_hazard(
        self, params: Params, time: Numeric, change_time: Numeric = math.inf, *, stress: Stress | None = None
    ) -> Numeric:
        """H(t), which is -log S(t). It is traceable, and checks nothing.

        Args:
            params: A value for each parameter.
            time: Greater than zero.
            change_time: When the stress of a two-level test is raised. By default, never.
            stress: Any history, in place of `change_time`.

        Returns:
            An array in the shape that the arguments broadcast to.

        Example:
            >>> import jpalt as jp
            >>> float(jp.Model(jp.Exponential).cumulative_hazard({"rate": 0.5, "acceleration": 4.0}, 3.0, 2.0))
            3.0
        """
        return self._cumulative_hazard(params, time, _history(change_time, stress))

    @overload
    def time_at(
        self, params: Params, cumulative_hazard: Array, change_time: Numeric = ..., *, stress: Stress | None = ...
    ) -> Array: ...
    @overload
    def time_at(
        self, params: Params, cumulative_hazard: Numeric, change_time: Numeric = ..., *, stress: Stress | None = ...
    ) -> Numeric: ...
    def time_at(
        self,
        params: Params,
        cumulative_hazard: Numeric,
        change_time: Numeric = math.inf,
        *,
        stress: Stress | None = None,
    ) -> Numeric:
        """The inverse of `cumulative_hazard`. It is traceable, and checks nothing.

        Args:
            params: A value for each parameter.
            cumulative_hazard: The value of H to reach.
            change_time: When the stress of a two-level test is raised. By default, never.
            stress: Any history, in place of `change_time`.

        Returns:
            The time, which is infinite where the value is never reached.

        Example:
            >>> import jpalt as jp
            >>> float(jp.Model(jp.Exponential, None).time_at({"rate": 0.5}, 1.0))
            2.0
        """
        return self._time_at(params, cumulative_hazard, _history(change_time, stress))

    def parts(self, params: Params) -> list[tuple[Part, dict[str, Numeric]]]:
        """The model of each cause, with those of `params` that are its own, under its own names."""
        return [
            (model, {own: params[name] for own, name in names.items() if name in params})
            for model, names in self.components
        ]

    def to_dict(self) -> dict[str, Any]:
        """The lifetime, the effect and any law, as plain values.

        Returns:
            A dict of them; under competing risks, one for each name under the key "causes", and any "copula".

        Example:
            >>> import jpalt as jp
            >>> jp.Model(jp.Weibull, law=jp.Arrhenius(313.15)).to_dict()["use"]
            313.15
        """
        described = [_described(part) for part, _ in self.components]
        if not self.causes:
            return described[0]
        causes = dict(zip(self.causes, described, strict=True))
        return {"causes": causes, "copula": self.copula} if self.copula else {"causes": causes}

    def cause_index(self, cause: str) -> int:
        """The place of a cause in `causes` and in `parts`."""
        if not self.causes:
            raise InputError(f"The cause {cause!r} is asked for, but the model has none. Use jp.CompetingRisks.")
        if cause not in self.causes:
            raise unknown("cause", cause, self.causes)
        return self.causes.index(cause)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names, in the order of every matrix."""
        return tuple(self.records)

    @property
    def neutral(self) -> dict[str, float]:
        """The parameters of stress, each at the value at which stress has no effect."""
        return {name: each.neutral for name, each in self.records.items() if each.role == "stress"}

    def is_positive(self, name: str) -> bool:
        """Whether a parameter ranges over all positive values. One that does not may be real, or have bounds."""
        return name not in self.records or self.records[name].is_positive

    def unit(self, name: str) -> str:
        """How a parameter follows the unit of time: "none", "time", "rate" or "log_time"."""
        return self.records[name].unit if name in self.records else "none"

    @property
    def laws(self) -> list[Law]:
        """Every law of every cause: those of the accelerations, and those of parameters that vary with stress."""
        return [law for part, _ in self.components for law in part.laws]

    @property
    def stresses(self) -> tuple[str, ...]:
        """The names of the stresses that its laws read. It is empty if there is one stress without a name."""
        return tuple(dict.fromkeys(name for law in self.laws for name in law.stresses))

    def check_stress(self, stress: Stress, what: str, complete: bool = True) -> None:
        """Refuse a history that the model cannot describe.

        Args:
            stress: The history.
            what: A subject and verb, such as "the data have".
            complete: Whether it must name every stress. A target need not, and leaves the others at use.
        """
        laws = self.laws
        if not laws and stress.is_stressed:
            if stress.levels:
                raise InputError(
                    f"The model has effect=None, but {what} levels of stress. Use effect='time' or 'hazard' and a law."
                )
            raise InputError(
                f"The model has effect=None, but {what} a change of stress. Use effect='time' or 'hazard'; "
                "to pool the phases on purpose, add fixed={'acceleration': 1}."
            )
        for law in laws:
            law.check(stress, what)
        for name in stress.names:
            if name not in self.stresses:
                raise InputError(
                    f"The model has no law for the stress {name!r}, which {what}. Its stresses are "
                    f"{', '.join(self.stresses)}. Add a law for it, or leave it out."
                )
        for name in self.stresses:
            if complete and stress.names and name not in stress.names:
                raise InputError(
                    f"The model has a law for the stress {name!r}, but {what} only {', '.join(stress.names)}. "
                    "Give its level too, even if that is the use level."
                )
        self._check_varying_without_ramp(stress, what)

    def _check_varying_without_ramp(self, stress: Stress, what: str) -> None:
        if stress.slopes and any(part.varying for part, _ in self.components):
            raise InputError(
                f"A parameter that varies with stress needs constant levels or steps, but {what} a ramp. "
                "Leave varying out, or give the ramp as many short steps."
            )

    def check_names(self, params: Params, complete: bool = True) -> None:
        """Refuse unknown parameters, and missing ones if `complete`."""
        require_type("The parameters", params, Mapping, repr(dict.fromkeys(self.parameters, 1.0)))
        for name in params:
            if name not in self.records:
                raise unknown(f"parameter of the model ({self})", name, self.parameters)
        missing = [name for name in self.parameters if name not in params]
        if complete and missing:
            raise InputError(f"No value for {', '.join(missing)}. The model ({self}) has {', '.join(self.parameters)}.")

    def checked(self, params: Params, complete: bool = True) -> dict[str, NDArray[np.float64]]:
        """Parameter values as float64 arrays in the model's order, each inside its range."""
        self.check_names(params, complete)
        values = {name: as_floats(name, params[name]) for name in self.parameters if name in params}
        for name, value in values.items():
            require(name, value, np.isfinite(value), "a parameter must be a finite number")
            record = self.records[name]
            families = (model.lifetime.name for model, names in self.components if name in names.values())
            owner = next(families, f"the {str(self.copula).title()} copula")
            require(name, value, record.allows(value), f"in {owner} it must be {record.range_in_words}")
        return values

    def _check_size(self) -> None:
        if len(self.records) > MOST_PARAMETERS:
            raise InputError(
                f"The model has {len(self.records):,} parameters, but it can have {MOST_PARAMETERS}. Use a law with a "
                "slope in place of a factor for each level, share parameters between causes, or join rare causes."
            )


def require_model(model: object) -> None:
    """Refuse an argument that is no model."""
    if not isinstance(model, LifeModel):
        raise InputError(f"model must be a Model, such as jp.Model(jp.Weibull), but is {repr(model)[:80]}.")


def law_of(model: LifeModel) -> Law | None:
    """A law of the model that takes levels by value, if it has one. All such have the same use level."""
    return next((law for law in model.laws if law.use is not None), None)


def check_use_levels(laws: Sequence[Law], whose: str) -> None:
    """Refuse laws that disagree on what use conditions are. `whose` is the subject of the error's sentence."""
    kinds = {(law.use is None, bool(law.stresses)) for law in laws}
    levels = {pair for law in laws for pair in law.use_by_stress.items()}
    if len(kinds) > 1 or len(levels) > len({name for name, _ in levels}):
        listed = ", ".join(dict.fromkeys("no law" if law.use is None else repr(law) for law in laws))
        raise InputError(
            f"{whose} disagree on the use conditions ({listed}). Give their laws one use level for each stress, and "
            "name the stresses in all of them or in none."
        )


def _described(part: Part) -> dict[str, Any]:
    described = {"lifetime": part.lifetime.name, "effect": part.effect, "survival": part.lifetime.survival}
    if part.law and part.has_levels:
        described |= part.law.as_plain_values()
    if part.varying:
        described["varying"] = {name: law.as_plain_values() for name, law in part.varying.items()}
    return described


def _history(change_time: Numeric, stress: Stress | None) -> Stress:
    """The history that the public functions' two ways of giving a stress stand for."""
    if stress is not None:
        return stress
    is_never_raised = isinstance(change_time, float) and change_time == math.inf
    return AT_USE if is_never_raised else Stress.raised_at(change_time)
