"""The stress that a user describes: the level of each step, and when one step gives way to the next."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.arrays import Numeric, compact, is_traced
from jpalt.base.errors import InputError, as_floats, broadcast_shapes, require, unknown
from jpalt.model.limits import MOST_STEPS
from jpalt.model.stress.history import Level
from jpalt.model.stress.levels import as_stress_levels, labelled, levels_and_labels, own_copy

# The labels of the categories of each stress that has any. A stress without a name has the name "".
Categories: TypeAlias = tuple[tuple[str, tuple[str, ...]], ...]


@jax.tree_util.register_pytree_node_class
class Stress:
    """The stress that a unit runs under, step by step. A time exactly at a change belongs to the earlier step.

    Args:
        levels: One number for a constant stress, or one for each step, in the unit of the model's law.
            A temperature may have its unit, as "85C" has, and is then converted to kelvin. Other text names a
            category, for `FreeFactors`.
        changes: When each later step begins, in rising order. Leading axes of either argument make a batch.

    Attributes:
        levels: A number or an array for each step. It is empty for the two-level test, whose levels have no values:
            its first step is at use conditions, and its second is accelerated. Where the stresses have names, each
            step has a dict of them, and `stress["T"]` is one stress alone.
        changes: A number or an array for each change.
        slopes: For a ramp, the rate at which the level moves on from the start of each step. Otherwise it is empty.

    Raises:
        InputError: If the changes are out of order, or are not one fewer than the levels.

    Example:
        >>> import jpalt as jp
        >>> jp.Stress([2, 3, 4], changes=[250, 350])
        Stress([2, 3, 4], changes=[250, 350])
    """

    levels: tuple[Level, ...]
    changes: tuple[Numeric, ...]
    slopes: tuple[Level, ...] = ()
    categories: Categories = ()

    def __init__(self, levels: ArrayLike, changes: ArrayLike = ()) -> None:
        values, labels = levels_and_labels(levels)
        values = np.atleast_1d(values)
        times = np.atleast_1d(as_floats("changes", changes))
        _check_changes(times, steps=values.shape[-1])
        broadcast_shapes({"levels": values.shape[:-1], "changes": times.shape[:-1]})
        self.levels = _by_step(values)
        self.changes = _by_step(times)
        self.categories = (("", labels),) if labels else ()

    @classmethod
    def ramp(cls, rate: ArrayLike, start: ArrayLike = 0.0) -> Stress:
        """A level that moves steadily for as long as the test runs: start + rate t.

        Args:
            rate: In the unit of stress for each unit of time. An array makes a batch.
            start: The level at time zero.

        Returns:
            The history.

        Raises:
            InputError: If either is not a finite number.

        Example:
            >>> import jpalt as jp
            >>> jp.Stress.ramp(8, start="50C")
            Stress.ramp(8, start=323.15)
        """
        slope = as_floats("rate", rate)
        require("rate", slope, np.isfinite(slope), "the rate of a ramp must be a finite number")
        level = as_stress_levels(start, "start")
        broadcast_shapes({"rate": slope.shape, "start": level.shape})
        return cls.unchecked([own_copy(level)], slopes=[own_copy(slope)])

    @classmethod
    def linear(cls, times: ArrayLike, levels: ArrayLike) -> Stress:
        """A level that follows straight lines between points, and stays at the last one.

        Args:
            times: In rising order, from 0. Two equal times make a jump. Leading axes make a batch.
            levels: The level at each of those times.

        Returns:
            The history.

        Raises:
            InputError: If the times do not start at 0 and rise, or there is not one level for each.

        Example:
            >>> import jpalt as jp
            >>> jp.Stress.linear([0, 10, 30], [300, 380, 340]).slopes
            (8.0, -2.0, 0.0)
        """
        at = np.atleast_1d(as_floats("times", times))
        values = np.atleast_1d(as_stress_levels(levels, "levels"))
        _check_points(at, values)
        at, values = np.broadcast_arrays(at, values)
        lengths = np.diff(at, append=math.inf)
        rises = np.diff(values, append=values[..., -1:])
        slopes = np.divide(rises, lengths, out=np.zeros(at.shape), where=lengths > 0)
        return cls.unchecked(_by_step(values), _by_step(at[..., 1:]), slopes=_by_step(slopes))

    @classmethod
    def unchecked(
        cls,
        levels: Sequence[Level],
        changes: Sequence[Numeric] = (),
        *,
        slopes: Sequence[Level] = (),
        categories: Categories = (),
    ) -> Stress:
        """A history whose values may be traced, for use under `jit`, `vmap` or `grad`. Nothing is checked.

        Args:
            levels: A number or an array for each step; for named stresses, a dict of them.
            changes: A number or an array for each change, in rising order.
            slopes: For a ramp, the rate of change of the level in each step.
            categories: Those of the history that the levels were taken from.

        Returns:
            The history.

        Example:
            >>> import jpalt as jp
            >>> jp.Stress.unchecked([2.0, 3.0], [250.0])
            Stress([2, 3], changes=[250])
        """
        stress = cls.__new__(cls)
        stress.levels = tuple(levels)
        stress.changes = tuple(changes)
        stress.slopes = tuple(slopes)
        stress.categories = categories
        return stress

    @classmethod
    def raised_at(cls, change_time: Numeric) -> Stress:
        """The history of a two-level test, whose levels have no values. Nothing is checked.

        Args:
            change_time: When the stress is raised: 0 for always, and infinity for never. It may be traced.

        Returns:
            A history for a model without a law.

        Example:
            >>> import jpalt as jp
            >>> jp.Stress.raised_at(5.0).change_time
            5.0
        """
        return cls.unchecked((), (change_time,))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that its levels and change times broadcast to: () for one history."""
        return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(self)))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of its stresses, in alphabetical order. It is empty for one stress without a name."""
        return tuple(sorted(self.levels[0])) if self.levels and isinstance(self.levels[0], dict) else ()

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels of the categories of one stress. Its `levels` hold a code for each."""
        return dict(self.categories).get("", ())

    def __getitem__(self, name: str) -> Stress:
        """One of several named stresses, with the steps of them all."""
        if not isinstance(name, str) or not self.names:
            raise TypeError("Only a history of named stresses can be indexed, and only by a name.")
        if name not in self.names:
            raise unknown("stress", name, self.names)
        slopes = [slope[name] for slope in self.slopes]
        if not is_traced(slopes) and not any(compact(np.asarray(slope)).any() for slope in slopes):
            slopes = []
        categories = tuple(("", labels) for own, labels in self.categories if own == name)
        levels = [level[name] for level in self.levels]
        return Stress.unchecked(levels, self.changes, slopes=slopes, categories=categories)

    # Without this, Python would take the method above for a sequence's.
    __iter__ = None

    @property
    def change_time(self) -> Numeric:
        """The change time of a two-level test."""
        if self.levels:
            raise InputError("This stress has levels, so it has no single change_time. Read .levels and .changes.")
        return self.changes[0] if self.changes else math.inf

    @property
    def is_stressed(self) -> bool:
        """Whether it names a level or has a change time, reached or not."""
        earliest = (compact(np.asarray(change)).min(initial=math.inf) for change in self.changes)
        return bool(self.levels) or any(time < math.inf for time in earliest)

    def distinct_levels(self) -> np.ndarray:
        """Every level that it names, in rising order. For a ramp, those at which its steps start.

        Returns:
            An array without repeats. It is empty for a two-level test.

        Raises:
            InputError: If there are several stresses.

        Example:
            >>> import jpalt as jp
            >>> jp.Stress([4, 2, 4], changes=[250, 350]).distinct_levels().tolist()
            [2.0, 4.0]
        """
        if self.names:
            raise InputError(f"This needs one stress without a name, but there are {', '.join(self.names)}.")
        by_step = [compact(np.asarray(level)).ravel() for level in self.levels]
        return np.unique(np.concatenate([[], *by_step]))

    def map(self, function: Callable[[Any], Numeric]) -> Stress:
        """The history with `function` applied to every level, slope and change time, as in reshaping a batch."""
        mapped: Stress = jax.tree.map(function, self)
        return mapped

    def with_changes(self, changes: Sequence[Numeric]) -> Stress:
        """The same steps at other times."""
        return Stress.unchecked(self.levels, changes, slopes=self.slopes, categories=self.categories)

    def level_at(self, time: ArrayLike) -> Any:
        """The level that holds at some times.

        Args:
            time: Zero or more. It broadcasts against the history's shape.

        Returns:
            An array of numbers, or of labels for categories. For named stresses, a dict of such arrays.

        Raises:
            InputError: For a two-level test, whose levels have no values.

        Example:
            >>> import jpalt as jp
            >>> jp.Stress.linear([0, 10], [300, 380]).level_at([5, 20]).tolist()
            [340.0, 380.0]
        """
        if not self.levels:
            raise InputError("The levels of a two-level test have no values. Compare the time with .change_time.")
        if self.names:
            return {name: self[name].level_at(time) for name in self.names}
        times = as_floats("time", time)
        level = self.in_force(times, self.levels)
        if self.slopes:
            elapsed = times - self.in_force(times, (0.0, *self.changes))
            level = level + self.in_force(times, self.slopes) * elapsed
        shape = np.broadcast_shapes(times.shape, self.shape)
        return labelled(np.broadcast_to(level, shape), self.labels)

    def in_force(self, time: Numeric, by_step: Sequence[Numeric]) -> Numeric:
        """Of one value for each step, the one that holds at `time`. NumPy's arrays stay NumPy's."""
        on_host = isinstance(time, np.ndarray) and not is_traced((self, by_step))
        where = np.where if on_host else jnp.where
        value = by_step[0]
        for change, later in zip(self.changes, by_step[1:], strict=True):
            value = where(time > change, later, value)
        return value

    def with_steps(self, steps: int) -> Stress:
        """The same history with further steps that never begin, so that it can stand beside a longer one."""
        more = steps - 1 - len(self.changes)
        unreached = self.levels[-1:]
        if self.slopes and more:
            # A ramp may rise from zero, where a law has no value, so those steps stand a little way up it.
            unreached = jax.tree.map(lambda level, slope: level + slope * (slope > 0), unreached, self.slopes[-1:])
        return Stress.unchecked(
            self.levels + unreached * more,
            self.changes + (math.inf,) * more,
            slopes=self.slopes + self.slopes[-1:] * more,
            categories=self.categories,
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Stress):
            return False
        # The labels are left out, since the levels hold their codes.
        mine, my_structure = jax.tree.flatten(self.tree_flatten()[0])
        theirs, their_structure = jax.tree.flatten(other.tree_flatten()[0])
        return {my_structure} == {their_structure} and all(map(np.array_equal, mine, theirs))

    def __hash__(self) -> int:
        return hash((len(self.levels), len(self.changes)))

    def arguments(self) -> str:
        """The history as the arguments of a target in text."""
        changes = ", ".join(map(shown, self.changes))
        if not self.levels:
            return f"change_time={changes}" if changes else ""
        if self.names or self.slopes:
            return f"stress={self!r}"
        levels = ", ".join(shown(level, self.labels) for level in self.levels)
        return f"stress=[{levels}], changes=[{changes}]" if changes else f"stress={levels}"

    def __repr__(self) -> str:
        if not self.levels:
            return f"Stress.raised_at({shown(self.change_time)})"
        if self.names:
            return "{" + ", ".join(f"{name!r}: {self[name]._as_argument()}" for name in self.names) + "}"
        if not self.slopes:
            return f"Stress({self.arguments().removeprefix('stress=')})"
        if not self.changes:
            return f"Stress.ramp({shown(self.slopes[0])}, start={shown(self.levels[0])})"
        times = ", ".join(map(shown, (0.0, *self.changes)))
        levels = ", ".join(map(shown, self.levels))
        slopes = ", ".join(map(shown, self.slopes))
        return f"Stress(times=[{times}], levels=[{levels}], slopes=[{slopes}])"

    def _as_argument(self) -> str:
        """A constant level as a bare number, and anything else in full."""
        levels = {shown(level, self.labels) for level in self.levels}
        return levels.pop() if len(levels) == 1 and not self.slopes else repr(self)

    def tree_flatten(self) -> tuple[tuple[tuple[Any, ...], ...], Categories]:
        return (self.levels, self.changes, self.slopes), self.categories

    @classmethod
    def tree_unflatten(cls, categories: Categories, children: tuple[tuple[Any, ...], ...]) -> Stress:
        levels, changes, slopes = children
        return cls.unchecked(levels, changes, slopes=slopes, categories=categories)


AT_USE = Stress.unchecked(())


def _check_changes(times: np.ndarray, steps: int) -> None:
    if times.shape[-1] != steps - 1:
        raise InputError(
            f"There are {steps} levels and {times.shape[-1]} change times, but every step after the "
            "first needs one change time. Write, for example, Stress([2, 3, 4], changes=[250, 350])."
        )
    if steps > MOST_STEPS:
        raise InputError(
            f"The stress has {steps:,} steps, but it can have {MOST_STEPS:,}. Join neighbouring steps whose levels "
            "are close. For a constant level in each row, pass the levels themselves as stress."
        )
    require("changes", times, times >= 0, "a change time must be zero or more")
    rising = np.ones(times.shape, bool)
    rising[..., 1:] = (times[..., 1:] > times[..., :-1]) | (times[..., 1:] == math.inf)
    rule = "it must be later than the change before it; count each from the start of the test, in rising order"
    require("changes", times, rising, rule)


def _check_points(times: np.ndarray, levels: np.ndarray) -> None:
    points = times.shape[-1]
    if points != levels.shape[-1] or not 2 <= points <= MOST_STEPS:
        raise InputError(
            f"There are {points:,} times and {levels.shape[-1]:,} levels, but each of 2 to {MOST_STEPS:,} points needs "
            "one of each. Write, for example, Stress.linear([0, 10, 30], [300, 380, 340])."
        )
    broadcast_shapes({"times": times.shape, "levels": levels.shape})
    require("times", times, np.isfinite(times), "it must be finite; for a ramp without an end use Stress.ramp")
    require("times", times, (times == 0) | (np.arange(points) > 0), "the first point must be at time 0")
    require("times", times, np.diff(times, prepend=0.0) >= 0, "it must not be earlier than the time before it")


def _by_step(array: np.ndarray) -> tuple[Numeric, ...]:
    return tuple(own_copy(each) for each in np.moveaxis(array, -1, 0))


def shown(value: Numeric, labels: Sequence[str] = ()) -> str:
    """One level or time as text, and dots for a batch of them."""
    if np.ndim(value) or isinstance(value, jax.Array):
        return "..."
    level = labelled(np.asarray(value, float), labels).item()
    return repr(level) if isinstance(level, str) else f"{level:.12g}"
