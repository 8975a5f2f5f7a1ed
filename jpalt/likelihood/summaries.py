"""What the counts and times of one sample show before any search: its totals, and each cause's view of them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import Ragged, over_rows
from jpalt.base.arrays import Array, Numeric
from jpalt.model.base import LifeModel
from jpalt.model.laws import Extent
from jpalt.model.observations import UNKNOWN_CAUSE, Observations
from jpalt.model.parameters import ParameterRecord, Params

# The weight of a survivor, beside a failure's 1, in the typical level of a step. It counts only if nothing failed.
_WEIGHT_OF_SURVIVOR = 1e-9


class Totals(NamedTuple):
    """The failures, the ends of the sample in time, and its first change of stress."""

    failures: Array
    first_failure: Array
    last_time: Array
    first_change: Array
    early_failures: Array  # before the first change of their own history


def totals_of(rows: Ragged) -> Totals:
    def terms(row: Observations) -> Totals:
        failed = row.failed * 1.0
        has_units = row.units > 0
        change = row.stress.changes[0] if row.stress.changes else math.inf
        return Totals(
            failures=failed,
            first_failure=jnp.where(failed > 0, row.time, math.inf),
            last_time=jnp.where(has_units, row.time, 0.0),
            first_change=jnp.where(has_units, change, math.inf),
            early_failures=jnp.where(row.time > change, 0.0, failed),
        )

    combine = Totals._make(["add", "min", "max", "min", "add"])
    return over_rows(terms, rows, combine)  # type: ignore[no-any-return]


class Contrasts(NamedTuple):
    """Failures and time on test at a low and at a high stress. Each field has an entry for each parameter of a law.

    A factor contrasts its own level with use conditions. A slope contrasts the upper half of the levels that have
    failures with the lower half.
    """

    failed_low: Array
    time_low: Array
    failed_high: Array
    time_high: Array


class _Steps(NamedTuple):
    """One row's passage through its history. The steps are on the last axis."""

    features: Array  # with the law's parameters on the first axis
    start: Array
    spent: Array  # the time that each of the row's units spent in the step
    may_have_left: Array  # whether they left in this step, or were inspected across it


class CauseSummary:
    """One cause's view of a sample. A model without causes has one such view.

    Attributes:
        model: The cause's own model.
        names: The name in the whole model of each of its parameters.
        law_records: The parameters of its laws, under its own names. Those of the acceleration come first.
        failures: How many count as its own. Failures of unknown cause are split evenly.
        extents: The range of each of the law's features, as one `Extent` of vectors.
    """

    def __init__(self, whole: LifeModel, place: int, rows: Ragged) -> None:
        self.model, self.names = whole.components[place]
        self.rows = rows
        self._place = place
        self._cause_count = len(whole.causes)
        self.law_records: Sequence[ParameterRecord] = [record for law in self.model.laws for record in law.records]
        self._is_factor = np.array([record.is_positive for record in self.law_records], bool)
        self._shares_law = any(self.names[record.name] == record.name for record in self.law_records)
        # Each of these is a pass over the rows, which must be made here and not inside a later loop.
        self.failures = over_rows(self.own_failures, rows)
        self.extents, self._longest_spent = self._reach()
        self.contrasts: Contrasts = over_rows(self._contrasts, rows)
        self._typical_features = self._find_typical_features()

    def own_failures(self, row: Observations) -> Array:
        """How many of a row's failures count as this cause's."""
        if not self._cause_count:
            return row.failed * 1.0
        cause = UNKNOWN_CAUSE if row.cause is None else row.cause
        return row.failed * jnp.where(cause == UNKNOWN_CAUSE, 1 / self._cause_count, 1.0 * (cause == self._place))

    def known_failures(self) -> Array:
        """How many failures are known to be this cause's."""

        def terms(row: Observations) -> Array:
            return row.failed * (0.0 if row.cause is None else 1.0 * (row.cause == self._place))

        return over_rows(terms, self.rows)  # type: ignore[no-any-return]

    def _failures_for_law(self, row: Observations) -> Array:
        """A law that the causes share learns from every failure."""
        return row.failed * 1.0 if self._shares_law else self.own_failures(row)

    def _steps(self, row: Observations) -> _Steps:
        time = jnp.where(row.units > 0, row.time, 0.0)
        steps = self.model.history(row.stress).steps_until(time)
        features = [feature for law in self.model.laws for feature in law.features(steps.level)]
        has_begun = time > steps.start
        has_ended = time > steps.end
        was_there = ~has_ended if row.since is None else ~has_ended | (row.since < steps.end)
        return _Steps(
            features=jnp.stack(features) if features else jnp.zeros((0, 1)),
            start=steps.start,
            spent=jnp.where(has_begun, jnp.where(has_ended, steps.end, time) - steps.start, 0.0),
            may_have_left=has_begun & was_there,
        )

    def _reach(self) -> tuple[Extent, Array]:
        """The extent of the law's features, and the longest time that a unit spent in each step."""

        def terms(row: Observations) -> tuple[Extent, Array]:
            steps = self._steps(row)
            may_have_failed = steps.may_have_left & (self._failures_for_law(row) > 0)
            extent = Extent(
                least_failing=jnp.where(may_have_failed, steps.features, math.inf),
                most_failing=jnp.where(may_have_failed, steps.features, -math.inf),
                least=jnp.where(steps.spent > 0, steps.features, math.inf),
                most=jnp.where(steps.spent > 0, steps.features, -math.inf),
            )
            return extent, steps.spent

        combine = Extent._make(["min", "max", "min", "max"])
        by_step, longest_spent = over_rows(terms, self.rows, (combine, "max"))
        extents = Extent(
            least_failing=by_step.least_failing.min(axis=1),
            most_failing=by_step.most_failing.max(axis=1),
            least=by_step.least.min(axis=1),
            most=by_step.most.max(axis=1),
        )
        return extents, longest_spent

    def _contrasts(self, row: Observations) -> Contrasts:
        steps = self._steps(row)
        # A hazard that rises with age would pass for acceleration, so a step counts only for as long as all before it.
        window = jnp.where(steps.start > 0, steps.start, math.inf)
        overstays = steps.spent > window
        failed = jnp.where(steps.may_have_left & ~overstays, self._failures_for_law(row), 0.0)
        time_on_test = row.units * jnp.where(overstays, window, steps.spent)

        lowest = self.extents.least_failing[:, None]
        highest = self.extents.most_failing[:, None]
        middle = (lowest + highest) / 2
        is_factor = self._is_factor[:, None]
        is_at_use = jnp.all((steps.features == 0) | ~is_factor, axis=0)
        is_low = jnp.where(is_factor, is_at_use, (steps.features >= lowest) & (steps.features <= middle))
        is_high = jnp.where(is_factor, steps.features == 1, (steps.features >= middle) & (steps.features <= highest))
        return Contrasts(
            failed_low=jnp.where(is_low, failed, 0.0).sum(axis=1),
            time_low=jnp.where(is_low, time_on_test, 0.0).sum(axis=1),
            failed_high=jnp.where(is_high, failed, 0.0).sum(axis=1),
            time_high=jnp.where(is_high, time_on_test, 0.0).sum(axis=1),
        )

    @property
    def spans(self) -> Array:
        """The range of each feature over the whole test, which is the scale of its parameter. A factor has 1."""
        span = jnp.where(self.extents.most > self.extents.least, self.extents.most - self.extents.least, 0.0)
        span = jnp.where(span > 0, span, jnp.abs(self.extents.most))
        return jnp.where(self._is_factor | ~(span > 0), 1.0, span)

    def over_failures(self, function: Callable[[Sequence[Numeric]], Array], places: Sequence[int]) -> Array:
        """The sum of a function of some features, over each row and step in which a unit may have failed."""

        def terms(row: Observations) -> Array:
            steps = self._steps(row)
            may_have_failed = steps.may_have_left & (self._failures_for_law(row) > 0)
            by_step = jax.vmap(function, out_axes=-1)([steps.features[place] for place in places])
            return jnp.where(may_have_failed, by_step, 0.0).sum(axis=-1)

        return over_rows(terms, self.rows)  # type: ignore[no-any-return]

    def _find_typical_features(self) -> Sequence[Array]:
        """For each feature that speeds up time, its mean over the failures in each step."""
        if self.model.effect != "time":
            return []
        if not self.model.has_levels:
            # Levels without values are the same in every row.
            history = self.model.law.history(self.rows.columns.stress)
            return self.model.law.features(history.steps_until(math.inf).level)  # type: ignore[no-any-return]

        def terms(row: Observations) -> tuple[Array, Array]:
            weight = self._failures_for_law(row) + _WEIGHT_OF_SURVIVOR * row.censored
            return weight, jnp.where(weight > 0, weight * self._steps(row).features, 0.0)

        weight, weighted = over_rows(terms, self.rows)
        return list(weighted / weight)[: len(self.model.law.records)]

    def longest_age(self, params: Params) -> Array:
        """About the greatest age that a unit reached, as a smooth function of the law's parameters."""
        if not self._typical_features:
            return self._longest_spent.sum()
        pairs = zip(self.model.law.records, self._typical_features, strict=True)
        log_factors = functools.reduce(jnp.add, [record.to_real(params[record.name]) * x for record, x in pairs])
        return jnp.sum(self._longest_spent * jnp.exp(log_factors))

    def oldest(self, params: Params) -> Array:
        """Exactly the greatest age that a unit reached."""

        def age(row: Observations) -> Array:
            return jnp.where(row.units > 0, self.model.age(params, row.time, row.stress), 0.0)

        return over_rows(age, self.rows, "max")  # type: ignore[no-any-return]

    def own(self, params: Params) -> dict[str, Numeric]:
        """Those of the whole model's parameters that are this cause's, under its own names."""
        return {own: params[name] for own, name in self.names.items() if name in params}
