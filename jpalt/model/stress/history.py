"""What a model needs to know of any stress history."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jpalt.base.arrays import Array, Numeric

# What a law makes of a level of stress, such as its acceleration factor.
OfLevel: TypeAlias = Callable[[Numeric], Numeric]


class Clock:
    """What stress speeds up. This class is time itself; under the hazard effect it is the cumulative hazard at use."""

    def reading(self, time: Numeric) -> Numeric:
        """The reading at a time above zero."""
        return time

    def reading_at_change(self, time: Numeric) -> Numeric:
        """The reading at a time that may be zero, as a change of stress may be."""
        return time

    def time_at(self, reading: Numeric) -> Numeric:
        """The inverse of `reading`."""
        return reading


TIME = Clock()


class Steps(NamedTuple):
    """The steps of a history as arrays, with the steps on their first axis. The last step ends at infinity."""

    level: Array
    start: Array
    end: Array


class History:
    """The level of stress on a unit at each time. Every method is traceable, and broadcasts its arguments.

    Attributes:
        changes: The breakpoints, in rising order. Between them the level is a smooth function of time, so an
            integral over time is split at each. An infinite one is never reached.
    """

    changes: tuple[Numeric, ...]

    def value_at(self, time: Numeric, of_level: OfLevel) -> Numeric:
        """A function of the level that holds at `time`. A time exactly at a change belongs to the earlier step."""
        raise NotImplementedError

    def exposure(self, time: Numeric, factor: OfLevel, clock: Clock = TIME) -> Numeric:
        """Nelson's cumulative exposure: the integral up to `time` of the level's factor, against the clock."""
        raise NotImplementedError

    def time_of_exposure(self, exposure: Numeric, factor: OfLevel, clock: Clock = TIME) -> Numeric:
        """The inverse of `exposure`."""
        raise NotImplementedError

    def steps_until(self, time: Numeric) -> Steps:
        """A step function that follows the history up to `time`, closely enough for the start of a search."""
        raise NotImplementedError
