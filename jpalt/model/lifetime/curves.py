"""A user's family as something to evaluate on grids of times and parameters, for the checks that follow."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpalt.backend import batched
from jpalt.base.arrays import Array, Numeric
from jpalt.model.ranges import Ranges, origin_of
from jpalt.model.support import Support, time_of

# The grid's positions (see `support.position_of`): dense over 30 decades, and sparse out to the limits of a float.
# The shift keeps it off round times such as 1, at which a formula may have a removable singularity.
_GRID_SHIFT = 0.013
_GRID_POSITIONS = np.array([-690, -345, -170, -80, *np.linspace(-34, 34, 137) + _GRID_SHIFT, 80, 170, 345, 690])

# The central times span those of the grid's nearest times to the centre that are no more remote than this.
_CENTRAL_CANDIDATES = 7
_MOST_CENTRAL_REMOTENESS = 4
_CENTRAL_TIMES = 24


class Curves(NamedTuple):
    cumulative_hazard: np.ndarray
    slope: np.ndarray  # of the cumulative hazard, by autodiff
    log_hazard: np.ndarray


@dataclass(frozen=True)
class Family:
    """What the checks need of a `Lifetime`. A "point" is an array of its parameters' values."""

    name: str
    log_hazard: Callable[..., Numeric]
    cumulative_hazard: Callable[..., Numeric]
    parameters: tuple[str, ...]
    ranges: Ranges
    support: Support
    multiplier: str | None = None

    def curves(self, times: np.ndarray, points: np.ndarray) -> Curves:
        """The functions at each time for each point. The times take the place of the points' last axis."""
        values = np.moveaxis(np.asarray(points, float), -1, 0)[..., None]
        columns = np.broadcast_arrays(np.asarray(times, float), *values)
        kernel = batched(_curves_at, self.log_hazard, self.cumulative_hazard)
        results = kernel(*(column.flatten() for column in columns))
        return Curves(*(np.reshape(result, columns[0].shape) for result in results))

    def scaled(self, points: np.ndarray, factors: np.ndarray | list[float]) -> np.ndarray:
        """Points times factors near 1. A parameter whose range does not reach zero is measured from its nearer end."""
        origin = np.array([origin_of(self.ranges.record(name).bijector) for name in self.parameters])
        return origin + (points - origin) * factors  # type: ignore[no-any-return]

    def grid(self) -> np.ndarray:
        """Increasing times all over the inside of the support."""
        start, end = self.support
        times = time_of(_GRID_POSITIONS, self.support)
        return np.unique(times[(times > start) & (times < end)])

    def central_times(self, point: np.ndarray) -> np.ndarray:
        """Times in the body of the distribution, at which even a carelessly written formula has its digits."""
        times = self.grid()
        distance = remoteness(self.curves(times, point).cumulative_hazard)
        nearest = np.sort(np.argsort(distance, kind="stable")[:_CENTRAL_CANDIDATES])
        central = nearest[distance[nearest] < _MOST_CENTRAL_REMOTENESS]
        if len(central) < 2:
            # The body is narrower than the grid, so take the times on each side of it.
            middle = _CENTRAL_CANDIDATES // 2
            central = nearest[[middle - 1, middle + 1]]
        return np.geomspace(times[central[0]], times[central[-1]], _CENTRAL_TIMES)


def remoteness(cumulative_hazard: np.ndarray) -> np.ndarray:
    """How far in a tail each time lies: the distance of log H from -1, where 31% have failed."""
    return np.nan_to_num(np.abs(np.log(cumulative_hazard) + 1), nan=math.inf, posinf=math.inf)


def _curves_at(
    log_hazard: Callable[..., Numeric], cumulative_hazard: Callable[..., Numeric], time: Array, *values: Array
) -> tuple[Array, Array, Array]:
    # The three stay apart. Asked to stack them, XLA recomputes every shared part at each use, which takes a time
    # that is exponential in the depth of a formula.
    value, slope = jax.jvp(lambda t: cumulative_hazard(t, *values), (time,), (jnp.ones_like(time),))
    return value, slope, jnp.asarray(log_hazard(time, *values), float)
