"""The limit of the log-likelihood as an acceleration of time tends to 0.

Such an acceleration crowds the ages of the late failures around the first change of stress. Over so short a range, a
sharp enough hazard of any family is an exponential in time. So the limit is a Gumbel distribution, with one slope
before the change and another after it. Its likelihood takes one pass over the rows, and tells the search whether a
second maximum may lie at small accelerations.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp

from jpalt.backend import over_rows
from jpalt.base.arrays import Array, Numeric
from jpalt.likelihood.problem import Problem
from jpalt.model.observations import Observations


class Limit(NamedTuple):
    """About the log-likelihood that a small acceleration can reach, and the log acceleration that reaches it."""

    log_likelihood: Numeric = -math.inf
    log_factor: Numeric = 0.0


class _Sums(NamedTuple):
    """With x the late slope times the time since the change."""

    hazard: Array  # of exp(x), over the late units
    first_moment: Array  # of x exp(x)
    second_moment: Array  # of x^2 exp(x)
    log_hazard: Array  # of x, over the late failures
    time_to_change: Array  # over the early failures


def small_acceleration_limit(problem: Problem) -> Limit:
    """The Gumbel limit of a sample. It is minus infinity where the stress does not change, or does not act on time."""
    totals = problem.totals
    acts_on_time = any(part.effect == "time" for part, _ in problem.model.components)
    if not (acts_on_time and problem.coordinates.of_stress and problem.is_stepped):
        return Limit()
    failures = totals.failures
    early = totals.early_failures
    late = failures - early
    # A first guess at the late slope: from the change to the end, the hazard rises as the count of failures does.
    slope = jnp.log((failures + 1) / (early + 0.5)) / (totals.last_time - totals.first_change)

    def terms(row: Observations) -> _Sums:
        failed = row.failed * 1.0
        since_change = row.time - totals.first_change
        is_late = (row.units > 0) & (since_change > 0)
        x = jnp.where(is_late, slope * since_change, 0.0)
        hazard = jnp.where(is_late, row.units * jnp.exp(x), 0.0)
        return _Sums(
            hazard=hazard,
            first_moment=hazard * x,
            second_moment=hazard * x * x,
            log_hazard=failed * x,
            time_to_change=failed * jnp.where(since_change < 0, -since_change, 0.0),
        )

    sums: _Sums = over_rows(terms, problem.rows)
    at_guess = failures * (jnp.log(failures / sums.hazard) - 1) + late * jnp.log(slope) + sums.log_hazard
    # One Newton step in the late slope, relative to the guess. The log-likelihood is concave in it.
    mean = sums.first_moment / sums.hazard
    score = late + sums.log_hazard - failures * mean
    information = late + failures * (sums.second_moment / sums.hazard - mean**2)
    step = score / information
    # Looking back from the change, the early failures are an exponential sample, whose rate is the early slope.
    early_part = jnp.where(early > 0, early * (jnp.log(early / sums.time_to_change) - 1), 0.0)
    exists = (totals.first_change > 0) & (late > 0)
    return Limit(
        log_likelihood=jnp.where(exists, at_guess + score * step / 2 + early_part, -math.inf),
        log_factor=jnp.log(slope * (1 + step) * sums.time_to_change / early),
    )
