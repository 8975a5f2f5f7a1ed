"""The plan, the levels and the targets that a planning function is given, checked and joined to its batch."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.arrays import Numeric
from jpalt.base.errors import InputError, require_type
from jpalt.design.information.planning_values import Fixed, Settings, check_histories, history_of
from jpalt.model.base import LifeModel, law_of, require_model
from jpalt.model.laws import FreeFactors, Prefixed
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm, Plan
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress, stress_by_row
from jpalt.model.targets import Target, TargetLike
from jpalt.model.targets.parsing import as_target

MOST_CHANGES = 8
# A level for each step or arm. For named stresses: a dict for each, or one dict of such lists.
Levels: TypeAlias = ArrayLike | Sequence[Mapping[str, Any]] | Mapping[str, Any] | None


def settings_for(
    model: LifeModel, params: Params, plan: Plan, fixed: Fixed, **shapes: tuple[int, ...]
) -> tuple[Settings, list[Arm]]:
    """The checked batch, and the plan's arms laid flat with it."""
    require_type("plan", plan, Plan, "jp.Plan.step_stress(scheme, change_time=5)")
    settings = Settings.of(model, params, fixed, stress=plan.batch_shape, **shapes)
    check_histories(model, [arm.stress for arm in plan.arms])
    return settings, flat_arms(settings, plan)


def flat_arms(settings: Settings, plan: Plan) -> list[Arm]:
    """The arms of a checked plan, in which each level and change time is one number, or one for each setting."""

    def flat(each: Numeric) -> Numeric:
        return settings.flat(each) if np.ndim(each) else each

    return [Arm(arm.scheme, history_of(settings.model, arm.stress).map(flat)) for arm in plan.arms]


def require_scheme(scheme: object) -> None:
    """Refuse an argument that is no scheme."""
    require_type("scheme", scheme, Scheme, "jp.Scheme([4, 2, 4]) or jp.Scheme.type1(40, time_limit=100)")


def checked_arms(model: LifeModel, levels: Levels, least: int = 2) -> list[Stress]:
    """The constant stress of an arm at each level. Without a law, these are the arms of the two-level test."""
    require_model(model)
    if levels is None and law_of(model) is None:
        model.check_stress(Stress.raised_at(0.0), "the plans to compare have")
        return [Stress.raised_at(math.inf), Stress.raised_at(0.0)]
    try:
        column = stress_by_row(_own_levels(model) if levels is None else levels)
    except InputError as error:
        raise InputError(f"In levels: {error}") from None
    if column.slopes or column.changes:
        kind = "a ramp" if column.slopes else "a history in steps"
        raise InputError(
            f"levels holds {kind}, but a search takes constant levels. Put such arms in a Plan, for assess_plan or "
            "optimal_allocation."
        )
    shape = column.shape or (1,)
    if len(shape) != 1 or shape[0] < least:
        raise InputError(f"levels has the shape {shape}, but it must be one list of {least} levels or more.")
    model.check_stress(column, "the plans to compare have")

    def at_place(place: int) -> Stress:
        return column.map(lambda each: float(np.broadcast_to(each, shape)[place]))

    return [at_place(place) for place in range(shape[0])]


def _own_levels(model: LifeModel) -> Levels:
    """The levels of a law that has a factor for each."""
    law = law_of(model)
    inner = law.law if isinstance(law, Prefixed) else law
    if isinstance(inner, FreeFactors):
        return inner.levels
    step = "{" + ", ".join(f"{name!r}: ..." for name in model.stresses) + "}"
    example = f"[{step}, ...]" if model.stresses else "[2, 3, 4]"
    raise InputError(f"The law {law!r} needs the levels of the test. Give them, as in levels={example}.")


def checked_steps(model: LifeModel, levels: Levels, least: int = 2) -> Stress:
    """A history with a step at each level, whose change times are still to be chosen and so are infinite."""
    arms = checked_arms(model, levels, least)
    steps = [level for arm in arms for level in arm.levels]
    return Stress.unchecked(steps, [math.inf] * (len(arms) - 1), categories=arms[0].categories)


def check_changes_to_choose(steps: Stress) -> None:
    """Refuse more steps than a search for their times takes."""
    if len(steps.changes) > MOST_CHANGES:
        raise InputError(
            f"There are {len(steps.levels)} steps, but the search takes at most {MOST_CHANGES + 1}. Leave some levels "
            "out, or compare plans of your own with assess_plan."
        )


def as_targets(model: LifeModel, targets: TargetLike | Sequence[TargetLike]) -> list[Target]:
    """One target or several, each with a name of its own."""
    require_model(model)
    given: Sequence[Any] = targets if isinstance(targets, list | tuple) else [targets]
    found = [as_target(model, each) for each in given]
    by_name = {target.name: target for target in found}
    for target in found:
        if by_name[target.name] != target:
            raise InputError(f"Two targets are called {target.name!r}. Name each with jp.Function(function, name).")
    return found


def shapes_of(targets: Sequence[Target]) -> dict[str, tuple[int, ...]]:
    """Targets with several times or probabilities join the batch."""
    return {f"target {target.name}": target.shape for target in targets}
