"""The error of a trapezoid rule, judged from its own terms.

Terms come as (places, samples). The empty places that other samples or axes bring add nothing.
"""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jpalt.backend import Ragged, batched, over_rows
from jpalt.base.arrays import Array

# The last is just under the highest that a grid can show, where a sine and a cosine are both still seen.
_FREQUENCIES = np.array([0.5, 0.675, 0.85]) * np.pi
# Every wave repeats after this many places.
_PERIOD = 80
_LEAST_TERM = 1e-260
# A smaller coefficient is noise, on which no choice of a grid should turn.
_ROUNDING = 1e-14


def spectrum(places: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The size of the Fourier coefficients at three frequencies, for terms that add up to one."""
    return np.maximum(_along_axes([(places, terms)], np.ones(terms.shape[1]))[0, :, 1:].T, _ROUNDING)


def trapezoid_errors(profiles: Sequence[tuple[np.ndarray, np.ndarray]], total: np.ndarray) -> np.ndarray:
    """The relative errors as (axes, samples), from each axis's places and terms, which add up to `total`."""
    return _along_axes(profiles, total)[..., 0]


def _along_axes(profiles: Sequence[tuple[np.ndarray, np.ndarray]], total: np.ndarray) -> np.ndarray:
    """The axes go through the kernel together, because a call costs as much as hundreds of samples."""
    if not profiles:
        return np.zeros((0, len(total), 1 + len(_FREQUENCIES)))
    first, last = min(places[0] for places, _ in profiles), max(places[-1] for places, _ in profiles)
    padded = np.zeros((len(profiles), len(total), last - first + 3))
    for shares, (places, terms) in zip(padded, profiles, strict=True):
        np.divide(terms.T, total[:, None], out=shares[:, places[0] - first + 1 : places[-1] - first + 2])
    shares, phases = padded.reshape(-1, padded.shape[-1]), np.arange(first, last + 1)[None] % _PERIOD
    found: np.ndarray = batched(_error_and_spectrum)(Ragged((phases, shares[:, :-2], shares[:, 1:-1], shares[:, 2:])))
    return found.reshape(len(profiles), len(total), -1)


def _error_and_spectrum(rows: Ragged) -> Array:
    """The error is the integrand's spectrum at one cycle a cell, which is estimated in two ways.

    For a smooth integrand the spectrum falls exponentially, so it is extrapolated from lower frequencies. That can
    overlook a small, sharp feature under a large, smooth one. So each term also counts as part of a normal density
    with the same curvature of its logarithm, for which the error is known; beside a cliff it counts in full.
    """
    angles = _FREQUENCIES[:, None] * np.arange(_PERIOD)
    waves = [jnp.asarray(wave) for wave in (*np.cos(angles), *np.sin(angles))]

    def parts(row: tuple[Array, Array, Array, Array]) -> list[Array]:
        phase, term = row[0], row[2]
        before, here, after = (jnp.maximum(each, _LEAST_TERM) for each in row[1:])
        curvature = jnp.maximum(jnp.log((here / before) * (here / after)), 0.5)
        return [term * jnp.exp(-2 * np.pi**2 / curvature), *(term * wave[phase] for wave in waves)]

    local, *sums = over_rows(parts, rows)
    lower, middle, higher = (jnp.sqrt(cos**2 + sin**2) for cos, sin in zip(sums[:3], sums[3:], strict=True))
    fall = jnp.minimum(jnp.fmax(higher / jnp.maximum(lower, middle), (higher / middle) ** 2), 1.0)
    return jnp.stack([higher * jnp.fmax(0.25 * higher**1.35, fall**3) + local, lower, middle, higher])
