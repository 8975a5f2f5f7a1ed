"""The rows of one arm from what was seen of it, if its scheme could have produced that."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jpalt.base.errors import InputError, as_counts, broadcast_shapes, require
from jpalt.model.data.validation import cause_code, cause_codes, checked_times, refuse_failure_at_zero
from jpalt.model.observations import UNKNOWN_CAUSE, Observations
from jpalt.model.scheme import BinomialScheme, Scheme, TimedScheme, removed_at_time
from jpalt.model.scheme.removal_patterns import parse_removals


def observe_arm(
    scheme: Scheme,
    codes: dict[str, int],
    seen: Any,
    removals: ArrayLike | None = None,
    cause: object = None,
    failed_groups: ArrayLike | None = None,
) -> Observations[np.ndarray]:
    """New names of causes are added to `codes`. The rest is one arm's share of the arguments of `Plan.observe`."""
    inspected = isinstance(scheme, TimedScheme) and scheme.inspected
    if removals is not None and not isinstance(scheme, BinomialScheme):
        raise InputError("removals were given, but this scheme settles them itself. Leave them out.")
    if failed_groups is not None and not (inspected and scheme.group_size > 1):
        raise InputError("failed_groups is only for groups that are inspected. Leave it out.")
    if isinstance(scheme, TimedScheme) and inspected:
        if cause is not None:
            raise InputError("Give the causes of inspected failures as a mapping: {'wear': [3, 1], 'shock': [0, 2]}.")
        return _inspected(scheme, seen, failed_groups, codes)
    times = checked_times(seen)
    if not times.ndim or 0 in times.shape[:-1]:
        raise InputError(f"The times have the shape {times.shape}, but they must list the failures of some sample.")
    refuse_failure_at_zero(times, 1)
    causes = None if cause is None else cause_codes(cause, codes)
    if causes is not None and causes.shape != times.shape:
        raise InputError(f"cause has the shape {causes.shape}, but the times {times.shape}. Give one for each failure.")
    times, causes = _in_order(scheme, times, causes)
    rows = _timed(scheme, times) if isinstance(scheme, TimedScheme) else _by_rule(scheme, times, removals)
    if causes is None:
        return rows
    by_row = np.full(rows.shape, UNKNOWN_CAUSE)
    is_failure = np.broadcast_to(rows.failed, rows.shape) > 0
    by_row[is_failure] = np.broadcast_to(causes, (*rows.shape[:-1], times.shape[-1])).flat
    return rows._replace(cause=by_row)


def _in_order(scheme: Scheme, times: np.ndarray, causes: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    rising = times[..., 1:] >= times[..., :-1]
    if rising.all():
        return times, causes
    # Removals belong to the i-th failure, so times out of order are ambiguous unless the removals are all alike.
    if isinstance(scheme, BinomialScheme) or (scheme.has_fixed_removals and len(set(scheme.removals[:-1])) > 1):
        rule = "it follows a later one; give failure times in increasing order, as the removals are"
        require("time", times, np.insert(rising, 0, True, axis=-1), rule)
    order = np.argsort(times, -1, kind="stable")
    if causes is not None:
        causes = np.take_along_axis(causes, order, -1)
    return np.take_along_axis(times, order, -1), causes


def _by_rule(scheme: Scheme, times: np.ndarray, removals: ArrayLike | None) -> Observations[np.ndarray]:
    """The rows under the stopping rule: one for each failure, and spare ones up to the most that the scheme has."""
    seen = times.shape[-1]
    deadlines = _checked_deadlines(scheme, times)
    leaving = 1 + _removed(scheme, times, removals)
    alive = scheme.groups - np.cumsum(np.insert(leaving, 0, 0, axis=-1), -1)
    require("time", times, alive[..., :-1] > 0, "no unit was left on test by then; check the removals and the times")
    # The survivors leave with the last failure if that stopped the test, and otherwise in the first spare row.
    survivors = alive[..., -1:]
    last = times[..., -1:] if seen else np.zeros((*times.shape[:-1], 1))
    stopped = last > deadlines[-1]
    if stopped.any() == stopped.all():
        stopped = stopped.all()  # so that the samples of a batch share one column of counts
    spare_rows = scheme.rows - seen
    with_last_failure = np.where(stopped & (np.arange(seen) == seen - 1), survivors, 0)
    in_spare_rows = np.where(~stopped & (np.arange(spare_rows) == 0), survivors, 0)
    leaving = _end_to_end(leaving + with_last_failure, in_spare_rows)
    failed = (np.arange(scheme.rows) < seen).astype(np.int64)
    if spare_rows:
        times = _end_to_end(times, np.repeat(np.maximum(last, deadlines[-1]), spare_rows, -1))
    if isinstance(scheme, BinomialScheme) and removals is not None:
        _check_last_removal(scheme, removals, leaving)
    return Observations(times, failed, leaving * scheme.group_size - failed)


def _checked_deadlines(scheme: Scheme, times: np.ndarray) -> np.ndarray:
    """The time by which each failure had to come, and one more for the stop, if these failures met them."""
    seen = times.shape[-1]
    planned = scheme.failures
    least = planned if scheme.time_limit == math.inf else scheme.min_failures
    if not least <= seen <= scheme.rows:
        raise InputError(_wrong_number(scheme, seen))
    deadlines = scheme.deadlines(seen + 1)
    within = times <= deadlines[:-1]
    rule = f"the scheme stops at {scheme.time_limit:g}; give only the failures seen by then"
    require("time", times, within | (np.arange(seen) >= planned), rule)
    rule = f"the scheme stops at min_time, {scheme.min_time:g}, once {planned} have failed; leave out later failures"
    require("time", times, within, rule)
    return deadlines


def _wrong_number(scheme: Scheme, seen: int) -> str:
    start = f"{seen} failure times were given, but the scheme"
    if seen < scheme.min_failures:
        return f"{start} runs until at least {scheme.min_failures} have failed. Give them all."
    if scheme.min_time:
        bound = f"has at most {scheme.rows}" if seen > scheme.rows else f"plans at least {scheme.failures}"
        return f"{start} {bound}. Give every failure up to the stop, and no more."
    planned = f"at most {scheme.failures}" if scheme.time_limit < math.inf else scheme.failures
    remedy = "Give one time for each entry of removals; only a time_limit can end a test sooner."
    return f"{start} plans {planned}. {remedy}"


def _removed(scheme: Scheme, times: np.ndarray, removals: ArrayLike | None) -> np.ndarray:
    """The groups that are removed at each failure, apart from those that leave because the test stops."""
    seen = times.shape[-1]
    count = min(seen, scheme.failures - 1)
    allowed = times[..., :count] < scheme.removals_until if scheme.removals_until < math.inf else True
    if not isinstance(scheme, BinomialScheme):
        return _end_to_end(np.array(scheme.removals[:count], np.int64) * allowed, np.zeros(seen - count, np.int64))
    if removals is None and count:
        raise InputError("Binomial removals are random, so give those that were made: observe(times, removals=[...]).")
    given = _counts_removed([] if removals is None else removals)
    if not count <= given.shape[-1] <= seen:
        raise InputError(f"removals has {given.shape[-1]} entries, but there are {seen} failures. Give one for each.")
    broadcast_shapes({"time": times.shape[:-1], "removals": given.shape[:-1]})
    made = given[..., :count]
    spare = scheme.removals[-1]
    require("removals", made, np.cumsum(made, -1) <= spare, f"only {spare} can be spared in all")
    require("removals", made, (made == 0) | allowed, f"none is made from time {scheme.removals_until:g} on")
    if scheme.chance in (0, 1):
        certain = int(scheme.chance) * spare * (np.arange(count) == 0) * allowed
        require("removals", made, made == certain, f"the chance of {scheme.chance:g} could not have given that")
    return _end_to_end(made, np.zeros(seen - count, np.int64))


def _counts_removed(removals: ArrayLike) -> np.ndarray:
    return np.atleast_1d(as_counts("removals", parse_removals(removals) if isinstance(removals, str) else removals))


def _check_last_removal(scheme: BinomialScheme, removals: ArrayLike, leaving: np.ndarray) -> None:
    """Papers print the survivors as the last removal. If they are given, they must add up."""
    given = _counts_removed(removals)
    before_last = np.arange(given.shape[-1]) < scheme.failures - 1
    rule = "the units do not add up; from the last planned failure on, only the stop removes any"
    require("removals", given, before_last | (given == leaving[..., : given.shape[-1]] - 1), rule)


def _timed(scheme: TimedScheme, times: np.ndarray) -> Observations[np.ndarray]:
    seen = times.shape[-1]
    stops = np.array(scheme.times)
    rule = f"the scheme stops at {scheme.time_limit:g}; give only the failures seen by then"
    require("time", times, times <= scheme.time_limit, rule)
    interval = np.searchsorted(stops, times)
    failures = np.stack([(interval == each).sum(-1) for each in range(len(stops))], -1)
    removed = _removed_at_stops(scheme, failures, "the number of failures in interval")
    time = _end_to_end(times, stops)
    failed = np.broadcast_to(np.arange(seen + len(stops)) < seen, time.shape).astype(np.int64)
    censored = _end_to_end(np.ones(seen, np.int64), removed) * scheme.group_size - failed
    order = np.argsort(time, -1, kind="stable")
    time, failed, censored = (np.take_along_axis(column, order, -1) for column in (time, failed, censored))
    return Observations(time, failed, censored)


def _inspected(
    scheme: TimedScheme, seen: Any, failed_groups: ArrayLike | None, codes: dict[str, int]
) -> Observations[np.ndarray]:
    """A row for each inspection and cause. An inspection's survivors leave in the row of its last cause."""
    counts = seen.values() if isinstance(seen, Mapping) else [seen]
    by_cause = [_by_inspection("failures", each, scheme) for each in counts]
    if not by_cause:
        raise InputError("The mapping of causes is empty. Give the failures that each inspection found.")
    broadcast_shapes({f"cause {i + 1}": each.shape for i, each in enumerate(by_cause)})
    failed = np.stack(np.broadcast_arrays(*by_cause), -1)
    hit = total = failed.sum(-1)
    if scheme.group_size > 1:
        if failed_groups is None:
            raise InputError("A group can hold several failures, so give failed_groups too: a count for each time.")
        hit = _by_inspection("failed_groups", failed_groups, scheme)
        broadcast_shapes({"failures": total.shape, "failed_groups": hit.shape})
        rule = f"each of them holds from 1 to {scheme.group_size} of that inspection's failures"
        require("failed_groups", hit, (hit <= total) & (total <= hit * scheme.group_size), rule)
    removed = _removed_at_stops(scheme, hit, "failures" if scheme.group_size == 1 else "failed_groups")
    survivors = (hit + removed) * scheme.group_size - total
    causes = len(by_cause)
    censored = np.where(np.arange(causes) == causes - 1, survivors[..., None], 0)
    rows = Observations(
        time=np.repeat(scheme.times, causes),
        failed=failed.reshape(*failed.shape[:-2], -1),
        censored=censored.reshape(*censored.shape[:-2], -1),
        since=np.repeat((0.0, *scheme.times[:-1]), causes),
    )
    if isinstance(seen, Mapping):
        return rows._replace(cause=np.tile([cause_code(label, codes) for label in seen], len(scheme.times)))
    return rows


def _by_inspection(name: str, given: object, scheme: TimedScheme) -> np.ndarray:
    remedy = f"This arm is inspected, so give the number of {name} found at each of its {len(scheme.times)} times."
    try:
        counts = as_counts(name, given)
    except InputError as error:
        raise InputError(f"{error} {remedy}") from None
    if counts.shape[-1:] != (len(scheme.times),) or not counts.size:
        raise InputError(f"{name} has the shape {counts.shape}. {remedy}")
    return counts


def _removed_at_stops(scheme: TimedScheme, failed_groups: np.ndarray, name: str) -> np.ndarray:
    alive = np.full((*failed_groups.shape[:-1], 1), scheme.groups)
    removed = []
    for index, (count, share) in enumerate(zip(scheme.removals, scheme.shares, strict=True)):
        alive = alive - failed_groups[..., index, None]
        rule = f"fewer than that were still on test before time {scheme.times[index]:g}"
        if (alive < 0).any():
            require(name, failed_groups, (alive >= 0) | (np.arange(len(scheme.times)) != index), rule)
        removed.append(removed_at_time(alive, count, share).astype(np.int64))
        alive = alive - removed[-1]
    return np.concatenate(removed, -1)


def _end_to_end(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    batch = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    return np.concatenate([np.broadcast_to(each, (*batch, each.shape[-1])) for each in (first, second)], -1)
