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
    return Observations(time, rows.failed, jnp.where(live, rows.censored, 0.0), stress, since, rows.cause)


def closed_form_multiplier(model: LifeModel, rows: Observations) -> str | None:
    """The parameter m, if any, in which the log-likelihood is (failures) log m - m (a sum that has no m in it).

    The gain of a failure in an interval is not of that form, and neither is a sum of several causes' hazards.
    """
    return model.multiplier if rows.since is None else None


def row_terms(model: LifeModel, params: Params, row: Observations) -> tuple[Array, Array]:
    """Each row's gain and loss. The log-likelihood is the sum of the gains less that of the losses.

        d failures at t:       gain d log h(t)                      loss d H(t)
        d failures in (s, t]:  gain d log(1 - exp(H(s) - H(t)))     loss d H(s)
        c survivors at t:                                           loss c H(t)

    A known cause takes its own hazard in place of h, or its share of the interval's failures.
    """
    time, failed, censored, stress, since, cause = row
    failed, censored = failed * 1.0, censored * 1.0  # first, so that a back end converts the counts only once
    reached = model.cumulative_hazard(params, time, stress=stress)
    gain = model.log_hazard(params, time, stress=stress)
    if cause is not None:
        gain = _of_cause(cause, model.cause_log_hazards(params, time, stress), gain)
    if since is None:
        return _times(failed, gain), _times(jnp.where(time > 0, failed + censored, 0.0), reached)
    inspected = (since < time) & (failed > 0)
    started = inspected & (since > 0)
    at_start = jnp.where(started, model.cumulative_hazard(params, jnp.where(started, since, time), stress=stress), 0.0)
    within = log1mexp(jnp.where(inspected, reached - at_start, 1.0))
    if cause is not None:
        shares = shares_between(model, params, jnp.where(inspected, since, time / 2), time, stress)
        within += jnp.log(_of_cause(cause, shares, 1.0))
    survivors = _times(jnp.where(time > 0, censored, 0.0), reached)
    return _times(failed, jnp.where(inspected, within, gain)), survivors + _times(
        failed, jnp.where(inspected, at_start, reached)
    )


def _times(count: Array, term: Numeric) -> Array:
    """A count of zero would not do by itself: a row that says nothing may still evaluate to NaN."""
    return count * jnp.where(count > 0, term, 0.0)


def _of_cause(cause: Array, by_cause: Sequence[Numeric], unknown: Numeric) -> Numeric:
    for place, value in enumerate(by_cause):
        unknown = jnp.where(cause == place, value, unknown)
    return unknown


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
    gains, losses = row_terms(model, per_row, without_blanks(traced(model, data)))
    return jnp.sum(gains - losses, -1)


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
