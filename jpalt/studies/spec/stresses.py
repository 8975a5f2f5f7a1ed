"""Levels of stress and histories, as a specification writes them."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jpalt.base.errors import InputError
from jpalt.base.frozen import FrozenMapping
from jpalt.model.stress import Stress, as_stress
from jpalt.model.stress.levels import labelled
from jpalt.model.stress.temperatures import in_kelvin
from jpalt.studies.spec import fields
from jpalt.studies.spec.fields import Section


class Ramp(NamedTuple):
    """In place of a level: an arm whose level is start + rate t."""

    rate: float
    start: float


# A number, the label of a category, or one of those for each named stress.
Level: TypeAlias = float | str | FrozenMapping[Any] | Ramp
# The key that marks each kind of history, and all the keys of that kind.
_HISTORIES = {"rate": ("rate", "start"), "times": ("times", "levels"), "levels": ("levels", "change_times")}


def read_level(given: object) -> float | str:
    """The level of one stress. A temperature may be written with its unit, as in "85C"."""
    level = in_kelvin(given)
    if isinstance(level, str) and Stress(fields.name(level)).labels:
        return level
    return fields.finite(level)


def read_levels(given: object) -> tuple[Level, ...]:
    """The levels of the steps or arms of a test."""
    levels: list[Level] = []
    for each in fields.as_list(given):
        if isinstance(each, Mapping):
            by_name = {fields.name(name): read_level(level) for name, level in each.items()}
            levels.append(FrozenMapping(dict(sorted(by_name.items()))))
        else:
            levels.append(read_level(each))
    if not levels:
        raise InputError("the list is empty. Give at least one value.")
    if len({tuple(each) if isinstance(each, Mapping) else None for each in levels}) > 1:
        raise InputError("every level must name the same stresses, as in [{ T = 340, V = 6 }, { T = 370, V = 6 }].")
    return tuple(levels)


def stepped(levels: Sequence[Any], changes: Sequence[float]) -> Stress:
    """The history that goes through some levels."""
    if isinstance(levels[0], Ramp):
        return Stress.ramp(*levels[0])
    if isinstance(levels[0], Mapping):
        return as_stress({name: Stress([level[name] for level in levels], changes) for name in levels[0]})
    return Stress(list(levels), changes)


def read_history(given: object, path: str, may_be_named: bool = True) -> Any:
    """The normal form of an arm's key `stress`: a level, a ramp, steps, joined points, or one of those by name."""
    if isinstance(given, Stress):
        given = _written(given)
    if not isinstance(given, Mapping):
        return read_level(given)
    kind = next((key for key in _HISTORIES if key in given), None)
    if kind is None and may_be_named:
        names = Section(given, path)
        read = functools.partial(read_history, may_be_named=False)
        return {name: names.one(name, functools.partial(read, path=names.key(name))) for name in given}
    section = Section(given, path, _HISTORIES[kind or "levels"])
    if kind == "rate":
        return {"rate": section.one("rate", fields.finite), "start": section.one("start", read_start, 0.0)}
    levels = section.one("levels", lambda each: list(map(read_level, fields.as_list(each))))
    key = "times" if kind == "times" else "change_times"
    return {"levels": levels, key: list(section.one(key, fields.numbers_in))}


def read_start(given: object) -> float:
    return fields.finite(in_kelvin(given))


def history_of(written: Any) -> Stress:
    """The history that a normal form stands for."""
    if not isinstance(written, Mapping):
        return Stress(written)
    if "rate" in written:
        return Stress.ramp(written["rate"], written["start"])
    if "times" in written:
        return Stress.linear(written["times"], written["levels"])
    if "levels" in written:
        return Stress(written["levels"], written["change_times"])
    return as_stress({name: history_of(each) for name, each in written.items()})


def _written(stress: Stress) -> Any:
    """A history that was made in Python, as TOML would have it."""
    if stress.shape or not stress.levels or stress.names:
        raise InputError(
            "a Stress here must be one history of one stress, with levels. For several, give a dict of them."
        )
    levels = labelled(np.array(stress.levels, float), stress.labels).tolist()
    changes = list(map(float, stress.changes))
    if stress.slopes and not changes:
        return {"rate": float(stress.slopes[0]), "start": levels[0]}
    if stress.slopes:
        return {"times": [0.0, *changes], "levels": levels}
    return {"levels": levels, "change_times": changes} if changes else levels[0]


def listed(levels: Sequence[Any]) -> str:
    """Some numbers or levels as one value of a column."""
    between = "; " if levels and isinstance(levels[0], Mapping) else ", "
    return between.join(map(_shown, levels))


def _shown(level: Any) -> str:
    if isinstance(level, Mapping):
        return ", ".join(f"{name} = {_shown(each)}" for name, each in level.items())
    if isinstance(level, Ramp):
        if not level.start:
            return f"{_shown(level.rate)} t"
        return f"{_shown(level.start)} {'-' if level.rate < 0 else '+'} {_shown(math.fabs(level.rate))} t"
    return level if isinstance(level, str) else f"{level:.12g}"
