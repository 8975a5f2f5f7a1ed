"""The figures that a report on one test gives, worked out from its fit."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jpalt.base.confidence import central_level
from jpalt.base.errors import InputError, JpaltWarning
from jpalt.inference.fit import Fit
from jpalt.inference.intervals import Interval
from jpalt.inference.likelihood_ratio import LikelihoodRatio
from jpalt.model.base import LifeModel
from jpalt.model.lifetime import Lifetime
from jpalt.model.plan.from_data import evident_plan
from jpalt.model.stress import AT_USE
from jpalt.model.targets import (
    Hazard,
    Incidence,
    LifeTarget,
    MeanLife,
    MeanResidualLife,
    Parameter,
    Quantile,
    Reliability,
    Target,
    TargetLike,
)
from jpalt.model.targets.parsing import as_target
from jpalt.report.fit_check import LARGE, Check, check_of, is_large
from jpalt.report.observed import as_hazards, last_seen_working, longest_at_use, time_at
from jpalt.report.rivals import COMPARED, Rival, ranked, rival_models
from jpalt.report.stress_concerns import law_test_of, shape_test_of
from jpalt.report.stresses import MOST_SET_LEVELS, by_name, constant, live_rows, reached, use_conditions
from jpalt.report.units import Units
from jpalt.simulation.simulate import Seed

# With fewer failures than this, a profile interval covers too rarely.
CALIBRATED_BELOW = 30
_MANY_FAILURES = 100
# The shares failed in the table of percentiles.
_PERCENTILES = (0.001, 0.01, 0.05, 0.1, 0.5, 0.9)
# What a figure at use conditions rests on.
OBSERVED = "within the data"
EARLY = "before the first failure"
STRESSED = "stressed units"
BEYOND = "extrapolated"


class Quantity(NamedTuple):
    """An estimate with its interval. `basis` says what a figure at use conditions rests on."""

    label: str
    target: Target
    interval: Interval
    basis: str = ""

    @property
    def is_time(self) -> bool:
        return isinstance(self.target, Quantile | MeanLife | MeanResidualLife)

    @property
    def is_unreliable(self) -> bool:
        """Whether it has bounds, but too few resamples had an estimate for one of them to be found."""
        return bool(self.interval.lower <= self.interval.upper and not self.interval.reliable)


@dataclass(frozen=True)
class Findings:
    """All that the page says of a fit. Without an estimate there are only `rivals`, and any one-sided `life`.

    Attributes:
        method: Of every interval: "calibrated", "profile", or None for normal theory.
        side: The bounds of `life` and `percentiles`. Parameters have both, since the warnings need them.
        rivals: In order of AIC, the reported fit among them.
        life: The B10 life, the median, and then the targets that were asked for.
        no_acceleration: The likelihood-ratio p-value of a stress that has no effect.
        law_test: The test of the law against free factors, or why there is none.
        shape_test: The same for the test of a common shape.
        oldest: The greatest age at use conditions that any unit reached, with its time under stress converted.
    """

    fit: Fit
    level: float
    method: str | None
    units: Units
    side: str = "both"
    rivals: Sequence[Rival] = ()
    life: Sequence[Quantity] = ()
    percentiles: Sequence[Quantity] = ()
    parameters: Sequence[Quantity] = ()
    check: Check | None = None
    no_acceleration: float = math.nan
    law_test: LikelihoodRatio | str = ""
    shape_test: LikelihoodRatio | str = ""
    oldest: float = math.nan

    @property
    def of_stress(self) -> list[Quantity]:
        """The parameters that say what stress does."""
        return [each for each in self.parameters if each.label in self.fit.model.neutral]

    @property
    def band_method(self) -> str | None:
        """A band has too many points to calibrate."""
        return "profile" if self.method and not is_large(self.fit.data) else None


def examine(
    fit: Fit,
    targets: Sequence[TargetLike],
    level: float,
    rivals: Sequence[Lifetime] | None,
    resamples: int,
    seed: Seed,
    units: Units | None = None,
    side: str = "both",
) -> Findings:
    """Estimate the life at use conditions, test the fit, and try other models."""
    central_level(level, side)
    asked = _checked_targets(fit.model, targets)
    wanted = list(dict.fromkeys([*map(Quantile, COMPARED.values()), *asked]))
    models = rival_models(fit, rivals)
    method = method_for(fit, level, resamples) if fit.converged else "calibrated"
    found = Findings(fit=fit, level=level, method=method, units=units or Units.of(fit), side=side)

    def quantity(target: Target) -> Quantity:
        own_side = "both" if isinstance(target, Parameter) and fit.converged else side
        with warnings.catch_warnings():
            # The page marks such a bound, and warns of it.
            warnings.filterwarnings("ignore", ".*calibrated bound of .* is unreliable", JpaltWarning)
            interval = fit.interval(
                as_plotted(fit, target), level, method, side=own_side, resamples=max(resamples, 2), seed=seed
            )
        return Quantity(label=label_of(target, found.units._replace(time=None)), target=target, interval=interval)

    if not fit.converged:
        tried = map(quantity, _without_estimate(fit, wanted))
        return replace(found, rivals=ranked(fit, models), life=[each for each in tried if has_bound(each.interval)])
    # A profile can move the fit to a higher peak, so these come before all else.
    parameters = [quantity(as_target(fit.model, name)) for name in fit.model.parameters]
    rows = as_hazards(fit)
    first, oldest = time_at(fit, [rows.time[rows.failed > 0].min(), last_seen_working(rows).max()]).tolist()
    based = _basis_finder(first=first, at_use=longest_at_use(fit), oldest=oldest)
    percentiles = [Quantile(share) for share in _PERCENTILES]
    figures = {target: based(quantity(target)) for target in dict.fromkeys([*wanted, *percentiles])}
    is_tested = fit.estimator.has_likelihood and any(name not in fit.fixed for name in fit.model.neutral)
    return replace(
        found,
        rivals=ranked(fit, models),
        life=[figures[target] for target in wanted],
        percentiles=[figures[target] for target in percentiles],
        parameters=parameters,
        check=check_of(fit, resamples, seed),
        no_acceleration=fit.acceleration_test().p_value if is_tested else math.nan,
        law_test=law_test_of(fit),
        shape_test=shape_test_of(fit),
        oldest=oldest,
    )


def _without_estimate(fit: Fit, wanted: list[Target]) -> list[Target]:
    """What the likelihood may still bound. Of a test without failures, that may be only the reliability at its end."""
    if not fit.estimator.has_likelihood:
        return []
    ran = longest_at_use(fit)
    if ran > 0 and not any(isinstance(each, Reliability) for each in wanted):
        wanted = [*wanted, Reliability(ran)]
    return [*wanted, *(as_target(fit.model, name) for name in fit.model.parameters if name not in fit.fixed)]


def _basis_finder(*, first: float, at_use: float, oldest: float) -> Callable[[Quantity], Quantity]:
    """From the age of the first failure, the longest time at use conditions, and the greatest age."""

    def based(each: Quantity) -> Quantity:
        target = each.target
        if not isinstance(target, LifeTarget) or target.stress != AT_USE:
            return each
        time = 0.0 if isinstance(target, Quantile | MeanLife) else float(np.asarray(target.at))
        if each.is_time:
            time += each.interval.estimate
        if time > max(oldest, at_use) or time == math.inf:
            return each._replace(basis=BEYOND)
        if time > at_use:
            return each._replace(basis=STRESSED)
        return each._replace(basis=EARLY if time < first else OBSERVED)

    return based


def method_for(fit: Fit, level: float, resamples: int) -> str | None:
    """The kind of interval that a report gives: the most exact that the test allows and needs."""
    data = fit.data
    if not fit.estimator.has_likelihood or (is_large(data) and min(failures_by_side(fit).values()) >= _MANY_FAILURES):
        return None
    is_affordable = data.counts.units <= LARGE and (resamples + 1) * (1 - level) >= 2
    are_few = data.counts.failed < CALIBRATED_BELOW
    return "calibrated" if are_few and is_affordable and (data.plan or evident_plan(data)) else "profile"


def has_bound(interval: Interval) -> bool:
    """Whether the data limit the quantity on a side that was asked for."""
    return any(map(math.isfinite, closed_bounds(interval).values()))


def closed_bounds(interval: Interval) -> dict[str, float]:
    """The bounds that were asked for and are not open, by side."""
    sides = ("lower", "upper") if interval.side == "both" else (interval.side,)
    return {side: getattr(interval, side) for side in sides if not getattr(interval, f"{side}_open")}


def failures_by_side(fit: Fit) -> dict[str, int]:
    """The failures that the estimates rest on, keyed by words that say where they were seen."""
    data = fit.data
    counts = data.counts
    by_cause = {f"of the cause {name}": data.counts_by_cause().get(name, 0) for name in fit.model.causes}
    in_all = {"in the whole test": counts.failed}
    if all(name in fit.fixed for name in fit.model.neutral):
        return by_cause or in_all
    if data.stress.levels:
        return (_failures_by_level(fit) | by_cause) or in_all
    is_in_arms = ((data.change_time == 0) | (data.change_time == math.inf)).all()
    sides = ("in the use arm", "in the accelerated arm") if is_in_arms else ("before the change", "after the change")
    return dict(zip(sides, (counts.failed_before, counts.failed_after), strict=True)) | by_cause


def _failures_by_level(fit: Fit) -> dict[str, int]:
    """A slope rests on the failures at one level and on those at the others. A ramp has no levels to count by."""
    rows = live_rows(fit.data)
    counts = {}
    for name, levels in reached(rows).items():
        if by_name(rows.stress)[name].slopes:
            continue
        distinct, place = np.unique(levels, return_inverse=True)
        most = int(np.bincount(place, rows.failed).max())
        where = f"the level of {name} with the most" if name else "the level with the most"
        if len(distinct) <= MOST_SET_LEVELS:
            counts[f"at {where}"] = most
        counts[f"away from {where}"] = int(rows.failed.sum()) - most
    return counts


def as_plotted(fit: Fit, target: Target) -> Target:
    """The same target with use conditions spelled out, in the form that the bands need, so that one kernel serves."""
    if not isinstance(target, Quantile | Reliability) or target.stress != AT_USE or target.cause:
        return target
    if use := use_conditions(fit.model):
        return Quantile(target.at, stress=constant(use, fit.data)) if isinstance(target, Quantile) else target
    return Reliability(target.at, math.inf) if isinstance(target, Reliability) and fit.model.neutral else target


def _checked_targets(model: LifeModel, targets: Sequence[TargetLike]) -> list[Target]:
    if not isinstance(targets, list | tuple):
        raise InputError(f"targets is {targets!r}, but it must be a list, such as [jp.Reliability(100)].")
    wanted = [as_target(model, each) for each in targets]
    for target in wanted:
        if target.shape:
            raise InputError(f"{target} lists several times or probabilities. Give each as a target of its own.")
    return [each for each in wanted if not isinstance(each, Parameter)]


def label_of(target: Target, units: Units) -> str:
    if not isinstance(target, LifeTarget):
        return target.name
    if isinstance(target, Quantile):
        words = ["Median life" if target.at == 0.5 else f"B{100 * float(np.asarray(target.at)):.10g} life"]
    elif isinstance(target, Reliability | Hazard | Incidence | MeanResidualLife):
        kind = target.label.replace("_", " ").capitalize()
        words = [f"{kind} at {_time_in_words(float(np.asarray(target.at)), units.time)}"]
    else:
        words = ["Mean life"]
    if target.cause:
        words.append(target.cause if isinstance(target, Incidence) else f"{target.cause} alone")
    if target.stress != AT_USE:
        words.append(units.history(target.stress))
    return ", ".join(words)


def _time_in_words(time: float, unit: str | None) -> str:
    if not unit:
        return f"{time:,.12g}"
    return f"{time:,.12g} ({unit})" if " " in unit else f"{time:,.12g} {unit}"
