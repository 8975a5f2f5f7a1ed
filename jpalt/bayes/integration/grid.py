"""The nodes of nested trapezoid rules, and the error of a sum over them."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jpalt.bayes.integration.error import Profile, trapezoid_errors
from jpalt.bayes.integration.nodes import BLOCK, TINY, Nodes
from jpalt.bayes.integration.rule import EVEN_WIDTH
from jpalt.model.targets import Parameter, Target

# The multiplier's own axis at first: its nodes, and how far its log density falls. Both grow with each refinement.
_GAMMA_NODES = 32
_GAMMA_DEPTH = 24.0
_GAMMA_GROWTH = 1.5
# On a logarithmic scale, the wall at the end of a flat gamma density is about this wide.
_WIDEST_GAMMA = 1.25


class Axis(NamedTuple):
    """The nodes along one axis of a grid, in blocks.

    Attributes:
        name: The parameter.
        owner: The place among the grid's samples of each block's.
        x: Each node's coordinate.
        place: Its number on its line, counted from the middle.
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
        return cls(name, owner, x, place, starts, parents=parent[starts].astype(np.intp))

    def inherited(self, outer: np.ndarray) -> np.ndarray:
        """At each node, what an array on the axis before holds at its parent."""
        lengths = np.diff(self.starts, append=self.x.size)
        return np.repeat(outer.take(self.parents), lengths).reshape(-1, BLOCK)


@dataclass(frozen=True, eq=False)
class Grid(Nodes):
    """The nodes of nested trapezoid rules.

    Attributes:
        axes: From the outermost to the one that holds the nodes.
        boundary: The share of each node's weight that lies at the end of a line.
        least_error: What no sum over these nodes can show.
        mode: Each coordinate's mode and standard deviation, for each sample.
    """

    axes: tuple[Axis, ...]
    boundary: np.ndarray
    least_error: np.ndarray
    mode: dict[str, tuple[np.ndarray, np.ndarray]]

    @property
    def nbytes(self) -> int:
        along_axes = sum(array.nbytes for axis in self.axes for array in axis[1:])
        # The sums along its lines, which are kept once they are made, take about a fifth as much again.
        return round(1.2 * (super().nbytes + self.boundary.nbytes + along_axes))

    def coordinate(self, name: str) -> np.ndarray:
        if name in self.given:
            return self.given[name]
        own = [axis.name for axis in self.axes].index(name)
        x = self.axes[own].x
        for axis in self.axes[own + 1 :]:
            x = axis.inherited(x)
        return x

    def bulk_of(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        return self.mode[name]

    def errors(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the ends of the lines hold stands for what lies beyond them."""
        total = np.maximum(self.total(terms), TINY)
        by_block = np.einsum("ij,ij->i", terms, self.boundary)
        at_boundary = np.add.reduceat(by_block, self.starts // BLOCK) / total
        profiles = self.weight_profiles if terms is self.weight else self.profiles(terms)
        error = sum(trapezoid_errors(profiles, total), at_boundary + self.least_error)
        return np.where(np.isnan(error), np.inf, error), at_boundary

    def profiles(self, terms: np.ndarray) -> list[Profile]:
        """For each axis, the sums of `terms` at each place along it."""
        count = len(self.index)
        found = []
        for k in reversed(range(len(self.axes))):
            places, cells = self._cells[k]
            sums = np.bincount(cells, terms.ravel(), len(places) * count)
            found.append(Profile(places, sums.reshape(-1, count)))
            if k:
                terms = self._along_lines(k, terms)
        return found[::-1]

    @functools.cached_property
    def weight_profiles(self) -> list[Profile]:
        return self.profiles(self.weight)

    def lighten(self) -> None:
        vars(self).pop("_cells", None)

    def enough_for(self, target: Target) -> Nodes:
        """An outer parameter needs only the sum of each line within it."""
        is_outer = isinstance(target, Parameter) and target.name in [axis.name for axis in self.axes[:-1]]
        return self._outer.enough_for(target) if is_outer else self

    def subset(self, keep: np.ndarray) -> Grid:
        if keep.all():
            return self
        renumbered = np.cumsum(keep) - 1
        axes = []
        # For each sample, how many nodes before its own are dropped: on the axis before, and on this one.
        dropped_before = np.zeros(len(keep), int)
        for axis in self.axes:
            dropped = BLOCK * np.cumsum(np.bincount(axis.owner, minlength=len(keep)) * ~keep)
            blocks = keep[axis.owner]
            runs = blocks[axis.starts // BLOCK]
            sample_of_run = axis.owner[axis.starts[runs] // BLOCK]
            kept = Axis(
                name=axis.name,
                owner=renumbered[axis.owner[blocks]],
                x=axis.x[blocks],
                place=axis.place[blocks],
                starts=axis.starts[runs] - dropped[sample_of_run],
                parents=axis.parents[runs] - dropped_before[sample_of_run],
            )
            axes.append(kept)
            dropped_before = dropped
        blocks = keep[self.owner]
        return replace(
            self,
            index=self.index[keep],
            given={name: x[blocks] for name, x in self.given.items()},
            owner=renumbered[self.owner[blocks]],
            weight=self.weight[blocks],
            axes=tuple(axes),
            boundary=self.boundary[blocks],
            least_error=self.least_error[keep],
            mode=jax.tree.map(lambda array: array[keep], self.mode),
        )

    def expanded(self) -> Nodes:
        if not self.collapsed:
            return self
        name = str(self.samples.layout.conjugate)
        log_gamma, gamma_weight = _gamma_rule(self.samples.gamma_shape(self.index), self.refinement)
        count = log_gamma.shape[1]

        def blocks(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, (*self.weight.shape, count)).reshape(-1, BLOCK)

        place = np.arange(count, dtype=np.int16)
        parents = np.arange(self.weight.size)
        axis = Axis(
            name=name,
            owner=np.repeat(self.owner, count),
            x=blocks(self.given[name][..., None] + log_gamma[self.owner, None]),
            place=blocks(place),
            starts=count * parents,
            parents=parents,
        )
        is_end = (place == 0) | (place == count - 1)
        return replace(
            self,
            given={},
            owner=axis.owner,
            weight=blocks(self.weight[..., None] * gamma_weight[self.owner, None]),
            collapsed=False,
            axes=(*self.axes, axis),
            boundary=blocks(self.boundary[..., None] | is_end),
        )

    def _along_lines(self, axis: int, terms: np.ndarray) -> np.ndarray:
        """The sum along each line of an inner axis, at the node of the axis before through which it runs."""
        inner = self.axes[axis]
        by_run = np.add.reduceat(terms.ravel(), inner.starts)
        return np.bincount(inner.parents, by_run, self.axes[axis - 1].x.size).reshape(-1, BLOCK)

    @functools.cached_property
    def _cells(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each axis its places, and the cell of each node in a table of places by samples."""
        count = len(self.index)
        found = []
        for axis in self.axes:
            first = int(axis.place.min())
            cells = np.multiply(axis.place, count, dtype=np.intp)
            cells += axis.owner[:, None] - first * count
            found.append((np.arange(first, int(axis.place.max()) + 1), cells.ravel()))
        return found

    @functools.cached_property
    def _outer(self) -> Grid:
        """The grid with its innermost axis summed out."""
        axes = self.axes[:-1]
        weight = self._along_lines(len(axes), self.weight)
        at_boundary = self._along_lines(len(axes), self.weight * self.boundary)
        return replace(
            self,
            given={},
            owner=axes[-1].owner,
            weight=weight,
            collapsed=False,
            axes=axes,
            boundary=at_boundary / np.maximum(weight, TINY),
            least_error=self.error,
        )


def gamma_nodes(refinement: int) -> int:
    """The number of nodes on the multiplier's own axis."""
    return round(_GAMMA_NODES * _GAMMA_GROWTH**refinement)


def _gamma_rule(shapes: np.ndarray, refinement: int) -> tuple[np.ndarray, np.ndarray]:
    """A trapezoid rule under a sinh map for the logarithm of a Gamma(shape, 1) variable: its nodes and weights."""
    shape = shapes[:, None]
    depth = _GAMMA_DEPTH * _GAMMA_GROWTH**refinement
    width = EVEN_WIDTH * np.minimum(shape**-0.5, _WIDEST_GAMMA)
    # The log density has fallen by at least `depth` at this distance below the mode, and at its log1p above.
    tail = depth / shape + np.sqrt(2 * depth / shape)
    low = -np.arcsinh(tail / width)
    high = np.arcsinh(np.log1p(tail) / width)
    angle = low + (high - low) * np.linspace(0, 1, gamma_nodes(refinement))
    offset = width * np.sinh(angle)
    weight = np.cosh(angle) * np.exp(shape * (offset - np.expm1(offset)))
    return np.log(shape) + offset, weight / weight.sum(1, keepdims=True)
