"""The figures that a report on one test gives, worked out from its fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.inference.fit import Fit
from jpalt.inference.intervals import Interval
from jpalt.inference.likelihood_ratio import LikelihoodRatio
from jpalt.inference.nonparametric import is_inspected, life_table
from jpalt.model.base import LifeModel, law_of
from jpalt.model.data import Data
from jpalt.model.laws import SlopeLaw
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
from jpalt.report.observed import as_hazards, last_seen_working, level_by_row, longest_at_use, time_at, use_level
from jpalt.report.rivals import COMPARED, Rival, ranked, rival_models
from jpalt.report.units import Units
from jpalt.simulation.simulate import Seed

# Above this many rows (units, for the bootstrap), whatever refits the data hundreds of times is left out.
LARGE = 5000
# With fewer failures than this, a profile interval covers too rarely.
CALIBRATED_BELOW = 30
_MANY_FAILURES = 100
OBSERVED, EARLY, STRESSED, BEYOND = "within the data", "before the first failure", "stressed units", "extrapolated"


class Quantity(NamedTuple):
    """An estimate with its interval. `basis` says what a figure at use conditions rests on."""

    label: str
    target: Target
    interval: Interval
    basis: str = ""


class Check(NamedTuple):
    """The Kolmogorov-Smirnov distance, its p-value if any, and whether that is from a bootstrap or only a bound."""

    distance: float
    p_value: float
    bootstrapped: bool
    note: str


@dataclass(frozen=True)
class Findings:
    """All that the page says of a fit. Without an estimate there are only `rivals`, and any one-sided `life`.

    Attributes:
        method: Of every interval: "calibrated", "profile", or None for normal theory.
        rivals: In order of AIC, the reported fit among them.
        life: The B10 life, the median, and then the other targets.
        no_acceleration: The likelihood-ratio p-value of a stress that has no effect.
        law_test: The test of the law against free factors, or why there is none.
        oldest: The greatest age at use conditions that any unit reached, with its time under stress converted.
    """

    fit: Fit
    level: float
    method: str | None
    units: Units
    rivals: Sequence[Rival] = ()
    life: Sequence[Quantity] = ()
    parameters: Sequence[Quantity] = ()
    check: Check | None = None
    no_acceleration: float = math.nan
    law_test: LikelihoodRatio | str = ""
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
) -> Findings:
    """Estimate the life at use conditions, test the fit, and try other models."""
    wanted, models = _checked_targets(fit.model, targets), rival_models(fit, rivals)
    found = Findings(fit, level, method_for(fit, level, resamples), units or Units.of(fit.model, None, None))
    at_use, wanted = longest_at_use(fit), [*map(Quantile, COMPARED.values()), *wanted]

    def quantity(target: Target, method: str | None = found.method) -> Quantity:
        interval = fit.interval(as_plotted(fit, target), level, method, resamples=max(resamples, 2), seed=seed)
        return Quantity(label_of(target, found.units._replace(time=None)), target, interval)

    def with_reliability(time: float) -> list[Target]:
        lacking = time > 0 and not any(isinstance(each, Reliability) for each in wanted)
        return list(dict.fromkeys([*wanted[:2], *([Reliability(_rounded_down(time))] if lacking else []), *wanted[2:]]))

    if not fit.converged:
        free = [as_target(fit.model, name) for name in fit.model.parameters if name not in fit.fixed]
        tried = [*with_reliability(at_use), *free] if fit.estimator.has_likelihood else []
        bounded = [each for each in (quantity(target, "calibrated") for target in tried) if has_bound(each.interval)]
        return replace(found, rivals=ranked(fit, models), life=bounded)
    # A profile can move the fit to a higher peak, so these come before all else.
    parameters = [quantity(as_target(fit.model, name)) for name in fit.model.parameters]
    rows = as_hazards(fit)
    first, oldest = time_at(fit, [rows.time[rows.failed > 0].min(), last_seen_working(rows).max()]).tolist()

    def based(each: Quantity) -> Quantity:
        target = each.target
        if not isinstance(target, LifeTarget) or target.stress != AT_USE:
            return each
        time = each.interval.estimate if isinstance(target, Quantile | MeanLife) else float(np.asarray(target.at))
        if isinstance(target, MeanResidualLife):
            time += each.interval.estimate
        beyond = time > max(oldest, at_use) or time == math.inf
        return each._replace(
            basis=BEYOND if beyond else STRESSED if time > at_use else EARLY if time < first else OBSERVED
        )

    lives = [based(quantity(each)) for each in with_reliability(at_use or first)]
    tested = fit.estimator.has_likelihood and any(name not in fit.fixed for name in fit.model.neutral)
    return replace(
        found,
        rivals=ranked(fit, models),
        life=lives,
        parameters=parameters,
        check=_check(fit, resamples, seed),
        no_acceleration=fit.acceleration_test().p_value if tested else math.nan,
        law_test=_law_test(fit),
        oldest=oldest,
    )


def method_for(fit: Fit, level: float, resamples: int) -> str | None:
    """The kind of interval that a report gives: the most exact that the test allows and needs."""
    data = fit.data
    if not fit.estimator.has_likelihood or (is_large(data) and min(failures_by_side(fit).values()) >= _MANY_FAILURES):
        return None
    affordable = data.counts.units <= LARGE and (resamples + 1) * (1 - level) >= 2
    few = data.counts.failed < CALIBRATED_BELOW
    return "calibrated" if few and affordable and (data.plan or evident_plan(data)) else "profile"


def has_bound(interval: Interval) -> bool:
    """Whether the data limit the quantity on either side."""
    sides = ((interval.lower, interval.lower_open), (interval.upper, interval.upper_open))
    return any(math.isfinite(bound) and not is_open for bound, is_open in sides)


def is_large(data: Data) -> bool:
    return data.time.size > LARGE


def failures_by_side(fit: Fit) -> dict[str, int]:
    """The failures that the estimates rest on, keyed by words that say where they were seen."""
    data, counts = fit.data, fit.data.counts
    by_cause = {f"of the cause {name}": data.counts_by_cause().get(name, 0) for name in fit.model.causes}
    if all(name in fit.fixed for name in fit.model.neutral):
        return by_cause or {"in the whole test": counts.failed}
    if data.stress.levels:
        level = level_by_row(data).ravel()
        most = int(np.bincount(np.unique(level, return_inverse=True)[1], data.failed).max())
        return {
            "at the level with the most": most,
            "away from the level with the most": counts.failed - most,
        } | by_cause
    in_arms = ((data.change_time == 0) | (data.change_time == math.inf)).all()
    sides = ("in the use arm", "in the accelerated arm") if in_arms else ("before the change", "after the change")
    return dict(zip(sides, (counts.failed_before, counts.failed_after), strict=True)) | by_cause


def p_value_bound(fit: Fit) -> float:
    """Hall and Wellner's form of the Kolmogorov-Smirnov test, which holds under any independent right censoring.

    Each gap between the Kaplan-Meier estimate S and the fit is divided by S (1 + n G), with G Greenwood's sum.
    That is 1 in a complete sample. Estimated parameters make the gaps smaller, so the true p-value is lower.
    """
    from scipy.special import kolmogorov

    table, units = life_table(as_hazards(fit)), fit.data.counts.units
    after, fitted = table["survival"], np.exp(-table["time"])
    gaps = np.maximum(np.abs(after - fitted), np.abs(np.append(1.0, after[:-1]) - fitted))
    with np.errstate(invalid="ignore"):
        spread = np.fmax.accumulate(np.fmax(after + units * table["stderr"] ** 2 / after, 1.0))
    return float(kolmogorov(math.sqrt(units) * (gaps / spread).max()))


def as_plotted(fit: Fit, target: Target) -> Target:
    """The same target with use conditions spelled out, in the form that the bands need, so that one kernel serves."""
    if not isinstance(target, Quantile | Reliability) or target.stress != AT_USE or target.cause:
        return target
    if law_of(fit.model):
        return Quantile(target.at, stress=use_level(fit.model)) if isinstance(target, Quantile) else target
    return Reliability(target.at, math.inf) if isinstance(target, Reliability) and fit.model.neutral else target


def _check(fit: Fit, resamples: int, seed: Seed) -> Check:
    inspected = is_inspected(fit.data.observations)
    # Inspections are simulated as counts, so there it is the rows that cost.
    too_many = is_large(fit.data) if inspected else fit.data.counts.units > LARGE
    test = fit.goodness_of_fit(0 if too_many else resamples, seed)
    if not math.isnan(test.p_value):
        return Check(test.distance, test.p_value, True, test.notes[0])
    if too_many or not resamples:
        why = f"the test has over {LARGE:,} units" if too_many else "no resamples were asked for"
    else:
        why = "no resample had a maximum" if test.resamples else "the censoring follows no plan that could be replayed"
    if inspected:
        return Check(test.distance, math.nan, False, f"There is no p-value, as {why}. Judge the fit by the plots.")
    note = (
        f"The bootstrap was skipped, as {why}. The p-value is that of Hall and Wellner's test, which ignores that the "
        "parameters were estimated. It is too kind to the model: it can expose a bad fit, but not confirm a good one."
    )
    return Check(test.distance, p_value_bound(fit), False, note)


def _law_test(fit: Fit) -> LikelihoodRatio | str:
    if not isinstance(law_of(fit.model), SlopeLaw):
        return ""
    try:
        test = fit.law_test()
    except InputError as error:
        return str(error)
    return "With a free factor for each level, the likelihood has no maximum." if math.isnan(test.p_value) else test


def _checked_targets(model: LifeModel, targets: Sequence[TargetLike]) -> list[Target]:
    if not isinstance(targets, list | tuple):
        raise InputError(f"targets is {targets!r}, but it must be a list, such as [jp.Reliability(100)].")
    wanted = [as_target(model, each) for each in targets]
    for target in wanted:
        if target.shape:
            raise InputError(f"{target} lists several times or probabilities. Give each as a target of its own.")
    return [each for each in wanted if not isinstance(each, Parameter)]


def _rounded_down(time: float) -> float:
    """To two significant digits."""
    mantissa, exponent = f"{time:.12e}".split("e")
    return float(f"{mantissa[:3]}e{exponent}")


def label_of(target: Target, units: Units) -> str:
    if not isinstance(target, LifeTarget):
        return target.name
    if isinstance(target, Quantile):
        label = "Median life" if target.at == 0.5 else f"B{100 * float(np.asarray(target.at)):.10g} life"
    elif isinstance(target, Reliability | Hazard | Incidence | MeanResidualLife):
        unit = "" if not units.time else f" ({units.time})" if " " in units.time else f" {units.time}"
        label = f"{target.label.replace('_', ' ').capitalize()} at {float(np.asarray(target.at)):,.12g}{unit}"
    else:
        label = "Mean life"
    cause = [f"{target.cause}{'' if isinstance(target, Incidence) else ' alone'}"] if target.cause else []
    return ", ".join([label, *cause, *([] if target.stress == AT_USE else [units.history(target.stress)])])
