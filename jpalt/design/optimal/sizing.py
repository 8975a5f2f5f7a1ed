"""How a plan compares with the best, and how many units it needs."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable

import numpy as np

from jpalt.base.arrays import NumberOrArray
from jpalt.base.confidence import normal_quantile
from jpalt.base.errors import InputError, JpaltWarning, as_level
from jpalt.design.arguments import as_targets, settings_for, shapes_of
from jpalt.design.assessment import Assessment
from jpalt.design.at_risk.process import MOST_FAILURES, MOST_UNITS
from jpalt.design.criteria import parse_criterion, shape_of
from jpalt.design.information.planning_values import Fixed
from jpalt.design.optimal.allocation import best_allocation
from jpalt.design.optimal.change_time import best_change_time
from jpalt.design.search.optimum import OptimalPlan, Question, warning_of
from jpalt.design.search.resizing import resized, size_of
from jpalt.model.base import LifeModel, require_model
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm, Plan
from jpalt.model.scheme import Scheme, TimedScheme
from jpalt.model.stress import Stress
from jpalt.model.targets import TargetLike

# The law of a scheme with removals takes longer to find, and a search needs several.
_MOST_FAILURES_WITH_REMOVALS = 20_000
_FIRST_SIZE = 100
_ROUNDING = 1e-9  # a variance within this share of the one allowed meets it
_MOST_EXCESS = 1e100  # of a standard error over the one allowed, so that its square is finite
_GUESS_ROUNDING = 1e-6
_GROWTH = 4  # of a plan that has no standard error yet


def plan_efficiency(
    model: LifeModel, params: Params, plan: Plan, criterion: TargetLike = "D", *, fixed: Fixed = None
) -> NumberOrArray:
    """A plan's efficiency against the best change times, or the best split, for the same schemes and levels.

        D:      (det I / best det I) ^ (1 / parameters)
        A, c:   best variance / variance

    At an efficiency of 0.5 a plan needs twice the units of the best. It is 0 if the plan does not identify what the
    criterion needs, and NaN if no plan does; a single setting then also warns.

    Args:
        model: A `Model`, or `CompetingRisks`.
        params: Planning values. Arrays broadcast with the plan's change times.
        plan: The plan to judge. One arm is held against the best change times, and several against the best split.
        criterion: "D", "A", or the parameter or target whose variance matters.
        fixed: Known parameters, as names or as a mapping to their values.

    Returns:
        A number from 0 to 1, or an array of them for a batch.

    Raises:
        InputError: If the plan is one arm at one level, which leaves nothing to choose, or one arm with a ramp.

    Example:
        >>> import math, jpalt as jp
        >>> plan = jp.Plan.step_stress(jp.Scheme.complete(20), change_time=math.log(10))
        >>> round(jp.plan_efficiency(jp.Model(jp.Exponential), {"rate": 1, "acceleration": 3}, plan), 4)
        0.6
    """
    efficiency, best, judged = against_the_best(model, params, plan, criterion, fixed)
    if not np.ndim(efficiency) and not efficiency > 0:
        warnings.warn(judged._problem() if best.found else warning_of(best), JpaltWarning, stacklevel=2)
    return efficiency


def against_the_best(
    model: LifeModel, params: Params, plan: Plan, criterion: TargetLike, fixed: Fixed
) -> tuple[NumberOrArray, OptimalPlan, Assessment]:
    """A plan's efficiency, the best plan that it is measured against, and its own assessment."""
    require_model(model)
    settings, arms = settings_for(model, params, plan, fixed, criterion=shape_of(parse_criterion(model, criterion)))
    if not model.neutral:
        model.check_stress(Stress.raised_at(0.0), "the plans to compare have")
    best: OptimalPlan
    if len(arms) > 1:
        question = Question.of(model, params, criterion, fixed, stress=plan.batch_shape)
        best = best_allocation(question, arms, plan.units)
    else:
        steps = _steps_to_retime(arms[0].stress)
        # The best plan does not depend on the change times being judged, so it is found once for all of them.
        question = Question.of(model, params, criterion, fixed)
        best = best_change_time(question, arms[0].scheme, steps)
    which = settings.flat(np.arange(question.settings.count).reshape(question.settings.shape))
    judged = Assessment(settings, arms, question.targets)
    efficiency = np.minimum(np.exp(best._loss[which] - question.criterion.take(which).loss(judged._outcome)), 1.0)
    return settings.shaped(np.where(judged._outcome.computed, efficiency, np.nan)), best, judged


def _steps_to_retime(stress: Stress) -> Stress:
    """The steps of one arm, without their times."""
    otherwise = "To compare other plans, divide their variances from assess_plan."
    if stress.slopes:
        raise InputError(f"A plan of one arm is held against the best change times, but a ramp has none. {otherwise}")
    steps = stress.with_changes([math.inf] * len(stress.changes))
    if not steps.changes or steps.shape:
        raise InputError(
            "A plan of one arm is held against the best change times for its levels, so it needs one list of two "
            f"levels or more. {otherwise}"
        )
    return steps


def units_needed(
    model: LifeModel,
    params: Params,
    plan: Plan,
    target: TargetLike,
    *,
    stderr: float | None = None,
    factor: float | None = None,
    level: float = 0.95,
    fixed: Fixed = None,
) -> Assessment:
    """The smallest copy of a plan that gives a wanted precision. Its `units` and `plan` are the answer.

    A copy keeps the levels and all times, the split between arms, the share of units that are run to failure, and the
    pattern of removals. Give either `stderr` or `factor`.

    Args:
        model: A `Model`, or `CompetingRisks`.
        params: One setting of planning values.
        plan: The plan to scale. Its own size does not matter.
        target: The parameter or target whose precision matters.
        stderr: The largest standard error allowed.
        factor: The interval should lie between estimate / factor and estimate * factor.
        level: The level of that interval.
        fixed: Known parameters, as names or as a mapping to their values.

    Returns:
        The `Assessment` of that copy.

    Raises:
        InputError: If the plan does not identify the target, or the copy would be larger than planning takes.

    Example:
        >>> import jpalt as jp
        >>> plan = jp.Plan.unstressed(jp.Scheme.complete(10))
        >>> jp.units_needed(jp.Model(jp.Exponential, None), {"rate": 1}, plan, "rate", factor=1.5).units
        24
    """
    (wanted,) = as_targets(model, [target])
    settings, arms = settings_for(model, params, plan, fixed, **shapes_of([wanted]))
    if settings.shape:
        raise InputError(f"The values make a batch of shape {settings.shape}, but units_needed takes one setting.")
    found = Assessment(settings, arms, [wanted])
    allowed = _allowed_stderr(wanted.name, found._values[wanted.name][0], stderr, factor, level)
    if not found.stderr[wanted.name] > 0:
        reason = found._problem() if math.isnan(found.stderr[wanted.name]) else "It is known already."
        raise InputError(f"No number of units can be found for {wanted.name}. {reason}")

    # Sizes are counted in the arm that has most.
    own = max(size_of(arm.scheme) for arm in arms)

    def copy(size: int) -> Assessment:
        return Assessment(settings, [Arm(resized(arm.scheme, size / own), arm.stress) for arm in arms], [wanted])

    most = max(own, min(_largest(arm.scheme) for arm in arms))
    return _least_size(copy, own, found, wanted.name, allowed, 1, most)[1]


def fewest_units(
    solve: Callable[[int], Assessment], target: str, factor: float, level: float, least: int
) -> tuple[int, Assessment]:
    """The least size whose own plan, as `solve` gives it, pins a target within a factor; and that plan."""
    size = max(_FIRST_SIZE, least)
    found = solve(size)
    (wanted,) = as_targets(found.model, [target])
    if not found.stderr[wanted.name] > 0 and getattr(found, "status", "") != "cap_unmet":
        return size, found
    allowed = _allowed_stderr(wanted.name, found._values[wanted.name][0], None, factor, level)
    return _least_size(solve, size, found, wanted.name, allowed, least, MOST_FAILURES)


def _least_size(
    assess: Callable[[int], Assessment], size: int, found: Assessment, name: str, allowed: float, least: int, most: int
) -> tuple[int, Assessment]:
    """Search from one size and its assessment. The variance falls about as 1 / size."""
    too_few = least - 1
    enough = most + 1
    smallest = found
    while True:
        excess = min(found.stderr[name] / allowed, _MOST_EXCESS) ** 2
        if excess <= 1 + _ROUNDING:
            enough = size
            smallest = found
        else:
            too_few = size
        if enough > most and (size * excess > most or too_few == most):
            need = f"about {found.units * excess:.2g} units" if math.isfinite(excess) else "more units"
            raise InputError(
                f"That precision needs {need}, but the search covers only plans with up to {most:,} planned failures "
                "in an arm. Ask for less precision, or improve the plan."
            )
        if enough == too_few + 1:
            return enough, smallest
        if math.isfinite(excess):
            guess = math.ceil(size * excess - _GUESS_ROUNDING)
        else:
            guess = min(_GROWTH * size, (too_few + enough) // 2)
        size = min(max(guess, too_few + 1), enough - 1)
        found = assess(size)


def _largest(scheme: Scheme) -> int:
    if isinstance(scheme, TimedScheme):
        return MOST_UNITS // scheme.group_size
    return _MOST_FAILURES_WITH_REMOVALS if any(scheme.removals) else MOST_FAILURES


def _allowed_stderr(name: str, value: float, stderr: float | None, factor: float | None, level: float) -> float:
    if (stderr is None) == (factor is None):
        raise InputError("Say how precise the estimate must be with either stderr or factor, such as factor=1.5.")
    label, given, least = ("stderr", stderr, 0) if factor is None else ("factor", factor, 1)
    if not (isinstance(given, numbers.Real) and least < float(given) < math.inf):
        raise InputError(f"{label} is {given!r}, but it must be a finite number above {least}.")
    if factor is None:
        return float(given)
    if value <= 0:
        raise InputError(f"{name} is {value:g}, so a factor says nothing of its precision. Give stderr instead.")
    return float(value * math.log(factor) / normal_quantile(as_level(level)))
