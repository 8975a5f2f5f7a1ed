"""The warnings of a report on one test: each reason not to take its figures at face value."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.tabular import listed
from jpalt.inference.compare import names_of
from jpalt.inference.fit_summary import HIGHER_AT_BOUNDARY, estimates_dependence
from jpalt.inference.nonparametric import is_inspected
from jpalt.model.base import law_of
from jpalt.model.copulas import LITTLE_KNOWN
from jpalt.report.drawing import number, p_text
from jpalt.report.findings import BEYOND, STRESSED, Findings, failures_by_side
from jpalt.report.fit_check import Check
from jpalt.report.observed import longest_at_use
from jpalt.report.rivals import COMPARED
from jpalt.report.stress_concerns import (
    POOR_FIT,
    Concern,
    acceleration_below_1,
    changing_shape,
    forgotten_stress,
    moved_together,
    stress_extrapolation,
)

_FEW_FAILURES = 10
# Differences in AIC.
_MUCH_BETTER = 6.0
_AS_GOOD = 2.0
_TIED = 0.01


def concerns_of(found: Findings, stress_hint: str | None = None) -> list[Concern]:
    """The gravest first."""
    fit = found.fit
    forgotten = forgotten_stress(fit, stress_hint)
    if not fit.converged:
        return [*_no_estimate(found), *forgotten, *moved_together(fit), *_few_failures(found)]
    return [
        *forgotten,
        *_boundary(found),
        *_poor_fit(found),
        *_law(found),
        *changing_shape(fit, found.shape_test),
        *moved_together(fit),
        *_rivals(found),
        *_dependence(found),
        *acceleration_below_1(fit, found.units),
        *_unclear_acceleration(found),
        *_few_failures(found),
        *_bounds(found),
        *stress_extrapolation(fit, found.units),
        *_extrapolation_in_time(found),
    ]


def check_text(check: Check) -> str:
    """The p-value, shown as a bound where that is all it is."""
    text = p_text(check.p_value)
    return text if check.bootstrapped else text.replace("=", "≤")


def _no_estimate(found: Findings) -> Iterator[Concern]:
    fit = found.fit
    detail = f"The model ({found.units.model_name(fit.model)}) gives no estimate of life. {fit.explain()}"
    if others := [
        found.units.model_name(rival.fit.model, with_use=False) for rival in found.rivals if rival.fit.converged
    ]:
        detail += f" These models do have a maximum: {'; '.join(others)}."
    yield Concern("No estimate", detail)


def _boundary(found: Findings) -> Iterator[Concern]:
    fit = found.fit
    if fit.higher_at_boundary:
        yield Concern("Higher at the boundary", HIGHER_AT_BOUNDARY)
    for name in (name for name, is_at_bound in fit.at_bound.items() if is_at_bound):
        effect = (
            "The intervals let it move." if found.method else "The intervals take it as known, and may be too short."
        )
        detail = f"{name} is estimated as {fit.params[name]:g}, the end of its range, where it has no standard error."
        yield Concern("An estimate at its bound", f"{detail} {effect}")


def _dependence(found: Findings) -> Iterator[Concern]:
    if estimates_dependence(found.fit):
        yield Concern("Dependent causes", LITTLE_KNOWN)


def _law(found: Findings) -> Iterator[Concern]:
    test = found.law_test
    if isinstance(test, str):
        if test and any(stress_extrapolation(found.fit, found.units)):
            yield Concern("The law is untested", f"Life at use conditions rests on it alone. {test}")
    elif test.p_value < POOR_FIT:
        yield Concern(
            "The law does not fit",
            f"A free factor for each level fits better than chance explains ({p_text(test.p_value)}). Try another "
            "law, or leave out the highest levels, where another mechanism may be at work.",
        )


def _poor_fit(found: Findings) -> Iterator[Concern]:
    check = found.check
    if not (check and check.p_value < POOR_FIT):
        return
    detail = (
        f"The fitted survival strays up to {100 * check.distance:.2g} percentage points from the data, more than "
        f"chance explains ({check_text(check)}). The intervals assume that the model is right."
    )
    data = found.fit.data
    # Failures at one time make a step that no smooth curve can come within half of.
    largest = np.bincount(np.unique(data.time, return_inverse=True)[1], data.failed).max()
    if not is_inspected(data.observations) and largest > max(1, check.distance * data.counts.units / 2):
        detail += " Many failure times are tied, and coarse rounding alone can cause this."
    yield Concern("Poor fit", detail)


def _rivals(found: Findings) -> Iterator[Concern]:
    own = found.fit
    others = [rival for rival in found.rivals if rival.fit.converged and rival.fit is not own]
    if others and own.aic - others[0].fit.aic > _MUCH_BETTER:
        best, lives = others[0]
        yield Concern(
            "Another model fits much better",
            f"{found.units.model_name(best.model, with_use=False)} has an AIC lower by {own.aic - best.aic:,.1f}. "
            f"It puts the B10 life at {number(lives[0])} and the median at {number(lives[1])}.",
        )
        return
    least = min([own.aic, *(rival.fit.aic for rival in others)])
    close = [rival for rival in others if rival.fit.aic <= max(least + _AS_GOOD, own.aic + _TIED)]
    for place, label in enumerate(COMPARED):
        bounds = found.life[place].interval
        apart = [
            f"{number(lives[place])} ({found.units.model_name(fit.model, with_use=False)})"
            for fit, lives in close
            if lives[place] < bounds.lower or lives[place] > bounds.upper
        ]
        if apart:
            detail = f"{label}: models that fit as well or better give values outside its interval: {'; '.join(apart)}."
            yield Concern("The choice of model matters", detail)


def _unclear_acceleration(found: Findings) -> Iterator[Concern]:
    neutral = found.fit.model.neutral
    fitted = [each for each in found.of_stress if each.label not in found.fit.fixed]
    unclear = [each.label for each in fitted if each.interval.lower <= neutral[each.label] <= each.interval.upper]
    is_not_rejected = found.no_acceleration > 1 - found.level
    start = f"At the {percent(found.level)} level the data cannot tell"
    if unclear and len(fitted) > 1 and not is_not_rejected:
        yield Concern(
            "No clear acceleration", f"{start} {listed([f'{name} from {neutral[name]:g}' for name in unclear])}."
        )
    elif unclear or is_not_rejected:
        test = "" if math.isnan(found.no_acceleration) else f" ({p_text(found.no_acceleration)})"
        detail = f"{start} the acceleration from 1{test}, so they do not show that the stress had any effect."
        yield Concern("No clear acceleration", detail)


def _few_failures(found: Findings) -> Iterator[Concern]:
    fit = found.fit
    few = {where: count for where, count in failures_by_side(fit).items() if count < _FEW_FAILURES}
    if not (few and fit.data.counts.failed):
        return
    if len(fit.data.stress.names) > 1:
        # Each stress would repeat much the same count, so the least of them speaks for all.
        where = min(few, key=few.__getitem__)
        few = {where: few[where]}
    verb = "was" if set(few.values()) == {1} else "were"
    seen = listed([f"{count or 'none'} {where}" for where, count in few.items()])
    detail = f"There {verb} {seen}."
    if fit.converged and found.method == "calibrated":
        detail += " With so few, estimates can be biased."
    elif fit.converged:
        detail += " With so few, estimates can be biased and intervals cover less often than they claim."
    yield Concern("Few failures", detail)


def _bounds(found: Findings) -> Iterator[Concern]:
    shown = [each for each in (*found.life, *found.parameters) if each.label not in found.fit.fixed]
    if endless := [each.label for each in shown if each.interval.estimate == math.inf]:
        yield Concern("Some units never fail", f"The fitted survival levels off, so it has no {listed(endless)}.")
    everything = (*shown, *found.percentiles)
    if unreliable := list(dict.fromkeys(each.label for each in everything if each.is_unreliable)):
        yield Concern(
            "Unreliable bounds",
            f"Too few of the simulated tests had an estimate for the bounds of {listed(unreliable)}, which are "
            "marked *. One that is open may be so only for that reason. Try more resamples, or a lower level.",
        )
    # A reliability that rounds to 0 or 1 has bounds that do too, which does not make them open.
    shown = [each for each in shown if each.interval.estimate not in each.target.ends]
    sides = [(each, side) for each in shown for side in ("lower", "upper") if each.interval.side in ("both", side)]
    opened = [(each, side) for each, side in sides if getattr(each.interval, f"{side}_open")]
    if unbounded := [f"{each.label} ({side})" for each, side in opened if not each.is_unreliable]:
        yield Concern("Open bounds", f"The data set no limit on these: {listed(unbounded)}.")
    if lost := [f"{each.label} ({side})" for each, side in sides if math.isnan(getattr(each.interval, side))]:
        yield Concern("Missing bounds", f"These could not be computed: {listed(lost)}.")


def _extrapolation_in_time(found: Findings) -> Iterator[Concern]:
    at_use = longest_at_use(found.fit)
    model = found.fit.model
    if beyond := [each.label for each in found.life if each.basis == BEYOND]:
        converted = ", even with its time under stress converted to use conditions" if model.neutral else ""
        yield Concern(
            "Extrapolation",
            f"{listed(beyond)}: no unit reached an age above {number(max(found.oldest, at_use))}{converted}. "
            "Past that, only the assumed shape of the distribution speaks.",
        )
    if stressed := [each.label for each in found.life if each.basis == STRESSED]:
        ran = f"for longer than {at_use:,.6g}" if at_use else "at all"
        effect = names_of(model)[1]
        assumed = [f"{effect} effect"] if effect else []
        if law_of(model):
            assumed.append("law")
        yield Concern(
            "Beyond the time at use conditions",
            f"{listed(stressed)}: no unit ran at use conditions {ran}. "
            f"The answer rests on the stressed units, and on the assumed {listed(assumed)}.",
        )
