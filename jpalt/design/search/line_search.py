"""The best of one positive number: a scan of its whole range, then a search around each promising dip."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jpalt.design.search.optimum import TIE, Found, Verdict, status_of

_PROMISING = 0.5  # a dip whose loss is further than this above the scan's best is not searched
# Between evenly spaced points a parabola falls by at most a quarter of its rise to the higher neighbour, so this many
# times that rise leaves a wide margin.
_MOST_FALL = 3
# Around a smooth minimum the losses level off long before the bracket closes. At a cap's edge they never do.
_TOLERANCES = {"xatol": 2e-6, "xrtol": 0.0, "fatol": 1e-9, "frtol": 0.0}
_BESIDE = np.array([1 - 1e-4, 1 + 1e-4])  # where to look for a better plan that a cap rules out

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

    found = find_minimum(rank_at, tuple(places), args=(np.arange(len(row)),), tolerances=_TOLERANCES)
    return bracket[1] * np.exp(found.x * width), found.f_x


def search(score: Score, refine: Refine, points: np.ndarray, defined: np.bool_ | np.ndarray, has_cap: bool) -> Found:
    """The best point for each row of `points`, which rise from one end of the range to the other."""
    every = np.arange(len(points))
    scan = score(points, np.broadcast_to(every[:, None], points.shape))
    ranks = scan.rank
    place = ranks.argmin(1)
    best = points[every, place]
    rank = ranks[every, place]
    capped = np.zeros(len(points), bool)

    row, column = _dips(ranks)
    if row.size:
        around = row, column + np.array([[-1], [0], [1]])
        dip_points, dip_ranks = refine(score, points[around], ranks[around], row)
        np.fmin.at(rank, row, dip_ranks)
        won = dip_ranks == rank[row]
        best[row[won]] = dip_points[won]
        place[row[won]] = column[won]
    if has_cap:
        beside = score(best[:, None] * _BESIDE, np.stack([every, every], 1))
        capped = ((beside.excess > 0) & (beside.loss < rank[:, None])).any(1) | (scan.loss.min(1) < rank - TIE)

    status = status_of(rank, defined, scan.computed[:, 1:-1].all(1))
    found = status == "optimal"
    status[found & capped] = "capped"
    for name, end, near in (("lower_end", 0, place <= 1), ("upper_end", -1, place >= points.shape[1] - 2)):
        # Towards an end the criterion levels off, and rounding must not pass for a dip.
        is_as_good = found & (ranks[:, end] <= rank + TIE)
        best[is_as_good] = points[is_as_good, end]
        status[is_as_good | (found & near & ~capped)] = name
    # A best that borders on points where nothing can be computed may not be the best.
    borders = ~scan.computed[every[:, None], np.clip(place[:, None] + [-1, 1], 1, points.shape[1] - 2)].all(1)
    status[found & borders] = "out_of_range"
    return Found(best=np.where(found, best, math.inf), status=status, at=points, losses=scan.loss)


def _dips(ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of promising local minima that have a finite, positive point on each side."""
    left = ranks[:, 1:-3]
    middle = ranks[:, 2:-2]
    right = ranks[:, 3:-1]
    rise = np.maximum(left, right) - middle
    promising = middle - np.minimum(_MOST_FALL * rise, _PROMISING) <= ranks.min(1, keepdims=True)
    row, column = np.nonzero((middle <= np.minimum(left, right)) & (rise > TIE) & promising)
    return row, column + 2
