"""An adaptive Gauss-Legendre rule in log time, for many settings at once.

It is meant for a chance that only falls with time. A fall that hides between the nodes of a panel then still shows at
the panel's ends, where the polynomial through the nodes misses the function. That miss is the error estimate.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.polynomial import legendre

# The most that the miss, times half a panel's width, may be as a share of the whole integral. Even at a jump the
# error is under a fifth of that, and for a smooth function it is about its square.
_TOLERANCE = 1e-6
_PIECES = 4  # into which a rough panel is cut
_MOST_CUTS = 16
_MOST_ROUGH_PANELS = 200  # of one setting in one round; more than that is noise, which no cut removes
_INSIDE = 1e-12  # how far inside its ends a panel is read, since the function may jump at them

_NODES, _WEIGHTS = legendre.leggauss(8)
_POINTS = np.append(_NODES, [-1.0, 1.0])
# From a function's values at the nodes to those of their polynomial at the two ends.
_TO_ENDS = legendre.legvander([-1.0, 1.0], 7) @ np.linalg.inv(legendre.legvander(_NODES, 7))

# From times and the number of the setting that each of their columns belongs to.
Integrand: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]


def gauss_nodes(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times and weights of the panels between edges that rise along the first axis."""
    half = np.diff(np.log(edges), axis=0)[:, None] / 2
    time = edges[:-1, None] * np.exp(half * (1 + _NODES[:, None]))
    weight = half * _WEIGHTS[:, None] * time
    return time.reshape(-1, edges.shape[1]), weight.reshape(-1, edges.shape[1])


def integrate_over_time(integrand: Integrand, edges: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """For each column of edges, the integral from the first to the last, or NaN if it does not converge.

    Args:
        integrand: It may jump at an edge.
        edges: Positive times that rise along the first axis.
        rest: What the caller will add to each integral. The error is judged against the sum.
    """
    count = edges.shape[1]
    setting = np.arange(count)
    total = np.zeros(count)
    for cuts in range(_MOST_CUTS + 1):
        integrals, errors = _panels(integrand, edges, setting)
        size = rest + total + np.bincount(setting, integrals.sum(0), count)
        is_rough = errors > _TOLERANCE * size[setting]
        total += np.bincount(setting, np.where(is_rough, 0.0, integrals).sum(0), count)
        most = _MOST_ROUGH_PANELS if cuts < _MOST_CUTS else 0
        total[np.bincount(setting, is_rough.sum(0), count) > most] = np.nan
        panel, column = np.nonzero(is_rough & ~np.isnan(total[setting]))
        if not panel.size:
            break
        edges = np.geomspace(edges[panel, column], edges[panel + 1, column], _PIECES + 1)
        setting = setting[column]
    return total


def _panels(integrand: Integrand, edges: np.ndarray, setting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The integral over each panel, and its error estimate."""
    columns = edges.shape[1]
    half = np.diff(np.log(edges), axis=0) / 2
    time = edges[:-1, None] * np.exp(half[:, None] * (1 + _POINTS[:, None]))
    time[:, -2:] *= [[1 + _INSIDE], [1 - _INSIDE]]
    values = time * integrand(time.reshape(-1, columns), setting).reshape(time.shape)
    at_nodes, at_ends = np.split(values, [len(_NODES)], 1)
    miss = np.abs(_TO_ENDS @ at_nodes - at_ends).sum(1)
    return half * (_WEIGHTS @ at_nodes), half * miss
