"""The error of a trapezoid rule, judged from its own terms.

Terms come as (places, samples) and add up to one. Sums run in order, so the empty places that other samples bring
change no bit.
"""

from __future__ import annotations

import numpy as np

# The last is just under the highest that a grid can show, where a sine and a cosine are both still seen.
_FREQUENCIES = np.array([0.5, 0.675, 0.85]) * np.pi
_LEAST_LOG = -600.0


def spectrum(places: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The size of the Fourier coefficients at three frequencies."""
    angles = places[:, None] * _FREQUENCIES
    waves = np.stack([np.cos(angles), np.sin(angles)], 1)
    return np.hypot(*(waves[..., None] * terms[:, None, None]).sum(0))


def trapezoid_error(places: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The error is the integrand's spectrum at one cycle a cell, which is estimated in two ways.

    For a smooth integrand the spectrum falls exponentially, so it is extrapolated from lower frequencies. That can
    overlook a small, sharp feature under a large, smooth one. So each term also counts as part of a normal density
    with the same curvature of its logarithm, for which the error is known; beside a cliff it counts in full.
    """
    lower, middle, higher = spectrum(places, terms)
    fall = np.minimum(np.fmax(higher / np.maximum(lower, middle), (higher / middle) ** 2), 1.0)
    logs = np.full((len(terms) + 2, terms.shape[1]), _LEAST_LOG)
    np.log(terms, out=logs[1:-1], where=terms > np.exp(_LEAST_LOG))
    curvature = np.maximum(-np.diff(logs, 2, axis=0), 0.5)
    local = np.cumsum(terms * np.exp(-2 * np.pi**2 / curvature), 0)[-1]
    return higher * np.fmax(0.25 * higher**1.35, fall**3) + local
