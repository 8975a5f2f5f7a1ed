"""The stresses of a test one at a time, whether it has one or several, in numbers or in categories.

A stress without a name has the name "" here, and a category stands for its code.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from jpalt.inference.nonparametric import rows_at
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.laws import Law, Prefixed, SeveralStresses, SlopeLaw
from jpalt.model.observations import Observations
from jpalt.model.parameters import Params
from jpalt.model.stress import Level, Stress

# A constant level, or an array of them, for each stress.
Conditions: TypeAlias = Mapping[str, Any]
# With more levels than this they were measured on each unit, and not set by design.
MOST_SET_LEVELS = 12
# Levels this close are the same one. A conversion from Celsius can leave such a difference.
_SAME_LEVEL = 1e-12


def by_name(stress: Stress) -> dict[str, Stress]:
    """The history of each stress. It is empty for a test whose levels have no values."""
    if stress.names:
        return {name: stress[name] for name in stress.names}
    return {"": stress} if stress.levels else {}


def as_conditions(level: Level) -> Conditions:
    return level if isinstance(level, Mapping) else {"": level}


def as_level_of_stress(conditions: Conditions) -> Level:
    """The way back from `as_conditions`."""
    return conditions[""] if "" in conditions else dict(conditions)


def constant(conditions: Conditions, data: Data) -> Stress:
    """The history that stays at some conditions. It has the data's labels, so that kernels for the data serve it."""
    return Stress.unchecked([as_level_of_stress(conditions)], categories=data.stress.categories)


def use_conditions(model: LifeModel) -> dict[str, float]:
    """The use level of each stress, in the model's order. It is empty where levels have no values."""
    conditions: dict[str, float] = {}
    for law in model.laws:
        if law.use is not None:
            conditions |= as_conditions(law.use_level)
    return conditions


def is_at(conditions: Conditions, other: Conditions) -> Any:
    """Whether every stress of `other` has that level in `conditions`."""
    return np.all([np.isclose(conditions[name], level, _SAME_LEVEL, 0) for name, level in other.items()], axis=0)


def laws_on(model: LifeModel, name: str) -> list[Law]:
    """The laws that read one stress, for any cause and any parameter. A dict of laws gives that stress's own."""
    laws = []
    for named in model.laws:
        law = named.law if isinstance(named, Prefixed) else named
        if law.use is None or name not in as_conditions(law.use):
            continue
        laws.append(law.laws[name] if isinstance(law, SeveralStresses) else law)
    return laws


def is_smooth(model: LifeModel, name: str) -> bool:
    """Whether the model has a life at the levels between those of a stress that were tested."""
    return not any(law.is_categorical for law in laws_on(model, name))


def slope_law_on(model: LifeModel, name: str) -> SlopeLaw | None:
    return next((law for law in laws_on(model, name) if isinstance(law, SlopeLaw)), None)


def on_laws_scale(model: LifeModel, name: str, levels: np.ndarray) -> np.ndarray:
    """Levels on the scale that makes the stress's law a straight line, or as they are if it has no such scale."""
    law = slope_law_on(model, name)
    return np.asarray(law.features(levels)[0]) if law else levels


def live_rows(data: Data) -> Observations[np.ndarray]:
    """The rows that have units."""
    return rows_at(data.observations, data.failed + data.censored > 0)


def reached(rows: Observations[np.ndarray]) -> dict[str, np.ndarray]:
    """The level of each stress at each row's time."""
    without_labels = Stress.unchecked(rows.stress.levels, rows.stress.changes, slopes=rows.stress.slopes)
    return dict(as_conditions(without_labels.level_at(rows.time)))


def tested_levels(data: Data, name: str) -> np.ndarray:
    """The levels of one stress, in rising order. On a ramp they are those at which units left the test."""
    rows = live_rows(data)
    stress = by_name(rows.stress)[name]
    if not stress.slopes:
        return stress.distinct_levels()
    # A ramp may start at a level that its law cannot take.
    return np.unique(reached(rows)[name][rows.time > 0])


def features_at(law: Law, conditions: Conditions) -> list[np.ndarray]:
    """`law.features` in NumPy, which compiles nothing."""
    return [np.asarray(feature, float) for feature in law.features(_as_arrays(conditions))]


def log_factors(law: Law, params: Params, conditions: Conditions) -> np.ndarray:
    """`law.log_factor` in NumPy."""
    offset = law.offset(_as_arrays(conditions))
    total = np.asarray(0.0 if offset is None else offset)
    for record, feature in zip(law.records, features_at(law, conditions), strict=True):
        value = float(params[record.name])
        total = total + feature * (math.log(value) if record.is_positive else value)
    return total


def _as_arrays(conditions: Conditions) -> Level:
    levels = np.broadcast_arrays(*(np.asarray(level, float) for level in conditions.values()))
    return as_level_of_stress(dict(zip(conditions, levels, strict=True)))
