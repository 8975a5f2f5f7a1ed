"""The other models that a report holds a fit against."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.errors import InputError, require_type
from jpalt.inference.compare import laws_for
from jpalt.inference.fit import Fit, fit_quietly
from jpalt.model.base import LifeModel, law_of
from jpalt.model.causes import CompetingRisks
from jpalt.model.families import LIFETIMES
from jpalt.model.laws import SlopeLaw
from jpalt.model.lifetime import Lifetime
from jpalt.model.model import EFFECTS
from jpalt.report.observed import time_at

COMPARED = {"B10 life": 0.1, "Median life": 0.5}
_USUAL = ("Weibull", "Exponential", "LogNormal", "LogLogistic", "GIED", "Gompertz")


class Rival(NamedTuple):
    """A model's fit, and its estimates of the lives in `COMPARED`."""

    fit: Fit
    lives: np.ndarray


def rival_models(fit: Fit, lifetimes: Sequence[Lifetime] | None) -> list[LifeModel]:
    """Models that differ from the fit's in one thing: the lifetime, the effect or the law. Each must be compiled."""
    if not isinstance(lifetimes, list | tuple | None):
        raise InputError(f"rivals is {lifetimes!r}, but it must be a list of lifetimes, such as [jp.LogNormal].")
    for lifetime in lifetimes or ():
        require_type("Each rival", lifetime, Lifetime, "jp.LogNormal")
    if not fit.estimator.has_likelihood:
        if lifetimes:
            raise InputError(f"A fit by {fit.method} has no AIC to hold against rivals. Leave them out.")
        return []
    own, law = fit.model, law_of(fit.model)
    changes: list[dict[str, Any]] = [
        {"lifetime": each} for each in ([LIFETIMES[name] for name in _USUAL] if lifetimes is None else lifetimes)
    ]
    if changes and not any(name in fit.fixed for name in own.neutral):
        changes += [{"effect": effect} for effect in EFFECTS]
        laws = laws_for(fit.data.stress, law.use, law.kelvin) if isinstance(law, SlopeLaw) else []
        changes += [{"law": each} for each in laws if isinstance(each, SlopeLaw)]
    return [model for model in dict.fromkeys(_changed(own, change) for change in changes) if model != own]


def _changed(model: LifeModel, change: dict[str, Any]) -> LifeModel:
    """The model with one thing changed in every cause. A cause on which stress has no effect keeps none."""
    parts = [replace(part, **change) if part.effect or "lifetime" in change else part for part, _ in model.components]
    if not isinstance(model, CompetingRisks):
        return parts[0]
    shared = [name for name in model.shared if sum(name in part.records for part in parts) > 1]
    if "law" in change and any(name in model.neutral for name in model.shared):
        shared += change["law"].parameters
    return CompetingRisks(dict(zip(model.causes, parts, strict=True)), shared, model.copula)


def ranked(fit: Fit, models: Sequence[LifeModel]) -> list[Rival]:
    """The fit and its rivals, in order of AIC. A family that cannot have given the data's times is no rival."""
    if not models or not fit.data.counts.failed:
        return []
    known = {name: value for name, value in fit.fixed.items() if name in fit.model.neutral}
    hazards = -np.log1p(-np.array([*COMPARED.values()]))

    def attempt(model: LifeModel | None) -> Rival | None:
        try:
            other = fit_quietly(model, fit.data, known) if model else fit
        except InputError:
            return None
        return Rival(other, time_at(other, hazards) if other.converged else np.full(len(hazards), math.nan))

    # One after another: the time goes to tracing, and threads would only contend for the interpreter.
    rivals = filter(None, map(attempt, [None, *models]))
    return sorted(rivals, key=lambda rival: rival.fit.aic if rival.fit.converged else math.inf)
