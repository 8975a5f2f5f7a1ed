"""The types of arrays, and two questions about them. Outside kernels, an array is an `np.ndarray`."""

from __future__ import annotations

from typing import Any, TypeAlias, TypeVar, cast

import jax
import numpy as np

# Inside a kernel, or wherever a value may be traced.
Array: TypeAlias = jax.Array
# What a formula accepts, since it runs on numbers, on NumPy's arrays and under a trace alike.
Numeric: TypeAlias = float | np.ndarray | jax.Array
# What comparing those gives.
Condition: TypeAlias = bool | np.ndarray | jax.Array
# A figure of a public result. The data decide which it is, so a union would fail every caller's own type check.
NumberOrArray: TypeAlias = Any

# For a function whose result is of its argument's kind.
ArrayT = TypeVar("ArrayT", np.ndarray, jax.Array)
NumericT = TypeVar("NumericT", bound=Numeric)


def is_traced(tree: object) -> bool:
    """Whether any leaf is a JAX array, so that NumPy cannot work on the whole."""
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def compact(array: NumericT) -> NumericT:
    """Undo NumPy's broadcasting: the same number of axes, with length one along those that only repeat."""
    if not isinstance(array, np.ndarray) or not array.ndim:
        return array
    index = tuple(slice(0, 1) if stride == 0 else slice(None) for stride in array.strides)
    return cast(NumericT, array[index])
