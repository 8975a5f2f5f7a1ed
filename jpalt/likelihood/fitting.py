"""Maximum likelihood for one sample: the kernel, and the traceable function of a batch."""

from __future__ import annotations

import math
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import Ragged, batched
from jpalt.base.arrays import Array, Numeric, NumericT
from jpalt.base.errors import unknown
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import partial
from jpalt.likelihood.problem import Problem
from jpalt.likelihood.search.lbfgs import lbfgs_position
from jpalt.likelihood.search.multistart import Summit, highest
from jpalt.model.admissibility import admitted_status
from jpalt.model.base import LifeModel
from jpalt.model.observations import Observations, as_ragged, flat_batch
from jpalt.model.parameters import Params
from jpalt.model.status import Status

SOLVERS = ("newton", "lbfgs")
SEARCHES = ("thorough", "fast")
# With more failures than this a second peak is out of reach, and a dense search is no longer cheap.
_MOST_FOR_DENSE_SEARCH = 500


class Found(NamedTuple, Generic[NumericT]):
    """What the search found. `params` and `covariance` are NaN unless it found a maximum."""

    status: NumericT
    log_likelihood: NumericT  # where the best search ended, maximum or not
    higher_at_boundary: NumericT
    params: list[NumericT]
    covariance: list[NumericT]  # of the logs of positive parameters, and of real ones as they are; the lower triangle


def maximise(model: LifeModel, rows: Ragged, fixed: Params, dense: Array) -> Found[Array]:
    """Fit one sample, starting from the data alone. `dense` looks for other peaks even where nothing suggests one."""
    problem = Problem(model, rows, fixed)
    return _found(problem, problem.start(), dense)


def maximise_by_lbfgs(model: LifeModel, rows: Ragged, fixed: Params, dense: Array) -> Found[Array]:
    """`maximise`, with Newton's method left to judge the point that L-BFGS reaches."""
    problem = Problem(model, rows, fixed)
    return _found(problem, lbfgs_position(problem), dense)


def maximise_from(model: LifeModel, rows: Ragged, fixed: Params, start: list[Array]) -> Found[Array]:
    """`maximise` from parameters at which a profile rose above an earlier fit."""
    problem = Problem(model, rows, fixed)
    return _found(problem, problem.position(dict(zip(model.parameters, start, strict=True))), jnp.bool_(True))


def _found(problem: Problem, start: list[Array], dense: Array) -> Found[Array]:
    summit, ceiling = highest(problem, start, dense & (problem.failures <= _MOST_FOR_DENSE_SEARCH))
    params, covariance = _estimates(problem, summit)
    status = admitted_status(summit.status, problem.model, dict(zip(problem.model.parameters, params, strict=True)))
    converged, value = status == Status.CONVERGED.code, summit.search.value
    params, covariance = jax.tree.map(lambda each: jnp.where(converged, each, jnp.nan), (params, covariance))
    flagged = converged & (ceiling > value + 1e-6 + 1e-10 * jnp.abs(value))
    return Found(status.astype(jnp.int8), value, flagged, params, covariance)


def _estimates(problem: Problem, summit: Summit) -> tuple[list[Numeric], list[Numeric]]:
    """The parameters and their covariance."""
    model, search, sums = problem.model, summit.search, summit.sums
    position = [x + step for x, step in zip(search.position, search.step, strict=True)]
    params = problem.params(position)

    def on_covariance_scale(point: list[Array]) -> dict[str, Numeric]:
        values = problem.params(point)
        return {name: model.records[name].to_real(values[name]) for name in problem.names}

    columns = [partial(on_covariance_scale, j)(position)[1] for j in range(len(position))]
    slopes = {name: [column[name] for column in columns] for name in problem.names}
    if name := problem.multiplier:
        slopes[name] = [-pair[1] / sums.value[1] for pair in sums.gradient]
        correction = sum(slope * step for slope, step in zip(slopes[name], search.step, strict=True))
        params[name] = problem.failures / sums.value[1] * jnp.exp(correction)
    factors = newton.factorise(problem.objective(sums))
    covariance = [
        (newton.inverse_form(factors, slopes[a], slopes[b]) if a in slopes and b in slopes else 0.0)
        + (1 / problem.failures if a == b == problem.multiplier else 0.0)
        for i, a in enumerate(model.parameters)
        for b in model.parameters[: i + 1]
    ]
    return [params[name] for name in model.parameters], covariance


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
    found, count = batched(kernel, model)(as_ragged(observations, batch), known, np.bool_(thorough)), math.prod(batch)
    # Samples that share every column have been fitted once.
    return jax.tree.map(lambda each: each if len(each) == count else each.repeat(count), found)  # type: ignore[no-any-return]


def entry_of(triangle: list[NumericT], i: int, j: int) -> NumericT:
    """An entry of a symmetric matrix that is held as its lower triangle, row by row."""
    return triangle[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)]
