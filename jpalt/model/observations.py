"""The one record of what a test showed, as kernels take it."""

from __future__ import annotations

import math
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import Ragged
from jpalt.base.arrays import Array, Numeric, compact, is_traced
from jpalt.base.errors import InputError, unknown
from jpalt.base.numerics import namespace
from jpalt.model.base import LifeModel
from jpalt.model.stress import AT_USE, Stress

UNKNOWN_CAUSE = -1
# `np.ndarray` in `Data`, and `Array` in a kernel.
Column = TypeVar("Column", bound=Numeric, covariant=True)


class Rows(NamedTuple, Generic[Column]):
    """The four columns of a two-level test with exact failure times, unchecked, as kernels take and return them.

    Attributes:
        time: When each row's units left the test. Rows are on the last axis.
        failed: How many of them failed.
        censored: How many left without failing.
        change_time: When their stress was raised: infinity for never.

    Example:
        >>> import jpalt as jp
        >>> time, failed, censored, change_time = jp.Data([1, 2], censored=[0, 3], change_time=1.5).rows
        >>> jp.core.Rows(60 * time, failed, censored, 60 * change_time).time.tolist()
        [60.0, 120.0]
    """

    time: Column
    failed: Column
    censored: Column
    change_time: Column

    @property
    def observations(self) -> Observations[Column]:
        """The same rows as `Observations`."""
        return Observations(self.time, self.failed, self.censored, Stress.raised_at(self.change_time))


class Observations(NamedTuple, Generic[Column]):
    """The columns of any test, unchecked. They broadcast together, with the rows on the last axis.

    What a test does not have is None, so that a kernel pays nothing for it.

    Attributes:
        time: When each row's units left the test.
        failed: How many of them failed.
        censored: How many left without failing.
        stress: Their history. By default they stayed at use conditions.
        since: The failures came in (since, time]; exactly at `time` where the two are equal.
        cause: The place of the failures' cause among the model's, or -1 where it is unknown.

    Example:
        >>> import numpy as np, jpalt as jp
        >>> jp.core.Observations(np.array([1.0, 2.0]), failed=3, censored=0, since=np.array([0.0, 1.0])).shape
        (2,)
    """

    time: Column
    failed: Column
    censored: Column
    stress: Stress = AT_USE
    since: Column | None = None
    cause: Column | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the columns broadcast to."""
        return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(self)))

    @property
    def units(self) -> Column:
        """How many units each row holds, as a float."""
        # Each count is converted apart, so that a kernel needs no copy of them as whole numbers.
        return self.failed * 1.0 + self.censored * 1.0  # type: ignore[return-value]

    @property
    def fits_rows(self) -> bool:
        """Whether `Rows` can hold it all."""
        return not self.stress.levels and self.since is None and self.cause is None

    @property
    def rows(self) -> Rows[Column]:
        """The same as `Rows`. A test with levels of stress, inspections or causes raises `InputError`."""
        if not self.fits_rows:
            raise InputError(
                "These data have levels of stress, inspections or causes, which four columns cannot hold. "
                "Pass the data themselves, or their .observations."
            )
        return Rows(self.time, self.failed, self.censored, cast(Column, self.stress.change_time))


def observations_of(model: LifeModel, data: Any) -> Observations:
    """The columns of `Data`, `Rows` or `Observations` that the model reads, with the causes in the model's order."""
    given: Observations = data if isinstance(data, Observations) else data.observations
    cause = _in_models_order(given.cause, getattr(data, "causes", model.causes), model) if model.causes else None
    return given._replace(stress=_stress_for(model, given.stress), cause=cause)


def _stress_for(model: LifeModel, stress: Stress) -> Stress:
    """A stress that the model cannot feel becomes `AT_USE`, for which a kernel pays nothing."""
    if not model.laws:
        return AT_USE
    law = model.laws[0]
    if law.use is None or stress.levels or not stress.changes:
        return stress
    # A traced change cannot be seen to be infinite, and must not pass for use conditions.
    law.check(Stress.raised_at(0.0) if is_traced(stress) else stress, "the data have")
    return AT_USE


def _in_models_order(cause: Numeric | None, named: tuple[str, ...], model: LifeModel) -> Numeric | None:
    """Codes that stand for the causes `named`, as places among the model's causes."""
    if cause is None or named == model.causes:
        return cause
    for name in named:
        if name not in model.causes:
            raise unknown("cause in the data", name, model.causes)
    # The code of an unknown cause is -1, and so picks the last entry.
    places = namespace(cause).asarray([*map(model.causes.index, named), UNKNOWN_CAUSE])
    recoded: Numeric = places[compact(cause)]
    return recoded


def flat_batch(array: Numeric, batch_shape: tuple[int, ...], rest: int = 0) -> np.ndarray | Array:
    """An array with a batch's axes made into one, which has length 1 if all samples share it. `rest` axes follow."""
    array = compact(array if isinstance(array, jax.Array) else np.asarray(array))
    own = array.shape[: array.ndim - rest]
    trailing = array.shape[array.ndim - rest :]
    if math.prod(own) == 1:
        return array.reshape(1, *trailing)
    return namespace(array).broadcast_to(array, (*batch_shape, *trailing)).reshape(-1, *trailing)


def as_ragged(observations: Observations, batch_shape: tuple[int, ...] | None = None) -> Ragged:
    """Observations as `batched` takes them. Nothing that samples or rows share is repeated."""
    *own_batch, width = observations.shape
    batch = tuple(own_batch) if batch_shape is None else batch_shape

    def flat(column: Numeric) -> np.ndarray | Array:
        xp = jnp if is_traced(column) else np
        return flat_batch(xp.atleast_1d(column), batch, 1)

    def by_row(column: Numeric) -> np.ndarray | Array:
        column = flat(column)
        return namespace(column).broadcast_to(column, (len(column), width))

    def by_row_or_sample(column: Numeric) -> np.ndarray | Array:
        column = flat(column)
        return column[:, 0] if column.shape[1] == 1 else column

    # Counts stay whole columns, because the zeros that lengthen them are what empties an added row.
    columns = jax.tree.map(by_row, observations._replace(stress=AT_USE))
    return Ragged(columns._replace(stress=observations.stress.map(by_row_or_sample)))
