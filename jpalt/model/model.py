"""A lifetime together with the way that stress acts on it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jpalt.base.errors import InputError, as_floats, require, require_type, unknown
from jpalt.base.numerics import Array
from jpalt.model.families import LIFETIMES, lifetime_named
from jpalt.model.lifetime import ACCELERATION, Lifetime

Params: TypeAlias = Mapping[str, Array]
EFFECTS = ("time", "hazard")


@dataclass(frozen=True)
class Model:
    """A life distribution at use conditions, and the effect of the higher stress.

    After the change time e, with acceleration b:

        "time":    H(t) = H0(e + b (t - e))
        "hazard":  H(t) = H0(e) + b (H0(t) - H0(e))

    The methods are traceable formulas that broadcast their arguments; they run in the caller's precision.

    Args:
        lifetime: A `Lifetime`.
        effect: "time", "hazard", or None for a test without acceleration.

    Example:
        >>> import jpalt as jp
        >>> jp.Model(jp.GIED, effect="time").parameters
        ('shape', 'scale', 'acceleration')
    """

    lifetime: Lifetime
    effect: str | None = "time"

    def __post_init__(self) -> None:
        require_type("lifetime", self.lifetime, Lifetime, "jp.Weibull")
        if self.effect is not None and self.effect not in EFFECTS:
            raise unknown("effect", self.effect, (*EFFECTS, "None"))
        _ = self.lifetime.traits  # a faulty family is refused here, not deep in a kernel

    def __reduce__(self) -> tuple[Callable[..., Model], tuple[Any, ...]]:
        # Built-in families travel by name, so that another process reuses its compiled kernels.
        if LIFETIMES.get(self.lifetime.name) is self.lifetime:
            return _built_in, (self.lifetime.name, self.effect)
        return Model, (self.lifetime, self.effect)

    def __str__(self) -> str:
        return f"{self.lifetime.name}, " + (f"{self.effect} effect" if self.effect else "no acceleration")

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names, in the order of every matrix."""
        return (*self.lifetime.parameters, *([ACCELERATION] if self.effect else []))

    @property
    def multiplier(self) -> str | None:
        """The parameter that only multiplies the cumulative hazard, if there is one."""
        return self.lifetime.traits.multiplier

    def is_positive(self, name: str) -> bool:
        """Whether a parameter is confined to positive values."""
        return name not in self.lifetime.real

    def unit(self, name: str) -> str:
        """How a parameter follows the unit of time: "none", "time", "rate" or "log_time"."""
        return self.lifetime.traits.units.get(name, "none")

    def describe(self) -> list[str]:
        """The parameterisation, in sentences for a report."""
        lines = [f"At use conditions S(t) = {self.lifetime.survival}."] if self.lifetime.survival else []
        if self.effect == "time":
            lines.append("Under stress, time runs faster by the factor acceleration.")
        elif self.effect == "hazard":
            lines.append("Under stress, the hazard is multiplied by the factor acceleration.")
        return lines

    def check_names(self, params: Params, complete: bool = True) -> None:
        """Refuse unknown parameters, and missing ones if `complete`."""
        require_type("The parameters", params, Mapping, repr(dict.fromkeys(self.parameters, 1.0)))
        for name in params:
            if name not in self.parameters:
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
            if self.is_positive(name):
                require(name, value, value > 0, f"in {self.lifetime.name} it must be greater than zero")
        return values

    def log_hazard(self, params: Params, time: Array, change_time: Array = math.inf) -> Array:
        """log h(t) of a unit whose stress is raised at `change_time`."""
        values = self._values(params)
        if self._at_use(change_time):
            return self.lifetime.log_hazard(time, *values)
        age = self._age(params, time, change_time) if self.effect == "time" else time
        return self.lifetime.log_hazard(age, *values) + jnp.where(time > change_time, jnp.log(params[ACCELERATION]), 0)

    def cumulative_hazard(self, params: Params, time: Array, change_time: Array = math.inf) -> Array:
        """H(t), for t > 0, of a unit whose stress is raised at `change_time`."""
        values = self._values(params)
        if self._at_use(change_time):
            return self.lifetime.cumulative_hazard(time, *values)
        if self.effect == "time":
            return self.lifetime.cumulative_hazard(self._age(params, time, change_time), *values)
        at_use = self.lifetime.cumulative_hazard(time, *values)
        at_change = self._reached(values, jnp.minimum(time, change_time), time)
        return jnp.where(time > change_time, at_change + params[ACCELERATION] * (at_use - at_change), at_use)

    def time_at(self, params: Params, cumulative_hazard: Array, change_time: Array = math.inf) -> Array:
        """The inverse of `cumulative_hazard`: infinite where a value is never reached."""
        values = self._values(params)
        if self._at_use(change_time):
            return self.lifetime.time_at(cumulative_hazard, *values)
        changes = change_time < math.inf
        change = jnp.where(changes, change_time, 0.0)
        if self.effect == "time":
            age = self.lifetime.time_at(cumulative_hazard, *values)
            return jnp.where(age > change_time, change + (age - change) / params[ACCELERATION], age)
        at_change = self._reached(values, change, 1.0)
        late = changes & (cumulative_hazard > at_change)
        at_use = jnp.where(late, at_change + (cumulative_hazard - at_change) / params[ACCELERATION], cumulative_hazard)
        return self.lifetime.time_at(at_use, *values)

    def _values(self, params: Params) -> list[Array]:
        return [params[name] for name in self.lifetime.parameters]

    def _at_use(self, change_time: Array) -> bool:
        return self.effect is None or (isinstance(change_time, float) and change_time == math.inf)

    def _age(self, params: Params, time: Array, change_time: Array) -> Array:
        """The time at use conditions that would have aged a unit as much."""
        late = time > change_time
        return jnp.where(late, change_time, time) + params[ACCELERATION] * jnp.where(late, time - change_time, 0.0)

    def _reached(self, values: list[Array], time: Array, harmless: Array) -> Array:
        """H0(time), where a time of zero must not reach formulas that take its logarithm."""
        started = time > 0
        return jnp.where(started, self.lifetime.cumulative_hazard(jnp.where(started, time, harmless), *values), 0.0)


def _built_in(name: str, effect: str | None) -> Model:
    return Model(lifetime_named(name), effect)


def check_stress(model: Model, stressed: bool, what: str) -> None:
    """Refuse a model without acceleration for a test that has some."""
    require_type("model", model, Model, "jp.Model(jp.Weibull)")
    if stressed and model.effect is None:
        raise InputError(
            f"The model has effect=None, but {what} a change of stress. "
            "Use effect='time' or 'hazard'; to pool the phases on purpose, add fixed={'acceleration': 1}."
        )
