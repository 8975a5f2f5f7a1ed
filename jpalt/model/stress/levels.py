"""Checks the levels of stress that a user gives, and turns each into a number."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterable

import numpy as np

from jpalt.base.errors import InputError, as_floats, require
from jpalt.model.stress.temperatures import in_kelvin

# The codes of categories start here, far from the levels of any real stress.
_FIRST_CODE = 2**32


def as_stress_levels(levels: object, name: str = "stress") -> np.ndarray:
    """Levels of stress as a new array of finite numbers. Temperatures such as "85C" become kelvin."""
    values, labels = levels_and_labels(levels, name)
    if labels:
        raise InputError(f"{name} is {labels[0][:80]!r}, but it must be a number, or a temperature such as '85C'.")
    return values


def levels_and_labels(levels: object, name: str = "stress") -> tuple[np.ndarray, tuple[str, ...]]:
    """As `as_stress_levels`, but other text is the label of a category, which stands for its code."""
    labels: dict[str, None] = {}

    def converted(level: object) -> object:
        if hasattr(level, "__array__") and np.asarray(level).dtype.kind in "OU":
            level = np.asarray(level).tolist()
        if isinstance(level, list | tuple):
            return [converted(each) for each in level]
        level = in_kelvin(level)
        if isinstance(level, str) and level.strip() and not _is_number(level):
            labels[level] = None
            return code_of(level)
        return math.nan if level is None else level

    try:
        values = as_floats(name, levels).copy()
    except InputError:
        values = as_floats(name, levels if levels is None else converted(levels))
    require(name, values, np.isfinite(values), "a level of stress must be a finite number")
    return values, sorted_labels(labels)


def code_of(label: str) -> float:
    """The level that stands for a category.

    It is a checksum of the label, so that data, plans, targets and laws agree on it without knowing each other.
    """
    return float(_FIRST_CODE + zlib.crc32(label.encode(errors="backslashreplace")))


def sorted_labels(labels: Iterable[str]) -> tuple[str, ...]:
    """The distinct labels, once it is sure that no two have the same code."""
    by_code: dict[float, str] = {}
    for label in labels:
        if by_code.setdefault(code_of(label), label) != label:
            raise InputError(f"The categories {label!r} and {by_code[code_of(label)]!r} have one checksum. Rename one.")
    return tuple(sorted(by_code.values()))


def labelled(values: np.ndarray, labels: Iterable[str]) -> np.ndarray:
    """Levels with the label of each category in place of its code."""
    by_code = {code_of(label): label for label in labels}
    if not by_code:
        return values
    return np.array([by_code.get(value, value) for value in np.ravel(values).tolist()], object).reshape(
        np.shape(values)
    )


def own_copy(array: np.ndarray) -> float | np.ndarray:
    """A float for one number, and otherwise a copy that the caller cannot change."""
    return array.copy() if array.ndim else float(array)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
