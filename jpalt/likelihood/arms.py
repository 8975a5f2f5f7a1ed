"""A two-level test whose arms keep their stress, restated with one step for each row.

Under the hazard effect, a history with a change needs the lifetime's cumulative hazard twice: at the change and at the
row's time. A change at 0 or at infinity makes one of the two idle, but a kernel cannot know that. Telling it so about
halves the cost of a pass over the rows.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Numeric, compact
from jpalt.model.base import LifeModel
from jpalt.model.laws import OneFactor
from jpalt.model.model import Model
from jpalt.model.observations import Observations
from jpalt.model.parameters import Params
from jpalt.model.stress import Stress


class _ByArm(OneFactor):
    """The same law for rows that give their own level: 0 at use conditions, and 1 when accelerated."""

    def levels_of(self, stress: Stress) -> Sequence[Numeric]:
        return stress.levels

    def log_factor(self, params: Params, level: Numeric) -> Numeric:
        return jnp.where(level > 0, jnp.log(params["acceleration"]), 0.0)

    def factor(self, params: Params, level: Numeric) -> Numeric:
        return jnp.where(level > 0, params["acceleration"], 1.0)


def by_arm(model: LifeModel, rows: Observations) -> tuple[LifeModel, Observations]:
    """A model and rows with the same likelihood. They are the given ones unless the test is of this kind."""
    if not (isinstance(model, Model) and model.effect == "hazard" and model.law == OneFactor()):
        return model, rows
    # Traced changes cannot be inspected, and those on a device should stay there.
    if rows.stress.levels or not rows.stress.changes or not isinstance(rows.stress.changes[0], np.ndarray):
        return model, rows
    change = compact(rows.stress.changes[0])
    if not np.all((change == 0) | (change == math.inf)):
        return model, rows
    level = np.where(change == 0, 1.0, 0.0)
    return dataclasses.replace(model, law=_ByArm()), rows._replace(stress=Stress.unchecked([level]))
