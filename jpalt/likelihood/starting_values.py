"""What the counts and times of one sample tell before any search: where to start, and whether to start at all."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jpalt.backend import Ragged, over_rows
from jpalt.base.arrays import Array, Condition, Numeric
from jpalt.model.laws import Contrast, Extent
from jpalt.model.lifetime import Sketch
from jpalt.model.model import Model
from jpalt.model.observations import Observations
from jpalt.model.parameters import Params
from jpalt.model.status import Status


class Totals(NamedTuple):
    """The failures, the ends of the sample in time, and its first step."""

    failures: Array
    first_failure: Array
    last_time: Array
    first_change: Array
    early_failures: Array

    @property
    def verdict(self) -> Array:
        """The code of the status of a simulated test that float64 could not hold; otherwise "converged"."""
        code = jnp.where(self.first_failure == 0, Status.UNDERFLOW.code, Status.CONVERGED.code)
        return jnp.where(self.last_time == math.inf, Status.NEVER_ENDED.code, code)


def totals_of(rows: Ragged) -> Totals:
    def terms(row: Observations) -> Totals:
        failed, live, change = row.failed * 1.0, row.units > 0, (*row.stress.changes, math.inf)[0]
        early = jnp.where(row.time > change, 0.0, failed)
        firsts = jnp.where(failed > 0, row.time, math.inf), jnp.where(live, change, math.inf)
        return Totals(failed, firsts[0], jnp.where(live, row.time, 0.0), firsts[1], early)

    return over_rows(terms, rows, Totals._make(["add", "min", "max", "min", "add"]))  # type: ignore[no-any-return]


class Rates(NamedTuple):
    """Failures and time on test in the two groups of a `Contrast`."""

    failed_low: Array
    exposure_low: Array
    failed_high: Array
    exposure_high: Array


class Survey:
    """One cause's view of a sample.

    Args:
        failing: How many of a row's failures count as this cause's.
        pooled: The same for its law, which sees every failure if the causes share it.
    """

    def __init__(
        self,
        model: Model,
        rows: Ragged,
        failing: Callable[[Observations], Array],
        pooled: Callable[[Observations], Array],
    ) -> None:
        self.model, self.rows, self._failing, self._pooled = model, rows, failing, pooled
        self.failures = over_rows(failing, rows)
        self.stepped = bool(rows.columns.stress.changes)
        self.extents, self._longest_spent = self._reach()
        self.contrasts: list[Contrast] = model.law.contrasts(self.extents) if model.law else []
        self.rates: list[Rates] = over_rows(self._rates, rows) if model.law else []

    def _steps(self, row: Observations) -> list[tuple[Numeric, Array, Array]]:
        """For each step: its level, the time that a unit of the row spent in it, and whether it may have left then."""
        stress, law = row.stress, self.model.law
        time = jnp.where(row.units > 0, row.time, 0.0)
        since = time if row.since is None else row.since
        begun = [time > start for start in (0.0, *stress.changes)]
        # Not past the next change, or inspected across it.
        left = [
            now & (~later if row.since is None else ~later | (since < end))
            for now, later, end in zip(begun, begun[1:], stress.changes, strict=False)
        ]
        left.append(begun[-1])
        levels = law.levels_of(stress) if law else [0.0] * len(left)
        return list(zip(levels, stress.spent(time), left, strict=True))

    def _reach(self) -> tuple[list[Extent], list[Array]]:
        """The extent of each of the law's features, and the longest time spent in each step."""
        law, steps = self.model.law, 1 + len(self.rows.columns.stress.changes)

        def of_step(failing: Array, level: Numeric, spent: Array, left: Array) -> tuple[list[Extent], Array]:
            flags = [(flag, end) for flag in (left & failing, spent > 0) for end in (math.inf, -math.inf)]
            features = law.features(level) if law else []
            return [Extent(*(jnp.where(flag, x, end) for flag, end in flags)) for x in features], spent

        def terms(row: Observations) -> list[tuple[list[Extent], Array]]:
            return [of_step(self._pooled(row) > 0, *step) for step in self._steps(row)]

        def joined(one: Extent, other: Extent) -> Extent:
            return Extent(*(of(a, b) for of, a, b in zip((jnp.minimum, jnp.maximum) * 2, one, other, strict=True)))

        hows = [Extent._make(["min", "max"] * 2)] * len(law.records if law else ()), "max"
        by_step, longest = zip(*over_rows(terms, self.rows, [hows] * steps), strict=True)
        return [functools.reduce(joined, each) for each in zip(*by_step, strict=True)], list(longest)

    def _rates(self, row: Observations) -> list[Rates]:
        steps, units = self._steps(row), row.units
        # A hazard that rises with age would pass for acceleration, so a step counts only for as long as all before it.
        windows = [jnp.where(change > 0, change, math.inf) for change in row.stress.changes]
        counted = [steps[0]]
        for (level, spent, left), window in zip(steps[1:], windows, strict=True):
            counted.append((level, jnp.where(spent > window, window, spent), left & (spent <= window)))

        def group(is_member: Callable[[Numeric], Condition]) -> list[Array]:
            failed, exposure = jnp.zeros(()), jnp.zeros(())
            for level, spent, left in counted:
                failed += jnp.where(is_member(level) & left, self._pooled(row), 0.0)
                exposure += jnp.where(is_member(level), units * spent, 0.0)
            return [failed, exposure]

        return [Rates(*group(each.is_low), *group(each.is_high)) for each in self.contrasts]

    def law_start(self, first_change: Array) -> dict[str, Numeric]:
        """The law's parameters from the jump in the failure rate, drawn towards no effect."""
        share, values = jnp.where((first_change > 0) & (first_change < math.inf), 0.5, 0.8), dict[str, Numeric]()
        records = self.model.law.records if self.model.law else ()
        for record, contrast, rates in zip(records, self.contrasts, self.rates, strict=True):
            ratio = (rates.failed_high + 0.5) * rates.exposure_low / ((rates.failed_low + 0.5) * rates.exposure_high)
            slope = jnp.log(ratio) / contrast.distance
            values[record.name] = record.from_real(share * jnp.where(jnp.abs(slope) < math.inf, slope, 0.0))
        return values

    @functools.cached_property
    def _longest(self) -> list[tuple[Array, Sequence[Numeric]]]:
        """For each step, the longest time spent in it, and the features that are typical of it."""
        law = self.model.law if self.model.effect == "time" else None

        def weighted(row: Observations) -> list[list[Array]]:
            failed = self._pooled(row) + 1e-9 * row.censored
            features = [law.features(level) if law else [] for level, _, _ in self._steps(row)]
            return [[failed, *(jnp.where(failed > 0, failed * x, 0.0) for x in each)] for each in features]

        longest = self._longest_spent
        if not self.model.has_levels:
            return [(each, law.features(float(step)) if law else []) for step, each in enumerate(longest)]
        sums = over_rows(weighted, self.rows)
        return [(each, [x / total for x in rest]) for each, (total, *rest) in zip(longest, sums, strict=True)]

    def longest_age(self, params: Params) -> Array | float:
        """About the greatest age that a unit reached, as a smooth function of the law's parameters."""
        records = self.model.law.records if self.model.effect == "time" and self.model.law else ()
        return sum(
            spent * jnp.exp(sum((r.to_real(params[r.name]) * x for r, x in zip(records, features, strict=True)), 0.0))
            for spent, features in self._longest
        )

    def oldest(self, params: Params) -> Array:
        """Exactly the greatest age that a unit reached."""

        def age(row: Observations) -> Array:
            return jnp.where(row.units > 0, self.model.age(params, row.time, row.stress), 0.0)

        return over_rows(age, self.rows, "max")

    def inside_support(self, values: dict[str, Numeric], free: list[str]) -> dict[str, Numeric]:
        """The law's parameters, lowered until no unit is older than the lifetime allows."""
        end, records = self.model.lifetime.support[1], self.model.law.records if self.model.law else ()
        if end == math.inf or self.model.effect != "time" or not free:
            return values

        def lowered(by: Numeric) -> dict[str, Numeric]:
            pairs = zip(records, self.contrasts, strict=True)
            return values | {
                r.name: r.from_real(r.to_real(values[r.name]) - by / c.span) for r, c in pairs if r.name in free
            }

        return lowered(
            lax.while_loop(lambda by: (self.oldest(lowered(by)) >= end) & (by < 20), lambda by: by + 0.25, 0.0)
        )

    def sketch(self, params: Params) -> Sketch:
        """What the family's starting values may know. Each pass is apart, so that one not read costs nothing."""
        model, unit, failures = self.model, self.longest_age(params), jnp.maximum(self.failures, 0.5)

        def exposure(row: Observations) -> Array:
            return jnp.where(row.units > 0, row.units * model.exposure(params, row.time, row.stress), 0.0)

        def mean(summands: Callable[[Numeric], list[Numeric]]) -> list[Array]:
            def terms(row: Observations) -> list[Array]:
                failed, time = self._failing(row), row.time if row.since is None else (row.since + row.time) / 2
                age = model.age(params, time, row.stress) * (1 / unit)
                return [jnp.where(failed > 0, failed * each, 0.0) for each in summands(age)]

            return [total / failures for total in over_rows(terms, self.rows)]

        last, (inverse,) = self.oldest(params), mean(lambda age: [1 / age])
        log, square = mean(lambda age: [jnp.log(age), jnp.log(age) ** 2])
        # The last time counts as one more deviation, which gives a lone failure a spread.
        variance = square - log**2 + (log - jnp.log(last / unit)) ** 2 / failures
        spread = jnp.where(variance > 1e-24, jnp.sqrt(variance), 1.0)
        harmonic = jnp.where(inverse > 0, unit / inverse, last)
        return Sketch(last, over_rows(exposure, self.rows) / failures, harmonic, unit * jnp.exp(log), spread)
