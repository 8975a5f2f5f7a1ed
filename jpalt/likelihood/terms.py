"""The one log-likelihood that every stress pattern and censoring scheme shares, and its derivatives."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jpalt.backend.scope import needs_float64
from jpalt.base.numerics import Array
from jpalt.model.data import Data, Rows
from jpalt.model.model import Model, Params


def as_rows(data: Data | Rows) -> Rows:
    """The four columns as float64 JAX arrays."""
    return Rows(*(jnp.asarray(column, float) for column in (data.time, data.failed, data.censored, data.change_time)))


def without_blanks(rows: Rows, axis: int = -1) -> Rows:
    """Empty the rows that say nothing (padding, units removed at time 0) and give them a harmless time.

    A weight of zero is not enough, because zero times an infinite derivative is NaN.
    """
    live = (rows.failed + rows.censored > 0) & (rows.time > 0)
    latest = jnp.max(jnp.where(live, rows.time, 0.0), axis, keepdims=True)
    time = jnp.where(live, rows.time, jnp.where(latest > 0, latest, 1.0))
    return Rows(time, rows.failed, jnp.where(live, rows.censored, 0.0), jnp.where(live, rows.change_time, jnp.inf))


def row_terms(model: Model, params: Params, rows: Rows) -> tuple[Array, Array]:
    """Each row's d log h(t) and (d + c) H(t). The log-likelihood is the sum of the first less that of the second."""
    return (
        rows.failed * model.log_hazard(params, rows.time, rows.change_time),
        (rows.failed + rows.censored) * model.cumulative_hazard(params, rows.time, rows.change_time),
    )


@needs_float64
def log_likelihood(model: Model, params: Params, data: Data | Rows) -> Array:
    """The log-likelihood of each sample.

        log L = sum over rows of  failed log h(t) - (failed + censored) H(t)

    Args:
        model: Static under `jit`.
        params: Each value broadcasts against the data's batch axes.
        data: `Data` or `Rows`, with rows on the last axis.
    """
    model.check_names(params)
    per_row = {name: jnp.asarray(value, float)[..., None] for name, value in params.items()}
    log_hazards, cumulative_hazards = row_terms(model, per_row, without_blanks(as_rows(data)))
    return jnp.sum(log_hazards - cumulative_hazards, -1)


@needs_float64
def score(model: Model, params: Params, data: Data | Rows) -> Array:
    """The gradient of each sample's log-likelihood, on a last axis in the order of `model.parameters`."""
    return jax.jacfwd(lambda shift: log_likelihood(model, _shifted(model, params, shift), data))(_origin(model))


@needs_float64
def observed_information(model: Model, params: Params, data: Data | Rows) -> Array:
    """Minus the Hessian of each sample's log-likelihood, on the last two axes."""
    return -jax.jacfwd(lambda shift: score(model, _shifted(model, params, shift), data))(_origin(model))


def _origin(model: Model) -> Array:
    return jnp.zeros(len(model.parameters))


def _shifted(model: Model, params: Params, shift: Array) -> Params:
    """One shift moves every sample of a batch, so its derivatives are those of each sample alone."""
    model.check_names(params)
    return {name: params[name] + shift[i] for i, name in enumerate(model.parameters)}
