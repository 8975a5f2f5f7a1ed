"""A lifetime together with the way that stress acts on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError, require_type, unknown
from jpalt.model.base import LifeModel
from jpalt.model.families import lifetime_named
from jpalt.model.laws import Law, OneFactor
from jpalt.model.lifetime import Lifetime
from jpalt.model.parameters import ParameterRecord, Params
from jpalt.model.stress import AT_USE, Clock, Stress
from jpalt.model.support import time_inside

EFFECTS = ("time", "hazard")


@dataclass(frozen=True)
class Model(LifeModel):
    """A life distribution at use conditions, and what stress does to it.

    The law gives each step of a history a factor b. With H0 the cumulative hazard at use conditions:

        "time":    H(t) = H0(sum of b times the time spent in each step)
        "hazard":  H(t) = sum of b times the rise of H0 in each step

    Args:
        lifetime: A `Lifetime`.
        effect: "time", "hazard", or None for a test without acceleration.
        law: `Arrhenius`, `InversePower`, `LogLinear` or `FreeFactors`. Without one, the test has use conditions and
            one higher stress, whose factor is the parameter `acceleration`.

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
    law: Law | None = None

    def __post_init__(self) -> None:
        require_type("lifetime", self.lifetime, Lifetime, "jp.Weibull")
        if self.effect is not None and self.effect not in EFFECTS:
            raise unknown("effect", self.effect, (*EFFECTS, "None"))
        _ = self.lifetime.traits  # a faulty family is refused here, not deep in a kernel
        if self.law is None or self.law == OneFactor():
            object.__setattr__(self, "law", OneFactor() if self.effect else None)
        else:
            self._check_law(self.law)
        self._check_size()

    def _check_law(self, law: Law) -> None:
        require_type("law", law, Law, "jp.Arrhenius(313.15)")
        if self.effect is None:
            raise InputError(f"The law {law!r} needs an effect to act through: give effect='time' or 'hazard'.")
        for name in law.parameters:
            if name in self.lifetime.parameters:
                raise InputError(f"Both {self.lifetime.name} and {law!r} have a parameter {name!r}. Rename the first.")

    def __reduce__(self) -> tuple[Callable[..., Model], tuple[Any, ...]]:
        return Model, (self.lifetime, self.effect, self.law)

    def __str__(self) -> str:
        if self.effect is None:
            return f"{self.lifetime.name}, no acceleration"
        law = f", {self.law!r}" if self.has_levels else ""
        return f"{self.lifetime.name}, {self.effect} effect{law}"

    @property
    def has_levels(self) -> bool:
        """Whether its law takes levels of stress by value."""
        return self.law is not None and self.law.use is not None

    @cached_property
    def records(self) -> dict[str, ParameterRecord]:  # type: ignore[override]
        family = self.lifetime
        own = [
            ParameterRecord(name, "real" if name in family.real else "positive", family.traits.units.get(name, "none"))
            for name in family.parameters
        ]
        return {record.name: record for record in (*own, *(self.law.records if self.law else ()))}

    @property
    def components(self) -> list[tuple[Model, dict[str, str]]]:
        return [(self, {name: name for name in self.records})]

    @property
    def multiplier(self) -> str | None:
        return self.lifetime.traits.multiplier

    @property
    def scales(self) -> list[str]:
        """The parameters that set how long life is at use conditions, and so trade off against an acceleration."""
        traits = self.lifetime.traits
        trading = (*traits.powers, traits.multiplier)
        return [name for name in self.lifetime.parameters if self.unit(name) != "none" or name in trading]

    def describe(self) -> list[str]:
        lines = [f"At use conditions S(t) = {self.lifetime.survival}."] if self.lifetime.survival else []
        if self.law is None:
            return lines
        where = "At the level x" if self.has_levels else "Under stress"
        how = "time runs faster" if self.effect == "time" else "the hazard is multiplied"
        use = f" The use level is {self.law.use:.12g}." if self.has_levels else ""
        return [*lines, f"{where}, {how} by the factor {self.law.formula}.{use}"]

    def exposure(self, params: Params, time: Numeric, stress: Stress) -> Numeric:
        """The integral of the law's factor over time, under either effect."""
        if self.law is None or stress == AT_USE:
            return time
        return self.law.history(stress).exposure(time, partial(self.law.factor, params))

    def age(self, params: Params, time: Numeric, stress: Stress) -> Numeric:
        """The time at use conditions at which the lifetime is read: `time` itself, but for the time effect."""
        return self.exposure(params, time, stress) if self.effect == "time" else time

    def _log_hazard(self, params: Params, time: Numeric, stress: Stress) -> Numeric:
        at_use = self.lifetime.log_hazard(self.age(params, time, stress), *self._values(params))
        if self.law is None or stress == AT_USE:
            return at_use
        return at_use + self.law.history(stress).value_at(time, partial(self.law.log_factor, params))

    def _cumulative_hazard(self, params: Params, time: Numeric, stress: Stress) -> Numeric:
        at_use = _HazardAtUse(self.lifetime, self._values(params))
        if self.law is None or stress == AT_USE or self.effect == "time":
            return at_use.reading(self.age(params, time, stress))
        return self.law.history(stress).exposure(time, partial(self.law.factor, params), at_use)

    def _time_at(self, params: Params, cumulative_hazard: Numeric, stress: Stress) -> Numeric:
        at_use = _HazardAtUse(self.lifetime, self._values(params))
        if self.law is None or stress == AT_USE:
            return at_use.time_at(cumulative_hazard)
        history = self.law.history(stress)
        factor = partial(self.law.factor, params)
        if self.effect == "time":
            return history.time_of_exposure(at_use.time_at(cumulative_hazard), factor)
        return history.time_of_exposure(cumulative_hazard, factor, at_use)

    @property
    def inner_time(self) -> float:
        """A time inside the support, to stand in where a formula must not meet 0 or infinity."""
        return time_inside(self.lifetime.support)

    def _values(self, params: Params) -> list[Numeric]:
        return [params[name] for name in self.lifetime.parameters]


@dataclass(frozen=True)
class _HazardAtUse(Clock):
    """The cumulative hazard H0 of a lifetime with these values of its parameters."""

    lifetime: Lifetime
    values: list[Numeric]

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
