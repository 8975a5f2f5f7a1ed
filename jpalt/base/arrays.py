"""The types of arrays. Outside kernels, an array is an `np.ndarray`."""

from __future__ import annotations

from typing import Any, TypeAlias, TypeVar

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
