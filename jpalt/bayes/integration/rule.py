"""Nested trapezoid rules that follow a posterior's ridge, and end where its mass does.

Through each node of the outer axes runs a line along the next, centred and scaled by the Laplace approximation there.
A line is walked outwards in both directions until its weight has fallen below a floor. So nodes go where the mass
is, and the spacing is a number that can change without compiling anything.
"""

from __future__ import annotations

import functools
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
from jpalt.bayes.density.laplace import Laplace, Mode, climb
from jpalt.likelihood.derivatives import Taylor, taylor

# Nodes are evenly spaced for about this many standard deviations, and then ever further apart.
EVEN_WIDTH = 4.0
_WIDEST_ANGLE = 30.0
# The floor is lowered by up to this much where a positive parameter is large, because its variance comes from there.
_MOST_ALLOWANCE = 14.0
# The outermost axis is cheap to explore, and a plateau may lie beyond a valley.
_SCOUTING = 12.0
_MOST_EVALUATIONS = 40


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
    """What a line needs of the node that it runs through."""

    outer: list[ArrayT]
    volume: ArrayT | float
    laplace: Laplace[ArrayT]
    sums: RowSums | None


class Node(NamedTuple, Generic[ArrayT]):
    """A node: its line, its place on it, whether it is an end, and either its weight or the line through it."""

    line: ArrayT
    place: ArrayT
    is_end: ArrayT
    x: ArrayT
    weight: ArrayT | None = None
    log_rate: ArrayT | None = None
    through: Line[ArrayT] | None = None


class Cursor(NamedTuple, Generic[NumericT]):
    """Where a walk has got to, so that it can be taken up again. `slopes` are those of the inner centres."""

    line: NumericT
    place: NumericT
    weight: NumericT
    x: NumericT
    inner: Laplace[NumericT]
    slopes: list[NumericT]


def first_cursor(layout: Layout, axis: int) -> Cursor[float]:
    """The cursor of a walk that has not begun."""
    count = len(layout.free) - axis - 1
    return Cursor(0, 0, 0.0, 0.0, Laplace([0.0] * count, [[0.0] * (k + 1) for k in range(count)]), [0.0] * count)


def _first_line(layout: Layout, sample: Sample, mode: Mode[Array]) -> Line[Array]:
    """The outermost axis."""
    only_proportional = layout.proportional and len(layout.free) == 1
    sums = row_sums(layout, sample, mode.laplace.centre) if only_proportional else None
    return Line([], 1 / math.prod(mode.laplace.scales), mode.laplace, sums)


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

    Each turn makes one node, whichever line it is on, so a sample with short lines does not wait for others.
    """
    only = _first_line(layout, sample, rule.mode) if lines is None else None

    def advance(cursor: Cursor[Array]) -> tuple[Cursor[Array], Node[Array]]:
        line = only or jax.tree.map(lambda each: each[jnp.minimum(cursor.line, count - 1)], lines)
        return _advance(layout, axis, sample, rule, line, cursor)

    advance, cursor = jax.jit(advance), jax.tree.map(lambda each: jnp.asarray(each, jnp.result_type(each)), cursor)
    blank = jax.tree.map(lambda each: jnp.zeros((), each.dtype), jax.eval_shape(advance, cursor)[1])

    def turn(cursor: Cursor[Array], _: None) -> Any:
        cursor, node = lax.cond(
            cursor.line < count, advance, lambda same: (same, blank._replace(line=same.line)), cursor
        )
        return cursor, node._replace(line=node.line.astype(np.int32), place=node.place.astype(np.int16))

    return lax.scan(turn, cursor, length=length)


def _advance(
    layout: Layout, axis: int, sample: Sample, rule: Rule[Array], line: Line[Array], cursor: Cursor[Array]
) -> tuple[Cursor[Array], Node[Array]]:
    angle, scale = cursor.place * rule.steps[axis] / EVEN_WIDTH, line.laplace.scales[0]
    growth = jnp.exp(angle)
    shrinkage = 1 / growth
    x = line.laplace.centre[0] + scale * (EVEN_WIDTH / 2) * (growth - shrinkage)
    low, high = rule.reach[axis]
    inside = (x > low) & (x < high) & (jnp.abs(angle) < _WIDEST_ANGLE)
    volume, outer = jnp.where(inside, line.volume * scale * (growth + shrinkage) / 2, 0.0), [*line.outer, x]
    node = functools.partial(Node, cursor.line, cursor.place, x=x)
    if axis + 1 < len(layout.free):
        value, inner, sums, slopes = _centred(layout, sample, line, cursor, outer)
        cursor, point = cursor._replace(x=x, inner=inner, slopes=slopes), outer + inner.centre
        weight = volume * math.prod(inner.scales) * jnp.exp(or_impossible(value - rule.mode.log_density))
        node = functools.partial(node, through=Line(outer, volume, inner, sums))
    else:
        if line.sums is None:
            value, log_rate = log_density(layout, sample, outer)
        else:
            value = log_density_from(layout, sample, line.sums, outer)
        weight, point = volume * jnp.exp(or_impossible(value - rule.mode.log_density)), outer
        node = functools.partial(
            node, weight=weight, log_rate=jnp.where(weight > 0, log_rate, 0.0) if layout.conjugate else None
        )

    allowance: Array | float = 0.0
    for name, here, centre in zip(layout.free, point, rule.mode.laplace.centre, strict=True):
        bijector = sample.bijectors[name]
        if bijector.record.is_positive:
            here = here if bijector.high is None else jnp.minimum(here, bijector.high)
            allowance = jnp.maximum(allowance, 2 * (here - centre))
    depth = rule.depth + jnp.minimum(allowance, _MOST_ALLOWANCE) + (0.0 if axis else _SCOUTING)
    going = (cursor.place == 0) | (weight > jnp.exp(-depth)) | ((weight > cursor.weight) & (cursor.place != -1))
    rising = cursor.place >= 0
    place = jnp.where(going, cursor.place + jnp.where(rising, 1, -1), jnp.where(rising, -1, 0))
    cursor = cursor._replace(line=cursor.line + (~going & ~rising), place=place, weight=weight)
    return cursor, node(is_end=~going)


def _centred(
    layout: Layout, sample: Sample, line: Line[Array], cursor: Cursor[Array], outer: list[Array]
) -> tuple[Array, Laplace[Array], RowSums | None, list[Array]]:
    """The log density at the centre of the line through a node, and its layout, found from its neighbour's line."""
    root = line.laplace.root
    at_middle = (line.laplace.centre[0], line.laplace.inner(), [row[0] / root[0][0] for row in root[1:]])
    beside_middle = (cursor.place == 0) | (cursor.place == -1)
    last_x, last, slopes = jax.tree.map(lambda a, b: jnp.where(beside_middle, a, b), at_middle, tuple(cursor[3:]))
    gap = outer[-1] - last_x
    guess = Laplace([centre + slope * gap for centre, slope in zip(last.centre, slopes, strict=True)], last.root)
    sums = None
    if layout.proportional and len(guess.centre) == 1:
        sums = row_sums(layout, sample, outer + guess.centre)

    def given_outer(inner: list[Array]) -> Taylor:
        if sums is None:
            return log_density_taylor(layout, sample, outer, inner)
        return taylor(lambda x: log_density_from(layout, sample, sums, outer + x), inner)

    bijectors = [sample.bijectors[name] for name in layout.free[len(outer) :]]
    found = climb(given_outer, guess, bijectors, 4.0, 0.5, _MOST_EVALUATIONS, 1 + sample.failures)
    slopes = [
        jnp.where(cursor.place == 0, slope, (new - old) / gap)
        for slope, new, old in zip(slopes, found.laplace.centre, last.centre, strict=True)
    ]
    return found.log_density, found.laplace, sums, slopes
