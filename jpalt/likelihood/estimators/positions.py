"""Plotting positions: where the distribution function is expected to stand at each failure."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.backend.scope import needs_float64
from jpalt.backend.tracing import is_tracing
from jpalt.base.arrays import Array
from jpalt.likelihood.estimators.ordering import traced_order
from jpalt.model.data import Data
from jpalt.model.observations import Observations, Rows


class PlottingPositions(NamedTuple):
    """What `core.plotting_positions` returns: a number for each row, which is harmless in a row without failures.

    A row of several failures has their average, so that `failed` times a row's term of a distance is the sum of its
    failures' terms, but for a constant.

    Attributes:
        mean: The mean of F at the failure.
        variance: Its variance. For several failures, the harmonic mean of theirs.
        weighted_mean: `mean`, but for several failures weighted by their inverse variances.
        midpoint: The middle of the Kaplan-Meier estimate's step in F.
        at_risk: The units of the arm that were on test just before.
    """

    mean: Array
    variance: Array
    weighted_mean: Array
    midpoint: Array
    at_risk: Array


class _Moments(NamedTuple):
    """Of F at the latest failure of an arm. Neither is a difference, so both keep their digits among many units."""

    mean: Array
    relative_variance: Array  # the variance over (1 - mean)^2


class _Arm(NamedTuple):
    """An arm, as far as its rows have been read."""

    moments: _Moments
    product_limit: Array  # the Kaplan-Meier estimate of F
    time: Array
    tied_survivors: Array  # censored at `time` in earlier rows, and so still at risk for a failure at that time


@needs_float64
def plotting_positions(rows: Data | Rows | Observations) -> PlottingPositions:
    """Where F is expected to stand at each row's failures, given the units at risk in its arm.

    An arm is the rows of one stress history. With g_j units at risk before its j-th failure, F at the i-th has the mean
    m = 1 - prod g / (g + 1) and the variance prod g / (g + 2) - (1 - m)^2, over j <= i. For a complete sample of n, the
    mean is i / (n + 1) and the midpoint (2 i - 1) / (2 n).

    Args:
        rows: Exact failure times, with the rows on the last axis. Within an `Estimator`'s objective they must stay in
            the order in which it was given them. Elsewhere any order will do.

    Returns:
        `mean`, `variance`, `weighted_mean`, `midpoint` and `at_risk`, each in the shape of the rows.

    Raises:
        RuntimeError: If float64 is off.

    Example:
        >>> import jax, jpalt as jp
        >>> with jax.enable_x64(True):
        ...     positions = jp.core.plotting_positions(jp.Data([6.0, 1.0, 2.0, 9.0]))
        ...     print(positions.mean, positions.midpoint)
        [0.6 0.2 0.4 0.8] [0.625 0.125 0.375 0.875]
    """
    given: Observations = rows if isinstance(rows, Observations) else rows.observations
    if is_tracing():
        # A kernel's rows are in order, and a sort would keep it from the fast back end.
        return _of_ordered_rows(given)
    shape = given.shape
    flat = jax.tree.map(lambda column: jnp.broadcast_to(column, shape).reshape(-1, shape[-1]), given)
    return jax.tree.map(lambda each: each.reshape(shape), _of_any_rows(flat))


@jax.jit
@jax.vmap
def _of_any_rows(rows: Observations[Array]) -> PlottingPositions:
    order = traced_order(rows)
    positions = _of_ordered_rows(jax.tree.map(lambda column: column[order], rows))
    return jax.tree.map(lambda each: each[jnp.argsort(order)], positions)


def _of_ordered_rows(rows: Observations[Array]) -> PlottingPositions:
    opens_arm = jnp.arange(len(rows.time)) == 0
    for column in jax.tree.leaves(rows.stress):
        if jnp.ndim(column):
            opens_arm |= column != jnp.concatenate([column[:1], column[:-1]])

    def count_back(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        units, opens = row
        return jnp.where(opens, 0.0, later + units), later + units

    _, remaining = lax.scan(count_back, jnp.zeros(()), (rows.units, opens_arm), reverse=True)
    columns = (opens_arm, rows.time * 1.0, rows.failed * 1.0, rows.censored * 1.0, remaining)
    return lax.scan(_read_row, _new_arm(), columns)[1]


def _new_arm() -> _Arm:
    zero = jnp.zeros(())
    return _Arm(moments=_Moments(mean=zero, relative_variance=zero), product_limit=zero, time=zero, tied_survivors=zero)


def _read_row(arm: _Arm, row: tuple[Array, ...]) -> tuple[_Arm, PlottingPositions]:
    opens_arm, time, failed, censored, remaining = row
    arm = jax.tree.map(lambda new, old: jnp.where(opens_arm, new, old), _new_arm(), arm)
    tied_survivors = jnp.where(time == arm.time, arm.tied_survivors, 0.0)
    at_risk = remaining + tied_survivors

    moments, sums = _after_failures(arm.moments, at_risk, failed)
    step = (1 - arm.product_limit) * failed / jnp.maximum(at_risk, 1.0)
    fails = failed > 0
    positions = PlottingPositions(
        mean=jnp.where(fails, sums.means / jnp.maximum(failed, 1.0), moments.mean),
        variance=jnp.where(fails, failed / sums.weights, 1.0),
        weighted_mean=jnp.where(fails, sums.weighted_means / sums.weights, moments.mean),
        midpoint=arm.product_limit + step / 2,
        at_risk=at_risk,
    )
    arm = _Arm(
        moments=moments, product_limit=arm.product_limit + step, time=time, tied_survivors=tied_survivors + censored
    )
    return arm, positions


class _Sums(NamedTuple):
    """Over the failures of one row. A weight is an inverse variance."""

    failures: Array
    means: Array
    weights: Array
    weighted_means: Array


def _after_failures(moments: _Moments, at_risk: Array, failed: Array) -> tuple[_Moments, _Sums]:
    """Take a row's failures one by one. Each multiplies 1 - F by an independent Beta(at risk, 1) variable."""

    def fail(state: tuple[_Moments, _Sums]) -> tuple[_Moments, _Sums]:
        before, sums = state
        units = at_risk - sums.failures
        mean = before.mean + (1 - before.mean) / (units + 1)
        relative_variance = before.relative_variance + (1 + before.relative_variance) / (units * (units + 2))
        weight = 1 / (relative_variance * (1 - mean) ** 2)
        sums = _Sums(
            failures=sums.failures + 1,
            means=sums.means + mean,
            weights=sums.weights + weight,
            weighted_means=sums.weighted_means + weight * mean,
        )
        return _Moments(mean=mean, relative_variance=relative_variance), sums

    zero = jnp.zeros(())
    none = _Sums(failures=zero, means=zero, weights=zero, weighted_means=zero)
    return lax.while_loop(lambda state: state[1].failures < failed, fail, (moments, none))
