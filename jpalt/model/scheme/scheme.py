"""Censoring schemes: removals at failures under a stopping rule, binomial removals, and removals at set times."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jpalt.base.arrays import ArrayT, Numeric
from jpalt.base.errors import LARGEST_COUNT, InputError, as_counts, as_floats, as_whole, require
from jpalt.base.numerics import namespace
from jpalt.model.scheme.removal_patterns import MOST_FAILURES, parse_removals

RULE_DEFAULTS = {"time_limit": math.inf, "min_failures": 0, "min_time": 0.0, "removals_until": math.inf}

_MOST_REMOVALS_SHOWN = 30
# 0.29 * 100 is just under 29 in binary, so a share of the survivors is raised by this factor before it is rounded down.
_ROUNDING_ALLOWANCE = 1 + 2.0**-51


@dataclass(frozen=True, repr=False)
class Scheme:
    """When units leave a test without failing.

    Units run in groups. At the i-th failure its own group leaves, and `removals[i]` other groups with it. With X_i
    the i-th failure, m planned failures and k = `min_failures`, the test stops at

        max(X_k, min(max(X_m, min_time), time_limit))

    or when no unit is left, and all who remain leave then. No group is removed from the m-th failure until the stop.

    Args:
        removals: One count for each planned failure, or a pattern such as "10, 0*9".
        group_size: More than 1 for first-failure censoring.
        time_limit: Finite for Type-I and hybrid censoring.
        min_failures: The test runs past the time limit until it has this many failures.
        min_time: The test runs past its last planned failure until this time.
        removals_until: Groups are removed only at failures before this time, as in adaptive censoring.

    Raises:
        InputError: If a count or a time is impossible, or two rules contradict each other.

    Example:
        >>> import jpalt as jp
        >>> scheme = jp.Scheme([4, 2, 4, 3, 2], group_size=2)
        >>> scheme.units, scheme.failures
        (40, 5)
        >>> jp.Scheme("10, 0*9", removals_until=0.6).units
        20
    """

    removals: Sequence[int]
    group_size: int = 1
    time_limit: float = math.inf
    min_failures: int = 0
    min_time: float = 0.0
    removals_until: float = math.inf
    has_fixed_removals: ClassVar[bool] = True

    if TYPE_CHECKING:
        # A pattern is accepted as text, but the field always holds counts.
        def __init__(
            self,
            removals: Sequence[int] | NDArray[np.integer] | str,
            group_size: int = 1,
            time_limit: float = math.inf,
            min_failures: int = 0,
            min_time: float = 0.0,
            removals_until: float = math.inf,
        ) -> None: ...

    def __post_init__(self) -> None:
        self._set(
            removals=_as_removals(self.removals, "planned failure"),
            group_size=as_whole("group_size", self.group_size),
            time_limit=_one_number("time_limit", self.time_limit, "one positive time, or math.inf", may_be_zero=False),
            min_failures=as_whole("min_failures", self.min_failures, least=0),
            min_time=_one_number("min_time", self.min_time, "one finite time, zero or more", most=np.finfo(float).max),
            removals_until=_one_number("removals_until", self.removals_until, "one time, zero or more, or math.inf"),
        )
        if self.units > LARGEST_COUNT:
            raise InputError(f"The scheme has {self.units} units, but at most 2^53 can be counted exactly.")
        if self.min_failures > self.failures:
            raise InputError(
                f"min_failures is {self.min_failures}, but only {self.failures} failures are planned. "
                "Lower it, or plan more failures."
            )
        if self.min_time > self.time_limit:
            raise InputError(
                f"min_time is {self.min_time:g}, but time_limit stops the test at {self.time_limit:g}. "
                "Give a min_time no later than the limit."
            )

    def _set(self, **values: Any) -> None:
        """Set fields while the scheme is being made, although it is frozen."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    @staticmethod
    def complete(units: int) -> Scheme:
        """Every unit runs until it fails.

        Args:
            units: The number of units on test.

        Returns:
            A scheme without removals.

        Raises:
            InputError: Unless `units` is a whole number, 1 or more.

        Example:
            >>> import jpalt as jp
            >>> jp.Scheme.complete(3).removals
            (0, 0, 0)
        """
        return Scheme(_no_removals("units", units))

    @staticmethod
    def type1(units: int, time_limit: float) -> Scheme:
        """The test stops at a set time.

        Args:
            units: The number of units on test.
            time_limit: When the survivors leave.

        Returns:
            A Type-I scheme.

        Raises:
            InputError: Unless `units` is a whole number, 1 or more, and the limit is positive.

        Example:
            >>> import jpalt as jp
            >>> jp.Scheme.type1(35, time_limit=6).time_limit
            6.0
        """
        return Scheme(_no_removals("units", units), time_limit=time_limit)

    @staticmethod
    def type2(units: int, failures: int) -> Scheme:
        """The test stops at a set number of failures.

        Args:
            units: The number of units on test.
            failures: The failure at which the survivors leave.

        Returns:
            A Type-II scheme.

        Raises:
            InputError: Unless both are whole numbers, with 1 <= failures <= units.

        Example:
            >>> import jpalt as jp
            >>> jp.Scheme.type2(10, failures=3).removals
            (0, 0, 7)
        """
        units = as_whole("units", units)
        failures = as_whole("failures", failures)
        if failures > units:
            raise InputError(f"failures is {failures}, but there are only {units} units. Write type2(units, failures).")
        removals = _no_removals("failures", failures)
        removals[-1] = units - failures
        return Scheme(removals)

    @staticmethod
    def first_failure(groups: int, group_size: int) -> Scheme:
        """Each group runs until its first failure.

        Args:
            groups: The number of groups on test.
            group_size: The units in each.

        Returns:
            A scheme in which no group is removed before it has a failure.

        Raises:
            InputError: Unless both are whole numbers, 1 or more.

        Example:
            >>> import jpalt as jp
            >>> jp.Scheme.first_failure(10, group_size=5).units
            50
        """
        return Scheme(_no_removals("groups", groups), group_size=group_size)

    @staticmethod
    def binomial(units: int, failures: int, chance: float, group_size: int = 1, **rule: float) -> BinomialScheme:
        """Random removals: at each failure, each of the groups that the test can spare leaves with the same chance.

        Args:
            units: The number of units, or of groups if `group_size` is more than 1.
            failures: The planned number of failures. At the last, all who remain leave.
            chance: From 0, which is Type-II censoring, to 1, which removes all spare groups at the first failure.
            group_size: More than 1 for first-failure censoring.
            **rule: `time_limit`, `min_failures`, `min_time` or `removals_until`, as in `Scheme`.

        Returns:
            A scheme whose i-th removal is Binomial(units - failures - the earlier removals, chance).

        Raises:
            InputError: If the chance is outside 0 to 1, or there are more failures than units.

        Example:
            >>> import jpalt as jp
            >>> jp.Scheme.binomial(units=40, failures=20, chance=0.2).units
            40
        """
        if as_whole("failures", failures) > as_whole("units", units):
            raise InputError(f"failures is {failures}, but there are only {units} units. Plan fewer failures.")
        removals = Scheme.type2(units, failures).removals
        return BinomialScheme(removals, group_size, chance=chance, **rule)  # type: ignore[arg-type]

    @staticmethod
    def timed(
        units: int,
        times: ArrayLike,
        removals: Sequence[int] | str | None = None,
        inspected: bool = False,
        *,
        shares: ArrayLike | None = None,
        group_size: int = 1,
    ) -> TimedScheme:
        """Removals at set times (progressive Type I). At the last time all who remain leave.

        Args:
            units: The number of units, or of groups if `group_size` is more than 1.
            times: When groups are removed, in increasing order.
            removals: How many leave at each time, if as many survive. The last time's entry may be left out.
            inspected: Whether failures are found only at these times, and so are known only by their interval.
            shares: In place of `removals`, the share of the survivors that leaves, rounded down.
            group_size: A group leaves at its first failure. If `inspected`, it leaves at the first inspection that
                finds a failure in it, and all its failures count.

        Returns:
            The scheme. With neither `removals` nor `shares`, nothing is removed before the last time.

        Raises:
            InputError: If the times are out of order, a share is outside 0 to 1, or the lengths differ.

        Example:
            >>> import jpalt as jp
            >>> jp.Scheme.timed(30, times=[1, 2, 3], shares=[0.25, 0.25, 1], inspected=True).time_limit
            3.0
        """
        given: dict[str, Any] = {"times": times, "shares": shares, "removals": removals}
        return TimedScheme(group_size=group_size, size=units, inspected=inspected, **given)

    @property
    def failures(self) -> int:
        """The planned number of failures. A time limit may cut it short, and `min_time` may add to it."""
        return len(self.removals)

    @cached_property
    def groups(self) -> int:
        """The number of groups on test."""
        return sum(self.removals) + self.failures

    @property
    def units(self) -> int:
        """The number of units on test."""
        return self.group_size * self.groups

    @property
    def rows(self) -> int:
        """The most rows that the record of one test needs."""
        if not self.min_time:
            return self.failures
        # A test that runs on may see the failure of any group that was not removed.
        if self.removals_until == math.inf:
            return self.failures + self.removals[-1]
        return self.groups

    @property
    def is_progressive(self) -> bool:
        """Whether the removals are fixed, and only the last failure or the time limit stops the test."""
        return self.has_fixed_removals and self._unlike(**RULE_DEFAULTS).keys() <= {"time_limit"}

    @property
    def leaving(self) -> NDArray[np.int64]:
        """The units that leave at each failure if all goes as planned, the failed one included."""
        if not self.has_fixed_removals:
            raise TypeError(f"{self!r} does not fix how many units leave at each failure.")
        return self.group_size * (np.array(self.removals, np.int64) + 1)

    @property
    def at_risk(self) -> NDArray[np.int64]:
        """The units on test just before each failure, if all goes as planned."""
        return np.cumsum(self.leaving[::-1])[::-1]

    def deadlines(self, count: int) -> NDArray[np.float64]:
        """The stopping rule, failure by failure: the time until which the test waits for each of the first `count`."""
        failures_before = np.arange(count)
        if_planned = np.where(failures_before < self.min_failures, math.inf, self.time_limit)
        # Without a min_time, the test does not wait at all for a failure beyond those planned.
        if_unplanned = self.min_time or -math.inf
        return np.where(failures_before < self.failures, if_planned, if_unplanned)

    def options(self) -> dict[str, Any]:
        """The keywords from which `scheme_of` makes this scheme, without those that have their default."""
        return {"removals": list(self.removals), **self._unlike(group_size=1, **RULE_DEFAULTS)}

    def _unlike(self, **defaults: Any) -> dict[str, Any]:
        """Those of the named fields that differ from the given defaults."""
        return {name: getattr(self, name) for name, default in defaults.items() if getattr(self, name) != default}

    def __repr__(self) -> str:
        shown = [str(count) for count in self.removals[:_MOST_REMOVALS_SHOWN]]
        if self.failures > _MOST_REMOVALS_SHOWN:
            shown.append("...")
        named = {"group_size": self.group_size, "time_limit": self.time_limit, **self._unlike(**RULE_DEFAULTS)}
        return f"Scheme([{', '.join(shown)}], {_keywords(named)})"


@dataclass(frozen=True, repr=False, kw_only=True)
class BinomialScheme(Scheme):
    """What `Scheme.binomial` makes. Only the length and the sum of `removals` count, so it is kept as Type II's."""

    chance: float
    has_fixed_removals: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        chance = _one_number("chance", self.chance, "one number from 0 to 1: write 0.2 for 20%", most=1)
        all_at_the_end = (0,) * (self.failures - 1) + (sum(self.removals),)
        self._set(chance=chance, removals=all_at_the_end)

    def options(self) -> dict[str, Any]:
        sizes = {"units": self.groups, "failures": self.failures, "removal_chance": self.chance}
        return sizes | self._unlike(group_size=1, **RULE_DEFAULTS)

    def __repr__(self) -> str:
        return f"Scheme.binomial({_keywords(self.options()).replace('removal_', '')})"


@dataclass(frozen=True, repr=False, kw_only=True)
class TimedScheme(Scheme):
    """What `Scheme.timed` makes. `removals` and `shares` have an entry for each time; the last share is 1."""

    size: int
    times: Sequence[float]
    shares: Sequence[float]
    inspected: bool = False
    has_fixed_removals: ClassVar[bool] = False

    def __post_init__(self) -> None:
        times = _as_set_times(self.times)
        removals = _removals_before_last(self.removals, times)
        shares = _shares_before_last(self.shares, times)
        if removals.any() and shares.any():
            raise InputError("Both removals and shares say how many leave at each time. Give only one of them.")
        size = as_whole("units", self.size)
        require("removals", removals, removals <= size, f"there are only {size} on test")
        if not isinstance(self.inspected, bool | np.bool_):
            raise InputError(f"inspected is {self.inspected!r}, but it must be True or False.")
        for name, value in self._unlike(**RULE_DEFAULTS).items():
            if (name, value) != ("time_limit", times[-1]):
                raise InputError(
                    f"{name} is {value!r}, but removals at set times end at their last time. Leave it out."
                )
        self._set(
            size=size,
            times=tuple(times.tolist()),
            time_limit=times[-1],
            inspected=bool(self.inspected),
            # At the last time, all who remain leave.
            removals=(*removals.tolist(), 0),
            shares=(*shares.tolist(), 1.0),
        )
        super().__post_init__()

    @property
    def failures(self) -> int:
        """The most failures that there can be."""
        return self.units if self.inspected else self.size

    @property
    def groups(self) -> int:
        return self.size

    @property
    def rows(self) -> int:
        if self.inspected:
            return len(self.times)
        # If every group fails, none is left for the last time.
        return len(self.times) + self.size - 1

    def options(self) -> dict[str, Any]:
        named = {"units": self.size, "times": list(self.times)}
        if any(self.removals):
            named["removals"] = list(self.removals)
        if any(self.shares[:-1]):
            named["shares"] = list(self.shares)
        return named | self._unlike(inspected=False, group_size=1)

    def __repr__(self) -> str:
        return f"Scheme.timed({_keywords(self.options())})"


def removed_at_time(survivors: ArrayT, removals: Numeric, share: Numeric) -> ArrayT:
    """How many of the surviving groups leave at a set time, as floats, given that time's count and share."""
    xp = namespace(survivors)
    return xp.minimum(survivors, removals + xp.floor(share * survivors * _ROUNDING_ALLOWANCE))


def _as_removals(given: object, each: str) -> tuple[int, ...]:
    removals = as_counts("removals", parse_removals(given) if isinstance(given, str) else given)
    if removals.ndim != 1 or not removals.size:
        raise InputError(f"removals is {given!r}, but it must list one count for each {each}.")
    return tuple(removals.tolist())


def _one_number(name: str, given: object, rule: str, may_be_zero: bool = True, most: float = math.inf) -> float:
    """A number from 0 to `most`. `rule` says that in words."""
    value = as_floats(name, given)
    if value.ndim or not 0 <= value <= most or (value == 0 and not may_be_zero):
        raise InputError(f"{name} is {given!r}, but it must be {rule}.")
    return float(value)


def _no_removals(name: str, failures: int) -> list[int]:
    if as_whole(name, failures) > MOST_FAILURES:
        raise InputError(
            f"{name} is {int(failures):,}, but a scheme plans at most {MOST_FAILURES:,} failures. "
            "Use fewer, or plan only the first failures of many units with Scheme.type2(units, failures)."
        )
    return [0] * int(failures)


def _as_set_times(given: object) -> NDArray[np.float64]:
    times = np.atleast_1d(as_floats("times", given))
    if times.ndim != 1 or not times.size:
        raise InputError(f"times has the shape {times.shape}, but it must list one time or more.")
    require("times", times, (times > 0) & (times < np.inf), "each must be positive and finite")
    require("times", times, np.diff(times, prepend=0) > 0, "it is no later than the one before; put them in order")
    return times


def _removals_before_last(given: Any, times: NDArray[np.float64]) -> np.ndarray:
    if given is None or not np.size(given):
        return np.zeros(len(times) - 1, np.int64)
    return _before_last("removals", np.array(_as_removals(given, "time")), times)


def _shares_before_last(given: object, times: NDArray[np.float64]) -> np.ndarray:
    if given is None:
        return np.zeros(len(times) - 1)
    shares = as_floats("shares", given)
    require("shares", shares, (shares >= 0) & (shares <= 1), "a share lies from 0 to 1: write 0.25 for 25%")
    return _before_last("shares", shares, times)


def _before_last(name: str, values: np.ndarray, times: NDArray[np.float64]) -> np.ndarray:
    """A value for each time but the last, from a list that may have one for the last too."""
    if values.shape not in (times.shape, times[1:].shape):
        raise InputError(f"{name} has {values.size} entries, but there are {times.size} times. Give one for each time.")
    return values[: len(times) - 1]


def _keywords(named: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in named.items())
