"""Kernels under a caller's mesh of devices."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

_NO_MESH = AbstractMesh((), ())


def without_mesh() -> contextlib.AbstractContextManager[Any]:
    """A context in which tracing does not see the caller's mesh."""
    return jax.sharding.use_abstract_mesh(_NO_MESH)


def mesh_of(arrays: Sequence[Any]) -> AbstractMesh:
    """The mesh that the caller has set, or else that of these JAX arrays. It may be empty."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(each).sharding.mesh for each in arrays)]
    return next((mesh for mesh in meshes if not mesh.empty), _NO_MESH)


def with_automatic_axes(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """`function(*args, **kwargs)`, leaving it to XLA how the arrays within are split between devices.

    The axes of `jax.make_mesh` are explicit by default. The split of an array is then part of its type, and every
    loop and every concatenation would have to state it. So it is hidden on the way in, and on the way out each result
    is split along its leading axes as the arguments were. `jax.sharding.auto_axes` would need the results' splits
    before their shapes are known.
    """
    arrays = [each for each in jax.tree.leaves((args, kwargs)) if isinstance(each, jax.Array)]
    mesh = mesh_of(arrays)
    if not mesh.explicit_axes:
        return function(*args, **kwargs)
    types = [jax.typeof(each) for each in arrays]
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))

    def hidden(value: Any) -> Any:
        return jax.reshard(value, PartitionSpec()) if isinstance(value, jax.Array) else value

    def split(value: Any) -> Any:
        return jax.reshard(value, _split_like(types, value.shape)) if isinstance(value, jax.Array) else value

    with jax.sharding.use_abstract_mesh(automatic):
        args, kwargs = jax.tree.map(hidden, (args, kwargs))
        results = function(*args, **kwargs)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.tree.map(split, results)


def _split_like(types: Sequence[Any], shape: tuple[int, ...]) -> PartitionSpec:
    """The split of the first of these types to be split along leading axes that it has in common with `shape`."""
    for each in types:
        common = []
        for size, own_size, mesh_axes in zip(shape, each.shape, each.sharding.spec, strict=False):
            if size != own_size:
                break
            common.append(mesh_axes)
        if any(common):
            return PartitionSpec(*common)
    return PartitionSpec()


def on_each_device(function: Callable[..., list[Any]], inputs: Sequence[Any], mesh: AbstractMesh) -> list[Any]:
    """`function` of an equal share of the samples on each device. An input with one sample goes to all of them."""
    by_sample = PartitionSpec(mesh.axis_names)
    specs = tuple(by_sample if len(each) > 1 else PartitionSpec() for each in inputs)
    # A foreign call does not say which of its results differ between devices, so JAX cannot check that.
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=by_sample, check_vma=False)(*inputs)
