"""How a plan compares with the best, and how many units it needs."""

from __future__ import annotations

import math
import numbers
import warnings
from typing import Any

import numpy as np

from jpalt.base.confidence import normal_quantile
from jpalt.base.errors import InputError, JpaltWarning, as_level, require_type
from jpalt.design.allocation import best_allocation, resized
from jpalt.design.assessment import Assessment, as_targets, settings_for, shapes_of
from jpalt.design.change_time import best_change_time
from jpalt.design.criteria import parse_criterion, shape_of
from jpalt.design.optimum import MESSAGES, Question
from jpalt.design.settings import Fixed
from jpalt.model.model import Model, Params
from jpalt.model.plan import Arm, Plan
from jpalt.model.targets import TargetLike

# The most failures that a search will plan for, without and with removals, whose law takes longer to find.
_MOST_FAILURES = {False: 1_000_000, True: 20_000}


def plan_efficiency(
    model: Model, params: Params, plan: Plan, criterion: TargetLike = "D", *, fixed: Fixed = None
) -> Any:
    """A plan's efficiency against the best change time, or the best split, for the same scheme.

        D:      (det I / best det I) ^ (1 / parameters)
        A, c:   best variance / variance

    At an efficiency of 0.5 a plan needs twice the units of the best. It is 0 if the plan does not identify what the
    criterion needs, and NaN if no plan does; a single setting then also warns.

    Args:
        model: The lifetime and the effect of stress.
        params: Planning values. Arrays broadcast with the plan's change times.
        plan: The plan to judge.
        criterion: "D", "A", or the parameter or target whose variance matters.
        fixed: Known parameters, as names or as a mapping to their values.

    Example:
        >>> import math, jpalt as jp
        >>> plan = jp.Plan.step_stress(jp.Scheme.complete(20), change_time=math.log(10))
        >>> round(jp.plan_efficiency(jp.Model(jp.Exponential), {"rate": 1, "acceleration": 3}, plan), 4)
        0.6
    """
    require_type("model", model, Model, "jp.Model(jp.Weibull)")
    settings, arms = settings_for(model, params, plan, fixed, criterion=shape_of(parse_criterion(model, criterion)))
    # The best plan does not depend on the change times being judged, so it is found once for all of them.
    question = Question.of(model, params, criterion, fixed)
    best = best_allocation(question, plan) if len(arms) > 1 else best_change_time(question, arms[0].scheme)
    which = settings.flat(np.arange(question.settings.count).reshape(question.settings.shape))
    judged = Assessment(settings, arms, question.targets)
    efficiency = np.minimum(np.exp(best._loss[which] - question.criterion.take(which).loss(judged._outcome)), 1.0)
    efficiency[np.isnan(judged._outcome.by_phase[0, 0, 0])] = np.nan
    if not settings.shape and not efficiency[0] > 0:
        warnings.warn(judged._problem() if best.found else MESSAGES[best.status], JpaltWarning, stacklevel=2)
    return settings.shaped(efficiency)


def units_needed(
    model: Model,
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

    A copy keeps the change time, the time limit, the split between arms, the share of units that are run to failure,
    and the pattern of removals. Give either `stderr` or `factor`.

    Args:
        model: The lifetime and the effect of stress.
        params: One setting of planning values.
        plan: The plan to scale. Its own size does not matter.
        target: The parameter or target whose precision matters.
        stderr: The largest standard error allowed.
        factor: The interval should lie between estimate / factor and estimate * factor.
        level: The level of that interval.
        fixed: Known parameters, as names or as a mapping to their values.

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

    # Sizes are counted in planned failures of the arm that has most. The variance falls about as 1 / size.
    size = own = max(arm.scheme.failures for arm in arms)
    most = max(own, _MOST_FAILURES[any(any(arm.scheme.removals) for arm in arms)])
    too_few, enough, smallest = 0, most + 1, found
    while True:
        excess = min(found.stderr[wanted.name] / allowed, 1e100) ** 2
        if excess <= 1 + 1e-9:
            enough, smallest = size, found
        else:
            too_few = size
        if enough > most and size * excess > most:
            raise InputError(
                f"That precision needs about {found.units * excess:.2g} units, with more than the {most:,} planned "
                "failures that the search covers. Ask for less precision, or improve the plan."
            )
        if enough == too_few + 1:
            return smallest
        guess = math.ceil(size * excess - 1e-6) if math.isfinite(excess) else (too_few + enough) // 2
        size = min(max(guess, too_few + 1), enough - 1)
        found = Assessment(settings, [Arm(resized(scheme, size / own), change) for scheme, change in arms], [wanted])


def _allowed_stderr(name: str, value: float, stderr: Any, factor: Any, level: float) -> float:
    if (stderr is None) == (factor is None):
        raise InputError("Say how precise the estimate must be with either stderr or factor, such as factor=1.5.")
    label, given, least = ("stderr", stderr, 0) if factor is None else ("factor", factor, 1)
    if not (isinstance(given, numbers.Real) and least < float(given) < math.inf):
        raise InputError(f"{label} is {given!r}, but it must be a finite number above {least}.")
    if factor is None:
        return float(stderr)
    if value <= 0:
        raise InputError(f"{name} is {value:g}, so a factor says nothing of its precision. Give stderr instead.")
    return float(value * math.log(factor) / normal_quantile(as_level(level)))
