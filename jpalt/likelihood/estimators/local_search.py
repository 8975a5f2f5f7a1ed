"""The minimum of any smooth objective of one sample, by Newton's method from several starts.

The search for a likelihood's peaks cannot serve: its thresholds are in units of log-likelihood, and it knows the
likelihood's limits. Here nothing is assumed of the objective, not even its scale.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import Taylor, taylor
from jpalt.likelihood.problem import Problem
from jpalt.model.parameters import Params
from jpalt.model.status import Status

Objective: TypeAlias = Callable[[Params], Array]


class Tuning(NamedTuple):
    """The constants of the search. Lengths are in the coordinates of `Problem`, which are mostly logarithms.

    Attributes:
        displacement: How far the further starts lie from the first, along each coordinate and on each side.
        same_height: Two local searches whose scaled objectives differ by less have found the same value.
        far: A search that stalls this far from the first start has run out of float64 on a ridge.
        long_step: A search on level ground whose next step is longer than this is still moving along a ridge.
        rounding_share: This share of the scaled objective counts towards its size, from which Newton's method
            knows how much of a change is rounding. It matters when the objective has a large constant in it.
        most_evaluations: Of one local search.
    """

    displacement: float = 1.5
    same_height: float = 1e-7
    far: float = 10.0
    long_step: float = 1e-3
    rounding_share: float = 1e-3
    most_evaluations: float = 150.0


TUNING = Tuning()

# The attempts, in order. The first only evaluates the objective, to learn its scale.
_SCALING, _FROM_LIKELIHOOD, _FROM_DATA, _FIRST_DISPLACED = range(4)


class Minimum(NamedTuple):
    """Where the best local search ended. `height` is minus the scaled objective, which Newton's method maximises."""

    status: Array
    position: list[Array]
    height: Array


class _State(NamedTuple):
    attempt: Array
    scale: Array  # the objective is divided by this
    size: Array  # of the scaled objective, for Newton's method
    best: Minimum
    is_settled: Array


def minimise(problem: Problem, objective: Objective, likeliest: Params, thorough: Array) -> tuple[Minimum, Array]:
    """The lowest point that the local searches reach, and the objective there.

    They start from the maximum likelihood estimate and from the data alone. If those two do not find one and the same
    minimum, or if the search is `thorough`, more start on each side of the first along each coordinate. The lowest of
    them all gives the status, so a local minimum above a ridge is no estimate.

    Args:
        problem: The sample, with every free parameter as a coordinate.
        objective: A function of the parameters.
        likeliest: The maximum likelihood estimate, or NaN where there is none.
        thorough: Whether to try every start in any case.
    """
    from_data = problem.start()
    first = [jnp.where(jnp.isnan(x), y, x) for x, y in zip(problem.position(likeliest), from_data, strict=True)]
    attempts = _FIRST_DISPLACED + 2 * len(first)

    # Traced once, however many derivatives are taken.
    @jax.jit
    def height(position: list[Array]) -> Array:
        return -objective(problem.params(position))

    def attempt(state: _State) -> _State:
        is_scaling = state.attempt == _SCALING
        inverse_scale = 1 / state.scale
        search, last = newton.climb(
            lambda position: taylor(height, position),
            lambda at: at.map(lambda each: each * inverse_scale),
            newton.begin(_start_of(state.attempt, first, from_data)),
            state.size,
            most=jnp.where(is_scaling, 1.0, TUNING.most_evaluations),
        )
        reached = _outcome(search, first)
        is_confirmed = _is_same_minimum(reached, state.best) & (state.attempt == _FROM_DATA)
        replaces = ~is_scaling & _is_better(reached, state.best)
        scale = jnp.where(is_scaling, _scale_of(last, problem.failures), state.scale)
        size = problem.failures + 1 + TUNING.rounding_share * jnp.abs(last.value / scale)
        return _State(
            attempt=state.attempt + 1,
            scale=scale,
            size=jnp.where(is_scaling & jnp.isfinite(size), size, state.size),
            best=jax.tree.map(lambda new, old: jnp.where(replaces, new, old), reached, state.best),
            is_settled=is_confirmed & ~thorough,
        )

    # The counts alone may show that there is no estimate, as when nothing failed.
    is_hopeless = problem.verdict != Status.CONVERGED.code
    status = jnp.where(is_hopeless, problem.verdict, Status.NOT_CONVERGED.code).astype(int)
    state = _State(
        attempt=jnp.asarray(_SCALING),
        scale=jnp.ones(()),
        size=jnp.asarray(problem.failures + 1.0),
        best=Minimum(status=status, position=first, height=jnp.full((), -jnp.inf)),
        is_settled=is_hopeless,
    )
    state = lax.while_loop(lambda state: (state.attempt < attempts) & ~state.is_settled, attempt, state)
    return state.best, -state.best.height * state.scale


def _start_of(attempt: Array, first: list[Array], from_data: list[Array]) -> list[Array]:
    start = []
    for coordinate, (x, y) in enumerate(zip(first, from_data, strict=True)):
        below = _FIRST_DISPLACED + 2 * coordinate
        side = jnp.where(attempt == below, -1.0, jnp.where(attempt == below + 1, 1.0, 0.0))
        start.append(jnp.where(attempt == _FROM_DATA, y, x + side * TUNING.displacement))
    return start


def _scale_of(at: Taylor, failures: Array) -> Array:
    """The divisor that gives the objective about the curvature of a log-likelihood, as Newton's tolerances assume."""
    diagonal = [row[-1] for row in at.hessian]
    scale = newton.largest([*diagonal, *at.gradient]) / (failures + 1)
    return jnp.where((scale > 0) & (scale < jnp.inf), scale, 1.0)


def _outcome(search: newton.Search, first: list[Array]) -> Minimum:
    is_far = newton.largest(x - y for x, y in zip(search.position, first, strict=True)) > TUNING.far
    is_moving = is_far | (newton.largest(search.step) > TUNING.long_step)
    on_level_ground = jnp.where(is_moving, Status.RIDGE.code, Status.UNIDENTIFIED.code)
    stalled = jnp.where(is_far, Status.RIDGE.code, Status.NOT_CONVERGED.code)
    status = jnp.where(search.outcome == newton.FLAT, on_level_ground, stalled)
    status = jnp.where(search.outcome == newton.PEAK, Status.CONVERGED.code, status)
    # At a minimum, the step that is left is Newton's last correction.
    position = [x + step for x, step in zip(search.position, search.step, strict=True)]
    return Minimum(status=status.astype(int), position=position, height=search.value)


def _is_same_minimum(one: Minimum, other: Minimum) -> Array:
    both_converged = (one.status == Status.CONVERGED.code) & (other.status == Status.CONVERGED.code)
    return both_converged & (jnp.abs(one.height - other.height) < TUNING.same_height)


def _is_better(new: Minimum, old: Minimum) -> Array:
    """Whether a search went lower, or as low and can say why it ended where the earlier one could not."""
    explains = (old.status == Status.NOT_CONVERGED.code) & (new.height > old.height - TUNING.same_height)
    return explains | (new.height > old.height + TUNING.same_height)
