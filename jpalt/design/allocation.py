"""The best split of units between the arms of a constant-stress test."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jpalt.base.errors import InputError
from jpalt.base.numerics import Array
from jpalt.design.evaluation import evaluate
from jpalt.design.optimum import TIE, OptimalPlan, Question, status_of
from jpalt.design.settings import Fixed, Settings
from jpalt.model.model import Model, Params
from jpalt.model.plan import Arm, Plan
from jpalt.model.scheme import Scheme
from jpalt.model.targets import TargetLike

_SCANNED = 33


class OptimalAllocation(OptimalPlan):
    """An `OptimalPlan` for a constant-stress test."""

    def __init__(self, question: Question, plans: dict[int, Plan], chosen: Array, *rest: Array) -> None:
        self._groups = [(np.flatnonzero(chosen == key), plans[key].arms) for key in np.unique(chosen)]
        super().__init__(question, self._groups[0][1], *rest)

    def _over(self, function: Callable[[Settings, Sequence[Arm]], Any]) -> Any:
        parts = [function(self._settings.take(index), arms) for index, arms in self._groups]
        order = np.argsort(np.concatenate([index for index, _ in self._groups]))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces, -1)[..., order], *parts)

    @property
    def _sizes(self) -> list[Any]:
        sizes = self._over(lambda settings, arms: [np.full(settings.count, arm.scheme.units) for arm in arms])
        return [self._settings.shaped(size if self._exists.all() else self._masked(size)) for size in sizes]

    @property
    def units_use(self) -> Any:
        """The units to run at use conditions. NaN where there is no plan."""
        return self._sizes[0]

    @property
    def units_accelerated(self) -> Any:
        """The units to run under stress. NaN where there is no plan."""
        return self._sizes[1]

    @property
    def plan(self) -> Plan:
        """The plan itself, ready for `simulate` or `observe`."""
        if len(self._groups) > 1:
            raise InputError("The settings differ in their best split, so no one Plan holds them. Ask for one setting.")
        return super().plan


def optimal_allocation(
    model: Model,
    params: Params,
    scheme: Scheme | Plan,
    criterion: TargetLike = "D",
    *,
    fixed: Fixed = None,
    max_empty_chance: float | None = None,
    targets: Sequence[TargetLike] = (),
) -> OptimalAllocation:
    """The best split of units between the use arm and the accelerated arm.

    Each arm is a smaller copy of the scheme: it keeps the time limit, the group size, the share of units that are
    run to failure, and the pattern of removals. The other arguments are those of `optimal_change_time`.

    Args:
        model: The lifetime and the effect of stress.
        params: Planning values. Arrays broadcast to make a batch.
        scheme: A scheme for all the units. Or a constant-stress plan, if the arms are to be censored differently.
        criterion: "D", "A", or the parameter or target whose variance matters.

    Example:
        >>> import jpalt as jp
        >>> model, scheme = jp.Model(jp.Exponential), jp.Scheme.type1(100, time_limit=0.1)
        >>> best = jp.optimal_allocation(model, {"rate": 1, "acceleration": 10}, scheme, "acceleration")
        >>> best.units_use, best.units_accelerated
        (72, 28)
    """
    if not (isinstance(scheme, Scheme) or (isinstance(scheme, Plan) and len(scheme.arms) == 2)):
        raise InputError(
            "scheme must be a Scheme for all the units, such as jp.Scheme.type1(40, time_limit=100), or a "
            f"constant-stress Plan, but is {repr(scheme)[:80]}."
        )
    best = best_allocation(Question.of(model, params, criterion, fixed, max_empty_chance, targets), scheme)
    best._warn(best._warning)
    return best


def best_allocation(question: Question, whole: Scheme | Plan) -> OptimalAllocation:
    """`optimal_allocation` for a checked question. Splits are numbered by the planned failures of the use arm."""
    use, accelerated = (whole, whole) if isinstance(whole, Scheme) else (arm.scheme for arm in whole.arms)
    # The most that leaves the other arm one failure's worth of units.
    spare = whole.units - accelerated.group_size * (_groups(accelerated) // accelerated.failures)
    last = spare * use.failures // use.units
    if last < 1:
        raise InputError("The scheme plans only one failure, but each of two arms needs one. Plan for at least two.")

    @functools.cache
    def split(failures: int) -> Plan:
        first = resized(use, failures / use.failures)
        return Plan.constant_stress(first, resized(accelerated, (whole.units - first.units) / accelerated.units))

    @functools.cache
    def score(failures: int) -> Array:
        outcome = evaluate(question.settings, split(failures).arms)
        return np.array([*question.rank(split(failures).arms, outcome), np.isfinite(outcome.by_phase[0, 0, 0])])

    def spread(low: int, high: int, count: int) -> set[int]:
        return set(np.linspace(low, high, count).round().astype(int).tolist())

    wanted = spread(1, last, _SCANNED) | ({use.failures} if isinstance(whole, Plan) else set())
    tried: list[int] = []
    while not wanted.issubset(tried):
        tried = sorted(wanted.union(tried))
        losses, ranks, computed = np.moveaxis(np.array([score(each) for each in tried]), 0, -1)
        place = ranks.argmin(1)
        for best in np.unique(place):
            wanted |= spread(tried[max(best - 1, 0)], tried[min(best + 1, len(tried) - 1)], 7)

    rank, chosen = ranks.min(1), np.array(tried)[place]
    status = status_of(rank, question.criterion.defined, computed.all(1))
    found = status == "optimal"
    status[found & (chosen == 1)], status[found & (chosen == last)] = "lower_end", "upper_end"
    status[found & (losses.min(1) < rank - TIE)] = "capped"
    units = np.broadcast_to([split(each).arms[0].scheme.units for each in tried], losses.shape)
    return OptimalAllocation(question, {each: split(each) for each in tried}, chosen, status, units, losses)


def resized(scheme: Scheme, factor: float) -> Scheme:
    """A scheme with `factor` times the units and failures, and each removal after the same share of the failures."""
    groups = max(1, math.floor(_groups(scheme) * factor + 1e-9))
    failures = min(groups, max(1, round(scheme.failures * factor)))
    removed = np.cumsum([0, *scheme.removals])
    if not removed[-1]:
        return Scheme([0] * groups, scheme.group_size, scheme.time_limit)
    share = removed[np.arange(failures + 1) * scheme.failures // failures] / removed[-1]
    return Scheme(np.diff(np.round(share * (groups - failures))).tolist(), scheme.group_size, scheme.time_limit)


def _groups(scheme: Scheme) -> int:
    return scheme.units // scheme.group_size
