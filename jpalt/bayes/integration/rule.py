"""Nested trapezoid rules that follow a posterior's ridge, and end where its mass does.

Through each node of the outer axes runs a line along the next, centred and scaled by Laplace's approximation there.
A line is walked outwards in both directions until its weight has fallen below a floor. So nodes go where the mass
is, and the spacing is a number that can change without compiling anything.

The places on a line are walked in the order 0, 1, 2, ... and then -1, -2, ...
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.arrays import Array, ArrayT, NumericT
from jpalt.bayes.density import (
    Layout,
    RowSums,
    Sample,
    log_density,
    log_density_from,
    log_density_taylor,
    or_impossible,
    row_sums,
)
from jpalt.bayes.density.laplace import Laplace, Mode, Patience, climb
from jpalt.likelihood.derivatives import Taylor, taylor

# Nodes are evenly spaced for about this many standard deviations, and then ever further apart, under a sinh map.
EVEN_WIDTH = 4.0
_WIDEST_ANGLE = 30.0
# The floor is lowered by up to this much where a positive parameter is large, because its variance comes from there.
_MOST_ALLOWANCE = 14.0
# It is lowered by this much on the outermost axis, which is cheap to explore. A plateau may lie beyond a valley.
_SCOUTING = 12.0
# A line's neighbour gives a good guess at its centre, which need not be exact.
_FOR_A_LINE = Patience(widening=4.0, near=0.5, evaluations=40)


class FirstGrid(NamedTuple):
    """The spacing along each axis, the depth, and about how many nodes they give."""

    steps: tuple[float, ...]
    depth: float
    nodes: float


# By the number of axes. The outermost axis has the most skewed density, and so the finest spacing.
FIRST_GRIDS = {
    0: FirstGrid(steps=(), depth=0.0, nodes=64),
    1: FirstGrid(steps=(0.25,), depth=24.0, nodes=128),
    2: FirstGrid(steps=(0.5, 0.64), depth=14.0, nodes=400),
    3: FirstGrid(steps=(0.6, 0.78, 0.78), depth=12.0, nodes=1800),
    4: FirstGrid(steps=(0.65, 0.85, 0.85, 0.85), depth=11.0, nodes=12000),
}


class Rule(NamedTuple, Generic[ArrayT]):
    """How one sample's grid is laid out.

    Attributes:
        steps: The spacing along each axis, in standard deviations.
        depth: How far the log weight falls from the mode to the floor.
        mode: Where the grid starts.
        reach: The least and the greatest coordinate along each axis.
    """

    steps: Sequence[ArrayT | float]
    depth: ArrayT | float
    mode: Mode[ArrayT]
    reach: list[tuple[ArrayT, ArrayT]]


class Line(NamedTuple, Generic[ArrayT]):
    """What a line needs of the node that it runs through.

    Attributes:
        outer: The coordinates that are fixed along it.
        volume: The product of the outer axes' spacings there.
        laplace: That of the other coordinates.
        sums: The pass over the rows that serves the whole line, if its parameter is proportional.
    """

    outer: list[ArrayT]
    volume: ArrayT | float
    laplace: Laplace[ArrayT]
    sums: RowSums | None


class Node(NamedTuple, Generic[ArrayT]):
    """A node of one axis.

    Attributes:
        line: The number of its line.
        place: Its place on that line.
        is_end: Whether it is the last in its direction.
        x: Its coordinate.
        weight: On the innermost axis, its weight,
        log_rate: and the log rate of a conjugate multiplier.
        through: On an outer axis, the line that runs through it.
    """

    line: ArrayT
    place: ArrayT
    is_end: ArrayT
    x: ArrayT
    weight: ArrayT | None = None
    log_rate: ArrayT | None = None
    through: Line[ArrayT] | None = None


class Neighbour(NamedTuple, Generic[NumericT]):
    """The last node of an outer axis: its coordinate, the layout of the line through it, and its centres' slopes."""

    x: NumericT
    inner: Laplace[NumericT]
    slopes: list[NumericT]


class Cursor(NamedTuple, Generic[NumericT]):
    """Where a walk has got to, so that it can be taken up again: the next node, and the weight of the last."""

    line: NumericT
    place: NumericT
    weight: NumericT
    neighbour: Neighbour[NumericT]


def first_cursor(layout: Layout, axis: int) -> Cursor[float]:
    """The cursor of a walk that has not begun."""
    count = len(layout.free) - axis - 1
    blank = Laplace([0.0] * count, [[0.0] * (k + 1) for k in range(count)])
    return Cursor(line=0, place=0, weight=0.0, neighbour=Neighbour(x=0.0, inner=blank, slopes=[0.0] * count))


def walk(
    layout: Layout,
    axis: int,
    length: int,
    sample: Sample,
    rule: Rule[Array],
    lines: Line[Array] | None,
    count: Array,
    cursor: Cursor[Array] | Cursor[float],
) -> tuple[Cursor[Array], Node[Array]]:
    """The next `length` nodes on `count` lines along one axis. Those left over have the line `count` and no weight.

    Each turn makes one node, whichever line it is on, so a sample with short lines does not wait for others. The
    outermost axis has one line, and is given no `lines`.
    """
    only_line = _outermost_line(layout, sample, rule.mode) if lines is None else None

    # Compiled apart, so that the trace which is made for its shapes is used again in the loop.
    @jax.jit
    def advance(cursor: Cursor[Array]) -> tuple[Cursor[Array], Node[Array]]:
        line = only_line or jax.tree.map(lambda each: each[jnp.minimum(cursor.line, count - 1)], lines)
        return _advance(layout, axis, sample, rule, line, cursor)

    cursor = jax.tree.map(lambda each: jnp.asarray(each, jnp.result_type(each)), cursor)
    blank = jax.tree.map(lambda each: jnp.zeros((), each.dtype), jax.eval_shape(advance, cursor)[1])

    def stay(cursor: Cursor[Array]) -> tuple[Cursor[Array], Node[Array]]:
        return cursor, blank._replace(line=cursor.line)

    def turn(cursor: Cursor[Array], _: None) -> Any:
        cursor, node = lax.cond(cursor.line < count, advance, stay, cursor)
        return cursor, node._replace(line=node.line.astype(np.int32), place=node.place.astype(np.int16))

    return lax.scan(turn, cursor, length=length)


def _outermost_line(layout: Layout, sample: Sample, mode: Mode[Array]) -> Line[Array]:
    is_proportional = layout.proportional and len(layout.free) == 1
    sums = row_sums(layout, sample, mode.laplace.centre) if is_proportional else None
    return Line(outer=[], volume=1 / math.prod(mode.laplace.scales), laplace=mode.laplace, sums=sums)


def _advance(
    layout: Layout, axis: int, sample: Sample, rule: Rule[Array], line: Line[Array], cursor: Cursor[Array]
) -> tuple[Cursor[Array], Node[Array]]:
    """The node at the cursor, and the cursor after it."""
    x, volume = _place(rule, axis, line, cursor.place)
    point = [*line.outer, x]
    node = Node(cursor.line, cursor.place, is_end=jnp.bool_(False), x=x)
    neighbour = cursor.neighbour
    if axis + 1 < len(layout.free):
        value, neighbour, sums = _centred(layout, sample, line, cursor, point)
        inner = neighbour.inner
        # Laplace's approximation to the weight of the whole line through the node.
        weight = volume * math.prod(inner.scales) * jnp.exp(or_impossible(value - rule.mode.log_density))
        node = node._replace(through=Line(point, volume, inner, sums))
        point = point + inner.centre
    else:
        if line.sums is None:
            value, log_rate = log_density(layout, sample, point)
        else:
            value = log_density_from(layout, sample, line.sums, point)
        weight = volume * jnp.exp(or_impossible(value - rule.mode.log_density))
        node = node._replace(weight=weight, log_rate=jnp.where(weight > 0, log_rate, 0.0) if layout.conjugate else None)

    # The node before -1 is the far end of the other side, so its weight shows no trend.
    is_rising = (weight > cursor.weight) & (cursor.place != -1)
    goes_on = (cursor.place == 0) | (weight > _floor(layout, axis, sample, rule, point)) | is_rising
    is_upward = cursor.place >= 0
    following = Cursor(
        line=cursor.line + (~goes_on & ~is_upward),
        place=jnp.where(goes_on, cursor.place + jnp.where(is_upward, 1, -1), jnp.where(is_upward, -1, 0)),
        weight=weight,
        neighbour=neighbour,
    )
    return following, node._replace(is_end=~goes_on)


def _place(rule: Rule[Array], axis: int, line: Line[Array], place: Array) -> tuple[Array, Array]:
    """The coordinate of a place on a line, and the volume of its cell, which is zero beyond the axis's reach."""
    angle = place * rule.steps[axis] / EVEN_WIDTH
    scale = line.laplace.scales[0]
    growth = jnp.exp(angle)
    shrinkage = 1 / growth
    x = line.laplace.centre[0] + scale * (EVEN_WIDTH / 2) * (growth - shrinkage)
    low, high = rule.reach[axis]
    is_inside = (x > low) & (x < high) & (jnp.abs(angle) < _WIDEST_ANGLE)
    return x, jnp.where(is_inside, line.volume * scale * (growth + shrinkage) / 2, 0.0)


def _floor(layout: Layout, axis: int, sample: Sample, rule: Rule[Array], point: list[Array]) -> Array:
    """The weight below which a line ends."""
    allowance: Array | float = 0.0
    for name, x, centre in zip(layout.free, point, rule.mode.laplace.centre, strict=True):
        bijector = sample.bijectors[name]
        if bijector.record.is_positive:
            log_value = x if bijector.high is None else jnp.minimum(x, bijector.high)
            allowance = jnp.maximum(allowance, 2 * (log_value - centre))
    depth = rule.depth + jnp.minimum(allowance, _MOST_ALLOWANCE) + (0.0 if axis else _SCOUTING)
    return jnp.exp(-depth)


def _centred(
    layout: Layout, sample: Sample, line: Line[Array], cursor: Cursor[Array], outer: list[Array]
) -> tuple[Array, Neighbour[Array], RowSums | None]:
    """The log density at the centre of the line through a node, and that line, found from its neighbour's."""
    root = line.laplace.root
    middle: Neighbour[Any] = Neighbour(
        line.laplace.centre[0], line.laplace.inner(), slopes=[row[0] / root[0][0] for row in root[1:]]
    )
    is_beside_middle = (cursor.place == 0) | (cursor.place == -1)
    last = jax.tree.map(lambda a, b: jnp.where(is_beside_middle, a, b), middle, cursor.neighbour)
    gap = outer[-1] - last.x
    centre = [old + slope * gap for old, slope in zip(last.inner.centre, last.slopes, strict=True)]
    sums = None
    if layout.proportional and len(centre) == 1:
        sums = row_sums(layout, sample, outer + centre)

    def given_outer(inner: list[Array]) -> Taylor:
        if sums is None:
            return log_density_taylor(layout, sample, outer, inner)
        return taylor(lambda x: log_density_from(layout, sample, sums, outer + x), inner)

    bijectors = [sample.bijectors[name] for name in layout.free[len(outer) :]]
    found = climb(given_outer, Laplace(centre, last.inner.root), bijectors, _FOR_A_LINE, size=1 + sample.failures)
    slopes = [
        jnp.where(cursor.place == 0, slope, (new - old) / gap)
        for slope, new, old in zip(last.slopes, found.laplace.centre, last.inner.centre, strict=True)
    ]
    return found.log_density, Neighbour(outer[-1], found.laplace, slopes), sums
