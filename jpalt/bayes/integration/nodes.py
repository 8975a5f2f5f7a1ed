"""Points in parameter space: the probes of the tails, and the weighted nodes of a grid or of a sampler."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Numeric
from jpalt.bayes.batch import Samples
from jpalt.bayes.density.coordinates import Bijector, from_log
from jpalt.bayes.integration.error import trapezoid_errors
from jpalt.bayes.integration.rule import EVEN_WIDTH
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.targets import Parameter, Target

if TYPE_CHECKING:
    from jpalt.bayes.integration.marginals import Drawn, Marginal

# Samples differ in their number of nodes, so nodes come in blocks of this many, each block from one sample.
BLOCK = 64
_BATCHES = 20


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

    def _bijector(self, name: str) -> Bijector:
        return jax.tree.map(self.spread, self.samples.bijector(name, self.index))  # type: ignore[no-any-return]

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
        return batched(_unbounded, self.samples.model)(jax.tree.map(np.atleast_1d, target), columns).reshape(shape)


class Axis(NamedTuple):
    """The nodes along one axis of a grid, in blocks.

    Attributes:
        starts: The flat place at which each run of nodes on one line starts.
        parents: The flat place, on the axis before, of the node that each run's line goes through.
    """

    name: str
    owner: np.ndarray
    x: np.ndarray
    place: np.ndarray
    starts: np.ndarray
    parents: np.ndarray

    @classmethod
    def of(cls, name: str, owner: np.ndarray, x: np.ndarray, place: np.ndarray, parent: np.ndarray) -> Axis:
        """From the parent of each node."""
        parent = parent.ravel()
        starts = np.append(0, np.flatnonzero(parent[1:] != parent[:-1]) + 1)
        return cls(name, owner, x, place, starts, parent[starts].astype(np.intp))

    def inherited(self, outer: np.ndarray) -> np.ndarray:
        """At each node, what an array on the axis before holds at its parent."""
        return np.repeat(outer.take(self.parents), np.diff(self.starts, append=self.x.size)).reshape(-1, BLOCK)


@dataclass(frozen=True, eq=False)
class Nodes(Points):
    """Weighted points as (blocks, BLOCK). A sample's blocks are consecutive, and its weights add up to one.

    Attributes:
        given: The coordinates that lie on no axis of a grid.
        owner: The place in `index` of each block's sample.
        weight: Zero where a block is not full.
        collapsed: Whether the multiplier is integrated out. It is then its value here times a Gamma(shape, 1) draw.
        level: How often the grid has been refined.
        marginals: Those that have been made, by target.
    """

    given: dict[str, np.ndarray]
    owner: np.ndarray
    weight: np.ndarray
    collapsed: bool
    level: int
    marginals: dict[Target, Marginal | Drawn] = field(default_factory=dict, init=False)

    @cached_property
    def starts(self) -> np.ndarray:
        """The flat place of each sample's first node."""
        return BLOCK * np.searchsorted(self.owner, np.arange(len(self.index)))

    @cached_property
    def error(self) -> np.ndarray:
        """The relative error of each sample's total weight."""
        return self.errors(self.weight)[0]

    def coordinate(self, name: str) -> np.ndarray:
        return self.given[name]

    def spread(self, by_sample: np.ndarray) -> np.ndarray:
        return by_sample[self.owner, None]

    def total(self, terms: np.ndarray) -> np.ndarray:
        """Each sample's sum."""
        return np.add.reduceat(terms.ravel(), self.starts)

    def largest(self, terms: np.ndarray) -> np.ndarray:
        """Each sample's maximum, leaving NaN aside."""
        return np.fmax.reduceat(terms.ravel(), self.starts)

    def errors(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The error indicator of each sample's sum of positive terms, and the share that lies on the rim."""
        raise NotImplementedError

    def enough_for(self, target: Target) -> Nodes:
        """The fewest nodes that give the distribution of a target."""
        return self

    def expanded(self) -> Nodes:
        """The same posterior, with the multiplier on an axis of its own."""
        return self


@dataclass(frozen=True, eq=False)
class Draws(Nodes):
    """`count` equally weighted draws of each sample, chain after chain."""

    count: int

    @classmethod
    def of(cls, samples: Samples, index: np.ndarray, coordinates: dict[str, np.ndarray]) -> Draws:
        """From each parameter's coordinates as (samples, draws)."""
        count = next(iter(coordinates.values())).shape[1]
        spare = ((0, 0), (0, -count % BLOCK))
        given = {name: np.pad(x, spare, "edge").reshape(-1, BLOCK) for name, x in coordinates.items()}
        weight = np.pad(np.full((len(index), count), 1 / count), spare).reshape(-1, BLOCK)
        owner = np.repeat(np.arange(len(index)), -(-count // BLOCK))
        return cls(samples, index, given, owner, weight, False, 0, count)

    def by_sample(self, array: np.ndarray) -> np.ndarray:
        """An array on the nodes as (samples, draws)."""
        return array.reshape(len(self.index), -1)[:, : self.count]

    def errors(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Monte Carlo standard error, from batch means."""
        sums = np.add.reduceat(self.by_sample(terms), np.arange(_BATCHES) * self.count // _BATCHES, axis=1)
        return sums.std(1, ddof=1) / np.maximum(sums.mean(1), 1e-300) / _BATCHES**0.5, np.zeros(len(sums))


@dataclass(frozen=True, eq=False)
class Grid(Nodes):
    """The nodes of nested trapezoid rules.

    Attributes:
        axes: From the outermost to the one that holds the nodes.
        rim: The share of each node's weight that lies at the end of a line.
        least_error: What no sum over these nodes can show.
        mode: Each coordinate's mode and scale, for each sample.
    """

    axes: tuple[Axis, ...]
    rim: np.ndarray
    least_error: np.ndarray
    mode: dict[str, tuple[np.ndarray, np.ndarray]]

    @property
    def nbytes(self) -> int:
        arrays = (self.weight, self.rim, *self.given.values(), *(each for axis in self.axes for each in axis[1:]))
        return sum(array.nbytes for array in arrays)

    def coordinate(self, name: str) -> np.ndarray:
        if name in self.given:
            return self.given[name]
        own = [axis.name for axis in self.axes].index(name)
        x = self.axes[own].x
        for axis in self.axes[own + 1 :]:
            x = axis.inherited(x)
        return x

    def errors(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the ends of the lines hold stands for what lies beyond them."""
        total = np.maximum(self.total(terms), 1e-300)
        rim = np.add.reduceat(np.einsum("ij,ij->i", terms, self.rim), self.starts // BLOCK) / total
        profiles = self.weight_profiles if terms is self.weight else self.profiles(terms)
        error = sum(trapezoid_errors(profiles, total), rim + self.least_error)
        return np.where(np.isnan(error), np.inf, error), rim

    def profiles(self, terms: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each axis its places, and the sums of `terms` at each as (places, samples)."""
        found, count = [], len(self.index)
        for k in reversed(range(len(self.axes))):
            places, cells = self._cells[k]
            found.append((places, np.bincount(cells, terms.ravel(), len(places) * count).reshape(-1, count)))
            if k:
                terms = self._along_lines(k, terms)
        return found[::-1]

    def _along_lines(self, axis: int, terms: np.ndarray) -> np.ndarray:
        """The sum along each line of an inner axis, at the node of the axis before through which it runs."""
        inner, outer = self.axes[axis], self.axes[axis - 1]
        return np.bincount(inner.parents, np.add.reduceat(terms.ravel(), inner.starts), outer.x.size).reshape(-1, BLOCK)

    @cached_property
    def weight_profiles(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return self.profiles(self.weight)

    def lighten(self) -> None:
        """Drop what is quicker to make again than to keep in fresh memory."""
        vars(self).pop("_cells", None)

    @cached_property
    def _cells(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each axis its places, and the cell of each node in a table of places by samples."""
        found = []
        for axis in self.axes:
            first, count = int(axis.place.min()), len(self.index)
            cells = np.multiply(axis.place, count, dtype=np.intp)
            cells += axis.owner[:, None] - first * count
            found.append((np.arange(first, int(axis.place.max()) + 1), cells.ravel()))
        return found

    def enough_for(self, target: Target) -> Nodes:
        """An outer parameter needs only the sum of each line within it."""
        inner = isinstance(target, Parameter) and target.name in [axis.name for axis in self.axes[:-1]]
        return self._outer.enough_for(target) if inner else self

    @cached_property
    def _outer(self) -> Grid:
        axes = self.axes[:-1]
        weight, rim = (self._along_lines(len(axes), terms) for terms in (self.weight, self.weight * self.rim))
        share = rim / np.maximum(weight, 1e-300)
        return replace(
            self,
            given={},
            owner=axes[-1].owner,
            weight=weight,
            collapsed=False,
            axes=axes,
            rim=share,
            least_error=self.error,
        )

    def subset(self, keep: np.ndarray) -> Grid:
        """The samples that a mask keeps."""
        if keep.all():
            return self
        renumbered, axes, dropped = np.cumsum(keep) - 1, [], np.zeros(len(keep), int)
        for axis in self.axes:
            blocks = keep[axis.owner]
            owner = axis.owner[blocks]
            gone = BLOCK * np.cumsum(np.bincount(axis.owner, minlength=len(keep)) * ~keep)
            runs = blocks[axis.starts // BLOCK]
            sample = axis.owner[axis.starts[runs] // BLOCK]
            lines = axis.starts[runs] - gone[sample], axis.parents[runs] - dropped[sample]
            axes.append(Axis(axis.name, renumbered[owner], axis.x[blocks], axis.place[blocks], *lines))
            dropped = gone
        blocks = keep[self.owner]
        given, weight, rim = jax.tree.map(lambda array: array[blocks], (self.given, self.weight, self.rim))
        index, least, mode = jax.tree.map(lambda array: array[keep], (self.index, self.least_error, self.mode))
        owner = renumbered[self.owner[blocks]]
        return Grid(
            self.samples, index, given, owner, weight, self.collapsed, self.level, tuple(axes), rim, least, mode
        )

    def expanded(self) -> Nodes:
        if not self.collapsed:
            return self
        count, name = gamma_nodes(self.level), str(self.samples.layout.conjugate)
        shape, depth = self.samples.gamma_shape(self.index)[:, None], 24.0 * 1.5**self.level
        width, tail = EVEN_WIDTH * np.minimum(shape**-0.5, 1.25), depth / shape + np.sqrt(2 * depth / shape)
        low, high = -np.arcsinh(tail / width), np.arcsinh(np.log1p(tail) / width)
        angle = low + (high - low) * np.linspace(0, 1, count)
        offset = width * np.sinh(angle)
        weight = np.cosh(angle) * np.exp(shape * (offset - np.expm1(offset)))
        weight = weight / weight.sum(1, keepdims=True)

        def blocks(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, (*self.weight.shape, count)).reshape(-1, BLOCK)

        owner, place = np.repeat(self.owner, count), np.arange(count, dtype=np.int16)
        x = blocks(self.given[name][..., None] + (np.log(shape) + offset)[self.owner, None])
        parents = np.arange(self.weight.size)
        axes = (*self.axes, Axis(name, owner, x, blocks(place), count * parents, parents))
        weight, rim = (
            self.weight[..., None] * weight[self.owner, None],
            self.rim[..., None] | (place % (count - 1) == 0),
        )
        return replace(self, given={}, owner=owner, weight=blocks(weight), collapsed=False, axes=axes, rim=blocks(rim))


def gamma_nodes(level: int) -> int:
    """The nodes on the multiplier's own axis."""
    return round(32 * 1.5**level)


def _unbounded(model: LifeModel, target: Target, params: Params) -> Numeric:
    return target.unbounded(model, params)
