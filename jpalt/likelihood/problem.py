"""One sample as a maximisation: its coordinates, its starting point and its objective."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jpalt.backend import Ragged, over_rows
from jpalt.base.arrays import Array, Numeric
from jpalt.likelihood.derivatives import Taylor, compose, taylor
from jpalt.likelihood.starting_values import Survey, totals_of
from jpalt.likelihood.terms import closed_form_multiplier, row_terms
from jpalt.model.base import LifeModel
from jpalt.model.laws import Coverage, verdict
from jpalt.model.observations import UNKNOWN_CAUSE, Observations
from jpalt.model.parameters import Params
from jpalt.model.status import Status

# Beyond this a variance overflows, and further on the rows' underflow makes false peaks. It counts as infinity.
LARGEST_MULTIPLIER = 1e140


class LowStress(NamedTuple):
    failures: Array
    time_on_test: Array


class Problem:
    """The log-likelihood of one sample, with the multiplier at its closed-form best if it is `profiled`.

    It is a function of coordinates that are unbounded and free of units. A positive parameter is searched on the log
    scale, where a change of unit is only a shift. One whose unit is a power of time that depends on others, or a real
    one that has a unit, is measured against the longest age in the sample, which keeps its ridges straight.
    The slope of a law is measured against the range of the levels.

    Attributes:
        names: The parameters that the coordinates stand for: neither fixed, nor the profiled multiplier.
    """

    def __init__(self, model: LifeModel, rows: Ragged, fixed: Params, profiled: bool = True) -> None:
        self.model, self.rows, self.fixed = model, rows, fixed
        multiplier = closed_form_multiplier(model, rows.columns) if profiled else None
        self.multiplier = None if multiplier in fixed else multiplier
        self.names = tuple(name for name in model.parameters if name not in fixed and name != self.multiplier)
        self.totals = totals_of(rows)
        self.failures = self.totals.failures
        self.surveys = [(self._survey(place), names) for place, (_, names) in enumerate(model.components)]
        self._units = {name: unit for name in self.names if (unit := self._unit(name))}

    def _survey(self, place: int) -> Survey:
        part, names = self.model.components[place]

        def every(row: Observations) -> Array:
            return row.failed * 1.0

        def own(row: Observations) -> Array:
            cause = UNKNOWN_CAUSE if row.cause is None else row.cause
            return row.failed * jnp.where(cause == UNKNOWN_CAUSE, 1 / len(self.model.causes), 1.0 * (cause == place))

        failing = own if self.model.causes else every
        return Survey(part, self.rows, failing, every if any(names[n] == n for n in part.neutral) else failing)

    def _unit(self, name: str) -> Callable[[Params], Numeric] | None:
        """What a parameter is measured against, given the others: a factor if it is real, a log factor if positive."""
        survey, names = next(each for each in self.surveys if name in each[1].values())
        own, traits = next(own for own in names if names[own] == name), survey.model.lifetime.traits
        record = self.model.records[name]
        if record.unit == "per_stress":
            span = survey.contrasts[0].span
            return lambda _: 1 / span
        if not (traits.powers.get(own, (0, {}))[1] if record.is_positive else record.unit in ("time", "rate")):
            return None
        survey.longest_age(survey.model.neutral)  # its passes over the rows belong outside any loop

        def unit(params: Params) -> Numeric:
            values = {own: params[name] for own, name in names.items() if name in params}
            age = survey.longest_age(values)
            if record.is_positive:
                return traits.time_power(own, values) * jnp.log(age)
            return age if record.unit == "time" else 1 / age

        return unit

    def params(self, position: Sequence[Numeric]) -> dict[str, Numeric]:
        """The parameters at a position, with 1 for a profiled multiplier."""
        values = {**self.fixed, **({self.multiplier: 1.0} if self.multiplier else {})}
        coordinates, records = dict(zip(self.names, position, strict=True)), self.model.records
        # A unit depends only on parameters that come before it in this order.
        for name in sorted(
            self.names, key=lambda n: (records[n].role != "stress", n in self._units, records[n].is_positive)
        ):
            x, unit = coordinates[name], self._units.get(name)
            if unit is not None:
                x = x + unit(values) if records[name].is_positive else x * unit(values)
            values[name] = records[name].from_real(x)
        return values

    def position(self, params: Params) -> list[Array]:
        def coordinate(name: str) -> Array:
            record, unit = self.model.records[name], self._units.get(name)
            x = jnp.asarray(record.to_real(params[name]), float)
            return x if unit is None else x - unit(params) if record.is_positive else x / unit(params)

        return list(map(coordinate, self.names))

    @property
    def shapes(self) -> list[int]:
        """The coordinates of lifetime parameters that have no unit."""
        records = map(self.model.records.__getitem__, self.names)
        return [
            i for i, r in enumerate(records) if (r.role, r.unit) == ("lifetime", "none") and r.name not in self._units
        ]

    @property
    def has_limits(self) -> bool:
        """Whether a family has three parameters or more, and so simpler families as its limits."""
        return any(len(part.lifetime.parameters) > 2 for part, _ in self.model.components)

    @property
    def stresses(self) -> list[int]:
        """The coordinates of the laws' parameters."""
        return [i for i, name in enumerate(self.names) if name in self.model.neutral]

    def start(self, near: list[Array] | None = None) -> list[Array]:
        """A starting point from the data alone, or with the stress as at the position `near`.

        A parameter that causes share starts at their mean.
        """
        given = self.fixed if near is None else {n: x for n, x in self.params(near).items() if n in self.model.neutral}
        guesses: dict[str, list[Numeric]] = {name: [] for name in self.model.parameters}
        for survey, names in self.surveys:
            known = {own: given[name] for own, name in names.items() if name in given}
            stress = survey.law_start(self.totals.first_change)
            stress = survey.inside_support(stress | known, [own for own in stress if own not in known])
            lifetime = survey.model.lifetime
            life = dict(zip(lifetime.parameters, lifetime.starting_values(survey.sketch(stress)), strict=True))
            for own, value in (life | stress).items():
                guesses[names[own]].append(value)

        def mean(name: str, values: list[Numeric]) -> Numeric:
            record = self.model.records[name]
            return values[0] if len(values) == 1 else record.from_real(sum(map(record.to_real, values)) / len(values))

        return self.position({name: mean(name, values) for name, values in guesses.items()})

    @functools.cached_property
    def verdict(self) -> Array:
        """The code of the status that the counts alone settle; "converged" where they settle nothing."""
        codes = [self.totals.verdict]
        if self.names or self.multiplier:
            codes.append(jnp.where(self.failures == 0, Status.NO_FAILURES.code, 0))
        for place, (survey, names) in enumerate(self.surveys):
            part = survey.model
            if any(own != name and name in self.names for own, name in names.items()):
                known = over_rows(functools.partial(_failures_of, place), self.rows)
                absent = jnp.where(survey.failures == 0, Status.RIDGE.code, Status.UNIDENTIFIED.code)
                codes.append(jnp.where(known == 0, absent, 0))
            extents = [each for own, each in zip(part.neutral, survey.extents, strict=True) if names[own] in self.names]
            if part.law and extents:
                anchored = any(names[own] in self.fixed for own in part.scales)
                records = [record for record in part.law.records if names[record.name] in self.names]
                codes.append(verdict(Coverage(records, extents, survey.stepped, anchored)))
        return functools.reduce(lambda later, code: jnp.where(code == 0, later, code), reversed(codes))

    @property
    def least_at_low_stress(self) -> LowStress:
        """The least that any free parameter of a law has to go by at the lower stress. Infinite if there is none."""
        least = LowStress(jnp.asarray(math.inf), jnp.asarray(math.inf))
        for survey, names in self.surveys:
            for own, rates in zip(survey.model.neutral, survey.rates, strict=True):
                if names[own] in self.names:
                    least = LowStress(*map(jnp.minimum, least, (rates.failed_low, rates.exposure_low)))
        return least

    def evaluate(self, position: list[Array]) -> Taylor:
        """The sums of the rows' gains and losses with their derivatives, as pairs; their difference if not profiled."""

        def terms(row: Observations) -> Taylor:
            # Traced once, however many derivatives are taken.
            @jax.jit
            def of_row(point: list[Array]) -> Array | tuple[Array, Array]:
                gain, loss = row_terms(self.model, self.params(point), row)
                return (gain, loss) if self.multiplier else gain - loss

            return taylor(of_row, position)

        return over_rows(terms, self.rows)  # type: ignore[no-any-return]

    def objective(self, sums: Taylor) -> Taylor:
        """The log-likelihood, from `evaluate`."""
        if not self.multiplier:
            return sums
        profile = _profiled(sums, self.failures)
        return profile._replace(value=jnp.where(self.is_within(sums, LARGEST_MULTIPLIER), profile.value, jnp.nan))

    def is_within(self, sums: Taylor, factor: float) -> Array:
        """Whether the best multiplier, if there is one, lies within this factor of 1."""
        if not self.multiplier:
            return jnp.bool_(True)
        return (sums.value[1] * factor > self.failures) & (sums.value[1] < self.failures * factor)


@jax.jit
def _profiled(sums: Taylor, failures: Array) -> Taylor:
    """The log-likelihood at the best multiplier, from the sums of gains and losses at a multiplier of 1."""
    # Scaled to 1 first, because the sum of H can be too small to square.
    multiplier = failures / sums.value[1]
    relative = sums.map(lambda pair: (pair[0], pair[1] * (multiplier / failures)))
    profile = compose(lambda pair: pair[0] - failures * jnp.log(pair[1]), relative)
    return profile._replace(value=sums.value[0] + failures * (jnp.log(multiplier) - 1))


def _failures_of(cause: int, row: Observations) -> Array:
    return row.failed * (0.0 if row.cause is None else 1.0 * (row.cause == cause))
