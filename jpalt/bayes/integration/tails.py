"""What lies beyond the nodes: whether a mean is finite, and whether much of it comes from where no node reaches.

Under a wide prior, a mean such as E[1 / scale] can come from a second peak of its integrand, far along a ridge on
which the posterior has next to no mass. No sum over the nodes shows it, so the ridge is traced.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jpalt.bayes.integration import divergence
from jpalt.bayes.integration.nodes import Nodes, Values
from jpalt.bayes.integration.ridges import Ridge
from jpalt.bayes.integration.survey import Probes
from jpalt.model.targets import Target

# From a target at some points to the logarithm of the size of what is averaged there.
LogSize: TypeAlias = Callable[[Values], np.ndarray]


# A ridge is traced only if, at the nearest probe along its axis, the logarithm of what is averaged exceeds that of its
# mean by the first, and the prior there leaves it above the second. With a bounded likelihood nothing else can matter.
_LEAST_GROWTH = 20.0
_LEAST_BOUND = -40.0
# No function that float64 can hold makes up for less mass than this.
_LOWEST_LOG_MASS = -700.0


class Tails:
    """The tails of the means of one target, for the samples of some probes."""

    def __init__(self, probes: Probes, target: Target) -> None:
        self._probes = probes
        self._target = target
        self.at_probes = Values(probes, target)
        self._ridges: dict[tuple[int, int], Ridge] = {}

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
            for side, prior_change in zip((-1, 1), self._probes.probed.prior_change[axis], strict=True):
                nearest = divergence.along_axis(rays, axis, side)
                growth = at_probes[:, nearest] - log_mean
                is_suspect = growth > _LEAST_GROWTH
                if not nodes.checks_every_tail:
                    is_suspect &= growth + prior_change > _LEAST_BOUND
                if not is_suspect.any():
                    continue
                ridge = self._ridge(axis, side, is_suspect)
                log_terms = ridge.log_mass + log_size(Values(ridge, self._target)) - log_mean[:, None]
                is_beyond = side * ridge.coordinate(name) > nodes.farthest(name, side)[:, None]
                counts = is_suspect[:, None] & is_beyond & ~np.isnan(log_terms)
                # The traces of several coordinates can follow one ridge, so their findings are not added up.
                missed = np.maximum(missed, np.where(counts, np.exp(log_terms), 0.0).sum(1))
        return 1 - 1 / (1 + missed)

    def _ridge(self, axis: int, side: int, wanted: np.ndarray) -> Ridge:
        if (axis, side) not in self._ridges:
            self._ridges[axis, side] = Ridge.blank(self._probes, axis, side)
        self._ridges[axis, side].trace(self._probes, wanted, _LOWEST_LOG_MASS)
        return self._ridges[axis, side]
