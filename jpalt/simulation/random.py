"""Counter-based random numbers: each draw is a pure function of a key, its replicate and its row."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.arrays import Array

# The counter has 64 bits: the replicate's number, and then the row's.
ROW_BITS = 26
MOST_ROWS = 1 << ROW_BITS
MOST_REPLICATES = 1 << (64 - ROW_BITS)

# Threefry's own constants. Its 20 rounds come in blocks of four, and part of the key is added after each block.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_BLOCKS = 5
_KEY_PARITY = np.uint32(0x1BD11BDA)

_GOLDEN_RATIO = np.uint32(0x9E3779B9)  # as a share of 2^32; its multiples stay far apart
_MANTISSA_BITS = 52
_BITS_OF_ONE = np.uint64(0x3FF << _MANTISSA_BITS)

# 32 bits of a key. Outside a kernel they may be NumPy's.
Word: TypeAlias = np.uint32 | np.ndarray | Array
Key: TypeAlias = tuple[Word, Word]


def threefry(key: Array | Key, high: Array, low: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, JAX's own generator. JAX's CPU version is a loop that cannot fuse."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    high = high + schedule[0]
    low = low + schedule[1]
    for block in range(_BLOCKS):
        for bits in _ROTATIONS[block % 2]:
            high = high + low
            low = _rotate_left(low, bits) ^ high
        high = high + schedule[(block + 1) % 3]
        low = low + (schedule[(block + 2) % 3] + np.uint32(block + 1))
    return high, low


def _rotate_left(word: Array, bits: int) -> Array:
    return (word << np.uint32(bits)) | (word >> np.uint32(32 - bits))


def words_of(key: Array) -> tuple[Array, Array]:
    """Two random words from a JAX key: `jax.random.bits` under JAX's default settings, whatever the caller's are."""
    is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    data = jax.random.key_data(key) if is_typed else jnp.asarray(key)
    if data.ndim != 1 or data.dtype != jnp.uint32:
        raise TypeError("key must be one JAX random key. For many tests, give an array as replicate, or use vmap.")
    high, low = threefry(jnp.resize(data, (2,)), jnp.zeros(2, jnp.uint32), jnp.arange(2, dtype=jnp.uint32))
    return high[0] ^ low[0], high[1] ^ low[1]


class Stream(NamedTuple):
    """The random numbers of one replicate: two words of a key, and the replicate's number."""

    key: Key
    replicate: np.ndarray | Array

    def uniform(self, row: Array) -> Array:
        """The draw of a row: an odd multiple of 2^-53, so never 0 or 1."""
        replicate = jnp.asarray(self.replicate).astype(jnp.uint64)
        counter_high = (replicate >> np.uint64(32 - ROW_BITS)).astype(jnp.uint32)
        counter_low = (replicate << np.uint64(ROW_BITS)).astype(jnp.uint32) | row.astype(jnp.uint32)
        high, low = threefry(self.key, counter_high, counter_low)
        # All 32 bits of one word and 20 of the other make a float from 1 to 2.
        mantissa = (high.astype(jnp.uint64) << np.uint64(20)) | (low >> np.uint32(12)).astype(jnp.uint64)
        from_one_to_two = lax.bitcast_convert_type(mantissa | _BITS_OF_ONE, jnp.float64)
        return from_one_to_two - (1 - 2.0**-53)

    def branch(self, purpose: Array | int = 0, attempt: Array | int = 0) -> Stream:
        """An independent stream, so that one kind of draw never moves another. Both numbers add up over calls."""
        first_word = self.key[0] + jnp.asarray(purpose).astype(jnp.uint32) * _GOLDEN_RATIO
        second_word = self.key[1] + jnp.asarray(attempt).astype(jnp.uint32) * _GOLDEN_RATIO
        return Stream(key=(first_word, second_word), replicate=self.replicate)
