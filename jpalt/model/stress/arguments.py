"""The history that a user's arguments stand for. Here the two-level test becomes a history like any other."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.errors import InputError, as_change_time
from jpalt.model.stress.joining import side_by_side, together
from jpalt.model.stress.levels import levels_and_labels, own_copy
from jpalt.model.stress.stress import AT_USE, Stress

# A history, constant levels, or a dict with one of those for each named stress.
StressLike: TypeAlias = Stress | ArrayLike | Mapping[str, Any]


def as_stress(stress: StressLike | None = None, change_time: ArrayLike | None = None) -> Stress:
    """The history that a user gives as `stress`, or as the change time of a two-level test, or not at all."""
    if stress is None and change_time is None:
        return AT_USE
    if stress is None:
        return Stress.raised_at(own_copy(as_change_time(change_time)))
    if change_time is not None:
        raise InputError("Both stress and change_time are given. Put the change into jp.Stress(levels, changes).")
    if isinstance(stress, Stress):
        return stress
    if isinstance(stress, Mapping):
        return together({name: _of_one_name(name, each, as_stress) for name, each in stress.items()})
    levels, labels = levels_and_labels(stress)
    return Stress.unchecked([own_copy(levels)], categories=(("", labels),) if labels else ())


def stress_by_row(stress: Any, change_time: ArrayLike | None = None) -> Stress:
    """The same for data, whose last axis runs over rows: one history for them all, or a level or history for each."""
    if stress is None:
        return as_stress(change_time=math.inf if change_time is None else change_time)
    if isinstance(change_time, float) and change_time == math.inf:
        change_time = None
    if isinstance(stress, Stress):
        return as_stress(stress, change_time).map(lambda each: np.asarray(each)[..., None])
    if isinstance(stress, Mapping) and change_time is None:
        return together({name: _of_one_name(name, each, stress_by_row) for name, each in stress.items()})
    if isinstance(stress, list | tuple) and any(isinstance(each, Stress | Mapping) for each in stress):
        return side_by_side([as_stress(each, change_time) for each in stress], [1] * len(stress))
    return as_stress(stress, change_time)


def _of_one_name(name: str, given: Any, read: Any) -> Stress:
    try:
        stress: Stress = read(given)
    except InputError as error:
        raise InputError(f"In the stress {name!r}: {error}") from None
    return stress
