"""`core.posterior`: one kernel from a sample to its means and quantiles, which composes with `jit` and `vmap`.

It has the modes, the probes, the grid and the proposal of `jpalt.posterior`. But it keeps no nodes: it folds its sums
over them as they are made, and sends no sample round again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from numpy.typing import ArrayLike

from jpalt.backend import batched
from jpalt.backend.scope import needs_float64
from jpalt.base.arrays import Array, Numeric
from jpalt.base.errors import InputError
from jpalt.bayes.batch import Samples
from jpalt.bayes.density import Layout, Sample, modes
from jpalt.bayes.density.laplace import Mode, find_mode, starting_point
from jpalt.bayes.engines import importance, proposal
from jpalt.bayes.integration import divergence
from jpalt.bayes.integration.cosine_series import GROUP, AngleMap, Series, cosine_sums, squeeze, truncated
from jpalt.bayes.integration.nodes import BLOCK
from jpalt.bayes.integration.rule import EVEN_WIDTH, FIRST_GRIDS, Line, Rule, first_cursor, walk
from jpalt.bayes.results import UNRESOLVED
from jpalt.likelihood.terms import traced
from jpalt.model.base import LifeModel
from jpalt.model.data import Data
from jpalt.model.observations import Observations, Rows
from jpalt.model.parameters import Params

# Room for the lines through each outer axis, by the number of axes: a few times what most posteriors need.
_ROOM = {1: (), 2: (128,), 3: (96, 1536), 4: (64, 1024, 12288)}
_MOST_BLOCKS = 1 << 14
# With no refinement to come, the grid is finer and deeper than the first of `jpalt.posterior`.
_FINER = 0.8
_DEEPER = 3.0
# That of each series' `AngleMap`.
_LENGTH = 1.3
_HALVINGS = 45
# The stated error is this many times the indicator. tests/bayes/measure_error.py measures it.
_SAFETY = 5.0
# Importance sampling adds this over the root of its effective size to the indicator. So the stated error is at least
# three standard errors of any probability from as many independent draws.
_SAMPLING_ERROR = 0.3
_KEY = (0, 0)


class PosteriorSummary(NamedTuple):
    """Each field has the shape of the batch. Means and quantiles are NaN where they do not exist.

    Attributes:
        mean: Of each parameter that is not fixed.
        quantiles: Of each, with the probabilities on the last axes.
        proper: Whether there is a posterior that could be resolved.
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
    log_prior: Callable[[Params], Numeric] | None = None,
) -> PosteriorSummary:
    """The posterior means and quantiles of the parameters. It has no derivatives.

    Up to four parameters are integrated on a grid, and more by importance sampling.

    Args:
        model: Static under `jit`.
        data: One sample or a batch, with the rows on the last axis.
        priors: As for `jpalt.posterior`. They are constants, so close over them.
        fixed: Known parameters, which broadcast against the batch.
        probabilities: Those of the quantiles.
        fineness: Divides the spacing of the grid, or multiplies the points of importance sampling. It is static;
            raise it where `error` is too large.
        log_prior: As for `jpalt.posterior`. It is static.

    Returns:
        The means, the quantiles, whether there is a posterior, and the quantiles' error.

    Raises:
        InputError: For a prior, or a number of parameters, that `jpalt.posterior` refuses.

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
    if not (isinstance(fineness, int | float) and 0.5 <= fineness <= 8):
        raise InputError(f"fineness is {fineness!r}, but it must be a plain number from 0.5 to 8.")
    samples = Samples(model, traced(model, data), priors, known, exact=False, joint_prior=log_prior)
    shares = jnp.asarray(probabilities, float)
    found = batched(_summarise, samples.layout, fineness)(samples.sample, shares.reshape(1, -1))

    def shaped(array: Array, *trailing: int) -> Array:
        return jnp.broadcast_to(array, (samples.count, *array.shape[1:])).reshape((*samples.batch, *trailing))

    proper = found.proper & jnp.broadcast_to(samples.ended, samples.batch).ravel()
    return PosteriorSummary(
        mean={name: shaped(jnp.where(proper, found.mean[name], jnp.nan)) for name in samples.names},
        quantiles={
            name: shaped(jnp.where(proper[:, None], found.quantiles[name], jnp.nan), *shares.shape)
            for name in samples.names
        },
        proper=shaped(proper),
        error=shaped(found.error),
    )


class _Block(NamedTuple):
    """Some nodes: their weights, each free coordinate, and which of them could hide mass that lies beyond."""

    weight: Array
    coordinates: list[Array]
    is_edge: Array


class _Sums(NamedTuple):
    """For one parameter, the weighted sums of itself, of its size, of its size at the edge, and of its cosines."""

    value: Any
    size: Any
    edge: Any
    cosines: Any


_Add: TypeAlias = Callable[[list[_Sums], _Block], list[_Sums]]


def _summarise(layout: Layout, fineness: float, sample: Sample, probabilities: Array) -> PosteriorSummary:
    """One sample's summary, before what belongs to no posterior is struck out."""
    axes = len(layout.free)
    start = starting_point(layout, sample)
    if axes in _ROOM:
        mode, _ = find_mode(layout, sample, start, [0.0] * axes)
    else:
        mode, heaviest = _several_modes(layout, sample, start)
    laplace = mode.laplace
    probed = divergence.probe(layout, sample, laplace.centre)

    # The nodes are not kept, so Laplace's approximation places each series.
    angles = [
        AngleMap(centre, width=EVEN_WIDTH * spread, middle=0.0, length=_LENGTH)
        for centre, spread in zip(laplace.centre, laplace.spreads, strict=True)
    ]
    terms = GROUP * math.ceil(fineness * (3 if axes > 1 else 6))

    def add(sums: list[_Sums], block: _Block) -> list[_Sums]:
        own = []
        for name, x, angle in zip(layout.free, block.coordinates, angles, strict=True):
            values = block.weight * sample.bijectors[name].value(x)
            squeezed = squeeze(x, block.weight, angle.centre, angle.width)
            cosines = cosine_sums(terms, squeezed, angle.middle, angle.length)
            own.append(_Sums(values.sum(), jnp.abs(values).sum(), (jnp.abs(values) * block.is_edge).sum(), cosines))
        return jax.tree.map(jnp.add, sums, own)

    zeros = [_Sums(value=0.0, size=0.0, edge=0.0, cosines=jnp.zeros(terms))] * axes
    if axes in _ROOM:
        sums, least_error = _fold_grid(layout, fineness, sample, mode, probed.reach, add, zeros)
    else:
        sums, least_error = _fold_importance(layout, fineness, sample, heaviest, probed.reach, add, zeros)

    log_prior = divergence.probe_priors(layout, sample, laplace.centre)

    def converges(tilt: Array) -> Array:
        rays = divergence.Rays.of(layout)
        ray = divergence.diverging_ray(rays, probed.log_density, tilt, log_prior, mode.log_density)
        return ray == divergence.CONVERGES

    total = sums[0].cosines[0]
    means = {}
    quantiles = {}
    error = jnp.zeros(())
    for axis, (name, own, angle) in enumerate(zip(layout.free, sums, angles, strict=True)):
        bijector = sample.bijectors[name]
        real = bijector.real(angle.centre + divergence.offsets(layout, sample, axis))
        at_edge = own.edge / own.size
        exists = converges(real if bijector.record.is_positive else jnp.log(jnp.abs(real))) & (at_edge < UNRESOLVED)
        means[name] = jnp.where(exists, own.value / total, jnp.nan)
        series = truncated(angle, own.cosines / total, below=jnp.zeros(()))
        quantiles[name] = bijector.record.from_real(bijector.real(angle.value(_angles_at(series, probabilities))))
        error = jnp.maximum(error, series.error + least_error + jnp.where(exists, at_edge, 0.0))
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    proper = mode.settled & converges(jnp.zeros_like(probed.log_density)) & (error < UNRESOLVED)
    return PosteriorSummary(means, quantiles, proper, _SAFETY * error)


def _fold_grid(
    layout: Layout,
    fineness: float,
    sample: Sample,
    mode: Mode[Array],
    reach: list[tuple[Array, Array]],
    add: _Add,
    zeros: list[_Sums],
) -> tuple[list[_Sums], Array]:
    """The sums over a grid, and an error that is infinite if the grid had no room for all its lines."""
    innermost = len(layout.free) - 1
    first = FIRST_GRIDS[len(layout.free)]
    rule = Rule([_FINER * step / fineness for step in first.steps], first.depth + _DEEPER * fineness, mode, reach)
    lines: Line[Array] | None = None
    count = jnp.int64(1)
    is_complete = jnp.bool_(True)
    for axis, room in enumerate(_ROOM[len(layout.free)]):
        length = math.ceil(room * fineness ** (axis + 1))
        cursor, nodes = walk(layout, axis, length, sample, rule, lines, count, first_cursor(layout, axis))
        is_complete &= cursor.line == count
        lines = nodes.through
        count = (nodes.line < count).sum()

    def goes_on(state: Any) -> Array:
        blocks, cursor, _ = state
        return (cursor.line < count) & (blocks < _MOST_BLOCKS)

    def add_block(state: Any) -> Any:
        blocks, cursor, sums = state
        cursor, nodes = walk(layout, innermost, BLOCK, sample, rule, lines, count, cursor)
        assert nodes.weight is not None
        outer = [x[jnp.minimum(nodes.line, count - 1)] for x in lines.outer] if lines else []
        return blocks + 1, cursor, add(sums, _Block(nodes.weight, [*outer, nodes.x], nodes.is_end))

    _, last, sums = lax.while_loop(goes_on, add_block, (0, first_cursor(layout, innermost), zeros))
    return sums, jnp.where(is_complete & (last.line == count), 0.0, jnp.inf)


def _fold_importance(
    layout: Layout,
    fineness: float,
    sample: Sample,
    heaviest: modes.Modes[Array],
    reach: list[tuple[Array, Array]],
    add: _Add,
    zeros: list[_Sums],
) -> tuple[list[_Sums], Array]:
    """The sums over weighted points, and what their randomness adds to the error of a probability."""
    size = len(layout.free)
    effort = importance.EFFORTS[max(math.ceil(math.log2(fineness)), 0)]
    pilot = jnp.asarray(importance.pilot_points(_KEY, size))
    runs = jnp.asarray(importance.final_points(_KEY, size, effort).reshape(-1, proposal.RUN, size))
    parts = jnp.asarray(importance.parts_of_runs(effort).ravel())
    adapted = proposal.adapt(
        layout, effort.parts, sample, heaviest, None, reach, jnp.ones(size), pilot, effort.rounds, effort.runs_for(size)
    )

    def add_run(run: Array, state: tuple[list[_Sums], Array]) -> tuple[list[_Sums], Array]:
        sums, squares = state
        weight, coordinates = proposal.weigh_run(layout, sample, adapted, runs, run, parts[run])
        block = _Block(weight, coordinates, is_edge=jnp.zeros(proposal.RUN, bool))
        return add(sums, block), squares + (weight**2).sum()

    sums, squares = lax.fori_loop(0, len(runs), add_run, (zeros, jnp.zeros(())))
    return sums, _SAMPLING_ERROR * jnp.sqrt(squares) / sums[0].cosines[0]


def _several_modes(layout: Layout, sample: Sample, start: list[Array]) -> tuple[Mode[Array], modes.Modes[Array]]:
    """The heaviest mode, and the heaviest few. The searches are one loop, so that they are compiled once."""

    def search(first_mode: Array, number: Array) -> tuple[Array, tuple[Mode[Array], Any]]:
        starts = jnp.array([start, *modes.other_starts(layout, start, list(first_mode))])
        mode, _ = find_mode(layout, sample, list(starts[number]), [0.0] * len(start))
        return jnp.where(number == 0, jnp.stack(mode.laplace.centre), first_mode), (mode, modes.stacked(mode))

    found, stacked = lax.scan(search, jnp.stack(start), jnp.arange(modes.SEARCHES))[1]
    heaviest = modes.heaviest(*stacked)
    return jax.tree.map(lambda each: each[heaviest.search[0]], found), heaviest


def _angles_at(series: Series[Array], probabilities: Array) -> Array:
    """The angles below which these probabilities lie, by bisection."""

    def halve(number: Array, angle: Array) -> Array:
        step = math.pi * 0.5 ** (number + 2.0)
        return angle + jnp.where(series.below_angle(angle) < probabilities, step, -step)

    return lax.fori_loop(0, _HALVINGS, halve, jnp.full(len(probabilities), math.pi / 2))
