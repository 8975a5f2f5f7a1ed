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

from jpalt.backend import batched
from jpalt.base.arrays import Array
from jpalt.base.numerics import namespace
from jpalt.bayes.integration.nodes import BLOCK, TINY, Nodes
from jpalt.bayes.integration.rule import EVEN_WIDTH

# As `ArrayT`, with which mypy cannot check the methods of a named tuple.
Kind = TypeVar("Kind", bound=np.ndarray | Array)

# The coefficients are summed this many at a time, which the registers can hold.
GROUP = 16
# The size of the coefficients is judged over this many neighbours, since any one may be zero by chance.
_WINDOW = 6
# Half of the angles lie within this many standard deviations of the middle.
_LENGTH = 4.5
# A squeezed value beyond this counts as this in placing the angles.
_FAR = 12.0
# A value that is this many widths from the centre counts as infinite.
_INFINITE = 1e150


class AngleMap(NamedTuple, Generic[Kind]):
    """angle = atan2(length, middle - asinh((value - centre) / width))."""

    centre: Kind
    width: Kind | float
    middle: Kind | float
    length: Kind | float

    def value(self, angle: Kind) -> Kind:
        xp = namespace(angle)
        squeezed = self.middle - self.length / xp.tan(angle)
        return self.centre + self.width * xp.sinh(xp.clip(squeezed, -300.0, 300.0))

    def angle(self, value: Kind) -> Kind:
        xp = namespace(value)
        return xp.arctan2(self.length, self.middle - xp.arcsinh((value - self.centre) / self.width))

    @property
    def spread(self) -> np.ndarray:
        """About the standard deviation."""
        return np.asarray(self.width * np.cosh(self.middle) * self.length / _LENGTH)


class Series(NamedTuple, Generic[Kind]):
    """The cosine coefficients of the density of an angle. They are on the first axis, and any samples on the last.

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
        """The distribution function, which is a series of sines, by Clenshaw's recurrence."""
        xp = namespace(angle)
        count = int(self.cut.max()) if xp is np else len(self.coefficients)
        twice_cosine = 2 * xp.cos(angle)
        last = before = 0.0
        for k in range(count - 1, 0, -1):
            following = twice_cosine * last + (self.coefficients[k] * (2 / k) - before)
            before = last
            last = following
        return self.below + (self.coefficients[0] * angle + last * xp.sin(angle)) / np.pi


class Squeezed(NamedTuple):
    """The inverse sinh of some values, and the weights of the finite ones."""

    values: Array
    weight: Array


def series_of(
    nodes: Nodes, values: np.ndarray, centre: np.ndarray, spread: np.ndarray, count: int
) -> Series[np.ndarray]:
    """Each sample's series of `count` terms. `centre` and `spread` need only be rough."""
    first_blocks = nodes.starts // BLOCK
    owner = nodes.owner
    width = EVEN_WIDTH * spread
    squeezed, by_block = batched(_squeeze_and_sum)(values, nodes.weight, centre[owner], width[owner])
    below, mass, first, second = np.add.reduceat(np.asarray(by_block), first_blocks, axis=1)
    middle = first / np.maximum(mass, TINY)
    square = second / np.maximum(mass, TINY)
    length = _LENGTH * np.sqrt(np.maximum(square - middle**2, 1e-14 * (1 + square)))
    by_block = batched(cosine_sums, count)(squeezed, middle[owner], length[owner])
    coefficients = np.add.reduceat(by_block, first_blocks).T
    return truncated(AngleMap(centre, width, middle, length), np.ascontiguousarray(coefficients), below)


def squeeze(values: Array, weight: Array, centre: Array, width: Array | float) -> Squeezed:
    ratio = (values - centre) / width
    is_finite = jnp.abs(ratio) < _INFINITE
    size = jnp.where(is_finite, jnp.abs(ratio), 0.0)
    squeezed = jnp.log(size + jnp.sqrt(1 + size * size)) * jnp.where(ratio < 0, -1.0, 1.0)
    return Squeezed(squeezed, jnp.where(is_finite, weight, 0.0))


def _squeeze_and_sum(values: Array, weight: Array, centre: Array, width: Array) -> tuple[Squeezed, list[Array]]:
    """With the mass at minus infinity, and the three moments that place an `AngleMap`."""
    squeezed = squeeze(values, weight, centre, width)
    finite = squeezed.weight
    near = jnp.clip(squeezed.values, -_FAR, _FAR)
    at_minus_infinity = jnp.where(values < centre, weight - finite, 0.0)
    return squeezed, [each.sum() for each in (at_minus_infinity, finite, finite * near, finite * near * near)]


def cosine_sums(count: int, squeezed: Squeezed, middle: Array | float, length: Array | float) -> Array:
    """The weighted sums of cos(k angle), by the recurrence of Chebyshev's polynomials."""
    gap = middle - squeezed.values
    cosine = gap * lax.rsqrt(gap * gap + length * length)

    def add_node(sums: list[Array], node: tuple[Array, Array, Array]) -> tuple[list[Array], tuple[Array, Array]]:
        """From twice a node's cosine and its first two terms of a group, to the first two of the next group."""
        twice_cosine, *terms = node
        while len(terms) < GROUP + 2:
            terms.append(twice_cosine * terms[-1] - terms[-2])
        sums = [total + term for total, term in zip(sums, terms[:GROUP], strict=True)]
        return sums, (terms[-2], terms[-1])

    def one_group(first_two: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        sums, next_two = lax.scan(add_node, [jnp.zeros(())] * GROUP, (2 * cosine, *first_two))
        return next_two, jnp.stack(sums)

    first_two = squeezed.weight, squeezed.weight * cosine
    return lax.scan(one_group, first_two, length=count // GROUP)[1].ravel()


def truncated(angles: AngleMap[Kind], coefficients: Kind, below: Kind) -> Series[Kind]:
    """The series cut where a few neighbouring coefficients are least. Beyond, they show only the nodes."""
    xp = namespace(coefficients)
    count = len(coefficients)
    squares = coefficients**2
    first, *others = (squares[k : count - _WINDOW + k + 1] for k in range(_WINDOW))
    power = sum(others, first)
    cut = xp.argmin(power, 0) + _WINDOW // 2
    order = np.arange(count).reshape(-1, *[1] * cut.ndim)
    return Series(
        map=angles,
        coefficients=xp.where(order < cut, coefficients, 0.0),
        below=below,
        cut=cut,
        error=2 * xp.sqrt(power.min(0) / _WINDOW) / cut,
    )
