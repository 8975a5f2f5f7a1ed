"""The ridge of a posterior, traced outwards from its mode.

One coordinate is held at ever greater distances. The mode of the others, with Laplace's approximation there, gives a
point of the ridge and the coordinate's marginal density. This follows a curved, narrow ridge much further than any
nodes that are laid about the mode.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from jpalt.backend import batched
from jpalt.bayes.batch import for_each, picked
from jpalt.bayes.density.laplace import find_mode
from jpalt.bayes.integration.nodes import Points
from jpalt.bayes.integration.survey import Probes

# The distances from the mode grow by a constant factor, from this many standard deviations to this in the coordinate.
_STEPS = 16
_FIRST = 2.5
_LAST = 300.0
# The precision with which the coordinate is held.
_STIFFNESS = 1e4


@dataclass(frozen=True, eq=False)
class Ridge(Points):
    """The points of one trace, as (samples, steps).

    Attributes:
        axis: The free coordinate that is held.
        side: The direction in which it moves, -1 or 1.
        given: The coordinates.
        log_mass: The mass of the stretch that each point stands for, relative to Laplace's approximation to the whole.
            It is minus infinity where no point was found.
        covariance: That of the free coordinates over that stretch, on two further axes.
        is_traced: The samples that have been traced.
    """

    axis: int
    side: int
    given: dict[str, np.ndarray]
    log_mass: np.ndarray
    covariance: np.ndarray
    is_traced: np.ndarray

    @classmethod
    def blank(cls, probes: Probes, axis: int, side: int) -> Ridge:
        shape = (len(probes.index), _STEPS)
        size = len(probes.samples.layout.free)
        return cls(
            samples=probes.samples,
            index=probes.index,
            axis=axis,
            side=side,
            given={name: np.zeros(shape) for name in probes.samples.names},
            log_mass=np.full(shape, -np.inf),
            covariance=np.zeros((*shape, size, size)),
            is_traced=np.zeros(len(probes.index), bool),
        )

    def coordinate(self, name: str) -> np.ndarray:
        return self.given[name]

    def trace(self, probes: Probes, wanted: np.ndarray, lowest: float) -> None:
        """Fill in the `wanted` samples, until the log mass falls to `lowest`. Each search starts a move further on."""
        samples = self.samples
        layout = samples.layout
        laplace = probes.mode.laplace
        active = np.flatnonzero(wanted & ~self.is_traced)
        self.is_traced[active] = True
        first = np.minimum(_FIRST * laplace.spreads[self.axis], _LAST / 10)
        log_ratio = np.log(_LAST / first) / (_STEPS - 1)
        stiffness = [_STIFFNESS * (k == self.axis) for k in range(len(layout.free))]
        # Holding a coordinate takes its normal factor out of Laplace's approximation, and this puts that back.
        log_unit = probes.mode.log_density + laplace.log_volume + math.log(2 * math.pi / _STIFFNESS) / 2
        point = np.array(laplace.centre)
        move = np.zeros_like(point)
        for step in range(_STEPS):
            if not len(active):
                return
            index = self.index[active]
            distance = (first * np.exp(step * log_ratio))[active]
            start = point[:, active] + move[:, active]
            start[self.axis] = laplace.centre[self.axis][active] + self.side * distance
            search = batched(find_mode, layout)(picked(samples.sample, index), list(start), stiffness)
            found, log_rate = for_each(search, len(active))
            log_width = np.log(distance * log_ratio[active])
            log_mass = found.log_density + found.laplace.log_volume + log_width - log_unit[active]

            reached = np.array(found.laplace.centre)
            # The first move is from the mode itself, and so is longer than the next will be.
            move[:, active] = (reached - point[:, active]) * (1.0 if step else log_ratio[active])
            point[:, active] = reached
            coordinates = dict(zip(layout.free, reached, strict=True))
            if layout.conjugate:
                coordinates[layout.conjugate] = np.log(samples.gamma_shape(index)) - log_rate
            covariance = _covariance(found.laplace.root, move[:, active] / 2)

            goes_on = (log_mass > lowest) & np.isfinite(covariance).all((1, 2))
            active = active[goes_on]
            self.log_mass[active, step] = np.where(found.settled, log_mass, -np.inf)[goes_on]
            self.covariance[active, step] = covariance[goes_on]
            for name, x in coordinates.items():
                self.given[name][active, step] = x[goes_on]


def _covariance(root: list[list[np.ndarray]], along: np.ndarray) -> np.ndarray:
    """That across the ridge, from the rows of its root, plus that of a move `along` it, as (samples, size, size)."""
    size, count = along.shape
    found = np.empty((count, size, size))
    for i in range(size):
        for j in range(size):
            found[:, i, j] = sum(a * b for a, b in zip(root[i], root[j], strict=False)) + along[i] * along[j]
    return found
