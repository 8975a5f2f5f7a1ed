"""Stress histories: the level of each step, and the times at which one step gives way to the next."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.arrays import Array, Condition, Numeric, NumericT
from jpalt.base.errors import InputError, as_change_time, as_floats, broadcast_shapes, require


@jax.tree_util.register_pytree_node_class
class Stress:
    """The stress that a unit runs under, step by step. A time exactly at a change belongs to the earlier step.

    Args:
        levels: One number for a constant stress, or one for each step, in the unit of the model's law.
        changes: When each later step begins, in rising order. Leading axes of either argument make a batch.

    Attributes:
        levels: A number or an array for each step. It is empty for the two-level test, whose levels have no values:
            its first step is at use conditions, and its second is accelerated.
        changes: A number or an array for each change.

    Raises:
        InputError: If the changes are out of order, or are not one fewer than the levels.

    Example:
        >>> import jpalt as jp
        >>> jp.Stress([2, 3, 4], changes=[250, 350])
        Stress([2, 3, 4], changes=[250, 350])
    """

    levels: tuple[Numeric, ...]
    changes: tuple[Numeric, ...]

    def __init__(self, levels: ArrayLike, changes: ArrayLike = ()) -> None:
        values, times = np.atleast_1d(as_stress_levels(levels), as_floats("changes", changes))
        if times.shape[-1] != values.shape[-1] - 1:
            raise InputError(
                f"There are {values.shape[-1]} levels and {times.shape[-1]} change times, but every step after the "
                "first needs one change time. Write, for example, Stress([2, 3, 4], changes=[250, 350])."
            )
        require("changes", times, times >= 0, "a change time must be zero or more")
        rising = np.ones(times.shape, bool)
        rising[..., 1:] = (times[..., 1:] > times[..., :-1]) | (times[..., 1:] == math.inf)
        rule = "it must be later than the change before it; count each from the start of the test, in rising order"
        require("changes", times, rising, rule)
        broadcast_shapes({"levels": values.shape[:-1], "changes": times.shape[:-1]})
        self.levels, self.changes = (tuple(map(_own, np.moveaxis(each, -1, 0))) for each in (values, times))

    @classmethod
    def unchecked(cls, levels: Sequence[Numeric], changes: Sequence[Numeric] = ()) -> Stress:
        """A history whose values may be traced, for use under `jit`, `vmap` or `grad`. Nothing is checked.

        Args:
            levels: A number or an array for each step.
            changes: A number or an array for each change, in rising order.

        Returns:
            The history.

        Example:
            >>> import jpalt as jp
            >>> jp.Stress.unchecked([2.0, 3.0], [250.0])
            Stress([2, 3], changes=[250])
        """
        stress = cls.__new__(cls)
        stress.levels, stress.changes = tuple(levels), tuple(changes)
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
        return np.broadcast_shapes(*map(np.shape, (*self.levels, *self.changes)))

    @property
    def change_time(self) -> Numeric:
        """The change time of a two-level test."""
        if self.levels:
            raise InputError("This stress has levels, so it has no single change_time. Read .levels and .changes.")
        return self.changes[0] if self.changes else math.inf

    @property
    def is_stressed(self) -> bool:
        """Whether it names a level or has a change time, reached or not."""
        return bool(self.levels) or any(compact(np.asarray(c)).min(initial=math.inf) < math.inf for c in self.changes)

    def distinct_levels(self) -> np.ndarray:
        """Every level that it names, in rising order.

        Returns:
            An array without repeats. It is empty for a two-level test.

        Example:
            >>> import jpalt as jp
            >>> jp.Stress([4, 2, 4], changes=[250, 350]).distinct_levels().tolist()
            [2.0, 4.0]
        """
        return np.unique(np.concatenate([[], *(compact(np.asarray(level)).ravel() for level in self.levels)]))

    def map(self, function: Callable[[Any], Numeric]) -> Stress:
        """The history with `function` applied to every level and change time, as in reshaping a batch."""
        return Stress.unchecked(tuple(map(function, self.levels)), tuple(map(function, self.changes)))

    def in_force(self, time: Numeric, by_step: Sequence[Numeric]) -> Numeric:
        """Of one value for each step, the one that holds at `time`."""
        where = np.where if isinstance(time, np.ndarray) and not _traced(self, by_step) else jnp.where
        value = by_step[0]
        for change, later in zip(self.changes, by_step[1:], strict=True):
            value = where(time > change, later, value)
        return value

    def spent(self, time: NumericT) -> list[NumericT | Array]:
        """The time that a unit has spent in each step by `time`."""
        return shares_of(time, self.changes, [time > change for change in self.changes])

    def with_steps(self, steps: int) -> Stress:
        """The same history with further steps that never begin, so that it can stand beside a longer one."""
        more = steps - 1 - len(self.changes)
        return Stress.unchecked(self.levels + self.levels[-1:] * more, self.changes + (math.inf,) * more)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Stress):
            return False
        mine, theirs = (*self.levels, *self.changes), (*other.levels, *other.changes)
        return (
            len(self.levels) == len(other.levels)
            and len(mine) == len(theirs)
            and all(map(np.array_equal, mine, theirs))
        )

    def __hash__(self) -> int:
        return hash((len(self.levels), len(self.changes)))

    def arguments(self) -> str:
        """The history as the arguments of a target in text."""
        levels, changes = (", ".join(map(_shown, each)) for each in (self.levels, self.changes))
        if not self.levels:
            return f"change_time={changes}" if changes else ""
        return f"stress=[{levels}], changes=[{changes}]" if changes else f"stress={levels}"

    def __repr__(self) -> str:
        if self.levels:
            return f"Stress({self.arguments().removeprefix('stress=')})"
        return f"Stress.raised_at({_shown(self.change_time)})"

    def tree_flatten(self) -> tuple[tuple[tuple[Numeric, ...], tuple[Numeric, ...]], None]:
        return (self.levels, self.changes), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[tuple[Numeric, ...], tuple[Numeric, ...]]) -> Stress:
        return cls.unchecked(*children)


AT_USE = Stress.unchecked(())


def as_stress_levels(levels: ArrayLike, name: str = "stress") -> np.ndarray:
    """Levels of stress as a new array of finite numbers."""
    values = as_floats(name, levels).copy()
    require(name, values, np.isfinite(values), "a level of stress must be a finite number")
    return values


def as_stress(stress: Stress | ArrayLike | None = None, change_time: ArrayLike | None = None) -> Stress:
    """The history that a user gives: a `Stress`, constant levels, the change time of a two-level test, or none."""
    if stress is None:
        return AT_USE if change_time is None else Stress.raised_at(_own(as_change_time(change_time)))
    if change_time is not None:
        raise InputError("Both stress and change_time are given. Put the change into jp.Stress(levels, changes).")
    return stress if isinstance(stress, Stress) else Stress.unchecked([_own(as_stress_levels(stress))])


def side_by_side(histories: Sequence[Stress], widths: Sequence[int]) -> Stress:
    """Histories joined along their last axis, each repeated to its width: the stress of the rows of several arms."""
    if len({bool(each.levels) for each in histories}) > 1:
        raise InputError("Some units have levels of stress and others have none. Give the use level by its value too.")
    steps = 1 + max(len(each.changes) for each in histories)

    def join(*columns: Numeric) -> np.ndarray | Array:
        return joined_rows(columns, widths)

    return jax.tree.map(join, *(each.with_steps(steps) for each in histories))


def joined_rows(columns: Sequence[Numeric], widths: Sequence[int]) -> np.ndarray | Array:
    """Columns end to end along the last axis. What all samples share stays unrepeated."""
    xp = jnp if _traced(columns) else np
    pieces = [compact(xp.atleast_1d(column)) for column in columns]
    batch = np.broadcast_shapes(*(piece.shape[:-1] for piece in pieces))
    return xp.concatenate([xp.broadcast_to(p, (*batch, w)) for p, w in zip(pieces, widths, strict=True)], -1)


def shares_of(value: NumericT, knots: Sequence[Numeric], passed: Sequence[Condition]) -> list[NumericT | Array]:
    """The parts of (0, value) that lie before the first knot, between each two, and beyond the last."""
    ends: list[NumericT | Array] = [
        *(jnp.where(late, knot, value) for knot, late in zip(knots, passed, strict=True)),
        value,
    ]
    return [
        ends[0],
        *(jnp.where(late, end - knot, 0.0) for knot, late, end in zip(knots, passed, ends[1:], strict=True)),
    ]


def stretch(
    value: Numeric, knots: Sequence[Numeric], passed: Sequence[Condition], factors: Sequence[Numeric]
) -> Numeric:
    """The sum of each part of `shares_of` times its factor."""
    first, *later = (f * share for f, share in zip(factors, shares_of(value, knots, passed), strict=True))
    return sum(later, first)


def unstretch(
    total: Numeric, knots: Sequence[Numeric], exist: Sequence[Condition], factors: Sequence[Numeric]
) -> Numeric:
    """The value that `stretch` takes to `total`. A knot that does not exist is never passed."""
    value = total / factors[0]
    reached: Numeric = 0.0
    for (start, knot), (before, after), exists in zip(pairwise([0.0, *knots]), pairwise(factors), exist, strict=True):
        reached = reached + before * (knot - start)
        value = jnp.where(exists & (total > reached), knot + (total - reached) / after, value)
    return value


def compact(array: NumericT) -> NumericT:
    """Undo NumPy's broadcasting: the same number of axes, with length one along those that only repeat."""
    if not isinstance(array, np.ndarray) or not array.ndim:
        return array
    return cast(NumericT, array[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in array.strides)])


def _traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))


def _own(array: np.ndarray) -> float | np.ndarray:
    return array.copy() if array.ndim else float(array)


def _shown(value: Numeric) -> str:
    return "..." if np.ndim(value) or isinstance(value, jax.Array) else f"{float(value):.12g}"
