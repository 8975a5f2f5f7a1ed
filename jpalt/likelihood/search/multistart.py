"""The search for the highest maximum of one sample's likelihood: a multistart, with starts taken from profiles.

A change of stress and a rising hazard can each explain the same jump in failures, so the likelihood of a small test may
have two maxima. It may also have none, and rise for ever along a ridge. Starts on a grid would cost every sample many
searches. This search lets the likelihood suggest them:

1. Newton's method searches from the starting values. For most samples that is all.
2. If the result is in doubt (triggers.py), or the search is thorough, the profile likelihood of one coordinate after
   another is walked outwards from it, first down and then up (walk.py).
3. Wherever a profile has a maximum of its own, Newton's method searches again from there, with every coordinate free.

The best result of a free search so far is the *incumbent*. The highest log-likelihood seen anywhere is the *ceiling*,
which exceeds the final incumbent when the likelihood is higher in a limit of the family. tuning.py holds the constants.

The three stages are turns of one loop, and each turn runs one local search, free or with a coordinate held. So the
likelihood is compiled once, and samples at different stages share their passes over the rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.arrays import Array, Condition
from jpalt.likelihood import newton
from jpalt.likelihood.newton import choose
from jpalt.likelihood.objective import LARGEST_MULTIPLIER, Evaluation
from jpalt.likelihood.problem import Problem
from jpalt.likelihood.search import triggers, walk
from jpalt.likelihood.search.small_acceleration import small_acceleration_limit
from jpalt.likelihood.search.tuning import TUNING
from jpalt.model.status import Status

# Walks are numbered from 0. Walk 2 k goes down along the k-th coordinate of the route, and walk 2 k + 1 goes up.
_BEFORE_THE_WALKS = -1
_STRESS_DOWNWARDS = 0
_STRESS_UPWARDS = 1


class Candidate(NamedTuple):
    """Where a free search ended: at a local maximum, on a ridge, or nowhere in particular, as its status says."""

    status: Array
    search: newton.Search
    evaluation: Evaluation  # its last


class Result(NamedTuple):
    incumbent: Candidate
    ceiling: Array


class _State(NamedTuple):
    """What one turn of the loop hands to the next."""

    search: newton.Search  # the local search to run next
    held: Array  # a mask of the coordinate that it holds, if any
    walk_number: Array
    origin: Array  # of every walk: the first maximum, or the start if the first search found none
    point: walk.Point  # the latest of the walk under way
    incumbent: Candidate
    ceiling: Array


class _AfterFreeSearch(NamedTuple):
    incumbent: Candidate
    origin: Array
    is_settled: Array  # the first maximum is not in doubt, so that no walk is needed


class _AfterHeldSearch(NamedTuple):
    point: walk.Point
    restarts: Array  # a free search is due
    restart_from: Array


def highest(problem: Problem, start: Array, thorough: Array) -> Result:
    """The highest maximum that the search finds. A `thorough` one walks every profile, and does not wait for doubt."""
    has_few_failures = problem.failures <= TUNING.most_failures_for_thorough
    has_few_coordinates = len(start) <= TUNING.most_coordinates_for_thorough
    return _Multistart(problem, start, thorough & has_few_failures & has_few_coordinates).run()


class _Multistart:
    """What stays the same during the search of one sample, and the stages of that search."""

    def __init__(self, problem: Problem, start: Array, thorough: Array) -> None:
        self.problem = problem
        self.start = start
        self.thorough = thorough
        self.evaluate = jax.jit(problem.objective.evaluate)
        self.stresses = problem.coordinates.of_stress
        self.has_limits = triggers.has_limits(problem.model)
        self.rests_on_form = triggers.rests_on_form(problem)
        self.limit = small_acceleration_limit(problem)
        route = triggers.route(problem)
        self.place_on_route = np.argsort(route.order)
        self.walk_count = 2 * jnp.where(thorough, len(route.order), route.fast_count)
        self.no_point = walk.before_first_point(len(start))

    def run(self) -> Result:
        verdict = self.problem.verdict.astype(int)
        first = newton.begin(self.start)
        # A sample whose counts alone settle its status is not searched at all.
        is_searched = verdict == Status.CONVERGED.code
        state = _State(
            search=first,
            held=jnp.zeros(len(self.start), bool),
            walk_number=jnp.where(is_searched, _BEFORE_THE_WALKS, self.walk_count).astype(int),
            origin=self.start,
            point=self.no_point,
            incumbent=Candidate(verdict, first, newton.blank_result(self.evaluate, self.start)),
            ceiling=first.value,
        )
        state = lax.while_loop(lambda state: state.walk_number < self.walk_count, self.turn, state)
        return Result(state.incumbent, state.ceiling)

    def turn(self, state: _State) -> _State:
        """Run one local search, take in what it found, and choose the next."""
        is_free = ~jnp.any(state.held)
        search, evaluation = self.local_search(state, is_free)
        no = jnp.bool_(False)
        free = lax.cond(
            is_free,
            lambda: self.after_free_search(state, search, evaluation),
            lambda: _AfterFreeSearch(state.incumbent, state.origin, is_settled=no),
        )
        held = lax.cond(
            is_free,
            lambda: _AfterHeldSearch(state.point, restarts=no, restart_from=state.origin),
            lambda: self.after_held_search(state, search, evaluation),
        )

        # A walk that a free search interrupts goes on afterwards, or ends then.
        begins_walk = (state.walk_number == _BEFORE_THE_WALKS) | (held.point.is_last & ~held.restarts)
        following = state._replace(
            walk_number=jnp.where(free.is_settled, self.walk_count, state.walk_number + begins_walk),
            origin=free.origin,
            point=choose(begins_walk, self.no_point, held.point),
            incumbent=free.incumbent,
            ceiling=jnp.maximum(state.ceiling, search.value),
        )
        following = following._replace(held=self.place_on_route == following.walk_number // 2)
        if self.has_limits:
            # Such a family has even the first point of a walk searched, since that may be stuck in a limit already.
            onwards = self.stride_or_escape(following, evaluation, is_free | begins_walk)
        else:
            following = self.skip_first_point(following, begins_walk)
            onwards = _stride(following.point)
        onwards = choose(following.point.visited == 0, newton.begin(following.origin), onwards)
        restart = newton.begin(held.restart_from, radius=TUNING.restart_radius)
        return following._replace(search=choose(held.restarts, restart, onwards), held=following.held & ~held.restarts)

    def local_search(self, state: _State, is_free: Array) -> tuple[newton.Search, Evaluation]:
        """Newton's method: to full precision if it is free, and roughly for a point of a profile."""
        to_beat = None
        if self.has_limits or self.rests_on_form is not False:
            # Later searches of such samples often follow a ridge to a limit that is no higher, in fifty steps or more.
            gives_way = is_free & ~self.thorough & (self.has_limits | self.rests_on_form)
            to_beat = jnp.where(gives_way, _height_to_beat(state), -math.inf)
        return newton.climb(
            self.evaluate,
            lambda evaluation: walk.holding(evaluation.log_likelihood, state.held),
            state.search,
            self.problem.scale,
            self.problem.coordinates.is_folded,
            enough=jnp.where(is_free, 0.0, TUNING.point_tolerance),
            most=jnp.where(is_free, float(newton.MOST_EVALUATIONS), TUNING.most_evaluations_at_point),
            incumbent=to_beat,
            level=jnp.where(self.rests_on_form, TUNING.level_decrement, 0.0),
        )

    def after_free_search(self, state: _State, search: newton.Search, evaluation: Evaluation) -> _AfterFreeSearch:
        """Keep the better of this result and the incumbent. The first result also decides whether to walk at all."""
        found = Candidate(self.status_of(search, evaluation), search, evaluation)
        is_first = state.walk_number == _BEFORE_THE_WALKS
        is_first_maximum = is_first & (found.status == Status.CONVERGED.code)
        doubt = triggers.in_doubt(self.problem, search.position, evaluation.log_likelihood, self.limit)
        return _AfterFreeSearch(
            incumbent=choose(is_first | self.overturns(found, state.incumbent), found, state.incumbent),
            origin=jnp.where(is_first_maximum, search.position, state.origin),
            is_settled=is_first_maximum & ~(self.thorough | doubt),
        )

    def after_held_search(self, state: _State, search: newton.Search, evaluation: Evaluation) -> _AfterHeldSearch:
        """Take the new point of the walk, and decide whether a free search should start here."""
        height = state.incumbent.search.value
        side = _walk_of(state, floor=height - self.deepest_valley(state, search))
        point = walk.arrive(side, state.point, search, evaluation.log_likelihood)
        if self.rests_on_form is not False and not self.has_limits:
            is_shape = state.walk_number >= 2 * len(self.stresses)
            fades = self.rests_on_form & is_shape & ~self.thorough & walk.fades(state.point, point, height)
            point = point._replace(is_last=point.is_last | fades)

        restarts = walk.deserves_search(state.point, point, height)
        restart_from = jnp.where(point.value > state.point.value, point.position, state.point.position)
        if self.rests_on_form is not False:
            # On its way to large accelerations the profile may have crossed to a narrow ridge, which rises on the way
            # back. A free search from the last point follows it.
            turns_back = self.rests_on_form & ~restarts & point.is_last & (state.walk_number == _STRESS_UPWARDS)
            restarts |= turns_back
            restart_from = jnp.where(turns_back, point.position, restart_from)
        return _AfterHeldSearch(point, restarts, restart_from)

    def deepest_valley(self, state: _State, search: newton.Search) -> Array:
        """How far below the incumbent the walk may sink. The limit of small accelerations can lie beyond any depth."""
        goes_deep = self.thorough
        if self.stresses:
            is_passed = search.position[self.stresses[0]] < self.limit.log_factor - TUNING.limit_passed_by
            is_high = self.limit.log_likelihood > state.incumbent.search.value - TUNING.limit_worth_reaching_within
            goes_deep |= (state.walk_number == _STRESS_DOWNWARDS) & ~is_passed & is_high
        return jnp.where(goes_deep, TUNING.deepest_valley_if_thorough, TUNING.deepest_valley)

    def skip_first_point(self, state: _State, begins_walk: Array) -> _State:
        """Where a walk begins at the incumbent, its last evaluation says all that a held search there would."""
        incumbent = state.incumbent
        is_at_maximum = (incumbent.status == Status.CONVERGED.code) & jnp.all(incumbent.search.position == state.origin)

        def first_point() -> walk.Point:
            search = incumbent.search._replace(evaluations=jnp.zeros(()))
            side = _walk_of(state, floor=self.no_point.value)
            return walk.arrive(side, self.no_point, search, incumbent.evaluation.log_likelihood)  # type: ignore[no-any-return]

        skips = begins_walk & (state.walk_number < self.walk_count) & is_at_maximum
        return state._replace(point=lax.cond(skips, first_point, lambda: state.point))

    def stride_or_escape(self, state: _State, evaluation: Evaluation, is_elsewhere: Condition) -> newton.Search:
        """The search for the next point, from fresh starting values if the walk is stuck in a limit of the family.

        The likelihood is flat there, so a profile of stress would stay in the limit for good, although a maximum may
        rise beside it. `is_elsewhere` says that `evaluation` was not made at the walk's latest point.
        """
        onwards = _stride(state.point)
        factors = newton.factorise(walk.holding(evaluation.log_likelihood, state.held))
        is_flat = newton.largest(factors.inverse_pivots) > TUNING.stuck_variance
        is_stuck = is_flat & ~is_elsewhere & (state.walk_number < 2 * len(self.stresses))

        def afresh() -> newton.Search:
            return newton.begin(self.problem.start(stress_as_at=onwards.position + onwards.step))

        return lax.cond(is_stuck, afresh, lambda: onwards)  # type: ignore[no-any-return]

    def overturns(self, new: Candidate, old: Candidate) -> Array:
        """Whether a later result takes the incumbent's place.

        A ridge of the acceleration above a maximum means that there is no estimate. A limit of the family alone does
        not take the maximum's place, and shows in the ceiling.
        """
        is_higher = new.search.value > old.search.value + TUNING.same_height
        is_no_lower = new.search.value > old.search.value - TUNING.same_height
        apart = new.search.position - old.search.position
        ran_away = newton.largest(apart[place] for place in self.stresses) > TUNING.stress_ran_away
        counts = (new.status == Status.CONVERGED.code) | (old.status != Status.CONVERGED.code) | ran_away
        explains = (new.status != Status.NOT_CONVERGED.code) & (old.status == Status.NOT_CONVERGED.code)
        return (is_higher & counts) | (explains & is_no_lower)

    def status_of(self, search: newton.Search, evaluation: Evaluation) -> Array:
        """The code of the `Status` at which a free search has ended."""
        distance = newton.largest(search.position - self.start)
        is_in_range = evaluation.has_multiplier_within(LARGEST_MULTIPLIER / TUNING.multiplier_margin)
        distance = jnp.where(is_in_range, distance, math.inf)
        # With no failure at the lower stress, nothing holds the acceleration back from either end.
        is_unopposed = self.problem.at_low_stress.failures == 0
        ran_at_low_stress = self.problem.at_low_stress.time_on_test != 0

        is_far = distance > TUNING.far_from_start
        is_rising = (newton.largest(search.step) > TUNING.step_on_ridge) | is_far | is_unopposed
        if_flat = jnp.where(is_rising & ran_at_low_stress, Status.RIDGE.code, Status.UNIDENTIFIED.code)
        ran_out = is_far | (is_unopposed & (distance > TUNING.far_from_start_if_unopposed))
        if_stalled = jnp.where(ran_out, Status.RIDGE.code, Status.NOT_CONVERGED.code)
        if_no_maximum = jnp.where(search.outcome == newton.FLAT, if_flat, if_stalled)
        return jnp.where(search.outcome == newton.PEAK, Status.CONVERGED.code, if_no_maximum).astype(int)


def _walk_of(state: _State, floor: Array) -> walk.Walk:
    direction = jnp.where(state.walk_number % 2 == 0, -1.0, 1.0)
    return walk.Walk(origin=state.origin, held=state.held, direction=direction, floor=floor)


def _stride(point: walk.Point) -> newton.Search:
    """The held search that starts one stride along the tangent."""
    return newton.begin(point.position, point.stride * point.tangent)


def _height_to_beat(state: _State) -> Array:
    """The incumbent's log-likelihood, or the ceiling if the search starts just under that."""
    is_under_ceiling = state.point.value > state.ceiling - TUNING.just_under_limit
    height = jnp.where(is_under_ceiling, state.ceiling, state.incumbent.search.value)
    return jnp.where(state.incumbent.status == Status.NOT_CONVERGED.code, -math.inf, height)
