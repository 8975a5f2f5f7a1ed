"""Test plans: a censoring scheme and a stress pattern for each arm."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.errors import InputError, as_change_time, broadcast_shapes, require, require_type
from jpalt.base.numerics import Array
from jpalt.model.data import Data, Rows, checked_times, compact, refuse_failure_at_zero
from jpalt.model.scheme import Scheme


class Arm(NamedTuple):
    """Units that share a scheme and a change time."""

    scheme: Scheme
    change_time: Array


@dataclass(frozen=True, eq=False)
class Plan:
    """How a test is run. Make one with `step_stress`, `constant_stress` or `unstressed`.

    Example:
        >>> import jpalt as jp
        >>> plan = jp.Plan.step_stress(jp.Scheme([4, 2, 4]), change_time=0.7)
        >>> plan.observe([0.4, 0.8, 1.9]).censored.tolist()
        [4, 2, 4]
    """

    arms: tuple[Arm, ...]

    def __post_init__(self) -> None:
        for arm in self.arms:
            require_type("scheme", arm.scheme, Scheme, "jp.Scheme([4, 2, 4]) or jp.Scheme.complete(20)")

    @classmethod
    def step_stress(cls, scheme: Scheme, change_time: ArrayLike) -> Plan:
        """All units start at use conditions, and the survivors are stressed from `change_time` on.

        An array of change times makes a batch of plans.
        """
        changes = as_change_time(change_time)
        return cls((Arm(scheme, changes.copy() if changes.ndim else float(changes)),))

    @classmethod
    def constant_stress(cls, use: Scheme, accelerated: Scheme) -> Plan:
        """One arm stays at use conditions, and the other is stressed from the start."""
        return cls((Arm(use, math.inf), Arm(accelerated, 0.0)))

    @classmethod
    def unstressed(cls, scheme: Scheme) -> Plan:
        """An ordinary life test."""
        return cls((Arm(scheme, math.inf),))

    @property
    def units(self) -> int:
        """The number of units in all arms."""
        return sum(arm.scheme.units for arm in self.arms)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the change times: () for one plan."""
        return np.broadcast_shapes(*(np.shape(arm.change_time) for arm in self.arms))

    @property
    def is_stressed(self) -> bool:
        """Whether any arm has a change time."""
        return any(np.isfinite(arm.change_time).any() for arm in self.arms)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Plan)
            and len(self.arms) == len(other.arms)
            and all(
                mine.scheme == theirs.scheme and np.array_equal(mine.change_time, theirs.change_time)
                for mine, theirs in zip(self.arms, other.arms, strict=True)
            )
        )

    def __hash__(self) -> int:
        return hash(tuple(arm.scheme for arm in self.arms))

    def observe(self, *times: Any) -> Data:
        """The data of a test run to this plan, from its failure times in order.

        Give one array for each arm, the use arm first. Leading axes make a batch. If the time limit stopped an
        arm, give only the failures seen; the survivors are added at the limit.
        """
        if len(times) == 1 < len(self.arms) and isinstance(times[0], tuple | list) and len(times[0]) == len(self.arms):
            times = tuple(times[0])
        if len(times) != len(self.arms) or any(np.isscalar(each) for each in times):
            form = "observe(use_times, accelerated_times)" if len(self.arms) > 1 else "observe([t1, t2, ...])"
            raise InputError(f"This plan needs one list of failure times for each of its arms: write {form}.")
        parts = [_observe(arm, each) for arm, each in zip(self.arms, times, strict=True)]
        return Data._trusted(join_arms(parts), self)

    def _for_samples(self, batch_shape: tuple[int, ...], index: Any) -> Plan:
        """The plan of some samples of a batch."""
        if not self.batch_shape:
            return self
        return Plan(tuple(Arm(scheme, np.broadcast_to(change, batch_shape)[index]) for scheme, change in self.arms))


def join_arms(parts: list[Rows]) -> Rows:
    """The arms' rows side by side. A column that all samples share stays unrepeated."""
    shapes = {f"arm {i + 1}": broadcast_shapes(_named_shapes(part)) for i, part in enumerate(parts)}
    broadcast_shapes({name: shape[:-1] for name, shape in shapes.items()})
    if len(parts) == 1:
        return parts[0]

    def join(*columns: Array) -> Array:
        pieces = [compact(np.atleast_1d(column)) for column in columns]
        batch = np.broadcast_shapes(*(piece.shape[:-1] for piece in pieces))
        widths = [shape[-1] for shape in shapes.values()]
        return np.concatenate([np.broadcast_to(p, (*batch, w)) for p, w in zip(pieces, widths, strict=True)], -1)

    return Rows(*map(join, *parts))


def _named_shapes(rows: Rows) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(column) for name, column in rows._asdict().items()}


def _observe(arm: Arm, given: ArrayLike) -> Rows:
    scheme, times = arm.scheme, checked_times(given)
    if not times.ndim or 0 in times.shape[:-1]:
        raise InputError(f"The times have the shape {times.shape}, but they must list the failures of some sample.")
    seen, limited = times.shape[-1], scheme.time_limit < math.inf
    if seen > scheme.failures or (seen < scheme.failures and not limited):
        raise InputError(
            f"{seen} failure times were given, but the scheme plans {'at most ' * limited}{scheme.failures}. "
            "Give one time for each entry of removals; only a time_limit can end a test sooner."
        )
    refuse_failure_at_zero(times, 1)
    if limited:
        rule = f"the scheme stops at {scheme.time_limit:g}; give only the failures seen by then"
        require("time", times, times <= scheme.time_limit, rule)
    times = _in_order(times, scheme)
    failed, censored = (np.arange(scheme.failures) < seen).astype(np.int64), scheme.leaving - 1
    if seen < scheme.failures:
        censored[seen], censored[seen + 1 :] = scheme.at_risk[seen], 0
        times = np.concatenate([times, np.full((*times.shape[:-1], scheme.failures - seen), scheme.time_limit)], -1)
    return Rows(times, failed, censored, np.asarray(arm.change_time)[..., None])


def _in_order(times: Array, scheme: Scheme) -> Array:
    rising = times[..., 1:] >= times[..., :-1]
    if rising.all():
        return times
    # Removals belong to the i-th failure, so times out of order are ambiguous unless the removals are all alike.
    if len(set(scheme.removals[:-1])) > 1:
        rule = "it follows a later one; give failure times in increasing order, as the removals are"
        require("time", times, np.insert(rising, 0, True, axis=-1), rule)
    return np.sort(times, axis=-1)
