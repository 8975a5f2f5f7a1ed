"""The best split of units between the arms of a test."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jpalt.base.arrays import NumberOrArray
from jpalt.base.errors import InputError
from jpalt.design.arguments import Levels, checked_arms, flat_arms
from jpalt.design.assessment import warn
from jpalt.design.at_risk.process import process_of
from jpalt.design.information.planning_values import Fixed, Settings, check_histories, taken
from jpalt.design.search.optimum import TIE, OptimalPlan, Question, Verdict, status_of, warning_of
from jpalt.design.search.resizing import resized, size_of
from jpalt.model.base import LifeModel, require_model
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm, Plan
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress
from jpalt.model.targets import TargetLike

T = TypeVar("T")
# How many sizes a scan of two arms starts with, as many for a pair among more arms, and those it adds around its best.
_SCANNED = 33
_SCANNED_IN_TURN = 5
_ADDED = 7


class SplitPlan(OptimalPlan):
    """An `OptimalPlan` whose settings may differ in the sizes of their arms."""

    def __init__(
        self, question: Question, schemes: Sequence[tuple[Scheme, ...]], stresses: Sequence[Stress], *rest: np.ndarray
    ) -> None:
        """`schemes` has an entry for each setting, and `stresses` one for each arm."""
        members: dict[tuple[int, ...], list[int]] = {}
        for setting, each in enumerate(schemes):
            members.setdefault(tuple(scheme.units for scheme in each), []).append(setting)
        self._groups = [
            (index, [Arm(s, taken(stress, index)) for s, stress in zip(schemes[index[0]], stresses, strict=True)])
            for index in map(np.array, members.values())
        ]
        super().__init__(question, list(map(Arm, schemes[0], stresses)), *rest)

    def _over(self, function: Callable[[Settings, Sequence[Arm]], T]) -> T:
        parts = [function(self._settings.take(index), arms) for index, arms in self._groups]
        order = np.argsort(np.concatenate([index for index, _ in self._groups]))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces, -1)[..., order], *parts)

    @property
    def _sizes(self) -> list[NumberOrArray]:
        sizes = self._over(lambda settings, arms: [np.full(settings.count, arm.scheme.units) for arm in arms])
        return [self._settings.shaped(size if self._exists.all() else self._masked(size)) for size in sizes]

    @property
    def units_by_arm(self) -> np.ndarray:
        """The units to run in each arm, on a last axis. NaN where there is no plan."""
        return np.stack(self._sizes, -1)

    @property
    def shares(self) -> np.ndarray:
        """Each arm's share of the units, on a last axis."""
        return self.units_by_arm / self.units_by_arm.sum(-1, keepdims=True)

    @property
    def plan(self) -> Plan:
        """The plan itself, ready for `simulate` or `observe`."""
        if len(self._groups) > 1:
            raise InputError("The settings differ in their best split, so no one Plan holds them. Ask for one setting.")
        return super().plan


class OptimalAllocation(SplitPlan):
    """An `OptimalPlan` for a test in several arms."""

    @property
    def units_use(self) -> NumberOrArray:
        """The units to run in the first arm, which in a two-level test is at use. NaN where there is no plan."""
        return self._sizes[0]

    @property
    def units_accelerated(self) -> NumberOrArray:
        """The units to run in the other arms. NaN where there is no plan."""
        return sum(self._sizes[1:])


def optimal_allocation(
    model: LifeModel,
    params: Params,
    scheme: Scheme | Plan,
    criterion: TargetLike = "D",
    *,
    levels: Levels = None,
    fixed: Fixed = None,
    max_empty_chance: float | None = None,
    targets: Sequence[TargetLike] = (),
) -> OptimalAllocation:
    """The best split of units between the arms of a test.

    Each arm is a smaller copy of the scheme: it keeps the times, the group size, the share of units that are run to
    failure, and the pattern of removals. The other arguments are those of `optimal_change_time`.

    Args:
        model: A `Model`, or `CompetingRisks`.
        params: Planning values. Arrays broadcast to make a batch.
        scheme: A scheme for all the units. Or a plan of several arms, each of which keeps its stress and its pattern.
        criterion: "D", "A", or the parameter or target whose variance matters.
        levels: With a scheme and a law, the constant level of each arm, which is a dict for named stresses.
            `FreeFactors` has its own by default. For ramps, give a plan.

    Returns:
        The best plan, with its `units_by_arm`, its `shares` and all that `assess_plan` gives. Every arm keeps at
        least one planned failure.

    Raises:
        InputError: If there are fewer planned failures than arms, or the levels do not suit the law.

    Example:
        >>> import jpalt as jp
        >>> model, scheme = jp.Model(jp.Exponential), jp.Scheme.type1(100, time_limit=0.1)
        >>> best = jp.optimal_allocation(model, {"rate": 1, "acceleration": 10}, scheme, "acceleration")
        >>> best.units_use, best.units_accelerated
        (72, 28)
    """
    if isinstance(scheme, Scheme):
        plan = Plan(tuple(Arm(scheme, stress) for stress in checked_arms(model, levels)))
    elif isinstance(scheme, Plan) and len(scheme.arms) > 1 and levels is None:
        plan = scheme
        require_model(model)
        check_histories(model, [arm.stress for arm in plan.arms])
    else:
        raise InputError(
            "scheme must be a Scheme for all the units, such as jp.Scheme.type1(40, time_limit=100), or a "
            f"constant-stress Plan, which has its own levels, but is {repr(scheme)[:80]}."
        )
    question = Question.of(model, params, criterion, fixed, max_empty_chance, targets, stress=plan.batch_shape)
    best = best_allocation(question, flat_arms(question.settings, plan), scheme.units)
    warn(warning_of(best))
    return best


def best_allocation(question: Question, arms: Sequence[Arm], units: int) -> OptimalAllocation:
    """`optimal_allocation` for a checked question. The arms' schemes are patterns, and `units` is their new total."""
    patterns = [arm.scheme for arm in arms]
    stresses = [arm.stress for arm in arms]
    if len(arms) == 2:
        found = _between(question, patterns, tuple(patterns), stresses, (0, 1), units)
    else:
        each = [
            _among(question.take(index), patterns, [taken(stress, index) for stress in stresses], units)
            for index in np.arange(question.settings.count)[:, None]
        ]
        found = Split._make(np.concatenate(parts) for parts in zip(*each, strict=True))
    status = status_of(found.rank, question.criterion.defined, found.computed)
    exists = status == "optimal"
    is_least = np.array([[size_of(each) == 1 for each in row] for row in found.schemes])
    # Each reason overrules those before it.
    status[exists & is_least.any(1)] = "skips_level"
    status[exists & is_least[:, 0]] = "lower_end"
    status[exists & (is_least[:, -1] | found.at_most)] = "upper_end"
    status[exists & (found.losses.min(1) < found.rank - TIE)] = "capped"
    return OptimalAllocation(question, list(map(tuple, found.schemes)), stresses, status, found.units, found.losses)


class Split(NamedTuple):
    """For each setting, the best schemes and their rank; and the curve over the units of one arm."""

    schemes: np.ndarray
    rank: np.ndarray
    computed: np.ndarray
    at_most: np.ndarray  # whether that arm is as large as it can be
    units: np.ndarray
    losses: np.ndarray


def splits(first: Scheme, second: Scheme, units: int) -> tuple[int, Callable[[int], tuple[Scheme, Scheme]]]:
    """The largest size of a first arm that shares `units` with a second, and the two schemes for each size."""
    for scheme in (first, second):
        process_of(scheme)  # one that is too large is refused before it is copied
    # The most that leaves the other arm one failure's worth of units.
    last = (units - second.group_size * (second.groups // size_of(second))) * size_of(first) // first.units

    @functools.cache
    def split(size: int) -> tuple[Scheme, Scheme]:
        one = resized(first, size / size_of(first))
        return one, resized(second, (units - one.units) / second.units)

    return last, split


def scan_sizes(judge: Callable[[int], Verdict], last: int, first: set[int]) -> tuple[np.ndarray, Verdict]:
    """Try sizes from 1 to `last`, ever closer around each setting's best: those tried, and their verdicts."""
    if last < 1:
        raise InputError("The scheme plans only one failure, but each arm needs one. Plan for one in each, or more.")
    wanted = {size for size in first if 1 <= size <= last}
    verdicts: dict[int, Verdict] = {}
    while wanted:
        verdicts.update({size: judge(size) for size in wanted})
        tried = sorted(verdicts)
        found = Verdict._make(np.stack(each, -1) for each in zip(*(verdicts[size] for size in tried), strict=True))
        best = np.unique(found.rank.argmin(1))
        around = (spread(tried[max(place - 1, 0)], tried[min(place + 1, len(tried) - 1)], _ADDED) for place in best)
        wanted = set().union(*around) - set(tried)
    return np.array(tried), found


def spread(low: int, high: int, count: int) -> set[int]:
    """Up to `count` whole numbers, evenly from `low` to `high`."""
    return set(np.linspace(low, high, count).round().astype(int).tolist())


def _between(
    question: Question,
    patterns: Sequence[Scheme],
    schemes: tuple[Scheme, ...],
    stresses: Sequence[Stress],
    pair: tuple[int, int],
    units: int,
    scanned: int = _SCANNED,
) -> Split:
    """The best split of `units` between a pair of arms, while the others keep their schemes."""
    last, split = splits(patterns[pair[0]], patterns[pair[1]], units)

    def schemes_for(size: int) -> list[Scheme]:
        own = dict(zip(pair, split(size), strict=True))
        return [own.get(arm, scheme) for arm, scheme in enumerate(schemes)]

    first = spread(1, last, scanned) | {size_of(schemes[pair[0]])}
    tried, found = scan_sizes(lambda size: question.judge(list(map(Arm, schemes_for(size), stresses))), last, first)
    chosen = tried[found.rank.argmin(1)]
    at = [split(size)[0].units for size in tried.tolist()]
    return Split(
        schemes=np.array([schemes_for(size) for size in chosen.tolist()], object),
        rank=found.rank.min(1),
        computed=np.all(found.computed, axis=1),
        at_most=(chosen == last) & (len(schemes) == 2),
        units=np.tile(at, (len(chosen), 1)),
        losses=found.loss,
    )


def _among(question: Question, patterns: Sequence[Scheme], stresses: Sequence[Stress], units: int) -> Split:
    """For one setting and three arms or more: from equal arms, move units within each pair until none gains."""
    schemes: tuple[Scheme, ...] = ()
    for arms_left, pattern in zip(range(len(patterns), 0, -1), patterns, strict=True):
        left = units - sum(each.units for each in schemes)
        size = left * size_of(pattern) // (arms_left * pattern.units)
        if size < 1:
            raise InputError(f"The scheme plans too few failures for {len(patterns)} arms. Plan for one in each.")
        schemes += (resized(pattern, size / size_of(pattern) if arms_left > 1 else left / pattern.units),)
    pairs = list(itertools.combinations(range(len(patterns)), 2))
    rank = math.inf
    settled = 0
    for pair in itertools.cycle(pairs):
        in_pair = sum(schemes[arm].units for arm in pair)
        found = _between(question, patterns, schemes, stresses, pair, in_pair, _SCANNED_IN_TURN)
        if found.rank[0] < rank - TIE:
            schemes = tuple(found.schemes[0])
            rank = found.rank[0]
            settled = 0
        settled += 1
        if settled >= len(pairs):
            break
    # The curve moves units between the first arm and the last.
    last, split = splits(patterns[0], patterns[-1], schemes[0].units + schemes[-1].units)
    ends = [split(round(size)) for size in np.linspace(1, last, _SCANNED).tolist()]
    losses = [question.judge(list(map(Arm, (low, *schemes[1:-1], high), stresses))).loss[0] for low, high in ends]
    return found._replace(
        schemes=np.array([schemes], object),
        rank=np.array([rank]),
        units=np.array([[low.units for low, _ in ends]], float),
        losses=np.array([losses]),
    )
