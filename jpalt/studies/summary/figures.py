"""Means, medians and shares over replicates, each with its Monte Carlo standard error."""

from __future__ import annotations

import math

import numpy as np

from jpalt.studies.summary.heavy_tails import HEAVY, is_dominated

_PILOT = 512  # values that are sorted to see where the median lies
_HALF_Z = 0.98  # half the normal quantile of a 95% interval
_SAFE_TO_SQUARE = (1e-100, 1e100)


class Figures:
    """Some columns of a row of the summary.

    Attributes:
        dominated: The names of the means that a few replicates dominate.
    """

    def __init__(self) -> None:
        self.values: dict[str, float | np.integer] = {}
        self.dominated: list[str] = []

    def mean(self, name: str, values: np.ndarray, heavy: float | None = HEAVY, reach: float = math.inf) -> None:
        """`heavy` and `reach` are as in `is_dominated`. With `heavy` None, the tail is not judged."""
        count = len(values)
        if not count:
            return
        largest = float(max(values.max(), -values.min()))
        unit = 1.0
        if 0 < largest < math.inf and not _SAFE_TO_SQUARE[0] < largest < _SAFE_TO_SQUARE[1]:
            unit = 2.0 ** math.floor(math.log2(largest))  # a power of two, so that no digit changes
            values = values / unit
        mean = values.sum() / count
        squares = np.square(values - mean)
        spread = squares.sum()
        self.values[name] = mean * unit
        self.values[f"{name}_mcse"] = np.sqrt(spread / (count * (count - 1.0))) * unit
        if heavy is not None and (largest == math.inf or is_dominated(values, squares, spread, heavy, reach / unit)):
            self.dominated.append(name)

    def median(self, name: str, values: np.ndarray) -> None:
        """The error comes from the order statistics that bound the median with 95% confidence."""
        count = len(values)
        if not count:
            return
        low = max(round((count - 1) / 2 - _HALF_Z * math.sqrt(count)), 0)
        high = count - 1 - low
        middle = ranked(values, low, high + 1)
        self.values[name] = middle[(count - 1) // 2 - low] / 2 + middle[count // 2 - low] / 2
        if high > low:
            self.values[f"{name}_mcse"] = (middle[-1] - middle[0]) * math.sqrt(count) / (2 * (high - low))

    def share(self, name: str, hits: int, count: int) -> None:
        if count:
            self.values[name] = hits / count
            self.values[f"{name}_mcse"] = math.sqrt(hits / count * (1 - hits / count) / count)

    def quotient(self, name: str, of: str, divisor: float) -> None:
        """Another figure over a known number."""
        for ending in ("", "_mcse"):
            self.values[name + ending] = self.values[of + ending] / divisor

    def root(self, name: str, of: str) -> None:
        """The square root of another figure, with its error by the delta method."""
        root = np.sqrt(self.values[of])
        self.values[name] = root
        self.values[f"{name}_mcse"] = self.values[f"{of}_mcse"] / (2 * root) if root else 0.0


def ranked(values: np.ndarray, start: int, stop: int) -> np.ndarray:
    """`np.sort(values)[start:stop]`, several times sooner: the first few values show where to look for the rest."""
    if len(values) > 4 * _PILOT:
        pilot = np.concatenate([[-np.inf], np.sort(values[:_PILOT]), [np.inf]])

        def bound(rank: int, side: int) -> float:
            share = rank / len(values)
            place = _PILOT * share + side * (3 * math.sqrt(_PILOT * share * (1 - share)) + 2)
            return pilot[min(max(round(place), 0), _PILOT + 1)]

        least = bound(start, -1)
        most = bound(stop, 1)
        below = np.count_nonzero(values < least)
        near = values.compress((values >= least) & (values <= most))
        if below <= start and stop <= below + len(near):
            return np.sort(near)[start - below : stop - below]
    return np.sort(values)[start:stop]
