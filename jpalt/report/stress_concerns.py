"""What a fit says about stress that its reader must not miss. The command `fit` warns of these too."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jpalt.inference.fit import Fit
from jpalt.model.base import law_of
from jpalt.model.laws import SlopeLaw
from jpalt.report.drawing import number
from jpalt.report.observed import level_by_row, log_factors
from jpalt.report.units import Units

NO_STRESS = (
    "No stress was given, so every unit counts as having run under the same conditions throughout, "
    "and every figure is for those conditions."
)


class Concern(NamedTuple):
    """A warning: a few words that name it, and what it means here."""

    topic: str
    detail: str

    def __str__(self) -> str:
        return f"{self.topic}. {self.detail}"


def forgotten_stress(fit: Fit, hint: str | None) -> Iterator[Concern]:
    if hint and not fit.data.is_stressed:
        remedy = "Give --change-time for a step, --arm for two arms, or --law and --use for levels"
        detail = f"{hint} If the test had one, these figures are not those at use conditions. {remedy}."
        yield Concern("No stress was given", detail)


def acceleration_below_1(fit: Fit, units: Units) -> Iterator[Concern]:
    if not fit.converged:
        return
    for place, (part, names) in enumerate(fit.model.components):
        if part.law is None or all(names[own] in fit.fixed for own in part.law.parameters):
            continue
        use = part.law.use
        levels = np.ones(1) if use is None else fit.data.stress.distinct_levels()
        logs = log_factors(part.law, {own: fit.params[name] for own, name in names.items()}, levels)
        # Below the use level, a factor under 1 is as it should be.
        wrong = np.flatnonzero(logs * (1 if use is None else levels - use) < 0)
        if wrong.size:
            worst, cause = wrong[np.abs(logs[wrong]).argmax()], fit.model.causes[place : place + 1]
            factor = number(math.exp(logs[worst]))
            start = f"At {factor}" if use is None else f"With a factor of {factor} at {units.level(levels[worst])}"
            check = "the change time, or which arm is which" if use is None else "the levels and the use level"
            how = "under stress" if use is None else "as the stress rises"
            of = f" against the cause {cause[0]}" if cause else ""
            yield Concern(
                "Acceleration below 1", f"{start}, the estimate says that units last longer {how}{of}. Check {check}."
            )


def stress_extrapolation(fit: Fit, units: Units) -> Iterator[Concern]:
    """How far use conditions lie from the levels at which units failed."""
    law, data = law_of(fit.model), fit.data
    if not (fit.converged and isinstance(law, SlopeLaw) and data.stress.levels):
        return
    failing = level_by_row(data)[data.failed > 0]
    low, high = failing.min(), failing.max()
    if low * (1 - 1e-12 * np.sign(low)) <= law.use <= high * (1 + 1e-12 * np.sign(high)):
        return
    nearest = low if law.use < low else high
    gap, *ends = np.abs(law.features(np.array([nearest, low, high]))[0])
    span = abs(ends[1] - ends[0])
    reach = (
        f" On the law's scale, that gap is {number(gap / span, 2)} times the range of the levels with failures."
        if span
        else ""
    )
    parts = [(part.law, own) for part, own in fit.model.parts(fit.params) if part.law]
    logs = sorted(float(log_factors(each, own, nearest)) for each, own in parts)
    factors = " to ".join(dict.fromkeys(number(math.exp(min(each, 700))) for each in (logs[0], logs[-1])))
    yield Concern(
        "Extrapolation in stress",
        f"Use conditions are at {units.level(law.use)}, but the nearest level at which a unit failed is "
        f"{units.level(nearest)}, with an acceleration factor of {factors}.{reach} "
        "The intervals assume that the law holds all the way, and that no other cause of failure takes over.",
    )
