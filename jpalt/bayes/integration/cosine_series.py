"""The distribution of a quantity over weighted nodes, as a cosine series.

Summing the weights below a value would give a staircase. But with the values mapped onto angles from 0 to pi, each
cosine coefficient of their density is the mean of a smooth function, which a trapezoid rule gets almost exactly
up to the frequency that its spacing can show. The series is cut where its coefficients are least, and their size
there is its error. These are Boyd's rational Chebyshev functions, after an inverse sinh for long tails.
"""

from __future__ import annotations

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from jpalt.backend import batched
from jpalt.base.arrays import Array
from jpalt.base.numerics import namespace
from jpalt.bayes.integration.nodes import Nodes
from jpalt.bayes.integration.rule import EVEN_WIDTH

# As `ArrayT`, with which mypy cannot check the methods of a named tuple.
Kind = TypeVar("Kind", bound=np.ndarray | Array)

GROUP = 16
_WINDOW = 6
_LENGTH = 4.5  # in standard deviations: half of the angles lie within it
_FAR = 12.0


class AngleMap(NamedTuple, Generic[Kind]):
    """angle = atan2(length, middle - asinh((value - centre) / width))."""

    centre: Kind
    width: Kind | float
    middle: Kind | float
    length: Kind | float

    def value(self, angle: Kind) -> Kind:
        xp = namespace(angle)
        return self.centre + self.width * xp.sinh(xp.clip(self.middle - self.length / xp.tan(angle), -300.0, 300.0))

    def angle(self, value: np.ndarray) -> np.ndarray:
        return np.arctan2(self.length, self.middle - np.arcsinh((value - self.centre) / self.width))

    @property
    def spread(self) -> np.ndarray:
        """About the standard deviation."""
        return np.asarray(self.width * np.cosh(self.middle) * self.length / _LENGTH)


class Series(NamedTuple, Generic[Kind]):
    """The cosine coefficients of the density of an angle.

    Attributes:
        map: Between the quantity and the angle.
        coefficients: Zero from the cut on. The first is the mass of the finite values.
        below: The mass at minus infinity.
        cut: The number of coefficients that are kept.
        error: Of the distribution function.
    """

    map: AngleMap[Kind]
    coefficients: Kind
    below: Kind
    cut: Kind
    error: Kind

    def below_angle(self, angle: Kind) -> Kind:
        """The distribution function, by Clenshaw's recurrence. The coefficients are on the first axis."""
        xp = namespace(angle)
        count = int(self.cut.max()) if xp is np else len(self.coefficients)
        twice, last, before = 2 * xp.cos(angle), 0.0, 0.0
        for k in range(count - 1, 0, -1):
            last, before = twice * last - before + self.coefficients[k] * (2 / k), last
        return self.below + (self.coefficients[0] * angle + last * xp.sin(angle)) / np.pi


def series_of(
    nodes: Nodes, values: np.ndarray, centre: np.ndarray, spread: np.ndarray, count: int
) -> Series[np.ndarray]:
    """Each sample's series of `count` terms. `centre` and `spread` need only be rough."""

    def by_sample(by_block: ArrayLike) -> np.ndarray:
        return np.add.reduceat(np.asarray(by_block), nodes.starts // values.shape[1], axis=1)

    width = EVEN_WIDTH * spread
    squeezed, weight, sums = batched(squeeze)(values, nodes.weight, centre[nodes.owner], width[nodes.owner])
    below, *moments = by_sample(sums)
    middle, length = _placed(*moments)
    found = by_sample(batched(cosine_sums, count)(squeezed, weight, middle[nodes.owner], length[nodes.owner]).T)
    return truncated(AngleMap(centre, width, middle, length), found, below)


def squeeze(values: Array, weight: Array, centre: Array, width: Array | float) -> tuple[Array, Array, list[Array]]:
    """The inverse sinh of some values, the weights of the finite ones, and the sums that place an `AngleMap`."""
    ratio = (values - centre) / width
    is_finite = jnp.abs(ratio) < 1e150
    size = jnp.where(is_finite, jnp.abs(ratio), 0.0)
    squeezed = jnp.log(size + jnp.sqrt(1 + size * size)) * jnp.where(ratio < 0, -1.0, 1.0)
    finite, near = jnp.where(is_finite, weight, 0.0), jnp.clip(squeezed, -_FAR, _FAR)
    terms = (jnp.where(ratio < 0, weight - finite, 0.0), finite, finite * near, finite * near * near)
    return squeezed, finite, [each.sum() for each in terms]


def _placed(mass: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the length of the map onto angles, from the moments."""
    middle, square = (each / np.maximum(mass, 1e-300) for each in (first, second))
    return middle, _LENGTH * np.sqrt(np.maximum(square - middle**2, 1e-14 * (1 + square)))


def cosine_sums(count: int, squeezed: Array, weight: Array, middle: Array | float, length: Array | float) -> Array:
    """The weighted sums of cos(k angle), by the recurrence of Chebyshev's polynomials, a few at a time."""
    gap = middle - squeezed
    cosine = gap * lax.rsqrt(gap * gap + length * length)

    def add(sums: list[Array], node: tuple[Array, Array, Array]) -> tuple[list[Array], tuple[Array, Array]]:
        twice, *terms = node
        while len(terms) < GROUP + 2:
            terms.append(twice * terms[-1] - terms[-2])
        return [each + term for each, term in zip(sums, terms, strict=False)], (terms[-2], terms[-1])

    def group(first_two: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        sums, next_two = lax.scan(add, [jnp.zeros(())] * GROUP, (2 * cosine, *first_two))
        return next_two, jnp.stack(sums)

    return lax.scan(group, (weight, weight * cosine), length=count // GROUP)[1].ravel()


def truncated(angles: AngleMap[Kind], coefficients: Kind, below: Kind) -> Series[Kind]:
    """The series cut where a few neighbouring coefficients are least. Beyond, they show only the grid."""
    xp, count = namespace(coefficients), len(coefficients)
    squares = coefficients**2
    first, *others = (squares[k : count - _WINDOW + k + 1] for k in range(_WINDOW))
    power = sum(others, first)
    cut = xp.argmin(power, 0) + _WINDOW // 2
    order = np.arange(count).reshape(-1, *[1] * cut.ndim)
    kept = xp.where(order < cut, coefficients, 0.0)
    return Series(angles, kept, below, cut, 2 * xp.sqrt(power.min(0) / _WINDOW) / cut)
