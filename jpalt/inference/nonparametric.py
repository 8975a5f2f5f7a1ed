"""What the data say without a model: the estimates of Kaplan and Meier, of Turnbull, and of Aalen and Johansen."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jpalt.base.errors import InputError, require_type
from jpalt.base.tabular import Table, Tabular
from jpalt.inference.interval_censoring import interval_censored_survival
from jpalt.model.data import Data
from jpalt.model.observations import UNKNOWN_CAUSE, Observations
from jpalt.model.plan.from_data import histories_of
from jpalt.model.stress import Stress
from jpalt.model.stress.levels import labelled


@dataclass(frozen=True, repr=False, eq=False)
class KaplanMeier(Tabular):
    """The product-limit estimate, with a row for each distinct time in each arm.

    Attributes:
        change_time: Tells the arms of a two-level test apart. None if the stress has levels.
        stderr: Greenwood's; NaN once the estimate reaches zero.
        stress: Otherwise each arm's level; or as text its category, steps, ramp or named stresses.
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
    return Turnbull(**_stacked([(history, turnbull_table(rows)) for history, rows in _checked_arms("turnbull", data)]))


def arms_of(rows: Observations[np.ndarray]) -> list[tuple[Stress, Observations[np.ndarray]]]:
    """Each stress history of one sample, the mildest first, with the rows that have units under it."""
    histories, place = histories_of(rows)
    order = np.argsort(place, kind="stable")
    edges = np.searchsorted(place[order], np.arange(len(histories) + 1))
    return [(history, rows_at(rows, order[edges[arm] : edges[arm + 1]])) for arm, history in enumerate(histories)]


def arm_name(history: Stress) -> str:
    """A short text that tells one history from the others of its test."""
    if history.names:
        return ", ".join(f"{name} = {_name_of_one(history[name])}" for name in history.names)
    if not history.levels:
        change = float(history.change_time)
        return {math.inf: "use", 0.0: "accelerated"}.get(change, f"change at {change:.12g}")
    return repr(history) if history.changes else _name_of_one(history)


def _name_of_one(history: Stress) -> str:
    """A constant level or category bare, and anything else in full."""
    levels = history.distinct_levels()
    if len(levels) > 1 or history.slopes:
        return repr(history)
    (level,) = labelled(levels, history.labels).tolist()
    return level if isinstance(level, str) else f"{level:.12g}"


def rows_at(
    rows: Observations[np.ndarray], chosen: int | list[int] | np.ndarray | tuple[slice, np.ndarray]
) -> Observations[np.ndarray]:
    """Every column at an index."""
    return jax.tree.map(lambda column: column[chosen], rows)


def is_inspected(rows: Observations[np.ndarray]) -> bool:
    """Whether any failure is known only to lie between two times."""
    return rows.since is not None and bool(((rows.since < rows.time) & (rows.failed > 0)).any())


def product_limit(time: np.ndarray, failed: np.ndarray, censored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Units at risk at each row, and the survival after it, for times in order along the last axis."""
    censored_before = np.cumsum(censored, -1) - censored
    failed_before = np.cumsum(failed, -1) - failed
    # Units censored at a tied time were still at risk for every failure at that time.
    opens_tie = np.concatenate([np.ones_like(time[..., :1], bool), time[..., 1:] != time[..., :-1]], -1)
    censored_before = np.maximum.accumulate(np.where(opens_tie, censored_before, 0), -1)
    at_risk = (failed + censored).sum(-1, keepdims=True) - censored_before - failed_before
    return at_risk, np.cumprod(1 - failed / np.maximum(at_risk, 1), -1)


def life_table(rows: Observations[np.ndarray]) -> dict[str, np.ndarray]:
    """The Kaplan-Meier estimate of some rows, whatever their stress."""
    live = rows.failed + rows.censored > 0
    time, place = np.unique(rows.time[live], return_inverse=True)
    failed = np.bincount(place, rows.failed[live]).astype(np.int64)
    censored = np.bincount(place, rows.censored[live]).astype(np.int64)
    at_risk, survival = product_limit(time, failed, censored)
    # Greenwood's formula.
    with np.errstate(divide="ignore", invalid="ignore"):
        stderr = survival * np.sqrt(np.cumsum(failed / at_risk / (at_risk - failed)))
    counts = {"at_risk": at_risk, "failed": failed, "censored": censored}
    return {"time": time, **counts, "survival": survival, "stderr": stderr}


def turnbull_table(rows: Observations[np.ndarray]) -> dict[str, np.ndarray]:
    """Turnbull's estimate of some rows, whatever their stress: each interval in which it falls, and its value after."""
    if rows.since is None or not is_inspected(rows):
        table = life_table(rows)
        fails = table["failed"] > 0
        return {"since": table["time"][fails], "time": table["time"][fails], "survival": table["survival"][fails]}
    fails = rows.failed > 0
    survives = rows.censored > 0
    since, time, survival = interval_censored_survival(
        lower=np.concatenate([rows.since[fails], rows.time[survives]]),
        upper=np.concatenate([rows.time[fails], np.full(survives.sum(), math.inf)]),
        counts=np.concatenate([rows.failed[fails], rows.censored[survives]]).astype(float),
    )
    return {"since": since, "time": time, "survival": survival}


def incidences_of(rows: Observations[np.ndarray], causes: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Each failure time of some rows, and Aalen and Johansen's estimate of each cause's incidence by then.

    Failures of unknown cause are shared out in the proportions of the known ones. None if intervals overlap, so that
    it is not known who was at risk, or if no cause is known.
    """
    failing = rows_at(rows, rows.failed > 0)
    if failing.cause is None:
        return None
    known = failing.failed[failing.cause != UNKNOWN_CAUSE].sum()
    if not known:
        return None
    table = life_table(rows)
    time = table["time"]
    place = np.searchsorted(time, failing.time)
    if failing.since is not None and (np.append(0.0, time)[place] > failing.since).any():
        return None
    # Each failure takes its share of the survival just before it.
    each_failure = np.append(1.0, table["survival"][:-1]) / table["at_risk"]
    by_cause = [np.bincount(place, failing.failed * (failing.cause == code), len(time)) for code in range(causes)]
    steps = np.cumsum(each_failure * by_cause, -1) * (failing.failed.sum() / known)
    fails = table["failed"] > 0
    return time[fails], np.minimum(steps, 1.0)[:, fails]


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
    first = histories[0]
    are_numbers = not (first.changes or first.slopes or first.names or first.labels)
    names = [each.levels[0] if are_numbers else arm_name(each) for each in histories]
    return columns | {"change_time": None, "stress": np.repeat(names, sizes)}


def _columns(estimate: KaplanMeier | Turnbull) -> dict[str, np.ndarray]:
    columns = {"stress": None, **vars(estimate)}
    return {name: column for name, column in columns.items() if column is not None}
