"""How data show their stress: in a sentence, and as the columns of a table."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from jpalt.base.arrays import compact
from jpalt.model.data.counts import Counts, counts_by_level
from jpalt.model.observations import Observations
from jpalt.model.stress import Stress
from jpalt.model.stress.levels import labelled

# With more levels than this, a sentence gives only their range.
_MOST_LISTED = 12


def by_stress(rows: Observations[np.ndarray], total: Counts) -> str:
    """The counts under each stress. `total` is summed over a batch."""
    stress = rows.stress
    if not stress.levels:
        return _listed(_on_each_side(stress, total))
    singles = {name: stress[name] for name in stress.names} or {"": stress}
    if any(single.slopes or len(single.distinct_levels()) > _MOST_LISTED for single in singles.values()):
        return " ".join(_range(name, single, rows) for name, single in singles.items())
    counts = counts_by_level(rows)
    if len(counts) > _MOST_LISTED:
        return " ".join(_range(name, single, rows) for name, single in singles.items())
    return _listed({f"At {_level_in_words(stress.names, level)}": pair for level, pair in counts.items()})


def _listed(groups: dict[str, tuple[int, int]]) -> str:
    return " ".join(f"{name}: {failed:,} failed, {censored:,} censored." for name, (failed, censored) in groups.items())


def _on_each_side(stress: Stress, total: Counts) -> dict[str, tuple[int, int]]:
    """The two phases or the two arms of a two-level test."""
    changes = np.unique(compact(stress.changes[0]))
    before = "Before the change"
    after = "After it"
    if np.isin(changes, [0.0, math.inf]).all():
        before = "Use arm"
        after = "Accelerated arm"
    elif len(changes) == 1:
        before += f" at {changes[0]:g}"
    return {before: (total.failed_before, total.censored_before), after: (total.failed_after, total.censored_after)}


def _level_in_words(names: tuple[str, ...], level: Any) -> str:
    if names:
        return ", ".join(f"{name} = {_level_in_words((), each)}" for name, each in zip(names, level, strict=True))
    return level if isinstance(level, str) else f"{level:g}"


def _range(name: str, stress: Stress, rows: Observations[np.ndarray]) -> str:
    if stress.slopes:
        reached = stress.level_at(rows.time)[(rows.failed + rows.censored > 0) & (rows.time < math.inf)]
        extent = f", and units left at levels from {reached.min():g} to {reached.max():g}" if reached.size else ""
        return f"{name or 'The stress'} follows a ramp{extent}."
    levels = stress.distinct_levels()
    if stress.labels:
        return f"{len(levels):,} categories of {name or 'stress'}."
    if len(levels) == 1:
        return f"{name} is {levels[0]:g} throughout."
    return f"{len(levels):,} levels of {name or 'stress'}, from {levels[0]:g} to {levels[-1]:g}."


def columns_of_stress(stress: Stress, taken: Collection[str]) -> dict[str, Any]:
    """A column for each level, slope and change time. None gets a name that is `taken`."""
    if not stress.levels:
        return {"change_time": stress.change_time}
    singles = {name: stress[name] for name in stress.names} or {"stress": stress}
    columns = {}
    for name, single in singles.items():
        stem = f"stress_{name}" if name in taken else name
        for step, level in enumerate(single.levels):
            suffix = f"_{step}" if stress.changes else ""
            columns[stem + suffix] = labelled(level, single.labels)
            if single.slopes:
                columns[f"{stem}_rate{suffix}"] = single.slopes[step]
    return columns | {f"change_time_{step}": change for step, change in enumerate(stress.changes, 1)}
