"""The error of a trapezoid rule, judged from its own terms.

By Poisson's summation formula, the error is the integrand's Fourier transform at one cycle for each cell. The terms
cannot show that frequency, but they show lower ones, and the curvature of their logarithm.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jpalt.backend import Ragged, batched, over_rows
from jpalt.base.arrays import Array

# The last is just under the highest that a grid can show, where a sine and a cosine are both still seen.
_FREQUENCIES = np.array([0.5, 0.675, 0.85]) * np.pi
# Every wave repeats after this many places.
_PERIOD = 80
_LEAST_TERM = 1e-260
_LEAST_CURVATURE = 0.5
# A smaller coefficient is noise, on which no choice of a grid should turn.
_ROUNDING = 1e-14


class Profile(NamedTuple):
    """The consecutive places along one axis, and the sum of the terms at each, as (places, samples).

    The empty places that other samples or axes bring add nothing.
    """

    places: np.ndarray
    sums: np.ndarray


class _Neighbours(NamedTuple):
    """A term, those beside it, and its place within the period of the waves."""

    phase: Array
    before: Array
    here: Array
    after: Array


def spectrum(profile: Profile) -> np.ndarray:
    """The size of the Fourier coefficients at three frequencies, for terms that add up to one."""
    found = _along_axes([profile], np.ones(profile.sums.shape[1]))
    return np.maximum(found[0, :, 1:].T, _ROUNDING)


def trapezoid_errors(profiles: Sequence[Profile], total: np.ndarray) -> np.ndarray:
    """The relative errors as (axes, samples), from each axis's terms, which add up to `total`."""
    return _along_axes(profiles, total)[..., 0]


def _along_axes(profiles: Sequence[Profile], total: np.ndarray) -> np.ndarray:
    """The axes go through the kernel together, because a call costs as much as hundreds of samples."""
    if not profiles:
        return np.zeros((0, len(total), 1 + len(_FREQUENCIES)))
    first = min(each.places[0] for each in profiles)
    last = max(each.places[-1] for each in profiles)
    # A zero at each end gives every term two neighbours.
    padded = np.zeros((len(profiles), len(total), last - first + 3))
    for shares, (places, sums) in zip(padded, profiles, strict=True):
        start = places[0] - first + 1
        np.divide(sums.T, total[:, None], out=shares[:, start : start + len(places)])
    shares = padded.reshape(-1, padded.shape[-1])
    phase = np.arange(first, last + 1)[None] % _PERIOD
    rows = _Neighbours(phase, before=shares[:, :-2], here=shares[:, 1:-1], after=shares[:, 2:])  # type: ignore[arg-type]
    found: np.ndarray = batched(_error_and_spectrum)(Ragged(rows))
    return found.reshape(len(profiles), len(total), -1)


def _error_and_spectrum(rows: Ragged) -> Array:
    """The error, which is the sum of two estimates, and the sizes of the three Fourier coefficients.

    For a smooth integrand the spectrum falls exponentially, so it is extrapolated from lower frequencies. That can
    overlook a small, sharp feature under a large, smooth one. So each term also counts as part of a normal density
    with the same curvature of its logarithm, for which the error is known; beside a cliff it counts in full.
    """
    angles = _FREQUENCIES[:, None] * np.arange(_PERIOD)
    waves = [jnp.asarray(wave) for wave in (*np.cos(angles), *np.sin(angles))]

    def parts(row: _Neighbours) -> list[Array]:
        before, here, after = (jnp.maximum(each, _LEAST_TERM) for each in row[1:])
        curvature = jnp.maximum(jnp.log((here / before) * (here / after)), _LEAST_CURVATURE)
        local = row.here * jnp.exp(-2 * np.pi**2 / curvature)
        return [local, *(row.here * wave[row.phase] for wave in waves)]

    local, *sums = over_rows(parts, rows)
    lower, middle, higher = (jnp.sqrt(cos**2 + sin**2) for cos, sin in zip(sums[:3], sums[3:], strict=True))
    # The factor by which the spectrum falls from the lowest frequency to the highest. The error lies over three times
    # as far again, or, if the fall is steady from a size of 1 at frequency 0, 1.35 times the highest frequency on.
    fall = jnp.minimum(jnp.fmax(higher / jnp.maximum(lower, middle), (higher / middle) ** 2), 1.0)
    extrapolated = higher * jnp.fmax(0.25 * higher**1.35, fall**3)
    return jnp.stack([extrapolated + local, lower, middle, higher])
