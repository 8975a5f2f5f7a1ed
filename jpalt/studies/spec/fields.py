"""Reads the values of a specification, and names the key of any that is wrong."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from jpalt.base.errors import InputError, as_change_time, as_whole, unknown

Document: TypeAlias = dict[str, Any]
MOST_CELLS = 1_000_000
_MOST_LISTED = 1000
REQUIRED: Any = object()
# A point of a range that is this close to zero, as a share of the larger end, is zero.
_ROUNDING = 1e-14


class SpecificationError(InputError):
    """A mistake whose message already names its key."""


@contextlib.contextmanager
def at(key: str) -> Iterator[None]:
    """Put the key before the message of any input error."""
    try:
        yield
    except SpecificationError:
        raise
    except InputError as error:
        raise SpecificationError(f"{key}: {error}") from None


class Section:
    """A table of a specification. With `keys`, any other key is refused."""

    def __init__(self, values: Any, path: str = "", keys: Iterable[str] | None = None) -> None:
        self.path = path
        self.values = values
        if not isinstance(values, Mapping):
            raise SpecificationError(f"{path}: it is {shown(values)}, but it must be a table of keys and values.")
        valid = None if keys is None else list(keys)
        for key in values:
            with at(self.key(key)):
                if valid is not None and key not in valid:
                    raise unknown("key", key, valid)
                name(key)

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def key(self, key: object) -> str:
        return f"{self.path}.{key}" if self.path else str(key)

    def section(self, key: str, keys: Iterable[str] | None = None) -> Section:
        return Section(self.values.get(key, {}), self.key(key), keys)

    def one(self, key: str, read: Callable[[Any], Any], default: Any = REQUIRED) -> Any:
        with at(self.key(key)):
            if key in self.values:
                return read(self.values[key])
            if default is REQUIRED:
                raise InputError("this key is missing. Give it a value.")
            return default

    def many(self, key: str, read: Callable[[Any], Any], default: Any = REQUIRED, *, empty: bool = False) -> Any:
        """One value, a list or a range, as a list."""
        return self.one(key, lambda given: _distinct([read(each) for each in self._listed(key, given)], empty), default)

    def few(self, key: str, read: Callable[[Any], Any], default: Any = REQUIRED, *, empty: bool = False) -> Any:
        """`many` for a list that is no axis, and whose every entry is worked out in each replicate."""

        def read_all(given: object) -> list[Any]:
            if len(listed := self._listed(key, given)) > _MOST_LISTED:
                raise InputError(f"it lists {len(listed):,} values, but the most is {_MOST_LISTED:,}.")
            return _distinct([read(each) for each in listed], empty)

        return self.one(key, read_all, default)

    def lists(self, key: str, read: Callable[[Any], Any]) -> list[Any]:
        """An axis whose values are lists: one list, or a list of lists. The word "optimal" stands for a list."""
        given = as_list(self.values[key])
        nested = any(isinstance(x, list | tuple | np.ndarray) or (isinstance(x, str) and x == "optimal") for x in given)
        return self.one(key, lambda _: _distinct([read(each) for each in (given if nested else [given])], False))

    def options(self, key: str, read: Callable[[Any], Any]) -> list[Any]:
        """An axis that takes no range, so that a table is one of its values."""
        return self.one(key, lambda given: _distinct([read(each) for each in as_list(given)], False))

    def _listed(self, key: str, given: object) -> list[Any]:
        if isinstance(given, Mapping):
            return _range(Section(given, self.key(key), ("from", "to", "count", "log")))
        return as_list(given)


def as_list(given: object) -> list[Any]:
    """Several values as a list, or one as a list of one."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    return list(given) if isinstance(given, list | tuple | range) else [given]


def _distinct(values: list[Any], empty: bool) -> list[Any]:
    if not (values or empty):
        raise InputError("the list is empty. Give at least one value.")
    seen = set()
    for value in values:
        if value in seen:
            raise InputError(f"{shown(value)} is listed twice. Give it once.")
        seen.add(value)
    return values


def _range(section: Section) -> list[float]:
    first = section.one("from", finite)
    last = section.one("to", finite)
    count = section.one("count", whole(2, MOST_CELLS))
    log = section.one("log", flag, False)
    if not math.isfinite(last - first):
        raise InputError("its ends are too far apart.")
    if log and min(first, last) <= 0:
        raise InputError("a range with log = true needs positive ends.")
    values = np.geomspace(first, last, count) if log else np.linspace(first, last, count)
    # Rounded, so that a table says 1.4 and a user can select it by that value.
    if not log:
        values[np.abs(values) < _ROUNDING * max(abs(first), abs(last))] = 0.0
    return [float(f"{value:.12g}") for value in values]


def shown(value: object) -> str:
    return repr(value)[:60]


def number(value: object) -> float:
    """A number, which may be infinite. JSON has to spell that "inf"."""
    if isinstance(value, str) and value == "inf":
        return math.inf
    with contextlib.suppress(OverflowError):
        if isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value):
            return float(value)
    raise InputError(f"it is {shown(value)}, but it must be a number, without quotes.")


def finite(value: object) -> float:
    if not math.isfinite(found := number(value)):
        raise InputError(f"it is {shown(value)}, but it must be finite.")
    return found


def numbers_in(value: object) -> tuple[float, ...]:
    """A list of numbers, or one by itself."""
    if not (values := as_list(value)):
        raise InputError("the list is empty. Give at least one value.")
    return tuple(map(number, values))


def change_time(value: object) -> float:
    return float(as_change_time(number(value)))


def chance(value: object) -> float:
    if not 0 < (found := number(value)) < 1:
        raise InputError(f"it is {value!r}, but it must lie between 0 and 1.")
    return found


def whole(least: int, most: float = math.inf) -> Callable[[object], int]:
    def read(value: object) -> int:
        if (found := as_whole("it", value, least)) > most:
            raise InputError(f"it is {found:,}, but the most allowed is {most:,}.")
        return found

    return read


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"it is {shown(value)}, but it must be true or false, without quotes.")
    return value


def text(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"it is {shown(value)}, but it must be text in quotes.")
    return value


def not_code(value: object) -> str:
    """Text, where a manifest may have the description of something written in Python."""
    if isinstance(value, Mapping) and "python" in value:
        raise InputError(f"{value['python']} was defined in Python, so pass the original specification from Python.")
    return text(value)


def name(value: object) -> str:
    """Text that goes into tables. A spreadsheet would run one that starts with a sign as a formula."""
    given = text(value)
    if not given.strip() or not given.isprintable() or given.lstrip()[0] in "=+-@" or len(given) > 200:
        raise InputError(f"{shown(value)} cannot be a name. Use one short line that does not start with =, +, - or @.")
    return str(value)


def choice(kind: str, valid: Iterable[str]) -> Callable[[object], str]:
    choices = list(valid)

    def read(value: object) -> str:
        if not isinstance(value, str) or value not in choices:
            raise unknown(kind, value, choices)
        return value

    return read


def word_or(read: Callable[[Any], Any], *words: str) -> Callable[[Any], Any]:
    """One of some words, or else a number."""
    return lambda value: choice("word", words)(value) if isinstance(value, str) and value != "inf" else read(value)
