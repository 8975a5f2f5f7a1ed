"""The coordinates in which a search runs: unbounded, and free of the units of time and stress.

Each parameter's record maps it to the real line. There a change of the unit of time only shifts most parameters, and
Newton's method does not notice a shift. Three kinds are measured against the sample as well:

- The slope of a law, against the range of its feature over the test.
- A real parameter that is a time or a rate, against the longest age in the sample.
- A positive parameter whose unit is a power of time that depends on others, against that power of the longest age.
  The rate of H = rate t ^ shape is one. This keeps its ridges straight.

No point of the real line stands for a bound, so a parameter whose range includes its lower end has a *folded*
coordinate x: the exponential of its place on the real line is 4 sinh(x / 2) ^ 2. Far from the bound x is that place
again, and near it the parameter rises as x ^ 2. A maximum at the bound so becomes an ordinary one at x = 0, whose
curvature is the slope with which the function falls from the bound. Newton's method finds it as fast as any other,
for any number of such parameters, and the others have the estimates and the covariance of a fit with it held there.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array, Numeric
from jpalt.base.numerics import expm1
from jpalt.likelihood.derivatives import vector
from jpalt.likelihood.summaries import CauseSummary
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params

# The fold is a stationary point even where the function rises from the bound, so no search starts nearer than this.
_CLEAR_OF_FOLD = 1e-3
# Newton's last correction cancels a coordinate that converges to the fold, and barely moves any other.
_LEFT_AT_FOLD = 0.5


class Coordinates:
    """The map between a model's free parameters and a position, for one sample.

    Args:
        model: The whole model.
        causes: The summary of each of its causes.
        given: The parameters that have no coordinate, with their values.

    Attributes:
        names: The parameter that each coordinate stands for.
        is_folded: For each coordinate, whether its parameter can be at a bound.
    """

    def __init__(self, model: LifeModel, causes: Sequence[CauseSummary], given: Params) -> None:
        self.names = tuple(name for name in model.parameters if name not in given)
        self._records = model.records
        self._given = given
        self.is_folded = np.array([self._records[name].includes_low for name in self.names], bool)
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
        # Bounds are in the user's unit of time, and set the parameter's scale themselves.
        if record.support == "bounded" or record.role == "dependence":
            return False
        if not record.is_positive:
            return record.unit in ("time", "rate")
        cause, own = self._owners[name]
        powers = cause.model.lifetime.traits.powers
        if record.includes_low:
            # A fold does notice a shift.
            return own in powers
        _, other_parameters = powers.get(own, (0.0, {}))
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
            if self._records[name].includes_low:
                origin, _ = self._measure(name, params)
                exponential = _unfolded(reals[name])
                # At the bound this has a slope of zero, and not one without a value.
                reals[name] = jnp.where(exponential > 0, origin + jnp.log(exponential), -jnp.inf)
                params[name] = self._records[name].bijector.from_exponential(exponential * jnp.exp(origin))
                continue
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
        """The inverse of `params`, as the start of a search."""

        def coordinate(name: str) -> Numeric:
            if self._records[name].includes_low:
                origin, _ = self._measure(name, params)
                return _folded(self._records[name].bijector.to_exponential(params[name]) * jnp.exp(-origin))
            real = self._records[name].to_real(params[name])
            if self._is_plain(name):
                return real
            origin, unit = self._measure(name, params)
            return (real - origin) / unit

        return self.clear_of_folds(vector(map(coordinate, self.names)))

    def clear_of_folds(self, position: Array) -> Array:
        """A position from which a search can leave a bound."""
        if not self.is_folded.any():
            return position
        return jnp.where(self.is_folded & (jnp.abs(position) < _CLEAR_OF_FOLD), _CLEAR_OF_FOLD, position)

    def corrected(self, position: Array, step: Array) -> Array:
        """Where a search ends after Newton's last correction. A coordinate that tends to its fold is exactly there."""
        reached = position + step
        if not self.is_folded.any():
            return reached
        return jnp.where(self.is_folded & (jnp.abs(reached) <= _LEFT_AT_FOLD * jnp.abs(position)), 0.0, reached)

    @property
    def of_stress(self) -> list[int]:
        """The places of the laws' parameters."""
        return [place for place, name in enumerate(self.names) if self._records[name].role == "stress"]

    @property
    def of_shapes(self) -> list[int]:
        """The places of the lifetimes' parameters that have no unit, and of a dependence."""

        def is_shape(name: str) -> bool:
            record = self._records[name]
            return record.role != "stress" and record.unit == "none" and self._is_plain(name)

        return [place for place, name in enumerate(self.names) if is_shape(name)]

    @property
    def of_logarithms(self) -> list[int]:
        """The places along which a distance of 1 is a factor of e: in a parameter, its odds or an acceleration."""
        records = [self._records[name] for name in self.names]
        return [place for place, record in enumerate(records) if record.support != "real" or record.role == "stress"]


def _unfolded(coordinate: Numeric) -> Array:
    """4 sinh(x / 2) ^ 2."""
    return expm1(coordinate) * -expm1(-coordinate)


def _folded(exponential: Numeric) -> Array:
    """The inverse of `_unfolded` that is not negative."""
    return jnp.log1p(exponential / 2 + jnp.sqrt(exponential) * jnp.sqrt(1 + exponential / 4))
