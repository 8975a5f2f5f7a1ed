"""Censoring schemes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jpalt.base.errors import LARGEST_COUNT, InputError, as_counts, as_floats, as_whole


@dataclass(frozen=True, repr=False)
class Scheme:
    """When units leave a test without failing.

    Units run in groups. At the i-th failure its own group leaves, and `removals[i]` other groups with it.
    If the time limit comes first, all who remain leave then.

    Args:
        removals: One count for each planned failure.
        group_size: More than 1 for first-failure censoring.
        time_limit: Finite for Type-I and hybrid censoring.

    Example:
        >>> import jpalt as jp
        >>> scheme = jp.Scheme([4, 2, 4, 3, 2], group_size=2)
        >>> scheme.units, scheme.failures
        (40, 5)
    """

    removals: Sequence[int]
    group_size: int = 1
    time_limit: float = math.inf

    def __post_init__(self) -> None:
        removals = as_counts("removals", self.removals)
        if removals.ndim != 1 or not removals.size:
            raise InputError(f"removals is {self.removals!r}, but it must list one count for each planned failure.")
        limit = as_floats("time_limit", self.time_limit)
        if limit.ndim or not limit > 0:
            raise InputError(f"time_limit is {self.time_limit!r}, but it must be one positive time, or math.inf.")
        object.__setattr__(self, "removals", tuple(removals.tolist()))
        object.__setattr__(self, "group_size", as_whole("group_size", self.group_size))
        object.__setattr__(self, "time_limit", float(limit))
        if self.units > LARGEST_COUNT:
            raise InputError(f"The scheme has {self.units} units, but at most 2^53 can be counted exactly.")

    @classmethod
    def complete(cls, units: int) -> Scheme:
        """Every unit runs until it fails."""
        return cls([0] * as_whole("units", units))

    @classmethod
    def type1(cls, units: int, time_limit: float) -> Scheme:
        """The test stops at a set time."""
        return cls([0] * as_whole("units", units), time_limit=time_limit)

    @classmethod
    def type2(cls, units: int, failures: int) -> Scheme:
        """The test stops at a set number of failures."""
        units, failures = as_whole("units", units), as_whole("failures", failures)
        if failures > units:
            raise InputError(f"failures is {failures}, but there are only {units} units. Write type2(units, failures).")
        return cls([0] * (failures - 1) + [units - failures])

    @classmethod
    def first_failure(cls, groups: int, group_size: int) -> Scheme:
        """Each group runs until its first failure."""
        return cls([0] * as_whole("groups", groups), group_size=group_size)

    @property
    def failures(self) -> int:
        """The planned number of failures. A time limit may cut it short."""
        return len(self.removals)

    @cached_property
    def units(self) -> int:
        """The number of units on test."""
        return self.group_size * (sum(self.removals) + self.failures)

    @property
    def leaving(self) -> NDArray[np.int64]:
        """The units that leave at each failure, the failed one included."""
        return self.group_size * (np.array(self.removals, np.int64) + 1)

    @property
    def at_risk(self) -> NDArray[np.int64]:
        """The units on test just before each failure."""
        return np.cumsum(self.leaving[::-1])[::-1]

    def __repr__(self) -> str:
        shown = [str(count) for count in self.removals[:30]] + (["..."] if self.failures > 30 else [])
        return f"Scheme([{', '.join(shown)}], group_size={self.group_size}, time_limit={self.time_limit})"
