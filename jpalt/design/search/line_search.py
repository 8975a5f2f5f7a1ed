"""The best of one positive number: a scan of its whole range, then a search around each promising dip."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jpalt.design.search.optimum import TIE, Verdict, status_of

_PROMISING = 0.5  # a dip whose loss is further than this above the scan's best is not searched

# From points and the rows that they belong to.
Score: TypeAlias = Callable[[np.ndarray, np.ndarray], Verdict]
# From brackets of three points, their ranks and their rows: the best point in each, and its rank.
Refine: TypeAlias = Callable[[Score, np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def refine_by_values(
    score: Score, bracket: np.ndarray, ranks: np.ndarray, row: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Chandrupatla's method, which needs no derivative and so can also find the edge of what a cap allows."""
    from scipy.optimize.elementwise import find_minimum

    # Each bracket is searched on a scale of its own, so the tolerance is a share of its width in any unit.
    logs = np.log(bracket / bracket[1])
    width = logs[2] - logs[0]
    places = logs / width

    def rank_at(x: np.ndarray, which: np.ndarray) -> np.ndarray:
        which = which.astype(int)
        rank = np.select(list(places[:, which] == x), list(ranks[:, which]), np.nan)
        if (new := np.isnan(rank)).any():
            rank[new] = score((bracket[1, which] * np.exp(x * width[which]))[new], row[which][new]).rank
        return rank

    found = find_minimum(
        rank_at,
        tuple(places),
        args=(np.arange(len(row)),),
        # Around a smooth minimum the losses level off long before the bracket closes. At a cap's edge they never do.
        tolerances={"xatol": 2e-6, "xrtol": 0.0, "fatol": 1e-9, "frtol": 0.0},
    )
    return bracket[1] * np.exp(found.x * width), found.f_x


def search(
    score: Score, refine: Refine, points: np.ndarray, defined: np.bool_ | np.ndarray, has_cap: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each row of `points`: the best point, its status, and the points and losses of the scan."""
    every = np.arange(len(points))
    scan = score(points, np.broadcast_to(every[:, None], points.shape))
    losses, ranks, computed = scan.loss, scan.rank, scan.computed
    place = ranks.argmin(1)
    best, rank = points[every, place], ranks[every, place]
    capped = np.zeros(len(points), bool)

    row, column = _dips(ranks)
    if row.size:
        around = row, column + np.array([[-1], [0], [1]])
        dip_points, dip_ranks = refine(score, points[around], ranks[around], row)
        np.fmin.at(rank, row, dip_ranks)
        won = dip_ranks == rank[row]
        best[row[won]], place[row[won]] = dip_points[won], column[won]
    if has_cap:
        beside = score(best[:, None] * [1 - 1e-4, 1 + 1e-4], np.stack([every, every], 1))
        capped = ((beside.excess > 0) & (beside.loss < rank[:, None])).any(1) | (losses.min(1) < rank - TIE)

    status = status_of(rank, defined, computed[:, 1:-1].all(1))
    found = status == "optimal"
    status[found & capped] = "capped"
    for name, end, near in (("lower_end", 0, place <= 1), ("upper_end", -1, place >= points.shape[1] - 2)):
        # Towards an end the criterion levels off, and rounding must not pass for a dip.
        level = found & (ranks[:, end] <= rank + TIE)
        best[level], status[level | (found & near & ~capped)] = points[level, end], name
    # A best that borders on points where nothing can be computed may not be the best.
    borders = ~computed[every[:, None], np.clip(place[:, None] + [-1, 1], 1, points.shape[1] - 2)].all(1)
    status[found & borders] = "out_of_range"
    return np.where(found, best, math.inf), status, points, losses


def _dips(ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of promising local minima that have a finite, positive point on each side."""
    left, middle, right = ranks[:, 1:-3], ranks[:, 2:-2], ranks[:, 3:-1]
    rise = np.maximum(left, right) - middle
    # Between evenly spaced points a parabola falls by at most a quarter of that rise, so this leaves a wide margin.
    promising = middle - np.minimum(3 * rise, _PROMISING) <= ranks.min(1, keepdims=True)
    row, column = np.nonzero((middle <= np.minimum(left, right)) & (rise > TIE) & promising)
    return row, column + 2
