"""The units whose failures are predicted: new ones, or those censored in the test itself."""

from __future__ import annotations

import math
import numbers
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.errors import InputError, as_change_time, as_whole, broadcast_shapes
from jpalt.base.numerics import Array
from jpalt.bayes.problem import Problem
from jpalt.model.model import check_stress


class Units(NamedTuple):
    """The `rank`-th failure among `size` units that have survived to `age`; the arrays run over the samples."""

    name: str
    rank: int
    size: Array
    age: Array
    change_time: Array
    has_history: bool = True


def new_units(problem: Problem, rank: int, size: int, change_time: ArrayLike | None) -> Units:
    """Two-sample prediction."""
    rank, size = as_whole("rank", rank), as_whole("size", size)
    if rank > size:
        raise InputError(f"rank is {rank}, but there are only {size} units. Give a rank from 1 to size.")
    changes = as_change_time(math.inf if change_time is None else change_time)
    check_stress(problem.model, bool(np.isfinite(changes).any()), "the prediction has")
    if broadcast_shapes({"the batch": problem.batch, "change_time": changes.shape}) != problem.batch:
        raise InputError(f"change_time has the shape {changes.shape}. Give one time, or one for each sample.")
    count = problem.count
    stress = "" if change_time is None else " under stress" if changes.ndim else f" stressed from {changes:g}"
    name = f"failure {rank} of {size} new units{stress}"
    return Units(
        name,
        rank,
        np.full(count, size),
        np.zeros(count),
        problem.pick(changes, np.arange(count)),
        change_time is not None,
    )


def censored_units(problem: Problem, rank: int, row: int | None) -> Units:
    """One-sample prediction. Rows that share the time and the stress of the last censored row count with it."""
    rank, (time, _, censored, change_time) = as_whole("rank", rank), problem.data.rows
    length = time.shape[-1]
    if row is None:
        chosen = np.argmax(np.where(censored > 0, time, -1.0), -1)[..., None]
    elif isinstance(row, numbers.Integral) and -length <= row < length:
        chosen = np.full((*time.shape[:-1], 1), row)
    else:
        raise InputError(f"row is {row!r}, but it must be a whole number from 0 to {length - 1}.")
    age, change, size = (np.take_along_axis(column, chosen, -1) for column in (time, change_time, censored))
    if row is None:
        size = censored.sum(-1, where=(time == age) & (change_time == change), keepdims=True)
    where = "last" if row is None else f"in row {row}"
    if not problem.batch and size.item() < rank:
        raise InputError(f"rank is {rank}, but {size.item()} units were censored {where}. Choose another row or rank.")
    arrays = (problem.pick(array[..., 0], np.arange(problem.count)) for array in (size, age, change))
    return Units(f"failure {rank} of the units censored {where}", rank, *arrays)
