"""Puts rows in order of time within each arm. An arm is the rows of one stress history."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array, compact
from jpalt.model.observations import Observations


def in_order(rows: Observations) -> Observations:
    """The rows of each sample by arm and time, whether they are NumPy's or traced."""
    if not any(isinstance(column, jax.Array) for column in jax.tree.leaves(rows)):
        return by_arm_and_time(rows)[0]
    shape = rows.shape
    rows = jax.tree.map(lambda column: jnp.broadcast_to(column, shape), rows)
    order = traced_order(rows)
    return jax.tree.map(lambda column: jnp.take_along_axis(column, order, -1), rows)


def traced_order(rows: Observations[Array]) -> Array:
    """The permutation that sorts the last axis by arm and time."""
    return jnp.lexsort(jnp.broadcast_arrays(rows.time, *jax.tree.leaves(rows.stress)))


def by_arm_and_time(rows: Observations[np.ndarray]) -> tuple[Observations[np.ndarray], np.ndarray]:
    """NumPy rows in order, and which of them opens an arm. What the samples of a batch share stays unrepeated."""
    shape = rows.shape

    def unrepeated(column: np.ndarray) -> np.ndarray:
        """All the rows, but only the samples that differ."""
        column = compact(np.broadcast_to(column, shape))
        return np.broadcast_to(column, (*column.shape[:-1], shape[-1]))

    rows = jax.tree.map(unrepeated, rows)
    keys = [column for column in jax.tree.leaves(rows.stress) if _varies_by_row(column)]
    opens_arm = _opens_arm(keys, shape[-1])
    # Simulated rows are in order already, and sorting a batch would cost more than fitting it.
    rises = (rows.time[..., 1:] >= rows.time[..., :-1]) | opens_arm[..., 1:]
    if _arms_are_contiguous(keys, opens_arm) and rises.all():
        return rows, opens_arm
    order = np.lexsort(np.broadcast_arrays(rows.time, *keys))
    ordered = jax.tree.map(lambda column: taken(column, order) if _varies_by_row(column) else column, rows)
    return ordered, _opens_arm([taken(key, order) for key in keys], shape[-1])


def taken(column: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The entries of each sample at these places, which all samples may share."""
    if places.size == places.shape[-1]:
        return np.take(column, places.ravel(), -1)
    return np.take_along_axis(column, places, -1)


def _varies_by_row(column: np.ndarray) -> bool:
    return compact(column).shape[-1] > 1


def _opens_arm(keys: list[np.ndarray], width: int) -> np.ndarray:
    opens = np.arange(width) == 0
    for key in keys:
        opens = opens | (key != np.roll(key, 1, -1))
    return opens


def _arms_are_contiguous(keys: list[np.ndarray], opens_arm: np.ndarray) -> bool:
    """Whether all samples have the same arms, and no history comes back after another."""
    if not keys:
        return True
    if opens_arm.size != opens_arm.shape[-1]:
        return False
    histories = np.stack([key[opens_arm] for key in keys], -1)
    return len(np.unique(histories, axis=0)) == len(histories)
