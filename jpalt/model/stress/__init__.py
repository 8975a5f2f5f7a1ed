"""Stress histories: the level of stress on a unit at each time."""

from jpalt.model.stress.steps import (
    AT_USE,
    Stress,
    as_stress,
    as_stress_levels,
    compact,
    joined_rows,
    side_by_side,
    stretch,
    unstretch,
)

__all__ = [
    "AT_USE",
    "Stress",
    "as_stress",
    "as_stress_levels",
    "compact",
    "joined_rows",
    "side_by_side",
    "stretch",
    "unstretch",
]
