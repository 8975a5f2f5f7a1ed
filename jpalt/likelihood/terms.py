"""The one log-likelihood that every stress pattern and censoring scheme shares, and its derivatives."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jpalt.backend.scope import needs_float64
from jpalt.base.arrays import Array, Numeric
from jpalt.base.numerics import log1mexp
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.integrals import shares_between
from jpalt.model.observations import Observations, Rows, observations_of
from jpalt.model.parameters import Params


def traced(model: LifeModel, data: Data | Rows | Observations) -> Observations:
    """The columns that the model reads, as float64 JAX arrays."""
    return jax.tree.map(lambda column: jnp.asarray(column, float), observations_of(model, data))  # type: ignore[no-any-return]


def without_blanks(rows: Observations) -> Observations:
    """Empty the rows that say nothing (padding, units removed at time 0) and give them a harmless time.

    Reverse-mode derivatives need this, because zero times an infinite derivative is NaN.
    """
    live = (rows.failed + rows.censored > 0) & (rows.time > 0)
    earliest = jnp.min(jnp.where(live, rows.time, jnp.inf), -1, keepdims=True)
    time = jnp.where(live, rows.time, jnp.where(earliest < jnp.inf, earliest, 1.0))
    stress = rows.stress.with_changes([jnp.where(live, each, jnp.inf) for each in rows.stress.changes])
    since = None if rows.since is None else jnp.where(live, rows.since, time)
    return rows._replace(time=time, censored=jnp.where(live, rows.censored, 0.0), stress=stress, since=since)


def closed_form_multiplier(model: LifeModel, rows: Observations) -> str | None:
    """The parameter m, if any, in which the log-likelihood is (failures) log m - m (a sum that has no m in it).

    The chance of a failure in an interval is not of that form, and neither is a sum of several causes' hazards.
    """
    return model.multiplier if rows.since is None else None


def row_terms(model: LifeModel, params: Params, row: Observations, forward_only: bool = False) -> tuple[Array, Array]:
    """Each row's two terms. The log-likelihood is the sum of the first less the sum of the second.

                                  log hazard term                 cumulative hazard term
        d failures at t           d log h(t)                      d H(t)
        d failures in (s, t]      d log(1 - exp(H(s) - H(t)))     d H(s)
        c survivors at t                                          c H(t)

    A known cause takes its own hazard in place of h, or its share of the interval's failures. `forward_only` gives up
    reverse-mode derivatives of that share, which then compiles sooner.
    """
    # The counts become floats first, so that a back end converts them only once.
    failed = row.failed * 1.0
    censored = row.censored * 1.0
    at_time = model.cumulative_hazard(params, row.time, stress=row.stress)
    log_hazard = model.log_hazard(params, row.time, stress=row.stress)
    if row.cause is not None:
        log_hazard = _of_cause(row.cause, model.cause_log_hazards(params, row.time, row.stress), unknown=log_hazard)
    if row.since is None:
        return _times(failed, log_hazard), _times(jnp.where(row.time > 0, failed + censored, 0.0), at_time)

    # Rows with exact times get harmless stand-ins, which keep the derivatives of the unused branch finite.
    is_interval = (row.since < row.time) & (failed > 0)
    starts_late = is_interval & (row.since > 0)
    since = jnp.where(starts_late, row.since, row.time)
    at_since = jnp.where(starts_late, model.cumulative_hazard(params, since, stress=row.stress), 0.0)
    log_chance = log1mexp(jnp.where(is_interval, at_time - at_since, 1.0))
    if row.cause is not None:
        since = jnp.where(is_interval, row.since, row.time / 2)
        shares = shares_between(model, params, since, row.time, row.stress, forward_only)
        log_chance += jnp.log(_of_cause(row.cause, shares, unknown=1.0))
    of_survivors = _times(jnp.where(row.time > 0, censored, 0.0), at_time)
    of_failures = _times(failed, jnp.where(is_interval, at_since, at_time))
    return _times(failed, jnp.where(is_interval, log_chance, log_hazard)), of_survivors + of_failures


def _times(count: Array, term: Numeric) -> Array:
    """A count of zero would not do by itself: a row that says nothing may still evaluate to NaN."""
    return count * jnp.where(count > 0, term, 0.0)


def _of_cause(cause: Array, by_cause: Sequence[Numeric], unknown: Numeric) -> Numeric:
    """The value of each row's own cause."""
    chosen = unknown
    for place, value in enumerate(by_cause):
        chosen = jnp.where(cause == place, value, chosen)
    return chosen


@needs_float64
def log_likelihood(model: LifeModel, params: Params, data: Data | Rows | Observations) -> Array:
    """The log-likelihood of each sample, without any combinatorial constant.

        log L = sum over rows of  failed log h(t) - (failed + censored) H(t)

    An inspected failure counts by the chance of its interval, and a failure of known cause by that cause's hazard.

    Args:
        model: Static under `jit`.
        params: Each value broadcasts against the data's batch axes.
        data: `Data`, `Rows` or `Observations`, with rows on the last axis.

    Returns:
        An array in the shape of the batch.

    Raises:
        InputError: If the parameters or causes are not the model's.
        RuntimeError: If float64 is off.

    Example:
        >>> import jax, jpalt as jp
        >>> with jax.enable_x64(True):
        ...     float(jp.core.log_likelihood(jp.Model(jp.Exponential, None), {"rate": 1.0}, jp.Data([1, 2, 6])))
        -9.0
    """
    model.check_names(params)
    per_row = {name: jnp.asarray(value, float)[..., None] for name, value in params.items()}
    log_hazards, cumulative_hazards = row_terms(model, per_row, without_blanks(traced(model, data)))
    return jnp.sum(log_hazards - cumulative_hazards, -1)


@needs_float64
def score(model: LifeModel, params: Params, data: Data | Rows | Observations) -> Array:
    """The gradient of each sample's log-likelihood.

    Args:
        model: Static under `jit`.
        params: Each value broadcasts against the data's batch axes.
        data: `Data`, `Rows` or `Observations`, with rows on the last axis.

    Returns:
        The batch's axes, and a last one in the order of `model.parameters`.

    Raises:
        InputError: If the parameters or causes are not the model's.
        RuntimeError: If float64 is off.

    Example:
        >>> import jax, jpalt as jp
        >>> model, data = jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])
        >>> with jax.enable_x64(True):
        ...     jax.jit(jp.core.score, static_argnums=0)(model, {"rate": 1.0}, data).tolist()
        [-6.0]
    """
    return jax.jacfwd(lambda shift: log_likelihood(model, _shifted(model, params, shift), data))(_origin(model))


@needs_float64
def observed_information(model: LifeModel, params: Params, data: Data | Rows | Observations) -> Array:
    """Minus the Hessian of each sample's log-likelihood.

    Args:
        model: Static under `jit`.
        params: Each value broadcasts against the data's batch axes.
        data: `Data`, `Rows` or `Observations`, with rows on the last axis.

    Returns:
        The batch's axes, and two last ones in the order of `model.parameters`.

    Raises:
        InputError: If the parameters or causes are not the model's.
        RuntimeError: If float64 is off.

    Example:
        >>> import jax, jpalt as jp
        >>> model, data = jp.Model(jp.Exponential, None), jp.Data([1, 2, 6])
        >>> with jax.enable_x64(True):
        ...     jax.jit(jp.core.observed_information, static_argnums=0)(model, {"rate": 1.0}, data).tolist()
        [[3.0]]
    """
    return -jax.jacfwd(lambda shift: score(model, _shifted(model, params, shift), data))(_origin(model))


def _origin(model: LifeModel) -> Array:
    return jnp.zeros(len(model.parameters))


def _shifted(model: LifeModel, params: Params, shift: Array) -> Params:
    """One shift moves every sample of a batch, so its derivatives are those of each sample alone."""
    model.check_names(params)
    return {name: params[name] + shift[i] for i, name in enumerate(model.parameters)}
