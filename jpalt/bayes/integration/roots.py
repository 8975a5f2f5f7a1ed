"""A safeguarded search by the secant or by Halley's method, for many rising functions at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

_MOST_STEPS = 100


def solve(
    miss_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    start: np.ndarray,
    limits: tuple[np.ndarray | float, np.ndarray | float],
    close: float,
) -> np.ndarray:
    """The root of each function: infinite if it lies beyond a limit, and NaN if the function has no value.

    Args:
        miss_at: Takes the numbers of the unfinished functions, and a point for each. Slopes should be about one.
            It returns the misses, or those and their first two derivatives as (3, functions).
        start: The first points.
        limits: The least and the greatest point to try.
        close: The miss to expect of the result, which is not evaluated.
    """
    point, stride = start.astype(float), np.full(len(start), 3.0)
    least, most = (np.broadcast_to(each, start.shape) for each in limits)
    low, high = np.full_like(point, -np.inf), np.full_like(point, np.inf)
    earlier, active = np.full((2, 2, len(point)), np.nan), np.flatnonzero(np.isfinite(point))
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        here, longest, ((last, last_miss), (first, first_miss)) = point[active], stride[active], earlier[..., active]
        miss, *derivatives = np.atleast_2d(miss_at(active, here))
        below, above = np.where(miss < 0, here, low[active]), np.where(miss > 0, here, high[active])
        if derivatives:
            # Halley's correction to Newton's step. What it leaves is of the order of the cube of the step.
            run = 1 / derivatives[0]
            step, rising = -miss * run, (run > 0) & (run < np.inf)
            correction = -miss / (derivatives[0] + step * derivatives[1] / 2) - step
            small = (np.fmax(np.abs(miss), np.abs(step)) < close ** (1 / 3)) & (np.abs(correction) < 50 * close)
        else:
            # Inverse interpolation: the parabola through three points corrects the secant, and so measures its error.
            run = (here - last) / (miss - last_miss)
            correction = miss * last_miss * (run - (last - first) / (last_miss - first_miss)) / (miss - first_miss)
            step, rising = np.where(np.isnan(last), -miss, -miss * run), np.isnan(last) | ((run > 0) & (run < np.inf))
            small = (np.abs(miss) < close**0.5) & (np.abs(correction) < 5 * close * run)
        corrected = np.abs(correction) < (0.5 if derivatives else 0.2) * np.abs(step)
        step = np.where(rising, step + np.where(corrected, correction, 0.0), -np.sign(miss) * longest)
        ahead = np.clip(here + np.clip(step, -longest, longest), least[active], most[active])
        done = (np.abs(miss) < close) | (rising & corrected & small)
        outside = (ahead <= below) | (ahead >= above)
        stalled = np.isfinite(above - below) & (outside | (np.abs(miss) > 0.7 * np.abs(last_miss)))
        ahead = np.where(done, np.where(outside | ~rising, here, ahead), np.where(stalled, (below + above) / 2, ahead))
        escaped = ~done & np.where(miss < 0, here == most[active], here == least[active])
        point[active] = np.where(np.isnan(miss), np.nan, np.where(escaped, -miss * np.inf, ahead))
        low[active], high[active], earlier[..., active] = below, above, ((here, miss), (last, last_miss))
        stride[active] = np.where(np.abs(step) >= longest, 2 * longest, longest)
        active = active[~(done | escaped | np.isnan(miss) | (above - below <= 1e-12 * (1 + np.abs(here))))]
    return point
