"""Kernels under a caller's mesh of devices, where the type of an array says how it is split between them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

_NO_MESH = AbstractMesh((), ())


def without_mesh() -> contextlib.AbstractContextManager[Any]:
    """A context in which tracing does not see the caller's mesh."""
    return jax.sharding.use_abstract_mesh(_NO_MESH)


def explicit_mesh(arrays: Sequence[Any]) -> AbstractMesh | None:
    """The mesh of these JAX arrays, if it has axes of the kind that `jax.make_mesh` makes by default."""
    meshes = (jax.typeof(each).sharding.mesh for each in arrays)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def on_each_device(function: Callable[..., list[Any]], inputs: Sequence[Any], mesh: AbstractMesh) -> list[Any]:
    """`function` of each device's own samples. The results are split between the devices as the samples are.

    Samples do not depend on each other, so no device needs another's. One that is split by its rows is gathered.
    """
    splits = [jax.typeof(each).sharding.spec[0] for each in inputs if len(each) > 1]
    by_sample = PartitionSpec(next(filter(None, splits), None))
    specs = tuple(by_sample if len(each) > 1 else PartitionSpec() for each in inputs)
    concrete = next((each.sharding.mesh for each in inputs if _is_on_a_mesh(each)), None)
    placed = [
        jax.reshard(each, NamedSharding(concrete or mesh, spec)) for each, spec in zip(inputs, specs, strict=True)
    ]
    # A kernel's jaxpr does not say which of its values differ between devices, so JAX cannot check that.
    mapped = jax.shard_map(
        function,
        mesh=concrete or mesh,
        in_specs=specs,
        out_specs=by_sample,
        axis_names=set(mesh.explicit_axes),
        check_vma=False,
    )
    return mapped(*placed)


def _is_on_a_mesh(array: Any) -> bool:
    return isinstance(getattr(array, "sharding", None), NamedSharding)
