"""How well a model fits: its residuals, and its Kolmogorov-Smirnov distance from a nonparametric estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass

import jax
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Array, NumberOrArray
from jpalt.base.errors import as_whole
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.inference.estimates import Estimates
from jpalt.inference.nonparametric import falls_of, is_inspected, product_limit, rows_at
from jpalt.inference.resampling import Resampler
from jpalt.model.base import LifeModel
from jpalt.model.observations import Observations, flat_batch, observations_of
from jpalt.model.parameters import Params
from jpalt.model.plan.from_data import are_arms, histories_of
from jpalt.model.stress import Stress
from jpalt.simulation.simulate import Seed

_TIE = 1e-7


def _cumulative_hazard(model: LifeModel, params: Params, time: Array, stress: Stress) -> Array:
    return model.cumulative_hazard(params, time, stress=stress)


def hazards_by(model: LifeModel, params: Params, time: float | np.ndarray, stress: Stress) -> np.ndarray:
    """H(time), for arguments that broadcast together. Every point is a sample, so all shapes share one kernel."""
    shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves((params, time, stress))))
    if not math.prod(shape):
        return np.zeros(shape)
    points = jax.tree.map(lambda leaf: flat_batch(np.asarray(leaf, float), shape), (dict(params), time, stress))
    reached = batched(_cumulative_hazard, model)(*points)
    return np.where(np.asarray(time) > 0, np.broadcast_to(reached, math.prod(shape)).reshape(shape), 0.0)


def _flat_rows(fits: Estimates) -> Observations[np.ndarray]:
    """The columns as (samples, rows)."""
    width = fits.data.time.shape[-1]
    rows = fits.data.observations._replace(stress=observations_of(fits.model, fits.data).stress)
    return jax.tree.map(lambda column: column.reshape(-1, width), rows)


def _reached(fits: Estimates, rows: Observations[np.ndarray], time: np.ndarray) -> np.ndarray:
    params = {name: value[:, None] for name, value in fits.params.items()}
    reached = hazards_by(fits.model, params, np.where(rows.failed + rows.censored > 0, time, 0.0), rows.stress)
    return np.where(fits.converged[:, None], reached, np.nan)


def residuals(fits: Estimates) -> np.ndarray:
    """The fitted H(t) of each row, as (samples, rows): unit exponential under the model, whatever the stress.

    Under competing risks it is that of all causes together, and for an inspected row that of the interval's end.
    """
    rows = _flat_rows(fits)
    return _reached(fits, rows, rows.time)


def distance(fits: Estimates, replayed: bool = False) -> np.ndarray:
    """The largest gap between the fitted survival and a nonparametric estimate, wherever that is determined.

    Exact times are pooled as residuals, whose Kaplan-Meier estimate is held against exp(-u). Inspections at several
    levels would overlap as residuals and say little, so each arm keeps its own Turnbull estimate.
    """
    rows = _flat_rows(fits)
    reached = _reached(fits, rows, rows.time)
    if rows.since is None or not (replayed or is_inspected(rows)):
        gaps = _product_limit_gap(reached, reached, rows, True)
    elif replayed:
        # A plan's intervals do not overlap, which makes Turnbull's estimate the product-limit one.
        first = rows_at(rows, 0)
        place = histories_of(first._replace(failed=np.ones_like(first.failed)))[1] if first.stress.shape else 0
        arms = [rows_at(rows, (slice(None), mine)) for mine in _each_arm(place, first)]
        hazards = [reached[:, mine] for mine in _each_arm(place, first)]
        pairs = zip(hazards, arms, strict=True)
        gaps = np.max([_product_limit_gap(h, arm.time, arm, not is_inspected(arm)) for h, arm in pairs], 0)
    else:
        on_hazard = rows._replace(time=reached, since=_reached(fits, rows, rows.since))
        gaps = np.array([_turnbull_gap(rows_at(on_hazard, i)) if ok else 0 for i, ok in enumerate(fits.converged)])
    return np.where(fits.converged, gaps, np.nan)


def _each_arm(place: int | np.ndarray, rows: Observations[np.ndarray]) -> list[np.ndarray]:
    return [np.broadcast_to(place == arm, rows.time.shape) for arm in np.unique(place)]


def _product_limit_gap(
    reached: np.ndarray, time: np.ndarray, rows: Observations[np.ndarray], exact: bool
) -> np.ndarray:
    order = np.argsort(time, -1, kind="stable")
    reached, time, failed, censored = (np.take_along_axis(each, order, -1) for each in (reached, time, *rows[1:3]))
    after, fitted = product_limit(time, failed, censored)[1], np.exp(-reached)
    before = np.concatenate([np.ones_like(after[:, :1]), after[:, :-1]], -1)
    if exact:
        return np.where(failed + censored > 0, np.maximum(abs(after - fitted), abs(before - fitted)), 0).max(-1)
    # An inspection has a row for each cause, and only its whole fall is seen.
    fallen = np.where(np.diff(time, append=math.inf) > 0, after, 0.0)
    fallen = np.maximum.accumulate(fallen[:, ::-1], -1)[:, ::-1]
    return np.where(failed + censored > 0, abs(fallen - fitted), 0).max(-1)


def _turnbull_gap(rows: Observations[np.ndarray]) -> float:
    """For one sample whose times are cumulative hazards."""
    histories, place = histories_of(rows) if rows.stress.shape else ([], np.zeros(len(rows.time), int))
    gaps = []
    for mine in _each_arm(place if histories and are_arms(histories, rows) else 0, rows):
        arm = rows_at(rows, mine & (rows.failed + rows.censored > 0))
        falls = falls_of(arm)
        assert arm.since is not None
        at = np.concatenate([arm.time, arm.since[arm.failed > 0]])
        survival, done = np.append(1.0, falls["survival"]), np.searchsorted(falls["time"], at, "right")
        outside = at <= np.append(falls["since"], math.inf)[done]
        gaps += [abs(survival[done] - np.exp(-at))[outside], abs(survival[:-1] - np.exp(-falls["since"]))]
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
    from scipy.special import kolmogorov

    observed, counts, rows = distance(fits), fits.data.counts, _flat_rows(fits)
    complete = (np.ravel(counts.censored) == 0) & (rows.since is None or not is_inspected(rows))
    classical = np.where(complete, kolmogorov(observed * np.sqrt(np.ravel(counts.units))), np.nan)
    notes = ["The classical p-value ignores that the parameters were estimated, and needs a complete sample."]
    p_value, missing = np.full(len(observed), math.nan), np.zeros(len(observed), int)
    resampler = Resampler(fits, resamples, seed) if as_whole("resamples", resamples, least=0) else None
    if resampler and resampler.plan:

        def tally(group: slice) -> None:
            drawn = resampler.gather(group, lambda numbers: distance(resampler.refit(numbers), replayed=True))
            drawn = drawn.reshape(-1, resamples)
            missing[group] = np.isnan(drawn).sum(1)
            # Counts at inspections often tie, and rounding must not break a tie.
            share = (1 + (drawn >= observed[group, None] - _TIE).sum(1)) / (1 + resamples - missing[group])
            p_value[group] = np.where(missing[group] < resamples, share, np.nan)

        resampler.by_group(tally)
        notes.insert(0, f"The p-value is from {resamples:,} refitted resamples; {missing.sum():,} have no maximum.")
    elif resampler:
        notes.insert(0, "There is no bootstrap p-value: it needs a plan to replay, and none is evident in the data.")
    observed, p_value, classical, missing = (
        unboxed(each.reshape(fits.data.batch_shape)) for each in (observed, p_value, classical, missing)
    )
    return GoodnessOfFit(
        observed, p_value, classical, resamples if resampler and resampler.plan else 0, missing, tuple(notes)
    )
