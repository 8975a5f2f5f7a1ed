"""The outcome of one test, or of a batch of tests."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.errors import (
    FAILURE_RULE,
    TIME_RULE,
    InputError,
    as_change_time,
    as_counts,
    as_floats,
    broadcast_shapes,
    require,
)
from jpalt.base.numerics import Array
from jpalt.base.tabular import Table, Tabular

if TYPE_CHECKING:
    from jpalt.model.plan import Plan


class Rows(NamedTuple):
    """The four columns of `Data`, unchecked, as kernels take and return them."""

    time: Array
    failed: Array
    censored: Array
    change_time: Array


class Counts(NamedTuple):
    """Units in each sample. "Before" the change includes a use arm, and "after" it an accelerated arm."""

    units: Array
    failed: Array
    censored: Array
    failed_before: Array
    failed_after: Array
    censored_before: Array
    censored_after: Array


def compact(array: Array) -> Array:
    """Undo broadcasting: the same number of axes, with length one along those that only repeat."""
    return array[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in array.strides)]


def checked_times(time: ArrayLike) -> Array:
    """A copy of `time` that holds only finite times, none negative."""
    times = np.array(compact(as_floats("time", time)), order="C")
    # Two passes without temporaries settle the usual case; NaN fails both comparisons.
    if times.size and not (times.min() >= 0 and times.max() < math.inf):
        require("time", times, (times >= 0) & (times < math.inf), TIME_RULE)
    return np.broadcast_to(times, np.shape(time))


@jax.tree_util.register_pytree_node_class
class Data(Tabular):
    """Failures and survivors, row by row.

    The arguments broadcast together. The last axis runs over rows, and any axes before it over samples.
    A row with no units in it is padding, and has no effect.

    Args:
        time: When the row's units left the test.
        failed: How many of them failed.
        censored: How many left without failing.
        change_time: When their stress was raised: `math.inf` for a use arm, 0 for an accelerated arm.

    Example:
        >>> import jpalt as jp
        >>> data = jp.Data(time=[1.2, 5.3, 6.0], failed=[1, 1, 0], censored=[0, 0, 4], change_time=5)
        >>> data.counts.units, data.counts.failed_after
        (6, 1)
    """

    time: Array
    failed: Array
    censored: Array
    change_time: Array
    plan: Plan | None

    def __init__(
        self, time: ArrayLike, failed: ArrayLike = 1, censored: ArrayLike = 0, change_time: ArrayLike = math.inf
    ) -> None:
        rows = Rows(
            checked_times(time),
            as_counts("failed", failed),
            as_counts("censored", censored),
            as_change_time(math.inf if change_time is None else change_time).copy(),
        )
        shape = broadcast_shapes({name: column.shape for name, column in rows._asdict().items()})
        if not shape or 0 in shape:
            raise InputError(f"The data have the shape {shape}, but they need at least one row: give a list of times.")
        refuse_failure_at_zero(rows.time, rows.failed)
        self._hold(rows, None)

    @classmethod
    def _trusted(cls, rows: Rows, plan: Plan | None) -> Data:
        """Wrap columns that jpalt made itself, without checking or copying them."""
        data = cls.__new__(cls)
        data._hold(rows, plan)
        return data

    def _hold(self, rows: Rows, plan: Plan | None) -> None:
        shape = np.broadcast_shapes(*(np.shape(column) for column in rows))
        self.time, self.failed, self.censored, self.change_time = (np.broadcast_to(column, shape) for column in rows)
        self.plan = plan

    @property
    def rows(self) -> Rows:
        """The four columns."""
        return Rows(self.time, self.failed, self.censored, self.change_time)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch: () for one sample."""
        return tuple(self.time.shape[:-1])

    @property
    def counts(self) -> Counts:
        """How many units failed and were censored on each side of the change, for each sample."""
        late = self.time > self.change_time
        failed, censored = self.failed.sum(-1), self.censored.sum(-1)
        failed_after, censored_after = self.failed.sum(-1, where=late), self.censored.sum(-1, where=late)
        totals = [failed + censored, failed, censored, failed - failed_after, failed_after]
        totals += [censored - censored_after, censored_after]
        return Counts(*(totals if self.batch_shape else map(int, totals)))

    @property
    def is_stressed(self) -> bool:
        """Whether any row has a change time, reached or not."""
        return bool(compact(self.change_time).min(initial=math.inf) < math.inf)

    def __getitem__(self, index: Any) -> Data:
        """Some samples of a batch."""
        if not self.batch_shape:
            raise IndexError("This is one sample, not a batch. Its rows are in .time, .failed and .censored.")
        picked = (*(index if isinstance(index, tuple) else (index,)), slice(None))
        plan = self.plan and self.plan._for_samples(self.batch_shape, index)
        return Data._trusted(Rows(*(column[picked] for column in self.rows)), plan)

    def describe(self) -> list[str]:
        """The counts, in sentences for a report; summed over a batch."""
        total = Counts(*(int(np.sum(count)) for count in self.counts))
        samples = f"{math.prod(self.batch_shape):,} samples, " if self.batch_shape else ""
        units = "1 unit" if total.units == 1 else f"{total.units:,} units"
        lines = [f"{samples}{units}: {total.failed:,} failed, {total.censored:,} censored."]
        if not self.is_stressed:
            return lines
        changes = np.unique(compact(self.change_time))
        before, after = "Before the change", "After it"
        if set(changes[:3].tolist()) <= {0.0, math.inf}:
            before, after = "Use arm", "Accelerated arm"
        elif len(changes) == 1:
            before += f" at {changes[0]:g}"
        return [
            *lines,
            f"{before}: {total.failed_before:,} failed, {total.censored_before:,} censored. "
            f"{after}: {total.failed_after:,} failed, {total.censored_after:,} censored.",
        ]

    def _table(self) -> Table:
        columns = {name: column.reshape(-1) for name, column in self.rows._asdict().items()}
        if self.batch_shape:
            columns = {"sample": np.arange(self.time.size) // self.time.shape[-1], **columns}
        return Table("Life test data", columns, self.describe())

    def tree_flatten(self) -> tuple[Rows, None]:
        return self.rows, None

    @classmethod
    def tree_unflatten(cls, _: None, columns: Rows) -> Data:
        data = cls.__new__(cls)
        data.time, data.failed, data.censored, data.change_time = columns
        data.plan = None
        return data


def refuse_failure_at_zero(time: Array, failed: Array) -> None:
    if time.size and time.min() == 0:
        require("time", time, (time > 0) | (failed == 0), FAILURE_RULE)
