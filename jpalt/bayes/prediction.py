"""The units whose failure is predicted: new ones, or those censored in the test itself."""

from __future__ import annotations

import math
import numbers
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.errors import InputError, as_whole, broadcast_shapes
from jpalt.bayes.batch import Samples
from jpalt.model.causes import cause_name
from jpalt.model.observations import flat_batch
from jpalt.model.stress import Stress, as_stress
from jpalt.model.targets import Quantile


class Units(NamedTuple):
    """The `rank`-th failure among `size` units that have survived to `age`. Arrays are as `batched` takes them.

    A rank of zero stands for the time at which the cumulative hazard has grown by exp(`log_hazard`).
    """

    name: str
    rank: int
    size: np.ndarray
    age: np.ndarray | None
    stress: Stress
    cause: str | None = None
    log_hazard: float = 0.0


def new_units(
    samples: Samples,
    rank: int,
    size: int,
    change_time: ArrayLike | None,
    stress: ArrayLike | Stress | None,
    cause: str | None,
) -> Units:
    """Two-sample prediction."""
    rank = as_whole("rank", rank)
    size = as_whole("size", size)
    if rank > size:
        raise InputError(f"rank is {rank}, but there are only {size} units. Give a rank from 1 to size.")
    history = as_stress(stress, change_time)
    model = samples.model
    model.check_stress(history, "the prediction has", complete=False)
    what = "change_time" if stress is None else "stress"
    if broadcast_shapes({"the batch": samples.batch, what: history.shape}) != samples.batch:
        raise InputError(f"{what} has the shape {history.shape}. Give one, or one for each sample.")
    name = f"failure {rank} of {size} new units"
    if history.shape:
        name += " under stress"
    elif history.levels or history.changes:
        name += f" at {history.arguments()}" if history.levels else f" stressed from {history.change_time:g}"
    if cause is not None:
        cause = cause_name(cause)
        model.cause_index(cause)
        name += f", of {cause} alone"
    flat = history.map(lambda each: flat_batch(each, samples.batch))
    return Units(
        name, rank, size=np.full(1, size), age=None, stress=flat if history.is_stressed else as_stress(), cause=cause
    )


def censored_units(samples: Samples, rank: int, row: int | None) -> Units:
    """One-sample prediction. Rows that share the time and the stress of the last censored row count with it."""
    rank = as_whole("rank", rank)
    rows = jax.device_get(samples.rows)
    length = rows.shape[-1]
    if row is None:
        chosen = np.broadcast_to(np.where(rows.censored > 0, rows.time, -1.0), rows.shape).argmax(-1)[..., None]
    elif isinstance(row, numbers.Integral) and -length <= row < length:
        chosen = np.full((*rows.shape[:-1], 1), row)
    else:
        raise InputError(f"row is {row!r}, but it must be a whole number from 0 to {length - 1}.")

    def in_chosen_row(column: np.ndarray) -> np.ndarray:
        return np.take_along_axis(np.broadcast_to(column, rows.shape), chosen, -1)

    age, stress, size = jax.tree.map(in_chosen_row, (rows.time, rows.stress, rows.censored))
    if row is None:
        same = jax.tree.leaves(jax.tree.map(np.equal, (rows.time, rows.stress), (age, stress)))
        size = (rows.censored * math.prod(same)).sum(-1, keepdims=True)
    where = "last" if row is None else f"in row {row}"
    if not samples.batch and size.item() < rank:
        raise InputError(f"rank is {rank}, but {size.item()} units were censored {where}. Choose another row or rank.")
    flat = jax.tree.map(lambda column: flat_batch(column[..., 0], samples.batch), (size, age, stress))
    return Units(f"failure {rank} of the units censored {where}", rank, *flat)


def share_failed(target: Quantile) -> Units:
    """A quantile of the life. It may be infinite, and has a kink at each change, but H at any one time is smooth."""
    log_hazard = math.log(-math.log1p(-target.at))
    stress = target.stress.map(np.atleast_1d)
    return Units(
        target.name, rank=0, size=np.zeros(1), age=None, stress=stress, cause=target.cause, log_hazard=log_hazard
    )
