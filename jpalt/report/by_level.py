"""Figures for each level of a test: its acceleration factor, and the lifetime fitted to its units alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jpalt.base.confidence import normal_quantile
from jpalt.base.errors import InputError
from jpalt.inference.fit import Fit, fit_quietly
from jpalt.inference.hypotheses import FAILURES_FOR_A_SHAPE, shape_hypotheses
from jpalt.inference.intervals import Interval
from jpalt.inference.likelihood_ratio import LikelihoodRatio
from jpalt.inference.nonparametric import rows_at
from jpalt.model.base import LifeModel
from jpalt.model.causes import CompetingRisks
from jpalt.model.data import Data
from jpalt.model.model import Model
from jpalt.model.observations import Observations
from jpalt.model.stress import AT_USE, Stress
from jpalt.report.observed import few_arms
from jpalt.report.stresses import MOST_SET_LEVELS, Conditions, features_at, log_factors


class Factors(NamedTuple):
    """Acceleration factors and their bounds. `is_wald` says that those are from normal theory, on the log scale."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_wald: bool


class OwnFits(NamedTuple):
    """The history of each level, and a batch with the fit of each."""

    levels: list[Stress]
    fit: Fit


def factors_at(fit: Fit, cause: int, conditions: Conditions, intervals: dict[str, Interval], level: float) -> Factors:
    """The factors of one cause's law. `intervals` are those of the parameters, by name.

    A factor that depends on one estimate rises or falls with it, so that estimate's interval carries over exactly,
    whatever its kind. Otherwise the log factor is linear in the coordinates that the covariance is held in.
    """
    part, names = fit.model.components[cause]
    params = {own: fit.params[names[own]] for own in part.law.parameters}
    logs = log_factors(part.law, params, conditions)
    features = dict(zip(part.law.parameters, features_at(part.law, conditions), strict=True))
    features = {own: feature for own, feature in features.items() if names[own] not in fit.fixed}
    is_wald = bool(np.max(sum(feature != 0 for feature in features.values())) > 1)
    below = np.zeros(logs.shape)
    above = np.zeros(logs.shape)
    if is_wald:
        reach = normal_quantile(level) * _stderr(fit, {names[own]: feature for own, feature in features.items()})
        below = -reach
        above = reach
    else:
        for own, feature in features.items():
            moves = _moves(feature, intervals[names[own]], part.records[own].is_positive)
            below = below + moves.min(0)
            above = above + moves.max(0)
    with np.errstate(over="ignore"):
        return Factors(estimate=np.exp(logs), lower=np.exp(logs + below), upper=np.exp(logs + above), is_wald=is_wald)


def _moves(feature: np.ndarray, interval: Interval, is_positive: bool) -> np.ndarray:
    """How far the log factor moves as a parameter goes to each of its bounds."""
    values = np.array([interval.estimate, interval.lower, interval.upper])
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate, *bounds = np.log(values) if is_positive else values
        return np.array([np.where(feature == 0, 0.0, feature * (bound - estimate)) for bound in bounds])


def _stderr(fit: Fit, features: dict[str, np.ndarray]) -> np.ndarray:
    """The standard error of the sum of each feature times its parameter on the real line."""
    places = [fit.model.parameters.index(name) for name in features]
    slopes = [feature / fit.model.records[name].bijector.slope(fit.params[name]) for name, feature in features.items()]
    variance = np.einsum("ik,ij,jk->k", slopes, fit.covariance[np.ix_(places, places)], slopes)
    return np.asarray(np.sqrt(np.maximum(variance, 0.0)))


def own_fits(fit: Fit) -> OwnFits | None:
    """The model's lifetime fitted to each level alone. None unless every unit stayed at one of a few levels."""
    arms = few_arms(fit.data, MOST_SET_LEVELS)
    if len(arms) < 2 or not all(_is_constant(stress) for stress, _ in arms):
        return None
    model = _without_stress(fit.model)
    # A known life at use, or a known value of a parameter that varies, does not hold at the other levels.
    at_use = {names[own] for part, names in fit.model.components for own in (*part.scales, *(part.varying or ()))}
    known = {name: value for name, value in fit.fixed.items() if name in model.records and name not in at_use}
    batch = Data.unchecked(_stacked([rows for _, rows in arms]), None, fit.data.causes)
    try:
        fits = fit_quietly(model, batch, known, method=fit.estimator, search="thorough")
    except InputError:
        # An estimator may refuse a level's data, such as those without a failure.
        return None
    return OwnFits(levels=[stress for stress, _ in arms], fit=fits)


def common_shape_test(fit: Fit, own: OwnFits | None) -> LikelihoodRatio:
    """`fit.shape_test()`, from the levels' own fits where that is the same test.

    A scale family with a factor and a shape for each constant level is just those fits, so their log-likelihoods add
    up to that of the wider model. That model has the most parameters of any on the page, and the longest compilation.
    """
    common, separate = shape_hypotheses(fit.model, fit.data, fit.fixed)
    model = common.model
    if own is None or fit.fixed or not isinstance(model, Model) or model.effect != "time":
        return fit.shape_test()
    counted = own.fit.data.counts.failed >= FAILURES_FOR_A_SHAPE
    has_scale = any(model.unit(name) != "none" for name in model.lifetime.parameters)
    if not has_scale or counted.sum() * len(model.lifetime.parameters) != len(separate.model.parameters):
        return fit.shape_test()
    gain = own.fit.log_likelihood[counted].sum() - fit_quietly(*common).log_likelihood
    return LikelihoodRatio.of(gain, len(separate.model.parameters) - len(model.parameters), "a common shape")


def _is_constant(stress: Stress) -> bool:
    if not stress.levels:
        return stress.change_time in (0.0, math.inf)
    return not stress.slopes and all(change == math.inf for change in stress.changes)


def _without_stress(model: LifeModel) -> LifeModel:
    parts = [Model(part.lifetime, effect=None) for part, _ in model.components]
    if not isinstance(model, CompetingRisks):
        return parts[0]
    # Causes that share a life at use need not share it at another level.
    scales = {name for part in parts for name in part.scales}
    shared = [name for name in model.shared if name not in model.neutral and name not in scales]
    return CompetingRisks(dict(zip(model.causes, parts, strict=True)), shared, model.copula)


def _stacked(arms: Sequence[Observations[np.ndarray]]) -> Observations[np.ndarray]:
    """The arms as the samples of a batch, without their stress. The shorter ones get rows without units."""
    places = np.arange(max(len(rows.time) for rows in arms))
    padded = []
    for rows in arms:
        is_own = places < len(rows.time)
        longer = rows_at(rows._replace(stress=AT_USE), np.where(is_own, places, 0))
        padded.append(longer._replace(failed=longer.failed * is_own, censored=longer.censored * is_own))
    batch: Observations[np.ndarray] = jax.tree.map(lambda *columns: np.stack(columns), *padded)
    return batch
