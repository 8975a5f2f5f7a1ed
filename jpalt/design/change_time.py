"""The best time to raise the stress: a scan of the whole range, then a search around each promising dip."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jpalt.base.errors import require_type
from jpalt.base.numerics import Array
from jpalt.design.evaluation import evaluate
from jpalt.design.information_chain import chain_of
from jpalt.design.optimum import OVER_CAP, TIE, OptimalPlan, Question, status_of
from jpalt.design.settings import Fixed, Settings
from jpalt.model.model import Model, Params
from jpalt.model.plan import Arm
from jpalt.model.scheme import Scheme
from jpalt.model.targets import TargetLike
from jpalt.runtime import map_chunks

# The scan is over the log odds that a failure of the unstressed test would come before the change.
_LOG_ODDS = 1.5 * np.sinh(np.linspace(-3.0, 3.0, 33))
_EARLIER, _LATER = np.array([[0.0], [1e-3], [0.1], [0.4], [0.7]]), np.array([[1.3], [3.0]])
_SETTINGS_PER_CHUNK = 2048
_PROMISING = 0.5  # a dip whose loss is further than this above the scan's best is not searched

# From change times and the rows they belong to: losses, ranks, and whether the information could be computed.
Score: TypeAlias = Callable[[Array, Array], tuple[Array, Array, Array]]
# From brackets of three change times, their ranks and their rows: the best change time in each, and its rank.
Refine: TypeAlias = Callable[[Score, Array, Array, Array], tuple[Array, Array]]


class OptimalChangeTime(OptimalPlan):
    """An `OptimalPlan` for a step-stress test."""

    @property
    def change_time(self) -> Any:
        """When to raise the stress. NaN where there is no plan."""
        return self._shown(self._arms[0].change_time)


def optimal_change_time(
    model: Model,
    params: Params,
    scheme: Scheme,
    criterion: TargetLike = "D",
    *,
    fixed: Fixed = None,
    max_empty_chance: float | None = None,
    targets: Sequence[TargetLike] = (),
) -> OptimalChangeTime:
    """The best time to raise the stress in a step-stress test.

    Every change time from 0 to the time limit is a candidate. A single setting warns if it has no plan, or if the
    best lies at an end of that range; in a batch, `status` says so for each.

    Args:
        model: The lifetime and the effect of stress.
        params: Planning values. Arrays broadcast to make a batch.
        scheme: The units, and when they leave the test.
        criterion: "D" for the largest determinant of the information, "A" for the least sum of the parameters'
            variances, or a parameter's name or a target for the least variance of that.
        fixed: Known parameters, as names or as a mapping to their values.
        max_empty_chance: Allow only plans in which the chance of a phase with no failure is at most this.
        targets: Further quantities whose standard errors are wanted.

    Example:
        >>> import jpalt as jp
        >>> model, scheme = jp.Model(jp.Exponential), jp.Scheme.complete(20)
        >>> best = jp.optimal_change_time(model, {"rate": 1, "acceleration": 3}, scheme)
        >>> round(best.change_time, 4), best.status
        (0.6931, 'optimal')
    """
    require_type("scheme", scheme, Scheme, "jp.Scheme([4, 2, 4]) or jp.Scheme.type1(40, time_limit=100)")
    best = best_change_time(Question.of(model, params, criterion, fixed, max_empty_chance, targets), scheme)
    best._warn(best._warning)
    return best


def best_change_time(question: Question, scheme: Scheme) -> OptimalChangeTime:
    """`optimal_change_time` for a checked question."""
    _ = chain_of(scheme).blocks  # once, before the threads need it
    count = question.settings.count
    parts = map_chunks(
        lambda chunk: _search(question.take(np.arange(count)[chunk]), scheme), count, _SETTINGS_PER_CHUNK
    )
    change, status, times, losses = map(np.concatenate, zip(*parts, strict=True))
    return OptimalChangeTime(question, [Arm(scheme, change)], status, times, losses)


def scan_times(settings: Settings, scheme: Scheme) -> Array:
    """For each setting, a row of change times from 0 to the limit, spread by the share of failures before them."""
    chain = chain_of(scheme)
    top = np.fmin(settings.cumulative_hazard(min(scheme.time_limit, 1e300)), chain.table.ceiling)
    failures = np.maximum.accumulate(chain.failures)
    before = np.interp(top, chain.knots, failures) / (1 + np.exp(-_LOG_ODDS[:, None]))
    times = settings.time_at(np.interp(before, failures, chain.knots))
    inner = np.clip(np.nan_to_num(times, nan=0.0), 1e-300, min(scheme.time_limit, 1e300))
    # Stress can act on stretches of time in which the unstressed test has next to no failures, so cover those too.
    early, late = (
        inner[0] * _EARLIER,
        np.minimum(inner[-1] * _LATER, inner[-1] / _LATER + (1 - 1 / _LATER) * scheme.time_limit),
    )
    return np.concatenate([early, inner, late, np.full((1, settings.count), scheme.time_limit)]).T


def _search(question: Question, scheme: Scheme) -> tuple[Array, Array, Array, Array]:
    def score(change_time: Array, row: Array) -> Any:
        some, arms = question.take(row.ravel().astype(int)), [Arm(scheme, change_time.ravel())]
        outcome = evaluate(some.settings, arms)
        found = (*some.rank(arms, outcome), np.isfinite(outcome.by_phase[0, 0, 0]))
        return tuple(each.reshape(change_time.shape) for each in found)

    times = scan_times(question.settings, scheme)
    return search(score, refine_by_values, times, question.criterion.defined, question.cap is not None)


def refine_by_values(score: Score, bracket: Array, ranks: Array, row: Array) -> tuple[Array, Array]:
    """Chandrupatla's method, which needs no derivative and so can also find the edge of what a cap allows."""
    from scipy.optimize.elementwise import find_minimum

    # Each bracket is searched on a scale of its own, so the tolerance is a share of its width in any unit of time.
    logs = np.log(bracket / bracket[1])
    width = logs[2] - logs[0]
    places = logs / width

    def rank_at(x: Array, which: Array) -> Array:
        which = which.astype(int)
        rank = np.select(list(places[:, which] == x), list(ranks[:, which]), np.nan)
        if (new := np.isnan(rank)).any():
            rank[new] = score((bracket[1, which] * np.exp(x * width[which]))[new], row[which][new])[1]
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
    score: Score, refine: Refine, times: Array, defined: Array, has_cap: bool
) -> tuple[Array, Array, Array, Array]:
    """For each row of `times`: the best change time, its status, and the times and losses of the scan."""
    every = np.arange(len(times))
    losses, ranks, computed = score(times, np.broadcast_to(every[:, None], times.shape))
    place = ranks.argmin(1)
    change, rank = times[every, place], ranks[every, place]
    capped = np.zeros(len(times), bool)

    row, column = _dips(ranks)
    if row.size:
        around = row, column + np.array([[-1], [0], [1]])
        dip_times, dip_ranks = refine(score, times[around], ranks[around], row)
        np.fmin.at(rank, row, dip_ranks)
        won = dip_ranks == rank[row]
        change[row[won]], place[row[won]] = dip_times[won], column[won]
    if has_cap:
        beside = score(change[:, None] * [1 - 1e-4, 1 + 1e-4], np.stack([every, every], 1))
        capped = ((beside[1] >= OVER_CAP) & (beside[0] < rank[:, None])).any(1) | (losses.min(1) < rank - TIE)

    status = status_of(rank, defined, computed[:, 1:-1].all(1))
    found = status == "optimal"
    status[found & capped] = "capped"
    for name, end, near in (("lower_end", 0, place <= 1), ("upper_end", -1, place >= times.shape[1] - 2)):
        # Towards an end the criterion levels off, and rounding must not pass for a dip.
        level = found & (ranks[:, end] <= rank + TIE)
        change[level], status[level | (found & near & ~capped)] = times[level, end], name
    # A best that borders on times where nothing can be computed may not be the best.
    borders = ~computed[every[:, None], np.clip(place[:, None] + [-1, 1], 1, times.shape[1] - 2)].all(1)
    status[found & borders] = "out_of_range"
    return np.where(found, change, math.inf), status, times, losses


def _dips(ranks: Array) -> tuple[Array, Array]:
    """The rows and columns of promising local minima that have a finite, positive change time on each side."""
    left, middle, right = ranks[:, 1:-3], ranks[:, 2:-2], ranks[:, 3:-1]
    rise = np.maximum(left, right) - middle
    # Between evenly spaced points a parabola falls by at most a quarter of that rise, so this leaves a wide margin.
    promising = middle - np.minimum(3 * rise, _PROMISING) <= ranks.min(1, keepdims=True)
    row, column = np.nonzero((middle <= np.minimum(left, right)) & (rise > TIE) & promising)
    return row, column + 2
