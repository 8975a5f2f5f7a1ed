"""Laplace's approximation: of a whole posterior at its mode, and of the inner coordinates given the outer ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

import jax.numpy as jnp

from jpalt.backend import Ragged, over_rows
from jpalt.base.arrays import Array, ArrayT, Numeric, NumericT
from jpalt.base.numerics import namespace
from jpalt.bayes.density.coordinates import Bijector
from jpalt.bayes.density.density import Layout, Sample, log_density, log_density_taylor
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import Taylor
from jpalt.model.lifetime.starting_values import Sketch
from jpalt.model.observations import Observations

# A flat top says nothing of the walls beside it, which on a logarithmic scale are about one unit wide. So a coordinate
# that has walls gets at least this curvature, and at most this standard deviation given the outer ones.
_LEAST_CURVATURE = 0.02
_WIDEST = 1.25
# The first trust radius, in standard deviations.
_RADIUS = 3.0
# A search has found a mode if its squared distance from it, in standard deviations, is below this.
_SETTLED = 0.01


class Laplace(NamedTuple, Generic[NumericT]):
    """centre + root z for a standard normal z. `root[i][j]` is there for j <= i, with the outer coordinates first."""

    centre: list[NumericT]
    root: Sequence[Sequence[NumericT | float]]

    @property
    def scales(self) -> list[NumericT | float]:
        """The standard deviation of each coordinate given the outer ones."""
        return [row[-1] for row in self.root]

    @property
    def spreads(self) -> list[NumericT | Array]:
        """The standard deviation of each coordinate."""
        return [sum(each**2 for each in row) ** 0.5 for row in self.root]

    @property
    def log_volume(self) -> Numeric:
        """The logarithm of the determinant of `root`."""
        return sum(namespace(scale).log(scale) for scale in self.scales)

    def inner(self) -> Laplace[NumericT]:
        """That of the other coordinates, with the outermost at its centre."""
        return Laplace(self.centre[1:], [row[1:] for row in self.root[1:]])

    def at(self: Laplace[Array], standard: Sequence[Array]) -> list[Array]:
        """The point for some values of z."""
        point = []
        for centre, row in zip(self.centre, self.root, strict=True):
            point.append(centre + sum(entry * z for entry, z in zip(row, standard, strict=False)))
        return point


class Mode(NamedTuple, Generic[ArrayT]):
    """Where a search ended, the log density there, and its squared distance from the mode in standard deviations."""

    laplace: Laplace[ArrayT]
    log_density: ArrayT
    decrement: ArrayT

    @property
    def settled(self) -> ArrayT:
        """Whether the search found a mode."""
        return self.decrement < _SETTLED


class Patience(NamedTuple):
    """How hard a search for a mode tries.

    Attributes:
        widening: How many times wider than at the start a coordinate without walls may come out.
        near: The squared distance from which one more step, not evaluated, is enough.
        evaluations: The most that may be made.
    """

    widening: float
    near: float
    evaluations: int


_FOR_THE_MODE = Patience(widening=1e6, near=1e-8, evaluations=150)


def find_mode(
    layout: Layout, sample: Sample, start: list[Array], stiffness: Sequence[Numeric]
) -> tuple[Mode[Array], Array]:
    """A local mode of a posterior, and the log rate of any conjugate multiplier there.

    Args:
        layout: What is static in the posterior.
        sample: The data and the priors.
        start: The point from which the search begins.
        stiffness: For each coordinate, the precision of a normal factor that holds it near its start. It is 0 for a
            plain mode. A large one gives the mode of the other coordinates given that one.
    """
    if not layout.free:
        value, log_rate = log_density(layout, sample, [])
        return Mode(Laplace([], []), value, decrement=jnp.zeros(())), log_rate

    def held(point: list[Array]) -> Taylor:
        value, gradient, hessian = log_density_taylor(layout, sample, [], point)
        for k, precision in enumerate(stiffness):
            moved = point[k] - start[k]
            value -= precision * moved**2 / 2
            gradient[k] -= precision * moved
            hessian[k][k] -= precision
        return Taylor(value, gradient, hessian)

    identity = [[0.0] * k + [1.0] for k in range(len(start))]
    bijectors = [sample.bijectors[name] for name in layout.free]
    mode = climb(held, Laplace(start, identity), bijectors, _FOR_THE_MODE, size=1 + sample.failures)
    if not layout.conjugate:
        return mode, jnp.zeros(())
    return mode, log_density(layout, sample, mode.laplace.centre)[1]


def climb(
    function: Callable[[list[Array]], Taylor],
    start: Laplace[Array],
    bijectors: Sequence[Bijector],
    patience: Patience,
    size: Numeric,
) -> Mode[Array]:
    """Newton's method on a log density, with its trust region measured in the standard deviations of `start`.

    Args:
        function: The log density with its derivatives.
        start: A guess at the result.
        bijectors: Of the coordinates.
        patience: When to stop.
        size: The scale of the function's rounding errors.
    """
    # The search holds the coordinates in reverse, because eliminating them from the inside out gives each one's
    # precision given the outer ones.
    centre = start.centre[::-1]
    scales = start.scales[::-1]
    count = len(centre)

    def point_at(standard: Sequence[Array]) -> list[Array]:
        return [middle + scale * z for middle, scale, z in zip(centre, scales, standard, strict=True)][::-1]

    def evaluate(standard: Array) -> Taylor:
        at = function(point_at(list(standard)))
        last = count - 1
        gradient = [at.gradient[last - i] * scales[i] for i in range(count)]
        hessian = [[at.entry(last - i, last - j) * scales[i] * scales[j] for j in range(i + 1)] for i in range(count)]
        return Taylor(at.value, gradient, hessian)

    first = newton.begin([0.0] * count, radius=_RADIUS)
    search, at = newton.climb(
        evaluate, lambda same: same, first, size, enough=patience.near / 2, most=patience.evaluations
    )
    # If the last point was refused, its derivatives say nothing, and the guess's own scales stand in.
    is_kept = search.value == at.value
    hessian = [[jnp.where(is_kept, x, -float(i == j)) for j, x in enumerate(row)] for i, row in enumerate(at.hessian)]
    has_walls = [each.record.is_positive or each.is_bounded for each in reversed(bijectors)]
    root = _root(hessian, scales, has_walls, patience.widening)
    decrement = newton.inverse_form(newton.factorise(at, 0.0), at.gradient, at.gradient)
    return Mode(
        laplace=Laplace(point_at(list(search.position + search.step)), root),
        log_density=search.value,
        decrement=jnp.where(is_kept, decrement, jnp.inf),
    )


def _root(
    hessian: list[list[Array]], scales: Sequence[Numeric], has_walls: Sequence[bool], widening: float
) -> list[list[Array]]:
    """The root of a `Laplace`, from the Hessian of the reversed coordinates in units of `scales`."""
    count = len(scales)
    for k in range(count):
        if has_walls[k]:
            hessian[k][k] -= _LEAST_CURVATURE * scales[k] ** 2
    factors = newton.factorise(Taylor(0.0, [0.0] * count, hessian), 0.0)
    columns = []
    for k, variance in enumerate(factors.inverse_pivots):
        spread = jnp.minimum(jnp.sqrt(variance), _WIDEST / scales[k] if has_walls[k] else widening)
        column = newton.back_substitute(factors, [spread if i == k else 0.0 for i in range(count)])
        columns.append([scale * z for scale, z in zip(scales, column, strict=True)][::-1])
    columns.reverse()
    return [[columns[j][i] for j in range(i + 1)] for i in range(count)]


def starting_point(layout: Layout, sample: Sample) -> list[Array]:
    """The family's starting values with no effect of stress, or just inside a prior's bound that they lie beyond."""
    sketch = _sketch(sample)
    values: dict[str, Numeric] = {name: record.neutral for name, record in layout.model.records.items()}
    for part, names in layout.model.components:
        for own_name, value in zip(part.lifetime.parameters, part.lifetime.starting_values(sketch), strict=True):
            values[names[own_name]] = value

    point = []
    for name in layout.free:
        bijector = sample.bijectors[name]
        x = bijector.unclipped(jnp.float64(values[name]))
        # A prior can make a parameter positive whose starting value is not.
        natural = -jnp.log(sample.last.time) if bijector.record.unit == "rate" else 0.0
        point.append(jnp.clip(jnp.where(jnp.abs(x) < jnp.inf, x, natural), bijector.low, bijector.high))
    return point


def _sketch(sample: Sample) -> Sketch:
    """The few statistics from which a family takes its starting values."""
    assert isinstance(sample.rows, Ragged)
    last = sample.last.time

    def terms(row: Observations) -> list[Array]:
        midpoint = row.time if row.since is None else (row.since + row.time) / 2
        share = jnp.where(row.failed > 0, midpoint, last) / last
        on_test = jnp.where(row.units > 0, row.units * row.time / last, 0.0)
        return [on_test, row.failed * (1 / share), row.failed * jnp.log(share), row.failed * jnp.log(share) ** 2]

    on_test, inverses, logs, squares = over_rows(terms, sample.rows)
    # The last time counts as one more failure, so that a sample without any has a start too.
    failures = sample.failures + 1
    mean_life = last * ((on_test + 1) / failures)
    harmonic_mean = last / ((inverses + 1) / failures)
    mean_log = logs / failures
    spread_of_log = jnp.sqrt(squares / failures - mean_log**2 + 0.1)
    return Sketch(last, mean_life, harmonic_mean, last * jnp.exp(mean_log), spread_of_log)
