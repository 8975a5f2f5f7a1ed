"""The log posterior density on coordinates without ends, with the samples of a batch on the last axis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jpalt.base.numerics import Array, softplus
from jpalt.likelihood.terms import row_terms, without_blanks
from jpalt.model.data import Rows
from jpalt.model.model import Model

# Beyond this, a product of two parameters could leave the range of float64.
REACH = 345.0


class Layout(NamedTuple):
    """What is static in a posterior.

    Attributes:
        model: The model.
        free: The parameters that are integrated numerically, outermost first.
        kinds: How each of them is charted; see `Chart`.
        conjugate: The multiplier, if its prior lets it be integrated exactly.
    """

    model: Model
    free: tuple[str, ...]
    kinds: tuple[str, ...]
    conjugate: str | None


class Chart(NamedTuple):
    """The map from the real line onto a parameter's range. The formulas take `jax.numpy` or `numpy` as `xp`.

    "positive":     exp(x)                  "above":    low + unit exp(x)
    "real":         unit x                  "below":    high - unit exp(-x)
    "log_between":  logistic in the log     "between":  logistic, from low to high
    """

    low: Array
    high: Array
    unit: Array

    def value(self, kind: str, x: Array, xp: Any = jnp) -> Array:
        """The parameter at a coordinate."""
        if kind == "real":
            return self.unit * x
        x = xp.clip(x, -2 * REACH, 2 * REACH)
        if kind == "between":
            return self.low + (self.high - self.low) / (1 + xp.exp(-x))
        if kind == "above":
            return self.low + self.unit * xp.exp(x)
        return self.high - self.unit * xp.exp(-x) if kind == "below" else xp.exp(self.log_value(kind, x, xp))

    def log_value(self, kind: str, x: Array, xp: Any = jnp) -> Array:
        """Its logarithm, if it is positive."""
        if kind == "log_between":
            return xp.log(self.low) + xp.log(self.high / self.low) / (1 + xp.exp(-xp.maximum(x, -REACH)))
        return x if kind == "positive" else xp.log(self.value(kind, x, xp))

    def log_slope(self, kind: str, x: Array, xp: Any = jnp) -> Array:
        """The logarithm of the derivative of `value`."""
        if kind == "positive":
            return x
        if kind in ("real", "above", "below"):
            return xp.log(self.unit) + {"real": 0, "above": 1, "below": -1}[kind] * x
        logistic = x - 2 * (softplus(x) if xp is jnp else xp.logaddexp(0, x))
        if kind == "between":
            return logistic + xp.log(self.high - self.low)
        return logistic + xp.log(xp.log(self.high / self.low)) + self.log_value(kind, x, xp)

    def coordinate(self, kind: str, value: Array, xp: Any = jnp) -> Array:
        """The inverse of `value`: not finite outside the range."""
        if kind == "real":
            return value / self.unit
        if kind == "log_between":
            return xp.log(xp.log(value / self.low)) - xp.log(xp.log(self.high / value))
        if kind == "between":
            return xp.log(value - self.low) - xp.log(self.high - value)
        if kind == "positive":
            return xp.log(value)
        return xp.log((value - self.low) / self.unit) if kind == "above" else -xp.log((self.high - value) / self.unit)


class PositiveKernel(NamedTuple):
    """x^(shape - 1) exp(-rate x - precision (log x - centre)^2 / 2): gamma, reciprocal and lognormal priors."""

    shape: Array
    rate: Array
    centre: Array
    precision: Array


class NormalKernel(NamedTuple):
    """exp(-precision (x - centre)^2 / 2): normal and uniform priors."""

    centre: Array
    precision: Array


class Evidence(NamedTuple):
    """The data and the priors of some samples. Every array has the samples on its last axis.

    Attributes:
        rows: Columns of the shape (rows, samples).
        length: How many rows to read; the rest are padding.
        charts: One for each free parameter.
        priors: A kernel, or a scalar NumPyro distribution, for each parameter that is not fixed.
        fixed: The values of the others.
    """

    rows: Rows
    length: Array
    charts: Mapping[str, Chart]
    priors: Mapping[str, Any]
    fixed: Mapping[str, Array]


def log_density(layout: Layout, evidence: Evidence, point: Sequence[Array], loop: bool = True) -> tuple[Array, Array]:
    """The log posterior density of the free coordinates, up to a constant, and the multiplier's log rate.

    Given the other parameters, a conjugate multiplier is Gamma(shape + failures, rate + T), with T the summed
    cumulative hazard at a multiplier of one. Integrating it out leaves the factor (rate + T)^-(shape + failures).

    Args:
        layout: Static under `jit`.
        evidence: The samples.
        point: A coordinate for each free parameter. They broadcast together, with the samples last.
        loop: Add the rows one by one, which needs little memory but has no reverse derivative.
    """
    params, total = dict(evidence.fixed), jnp.zeros(())
    for name, kind, x in zip(layout.free, layout.kinds, point, strict=True):
        chart = evidence.charts[name]
        params[name] = chart.value(kind, x)
        total = total + _log_prior(evidence.priors[name], chart, kind, x) + chart.log_slope(kind, x)
    multiplier, failures = layout.model.multiplier, evidence.rows.failed.sum(0)
    # Setting the multiplier aside spares the sum over rows an axis of the grid, whatever its prior.
    log_hazards, exposure = _row_sums(
        layout.model, {**params, multiplier: 1.0} if multiplier else params, evidence, loop
    )
    if layout.conjugate:
        prior = evidence.priors[layout.conjugate]
        log_rate = jnp.log(prior.rate + exposure)
        return total + log_hazards - (prior.shape + failures) * log_rate, log_rate
    if multiplier:
        log_hazards, exposure = log_hazards + failures * jnp.log(params[multiplier]), params[multiplier] * exposure
    return total + log_hazards - exposure, jnp.zeros(())


def gamma_shape(layout: Layout, evidence: Evidence) -> Array:
    """The shape of a conjugate multiplier's conditional posterior."""
    assert layout.conjugate
    return evidence.priors[layout.conjugate].shape + evidence.rows.failed.sum(0)


def or_impossible(log_value: Array) -> Array:
    """Where a formula breaks down, far out in a tail, there is taken to be no mass."""
    return jnp.where(jnp.isfinite(log_value), log_value, -jnp.inf)


def _log_prior(prior: Any, chart: Chart, kind: str, x: Array) -> Array:
    value = chart.value(kind, x)
    if isinstance(prior, PositiveKernel):
        log_value = chart.log_value(kind, x)
        return (
            (prior.shape - 1) * log_value - prior.rate * value - prior.precision * (log_value - prior.centre) ** 2 / 2
        )
    if isinstance(prior, NormalKernel):
        return -((jnp.sqrt(prior.precision) * (value - prior.centre)) ** 2) / 2
    return prior.log_prob(value)


def _row_sums(model: Model, params: Mapping[str, Array], evidence: Evidence, loop: bool) -> tuple[Array, Array]:
    rows = without_blanks(evidence.rows, axis=0)
    shape = jnp.broadcast_shapes(rows.time.shape[1:], *map(jnp.shape, params.values()))

    def terms(some: Rows) -> tuple[Array, Array]:
        log_hazard, exposure = row_terms(model, params, some)
        return jnp.where(some.failed > 0, log_hazard, 0.0), jnp.where(some.failed + some.censored > 0, exposure, 0.0)

    def add(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # A row's terms are added one turn late: XLA does not vectorise a long formula that updates its own input.
        latest = terms(Rows(*(column[index] for column in rows)))
        return jax.tree.map(jnp.add, *state), tuple(jnp.broadcast_to(each, shape) for each in latest)

    if loop:
        zeros = (jnp.zeros(shape), jnp.zeros(shape))
        return jax.tree.map(jnp.add, *lax.fori_loop(0, evidence.length, add, (zeros, zeros)))
    log_hazards, exposures = terms(Rows(*(jnp.expand_dims(column, range(1, len(shape))) for column in rows)))
    return log_hazards.sum(0), exposures.sum(0)
