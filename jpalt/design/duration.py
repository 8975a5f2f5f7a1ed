"""The expected duration of a test: the integral over time of the chance that some arm is still running."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jpalt.base.numerics import Array
from jpalt.design.information_chain import chain_of
from jpalt.design.settings import Settings
from jpalt.model.plan import Arm
from jpalt.runtime import map_chunks

# Panels end where the log odds that an arm has finished take these values.
_LOG_ODDS = np.array([-20, -16, -13, -10, -8, -6, *np.arange(-4.5, 5), 6, 8, 10, 13, 16, *range(20, 61, 5)])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_SETTINGS_PER_CHUNK = 256


def expected_duration(settings: Settings, arms: Sequence[Arm]) -> Array:
    """The mean time until the last arm ends: infinite if the tail is too heavy, or some units never fail."""

    def work(chunk: slice) -> Array:
        own = [Arm(scheme, np.broadcast_to(change, settings.count)[chunk]) for scheme, change in arms]
        with np.errstate(all="ignore"):
            return _duration(settings.take(np.arange(chunk.start, chunk.stop)), own)

    return np.concatenate(map_chunks(work, settings.count, _SETTINGS_PER_CHUNK))


def _duration(settings: Settings, arms: Sequence[Arm]) -> Array:
    marks = [_marks(settings, arm) for arm in arms]
    edges = np.log(np.sort(np.concatenate([times for times, _ in marks]), 0))
    half = np.diff(edges, axis=0) / 2
    time = np.exp(edges[:-1] + half * (1 + _NODES[:, None, None]))
    running = np.zeros_like(time)
    for scheme, change in arms:
        reached = np.maximum(settings.cumulative_hazard(time, change), 0.0)
        running += (1 - running) * chain_of(scheme).running(reached) * (time < scheme.time_limit)
    body = np.exp(edges[0]) + np.sum(half * np.tensordot(_WEIGHTS, running * time, 1), 0)
    tail = np.max([tail for _, tail in marks], 0)
    return np.where(tail < np.inf, body + tail, np.inf)


def _marks(settings: Settings, arm: Arm) -> tuple[Array, Array]:
    """The times between which an arm's chance of running is smooth, and its integral beyond the last of them."""
    chain, limit = chain_of(arm.scheme), arm.scheme.time_limit
    levels = np.interp(np.logaddexp(0, _LOG_ODDS), np.maximum.accumulate(-chain.log_running), chain.knots)
    times = np.clip(settings.time_at(levels[:, None], arm.change_time), 1e-300, limit)
    if limit < math.inf:
        # Where H is bounded most levels are never reached, and the stretch up to the limit needs panels of its own.
        fill = np.minimum(times[-1] * np.geomspace(1e-6, 1, 12)[:, None], times[-1])
        tail = np.zeros(settings.count)
    else:
        # The chance of running falls like t ^ -power, and the mean exists only if that power is above 1.
        running = chain.running(levels[-2:])
        power = np.log(running[0] / running[1]) / np.log(times[-1] / times[-2])
        early, late = settings.cumulative_hazard(np.array([[1e140], [1e150]]), arm.change_time)
        bounded = np.isfinite(late) & (late <= early * (1 + 1e-12))
        fill, tail = times[:0], np.where((power > 1 + 1e-6) & ~bounded, times[-1] * running[1] / (power - 1), np.inf)
    return np.concatenate([times, fill, np.clip(arm.change_time, times[0], times[-1])[None]]), tail
