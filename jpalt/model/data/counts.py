"""How many units failed and were censored, in all and under each stress."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.arrays import NumberOrArray
from jpalt.model.observations import Observations
from jpalt.model.stress import Stress
from jpalt.model.stress.levels import labelled


class Counts(NamedTuple):
    """Units in each sample, and on each side of the first change of stress.

    "Before" includes a use arm and any constant level, and "after" the accelerated arm of a two-level test.
    A failure that was found at an inspection counts at the inspection.
    """

    units: NumberOrArray
    failed: NumberOrArray
    censored: NumberOrArray
    failed_before: NumberOrArray
    failed_after: NumberOrArray
    censored_before: NumberOrArray
    censored_after: NumberOrArray


def counts_of(rows: Observations[np.ndarray]) -> Counts:
    """Whole numbers for one sample, and arrays for a batch. The columns must have their full shape."""
    first_change = rows.stress.changes[0] if rows.stress.changes else math.inf
    is_late = rows.time > first_change
    failed = rows.failed.sum(-1)
    censored = rows.censored.sum(-1)
    failed_after = rows.failed.sum(-1, where=is_late)
    censored_after = rows.censored.sum(-1, where=is_late)
    counts = Counts(
        units=failed + censored,
        failed=failed,
        censored=censored,
        failed_before=failed - failed_after,
        failed_after=failed_after,
        censored_before=censored - censored_after,
        censored_after=censored_after,
    )
    return counts if rows.time.ndim > 1 else Counts._make(map(int, counts))


def counts_by_level(rows: Observations[np.ndarray]) -> dict[Any, tuple[int, int]]:
    """The units that failed and were censored at each level, in rising order. See `Data.counts_by_level`."""
    stress = rows.stress
    if not stress.levels:
        return {}
    if not stress.names and not stress.slopes:
        # A step in which no unit left is listed too.
        level = stress.in_force(rows.time, stress.levels)
        codes = stress.distinct_levels()
        return {
            shown: (int(rows.failed.sum(where=level == code)), int(rows.censored.sum(where=level == code)))
            for code, shown in zip(codes.tolist(), labelled(codes, stress.labels).tolist(), strict=True)
        }
    singles = [stress[name] for name in stress.names] or [stress]
    has_units = rows.failed + rows.censored > 0
    reached = np.stack([_coded_level(single, rows.time)[has_units] for single in singles], -1)
    distinct, place = np.unique(reached, axis=0, return_inverse=True)
    failed = np.bincount(place.ravel(), rows.failed[has_units]).astype(int).tolist()
    censored = np.bincount(place.ravel(), rows.censored[has_units]).astype(int).tolist()
    by_stress = [labelled(codes, single.labels).tolist() for single, codes in zip(singles, distinct.T, strict=True)]
    levels = zip(*by_stress, strict=True) if stress.names else by_stress[0]
    return dict(zip(levels, zip(failed, censored, strict=True), strict=True))


def _coded_level(stress: Stress, time: np.ndarray) -> np.ndarray:
    level: np.ndarray = Stress.unchecked(stress.levels, stress.changes, slopes=stress.slopes).level_at(time)
    return level
