"""The Laplace approximation: of a whole posterior at its mode, and of the inner coordinates given the outer ones."""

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

# A flat top says nothing of the walls beside it, which on a logarithmic scale are about one unit wide.
_WIDEST = 1.25
_LEAST_CURVATURE = 0.02
_RADIUS = 3.0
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
        return [c + sum(r * z for r, z in zip(row, standard, strict=False)) for c, row in zip(*self, strict=True)]


class Mode(NamedTuple, Generic[ArrayT]):
    """Where a search ended, the log density there, and its squared distance from the mode in standard deviations."""

    laplace: Laplace[ArrayT]
    log_density: ArrayT
    decrement: ArrayT

    @property
    def settled(self) -> ArrayT:
        """Whether the search found a mode."""
        return self.decrement < _SETTLED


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
        return Mode(Laplace([], []), value, jnp.zeros(())), log_rate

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
    mode = climb(
        held,
        Laplace(start, identity),
        bijectors,
        widening=1e6,
        near=1e-8,
        evaluations=150,
        size=1 + sample.failures,
    )
    if not layout.conjugate:
        return mode, jnp.zeros(())
    return mode, log_density(layout, sample, mode.laplace.centre)[1]


def climb(
    function: Callable[[list[Array]], Taylor],
    start: Laplace[Array],
    bijectors: Sequence[Bijector],
    widening: float,
    near: float,
    evaluations: int,
    size: Numeric,
) -> Mode[Array]:
    """Newton's method on a log density, with its trust region measured in the standard deviations of `start`.

    Args:
        function: The log density with its derivatives.
        start: A guess at the result.
        bijectors: Of the coordinates.
        widening: How many times wider than in `start` a coordinate without walls may come out.
        near: The squared distance from which one more step, not evaluated, is enough.
        evaluations: The most that may be made.
        size: The scale of the function's rounding errors.
    """
    # Eliminating from the inside out gives each coordinate's precision given the outer ones.
    centre, scales = start.centre[::-1], start.scales[::-1]
    walled = [each.record.is_positive or each.is_bounded for each in reversed(bijectors)]
    count = len(centre)

    def point(standard: Sequence[Array]) -> list[Array]:
        return [c + s * z for c, s, z in zip(centre, scales, standard, strict=True)][::-1]

    def evaluate(standard: list[Array]) -> Taylor:
        at = function(point(standard))
        hessian = [
            [at.entry(count - 1 - i, count - 1 - j) * scales[i] * scales[j] for j in range(i + 1)] for i in range(count)
        ]
        return Taylor(at.value, [g * s for g, s in zip(at.gradient[::-1], scales, strict=True)], hessian)

    first = newton.begin([0.0] * count, radius=_RADIUS)
    search, at = newton.climb(evaluate, lambda same: same, first, size, enough=near / 2, most=evaluations)
    is_kept = search.value == at.value
    decrement = newton.inverse_form(newton.factorise(at, 0.0), at.gradient, at.gradient)
    hessian = [[jnp.where(is_kept, x, -float(i == j)) for j, x in enumerate(row)] for i, row in enumerate(at.hessian)]
    for k in range(count):
        hessian[k][k] -= _LEAST_CURVATURE * scales[k] ** 2 if walled[k] else 0.0
    factors = newton.factorise(Taylor(0.0, [0.0] * count, hessian), 0.0)
    columns = []
    for k, inverse in enumerate(factors.inverse_pivots):
        spread = jnp.minimum(jnp.sqrt(inverse), _WIDEST / scales[k] if walled[k] else widening)
        column = newton.back_substitute(factors, [spread if i == k else 0.0 for i in range(count)])
        columns.append([s * z for s, z in zip(scales, column, strict=True)][::-1])
    root = [[columns[-1 - j][i] for j in range(i + 1)] for i in range(count)]
    ahead = [z + step for z, step in zip(search.position, search.step, strict=True)]
    return Mode(Laplace(point(ahead), root), search.value, jnp.where(is_kept, decrement, jnp.inf))


def starting_point(layout: Layout, sample: Sample) -> list[Array]:
    """The family's starting values with no effect of stress, or just inside a prior's bound that they lie beyond."""
    assert isinstance(sample.rows, Ragged)
    last = sample.last.time

    def terms(row: Observations) -> list[Array]:
        time = jnp.where(row.failed > 0, row.time if row.since is None else (row.since + row.time) / 2, last)
        share = time / last
        on_test = jnp.where(row.units > 0, row.units * row.time / last, 0.0)
        return [on_test, *(row.failed * each for each in (1 / share, jnp.log(share), jnp.log(share) ** 2))]

    # The last time counts as one more failure, so that a sample without any has a start too.
    sums = over_rows(terms, sample.rows)
    life, inverse, log, square = ((a + b) / (sample.failures + 1) for a, b in zip(sums, (1, 1, 0, 0), strict=True))
    sketch = Sketch(last, last * life, last / inverse, last * jnp.exp(log), jnp.sqrt(square - log**2 + 0.1))
    values: dict[str, Numeric] = dict(layout.model.neutral)
    for model, names in layout.model.components:
        own = zip(model.lifetime.parameters, model.lifetime.starting_values(sketch), strict=True)
        values |= {names[name]: value for name, value in own}

    def inside(bijector: Bijector, value: Numeric) -> Array:
        real = bijector.record.to_real(jnp.float64(value)) / (1.0 if bijector.unit is None else bijector.unit)
        real = jnp.where(jnp.abs(real) < jnp.inf, real, 0.0 if bijector.record.unit != "rate" else -jnp.log(last))
        return jnp.clip(real, bijector.low, bijector.high)

    return [inside(sample.bijectors[name], values[name]) for name in layout.free]
