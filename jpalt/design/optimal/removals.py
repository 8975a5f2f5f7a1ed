"""The best progressive scheme for given units and failures.

A scheme is handled as the groups at risk before each failure: a falling row that starts with all of them.
"""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jpalt.backend import slices
from jpalt.base.errors import InputError, as_floats, as_whole
from jpalt.base.progress import counting
from jpalt.design.assessment import warn
from jpalt.design.information.planning_values import Fixed, history_of
from jpalt.design.optimal.change_time import OptimalChangeTime, best_change_time, checked_steps, scan_times
from jpalt.design.search.optimum import FOUND, TIE, Question, status_of, warning_of
from jpalt.design.search.screening import Screen, Weeks, one_step_schemes
from jpalt.model.base import LifeModel, law_of, require_model
from jpalt.model.parameters import Params
from jpalt.model.plan import Arm
from jpalt.model.scheme import Scheme
from jpalt.model.scheme.removal_patterns import format_removals
from jpalt.model.stress import Stress, as_stress
from jpalt.model.targets import TargetLike

MOST_SCHEMES = 200_000  # beyond this many, the search is by exchanges
MOST_GROUPS, MOST_FAILURES = 1000, 100
# The schemes that go on from each round, while the change times around theirs are made four times as dense.
_KEPT = (4096, 512, 64, 4)
_SCANNED, _AMOUNTS = 49, 17
_SCHEMES_AT_ONCE = 512
_LEAST_GAIN = 1e-4  # in efficiency, for which an exchange search goes on
_ACCURACY = 1e-6  # of a screened loss


class OptimalRemovals(OptimalChangeTime):
    """An `OptimalPlan` whose progressive scheme was chosen.

    Attributes:
        schemes: How many schemes have these units and failures.
        exhaustive: Whether all of them were tried. If not, a better plan may exist.
    """

    def __init__(
        self, question: Question, arm: Arm, status: str, losses: np.ndarray, schemes: int, in_turns: bool
    ) -> None:
        """`losses` has one row, with a column for each failure at which all spare groups could be removed."""
        super().__init__(question, [arm], np.array([status]), np.arange(1, arm.scheme.failures + 1)[None], losses)
        self.schemes, self._in_turns = schemes, in_turns
        self.exhaustive = schemes <= MOST_SCHEMES and not in_turns

    @property
    def scheme(self) -> Scheme:
        """The best scheme."""
        return self.plan.arms[0].scheme

    @property
    def removals(self) -> tuple[int, ...] | None:
        """The groups to remove at each failure. None if there is no plan."""
        return tuple(self._arms[0].scheme.removals) if self.found else None

    def _meanings(self, question: Question) -> dict[str, str]:
        return question.messages | {
            "capped": "The cap on the expected duration decides this plan: a longer test would score better.",
            "cap_unmet": "No plan meets the cap on the expected duration. Plan fewer failures, or raise the cap.",
            "unidentified": "No scheme identifies what the criterion needs. Change the stress, or fix a parameter.",
        }

    def _figures(self) -> dict[str, Any]:
        return {"removals": self.removals, **super()._figures(), "schemes": self.schemes, "exhaustive": self.exhaustive}

    def _notes(self) -> list[str]:
        count = f"{self.schemes:,}" if self.schemes < 1e12 else f"{self.schemes:.2g}"
        how = f"All {count} schemes were tried." if self.schemes > 1 else "There is no other scheme."
        if self.schemes > MOST_SCHEMES:
            how = (
                f"This is an exchange search, as {count} schemes are more than the {MOST_SCHEMES:,} that are all tried."
            )
        if self._in_turns:
            how += " The scheme and the change times were improved in turn."
        how += " A better plan may exist." * (not self.exhaustive)
        if self.removals is None:
            return [*super()._notes(), how]
        plain = self.curve.efficiency[-1]
        against = f"Type-II censoring under the same stress has an efficiency of {plain:.1%} against this plan."
        return [f"Removals: {format_removals(self.removals)}. {how}", against, *super()._notes()]


def optimal_removals(
    model: LifeModel,
    params: Params,
    units: int,
    failures: int,
    criterion: TargetLike = "D",
    *,
    change_time: ArrayLike | None = None,
    levels: ArrayLike | None = None,
    max_duration: float | None = None,
    group_size: int = 1,
    time_limit: float = math.inf,
    fixed: Fixed = None,
    targets: Sequence[TargetLike] = (),
) -> OptimalRemovals:
    """The best progressive scheme for given units and failures, alone or together with the change time.

    Up to 200,000 schemes, all are tried. Beyond that, units are moved from one failure to another for as long as that
    gains 0.01%, and the result says so.

    Args:
        model: A `Model`, or `CompetingRisks`.
        params: One setting of planning values.
        units: The number of units, or of groups if `group_size` is more than 1. At most 1,000.
        failures: The planned number of failures. At most 100.
        criterion: "D", "A", or the parameter or target whose variance matters.
        change_time: When the stress changes. If the model has stress and this is left out, the best is found too.
        levels: Under a law, the level of each step; or one level, for a constant stress.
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
    """
    if as_whole("units", units) > MOST_GROUPS or as_whole("failures", failures) > MOST_FAILURES:
        raise InputError(
            f"There are {units:,} units and {failures:,} failures, but the search for removals takes at most "
            f"{MOST_GROUPS:,} and {MOST_FAILURES:,}. Search a smaller test, and scale its plan with units_needed."
        )
    if max_duration is not None and not (isinstance(max_duration, numbers.Real) and 0 < max_duration < math.inf):
        raise InputError(f"max_duration is {max_duration!r}, but it must be one positive, finite time.")
    like = Scheme(Scheme.type2(units, failures).removals, group_size, time_limit)
    steps, given = _stress(model, change_time, levels)
    question = replace(Question.of(model, params, criterion, fixed, None, targets), max_duration=max_duration)
    if question.settings.shape:
        raise InputError(f"The values make a batch of shape {question.settings.shape}, but this takes one setting.")

    search = _Search(question, like)
    if given is not None:
        arm, status = search.under(given)
    else:
        arm, status = search.in_turns(steps) if len(steps) > 2 else search.with_change_time(steps)
    arm = Arm(arm.scheme, arm.stress.map(lambda each: float(np.ravel(each)[0])))
    one_step = Screen(question, like, search.weeks, arm.stress, 1).judge(one_step_schemes(like.groups, like.failures))
    if status in FOUND and search.least_loss < question.judge([arm]).loss[0] - _ACCURACY:
        status = "capped" if question.is_capped else status
    in_turns = given is None and len(steps) > 2
    best = OptimalRemovals(question, arm, status, one_step.loss[:, ::-1], search.schemes, in_turns)
    warn(warning_of(best))
    return best


def _stress(
    model: LifeModel, change_time: ArrayLike | None, levels: ArrayLike | None
) -> tuple[tuple[float, ...], Stress | None]:
    """The levels of the steps, and the whole history unless its change times are sought."""
    require_model(model)
    steps = checked_steps(model, levels, 1) if model.neutral or levels is not None else ()
    if change_time is None and model.neutral and len(steps) != 1:
        return steps, None
    if law_of(model) is None:
        stress = as_stress(change_time=math.inf if change_time is None else change_time)
    else:
        stress = Stress(steps, () if change_time is None else as_floats("change_time", change_time))
    if stress.shape:
        raise InputError("change_time lists more times than the test has changes. Give one for each, or leave it out.")
    return steps, history_of(model, stress)


class _Search:
    """Screens many schemes, and then holds the best few to the full quadrature."""

    def __init__(self, question: Question, like: Scheme) -> None:
        self.question, self.like, self.weeks = question, like, Weeks(like.groups, like.failures)
        self.schemes, self.least_loss = math.comb(like.groups - 1, like.failures - 1), math.inf
        if self.schemes > MOST_SCHEMES:
            # Under a cap the best often removes some groups at one failure, and keeps the rest to the end.
            spare, plain = like.groups - like.failures, like.groups - np.arange(like.failures)
            early = plain > one_step_schemes(like.groups, like.failures)
            amounts = np.unique(np.linspace(0, spare, _AMOUNTS).round().astype(int))
            self._first = np.unique((plain - amounts[:, None, None] * early).reshape(-1, like.failures), axis=0)[::-1]
        else:
            later = itertools.combinations(range(like.groups - 1, 0, -1), like.failures - 1)
            rows = np.fromiter(itertools.chain.from_iterable(later), np.int16).reshape(self.schemes, like.failures - 1)
            self._first = np.insert(rows, 0, like.groups, 1)

    def under(self, stress: Stress) -> tuple[Arm, str]:
        """The best scheme for a given history."""
        finalists, _ = self._shortlist(self._first, stress, 1, _KEPT[-1])
        arms = [Arm(self._scheme(each), stress) for each in finalists]
        verdicts = [self.question.judge([arm]) for arm in arms]
        best = _first_best([verdict.rank[0] for verdict in verdicts])
        defined = self.question.criterion.defined
        return arms[best], str(status_of(verdicts[best].rank, defined, verdicts[best].computed)[0])

    def with_change_time(self, levels: tuple[float, ...]) -> tuple[Arm, str]:
        """The best scheme and the time of its one change."""
        extremes = one_step_schemes(self.like.groups, self.like.failures)[[0, -1]]
        pooled = np.unique([scan_times(self.question.settings, self._scheme(each), levels) for each in extremes])
        times, candidates = np.unique(np.quantile(pooled, np.linspace(0, 1, _SCANNED), method="nearest")), self._first
        # An exchange search finds its own neighbours again.
        for kept in _KEPT if self.schemes <= MOST_SCHEMES else _KEPT[-2:-1] * 2 + _KEPT[-1:]:
            candidates, places = self._shortlist(candidates, Stress.unchecked(levels, [times]), len(times), kept)
            finite = times[times < math.inf]
            around = np.interp(np.unique(places[:, None] + np.linspace(-1, 1, 9)), np.arange(len(finite)), finite)
            times = np.unique(np.append(around, times[places]))
        plans = [best_change_time(self.question, self._scheme(each), levels) for each in candidates]
        best = plans[_first_best([plan._loss[0] if plan.found else math.inf for plan in plans])]
        return best._arms[0], best.status

    def in_turns(self, levels: tuple[float, ...]) -> tuple[Arm, str]:
        """For several changes: the best times for a scheme, then the best scheme for those, until neither moves."""
        best = best_change_time(self.question, self.like, levels)
        while best.found:
            again = best_change_time(self.question, self.under(best._arms[0].stress)[0].scheme, levels)
            if not again._loss[0] < best._loss[0] - TIE:
                break
            best = again
        return best._arms[0], best.status

    def _scheme(self, at_risk: np.ndarray) -> Scheme:
        return replace(self.like, removals=(-np.diff(at_risk, append=0) - 1).tolist())

    def _shortlist(
        self, candidates: np.ndarray, stress: Stress, histories: int, kept: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best few of the candidates, or of what exchanges make of them, and the best history of each."""
        screen, reached = Screen(self.question, self.like, self.weeks, stress, histories), math.inf
        while True:
            ranks, places = np.empty(len(candidates)), np.empty(len(candidates), int)
            with counting(len(candidates), "schemes") as advance:
                for chunk in slices(0, len(candidates), _SCHEMES_AT_ONCE):
                    verdict = screen.judge(candidates[chunk])
                    ranks[chunk], places[chunk] = (rank := verdict.rank).min(0), rank.argmin(0)
                    self.least_loss = np.fmin(self.least_loss, np.fmin.reduce(verdict.loss, None))
                    advance(chunk.stop - chunk.start)
            # Among equals the earlier stays first, so that rounding does not pick the scheme.
            order = np.argsort(np.maximum(ranks, ranks.min() + TIE), kind="stable")[:kept]
            if self.schemes <= MOST_SCHEMES or not ranks.min() < reached - _LEAST_GAIN:
                return candidates[order], places[order]
            candidates, reached = _exchanges(candidates[order[0]]), ranks.min()


def _exchanges(at_risk: np.ndarray) -> np.ndarray:
    """A scheme, and then those that move 1, 2, 4, ... or all of the groups removed at one failure to another."""
    leaving, each = -np.diff(at_risk, append=0), np.eye(len(at_risk), dtype=int)
    moves = [
        amount * np.delete(each - each[source], source, 0)
        for source, spare in enumerate((leaving - 1).tolist())
        for amount in {min(1 << power, spare) for power in range(spare.bit_length() + 1)} - {0}
    ]
    return np.cumsum((leaving + np.concatenate([0 * each[:1], *moves]))[:, ::-1], 1)[:, ::-1]


def _first_best(ranks: Sequence[float]) -> int:
    return int(np.argmax(np.array(ranks) <= min(ranks) + TIE))
