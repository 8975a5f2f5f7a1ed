"""One sample's proposal for importance sampling: a mixture of t distributions that adapts to the posterior.

The parts start at the posterior's modes, and for a hard posterior also along its ridges. In each round a pilot sample
is weighted, and each part moves towards the weighted mean and covariance of the points that it is responsible for.
That is an EM step, as in population Monte Carlo, and it spreads the parts along a curved ridge or a skewed tail. The
last part is defensive: it covers all the others, widely, so that no weight can be very large.

The parts have equal shares, and each gets the same number of points. They live on a squeezed scale, the inverse sinh
of the distance from the mode, so that they can reach a plateau that is hundreds of standard deviations long.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.arrays import Array
from jpalt.bayes.density import Layout, Sample, log_density_of_all
from jpalt.bayes.density.modes import MOST_MODES, Modes
from jpalt.bayes.density.triangular import cholesky, inverse_of_lower
from jpalt.bayes.engines.sobol import DEGREES

# Points come in runs of this many, each from one part.
RUN = 128


class _Tuning(NamedTuple):
    """The constants of the adaptation, which `python -m benchmarks.importance` tries on hard posteriors.

    Attributes:
        even_width: The squeezed scale is nearly linear for this many standard deviations from the mode.
        first_offset: How far the parts that share a mode start from it, in its standard deviations.
        defensive_width: How many times wider the last part is than the others together.
        least_inertia: A part keeps as much of its old shape as if that came from this many points,
        inertia: and from this many more for each entry of its covariance.
        widest: No squeezed coordinate is taken beyond this, where sinh is about 1e13.
        heaviest: No log weight is taken above this, so that the squares of weights stay finite.
    """

    even_width: float = 4.0
    first_offset: float = 0.8
    defensive_width: float = 1.7
    least_inertia: float = 4.0
    inertia: float = 0.5
    widest: float = 30.0
    heaviest: float = 300.0


_TUNING = _Tuning()


class Frame(NamedTuple):
    """What stays the same while a proposal adapts. A coordinate is centre + width sinh(squeezed).

    Attributes:
        centre: The heaviest mode.
        width: A few standard deviations there.
        low: The least coordinate at which float64 still serves.
        high: The greatest.
        signs: Each sample reflects the shared points in its own way, so that their errors cancel over a study.
        log_mass: About the logarithm of the normalising constant, by which the weights are scaled.
    """

    centre: Array
    width: Array
    low: Array
    high: Array
    signs: Array
    log_mass: Array


class Mixture(NamedTuple):
    """The parts, on the first axis: the centre, the root of the scale matrix, its inverse and its log determinant."""

    centre: Array
    root: Array
    inverse_root: Array
    log_volume: Array

    @classmethod
    def defended(cls, centre: Array, covariance: Array) -> Mixture:
        """Some parts, and the defensive one."""
        middle = centre.mean(0)
        whole = (covariance + _outer(centre - middle)).mean(0)
        centre = jnp.concatenate([centre, middle[None]])
        covariance = jnp.concatenate([covariance, _TUNING.defensive_width**2 * whole[None]])
        root = lax.map(cholesky, covariance)
        diagonal = (root * np.eye(len(middle))).sum(-1)
        return cls(centre, root, lax.map(inverse_of_lower, root), log_volume=jnp.log(diagonal).sum(-1))

    def log_parts(self, squeezed: Array) -> Array:
        """Each part's log density at a point, up to a constant that they share."""
        standard = (self.inverse_root * (squeezed - self.centre)[:, None, :]).sum(-1)
        distance = (standard * standard).sum(-1)
        return -(DEGREES + len(squeezed)) / 2 * jnp.log(1 + distance / DEGREES) - self.log_volume


class Scouts(NamedTuple):
    """Further places for parts to start at, on the first axis, in the free coordinates. Not all need be `found`."""

    centre: Any
    covariance: Any
    found: Any


class Proposal(NamedTuple):
    frame: Frame
    mixture: Mixture


class Weighted(NamedTuple):
    """A point of the proposal.

    Attributes:
        weight: The posterior's density over the proposal's.
        coordinates: Those of `layout.names`.
        squeezed: The point on the proposal's own scale.
        responsibility: Each part's share of the proposal's density there.
    """

    weight: Array
    coordinates: list[Array]
    squeezed: Array
    responsibility: Array


class _PilotSums(NamedTuple):
    """For each part but the last, the sums of its weights, of their squares, and of its weighted steps and products."""

    weight: Array
    square: Array
    step: Array
    product: Array


def adapt(
    layout: Layout,
    parts: int,
    sample: Sample,
    modes: Modes[Array],
    scouts: Scouts | None,
    reach: Sequence[tuple[Array, Array]],
    signs: Array,
    pilot: Array,
    rounds: Array | int,
    runs: Array | int,
) -> Proposal:
    """The proposal of one sample.

    Args:
        layout: What is static in the posterior.
        parts: How many the mixture has.
        sample: The data and the priors.
        modes: Where the first parts start.
        scouts: Where the others do. Without them, or where one is missing, they start beside a mode too.
        reach: The least and the greatest value of each free coordinate.
        signs: The sample's own reflection of the points.
        pilot: Runs of t points, as (runs, RUN, coordinates). They are used in turn, and over again if need be.
        rounds: How often the parts move.
        runs: How many runs each part gets in a round.
    """
    frame, first = _first_proposal(layout, parts, sample, modes, scouts, reach, signs)
    size = len(frame.centre)

    def one_round(number: Array, mixture: Mixture) -> Mixture:
        proposal = Proposal(frame, mixture)

        def add_run(run: Array, sums: _PilotSums) -> _PilotSums:
            points = pilot[(number * runs * parts + run) % len(pilot)]
            centre = mixture.centre[run % parts]
            root = mixture.root[run % parts]

            def add_point(sums: _PilotSums, standard: Array) -> tuple[_PilotSums, None]:
                point = _weighted(layout, sample, proposal, centre, root, standard)
                weight = point.weight * point.responsibility[:-1]
                step = point.squeezed - mixture.centre[:-1]
                weighted_step = weight[:, None] * step
                product = weighted_step[:, :, None] * step[:, None, :]
                return jax.tree.map(jnp.add, sums, _PilotSums(weight, weight * weight, weighted_step, product)), None

            return lax.scan(add_point, sums, points)[0]

        moving = parts - 1
        zeros = _PilotSums(*map(jnp.zeros, (moving, moving, (moving, size), (moving, size, size))))
        return _moved(mixture, lax.fori_loop(0, runs * parts, add_run, zeros))

    return Proposal(frame, lax.fori_loop(0, rounds, one_round, first))


def weigh_run(
    layout: Layout, sample: Sample, proposal: Proposal, page: Array, run: Array, part: Array
) -> tuple[Array, list[Array]]:
    """The weights and the coordinates of one of a page's runs of t points, as draws from one part."""
    mixture = proposal.mixture
    centre = mixture.centre[part]
    root = mixture.root[part]

    def weigh(_: None, place: Array) -> tuple[None, tuple[Array, list[Array]]]:
        point = _weighted(layout, sample, proposal, centre, root, page[run, place])
        return None, (point.weight, point.coordinates)

    return lax.scan(weigh, None, jnp.arange(RUN))[1]


def _weighted(
    layout: Layout, sample: Sample, proposal: Proposal, centre: Array, root: Array, standard: Array
) -> Weighted:
    """The point that the part with this centre and root makes of a standard t point."""
    frame = proposal.frame
    squeezed = centre + (root * (frame.signs * standard)).sum(-1)
    growth = jnp.exp(jnp.clip(squeezed, -_TUNING.widest, _TUNING.widest))
    point = frame.centre + frame.width * (growth - 1 / growth) / 2
    log_stretch = jnp.log(((growth + 1 / growth) / 2).prod())
    is_inside = ((point > frame.low) & (point < frame.high) & (jnp.abs(squeezed) < _TUNING.widest)).all()
    # A point without weight is moved to the mode, where every formula has a value.
    log_density, coordinates = log_density_of_all(layout, sample, list(jnp.where(is_inside, point, frame.centre)))

    log_parts = proposal.mixture.log_parts(squeezed)
    top = log_parts.max()
    parts = jnp.exp(log_parts - top)
    log_weight = log_density + log_stretch - top - frame.log_mass
    weight = jnp.exp(jnp.minimum(log_weight, _TUNING.heaviest)) / parts.mean()
    counts = is_inside & (weight > 0)
    coordinates = [jnp.where(counts, x, frame.centre[k]) for k, x in enumerate(coordinates)]
    return Weighted(jnp.where(counts, weight, 0.0), coordinates, squeezed, responsibility=parts / parts.sum())


def _first_proposal(
    layout: Layout,
    parts: int,
    sample: Sample,
    modes: Modes[Array],
    scouts: Scouts | None,
    reach: Sequence[tuple[Array, Array]],
    signs: Array,
) -> Proposal:
    """Laplace's approximations, with the parts that share a mode set a little apart so that they can go their ways."""
    centre = modes.centre
    root = modes.root
    ends = [*reach]
    if layout.conjugate:
        # The multiplier's own coordinate is about standard normal, and independent of the others.
        centre = jnp.pad(centre, ((0, 0), (0, 1)))
        root = jnp.pad(root, ((0, 0), (0, 1), (0, 1))).at[:, -1, -1].set(1.0)
        ends.append((jnp.float64(-math.inf), jnp.float64(math.inf)))
    size = centre.shape[1]
    width = _TUNING.even_width * jnp.sqrt((root[0] ** 2).sum(-1))
    log_volume = jnp.log((root[0] * np.eye(size)).sum(-1) / width).sum()
    frame = Frame(
        centre=centre[0],
        width=width,
        low=jnp.stack([low for low, _ in ends]),
        high=jnp.stack([high for _, high in ends]),
        signs=signs,
        log_mass=log_density_of_all(layout, sample, list(centre[0]))[0] + log_volume,
    )

    # The offsets lie on a circle in the plane of the two outermost coordinates, which are the most skewed.
    angles = 2 * np.pi * np.arange(parts - 1) / (parts - 1)
    offsets = _TUNING.first_offset * np.pad(np.stack([np.cos(angles), np.sin(angles)], 1), ((0, 0), (0, size)))
    mode_of_part = np.arange(parts - 1) % MOST_MODES
    root = jnp.stack([root[k] for k in mode_of_part])
    start = jnp.stack([centre[k] for k in mode_of_part]) + (root * offsets[:, None, :size]).sum(-1)
    covariance = _squared(root)
    if scouts is not None:
        start, covariance = _with_scouts(start, covariance, scouts)
    ratio = (start - frame.centre) / width
    cosh = jnp.sqrt(1 + ratio**2)
    squeezed = jnp.sign(ratio) * jnp.log(jnp.abs(ratio) + cosh)
    return Proposal(frame, Mixture.defended(squeezed, covariance / _outer(width * cosh)))


def _with_scouts(centre: Array, covariance: Array, scouts: Scouts) -> tuple[Array, Array]:
    """The parts, with the last ones moved to the scouts that were found."""
    count, size = scouts.centre.shape
    own_centre = jnp.where(scouts.found[:, None], scouts.centre, centre[-count:, :size])
    own_covariance = jnp.where(scouts.found[:, None, None], scouts.covariance, covariance[-count:, :size, :size])
    return centre.at[-count:, :size].set(own_centre), covariance.at[-count:, :size, :size].set(own_covariance)


def _moved(mixture: Mixture, sums: _PilotSums) -> Mixture:
    """Each part's new moments are those of a blend of the old part and its weighted points.

    The more effective points it has, the more they count. One heavy point thus stretches a part towards itself, and
    does not shrink it to nothing.
    """
    size = mixture.centre.shape[1]
    inertia = _TUNING.least_inertia + _TUNING.inertia * size * (size + 1) / 2
    has_points = sums.square > 0
    effective_size = jnp.where(has_points, sums.weight**2 / sums.square, 0.0)
    share = effective_size / (effective_size + inertia)
    per_weight = jnp.where(has_points, share / sums.weight, 0.0)
    step = per_weight[:, None] * sums.step
    product = per_weight[:, None, None] * sums.product + (1 - share)[:, None, None] * _squared(mixture.root[:-1])
    return Mixture.defended(mixture.centre[:-1] + step, product - _outer(step))


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None, :]


def _squared(roots: Array) -> Array:
    """Each root times its transpose."""
    return (roots[:, :, None, :] * roots[:, None, :, :]).sum(-1)
