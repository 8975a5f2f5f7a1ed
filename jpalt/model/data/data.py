"""The outcome of one test, or of a batch of tests."""

from __future__ import annotations

import math
from typing import Any, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.arrays import Numeric
from jpalt.base.tabular import Table, Tabular
from jpalt.model.data.counts import Counts, counts_by_level, counts_of
from jpalt.model.data.validation import checked_columns
from jpalt.model.data.wording import by_stress, columns_of_stress
from jpalt.model.observations import UNKNOWN_CAUSE, Observations, Rows
from jpalt.model.stress import AT_USE, Stress


@jax.tree_util.register_pytree_node_class
class Data(Tabular):
    """Failures and survivors, row by row.

    The arguments broadcast together. The last axis runs over rows, and any axes before it over samples.
    A row with no units in it is padding, and has no effect.

    Args:
        time: When the row's units left the test.
        failed: How many of them failed; by default 1. Booleans, given without `censored`, are an event flag.
        censored: How many left without failing; by default 0. Booleans, given without `failed`, are a flag too.
        change_time: When their stress was raised in a two-level test: `math.inf` for a use arm, 0 for an
            accelerated arm.
        stress: In place of `change_time`: one `Stress` for all rows, or a constant level or a `Stress` for each.
            For several stresses, a dict with one of those for each name.
        since: For inspected units: the failures came in (since, time]. It is 0 for left censoring, and equals
            `time` for a failure that was seen exactly.
        cause: The name of the failures' cause; None where it is unknown, or the row has no failure.

    Attributes:
        observations: All the columns, as kernels take them.
        causes: The names of the causes.
        plan: The `Plan` that the test was run to, if it is known.

    Raises:
        InputError: For a time or count that cannot be, or columns that do not broadcast.

    Example:
        >>> import jpalt as jp
        >>> data = jp.Data(time=[1.2, 5.3, 6.0], failed=[1, 1, 0], censored=[0, 0, 4], change_time=5)
        >>> data.counts.units, data.counts.failed_after
        (6, 1)
    """

    observations: Observations[np.ndarray]
    causes: tuple[str, ...]
    plan: Any

    def __init__(
        self,
        time: ArrayLike,
        failed: ArrayLike | None = None,
        censored: ArrayLike | None = None,
        change_time: ArrayLike = math.inf,
        *,
        stress: Any = None,
        since: ArrayLike | None = None,
        cause: Any = None,
    ) -> None:
        given = {
            "time": time,
            "failed": failed,
            "censored": censored,
            "change_time": change_time,
            "stress": stress,
            "since": since,
            "cause": cause,
        }
        observations, causes = checked_columns(given)
        self._hold(observations, causes, plan=None)

    @classmethod
    def unchecked(cls, observations: Observations[Numeric], plan: Any = None, causes: tuple[str, ...] = ()) -> Data:
        """Wrap NumPy columns without copying them. Nothing is checked.

        Args:
            observations: The columns, as `core.Observations`.
            plan: The `Plan` that the test was run to, if it is known.
            causes: The names that the codes in `observations.cause` stand for.

        Returns:
            The data.

        Example:
            >>> import jpalt as jp
            >>> jp.Data.unchecked(jp.Data([1, 2, 6]).observations).counts.failed
            3
        """
        data = cls.__new__(cls)
        data._hold(observations, causes, plan)
        return data

    def _hold(self, observations: Observations, causes: tuple[str, ...], plan: Any) -> None:
        if observations.stress == AT_USE:
            observations = observations._replace(stress=Stress.raised_at(math.inf))
        shape = observations.shape
        self.observations = jax.tree.map(lambda column: np.broadcast_to(column, shape), observations)
        self.causes = causes
        self.plan = plan

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "observations" not in state:  # pickled by release 0.2.0
            rows = Rows(*(state[name] for name in Rows._fields))
            state = {"observations": rows.observations, "causes": (), "plan": state["plan"]}
        vars(self).update(state)

    @property
    def time(self) -> np.ndarray:
        """When each row's units left the test."""
        return self.observations.time

    @property
    def failed(self) -> np.ndarray:
        """How many of each row's units failed."""
        return self.observations.failed

    @property
    def censored(self) -> np.ndarray:
        """How many of each row's units left without failing."""
        return self.observations.censored

    @property
    def stress(self) -> Stress:
        """The history of each row."""
        return self.observations.stress

    @property
    def change_time(self) -> np.ndarray:
        """The change time of each row of a two-level test."""
        return cast(np.ndarray, self.stress.change_time)

    @property
    def since(self) -> np.ndarray | None:
        """The start of the interval in which each row's failures came, or None if all were seen exactly."""
        return self.observations.since

    @property
    def cause(self) -> np.ndarray | None:
        """The name of each row's cause, with None for an unknown one; None if the data have no causes."""
        codes = self.observations.cause
        return None if codes is None else np.array([*self.causes, None], object)[codes]

    @property
    def rows(self) -> Rows[np.ndarray]:
        """The four columns of a two-level test with exact times."""
        return self.observations.rows

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch: () for one sample."""
        return tuple(self.time.shape[:-1])

    @property
    def counts(self) -> Counts:
        """How many units failed and were censored on each side of the change, for each sample."""
        return counts_of(self.observations)

    def counts_by_level(self) -> dict[Any, tuple[int, int]]:
        """How many units failed and were censored at each level of stress, summed over a batch.

        Returns:
            The pair (failed, censored) for each level. It is empty for a test whose levels have no values. Under
            several stresses a level is a tuple, in the order of `stress.names`. On a ramp a unit counts at the level
            that it had reached.

        Example:
            >>> import jpalt as jp
            >>> jp.Data([900, 120], failed=[1, 2], censored=[9, 0], stress=[350, 390]).counts_by_level()
            {350.0: (1, 9), 390.0: (2, 0)}
        """
        return counts_by_level(self.observations)

    def counts_by_cause(self) -> dict[str | None, int]:
        """How many units failed of each cause, and of an unknown one (None), summed over a batch.

        Returns:
            The count for each cause's name, and for None.

        Example:
            >>> import jpalt as jp
            >>> jp.Data([1, 2, 3], cause=["wear", None, "wear"]).counts_by_cause()
            {'wear': 2, None: 1}
        """
        codes = UNKNOWN_CAUSE if self.observations.cause is None else self.observations.cause
        names = [*enumerate(self.causes), (UNKNOWN_CAUSE, None)]
        return {name: int(self.failed.sum(where=codes == code)) for code, name in names}

    def counts_as_dict(self) -> dict[str, Any]:
        """The counts as plain values: by level if there are levels, and otherwise on each side of the change."""
        counts = self.counts._asdict()
        if not self.stress.levels:
            return counts
        names = self.stress.names
        levels = [
            {"level": dict(zip(names, level, strict=True)) if names else level, "failed": failed, "censored": censored}
            for level, (failed, censored) in self.counts_by_level().items()
        ]
        return {name: counts[name] for name in ("units", "failed", "censored")} | {"levels": levels}

    @property
    def is_stressed(self) -> bool:
        """Whether any row has a level of stress or a change time, reached or not."""
        return self.stress.is_stressed

    def __getitem__(self, index: Any) -> Data:
        """Some samples of a batch."""
        if not self.batch_shape:
            raise IndexError("This is one sample, not a batch. Its rows are in .time, .failed and .censored.")
        samples = index if isinstance(index, tuple) else (index,)
        picked = (*samples, slice(None))
        plan = self.plan and self.plan.for_samples(self.batch_shape, index)
        return Data.unchecked(jax.tree.map(lambda column: column[picked], self.observations), plan, self.causes)

    def describe(self) -> list[str]:
        """The counts, in sentences for a report; summed over a batch."""
        total = Counts(*(int(np.sum(count)) for count in self.counts))
        samples = f"{math.prod(self.batch_shape):,} samples, " if self.batch_shape else ""
        units = "1 unit" if total.units == 1 else f"{total.units:,} units"
        lines = [f"{samples}{units}: {total.failed:,} failed, {total.censored:,} censored."]
        if self.is_stressed:
            lines.append(by_stress(self.observations, total))
        if self.since is not None:
            inspected = int(self.failed.sum(where=self.since < self.time))
            lines.append(f"{inspected:,} of the failures are known only to lie between two times.")
        if self.causes:
            listed = [(name, count) for name, count in self.counts_by_cause().items() if name or count]
            counts = [f"{name or 'unknown'} {count:,}" for name, count in listed]
            lines.append(f"Failures by cause: {', '.join(counts)}.")
        return lines

    def columns(self) -> dict[str, np.ndarray]:
        """Every column by name, in the data's own shape."""
        columns = {"since": self.since, "time": self.time, "failed": self.failed, "censored": self.censored}
        of_stress = columns_of_stress(self.stress, taken=[*columns, "cause", "sample"])
        everything = columns | of_stress | {"cause": self.cause}
        return {name: column for name, column in everything.items() if column is not None}

    def _table(self) -> Table:
        columns = {name: column.reshape(-1) for name, column in self.columns().items()}
        if self.batch_shape:
            columns = {"sample": np.arange(self.time.size) // self.time.shape[-1], **columns}
        return Table("Life test data", columns, self.describe())

    def tree_flatten(self) -> tuple[Observations[np.ndarray], tuple[str, ...]]:
        return self.observations, self.causes

    @classmethod
    def tree_unflatten(cls, causes: tuple[str, ...], columns: Observations) -> Data:
        data = cls.__new__(cls)
        data.observations = Observations(*columns)
        data.causes = causes
        data.plan = None
        return data
