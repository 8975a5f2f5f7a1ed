"""The errors and warnings that jpalt raises, and the checks on input that every layer shares."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jpalt.base.terminal import printable

LARGEST_COUNT = 2**53
# Arrays and files are held to the same rules, in the same words.
COUNT_RULE = "a count must be a whole number, zero or more"
TIME_RULE = "a time must be finite and not negative; give a survivor its last time on test, as censored"
FAILURE_RULE = "a unit cannot fail at time 0; leave out units dead on arrival, or give the time of the first check"


class InputError(ValueError):
    """Wrong input. It is a `ValueError`, and its message names the value and the remedy.

    Example:
        >>> import jpalt as jp
        >>> try:
        ...     jp.Scheme.type2(units=5, failures=8)
        ... except jp.InputError as error:
        ...     print(error)
        failures is 8, but there are only 5 units. Write type2(units, failures).
    """

    def __str__(self) -> str:
        # A message may quote a file, whose control characters must not reach a terminal.
        return printable(super().__str__())


class JpaltWarning(UserWarning):
    """A result that needs care: an estimate that does not exist, or a bound that is unreliable.

    Example:
        >>> import warnings, jpalt as jp
        >>> with warnings.catch_warnings(action="ignore", category=jp.JpaltWarning):
        ...     fit = jp.fit(jp.Model(jp.Exponential, None), jp.Data([1, 2, 6], failed=0, censored=1))
        >>> print(fit.status)
        no_failures
    """

    def __str__(self) -> str:
        # A message may quote a file, whose control characters must not reach a terminal.
        return printable(super().__str__())


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not among `valid`, with the nearest valid one."""
    choices = list(valid)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}.")


def as_floats(name: str, values: object) -> NDArray[np.float64]:
    """`values` as a float64 array; dates, durations and complex numbers are refused, not cast."""
    try:
        array = np.asarray(values)
        if values is None or array.dtype.kind in "cmM" or np.ma.is_masked(values):
            raise TypeError
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        shown = repr(values)
        raise InputError(
            f"{name} must be a plain number or a rectangular array of them, but is {shown[:80]}. "
            "Convert text, dates and durations to numbers first."
        ) from None


def require(name: str, values: ArrayLike, holds: ArrayLike, rule: str) -> None:
    """Raise an error that names the first of `values` for which `holds` is false."""
    if np.all(holds):
        return
    values, holds = np.broadcast_arrays(values, holds)
    index = np.unravel_index(np.argmin(holds), holds.shape)
    place = f"[{', '.join(str(int(i)) for i in index)}]" if index else ""
    raise InputError(f"{name}{place} is {values[index]:.12g}, but {rule}.")


def as_counts(name: str, values: object) -> NDArray[np.int64]:
    """`values` as a new array of whole numbers, none negative."""
    floats = as_floats(name, values)
    whole = (floats >= 0) & (floats <= LARGEST_COUNT) & (floats == np.floor(floats))
    require(name, floats, whole, COUNT_RULE)
    return floats.astype(np.int64)


def as_whole(name: str, value: Any, least: int = 1) -> int:
    """One whole number, at least `least`."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and value >= least and value != float("inf") and value == int(value)):
        raise InputError(f"{name} is {value!r}, but it must be a whole number, {least} or more.")
    return int(value)


def as_level(level: object) -> float:
    """A confidence or credibility level."""
    if not (isinstance(level, numbers.Real) and 0 < cast(float, level) < 1):
        raise InputError(f"level is {level!r}, but it must lie strictly between 0 and 1: write 0.95 for 95%.")
    return float(level)


def as_change_time(change_time: object) -> NDArray[np.float64]:
    """Change times: 0 for a unit accelerated from the start, infinity for one that never is."""
    values = as_floats("change_time", change_time)
    require("change_time", values, values >= 0, "it must be zero or more (math.inf for a unit that stays at use)")
    return values


def require_type(name: str, value: object, kind: type, example: str) -> None:
    """Refuse an argument of the wrong kind, showing how to make the right one."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, such as {example}, but is {repr(value)[:80]}.")


def broadcast_shapes(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape that named arrays broadcast to."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"These shapes do not broadcast together: {listed}. Give them matching lengths.") from None
