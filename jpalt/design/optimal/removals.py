"""The best progressive schemes for given units and failures."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.errors import InputError, as_floats, as_whole
from jpalt.design.arguments import Levels, checked_arms, checked_steps
from jpalt.design.assessment import warn
from jpalt.design.information.planning_values import Fixed
from jpalt.design.optimal import removal_search
from jpalt.design.optimal.change_time import OptimalChangeTime
from jpalt.design.optimal.removal_search import Chosen, RemovalSearch
from jpalt.design.search.optimum import FOUND, Question, warning_of
from jpalt.design.search.screening import ACCURACY
from jpalt.model.base import LifeModel, require_model
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm
from jpalt.model.scheme import Scheme
from jpalt.model.scheme.removal_patterns import format_removals
from jpalt.model.stress import Stress, as_stress
from jpalt.model.targets import TargetLike

MOST_GROUPS = 1000
MOST_FAILURES = 100
_LONGEST_COUNT = 10**12  # that is written out in full


class OptimalRemovals(OptimalChangeTime):
    """An `OptimalPlan` whose progressive schemes were chosen.

    Attributes:
        schemes: How many schemes have these units and failures; with two arms, how many pairs.
        exhaustive: Whether all of them were tried, and judged accurately. If not, a better plan may exist.
    """

    _is_accurate = True  # for a result that was stored without it

    def __init__(self, search: RemovalSearch, arms: Sequence[Arm], status: str, in_turns: bool) -> None:
        """`in_turns` says that the scheme and several change times were improved in turn."""
        failure = np.arange(1, arms[0].scheme.failures + 1)
        super().__init__(search.question, arms, np.array([status]), failure[None], search.one_step_losses(arms))
        self.schemes = search.schemes
        self.exhaustive = search.tries_all and search.is_accurate and not in_turns
        self._in_turns = in_turns
        self._is_accurate = search.is_accurate

    @property
    def scheme(self) -> Scheme:
        """The best scheme of a test in one arm."""
        if len(self._arms) > 1:
            raise InputError("The plan has two arms, each with its own scheme. Read them from .plan.arms.")
        return self.plan.arms[0].scheme

    @property
    def removals(self) -> tuple[Any, ...] | None:
        """The groups to remove at each failure; with two arms, such a tuple for each. None if there is no plan."""
        if not self.found:
            return None
        by_arm = tuple(tuple(arm.scheme.removals) for arm in self._arms)
        return by_arm if len(by_arm) > 1 else by_arm[0]

    def _meanings(self, question: Question) -> dict[str, str]:
        return question.messages | {
            "capped": "The cap on the expected duration decides this plan: a longer test would score better.",
            "cap_unmet": "No plan meets the cap on the expected duration. Plan fewer failures, or raise the cap.",
            "unidentified": "No scheme identifies what the criterion needs. Change the stress, or fix a parameter.",
        }

    def _figures(self) -> dict[str, Any]:
        return {"removals": self.removals, **super()._figures(), "schemes": self.schemes, "exhaustive": self.exhaustive}

    def _notes(self) -> list[str]:
        if not self.found:
            return [*super()._notes(), self._how_searched()]
        patterns = [format_removals(arm.scheme.removals) for arm in self._arms]
        if len(patterns) == 1:
            removals = patterns[0]
            where = "under the same stress"
        else:
            removals = f"{patterns[0]} in the first arm, and {patterns[1]} in the second"
            where = "in the first arm"
        return [
            f"Removals: {removals}. {self._how_searched()}",
            f"Type-II censoring {where} has an efficiency of {self.curve.efficiency[-1]:.1%} against this plan.",
            *super()._notes(),
        ]

    def _how_searched(self) -> str:
        most = removal_search.MOST_SCHEMES
        count = f"{self.schemes:,}" if self.schemes < _LONGEST_COUNT else f"{self.schemes:.2g}"
        things = f"{count} schemes" if len(self._arms) == 1 else f"{count} pairs of schemes"
        if self.schemes > most:
            how = "This is an exchange search" if len(self._arms) == 1 else "The arms were improved in turn"
            said = [f"{how}, as {things} are more than the {most:,} that are all tried."]
        else:
            said = [f"All {things} were tried." if self.schemes > 1 else "There is no other scheme."]
        if self._in_turns:
            said.append("The scheme and the change times were improved in turn.")
        if not self._is_accurate:
            said.append(
                "The hazard changes too abruptly for schemes to be ranked accurately; this plan's figures hold."
            )
        if not self.exhaustive:
            said.append("A better plan may exist.")
        return " ".join(said)


def optimal_removals(
    model: LifeModel,
    params: Params,
    units: int | Sequence[int],
    failures: int | Sequence[int],
    criterion: TargetLike = "D",
    *,
    change_time: ArrayLike | None = None,
    levels: Levels = None,
    max_duration: float | None = None,
    group_size: int = 1,
    time_limit: float = math.inf,
    fixed: Fixed = None,
    targets: Sequence[TargetLike] = (),
) -> OptimalRemovals:
    """The best progressive scheme for given units and failures, alone or together with the change time.

    Up to 200,000 schemes, all are tried. Beyond that, units are moved from one failure to another for as long as that
    gains 0.01%, and the result says so. Two arms are improved in turn if they have more pairs of schemes than that.

    Args:
        model: A `Model`, or `CompetingRisks`.
        params: One setting of planning values.
        units: The number of units, or of groups if `group_size` is more than 1. At most 1,000. A pair makes a test of
            two arms at constant stress, the use arm or the first level first.
        failures: The planned number of failures, or a pair of them. At most 100.
        criterion: "D", "A", or the parameter or target whose variance matters.
        change_time: When the stress changes. If the model has stress and this is left out, the best is found too.
        levels: Under a law, the level of each step; or one level, for a constant stress; or that of each arm.
        max_duration: Allow only plans whose expected duration is at most this.
        group_size: More than 1 for first-failure censoring.
        time_limit: Finite for hybrid censoring.
        fixed: Known parameters, as names or as a mapping to their values.
        targets: Further quantities whose standard errors are wanted.

    Returns:
        The best plan, with its `removals`, `scheme` and `change_time`, whether the search was `exhaustive`, and all
        that `assess_plan` gives. Of equally good schemes under a given stress, it has the one that removes latest.

    Raises:
        InputError: For a batch of settings, or more units or failures than the search takes.

    Example:
        >>> import jpalt as jp
        >>> model = jp.Model(jp.Weibull, effect=None)
        >>> jp.optimal_removals(model, {"shape": 1, "scale": 1}, units=20, failures=5).removals
        (0, 15, 0, 0, 0)
        >>> guess = {"shape": 1, "scale": 1, "acceleration": 2}
        >>> jp.optimal_removals(jp.Model(jp.Weibull), guess, units=(10, 8), failures=(4, 3)).removals
        ((6, 0, 0, 0), (5, 0, 0))
    """
    require_model(model)
    likes = [Scheme(Scheme.type2(*sizes).removals, group_size, time_limit) for sizes in _sizes(units, failures)]
    if max_duration is not None and not (isinstance(max_duration, numbers.Real) and 0 < max_duration < math.inf):
        raise InputError(f"max_duration is {max_duration!r}, but it must be one positive, finite time.")
    stresses = _two_arms(model, change_time, levels) if len(likes) == 2 else [_one_arm(model, change_time, levels)]
    question = replace(Question.of(model, params, criterion, fixed, None, targets), max_duration=max_duration)
    if question.settings.shape:
        raise InputError(f"The values make a batch of shape {question.settings.shape}, but this takes one setting.")

    search = RemovalSearch(question, likes)
    has_times_to_choose = len(likes) == 1 and change_time is None and bool(model.neutral)
    changes_to_choose = len(stresses[0].changes) if has_times_to_choose else 0
    chosen, status = _choose(search, stresses, changes_to_choose)
    arms = [Arm(arm.scheme, arm.stress.map(lambda each: float(np.ravel(each)[0]))) for arm in chosen]
    if question.is_capped and status in FOUND and search.least_loss < question.judge(arms).loss[0] - ACCURACY:
        status = "capped"
    best = OptimalRemovals(search, arms, status, in_turns=changes_to_choose > 1)
    warn(warning_of(best))
    return best


def _choose(search: RemovalSearch, stresses: list[Stress], changes_to_choose: int) -> Chosen:
    if len(stresses) == 2:
        return search.of_two_arms(stresses)
    if changes_to_choose == 0:
        return search.under(stresses[0])
    if changes_to_choose == 1:
        return search.with_one_change(stresses[0])
    return search.with_several_changes(stresses[0])


def _sizes(units: Any, failures: Any) -> list[tuple[int, int]]:
    """The units and the failures of each arm. One number beside a pair holds for both arms."""

    def by_arm(name: str, given: Any) -> list[int]:
        is_list = isinstance(given, list | tuple) or np.ndim(given) > 0
        if is_list and len(given) != 2:
            raise InputError(f"{name} has {len(given):,} entries, but it must be one number, or a pair for two arms.")
        return [as_whole(name, each) for each in (given if is_list else [given])]

    counts = by_arm("units", units)
    planned = by_arm("failures", failures)
    if max(counts) > MOST_GROUPS or max(planned) > MOST_FAILURES:
        raise InputError(
            f"There are {max(counts):,} units and {max(planned):,} failures, but the search for removals takes at most "
            f"{MOST_GROUPS:,} and {MOST_FAILURES:,}. Search a smaller test, and scale its plan with units_needed."
        )
    first = (counts[0], planned[0])
    return [first] if len(counts) == len(planned) == 1 else [first, (counts[-1], planned[-1])]


def _two_arms(model: LifeModel, change_time: ArrayLike | None, levels: Levels) -> list[Stress]:
    if change_time is not None:
        raise InputError("Two arms run at constant stress. Leave change_time out, or give one number of units.")
    stresses = checked_arms(model, levels)
    if len(stresses) != 2:
        raise InputError(f"There are {len(stresses)} levels, but two arms. Give one level for each.")
    return stresses


def _one_arm(model: LifeModel, change_time: ArrayLike | None, levels: Levels) -> Stress:
    """The arm's history. Change times that are still to be chosen are infinite."""
    has_stress = bool(model.neutral) or levels is not None
    steps = checked_steps(model, levels, least=1) if has_stress else Stress.raised_at(math.inf)
    if change_time is None:
        return steps
    if steps.levels:
        # This checks the number of the times, and their order.
        timed = Stress(np.zeros(len(steps.levels)), as_floats("change_time", change_time))
    else:
        timed = as_stress(change_time=change_time)
        model.check_stress(timed, "the plan has")
    if timed.shape:
        raise InputError("change_time lists more times than the test has changes. Give one for each, or leave it out.")
    return steps.with_changes(timed.changes)
