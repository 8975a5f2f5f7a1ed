"""How many decimals the figures of a column get."""

from __future__ import annotations

import math

import numpy as np

from jpalt.base.typesetting.sheet import MOST_DECIMALS, Figure

_MOST_WHOLE_DIGITS = 5


def rounded(values: np.ndarray, alike: np.ndarray, digits: int, positive: bool = False) -> list[Figure]:
    """With the decimals that give the typical one of `alike` its digits, and leave two to a small positive figure."""
    sizes = np.abs(alike[np.isfinite(alike) & (alike != 0)])
    decimals = _places(float(np.median(sizes)), digits) if sizes.size else digits
    if positive and sizes.size:
        decimals = max(decimals, _places(sizes.min(), min(digits, 2)))
    most = max(MOST_DECIMALS, digits)
    is_tiny = decimals > most
    decimals = min(decimals, most)

    def figure(value: float) -> Figure:
        size = abs(value)
        is_huge = size >= 10 ** max(_MOST_WHOLE_DIGITS, digits)
        least_with_two_digits = 10.0 ** (1 - decimals)
        loses_digits = is_tiny and size < least_with_two_digits
        if 0 < size < math.inf and (is_huge or loses_digits):
            return Figure(value, max(digits - 2, 1), scientific=True)
        # One wild figure should not widen its whole column.
        return Figure(value, min(decimals, _places(size, digits + 1)) if 10 <= size < math.inf else decimals)

    return [figure(float(value)) for value in values]


def _places(size: float, digits: int) -> int:
    return max(digits - 1 - math.floor(math.log10(size)), 0)
