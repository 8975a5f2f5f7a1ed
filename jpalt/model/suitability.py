"""Refuses data that a model cannot describe, before any estimator sees them."""

from __future__ import annotations

from collections.abc import Collection

from jpalt.base.errors import InputError, unknown
from jpalt.model.base import LifeModel
from jpalt.model.data import Data


def check_data(model: LifeModel, data: Data, known: Collection[str] = ()) -> None:
    """Check the stress, the causes and the times. `known` names the parameters that need not come from the data."""
    model.check_stress(data.stress, "the data have")
    for cause in data.causes if model.causes else ():
        if cause not in model.causes:
            raise unknown("cause in the data", cause, model.causes)
    for part, names in model.components:
        anchors = [*part.neutral, *part.scales]
        if part.has_levels and not any(names[own] in known for own in anchors):
            levels = data.stress.distinct_levels()
            if len(levels) < 2:
                found = f"only the level {levels[0]:.12g}" if len(levels) else "no levels of stress"
                raise InputError(
                    f"The law {part.law!r} needs two or more levels, but the data have {found}. Give the level of "
                    f"each unit as stress, or a known {names[anchors[0]]} (fixed), or use effect=None and no stress."
                )
