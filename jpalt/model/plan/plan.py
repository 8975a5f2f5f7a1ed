"""Test plans: a censoring scheme and a stress pattern for each arm."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.arrays import NumberOrArray, Numeric
from jpalt.base.errors import InputError, as_change_time, broadcast_shapes, require_type
from jpalt.model.data import Data
from jpalt.model.observations import UNKNOWN_CAUSE, Observations
from jpalt.model.plan.observing import observe_arm
from jpalt.model.scheme import Scheme
from jpalt.model.stress import AT_USE, Stress, as_stress, joined_rows, side_by_side
from jpalt.model.stress.levels import own_copy


@dataclass(frozen=True, init=False)
class Arm:
    """Units that share a scheme and a stress history. A change time stands for the history of a two-level test."""

    scheme: Scheme
    stress: Stress

    def __new__(cls, scheme: Scheme, stress: Stress | Numeric) -> Arm:
        # Not __init__, because release 0.2.0 pickled an arm as a named tuple, which is rebuilt by __new__ alone.
        self = super().__new__(cls)
        history = stress if isinstance(stress, Stress) else Stress.raised_at(stress)
        object.__setattr__(self, "scheme", scheme)
        object.__setattr__(self, "stress", Stress.raised_at(math.inf) if history == AT_USE else history)
        return self

    def __getnewargs__(self) -> tuple[Scheme, Stress]:
        return self.scheme, self.stress

    @property
    def change_time(self) -> NumberOrArray:
        return self.stress.change_time

    def __getitem__(self, index: Any) -> Any:
        """The arm as the pair that makes it."""
        return (self.scheme, self.stress if self.stress.levels else self.change_time)[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self[:])


@dataclass(frozen=True, eq=False)
class Plan:
    """How a test is run. Make one with `of`, `step_stress`, `constant_stress` or `unstressed`.

    Attributes:
        arms: The `scheme` and the `stress` of each arm.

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
    def of(cls, *arms: tuple[Scheme, Stress | Mapping[str, Any]]) -> Plan:
        """A test of any number of arms, each a scheme and the `Stress` that its units run under.

        Args:
            *arms: Pairs (scheme, stress). For several stresses, a dict with a level or a `Stress` for each.

        Returns:
            The plan.

        Raises:
            InputError: If an arm is not such a pair, or only some of the arms have levels of stress.

        Example:
            >>> import jpalt as jp
            >>> scheme = jp.Scheme.type1(20, time_limit=500)
            >>> jp.Plan.of((scheme, jp.Stress(353)), (scheme, jp.Stress([373, 393], changes=[250]))).units
            40
        """
        if not arms or not all(isinstance(arm, tuple | list) and len(arm) == 2 for arm in arms):
            raise InputError("Give each arm as a pair: jp.Plan.of((scheme, jp.Stress(3)), (other, jp.Stress(4))).")
        histories = [as_stress(stress) if isinstance(stress, Mapping) else stress for _, stress in arms]
        for stress in histories:
            example = "jp.Stress(353.15) or jp.Stress([2, 3], changes=[250])"
            require_type("The stress of an arm", stress, Stress, example)
        plan = cls(tuple(Arm(scheme, stress) for (scheme, _), stress in zip(arms, histories, strict=True)))
        _ = plan.stress  # arms that cannot stand side by side are refused here
        return plan

    @property
    def stress(self) -> Stress:
        """The history of each arm, on a last axis."""
        by_arm = [arm.stress.map(_on_rows) for arm in self.arms]
        broadcast_shapes({f"arm {i + 1}": each.shape[:-1] for i, each in enumerate(by_arm)})
        return side_by_side(by_arm, [1] * len(by_arm))

    @classmethod
    def step_stress(cls, scheme: Scheme, change_time: ArrayLike) -> Plan:
        """All units start at use conditions, and the survivors are stressed from `change_time` on.

        Args:
            scheme: When units leave the test.
            change_time: Zero or more. An array makes a batch of plans.

        Returns:
            A plan of one arm, for a model without a law.

        Raises:
            InputError: If a change time is negative.
        """
        return cls((Arm(scheme, own_copy(as_change_time(change_time))),))

    @classmethod
    def constant_stress(cls, use: Scheme, accelerated: Scheme) -> Plan:
        """One arm stays at use conditions, and the other is stressed from the start.

        Args:
            use: The scheme of the arm at use conditions.
            accelerated: The scheme of the stressed arm.

        Returns:
            A plan of two arms, for a model without a law.

        Raises:
            InputError: If either is not a `Scheme`.

        Example:
            >>> import jpalt as jp
            >>> jp.Plan.constant_stress(jp.Scheme.type2(20, 5), jp.Scheme.complete(10)).units
            30
        """
        return cls((Arm(use, math.inf), Arm(accelerated, 0.0)))

    @classmethod
    def unstressed(cls, scheme: Scheme) -> Plan:
        """An ordinary life test, at use conditions throughout.

        Args:
            scheme: When units leave the test.

        Returns:
            A plan of one arm.

        Raises:
            InputError: If `scheme` is not a `Scheme`.

        Example:
            >>> import jpalt as jp
            >>> jp.Plan.unstressed(jp.Scheme.type2(10, 2)).observe([0.4, 0.9]).censored.tolist()
            [0, 8]
        """
        return cls((Arm(scheme, math.inf),))

    @property
    def units(self) -> int:
        """The number of units in all arms."""
        return sum(arm.scheme.units for arm in self.arms)

    @property
    def rows(self) -> int:
        """The rows of one simulated test, with an inspection counted once however many causes it tells apart."""
        return sum(arm.scheme.rows for arm in self.arms)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the levels and change times: () for one plan."""
        return np.broadcast_shapes(*(arm.stress.shape for arm in self.arms))

    @property
    def is_stressed(self) -> bool:
        """Whether any arm has a level of stress or a change time."""
        return any(arm.stress.is_stressed for arm in self.arms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and self.arms == other.arms

    def __hash__(self) -> int:
        return hash(tuple(arm.scheme for arm in self.arms))

    def observe(self, *times: Any, cause: Any = None, removals: Any = None, failed_groups: Any = None) -> Data:
        """The data of a test run to this plan, from its failure times in order. The rules supply the survivors.

        With several arms, each keyword takes a list with an entry for each arm. Leading axes make a batch.

        Args:
            *times: The failure times of each arm, the use arm first. For an inspected arm, how many failures each
                inspection found, or a mapping from each cause to those counts.
            cause: The name of each failure's cause; None where it is unknown.
            removals: Under binomial removals, how many groups were removed at each failure.
            failed_groups: For inspected groups, how many of them each inspection found a failure in.

        Returns:
            Data that remember the plan, so that a bootstrap can replay it.

        Raises:
            InputError: If the scheme could not have produced what is given.

        Example:
            >>> import jpalt as jp
            >>> adaptive = jp.Plan.unstressed(jp.Scheme([4, 2, 4], removals_until=0.5))
            >>> adaptive.observe([0.4, 0.8, 1.9]).censored.tolist()
            [4, 0, 6]
        """
        are_in_one_list = len(times) == 1 and isinstance(times[0], tuple | list) and len(times[0]) == len(self.arms)
        if are_in_one_list and len(self.arms) > 1:
            times = tuple(times[0])
        if len(times) != len(self.arms) or any(np.isscalar(each) for each in times):
            form = "observe(use_times, accelerated_times)" if len(self.arms) > 1 else "observe([t1, t2, ...])"
            raise InputError(f"This plan needs one list of failure times for each of its arms: write {form}.")
        removals = self._for_each_arm("removals", removals)
        cause = self._for_each_arm("cause", cause)
        failed_groups = self._for_each_arm("failed_groups", failed_groups)
        codes: dict[str, int] = {}
        parts = []
        for place, arm in enumerate(self.arms):
            rows = observe_arm(arm.scheme, codes, times[place], removals[place], cause[place], failed_groups[place])
            parts.append(rows._replace(stress=arm.stress.map(_on_rows)))
        return Data.unchecked(join_arms(parts), self, tuple(codes))

    def _for_each_arm(self, name: str, given: Any) -> Sequence[Any]:
        if given is None or len(self.arms) == 1:
            return [given] * len(self.arms)
        if not isinstance(given, tuple | list) or len(given) != len(self.arms):
            raise InputError(f"The plan has {len(self.arms)} arms, so {name} must be a list with an entry for each.")
        return given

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
    joined: dict[str, Any] = {"stress": side_by_side([part.stress for part in parts], widths)}
    for name in Observations._fields:
        if name != "stress" and any(getattr(part, name) is not None for part in parts):
            joined[name] = joined_rows([_column(part, name) for part in parts], widths)
    return parts[0]._replace(**joined)


def _column(part: Observations, name: str) -> Numeric:
    """One arm's column, or what it would hold in an arm that lacks it."""
    column = getattr(part, name)
    return {"since": part.time, "cause": UNKNOWN_CAUSE}[name] if column is None else column


def _on_rows(value: Numeric) -> np.ndarray:
    return np.asarray(value)[..., None]
