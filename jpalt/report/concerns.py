"""The warnings of a report on one test: each reason not to take its figures at face value."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jpalt.base.confidence import percent
from jpalt.model.lifetime import ACCELERATION
from jpalt.model.targets import RANGES
from jpalt.report.drawing import number
from jpalt.report.findings import BEYOND, COMPARED, STRESSED, Check, Findings, failures_by_side
from jpalt.report.observed import longest_at_use

POOR_FIT = 0.05
_FEW_FAILURES = 10
_MUCH_BETTER, _AS_GOOD = 6.0, 2.0  # differences in AIC


class Concern(NamedTuple):
    """A warning: a few words that name it, and what it means here."""

    topic: str
    detail: str

    def __str__(self) -> str:
        return f"{self.topic}. {self.detail}"


def concerns_of(found: Findings) -> list[Concern]:
    """The gravest first."""
    if not found.fit.converged:
        return [*_no_estimate(found), *_few_failures(found)]
    checks = (_poor_fit, _rivals, _acceleration, _few_failures, _bounds, _extrapolation)
    return [concern for check in checks for concern in check(found)]


def p_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def check_text(check: Check) -> str:
    """The p-value, shown as a bound where that is all it is."""
    text = p_text(check.p_value)
    return text if check.bootstrapped else text.replace("=", "≤")


def _no_estimate(found: Findings) -> Iterator[Concern]:
    fit, others = found.fit, [str(rival.fit.model) for rival in found.rivals if rival.fit.converged]
    advice = f" These models do have a maximum: {'; '.join(others)}." if others else ""
    yield Concern("No estimate", f"The model ({fit.model}) gives no life figures. {fit.status.message}{advice}")


def _poor_fit(found: Findings) -> Iterator[Concern]:
    if not (found.check and found.check.p_value < POOR_FIT):
        return
    data = found.fit.data
    # Failures at one time make a step that no smooth curve can come within half of.
    largest = np.bincount(np.unique(data.time, return_inverse=True)[1], data.failed).max()
    tied = bool(largest > max(1, found.check.distance * data.counts.units / 2))
    yield Concern(
        "Poor fit",
        f"The fitted survival strays up to {100 * found.check.distance:.2g} percentage points from the data, more than "
        f"chance explains ({check_text(found.check)}). The intervals assume that the model is right."
        + " Many failure times are tied, and coarse rounding alone can cause this."
        * tied,
    )


def _rivals(found: Findings) -> Iterator[Concern]:
    own = found.fit
    others = [rival for rival in found.rivals if rival.fit.converged and rival.fit is not own]
    if others and own.aic - others[0].fit.aic > _MUCH_BETTER:
        best, lives = others[0]
        yield Concern(
            "Another model fits much better",
            f"{best.model} has an AIC lower by {own.aic - best.aic:,.1f}. "
            f"It puts the B10 life at {number(lives[0])} and the median at {number(lives[1])}.",
        )
        return
    least = min([own.aic, *(rival.fit.aic for rival in others)])
    close = [rival for rival in others if rival.fit.aic <= least + _AS_GOOD]
    for place, label in enumerate(COMPARED):
        bounds = found.life[place].interval
        apart = [rival for rival in close if rival.lives[place] < bounds.lower or rival.lives[place] > bounds.upper]
        if apart:
            said = "; ".join(f"{number(rival.lives[place])} ({rival.fit.model})" for rival in apart)
            detail = f"{label}: models that fit as well or better give values outside its interval: {said}."
            yield Concern("The choice of model matters", detail)


def _acceleration(found: Findings) -> Iterator[Concern]:
    if not found.acceleration or ACCELERATION in found.fit.fixed:
        return
    bounds = found.acceleration.interval
    if bounds.estimate < 1:
        yield Concern(
            "Acceleration below 1",
            f"At {number(bounds.estimate)}, the estimate says that units last longer under stress. "
            "Check the change time, or which arm is which.",
        )
    if bounds.lower <= 1 <= bounds.upper or found.no_acceleration > 1 - found.level:
        test = "" if math.isnan(found.no_acceleration) else f" ({p_text(found.no_acceleration)})"
        yield Concern(
            "No clear acceleration",
            f"At the {percent(found.level)} level the data cannot tell the acceleration from 1{test}, "
            "so they do not show that the stress had any effect.",
        )


def _few_failures(found: Findings) -> Iterator[Concern]:
    few = {where: count for where, count in failures_by_side(found.fit).items() if count < _FEW_FAILURES}
    if few and found.fit.data.counts.failed:
        seen = _listed([f"{count or 'none'} {where}" for where, count in few.items()])
        effect = (
            " With so few, estimates can be biased and intervals cover less often than they claim."
            * found.fit.converged
        )
        yield Concern("Few failures", f"There {'was' if few == dict.fromkeys(few, 1) else 'were'} {seen}." + effect)


def _bounds(found: Findings) -> Iterator[Concern]:
    shown = [each for each in (*found.life, *found.parameters) if each.label not in found.fit.fixed]
    endless = [each.label for each in shown if each.interval.estimate == math.inf]
    if endless:
        yield Concern("Some units never fail", f"The fitted survival levels off, so it has no {_listed(endless)}.")
    # A reliability that rounds to 0 or 1 has bounds that do too, which does not make them open.
    shown = [each for each in shown if each.interval.estimate not in RANGES[each.target.range]]
    sides = [(each, side) for each in shown for side in ("lower", "upper")]
    unbounded = [f"{each.label} ({side})" for each, side in sides if getattr(each.interval, f"{side}_open")]
    if unbounded:
        yield Concern("Open bounds", f"The data set no limit on these: {_listed(unbounded)}.")
    lost = [f"{each.label} ({side})" for each, side in sides if math.isnan(getattr(each.interval, side))]
    if lost:
        yield Concern("Missing bounds", f"These could not be computed: {_listed(lost)}.")


def _extrapolation(found: Findings) -> Iterator[Concern]:
    at_use = longest_at_use(found.fit.data)
    beyond, stressed = ([each.label for each in found.life if each.basis == basis] for basis in (BEYOND, STRESSED))
    if beyond:
        converted = ", even with its time under stress converted to use conditions" * bool(found.fit.model.effect)
        yield Concern(
            "Extrapolation",
            f"{_listed(beyond)}: no unit reached an age above {number(max(found.oldest, at_use))}{converted}. "
            "Past that, only the assumed shape of the distribution speaks.",
        )
    if stressed:
        ran = f"for longer than {at_use:,.6g}" if at_use else "at all"
        yield Concern(
            "Beyond the time at use conditions",
            f"{_listed(stressed)}: no unit ran at use conditions {ran}. "
            f"The answer rests on the stressed units, and on the assumed {found.fit.model.effect} effect.",
        )


def _listed(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else words[0]
