"""What lies beyond the nodes: whether a mean is finite, and whether much of it comes from where no node reaches.

Under a wide prior, a mean such as E[1 / scale] can come from a second peak of its integrand, far along a ridge on
which the posterior has next to no mass. No sum over the nodes shows it. So the ridge is traced: one coordinate is held
at ever greater distances, and Laplace's approximation at the mode of the others gives its marginal density there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from jpalt.backend import batched
from jpalt.bayes.batch import for_each, picked
from jpalt.bayes.density.laplace import find_mode
from jpalt.bayes.integration import divergence
from jpalt.bayes.integration.nodes import Nodes, Points, Values
from jpalt.bayes.integration.survey import Probes
from jpalt.model.targets import Target

# From a target at some points to the logarithm of the size of what is averaged there.
LogSize: TypeAlias = Callable[[Values], np.ndarray]


class _Tuning(NamedTuple):
    """When a ridge is traced, and how.

    Attributes:
        least_growth: A ridge is traced only if, at the nearest probe along its axis, the logarithm of what is averaged
            exceeds that of its mean by this much,
        least_bound: and if the prior there leaves it above this. With a bounded likelihood nothing else can matter.
        steps: The points of a trace. Their distances from the mode grow by a constant factor.
        first: The distance of the first, in standard deviations.
        last: That of the last, in the coordinate itself.
        stiffness: The precision with which the coordinate is held.
        lowest: A trace ends where the logarithm of its mass has fallen to this.
    """

    least_growth: float = 20.0
    least_bound: float = -40.0
    steps: int = 16
    first: float = 2.5
    last: float = 300.0
    stiffness: float = 1e4
    lowest: float = -700.0


_TUNING = _Tuning()


@dataclass(frozen=True, eq=False)
class _Ridge(Points):
    """The points of a trace as (samples, steps), the log of the mass that each stands for, and who has been traced."""

    given: dict[str, np.ndarray]
    log_mass: np.ndarray
    is_traced: np.ndarray

    def coordinate(self, name: str) -> np.ndarray:
        return self.given[name]


class Tails:
    """The tails of the means of one target, for the samples of some probes."""

    def __init__(self, probes: Probes, target: Target) -> None:
        self._probes = probes
        self._target = target
        self.at_probes = Values(probes, target)
        self._ridges: dict[tuple[int, int], _Ridge] = {}

    def diverging_ray(self, log_size: LogSize) -> np.ndarray:
        """Along which a mean diverges, or CONVERGES."""
        return self._probes.diverging_ray(log_size(self.at_probes))

    def share_beyond(self, nodes: Nodes, log_size: LogSize, log_mean: np.ndarray) -> np.ndarray:
        """About what share of a mean lies beyond the nodes, given the logarithm of the part that they show."""
        layout = self._probes.samples.layout
        rays = divergence.rays(layout)
        at_probes = log_size(self.at_probes)
        missed = np.zeros(len(log_mean))
        for axis, name in enumerate(layout.free):
            for side in (-1, 1):
                nearest = divergence.along_axis(rays, axis, side)
                growth = at_probes[:, nearest] - log_mean
                is_suspect = growth > _TUNING.least_growth
                if is_suspect.any() and not nodes.checks_every_tail:
                    is_suspect &= growth + self._probes.log_prior[:, nearest] > _TUNING.least_bound
                if not is_suspect.any():
                    continue
                ridge = self._ridge(axis, side, is_suspect)
                log_terms = ridge.log_mass + log_size(Values(ridge, self._target)) - log_mean[:, None]
                is_beyond = side * ridge.coordinate(name) > nodes.farthest(name, side)[:, None]
                counts = is_suspect[:, None] & is_beyond & ~np.isnan(log_terms)
                # The traces of several coordinates can follow one ridge, so their findings are not added up.
                missed = np.maximum(missed, np.where(counts, np.exp(log_terms), 0.0).sum(1))
        return 1 - 1 / (1 + missed)

    def _ridge(self, axis: int, side: int, wanted: np.ndarray) -> _Ridge:
        probes = self._probes
        if (axis, side) not in self._ridges:
            shape = (len(probes.index), _TUNING.steps)
            self._ridges[axis, side] = _Ridge(
                samples=probes.samples,
                index=probes.index,
                given={name: np.zeros(shape) for name in probes.samples.names},
                log_mass=np.full(shape, -np.inf),
                is_traced=np.zeros(len(probes.index), bool),
            )
        ridge = self._ridges[axis, side]
        self._trace(ridge, axis, side, np.flatnonzero(wanted & ~ridge.is_traced))
        ridge.is_traced[wanted] = True
        return ridge

    def _trace(self, ridge: _Ridge, axis: int, side: int, active: np.ndarray) -> None:
        """Fill in the ridge of some samples. Each search starts one move on from where the last two ended."""
        samples = self._probes.samples
        layout = samples.layout
        mode = self._probes.mode
        laplace = mode.laplace
        first = np.minimum(_TUNING.first * laplace.spreads[axis], _TUNING.last / 10)
        log_ratio = np.log(_TUNING.last / first) / (_TUNING.steps - 1)
        stiffness = [_TUNING.stiffness * (k == axis) for k in range(len(layout.free))]
        # Holding a coordinate takes its normal factor out of Laplace's approximation, and this puts that back.
        log_unit = mode.log_density + laplace.log_volume + math.log(2 * math.pi / _TUNING.stiffness) / 2
        point = np.array(laplace.centre)
        move = np.zeros_like(point)
        for step in range(_TUNING.steps):
            if not len(active):
                return
            index = ridge.index[active]
            distance = (first * np.exp(step * log_ratio))[active]
            start = point[:, active] + move[:, active]
            start[axis] = laplace.centre[axis][active] + side * distance
            search = batched(find_mode, layout)(picked(samples.sample, index), list(start), stiffness)
            found, log_rate = for_each(search, len(active))
            log_width = np.log(distance * log_ratio[active])
            log_mass = found.log_density + found.laplace.log_volume + log_width - log_unit[active]

            reached = np.array(found.laplace.centre)
            move[:, active] = (reached - point[:, active]) * (1.0 if step else log_ratio[active])
            point[:, active] = reached
            goes_on = (log_mass > _TUNING.lowest) & np.isfinite(reached).all(0)
            coordinates = dict(zip(layout.free, reached, strict=True))
            if layout.conjugate:
                coordinates[layout.conjugate] = np.log(samples.gamma_shape(index)) - log_rate
            active = active[goes_on]
            ridge.log_mass[active, step] = np.where(found.settled, log_mass, -np.inf)[goes_on]
            for name, x in coordinates.items():
                ridge.given[name][active, step] = x[goes_on]
