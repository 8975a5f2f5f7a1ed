"""Test plans: a censoring scheme and a stress pattern for each arm."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.errors import InputError, as_change_time, broadcast_shapes, require, require_type
from jpalt.base.numerics import Array
from jpalt.model.columns import checked_times, refuse_failure_at_zero
from jpalt.model.data import Data
from jpalt.model.observations import UNKNOWN_CAUSE, Observations
from jpalt.model.scheme import Scheme
from jpalt.model.stress import AT_USE, Stress, joined_rows, side_by_side


@dataclass(frozen=True, init=False)
class Arm:
    """Units that share a scheme and a stress history. A change time stands for the history of a two-level test."""

    scheme: Scheme
    stress: Stress

    def __init__(self, scheme: Scheme, stress: Stress | Array) -> None:
        history = stress if isinstance(stress, Stress) else Stress.raised_at(stress)
        object.__setattr__(self, "scheme", scheme)
        object.__setattr__(self, "stress", Stress.raised_at(math.inf) if history == AT_USE else history)

    @property
    def change_time(self) -> Array:
        return self.stress.change_time

    def __getitem__(self, index: Any) -> Any:
        """The arm as the pair that makes it."""
        return (self.scheme, self.stress if self.stress.levels else self.change_time)[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self[:])


@dataclass(frozen=True, eq=False)
class Plan:
    """How a test is run. Make one with `of`, `step_stress`, `constant_stress` or `unstressed`.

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
    def of(cls, *arms: tuple[Scheme, Stress]) -> Plan:
        """A test of any number of arms, each a scheme and the `Stress` that its units run under."""
        if not arms or not all(isinstance(arm, tuple | list) and len(arm) == 2 for arm in arms):
            raise InputError("Give each arm as a pair: jp.Plan.of((scheme, jp.Stress(3)), (other, jp.Stress(4))).")
        for _, stress in arms:
            require_type(
                "The stress of an arm", stress, Stress, "jp.Stress(353.15) or jp.Stress([2, 3], changes=[250])"
            )
        plan = cls(tuple(Arm(*arm) for arm in arms))
        _ = plan.stress  # arms that cannot stand side by side are refused here
        return plan

    @property
    def stress(self) -> Stress:
        """The history of each arm, on a last axis."""
        by_arm = [arm.stress.map(lambda each: np.asarray(each)[..., None]) for arm in self.arms]
        broadcast_shapes({f"arm {i + 1}": each.shape[:-1] for i, each in enumerate(by_arm)})
        return side_by_side(by_arm, [1] * len(by_arm))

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
        return np.broadcast_shapes(*(arm.stress.shape for arm in self.arms))

    @property
    def is_stressed(self) -> bool:
        """Whether any arm has a level of stress or a change time."""
        return any(arm.stress.is_stressed for arm in self.arms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and self.arms == other.arms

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
        return Data.unchecked(join_arms(parts), self)

    def for_samples(self, batch_shape: tuple[int, ...], index: Any) -> Plan:
        """The plan of some samples of a batch."""
        if not self.batch_shape:
            return self
        picked = (arm.stress.map(lambda each: np.broadcast_to(each, batch_shape)[index]) for arm in self.arms)
        return Plan(tuple(Arm(arm.scheme, stress) for arm, stress in zip(self.arms, picked, strict=True)))


def join_arms(parts: list[Observations]) -> Observations:
    """The arms' rows side by side. A column that all samples share stays unrepeated."""
    shapes = [
        broadcast_shapes({"time": np.shape(part.time), "the plan": part._replace(time=0).shape}) for part in parts
    ]
    broadcast_shapes({f"arm {i + 1}": shape[:-1] for i, shape in enumerate(shapes)})
    if len(parts) == 1:
        return parts[0]
    widths = [shape[-1] for shape in shapes]
    time, failed, censored = (joined_rows([part[i] for part in parts], widths) for i in range(3))
    since = cause = None
    if any(part.since is not None for part in parts):
        since = joined_rows([part.time if part.since is None else part.since for part in parts], widths)
    if any(part.cause is not None for part in parts):
        cause = joined_rows([UNKNOWN_CAUSE if part.cause is None else part.cause for part in parts], widths)
    return Observations(time, failed, censored, side_by_side([part.stress for part in parts], widths), since, cause)


def _observe(arm: Arm, given: ArrayLike) -> Observations:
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
    return Observations(times, failed, censored, arm.stress.map(lambda each: np.asarray(each)[..., None]))


def _in_order(times: Array, scheme: Scheme) -> Array:
    rising = times[..., 1:] >= times[..., :-1]
    if rising.all():
        return times
    # Removals belong to the i-th failure, so times out of order are ambiguous unless the removals are all alike.
    if len(set(scheme.removals[:-1])) > 1:
        rule = "it follows a later one; give failure times in increasing order, as the removals are"
        require("time", times, np.insert(rising, 0, True, axis=-1), rule)
    return np.sort(times, axis=-1)
