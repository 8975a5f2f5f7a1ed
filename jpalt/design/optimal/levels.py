"""The best levels and split of units for a constant-stress test under a law."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Sequence

import numpy as np

from jpalt.base.errors import InputError
from jpalt.design.arguments import require_scheme
from jpalt.design.assessment import warn
from jpalt.design.information.planning_values import Fixed
from jpalt.design.optimal.allocation import SplitPlan, scan_sizes, splits, spread
from jpalt.design.search.line_search import refine_by_values, search
from jpalt.design.search.optimum import FOUND, MESSAGES, TIE, Found, Question, Verdict, warning_of
from jpalt.design.search.resizing import resized, size_of
from jpalt.model.base import LifeModel, law_of, require_model
from jpalt.model.laws import Law
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress, as_stress_levels
from jpalt.model.targets import TargetLike

USUAL_MIDDLE_SHARE = 0.2
# Where the lower level lies between the lowest and the highest.
_POSITIONS = np.concatenate([[0.0, 1e-5], np.linspace(0.02, 0.98, 25), [1 - 1e-3, 1.0]])
_SIZES_SCANNED = 9
_BISECTIONS = 52  # one for each bit of a float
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
    highest: float | str,
    criterion: TargetLike = "D",
    *,
    lowest: float | str | None = None,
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
        highest: The highest level at which the law still holds. One arm runs at it. A temperature may have its
            unit, as "120C" has; the answer is in kelvin.
        criterion: "D", "A", or the parameter or target whose variance matters.
        lowest: The lowest level allowed. By default, the use level.
        compromise: True for three levels, with a fifth of the units at the middle one; or another share for it.

    Returns:
        The best plan, with its `levels`, `shares`, `units_by_arm` and all that `assess_plan` gives.

    Raises:
        InputError: If the model has no law that reaches between levels, or has named stresses, or there are too few
            planned failures.

    Example:
        >>> import jpalt as jp
        >>> model, guess = jp.Model(jp.Exponential, law=jp.LogLinear(0)), {"rate": 0.01, "slope": 6}
        >>> best = jp.optimal_levels(model, guess, jp.Scheme.type1(40, 1), highest=1, criterion="rate")
        >>> best.levels.round(2).tolist(), best.units_by_arm.tolist()
        ([0.49, 1.0], [33, 7])
    """
    require_model(model)
    require_scheme(scheme)
    law = _law_between_levels(model)
    low = _one_level("lowest", law.use if lowest is None else lowest)
    high = _one_level("highest", highest)
    model.check_stress(Stress.unchecked([np.array([low, high])]), "the plans to compare have")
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
    def best_level(size: int) -> Found:
        scan = np.tile(_POSITIONS, (len(every), 1))
        defined = question.criterion.defined
        return search(functools.partial(score, size), refine_by_values, scan, defined, question.is_capped)

    def judge(size: int) -> Verdict:
        status = best_level(size).status
        found = score(size, best_level(size).best, every)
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
    found = np.isin(status, FOUND)
    status = status.astype("U16")  # room for the longest status
    status[found & (chosen == 1)] = "upper_end"
    status[found & (chosen == last)] = "lower_end"
    status[found & (verdicts.loss.min(1) < verdicts.rank.min(1) - TIE)] = "capped"
    schemes = [schemes_for(size) for size in chosen.tolist()]
    at = low + scanned * (high - low)
    order = slice(None, None, 1 if high > low else -1)
    best = OptimalLevels(question, schemes, stresses_at(position), status, at[:, order], losses[:, order])
    warn(warning_of(best))
    return best


def _law_between_levels(model: LifeModel) -> Law:
    """The law on whose scale the levels are chosen: that of the acceleration, if it has one."""
    law = law_of(model)
    if model.stresses:
        raise InputError(
            f"optimal_levels chooses the levels of one stress without a name, but the model has "
            f"{', '.join(model.stresses)}. List the combinations that you could run, and give them to "
            "optimal_allocation as its levels."
        )
    if law is None or any(each.is_categorical for each in model.laws):
        raise InputError(
            f"The model ({model}) says nothing of the levels in between, so none can be chosen. Give it a law such as "
            "jp.Arrhenius(use), or split the units between given levels with optimal_allocation."
        )
    return law


def _one_level(name: str, level: object) -> float:
    if not isinstance(level, numbers.Real | str):
        raise InputError(f"{name} is {repr(level)[:80]}, but it must be one level of stress.")
    return float(as_stress_levels(level, name))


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
    """The levels halfway between `lower` and `high` in the law's feature, or in the level if it has several."""
    if len(law.parameters) > 1:
        return (lower + high) / 2
    near = lower
    far = np.full_like(lower, high)
    (start,) = law.features(near)
    (end,) = law.features(far)
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        is_short = (law.features(middle)[0] - (start + end) / 2) * (end - start) < 0
        near = np.where(is_short, middle, near)
        far = np.where(is_short, far, middle)
    return near
