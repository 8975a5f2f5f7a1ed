"""Counter-based random numbers: each draw is a pure function of a key and its position."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.base.arrays import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
ROW_BITS = 26
MOST_ROWS, MOST_REPLICATES = 1 << ROW_BITS, 1 << (64 - ROW_BITS)
# Beyond this, differences of log-factorials lose the digits that `binomial` accepts a draw by.
MOST_TRIALS = 10**9
_LEAST_MEAN_FOR_REJECTION = 60
_MOST_STEPS = 200

# 32 bits of a key. Outside a kernel they may be NumPy's.
Word: TypeAlias = np.uint32 | np.ndarray | Array
Key: TypeAlias = tuple[Word, Word]


def threefry(key: Array | Key, high: Array, low: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, JAX's own generator. JAX's CPU version is a loop that cannot fuse."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    high, low = high + keys[0], low + keys[1]
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            high = high + low
            low = ((low << np.uint32(bits)) | (low >> np.uint32(32 - bits))) ^ high
        high, low = high + keys[(block + 1) % 3], low + (keys[(block + 2) % 3] + np.uint32(block + 1))
    return high, low


def words_of(key: Array) -> tuple[Array, Array]:
    """Two random words from a JAX key: `jax.random.bits` under JAX's default settings, whatever the caller's are."""
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    data = jax.random.key_data(key) if typed else jnp.asarray(key)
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
        high, low = (replicate >> np.uint64(32 - ROW_BITS)), (replicate << np.uint64(ROW_BITS))
        high, low = threefry(self.key, high.astype(jnp.uint32), low.astype(jnp.uint32) | row.astype(jnp.uint32))
        mantissa = (high.astype(jnp.uint64) << np.uint64(20)) | (low >> np.uint32(12)).astype(jnp.uint64)
        return lax.bitcast_convert_type(mantissa | np.uint64(0x3FF << 52), jnp.float64) - (1 - 2.0**-53)

    def branch(self, purpose: Array | int = 0, attempt: Array | int = 0) -> Stream:
        """An independent stream, so that one kind of draw never moves another. Both numbers add up over calls."""
        steps = (jnp.asarray(each).astype(jnp.uint32) * np.uint32(0x9E3779B9) for each in (purpose, attempt))
        return Stream((self.key[0] + next(steps), self.key[1] + next(steps)), self.replicate)


def binomial(stream: Stream, row: Array, trials: Array, chance: Array) -> Array:
    """A binomial draw, as a float, at a cost that does not grow with the trials. A NaN chance gives 0."""
    mirrored = chance > 0.5
    rare = jnp.where(mirrored, 1 - chance, chance)
    many = trials * rare >= _LEAST_MEAN_FOR_REJECTION
    few = _by_inversion(stream.uniform(row), jnp.where(many, 0.0, trials), rare)
    count = jnp.where(many, _by_rejection(stream, row, trials, rare, many), few)
    return jnp.where(mirrored, trials - count, count)


def _by_inversion(uniform: Array, trials: Array, chance: Array) -> Array:
    odds, most = chance / (1 - chance), jnp.minimum(trials, _MOST_STEPS)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, mass, left = state
        return count + 1, mass * (odds * (trials - count) / (count + 1)), left - mass

    first = (jnp.zeros_like(uniform), jnp.exp(trials * jnp.log1p(-chance)), uniform)
    return lax.while_loop(lambda state: (state[2] > state[1]) & (state[0] < most), advance, first)[0]


def _by_rejection(stream: Stream, row: Array, trials: Array, chance: Array, wanted: Array) -> Array:
    """Hoermann's transformed rejection (BTRS), which holds for a mean of 10 or more and a chance of at most a half."""

    def log_mass(count: Array) -> Array:
        return count * jnp.log(chance / (1 - chance)) - _stirling(count + 1) - _stirling(trials - count + 1)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        spread = jnp.sqrt(trials * chance * (1 - chance))
        slope = 1.15 + 2.53 * spread
        tail = 0.0248 * slope + 0.01 * chance - 0.0873
        centred = stream.branch(attempt=state[0]).uniform(row) - 0.5
        edge = 0.5 - jnp.abs(centred)
        count = jnp.floor((2 * tail / edge + slope) * centred + trials * chance + 0.5)
        envelope = (2.83 + 5.1 / slope) * spread / (tail / (edge * edge) + slope)
        log_density = jnp.log(stream.branch(attempt=state[0] + 1).uniform(row) * envelope)
        below = log_density <= log_mass(jnp.clip(count, 0, trials)) - log_mass(jnp.floor((trials + 1) * chance))
        return state[0] + 2, count, ~(below & (count >= 0) & (count <= trials))

    return lax.while_loop(lambda state: state[2], attempt, (jnp.int64(1), jnp.zeros_like(trials), wanted))[1]


def _stirling(x: Array) -> Array:
    """log Gamma(x) less a constant. Its error passes 1e-9 only for counts too far below the mean to be drawn."""
    inverse = 1 / x
    return (x - 0.5) * jnp.log(x) - x + inverse * (1 / 12 - inverse * inverse * (1 / 360 - inverse * inverse / 1260))
