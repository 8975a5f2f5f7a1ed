"""A specification as it was written: a mapping, or a TOML or JSON file. One that is too large is refused early."""

from __future__ import annotations

import json
import numbers
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jpalt.base.errors import InputError
from jpalt.studies.spec.fields import MOST_CELLS, shown

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
_LARGEST_FILE = 1 << 26
_DEEPEST = 16
# The axes of a grid hold no more values than it has cells. The rest is room for the other lists.
_MOST_IN_RANGES = MOST_CELLS + 100_000
# tomllib's time and memory grow with the square of the number of parts in a dotted key.
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+{_KEY_PART}[ \t]*+){{{2 * _DEEPEST}}}")


def load(source: object) -> Mapping[str, Any]:
    """The keys and values of a specification, unchecked but for their size. Nothing in a file is ever executed."""
    given = source if isinstance(source, Mapping) else _read_file(source)
    _check_ranges(given)
    return given


def _read_file(source: object) -> Mapping[str, Any]:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A specification is a dict or the path of a TOML file, but this is {shown(source)}.")
    path = Path(os.path.expanduser(source))
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
        if len(content) > _LARGEST_FILE:
            raise ValueError("it is larger than 64 MB")
        text = content.decode("utf-8-sig")
        document = json.loads(text) if path.suffix == ".json" else _parse_toml(text)
    except OSError as error:
        raise InputError(f"Cannot read the specification {str(path)[:200]!r}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a specification in UTF-8 TOML: {error}.") from None
    # A folder's manifest holds its specification, so it can stand for the original file.
    if path.suffix == ".json" and isinstance(document, dict):
        document = document.get("specification", document)
    if not isinstance(document, dict):
        raise InputError(f"{path} is not a specification: it must hold keys and values.")
    return document


def _parse_toml(text: str) -> dict[str, Any]:
    if long_key := _LONG_KEY.search(text):
        line = text.count("\n", 0, long_key.start()) + 1
        raise ValueError(f"the key in line {line} has far too many dots")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        if "Cannot overwrite a value" not in str(error):
            raise
        raise ValueError(
            f"{error}. A key may be there twice. If one name starts with another, put the longer in quotes: "
            'shape = 1.5 beside "shape.exponent" = 0.3'
        ) from None


def _check_ranges(given: Mapping[str, Any]) -> None:
    """A range is a few characters, however many values it stands for. So they are counted before any is made."""
    total = 0
    pending: list[tuple[str, Any, int]] = [(str(key), value, 1) for key, value in given.items()]
    while pending:
        path, value, depth = pending.pop()
        if depth > _DEEPEST:
            raise InputError(f"{path[:100]}: it is nested more than {_DEEPEST} deep, which no specification is.")
        if isinstance(value, Mapping):
            pending += [(f"{path}.{key}", each, depth + 1) for key, each in value.items()]
        elif isinstance(value, list | tuple):
            pending += [(path, each, depth + 1) for each in value if not isinstance(each, numbers.Number | str)]
        total += _implied_values(value)
        if total > _MOST_IN_RANGES:
            raise InputError(
                f"{path}: with this one, the ranges hold more values than a grid may have cells, which is "
                f"{MOST_CELLS:,}. Shorten them."
            )


def _implied_values(value: object) -> int:
    if isinstance(value, range):
        return len(value[: 2 * _MOST_IN_RANGES])
    if isinstance(value, np.ndarray):
        return value.size
    count = value.get("count") if isinstance(value, Mapping) and "from" in value else None
    # A count that is no whole number, or too large by itself, is refused by name later.
    return int(count) if isinstance(count, int | float | np.number) and 0 < count <= MOST_CELLS else 0
