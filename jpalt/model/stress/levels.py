"""Checks the levels of stress that a user gives."""

from __future__ import annotations

import numpy as np

from jpalt.base.errors import InputError, as_floats, require
from jpalt.model.stress.temperatures import in_kelvin


def as_stress_levels(levels: object, name: str = "stress") -> np.ndarray:
    """Levels of stress as a new array of finite numbers. Temperatures such as "85C" become kelvin."""
    try:
        values = as_floats(name, levels).copy()
    except InputError:
        values = as_floats(name, _converted(levels))
    require(name, values, np.isfinite(values), "a level of stress must be a finite number")
    return values


def _converted(levels: object) -> object:
    """The same nested lists, with each temperature that has a unit in kelvin."""
    if hasattr(levels, "__array__") and np.asarray(levels).dtype.kind in "OU":
        return _converted(np.asarray(levels).tolist())
    if isinstance(levels, list | tuple):
        return [_converted(level) for level in levels]
    return in_kelvin(levels)


def own_copy(array: np.ndarray) -> float | np.ndarray:
    """A float for one number, and otherwise a copy that the caller cannot change."""
    return array.copy() if array.ndim else float(array)
