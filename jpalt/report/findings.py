"""The figures that a report on one test gives, worked out from its fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import InputError, require_type
from jpalt.base.numerics import Array
from jpalt.inference.fit import Fit, fit_quietly
from jpalt.inference.intervals import Interval
from jpalt.model.data import Data
from jpalt.model.families import LIFETIMES
from jpalt.model.lifetime import ACCELERATION, Lifetime
from jpalt.model.model import EFFECTS, Model
from jpalt.model.targets import Hazard, Parameter, Quantile, Reliability, Target, TargetLike, as_target
from jpalt.report.observed import age_at_use, longest_at_use, of_residuals
from jpalt.runtime import map_chunks
from jpalt.simulation.simulate import Seed

# Above this many rows (units, for the bootstrap), whatever refits the data hundreds of times is left out.
LARGE = 5000
_MANY_FAILURES = 100
_USUAL_RIVALS = ("Weibull", "Exponential", "LogNormal", "LogLogistic", "GIED", "Gompertz")
COMPARED = {"B10 life": 0.1, "Median life": 0.5}
OBSERVED, EARLY, STRESSED, BEYOND = "within the data", "before the first failure", "stressed units", "extrapolated"


class Quantity(NamedTuple):
    """An estimate with its interval. `basis` says what a figure at use conditions rests on."""

    label: str
    target: Target
    interval: Interval
    basis: str = ""


class Check(NamedTuple):
    """The Kolmogorov-Smirnov distance, its p-value, and whether that is from a bootstrap or only an upper bound."""

    distance: float
    p_value: float
    bootstrapped: bool
    note: str


class Rival(NamedTuple):
    """A model's fit, and its estimates of the lives in `COMPARED`."""

    fit: Fit
    lives: Array


@dataclass(frozen=True)
class Findings:
    """All that the page says of a fit. Without an estimate, only `rivals` has anything in it.

    Attributes:
        method: Of every interval: "profile", or None for normal theory.
        life: The B10 life, the median, and then the other targets.
        no_acceleration: The likelihood-ratio p-value of an acceleration of 1.
        oldest: The greatest age at use conditions that any unit reached, with its time under stress converted.
        rivals: In order of AIC, the reported fit among them.
    """

    fit: Fit
    level: float
    method: str | None
    rivals: Sequence[Rival]
    life: Sequence[Quantity] = ()
    parameters: Sequence[Quantity] = ()
    check: Check | None = None
    no_acceleration: float = math.nan
    oldest: float = math.nan

    @property
    def acceleration(self) -> Quantity | None:
        return next((each for each in self.parameters if each.label == ACCELERATION), None)


def examine(
    fit: Fit, targets: Sequence[TargetLike], level: float, rivals: Sequence[Lifetime] | None, resamples: int, seed: Seed
) -> Findings:
    """Estimate the life at use conditions, test the fit, and try other models."""
    wanted, models = _checked_targets(fit.model, targets), _rival_models(fit, rivals)
    method = None if is_large(fit.data) and min(failures_by_side(fit).values()) >= _MANY_FAILURES else "profile"
    ranked = _ranked(fit, models)
    if not fit.converged:
        return Findings(fit, level, method, ranked)
    reached = fit.residuals
    first, oldest = age_at_use(fit, [reached[fit.data.failed > 0].min(), reached.max()])
    at_use = longest_at_use(fit.data)
    if not any(isinstance(each, Reliability) for each in wanted):
        wanted.insert(0, Reliability(_rounded_down(at_use or first)))

    def life(target: Target) -> Quantity:
        interval, basis = fit.interval(target, level, method), ""
        if isinstance(target, Quantile | Reliability | Hazard) and target.change_time is None:
            time = interval.estimate if isinstance(target, Quantile) else float(target.at)
            beyond = time > max(oldest, at_use) or time == math.inf
            basis = BEYOND if beyond else STRESSED if time > at_use else EARLY if time < first else OBSERVED
        return Quantity(_label(target), target, interval, basis)

    lives = [life(each) for each in dict.fromkeys([*map(Quantile, COMPARED.values()), *wanted])]
    parameters = [Quantity(name, as_target(fit.model, name), fit.interval(name, level, method)) for name in fit.params]
    tested = fit.model.effect and ACCELERATION not in fit.fixed
    p_value = fit.acceleration_test().p_value if tested else math.nan
    return Findings(fit, level, method, ranked, lives, parameters, _check(fit, resamples, seed), p_value, oldest)


def is_large(data: Data) -> bool:
    return data.time.size > LARGE


def failures_by_side(fit: Fit) -> dict[str, int]:
    """The failures that the estimates rest on, keyed by words that say where they were seen."""
    counts, changes = fit.data.counts, fit.data.change_time
    if not fit.model.effect or ACCELERATION in fit.fixed:
        return {"in the whole test": counts.failed}
    in_arms = ((changes == 0) | (changes == math.inf)).all()
    sides = ("in the use arm", "in the accelerated arm") if in_arms else ("before the change", "after the change")
    return dict(zip(sides, (counts.failed_before, counts.failed_after), strict=True))


def p_value_bound(fit: Fit) -> float:
    """Hall and Wellner's form of the Kolmogorov-Smirnov test, which holds under any independent censoring.

    Each gap between the Kaplan-Meier estimate S and the fit is divided by S (1 + n G), with G Greenwood's sum.
    That is 1 in a complete sample. Estimated parameters make the gaps smaller, so the true p-value is lower.
    """
    from scipy.special import kolmogorov

    table, units = of_residuals(fit), fit.data.counts.units
    before, fitted = np.concatenate([[1.0], table.survival[:-1]]), np.exp(-table.time)
    gaps = np.maximum(np.abs(table.survival - fitted), np.abs(before - fitted))
    with np.errstate(invalid="ignore"):
        spread = np.fmax.accumulate(np.fmax(table.survival + units * table.stderr**2 / table.survival, 1.0))
    return float(kolmogorov(math.sqrt(units) * (gaps / spread).max()))


def _check(fit: Fit, resamples: int, seed: Seed) -> Check:
    too_many = fit.data.counts.units > LARGE
    test = fit.goodness_of_fit(0 if too_many else resamples, seed)
    if not math.isnan(test.p_value):
        return Check(test.distance, test.p_value, True, test.notes[0])
    if too_many or not resamples:
        why = f"the test has over {LARGE:,} units" if too_many else "no resamples were asked for"
    else:
        why = "no resample had a maximum" if test.resamples else "the censoring follows no plan that could be replayed"
    note = (
        f"The bootstrap was skipped, as {why}. The p-value is that of Hall and Wellner's test, which ignores that the "
        "parameters were estimated. It is too kind to the model: it can expose a bad fit, but not confirm a good one."
    )
    return Check(test.distance, p_value_bound(fit), False, note)


def _checked_targets(model: Model, targets: Sequence[TargetLike]) -> list[Target]:
    if not isinstance(targets, list | tuple):
        raise InputError(f"targets is {targets!r}, but it must be a list, such as [jp.Reliability(100)].")
    wanted = [as_target(model, each) for each in targets]
    for target in wanted:
        if target.shape:
            raise InputError(f"{target} lists several times or probabilities. Give each as a target of its own.")
    return [each for each in wanted if not isinstance(each, Parameter)]


def _rival_models(fit: Fit, rivals: Sequence[Lifetime] | None) -> list[Model]:
    """Other lifetimes under the same effect, and the same lifetime under the other: each takes time to compile."""
    own = fit.model
    lifetimes = [LIFETIMES[name] for name in _USUAL_RIVALS] if rivals is None else rivals
    if not isinstance(lifetimes, list | tuple):
        raise InputError(f"rivals is {rivals!r}, but it must be a list of lifetimes, such as [jp.LogNormal].")
    for lifetime in lifetimes:
        require_type("Each rival", lifetime, Lifetime, "jp.LogNormal")
    models = [Model(lifetime, own.effect) for lifetime in lifetimes]
    if models and own.effect and ACCELERATION not in fit.fixed:
        models += [Model(own.lifetime, effect) for effect in EFFECTS]
    return [model for model in dict.fromkeys(models) if model != own]


def _ranked(fit: Fit, models: Sequence[Model]) -> list[Rival]:
    if not models or not fit.data.counts.failed:
        return []
    known = {name: value for name, value in fit.fixed.items() if name == ACCELERATION}

    def attempt(one: slice) -> Rival:
        other = fit_quietly(models[one.start - 1], fit.data, known) if one.start else fit
        lives = -np.log1p(-np.array([*COMPARED.values()]))
        return Rival(other, age_at_use(other, lives) if other.converged else np.full(len(lives), math.nan))

    rivals = map_chunks(attempt, len(models) + 1, 1)
    return sorted(rivals, key=lambda rival: rival.fit.aic if rival.fit.converged else math.inf)


def _rounded_down(time: float) -> float:
    """To two significant digits."""
    mantissa, exponent = f"{time:.12e}".split("e")
    return float(f"{mantissa[:3]}e{exponent}")


def _label(target: Target) -> str:
    if not isinstance(target, Quantile | Reliability | Hazard) or target.change_time is not None:
        return target.name
    if isinstance(target, Quantile):
        return "Median life" if target.at == 0.5 else f"B{100 * float(target.at):.10g} life"
    return f"{type(target).__name__} at {float(target.at):,.12g}"
