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
from jpalt.design.information.duration import LATEST
from jpalt.design.information.planning_values import Settings
from jpalt.design.search.optimum import OVER_CAP, TIE, Found, Verdict, status_of
from jpalt.model.scheme import Scheme
from jpalt.model.stress import Stress

_SCANNED = 400  # the most plans in the grid
_STARTS = 3  # of the local search
_STEP = 1e-5  # for differences, as the quadrature's error is far smaller
_CURVE = np.linspace(0.0, 1.0, 33)
_SLSQP_OPTIONS = {"ftol": 1e-11, "maxiter": 60}
# These are logarithms of a figure over its cap.
_AT_THE_CAP = -1e-4
_MARGIN = 1e-7  # keeps the answer on the allowed side
_FAR_BELOW_THE_CAP = -1e3

# From change times, with a row for each change and a column for each plan.
Judge: TypeAlias = Callable[[np.ndarray], Verdict]


def times_of_shares(setting: Settings, scheme: Scheme, steps: Stress, shares: np.ndarray) -> np.ndarray:
    """For one setting, the change times that columns of shares stand for."""
    process = process_of(scheme)
    settings = setting.take(np.zeros(shares.shape[1], int))
    last = process.times[-1]
    changes = np.full(shares.shape, math.inf)
    start = np.zeros(settings.count)
    seen = np.zeros(settings.count)
    for change, share in zip(changes, shares, strict=True):
        stress = steps.with_changes(list(changes))
        top = np.fmin(settings.cumulative_hazard(min(last, LATEST), stress), process.ceiling)
        seen = seen + share * (np.interp(top, process.knots, process.failures) - seen)
        time = np.nan_to_num(settings.time_at(np.interp(seen, process.failures, process.knots), stress), posinf=last)
        start = np.where(share >= 1, last, np.where(share > 0, np.clip(time, start, last), start))
        change[:] = start
    return changes


def best_changes(judge: Judge, setting: Settings, scheme: Scheme, steps: Stress, defined: bool) -> Found:
    """The best change times of one setting. The curve has a row for each change, as its share alone varies."""
    count = len(steps.changes)
    set_times = process_of(scheme).times
    times_of = functools.partial(times_of_shares, setting, scheme, steps)

    def verdict(shares: np.ndarray) -> Verdict:
        return judge(times_of(shares))

    side = max(2, math.floor(_SCANNED ** (1 / count)))
    axis = np.sin(np.pi / 2 * (np.arange(side) + 0.5) / side) ** 2
    grid = np.array(list(itertools.product(axis, repeat=count))).T
    scan = verdict(grid)
    starts = _local_minima(scan.rank.reshape([side] * count))
    found = np.array([grid[:, starts[0]], *(_descend(verdict, grid[:, start]) for start in starts)]).T
    ranks = verdict(found).rank
    shares = found[:, ranks.argmin()]
    rank = ranks.min()

    # Towards an end the criterion levels off, and a step of next to no length is none.
    for change, end in itertools.product(range(count), (1.0, 0.0)):
        moved = np.where(np.arange(count) == change, end, shares)
        if not (shares[:change] >= 1).any() and verdict(moved[:, None]).rank[0] <= rank + TIE:
            shares = moved
    changes = _at_set_times(judge, times_of(shares[:, None])[:, 0], set_times[1:-1])

    best = judge(changes[:, None])
    status = str(status_of(best.rank, np.bool_(defined), scan.computed.all())[0])
    if status != "optimal":
        changes = np.full(count, math.inf)
    elif best.excess[0] > _AT_THE_CAP or scan.loss.min() < rank - TIE:
        status = "capped"
    else:
        status = _status_by_unused_steps(changes, set_times[-1])
    varied = np.where(np.eye(count, dtype=bool)[..., None], _CURVE, shares[:, None, None]).reshape(count, -1)
    times = times_of(varied)
    at = times.reshape(count, count, -1)[np.arange(count), np.arange(count)]
    return Found(best=changes, status=np.array(status), at=at, losses=judge(times).loss.reshape(count, -1))


def _status_by_unused_steps(changes: np.ndarray, last: float) -> str:
    is_unused = np.diff(np.minimum([0.0, *changes, math.inf], min(last, LATEST))) <= 0
    if is_unused[0]:
        return "lower_end"
    if is_unused[-1]:
        return "upper_end"
    return "skips_level" if is_unused.any() else "optimal"


def _local_minima(ranks: np.ndarray) -> np.ndarray:
    """The flat places of the best few points of a grid that no neighbour along an axis beats."""
    lowest = np.ones(ranks.shape, bool)
    padded = np.pad(ranks, 1, constant_values=np.inf)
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
        """The loss and the room under the cap, and their gradients."""
        point = np.array(shares)[:, None]
        lower = np.clip(point - steps, 0, 1)
        upper = np.clip(point + steps, 0, 1)
        found = verdict(np.concatenate([np.clip(point, 0, 1), lower, upper], 1))
        both = np.array([np.minimum(found.loss, OVER_CAP), -_MARGIN - np.maximum(found.excess, _FAR_BELOW_THE_CAP)])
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
        options=_SLSQP_OPTIONS,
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
