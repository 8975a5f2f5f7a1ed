"""What every method needs to know first: each sample's modes, and whether its posterior is proper."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched, joined, map_chunks
from jpalt.base.arrays import Array
from jpalt.bayes.batch import Samples, for_each, picked
from jpalt.bayes.density import modes
from jpalt.bayes.density.laplace import Mode, find_mode, starting_point
from jpalt.bayes.integration import divergence
from jpalt.bayes.integration.divergence import CONVERGES, DISTANT, RADII, Probed
from jpalt.bayes.integration.nodes import Nodes, Points

# The probes are kept for the whole batch if they fit in this, and are otherwise evaluated again for each question.
_KEPT_BYTES = 100 << 20
_PROBES_AT_ONCE = 1 << 19
# Further modes deserve a caution if they hold this share of the mass.
_NOTABLE_SHARE = 0.02
# A prior is wide if its logarithm at the nearest probe is above this, relative to the mode.
_WIDE_PRIOR = -60.0
# Importance sampling tries only this many further starts if nothing suggests several modes.
_FEW_STARTS = 3
# A family with this many parameters can be a mixture.
_MIXTURE_PARAMETERS = 3


class Survey:
    """The modes and the tails of each sample's posterior.

    Args:
        samples: The samples.
        several_starts: Whether to look for further modes whatever the model.

    Attributes:
        mode: The heaviest mode that was found.
        modes: The heaviest few, if they were looked for in every sample.
        ray: Along which the posterior has no integral, or CONVERGES.
        reach: How far each free coordinate can go in both directions before float64 fails it.
        least_fall: How far the log density lies below the mode at the highest probe where a free coordinate runs out.
        has_wide_prior: Whether some prior hardly falls for a long way, so that only the likelihood confines it.
        ended: Whether the test came to an end.
    """

    def __init__(self, samples: Samples, several_starts: bool = False) -> None:
        self.samples = samples
        self.mode, self.modes = _find_modes(samples, several_starts or _may_have_several_modes(samples))
        self.ended = samples.pick(samples.ended, np.arange(samples.count))
        self._kept: Probed[np.ndarray] | None = None

        probe_count = len(RADII) * len(divergence.rays(samples.layout))
        free_count = len(RADII) * len(divergence.free_moves(samples.layout)[0])
        keeps = 16 * free_count * samples.count <= _KEPT_BYTES

        def judge(chunk: slice) -> tuple[np.ndarray, np.ndarray, Probed[np.ndarray]]:
            with np.errstate(all="ignore"):
                probes = self.probes(np.arange(chunk.start, chunk.stop))
                probed = probes.probed if keeps else probes.probed._replace(log_density=np.empty(0), log_rate=None)
                return probes.diverging_ray(), probes.least_fall(), probed

        chunks = map_chunks(judge, samples.count, max(1, _PROBES_AT_ONCE // probe_count))
        self.ray, self.least_fall, probed = joined(chunks)
        self.reach = probed.reach
        prior_change = np.reshape(probed.prior_change, (2 * len(self.reach), samples.count))
        self.has_wide_prior = np.asarray((prior_change > _WIDE_PRIOR).any(0))
        self._kept = probed if keeps else None

    @property
    def usable(self) -> np.ndarray:
        """The samples that have a posterior to integrate."""
        return (self.ray == CONVERGES) & self.mode.settled & self.ended

    @property
    def has_several_modes(self) -> np.ndarray:
        if self.modes is None:
            return np.zeros(self.samples.count, bool)
        return self.modes.outside > _NOTABLE_SHARE

    def probes(self, index: np.ndarray) -> Probes:
        """The probes of some samples."""
        mode = jax.tree.map(lambda leaf: leaf[index], self.mode)
        if self._kept is not None:
            probed = jax.tree.map(lambda leaf: leaf[index], self._kept)
        else:
            run = batched(divergence.probe, self.samples.layout)
            probed = for_each(run(picked(self.samples.sample, index), mode.laplace.centre), len(index))
        return Probes(self.samples, index, mode, probed)

    def out_of_reach(self, nodes: Nodes, name: str, tolerance: float) -> np.ndarray:
        """The mass that the range of float64 may cut off along a coordinate, judged by that just short of its end."""
        ends = self.reach[self.samples.layout.free.index(name)]
        low, high = (nodes.spread(end[nodes.index]) for end in ends)
        x = nodes.coordinate(name)
        weight = nodes.weight * np.where(x < 0, low > -np.inf, high < np.inf)
        last = nodes.total(weight * (np.abs(x) > DISTANT))
        last_two = nodes.total(weight * (np.abs(x) > DISTANT / 4))
        # Two stretches of about one length with about the same mass are a plateau, which has no integral.
        is_plateau = (last > tolerance / 10) & (3 * last > last_two)
        return np.where(is_plateau, np.inf, last)


@dataclass(frozen=True, eq=False)
class Probes(Points):
    """Points far out in all the parameters, as (samples, radii * rays).

    A conjugate multiplier is its conditional scale times a gamma variable, and it is that variable which moves.
    """

    mode: Mode[np.ndarray]
    probed: Probed[np.ndarray]

    def coordinate(self, name: str) -> np.ndarray:
        layout = self.samples.layout
        if name == layout.conjugate:
            assert self.probed.log_rate is not None
            return np.log(self._typical_gamma) + self._gamma_offsets - self._on_rays(self.probed.log_rate)
        axis = layout.free.index(name)
        return self._centre(axis) + divergence.offsets(layout, self.samples.sample, axis)

    def real(self, name: str) -> np.ndarray:
        layout = self.samples.layout
        if name == layout.conjugate or not self.samples.sample.bijectors[name].is_bounded:
            return super().real(name)
        # The soft clip is slow, and the probes share a few values of each coordinate.
        axis = layout.free.index(name)
        moves, which = np.unique(divergence.offsets(layout, self.samples.sample, axis), return_inverse=True)
        return self._bijector(name).real(self._centre(axis) + moves).take(which, axis=1)

    @functools.cached_property
    def log_density(self) -> np.ndarray:
        return self._of_all(self.probed.log_density)

    @functools.cached_property
    def log_prior(self) -> np.ndarray:
        """That of the free coordinates' priors less its value at the mode, with that of the gamma variable."""
        run = batched(divergence.probe_priors, self.samples.layout)
        found = run(picked(self.samples.sample, self.index), self.mode.laplace.centre)
        return self._of_all(for_each(found, len(self.index)))

    def diverging_ray(self, tilt: np.ndarray | None = None) -> np.ndarray:
        """The simplest ray along which exp(tilt) times the density has no integral, or CONVERGES."""
        # The test needs no model, so that all models share its machine code.
        rays = divergence.Rays.of(self.samples.layout)
        if tilt is None:
            tilt = np.zeros((1, self.log_density.shape[1]))
        ray: np.ndarray = batched(divergence.suspect_ray, rays)(self.log_density, tilt)
        if (ray == CONVERGES).all():
            return ray
        run = batched(divergence.diverging_ray, rays)
        return run(self.log_density, tilt, self.log_prior, self.mode.log_density)

    def least_fall(self) -> np.ndarray:
        moves = divergence.free_moves(self.samples.layout)[0]
        is_far = np.tile((np.abs(moves) == divergence.RUNS).any(1), len(RADII))
        return self.mode.log_density - self.probed.log_density.max(1, where=is_far, initial=-np.inf)

    def _centre(self, axis: int) -> np.ndarray:
        return self.mode.laplace.centre[axis][:, None]

    def _of_all(self, of_free: np.ndarray) -> np.ndarray:
        """A log density of the free coordinates, extended to a conjugate multiplier."""
        if not self.samples.layout.conjugate:
            return of_free
        offsets = self._gamma_offsets
        return self._on_rays(of_free) + (self._gamma_shape * offsets - self._typical_gamma * np.exp(offsets))

    @property
    def _gamma_shape(self) -> np.ndarray:
        """One row if all samples have the same."""
        shape = self.spread(self.samples.gamma_shape(self.index))
        return shape[:1] if (shape == shape[0]).all() else shape

    @property
    def _typical_gamma(self) -> np.ndarray:
        return np.maximum(self._gamma_shape, 1.0)

    @property
    def _gamma_offsets(self) -> np.ndarray:
        return divergence.distances(divergence.rays(self.samples.layout)[:, -1])

    def _on_rays(self, of_free: np.ndarray) -> np.ndarray:
        """What is known at the distinct moves of the free coordinates, at every probe."""
        moves, which = divergence.free_moves(self.samples.layout)
        places = which + len(moves) * np.arange(len(RADII))[:, None]
        return of_free.take(places.ravel(), axis=1)


def _may_have_several_modes(samples: Samples) -> bool:
    sizes = [len(part.lifetime.parameters) for part, _ in samples.model.components]
    return max(sizes) >= _MIXTURE_PARAMETERS or samples.layout.joint_prior is not None


def _find_modes(samples: Samples, everywhere: bool) -> tuple[Mode[np.ndarray], modes.Modes[np.ndarray] | None]:
    """The heaviest mode of each sample, and the heaviest few if several starts are wanted `everywhere`.

    Otherwise they are tried only where the first search fails although proper priors make a mode likely.
    """
    layout = samples.layout
    search = batched(find_mode, layout)
    thorough = _may_have_several_modes(samples) or not everywhere
    unheld = [0.0] * len(layout.free)

    def of_chunk(chunk: slice) -> tuple[Mode[np.ndarray], modes.Modes[np.ndarray] | None]:
        count = chunk.stop - chunk.start
        sample = picked(samples.sample, chunk)
        start = for_each(batched(starting_point, layout)(sample), count)
        first = jax.tree.map(np.array, for_each(search(sample, start, unheld)[0], count))
        again = np.flatnonzero(everywhere | (~first.settled & samples.has_proper_priors))
        if not len(again):
            return first, None
        searches = [picked(first, again)]
        others = modes.other_starts(layout, picked(start, again), searches[0].laplace.centre) if layout.free else []
        for other in others if thorough else others[:_FEW_STARTS]:
            searches.append(for_each(search(picked(sample, again), other, unheld)[0], len(again)))
        heaviest = for_each(batched(_heaviest)(searches), len(again))

        def take_best(into: np.ndarray, *found: np.ndarray) -> None:
            into[again] = np.choose(heaviest.search[:, 0], found)

        jax.tree.map(take_best, first, *searches)
        return first, heaviest if everywhere else None

    return joined(map_chunks(of_chunk, samples.count, 1 << 13))


def _heaviest(searches: list[Mode[Array]]) -> modes.Modes[Array]:
    centre, root, log_mass = (jnp.stack(each) for each in zip(*map(modes.stacked, searches), strict=True))
    return modes.heaviest(centre, root, log_mass)
