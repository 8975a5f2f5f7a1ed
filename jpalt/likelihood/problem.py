"""One sample as a maximisation: its coordinates, its objective, its start, and whether to search it at all."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jpalt.backend import Ragged
from jpalt.base.arrays import Array, Numeric
from jpalt.likelihood.coordinates import Coordinates
from jpalt.likelihood.objective import Objective
from jpalt.likelihood.starting_values import starting_position
from jpalt.likelihood.summaries import CauseSummary, totals_of
from jpalt.likelihood.terms import closed_form_multiplier
from jpalt.model.base import LifeModel
from jpalt.model.laws import Coverage, Extent, Law, verdict
from jpalt.model.parameters import Params
from jpalt.model.status import Status


class LowStress(NamedTuple):
    failures: Array
    time_on_test: Array


class Problem:
    """What any search needs to know of one sample.

    Args:
        model: The whole model.
        rows: The sample.
        fixed: The known parameters.
        profiled: Whether a multiplier of the cumulative hazard is set to its best value, and has no coordinate.

    Attributes:
        multiplier: The name of the parameter that is profiled, if any.
        names: The parameters that the coordinates stand for: neither fixed, nor the profiled multiplier.
        scale: The size of the log-likelihood, against which its rounding is judged.
        at_low_stress: The least that any free parameter of a law has to go by there. Infinite if there is none.
        verdict: The code of the status that the counts alone settle; "converged" where they settle nothing.
    """

    def __init__(self, model: LifeModel, rows: Ragged, fixed: Params, profiled: bool = True) -> None:
        self.model = model
        self.rows = rows
        self.fixed = fixed
        multiplier = closed_form_multiplier(model, rows.columns) if profiled else None
        self.multiplier = None if multiplier in fixed else multiplier
        self.totals = totals_of(rows)
        self.failures = self.totals.failures
        self.scale = self.failures + 1
        self.is_stepped = bool(rows.columns.stress.changes)
        self._causes = [CauseSummary(model, place, rows) for place in range(len(model.components))]
        given = {**fixed, self.multiplier: 1.0} if self.multiplier else fixed
        self.coordinates = Coordinates(model, self._causes, given)
        self.names = self.coordinates.names
        self.objective = Objective(model, rows, self.coordinates, self.failures, is_profiled=bool(self.multiplier))
        self.at_low_stress = self._least_at_low_stress()
        self.verdict = self._first_verdict()

    def params(self, position: Iterable[Numeric]) -> dict[str, Numeric]:
        """The parameters at a position, with 1 for a profiled multiplier."""
        return self.coordinates.params(position)

    def position(self, params: Params) -> Array:
        return self.coordinates.position(params)

    def start(self, stress_as_at: Array | None = None) -> Array:
        """A starting position from the data alone, or with the laws' parameters taken from another position."""
        known = dict(self.fixed)
        if stress_as_at is not None:
            known |= {name: value for name, value in self.params(stress_as_at).items() if name in self.model.neutral}
        return starting_position(self.model, self._causes, self.totals, self.coordinates, known)

    def _free_in_law(self, cause: CauseSummary) -> list[int]:
        """The places, among the parameters of a cause's law, of those that are estimated."""
        return [place for place, record in enumerate(cause.law_records) if cause.names[record.name] in self.names]

    def _least_at_low_stress(self) -> LowStress:
        least = LowStress(failures=jnp.asarray(math.inf), time_on_test=jnp.asarray(math.inf))
        for cause in self._causes:
            if places := self._free_in_law(cause):
                is_free = np.isin(range(len(cause.law_records)), places)
                failures = jnp.where(is_free, cause.contrasts.failed_low, math.inf).min()
                time_on_test = jnp.where(is_free, cause.contrasts.time_low, math.inf).min()
                least = LowStress(jnp.minimum(least.failures, failures), jnp.minimum(least.time_on_test, time_on_test))
        return least

    def _first_verdict(self) -> Array:
        """Of the reasons why there can be no estimate, the first that holds."""
        codes = [
            _code_if(self.totals.last_time == math.inf, Status.NEVER_ENDED),
            _code_if(self.totals.first_failure == 0, Status.UNDERFLOW),
        ]
        if self.names or self.multiplier:
            codes.append(_code_if(self.failures == 0, Status.NO_FAILURES))
        for cause in self._causes:
            if any(own != name and name in self.names for own, name in cause.names.items()):
                codes.append(_verdict_on_cause(cause))
            for law in cause.model.laws:
                free = self._free_in_law(cause)
                if places := [place for place in free if cause.law_records[place] in law.records]:
                    codes.append(self._verdict_on_law(cause, law, places))
        return functools.reduce(lambda code, later: jnp.where(code == Status.CONVERGED.code, later, code), codes)

    def _verdict_on_law(self, cause: CauseSummary, law: Law, places: list[int]) -> Array:
        extents = [Extent._make(each) for each in zip(*cause.extents, strict=True)]
        over_failures = functools.partial(cause.over_failures, places=places)
        coverage = Coverage(
            records=[cause.law_records[place] for place in places],
            extents=[extents[place] for place in places],
            stepped=self.is_stepped,
            anchored=any(cause.names[own] in self.fixed for own in cause.model.anchors(law)),
            over_failures=None if law.is_categorical else over_failures,
        )
        return verdict(coverage)


def _code_if(condition: Array, status: Status) -> Array:
    return jnp.where(condition, status.code, Status.CONVERGED.code)


def _verdict_on_cause(cause: CauseSummary) -> Array:
    """A cause with parameters of its own needs a failure that is known to be its own.

    If no failure can have been, its life goes to infinity. If some are of unknown cause, it could be anything.
    """
    code = jnp.where(cause.failures == 0, Status.RIDGE.code, Status.UNIDENTIFIED.code)
    return jnp.where(cause.known_failures() == 0, code, Status.CONVERGED.code)
