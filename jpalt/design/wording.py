"""Plans and their phases, in words and by the names that tables and JSON use."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from jpalt.base.arrays import Numeric
from jpalt.base.tabular import listed
from jpalt.model.plan import Arm
from jpalt.model.stress import Stress
from jpalt.model.stress.levels import labelled
from jpalt.model.stress.temperatures import DECIMALS, OFFSET_AND_SIZE

T = TypeVar("T")
_LEAST_SHOWN_CHANCE = 1e-4


class Unit(NamedTuple):
    """The unit in which the levels of one stress are shown.

    Attributes:
        symbol: Such as "C" or "kV".
        from_kelvin: Whether the model holds these levels in kelvin. Otherwise it holds them in this unit.
    """

    symbol: str = ""
    from_kelvin: bool = False

    def level(self, held: float) -> float:
        if not self.from_kelvin:
            return held
        offset, size = OFFSET_AND_SIZE[self.symbol]
        return round(held / size - offset, DECIMALS)

    def difference(self, held: float) -> float:
        return held / OFFSET_AND_SIZE[self.symbol][1] if self.from_kelvin else held

    def text(self, shown: float) -> str:
        return f"{shown:.6g} {self.symbol}".rstrip()


# By the name of each stress. One without a name has the name "".
Units: TypeAlias = Mapping[str, Unit]


def is_two_arm(arms: Sequence[Arm]) -> bool:
    """Whether a plan is the two-level test at constant stress, the use arm first."""
    if len(arms) != 2 or arms[0].stress.levels:
        return False
    (use,), (accelerated,) = (arm.stress.changes for arm in arms)
    return bool(np.all(use == math.inf) and np.all(accelerated == 0))


def places(arms: Sequence[Arm], units: Units) -> list[str]:
    """Where each phase is, for one setting."""
    if is_two_arm(arms):
        return ["in the use arm", "in the accelerated arm"]
    if not arms[0].stress.levels:
        return ["before the change", "after the change"] if len(arms) == 1 else ["at use conditions", "under stress"]
    found = []
    for number, arm in enumerate(arms, 1):
        stress = arm.stress
        which_arm = f" in arm {number}" if len(arms) > 1 and stress.changes else ""
        at = "at" if stress.names or stress.slopes else "at the level"
        found += [f"{at} {_step(stress, step, units)}{which_arm}" for step in range(len(stress.levels))]
    return found


def instruction(arms: Sequence[Arm], units: Units) -> str:
    """What to do, for one setting."""
    if is_two_arm(arms):
        return f"Run {arms[0].scheme.units:,} units at use and {arms[1].scheme.units:,} under stress"
    parts = [f"{arm.scheme.units:,} units {_history(arm, units)}" for arm in arms]
    has_commas = any(arm.stress.changes or arm.stress.names for arm in arms)
    return "Run " + ("; ".join(parts) if has_commas else listed(parts))


def _history(arm: Arm, units: Units) -> str:
    last = math.inf if arm.scheme.min_failures else arm.scheme.time_limit
    starts = [0.0, *(min(_one(change), last) for change in arm.stress.changes), last]
    if not arm.stress.levels:
        return f"and raise the stress at {starts[1]:.6g}" if starts[1] < last else "and never raise the stress"
    steps = []
    for step, start in enumerate(starts[:-1]):
        if start < starts[step + 1]:
            when = f" from time {start:.6g}" if start > 0 else ""
            steps.append(f"at {_step(arm.stress, step, units)}{when}")
    return ", then ".join(steps)


def _step(stress: Stress, step: int, units: Units) -> str:
    """The level of every stress in one step."""
    if not stress.names:
        return _level(stress, step, units.get("", Unit()))
    return ", ".join(f"{name} = {_level(stress[name], step, units.get(name, Unit()))}" for name in stress.names)


def _level(stress: Stress, step: int, unit: Unit) -> str:
    level = _one(stress.levels[step])
    label = labelled(np.array(level), stress.labels).item()
    text = label if isinstance(label, str) else unit.text(unit.level(level))
    slope = _one(stress.slopes[step]) if stress.slopes else 0.0
    if not slope:
        return text
    direction = "rising" if slope > 0 else "falling"
    return f"{text} {direction} by {unit.text(unit.difference(abs(slope)))} per unit of time"


def settings_by_name(arms: Sequence[Arm]) -> dict[str, Numeric]:
    """The levels, the rates of any ramps and the change times of a plan. A category is given by its label."""
    if is_two_arm(arms):
        return {}
    found: dict[str, Any] = {}
    for name in arms[0].stress.names or [""]:
        by_arm = [arm.stress[name] if name else arm.stress for arm in arms]
        suffix = f"_{name}" if name else ""
        levels = [labelled(np.asarray(level), stress.labels) for stress in by_arm for level in stress.levels]
        found |= numbered(f"level{suffix}", levels)
        if any(stress.slopes for stress in by_arm):
            rates = [slope for stress in by_arm for slope in stress.slopes or [0.0] * len(stress.levels)]
            found |= numbered(f"ramp_rate{suffix}", rates)
    return found | numbered("change_time", [change for arm in arms for change in arm.stress.changes])


def converted_levels(arms: Sequence[Arm], units: Units) -> dict[str, float]:
    """For one setting, the temperatures again in the unit that is shown, under names such as "level_1_C"."""
    found: dict[str, float] = {}
    for name, unit in units.items():
        if unit.from_kelvin and unit.symbol != "K":
            held = [level[name] if name else level for arm in arms for level in arm.stress.levels]
            by_key = numbered(f"level_{name}" if name else "level", held)
            found |= {f"{key}_{unit.symbol}": unit.level(_one(level)) for key, level in by_key.items()}
    return found


def numbered(name: str, values: Sequence[T], labels: Sequence[str] = ()) -> dict[str, T]:
    """A name for each of some values: with their labels, or else counted from 1 if there are several."""
    if len(values) == 1:
        return {name: values[0]}
    return {f"{name}_{label}": value for label, value in zip(labels or range(1, len(values) + 1), values, strict=True)}


def chance_text(chance: float) -> str:
    """A chance for a reader."""
    return f"under {_LEAST_SHOWN_CHANCE:.2%}" if chance < _LEAST_SHOWN_CHANCE else f"{100 * chance:.3g}%"


def _one(value: Numeric) -> float:
    return float(np.ravel(value)[0])
