"""What the data say without a curve through them: the steps of each arm, and how far the test reached."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jpalt.backend import batched
from jpalt.base.arrays import Array
from jpalt.base.errors import InputError
from jpalt.inference.fit import Fit
from jpalt.inference.goodness import hazards_by
from jpalt.inference.nonparametric import arms_of, is_inspected, rows_at, turnbull_table
from jpalt.model.base import LifeModel, law_of
from jpalt.model.data import Data
from jpalt.model.laws import Law
from jpalt.model.observations import Observations, flat_batch, observations_of
from jpalt.model.parameters import Params
from jpalt.model.plan.from_data import histories_of
from jpalt.model.stress import AT_USE, Stress
from jpalt.report.drawing import COLOURS
from jpalt.report.units import Units

MOST_STEPS = 1000
MOST_ARMS = len(COLOURS)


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


def one_sample(subject: Fit | Data) -> tuple[Data, Fit | None]:
    """The data of a fit, and the fit; or the data alone."""
    if not isinstance(subject, Fit | Data):
        raise InputError(f"Give the result of jp.fit, or a Data, but not {repr(subject)[:80]}.")
    data, fit = (subject.data, subject) if isinstance(subject, Fit) else (subject, None)
    if data.batch_shape:
        raise InputError(f"This is a batch of shape {data.batch_shape}, but one sample is needed. Use data[i].")
    if not data.counts.units:
        raise InputError("The sample has no units in it, so there is nothing to show.")
    return data, fit


def estimate_name(data: Data) -> str:
    return "Turnbull" if is_inspected(data.observations) else "Kaplan-Meier"


def use_level(model: LifeModel) -> float:
    """NaN where levels have no values."""
    law = law_of(model)
    return math.nan if law is None or law.use is None else law.use


def steps_by_arm(data: Data, fit: Fit | None, units: Units) -> list[Steps]:
    """A curve for each history. Many histories make one curve, of ages at use conditions if there is a fit."""
    rows = data.observations
    if len(histories_of(rows)[0]) <= MOST_ARMS:
        arms = arms_of(rows)
        return [_steps(own, stress, units.history(stress) * (len(arms) > 1)) for stress, own in arms]
    rows = rows_at(rows, rows.failed + rows.censored > 0)
    if not (fit and fit.converged):
        return [_steps(rows, AT_USE, f"all {'levels' if rows.stress.levels else 'change times'} pooled")]
    steps = _steps(as_hazards(fit), AT_USE, "as ages at use conditions")
    since, time, censored_time, end = (
        time_at(fit, x) for x in (steps.since, steps.time, steps.censored_time, steps.end)
    )
    ages = np.concatenate([time, censored_time, [end]])
    return [steps._replace(since=since, time=time, censored_time=censored_time, end=ages[np.isfinite(ages)].max())]


def as_hazards(fit: Fit) -> Observations[np.ndarray]:
    """The rows that have units, with each time as its fitted cumulative hazard: unit exponential if the model holds."""
    rows = fit.data.observations
    stress = observations_of(fit.model, fit.data).stress
    since = None if rows.since is None else hazards_by(fit.model, fit.params, rows.since, stress)
    return rows_at(rows._replace(time=fit.residuals, since=since), rows.failed + rows.censored > 0)


def _time_at(model: LifeModel, params: Params, cumulative_hazard: Array, stress: Stress) -> Array:
    return model.time_at(params, cumulative_hazard, stress=stress)


def time_at(fit: Fit, cumulative_hazard: ArrayLike, stress: Stress = AT_USE) -> np.ndarray:
    """How long a unit takes to reach each cumulative hazard; by default, at use conditions."""
    shape = np.broadcast_shapes(np.shape(cumulative_hazard), stress.shape)
    if not math.prod(shape):
        return np.zeros(shape)
    points = jax.tree.map(lambda leaf: flat_batch(leaf, shape), (np.asarray(cumulative_hazard, float), stress))
    times = np.broadcast_to(batched(_time_at, fit.model)(fit.params, *points), math.prod(shape)).reshape(shape)
    return np.where(np.asarray(cumulative_hazard) > 0, times, 0.0)


def log_factors(law: Law, params: Params, levels: ArrayLike) -> np.ndarray:
    """`law.log_factor` in NumPy, which compiles nothing."""
    pairs = zip(law.records, law.features(np.asarray(levels, float)), strict=True)
    terms = [(math.log(params[each.name]) if each.is_positive else params[each.name]) * x for each, x in pairs]
    return np.asarray(sum(terms))


def level_by_row(data: Data) -> np.ndarray:
    """The level in force at each row's time."""
    return np.asarray(data.stress.in_force(data.time, data.stress.levels))


def last_seen_working(rows: Observations[np.ndarray]) -> np.ndarray:
    return rows.time if rows.since is None else np.where(rows.censored > 0, rows.time, rows.since)


def longest_at_use(fit: Fit) -> float:
    """The longest that any unit ran at use conditions from the start."""
    rows, use = fit.data.observations, use_level(fit.model)
    time = last_seen_working(rows)
    ran = np.minimum(time, rows.stress.changes[0]) if rows.stress.changes else time
    at_use = np.isclose(rows.stress.levels[0], use, 1e-12, 0) if rows.stress.levels else True
    return float(ran.max(initial=0.0, where=at_use & (rows.failed + rows.censored > 0)))


def _steps(rows: Observations[np.ndarray], stress: Stress, name: str) -> Steps:
    falls = turnbull_table(rows)
    heights, kept = np.append(1.0, falls["survival"]), _thinned(falls["survival"], MOST_STEPS)
    leavers = np.unique(rows.time[rows.censored > 0])
    leavers = leavers[_evenly(leavers, MOST_STEPS // 5)]
    left_at = heights[np.searchsorted(falls["time"], leavers, "right")]
    since, time = falls["since"][kept], falls["time"][kept]
    return Steps(name, stress, since, time, heights[kept], heights[kept + 1], leavers, left_at, rows.time.max())


def _thinned(survival: np.ndarray, most: int) -> np.ndarray:
    """The places of at most `most` steps: half spread evenly, and half by log odds, which keeps both tails."""
    if len(survival) <= most:
        return np.arange(len(survival))
    inner = np.clip(survival, survival[-2] / 2, 1 - 1e-16)
    return np.union1d(_evenly(1 - survival, most // 2), _evenly(np.log((1 - inner) / inner), most // 2))


def _evenly(rising: np.ndarray, most: int) -> np.ndarray:
    """The places of at most `most` values, evenly spread from the first to the last."""
    if len(rising) <= most:
        return np.arange(len(rising))
    return np.unique(np.searchsorted(rising, np.linspace(rising[0], rising[-1], most)))
