"""Maximum likelihood for one sample: the kernel, and the traceable function of a batch."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import Ragged, batched
from jpalt.base.arrays import Array, Numeric, NumericT
from jpalt.base.errors import unknown
from jpalt.base.numerics import namespace
from jpalt.likelihood import newton
from jpalt.likelihood.arms import by_arm
from jpalt.likelihood.derivatives import MOST_UNROLLED, slopes, vector
from jpalt.likelihood.problem import Problem
from jpalt.likelihood.search.lbfgs import lbfgs_position
from jpalt.likelihood.search.multistart import Candidate, highest
from jpalt.likelihood.search.tuning import TUNING
from jpalt.model.admissibility import admitted_status
from jpalt.model.base import LifeModel
from jpalt.model.observations import Observations, as_ragged, flat_batch
from jpalt.model.parameters import Params
from jpalt.model.status import Status

SOLVERS = ("newton", "lbfgs")
SEARCHES = ("thorough", "fast")


class Found(NamedTuple, Generic[NumericT]):
    """What the search found. `params` and `covariance` are NaN unless it found a maximum.

    A parameter that is estimated at its bound has NaN in its row and column of the covariance. The other entries are
    those of a fit with it known.
    """

    status: NumericT
    log_likelihood: NumericT  # where the best search ended, maximum or not
    higher_at_boundary: NumericT
    params: list[NumericT]
    covariance: list[NumericT]  # of the parameters on the real line; the lower triangle, row by row


def maximise(model: LifeModel, rows: Ragged, fixed: Params, thorough: Array) -> Found[Array]:
    """Fit one sample from the data alone. A `thorough` search looks for other maxima even if nothing suggests one."""
    problem = Problem(model, rows, fixed)
    return _search(problem, problem.start(), thorough)


def maximise_by_lbfgs(model: LifeModel, rows: Ragged, fixed: Params, thorough: Array) -> Found[Array]:
    """`maximise`, with Newton's method left to judge the point that L-BFGS reaches."""
    problem = Problem(model, rows, fixed)
    return _search(problem, lbfgs_position(problem), thorough)


def maximise_from(model: LifeModel, rows: Ragged, fixed: Params, start: list[Array]) -> Found[Array]:
    """`maximise` from parameters at which a profile rose above an earlier fit."""
    problem = Problem(model, rows, fixed)
    position = problem.position(dict(zip(model.parameters, start, strict=True)))
    return _search(problem, position, thorough=jnp.bool_(True))


def _search(problem: Problem, start: Array, thorough: Array) -> Found[Array]:
    best, ceiling = highest(problem, start, thorough)
    value = best.search.value
    margin = TUNING.higher_by + TUNING.higher_by_share * jnp.abs(value)
    # The step that a search has left at a maximum is its last correction.
    position = problem.coordinates.corrected(best.search.position, best.search.step)
    params = params_at(problem, best, position)
    status = admitted_status(best.status, problem.model, params)
    converged = status == Status.CONVERGED.code
    covariance = jnp.where(converged, covariance_at(problem, best, position), jnp.nan)
    if held := at_bounds(problem.model, params, problem.fixed):
        covariance = jnp.stack(blanked(list(covariance), held, math.nan))
    return Found(
        status=status.astype(jnp.int8),
        log_likelihood=value,
        higher_at_boundary=converged & (ceiling > value + margin),
        params=[jnp.where(converged, params[name], jnp.nan) for name in problem.model.parameters],
        # Thousands of separate results would take minutes to compile, so a large triangle leaves in one piece.
        covariance=[covariance] if len(problem.model.parameters) > MOST_UNROLLED else list(covariance),
    )


def params_at(problem: Problem, best: Candidate, position: Array) -> dict[str, Numeric]:
    params = problem.params(position)
    multiplier = best.evaluation.multiplier
    if problem.multiplier and multiplier:
        params[problem.multiplier] = multiplier.value * jnp.exp(jnp.sum(multiplier.log_slopes * best.search.step))
    return params


def covariance_at(problem: Problem, best: Candidate, position: Array) -> Array:
    """The inverse of the observed information, taken from the coordinates to the parameters by the delta method."""
    gradients = slopes(lambda point: vector(problem.coordinates.reals(point).values()), position).T
    names = list(problem.names)
    multiplier = best.evaluation.multiplier
    if problem.multiplier and multiplier:
        gradients = jnp.vstack([gradients, multiplier.log_slopes])
        names.append(problem.multiplier)
    matrix = newton.covariance(newton.factorise(best.evaluation.log_likelihood), gradients)
    if problem.multiplier:
        # Even with the other parameters known, the log multiplier has the variance of an exponential rate.
        matrix = matrix.at[-1, -1].add(1 / problem.failures)
    # A fixed parameter reads its zeros from one more row and column.
    places = np.array([names.index(name) if name in names else len(names) for name in problem.model.parameters])
    rows, columns = np.tril_indices(len(places))
    return jnp.pad(matrix, (0, 1))[places[rows], places[columns]]


def run_kernel(kernel: Callable[..., Found[Array]], model: LifeModel, *arguments: Any) -> Found:
    """`maximise` or one of its variants on a batch, with an array for each entry of the covariance."""
    found: Found = batched(kernel, model)(*arguments)
    if len(model.parameters) > MOST_UNROLLED:
        (triangles,) = found.covariance
        return found._replace(covariance=list(triangles.T))
    return found


def fit_batch(
    model: LifeModel,
    observations: Observations,
    fixed: Params,
    batch: tuple[int, ...],
    solver: str = "newton",
    search: str | None = None,
) -> Found:
    """`maximise` for each sample of a batch, counted flat. By default only one sample alone is searched thoroughly."""
    if search is not None and search not in SEARCHES:
        raise unknown("search", search, SEARCHES)
    thorough = not batch if search is None else search == "thorough"
    known = {name: flat_batch(value, batch) for name, value in fixed.items()}
    kernel = maximise if solver == "newton" else maximise_by_lbfgs
    model, rows = by_arm(model, observations)
    found = run_kernel(kernel, model, as_ragged(rows, batch), known, np.bool_(thorough))
    count = math.prod(batch)
    # Samples that share every column have been fitted once.
    return jax.tree.map(lambda each: each if len(each) == count else each.repeat(count), found)  # type: ignore[no-any-return]


def at_bounds(model: LifeModel, params: Params, fixed: Collection[str] = ()) -> dict[int, Numeric]:
    """For the place of each free parameter whose range includes its lower end, whether it is there."""
    return {
        place: record.is_at_bound(params[name])
        for place, (name, record) in enumerate(model.records.items())
        if record.includes_low and name not in fixed
    }


def blanked(triangle: list[NumericT], where: Mapping[int, Numeric], filler: float) -> list[NumericT]:
    """A lower triangle with `filler` in the row and the column of each place for which `where` holds."""
    entries = list(triangle)
    size = math.isqrt(2 * len(entries))
    for index, pair in enumerate(zip(*np.tril_indices(size), strict=True)):
        for place in where.keys() & pair:
            entries[index] = namespace(entries[index]).where(where[place], filler, entries[index])
    return entries


def entry_of(triangle: list[NumericT], i: int, j: int) -> NumericT:
    """An entry of a symmetric matrix that is held as its lower triangle, row by row."""
    row = max(i, j)
    return triangle[row * (row + 1) // 2 + min(i, j)]
