"""The other models that a report holds a fit against."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.errors import InputError, require_type
from jpalt.inference.fit import Fit, fit_quietly
from jpalt.inference.usual_laws import laws_for
from jpalt.model.base import LifeModel
from jpalt.model.causes import CompetingRisks
from jpalt.model.families import LIFETIMES
from jpalt.model.laws import Law, SeveralStresses, SlopeLaw, as_law
from jpalt.model.lifetime import Lifetime
from jpalt.model.model import EFFECTS
from jpalt.model.stress import Stress
from jpalt.report.observed import quantiles
from jpalt.report.stresses import by_name

COMPARED = {"B10 life": 0.1, "Median life": 0.5}
_USUAL = ("Weibull", "Exponential", "LogNormal", "LogLogistic", "GIED", "Gompertz")


class Rival(NamedTuple):
    """A model's fit, and its estimates of the lives in `COMPARED`."""

    fit: Fit
    lives: np.ndarray


def rival_models(fit: Fit, lifetimes: Sequence[Lifetime] | None) -> list[LifeModel]:
    """Models that differ from the fit's in one thing: the lifetime, the effect, a law, or what varies with stress."""
    if not isinstance(lifetimes, list | tuple | None):
        raise InputError(f"rivals is {lifetimes!r}, but it must be a list of lifetimes, such as [jp.LogNormal].")
    for lifetime in lifetimes or ():
        require_type("Each rival", lifetime, Lifetime, "jp.LogNormal")
    if not fit.estimator.has_likelihood:
        if lifetimes:
            raise InputError(f"A fit by {fit.method} has no AIC to hold against rivals. Leave them out.")
        return []
    if lifetimes is None:
        lifetimes = [LIFETIMES[name] for name in _USUAL]
    changes: list[dict[str, Any]] = [{"lifetime": each} for each in lifetimes]
    if changes and not any(name in fit.fixed for name in fit.model.neutral):
        changes += [{"effect": effect} for effect in EFFECTS]
        changes += [{"law": law} for law in _other_laws(fit)]
        changes.append({"varying": None})
    models = []
    for change in changes:
        # A lifetime may lack a parameter that varies.
        with contextlib.suppress(InputError):
            models.append(_changed(fit.model, change))
    return [model for model in dict.fromkeys(models) if model != fit.model]


def _other_laws(fit: Fit) -> list[Law]:
    """The laws with another slope for one stress."""
    laws = list(dict.fromkeys(part.law for part, _ in fit.model.components if part.law))
    histories = by_name(fit.data.stress)
    if not (laws and histories):
        return []
    if not isinstance(laws[0], SeveralStresses):
        return _other_slopes(laws[0], histories.get(""))
    if len(laws) > 1:
        return []
    own = dict(laws[0].laws)
    return [
        as_law(own | {name: other}, "law") for name, law in own.items() for other in _other_slopes(law, histories[name])
    ]


def _other_slopes(law: Law, stress: Stress | None) -> list[Law]:
    if stress is None or not isinstance(law, SlopeLaw):
        return []
    return [other for other in laws_for(stress, law.use, law.kelvin) if isinstance(other, SlopeLaw)]


def _changed(model: LifeModel, change: dict[str, Any]) -> LifeModel:
    """The model with one thing changed in every cause. A cause on which stress has no effect keeps none."""
    parts = [replace(part, **change) if part.effect or "lifetime" in change else part for part, _ in model.components]
    if not isinstance(model, CompetingRisks):
        return parts[0]
    shared = [name for name in model.shared if sum(name in part.records for part in parts) > 1]
    if "law" in change and any(name in model.neutral and name not in shared for name in model.shared):
        # Causes that shared a slope share the one that replaces it.
        before = {name for part, _ in model.components for name in part.neutral}
        shared += [name for name in change["law"].parameters if name not in before]
    return CompetingRisks(dict(zip(model.causes, parts, strict=True)), shared, model.copula)


def ranked(fit: Fit, models: Sequence[LifeModel]) -> list[Rival]:
    """The fit and its rivals, in order of AIC. A family that cannot have given the data's times is no rival."""
    if not models or not fit.data.counts.failed:
        return []
    known = {name: value for name, value in fit.fixed.items() if fit.model.records[name].role != "lifetime"}
    shares = list(COMPARED.values())

    def attempt(model: LifeModel | None) -> Rival | None:
        try:
            other = fit_quietly(model, fit.data, known) if model else fit
        except InputError:
            return None
        return Rival(fit=other, lives=quantiles(other, shares) if other.converged else np.full(len(shares), math.nan))

    # One after another: the time goes to tracing, and threads would only contend for the interpreter.
    rivals = filter(None, map(attempt, [None, *models]))
    return sorted(rivals, key=lambda rival: rival.fit.aic if rival.fit.converged else math.inf)
