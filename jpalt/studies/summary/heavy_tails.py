"""Judges whether a mean over replicates, and its Monte Carlo error, can be trusted.

The error needs a finite variance, which a tail with a Pareto shape of 1/2 or more does not have. A cell that happens
to miss the rare huge values looks steady, but its largest values still show the shape.
"""

from __future__ import annotations

import math

import numpy as np

HEAVY = 0.5
# The tail of an estimate grows heavier beyond what one cell sees: with ten Weibull failures, the shape shows as 0.3.
HEAVY_FOR_ESTIMATES = 0.2
# Where some samples have no estimate at all, those that only just have one may put it anywhere.
HEAVY_BESIDE_GAPS = 0.03
_FEWEST_TO_JUDGE = 20
_HARMLESS_ERRORS = 2
# The tail is the outermost fifth of the values, and at most 9 times the root of their number.
_TAIL_SHARE = 5
_TAIL_PER_ROOT = 9
# The shape of a tail of n values is known only to about 1 / sqrt(n), so a short tail's bar is raised by some such
# errors, up to a multiple of the bar. benchmarks/heavy_tails.py measures the false alarms and misses of these choices.
_ERRORS_ABOVE_ZERO = 2
_HIGHEST_MULTIPLE = 1.8
_FEWEST_ERRORS = 1.2
_LEAST_SHARE_OF_SPREAD = 1 / 20  # times the bar


def is_dominated(values: np.ndarray, squares: np.ndarray, spread: float, heavy: float, reach: float) -> bool:
    """Whether the tail's shape is above `heavy`.

    Args:
        squares: The squared deviations from the mean.
        spread: Their sum.
        reach: The width of the range that the values are confined to.
    """
    count = len(values)
    farthest = squares.argmax()
    # In such a tail, one value nearly always has more than this share of the spread. That mostly saves the search.
    if count < _FEWEST_TO_JUDGE or not squares[farthest] > min(heavy * _LEAST_SHARE_OF_SPREAD, count**-0.5) * spread:
        return False
    # Even a replicate that is as far out as can be would move such a mean by little more than its error.
    if reach <= _HARMLESS_ERRORS * math.sqrt(spread) and values.max() - values.min() <= reach:
        return False
    size = min(count // _TAIL_SHARE, int(_TAIL_PER_ROOT * math.sqrt(count)))
    outwards = values if values[farthest] == values.max() else -values
    tail = np.sort(np.partition(outwards, count - size - 1)[count - size - 1 :])
    error = 1 / math.sqrt(size)
    raised = min(_ERRORS_ABOVE_ZERO * error, _HIGHEST_MULTIPLE * heavy)
    # The bar beside gaps is so near zero that chance alone would pass any multiple of it in a short tail.
    above_chance = _FEWEST_ERRORS * error - HEAVY_BESIDE_GAPS
    return pareto_shape(tail[1:] - tail[0]) > max(heavy, raised, above_chance)


def pareto_shape(excesses: np.ndarray) -> float:
    """The generalised Pareto shape of some rising values, by Hosking and Wallis's probability-weighted moments.

    It is 0 for an exponential tail. Past 1/2 it falls short of the truth, and a single huge value takes it to 1.
    """
    count = len(excesses)
    total = excesses.sum()
    weighted = (excesses * np.arange(count - 1, -1, -1)).sum() / (count - 1)
    return float(2 - total / (total - 2 * weighted)) if total > 2 * weighted else -math.inf
