"""The distances between a fitted distribution F and an estimate G of it from n units, and their classical laws.

    Kolmogorov-Smirnov   the largest |G - F|
    Cramer-von Mises     n times the integral of (G - F)^2 dF
    Anderson-Darling     n times the integral of (G - F)^2 / (F (1 - F)) dF

G is the Kaplan-Meier estimate, and each runs as far as that is determined: to the last unit, or over all of F if that
unit failed. For a complete sample they are the classical statistics. F comes as its cumulative hazard H, which keeps
the digits of both tails. Every array is (samples, rows).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jpalt.inference.nonparametric import product_limit
from jpalt.model.observations import Observations

KOLMOGOROV_SMIRNOV = "kolmogorov_smirnov"
CRAMER_VON_MISES = "cramer_von_mises"
ANDERSON_DARLING = "anderson_darling"
LABELS = {
    KOLMOGOROV_SMIRNOV: "Kolmogorov-Smirnov",
    CRAMER_VON_MISES: "Cramer-von Mises",
    ANDERSON_DARLING: "Anderson-Darling",
}

# Smirnov's series is cut after this many terms, each an integral by a Gauss-Chebyshev rule of this many nodes.
_TERMS = 40
_NODES = 64
# A term below exp(-36) is lost in rounding.
_NEGLIGIBLE_EXPONENT = 36.0


class Steps(NamedTuple):
    """The rows of each sample in order of time.

    Attributes:
        hazards: The fitted H.
        units: How many failed or were censored in the row.
        survival: The Kaplan-Meier estimate after it.
    """

    time: np.ndarray
    hazards: np.ndarray
    units: np.ndarray
    survival: np.ndarray


def steps_of(hazards: np.ndarray, time: np.ndarray, rows: Observations[np.ndarray]) -> Steps:
    """The Kaplan-Meier estimate on the clock `time`, beside the fitted cumulative hazards."""
    order = np.argsort(time, -1, kind="stable")
    time, hazards, failed, censored = (
        np.take_along_axis(column, order, -1) for column in (time, hazards, rows.failed, rows.censored)
    )
    _, survival = product_limit(time, failed, censored)
    return Steps(time=time, hazards=hazards, units=failed + censored, survival=survival)


def largest_gap(steps: Steps) -> np.ndarray:
    """On either side of each step."""
    fitted = np.exp(-steps.hazards)
    before = _preceded_by(1.0, steps.survival)[:, :-1]
    gaps = np.maximum(abs(steps.survival - fitted), abs(before - fitted))
    return np.where(steps.units > 0, gaps, 0).max(-1)


def largest_gap_at_inspections(steps: Steps) -> np.ndarray:
    """An inspection has a row for each cause, and only its whole fall is seen."""
    at_last_of_tie = np.where(np.diff(steps.time, append=math.inf) > 0, steps.survival, 0.0)
    after_inspection = np.maximum.accumulate(at_last_of_tie[:, ::-1], -1)[:, ::-1]
    return np.where(steps.units > 0, abs(after_inspection - np.exp(-steps.hazards)), 0).max(-1)


def cramer_von_mises(steps: Steps) -> np.ndarray:
    survival, start, end = _flat_pieces(steps)
    pieces = ((survival - np.exp(-end)) ** 3 - (survival - np.exp(-start)) ** 3) / 3
    return steps.units.sum(-1) * pieces.sum(-1)


def anderson_darling(steps: Steps) -> np.ndarray:
    """Where G is constant, the integrand has the antiderivative G^2 log F + (1 - G)^2 H - F."""
    survival, start, end = _flat_pieces(steps)
    first = -np.expm1(-start)
    last = -np.expm1(-end)
    with np.errstate(divide="ignore", invalid="ignore"):
        lower_tail = np.where(survival < 1, (1 - survival) ** 2 * (np.log(last) - np.log(first)), 0.0)
        upper_tail = np.where(survival > 0, survival**2 * (end - start), 0.0)
    pieces = np.where(end > start, lower_tail + upper_tail - (last - first), 0.0)
    return steps.units.sum(-1) * pieces.sum(-1)


OF_EXACT_TIMES: dict[str, Callable[[Steps], np.ndarray]] = {
    KOLMOGOROV_SMIRNOV: largest_gap,
    CRAMER_VON_MISES: cramer_von_mises,
    ANDERSON_DARLING: anderson_darling,
}


def _flat_pieces(steps: Steps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The estimated survival between one row and the next, and H where each such piece starts and ends."""
    at_last_unit = np.where(steps.units > 0, steps.hazards, 0.0).max(-1, keepdims=True)
    knots = np.minimum(steps.hazards, at_last_unit)
    end = np.where(steps.survival[:, -1:] > 0, at_last_unit, math.inf)
    return _preceded_by(1.0, steps.survival), _preceded_by(0.0, knots), np.concatenate([knots, end], -1)


def _preceded_by(first: float, values: np.ndarray) -> np.ndarray:
    return np.concatenate([np.full_like(values[:, :1], first), values], -1)


def limiting_p_value(statistic: str, distance: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The large-sample p-value of a complete sample from a known distribution."""
    from scipy.special import kolmogorov

    if statistic == KOLMOGOROV_SMIRNOV:
        return np.asarray(kolmogorov(distance * np.sqrt(units)))
    j = np.arange(1, 2 * _TERMS + 1)
    if statistic == CRAMER_VON_MISES:
        return _tail_of_squares(distance, (math.pi * j) ** 2, lambda y: np.sin(np.sqrt(y)) / np.sqrt(y))
    return _tail_of_squares(distance, j * (j + 1.0), lambda y: -np.cos(math.pi * np.sqrt(y + 0.25)) / (math.pi * y))


def _tail_of_squares(x: np.ndarray, roots: np.ndarray, product: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """P(sum of Z_j^2 / r_j > x), for independent standard normal Z_j, by Smirnov's formula.

    With D(y) the product of all (1 - y / r_j), it is the alternating sum of the integrals of
    exp(-x y / 2) / (pi y sqrt(-D(y))) from r_1 to r_2, from r_3 to r_4, and so on. It keeps its digits in the far tail.
    """
    angles = (np.arange(_NODES) + 0.5) * math.pi / _NODES
    tail = np.zeros(x.shape)
    for term, (low, high) in enumerate(roots.reshape(-1, 2)):
        half = (high - low) / 2
        y = low + half * (1 - np.cos(angles))
        weights = half * np.sin(angles) / (_NODES * y * np.sqrt(-product(y)))
        tail += (-1) ** term * (np.exp(-x[..., None] * y / 2) @ weights)
    # A distance too small for the series to converge has a p-value that rounds to 1.
    return np.where(x * roots[-1] / 2 < _NEGLIGIBLE_EXPONENT, 1.0, np.minimum(tail, 1.0))


def exact_p_value(distance: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The Kolmogorov-Smirnov p-value of a complete sample of this size from a known distribution. NaN for no units."""
    p_value = np.full(distance.shape, math.nan)
    exists = (units > 0) & ~np.isnan(distance)
    if exists.any():
        from scipy.stats import kstwo

        p_value[exists] = kstwo.sf(distance[exists], units[exists])
    return p_value
