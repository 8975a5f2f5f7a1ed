"""What the engines that sum over weighted nodes share: the questions, and what is kept between them.

Nodes are kept up to a fixed number of bytes. Of the samples beyond that, only a digest is kept, with what is usually
asked for: each parameter's mean, variance and distribution. For any other question their nodes are made again. A
sample's nodes depend on it alone, so its answers are the same either way.
"""

from __future__ import annotations

import abc
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jpalt.backend import busy_threads, keep_freed_memory, map_chunks
from jpalt.bayes.engines.base import Answer, Answers, Engine, Request
from jpalt.bayes.engines.minimising import Minimising
from jpalt.bayes.integration.checked import CheckedMoments
from jpalt.bayes.integration.distributions import Distribution
from jpalt.bayes.integration.grid import gamma_nodes
from jpalt.bayes.integration.marginals import marginal_of, multiplier_power
from jpalt.bayes.integration.node_moments import NodeMoments, collapsed_moments
from jpalt.bayes.integration.nodes import Nodes
from jpalt.bayes.integration.predictive import TimeToFailure
from jpalt.bayes.integration.survey import Survey
from jpalt.bayes.integration.tails import Tails
from jpalt.bayes.losses import SquaredError
from jpalt.bayes.prediction import Units
from jpalt.model.targets import Parameter, Target

# The nodes that are worked on together: fewer make more calls, and more leave the processor's cache.
GROUP_NODES = 1 << 19
_KEPT_BYTES = 256 << 20
# First nodes are not worth keeping if those of the whole batch would take this many times the room.
_HOPELESS = 4
_MEAN_AND_VARIANCE = Minimising((SquaredError(),))


class Digest(NamedTuple):
    """For some samples, each parameter's answer to `_MEAN_AND_VARIANCE` and its distribution, by its name."""

    index: np.ndarray  # type: ignore[assignment]
    moments: dict[str, Answer]
    distributions: dict[str, Distribution]


class Question(NamedTuple):
    """A functional of the posterior. Each way to answer it also takes the mask of the samples' wanted parts.

    Attributes:
        of_nodes: The answer from some samples' nodes.
        of_digest: The same from their digest, if that holds it.
        expands: Whether it puts the multiplier on an axis of its own.
    """

    of_nodes: Callable[[Nodes, np.ndarray], Answer]
    of_digest: Callable[[Digest, np.ndarray], Answer] | None = None
    expands: bool = False


class WeightedEngine(Engine):
    """An engine whose answers are sums over nodes. It has a set of nodes for each sample at each refinement.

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
        return {key: value for key, value in vars(self).items() if key not in ("_kept", "_digests", "_lock")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def expect(self, target: Target, ask: Callable[[CheckedMoments, np.ndarray], Answer], request: Request) -> Answers:
        is_usual = isinstance(target, Parameter) and ask == _MEAN_AND_VARIANCE
        question = Question(
            of_nodes=lambda nodes, parts: ask(self._moments(nodes, target, request.means), parts),
            of_digest=(lambda digest, _: digest.moments[target.name]) if is_usual else None,
            expands=collapsed_moments(self.conjugate, target, request.means) is None,
        )
        return self.answer(question, request)

    def distribution(
        self, quantity: Target | Units, ask: Callable[[Distribution, np.ndarray], Answer], request: Request
    ) -> Answers:
        if isinstance(quantity, Units):
            question = Question(lambda nodes, parts: ask(TimeToFailure(nodes, quantity, self.tolerance), parts))
            return self.answer(question, request)
        is_usual = isinstance(quantity, Parameter)
        question = Question(
            of_nodes=lambda nodes, parts: ask(marginal_of(nodes, quantity), parts),
            of_digest=(lambda digest, parts: ask(digest.distributions[quantity.name], parts)) if is_usual else None,
            expands=multiplier_power(self.conjugate, quantity) is None,
        )
        return self.answer(question, request)

    @abc.abstractmethod
    def answer(self, question: Question, request: Request) -> Answers:
        """Each part's answer on the fewest nodes that are good enough for it."""

    @abc.abstractmethod
    def _likely_sizes(self, index: np.ndarray, refinement: int) -> np.ndarray:
        """About how many nodes some samples have."""

    @abc.abstractmethod
    def _make(self, index: np.ndarray, refinement: int) -> Iterator[Nodes]:
        """The nodes of some samples, in one or more pieces."""

    def _moments(self, nodes: Nodes, target: Target, means: str) -> NodeMoments:
        tails = Tails(self.survey.probes(nodes.index), target)
        kind = collapsed_moments(self.conjugate, target, means)
        return NodeMoments(nodes.expanded(), tails, target) if kind is None else kind(nodes, tails, target)

    def _ask(self, question: Question, refinement: int, pending: np.ndarray, answers: Answers) -> None:
        """Write the answers of the pending parts at one refinement."""
        missing = np.asarray(pending.any(1))
        if not missing.any():
            return
        jobs: list[Nodes | Digest | np.ndarray] = []
        digests = self._digests.get(refinement, []) if question.of_digest else []
        in_store: list[Nodes | Digest] = [*self._kept.get(refinement, []), *digests]
        for held in in_store:
            if missing[held.index].any():
                jobs.append(held)
                missing[held.index] = False
        index = np.flatnonzero(missing)
        jobs += [index[piece] for piece in _pieces(self._likely_sizes(index, refinement), self.group_nodes)]
        most_nodes = GROUP_NODES / gamma_nodes(max(refinement, 0)) if question.expands else math.inf

        def ask_nodes(nodes: Nodes) -> None:
            places = np.flatnonzero(pending[nodes.index].any(1))
            for piece in _pieces(nodes.sizes[places], most_nodes):
                some = nodes.subset(np.isin(np.arange(len(nodes.index)), places[piece]))
                parts = pending[some.index]
                answers.fill(some.index, parts, question.of_nodes(some, parts))
            nodes.lighten()

        @np.errstate(all="ignore")
        def work(chunk: slice) -> None:
            job = jobs[chunk.start]
            if isinstance(job, Digest):
                assert question.of_digest
                answers.fill(job.index, pending[job.index], question.of_digest(job, pending[job.index]))
            elif isinstance(job, Nodes):
                ask_nodes(job)
            else:
                for nodes in self._make(job, refinement):
                    self._keep(nodes, refinement)
                    ask_nodes(nodes)

        # A thread beyond the cores would only add its own arrays to those in the cache.
        map_chunks(work, len(jobs), 1, threads=busy_threads())

    def _keep(self, nodes: Nodes, refinement: int) -> None:
        """Keep new nodes if there is room, and otherwise the digest of those that have none."""
        of_batch = nodes.nbytes / len(nodes.index) * self.samples.count
        is_worthwhile = refinement != 0 or of_batch < _HOPELESS * _KEPT_BYTES
        with self._lock:
            if is_worthwhile and nodes.nbytes <= self._room:
                self._room -= nodes.nbytes
                self._kept[refinement] = [*self._kept.get(refinement, []), nodes]
                return
            if refinement not in self._is_digested:
                self._is_digested[refinement] = np.zeros(self.samples.count, bool)
        is_new = ~self._is_digested[refinement][nodes.index]
        # A negative refinement is a deep grid, which is laid for one mean only.
        if refinement >= 0 and is_new.any():
            digest = self._digest(nodes.subset(is_new))
            with self._lock:
                self._digests[refinement] = [*self._digests.get(refinement, []), digest]
                self._is_digested[refinement][digest.index] = True

    def _digest(self, nodes: Nodes) -> Digest:
        digest = Digest(nodes.index, moments={}, distributions={})
        both_parts = np.ones((len(nodes.index), 2), bool)
        for name in self.samples.names:
            target = self.samples.parameter(name)
            digest.moments[name] = _MEAN_AND_VARIANCE(self._moments(nodes, target, "powers"), both_parts)
            digest.distributions[name] = marginal_of(nodes, target)
        return digest

    def _forget(self) -> None:
        self._kept: dict[int, list[Nodes]] = {}
        self._digests: dict[int, list[Digest]] = {}
        self._is_digested: dict[int, np.ndarray] = {}
        self._room = _KEPT_BYTES
        self._lock = threading.Lock()


def _pieces(sizes: np.ndarray, limit: float) -> list[slice]:
    """Consecutive slices, each with about `limit` in all."""
    piece = (np.cumsum(sizes) - sizes) // limit
    edges = [*np.flatnonzero(np.diff(piece, prepend=-1)), len(sizes)]
    return list(map(slice, edges[:-1], edges[1:]))
