"""How well a model fits: its residuals, and its distances from a nonparametric estimate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from jpalt.backend import batched, joined
from jpalt.base.arrays import Array, NumberOrArray
from jpalt.base.errors import InputError, as_whole, unknown
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.inference import distances
from jpalt.inference.distances import KOLMOGOROV_SMIRNOV, LABELS
from jpalt.inference.estimates import Estimates
from jpalt.inference.nonparametric import arm_name, is_inspected, rows_at, turnbull_table
from jpalt.inference.resampling import Resampler
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.observations import Observations, flat_batch, observations_of
from jpalt.model.parameters import Params
from jpalt.model.plan.from_data import are_arms, histories_of
from jpalt.model.stress import Stress
from jpalt.simulation.simulate import Seed

# Counts at inspections often give equal distances, and rounding must not break such a tie.
_TIE = 1e-7
_MOST_ARMS = 64


def _cumulative_hazard(model: LifeModel, params: Params, time: Array, stress: Stress) -> Array:
    return model.cumulative_hazard(params, time, stress=stress)


def hazards_by(model: LifeModel, params: Params, time: float | np.ndarray, stress: Stress) -> np.ndarray:
    """H(time), for arguments that broadcast together. Every point is a sample, so all shapes share one kernel."""
    shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves((params, time, stress))))
    if not math.prod(shape):
        return np.zeros(shape)
    points = jax.tree.map(lambda leaf: flat_batch(np.asarray(leaf, float), shape), (dict(params), time, stress))
    hazards = batched(_cumulative_hazard, model)(*points)
    return np.where(np.asarray(time) > 0, np.broadcast_to(hazards, math.prod(shape)).reshape(shape), 0.0)


def _flat_rows(fits: Estimates) -> Observations[np.ndarray]:
    """The columns as (samples, rows)."""
    width = fits.data.time.shape[-1]
    rows = fits.data.observations._replace(stress=observations_of(fits.model, fits.data).stress)
    return jax.tree.map(lambda column: column.reshape(-1, width), rows)


def _hazards_at(fits: Estimates, rows: Observations[np.ndarray], time: np.ndarray) -> np.ndarray:
    """The fitted cumulative hazard at a time of each row; 0 in padding, and NaN without an estimate."""
    params = {name: value[:, None] for name, value in fits.params.items()}
    hazards = hazards_by(fits.model, params, np.where(rows.failed + rows.censored > 0, time, 0.0), rows.stress)
    return np.where(fits.converged[:, None], hazards, np.nan)


def residuals(fits: Estimates) -> np.ndarray:
    """The fitted H(t) of each row, as (samples, rows): unit exponential under the model, whatever the stress.

    Under competing risks it is that of all causes together, and for an inspected row that of the interval's end.
    """
    rows = _flat_rows(fits)
    return _hazards_at(fits, rows, rows.time)


def distances_of(
    fits: Estimates, statistics: Sequence[str], arms: Sequence[Stress] = (), replayed: bool = False
) -> np.ndarray:
    """Each distance of the whole test, and then of each arm alone: (samples, statistics, 1 + arms).

    `replayed` says that the samples were run to one plan.
    """
    rows = _flat_rows(fits)
    hazards = _hazards_at(fits, rows, rows.time)
    found = [_distances(fits, hazards, rows, statistics, replayed)]
    for history in arms:
        in_arm = _runs_under(rows, history)
        columns = (slice(None), np.flatnonzero(in_arm.any(0)))
        own = rows._replace(failed=rows.failed * in_arm, censored=rows.censored * in_arm)
        found.append(_distances(fits, hazards[columns], rows_at(own, columns), statistics, replayed))
    return np.where(fits.converged[:, None, None], np.stack(found, -1), np.nan)


def _distances(
    fits: Estimates, hazards: np.ndarray, rows: Observations[np.ndarray], statistics: Sequence[str], replayed: bool
) -> np.ndarray:
    """Between the fitted survival and a nonparametric estimate, wherever that is determined: (samples, statistics).

    Exact times are pooled as residuals, whose Kaplan-Meier estimate is held against exp(-u). Inspections at several
    levels would overlap as residuals and say little, so each arm keeps its own Turnbull estimate. They have only a
    largest gap, which `statistics_for` has seen to.
    """
    if rows.since is None or not (replayed or is_inspected(rows)):
        steps = distances.steps_of(hazards, hazards, rows)
        return np.stack([distances.OF_EXACT_TIMES[statistic](steps) for statistic in statistics], -1)
    if replayed:
        return _replayed_gap(hazards, rows)[:, None]
    as_hazards = rows._replace(time=hazards, since=_hazards_at(fits, rows, rows.since))
    gaps = np.zeros((len(hazards), 1))
    for sample in np.flatnonzero(fits.converged).tolist():
        gaps[sample] = _turnbull_gap(rows_at(as_hazards, sample))
    return gaps


def statistics_for(data: Data) -> list[str]:
    """The distances that some data have. An integral needs the estimate between inspections, where there is none."""
    may_inspect = data.plan is not None and any(getattr(arm.scheme, "inspected", False) for arm in data.plan.arms)
    return [KOLMOGOROV_SMIRNOV] if may_inspect or is_inspected(data.observations) else list(LABELS)


def _runs_under(rows: Observations[np.ndarray], history: Stress) -> np.ndarray:
    """Which rows have this history."""
    pairs = zip(jax.tree.leaves(rows.stress), jax.tree.leaves(history), strict=True)
    return np.asarray(np.all([column == value for column, value in pairs], 0))


def _designed_arms(fits: Estimates, rows: Observations[np.ndarray]) -> list[Stress]:
    """The histories of a test with several arms, if every sample has just these. Otherwise there are none."""
    if not rows.stress.shape:
        return []
    first = rows_at(rows, 0)
    histories, _ = histories_of(first)
    if not 1 < len(histories) <= _MOST_ARMS or not (fits.data.plan or are_arms(histories, first)):
        return []
    units = _units_by_part(rows.failed + rows.censored, rows, histories)
    return histories if units.all() and (units[:, 1:].sum(1) == units[:, 0]).all() else []


def _units_by_part(counts: np.ndarray, rows: Observations[np.ndarray], arms: Sequence[Stress]) -> np.ndarray:
    """The sum of some counts over the whole test, and then over each arm: (samples, 1 + arms)."""
    return np.stack([counts.sum(-1), *(counts.sum(-1, where=_runs_under(rows, history)) for history in arms)], -1)


def _replayed_gap(hazards: np.ndarray, rows: Observations[np.ndarray]) -> np.ndarray:
    """For tests run to one plan, whose intervals do not overlap. Turnbull's estimate is then the product-limit one."""
    first = rows_at(rows, 0)
    # A row that is empty in the first test still belongs to its arm in the others.
    place = histories_of(first._replace(failed=np.ones_like(first.failed)))[1] if first.stress.shape else 0
    gaps = []
    for in_arm in _each_arm(place, first):
        arm = rows_at(rows, (slice(None), in_arm))
        steps = distances.steps_of(hazards[:, in_arm], arm.time, arm)
        gaps.append(distances.largest_gap_at_inspections(steps) if is_inspected(arm) else distances.largest_gap(steps))
    return np.max(gaps, 0)


def _each_arm(place: int | np.ndarray, rows: Observations[np.ndarray]) -> list[np.ndarray]:
    """A mask of the rows of each arm."""
    return [np.broadcast_to(place == arm, rows.time.shape) for arm in np.unique(place)]


def _turnbull_gap(rows: Observations[np.ndarray]) -> float:
    """For one sample whose times are cumulative hazards."""
    place: int | np.ndarray = 0
    if rows.stress.shape:
        histories, by_history = histories_of(rows)
        place = by_history if histories and are_arms(histories, rows) else 0
    gaps = []
    for in_arm in _each_arm(place, rows):
        arm = rows_at(rows, in_arm & (rows.failed + rows.censored > 0))
        assert arm.since is not None
        estimate = turnbull_table(arm)
        survival = np.append(1.0, estimate["survival"])
        ends = np.concatenate([arm.time, arm.since[arm.failed > 0]])
        falls_passed = np.searchsorted(estimate["time"], ends, "right")
        # Within an interval in which it falls, the estimate is not determined.
        is_determined = ends <= np.append(estimate["since"], math.inf)[falls_passed]
        gaps.append(abs(survival[falls_passed] - np.exp(-ends))[is_determined])
        gaps.append(abs(survival[:-1] - np.exp(-estimate["since"])))
    return float(np.concatenate(gaps).max(initial=0.0))


@dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit(Tabular):
    """A test of the fitted model by its distance from the Kaplan-Meier estimate, or from Turnbull's.

    Attributes:
        statistic: "kolmogorov_smirnov", "cramer_von_mises" or "anderson_darling".
        distance: Its value: the largest gap D, or the integral W^2 or A^2.
        p_value: From a parametric bootstrap that refits each resample. NaN if there is no plan to replay.
        classical_p_value: The large-sample limit, for complete samples of exact times. It ignores that the parameters
            were estimated, so it is too kind to the model.
        resamples: How many were drawn for each sample.
        missing: How many of them have no maximum. The p-value rests on the others.
        arms: For a test with several arms, the same test of each arm's units under the one fit, by the arm's name.
    """

    distance: NumberOrArray
    p_value: NumberOrArray
    classical_p_value: NumberOrArray
    resamples: int
    missing: NumberOrArray
    notes: tuple[str, ...]
    # Pickles of release 0.3.0 lack the fields below, and take these defaults.
    statistic: str = KOLMOGOROV_SMIRNOV
    _arms: tuple[tuple[str, GoodnessOfFit], ...] = ()
    # The size of a complete sample of exact times, and 0 for any other.
    _complete_units: NumberOrArray = 0

    @property
    def arms(self) -> dict[str, GoodnessOfFit]:
        return dict(self._arms)

    @cached_property
    def exact_p_value(self) -> NumberOrArray:
        """As `classical_p_value`, but from the Kolmogorov-Smirnov law at this sample size. NaN for other statistics."""
        units = self._complete_units if self.statistic == KOLMOGOROV_SMIRNOV else 0
        return unboxed(distances.exact_p_value(*np.broadcast_arrays(self.distance, units)))

    def _table(self) -> Table:
        return self._table_of([self])

    def _summary(self) -> Table:
        if np.ndim(self.distance) or not self._arms:
            return self._table()
        table = self._table_of([self, *self.arms.values()])
        return table._replace(columns={"arm": ["all", *self.arms], **table.columns})

    def _for_a_paper(self) -> list[Table]:
        return [self._summary()]

    def _table_of(self, tests: Sequence[GoodnessOfFit]) -> Table:
        names = ["distance", "p_value", "classical_p_value"]
        if self.statistic == KOLMOGOROV_SMIRNOV:
            names.append("exact_p_value")
        columns = {name: np.ravel([getattr(test, name) for test in tests]) for name in names}
        return Table(f"{LABELS[self.statistic]} test", columns, self.notes)


def goodness_of_fit(fits: Estimates, resamples: int, seed: Seed, statistic: str = KOLMOGOROV_SMIRNOV) -> GoodnessOfFit:
    """The test of each sample, with a bootstrap unless `resamples` is 0."""
    if statistic not in list(LABELS):
        raise unknown("statistic", statistic, LABELS)
    if statistic not in statistics_for(fits.data):
        raise InputError(
            f"The {LABELS[statistic]} statistic needs exact failure times, but this test is inspected, so its "
            f"survival is not determined between inspections. Use statistic={KOLMOGOROV_SMIRNOV!r}."
        )
    return goodness_by_statistic(fits, [statistic], resamples, seed, by_arm=True)[statistic]


def goodness_by_statistic(
    fits: Estimates, statistics: Sequence[str], resamples: int, seed: Seed, by_arm: bool = False
) -> dict[str, GoodnessOfFit]:
    """Several of the tests that `statistics_for` allows, from the same resamples."""
    resamples = as_whole("resamples", resamples, least=0)
    resampler = Resampler(fits, resamples, seed) if resamples else None
    rows = _flat_rows(fits)
    arms = _designed_arms(fits, rows) if by_arm else []
    observed = distances_of(fits, statistics, arms)
    notes = []
    if resampler and resampler.plan:
        p_value, missing = _bootstrap_p_value(resampler, observed, statistics, arms)
        without = f"{missing.sum():,} have no {fits.estimator.optimum}"
        notes.append(f"The p-value is from {resamples:,} refitted resamples; {without}.")
    else:
        if resampler:
            notes.append("There is no bootstrap p-value: it needs a plan to replay, and none is evident in the data.")
        resamples = 0
        p_value = np.full(observed.shape, math.nan)
        missing = np.zeros(len(observed), int)
    unseen = rows.censored if rows.since is None else rows.censored + rows.failed * (rows.since < rows.time)
    is_complete = _units_by_part(unseen, rows, arms) == 0
    units = np.where(is_complete, _units_by_part(rows.failed, rows, arms), 0)

    def shaped(flat: np.ndarray) -> NumberOrArray:
        return unboxed(flat.reshape(fits.data.batch_shape))

    def test_of(place: int, part: int) -> GoodnessOfFit:
        """By one statistic, of the whole test (part 0) or of an arm."""
        statistic = statistics[place]
        distance = observed[:, place, part]
        limit = distances.limiting_p_value(statistic, distance, units[:, part])
        own_arms = [] if part else arms
        return GoodnessOfFit(
            distance=shaped(distance),
            p_value=shaped(p_value[:, place, part]),
            classical_p_value=shaped(np.where(is_complete[:, part], limit, np.nan)),
            resamples=resamples,
            missing=shaped(missing),
            notes=(*notes, _classical_note(statistic)),
            statistic=statistic,
            _arms=tuple((arm_name(history), test_of(place, arm)) for arm, history in enumerate(own_arms, 1)),
            _complete_units=shaped(units[:, part]),
        )

    return {statistic: test_of(place, 0) for place, statistic in enumerate(statistics)}


def _classical_note(statistic: str) -> str:
    note = (
        "The classical p-value is the large-sample limit. It ignores that the parameters were estimated, and needs a "
        "complete sample."
    )
    if statistic == KOLMOGOROV_SMIRNOV:
        note += " The exact one does the same, but is for this sample size."
    return note


def _bootstrap_p_value(
    resampler: Resampler, observed: np.ndarray, statistics: Sequence[str], arms: Sequence[Stress]
) -> tuple[np.ndarray, np.ndarray]:
    """The p-value of each of `distances_of`, and how many of each sample's resamples have no estimate."""
    resamples = resampler.resamples

    def measure(numbers: slice) -> np.ndarray:
        return distances_of(resampler.refit(numbers), statistics, arms, replayed=True)

    def tally(group: slice) -> tuple[np.ndarray, np.ndarray]:
        drawn = resampler.gather(group, measure).reshape(-1, resamples, *observed.shape[1:])
        measured = (~np.isnan(drawn)).sum(1)
        as_far = (drawn >= observed[group, None] - _TIE).sum(1)
        return np.where(measured > 0, (1 + as_far) / (1 + measured), np.nan), resamples - measured[:, 0, 0]

    return joined(resampler.by_group(tally))
