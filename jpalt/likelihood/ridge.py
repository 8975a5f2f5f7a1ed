"""Points far out along the ridge of a likelihood that has no maximum, from which a target's limit can be read.

The search ends where the ridge has levelled off, or where float64 runs out. The coordinate that has run furthest is
then held at points on the way back, and the others are maximised at each. These are points of its profile likelihood.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend import Ragged
from jpalt.base.arrays import Array
from jpalt.likelihood import newton
from jpalt.likelihood.fitting import Found, covariance_at, params_at
from jpalt.likelihood.problem import Problem
from jpalt.likelihood.search import walk
from jpalt.likelihood.search.multistart import Candidate, highest
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.status import Status

# Three points are kept. They lie this share of the distance that the search has run apart, and the outermost lies as
# far from its end, where the likelihood has few digits left.
POINTS = 3
_SPACING = 0.15
# Each is reached in this many strides, so that the tangent can follow a ridge that bends.
_STRIDES_PER_POINT = 3
_MOST_EVALUATIONS_PER_STRIDE = 30.0


class _Walk(NamedTuple):
    point: walk.Point
    search: newton.Search  # the one to run next
    kept: list[Found[Array]]


def along_ridge(model: LifeModel, rows: Ragged, fixed: Params, thorough: Array) -> list[Found[Array]]:
    """Evenly spaced points of one sample's ridge, from the innermost outwards.

    Each covariance is that with the running coordinate held, so a target that the data leave free even then has no
    finite variance. A point at which no maximum was found has NaN for its parameters.
    """
    problem = Problem(model, rows, fixed)
    # Counts that show a ridge spare a fit its search. Here the search is wanted.
    problem.verdict = jnp.where(problem.verdict == Status.RIDGE.code, Status.CONVERGED.code, problem.verdict)
    start = problem.start()
    end = highest(problem, start, thorough).incumbent
    run = end.search.position - start
    places = np.arange(len(start))
    held = places == jnp.min(jnp.where(jnp.abs(run) == newton.largest(run), places, len(start)))
    outwards = jnp.where(jnp.sum(jnp.where(held, run, 0.0)) > 0, 1.0, -1.0)
    way_back = walk.Walk(origin=end.search.position, held=held, direction=-outwards, floor=jnp.asarray(-math.inf))
    stride = newton.largest(run) * _SPACING / _STRIDES_PER_POINT
    has_ridge = end.status != Status.CONVERGED.code

    def visit(number: Array, state: _Walk) -> _Walk:
        search, evaluation = newton.climb(
            problem.objective.evaluate,
            lambda evaluation: walk.holding(evaluation.log_likelihood, held),
            state.search,
            problem.scale,
            problem.coordinates.is_folded,
            most=_MOST_EVALUATIONS_PER_STRIDE,
        )
        point = walk.arrive(way_back, state.point, search, evaluation.log_likelihood)._replace(stride=stride)
        with_held = evaluation._replace(log_likelihood=walk.holding(evaluation.log_likelihood, held))
        # A held search that had to shorten its first step stands short of its place.
        place = jnp.sum(jnp.where(held, end.search.position - search.position, 0.0)) * outwards / stride
        is_sound = has_ridge & (search.outcome != newton.STALLED) & (jnp.abs(place - number) < 0.5)
        found = _found(problem, Candidate(end.status, search, with_held), is_sound)
        kept = [
            newton.choose(number == (POINTS - index) * _STRIDES_PER_POINT, found, old)
            for index, old in enumerate(state.kept)
        ]
        return _Walk(point=point, search=newton.begin(point.position, stride * point.tangent), kept=kept)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: _found(problem, end, has_ridge)))
    first = _Walk(walk.before_first_point(len(start)), newton.begin(end.search.position), [blank] * POINTS)
    last: _Walk = lax.fori_loop(0, POINTS * _STRIDES_PER_POINT + 1, visit, first)
    return last.kept


def _found(problem: Problem, candidate: Candidate, is_sound: Array) -> Found[Array]:
    # The step that is left belongs to the position only at a maximum, and there it is too small to matter.
    search = candidate.search
    if problem.coordinates.is_folded.any():
        is_at_bound = problem.coordinates.corrected(search.position, search.step) == 0
        search = search._replace(position=jnp.where(is_at_bound, 0.0, search.position))
    candidate = candidate._replace(search=search._replace(step=jnp.zeros_like(search.step)))
    params = params_at(problem, candidate, candidate.search.position)
    return Found(
        status=candidate.status.astype(jnp.int8),
        log_likelihood=candidate.search.value,
        higher_at_boundary=jnp.bool_(False),
        params=[jnp.where(is_sound, params[name], jnp.nan) for name in problem.model.parameters],
        covariance=list(covariance_at(problem, candidate, candidate.search.position)),
    )
