"""The data and their plan in a saved fit."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jpalt.base.arrays import compact
from jpalt.base.errors import TIME_RULE, as_counts, require
from jpalt.inference.saved_arrays import Record, packed, unpacked
from jpalt.model.data import Data
from jpalt.model.observations import UNKNOWN_CAUSE, Observations
from jpalt.model.plan import Arm, Plan
from jpalt.model.scheme.keywords import scheme_of
from jpalt.model.stress import Level, Stress

# Taken from the record itself, so that a new column is saved too.
_COLUMNS = tuple(name for name in Observations._fields if name != "stress")


def data_record(data: Data) -> Record:
    # What all samples or rows share is written once. The times are whole, and so give the shape.
    rows = jax.tree.map(lambda column: compact(np.asarray(column)), data.observations)._replace(time=data.time)
    columns = {name: packed(getattr(rows, name)) for name in _COLUMNS if getattr(rows, name) is not None}
    arms = None
    if data.plan:
        arms = [{"scheme": arm.scheme.options(), **_stress_record(arm.stress)} for arm in data.plan.arms]
    return {**columns, **_stress_record(rows.stress), "causes": list(data.causes), "plan": arms}


def data_from(record: Record) -> Data:
    """What `data_record` describes, if it is possible data."""
    causes = record["causes"]
    if not isinstance(causes, list) or len({name for name in causes if isinstance(name, str)}) != len(causes):
        raise ValueError("the causes are not a list of different names")
    columns = {name: unpacked(record[name]) for name in _COLUMNS if name in record}
    rows = _checked(Observations(**columns, stress=_stress_from(record)), len(causes))
    plan = None
    if record["plan"] is not None:
        plan = Plan(tuple(Arm(scheme_of(**arm["scheme"]), _stress_from(arm)) for arm in record["plan"]))
        batch = rows.shape[:-1]
        if not plan.arms or np.broadcast_shapes(plan.batch_shape, batch) != batch:
            raise ValueError("the plan does not match the data")
    return Data.unchecked(rows, plan, tuple(causes))


def _checked(rows: Observations[np.ndarray], causes: int) -> Observations[np.ndarray]:
    """The rows, with whole numbers for counts and causes."""
    if not rows.time.ndim or not rows.time.size or rows.shape != rows.time.shape:
        raise ValueError("the columns do not match the times")
    rows = rows._replace(failed=as_counts("failed", rows.failed), censored=as_counts("censored", rows.censored))
    # A simulated test that never ends has times that are infinite, or NaN.
    require("time", rows.time, ~(rows.time < 0), TIME_RULE)
    if rows.since is not None:
        is_impossible = (rows.since < 0) | ((rows.since > rows.time) & (rows.failed > 0))
        require("since", rows.since, ~is_impossible, "it must lie between 0 and the time")
    if rows.cause is not None:
        is_named = np.isin(rows.cause, np.arange(UNKNOWN_CAUSE, causes))
        require("cause", rows.cause, is_named, f"only {causes} causes are named")
        rows = rows._replace(cause=rows.cause.astype(np.int64))
    return rows


def _stress_record(stress: Stress) -> Record:
    def by_step(steps: Sequence[Level]) -> list[Any]:
        return [jax.tree.map(packed, each) for each in steps]

    record = {"levels": by_step(stress.levels), "changes": by_step(stress.changes)}
    if stress.slopes:
        record["slopes"] = by_step(stress.slopes)
    if stress.categories:
        record["categories"] = [[name, list(labels)] for name, labels in stress.categories]
    return record


def _stress_from(record: Record) -> Stress:
    levels = _steps_from(record["levels"])
    changes = _steps_from(record["changes"])
    slopes = _steps_from(record.get("slopes", []))
    # The two steps of a two-level test have no levels.
    if len(changes) != (len(levels) or 2) - 1 or len(slopes) not in (0, len(levels)):
        raise ValueError("the changes of stress do not match its levels")
    if len({jax.tree.structure(each) for each in levels + slopes}) > 1:
        raise ValueError("the steps do not all have the same stresses")
    for level in jax.tree.leaves((levels, slopes)):
        require("stress", level, np.isfinite(level), "a level of stress must be a finite number")
    for before, change in itertools.pairwise([0.0, *changes]):
        require("changes", change, change >= before, "the changes of stress must be in rising order from 0")
    categories = tuple((name, tuple(labels)) for name, labels in record.get("categories", []))
    if not all(isinstance(text, str) for name, labels in categories for text in (name, *labels)):
        raise ValueError("a category is not text")
    return Stress.unchecked(levels, changes, slopes=slopes, categories=categories)


def _steps_from(steps: object) -> list[Any]:
    """A number or an array for each step, or a dict of them by the name of the stress."""

    def values(lists: Any) -> float | np.ndarray:
        array = unpacked(lists)
        return array if array.ndim else float(array)

    if not isinstance(steps, list):
        raise ValueError("the steps of stress are not a list")
    return [
        {name: values(each) for name, each in step.items()} if isinstance(step, dict) and step else values(step)
        for step in steps
    ]
