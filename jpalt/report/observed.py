"""What the data say without a curve through them: Kaplan-Meier steps by arm, and how far the test reached."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.base.numerics import Array
from jpalt.inference.fit import Fit
from jpalt.inference.goodness import KaplanMeier, kaplan_meier
from jpalt.model.data import Data, Rows
from jpalt.model.model import Model, Params
from jpalt.runtime import kernel, pad, padded_size

MOST_STEPS = 1000
_MOST_ARMS = 6


class Steps(NamedTuple):
    """One Kaplan-Meier curve.

    Attributes:
        name: What a legend calls it; "" for the only curve of a test.
        change_time: The stress history that a fitted curve through it must follow.
        time, before, after: Each failure time, and the survival on either side of it.
        censored_time, censored_survival: Where units left without failing.
        end: The last time on test.
    """

    name: str
    change_time: float
    time: Array
    before: Array
    after: Array
    censored_time: Array
    censored_survival: Array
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


def steps_by_arm(data: Data, fit: Fit | None) -> list[Steps]:
    """A curve for each change time. Many change times make one curve, of ages at use conditions if there is a fit."""
    changes = np.unique(data.change_time[data.failed + data.censored > 0])[::-1].tolist()
    if len(changes) <= _MOST_ARMS:
        table = kaplan_meier(data)
        return [_steps(table, change, _arm_name(change) if len(changes) > 1 else "") for change in changes]
    if not (fit and fit.converged):
        return [_steps(_pooled(data, data.time), math.inf, "all change times pooled")]
    steps = _steps(of_residuals(fit), math.inf, "as ages at use conditions")
    time, censored_time, end = (age_at_use(fit, each) for each in (steps.time, steps.censored_time, [steps.end]))
    ages = np.concatenate([time, censored_time, end])
    return [steps._replace(time=time, censored_time=censored_time, end=ages[np.isfinite(ages)].max())]


def of_residuals(fit: Fit) -> KaplanMeier:
    """The Kaplan-Meier estimate of the fitted cumulative hazards, which is exp(-u) if the model holds."""
    return _pooled(fit.data, fit.residuals)


def age_at_use(fit: Fit, cumulative_hazard: Array) -> Array:
    """How long a unit takes to reach each cumulative hazard at use conditions."""
    count = len(cumulative_hazard)
    padded = pad(np.asarray(cumulative_hazard, float), padded_size(max(count, 1)), fill=1.0) if count else np.ones(8)
    return kernel(_age_at_use, fit.model, quick=True)(fit.params, padded)[:count]


def longest_at_use(data: Data) -> float:
    """The longest that any unit ran at use conditions."""
    return float(np.minimum(data.time, data.change_time)[data.failed + data.censored > 0].max())


def _age_at_use(model: Model, params: Params, cumulative_hazard: Array) -> Array:
    return model.time_at(params, cumulative_hazard)


def _pooled(data: Data, time: Array) -> KaplanMeier:
    return kaplan_meier(Data._trusted(Rows(time, data.failed, data.censored, math.inf), None))


def _arm_name(change: float) -> str:
    return {math.inf: "use arm", 0.0: "accelerated arm"}.get(change, f"stress raised at {change:g}")


def _steps(table: KaplanMeier, change: float, name: str) -> Steps:
    own = table.change_time == change
    time, after = table.time[own], table.survival[own]
    before = np.concatenate([[1.0], after[:-1]])
    failures, leavers = np.flatnonzero(table.failed[own]), np.flatnonzero(table.censored[own])
    failures = failures[_thinned(after[failures], MOST_STEPS)]
    leavers = leavers[_evenly(time[leavers], MOST_STEPS // 5)]
    return Steps(
        name, change, time[failures], before[failures], after[failures], time[leavers], after[leavers], time[-1]
    )


def _thinned(survival: Array, most: int) -> Array:
    """The places of at most `most` steps: half spread evenly, and half by log odds, which keeps both tails."""
    if len(survival) <= most:
        return np.arange(len(survival))
    inner = np.clip(survival, survival[-2] / 2, 1 - 1e-16)
    return np.union1d(_evenly(1 - survival, most // 2), _evenly(np.log((1 - inner) / inner), most // 2))


def _evenly(rising: Array, most: int) -> Array:
    """The places of at most `most` values, evenly spread from the first to the last."""
    if len(rising) <= most:
        return np.arange(len(rising))
    return np.unique(np.searchsorted(rising, np.linspace(rising[0], rising[-1], most)))
