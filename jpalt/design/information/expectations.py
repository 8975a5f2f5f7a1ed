"""The record in which a quadrature gathers the expected information and the expected failures."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array, ArrayT
from jpalt.model.base import LifeModel


class Expectations(NamedTuple):
    """Expected information and expected failures. In an arm's integrals, each entry has an axis of steps.

    Attributes:
        triangle: The lower triangle of the information, row by row.
        failures: By cause.
        lost: The failures at times that float64 cannot hold.
        gap: The error estimate of each diagonal entry, and then of each cause's failures. It is the sum over the even
            nodes less that over the odd ones.
        narrow_panels: How many panels had to close in on a jump or a singularity of the score.
    """

    triangle: list[Array]
    failures: list[Array]
    lost: Array
    gap: list[Array]
    narrow_panels: Array

    @classmethod
    def zero(cls, model: LifeModel) -> Expectations:
        size = len(model.parameters)
        causes = max(len(model.causes), 1)
        zero = jnp.zeros(())
        return cls(
            triangle=[zero] * (size * (size + 1) // 2),
            failures=[zero] * causes,
            lost=zero,
            gap=[zero] * (size + causes),
            narrow_panels=zero,
        )

    @property
    def diagonal(self) -> list[Array]:
        return [self.triangle[i * (i + 3) // 2] for i in range(math.isqrt(2 * len(self.triangle)))]

    @property
    def checked(self) -> list[Array]:
        """The entries that have an error estimate, in the order of `gap`."""
        return [*self.diagonal, *self.failures]

    def times(self, weight: Array) -> Expectations:
        return jax.tree.map(lambda leaf: leaf * weight, self)

    def plus(self, other: Expectations) -> Expectations:
        return jax.tree.map(jnp.add, self, other)


def square(triangle: ArrayT) -> ArrayT:
    """The symmetric matrix, on two leading axes, whose lower triangle is on the leading axis of an array."""
    place = np.zeros([math.isqrt(2 * len(triangle))] * 2, int)
    place[np.tril_indices(len(place))] = np.arange(len(triangle))
    return triangle[np.maximum(place, place.T)]


def places_in_triangle(size: int, chosen: Sequence[int]) -> np.ndarray:
    """For the matrix of some of `size` parameters, where each entry lies in the lower triangle of them all."""
    return square(np.arange(size * (size + 1) // 2))[np.ix_(chosen, chosen)]
