"""The search for the highest peak of one sample's likelihood.

Newton's method climbs from a start. If its answer is in doubt, the profile of each coordinate that can make a second
peak is walked outwards on both sides, and Newton's method climbs again from every rise on the way. All of it is one
loop, so that the likelihood is compiled once.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.base.arrays import Array, Numeric
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import Taylor
from jpalt.likelihood.problem import LARGEST_MULTIPLIER, Problem
from jpalt.likelihood.search.triggers import coordinates_to_walk, crowded_limit, in_doubt, is_unbacked
from jpalt.model.status import Status

SAME_HEIGHT = 1e-8
# A search that stalls this far from its start, still climbing, has run out of float64 on a ridge.
_FAR = 10.0
# A point of a profile is known well enough to this much log-likelihood, or after this many evaluations.
_ROUGHLY, _MOST_ROUGH = 0.02, 10
_LONGEST_WALK, _MOST_POINTS, _DEEPEST_VALLEY = 14.0, 40, 5.0
# A climb from this near the height of a known limit is taken to lead there again.
_JUST_UNDER = 0.1
_FREE = -1.0


class Summit(NamedTuple):
    """Where a free search ended, and its last evaluation."""

    status: Array
    search: newton.Search
    sums: Taylor


class _Point(NamedTuple):
    """Where a walk stands. The slope and the tangent point outwards."""

    position: list[Array]
    tangent: list[Array]
    value: Array
    slope: Array
    stride: Array
    visited: Array  # points so far
    is_last: Array


class _State(NamedTuple):
    search: newton.Search  # the next to run
    held: Array  # the coordinate that it holds, or _FREE
    side: Array  # of the walk under way: two for each walked coordinate; -1 before the first
    origin: list[Array]
    point: _Point
    best: Summit
    ceiling: Array  # the highest log-likelihood seen anywhere


@jax.jit
def choose(condition: Array, yes: Any, no: Any) -> Any:
    """`jnp.where` on every leaf of two trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def highest(problem: Problem, start: list[Array], thorough: Array) -> tuple[Summit, Array]:
    """The best summit, and the highest log-likelihood seen. A `thorough` search does not wait for doubt."""
    walked, usual = coordinates_to_walk(problem)
    evaluate, unbacked = jax.jit(problem.evaluate), is_unbacked(problem)
    sides, verdict, crowded = 2 * jnp.where(thorough, len(walked), usual), problem.verdict, crowded_limit(problem)

    def opening(peak: Summit, held: Numeric, side: Array) -> _Point:
        """The first point of a walk from a peak, whose last evaluation says all that a search there would."""
        search = peak.search._replace(evaluations=zero)
        return _arrive(nowhere, search.position, held, side, search, problem.objective(peak.sums), first.value)

    def after_climb(state: _State, search: newton.Search, sums: Taylor) -> tuple[Summit, list[Array], Array]:
        """The best summit, the origin of the walks, and whether there is no need of them."""
        summit, is_first = Summit(_status(problem, search, sums, start), search, sums), state.side < 0
        best = choose(is_first | _is_better(summit, state.best, problem.stresses), summit, state.best)
        is_origin = is_first & (summit.status == Status.CONVERGED.code)
        settled = is_origin & ~(thorough | in_doubt(problem, search.position, problem.objective(sums), crowded))
        return best, choose(is_origin, search.position, state.origin), settled

    def after_stride(state: _State, search: newton.Search, sums: Taylor) -> tuple[_Point, Array, list[Array]]:
        """The new point of a walk, whether a climb is due, and where that starts."""
        # The crowded limit can lie beyond a valley of any depth.
        is_deep, height = thorough, state.best.search.value
        for place in problem.stresses[:1]:
            ahead = (state.side == 0) & ~(search.position[place] < crowded.log_factor - 0.5)
            is_deep |= ahead & (crowded.log_likelihood > height - 1)
        floor = height - _DEEPEST_VALLEY - 20 * is_deep
        point = _arrive(state.point, state.origin, state.held, state.side, search, problem.objective(sums), floor)
        if unbacked is not False and not problem.has_limits:
            is_shape = state.side >= 2 * len(problem.stresses)
            fades = unbacked & is_shape & ~thorough & _fades(state.point, point, height)
            point = point._replace(is_last=point.is_last | fades)
        climbs = _passed_a_rise(state.point, point, height)
        foot = choose(point.value > state.point.value, point.position, state.point.position)
        if unbacked is not False:
            # The profile may have crossed to another ridge on its way out, which is higher on the way back.
            returns = unbacked & ~climbs & point.is_last & (state.side == 1)
            climbs, foot = climbs | returns, choose(returns, point.position, foot)
        return point, climbs, foot

    def advance(state: _State) -> _State:
        is_free, no = state.held == _FREE, jnp.bool_(False)
        enough, most = choose(is_free, (0.0, float(newton.MOST_EVALUATIONS)), (_ROUGHLY, float(_MOST_ROUGH)))
        # Climbs without a failure at use often follow a ridge to the same limit, in some fifty steps each.
        rival = None if unbacked is False else jnp.where(is_free & unbacked & ~thorough, _rival(state), -math.inf)

        def objective(sums: Taylor) -> Taylor:
            return _holding(problem.objective(sums), state.held)

        limits = {"enough": enough, "most": most, "rival": rival}
        search, sums = ended = newton.climb(evaluate, objective, state.search, problem.failures + 1, **limits)
        best, origin, settled = lax.cond(
            is_free, lambda: after_climb(state, *ended), lambda: (state.best, state.origin, no)
        )
        point, climbs, foot = lax.cond(is_free, lambda: (state.point, no, origin), lambda: after_stride(state, *ended))

        turns = (state.side < 0) | (point.is_last & ~climbs)
        side = jnp.where(settled, sides, state.side + turns)
        held = sum((jnp.where(side // 2 == place, float(index), 0.0) for place, index in enumerate(walked)), 0.0)
        point, starts_anew = choose(turns, nowhere, point), turns
        # A family with limits searches its first point too, since that may be stuck already.
        if not problem.has_limits:
            opens = turns & (side < sides) & (best.status == Status.CONVERGED.code)
            opens &= newton.largest(x - y for x, y in zip(best.search.position, origin, strict=True)) == 0
            point, starts_anew = lax.cond(opens, lambda: opening(best, held, side), lambda: point), turns & ~opens
        onwards = newton.begin(point.position, [point.stride * each for each in point.tangent])
        if problem.has_limits:
            # The profile would stay in a limit of the family for good, although a peak may rise beside it.
            is_flat = newton.largest(newton.factorise(objective(sums)).inverse_pivots) > 2
            stuck = ~is_free & is_flat & ~turns & (side < 2 * len(problem.stresses))
            further = [x + step for x, step in zip(onwards.position, onwards.step, strict=True)]
            onwards = lax.cond(stuck, lambda: newton.begin(problem.start(further)), lambda: onwards)
        following = choose(climbs, newton.begin(foot, radius=0.5), choose(starts_anew, newton.begin(origin), onwards))
        ceiling = jnp.maximum(state.ceiling, search.value)
        return _State(following, jnp.where(climbs, _FREE, held), side, origin, point, best, ceiling)

    first, zero = newton.begin(start), jnp.zeros(())
    nowhere = _Point(first.position, first.step, first.value, zero, zero, zero, jnp.bool_(False))
    blank = jax.tree.map(lambda _: zero, jax.eval_shape(evaluate, first.position))
    side = jnp.where(verdict == Status.CONVERGED.code, -1, sides).astype(int)
    state = _State(
        first, zero + _FREE, side, first.position, nowhere, Summit(verdict.astype(int), first, blank), first.value
    )
    state = lax.while_loop(lambda state: state.side < sides, advance, state)
    return state.best, state.ceiling


@jax.jit
def _holding(at: Taylor, held: Array) -> Taylor:
    """The objective with one coordinate cut off from the others, and at its own peak."""
    gradient = [jnp.where(held == i, 0.0, each) for i, each in enumerate(at.gradient)]
    hessian = [
        [jnp.where((held == i) | (held == j), -1.0 * (i == j), entry) for j, entry in enumerate(row)]
        for i, row in enumerate(at.hessian)
    ]
    return Taylor(at.value, gradient, hessian)


@jax.jit
def _arrive(
    previous: _Point, origin: list[Array], held: Numeric, side: Array, search: newton.Search, at: Taylor, floor: Array
) -> _Point:
    """The point of the profile that a held search has reached."""
    outwards, size = jnp.where(side % 2 == 0, -1.0, 1.0), range(len(origin))

    def own(values: list[Array]) -> Array | float:
        return sum((jnp.where(held == i, value, 0.0) for i, value in enumerate(values)), 0.0)

    def dot(left: Sequence[Array | float], right: list[Array]) -> Array | float:
        return sum((a * b for a, b in zip(left, right, strict=True)), 0.0)

    column = [own([at.entry(i, j) for j in size]) for i in size]
    coupling = _holding(at._replace(gradient=column), held)
    tangent = [jnp.where(held == i, 1.0, x) for i, x in enumerate(newton.solve(newton.factorise(coupling, 1e-4)))]
    curvature, exact = -dot(column, tangent), search.outcome == newton.PEAK
    step = [jnp.where(exact, each, 0.0) for each in search.step]
    position = [x + s for x, s in zip(search.position, step, strict=True)]
    value = search.value + jnp.where(exact, dot(at.gradient, step) / 2, 0.0)
    secant = jnp.where(previous.visited > 0, (value - previous.value) / previous.stride, 0.0)
    slope = jnp.where(exact, outwards * (own(at.gradient) + dot(column, step)), secant)

    longest = jnp.where(search.evaluations < 2, jnp.clip(1.5 * previous.stride, 1.0, 2.5), 1.0)
    stride = jnp.minimum(1.5 / jnp.sqrt(jnp.abs(jnp.where(exact, curvature, 1.0))), longest)
    stride = jnp.maximum(stride, 0.1)
    reach = [(3 + jnp.abs(x)) / stride for x in position]
    tangent = [
        outwards * jnp.where(exact | (held == i), jnp.clip(x, -most, most), 0.0)
        for i, (x, most) in enumerate(zip(tangent, reach, strict=True))
    ]
    distance = jnp.abs(own(position) - own(origin))
    levelled = (distance > 3) & (jnp.abs(slope) < 1e-2) & (jnp.abs(curvature) < 1e-2)
    # Where float64 runs out, the search has to shorten its stride.
    hemmed_in = jnp.abs(own(position) - own(previous.position)) < 0.5 * previous.stride
    sunk = ((value < floor) | hemmed_in) & (slope < 0)
    is_last = sunk | levelled | (distance > _LONGEST_WALK) | (previous.visited >= _MOST_POINTS) | ~(value > -math.inf)
    return _Point(position, tangent, value, slope, stride, previous.visited + 1, is_last)


@jax.jit
def _passed_a_rise(before: _Point, after: _Point, best: Array) -> Array:
    """Whether the profile has a peak between two points, or is still rising at its end, and high enough to matter."""
    rose = (before.slope > 1e-4) | ((before.visited > 0) & (after.value > before.value + _ROUGHLY))
    fell = (after.slope < 0) | ~(after.value > before.value - _ROUGHLY)
    peak = rose & fell & (jnp.maximum(before.value, after.value) > best - 2)
    return peak | (after.is_last & (after.value + 3 * jnp.maximum(after.slope, 0.0) > best + 1e-4))


def _fades(before: _Point, after: _Point, best: Array) -> Array:
    """Whether a profile rises ever more slowly, towards a limit that lies well below the best."""
    slows = (after.slope > 0) & (after.slope < jnp.minimum(0.6 * before.slope, 0.2))
    return slows & (after.visited > 3) & (after.value + 4 * after.slope < best - 0.3)


def _rival(state: _State) -> Array:
    """What the next climb has to beat: the best summit, or a higher limit if it starts just under that."""
    height = jnp.where(state.point.value > state.ceiling - _JUST_UNDER, state.ceiling, state.best.search.value)
    return jnp.where(state.best.status == Status.NOT_CONVERGED.code, -math.inf, height)


def _is_better(new: Summit, old: Summit, stress: list[int]) -> Array:
    """Whether a later search overturns an earlier one.

    A ridge of the acceleration above a peak means that there is no maximum. A limit of the family alone does not
    take the peak's place, and shows in the ceiling.
    """
    higher, level = new.search.value > old.search.value + SAME_HEIGHT, new.search.value > old.search.value - SAME_HEIGHT
    settles = (new.status != Status.NOT_CONVERGED.code) & (old.status == Status.NOT_CONVERGED.code)
    ran_away = newton.largest(new.search.position[i] - old.search.position[i] for i in stress) > 3
    counts = (new.status == Status.CONVERGED.code) | (old.status != Status.CONVERGED.code) | ran_away
    return (higher & counts) | (settles & level)


def _status(problem: Problem, search: newton.Search, sums: Taylor, start: list[Array]) -> Array:
    moved = newton.largest(x - x0 for x, x0 in zip(search.position, start, strict=True))
    moved = jnp.where(problem.is_within(sums, LARGEST_MULTIPLIER / 1e10), moved, math.inf)
    # With no failure at the lower stress, nothing holds the acceleration back from either end.
    unopposed, one_stress = (each == 0 for each in problem.least_at_low_stress)
    still_climbing = (newton.largest(search.step) > 1e-3) | (moved > _FAR) | unopposed
    flat = jnp.where(still_climbing & ~one_stress, Status.RIDGE.code, Status.UNIDENTIFIED.code)
    stalled = jnp.where(moved > jnp.where(unopposed, 2.0, _FAR), Status.RIDGE.code, Status.NOT_CONVERGED.code)
    ended = jnp.where(search.outcome == newton.FLAT, flat, stalled)
    return jnp.where(search.outcome == newton.PEAK, Status.CONVERGED.code, ended).astype(int)
