"""Runs kernels as translated PTX on NumPy arrays, with no driver and no XLA between."""

import functools

import jax
import numpy as np
from backend.ptx_translator import Translated

from jpalt.backend import batched, float64
from jpalt.backend.ptx.kernel import Address, Kernel
from jpalt.backend.tracing import described

H100 = 90
kernel_of = functools.cache(Kernel)


def _rubbish(shape, dtype):
    """What a kernel fails to write shows as NaN, or as -1."""
    size = np.dtype(dtype).itemsize * int(np.prod(shape))
    return np.full(size, 0xFF, np.uint8).view(dtype).reshape(shape)


def run(trace, inputs, count, architecture=H100):
    """The results of a trace for inputs that have `count` samples, or 1, on their first axis."""
    kernel = kernel_of(trace)
    launch = kernel.launch([each.shape for each in inputs], count)
    shapes = zip(trace.shapes(inputs, count), trace.results, strict=True)
    with float64():
        padded = [np.array(each, order="C") for each in kernel.padded(inputs)]
    buffers = {
        "input": padded,
        "output": [_rubbish(shape, leaf.dtype) for shape, leaf in shapes],
        "workspace": [_rubbish(launch.workspace_bytes, np.uint8)],
    }
    words = [
        buffers[each.kind][each.position].ctypes.data if isinstance(each, Address) else each
        for each in launch.arguments
    ]
    ranges = {kind: [(each.ctypes.data, each.nbytes) for each in arrays] for kind, arrays in buffers.items()}
    Translated(kernel.text(architecture)).launch(
        launch.blocks, launch.threads, words, ranges["input"], writable=ranges["output"] + ranges["workspace"]
    )
    return buffers["output"]


def by_ptx(kernel, *arguments, architecture=H100):
    """What `batched(kernel)(*arguments)` gives."""
    inputs, signature, count = described(arguments)
    trace = batched(kernel).trace(signature)
    return trace.structure.unflatten(run(trace, inputs, count, architecture))


def assert_same_bits(found, expected):
    """Any NaN will do for another. A GPU keeps subnormal numbers, where a CPU's kernel has zero."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, ours), theirs in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        name = jax.tree_util.keystr(path)
        if ours.dtype.kind == "f":
            ours, theirs = (np.where(abs(x) < np.finfo(x.dtype).tiny, np.copysign(0, x), x) for x in (ours, theirs))
            np.testing.assert_array_equal(np.signbit(ours[ours == 0]), np.signbit(theirs[ours == 0]), name)
        np.testing.assert_array_equal(ours, theirs, name, strict=True)
