"""Checks the columns that a user gives `Data`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.arrays import compact
from jpalt.base.errors import (
    FAILURE_RULE,
    TIME_RULE,
    InputError,
    JpaltWarning,
    as_counts,
    as_floats,
    broadcast_shapes,
    require,
)
from jpalt.model.causes import cause_name
from jpalt.model.observations import UNKNOWN_CAUSE, Observations
from jpalt.model.stress import Stress, stress_by_row


def checked_times(time: ArrayLike, name: str = "time") -> np.ndarray:
    """A copy of `time` that holds only finite times, none negative."""
    times = np.array(compact(as_floats(name, time)), order="C")
    # Two passes without temporaries settle the usual case; NaN fails both comparisons.
    if times.size and not (times.min() >= 0 and times.max() < math.inf):
        require(name, times, (times >= 0) & (times < math.inf), TIME_RULE)
    return np.broadcast_to(times, np.shape(time))


def refuse_failure_at_zero(time: np.ndarray, failed: float | np.ndarray) -> None:
    if time.size and time.min() == 0:
        require("time", time, (time > 0) | (failed == 0), FAILURE_RULE)


def cause_code(label: object, codes: dict[str, int]) -> int:
    """The number that stands for a cause's label. A new name is added to `codes`."""
    name = cause_name(label)
    return codes.setdefault(name, len(codes)) if name else UNKNOWN_CAUSE


def cause_codes(cause: object, codes: dict[str, int]) -> np.ndarray:
    """`cause_code` for an array of labels."""
    labels = np.asarray(cause, object)
    return np.array([cause_code(label, codes) for label in labels.flat], np.int64).reshape(labels.shape)


def checked_columns(given: dict[str, Any]) -> tuple[Observations[np.ndarray], tuple[str, ...]]:
    """The arguments of `Data` as observations, and the names of the causes."""
    time = checked_times(given["time"])
    failed, censored = _counts(given["failed"], given["censored"])
    stress = stress_by_row(given["stress"], given["change_time"])
    since = None if given["since"] is None else checked_times(given["since"], "since")
    codes: dict[str, int] = {}
    cause = None if given["cause"] is None else cause_codes(given["cause"], codes)
    causes = tuple(codes)
    columns = Observations(time, failed, censored, stress, since, cause)
    _check_shapes(columns)
    refuse_failure_at_zero(time, failed)
    if since is not None:
        rule = "it is after its row's time; give the inspection before the failure as since, and the next as time"
        require("since", since, since <= time, rule)
        if not ((since < time) & (failed > 0)).any():
            columns = columns._replace(since=None)
    if cause is not None:
        cause, causes = _of_failures(cause, causes, failed)
        columns = columns._replace(cause=cause)
    for concern in _concerns(given, failed + censored):
        warnings.warn(concern, JpaltWarning, stacklevel=3)
    return columns, causes


def _check_shapes(columns: Observations) -> None:
    named: dict[str, np.ndarray | Stress | None] = columns._asdict()
    stress = named.pop("stress")
    named["stress" if columns.stress.levels else "change_time"] = stress
    shape = broadcast_shapes({name: column.shape for name, column in named.items() if column is not None})
    if not shape or 0 in shape:
        raise InputError(f"The data have the shape {shape}, but they need at least one row: give a list of times.")


def _counts(failed: ArrayLike | None, censored: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """A boolean column that is given alone is an event flag, so each row holds one unit either way."""
    if censored is None and failed is not None and _is_boolean(failed):
        flags = as_counts("failed", failed)
        return flags, 1 - flags
    if failed is None and censored is not None and _is_boolean(censored):
        flags = as_counts("censored", censored)
        return 1 - flags, flags
    failures = as_counts("failed", 1 if failed is None else failed)
    survivors = as_counts("censored", 0 if censored is None else censored)
    return failures, survivors


def _is_boolean(values: ArrayLike) -> bool:
    as_floats("A count", values)
    array = np.asarray(values)
    return array.dtype == bool or (array.dtype == object and all(isinstance(x, bool | np.bool_) for x in array.flat))


def _of_failures(cause: np.ndarray, causes: tuple[str, ...], failed: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Without the labels that only survivors have, such as "censored"."""
    cause = np.where(failed > 0, cause, UNKNOWN_CAUSE)
    kept = np.unique(cause[cause != UNKNOWN_CAUSE])
    renumbered = np.where(cause == UNKNOWN_CAUSE, cause, np.searchsorted(kept, cause))
    return renumbered, tuple(causes[code] for code in kept)


def _concerns(given: dict[str, Any], units: np.ndarray) -> list[str]:
    """Input that is valid, but more often a slip than meant."""
    concerns = []
    if given["censored"] is None and not units.all():
        concerns.append(
            "Some rows have failed=0 and censored is not given, so they hold no unit and are left out. If they are "
            "survivors, give censored=1 - failed, or failed as booleans; if they are padding, give censored=0."
        )
    if isinstance(given["stress"], Mapping):
        given = given | {f"stress[{name!r}]": column for name, column in given["stress"].items()}
    indexes = {name: column.index for name, column in given.items() if _has_pandas_index(column)}
    first = next(iter(indexes), "")
    if others := [name for name, index in indexes.items() if not index.equals(indexes[first])]:
        concerns.append(
            f"{first} and {others[0]} have different pandas indexes, but rows are paired by position. "
            "Take the columns from one frame, or pass .to_numpy() if the order is right."
        )
    for name, column in given.items():
        if hasattr(column, "columns") and column.shape[1] == 1 < column.shape[0]:
            concerns.append(
                f"{name} is a frame with one column, which makes a batch of {column.shape[0]} samples. "
                "For one sample, pass the column itself: frame['name'], not frame[['name']]."
            )
    return concerns


def _has_pandas_index(column: object) -> bool:
    return hasattr(getattr(column, "index", None), "equals")
