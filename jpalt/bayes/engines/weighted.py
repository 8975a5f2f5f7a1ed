"""What the engines that sum over weighted nodes share: the questions, and the nodes that are kept between them."""

from __future__ import annotations

import abc
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from jpalt.backend import busy_threads, keep_freed_memory, map_chunks
from jpalt.bayes.engines.base import Answer, Answers, Engine, Request
from jpalt.bayes.integration.checked import CheckedMoments
from jpalt.bayes.integration.grid import gamma_nodes
from jpalt.bayes.integration.marginals import Distribution, marginal_of, multiplier_power
from jpalt.bayes.integration.node_moments import NodeMoments, collapsed_moments
from jpalt.bayes.integration.nodes import Nodes
from jpalt.bayes.integration.predictive import TimeToFailure
from jpalt.bayes.integration.survey import Survey
from jpalt.bayes.integration.tails import Tails
from jpalt.bayes.prediction import Units
from jpalt.model.targets import Target

# A functional of the posterior: from some samples' nodes, and the mask of their wanted parts, to their answer.
Question: TypeAlias = Callable[[Nodes, np.ndarray], Answer]

# The nodes that are worked on together: fewer make more calls, and more leave the processor's cache.
GROUP_NODES = 1 << 19
_KEPT_BYTES = 400 << 20


class WeightedEngine(Engine):
    """An engine whose answers are sums over nodes. It has a set of nodes for each sample at each refinement.

    A sample's nodes depend on it alone. They are kept up to a fixed number of bytes, and otherwise made again.

    Attributes:
        tolerance: A sample is sent round again while its indicator is above this.
        conjugate: The multiplier, if the nodes have it integrated out.
        group_nodes: About how many nodes are made at once.
    """

    tolerance = math.inf
    conjugate: str | None = None
    group_nodes = GROUP_NODES

    def __init__(self, survey: Survey) -> None:
        super().__init__(survey)
        keep_freed_memory()
        self._forget()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_kept", "_lock")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def expect(self, target: Target, ask: Callable[[CheckedMoments, np.ndarray], Answer], request: Request) -> Answers:
        kind = collapsed_moments(self.conjugate, target, request.means)

        def question(nodes: Nodes, parts: np.ndarray) -> Answer:
            tails = Tails(self.survey.probes(nodes.index), target)
            if kind is None:
                return ask(NodeMoments(nodes.expanded(), tails, target), parts)
            return ask(kind(nodes, tails, target), parts)

        return self.answer(question, request, expands=kind is None)

    def distribution(
        self, quantity: Target | Units, ask: Callable[[Distribution, np.ndarray], Answer], request: Request
    ) -> Answers:
        make: Callable[[Nodes], Distribution]
        if isinstance(quantity, Units):
            make = functools.partial(TimeToFailure, units=quantity, tolerance=self.tolerance)
            expands = False
        else:
            make = functools.partial(marginal_of, target=quantity)
            expands = multiplier_power(self.conjugate, quantity) is None
        return self.answer(lambda nodes, parts: ask(make(nodes), parts), request, expands)

    @abc.abstractmethod
    def answer(self, question: Question, request: Request, expands: bool = False) -> Answers:
        """Each part's answer on the fewest nodes that are good enough for it.

        `expands` says whether the question puts the multiplier on an axis of its own.
        """

    @abc.abstractmethod
    def _likely_sizes(self, index: np.ndarray, refinement: int) -> np.ndarray:
        """About how many nodes some samples have."""

    @abc.abstractmethod
    def _make(self, index: np.ndarray, refinement: int) -> Iterator[Nodes]:
        """The nodes of some samples, in one or more pieces."""

    def _own_indicator(self) -> np.ndarray:
        """That of each usable sample's normalising constant, which is refined until it is good enough."""

        def question(nodes: Nodes, _: np.ndarray) -> Answer:
            return Answer(np.empty((len(nodes.index), 1, 0)), nodes.error[:, None])

        return self.answer(question, Request(self.survey.usable[:, None], columns=0)).error[:, 0]

    def _ask(self, question: Question, refinement: int, pending: np.ndarray, answers: Answers, expands: bool) -> None:
        """Write the answers of the pending parts at one refinement."""
        asked = pending.any(1)
        if not asked.any():
            return
        kept = [nodes for nodes in self._kept.get(refinement, ()) if asked[nodes.index].any()]
        missing = asked.copy()
        for nodes in kept:
            missing[nodes.index] = False
        index = np.flatnonzero(missing)
        groups = [index[piece] for piece in _pieces(self._likely_sizes(index, refinement), self.group_nodes)]
        jobs: list[Nodes | np.ndarray] = [*kept, *groups]
        most_nodes = GROUP_NODES / gamma_nodes(max(refinement, 0)) if expands else math.inf

        def ask_some(nodes: Nodes) -> None:
            places = np.flatnonzero(asked[nodes.index])
            for piece in _pieces(nodes.sizes[places], most_nodes):
                some = nodes.subset(np.isin(np.arange(len(nodes.index)), places[piece]))
                parts = pending[some.index]
                answers.fill(some.index, parts, question(some, parts))
            nodes.lighten()

        def work(chunk: slice) -> None:
            job = jobs[chunk.start]
            with np.errstate(all="ignore"):
                if isinstance(job, Nodes):
                    ask_some(job)
                    return
                for nodes in self._make(job, refinement):
                    self._keep(nodes, refinement)
                    ask_some(nodes)

        # A thread beyond the cores would only add its own arrays to those in the cache.
        map_chunks(work, len(jobs), 1, threads=busy_threads())

    def _keep(self, nodes: Nodes, refinement: int) -> None:
        # Sums and marginals that are cached on the nodes may take as much again.
        size = 2 * nodes.nbytes
        with self._lock:
            if size <= self._room:
                self._room -= size
                self._kept[refinement] = [*self._kept.get(refinement, ()), nodes]

    def _forget(self) -> None:
        self._kept: dict[int, list[Nodes]] = {}
        self._room = _KEPT_BYTES
        self._lock = threading.Lock()


def _pieces(sizes: np.ndarray, limit: float) -> list[slice]:
    """Consecutive slices, each with about `limit` in all."""
    piece = (np.cumsum(sizes) - sizes) // limit
    edges = [*np.flatnonzero(np.diff(piece, prepend=-1)), len(sizes)]
    return list(map(slice, edges[:-1], edges[1:]))
