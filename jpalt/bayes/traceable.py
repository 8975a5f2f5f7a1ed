"""`core.posterior`: one grid for each sample, with no refinement, so that it composes with `jit` and `vmap`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from numpy.typing import ArrayLike

from jpalt.backend import batched
from jpalt.backend.scope import needs_float64
from jpalt.base.arrays import Array
from jpalt.base.errors import InputError
from jpalt.bayes.batch import Samples
from jpalt.bayes.density import Layout, Sample
from jpalt.bayes.engines.quadrature import FIRST_GRIDS
from jpalt.bayes.integration import divergence
from jpalt.bayes.integration.cosine_series import GROUP, AngleMap, Series, cosine_sums, squeeze, truncated
from jpalt.bayes.integration.nodes import BLOCK
from jpalt.bayes.integration.rule import EVEN_WIDTH, Cursor, Line, Rule, first_cursor, walk
from jpalt.bayes.reasons import UNRESOLVED
from jpalt.likelihood.terms import traced
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.observations import Observations, Rows
from jpalt.model.parameters import Params

# Room for the lines through each outer axis, by the number of axes: a few times what most posteriors need.
_ROOM = {1: (), 2: (128,), 3: (96, 1536), 4: (64, 1024, 12288)}
_MOST_BLOCKS = 1 << 14
_LENGTH = 1.3
_HALVINGS = 45
# The stated error is this many times the series' own. tests/bayes/measure_error.py measures it.
_SAFETY = 5.0

# The number of blocks so far, the cursor, and each parameter's sums.
_State: TypeAlias = tuple[Array | int, Cursor[Array] | Cursor[float], Any]


class PosteriorSummary(NamedTuple):
    """Each field has the shape of the batch. Means and quantiles are NaN where they do not exist.

    Attributes:
        mean: Of each parameter that is not fixed.
        quantiles: Of each, with the probabilities on the last axes.
        proper: Whether there is a posterior that the grid resolves.
        error: A measured bound on the error in a quantile's probability. It also counts the share of a mean that lies
            at the ends of the grid, but is no bound for a mean that comes from far out in a tail.
    """

    mean: dict[str, Array]
    quantiles: dict[str, Array]
    proper: Array
    error: Array


@needs_float64
def posterior(
    model: LifeModel,
    data: Data | Rows | Observations,
    priors: Mapping[str, Any] | None = None,
    fixed: Params | None = None,
    *,
    probabilities: ArrayLike = (0.025, 0.5, 0.975),
    fineness: float = 1.0,
) -> PosteriorSummary:
    """The posterior means and quantiles of up to four parameters. It has no derivatives.

    Args:
        model: Static under `jit`.
        data: One sample or a batch, with the rows on the last axis.
        priors: As for `jpalt.posterior`. They are constants, so close over them.
        fixed: Known parameters, which broadcast against the batch.
        probabilities: Those of the quantiles.
        fineness: Divides the spacing of the grid. It is static; raise it where `error` is too large.

    Returns:
        The means, the quantiles, whether there is a posterior, and the quantiles' error.

    Raises:
        InputError: For more than four unknown parameters, or a prior that `jpalt.posterior` refuses.

    Example:
        >>> import jax, jpalt as jp
        >>> model, data = jp.Model(jp.Exponential, effect=None), jp.Data([1.0, 2.0, 6.0])
        >>> with jax.enable_x64(True):
        ...     found = jax.jit(lambda data: jp.core.posterior(model, data, {"rate": "Gamma(2, 1)"}))(data)
        >>> round(float(found.mean["rate"]), 6)
        0.5
    """
    known = {} if fixed is None else fixed
    model.check_names(known, complete=False)
    known = {name: jnp.asarray(value, float) for name, value in known.items()}
    samples = Samples(model, traced(model, data), priors, known, exact=False)
    layout, shares = samples.layout, jnp.asarray(probabilities, float)
    if len(layout.free) not in _ROOM:
        raise InputError(
            f"The model has {len(layout.free)} unknown parameters, but core.posterior takes {max(_ROOM)}. "
            "Fix some, or use jpalt.posterior."
        )
    if not (isinstance(fineness, int | float) and 0.5 <= fineness <= 8):
        raise InputError(f"fineness is {fineness!r}, but it must be a plain number from 0.5 to 8.")
    survey, found = batched(_integrals, layout, fineness)(samples.sample)
    proper = survey.settled & (divergence.diverging_ray(layout, survey.log_density) == divergence.CONVERGES)
    means, quantiles, errors = {}, {}, []
    for k, (name, (mean, rim, angles, cosines)) in enumerate(zip(layout.free, found, strict=True)):
        bijector = samples.sample.bijectors[name]
        real = bijector.real(angles.centre + divergence.offsets(layout, samples.sample, k)[:, None]).T
        log_size = real if bijector.record.is_positive else jnp.log(jnp.abs(real))
        exists = (divergence.diverging_ray(layout, survey.log_density, log_size) == divergence.CONVERGES) & (
            rim < UNRESOLVED
        )
        series = truncated(angles, cosines.T, jnp.zeros(()))
        real = bijector.real(angles.value(_angle_at(series, shares.reshape(-1, 1))))
        means[name], quantiles[name] = jnp.where(exists, mean, jnp.nan), bijector.record.from_real(real).T
        errors.append(series.error + jnp.where(exists, rim, 0.0))
    error = jnp.nan_to_num(jnp.max(jnp.stack(errors), 0), nan=jnp.inf, posinf=jnp.inf)
    proper &= error < UNRESOLVED

    def shaped(array: Array, *trailing: int) -> Array:
        return jnp.broadcast_to(array, (samples.count, *array.shape[1:])).reshape((*samples.batch, *trailing))

    proper &= jnp.broadcast_to(samples.ended, samples.batch).ravel()
    return PosteriorSummary(
        {name: shaped(jnp.where(proper, means[name], jnp.nan)) for name in samples.names},
        {name: shaped(jnp.where(proper[:, None], quantiles[name], jnp.nan), *shares.shape) for name in samples.names},
        shaped(proper),
        shaped(_SAFETY * error),
    )


def _integrals(
    layout: Layout, fineness: float, sample: Sample
) -> tuple[divergence.Survey[Array], list[tuple[Array, Array, AngleMap[Array], Array]]]:
    """One sample's survey, and each parameter's mean, the share of it on the rim, and its uncut series."""
    survey, axes = divergence.survey(layout, sample), len(layout.free)
    steps, depth, _ = FIRST_GRIDS[axes]
    rule = Rule([0.8 * step / fineness for step in steps], depth + 3 * fineness, survey.mode, survey.reach)
    lines: Line[Array] | None = None
    count, complete, laplace = jnp.int64(1), jnp.bool_(True), survey.mode.laplace
    for axis, room in enumerate(_ROOM[axes]):
        length = math.ceil(room * fineness ** (axis + 1))
        cursor, node = walk(layout, axis, length, sample, rule, lines, count, first_cursor(layout, axis))
        complete &= cursor.line == count
        lines, count = node.through, (node.line < count).sum()
    terms = GROUP * math.ceil(fineness * (3 if axes > 1 else 6))
    # The nodes are not kept, so the Laplace approximation places each series.
    places = [AngleMap(c, EVEN_WIDTH * s, 0.0, _LENGTH) for c, s in zip(laplace.centre, laplace.spreads, strict=True)]

    def add_block(state: _State) -> _State:
        cursor, node = walk(layout, axes - 1, BLOCK, sample, rule, lines, count, state[1])
        assert node.weight is not None
        outer = [each[jnp.minimum(node.line, count - 1)] for each in lines.outer] if lines else []
        sums = []
        for name, x, place in zip(layout.free, [*outer, node.x], places, strict=True):
            values = node.weight * sample.bijectors[name].value(x)
            squeezed = squeeze(x, node.weight, place.centre, place.width)[0]
            moments = [each.sum() for each in (values, jnp.abs(values), jnp.abs(values) * node.is_end)]
            sums.append((*moments, cosine_sums(terms, squeezed, node.weight, place.middle, place.length)))
        return state[0] + 1, cursor, jax.tree.map(jnp.add, state[2], sums)

    first: _State = (0, first_cursor(layout, axes - 1), [(0.0, 0.0, 0.0, jnp.zeros(terms))] * axes)
    _, last, sums = lax.while_loop(lambda state: (state[1].line < count) & (state[0] < _MOST_BLOCKS), add_block, first)
    total = jnp.where(complete & (last.line == count), sums[0][-1][0], jnp.nan)
    return survey, [
        (mean / total, rim / size, place, cosines / total)
        for (mean, size, rim, cosines), place in zip(sums, places, strict=True)
    ]


def _angle_at(series: Series[Array], probability: Array) -> Array:
    """By bisection, as (probabilities, samples)."""

    def halve(number: Array, angle: Array) -> Array:
        return angle + jnp.where(series.below_angle(angle) < probability, math.pi, -math.pi) * 0.5 ** (number + 2.0)

    return lax.fori_loop(0, _HALVINGS, halve, jnp.full((len(probability), len(series.cut)), math.pi / 2))
