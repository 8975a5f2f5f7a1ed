"""What the data say without a curve through them: the steps of each arm, and how far the test reached."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jpalt.backend import batched
from jpalt.base.arrays import Array
from jpalt.base.errors import InputError, require_type
from jpalt.inference.fit import Fit
from jpalt.inference.goodness import hazards_by
from jpalt.inference.nonparametric import arms_of, is_inspected, rows_at, turnbull_table
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.observations import Observations, flat_batch, observations_of
from jpalt.model.parameters import Params
from jpalt.model.plan.from_data import histories_of
from jpalt.model.stress import AT_USE, Stress
from jpalt.report.drawing import COLOURS
from jpalt.report.stresses import as_conditions, is_at, live_rows, use_conditions
from jpalt.report.units import Units

MOST_STEPS = 1000
MOST_ARMS = len(COLOURS)
AS_AGES = "as ages at use conditions"
_MOST_CENSORING_MARKS = 200


class Steps(NamedTuple):
    """One Kaplan-Meier curve, or Turnbull's.

    Attributes:
        name: What a legend calls it; "" for the only curve of a test.
        stress: The history that a fitted curve through it must follow.
        since, time, before, after: Each fall's interval, which is one time for an exact failure, and the survival on
            either side of it.
        censored_time, censored_survival: Where units left without failing.
        end: The last time on test.
    """

    name: str
    stress: Stress
    since: np.ndarray
    time: np.ndarray
    before: np.ndarray
    after: np.ndarray
    censored_time: np.ndarray
    censored_survival: np.ndarray
    end: float

    @property
    def share_failed(self) -> np.ndarray:
        """The plotting position of each fall: its middle for exact failures, and its foot for an inspection."""
        return 1 - np.where(self.since < self.time, self.after, (self.before + self.after) / 2)


def one_sample(subject: Fit | Data) -> tuple[Data, Fit | None]:
    """The data of a fit, and the fit; or the data alone."""
    if not isinstance(subject, Fit | Data):
        raise InputError(f"Give the result of jp.fit, or a Data, but not {repr(subject)[:80]}.")
    data = subject.data if isinstance(subject, Fit) else subject
    if data.batch_shape:
        raise InputError(f"This is a batch of shape {data.batch_shape}, but one sample is needed. Use data[i].")
    if not data.counts.units:
        raise InputError("The sample has no units in it, so there is nothing to show.")
    return data, subject if isinstance(subject, Fit) else None


def require_estimate(fit: Fit, wanted: str) -> None:
    """Refuse anything but a fit of one sample that has an estimate. `wanted` is what it would lack without one."""
    require_type("fit", fit, Fit, "jp.fit(model, data)")
    one_sample(fit)
    if not fit.converged:
        raise InputError(f"This fit has no estimate, so it has no {wanted} ({fit.status}). {fit.status.message}")


def estimate_name(data: Data) -> str:
    return "Turnbull" if is_inspected(data.observations) else "Kaplan-Meier"


def few_arms(data: Data, most: int = MOST_ARMS) -> list[tuple[Stress, Observations[np.ndarray]]]:
    """Each history with its rows, or nothing if there are more than `most`."""
    histories, _ = histories_of(data.observations)
    return arms_of(data.observations) if len(histories) <= most else []


def steps_by_arm(data: Data, fit: Fit | None, units: Units) -> list[Steps]:
    """A curve for each history. Many histories make one curve, of ages at use conditions if there is a fit."""
    if arms := few_arms(data):
        return [steps_of(own, stress, units.history(stress) if len(arms) > 1 else "") for stress, own in arms]
    if not (fit and fit.converged):
        pooled = "levels" if data.stress.levels else "change times"
        return [steps_of(live_rows(data), AT_USE, f"all {pooled} pooled")]
    steps = steps_of(as_hazards(fit), AT_USE, AS_AGES)
    time = time_at(fit, steps.time)
    censored_time = time_at(fit, steps.censored_time)
    ages = np.concatenate([time, censored_time, [time_at(fit, steps.end)]])
    end = ages[np.isfinite(ages)].max()
    return [steps._replace(since=time_at(fit, steps.since), time=time, censored_time=censored_time, end=end)]


def as_hazards(fit: Fit) -> Observations[np.ndarray]:
    """The rows that have units, with each time as its fitted cumulative hazard: unit exponential if the model holds."""
    rows = fit.data.observations
    stress = observations_of(fit.model, fit.data).stress
    since = None if rows.since is None else hazards_by(fit.model, fit.params, rows.since, stress)
    return rows_at(rows._replace(time=fit.residuals, since=since), rows.failed + rows.censored > 0)


def as_felt(model: LifeModel, stress: Stress) -> Stress:
    """An arm's history as the model takes it: use conditions, if the model cannot tell it from those."""
    is_felt = bool(model.neutral) and (bool(stress.levels) or not use_conditions(model))
    return stress if is_felt else AT_USE


def _time_at(model: LifeModel, params: Params, cumulative_hazard: Array, stress: Stress) -> Array:
    return model.time_at(params, cumulative_hazard, stress=stress)


def time_at(fit: Fit, cumulative_hazard: ArrayLike, stress: Stress = AT_USE) -> np.ndarray:
    """How long a unit takes to reach each cumulative hazard; by default, at use conditions."""
    hazard = np.asarray(cumulative_hazard, float)
    shape = np.broadcast_shapes(hazard.shape, stress.shape, fit.data.batch_shape)
    if not math.prod(shape):
        return np.zeros(shape)
    points = jax.tree.map(lambda leaf: flat_batch(leaf, shape), (fit.params, hazard, stress))
    times = np.broadcast_to(batched(_time_at, fit.model)(*points), math.prod(shape)).reshape(shape)
    return np.where(hazard > 0, times, 0.0)


def quantiles(fit: Fit, shares: ArrayLike, stress: Stress = AT_USE) -> np.ndarray:
    """The time by which each share of the units has failed."""
    return time_at(fit, -np.log1p(-np.asarray(shares, float)), stress)


def last_seen_working(rows: Observations[np.ndarray]) -> np.ndarray:
    return rows.time if rows.since is None else np.where(rows.censored > 0, rows.time, rows.since)


def longest_at_use(fit: Fit) -> float:
    """The longest that any unit ran at use conditions from the start."""
    rows = live_rows(fit.data)
    stress = rows.stress
    ran = last_seen_working(rows)
    if stress.changes:
        ran = np.minimum(ran, stress.changes[0])
    if stress.levels:
        ran = ran * is_at(as_conditions(stress.levels[0]), use_conditions(fit.model))
    for slope in jax.tree.leaves(stress.slopes[:1]):
        ran = ran * (slope == 0)
    return float(ran.max(initial=0.0))


def steps_of(rows: Observations[np.ndarray], stress: Stress, name: str) -> Steps:
    """The curve of some rows, whatever their stress, thinned to what a plot can show."""
    falls = turnbull_table(rows)
    heights = np.append(1.0, falls["survival"])
    kept = _thinned(falls["survival"], MOST_STEPS)
    leavers = np.unique(rows.time[rows.censored > 0])
    leavers = leavers[evenly(leavers, _MOST_CENSORING_MARKS)]
    return Steps(
        name=name,
        stress=stress,
        since=falls["since"][kept],
        time=falls["time"][kept],
        before=heights[kept],
        after=heights[kept + 1],
        censored_time=leavers,
        censored_survival=heights[np.searchsorted(falls["time"], leavers, "right")],
        end=rows.time.max(),
    )


def _thinned(survival: np.ndarray, most: int) -> np.ndarray:
    """The places of at most `most` steps: half spread evenly, and half by log odds, which keeps both tails."""
    if len(survival) <= most:
        return np.arange(len(survival))
    inner = np.clip(survival, survival[-2] / 2, 1 - 1e-16)
    return np.union1d(evenly(1 - survival, most // 2), evenly(np.log((1 - inner) / inner), most // 2))


def evenly(rising: np.ndarray, most: int) -> np.ndarray:
    """The places of at most `most` values, evenly spread from the first to the last."""
    if len(rising) <= most:
        return np.arange(len(rising))
    return np.unique(np.searchsorted(rising, np.linspace(rising[0], rising[-1], most)))
