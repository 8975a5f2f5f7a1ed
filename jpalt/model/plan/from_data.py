"""Plans for data that came without one: the plan that is evident in them, or one that the user names."""

from __future__ import annotations

import math

import jax
import numpy as np

from jpalt.base.arrays import compact
from jpalt.base.errors import InputError
from jpalt.model.data import Data
from jpalt.model.observations import Observations
from jpalt.model.plan.observing import observe_arm
from jpalt.model.plan.plan import Arm, Plan
from jpalt.model.scheme import BinomialScheme, Scheme, TimedScheme
from jpalt.model.stress import Stress

# A scheme has a row for each unit that might fail, which counted data can make far longer than the data.
_MOST_INFERRED_ROWS = 100_000
_MOST_INFERRED_ARMS = 64


def histories_of(rows: Observations[np.ndarray]) -> tuple[list[Stress], np.ndarray]:
    """The stress histories of one sample, the mildest first, and each row's place among them: -1 for an empty row."""
    live = rows.failed + rows.censored > 0
    leaves, tree = jax.tree.flatten(rows.stress)
    # In a two-level test the later change is the milder.
    sign = 1.0 if rows.stress.levels else -1.0
    distinct, among = np.unique(sign * np.stack(leaves, -1)[live], axis=0, return_inverse=True)
    place = np.full(len(live), -1)
    place[live] = among.ravel()
    return [jax.tree.unflatten(tree, each) for each in (sign * distinct).tolist()], place


def are_arms(histories: list[Stress], rows: Observations[np.ndarray]) -> bool:
    """Whether the histories look set by design, and not measured on each unit."""
    if rows.stress.levels:
        return 0 < 2 * len(histories) <= max(2, (rows.failed + rows.censored).sum())
    return len(histories) == 1 or [each.changes for each in histories] == [(math.inf,), (0.0,)]


def evident_plan(data: Data) -> Plan | None:
    """The plan of data that are plainly complete, Type I, (progressive) Type II or inspected in each arm."""
    first_sample = data[(0,) * len(data.batch_shape)] if data.batch_shape else data
    first = first_sample.observations
    histories, place = histories_of(first)
    if not are_arms(histories, first) or len(histories) > _MOST_INFERRED_ARMS:
        return None
    if data.batch_shape and not _differ_only_in_times(data.observations, first, place):
        return None
    arms = [_rows_at(first, place == index) for index in range(len(histories))]
    schemes = [_exact_scheme(arm) if first.since is None else _inspected_scheme(arm, first) for arm in arms]
    found = [Arm(scheme, history) for scheme, history in zip(schemes, histories, strict=True) if scheme]
    return Plan(tuple(found)) if len(found) == len(histories) else None


def _rows_at(rows: Observations[np.ndarray], chosen: np.ndarray) -> Observations[np.ndarray]:
    return jax.tree.map(lambda column: column[chosen], rows)


def _differ_only_in_times(batch: Observations[np.ndarray], first: Observations[np.ndarray], place: np.ndarray) -> bool:
    if batch.since is not None or not (first.failed == 1).all():
        return False
    of_batch = jax.tree.leaves((batch.failed, batch.censored, batch.stress))
    of_first = jax.tree.leaves((first.failed, first.censored, first.stress))
    if not all((compact(column) == shared).all() for column, shared in zip(of_batch, of_first, strict=True)):
        return False
    # Removals belong to the i-th failure, so with any of them each arm's times must be in order.
    is_same_arm = place[1:] == place[:-1]
    return bool(not first.censored.any() or (np.diff(batch.time)[..., is_same_arm] >= 0).all())


def _by_time(rows: Observations[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each distinct time at which units left, and how many of them failed and were censored."""
    rows = _rows_at(rows, rows.failed + rows.censored > 0)
    times, place = np.unique(rows.time, return_inverse=True)
    failed = np.bincount(place, rows.failed).astype(np.int64)
    censored = np.bincount(place, rows.censored).astype(np.int64)
    return times, failed, censored


def _exact_scheme(arm: Observations[np.ndarray]) -> Scheme | None:
    times, failed, censored = _by_time(arm)
    most = max(_MOST_INFERRED_ROWS, len(arm.time))
    if failed.all() and failed.sum() <= most:
        removals = np.zeros(failed.sum(), np.int64)
        removals[np.cumsum(failed) - 1] = censored
        return Scheme(removals.tolist())
    units = int(failed.sum() + censored.sum())
    if not censored[:-1].any() and times[-1] > 0 and units <= most:
        return Scheme.type1(units, float(times[-1]))
    return None


def _inspected_scheme(arm: Observations[np.ndarray], whole: Observations[np.ndarray]) -> Scheme | None:
    """Inspections that found nothing leave no row, so an arm takes those of the other arms where they fit."""
    failing = _rows_at(arm, arm.failed > 0)
    if len(failing.time) and np.all(failing.since == failing.time):
        return _exact_scheme(arm)
    for source in (_rows_at(whole, whole.failed + whole.censored > 0), arm):
        assert source.since is not None, "these data are inspected"
        ends = np.unique(np.concatenate([[0.0], source.time, source.since[source.failed > 0]]))
        ends = ends[ends <= arm.time.max()]
        place = np.searchsorted(ends, failing.time)
        if arm.time.min() > 0 and (ends[place - 1] == failing.since).all():
            removals = np.bincount(np.searchsorted(ends, arm.time), arm.censored)[1:].astype(np.int64)
            return Scheme.timed(int((arm.failed + arm.censored).sum()), ends[1:], removals.tolist(), inspected=True)
    return None


def run_to(data: Data, scheme: Scheme) -> Data:
    """One sample with the plan that runs each of its arms to `scheme`, if that could have produced it."""
    if data.batch_shape:
        raise InputError("A scheme can be named for one test, but these data are a batch of them.")
    histories, place = histories_of(data.observations)
    for index in range(len(histories)):
        try:
            _check_arm(_rows_at(data.observations, place == index), scheme)
        except InputError as error:
            arm = f"Arm {index + 1} of the data" if len(histories) > 1 else "The data"
            raise InputError(f"{arm} cannot have come from {scheme!r}. {error}") from None
    return Data.unchecked(data.observations, Plan(tuple(Arm(scheme, each) for each in histories)), data.causes)


def _check_arm(arm: Observations[np.ndarray], scheme: Scheme) -> None:
    times, failed, censored = _by_time(arm)
    if (units := failed.sum() + censored.sum()) != scheme.units:
        raise InputError(f"It has {scheme.units:,} units, but they have {units:,}.")
    failing = _rows_at(arm, arm.failed > 0)
    since = failing.time if failing.since is None else failing.since
    if isinstance(scheme, TimedScheme) and scheme.inspected:
        if scheme.group_size > 1:
            raise InputError("The data do not say how many groups failed at each inspection. Use Plan.observe.")
        interval = np.minimum(np.searchsorted(scheme.times, failing.time), len(scheme.times) - 1)
        if (np.array([0.0, *scheme.times])[interval] != since).any():
            raise InputError("Their failures do not all lie between one of its inspections and the next.")
        seen = np.bincount(interval, failing.failed, len(scheme.times))
        removals = None
    elif (since < failing.time).any():
        raise InputError("It sees each failure exactly, but they are inspected.")
    else:
        seen = np.repeat(times, failed)
        removals = _binomial_removals(scheme, failed, censored) if isinstance(scheme, BinomialScheme) else None
    expected = _counts_at_times(observe_arm(scheme, {}, seen, removals))
    observed = _counts_at_times(arm)
    for time in sorted(expected.keys() | observed.keys()):
        due = expected.get(time, (0, 0))
        found = observed.get(time, (0, 0))
        if due != found:
            raise InputError(
                f"At time {time:g} it has {due[0]} failed and {due[1]} censored, "
                f"but they have {found[0]} and {found[1]}."
            )


def _counts_at_times(rows: Observations[np.ndarray]) -> dict[float, tuple[int, int]]:
    return {time: (failed, censored) for time, failed, censored in zip(*_by_time(rows), strict=True)}


def _binomial_removals(scheme: Scheme, failed: np.ndarray, censored: np.ndarray) -> np.ndarray:
    """The groups removed at each failure. Those that leave at the last time leave because the test stops."""
    removed = np.maximum((failed + censored) // scheme.group_size - failed, 0)
    removed[-1] = 0
    removals = np.zeros(failed.sum(), np.int64)
    removals[(np.cumsum(failed) - failed)[failed > 0]] = removed[failed > 0]
    return removals[: scheme.failures - 1]
