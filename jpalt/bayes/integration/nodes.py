"""Points in parameter space, and the weighted nodes over which every sum of a posterior is taken."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Numeric
from jpalt.bayes.batch import Samples
from jpalt.bayes.density.coordinates import Bijector, from_log
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.targets import Parameter, Target

# Samples differ in their number of nodes, so nodes come in blocks of this many, each block from one sample.
BLOCK = 64
# Stands in for a sum of zero where one divides by it.
TINY = 1e-300
# A node is heavy if it has this share of the heaviest one's weight.
_HEAVY = 1e-3
# The square of a larger value could overflow.
_INFINITE = 1e150


@dataclass(frozen=True, eq=False)
class Points:
    """The points of the samples `index`, with a row for each sample."""

    samples: Samples
    index: np.ndarray

    def coordinate(self, name: str) -> np.ndarray:
        """That of a parameter which is not fixed."""
        raise NotImplementedError

    def spread(self, by_sample: np.ndarray) -> np.ndarray:
        """One number for each sample, shaped to broadcast against the points."""
        return by_sample[:, None]

    def real(self, name: str) -> np.ndarray:
        """A parameter at the points, or its logarithm if it is positive."""
        if name == self.samples.layout.conjugate:
            return self.coordinate(name)
        return self._bijector(name).real(self.coordinate(name))

    def params(self) -> dict[str, np.ndarray]:
        """Every parameter at the points."""
        samples = self.samples
        params = {name: self.spread(samples.pick(value, self.index)) for name, value in samples.fixed.items()}
        for name in samples.names:
            real = self.real(name)
            params[name] = batched(from_log)(real) if samples.is_positive(name) else real
        return params

    def unbounded(self, target: Target) -> np.ndarray:
        """A target at the points, on its scale without ends."""
        if isinstance(target, Parameter):
            return self.real(target.name)
        params = self.params()
        shape = np.broadcast_shapes(*map(np.shape, params.values()))
        columns = {name: np.broadcast_to(value, shape).ravel() for name, value in params.items()}
        found = batched(_unbounded, self.samples.model)(jax.tree.map(np.atleast_1d, target), columns)
        return found.reshape(shape)

    def _bijector(self, name: str) -> Bijector:
        return jax.tree.map(self.spread, self.samples.bijector(name, self.index))


class Values:
    """A target at some points, and the logarithm of its size, which is taken before anything can overflow."""

    def __init__(self, points: Points, target: Target) -> None:
        self._unbounded = points.unbounded(target)
        self._range = target.range

    @functools.cached_property
    def value(self) -> np.ndarray:
        if self._range == "real":
            return self._unbounded
        return batched(jnp.exp)(self.log_size)

    @functools.cached_property
    def log_size(self) -> np.ndarray:
        if self._range == "real":
            return np.log(np.abs(self._unbounded))
        if self._range == "positive":
            return self._unbounded
        return -np.exp(-self._unbounded)


@dataclass(frozen=True, eq=False)
class Nodes(Points):
    """Weighted points as (blocks, BLOCK). A sample's blocks are consecutive, and its weights add up to one.

    A subclass says how the error of a sum over them is estimated.

    Attributes:
        given: The coordinates that lie on no axis of a grid.
        owner: The place in `index` of each block's sample.
        weight: Zero where a block is not full.
        collapsed: Whether the multiplier is integrated out. It is then its value here times a Gamma(shape, 1) draw.
        refinement: How often the sample has been sent round again for more nodes.
        marginals: The distributions of the parameters that have been asked for.
        least_weight: A lighter node says nothing of where the nodes reach.
    """

    given: dict[str, np.ndarray]
    owner: np.ndarray
    weight: np.ndarray
    collapsed: bool
    refinement: int
    marginals: dict[Target, Any] = field(default_factory=dict, init=False)

    least_weight: ClassVar[float] = 0.0

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """The flat place of each sample's first node."""
        return BLOCK * np.searchsorted(self.owner, np.arange(len(self.index)))

    @property
    def sizes(self) -> np.ndarray:
        """Each sample's number of nodes."""
        return np.diff(self.starts, append=self.weight.size)

    @property
    def checks_every_tail(self) -> bool:
        """Whether they may reach so little of the tails that any mean can lie beyond them, whatever the priors."""
        return False

    @property
    def nbytes(self) -> int:
        return self.weight.nbytes + sum(x.nbytes for x in self.given.values())

    @functools.cached_property
    def error(self) -> np.ndarray:
        """The relative error of each sample's total weight."""
        return self.errors(self.weight)[0]

    def coordinate(self, name: str) -> np.ndarray:
        return self.given[name]

    def spread(self, by_sample: np.ndarray) -> np.ndarray:
        return by_sample[self.owner, None]

    def total(self, terms: np.ndarray) -> np.ndarray:
        """Each sample's sum."""
        # `einsum` sums the short rows several times as fast as `sum` or `reduceat`.
        return np.add.reduceat(np.einsum("ij->i", terms), self.starts // BLOCK)

    def largest(self, terms: np.ndarray) -> np.ndarray:
        """Each sample's maximum, leaving NaN aside."""
        return np.fmax.reduceat(terms.ravel(), self.starts)

    def farthest(self, name: str, side: int) -> np.ndarray:
        """How far each sample's nodes reach along a coordinate: the greatest value of `side` times it."""
        return self.largest(np.where(self.weight > self.least_weight, side * self.coordinate(name), -np.inf))

    def errors(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The error indicator of each sample's sum of positive terms, and the share at the nodes' boundary."""
        raise NotImplementedError

    @property
    def probability_error(self) -> np.ndarray:
        """What the weights alone add to the error of a probability p, over sqrt(p (1 - p))."""
        return self.error

    def bulk(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A rough centre and standard deviation of some values, from the heavy nodes."""
        heavy = (self.weight > _HEAVY * self.spread(self.largest(self.weight))) & (np.abs(values) < _INFINITE)
        weight = self.weight * heavy
        values = np.where(heavy, values, 0.0)
        mass = np.maximum(self.total(weight), TINY)
        centre = self.total(weight * values) / mass
        # For a normal distribution, the standard deviation is 1.25 times the mean absolute one.
        spread = 1.25 * self.total(weight * np.abs(values - self.spread(centre))) / mass
        least = np.where(centre == 0, 1e-100, 1e-7 * np.abs(centre))
        return centre, np.maximum(spread, least)

    def bulk_of(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The same for a parameter's coordinate."""
        return self.bulk(self.coordinate(name))

    def subset(self, keep: np.ndarray) -> Self:
        """The samples that a mask keeps."""
        raise NotImplementedError

    def enough_for(self, target: Target) -> Nodes:
        """The fewest nodes that give the distribution of a target."""
        return self

    def expanded(self) -> Nodes:
        """The same posterior, with the multiplier on an axis of its own."""
        return self

    def lighten(self) -> None:
        """Drop what is quicker to make again than to keep in fresh memory."""


def _unbounded(model: LifeModel, target: Target, params: Params) -> Numeric:
    return target.unbounded(model, params)
