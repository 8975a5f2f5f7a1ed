"""Posteriors by quadrature: each sample's sequence of ever finer grids, and the first of them that is good enough."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from jpalt.base.errors import InputError
from jpalt.bayes.batch import picked
from jpalt.bayes.engines.base import MOST_BEYOND, Answer, Answers, Request
from jpalt.bayes.engines.weighted import GROUP_NODES, Question, WeightedEngine
from jpalt.bayes.integration.distributions import Distribution
from jpalt.bayes.integration.divergence import DISTANT
from jpalt.bayes.integration.error import spectrum
from jpalt.bayes.integration.grid import Grid, gamma_nodes
from jpalt.bayes.integration.nodes import Nodes
from jpalt.bayes.integration.rule import FIRST_GRIDS, FirstGrid, Rule
from jpalt.bayes.integration.survey import Survey
from jpalt.bayes.integration.walks import MOST_NODES, lay_grid
from jpalt.bayes.prediction import Units, share_failed
from jpalt.bayes.results import ROUGH, UNRESOLVED
from jpalt.model.targets import Quantile, Target

# `FIRST_GRIDS` suit any posterior at the usual tolerance. One whose density has fallen by `_NO_PLATEAU` at every probe
# can do with less depth, and with wider spacings up to the loose tolerance. Otherwise much of its mass may lie just
# under the floor.
_USUAL_TOLERANCE = 2e-4
_LOOSE_TOLERANCE = 5e-3
_NO_PLATEAU = 25.0
_SHALLOW_DEPTH = 12.0
_WIDEST_STEP = 0.85

# A refinement multiplies the spacing by the first factor along the axes that are worst resolved, and by the second
# along the others. It doubles the depth, which lengthens each line by about the third.
_REFINEMENTS = 9
_MUCH_FINER = 0.62
_LITTLE_FINER = 0.85
_LONGER = 1.3
# An axis counts among the worst resolved if its spectrum is at least this share of the worst one's.
_NEARLY_WORST = 0.2

# This grid is coarse and very deep. It only shows whether an integrand has begun to fall where the posterior ends. It
# is laid if the first grid has the smaller share at its boundary, and the larger share on its own means no estimate.
DEEP = -1
_DEEP_STEP = 1.2
_DEEP_DEPTH = 300.0
_SUSPECT_SHARE = 0.02
_ENDLESS_SHARE = 0.1

# A mean that lies in a far tail goes on to grids that are as deep, and finer by `_MUCH_FINER` each.
_FINER_DEEP = (-2, -3, -4, -5)

_NEAR_OVERFLOW = 500.0  # of a logarithm
# tests/bayes/measure_error.py holds the stated error against the true one.
_SAFETY = 25.0
_SMALL_INDICATOR = 2e-4


def stated_error(indicator: np.ndarray | float) -> np.ndarray:
    """A bound on the quadrature's relative error.

    The smaller the indicator, the more a sharp feature that it overlooks can exceed it. So a small one counts by its
    square root.
    """
    return _SAFETY * np.maximum(indicator, np.sqrt(_SMALL_INDICATOR * indicator))


class Quadrature(WeightedEngine):
    """Answers questions on the coarsest grid that is good enough for each sample."""

    method = "quadrature"
    unresolved = (
        "The quadrature could not resolve the integral.",
        "Use narrower or bounded priors, such as LogUniform(low, high), or try method='nuts'.",
    )

    def __init__(self, survey: Survey, tolerance: float) -> None:
        super().__init__(survey)
        self._axes = len(self.samples.layout.free)
        self.tolerance = tolerance
        self.most_error = max(UNRESOLVED, tolerance)
        self.rough_error = max(ROUGH, tolerance)
        self.conjugate = self.samples.layout.conjugate
        self.group_nodes = GROUP_NODES * max(self._axes - 1, 1)

        usual = FIRST_GRIDS[self._axes]
        light = _lighter_grid(self._axes, tolerance)
        falls_away = survey.least_fall > _NO_PLATEAU
        self._first_depth = np.where(falls_away, light.depth, usual.depth)
        # The spacing along each axis and the likely number of nodes, by refinement. Each grid sets those of the next.
        steps = np.where(falls_away[:, None], light.steps, usual.steps)
        self._steps = {0: steps, DEEP: np.full_like(steps, _DEEP_STEP)}
        self._sizes = {
            0: np.where(falls_away, light.nodes, usual.nodes),
            DEEP: np.full(self.samples.count, 2.0 * usual.nodes),
        }
        for refinement in _FINER_DEEP:
            self._steps[refinement] = _MUCH_FINER * self._steps[refinement + 1]
            self._sizes[refinement] = np.full(self.samples.count, np.inf)
        own = self.answer(Question(_error_of_weights), Request(survey.usable[:, None], columns=0))
        self.indicator = own.error[:, 0]

    @staticmethod
    def require_few_axes(axes: int) -> None:
        if axes not in FIRST_GRIDS:
            raise InputError(
                f"Quadrature would need {axes} axes, but can have {max(FIRST_GRIDS)}. Use method='importance'."
            )

    def distribution(
        self, quantity: Target | Units, ask: Callable[[Distribution, np.ndarray], Answer], request: Request
    ) -> Answers:
        if isinstance(quantity, Quantile):
            quantity = share_failed(quantity)
        return super().distribution(quantity, ask, request)

    def describe(self, proper: np.ndarray) -> str:
        return f"Quadrature, with an estimated relative error of {stated_error(self.indicator[proper]).max():.1g}."

    def stated_error(self, indicator: np.ndarray) -> np.ndarray:
        return stated_error(indicator)

    def cautions(self) -> dict[str, np.ndarray]:
        return {"rough": self.indicator > self.rough_error}

    def answer(self, question: Question, request: Request) -> Answers:
        answers = Answers.blank(request)
        pending = request.wanted.copy()
        errors = []
        for refinement in range(_REFINEMENTS):
            if refinement:
                nodes = self._sizes[refinement] * (gamma_nodes(refinement) if question.expands else 1)
                pending &= (nodes <= MOST_NODES)[:, None]
            self._ask(question, refinement, pending, answers)
            is_far = pending & (answers.beyond > MOST_BEYOND)
            # It takes the deepest grids to reach a far tail, and a risk is not worth them.
            pending &= ~(is_far & request.is_risk)
            if not refinement and self._axes:
                pending &= ~self._mark_endless(question, request, pending, answers)
                self._reach_far(question, pending & is_far, answers)
                pending &= ~is_far
            errors.append(answers.error.copy())
            pending &= answers.error > self.tolerance
            if refinement >= 4:
                # An error that three refinements have not halved is not the grid's fault.
                pending &= errors[-1] < errors[-4] / 2
            if refinement and self._later_depth(refinement) == _DEEP_DEPTH:
                # A finer grid has less weight at its boundary, but reaches no further.
                pending &= answers.boundary <= self.tolerance
            if not pending.any():
                break
        return answers

    def _mark_endless(self, question: Question, request: Request, pending: np.ndarray, answers: Answers) -> np.ndarray:
        """Find the parts whose integrand is still rising at the end of the deepest grid. No refinement helps them."""
        is_suspect = request.grows_exponentially | (answers.boundary > _SUSPECT_SHARE)
        deep = Answers.blank(request)
        self._ask(question, DEEP, pending & is_suspect & (answers.error > 0), deep)
        is_endless = deep.boundary > _ENDLESS_SHARE
        answers.boundary[is_endless] = np.inf
        answers.error[is_endless] = np.inf
        return is_endless

    def _reach_far(self, question: Question, pending: np.ndarray, answers: Answers) -> None:
        """Answer some parts on ever finer grids of the greatest depth."""
        for refinement in _FINER_DEEP:
            if not pending.any():
                return
            nodes = self._sizes[refinement] * (gamma_nodes(0) if question.expands else 1)
            pending = pending & (nodes <= MOST_NODES)[:, None]
            self._ask(question, refinement, pending, answers)
            pending = pending & (answers.error > self.tolerance)

    def _likely_sizes(self, index: np.ndarray, refinement: int) -> np.ndarray:
        return self._sizes[refinement][index]

    def _make(self, index: np.ndarray, refinement: int) -> Iterator[Grid]:
        """In halves, if the grids turn out too large to hold together."""
        rule = Rule(
            steps=list(self._steps[refinement][index].T),
            depth=np.full(len(index), self._later_depth(refinement)) if refinement else self._first_depth[index],
            mode=picked(self.survey.mode, index),
            reach=picked(self.survey.reach, index),
        )
        grid = lay_grid(self.samples, index, rule, max(refinement, 0))
        if grid is None:
            for half in np.array_split(index, 2):
                yield from self._make(half, refinement)
            return
        self._count_lost_mass(grid)
        if refinement >= 0:
            self._plan_next(grid)
        elif refinement - 1 in _FINER_DEEP:
            self._sizes[refinement - 1][grid.index] = grid.sizes / _MUCH_FINER**self._axes
        yield grid

    def _count_lost_mass(self, grid: Grid) -> None:
        """Add what may lie beyond the range of float64 to a new grid's least error."""
        for axis, ends in zip(grid.axes, picked(self.survey.reach, grid.index), strict=True):
            is_distant = np.bincount(axis.owner, (np.abs(axis.x) > DISTANT).any(1), len(grid.index)) > 0
            is_distant &= np.isfinite(ends).any(0)
            if is_distant.any():
                lost = self.survey.out_of_reach(grid.subset(is_distant), axis.name, self.tolerance)
                grid.least_error[is_distant] += lost
        for x in grid.given.values():
            # Where the sum of H leaves float64, the grid ends at a cliff, and more mass may lie beyond than before it.
            grid.least_error[:] += 10 * grid.total(np.where(np.abs(x) > _NEAR_OVERFLOW, grid.weight, 0.0))

    def _plan_next(self, grid: Grid) -> None:
        """Refine most the axes along which the posterior is worst resolved."""
        roughness = np.zeros((len(grid.index), len(grid.axes)))
        for axis, profile in enumerate(grid.weight_profiles):
            roughness[:, axis] = spectrum(profile)[-1]
        worst = roughness.max(1, keepdims=True, initial=0.0)
        factors = np.where(roughness >= _NEARLY_WORST * worst, _MUCH_FINER, _LITTLE_FINER)
        likely = grid.sizes * np.prod(_LONGER / factors, 1)
        following = grid.refinement + 1
        with self._lock:
            if following not in self._steps:
                self._steps[following] = self._steps[0].copy()
                self._sizes[following] = np.full(self.samples.count, np.inf)
        self._steps[following][grid.index] = self._steps[grid.refinement][grid.index] * factors
        # No finer grid reaches what this one has lost.
        self._sizes[following][grid.index] = np.where(grid.least_error > self.tolerance, np.inf, likely)

    def _later_depth(self, refinement: int) -> float:
        """That of a grid other than the first, which is the same for all samples."""
        if refinement <= DEEP:
            return _DEEP_DEPTH
        return min(FIRST_GRIDS[self._axes].depth * 2.0**refinement, _DEEP_DEPTH)


def _error_of_weights(nodes: Nodes, _: np.ndarray) -> Answer:
    return Answer(np.empty((len(nodes.index), 1, 0)), nodes.error[:, None])


def _lighter_grid(axes: int, tolerance: float) -> FirstGrid:
    """The first grid of a posterior without a plateau, with fewer nodes for a looser tolerance."""
    usual = FIRST_GRIDS[axes]
    depth = min(usual.depth, _SHALLOW_DEPTH) if axes > 1 else usual.depth
    allowed = min(max(tolerance, _USUAL_TOLERANCE), _LOOSE_TOLERANCE)
    # The logarithm of the rule's error goes as the inverse square of the spacing, and that of the mass at the
    # boundary as the depth.
    wider = np.minimum(np.multiply(usual.steps, math.log(_USUAL_TOLERANCE, allowed) ** 0.5), _WIDEST_STEP)
    return FirstGrid(
        steps=tuple(wider),
        depth=depth - math.log(allowed / _USUAL_TOLERANCE),
        nodes=float(usual.nodes * np.prod(usual.steps / wider)),
    )
