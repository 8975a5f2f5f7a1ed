"""One sample's log posterior density, on the coordinates of its bijectors.

A point is a list with a coordinate for each of `layout.free`. Every log density here is up to a constant.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend import Ragged, over_rows
from jpalt.base.arrays import Array, Numeric
from jpalt.bayes.density.coordinates import LARGEST_LOG, Bijector, from_log
from jpalt.likelihood.derivatives import Taylor, taylor
from jpalt.likelihood.terms import row_terms, without_blanks
from jpalt.model.base import LifeModel
from jpalt.model.observations import Observations
from jpalt.model.parameters import Params

# With more coordinates than this, a trace for each entry of the Hessian would take longer than a search saves.
_MOST_UNROLLED = 4


class Layout(NamedTuple):
    """What is static in a posterior.

    Attributes:
        model: The model.
        free: The parameters that are integrated numerically, outermost first.
        conjugate: The multiplier, if its prior lets it be integrated exactly.
        proportional: Whether the last of `free` only multiplies H, by whatever function.
        relative: The parameters whose priors are stated with the last time on test as the unit of time.
        joint_prior: A user's function of all the parameters, which is added to the log density of their priors.
        few_rays: Whether the tails are probed along a few rays only, as suits many parameters with proper priors.
    """

    model: LifeModel
    free: tuple[str, ...]
    conjugate: str | None
    proportional: bool
    relative: tuple[str, ...]
    joint_prior: Callable[[Params], Numeric] | None = None
    few_rays: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        """Every parameter that has a coordinate. That of the conjugate multiplier is its logarithm."""
        return (*self.free, self.conjugate) if self.conjugate else self.free


class PositiveKernel(NamedTuple):
    """x^(shape - 1) exp(-rate x - scale / x - precision (log x - centre)^2 / 2): the usual positive priors."""

    shape: Numeric = 0.0
    rate: Numeric = 0.0
    scale: Numeric | None = None  # the derivatives of 1 / x overflow early, so only an inverse gamma has it
    centre: Numeric = 0.0
    precision: Numeric = 0.0


class NormalKernel(NamedTuple):
    """exp(-precision (x - centre)^2 / 2): normal and uniform priors."""

    centre: Numeric = 0.0
    precision: Numeric = 0.0


class Sample(NamedTuple):
    """The data and the priors, as kernels take them.

    Attributes:
        rows: The observations. A sampler that takes reverse derivatives gives plain columns.
        failures: Their number.
        last: The time and the stress of the last row on test.
        bijectors: One for each free parameter.
        priors: A kernel, or a scalar NumPyro distribution, for each parameter that is not fixed.
        fixed: The values of the others.
    """

    rows: Ragged | Observations
    failures: np.ndarray | Array
    last: Observations
    bijectors: Mapping[str, Bijector]
    priors: Mapping[str, Any]
    fixed: Params


class RowSums(NamedTuple):
    """A pass over the rows that serves every value of the proportional parameter.

    Attributes:
        log_hazards: The summed log hazard terms, with the log priors of the other parameters.
        exposure: The summed cumulative hazard terms.
        factor: What the parameter multiplied H by in that pass, up to a constant.
    """

    log_hazards: Array
    exposure: Array
    factor: Numeric


def log_density(layout: Layout, sample: Sample, point: Sequence[Array]) -> tuple[Array, Array]:
    """The log posterior density of the free coordinates, and the multiplier's log rate.

    Given the other parameters, a conjugate multiplier is Gamma(shape + failures, rate + T), with T the summed
    cumulative hazard at a multiplier of one. Integrating it out leaves the factor (rate + T)^-(shape + failures).
    """
    log_hazards, exposure = _over_rows(layout.model, _row_params(layout, sample, point), sample)
    return _with_priors(layout, sample, point, log_hazards, exposure)


def log_density_of_all(layout: Layout, sample: Sample, point: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The log density of a point that includes any conjugate multiplier, and the coordinate of every parameter.

    The multiplier times its conditional rate is a gamma variable that is independent of the other parameters. A
    sampler moves the standardised logarithm of that variable, as the point's last entry, which straightens a ridge.
    """
    free = list(point[: len(layout.free)])
    value, log_rate = log_density(layout, sample, free)
    if not layout.conjugate:
        return or_impossible(value), free
    shape = gamma_shape(layout, sample)
    log_gamma = jnp.log(shape) + point[-1] * lax.rsqrt(shape)
    value = value + shape * log_gamma - jnp.exp(log_gamma)
    return or_impossible(value), [*free, log_gamma - log_rate]


def log_density_taylor(layout: Layout, sample: Sample, outer: list[Array], inner: list[Array]) -> Taylor:
    """The log density, with its first two derivatives along the inner coordinates."""
    assert isinstance(sample.rows, Ragged)
    expand = taylor if len(inner) <= _MOST_UNROLLED else _stacked_taylor

    def of_row(row: Observations) -> Taylor:
        def terms(x: list[Array]) -> tuple[Array, Array]:
            return row_terms(layout.model, _row_params(layout, sample, outer + x), row, forward_only=True)

        return expand(terms, inner)

    # Differentiating inside the sums keeps them to one pass. Their quadratics then stand in for them.
    sums = over_rows(of_row, sample.rows).unzipped()

    def nearby(moves: list[Array]) -> Array:
        point = outer + [x + move for x, move in zip(inner, moves, strict=True)]
        log_hazards, exposure = (_quadratic_at(each, moves) for each in sums)
        return _with_priors(layout, sample, point, log_hazards, exposure)[0]

    return expand(nearby, [0.0] * len(inner))


def row_sums(layout: Layout, sample: Sample, point: Sequence[Array]) -> RowSums:
    """The pass at a point. Its last coordinate need only be near enough to the mass that nothing overflows."""
    params = params_at(layout, sample, point)
    log_hazards, exposure = _over_rows(layout.model, params, sample)
    priors = sum(_log_priors(layout, sample, params, point)[:-1])
    return RowSums(priors + log_hazards, exposure, _factor(layout, sample, params))


def log_density_from(layout: Layout, sample: Sample, sums: RowSums, point: Sequence[Array]) -> Array:
    """The log density at a point that differs from that of `sums` in its last coordinate alone."""
    params = params_at(layout, sample, point)
    ratio = _factor(layout, sample, params) / sums.factor
    prior = _log_prior_of(layout, sample, params, layout.free[-1], point[-1])
    return sums.log_hazards + prior + sample.failures * jnp.log(ratio) - ratio * sums.exposure


def log_prior(layout: Layout, sample: Sample, point: Sequence[Array]) -> Array:
    """The log density of the free coordinates under their own, independent priors."""
    return sum(_log_priors(layout, sample, params_at(layout, sample, point), point), jnp.zeros(()))


def joint_log_prior(layout: Layout, params: Params) -> Array | float:
    """What the user's `log_prior` adds."""
    if layout.joint_prior is None:
        return 0.0
    return jnp.asarray(layout.joint_prior(dict(params)), float)


def log_jacobian(layout: Layout, sample: Sample, point: Sequence[Array]) -> Array:
    """What a log density of the free parameters gains when it is stated for their coordinates."""
    total = jnp.zeros(())
    for name, x in zip(layout.free, point, strict=True):
        total += sample.bijectors[name].log_jacobian(x)
    return total


def params_at(layout: Layout, sample: Sample, point: Sequence[Array]) -> dict[str, Numeric]:
    """The fixed parameters, and the free ones at a point."""
    free = {name: sample.bijectors[name].value(x) for name, x in zip(layout.free, point, strict=True)}
    return {**sample.fixed, **free}


def gamma_shape(layout: Layout, sample: Sample) -> Array:
    """The shape of a conjugate multiplier's conditional posterior."""
    assert layout.conjugate
    return sample.priors[layout.conjugate].shape + sample.failures


def or_impossible(log_value: Array) -> Array:
    """Where a formula breaks down, far out in a tail, there is taken to be no mass."""
    return jnp.where(jnp.abs(log_value) < jnp.inf, log_value, -jnp.inf)


def _over_rows(model: LifeModel, params: Params, sample: Sample) -> tuple[Array, Array]:
    """The sums of the rows' log hazard terms and of their cumulative hazard terms."""
    if isinstance(sample.rows, Ragged):
        return over_rows(lambda row: row_terms(model, params, row, forward_only=True), sample.rows)
    log_hazards, cumulative_hazards = row_terms(model, params, without_blanks(sample.rows))
    return log_hazards.sum(), cumulative_hazards.sum()


def _row_params(layout: Layout, sample: Sample, point: Sequence[Array]) -> dict[str, Numeric]:
    """The parameters for the sums over the rows, with a conjugate multiplier at one of its units."""
    params = params_at(layout, sample, point)
    if layout.conjugate in layout.relative:
        params[layout.conjugate] = jnp.exp(_log_unit(layout, sample, params, layout.conjugate))
    elif layout.conjugate:
        params[layout.conjugate] = 1.0
    return params


def _with_priors(
    layout: Layout, sample: Sample, point: Sequence[Array], log_hazards: Array, exposure: Array
) -> tuple[Array, Array]:
    """`log_density`, from the sums over the rows."""
    params = params_at(layout, sample, point)
    value = sum(_log_priors(layout, sample, params, point), log_hazards)
    if layout.joint_prior is not None:
        value += joint_log_prior(layout, params)
    if not layout.conjugate:
        return value - exposure, jnp.zeros(())
    log_rate = jnp.log(sample.priors[layout.conjugate].rate + exposure)
    value -= gamma_shape(layout, sample) * log_rate
    return value, log_rate - _log_unit(layout, sample, params, layout.conjugate)


def _log_priors(layout: Layout, sample: Sample, params: Params, point: Sequence[Array]) -> list[Array]:
    return [_log_prior_of(layout, sample, params, name, x) for name, x in zip(layout.free, point, strict=True)]


def _log_prior_of(layout: Layout, sample: Sample, params: Params, name: str, x: Array) -> Array:
    """The log prior density of one coordinate."""
    prior = sample.priors[name]
    bijector = sample.bijectors[name]
    value = params[name]
    if isinstance(prior, NormalKernel):
        return bijector.log_jacobian(x) - (jnp.sqrt(prior.precision) * (value - prior.centre)) ** 2 / 2
    if not isinstance(prior, PositiveKernel):
        return bijector.log_jacobian(x) + prior.log_prob(value)
    # This kernel is written in the logarithm, where it holds at any distance.
    log_value = bijector.real(x)
    if name in layout.relative:
        log_value = log_value - _log_unit(layout, sample, params, name)
        value = from_log(log_value)
    wall = prior.rate * value
    if prior.scale is not None:
        wall = prior.scale * jnp.exp(-jnp.maximum(log_value, -LARGEST_LOG))
    normal = prior.precision * (log_value - prior.centre) ** 2 / 2
    return bijector.log_slope(x) + prior.shape * log_value - wall - normal


def _log_unit(layout: Layout, sample: Sample, params: Params, name: str) -> Numeric:
    """The logarithm of the size against which a parameter's prior is stated."""
    if name not in layout.relative:
        return 0.0
    for (_, names), (part, own_params) in zip(layout.model.components, layout.model.parts(params), strict=True):
        for own_name, whole_name in names.items():
            if whole_name == name:
                return part.lifetime.traits.time_power(own_name, own_params) * jnp.log(sample.last.time)
    raise KeyError(name)


def _factor(layout: Layout, sample: Sample, params: Params) -> Numeric:
    """Any one value of H shows the function by which the proportional parameter multiplies them all."""
    if layout.free[-1] == layout.model.multiplier:
        return params[layout.free[-1]]
    return layout.model.cumulative_hazard(params, sample.last.time, stress=sample.last.stress)


def _quadratic_at(expansion: Taylor, moves: list[Array]) -> Array:
    """The value of a second-order expansion after some moves."""
    total = expansion.value
    for i, (slope, row) in enumerate(zip(expansion.gradient, expansion.hessian, strict=True)):
        bends = sum(entry * moves[j] * (0.5 if i == j else 1.0) for j, entry in enumerate(row))
        total = total + moves[i] * (slope + bends)
    return total


def _stacked_taylor(function: Callable[[list[Array]], Any], point: Sequence[Numeric]) -> Taylor:
    """`taylor` with one trace of the function, where that would take one for each entry."""
    size = len(point)
    pairs = [(i, j) for i in range(size) for j in range(i + 1)]

    def along(one: Array, other: Array) -> Any:
        return jax.jvp(lambda x: jax.jvp(function, (x,), (list(one),)), (point,), (list(other),))

    (values, slopes), (_, bends) = jax.vmap(along)(*np.eye(size)[np.transpose(pairs)])

    def entry(tree: Any, i: int, j: int) -> Any:
        return jax.tree.map(lambda each: each[pairs.index((i, j))], tree)

    return Taylor(
        value=entry(values, 0, 0),
        gradient=[entry(slopes, i, 0) for i in range(size)],
        hessian=[[entry(bends, i, j) for j in range(i + 1)] for i in range(size)],
    )
