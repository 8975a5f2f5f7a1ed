"""A family of life distributions: two pure functions and optional hints."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp

from jpalt.base.errors import InputError, unknown
from jpalt.base.numerics import Array
from jpalt.model import probing
from jpalt.model.inverting import POSITIVE, Support, invert

ACCELERATION = "acceleration"
UNITS = ("none", "time", "rate", "log_time")


class Sketch(NamedTuple):
    """What a starting value may know of a sample. Times are ages: a first guess at the stress has been taken out."""

    last_time: Array
    mean_life: Array  # total time on test over failures: the exponential estimate
    harmonic_mean: Array  # of the failure times
    geometric_mean: Array
    log_spread: Array  # a standard deviation of their logarithms; always positive

    def scale_for(self, shape: Array) -> Array:
        """The scale at which H = (t / scale) ^ shape would give about as many failures as were seen."""
        # Below a shape of 1 the mean life is mostly the longest time, which must not be raised to a power.
        return self.geometric_mean * jnp.exp(jnp.log(self.mean_life / self.geometric_mean) / jnp.maximum(shape, 1.0))


@dataclass(frozen=True, eq=False, repr=False)
class Lifetime:
    """A family of life distributions.

    Both functions take the time and then the parameters, work element by element, and use `jax.numpy`.

    Args:
        name: What reports call the family.
        log_hazard: log h(t, *parameters).
        cumulative_hazard: H(t, *parameters), which is -log S(t).
        parameters: The parameters' names, in order. By default they are read from `cumulative_hazard`.
        real: The parameters that may be zero or negative. All others are positive.
        inverse: The time t at which H reaches u, as a function (u, *parameters). By default it is searched for.
        start: Starting values from a `Sketch` of the sample. By default they follow from the units.
        multiplier: A positive parameter that only multiplies H. By default it is detected.
        units: "time", "rate" or "log_time" for each parameter that follows the unit of time. By default detected.
        survival: The survival function as text, for reports.
        support: The earliest and the latest age at which a unit can fail.

    Example:
        >>> import jax.numpy as jnp, jpalt as jp
        >>> lomax = jp.Lifetime(
        ...     "Lomax",
        ...     log_hazard=lambda t, shape, scale: jnp.log(shape / (scale + t)),
        ...     cumulative_hazard=lambda t, shape, scale: shape * jnp.log1p(t / scale),
        ... )
        >>> lomax.parameters
        ('shape', 'scale')
    """

    name: str
    log_hazard: Callable[..., Array]
    cumulative_hazard: Callable[..., Array]
    _: KW_ONLY
    parameters: Sequence[str] = ()
    real: Sequence[str] = ()
    inverse: Callable[..., Array] | None = None
    start: Callable[[Sketch], Sequence[Array]] | None = None
    multiplier: str | None = None
    units: Mapping[str, str] | None = None
    survival: str = ""
    support: Support = POSITIVE

    def __post_init__(self) -> None:
        if not (callable(self.log_hazard) and callable(self.cumulative_hazard)):
            raise InputError(f"Lifetime {self.name!r} needs two functions: log_hazard and cumulative_hazard.")
        names = tuple(self.parameters or list(inspect.signature(self.cumulative_hazard).parameters)[1:])
        if not names or len(set(names)) < len(names) or ACCELERATION in names:
            raise InputError(
                f"Lifetime {self.name!r} has the parameters {names}. It needs at least one, each with its own name, "
                f"and none called {ACCELERATION!r}."
            )
        object.__setattr__(self, "parameters", names)
        object.__setattr__(self, "real", (self.real,) if isinstance(self.real, str) else tuple(self.real))
        for name in (*self.real, *(self.units or ()), *([self.multiplier] if self.multiplier else [])):
            if name not in names:
                raise unknown(f"parameter of {self.name}", name, names)
        for unit in (self.units or {}).values():
            if unit not in UNITS:
                raise unknown("unit", unit, UNITS)

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(self.parameters)})"

    @cached_property
    def traits(self) -> probing.Traits:
        """The multiplier and units. A family that does not declare its units is probed, and checked on the way."""
        if self.units is not None:
            return probing.Traits(self.multiplier, {name: self.units.get(name, "none") for name in self.parameters})
        return probing.probe(self)

    def starting_values(self, sketch: Sketch) -> Sequence[Array]:
        """Where a fit starts: the hint, or a distribution of unit shape on the sample's own scale."""
        if self.start is not None:
            return self.start(sketch)
        life = sketch.mean_life
        by_unit = {"time": life, "rate": 1 / life, "log_time": jnp.log(life), "none": 1.0}
        return [by_unit[unit] * (0.1 if self._may_vanish(name) else 1) for name, unit in self.traits.units.items()]

    def _may_vanish(self, name: str) -> bool:
        return name in self.real and self.traits.units[name] != "log_time"

    def time_at(self, cumulative_hazard: Array, *values: Array) -> Array:
        """The time at which H reaches a value: infinite if it never does."""
        if self.inverse is not None:
            return self.inverse(cumulative_hazard, *values)
        return invert(lambda time: self.cumulative_hazard(time, *values), cumulative_hazard, support=self.support)
