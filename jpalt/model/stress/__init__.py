"""Stress histories: the level of stress on a unit at each time."""

from jpalt.base.arrays import compact
from jpalt.model.stress.arguments import as_stress, joined_rows, side_by_side
from jpalt.model.stress.history import Clock, History, Steps
from jpalt.model.stress.levels import as_stress_levels
from jpalt.model.stress.steps import AT_USE, Stress

__all__ = [
    "AT_USE",
    "Clock",
    "History",
    "Steps",
    "Stress",
    "as_stress",
    "as_stress_levels",
    "compact",
    "joined_rows",
    "side_by_side",
]
