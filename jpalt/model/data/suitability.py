"""Refuses data that a model cannot describe, before any estimator sees them."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from jpalt.base.errors import InputError, unknown
from jpalt.model.base import LifeModel
from jpalt.model.data.data import Data
from jpalt.model.model import Model
from jpalt.model.support import POSITIVE


def check_data(model: LifeModel, data: Data, known: Collection[str] = ()) -> None:
    """Check the stress, the causes and the times. `known` names the parameters that need not come from the data."""
    model.check_stress(data.stress, "the data have")
    for name in data.causes if model.causes else ():
        if name not in model.causes:
            raise unknown("cause in the data", name, model.causes)
    for cause, (part, names) in zip(model.causes or [None], model.components, strict=True):
        if part.lifetime.support != POSITIVE:
            _check_support(part, data, cause)
        anchors = [*part.neutral, *part.scales]
        if part.has_levels and not any(names[own] in known for own in anchors):
            levels = data.stress.distinct_levels()
            if len(levels) < 2:
                found = f"only the level {levels[0]:.12g}" if len(levels) else "no levels of stress"
                raise InputError(
                    f"The law {part.law!r} needs two or more levels, but the data have {found}. Give the level of "
                    f"each unit as stress, or a known {names[anchors[0]]} (fixed), or use effect=None and no stress."
                )


def _check_support(model: Model, data: Data, cause: str | None) -> None:
    """Only rows whose age is their time can be judged without the parameters."""
    since = data.time if data.since is None else data.since
    exact = data.failed * (since == data.time) * (cause is None or data.cause == cause)
    reached = np.where(data.censored > 0, data.time, np.where(data.failed > 0, since, 0.0))
    at_use = model.effect != "time" or (not data.stress.levels and reached <= data.change_time)
    model.lifetime.check_times(reached, exact, at_use)
