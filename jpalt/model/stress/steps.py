"""Stress in steps: the level of each step, and the times at which one step gives way to the next."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.arrays import Numeric, compact, is_traced
from jpalt.base.errors import InputError, as_floats, broadcast_shapes, require
from jpalt.model.limits import MOST_STEPS
from jpalt.model.stress.folding import Step, fold_steps, stacked
from jpalt.model.stress.history import TIME, Clock, History, OfLevel, Steps
from jpalt.model.stress.levels import as_stress_levels, own_copy


@jax.tree_util.register_pytree_node_class
class Stress(History):
    """The stress that a unit runs under, step by step. A time exactly at a change belongs to the earlier step.

    Args:
        levels: One number for a constant stress, or one for each step, in the unit of the model's law.
            A temperature may have its unit, as "85C" has, and is then converted to kelvin.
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
        values = np.atleast_1d(as_stress_levels(levels))
        times = np.atleast_1d(as_floats("changes", changes))
        _check_changes(times, steps=values.shape[-1])
        broadcast_shapes({"levels": values.shape[:-1], "changes": times.shape[:-1]})
        self.levels = tuple(own_copy(level) for level in np.moveaxis(values, -1, 0))
        self.changes = tuple(own_copy(change) for change in np.moveaxis(times, -1, 0))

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
        stress.levels = tuple(levels)
        stress.changes = tuple(changes)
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
        earliest = (compact(np.asarray(change)).min(initial=math.inf) for change in self.changes)
        return bool(self.levels) or any(time < math.inf for time in earliest)

    def distinct_levels(self) -> np.ndarray:
        """Every level that it names, in rising order.

        Returns:
            An array without repeats. It is empty for a two-level test.

        Example:
            >>> import jpalt as jp
            >>> jp.Stress([4, 2, 4], changes=[250, 350]).distinct_levels().tolist()
            [2.0, 4.0]
        """
        by_step = [compact(np.asarray(level)).ravel() for level in self.levels]
        return np.unique(np.concatenate([[], *by_step]))

    def map(self, function: Callable[[Any], Numeric]) -> Stress:
        """The history with `function` applied to every level and change time, as in reshaping a batch."""
        return Stress.unchecked(tuple(map(function, self.levels)), tuple(map(function, self.changes)))

    def in_force(self, time: Numeric, by_step: Sequence[Numeric]) -> Numeric:
        """Of one value for each step, the one that holds at `time`. NumPy's arrays stay NumPy's."""
        on_host = isinstance(time, np.ndarray) and not is_traced((self, by_step))
        where = np.where if on_host else jnp.where
        value = by_step[0]
        for change, later in zip(self.changes, by_step[1:], strict=True):
            value = where(time > change, later, value)
        return value

    def fold(self, update: Callable[[Any, Step], Any], state: Any, of_level: Callable[[Any], Any]) -> Any:
        """Pass `state` through `update` for each step in turn. Each step's value is `of_level` of its level."""
        return fold_steps(update, state, self.levels, self.changes, of_level)

    def value_at(self, time: Numeric, of_level: OfLevel) -> Numeric:
        def update(value: Numeric, step: Step) -> Numeric:
            return step.value if step.is_first else jnp.where(time > step.start, step.value, value)

        return self.fold(update, 0.0, of_level)

    def exposure(self, time: Numeric, factor: OfLevel, clock: Clock = TIME) -> Numeric:
        def update(before: _Progress, step: Step) -> _Progress:
            if step.is_last:
                reading = clock.reading(time)
            else:
                reading = clock.reading_at_change(jnp.where(time > step.end, step.end, time))
            if step.is_first:
                return _Progress(exposure=step.value * reading, reading=reading)
            rise = jnp.where(time > step.start, reading - before.reading, 0.0)
            return _Progress(exposure=before.exposure + step.value * rise, reading=reading)

        return self.fold(update, _Progress(), factor).exposure

    def time_of_exposure(self, exposure: Numeric, factor: OfLevel, clock: Clock = TIME) -> Numeric:
        def update(state: tuple[Numeric, _Progress], step: Step) -> tuple[Numeric, _Progress]:
            answer, before = state
            if step.is_first:
                answer = exposure / step.value
            else:
                has_begun = (step.start < math.inf) & (exposure > before.exposure)
                answer = jnp.where(has_begun, before.reading + (exposure - before.exposure) / step.value, answer)
            if step.is_last:
                return answer, before
            # An end that never comes is read at zero, which keeps infinities out of the derivatives.
            reading = clock.reading_at_change(jnp.where(step.end < math.inf, step.end, 0.0))
            reached = before.exposure + step.value * (reading - before.reading)
            return answer, _Progress(exposure=reached, reading=reading)

        answer, _ = self.fold(update, (0.0, _Progress()), factor)
        return clock.time_at(answer)

    def steps_until(self, time: Numeric) -> Steps:
        edges = stacked((0.0, *self.changes, math.inf))
        return Steps(level=stacked(self.levels), start=edges[:-1], end=edges[1:])

    def with_steps(self, steps: int) -> Stress:
        """The same history with further steps that never begin, so that it can stand beside a longer one."""
        more = steps - 1 - len(self.changes)
        return Stress.unchecked(self.levels + self.levels[-1:] * more, self.changes + (math.inf,) * more)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Stress):
            return False
        mine, my_structure = jax.tree.flatten(self)
        theirs, their_structure = jax.tree.flatten(other)
        return {my_structure} == {their_structure} and all(map(np.array_equal, mine, theirs))

    def __hash__(self) -> int:
        return hash((len(self.levels), len(self.changes)))

    def arguments(self) -> str:
        """The history as the arguments of a target in text."""
        levels = ", ".join(map(shown, self.levels))
        changes = ", ".join(map(shown, self.changes))
        if not self.levels:
            return f"change_time={changes}" if changes else ""
        return f"stress=[{levels}], changes=[{changes}]" if changes else f"stress={levels}"

    def __repr__(self) -> str:
        if self.levels:
            return f"Stress({self.arguments().removeprefix('stress=')})"
        return f"Stress.raised_at({shown(self.change_time)})"

    def tree_flatten(self) -> tuple[tuple[tuple[Numeric, ...], ...], Any]:
        return (self.levels, self.changes), None

    @classmethod
    def tree_unflatten(cls, _: Any, children: tuple[tuple[Numeric, ...], ...]) -> Stress:
        return cls.unchecked(*children)


AT_USE = Stress.unchecked(())


class _Progress(NamedTuple):
    """How far a unit has come by the end of a step: its exposure, and the reading of the clock."""

    exposure: Numeric = 0.0
    reading: Numeric = 0.0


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


def shown(value: Numeric) -> str:
    """One number as text, and dots for a batch of them."""
    return "..." if np.ndim(value) or isinstance(value, jax.Array) else f"{float(value):.12g}"
