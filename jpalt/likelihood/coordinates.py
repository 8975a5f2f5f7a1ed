"""The coordinates in which a search runs: unbounded, and free of the units of time and stress.

Each parameter's record maps it to the real line. There a change of the unit of time only shifts most parameters, and
Newton's method does not notice a shift. Three kinds are measured against the sample as well:

- The slope of a law, against the range of its feature over the test.
- A real parameter that is a time or a rate, against the longest age in the sample.
- A positive parameter whose unit is a power of time that depends on others, against that power of the longest age.
  The rate of H = rate t ^ shape is one. This keeps its ridges straight.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import jax.numpy as jnp

from jpalt.base.arrays import Array, Numeric
from jpalt.likelihood.derivatives import vector
from jpalt.likelihood.summaries import CauseSummary
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params


class Coordinates:
    """The map between a model's free parameters and a position, for one sample.

    Args:
        model: The whole model.
        causes: The summary of each of its causes.
        given: The parameters that have no coordinate, with their values.

    Attributes:
        names: The parameter that each coordinate stands for.
    """

    def __init__(self, model: LifeModel, causes: Sequence[CauseSummary], given: Params) -> None:
        self.names = tuple(name for name in model.parameters if name not in given)
        self._records = model.records
        self._given = given
        # A parameter that causes share is measured by the first of them.
        self._owners = {name: (cause, own) for cause in reversed(causes) for own, name in cause.names.items()}
        self._spans = {
            cause.names[record.name]: span
            for cause in reversed(causes)
            for record, span in zip(cause.law_records, cause.spans, strict=True)
            if record.unit == "per_stress"
        }
        self._follow_age = {name for name in self.names if self._follows_age(name)}

    def _follows_age(self, name: str) -> bool:
        """Whether a parameter is measured against the longest age."""
        record = self._records[name]
        if not record.is_positive:
            return record.unit in ("time", "rate")
        cause, own = self._owners[name]
        _, other_parameters = cause.model.lifetime.traits.powers.get(own, (0.0, {}))
        return bool(other_parameters)

    def _measure(self, name: str, params: Params) -> tuple[Numeric, Numeric]:
        """The origin and the unit of a parameter's coordinate, on the real line."""
        if name in self._spans:
            return 0.0, 1 / self._spans[name]
        if name not in self._follow_age:
            return 0.0, 1.0
        record = self._records[name]
        cause, own = self._owners[name]
        values = cause.own(params)
        age = cause.longest_age(values)
        if record.is_positive:
            return cause.model.lifetime.traits.time_power(own, values) * jnp.log(age), 1.0
        return 0.0, age if record.unit == "time" else 1 / age

    def _is_plain(self, name: str) -> bool:
        """Whether the coordinate is just the parameter on the real line."""
        return name not in self._spans and name not in self._follow_age

    def _resolve(self, position: Iterable[Numeric]) -> tuple[dict[str, Numeric], dict[str, Numeric]]:
        """The free parameters on the real line, and all the parameters as they are."""
        reals = dict(zip(self.names, position, strict=True))
        params = dict(self._given)

        def turn(name: str) -> tuple[bool, ...]:
            """The longest age needs the parameters of stress, and a power of time may need any real parameter."""
            record = self._records[name]
            return record.role != "stress", name in self._follow_age, record.is_positive

        for name in sorted(self.names, key=turn):
            if not self._is_plain(name):
                origin, unit = self._measure(name, params)
                reals[name] = origin + unit * reals[name]
            params[name] = self._records[name].from_real(reals[name])
        return reals, params

    def reals(self, position: Iterable[Numeric]) -> dict[str, Numeric]:
        """The free parameters at a position, each on the real line."""
        return self._resolve(position)[0]

    def params(self, position: Iterable[Numeric]) -> dict[str, Numeric]:
        """All the parameters at a position."""
        return self._resolve(position)[1]

    def position(self, params: Params) -> Array:
        """The inverse of `params`."""

        def coordinate(name: str) -> Numeric:
            real = self._records[name].to_real(params[name])
            if self._is_plain(name):
                return real
            origin, unit = self._measure(name, params)
            return (real - origin) / unit

        return vector(map(coordinate, self.names))

    @property
    def of_stress(self) -> list[int]:
        """The places of the laws' parameters."""
        return [place for place, name in enumerate(self.names) if self._records[name].role == "stress"]

    @property
    def of_shapes(self) -> list[int]:
        """The places of the lifetimes' parameters that have no unit."""

        def is_shape(name: str) -> bool:
            record = self._records[name]
            return record.role == "lifetime" and record.unit == "none" and self._is_plain(name)

        return [place for place, name in enumerate(self.names) if is_shape(name)]

    @property
    def of_logarithms(self) -> list[int]:
        """The places along which a distance of 1 is a factor of e, in a parameter or in an acceleration."""
        records = [self._records[name] for name in self.names]
        return [place for place, record in enumerate(records) if record.is_positive or record.role == "stress"]
