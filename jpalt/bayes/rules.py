"""The rules by which nodes are laid out, and how each judges its own error."""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from jpalt.base.numerics import Array
from jpalt.bayes.posterior_grid import Axis

# Nodes along each axis of the coarsest grid, by the number of axes.
AXIS_NODES = {0: 0, 1: 64, 2: 32, 3: 24, 4: 16}
GAMMA_NODES = 24
_BLUR = 0.85
# The second is just under the highest that a grid can show, where a sine and a cosine are both still seen.
_FREQUENCIES = (0.5 * math.pi, 0.85 * math.pi)
_BATCHES = 20


class Trapezoid(NamedTuple):
    """A product of trapezoid rules on a stretched scale.

    A finer rule is made of shifted copies of the coarsest, `fineness` along each axis, so it compiles nothing new.
    Arrays on it have the axes (samples, copies, *sizes).
    """

    sizes: tuple[int, ...]
    fineness: int

    @property
    def copies(self) -> int:
        return int(self.fineness ** len(self.sizes))

    @property
    def nodes(self) -> int:
        return self.copies * math.prod(self.sizes)

    @property
    def blur(self) -> float:
        """How far to blur a step, in cells of one copy. A finer grid can afford to smooth more of its ripple away."""
        return (_BLUR + 0.08 * math.log2(self.fineness)) / self.fineness

    def places(self, axis: int) -> Array:
        """The number of each node along an axis of the whole grid, as (copies, size)."""
        shifts = np.array(list(itertools.product(range(self.fineness), repeat=len(self.sizes))))[:, axis]
        return shifts[:, None] + self.fineness * np.arange(self.sizes[axis])

    def axis(self, axis: int) -> Axis:
        """Nodes in standard deviations, as (copies, size): even near the middle, then ever further apart."""
        even = 2 * (self.places(axis) + 0.5) / (self.fineness * self.sizes[axis]) - 1
        reach = 1.2 + 0.7 * math.log2(self.fineness)
        angle = 2.4 * even + reach * even**5
        return Axis(2.5 * np.sinh(angle), np.log(np.cosh(angle) * (2.4 + 5 * reach * even**4)))

    def error(self, terms: Array) -> Array:
        """An estimate of the error in each sample's sum of `terms`, which are (samples, nodes), relative to their size.

        The error of a trapezoid rule is the integrand's spectrum at one cycle a cell. For a smooth integrand that
        falls exponentially, so it is less than the square of the spectrum at under half that frequency. A small
        feature that the grid misses shows as a spectrum that has stopped falling, and then counts in full.
        What the outermost nodes hold stands for what lies beyond them.
        """
        error, terms = np.zeros(len(terms)), terms.reshape(len(terms), self.copies, *self.sizes)
        for axis in reversed(range(len(self.sizes))):
            along = np.einsum("scon->scn", terms.reshape(len(terms), self.copies, -1, self.sizes[axis]))
            sums = (along.reshape(len(terms), 1, -1) @ _checks(self, axis))[:, 0]
            shares = sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], 1.0)
            lower, higher = np.hypot(shares[:, 1::2], shares[:, 2::2]).T
            fall = higher / np.maximum(np.maximum(lower, higher), 1e-300)
            error, terms = (
                error + higher * np.maximum(higher, fall**3) + np.abs(shares[:, 0]),
                np.einsum("...n->...", terms),
            )
        return error


class Chains(NamedTuple):
    """Equally weighted draws, chain after chain. Arrays on them have the axes (samples, 1, draws)."""

    nodes: int
    copies: int = 1
    blur: float = 0.0

    def error(self, terms: Array) -> Array:
        """The relative Monte Carlo standard error of each sample's sum of `terms`, from batch means."""
        sums = np.add.reduceat(terms, np.arange(_BATCHES) * self.nodes // _BATCHES, axis=1)
        return sums.std(1, ddof=1) / np.maximum(sums.mean(1), 1e-300) / math.sqrt(_BATCHES)


@functools.cache
def _checks(rule: Trapezoid, axis: int) -> Array:
    """Columns that give, along one axis, the total, the part at its two ends, and Fourier coefficients."""
    places = rule.places(axis).ravel()
    ends = (places < rule.fineness) | (places >= rule.fineness * (rule.sizes[axis] - 1))
    waves = [wave(frequency * places) for frequency in _FREQUENCIES for wave in (np.cos, np.sin)]
    return np.stack([np.ones(len(places)), ends, *waves]).T
