"""The history that a user's arguments stand for, and the histories of several arms side by side."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.arrays import Array, Numeric, compact, is_traced
from jpalt.base.errors import InputError, as_change_time
from jpalt.model.stress.levels import as_stress_levels, own_copy
from jpalt.model.stress.steps import AT_USE, Stress


def as_stress(stress: Stress | ArrayLike | None = None, change_time: ArrayLike | None = None) -> Stress:
    """The history that a user gives: a `Stress`, constant levels, the change time of a two-level test, or none."""
    if stress is None and change_time is None:
        return AT_USE
    if stress is None:
        return Stress.raised_at(own_copy(as_change_time(change_time)))
    if change_time is not None:
        raise InputError("Both stress and change_time are given. Put the change into jp.Stress(levels, changes).")
    if isinstance(stress, Stress):
        return stress
    return Stress.unchecked([own_copy(as_stress_levels(stress))])


def side_by_side(histories: Sequence[Stress], widths: Sequence[int]) -> Stress:
    """Histories joined along their last axis, each repeated to its width: the stress of the rows of several arms."""
    if len({bool(each.levels) for each in histories}) > 1:
        raise InputError("Some units have levels of stress and others have none. Give the use level by its value too.")
    steps = 1 + max(len(each.changes) for each in histories)
    equally_long = [each.with_steps(steps) for each in histories]
    return jax.tree.map(lambda *columns: joined_rows(columns, widths), *equally_long)


def joined_rows(columns: Sequence[Numeric], widths: Sequence[int]) -> np.ndarray | Array:
    """Columns end to end along the last axis. What all samples share stays unrepeated."""
    xp = jnp if is_traced(columns) else np
    pieces = [compact(xp.atleast_1d(column)) for column in columns]
    batch = np.broadcast_shapes(*(piece.shape[:-1] for piece in pieces))
    widened = [xp.broadcast_to(piece, (*batch, width)) for piece, width in zip(pieces, widths, strict=True)]
    return xp.concatenate(widened, -1)
