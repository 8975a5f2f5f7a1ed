"""The plan and the targets that a planning function is given, checked and joined to its batch."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jpalt.base.arrays import Numeric
from jpalt.base.errors import InputError, require_type
from jpalt.design.information.planning_values import Fixed, Settings, history_of
from jpalt.model.base import LifeModel, require_model
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm, Plan
from jpalt.model.targets import Target, TargetLike
from jpalt.model.targets.parsing import as_target


def settings_for(
    model: LifeModel, params: Params, plan: Plan, fixed: Fixed, **shapes: tuple[int, ...]
) -> tuple[Settings, list[Arm]]:
    """The checked batch, and the plan's arms laid flat with it."""
    require_type("plan", plan, Plan, "jp.Plan.step_stress(scheme, change_time=5)")
    settings = Settings.of(model, params, fixed, change_time=plan.batch_shape, **shapes)
    return settings, flat_arms(settings, plan)


def flat_arms(settings: Settings, plan: Plan) -> list[Arm]:
    """A plan's checked arms, in which each level and change time is one number, or one for each setting."""

    def flat(each: Numeric) -> Numeric:
        return settings.flat(each) if np.ndim(each) else each

    return [Arm(arm.scheme, history_of(settings.model, arm.stress).map(flat)) for arm in plan.arms]


def as_targets(model: LifeModel, targets: TargetLike | Sequence[TargetLike]) -> list[Target]:
    """One target or several, each with a name of its own."""
    require_model(model)
    found = [as_target(model, each) for each in (targets if isinstance(targets, list | tuple) else [targets])]  # type: ignore[arg-type]
    by_name = {target.name: target for target in found}
    for target in found:
        if by_name[target.name] != target:
            raise InputError(f"Two targets are called {target.name!r}. Name each with jp.Function(function, name).")
    return found


def shapes_of(targets: Sequence[Target]) -> dict[str, tuple[int, ...]]:
    """Targets with several times or probabilities join the batch."""
    return {f"target {target.name}": target.shape for target in targets}
