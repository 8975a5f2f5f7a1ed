"""The best times of several changes of stress: a scan of all of them together, then a local search from the best.

A change is placed by the share of the failures still to come that its step sees, were the step to run to the end. Each
share lies from 0 to 1 whatever the others are, and a short step at a high level gets as much room as a long one.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jpalt.design.at_risk.process import process_of
from jpalt.design.information.planning_values import Settings
from jpalt.design.search.optimum import OVER_CAP, TIE, Verdict, status_of
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress

MOST_CHANGES = 8
_SCANNED, _STARTS = 400, 3
_STEP = 1e-5  # for differences, as the quadrature's error is far smaller
_CURVE = np.linspace(0.0, 1.0, 33)

# From change times, with a row for each change and a column for each plan.
Judge: TypeAlias = Callable[[np.ndarray], Verdict]


def change_times(setting: Settings, scheme: Scheme, levels: tuple[float, ...], shares: np.ndarray) -> np.ndarray:
    """For one setting, the change times that columns of shares stand for."""
    process, settings = process_of(scheme), setting.take(np.zeros(shares.shape[1], int))
    last, changes = process.times[-1], np.full(shares.shape, math.inf)
    start, seen = np.zeros(settings.count), np.zeros(settings.count)
    for change, share in zip(changes, shares, strict=True):
        stress = Stress.unchecked(levels, list(changes))
        top = np.fmin(settings.cumulative_hazard(min(last, 1e300), stress), process.ceiling)
        seen = seen + share * (np.interp(top, process.knots, process.failures) - seen)
        time = np.nan_to_num(settings.time_at(np.interp(seen, process.failures, process.knots), stress), posinf=last)
        change[:] = start = np.where(share >= 1, last, np.where(share > 0, np.clip(time, start, last), start))
    return changes


def best_changes(
    judge: Judge, setting: Settings, scheme: Scheme, levels: tuple[float, ...], defined: bool
) -> tuple[np.ndarray, str, np.ndarray, np.ndarray]:
    """The best change times and their status; and for each change, the times and losses as its share alone varies."""
    count, times_of = len(levels) - 1, functools.partial(change_times, setting, scheme, levels)

    def verdict(shares: np.ndarray) -> Verdict:
        return judge(times_of(shares))

    side = max(2, math.floor(_SCANNED ** (1 / count)))
    axis = np.sin(np.pi / 2 * (np.arange(side) + 0.5) / side) ** 2
    grid = np.array(list(itertools.product(axis, repeat=count))).T
    scan = verdict(grid)
    starts = _hollows(scan.rank.reshape([side] * count))
    found = np.array([grid[:, starts[0]], *(_descend(verdict, grid[:, start]) for start in starts)]).T
    ranks = verdict(found).rank
    shares, rank = found[:, ranks.argmin()], ranks.min()

    # Towards an end the criterion levels off, and a step of next to no length is none.
    for change, end in itertools.product(range(count), (1.0, 0.0)):
        moved = np.where(np.arange(count) == change, end, shares)
        if not (shares[:change] >= 1).any() and verdict(moved[:, None]).rank[0] <= rank + TIE:
            shares = moved
    changes = _at_set_times(judge, times_of(shares[:, None])[:, 0], process_of(scheme).times[1:-1])

    varied = np.where(np.eye(count, dtype=bool)[..., None], _CURVE, shares[:, None, None]).reshape(count, -1)
    times, best = times_of(varied), judge(changes[:, None])
    status = str(status_of(best.rank, np.bool_(defined), scan.computed.all())[0])
    if status == "optimal":
        spent = np.diff(np.minimum([0.0, *changes, math.inf], min(process_of(scheme).times[-1], 1e300)))
        unused = np.flatnonzero(spent <= 0)
        if best.excess[0] > -1e-4 or scan.loss.min() < rank - TIE:
            status = "capped"
        elif unused.size:
            status = "lower_end" if unused[0] == 0 else "upper_end" if unused[-1] == count else "skips_level"
    else:
        changes = np.full(count, math.inf)
    at = times.reshape(count, count, -1)[np.arange(count), np.arange(count)]
    return changes, status, at, judge(times).loss.reshape(count, -1)


def _hollows(ranks: np.ndarray) -> np.ndarray:
    """The flat places of the best few points of a grid that no neighbour along an axis beats."""
    lowest, padded = np.ones(ranks.shape, bool), np.pad(ranks, 1, constant_values=np.inf)
    for axis, shift in itertools.product(range(ranks.ndim), (-1, 1)):
        lowest &= ranks <= np.roll(padded, shift, axis)[(slice(1, -1),) * ranks.ndim]
    places = np.flatnonzero(lowest)
    return places[np.argsort(ranks.ravel()[places], kind="stable")[:_STARTS]]


def _descend(verdict: Callable[[np.ndarray], Verdict], start: np.ndarray) -> np.ndarray:
    """Sequential quadratic programming within the cap, with differences for derivatives."""
    from scipy.optimize import minimize

    steps = _STEP * np.eye(len(start))

    @functools.lru_cache(maxsize=4)
    def around(*shares: float) -> tuple[np.ndarray, np.ndarray]:
        point = np.array(shares)[:, None]
        lower, upper = np.clip(point - steps, 0, 1), np.clip(point + steps, 0, 1)
        found = verdict(np.concatenate([np.clip(point, 0, 1), lower, upper], 1))
        # The margin keeps the answer on the allowed side of the cap.
        both = np.array([np.minimum(found.loss, OVER_CAP), -1e-7 - np.maximum(found.excess, -1e3)])
        below, above = np.split(both[:, 1:], 2, 1)
        return both[:, 0], (above - below) / np.diag(upper - lower)

    within = {"type": "ineq", "fun": lambda x: around(*x)[0][1], "jac": lambda x: around(*x)[1][1]}
    found = minimize(
        lambda x: around(*x)[0][0],
        start,
        jac=lambda x: around(*x)[1][0],
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=[within],
        options={"ftol": 1e-11, "maxiter": 60},
    )
    return np.clip(found.x, 0, 1)


def _at_set_times(judge: Judge, changes: np.ndarray, set_times: np.ndarray) -> np.ndarray:
    """Move each change to the nearest set time, if that is no worse: the criterion has a kink there."""
    for place in range(len(changes) if set_times.size else 0):
        moved = changes.copy()
        moved[place] = set_times[np.abs(set_times - changes[place]).argmin()]
        before, after = judge(np.array([changes, np.sort(moved)]).T).rank
        changes = np.sort(moved) if after < before else changes
    return changes
