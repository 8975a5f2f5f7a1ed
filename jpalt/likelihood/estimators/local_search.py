"""The minimum of any smooth objective of one sample, by Newton's method from several starts.

The search for a likelihood's peaks cannot serve: its thresholds are in units of log-likelihood, and it knows the
likelihood's limits. Here nothing is assumed of the objective, not even its scale.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array, Numeric
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import Taylor, taylor
from jpalt.likelihood.problem import Problem
from jpalt.model.parameters import Params
from jpalt.model.status import Status

Tree = TypeVar("Tree")
Objective: TypeAlias = Callable[[Params], Array]


class Tuning(NamedTuple):
    """The constants of the search. Lengths are in the coordinates of `Problem`, which are mostly logarithms.

    `benchmarks.estimators` counts the minima that a fast search misses, by which the first two were chosen.

    Attributes:
        along_valley: How far from the first minimum two further starts lie, in its direction of least curvature. In a
            step-stress test a distance often has a second minimum there, which trades shape against acceleration.
        basin: A local search that is about to step this near to a known minimum would only find it again.
        displacement: How far the last starts lie from the first, along each coordinate and on each side.
        same_height: Two local searches whose scaled objectives differ by less have found the same value.
        far: A search that stalls this far from the first start has run out of float64 on a ridge.
        long_step: A search on level ground whose next step is longer than this is still moving along a ridge.
        rounding_share: This share of the scaled objective counts towards its size, from which Newton's method
            knows how much of a change is rounding. It matters when the objective has a large constant in it.
    """

    along_valley: float = 4.0
    basin: float = 1.2
    displacement: float = 1.5
    same_height: float = 1e-7
    far: float = 10.0
    long_step: float = 1e-3
    rounding_share: float = 1e-3


TUNING = Tuning()

# The local searches, in order.
_FROM_LIKELIHOOD, _DOWN_VALLEY, _UP_VALLEY, _FROM_DATA, _FIRST_DISPLACED = range(5)


class Minimum(NamedTuple):
    """Where a local search ended. `height` is minus the scaled objective, which Newton's method maximises."""

    status: Array
    position: list[Array]
    height: Array


class _Scaling(NamedTuple):
    """Gives the objective about the curvature of a log-likelihood, which Newton's tolerances assume.

    It is set at the first point where the objective has a slope or a curvature, and is NaN until then.
    """

    factor: Array
    size: Array  # of the scaled objective


class _LocalSearch(NamedTuple):
    search: newton.Search
    scaling: _Scaling
    last: Taylor  # the latest evaluation, scaled


class _State(NamedTuple):
    attempt: Array
    scaling: _Scaling
    best: Minimum
    valley: list[Array]  # the direction of least curvature where the first search ended
    in_doubt: Array


def minimise(problem: Problem, objective: Objective, likeliest: Params, thorough: Array) -> tuple[Minimum, Array]:
    """The lowest point that the local searches reach, and the objective there.

    The first starts from the maximum likelihood estimate, two on each side of where it ended, and one from the data
    alone. If the first found no minimum, or another beat it, or the search is `thorough`, more start on each side of it
    along each coordinate. The lowest gives the status, so a local minimum above a ridge is no estimate.

    Args:
        problem: The sample, with every free parameter as a coordinate.
        objective: A function of the parameters.
        likeliest: The maximum likelihood estimate, or NaN where there is none.
        thorough: Whether to try every start in any case.
    """
    from_data = [_or_else(each, 0.0) for each in problem.start()]
    first = [jnp.where(jnp.isnan(x), y, x) for x, y in zip(problem.position(likeliest), from_data, strict=True)]
    is_hopeless = _is_among(problem.verdict, Status.NEVER_ENDED, Status.UNDERFLOW)

    # Traced once, however many derivatives are taken.
    @jax.jit
    def height(position: list[Array]) -> Array:
        return -objective(problem.params(position))

    def goes_on(state: _State) -> Array:
        attempts = jnp.where(state.in_doubt, _FIRST_DISPLACED + 2 * len(first), _FIRST_DISPLACED)
        return ~is_hopeless & (state.attempt < attempts)

    def attempt(state: _State) -> _State:
        ended = _local_search(height, _start_of(state, first, from_data), state, problem.failures)
        reached = _outcome(problem, ended.search, first)
        replaces = _is_better(reached, state.best)
        is_first = state.attempt == _FROM_LIKELIHOOD
        return _State(
            attempt=state.attempt + 1,
            scaling=ended.scaling,
            best=_choose(replaces, reached, state.best),
            valley=_choose(is_first, _least_curved(ended.last), state.valley),
            in_doubt=state.in_doubt | jnp.where(is_first, reached.status != Status.CONVERGED.code, replaces),
        )

    status = jnp.where(is_hopeless, problem.verdict, Status.NOT_CONVERGED.code).astype(int)
    state = _State(
        attempt=jnp.asarray(_FROM_LIKELIHOOD),
        scaling=_Scaling(factor=jnp.full((), jnp.nan), size=jnp.full((), jnp.nan)),
        best=Minimum(status=status, position=first, height=jnp.full((), -jnp.inf)),
        valley=[jnp.zeros(()) for _ in first],
        in_doubt=jnp.asarray(thorough),
    )
    state = lax.while_loop(goes_on, attempt, state)
    # Counts that leave the likelihood without a maximum need not do so to a penalised one. They only explain a failure.
    is_explained = _is_among(problem.verdict, Status.NO_FAILURES, Status.UNIDENTIFIED)
    status = jnp.where(is_explained & (state.best.status != Status.CONVERGED.code), problem.verdict, state.best.status)
    return state.best._replace(status=status), -state.best.height / _or_else(state.scaling.factor, 1.0)


def _local_search(
    height: Callable[[list[Array]], Array], start: list[Array], state: _State, failures: Array
) -> _LocalSearch:
    """Newton's method, until it ends or comes back to the best minimum so far."""
    best = state.best

    def goes_on(local: _LocalSearch) -> Array:
        distance = _distance(_next_point(local.search), best.position)
        is_back = (best.status == Status.CONVERGED.code) & (distance < TUNING.basin)
        return (local.search.outcome == newton.RUNNING) & ~(is_back & (local.search.value <= best.height))

    def step(local: _LocalSearch) -> _LocalSearch:
        at = taylor(height, _next_point(local.search))
        scaling = _choose(jnp.isnan(local.scaling.factor), _scaling_at(at, failures), local.scaling)
        factor = _or_else(scaling.factor, 1.0)
        scaled = at.map(lambda each: each * factor)
        search = newton.update(local.search, scaled, _or_else(scaling.size, failures + 1))
        return _LocalSearch(search=search, scaling=scaling, last=scaled)

    zero = jnp.zeros(())
    blank = Taylor(value=zero, gradient=[zero] * len(start), hessian=[[zero] * (i + 1) for i in range(len(start))])
    return lax.while_loop(goes_on, step, _LocalSearch(search=newton.begin(start), scaling=state.scaling, last=blank))


def _start_of(state: _State, first: list[Array], from_data: list[Array]) -> list[Array]:
    def side(below: int) -> Array:
        """-1 in the attempt `below`, 1 in the next, and otherwise 0."""
        return jnp.where(state.attempt == below, -1.0, jnp.where(state.attempt == below + 1, 1.0, 0.0))

    start = []
    for i, coordinate in enumerate(first):
        displaced = coordinate + side(_FIRST_DISPLACED + 2 * i) * TUNING.displacement
        in_valley = state.best.position[i] + side(_DOWN_VALLEY) * TUNING.along_valley * state.valley[i]
        chosen = jnp.where(side(_DOWN_VALLEY) == 0, displaced, in_valley)
        start.append(jnp.where(state.attempt == _FROM_DATA, from_data[i], chosen))
    return start


def _least_curved(at: Taylor) -> list[Array]:
    """The direction of least curvature, by two rounds of inverse iteration, with 1 as its largest entry."""
    direction = [jnp.ones(()) for _ in at.gradient]
    for _ in range(2):
        solved = list(newton.solve(newton.factorise(at._replace(gradient=direction))))
        direction = [each / newton.largest(solved) for each in solved]
    return [_or_else(each, 1.0) for each in direction]


def _scaling_at(at: Taylor, failures: Array) -> _Scaling:
    diagonal = [row[-1] for row in at.hessian]
    factor = (failures + 1) / newton.largest([*diagonal, *at.gradient])
    factor = jnp.where((factor > 0) & jnp.isfinite(factor * at.value), factor, jnp.nan)
    return _Scaling(factor=factor, size=failures + 1 + TUNING.rounding_share * jnp.abs(factor * at.value))


def _outcome(problem: Problem, search: newton.Search, first: list[Array]) -> Minimum:
    is_far = _distance(list(search.position), first) > TUNING.far
    is_moving = is_far | (newton.largest(search.step) > TUNING.long_step)
    on_level_ground = jnp.where(is_moving, Status.RIDGE.code, Status.UNIDENTIFIED.code)
    stalled = jnp.where(is_far, Status.RIDGE.code, Status.NOT_CONVERGED.code)
    status = jnp.where(search.outcome == newton.FLAT, on_level_ground, stalled)
    status = jnp.where(search.outcome == newton.PEAK, Status.CONVERGED.code, status)
    # At a minimum, the step that is left is Newton's last correction.
    position = list(problem.coordinates.corrected(search.position, search.step))
    return Minimum(status=status.astype(int), position=position, height=search.value)


def _is_better(new: Minimum, old: Minimum) -> Array:
    """Whether a search went lower, or as low and can say why it ended where the earlier one could not."""
    explains = (old.status == Status.NOT_CONVERGED.code) & (new.height > old.height - TUNING.same_height)
    return explains | (new.height > old.height + TUNING.same_height)


def _is_among(code: Array, one: Status, other: Status) -> Array:
    return (code == one.code) | (code == other.code)


def _next_point(search: newton.Search) -> list[Array]:
    return [x + step for x, step in zip(search.position, search.step, strict=True)]


def _distance(one: list[Array], other: list[Array]) -> Numeric:
    return newton.largest([x - y for x, y in zip(one, other, strict=True)])


def _or_else(value: Array, otherwise: Numeric) -> Array:
    return jnp.where(jnp.isfinite(value), value, otherwise)


def _choose(condition: Array, yes: Tree, no: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
