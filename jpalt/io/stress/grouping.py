"""Which rows were under the same stress."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jpalt.io.cells.table import Floats, Indices
from jpalt.model.stress import Stress


def joint_codes(columns: Iterable[Any], rows: int) -> Indices:
    """A number from 0 up for each distinct combination of values, in their rising order."""
    codes: Indices = np.broadcast_to(np.intp(0), rows)
    for column in columns:
        values = np.unique(column)
        if len(values) > 1:
            combined = codes * len(values) + np.searchsorted(values, column)
            codes = np.searchsorted(np.unique(combined), combined)
    return codes


def history_codes(stress: Stress, rows: int) -> Indices:
    """Rows share a code if they follow the same history."""
    return joint_codes(jax.tree.leaves(stress), rows)


def condition_codes(stress: Stress, time: Floats) -> Indices:
    """Rows share a code if they left the test at the same levels, or on the same ramp."""
    if stress.slopes:
        return history_codes(stress, len(time))
    steps = stress.levels or [0.0, 1.0][: len(stress.changes) + 1]
    by_stress = zip(*map(jax.tree.leaves, steps), strict=True)
    return joint_codes((stress.in_force(time, levels) for levels in by_stress), len(time))
