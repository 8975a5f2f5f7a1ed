"""Refuses data that a model cannot describe, before any estimator sees them."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from jpalt.base.errors import InputError, unknown
from jpalt.model.base import LifeModel
from jpalt.model.data.data import Data
from jpalt.model.laws import Law
from jpalt.model.model import Model
from jpalt.model.stress import Stress
from jpalt.model.stress.stress import shown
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
        fixed = [own for own, name in names.items() if name in known]
        for law in part.laws:
            if law.use is not None and not any(own in fixed for own in part.anchors(law)):
                _check_levels(law, data.stress, fixed, names)


def _check_levels(law: Law, stress: Stress, fixed: Collection[str], names: Mapping[str, str]) -> None:
    """A law that must be estimated needs two levels. Whether several stresses can be told apart is a fit's status."""
    if stress.names or stress.slopes or any(own in fixed for own in law.parameters):
        return
    levels = stress.distinct_levels()
    if len(levels) < 2:
        found = f"only the level {shown(levels[0], stress.labels)}" if len(levels) else ""
        raise InputError(
            f"The law {law!r} needs two or more levels, but the data have {found or 'no levels of stress'}. Give the "
            f"level of each unit as stress, or a known {names[law.parameters[0]]} (fixed), or use effect=None and no "
            "stress."
        )


def _check_support(model: Model, data: Data, cause: str | None) -> None:
    """Only rows whose age is their time can be judged without the parameters."""
    since = data.time if data.since is None else data.since
    is_own_exact_failure = (since == data.time) & (cause is None or data.cause == cause)
    exact = np.where(is_own_exact_failure, data.failed, 0)
    reached = np.where(data.censored > 0, data.time, np.where(data.failed > 0, since, 0.0))
    at_use: np.ndarray | bool
    if model.effect == "hazard" or not model.laws:
        at_use = True
    elif data.stress.levels:
        at_use = False
    else:
        at_use = reached <= data.stress.changes[0]
    model.lifetime.check_times(reached, exact, at_use)
