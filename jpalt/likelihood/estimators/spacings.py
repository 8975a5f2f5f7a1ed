"""The product of spacings, as the likelihood of interval rows.

In each arm the objective is the sum of log(F(t_i) - F(t_(i-1))) over the ordered failures, plus log S at the last
of them, plus log S for each censored unit. A repeated time, whose spacing would be zero, gives its density.
"""

from __future__ import annotations

import jax
import numpy as np

from jpalt.base.errors import InputError
from jpalt.model.observations import Observations
from jpalt.model.stress import compact


def spacing_rows(observations: Observations[np.ndarray]) -> Observations[np.ndarray]:
    """Rows whose log-likelihood is the logarithm of the product of spacings. An arm is the rows of one history."""
    if observations.since is not None:
        raise InputError(
            "The product of spacings needs exact failure times, but these are inspected. Use method='mle'."
        )
    if observations.cause is not None:
        raise InputError("The product of spacings is not offered for competing causes. Use method='mle'.")
    shape = observations.shape

    def unrepeated(column: np.ndarray) -> np.ndarray:
        """All the rows, but only the samples that differ."""
        column = compact(np.broadcast_to(column, shape))
        return np.broadcast_to(column, (*column.shape[:-1], shape[-1]))

    rows, opens_arm = _by_arm_and_time(jax.tree.map(unrepeated, observations))
    place, fails = np.arange(shape[-1]), rows.failed > 0
    arm_start = np.maximum.accumulate(np.where(opens_arm, place, 0), -1)
    earlier = np.maximum.accumulate(_moved(np.where(fails, place, -1), 1, -1), -1)
    since = np.where(fails, np.where(earlier >= arm_start, _taken(rows.time, earlier), 0.0), rows.time)
    arm = np.cumsum(opens_arm, -1)
    next_failing_arm = np.minimum.accumulate(_moved(np.where(fails, arm, np.inf), -1, np.inf)[..., ::-1], -1)[..., ::-1]
    spaced = rows._replace(since=since, censored=rows.censored + (fails & (next_failing_arm > arm)))
    if (rows.failed <= 1).all():
        return spaced
    repeats = rows._replace(since=rows.time, failed=rows.failed - fails, censored=np.zeros_like(rows.censored))
    spaced = spaced._replace(failed=fails.astype(rows.failed.dtype))
    return jax.tree.map(lambda *both: np.concatenate(np.broadcast_arrays(*both), -1), spaced, repeats)


def _by_arm_and_time(rows: Observations[np.ndarray]) -> tuple[Observations[np.ndarray], np.ndarray]:
    """The rows in order, and which of them opens an arm. Simulated rows are in order already."""
    keys = [column for column in jax.tree.leaves(rows.stress) if compact(column).shape[-1] > 1]
    opens_arm = _opens_arm(keys, rows.time.shape[-1])
    together = not keys or (opens_arm.size == opens_arm.shape[-1] and _each_once(keys, opens_arm))
    if together and ((rows.time[..., 1:] >= rows.time[..., :-1]) | opens_arm[..., 1:]).all():
        return rows, opens_arm
    order = np.lexsort(np.broadcast_arrays(rows.time, *keys))
    ordered = jax.tree.map(lambda column: _taken(column, order) if compact(column).shape[-1] > 1 else column, rows)
    return ordered, _opens_arm([_taken(key, order) for key in keys], order.shape[-1])


def _opens_arm(keys: list[np.ndarray], width: int) -> np.ndarray:
    opens = np.arange(width) == 0
    for key in keys:
        opens = opens | (key != np.roll(key, 1, -1))
    return opens


def _each_once(keys: list[np.ndarray], opens_arm: np.ndarray) -> bool:
    histories = np.stack([key[opens_arm] for key in keys], -1)
    return len(np.unique(histories, axis=0)) == len(histories)


def _moved(column: np.ndarray, by: int, filler: float) -> np.ndarray:
    moved = np.roll(column, by, -1)
    moved[..., 0 if by > 0 else -1] = filler
    return moved


def _taken(column: np.ndarray, places: np.ndarray) -> np.ndarray:
    if places.size == places.shape[-1]:
        return np.take(column, places.ravel(), -1)
    return np.take_along_axis(column, places, -1)
