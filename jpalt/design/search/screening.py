"""The criterion and the duration of very many progressive schemes at once.

Both are linear in a function of an arm's scheme alone: the mean number at risk, or the chance of running. So one rule
of quadrature serves every scheme. Its error is measured against the full quadrature on the two schemes that differ
most, and the rule is refined until that error is small.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from jpalt.backend import slices
from jpalt.base.tanh_sinh import stretched, tanh_sinh
from jpalt.design.criteria import loss_of
from jpalt.design.information.duration import EARLIEST, FILLING, LATEST
from jpalt.design.information.expectations import places_in_triangle, square
from jpalt.design.information.integrals import FOREVER, failure_at
from jpalt.design.information.panels import gauss_nodes
from jpalt.design.information.planning_values import Settings, taken
from jpalt.design.search.optimum import Question, Verdict, excess_of
from jpalt.design.search.weeks import Weeks, one_step_schemes
from jpalt.model.plan import Arm
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress

ACCURACY = 1e-5  # of a screened loss, and of the logarithm of a screened duration
_FINENESSES = (1, 2, 4, 8, 16)  # multiples of the first rule's nodes
# A plan whose loss is this far above the best, or whose log duration is this far above the cap, needs no digits.
_OUT_OF_THE_RACE = 2.0
_ONE_THREAD = 1 << 18  # multiplications

# The first rule. A feature at the m-th failure has a relative width of 1 / sqrt(m), so the nodes grow with sqrt(m).
_LEAST_NODES = 64
_NODES_PER_ROOT = 48
_PANELS_PER_ROOT = 16
_EARLY_PANELS = 8
# These are cumulative hazards of one group. Beyond the first, less than exp(-32) of a failure is still to come.
_LAST_FAILURE = 32
_LAST_RUNNING = 600.0
_NEVER_RUNNING = 1e4
# And these are expected failures: where the duration's panels start, and where they become narrow.
_NO_FAILURES = 1e-8
_FEW_FAILURES = 0.1

# From rows of groups at risk, a verdict with a column for each.
Judge: TypeAlias = Callable[[np.ndarray], Verdict]


class Sizes(NamedTuple):
    """The schemes of one arm: those with the groups, failures, group size and time limit of `like`."""

    like: Scheme
    weeks: Weeks

    @classmethod
    def of(cls, like: Scheme) -> Sizes:
        return cls(like=like, weeks=Weeks(like.groups, like.failures))

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.comb(self.like.groups - 1, self.like.failures - 1)

    @property
    def one_step(self) -> np.ndarray:
        return one_step_schemes(self.like.groups, self.like.failures)

    @property
    def extremes(self) -> np.ndarray:
        """The schemes that remove all spare groups at the last failure, and at the first."""
        return self.one_step[[0, -1]]

    def scheme(self, at_risk: np.ndarray) -> Scheme:
        return replace(self.like, removals=(-np.diff(at_risk, append=0) - 1).tolist())


class Screen:
    """Judges the schemes of one arm under one setting, with a row for each of some histories.

    Each level and change time of `stress` is one number, or has an entry for each of the `histories`.

    Attributes:
        is_accurate: False if even the finest rule misses the full quadrature.
    """

    def __init__(self, question: Question, sizes: Sizes, stress: Stress, histories: int) -> None:
        self._question = question
        self._weeks = sizes.weeks
        self._histories = histories
        repeated = question.take(np.zeros(histories, int))
        settings = repeated.settings
        stress = stress.map(lambda each: np.broadcast_to(each, histories))
        in_full = [repeated.judge([Arm(sizes.scheme(each), stress)]) for each in sizes.extremes]
        for fineness in _FINENESSES:
            with np.errstate(all="ignore"):
                self._information = _information_weights(settings, sizes, stress, fineness)
                if question.max_duration is not None:
                    edges = _duration_edges(settings, sizes.like, stress, fineness)
                    time, weight = gauss_nodes(edges)
                    self._start = edges[0][:, None]
                    self._duration = self._weeks.running_weights(_hazards(settings, sizes, stress, time).T, weight.T)
            self.is_accurate = _agrees(self.judge(sizes.extremes), in_full)
            if self.is_accurate:
                break

    def judge(self, at_risk: np.ndarray) -> Verdict:
        """The verdict on each scheme, which has a column of its own."""
        of_at_risk, of_running = self._weeks.transforms(at_risk, self._question.max_duration is not None)
        entries = _product(self._information, of_at_risk).reshape(-1, self._histories, len(at_risk))
        with np.errstate(all="ignore"):
            duration = None if of_running is None else self._start + _product(self._duration, of_running)
        return _verdict(self._question, entries, duration)


class PairScreen:
    """Judges the schemes of two arms together under one setting. Each arm has one history.

    The arms' information adds. If they still run with the chances A and B, the test does with A + B - A B.

    Attributes:
        is_accurate: False if even the finest rule misses the full quadrature.
    """

    def __init__(self, question: Question, sizes: Sequence[Sizes], stresses: Sequence[Stress]) -> None:
        self._question = question
        self._sizes = sizes
        settings = question.settings
        arms = list(zip(sizes, stresses, strict=True))
        in_full = [
            question.judge([Arm(each.scheme(each.extremes[end]), stress) for each, stress in arms]) for end in (0, 1)
        ]
        for fineness in _FINENESSES:
            with np.errstate(all="ignore"):
                self._information = [_information_weights(settings, *arm, fineness) for arm in arms]
                if question.max_duration is not None:
                    self._prepare_duration(arms, fineness)
            crossed = self.against(0, sizes[1].extremes)(sizes[0].extremes)
            self.is_accurate = _agrees(Verdict._make(np.diagonal(each)[None] for each in crossed), in_full)
            if self.is_accurate:
                break

    def _prepare_duration(self, arms: Sequence[tuple[Sizes, Stress]], fineness: int) -> None:
        settings = self._question.settings
        by_arm = [_duration_edges(settings, sizes.like, stress, fineness) for sizes, stress in arms]
        edges = np.sort(np.concatenate(by_arm), 0)
        time, weight = gauss_nodes(edges)
        # Each node is a rule of its own, which gives an arm's chance of running there.
        at_nodes = [
            sizes.weeks.running_weights(_hazards(settings, sizes, stress, time), 1.0 * (time < sizes.like.time_limit))
            for sizes, stress in arms
        ]
        self._start = edges[0, 0]
        self._alone = [weight[:, 0] @ each for each in at_nodes]
        self._both = at_nodes[0].T @ (weight * at_nodes[1])

    def against(self, arm: int, others: np.ndarray) -> Judge:
        """A judge of one arm's schemes, whose verdict has a row for each of some schemes of the other arm."""
        other = 1 - arm
        has_cap = self._question.max_duration is not None
        of_at_risk, others_running = self._sizes[other].weeks.transforms(others, has_cap)
        others_entries = _product(self._information[other], of_at_risk)
        if others_running is not None:
            others_duration = self._start + others_running @ self._alone[other]
            beyond_others = self._alone[arm] - _product(others_running, self._both.T if arm else self._both)

        def judge(at_risk: np.ndarray) -> Verdict:
            of_at_risk, of_running = self._sizes[arm].weeks.transforms(at_risk, has_cap)
            entries = others_entries[..., None] + _product(self._information[arm], of_at_risk)[:, None]
            if of_running is None:
                return _verdict(self._question, entries, None)
            with np.errstate(all="ignore"):
                duration = others_duration[:, None] + _product(beyond_others, of_running)
            return _verdict(self._question, entries, duration)

        return judge


def _verdict(question: Question, triangle: np.ndarray, duration: np.ndarray | None) -> Verdict:
    with np.errstate(all="ignore"):
        loss = loss_of(square(triangle), question.criterion.gradients)
    if duration is None or question.max_duration is None:
        excess = np.zeros_like(loss)
    else:
        excess = excess_of(duration, question.max_duration)
    return Verdict(loss=loss, excess=excess, computed=np.broadcast_to(True, loss.shape))


def _agrees(screened: Verdict, in_full: Sequence[Verdict]) -> bool:
    """Whether each column of a screen's verdict is that of the full quadrature, where the plan could be the best."""
    loss, excess, _ = (np.stack(each, -1) for each in zip(*in_full, strict=True))
    loss_matters = loss < loss.min() + _OUT_OF_THE_RACE
    duration_matters = np.abs(excess) < _OUT_OF_THE_RACE
    errors = np.append(
        screened.loss[loss_matters] - loss[loss_matters], screened.excess[duration_matters] - excess[duration_matters]
    )
    return bool(np.all(np.abs(errors) <= ACCURACY))


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right.T, in tiles that BLAS keeps on one thread. Its other threads would spin between the products."""
    side = math.isqrt(_ONE_THREAD // left.shape[1])
    product = np.empty((len(left), len(right)))
    for rows, columns in itertools.product(slices(0, len(left), side), slices(0, len(right), side)):
        product[rows, columns] = left[rows] @ right[columns].T
    return product


def _information_weights(settings: Settings, sizes: Sizes, stress: Stress, fineness: int) -> np.ndarray:
    """A row for each entry of the triangle and each history, whose product with a transform of Y is that entry."""
    like = sizes.like
    count = settings.count
    bounds = np.array([np.broadcast_to(each, count) for each in (0.0, *stress.changes, math.inf)])
    reached = like.group_size * settings.cumulative_hazard(bounds.clip(max=min(like.time_limit, FOREVER)), stress)
    edges = np.fmin(reached, _LAST_FAILURE + math.log(like.failures)).T[..., None]
    scale = 1 / like.groups
    nodes = fineness * (_LEAST_NODES + math.ceil(_NODES_PER_ROOT * math.sqrt(like.failures)))
    span = np.log1p(np.maximum(np.diff(edges, axis=1), 0.0) / scale)
    offset, weight = stretched(*tanh_sinh(np.arange(nodes), nodes), span, scale)
    x = edges[:, :-1] + offset

    spread = np.broadcast_arrays(np.arange(count)[:, None, None], x, bounds.T[:, :-1, None], bounds.T[:, 1:, None])
    history, flat, begins, ends = map(np.ravel, spread)
    found = settings.take(history).run(failure_at, taken(stress, history), flat / like.group_size, begins, ends)
    places = places_in_triangle(len(settings.model.parameters), settings.free)
    products = np.array(found.triangle)[places[np.tril_indices(len(places))]] * weight.ravel()
    weights = sizes.weeks.weights(x.reshape(count, -1), products.T.reshape(count, -1, len(products)))
    return np.ascontiguousarray(weights.T).reshape(-1, len(weights))


def _duration_edges(settings: Settings, like: Scheme, stress: Stress, fineness: int) -> np.ndarray:
    """For each history, a column of rising times between which every scheme's chance of running is smooth."""
    panels = math.ceil(_PANELS_PER_ROOT * (2 + math.sqrt(like.failures)))
    narrow = np.geomspace(_FEW_FAILURES / like.groups, _LAST_RUNNING, panels)
    levels = np.append(np.geomspace(_NO_FAILURES / like.groups, narrow[0], _EARLY_PANELS), narrow) / like.group_size
    times = np.clip(settings.time_at(levels[:, None], stress), EARLIEST, min(like.time_limit, LATEST))
    changes = [np.broadcast_to(each, settings.count) for each in stress.changes]
    edges = np.sort(np.clip([*times, *(times[-1] * FILLING[:, None]), *changes], times[0], times[-1]), 0)
    cut = np.geomspace(edges[:-1], edges[1:], fineness, endpoint=False, axis=1)
    return np.concatenate([cut.reshape(-1, settings.count), edges[-1:]])


def _hazards(settings: Settings, sizes: Sizes, stress: Stress, time: np.ndarray) -> np.ndarray:
    """The cumulative hazard of one group."""
    return np.fmin(sizes.like.group_size * settings.cumulative_hazard(time, stress), _NEVER_RUNNING)
