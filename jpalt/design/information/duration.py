"""The expected duration of a test: the integral over time of the chance that some arm is still running."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jpalt.backend import map_chunks
from jpalt.design.at_risk.process import process_of
from jpalt.design.information.panels import integrate_over_time
from jpalt.design.information.planning_values import Settings, arms_taken, taken
from jpalt.model.plan import Arm

# Each setting has some hundreds of nodes, so this bounds the memory.
_SETTINGS_AT_ONCE = 256
# The times that stand in for 0 and for infinity.
EARLIEST = 1e-300
LATEST = 1e300
# Where H is bounded most of a scheme's levels are never reached. These shares of the last time then end panels too.
FILLING = np.geomspace(1e-6, 1, 12)
# The power of a tail is read between these two times, which leave room for the products in a formula.
_FAR = np.array([[1e140], [1e150]])
# If the chance of running falls like t ^ -power, the mean exists only for a power above 1.
_LEAST_POWER = 1 + 1e-6
_NEGLIGIBLE_TAIL = 1e-9  # as a share of the duration
_TAIL_PANELS = 32


def expected_duration(settings: Settings, arms: Sequence[Arm]) -> np.ndarray:
    """The mean time until the last arm ends, or NaN where the quadrature fails.

    It is infinite if the tail is too heavy, or some units never fail.
    """

    def work(chunk: slice) -> np.ndarray:
        index = np.arange(chunk.start, chunk.stop)
        with np.errstate(all="ignore"):
            return _duration(settings.take(index), arms_taken(arms, index))

    return np.concatenate(map_chunks(work, settings.count, _SETTINGS_AT_ONCE, "settings"))


def _duration(settings: Settings, arms: Sequence[Arm]) -> np.ndarray:
    level_times = [_level_times(settings, arm) for arm in arms]
    edges_by_arm = [_edges(arm, times) for arm, times in zip(arms, level_times, strict=True)]
    ends = [edges.max(0) for edges in edges_by_arm]

    def any_running(time: np.ndarray, index: np.ndarray) -> np.ndarray:
        chance = np.zeros_like(time)
        for arm, end in zip(arms_taken(arms, index), ends, strict=True):
            # What comes after an arm's last edge is counted in its tail.
            chance += (1 - chance) * _running(settings.take(index), arm, time) * (time < end[index])
        return chance

    edges = np.sort(np.concatenate(edges_by_arm), 0)
    # Until the first edge the test all but surely runs.
    body = edges[0] + integrate_over_time(any_running, edges, rest=edges[0])
    tail = sum(_tail(settings, *each, body) for each in zip(arms, level_times, ends, strict=True))
    return np.where(tail == math.inf, math.inf, body + tail)


def _running(settings: Settings, arm: Arm, time: np.ndarray) -> np.ndarray:
    process = process_of(arm.scheme)
    set_times = np.broadcast_to(np.minimum(process.times, LATEST)[:, None], (len(process.times), settings.count))
    reached = settings.cumulative_hazard(np.concatenate([set_times, time]), arm.stress)
    marks, u = np.split(np.maximum(np.fmin(reached, process.ceiling), 0.0), [len(set_times)])
    period = np.searchsorted(process.times[1:-1], time)
    return process.running(marks, period, u) * (time < process.times[-1])


def _level_times(settings: Settings, arm: Arm) -> np.ndarray:
    """When H reaches each of the scheme's levels, between which the chance of running falls by little."""
    process = process_of(arm.scheme)
    times = settings.time_at(process.levels[:, None], arm.stress)
    return np.clip(times, EARLIEST, min(process.times[-1], LATEST))


def _edges(arm: Arm, level_times: np.ndarray) -> np.ndarray:
    """The times at which an arm's first panels end, in no order. Among them is every kink and jump."""
    times = process_of(arm.scheme).times[1:]
    set_times = times[times < math.inf]
    end = np.maximum(level_times[-1], set_times.max(initial=0.0))
    shared = np.append(set_times, np.outer(set_times[-1:], FILLING))
    kinks = [np.maximum(change, level_times.min(0)) for change in arm.stress.changes]
    return np.minimum([*level_times, *np.outer(shared, np.ones_like(end)), *kinks], end)


def _tail(settings: Settings, arm: Arm, level_times: np.ndarray, end: np.ndarray, body: np.ndarray) -> np.ndarray:
    """The integral of an arm's chance of running beyond its last edge, where that chance falls as exp(-rate H)."""
    process = process_of(arm.scheme)
    if process.times[-1] < math.inf:
        return np.zeros(settings.count)
    at_end = _running(settings, arm, end[None])[0]
    near_power = process.tail_rate * (process.levels[-1] - process.levels[-2])
    near_power /= np.log(level_times[-1] / level_times[-2])
    tail = np.where((near_power > _LEAST_POWER) & (end < LATEST), end * at_end / (near_power - 1), math.inf)

    far_rise = np.diff(settings.cumulative_hazard(_FAR, arm.stress), axis=0)[0]
    far_power = process.tail_rate * far_rise / math.log(_FAR[1, 0] / _FAR[0, 0])
    tail[far_power <= _LEAST_POWER] = math.inf
    # The power of a lognormal's tail, or of a Weibull's, goes on rising. So a tail that matters is integrated.
    can_be_followed = np.isfinite(far_power) & (far_power > _LEAST_POWER) & (end < _FAR[0, 0])
    index = np.flatnonzero(can_be_followed & (tail > _NEGLIGIBLE_TAIL * body))
    if index.size:
        (own,) = arms_taken([arm], index)
        further = _further_running(settings.take(index), own, end[index], far_power[index])
        tail[index] = at_end[index] * further
    return tail


def _further_running(settings: Settings, arm: Arm, end: np.ndarray, far_power: np.ndarray) -> np.ndarray:
    """The mean further time of an arm that still runs at `end`, deep in its tail."""
    rate = process_of(arm.scheme).tail_rate
    hazard_at_end = settings.cumulative_hazard(end, arm.stress)

    def running(time: np.ndarray, index: np.ndarray) -> np.ndarray:
        reached = settings.take(index).cumulative_hazard(time, taken(arm.stress, index))
        return np.exp(-rate * (reached - hazard_at_end[index]))

    edges = np.geomspace(end, _FAR[1, 0], _TAIL_PANELS + 1)
    beyond = edges[-1] * running(edges[-1:], np.arange(settings.count))[0] / (far_power - 1)
    return beyond + integrate_over_time(running, edges, rest=beyond)
