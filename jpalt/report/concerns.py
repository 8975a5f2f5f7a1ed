"""The warnings of a report on one test: each reason not to take its figures at face value."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.tabular import listed
from jpalt.inference.compare import names_of
from jpalt.inference.fit_summary import HIGHER_AT_BOUNDARY
from jpalt.inference.nonparametric import is_inspected
from jpalt.model.base import law_of
from jpalt.report.drawing import number
from jpalt.report.findings import BEYOND, STRESSED, Check, Findings, failures_by_side
from jpalt.report.observed import longest_at_use
from jpalt.report.rivals import COMPARED
from jpalt.report.stress_concerns import Concern, acceleration_below_1, forgotten_stress, stress_extrapolation

POOR_FIT = 0.05
_FEW_FAILURES = 10
_MUCH_BETTER, _AS_GOOD, _TIED = 6.0, 2.0, 0.01  # differences in AIC


def concerns_of(found: Findings, stress_hint: str | None = None) -> list[Concern]:
    """The gravest first."""
    forgotten = forgotten_stress(found.fit, stress_hint)
    if not found.fit.converged:
        return [*_no_estimate(found), *forgotten, *_few_failures(found)]
    checks = (_boundary, _poor_fit, _law, _rivals, _acceleration, _few_failures, _bounds, _extrapolation)
    return [*forgotten, *(concern for check in checks for concern in check(found))]


def p_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def check_text(check: Check) -> str:
    """The p-value, shown as a bound where that is all it is."""
    text = p_text(check.p_value)
    return text if check.bootstrapped else text.replace("=", "≤")


def _no_estimate(found: Findings) -> Iterator[Concern]:
    fit, others = found.fit, [found.units.model_name(rival.fit.model) for rival in found.rivals if rival.fit.converged]
    advice = f" These models do have a maximum: {'; '.join(others)}." if others else ""
    yield Concern(
        "No estimate",
        f"The model ({found.units.model_name(fit.model)}) gives no estimate of life. {fit.status.message}{advice}",
    )


def _boundary(found: Findings) -> Iterator[Concern]:
    if found.fit.higher_at_boundary:
        yield Concern("Higher at the boundary", HIGHER_AT_BOUNDARY)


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
    if not (found.check and found.check.p_value < POOR_FIT):
        return
    data = found.fit.data
    # Failures at one time make a step that no smooth curve can come within half of.
    largest = np.bincount(np.unique(data.time, return_inverse=True)[1], data.failed).max()
    tied = not is_inspected(data.observations) and bool(largest > max(1, found.check.distance * data.counts.units / 2))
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
            f"{found.units.model_name(best.model)} has an AIC lower by {own.aic - best.aic:,.1f}. "
            f"It puts the B10 life at {number(lives[0])} and the median at {number(lives[1])}.",
        )
        return
    least = min([own.aic, *(rival.fit.aic for rival in others)])
    close = [rival for rival in others if rival.fit.aic <= max(least + _AS_GOOD, own.aic + _TIED)]
    for place, label in enumerate(COMPARED):
        bounds = found.life[place].interval
        apart = [rival for rival in close if rival.lives[place] < bounds.lower or rival.lives[place] > bounds.upper]
        if apart:
            said = "; ".join(
                f"{number(rival.lives[place])} ({found.units.model_name(rival.fit.model)})" for rival in apart
            )
            detail = f"{label}: models that fit as well or better give values outside its interval: {said}."
            yield Concern("The choice of model matters", detail)


def _acceleration(found: Findings) -> Iterator[Concern]:
    yield from acceleration_below_1(found.fit, found.units)
    neutral = found.fit.model.neutral
    fitted = [each for each in found.of_stress if each.label not in found.fit.fixed]
    unclear = [each.label for each in fitted if each.interval.lower <= neutral[each.label] <= each.interval.upper]
    if unclear and len(fitted) > 1 and not found.no_acceleration > 1 - found.level:
        said = listed([f"{name} from {neutral[name]:g}" for name in unclear])
        yield Concern("No clear acceleration", f"At the {percent(found.level)} level the data cannot tell {said}.")
    elif unclear or found.no_acceleration > 1 - found.level:
        test = "" if math.isnan(found.no_acceleration) else f" ({p_text(found.no_acceleration)})"
        yield Concern(
            "No clear acceleration",
            f"At the {percent(found.level)} level the data cannot tell the acceleration from 1{test}, "
            "so they do not show that the stress had any effect.",
        )


def _few_failures(found: Findings) -> Iterator[Concern]:
    few = {where: count for where, count in failures_by_side(found.fit).items() if count < _FEW_FAILURES}
    if few and found.fit.data.counts.failed:
        seen = listed([f"{count or 'none'} {where}" for where, count in few.items()])
        cover = "" if found.method == "calibrated" else " and intervals cover less often than they claim"
        effect = f" With so few, estimates can be biased{cover}." * found.fit.converged
        yield Concern("Few failures", f"There {'was' if few == dict.fromkeys(few, 1) else 'were'} {seen}." + effect)


def _bounds(found: Findings) -> Iterator[Concern]:
    shown = [each for each in (*found.life, *found.parameters) if each.label not in found.fit.fixed]
    endless = [each.label for each in shown if each.interval.estimate == math.inf]
    if endless:
        yield Concern("Some units never fail", f"The fitted survival levels off, so it has no {listed(endless)}.")
    # A reliability that rounds to 0 or 1 has bounds that do too, which does not make them open.
    shown = [each for each in shown if each.interval.estimate not in each.target.ends]
    sides = [(each, side) for each in shown for side in ("lower", "upper")]
    unbounded = [f"{each.label} ({side})" for each, side in sides if getattr(each.interval, f"{side}_open")]
    if unbounded:
        yield Concern("Open bounds", f"The data set no limit on these: {listed(unbounded)}.")
    lost = [f"{each.label} ({side})" for each, side in sides if math.isnan(getattr(each.interval, side))]
    if lost:
        yield Concern("Missing bounds", f"These could not be computed: {listed(lost)}.")


def _extrapolation(found: Findings) -> Iterator[Concern]:
    yield from stress_extrapolation(found.fit, found.units)
    at_use, model = longest_at_use(found.fit), found.fit.model
    beyond, stressed = ([each.label for each in found.life if each.basis == basis] for basis in (BEYOND, STRESSED))
    if beyond:
        converted = ", even with its time under stress converted to use conditions" * bool(model.neutral)
        yield Concern(
            "Extrapolation",
            f"{listed(beyond)}: no unit reached an age above {number(max(found.oldest, at_use))}{converted}. "
            "Past that, only the assumed shape of the distribution speaks.",
        )
    if stressed:
        ran = f"for longer than {at_use:,.6g}" if at_use else "at all"
        yield Concern(
            "Beyond the time at use conditions",
            f"{listed(stressed)}: no unit ran at use conditions {ran}. "
            f"The answer rests on the stressed units, and on the "
            f"assumed {names_of(model)[1]} effect{' and law' * bool(law_of(model))}.",
        )
