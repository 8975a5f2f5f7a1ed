"""Newton's method with a trust region, for one small maximisation. Vectors and matrices are lists of scalars."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array, Numeric
from jpalt.likelihood.derivatives import Taylor

# How a search ends. FLAT is a stationary point without curvature: the far end of a ridge, or a plateau.
RUNNING, PEAK, FLAT, STALLED = 0.0, 1.0, 2.0, 3.0

MOST_EVALUATIONS = 150
FIRST_RADIUS = 1.5
_LEAST_RADIUS = 1e-10
# Twice the gain that the quadratic model promises; its root is the distance to the peak in standard errors.
_DECREMENT = 1e-9
_STEP = 1e-6
# Less curvature than this, in itself or relative to its diagonal entry, cannot be told from none.
_FLAT, _RELATIVELY_FLAT = 1e-7, 1e-8
_ROUNDING = 1e-11
# Along a bent ridge the quadratic model promises only a part of the gain. So a search gives way to a rival only if
# its decrement is this share of what it lacks, or as small as the second number.
_HOPELESS, _LEVEL = 0.01, 1e-3


class Search(NamedTuple):
    """The best point so far, and the step to try from it. Once a peak is found, `step` is the last correction."""

    position: list[Array]
    value: Array
    step: list[Array]
    radius: Array
    evaluations: Array
    outcome: Array


class Factors(NamedTuple):
    """Minus a Hessian as L D L', with D raised wherever a step would otherwise go uphill or too far."""

    lower: list[list[Array]]
    inverse_pivots: list[Array]
    pivots: list[Array]  # D before it was raised
    gradient: list[Array]  # after forward substitution


def begin(position: Sequence[Numeric], step: Sequence[Numeric] | None = None, radius: Numeric = FIRST_RADIUS) -> Search:
    """A search that will first try `position + step`, and shorter steps if the objective has no value there."""
    search = Search._make((list(position), -math.inf, list(step or [0.0] * len(position)), radius, 0.0, RUNNING))
    return jax.tree.map(lambda each: jnp.asarray(each, float), search)  # type: ignore[no-any-return]


def largest(values: Iterable[Numeric]) -> Array | float:
    sizes: list[Array] = [jnp.abs(each) for each in values]
    return functools.reduce(jnp.maximum, sizes) if sizes else 0.0


@jax.jit
def factorise(at: Taylor, reach: Numeric | None = None) -> Factors:
    """Eliminate one coordinate after another. With `reach`, none of them moves further than 1 / reach."""
    rest, gradient = [[-entry for entry in row] for row in at.hessian], list(at.gradient)
    lower: list[list[Array]] = [[] for _ in rest]
    pivots, inverses = list[Array](), list[Array]()
    for j in range(len(rest)):
        pivots.append(rest[j][j])
        floor = 1e-4 * _FLAT + 1e-4 * _RELATIVELY_FLAT * jnp.abs(at.hessian[j][j])
        raised = pivots[j] if reach is None else jnp.asarray(largest([pivots[j], gradient[j] * reach, floor]))
        inverses.append(1 / raised)
        for i in range(j + 1, len(rest)):
            lower[i].append(rest[i][j] * inverses[j])
            gradient[i] = gradient[i] - lower[i][j] * gradient[j]
            for k in range(j + 1, i + 1):
                rest[i][k] = rest[i][k] - lower[i][j] * rest[k][j]
    return Factors(lower, inverses, pivots, gradient)


def back_substitute(factors: Factors, values: Sequence[Array | float]) -> list[Array]:
    """Solve L' x = values."""
    solved: list[Any] = list(values)
    for j in reversed(range(len(solved))):
        for i in range(j + 1, len(solved)):
            solved[j] = solved[j] - factors.lower[i][j] * solved[i]
    return solved


def solve(factors: Factors) -> list[Array]:
    """Newton's step: the inverse of minus the Hessian, times the gradient."""
    return back_substitute(factors, [g * d for g, d in zip(factors.gradient, factors.inverse_pivots, strict=True)])


@jax.jit
def inverse_form(factors: Factors, left: Sequence[Numeric], right: Sequence[Numeric]) -> Numeric:
    """left' C right, where C is the inverse of minus the Hessian."""

    def forward(values: Sequence[Numeric]) -> list[Numeric]:
        solved: list[Numeric] = []
        for value, row in zip(values, factors.lower, strict=True):
            solved.append(value - sum(entry * earlier for entry, earlier in zip(row, solved, strict=True)))
        return solved

    return sum(a * b * d for a, b, d in zip(forward(left), forward(right), factors.inverse_pivots, strict=True))


# Compiled apart, so that every kernel with this many coordinates shares one trace.
@jax.jit
def update(
    search: Search,
    at: Taylor,
    size: Numeric,
    enough: Numeric = 0.0,
    most: Numeric | None = None,
    rival: Numeric | None = None,
) -> Search:
    """Accept or refuse the point just evaluated, and choose the next.

    Args:
        size: The objective's scale.
        enough: A rough search ends as at a peak once it is promised less than this gain.
        most: How many evaluations it may make.
        rival: A value that it has to beat. It stalls once it has levelled off below that.
    """
    factors = factorise(at, 1 / search.radius)
    scaled = [g * inverse for g, inverse in zip(factors.gradient, factors.inverse_pivots, strict=True)]
    newton = back_substitute(factors, scaled)
    decrement = sum(g * s for g, s in zip(factors.gradient, scaled, strict=True))
    length = largest(newton)

    curved = trusted = jnp.bool_(True)
    for j, pivot in enumerate(factors.pivots):
        diagonal = jnp.abs(at.hessian[j][j])
        curved &= pivot > _FLAT + _RELATIVELY_FLAT * diagonal
        # Beside a curved plateau the curvature is only as large as the distance left, so close in first.
        trusted &= decrement * diagonal * diagonal < 1e-4 * size * pivot * pivot
    # A ridge has a vanishing gradient too, but its steps stay long and its curvature vanishes.
    ending = jnp.where(curved, jnp.where(trusted & (length < _STEP), PEAK, RUNNING), FLAT)
    # A step that is short only because the radius has shrunk says nothing of the gradient.
    unforced = largest(scaled) < jnp.where(search.radius < 0.1, search.radius / 2, jnp.inf)
    ending = jnp.where(unforced & (decrement < _DECREMENT), ending, RUNNING)
    if rival is not None:
        lacking = rival - at.value
        is_level = decrement < jnp.clip(_HOPELESS * lacking, _LEVEL, _HOPELESS)
        # Near a peak half the decrement is left to gain, so a search for the rival itself goes on.
        ending = jnp.where(curved & unforced & is_level & (0.6 * decrement < lacking), STALLED, ending)
    ending = jnp.where(unforced & (decrement < 2 * enough), PEAK, ending)

    finite = jnp.abs(at.value + decrement + length + sum(factors.pivots)) < jnp.inf
    accepted = finite & (at.value >= search.value - _ROUNDING * size)
    tried = largest(search.step)
    radius = jnp.where(accepted, jnp.maximum(search.radius, 2 * tried), 0.3 * tried)
    shrink = search.radius / jnp.maximum(length, search.radius)
    evaluations, outcome = search.evaluations + 1, jnp.where(accepted, ending, RUNNING)
    spent = evaluations >= (MOST_EVALUATIONS if most is None else most)
    return Search(
        [jnp.where(accepted, x + s, x) for x, s in zip(search.position, search.step, strict=True)],
        jnp.where(accepted, at.value, search.value),
        [jnp.where(accepted, new * shrink, old * 0.3) for new, old in zip(newton, search.step, strict=True)],
        radius,
        evaluations,
        jnp.where((outcome == RUNNING) & ((radius < _LEAST_RADIUS) | spent), STALLED, outcome),
    )


def climb(
    evaluate: Callable[[list[Array]], Any],
    objective: Callable[[Any], Taylor],
    search: Search,
    size: Numeric,
    **limits: Numeric | None,
) -> tuple[Search, Any]:
    """Step until the search ends. Returns it and the last of `evaluate`, which at a peak was made at that peak.

    `size` and `limits` are those of `update`.
    """

    def step(carry: tuple[Search, Any]) -> tuple[Search, Any]:
        evaluated = evaluate([x + s for x, s in zip(carry[0].position, carry[0].step, strict=True)])
        return update(carry[0], objective(evaluated), size, **limits), evaluated

    # Compiled apart so that the trace made for its shapes is reused in the loop.
    evaluate = jax.jit(evaluate)
    unknown = jax.tree.map(lambda each: jnp.zeros(each.shape), jax.eval_shape(evaluate, search.position))
    return lax.while_loop(lambda carry: carry[0].outcome == RUNNING, step, (search, unknown))
