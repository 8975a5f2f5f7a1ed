"""Maximum likelihood for a tile of samples: the search, what it found, and when to look again."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend.rewrite import with_fast_math
from jpalt.backend.scope import needs_float64
from jpalt.base.numerics import Array
from jpalt.likelihood import newton
from jpalt.likelihood.derivatives import Taylor, partial
from jpalt.likelihood.problem import LARGEST_MULTIPLIER, STARTS, Problem
from jpalt.likelihood.terms import as_rows
from jpalt.model.data import Data, Rows
from jpalt.model.lifetime import ACCELERATION
from jpalt.model.model import Model, Params
from jpalt.model.status import Status

# A likelihood this wide on the log scale may have a second peak, or a ridge above its peak.
_DOUBTFUL_VARIANCE = 1.0
# So may one whose early failures all come this close to the change: a tiny acceleration makes a spike of them.
_DOUBTFUL_GAP = 0.02
# A search that stalls this far from its start, still climbing, has run out of float64 on a ridge.
_FAR = 10.0
_SAME_HEIGHT = 1e-8


class Found(NamedTuple):
    """What one search found for each lane. `params` and `covariance` are NaN unless it found a maximum."""

    status: Array
    height: Array  # the highest log-likelihood seen, maximum or not
    doubtful: Array
    params: list[Array]
    covariance: list[Array]  # of the logs of positive parameters, and of real ones as they are; the lower triangle


def verdict_of_counts(problem: Problem) -> Array:
    """The status that the counts alone settle; "converged" where they settle nothing."""
    counts, status = problem.tally, jnp.zeros_like(problem.failures)
    if ACCELERATION in problem.coordinates.names:
        status = jnp.where(counts.failed_after == 0, Status.RIDGE.code, status)
        status = jnp.where(counts.exposure_after == 0, Status.UNIDENTIFIED.code, status)
    if problem.coordinates.names or problem.multiplier:
        status = jnp.where(problem.failures == 0, Status.NO_FAILURES.code, status)
    status = jnp.where(counts.first_failure == 0, Status.UNDERFLOW.code, status)
    return jnp.where(counts.longest_before + counts.longest_after == jnp.inf, Status.NEVER_ENDED.code, status)


def advance(problem: Problem, search: newton.Search, attempt: Array, leave: Array = 0) -> tuple[newton.Search, Found]:
    """Run Newton's method. Lanes with no evaluations yet start from `STARTS[attempt]`."""
    start, verdict = problem.start(attempt), verdict_of_counts(problem)
    fresh = search.evaluations == 0
    search = search._replace(
        position=[jnp.where(fresh, new, old) for new, old in zip(start, search.position, strict=True)],
        outcome=jnp.where(verdict == Status.CONVERGED.code, search.outcome, newton.STALLED),
    )
    search, sums = newton.climb(problem.evaluate, problem.objective, search, problem.failures + 1, leave)
    moved = newton.largest(x - x0 for x, x0 in zip(search.position, start, strict=True))
    moved = jnp.where(problem.is_within(sums, LARGEST_MULTIPLIER / 1e10), moved, jnp.inf)
    status = jnp.where(verdict == Status.CONVERGED.code, _status(problem, search, moved), verdict)
    params, covariance, widest = _estimates(problem, search, sums)
    converged = status == Status.CONVERGED.code
    doubtful = (verdict == Status.CONVERGED.code) & (~converged | _may_hide_a_peak(problem, widest))
    params, covariance = ([jnp.where(converged, each, jnp.nan) for each in group] for group in (params, covariance))
    return search, Found(status, search.value, doubtful.astype(float), params, covariance)


def _may_hide_a_peak(problem: Problem, widest: Array) -> Array:
    model, counts = problem.model, problem.tally
    doubtful = widest > _DOUBTFUL_VARIANCE
    if model.effect == "time" and ACCELERATION in problem.coordinates.names:
        doubtful |= (problem.gap >= 0) & (problem.gap < _DOUBTFUL_GAP)
        if all(model.unit(name) == "none" for name in model.parameters):
            # Without a scale, the acceleration looks well determined even when few early failures back it.
            doubtful |= counts.failed_before <= 3
    return doubtful


def _status(problem: Problem, search: newton.Search, moved: Array) -> Array:
    counts = problem.tally
    still_climbing = (newton.largest(search.step) > 1e-3) | (moved > _FAR) | (counts.failed_before == 0)
    one_stress = (counts.exposure_before == 0) & (ACCELERATION in problem.coordinates.names)
    flat = jnp.where(still_climbing & ~one_stress, Status.RIDGE.code, Status.UNIDENTIFIED.code)
    # With no failure before the change, nothing holds the acceleration back from either end.
    unopposed = (counts.failed_before == 0) & (ACCELERATION in problem.coordinates.names)
    stalled = jnp.where(moved > jnp.where(unopposed, 2.0, _FAR), Status.RIDGE.code, Status.NOT_CONVERGED.code)
    ended = jnp.where(search.outcome == newton.FLAT, flat, stalled)
    return jnp.where(search.outcome == newton.PEAK, Status.CONVERGED.code, ended).astype(float)


def _estimates(problem: Problem, search: newton.Search, sums: Taylor) -> tuple[list[Array], list[Array], Array]:
    """The parameters, their covariance, and the largest variance of a logarithm that was searched."""
    model, coordinates, size = problem.model, problem.coordinates, len(search.position)
    position = [x + step for x, step in zip(search.position, search.step, strict=True)]
    params = coordinates.params(position)

    def on_covariance_scale(point: list[Array]) -> dict[str, Array]:
        real = coordinates.params(point)
        return {n: x if model.is_positive(n) else real[n] for n, x in zip(coordinates.names, point, strict=True)}

    columns = [partial(on_covariance_scale, j)(position)[1] for j in range(size)]
    slopes = {name: [column[name] for column in columns] for name in coordinates.names}
    if name := problem.multiplier:
        slopes[name] = [-pair[1] / sums.value[1] for pair in sums.gradient]
        correction = sum(slope * step for slope, step in zip(slopes[name], search.step, strict=True))
        params[name] = problem.failures / sums.value[1] * jnp.exp(correction)

    # The covariance is a sum over the independent directions that the factorisation gives.
    factors = newton.factorise(problem.objective(sums))
    directions = [newton.back_substitute(factors, [float(i == j) for i in range(size)]) for j in range(size)]
    loadings = {
        name: [sum(s * d for s, d in zip(row, direction, strict=True)) for direction in directions]
        for name, row in slopes.items()
    }

    def product(left: list[Array], right: list[Array]) -> Array:
        return sum(a * b * inverse for a, b, inverse in zip(left, right, factors.inverse_pivots, strict=True))

    covariance = [
        (product(loadings[a], loadings[b]) if a in loadings and b in loadings else 0.0)
        + (1 / problem.failures if a == b == problem.multiplier else 0.0)
        for i, a in enumerate(model.parameters)
        for b in model.parameters[: i + 1]
    ]
    widest = newton.largest(product(loadings[n], loadings[n]) for n in coordinates.names if model.is_positive(n))
    return [params[name] for name in model.parameters], covariance, widest


def is_better(new: Found, old: Found) -> Array:
    """Whether a later search overturns an earlier one. A ridge above a peak means that there is no maximum."""
    settles = (new.status != Status.NOT_CONVERGED.code) & (old.status == Status.NOT_CONVERGED.code)
    return (new.height > old.height + _SAME_HEIGHT) | (settles & (new.height > old.height - _SAME_HEIGHT))


def square(triangle: Array, size: int) -> Array:
    """A symmetric matrix on the last two axes, from its lower triangle on the first."""
    index = np.zeros((size, size), int)
    index[np.tril_indices(size)] = np.arange(len(triangle))
    full = triangle[np.maximum(index, index.T)]
    return full.transpose(*range(2, full.ndim), 0, 1)


class Estimate(NamedTuple):
    """The result of `core.fit`. `status` holds `Status.code`; the rest is NaN unless that is 0."""

    params: dict[str, Array]
    covariance: Array
    log_likelihood: Array
    converged: Array
    status: Array


@needs_float64
def fit(model: Model, data: Data | Rows, fixed: Params | None = None) -> Estimate:
    """The maximum likelihood estimate of each sample, as a pure function.

    It takes the steps of `jpalt.fit`, without the L-BFGS rescue. It has no derivatives: gradients stop at it.

    Args:
        model: Static under `jit`.
        data: `Data` or `Rows`, with rows on the last axis.
        fixed: Known parameters, which broadcast against the batch axes.
    """
    model.check_names(fixed or {}, complete=False)
    rows, known = lax.stop_gradient((as_rows(data), {n: jnp.asarray(v, float) for n, v in (fixed or {}).items()}))
    *batch, width = jnp.broadcast_shapes(*(c.shape for c in rows), *((*v.shape, 1) for v in known.values()))
    count = math.prod(batch)
    rows = Rows(*(jnp.broadcast_to(column, (*batch, width)).reshape(count, width) for column in rows))
    known = {name: jnp.broadcast_to(value, batch).reshape(count) for name, value in known.items()}
    found = jax.tree.map(lambda each: each.reshape(batch), _fit_lanes(model, rows, known))
    params, converged = dict(zip(model.parameters, found.params, strict=True)), found.status == Status.CONVERGED.code
    unit = jnp.stack([value if model.is_positive(name) else jnp.ones(batch) for name, value in params.items()], -1)
    covariance = square(jnp.stack(found.covariance), len(params)) * unit[..., None] * unit[..., None, :]
    return Estimate(
        params, covariance, jnp.where(converged, found.height, jnp.nan), converged, found.status.astype(int)
    )


@jax.jit(static_argnums=0)
def _fit_lanes(model: Model, rows: Rows, fixed: Params) -> Found:
    def solve(rows: Rows, fixed: Params) -> Found:
        problem = Problem(model, rows, fixed)
        fresh = newton.begin(problem.start(), problem.failures)

        def try_start(best: Found, attempt: Array) -> tuple[Found, None]:
            wanted = best.doubtful > 0
            found = advance(problem, fresh._replace(outcome=jnp.where(wanted, newton.RUNNING, newton.FLAT)), attempt)[1]
            first = attempt == 0
            kept = jax.tree.map(lambda a, b: jnp.where(first | (wanted & is_better(found, best)), a, b), found, best)
            return kept._replace(doubtful=jnp.where(first, found.doubtful, best.doubtful)), None

        return lax.scan(try_start, found_like(model, jnp.ones_like(problem.failures)), jnp.arange(len(STARTS)))[0]

    return (with_fast_math(solve) if jax.default_backend() == "cpu" else solve)(rows, fixed)


def found_like(model: Model, leaf: Array) -> Found:
    """A `Found` of this model's size, with `leaf` in every place."""
    size = len(model.parameters)
    return Found(leaf, leaf, leaf, [leaf] * size, [leaf] * (size * (size + 1) // 2))
