"""Posteriors by quadrature: each sample's sequence of ever finer grids, and the first of them that is good enough."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from jpalt.backend import busy_threads, keep_freed_memory, map_chunks
from jpalt.bayes.batch import Samples, picked
from jpalt.bayes.integration.divergence import DISTANT, Survey, least_fall
from jpalt.bayes.integration.error import spectrum
from jpalt.bayes.integration.nodes import BLOCK, Axis, Grid, Nodes, gamma_nodes
from jpalt.bayes.integration.rule import Rule
from jpalt.bayes.integration.walks import MOST_NODES, walked

# From nodes and a mask of (samples, parts) to (samples, parts, columns), whose last two columns are the share on the
# rim and the error. Parts share what can be worked out once, and each gets the answer that it would get alone.
Question: TypeAlias = Callable[[Nodes, np.ndarray], np.ndarray]

# By the number of axes: the first grid's spacings, its depth, and about how many nodes it has. The outermost axis has
# the most skewed density.
FIRST_GRIDS = {
    0: ((), 0.0, 64),
    1: ((0.25,), 24.0, 128),
    2: ((0.5, 0.64), 14.0, 400),
    3: ((0.6, 0.78, 0.78), 12.0, 1800),
    4: ((0.65, 0.85, 0.85, 0.85), 11.0, 12000),
}
# Those suit any posterior at the first tolerance. One whose density has fallen by `_NO_PLATEAU` at every probe can do
# with less depth, and with wider spacings up to the second. Otherwise much of its mass may lie just under the floor.
_USUAL_TOLERANCE, _LOOSE_TOLERANCE = 2e-4, 5e-3
_NO_PLATEAU, _SHALLOW_DEPTH, _WIDEST_STEP = 25.0, 12.0, 0.85
# This level is coarse and very deep. It only shows whether an integrand has begun to fall where the posterior ends.
DEEP = -1
_DEEP_STEP, _DEEP_DEPTH = 1.2, 300.0
_LEVELS = 9
_NEAR_OVERFLOW = 500.0  # of a logarithm
# For each axis after the first: fewer make more calls, and more leave the processor's cache.
_GROUP_NODES = 1 << 19
_KEPT_BYTES = 600 << 20


class Quadrature:
    """Answers questions on the coarsest grid that is good enough for each sample.

    A sample's grids depend on it alone. They are kept up to a fixed number of bytes, and otherwise made again.

    Attributes:
        error: The indicator of the relative error of each sample's normalising constant.
    """

    def __init__(self, samples: Samples, survey: Survey[np.ndarray], usable: np.ndarray, tolerance: float) -> None:
        self.samples, self._survey, self.tolerance = samples, survey, tolerance
        keep_freed_memory()
        axes = len(samples.layout.free)
        falls_away = least_fall(samples.layout, survey) > _NO_PLATEAU
        grids = zip(_lighter_grid(axes, tolerance), FIRST_GRIDS[axes], strict=True)
        step, self._first_depth, nodes = (np.array([usual, light])[falls_away.astype(int)] for light, usual in grids)
        # The spacing along each axis and the likely number of nodes, by level. Each grid sets those of the next.
        self._steps = {0: step, DEEP: np.full_like(step, _DEEP_STEP)}
        self._sizes = {0: nodes, DEEP: np.full(samples.count, 2.0 * FIRST_GRIDS[axes][2])}
        self._forget()
        self.error = self.answer(_own_error, usable[:, None], 2)[:, 0, -1]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_kept", "_lock")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def _forget(self) -> None:
        self._kept: dict[int, list[Grid]] = {}
        self._room, self._lock = _KEPT_BYTES, threading.Lock()

    def answer(
        self,
        question: Question,
        wanted: np.ndarray,
        columns: int,
        expands: bool = False,
        suspect: np.ndarray | bool = False,
    ) -> np.ndarray:
        """The answers as (samples, parts, columns), NaN where they are not `wanted`.

        Args:
            question: What to compute.
            wanted: A mask of (samples, parts).
            columns: Their number in each part.
            expands: Whether the question puts the multiplier on an axis of its own.
            suspect: The parts whose integrand may rise again far beyond the first grid.
        """
        answers, pending = np.full((*wanted.shape, columns), np.nan), wanted.copy()
        errors = []
        for level in range(_LEVELS):
            nodes = self._sizes[level] * (gamma_nodes(level) if expands else 1)
            if level:
                pending &= (nodes <= MOST_NODES)[:, None]
            self._ask(question, level, pending, answers, expands)
            if not level and self.samples.layout.free:
                # No refinement helps an integrand that is still rising at the end of the deepest grid.
                doubtful = pending & (suspect | (answers[..., -2] > 0.02)) & (answers[..., -1] > 0)
                deep = np.zeros_like(answers)
                self._ask(question, DEEP, doubtful, deep, expands)
                endless = deep[..., -2] > 0.1
                answers[endless, -2:], pending = np.inf, pending & ~endless
            errors.append(answers[..., -1].copy())
            # An error that three refinements have not halved is not the grid's fault.
            pending &= (errors[-1] > self.tolerance) & (level < 4 or errors[-1] < errors[-4] / 2)
            if level and self._later_depth(level) == _DEEP_DEPTH:
                # A finer grid has less weight on its rim, but reaches no further.
                pending &= answers[..., -2] <= self.tolerance
            if not pending.any():
                break
        return answers

    def _ask(self, question: Question, level: int, pending: np.ndarray, answers: np.ndarray, expands: bool) -> None:
        asked = np.any(pending, axis=1)
        if not asked.any():
            return
        kept = [grid for grid in self._kept.get(level, ()) if asked[grid.index].any()]
        missing = asked.copy()
        for grid in kept:
            missing[grid.index] = False
        index = np.flatnonzero(missing)
        group = _GROUP_NODES * max(len(self.samples.layout.free) - 1, 1)
        jobs = [*kept, *(index[piece] for piece in _pieces(self._sizes[level][index], group))]

        def work(chunk: slice) -> None:
            job = jobs[chunk.start]
            with np.errstate(all="ignore"):
                for grid in [job] if isinstance(job, Grid) else self._grids(job, level):
                    sizes = np.diff(grid.starts, append=grid.weight.size) * asked[grid.index]
                    places = np.flatnonzero(sizes)
                    limit = _GROUP_NODES / gamma_nodes(max(level, 0)) if expands else np.inf
                    for piece in _pieces(sizes[places], limit):
                        some = grid.subset(np.isin(np.arange(len(sizes)), places[piece]))
                        parts = pending[some.index]
                        answers[some.index] = np.where(parts[..., None], question(some, parts), answers[some.index])
                    grid.lighten()

        # A thread beyond the cores would only add its own arrays to those in the cache.
        map_chunks(work, len(jobs), 1, threads=busy_threads())

    def _grids(self, index: np.ndarray, level: int) -> Iterator[Grid]:
        """The grids of some samples, in halves if they turn out too large to hold together."""
        grid = self._grid(index, level)
        if grid is None:
            for half in np.array_split(index, 2):
                yield from self._grids(half, level)
            return
        with self._lock:
            if level != DEEP:
                self._plan_next(grid)
            # Its outer sums and its marginals may take as much again.
            if 2 * grid.nbytes <= self._room:
                self._room -= 2 * grid.nbytes
                self._kept[level] = [*self._kept.get(level, ()), grid]
        yield grid

    def _plan_next(self, grid: Grid) -> None:
        """Refine most the axes along which the posterior is worst resolved."""
        level, roughness = grid.level, np.zeros((len(grid.index), len(grid.axes)))
        for axis, profile in enumerate(grid.weight_profiles):
            roughness[:, axis] = spectrum(*profile)[-1]
        factors = np.where(roughness >= 0.2 * roughness.max(1, keepdims=True, initial=0.0), 0.62, 0.85)
        steps = self._steps.setdefault(level + 1, self._steps[0].copy())
        sizes = self._sizes.setdefault(level + 1, np.full(self.samples.count, np.inf))
        steps[grid.index] = self._steps[level][grid.index] * factors
        likely = np.diff(grid.starts, append=grid.weight.size) * np.prod(1.3 / factors, 1)
        # No finer grid reaches what this one has lost.
        sizes[grid.index] = np.where(grid.least_error > self.tolerance, np.inf, likely)

    def _later_depth(self, level: int) -> float:
        """That of a grid other than the first, which is the same for all samples."""
        if level == DEEP:
            return _DEEP_DEPTH
        usual = FIRST_GRIDS[len(self.samples.layout.free)][1]
        return min(usual * 2.0**level, _DEEP_DEPTH)

    def _grid(self, index: np.ndarray, level: int) -> Grid | None:
        samples, survey, layout = self.samples, picked(self._survey, index), self.samples.layout
        depth = self._later_depth(level) if level else self._first_depth[index]
        rule = Rule(list(self._steps[level][index].T), depth, survey.mode, survey.reach)
        sample, axes = picked(samples.sample, index), []
        owner: np.ndarray = np.arange(len(index))
        rim: np.ndarray = np.zeros((len(index), BLOCK), bool)
        complete = np.ones(len(index), bool)
        counts: np.ndarray = np.ones(len(index), int)
        # Few samples need a fine grid, so its long lines are shared out among the lanes.
        lines, node, share = None, None, BLOCK if level < 2 else 8
        for number, name in enumerate(layout.free):
            found = walked(samples, number, (sample, rule), owner, lines, counts, complete, share)
            if found is None:
                return None
            source, live, node = found
            owner, parent = owner[source], (BLOCK * source[:, None]).astype(np.int32) + node.line * live
            axes.append(Axis.of(name, owner, node.x, node.place, parent))
            rim = node.is_end | axes[-1].inherited(rim) if number else node.is_end
            lines, counts = node.through, np.count_nonzero(live, 1) if node.through else counts
        if node is None:
            assert survey.log_rate is not None
            weight: np.ndarray = np.repeat(np.eye(1, BLOCK), len(index), 0)
            log_rate: np.ndarray | None = survey.log_rate[:, :1] + 0 * weight
        else:
            assert node.weight is not None
            weight, log_rate = node.weight, node.log_rate
        given = {layout.conjugate: -log_rate} if layout.conjugate and log_rate is not None else {}
        laplace = survey.mode.laplace
        mode = dict(zip(layout.free, zip(laplace.centre, map(np.asarray, laplace.spreads), strict=True), strict=True))
        least = np.where(complete, 0.0, np.inf)
        grid = Grid(samples, index, given, owner, weight, bool(given), max(level, 0), tuple(axes), rim, least, mode)
        weight *= grid.spread(1 / grid.total(weight))
        for axis, ends in zip(axes, survey.reach, strict=True):
            distant = np.bincount(axis.owner, (np.abs(axis.x) > DISTANT).any(1), len(index)) > 0
            if (distant := distant & np.isfinite(ends).any(0)).any():
                least[distant] += self._out_of_reach(grid.subset(distant), axis.name, [end[distant] for end in ends])
        for x in given.values():
            # Where the sum of H leaves float64, the grid ends at a cliff, and more mass may lie beyond than before it.
            least += 10 * grid.total(np.where(np.abs(x) > _NEAR_OVERFLOW, weight, 0.0))
        return grid

    def _out_of_reach(self, grid: Grid, name: str, ends: list[np.ndarray]) -> np.ndarray:
        """The mass that the range of float64 may cut off, judged by that which lies just short of its end."""
        x, (low, high) = grid.coordinate(name), map(grid.spread, ends)
        weight = grid.weight * np.where(x < 0, low > -np.inf, high < np.inf)
        last, last_two = (grid.total(weight * (np.abs(x) > each)) for each in (DISTANT, DISTANT / 4))
        # Two stretches of about one length with about the same mass are a plateau, which has no integral.
        return np.where((last > self.tolerance / 10) & (3 * last > last_two), np.inf, last)


def _lighter_grid(axes: int, tolerance: float) -> tuple[np.ndarray, float, float]:
    """An entry of `FIRST_GRIDS` for a posterior without a plateau, with fewer nodes for a looser tolerance."""
    steps, depth, nodes = FIRST_GRIDS[axes]
    depth = min(depth, _SHALLOW_DEPTH) if axes > 1 else depth
    allowed = min(max(tolerance, _USUAL_TOLERANCE), _LOOSE_TOLERANCE)
    # The logarithm of the rule's error goes as the inverse square of the spacing, and that of the rim as the depth.
    wider = np.minimum(np.multiply(steps, math.log(_USUAL_TOLERANCE, allowed) ** 0.5), _WIDEST_STEP)
    return wider, depth - math.log(allowed / _USUAL_TOLERANCE), float(nodes * np.prod(steps / wider))


def _pieces(sizes: np.ndarray, limit: float) -> list[slice]:
    """Consecutive slices, each with about `limit` in all."""
    edges = [*np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // limit, prepend=-1)), len(sizes)]
    return list(map(slice, edges[:-1], edges[1:]))


def _own_error(nodes: Nodes, _: np.ndarray) -> np.ndarray:
    return np.stack([np.zeros(len(nodes.index)), nodes.error], 1)[:, None]
