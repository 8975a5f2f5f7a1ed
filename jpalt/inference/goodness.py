"""How well a model fits: its residuals, and its Kolmogorov-Smirnov distance from a nonparametric estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass

import jax
import numpy as np

from jpalt.backend import batched, joined
from jpalt.base.arrays import Array, NumberOrArray
from jpalt.base.errors import as_whole
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.inference.estimates import Estimates
from jpalt.inference.nonparametric import is_inspected, product_limit, rows_at, turnbull_table
from jpalt.inference.resampling import Resampler
from jpalt.model.base import LifeModel
from jpalt.model.observations import Observations, flat_batch, observations_of
from jpalt.model.parameters import Params
from jpalt.model.plan.from_data import are_arms, histories_of
from jpalt.model.stress import Stress
from jpalt.simulation.simulate import Seed

# Counts at inspections often give equal distances, and rounding must not break such a tie.
_TIE = 1e-7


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


def distance(fits: Estimates, replayed: bool = False) -> np.ndarray:
    """The largest gap between the fitted survival and a nonparametric estimate, wherever that is determined.

    Exact times are pooled as residuals, whose Kaplan-Meier estimate is held against exp(-u). Inspections at several
    levels would overlap as residuals and say little, so each arm keeps its own Turnbull estimate.
    """
    rows = _flat_rows(fits)
    hazards = _hazards_at(fits, rows, rows.time)
    if rows.since is None or not (replayed or is_inspected(rows)):
        gaps = _product_limit_gap(hazards, hazards, rows, exact=True)
    elif replayed:
        gaps = _replayed_gap(hazards, rows)
    else:
        as_hazards = rows._replace(time=hazards, since=_hazards_at(fits, rows, rows.since))
        gaps = np.zeros(len(hazards))
        for sample in np.flatnonzero(fits.converged).tolist():
            gaps[sample] = _turnbull_gap(rows_at(as_hazards, sample))
    return np.where(fits.converged, gaps, np.nan)


def _replayed_gap(hazards: np.ndarray, rows: Observations[np.ndarray]) -> np.ndarray:
    """For tests run to one plan, whose intervals do not overlap. Turnbull's estimate is then the product-limit one."""
    first = rows_at(rows, 0)
    # A row that is empty in the first test still belongs to its arm in the others.
    place = histories_of(first._replace(failed=np.ones_like(first.failed)))[1] if first.stress.shape else 0
    gaps = []
    for in_arm in _each_arm(place, first):
        arm = rows_at(rows, (slice(None), in_arm))
        gaps.append(_product_limit_gap(hazards[:, in_arm], arm.time, arm, exact=not is_inspected(arm)))
    return np.max(gaps, 0)


def _each_arm(place: int | np.ndarray, rows: Observations[np.ndarray]) -> list[np.ndarray]:
    """A mask of the rows of each arm."""
    return [np.broadcast_to(place == arm, rows.time.shape) for arm in np.unique(place)]


def _product_limit_gap(
    hazards: np.ndarray, time: np.ndarray, rows: Observations[np.ndarray], *, exact: bool
) -> np.ndarray:
    """The largest gap between exp(-hazards) and the Kaplan-Meier estimate on the clock `time`, for each sample."""
    order = np.argsort(time, -1, kind="stable")
    time = np.take_along_axis(time, order, -1)
    failed = np.take_along_axis(rows.failed, order, -1)
    censored = np.take_along_axis(rows.censored, order, -1)
    fitted = np.exp(-np.take_along_axis(hazards, order, -1))
    _, after = product_limit(time, failed, censored)
    if exact:
        before = np.concatenate([np.ones_like(after[:, :1]), after[:, :-1]], -1)
        gaps = np.maximum(abs(after - fitted), abs(before - fitted))
    else:
        # An inspection has a row for each cause, and only its whole fall is seen.
        at_last_of_tie = np.where(np.diff(time, append=math.inf) > 0, after, 0.0)
        after_inspection = np.maximum.accumulate(at_last_of_tie[:, ::-1], -1)[:, ::-1]
        gaps = abs(after_inspection - fitted)
    return np.where(failed + censored > 0, gaps, 0).max(-1)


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
    """A Kolmogorov-Smirnov test of the fitted model.

    Attributes:
        distance: The largest gap between the fitted survival and the Kaplan-Meier estimate, or Turnbull's.
        p_value: From a parametric bootstrap that refits each resample. NaN if there is no plan to replay.
        classical_p_value: Kolmogorov's asymptotic value, for complete samples of exact times. It ignores that the
            parameters were estimated, so it is too kind to the model.
        resamples: How many were drawn for each sample.
        missing: How many of them have no maximum. The p-value rests on the others.
    """

    distance: NumberOrArray
    p_value: NumberOrArray
    classical_p_value: NumberOrArray
    resamples: int
    missing: NumberOrArray
    notes: tuple[str, ...]

    def _table(self) -> Table:
        columns = {name: np.ravel(getattr(self, name)) for name in ("distance", "p_value", "classical_p_value")}
        return Table("Kolmogorov-Smirnov test", columns, self.notes)


def goodness_of_fit(fits: Estimates, resamples: int, seed: Seed) -> GoodnessOfFit:
    """The Kolmogorov-Smirnov test of each sample, with a bootstrap unless `resamples` is 0."""
    resamples = as_whole("resamples", resamples, least=0)
    resampler = Resampler(fits, resamples, seed) if resamples else None
    observed = distance(fits)
    notes = []
    if resampler and resampler.plan:
        p_value, missing = _bootstrap_p_value(resampler, observed)
        without = f"{missing.sum():,} have no {fits.estimator.optimum}"
        notes.append(f"The p-value is from {resamples:,} refitted resamples; {without}.")
    else:
        if resampler:
            notes.append("There is no bootstrap p-value: it needs a plan to replay, and none is evident in the data.")
        resamples = 0
        p_value = np.full(len(observed), math.nan)
        missing = np.zeros(len(observed), int)
    notes.append("The classical p-value ignores that the parameters were estimated, and needs a complete sample.")

    def shaped(flat: np.ndarray) -> NumberOrArray:
        return unboxed(flat.reshape(fits.data.batch_shape))

    return GoodnessOfFit(
        distance=shaped(observed),
        p_value=shaped(p_value),
        classical_p_value=shaped(_classical_p_value(fits, observed)),
        resamples=resamples,
        missing=shaped(missing),
        notes=tuple(notes),
    )


def _classical_p_value(fits: Estimates, observed: np.ndarray) -> np.ndarray:
    from scipy.special import kolmogorov

    counts = fits.data.counts
    is_complete = (np.ravel(counts.censored) == 0) & (not is_inspected(fits.data.observations))
    return np.where(is_complete, kolmogorov(observed * np.sqrt(np.ravel(counts.units))), np.nan)


def _bootstrap_p_value(resampler: Resampler, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The p-value of each sample's distance, and how many of its resamples have no estimate."""
    resamples = resampler.resamples

    def distances(numbers: slice) -> np.ndarray:
        return distance(resampler.refit(numbers), replayed=True)

    def tally(group: slice) -> tuple[np.ndarray, np.ndarray]:
        drawn = resampler.gather(group, distances).reshape(-1, resamples)
        missing = np.isnan(drawn).sum(1)
        as_far = (drawn >= observed[group, None] - _TIE).sum(1)
        return np.where(missing < resamples, (1 + as_far) / (1 + resamples - missing), np.nan), missing

    return joined(resampler.by_group(tally))
