"""Posteriors by quadrature: the grids, and their refinement sample by sample."""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from jpalt.base.numerics import Array
from jpalt.bayes.cloud import Cloud, normalised
from jpalt.bayes.posterior_grid import Axis, Frame, lay_out, weigh
from jpalt.bayes.problem import Problem, in_lanes
from jpalt.bayes.rules import AXIS_NODES, GAMMA_NODES, Trapezoid
from jpalt.runtime import kernel, map_chunks

# From a cloud and the numbers of some parts to (samples, parts, columns). The last column is an estimate of error.
# Parts share what can be worked out once, and each gets the answer that it would get alone.
Question: TypeAlias = Callable[[Cloud, Array], Array]

_FINENESS = (1, 2, 4, 8)
_MOST_NODES = 1 << 21
_PIECE_NODES = 1 << 17
_KEPT_BYTES = 600 << 20


class Quadrature:
    """Answers questions on the coarsest grid that is good enough for each sample.

    Grids are kept up to a fixed number of bytes. The rest are made again when needed, to the same bits.
    """

    def __init__(self, problem: Problem, frame: Frame, usable: Array, tolerance: float) -> None:
        self.problem, self.frame, self.tolerance = problem, frame, tolerance
        axes = len(problem.layout.free)
        self.sizes = (AXIS_NODES[axes],) * axes
        self._kept: dict[tuple[int, bytes], Cloud] = {}
        self._room, self._lock = _KEPT_BYTES, threading.Lock()
        self._usable = np.flatnonzero(usable)
        self.error = self.answer(lambda cloud, _: cloud.error[:, None, None], (1, 1), usable)[:, 0, 0]

    def answer(self, question: Question, shape: tuple[int, int], wanted: Array, expands: bool = False) -> Array:
        """The answer for each sample that is `wanted`, and NaN for the others.

        Args:
            question: What to compute.
            shape: Its number of parts, and of columns in each.
            wanted: A mask over the samples.
            expands: Whether the question puts the multiplier on an axis of its own.
        """
        answers, pending = np.full((self.problem.count, *shape), np.nan), np.repeat(wanted[:, None], shape[0], 1)
        index, before = self._usable, np.full(pending.shape, np.inf)

        def work(index: Array, rule: Trapezoid, at_once: int, chunk: slice) -> None:
            asked = pending[index[chunk]].any(1)
            if not asked.any():
                return
            with np.errstate(all="ignore"):
                cloud, piece = self._cloud(index[chunk], rule), (np.cumsum(asked) - 1) // at_once
                for number in range(piece[-1] + 1):
                    some = cloud.subset(asked & (piece == number))
                    parts = np.flatnonzero(pending[some.index].any(0))
                    where = np.ix_(some.index, parts)
                    answers[where] = np.where(pending[where][..., None], question(some, parts), answers[where])

        for fineness in _FINENESS:
            rule = Trapezoid(self.sizes, fineness)
            nodes = rule.nodes * (GAMMA_NODES * fineness if expands else 1)
            if not pending.any() or (fineness > 1 and (nodes > _MOST_NODES or nodes == 1)):
                break
            on_rule = functools.partial(work, index, rule, max(1, _PIECE_NODES // nodes))
            one_call = self.problem.lanes(math.prod(self.sizes)) // rule.copies
            map_chunks(on_rule, len(index), max(1, one_call))
            # Past the first refinement, an error that does not even halve is not the spacing's fault.
            pending &= (answers[..., -1] > self.tolerance) & ((fineness < 4) | (answers[..., -1] < before / 2))
            index, before = np.flatnonzero(pending.any(1)), answers[..., -1].copy()
        return answers

    def _cloud(self, index: Array, rule: Trapezoid) -> Cloud:
        key = (rule.fineness, index.tobytes())
        if key in self._kept:
            return self._kept[key]
        cloud = self._build(index, rule)
        with self._lock:
            if cloud.nbytes <= self._room:
                self._kept[key], self._room = cloud, self._room - cloud.nbytes
        return cloud

    def _build(self, index: Array, rule: Trapezoid) -> Cloud:
        problem, layout = self.problem, self.problem.layout
        run, axes = kernel(lay_out, layout), [rule.axis(axis) for axis in range(len(self.sizes))]
        # A sample that needs a finer grid often has a ridge that is harder to follow.
        corrections = max(len(self.sizes) - 1, 1) * min(3 * rule.fineness - 2, 6)
        weights = kernel(weigh, layout, newer_emitter=True)

        def some(which: Array) -> Any:
            samples, copies = index[which // rule.copies], which % rule.copies
            frame = Frame(*(np.moveaxis(array[samples], 0, -1) for array in self.frame))
            shifted = [Axis(*(part[copies].T for part in axis)) for axis in axes]
            evidence = problem.evidence(samples)
            nodes = run(evidence, frame, shifted, np.int64(corrections))
            return weights(evidence, *nodes)

        found = in_lanes(some, len(index) * rule.copies, problem.lanes(math.prod(self.sizes)))
        found = jax.tree.map(lambda array: array.reshape(len(index), rule.copies, *array.shape[1:]), found)
        point = dict(zip(layout.free, found.point, strict=True))
        if layout.conjugate:
            point[layout.conjugate] = -found.log_rate
        return Cloud(problem, index, point, normalised(found.log_weight), rule, bool(layout.conjugate))
