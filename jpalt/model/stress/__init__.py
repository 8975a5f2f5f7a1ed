"""Stress histories: the level of stress on a unit at each time."""

from jpalt.base.arrays import compact
from jpalt.model.stress.arguments import StressLike, as_stress, stress_by_row
from jpalt.model.stress.history import Clock, History, Level, Steps
from jpalt.model.stress.joining import joined_rows, side_by_side
from jpalt.model.stress.levels import as_stress_levels
from jpalt.model.stress.ramps import RampHistory
from jpalt.model.stress.steps import StepHistory
from jpalt.model.stress.stress import AT_USE, Stress

__all__ = [
    "AT_USE",
    "Clock",
    "History",
    "Level",
    "RampHistory",
    "StepHistory",
    "Steps",
    "Stress",
    "StressLike",
    "as_stress",
    "as_stress_levels",
    "compact",
    "joined_rows",
    "side_by_side",
    "stress_by_row",
]
