"""Random nodes, of Markov chains and of importance sampling, with the errors of sums over them."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Array
from jpalt.bayes.batch import Samples
from jpalt.bayes.integration.nodes import BLOCK, TINY, Nodes

_BATCHES = 20

# Importance sampling takes its points in pages, each of which adds as many to every one of the sets.
SETS = 8
PAGE = 4096
# The Pareto index is estimated from the largest term of each block, and from this many of the largest of those.
_TAIL_TERMS = 16
# Above this index a sum converges too slowly for its spread to show its error. Larger terms than any so far are then
# to come, and the error is at least this many times the largest.
_MOST_PARETO_INDEX = 0.7
_TERMS_TO_COME = 2.0
# Sobol points beat independent ones, but no error is taken to be below this share of what those would give.
_LEAST_SHARE_OF_INDEPENDENT = 0.25


@dataclass(frozen=True, eq=False)
class _EquallyMany(Nodes):
    """Nodes of which every sample has the same number."""

    def subset(self, keep: np.ndarray) -> Self:
        if keep.all():
            return self
        blocks = keep[self.owner]
        return dataclasses.replace(
            self,
            index=self.index[keep],
            given={name: x[blocks] for name, x in self.given.items()},
            owner=self.owner[: blocks.sum()],
            weight=self.weight[blocks],
        )


@dataclass(frozen=True, eq=False)
class Draws(_EquallyMany):
    """`count` equally weighted draws of each sample, chain after chain."""

    count: int

    @property
    def checks_every_tail(self) -> bool:
        return True

    @classmethod
    def of(cls, samples: Samples, index: np.ndarray, coordinates: dict[str, np.ndarray]) -> Draws:
        """From each parameter's coordinates as (samples, draws)."""
        count = next(iter(coordinates.values())).shape[1]
        spare = ((0, 0), (0, -count % BLOCK))
        weight = np.pad(np.full((len(index), count), 1 / count), spare)
        return cls(
            samples=samples,
            index=index,
            given={name: np.pad(x, spare, "edge").reshape(-1, BLOCK) for name, x in coordinates.items()},
            owner=np.repeat(np.arange(len(index)), weight.shape[1] // BLOCK),
            weight=weight.reshape(-1, BLOCK),
            collapsed=False,
            refinement=0,
            count=count,
        )

    def by_sample(self, array: np.ndarray) -> np.ndarray:
        """An array on the nodes as (samples, draws)."""
        return array.reshape(len(self.index), -1)[:, : self.count]

    def errors(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Monte Carlo standard error, by the method of batch means."""
        firsts = np.arange(_BATCHES) * self.count // _BATCHES
        sums = np.add.reduceat(self.by_sample(terms), firsts, axis=1)
        error = sums.std(1, ddof=1) / np.maximum(sums.mean(1), TINY) / _BATCHES**0.5
        return error, np.zeros(len(sums))


@dataclass(frozen=True, eq=False)
class WeightedDraws(_EquallyMany):
    """The points of importance sampling: page after page, and set after set within a page.

    Attributes:
        least_error: What no sum over these nodes can show.
    """

    least_error: np.ndarray
    least_weight = 1e-6

    @property
    def checks_every_tail(self) -> bool:
        """A posterior that went round again may have a ridge that is too narrow for the proposal."""
        return self.refinement > 0

    def subset(self, keep: np.ndarray) -> Self:
        some = super().subset(keep)
        return some if some is self else dataclasses.replace(some, least_error=self.least_error[keep])

    @functools.cached_property
    def effective_size(self) -> np.ndarray:
        """Kish's: the number of equally weighted draws that are as good as these would be if independent."""
        weight = self.weight.reshape(len(self.index), -1)
        return 1 / np.einsum("ij,ij->i", weight, weight)

    @functools.cached_property
    def set_weights(self) -> np.ndarray:
        """The weight of each set, as (samples, sets)."""
        return self.by_set(self.weight.sum(1))

    def by_sample(self, array: np.ndarray) -> np.ndarray:
        """An array on the nodes as (samples, draws)."""
        return array.reshape(len(self.index), -1)

    def by_set(self, by_block: np.ndarray) -> np.ndarray:
        """The sums over each set, from those over each block."""
        pages = by_block.reshape(len(self.index), -1, SETS, PAGE // SETS // BLOCK)
        return pages.sum(3).sum(1)

    def errors(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standard error, from the spread between the sets, or from the largest term if their tail is heavy."""
        sums, largest = batched(_sum_and_largest)(terms)
        by_set = self.by_set(sums)
        total = np.maximum(by_set.sum(1), TINY)
        # A mean is a ratio of two sums, and what they have in common cancels. The total weight is no ratio.
        expected = 1 / SETS if terms is self.weight else self.set_weights
        residuals = by_set / total[:, None] - expected
        error = np.sqrt((residuals**2).sum(1) * SETS / (SETS - 1))
        error = np.maximum(error, _LEAST_SHARE_OF_INDEPENDENT * self.effective_size**-0.5) + self.least_error

        tail = np.sort(largest.reshape(len(self.index), -1), 1)[:, -_TAIL_TERMS - 1 :]
        is_heavy = pareto_index(tail) > _MOST_PARETO_INDEX
        error = np.maximum(error, np.where(is_heavy, _TERMS_TO_COME * tail[:, -1] / total, 0.0))
        return np.where(np.isnan(error), np.inf, error), np.zeros(len(error))

    @property
    def probability_error(self) -> np.ndarray:
        """That of independent draws, since Sobol points gain little on a step function."""
        return np.maximum(self.error, self.effective_size**-0.5)


def pareto_index(tail: np.ndarray) -> np.ndarray:
    """Hill's estimate, from the largest terms in rising order. Moments exist only below the order 1 / index."""
    logs = np.log(np.maximum(tail, TINY))
    return (logs[:, 1:] - logs[:, :1]).mean(1)


def _sum_and_largest(terms: Array) -> tuple[Array, Array]:
    return terms.sum(), terms.max()
