"""The fit as a pure function under a caller's transformations, with or without derivatives."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend import is_tracer
from jpalt.backend.scope import needs_float64
from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError
from jpalt.likelihood.estimators import BaseEstimator, EstimatorLike, as_estimator
from jpalt.likelihood.fitting import Found, at_bounds, entry_of
from jpalt.likelihood.terms import log_likelihood, observed_information, score, traced
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.observations import Observations, Rows, observations_of
from jpalt.model.parameters import Params
from jpalt.model.status import Status

_Arguments: TypeAlias = tuple[dict[str, Array], Observations[Array], Params]


class Estimate(NamedTuple):
    """The result of `core.fit`. `status` holds `Status.code`; the rest is NaN unless that is 0."""

    params: dict[str, Array]
    covariance: Array
    log_likelihood: Array
    converged: Array
    status: Array


@needs_float64
def fit(
    model: LifeModel,
    data: Data | Rows | Observations,
    fixed: Params | None = None,
    *,
    differentiable: bool = False,
    search: str = "fast",
    method: EstimatorLike = "mle",
) -> Estimate:
    """The estimate of each sample, as a pure function. It takes the steps of `jpalt.fit` on a batch.

    Args:
        model: Static under `jit`.
        data: `Data`, `Rows` or `Observations`, with rows on the last axis.
        fixed: Known parameters, which broadcast against the batch axes.
        differentiable: Give the estimates, their covariance and the log-likelihood derivatives of any order in the
            data and the known parameters, by the implicit function theorem. A sample without a maximum adds nothing
            to a gradient. By default gradients stop at the fit.
        search: "fast" looks for a second peak only where the first is in doubt, and "thorough" always does. The
            default is "fast" even for one sample, because under `vmap` that sample stands for a whole batch.
        method: As in `jpalt.fit`, and static. Only maximum likelihood is differentiable. Spacings and a `Divergence`
            arrange the data on the host, so they refuse traced data.

    Returns:
        `params`, `covariance`, `log_likelihood`, `converged` and `status`, each with the batch's axes first.

    Raises:
        InputError: For an unknown parameter or search, or a method that does not suit the data.
        RuntimeError: If float64 is off.

    Example:
        >>> import jax, jax.numpy as jnp, jpalt as jp
        >>> def rate(time):
        ...     rows = jp.core.Rows(time, 1, 0, jnp.inf)
        ...     return jp.core.fit(jp.Model(jp.Exponential, None), rows, differentiable=True).params["rate"]
        >>> with jax.enable_x64(True):
        ...     print(jax.jit(jax.grad(rate))(jnp.array([1.0, 3.0])))
        [-0.125 -0.125]
    """
    model.check_names(fixed or {}, complete=False)
    rows = observations_of(model, data)
    known = {name: jnp.asarray(value, float) for name, value in (fixed or {}).items()}
    batch = np.broadcast_shapes(rows.shape[:-1], *(value.shape for value in known.values()))
    estimator = as_estimator(method)
    if differentiable and not estimator.has_likelihood:
        raise InputError(estimator.refusal("has no derivatives. Use method='mle', or leave out differentiable"))
    given, constants = jax.tree.map(_constant, (rows, known))
    if not estimator.is_traceable:
        constants = _on_host(estimator, dict(fixed or {}), float)
        given = Data.unchecked(_on_host(estimator, rows), getattr(data, "plan", None), model.causes)
    flat = estimator.fit_samples(model, given, constants, batch, "newton", search)
    found = jax.tree.map(lambda each: jnp.reshape(each, batch), flat)
    converged = found.status == Status.CONVERGED.code
    estimate = Estimate(
        params=dict(zip(model.parameters, found.params, strict=True)),
        covariance=_covariance_matrix(model, found),
        log_likelihood=jnp.where(converged & estimator.has_likelihood, found.log_likelihood, jnp.nan),
        converged=converged,
        status=found.status.astype(int),
    )
    return _with_derivatives(model, estimate, traced(model, rows), known) if differentiable else estimate


def _covariance_matrix(model: LifeModel, found: Found[Array]) -> Array:
    """The search's covariance, taken from the real line to the parameters themselves by the delta method."""
    pairs = zip(model.records.values(), found.params, strict=True)
    slopes = [record.bijector.slope(value) for record, value in pairs]
    rows = [
        jnp.stack([entry_of(found.covariance, i, j) * (first * second) for j, second in enumerate(slopes)], -1)
        for i, first in enumerate(slopes)
    ]
    return jnp.stack(rows, -2)


def _on_host(estimator: BaseEstimator, inputs: Any, dtype: type | None = None) -> Any:
    if any(is_tracer(leaf) for leaf in jax.tree.leaves(inputs)):
        raise InputError(estimator.refusal("cannot take traced data or parameters. Call it outside jit and vmap"))
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), inputs)


def _constant(value: Array) -> Array:
    return lax.stop_gradient(value) if isinstance(value, jax.Array) else value


def _with_derivatives(model: LifeModel, estimate: Estimate, rows: Observations, known: Params) -> Estimate:
    """The same estimate, as a function of the rows and the known parameters that JAX can differentiate."""
    converged = estimate.converged

    def masked(value: Numeric, axes: int, otherwise: Numeric) -> Array:
        """`value` for the samples that have a maximum. It has `axes` more axes than the batch."""
        return jnp.where(converged.reshape(converged.shape + (1,) * axes), value, otherwise)

    # What a sample without a maximum sends back is NaN, and must not reach an input that samples share.
    rows = jax.tree.map(lambda column: masked(column, 1, lax.stop_gradient(column)), rows)
    known = {name: masked(value, 0, lax.stop_gradient(value)) for name, value in known.items()}
    free = {name: value for name, value in estimate.params.items() if name not in known}
    params = {**_root(model, free, rows, known), **known}
    covariance = _inverse_information(model, params, rows, known)
    has_covariance = ~jnp.isnan(estimate.covariance)
    return estimate._replace(
        params={name: masked(params[name], 0, jnp.nan) for name in model.parameters},
        covariance=masked(jnp.where(has_covariance, covariance, jnp.nan), 2, jnp.nan),
        log_likelihood=masked(log_likelihood(model, params, rows), 0, jnp.nan),
    )


def _inverse_information(model: LifeModel, params: Params, rows: Observations, known: Params) -> Array:
    """The inverse of the free parameters' observed information, with zeros for known ones and those at a bound."""
    free: np.ndarray | Array = np.array([name not in known for name in model.parameters])
    places = np.arange(len(model.parameters))
    for place, is_at_bound in at_bounds(model, params, known).items():
        free = free & ~(jnp.asarray(is_at_bound)[..., None] & (places == place))
    both = free[..., :, None] & free[..., None, :]
    information = jnp.where(both, observed_information(model, params, rows), np.eye(len(places)))
    # Parameters of very different sizes would make the matrix look singular.
    size = lax.stop_gradient(lax.rsqrt(jnp.diagonal(information, axis1=-2, axis2=-1)))
    sizes = size[..., :, None] * size[..., None, :]
    return jnp.where(both, jnp.linalg.inv(information * sizes) * sizes, 0.0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(model: LifeModel, free: dict[str, Array], rows: Observations, known: Params) -> dict[str, Array]:
    """`free`, as the function of the other arguments that keeps the score at zero."""
    return free


@_root.defjvp
def _root_jvp(model: LifeModel, primals: _Arguments, tangents: _Arguments) -> tuple[dict[str, Array], dict[str, Array]]:
    """The implicit function theorem: the estimates move by the inverse information times the change in the score."""
    _, rows, known = primals
    free = _root(model, *primals)
    _, change = jax.jvp(lambda rows, known: score(model, {**free, **known}, rows), (rows, known), tangents[1:])
    moves = jnp.sum(_inverse_information(model, {**free, **known}, rows, known) * change[..., None, :], -1)
    return free, {name: moves[..., i] for i, name in enumerate(model.parameters) if name in free}
