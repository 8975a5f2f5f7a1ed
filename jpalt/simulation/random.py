"""Counter-based random numbers: each draw is a pure function of a key and its position."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.numerics import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
ROW_BITS = 26
MOST_ROWS, MOST_REPLICATES = 1 << ROW_BITS, 1 << (64 - ROW_BITS)


def threefry(key: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, JAX's own generator. JAX's CPU version is a loop that cannot fuse."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    high, low = high + keys[0], low + keys[1]
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            high = high + low
            low = ((low << np.uint32(bits)) | (low >> np.uint32(32 - bits))) ^ high
        high, low = high + keys[(block + 1) % 3], low + (keys[(block + 2) % 3] + np.uint32(block + 1))
    return high, low


def uniform(key: Array, replicate: Array, row: Array) -> Array:
    """A uniform draw for each replicate and row: an odd multiple of 2^-53, so never 0 or 1."""
    replicate, row = jnp.asarray(replicate, jnp.uint64), jnp.asarray(row, jnp.uint32)
    high, low = (replicate >> np.uint64(32 - ROW_BITS)), (replicate << np.uint64(ROW_BITS))
    high, low = threefry(key, *jnp.broadcast_arrays(high.astype(jnp.uint32), low.astype(jnp.uint32) | row))
    mantissa = (high.astype(jnp.uint64) << np.uint64(20)) | (low >> np.uint32(12)).astype(jnp.uint64)
    return lax.bitcast_convert_type(mantissa | np.uint64(0x3FF << 52), jnp.float64) - (1 - 2.0**-53)
