"""The outcomes that a unit of each arm could have had, which a divergence sums over whether they happened or not.

They follow from the plan. For data without one they are read off the rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import numpy as np

from jpalt.base.errors import InputError
from jpalt.model.data import Data
from jpalt.model.observations import Observations
from jpalt.model.plan.from_data import are_arms, histories_of
from jpalt.model.scheme import Scheme, TimedScheme
from jpalt.model.stress import Stress, side_by_side


class UnsuitableError(InputError):
    """What is wrong with a test, as a clause."""


class _Arm(NamedTuple):
    stress: Stress
    units: int
    times: np.ndarray  # of the inspections, or else only the end of the test, which may be infinite


def why_unsuitable(scheme: Scheme) -> str | None:
    """A clause that says why the units of a scheme are not independent with the same possible outcomes, or None."""
    if scheme.group_size > 1:
        return f"{scheme!r} tests units in groups"
    if isinstance(scheme, TimedScheme):
        removes = any(scheme.removals) or any(scheme.shares[:-1])
        return f"{scheme!r} removes units before the end" if removes else None
    if any(scheme.removals) or scheme.min_failures:
        return f"{scheme!r} removes units, or stops, at a failure"
    return None


def is_inspected(scheme: Scheme) -> bool:
    return isinstance(scheme, TimedScheme) and scheme.inspected


def cells_of(data: Data) -> Observations[np.ndarray]:
    """A row for each arm, with its units as `censored`, and a last axis over its cells (since, time].

    The columns are (samples or 1, arms, cells or 1). Arms and cells that only fill the array have no units, or no
    width. If the failures were seen exactly, `since` is None and the one `time` is the end of the test.
    """
    if data.plan is not None:
        inspected = {is_inspected(arm.scheme) for arm in data.plan.arms}
        if len(inspected) > 1:
            raise UnsuitableError("only some arms of this plan are inspected")
        batch = data.batch_shape if data.plan.batch_shape else ()
        return _as_columns([[_planned(arm.scheme, arm.stress, batch) for arm in data.plan.arms]], inspected.pop())
    rows = data.observations
    has_intervals = rows.since is not None and bool(((rows.since < rows.time) & (rows.failed > 0)).any())
    samples = [jax.tree.map(lambda column, at=at: column[at], rows) for at in np.ndindex(data.batch_shape)]
    read = _inspected_arms if has_intervals else _exact_arms
    return _as_columns([read(sample) for sample in samples], has_intervals)


def _planned(scheme: Scheme, stress: Stress, batch: tuple[int, ...]) -> _Arm:
    if reason := why_unsuitable(scheme):
        raise UnsuitableError(reason)
    times = scheme.times if isinstance(scheme, TimedScheme) and scheme.inspected else [scheme.time_limit]
    flat = stress.map(lambda each: np.broadcast_to(each, batch).reshape(-1, 1))
    return _Arm(stress=flat, units=scheme.units, times=np.array(times))


def _by_history(rows: Observations[np.ndarray], listed: np.ndarray) -> list[tuple[Stress, Observations[np.ndarray]]]:
    """The `listed` rows of each stress history. A sample without any has one empty arm."""
    histories, place = histories_of(rows._replace(failed=listed * 1, censored=np.zeros_like(rows.censored)))
    histories = histories or [jax.tree.map(lambda column: column[0], rows.stress)]
    return [
        (history, jax.tree.map(lambda column, mine=place == index: column[mine], rows))
        for index, history in enumerate(histories)
    ]


def _exact_arms(rows: Observations[np.ndarray]) -> list[_Arm]:
    by_history = _by_history(rows, (rows.units > 0) & (rows.time > 0))
    if rows.censored.any() and not are_arms([history for history, _ in by_history], rows):
        raise UnsuitableError("the stress differs from unit to unit, so it is not known when each would have left")
    arms = []
    for history, arm in by_history:
        end = arm.time[arm.censored > 0].min(initial=math.inf)
        if (arm.time > end).any():
            raise UnsuitableError(f"units were removed at {end:g}, before the end")
        if (arm.time[arm.failed > 0] == end).any():
            raise UnsuitableError(
                f"the test stopped at a failure, at {end:g} (if that time was set beforehand, name the plan)"
            )
        arms.append(_Arm(stress=history, units=int(arm.units.sum()), times=np.array([end])))
    return arms


def _inspected_arms(rows: Observations[np.ndarray]) -> list[_Arm]:
    assert rows.since is not None
    if ((rows.since == rows.time) & (rows.failed > 0)).any():
        raise UnsuitableError("some failures were seen exactly and others at inspections")
    # A row without units still tells of an inspection that found nothing.
    listed = (rows.time > 0) & ((rows.units > 0) | (rows.since < rows.time))
    arms = []
    for history, arm in _by_history(rows, listed):
        assert arm.since is not None
        is_interval = (arm.failed > 0) | (arm.censored == 0)
        if not arm.since[is_interval].any() and len(np.unique(arm.time[is_interval])) > 1:
            # One-shot devices: each unit is inspected once, so the units of each time are an arm.
            for time in np.unique(arm.time):
                arms.append(_Arm(stress=history, units=int(arm.units[arm.time == time].sum()), times=np.array([time])))
        else:
            arms.append(_Arm(stress=history, units=int(arm.units.sum()), times=_inspection_times(arm)))
    return arms


def _inspection_times(arm: Observations[np.ndarray]) -> np.ndarray:
    assert arm.since is not None
    edges = np.unique(np.concatenate([[0.0], arm.since, arm.time]))
    first_removal = arm.time[arm.censored > 0].min(initial=math.inf)
    if first_removal < edges[-1]:
        raise UnsuitableError(f"units were removed at {first_removal:g}, before the end")
    fails = arm.failed > 0
    if (np.searchsorted(edges, arm.time[fails]) - np.searchsorted(edges, arm.since[fails]) > 1).any():
        raise UnsuitableError("the intervals between inspections overlap")
    return edges[1:] if len(edges) > 1 else edges


def _as_columns(samples: list[list[_Arm]], inspected: bool) -> Observations[np.ndarray]:
    most_arms = max(map(len, samples))
    most_cells = max(len(arm.times) for arms in samples for arm in arms)

    def columns(arms: list[_Arm]) -> Observations[np.ndarray]:
        arms = arms + [arms[0]._replace(units=0)] * (most_arms - len(arms))
        times = np.array([np.pad(arm.times, (0, most_cells - len(arm.times)), "edge") for arm in arms])
        since = np.pad(times[:, :-1], [(0, 0), (1, 0)])
        units = np.array([[float(arm.units)] for arm in arms])
        stress = side_by_side([arm.stress for arm in arms], [1] * most_arms)
        return Observations(
            time=times[None],
            failed=np.zeros_like(units)[None],
            censored=units[None],
            stress=stress.map(lambda each: each.reshape(-1, most_arms, 1)),
            since=since[None] if inspected else None,
        )

    return jax.tree.map(lambda *each: np.concatenate(each), *map(columns, samples))
