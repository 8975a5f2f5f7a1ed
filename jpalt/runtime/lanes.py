"""Lays a batch of samples out as lanes of a fixed shape, so that one compiled kernel serves any batch size."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jpalt.backend.chunks import joined, map_chunks, platform
from jpalt.base.numerics import Array
from jpalt.model.data import Data, Rows, compact
from jpalt.model.model import Model, Params
from jpalt.runtime.kernels import Kernel, kernel, pad, padded_size
from jpalt.runtime.loops import SMALL_ENTRIES, apart

# A tile's temporaries should stay in a CPU's cache; an accelerator wants all the lanes it can get.
_TILE_ENTRIES = {"cpu": 1 << 13}
_ACCELERATOR_TILE_ENTRIES = 1 << 21
_TILES_PER_CALL = {"cpu": 16}


class Layout(NamedTuple):
    """The shapes that kernels are compiled for."""

    rows: int
    tile: int  # lanes that step together
    lanes: int  # lanes in one call
    quick: bool

    def kernel(self, function: Callable[..., Any], *static: Any) -> Kernel:
        return kernel(function, *static, quick=self.quick)


def layout_for(samples: int, rows: int, target: str | None = None) -> Layout:
    """The layout for a batch on a platform. A small one gets kernels that are quick to compile."""
    target, padded = target or platform(), padded_size(rows)
    if samples * padded <= SMALL_ENTRIES:
        return Layout(padded, 1, 8, quick=True)
    entries, bits = _TILE_ENTRIES.get(target, _ACCELERATOR_TILE_ENTRIES), (padded - 1).bit_length()
    return Layout(padded, max(1, entries >> bits), max(1, entries * _TILES_PER_CALL.get(target, 1) >> bits), False)


def take(array: Array, batch_shape: tuple[int, ...], samples: Array | slice) -> Array:
    """Some samples of an array whose leading axes are the batch, counted flat, without copying the rest."""
    if len(batch_shape) > 1:
        flat = np.arange(*samples.indices(math.prod(batch_shape))) if isinstance(samples, slice) else samples
        return array[np.unravel_index(flat, batch_shape)]
    return (array if batch_shape else array[None])[samples]


def aligned(shape: tuple[int, ...]) -> Array:
    """Zeros that JAX can read in place, which needs an address divisible by 64."""
    room = np.zeros(math.prod(shape) + 8)
    skip = -room.ctypes.data % 64 // 8
    return room[skip : skip + math.prod(shape)].reshape(shape)


def shares_rows(data: Data) -> bool:
    """Whether all samples have the same counts and change times, which a kernel then takes only once."""
    return all(math.prod(compact(column).shape[:-1]) == 1 for column in data.rows[1:])


class Lanes:
    """Buffers that hold one call's samples at a time. Each thread needs its own."""

    def __init__(self, data: Data, layout: Layout) -> None:
        self._data, self._layout = data, layout
        self._shared = not layout.quick and shares_rows(data)
        heights = [layout.lanes] + [1 if self._shared else layout.lanes] * 3
        self._buffers = Rows(*(aligned((height, layout.rows)) for height in heights))
        self._buffers.time[:], self._buffers.change_time[:] = 1.0, math.inf
        if self._shared:
            self._load(slice(1, None), slice(0, 1))

    def rows(self, samples: Array | slice) -> Rows:
        """These samples in the first lanes. The other lanes keep whatever they held."""
        self._load(slice(1 if self._shared else None), samples)
        return self._buffers

    def _load(self, columns: slice, samples: Array | slice) -> None:
        for buffer, column in zip(self._buffers[columns], self._data.rows[columns], strict=True):
            values = take(column, self._data.batch_shape, samples)
            buffer[: len(values), : values.shape[1]] = values


def over_tiles(
    work: Callable[..., list[Array]], inputs: tuple[Any, ...], tile: int, count: Array, height: int
) -> Array:
    """`work(first lane, *tiles of inputs)` on the tiles that hold the first `count` lanes, as (height, lanes)."""
    lanes = max(len(each) for each in jax.tree.leaves(inputs))

    def one_tile(index: Array, out: Array) -> Array:
        first = index * tile
        own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, tile) if len(x) == lanes else x, inputs)
        done = apart(lambda *each: jnp.stack(work(*each)), first, *own, always=first < count)
        return lax.dynamic_update_slice_in_dim(out, done, first, 1)

    return lax.fori_loop(0, (count + tile - 1) // tile, one_tile, jnp.zeros((height, lanes)))


def per_sample(function: Callable[[Model, Params, Rows], Array], model: Model, params: Params, data: Data) -> Array:
    """A traceable function of each sample and its own parameters, over a batch counted flat."""
    count = math.prod(data.batch_shape)
    layout = layout_for(count, data.time.shape[-1])

    def run(chunk: slice) -> Array:
        own = {name: pad(take(value, data.batch_shape, chunk), layout.lanes) for name, value in params.items()}
        return layout.kernel(function, model)(own, Lanes(data, layout).rows(chunk))[: chunk.stop - chunk.start]

    return joined(map_chunks(run, count, layout.lanes))
