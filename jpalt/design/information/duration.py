"""The expected duration of a test: the integral over time of the chance that some arm is still running."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jpalt.backend import map_chunks
from jpalt.design.at_risk.process import process_of
from jpalt.design.information.planning_values import Settings, taken
from jpalt.model.plan import Arm

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Each setting has some hundreds of nodes, so this bounds the memory.
_SETTINGS_AT_ONCE = 256


def expected_duration(settings: Settings, arms: Sequence[Arm]) -> np.ndarray:
    """The mean time until the last arm ends: infinite if the tail is too heavy, or some units never fail."""

    def work(chunk: slice) -> np.ndarray:
        index = np.arange(chunk.start, chunk.stop)
        with np.errstate(all="ignore"):
            return _duration(settings.take(index), [Arm(arm.scheme, taken(arm.stress, index)) for arm in arms])

    return np.concatenate(map_chunks(work, settings.count, _SETTINGS_AT_ONCE, "settings"))


def panels(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights in log time, between edges that rise along the first axis."""
    half = np.diff(np.log(edges), axis=0)[:, None] / 2
    time = edges[:-1, None] * np.exp(half * (1 + _NODES[:, None]))
    return time.reshape(-1, edges.shape[1]), (half * _WEIGHTS[:, None] * time).reshape(-1, edges.shape[1])


def _duration(settings: Settings, arms: Sequence[Arm]) -> np.ndarray:
    by_arm, tails = zip(*(_edges(settings, arm) for arm in arms), strict=True)
    edges = np.sort(np.concatenate(by_arm), 0)
    time, weight = panels(edges)
    running = np.zeros_like(time)
    for arm in arms:
        running += (1 - running) * _running(settings, arm, time)
    tail = np.max(tails, 0)
    return np.where(tail < np.inf, edges[0] + np.sum(running * weight, 0) + tail, np.inf)


def _running(settings: Settings, arm: Arm, time: np.ndarray) -> np.ndarray:
    process = process_of(arm.scheme)
    set_times = np.broadcast_to(np.minimum(process.times, 1e300)[:, None], (len(process.times), settings.count))
    reached = settings.cumulative_hazard(np.concatenate([set_times, time]), arm.stress)
    marks, u = np.split(np.maximum(np.fmin(reached, process.ceiling), 0.0), [len(set_times)])
    period = np.searchsorted(process.times[1:-1], time)
    return process.running(marks, period, u) * (time < process.times[-1])


def _edges(settings: Settings, arm: Arm) -> tuple[np.ndarray, np.ndarray]:
    """The times between which an arm's chance of running is smooth, and its integral beyond the last of them."""
    process = process_of(arm.scheme)
    levels, last = process.levels, process.times[-1]
    times = np.clip(settings.time_at(levels[:, None], arm.stress), 1e-300, last)
    set_times = process.times[1:][process.times[1:] < math.inf]
    end, tail = np.maximum(times[-1], set_times.max(initial=0.0)), np.zeros(settings.count)
    if last == math.inf:
        # The chance of running falls like t ^ -power, and the mean exists only if that power is above 1.
        power = process.tail_rate * (levels[-1] - levels[-2]) / np.log(times[-1] / times[-2])
        early, late = settings.cumulative_hazard(np.array([[1e140], [1e150]]), arm.stress)
        bounded = np.isfinite(late) & (late <= early * (1 + 1e-12))
        beyond = end * _running(settings, arm, end[None])[0] / (power - 1)
        tail = np.where((power > 1 + 1e-6) & ~bounded, beyond, np.inf)
    # Where H is bounded most levels are never reached, and the stretch up to a set time needs panels of its own.
    fill = np.append(set_times, np.outer(set_times[-1:], np.geomspace(1e-6, 1, 12)))
    kinks = [np.broadcast_to(np.maximum(each, times.min(0)), settings.count) for each in arm.stress.changes]
    return np.minimum([*times, *np.outer(fill, np.ones(settings.count)), *kinks], end), tail
