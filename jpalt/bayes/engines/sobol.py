"""Scrambled Sobol points, turned into draws from a spherical t distribution."""

from __future__ import annotations

import functools

import numpy as np

# Of the t distribution. Its tails fall like a power, and so more slowly than those of almost any posterior.
DEGREES = 5
_BITS = 32


def student_points(key: tuple[int, ...], sequences: int, length: int, size: int) -> np.ndarray:
    """Independently scrambled sequences of t points, as (sequences, length, size). `length` is a power of two."""
    from scipy.special import gammaincinv, ndtri

    uniform = scrambled(key, sequences, length, size + 1)
    # The first coordinate is the most even, and the radius matters most.
    chi_square = 2 * gammaincinv(DEGREES / 2, uniform[..., :1])
    return ndtri(uniform[..., 1:]) * np.sqrt(DEGREES / chi_square)


def scrambled(key: tuple[int, ...], sequences: int, length: int, size: int) -> np.ndarray:
    """Sobol points in the open unit cube, each sequence under its own linear matrix scramble and digital shift.

    Each binary digit of a coordinate flips a random choice of the later ones, and then a random choice of all are
    flipped. So every point is uniform, and the sequence stays as even as it was. SciPy can scramble too, but does not
    promise the same stream in another version.
    """
    plain = _sobol(length, size)
    state = np.random.SeedSequence(key).generate_state(sequences * size * (_BITS + 1), np.uint32)
    shift, *masks = state.reshape(_BITS + 1, sequences, 1, size)
    digits = np.repeat(shift, length, 1)
    # The first `length` points have no digits after these.
    for place in range(_BITS - length.bit_length() + 1, _BITS):
        digit = np.uint32(1 << place)
        digits ^= ((plain & digit) > 0) * (digit | (masks[place] & (digit - np.uint32(1))))
    return (digits + 0.5) / 2.0**_BITS


@functools.lru_cache(maxsize=8)
def _sobol(length: int, size: int) -> np.ndarray:
    from scipy.stats import qmc

    return (qmc.Sobol(size, scramble=False).random(length) * 2.0**_BITS).astype(np.uint32)
