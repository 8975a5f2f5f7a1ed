"""Plans and their phases, in words and by the names that tables and JSON use."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from jpalt.base.arrays import Numeric
from jpalt.base.tabular import listed
from jpalt.model.plan import Arm

T = TypeVar("T")


def is_two_arm(arms: Sequence[Arm]) -> bool:
    """Whether a plan is the two-level test at constant stress, the use arm first."""
    if len(arms) != 2 or arms[0].stress.levels:
        return False
    return bool(np.all(arms[0].change_time == math.inf) and np.all(arms[1].change_time == 0))


def places(arms: Sequence[Arm]) -> list[str]:
    """Where each phase is, for one setting."""
    if is_two_arm(arms):
        return ["in the use arm", "in the accelerated arm"]
    if not arms[0].stress.levels:
        return ["before the change", "after the change"] if len(arms) == 1 else ["at use conditions", "under stress"]
    return [
        f"at the level {_one(level):.6g}" + f" in arm {number}" * (len(arms) > 1 and len(arm.stress.levels) > 1)
        for number, arm in enumerate(arms, 1)
        for level in arm.stress.levels
    ]


def instruction(arms: Sequence[Arm]) -> str:
    """What to do, for one setting."""
    if is_two_arm(arms):
        return f"Run {arms[0].scheme.units:,} units at use and {arms[1].scheme.units:,} under stress"
    parts = [f"{arm.scheme.units:,} units {_history(arm)}" for arm in arms]
    return "Run " + ("; ".join(parts) if any(arm.stress.changes for arm in arms) else listed(parts))


def _history(arm: Arm) -> str:
    last = math.inf if arm.scheme.min_failures else arm.scheme.time_limit
    starts = [0.0, *(min(_one(change), last) for change in arm.stress.changes), last]
    if not arm.stress.levels:
        return f"and raise the stress at {starts[1]:.6g}" if starts[1] < last else "and never raise the stress"
    steps = zip(map(_one, arm.stress.levels), starts, starts[1:], strict=False)
    return ", then ".join(
        f"at {level:.6g}" + f" from time {start:.6g}" * (start > 0) for level, start, end in steps if start < end
    )


def settings_by_name(arms: Sequence[Arm]) -> dict[str, Numeric]:
    """The levels and the change times of a plan."""
    if is_two_arm(arms):
        return {}
    levels = numbered("level", [level for arm in arms for level in arm.stress.levels])
    return levels | numbered("change_time", [change for arm in arms for change in arm.stress.changes])


def numbered(name: str, values: Sequence[T], labels: Sequence[str] = ()) -> dict[str, T]:
    """A name for each of some values: with their labels, or else counted from 1 if there are several."""
    if len(values) == 1:
        return {name: values[0]}
    return {f"{name}_{label}": value for label, value in zip(labels or range(1, len(values) + 1), values, strict=True)}


def chance_text(chance: float) -> str:
    """A chance for a reader."""
    return "under 0.01%" if chance < 1e-4 else f"{100 * chance:.3g}%"


def _one(value: Numeric) -> float:
    return float(np.ravel(value)[0])
