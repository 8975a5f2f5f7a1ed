"""The searches behind `optimal_removals`. They screen many schemes, and hold the best few to the full quadrature.

A scheme is handled as the groups at risk before each failure: a falling row that starts with all of them.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jpalt.backend import slices
from jpalt.base.progress import counting
from jpalt.design.optimal.change_time import best_change_time, scan_times
from jpalt.design.search.optimum import TIE, Question, status_of
from jpalt.design.search.screening import Judge, PairScreen, Screen, Sizes
from jpalt.model.plan import Arm
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress

MOST_SCHEMES = 200_000  # beyond this many, the search is by exchanges
_FINALISTS = 4
# The schemes that go on from each round, while the change times around theirs are made four times as dense.
_KEPT = (4096, 512, 64, _FINALISTS)
_KEPT_BY_EXCHANGES = (64, 64, _FINALISTS)  # that search finds its own neighbours again
_TIMES_SCANNED = 49
_TIMES_AROUND = np.linspace(-1, 1, 9)  # in steps of the scan before
_AMOUNTS = 17  # of groups that the first schemes of an exchange search remove early
_SCHEMES_AT_ONCE = 512
_LEAST_GAIN = 1e-4  # in efficiency, for which an exchange search goes on


class Chosen(NamedTuple):
    """The best plan's arms, and its status."""

    arms: list[Arm]
    status: str


class Shortlist(NamedTuple):
    """The best few schemes, the best first; the row of the verdict in which each did best; and the best rank."""

    schemes: np.ndarray
    rows: np.ndarray
    rank: float


class RemovalSearch:
    """A search over the schemes of one arm or two.

    Attributes:
        sizes: For each arm.
        schemes: How many schemes there are, or pairs of them.
        least_loss: Of all the plans that were screened, allowed or not.
        is_accurate: Whether every screen met its error estimate.
    """

    def __init__(self, question: Question, likes: Sequence[Scheme]) -> None:
        self.question = question
        self.sizes = [Sizes.of(like) for like in likes]
        self.schemes = math.prod(each.count for each in self.sizes)
        self.least_loss = math.inf
        self.is_accurate = True
        self._first = [_first_candidates(each) if _is_large(each) else _every_scheme(each) for each in self.sizes]

    @property
    def tries_all(self) -> bool:
        return self.schemes <= MOST_SCHEMES

    def under(self, stress: Stress) -> Chosen:
        """The best scheme of one arm for a given history."""
        finalists = self._shortlist(0, self._judge(stress, 1), self._first[0], _FINALISTS).schemes
        return self._best_in_full([[Arm(self.sizes[0].scheme(each), stress)] for each in finalists])

    def with_one_change(self, steps: Stress) -> Chosen:
        """The best scheme of one arm, and the time of its one change."""
        (sizes,) = self.sizes
        pooled = np.unique([scan_times(self.question.settings, sizes.scheme(each), steps) for each in sizes.extremes])
        times = np.unique(np.quantile(pooled, np.linspace(0, 1, _TIMES_SCANNED), method="nearest"))
        candidates = self._first[0]
        for kept in _KEPT if self.tries_all else _KEPT_BY_EXCHANGES:
            judge = self._judge(steps.with_changes([times]), len(times))
            candidates, rows, _ = self._shortlist(0, judge, candidates, kept)
            finite = times[times < math.inf]
            around = np.interp(np.unique(rows[:, None] + _TIMES_AROUND), np.arange(len(finite)), finite)
            times = np.unique(np.append(around, times[rows]))
        plans = [best_change_time(self.question, sizes.scheme(each), steps) for each in candidates]
        best = plans[_first_best([plan._loss[0] if plan.found else math.inf for plan in plans])]
        return Chosen(list(best._arms), best.status)

    def with_several_changes(self, steps: Stress) -> Chosen:
        """The best times for a scheme, then the best scheme for those, until neither moves."""
        best = best_change_time(self.question, self.sizes[0].like, steps)
        while best.found:
            (arm,) = self.under(best._arms[0].stress).arms
            again = best_change_time(self.question, arm.scheme, steps)
            if not again._loss[0] < best._loss[0] - TIE:
                break
            best = again
        return Chosen(list(best._arms), best.status)

    def of_two_arms(self, stresses: Sequence[Stress]) -> Chosen:
        """The best of all pairs, or else of some; and from there each arm in turn, until neither gains."""
        screen = PairScreen(self.question, self.sizes, stresses)
        self.is_accurate &= screen.is_accurate
        starts = self._first if self.tries_all else [_first_candidates(each) for each in self.sizes]
        arm = int(len(starts[1]) > len(starts[0]))
        found = self._screened(screen.against(arm, starts[1 - arm]), starts[arm], 1)
        held = {arm: found.schemes[0], 1 - arm: starts[1 - arm][found.rows[0]]}
        turns_without_gain = 0
        while turns_without_gain < len(held):
            arm = 1 - arm
            reached = found.rank
            candidates = np.vstack([self._first[arm], held[arm]]) if _is_large(self.sizes[arm]) else self._first[arm]
            found = self._shortlist(arm, screen.against(arm, held[1 - arm][None]), candidates, _FINALISTS)
            held[arm] = found.schemes[0]
            turns_without_gain = 0 if found.rank < reached - _LEAST_GAIN else turns_without_gain + 1
        finalists = [held | {arm: each} for each in found.schemes]
        return self._best_in_full(
            [[Arm(self.sizes[each].scheme(pair[each]), stresses[each]) for each in (0, 1)] for pair in finalists]
        )

    def one_step_losses(self, arms: Sequence[Arm]) -> np.ndarray:
        """The loss if the first arm removed all its spare groups at one failure, for each failure in order."""
        judge: Judge
        if len(arms) == 1:
            judge = Screen(self.question, self.sizes[0], arms[0].stress, 1).judge
        else:
            other = arms[1].scheme.at_risk // arms[1].scheme.group_size
            judge = PairScreen(self.question, self.sizes, [arm.stress for arm in arms]).against(0, other[None])
        return judge(self.sizes[0].one_step).loss[:, ::-1]

    def _judge(self, stress: Stress, histories: int) -> Judge:
        screen = Screen(self.question, self.sizes[0], stress, histories)
        self.is_accurate &= screen.is_accurate
        return screen.judge

    def _best_in_full(self, plans: list[list[Arm]]) -> Chosen:
        verdicts = [self.question.judge(arms) for arms in plans]
        best = _first_best([verdict.rank[0] for verdict in verdicts])
        status = status_of(verdicts[best].rank, self.question.criterion.defined, verdicts[best].computed)
        return Chosen(plans[best], str(status[0]))

    def _shortlist(self, arm: int, judge: Judge, candidates: np.ndarray, kept: int) -> Shortlist:
        """The best few of the candidates or, if the arm has too many schemes, of what exchanges make of them."""
        found = self._screened(judge, candidates, kept)
        reached = math.inf
        while _is_large(self.sizes[arm]) and found.rank < reached - _LEAST_GAIN:
            reached = found.rank
            found = self._screened(judge, _exchanges(found.schemes[0]), kept)
        return found

    def _screened(self, judge: Judge, candidates: np.ndarray, kept: int) -> Shortlist:
        ranks = np.empty(len(candidates))
        rows = np.empty(len(candidates), int)
        with counting(len(candidates), "schemes") as advance:
            for chunk in slices(0, len(candidates), _SCHEMES_AT_ONCE):
                verdict = judge(candidates[chunk])
                rank = verdict.rank
                ranks[chunk] = rank.min(0)
                rows[chunk] = rank.argmin(0)
                self.least_loss = np.fmin(self.least_loss, np.fmin.reduce(verdict.loss, None))
                advance(chunk.stop - chunk.start)
        # Among equals the earlier stays first, so that rounding does not pick the scheme.
        order = np.argsort(np.maximum(ranks, ranks.min() + TIE), kind="stable")[:kept]
        return Shortlist(schemes=candidates[order], rows=rows[order], rank=ranks.min())


def _is_large(sizes: Sizes) -> bool:
    return sizes.count > MOST_SCHEMES


def _every_scheme(sizes: Sizes) -> np.ndarray:
    """Those that remove latest come first."""
    like = sizes.like
    later = itertools.combinations(range(like.groups - 1, 0, -1), like.failures - 1)
    rows = np.fromiter(itertools.chain.from_iterable(later), np.int16).reshape(sizes.count, like.failures - 1)
    return np.insert(rows, 0, like.groups, 1)


def _first_candidates(sizes: Sizes) -> np.ndarray:
    """The schemes that remove some groups at one failure and keep the rest to the end, as the best often does."""
    like = sizes.like
    type_two = like.groups - np.arange(like.failures)
    is_after_removal = type_two > sizes.one_step
    amounts = np.unique(np.linspace(0, like.groups - like.failures, _AMOUNTS).round().astype(int))
    return np.unique((type_two - amounts[:, None, None] * is_after_removal).reshape(-1, like.failures), axis=0)[::-1]


def _exchanges(at_risk: np.ndarray) -> np.ndarray:
    """A scheme, and then those that move 1, 2, 4, ... or all of the groups removed at one failure to another."""
    leaving = -np.diff(at_risk, append=0)
    one_at = np.eye(len(at_risk), dtype=int)
    moves = [
        amount * np.delete(one_at - one_at[source], source, 0)
        for source, spare in enumerate((leaving - 1).tolist())
        for amount in {min(1 << power, spare) for power in range(spare.bit_length() + 1)} - {0}
    ]
    return np.cumsum((leaving + np.concatenate([0 * one_at[:1], *moves]))[:, ::-1], 1)[:, ::-1]


def _first_best(ranks: Sequence[float]) -> int:
    return int(np.argmax(np.array(ranks) <= min(ranks) + TIE))
