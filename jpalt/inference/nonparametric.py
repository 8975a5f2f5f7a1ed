"""What the data say without a model: the estimates of Kaplan and Meier, of Turnbull, and of Aalen and Johansen."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jpalt.base.errors import InputError, JpaltWarning, require_type
from jpalt.base.tabular import Table, Tabular
from jpalt.model.data import Data
from jpalt.model.observations import Observations
from jpalt.model.plan.from_data import histories_of
from jpalt.model.stress import Stress

_TOLERANCE, _MOST_ROUNDS = 1e-9, 2000


@dataclass(frozen=True, repr=False, eq=False)
class KaplanMeier(Tabular):
    """The product-limit estimate, with a row for each distinct time in each arm.

    Attributes:
        change_time: Tells the arms of a two-level test apart. None if the stress has levels.
        stderr: Greenwood's; NaN once the estimate reaches zero.
        stress: Otherwise each arm's level, or its steps as text.
    """

    change_time: np.ndarray | None
    time: np.ndarray
    at_risk: np.ndarray
    failed: np.ndarray
    censored: np.ndarray
    survival: np.ndarray
    stderr: np.ndarray
    stress: np.ndarray | None = None

    def _table(self) -> Table:
        return Table("Kaplan-Meier estimate", _columns(self))


@dataclass(frozen=True, repr=False, eq=False)
class Turnbull(Tabular):
    """Turnbull's estimate, with a row for each interval (since, time] in which it falls, in each arm.

    Attributes:
        survival: From `time` until the next interval begins. Inside an interval the data do not determine it.
        change_time, stress: Tell the arms apart, as in `KaplanMeier`.
    """

    change_time: np.ndarray | None
    since: np.ndarray
    time: np.ndarray
    survival: np.ndarray
    stress: np.ndarray | None = None

    def _table(self) -> Table:
        return Table("Turnbull's estimate", _columns(self))


def kaplan_meier(data: Data) -> KaplanMeier:
    """The Kaplan-Meier estimate of one sample, on the test's own clock, for each arm. Causes are pooled.

    Args:
        data: One sample whose failures were seen exactly.

    Returns:
        A table with the survival after each time, and its standard error.

    Raises:
        InputError: For a batch, or for inspected data, which take `turnbull`.

    Example:
        >>> import jpalt as jp
        >>> jp.kaplan_meier(jp.Data(time=[1, 2, 3], failed=[1, 0, 1], censored=[0, 1, 1])).survival.tolist()
        [0.75, 0.75, 0.375]
    """
    arms = _checked_arms("kaplan_meier", data)
    if is_inspected(data.observations):
        raise InputError("Some failures are known only to lie between two times. Use jp.turnbull(data).")
    return KaplanMeier(**_stacked([(history, life_table(rows)) for history, rows in arms]))


def turnbull(data: Data) -> Turnbull:
    """The nonparametric maximum likelihood estimate of survival under any mix of censoring, for each arm.

    With exact failure times it is the Kaplan-Meier estimate. Causes are pooled.

    Args:
        data: One sample.

    Returns:
        A table with each interval in which the survival falls, and its value afterwards.

    Raises:
        InputError: For a batch.

    Example:
        >>> import jpalt as jp
        >>> data = jp.Data(time=[1, 2, 2], failed=[1, 1, 0], censored=[0, 0, 2], since=[0, 1, 2])
        >>> jp.turnbull(data).survival.round(6).tolist()
        [0.75, 0.5]
    """
    return Turnbull(**_stacked([(history, falls_of(rows)) for history, rows in _checked_arms("turnbull", data)]))


def arms_of(rows: Observations[np.ndarray]) -> list[tuple[Stress, Observations[np.ndarray]]]:
    """Each stress history of one sample, the mildest first, with the rows that have units under it."""
    histories, place = histories_of(rows)
    order = np.argsort(place, kind="stable")
    edges = np.searchsorted(place[order], np.arange(len(histories) + 1))
    return [(history, rows_at(rows, order[a:b])) for history, a, b in zip(histories, edges, edges[1:], strict=False)]


def rows_at(
    rows: Observations[np.ndarray], chosen: int | list[int] | np.ndarray | tuple[slice, np.ndarray]
) -> Observations[np.ndarray]:
    return jax.tree.map(lambda column: column[chosen], rows)


def is_inspected(rows: Observations[np.ndarray]) -> bool:
    """Whether any failure is known only to lie between two times."""
    return rows.since is not None and bool(((rows.since < rows.time) & (rows.failed > 0)).any())


def product_limit(time: np.ndarray, failed: np.ndarray, censored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Units at risk at each row, and the survival after it, for times in order along the last axis."""
    left = np.cumsum(censored, -1) - censored
    # Units censored at a tied time were still at risk for every failure at that time.
    opens_tie = np.concatenate([np.ones_like(time[..., :1], bool), time[..., 1:] != time[..., :-1]], -1)
    left = np.maximum.accumulate(np.where(opens_tie, left, 0), -1) + np.cumsum(failed, -1) - failed
    at_risk = (failed + censored).sum(-1, keepdims=True) - left
    return at_risk, np.cumprod(1 - failed / np.maximum(at_risk, 1), -1)


def life_table(rows: Observations[np.ndarray]) -> dict[str, np.ndarray]:
    """The Kaplan-Meier estimate of some rows, whatever their stress."""
    live = rows.failed + rows.censored > 0
    time, place = np.unique(rows.time[live], return_inverse=True)
    failed, censored = (np.bincount(place, each[live]).astype(np.int64) for each in (rows.failed, rows.censored))
    at_risk, survival = product_limit(time, failed, censored)
    with np.errstate(divide="ignore", invalid="ignore"):
        stderr = survival * np.sqrt(np.cumsum(failed / at_risk / (at_risk - failed)))
    counts = {"at_risk": at_risk, "failed": failed, "censored": censored}
    return {"time": time, **counts, "survival": survival, "stderr": stderr}


def falls_of(rows: Observations[np.ndarray]) -> dict[str, np.ndarray]:
    """Turnbull's estimate of some rows, whatever their stress."""
    if rows.since is None or not is_inspected(rows):
        table = life_table(rows)
        time, survival = (table[name][table["failed"] > 0] for name in ("time", "survival"))
        return {"since": time, "time": time, "survival": survival}
    failing, leaving = rows.failed > 0, rows.censored > 0
    lower = np.concatenate([rows.since[failing], rows.time[leaving]])
    upper = np.concatenate([rows.time[failing], np.full(leaving.sum(), math.inf)])
    counts = np.concatenate([rows.failed[failing], rows.censored[leaving]]).astype(float)
    # At one time, an exact failure opens first, then intervals close, and then those that exclude it open.
    times, rank = np.unique(np.concatenate([lower, upper]), return_inverse=True)
    opens, closes = 3 * rank[: len(lower)] + 2 * (lower < upper), 3 * rank[len(lower) :] + 1
    ends = np.unique(np.concatenate([opens, closes]))
    # All the mass lies in the innermost intervals: an opening followed at once by a closing.
    inner = np.flatnonzero((ends[:-1] % 3 != 1) & (ends[1:] % 3 == 1))
    starts, stops = ends[inner], ends[inner + 1]
    failed = _most_likely(np.searchsorted(starts, opens), np.searchsorted(stops, closes, "right"), counts, len(inner))
    kept = (np.diff(failed) > _TOLERANCE / counts.sum()) & (times[stops // 3] < math.inf)
    return {"since": times[starts // 3][kept], "time": times[stops // 3][kept], "survival": (1 - failed[1:])[kept]}


def _most_likely(first: np.ndarray, last: np.ndarray, counts: np.ndarray, cells: int) -> np.ndarray:
    """The F, rising from F[0] = 0 to F[cells] = 1, that maximises the sum of counts log(F[last] - F[first]).

    Self-consistency steps alone can take millions of rounds, so each is followed by an iterative convex minorant
    step, as Wellner and Zhan proposed.
    """
    from scipy.optimize import isotonic_regression

    def at_ends(values: np.ndarray, sign: float) -> np.ndarray:
        return np.bincount(last, values, cells + 1) + sign * np.bincount(first, values, cells + 1)

    def log_likelihood(cdf: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            return float(weights @ np.log(cdf[last] - cdf[first]))

    weights, cdf = counts / counts.sum(), np.linspace(0, 1, cells + 1)
    for _ in range(_MOST_ROUNDS):
        # The slope along each cell's mass. At the maximum, none is above 1.
        slopes = -np.cumsum(at_ends(weights / (cdf[last] - cdf[first]), -1))[:-1]
        if slopes.max() < 1 + _TOLERANCE:
            return cdf
        cdf = np.append(0.0, np.cumsum(np.diff(cdf) * np.maximum(slopes, 0)))
        cdf /= cdf[-1]
        chances = cdf[last] - cdf[first]
        gradient, curvature = at_ends(weights / chances, -1)[1:-1], at_ends(weights / chances**2, 1)[1:-1]
        aim = isotonic_regression(cdf[1:-1] + gradient / curvature, weights=curvature).x
        aim, reached = np.concatenate([[0.0], aim.clip(0, 1), [1.0]]), log_likelihood(cdf)
        tries = ((1 - share) * cdf + share * aim for share in 0.5 ** np.arange(10))
        cdf = next((each for each in tries if log_likelihood(each) >= reached - 1e-15), cdf)
    if slopes.max() > 1 + 1e-5:
        warnings.warn("Turnbull's estimate has not settled, so its steps are approximate.", JpaltWarning, stacklevel=4)
    return cdf


def incidences_of(rows: Observations[np.ndarray], causes: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Each failure time of some rows, and Aalen and Johansen's estimate of each cause's incidence by then.

    Failures of unknown cause are shared out in the proportions of the known ones. None if intervals overlap, so that
    it is not known who was at risk, or if no cause is known.
    """
    failing = rows_at(rows, rows.failed > 0)
    if failing.cause is None or not (known := failing.failed[failing.cause >= 0].sum()):
        return None
    table = life_table(rows)
    time, place = table["time"], np.searchsorted(table["time"], failing.time)
    if failing.since is not None and (np.append(0.0, time)[place] > failing.since).any():
        return None
    each_failure = np.append(1.0, table["survival"][:-1]) / table["at_risk"]
    by_cause = [np.bincount(place, failing.failed * (failing.cause == code), len(time)) for code in range(causes)]
    steps = np.cumsum(each_failure * by_cause, -1) * (failing.failed.sum() / known)
    return time[table["failed"] > 0], np.minimum(steps, 1.0)[:, table["failed"] > 0]


def _checked_arms(name: str, data: Data) -> list[tuple[Stress, Observations[np.ndarray]]]:
    require_type("data", data, Data, "jp.read_data('test.csv')")
    if data.batch_shape or not data.counts.units:
        raise InputError(f"{name} takes one sample that has units in it. Pick one from a batch with data[i].")
    return arms_of(data.observations)


def _stacked(arms: list[tuple[Stress, dict[str, np.ndarray]]]) -> dict[str, Any]:
    """The arms' tables end to end, with the column that tells them apart."""
    histories, tables = zip(*arms, strict=True)
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    sizes = [len(table["time"]) for table in tables]
    if not histories[0].levels:
        return columns | {"change_time": np.repeat([each.change_time for each in histories], sizes)}
    names = [repr(each) if each.changes else each.levels[0] for each in histories]
    return columns | {"change_time": None, "stress": np.repeat(names, sizes)}


def _columns(estimate: KaplanMeier | Turnbull) -> dict[str, np.ndarray]:
    columns = {"stress": None, **vars(estimate)}
    return {name: column for name, column in columns.items() if column is not None}
