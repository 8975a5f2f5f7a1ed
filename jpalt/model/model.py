"""A lifetime together with the way that stress acts on it."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError, require_type, unknown
from jpalt.base.frozen import FrozenMapping
from jpalt.model.base import LifeModel, check_use_levels
from jpalt.model.families import lifetime_named
from jpalt.model.laws import Law, OneFactor, Prefixed, as_law
from jpalt.model.lifetime import Lifetime
from jpalt.model.parameters import ParameterRecord, Params
from jpalt.model.stress import AT_USE, Clock, History, Level, StepHistory, Stress
from jpalt.model.support import Support, time_inside
from jpalt.model.varying import VaryingLife

EFFECTS = ("time", "hazard")


@dataclass(frozen=True, repr=False)
class Model(LifeModel):
    """A life distribution at use conditions, and what stress does to it.

    The law gives each step of a history a factor b. With H0 the cumulative hazard at use conditions:

        "time":    H(t) = H0(sum of b times the time spent in each step)
        "hazard":  H(t) = sum of b times the rise of H0 in each step

    Args:
        lifetime: A `Lifetime`.
        effect: "time", "hazard", or None for a test without acceleration.
        law: `Arrhenius`, `Eyring`, `InversePower`, `LogLinear`, `FreeFactors` or one from `Law.from_terms`. For
            several stresses, a dict with the law of each; their factors multiply, and their parameters are called
            "stress.parameter". Without one, the test has use conditions and one higher stress, whose factor is the
            parameter `acceleration`.
        varying: A law, or a dict of laws, for each parameter of the lifetime that changes with stress. Its factor
            multiplies a positive parameter, and its logarithm is added to a real one. The law's parameters are
            called "shape.exponent" and so on. At a change of stress a unit keeps its cumulative hazard, but under
            the hazard effect it keeps its age.

    Raises:
        InputError: For an unknown effect, a faulty family, or a law without an effect.

    Example:
        >>> import jpalt as jp
        >>> jp.Model(jp.GIED, effect="time").parameters
        ('shape', 'scale', 'acceleration')
        >>> jp.Model(jp.Weibull, law=jp.InversePower(2)).parameters
        ('shape', 'scale', 'exponent')
    """

    lifetime: Lifetime
    effect: str | None = "time"
    law: Any = None
    varying: Any = None

    def __post_init__(self) -> None:
        require_type("lifetime", self.lifetime, Lifetime, "jp.Weibull")
        if self.effect is not None and self.effect not in EFFECTS:
            raise unknown("effect", self.effect, (*EFFECTS, "None"))
        _ = self.lifetime.traits  # a faulty family is refused here, not deep in a kernel
        if self.law is None or self.law == OneFactor():
            object.__setattr__(self, "law", OneFactor() if self.effect else None)
        else:
            object.__setattr__(self, "law", as_law(self.law, "law"))
            self._check_law(self.law)
        object.__setattr__(self, "varying", self._checked_varying())
        self._check_size()

    def _check_law(self, law: Law) -> None:
        if self.effect is None:
            raise InputError(f"The law {law!r} needs an effect to act through: give effect='time' or 'hazard'.")
        for name in law.parameters:
            if name in self.lifetime.parameters:
                raise InputError(f"Both {self.lifetime.name} and {law!r} have a parameter {name!r}. Rename the first.")

    def _checked_varying(self) -> FrozenMapping[Law] | None:
        if self.varying is None:
            return None
        require_type("varying", self.varying, Mapping, "{'shape': jp.InversePower(100)}")
        for name in self.varying:
            if name not in self.lifetime.parameters:
                raise unknown(f"parameter of {self.lifetime.name} in varying", name, self.lifetime.parameters)
            if name in getattr(self.law, "stresses", ()):
                raise InputError(f"{name!r} is both a stress and a parameter that varies. Rename the stress.")
        laws = {name: as_law(law, f"varying[{name!r}]") for name, law in self.varying.items()}
        if laws and self.law == OneFactor():
            raise InputError(
                "A parameter that varies needs levels of stress, but the acceleration has no law. "
                "Give it one, or give effect=None so that only the parameter varies."
            )
        check_use_levels([*filter(None, [self.law]), *laws.values()], "The laws")
        return FrozenMapping(laws) or None

    def __reduce__(self) -> tuple[Callable[..., Model], tuple[Any, ...]]:
        return Model, (self.lifetime, self.effect, self.law, self.varying)

    def __str__(self) -> str:
        words = [self.lifetime.name, f"{self.effect} effect" if self.effect else "no acceleration"]
        if self.law and self.has_levels:
            words.append(repr(self.law))
        words += [f"{name} by {law!r}" for name, law in (self.varying or {}).items()]
        return ", ".join(words)

    def __repr__(self) -> str:
        varying = f", varying={self.varying!r}" if self.varying else ""
        return f"Model(lifetime={self.lifetime!r}, effect={self.effect!r}, law={self.law!r}{varying})"

    @property
    def laws(self) -> list[Law]:
        """The law of the acceleration, if there is one, and then that of each parameter that varies."""
        return [*filter(None, [self.law]), *self._varying_laws.values()]

    @cached_property
    def _varying_laws(self) -> dict[str, Law]:
        """With their parameters named as in the model."""
        return {name: Prefixed(name, law) for name, law in (self.varying or {}).items()}

    @property
    def has_levels(self) -> bool:
        """Whether its laws take levels of stress by value."""
        return any(law.use is not None for law in self.laws)

    @cached_property
    def records(self) -> dict[str, ParameterRecord]:  # type: ignore[override]
        family = self.lifetime
        own = [family.ranges.record(name, family.traits.units.get(name, "none")) for name in family.parameters]
        of_stress = [record for law in self.laws for record in law.records]
        return {record.name: record for record in (*own, *of_stress)}

    @property
    def components(self) -> list[tuple[Model, dict[str, str]]]:
        return [(self, {name: name for name in self.records})]

    @property
    def multiplier(self) -> str | None:
        return None if self.varying else self.lifetime.traits.multiplier

    @property
    def scales(self) -> list[str]:
        """The parameters that set how long life is at use conditions, and so trade off against an acceleration."""
        traits = self.lifetime.traits
        trading = (*traits.powers, traits.multiplier)
        return [name for name in self.lifetime.parameters if self.unit(name) != "none" or name in trading]

    def anchors(self, law: Law) -> list[str]:
        """The parameters that trade off against one of its laws. If one is known, a single level identifies it."""
        return [law.prefix] if isinstance(law, Prefixed) else self.scales

    def describe(self) -> list[str]:
        lines = [f"At use conditions S(t) = {self.lifetime.survival}."] if self.lifetime.survival else []
        for name, record in self.records.items():
            if record.bounds or record.includes_low:
                lines.append(f"The parameter {name} is {record.range_in_words}.")
        if self.law:
            where = "At the level x" if self.has_levels else "Under stress"
            how = "time runs faster" if self.effect == "time" else "the hazard is multiplied"
            lines.append(f"{where}, {how} by the factor {self.law.formula}.{_use_in_words(self.law)}")
        for name, law in (self.varying or {}).items():
            how = "is multiplied by" if self.is_positive(name) else "moves on its real line by the logarithm of"
            lines.append(f"At the level x, {name} {how} the factor {law.formula}.{_use_in_words(law)}")
        return lines

    def exposure(self, params: Params, time: Numeric, stress: Stress) -> Numeric:
        """The integral of the law's factor over time, under either effect."""
        if self.law is None or stress == AT_USE:
            return time
        return self.law.history(stress).exposure(time, self.law.at(params))

    def age(self, params: Params, time: Numeric, stress: Stress) -> Numeric:
        """The time at use conditions at which the lifetime is read: `time` itself, but for the time effect."""
        return self.exposure(params, time, stress) if self.effect == "time" else time

    def _log_hazard(self, params: Params, time: Numeric, stress: Stress) -> Numeric:
        if self.varying and stress != AT_USE:
            return self._varying_life(params, stress).at(time).log_hazard
        at_use = self.lifetime.log_hazard(self.age(params, time, stress), *self._values(params))
        if self.law is None or stress == AT_USE:
            return at_use
        return at_use + self.law.history(stress).value_at(time, self.law.at(params).log)

    def _cumulative_hazard(self, params: Params, time: Numeric, stress: Stress) -> Numeric:
        if self.varying and stress != AT_USE:
            return self._varying_life(params, stress).at(time).cumulative_hazard
        at_use = _HazardAtUse(self.lifetime, self._values(params))
        if self.law is None or stress == AT_USE or self.effect == "time":
            return at_use.reading(self.age(params, time, stress))
        return self.law.history(stress).exposure(time, self.law.at(params), at_use)

    def _time_at(self, params: Params, cumulative_hazard: Numeric, stress: Stress) -> Numeric:
        if self.varying and stress != AT_USE:
            return self._varying_life(params, stress).time_at(cumulative_hazard)
        at_use = _HazardAtUse(self.lifetime, self._values(params))
        if self.law is None or stress == AT_USE:
            return at_use.time_at(cumulative_hazard)
        history = self.law.history(stress)
        if self.effect == "time":
            return history.time_of_exposure(at_use.time_at(cumulative_hazard), self.law.at(params))
        return history.time_of_exposure(cumulative_hazard, self.law.at(params), at_use)

    def lifetime_values(self, params: Params, level: Level) -> list[Numeric]:
        """The lifetime's parameters at a level of stress, in its order."""
        values = dict(zip(self.lifetime.parameters, self._values(params), strict=True))
        for name, law in self._varying_laws.items():
            values[name] = self.records[name].moved(values[name], law.log_factor(params, level))
        return list(values.values())

    def history(self, stress: Stress) -> History:
        """The history with every level that its laws read."""
        if not self.varying:
            return self.law.history(stress) if self.law else StepHistory((0.0,))
        return self._steps_of_all_laws(stress)

    def _steps_of_all_laws(self, stress: Stress) -> StepHistory:
        self._check_varying_without_ramp(stress, "the stress has")
        by_law = [law.levels_of(stress) for law in self.laws]
        # Each law fills in the use levels of its own stresses.
        levels = [dict(ChainMap(*step)) for step in zip(*by_law, strict=True)] if self.stresses else by_law[0]
        return StepHistory(tuple(levels), stress.changes)

    def _varying_life(self, params: Params, stress: Stress) -> VaryingLife:
        return VaryingLife(
            lifetime=self.lifetime,
            keeps_age=self.effect == "hazard",
            history=self._steps_of_all_laws(stress),
            values_at=lambda level: self.lifetime_values(params, level),
            log_factor_at=self.law.at(params).log if self.law else lambda level: 0.0,
        )

    @property
    def inner_time(self) -> float:
        """A time inside the support, to stand in where a formula must not meet 0 or infinity."""
        return time_inside(self.lifetime.support)

    def _values(self, params: Params) -> list[Numeric]:
        return [params[name] for name in self.lifetime.parameters]


def _use_in_words(law: Law) -> str:
    if law.use is None:
        return ""
    levels = {name: use if isinstance(use, str) else f"{use:.12g}" for name, use in law.use_by_stress.items()}
    if not law.stresses:
        return f" The use level is {levels['']}."
    return f" The use levels are {', '.join(f'{name} = {use}' for name, use in levels.items())}."


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _HazardAtUse(Clock):
    """The cumulative hazard H0 of a lifetime with these values of its parameters."""

    lifetime: Lifetime = field(metadata={"static": True})
    values: list[Numeric]
    is_time: ClassVar[bool] = False

    @property
    def support(self) -> Support:
        return self.lifetime.support

    def log_rate(self, time: Numeric) -> Numeric:
        return self.lifetime.log_hazard(time, *self.values)

    def reading(self, time: Numeric) -> Numeric:
        return self.lifetime.cumulative_hazard(time, *self.values)

    def reading_at_change(self, time: Numeric) -> Array:
        # A time of zero must not reach formulas that take its logarithm.
        has_started = time > 0
        harmless = jnp.where(has_started, time, time_inside(self.lifetime.support))
        return jnp.where(has_started, self.reading(harmless), 0.0)

    def time_at(self, reading: Numeric) -> Numeric:
        return self.lifetime.time_at(reading, *self.values)


def _built_in(name: str, effect: str | None) -> Model:
    """Pickles of release 0.2.0 name this function."""
    return Model(lifetime_named(name), effect)
