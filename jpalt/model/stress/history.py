"""What a model needs to know of any stress history."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import jax

from jpalt.base.arrays import Array, Numeric
from jpalt.model.support import POSITIVE, Support

# A number or an array of them for one stress, and a dict of those for several named ones. Only a law looks inside.
Level: TypeAlias = Any


class Factor(Protocol):
    """A law with values for its parameters. It is a pytree, whose leaves are those values."""

    def __call__(self, level: Level) -> Numeric:
        """The acceleration factor at a level."""

    def mean_between(self, first: Level, last: Level) -> Numeric | None:
        """The mean factor while the level moves evenly from one to the other, or None if it has no closed form."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clock:
    """What stress speeds up. This class is time itself; under the hazard effect it is the cumulative hazard at use."""

    is_time: ClassVar[bool] = True

    @property
    def support(self) -> Support:
        """The times at which it can be read."""
        return POSITIVE

    def reading(self, time: Numeric) -> Numeric:
        """The reading at a time above zero."""
        return time

    def reading_at_change(self, time: Numeric) -> Numeric:
        """The reading at a time that may be zero, as a change of stress may be."""
        return time

    def log_rate(self, time: Numeric) -> Numeric:
        """The logarithm of the reading's derivative."""
        return 0.0

    def time_at(self, reading: Numeric) -> Numeric:
        """The inverse of `reading`."""
        return reading


TIME = Clock()


class Steps(NamedTuple):
    """The steps of a history as arrays, with the steps on their first axis. The last step ends at infinity."""

    level: Level
    start: Array
    end: Array


class History:
    """The level of stress on a unit at each time. Every method is traceable, and broadcasts its arguments.

    Attributes:
        levels: The level at the start of each step.
        changes: The breakpoints, in rising order. Between them the level is a smooth function of time, so an
            integral over time is split at each. An infinite one is never reached.
    """

    levels: tuple[Level, ...]
    changes: tuple[Numeric, ...]

    def value_at(self, time: Numeric, of_level: Callable[[Level], Numeric]) -> Numeric:
        """A function of the level that holds at `time`. A time exactly at a change belongs to the earlier step."""
        raise NotImplementedError

    def exposure(self, time: Numeric, factor: Factor, clock: Clock = TIME) -> Numeric:
        """Nelson's cumulative exposure: the integral up to `time` of the level's factor, against the clock."""
        raise NotImplementedError

    def time_of_exposure(self, exposure: Numeric, factor: Factor, clock: Clock = TIME) -> Numeric:
        """The inverse of `exposure`."""
        raise NotImplementedError

    def steps_until(self, time: Numeric) -> Steps:
        """A step function that follows the history up to `time`, closely enough for the start of a search."""
        raise NotImplementedError
