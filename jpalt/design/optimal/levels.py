"""The best levels and split of units for a constant-stress test under a law."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Sequence

import numpy as np

from jpalt.base.errors import InputError
from jpalt.design.assessment import warn
from jpalt.design.information.planning_values import Fixed
from jpalt.design.optimal.allocation import SplitPlan, scan_sizes, splits, spread
from jpalt.design.optimal.change_time import checked_levels, require_scheme
from jpalt.design.search.line_search import refine_by_values, search
from jpalt.design.search.optimum import FOUND, MESSAGES, TIE, Question, Verdict, warning_of
from jpalt.design.search.resizing import resized, size_of
from jpalt.model.base import LifeModel, law_of, require_model
from jpalt.model.laws import FreeFactors, Law
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress
from jpalt.model.targets import TargetLike

USUAL_MIDDLE_SHARE = 0.2
# Where the lower level lies between the lowest and the highest.
_POSITIONS = np.concatenate([[0.0, 1e-5], np.linspace(0.02, 0.98, 25), [1 - 1e-3, 1.0]])
_SIZES_SCANNED = 9
_MESSAGES = MESSAGES | {
    "lower_end": "The criterion is best at an end of the range: at the lowest level, or with nearly all units low.",
    "upper_end": "The criterion is best at an end of the range, with all the testing at or near the highest level.",
}


class OptimalLevels(SplitPlan):
    """An `OptimalPlan` for a constant-stress test whose lower levels were chosen too."""

    def _meanings(self, question: Question) -> dict[str, str]:
        return _MESSAGES

    @property
    def levels(self) -> np.ndarray:
        """The level of each arm, on a last axis, ending with the highest. NaN where there is no plan."""
        return np.stack([self._shown(arm.stress.levels[0]) for arm in self._arms], -1)


def optimal_levels(
    model: LifeModel,
    params: Params,
    scheme: Scheme,
    highest: float,
    criterion: TargetLike = "D",
    *,
    lowest: float | None = None,
    compromise: bool | float = False,
    fixed: Fixed = None,
    max_empty_chance: float | None = None,
    targets: Sequence[TargetLike] = (),
) -> OptimalLevels:
    """The best lower level, and split of units, for a constant-stress test under a law.

    Two levels give the best precision if the law is right, but cannot show that it is wrong. The compromise adds a
    third, halfway between them on the law's own scale. The other arguments are those of `optimal_change_time`.

    Args:
        model: A model with a law such as `Arrhenius`, or `CompetingRisks` of such models.
        params: Planning values. Arrays broadcast to make a batch.
        scheme: A scheme for all the units. Each arm gets a smaller copy of it.
        highest: The highest level at which the law still holds. One arm runs at it.
        criterion: "D", "A", or the parameter or target whose variance matters.
        lowest: The lowest level allowed. By default, the use level.
        compromise: True for three levels, with a fifth of the units at the middle one; or another share for it.

    Returns:
        The best plan, with its `levels`, `shares`, `units_by_arm` and all that `assess_plan` gives.

    Raises:
        InputError: If the model has no law that reaches between levels, or there are too few planned failures.

    Example:
        >>> import jpalt as jp
        >>> model, guess = jp.Model(jp.Exponential, law=jp.LogLinear(0)), {"rate": 0.01, "slope": 6}
        >>> best = jp.optimal_levels(model, guess, jp.Scheme.type1(40, 1), highest=1, criterion="rate")
        >>> best.levels.round(2).tolist(), best.units_by_arm.tolist()
        ([0.49, 1.0], [33, 7])
    """
    require_model(model)
    require_scheme(scheme)
    law = law_of(model)
    if law is None or any(isinstance(part.law, FreeFactors) for part, _ in model.components):
        raise InputError(
            f"The model ({model}) says nothing of the levels in between, so none can be chosen. Give it a law such as "
            "jp.Arrhenius(use), or split the units between given levels with optimal_allocation."
        )
    for name, level in (("highest", highest), ("lowest", 0 if lowest is None else lowest)):
        if not isinstance(level, numbers.Real):
            raise InputError(f"{name} is {level!r}, but it must be one level of stress.")
    low, high = checked_levels(model, np.array([law.use if lowest is None else lowest, highest]))
    if low == high:
        raise InputError(f"highest is {high:g}, which is also the lowest level allowed. Give a range to choose from.")
    middle = _middle_arm(scheme, compromise)
    question = Question.of(model, params, criterion, fixed, max_empty_chance, targets)
    last, split = splits(scheme, scheme, scheme.units - sum(each.units for each in middle))
    every = np.arange(question.settings.count)

    def schemes_for(size: int) -> tuple[Scheme, ...]:
        return split(size)[0], *middle, split(size)[1]

    def stresses_at(position: np.ndarray) -> list[Stress]:
        lower = low + np.minimum(position, 1.0) * (high - low)
        return [Stress.unchecked([level]) for level in (lower, *(_halfway(law, lower, high) for _ in middle), high)]

    def score(size: int, position: np.ndarray, row: np.ndarray) -> Verdict:
        arms = list(map(Arm, schemes_for(size), stresses_at(position.ravel())))
        return question.take(row.ravel().astype(int)).judge(arms).reshaped(position.shape)

    @functools.cache
    def best_level(size: int) -> tuple[np.ndarray, ...]:
        scan, defined = np.tile(_POSITIONS, (len(every), 1)), question.criterion.defined
        return search(functools.partial(score, size), refine_by_values, scan, defined, question.is_capped)

    def judge(size: int) -> Verdict:
        position, status, *_ = best_level(size)
        found = score(size, position, every)
        if not question.is_capped or (status != "cap_unmet").all():
            return found
        # A split that no level brings under the cap ranks by its least excess, so that the search is led back.
        scan = score(size, *np.meshgrid(_POSITIONS, every))
        nearest = [each[every, scan.rank.argmin(1)] for each in scan]
        return Verdict(*(np.where(status == "cap_unmet", *pair) for pair in zip(nearest, found, strict=True)))

    tried, verdicts = scan_sizes(judge, last, spread(1, last, _SIZES_SCANNED))
    chosen = tried[verdicts.rank.argmin(1)]
    by_setting = [[each[setting] for each in best_level(size)] for setting, size in enumerate(chosen.tolist())]
    position, status, scanned, losses = map(np.array, zip(*by_setting, strict=True))
    found, status = np.isin(status, FOUND), status.astype("U16")
    status[found & (chosen == 1)], status[found & (chosen == last)] = "upper_end", "lower_end"
    status[found & (verdicts.loss.min(1) < verdicts.rank.min(1) - TIE)] = "capped"
    schemes, at = list(map(schemes_for, chosen.tolist())), low + scanned * (high - low)
    order = slice(None, None, 1 if high > low else -1)
    best = OptimalLevels(question, schemes, stresses_at(position), status, at[:, order], losses[:, order])
    warn(warning_of(best))
    return best


def _middle_arm(scheme: Scheme, compromise: bool | float) -> list[Scheme]:
    """The scheme of the middle arm, if there is to be one."""
    share = USUAL_MIDDLE_SHARE * compromise if isinstance(compromise, bool) else compromise
    if not (isinstance(share, numbers.Real) and 0 <= float(share) < 1):
        raise InputError(f"compromise is {compromise!r}, but it must be True, False, or the middle level's share.")
    if share and size_of(scheme) < 3:
        raise InputError("The scheme plans too few failures for 3 arms. Plan for one in each.")
    size = min(max(1, round(share * size_of(scheme))), size_of(scheme) - 2)
    return [resized(scheme, size / size_of(scheme))] if share else []


def _halfway(law: Law, lower: np.ndarray, high: float) -> np.ndarray:
    """The levels whose log factor lies halfway between those of `lower` and `high`, by bisection."""
    near, far = lower, np.full_like(lower, high)
    (start,), (end,) = law.features(near), law.features(far)
    for _ in range(52):
        middle = (near + far) / 2
        short = (law.features(middle)[0] - (start + end) / 2) * (end - start) < 0
        near, far = np.where(short, middle, near), np.where(short, far, middle)
    return near
