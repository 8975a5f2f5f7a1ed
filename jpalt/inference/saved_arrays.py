"""Arrays in the JSON of a saved fit."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from jpalt.base.arrays import Numeric

Record: TypeAlias = dict[str, Any]

_NOT_IN_JSON = ("nan", "inf", "-inf")


def packed(array: Numeric) -> Any:
    """Nested lists, with text for the numbers that JSON lacks."""
    array = np.asarray(array)
    boxed = array.astype(object)
    is_special = ~np.isfinite(array)
    boxed[is_special] = array[is_special].astype(str).tolist()
    return boxed.tolist()


def unpacked(lists: Any) -> np.ndarray:
    """The floats that `packed` wrote. NumPy alone would also take null, true and any numeral in quotes."""
    boxed = np.array(lists, object)
    kinds = set(map(type, boxed.ravel()))
    texts = {each for each in boxed.ravel() if isinstance(each, str)} if str in kinds else set()
    if not kinds <= {int, float, str} or not texts <= {*_NOT_IN_JSON}:
        raise ValueError("an array holds something other than numbers")
    return boxed.astype(float)
