"""How well a model fits: the Kaplan-Meier estimate and the Kolmogorov-Smirnov distance from it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from jpalt.base.errors import InputError, as_whole, require_type
from jpalt.base.numerics import Array
from jpalt.base.tabular import Table, Tabular, unboxed
from jpalt.inference.estimates import Estimates
from jpalt.inference.resampling import Resampler
from jpalt.model.data import Data, Rows
from jpalt.model.model import Model, Params
from jpalt.runtime.lanes import per_sample
from jpalt.simulation.simulate import Seed


@dataclass(frozen=True, repr=False, eq=False)
class KaplanMeier(Tabular):
    """The product-limit estimate, with a row for each distinct time in each arm. `change_time` tells the arms apart.

    `stderr` is Greenwood's, and NaN once the estimate reaches zero.
    """

    change_time: Array
    time: Array
    at_risk: Array
    failed: Array
    censored: Array
    survival: Array
    stderr: Array

    def _table(self) -> Table:
        return Table("Kaplan-Meier estimate", vars(self))


def kaplan_meier(data: Data) -> KaplanMeier:
    """The Kaplan-Meier estimate of one sample, on the test's own clock, for each arm.

    Example:
        >>> import jpalt as jp
        >>> jp.kaplan_meier(jp.Data(time=[1, 2, 3], failed=[1, 0, 1], censored=[0, 1, 1])).survival.tolist()
        [0.75, 0.75, 0.375]
    """
    require_type("data", data, Data, "jp.read_data('test.csv')")
    if data.batch_shape or not data.counts.units:
        raise InputError("kaplan_meier takes one sample that has units in it. Pick one from a batch with data[i].")
    arms, live = [], data.failed + data.censored > 0
    for change in np.unique(data.change_time[live])[::-1]:
        rows = live & (data.change_time == change)
        time, place = np.unique(data.time[rows], return_inverse=True)
        failed, censored = (np.bincount(place, each[rows]).astype(np.int64) for each in (data.failed, data.censored))
        at_risk, survival = _product_limit(time, failed, censored)
        with np.errstate(divide="ignore", invalid="ignore"):
            stderr = survival * np.sqrt(np.cumsum(failed / at_risk / (at_risk - failed)))
        arms.append((np.full(len(time), change), time, at_risk, failed, censored, survival, stderr))
    return KaplanMeier(*map(np.concatenate, zip(*arms, strict=True)))


def _product_limit(time: Array, failed: Array, censored: Array) -> tuple[Array, Array]:
    """Units at risk at each row, and the survival after it, for times in order along the last axis."""
    left = np.cumsum(censored, -1) - censored
    # Units censored at a tied time were still at risk for every failure at that time.
    opens_tie = np.concatenate([np.ones_like(time[..., :1], bool), time[..., 1:] != time[..., :-1]], -1)
    left = np.maximum.accumulate(np.where(opens_tie, left, 0), -1) + np.cumsum(failed, -1) - failed
    at_risk = (failed + censored).sum(-1, keepdims=True) - left
    return at_risk, np.cumprod(1 - failed / np.maximum(at_risk, 1), -1)


def _cumulative_hazards(model: Model, params: Params, rows: Rows) -> Array:
    return model.cumulative_hazard({n: value[:, None] for n, value in params.items()}, rows.time, rows.change_time)


def residuals(fits: Estimates) -> Array:
    """The fitted H(t) of each row, as (samples, rows): unit exponential under the model, whatever the stress."""
    data = fits.data
    params = {name: value.reshape(data.batch_shape) for name, value in fits.params.items()}
    reached = per_sample(_cumulative_hazards, fits.model, params, data)[:, : data.time.shape[-1]]
    silent = ((data.time == 0) | (data.failed + data.censored == 0)).reshape(reached.shape)
    return np.where(silent & fits.converged[:, None], 0.0, reached)


def distance(fits: Estimates) -> Array:
    """The largest gap between the Kaplan-Meier estimate of the residuals and exp(-u), up to the last of them."""
    reached = residuals(fits)
    order = np.argsort(reached, -1, kind="stable")
    reached, failed, censored = (
        np.take_along_axis(each.reshape(order.shape), order, -1) for each in (reached, *fits.data.rows[1:3])
    )
    after = _product_limit(reached, failed, censored)[1]
    before, fitted = np.concatenate([np.ones_like(after[:, :1]), after[:, :-1]], -1), np.exp(-reached)
    return np.where(fits.converged, np.maximum(np.abs(after - fitted), np.abs(before - fitted)).max(-1), np.nan)


@dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit(Tabular):
    """A Kolmogorov-Smirnov test of the fitted model.

    Attributes:
        distance: The largest gap between the Kaplan-Meier and the fitted survival.
        p_value: From a parametric bootstrap that refits each resample. NaN if there is no plan to replay.
        classical_p_value: Kolmogorov's asymptotic value, for complete samples only. It ignores that the parameters
            were estimated, so it is too kind to the model.
        resamples: How many were drawn for each sample.
        missing: How many of them have no maximum. The p-value rests on the others.
    """

    distance: Array
    p_value: Array
    classical_p_value: Array
    resamples: int
    missing: Array
    notes: tuple[str, ...]

    def _table(self) -> Table:
        columns = {name: np.ravel(getattr(self, name)) for name in ("distance", "p_value", "classical_p_value")}
        return Table("Kolmogorov-Smirnov test", columns, self.notes)


def goodness_of_fit(fits: Estimates, resamples: int, seed: Seed) -> GoodnessOfFit:
    from scipy.special import kolmogorov

    observed, counts = distance(fits), fits.data.counts
    classical = np.where(np.ravel(counts.censored) == 0, kolmogorov(observed * np.sqrt(np.ravel(counts.units))), np.nan)
    notes = ["The classical p-value ignores that the parameters were estimated, and needs a complete sample."]
    p_value, missing = np.full(len(observed), math.nan), np.zeros(len(observed), int)
    resampler = Resampler(fits, resamples, seed) if as_whole("resamples", resamples, least=0) else None
    if resampler and resampler.plan:

        def tally(group: slice) -> None:
            drawn = resampler.gather(group, lambda numbers: distance(resampler.refit(numbers)))
            drawn = drawn.reshape(-1, resamples)
            missing[group] = np.isnan(drawn).sum(1)
            share = (1 + (drawn >= observed[group, None]).sum(1)) / (1 + resamples - missing[group])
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
