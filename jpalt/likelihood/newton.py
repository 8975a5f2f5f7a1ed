"""Newton's method with a trust region, for one maximisation in a few coordinates.

Minus the Hessian is factorised as L D L'. Where the function is not concave, or the step would leave the trust region,
the pivots D are raised: a modified Cholesky factorisation. A step that lowers the function is refused and shortened.

The gradient also vanishes on a ridge, where the function rises for ever towards a limit. So a maximum is declared only
where the steps have become short and every pivot shows real curvature.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.arrays import Array, Numeric
from jpalt.likelihood.derivatives import MOST_UNROLLED, Quadratic, Taylor, vector

Tree = TypeVar("Tree")

# How a search ends. They are floats, like the rest of a search's state.
RUNNING = 0.0
PEAK = 1.0  # a local maximum
FLAT = 2.0  # a stationary point without curvature: the far end of a ridge, or a plateau
STALLED = 3.0  # out of evaluations or of trust, or beaten by the incumbent

MOST_EVALUATIONS = 150

# The trust region is a box. Its radius grows to a multiple of an accepted step, or shrinks to a share of a refused one.
FIRST_RADIUS = 1.5
_GROWTH = 2.0
_SHRINKAGE = 0.3
_SMALL_RADIUS = 0.1
_LEAST_RADIUS = 1e-10
# A fall of this share of the function's scale is only rounding, and does not refuse a step.
_ROUNDING = 1e-11

# A search has converged below this Newton decrement and this step. The decrement is twice the rise that the quadratic
# model promises. For a log-likelihood its root is the distance to the maximum in standard errors.
_DECREMENT = 1e-9
_STEP = 1e-6
# Less curvature than this, in itself or relative to its diagonal entry, cannot be told from none.
_FLAT = 1e-7
_RELATIVELY_FLAT = 1e-8
# Pivots are raised to at least this share of that curvature, so that a step is always finite.
_LEAST_PIVOT = 1e-4
# A pivot is believed once the distance left to go could explain only this share of its square.
_PIVOT_DOUBT = 1e-4

# Along a bent ridge the quadratic model promises only a part of the rise. So a search gives way to the incumbent only
# if its decrement is below this share of what it lacks, and below the second number.
_HOPELESS_SHARE = 0.01
_NEVER_LEVEL = 0.01
# Near a maximum half the decrement is left to gain. A little more lets a search for the incumbent itself go on.
_REACHABLE_SHARE = 0.6

# About how far the first step goes from a fold at which the function has a minimum.
_OUT_OF_FOLD = 0.3


class Search(NamedTuple):
    """The best point so far, and the step to try from it. Once a peak is found, `step` is the last correction."""

    position: Array
    value: Array
    step: Array
    radius: Array
    evaluations: Array
    outcome: Array


class Factors(NamedTuple):
    """Minus a Hessian as L D L', with D raised wherever a step would otherwise go downhill or too far."""

    lower: Array  # L, with ones on its diagonal
    inverse_pivots: Array  # of the raised D
    pivots: Array  # D before it was raised
    gradient: Array  # after forward substitution


def begin(position: Iterable[Numeric], step: Iterable[Numeric] | None = None, radius: Numeric = FIRST_RADIUS) -> Search:
    """A search that will first try `position + step`, and shorter steps if the function has no value there."""
    start = vector(position)
    return Search(
        position=start,
        value=jnp.asarray(-math.inf, float),
        step=jnp.zeros_like(start) if step is None else vector(step),
        radius=jnp.asarray(radius, float),
        evaluations=jnp.zeros(()),
        outcome=jnp.asarray(RUNNING, float),
    )


def largest(values: Iterable[Numeric]) -> Array | float:
    """The largest absolute value, or 0 if there is none."""
    entries = vector(values)
    return jnp.max(jnp.abs(entries)) if len(entries) else 0.0


@jax.jit
def choose(condition: Array, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` on every leaf of two trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)  # type: ignore[no-any-return]


def _for_each(size: int, turn: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
    """`state = turn(j, state)` for each coordinate j. With few, j is a constant, and every mask on it costs nothing."""
    if size > MOST_UNROLLED:
        return lax.fori_loop(0, size, turn, state)  # type: ignore[no-any-return]
    for j in range(size):
        state = turn(j, state)
    return state


def _at(array: Array, place: Any, axis: int = 0) -> Array:
    """Indexing by a place that may be traced, without the handling of negative places."""
    return lax.dynamic_index_in_dim(array, place, axis, keepdims=False, allow_negative_indices=False)


@jax.jit
def factorise(at: Quadratic | Taylor, reach: Numeric | None = None) -> Factors:
    """Eliminate one coordinate after another. With `reach`, none of them moves further than 1 / reach."""
    _, gradient, hessian = at.stacked()
    size = len(gradient)
    places = np.arange(size)

    def eliminate(j: Any, state: tuple[Factors, Array]) -> tuple[Factors, Array]:
        factors, raised_pivots = state
        entries = _at(hessian, j)
        weights = _at(factors.lower, j) * raised_pivots
        column = -entries - jnp.sum(jnp.where(places < j, factors.lower * weights, 0.0), axis=1)
        pivot = _at(column, j)
        slope = _at(factors.gradient, j)
        raised = pivot
        if reach is not None:
            floor = _LEAST_PIVOT * _FLAT + _LEAST_PIVOT * _RELATIVELY_FLAT * jnp.abs(_at(entries, j))
            raised = jnp.maximum(jnp.maximum(jnp.abs(pivot), jnp.abs(slope * reach)), floor)
        inverse = 1 / raised
        is_this = places == j
        below = jnp.where(places > j, column * inverse, 1.0 * is_this)
        eliminated = Factors(
            lower=lax.dynamic_update_index_in_dim(factors.lower, below, j, 1, allow_negative_indices=False),
            inverse_pivots=jnp.where(is_this, inverse, factors.inverse_pivots),
            pivots=jnp.where(is_this, pivot, factors.pivots),
            gradient=jnp.where(places > j, factors.gradient - below * slope, factors.gradient),
        )
        return eliminated, jnp.where(is_this, raised, raised_pivots)

    zeros = jnp.zeros(size)
    untouched = Factors(lower=jnp.zeros((size, size)), inverse_pivots=zeros, pivots=zeros, gradient=gradient)
    return _for_each(size, eliminate, (untouched, zeros))[0]


@jax.jit
def forward_substitute(factors: Factors, values: Iterable[Numeric]) -> Array:
    """Solve L x = values."""
    places = np.arange(len(factors.pivots))

    def substitute(j: Any, x: Array) -> Array:
        return jnp.where(places > j, x - _at(factors.lower, j, axis=1) * _at(x, j), x)

    return _for_each(len(places) - 1, substitute, vector(values))


@jax.jit
def back_substitute(factors: Factors, values: Iterable[Numeric]) -> Array:
    """Solve L' x = values."""
    places = np.arange(len(factors.pivots))

    def substitute(turn: Any, x: Array) -> Array:
        j = len(places) - 1 - turn
        return jnp.where(places < j, x - _at(factors.lower, j) * _at(x, j), x)

    return _for_each(len(places) - 1, substitute, vector(values))


def solve(factors: Factors) -> Array:
    """Newton's step: the inverse of minus the Hessian, times the gradient."""
    return back_substitute(factors, factors.gradient * factors.inverse_pivots)  # type: ignore[no-any-return]


@jax.jit
def inverse_form(factors: Factors, left: Iterable[Numeric], right: Iterable[Numeric]) -> Array:
    """left' C right, where C is the inverse of minus the Hessian."""
    return jnp.sum(forward_substitute(factors, left) * forward_substitute(factors, right) * factors.inverse_pivots)


@jax.jit
def covariance(factors: Factors, gradients: Array) -> Array:
    """G C G', where C is the inverse of minus the Hessian: the delta method, for each row of `gradients`."""
    if not len(factors.pivots):
        return jnp.zeros((len(gradients), len(gradients)))
    if len(factors.pivots) > MOST_UNROLLED:
        solved = lax.map(lambda row: forward_substitute(factors, row), gradients)
    else:
        solved = jnp.stack([forward_substitute(factors, row) for row in gradients])
    return jnp.sum(solved[:, None] * solved * factors.inverse_pivots, axis=2)


def variances(factors: Factors) -> Array:
    """The diagonal of the inverse of minus the Hessian."""
    return _diagonal(covariance(factors, np.eye(len(factors.pivots))))


# Compiled apart, so that every kernel with this many coordinates shares one trace.
@jax.jit
def update(
    search: Search,
    at: Quadratic | Taylor,
    size: Numeric,
    enough: Numeric = 0.0,
    most: Numeric | None = None,
    incumbent: Numeric | None = None,
    level: Numeric = 0.0,
) -> Search:
    """Accept or refuse the point just evaluated, and choose the next.

    Args:
        search: As it was before the evaluation.
        at: The function at `search.position + search.step`.
        size: The function's scale.
        enough: A rough search ends as at a peak once it is promised less than this rise.
        most: How many evaluations it may make.
        incumbent: A value that it has to beat. It stalls once it has levelled off below that.
        level: Below this decrement it has levelled off, however little it lacks.
    """
    at = at.stacked()
    factors = factorise(at, 1 / search.radius)
    scaled_gradient = factors.gradient * factors.inverse_pivots
    newton_step = back_substitute(factors, scaled_gradient)
    decrement = jnp.sum(factors.gradient * scaled_gradient)
    length = largest(newton_step)

    diagonal = jnp.abs(_diagonal(at.hessian))
    is_curved = jnp.all(factors.pivots > _FLAT + _RELATIVELY_FLAT * diagonal)
    # Beside a curved plateau the curvature is only as large as the distance left, so close in first.
    is_believed = jnp.all(decrement * diagonal * diagonal < _PIVOT_DOUBT * size * factors.pivots * factors.pivots)
    # A step that is short only because the radius has shrunk says nothing of the gradient.
    is_unforced = largest(scaled_gradient) < jnp.where(search.radius < _SMALL_RADIUS, search.radius / 2, jnp.inf)

    if_curved = jnp.where(is_believed & (length < _STEP), PEAK, RUNNING)
    if_stationary = jnp.where(is_curved, if_curved, FLAT)
    ending = jnp.where(is_unforced & (decrement < _DECREMENT), if_stationary, RUNNING)
    if incumbent is not None:
        is_beaten = _is_beaten(decrement, incumbent - at.value, level)
        ending = jnp.where(is_curved & is_unforced & is_beaten, STALLED, ending)
    ending = jnp.where(is_unforced & (decrement < 2 * enough), PEAK, ending)

    is_finite = jnp.abs(at.value + decrement + length + jnp.sum(factors.pivots)) < jnp.inf
    is_accepted = is_finite & (at.value >= search.value - _ROUNDING * size)
    tried = largest(search.step)
    radius = jnp.where(is_accepted, jnp.maximum(search.radius, _GROWTH * tried), _SHRINKAGE * tried)
    within_radius = newton_step * (search.radius / jnp.maximum(length, search.radius))

    evaluations = search.evaluations + 1
    outcome = jnp.where(is_accepted, ending, RUNNING)
    is_spent = (radius < _LEAST_RADIUS) | (evaluations >= (MOST_EVALUATIONS if most is None else most))
    return Search(
        position=jnp.where(is_accepted, search.position + search.step, search.position),
        value=jnp.where(is_accepted, at.value, search.value),
        step=jnp.where(is_accepted, within_radius, _SHRINKAGE * search.step),
        radius=radius,
        evaluations=evaluations,
        outcome=jnp.where((outcome == RUNNING) & is_spent, STALLED, outcome),
    )


def _diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` asks which platform it is on, which a kernel cannot."""
    return matrix.ravel()[:: len(matrix) + 1]


def _is_beaten(decrement: Array, lacking: Numeric, level: Numeric) -> Array:
    """Whether a search has levelled off, and is still `lacking` more than it can gain."""
    is_level = decrement < jnp.clip(_HOPELESS_SHARE * lacking, level, _NEVER_LEVEL)
    return is_level & (_REACHABLE_SHARE * decrement < lacking)


def climb(
    evaluate: Callable[[Array], Any],
    objective: Callable[[Any], Quadratic | Taylor],
    search: Search,
    size: Numeric,
    is_folded: np.ndarray | None = None,
    **limits: Numeric | None,
) -> tuple[Search, Any]:
    """A local search: step until it ends.

    Args:
        evaluate: Any function of a position.
        objective: Reads the function to maximise, with its derivatives, from the result of `evaluate`.
        search: From `begin`.
        size: As in `update`.
        is_folded: The coordinates in which the function is even, as in `Coordinates`.
        **limits: As in `update`.

    Returns:
        The search as it ended, and the last result of `evaluate`, which at a peak was made at that peak.
    """
    # Compiled apart so that the trace made for its shapes is reused in the loop.
    evaluate = jax.jit(evaluate)

    def is_running(state: tuple[Search, Any]) -> Array:
        return state[0].outcome == RUNNING

    def step(state: tuple[Search, Any]) -> tuple[Search, Any]:
        search, _ = state
        evaluated = evaluate(search.position + search.step)
        at = objective(evaluated)
        if is_folded is not None and is_folded.any():
            at = _leaving_folds(at.stacked(), search.position + search.step, is_folded)
        return update(search, at, size, **limits), evaluated

    return lax.while_loop(is_running, step, (search, blank_result(evaluate, search.position)))


def _leaving_folds(at: Quadratic, position: Array, is_folded: np.ndarray) -> Quadratic:
    """A function that curves upwards from a fold has no slope there, so a search gets that of a little way out."""
    curvature = _diagonal(at.hessian)
    is_in_trough = is_folded & (curvature > 0) & (jnp.abs(position) < _OUT_OF_FOLD)
    outwards = jnp.where(position < 0, -_OUT_OF_FOLD, _OUT_OF_FOLD)
    # A slope towards the fold is no such trough's, but that of a profile which holds the parameter near its bound.
    is_level = (at.gradient * outwards >= 0) & (jnp.abs(at.gradient) < curvature * _OUT_OF_FOLD)
    return at._replace(gradient=jnp.where(is_in_trough & is_level, curvature * outwards, at.gradient))


def blank_result(evaluate: Callable[[Array], Tree], position: Array) -> Tree:
    """Zeros in the form of `evaluate(position)`, for a loop to carry until the first evaluation."""
    return jax.tree.map(lambda each: jnp.zeros(each.shape), jax.eval_shape(evaluate, position))  # type: ignore[no-any-return]
