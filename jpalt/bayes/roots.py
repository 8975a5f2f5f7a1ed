"""A safeguarded Newton search, for one rising function a sample."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jpalt.base.numerics import Array

_MOST_STEPS = 80


def solve(
    miss_and_slope: Callable[[Array, Array], tuple[Array, Array]],
    start: Array,
    stride: Array,
    limit: float,
    close: float,
) -> Array:
    """The root of each function: infinite if it lies beyond `limit`, and NaN if the function has no value.

    Args:
        miss_and_slope: Takes the numbers of the unfinished functions, and a point for each.
        start: The first points.
        stride: The longest first step. It doubles whenever it is taken.
        limit: How far from zero to search.
        close: A miss so small that one more step settles it, if the function is nearly straight there.
    """
    point, stride = start.astype(float), np.broadcast_to(stride, start.shape).astype(float)
    low, high = np.full_like(point, -np.inf), np.full_like(point, np.inf)
    last, active = np.full((3, len(point)), np.nan), np.flatnonzero(np.isfinite(point))
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        here, longest = point[active], stride[active]
        miss, slope = miss_and_slope(active, here)
        below, above = np.where(miss < 0, here, low[active]), np.where(miss > 0, here, high[active])
        last_point, last_miss, last_slope = last[:, active]
        # The cubic through the last two points gives Halley's correction, where it is small enough to believe.
        gap = here - last_point
        bend = miss / slope**2 * (2 * slope + last_slope - 3 * (miss - last_miss) / gap) / gap
        corrected = np.abs(bend) < 0.5
        step = -miss / slope / (1 - np.where(corrected, bend, 0.0))
        step = np.clip(np.where((slope > 0) & (slope < np.inf), step, -np.sign(miss) * longest), -longest, longest)
        ahead, bracketed = np.clip(here + step, -limit, limit), np.isfinite(above - below)
        stalled = (ahead <= below) | (ahead >= above) | (np.abs(miss) > 0.9 * np.abs(last_miss))
        done = np.abs(miss) < np.where((np.abs(bend) < 0.01) & (np.abs(last_miss) < 1), close, close / 20)
        ahead = np.where(bracketed & stalled, np.where(done, here, (below + above) / 2), ahead)
        ahead = np.where(done & (np.abs(step) == longest), here, ahead)
        escaped = ~done & (np.abs(here) == limit) & (ahead == here)
        point[active] = np.where(np.isnan(miss), np.nan, np.where(escaped, here * np.inf, ahead))
        low[active], high[active], last[:, active] = below, above, (here, miss, slope)
        stride[active] = np.where(np.abs(step) == longest, 2 * longest, longest)
        active = active[~(done | escaped | np.isnan(miss) | (above - below <= 1e-12 * np.abs(here)))]
    return point
