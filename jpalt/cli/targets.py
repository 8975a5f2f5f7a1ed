"""The targets of a command that reads data, with their levels of stress in the unit of the file."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING

from jpalt.base.errors import InputError, unknown

if TYPE_CHECKING:
    from jpalt.cli.reading import Source
    from jpalt.model.base import LifeModel
    from jpalt.model.targets import Target

_LEVELS = re.compile(r"(stress\s*=\s*)(\[[^\]]*\]|[^,)\[]+)")
_DICT = re.compile(r"stress\s*=\s*\{([^{}]*)\}")


def targets_from(texts: list[str] | None, model: LifeModel, source: Source) -> list[Target]:
    """A level may carry a unit, as in B10(stress=40C). It must, if the file's temperatures became kelvin.

    Named stresses are given by their names, as in B10(T=55C, maker=B).
    """
    from jpalt.model.targets.parsing import as_target

    rewritten = _with_named_levels if model.stresses else _with_levels
    return [as_target(model, rewritten(text, source)) for text in texts or []]


def _with_levels(text: str, source: Source) -> str:
    def converted(found: re.Match[str]) -> str:
        levels = ", ".join(_level(each, source, "") for each in found[2].strip("[]").split(","))
        return found[1] + (f"[{levels}]" if found[2].startswith("[") else levels)

    return _LEVELS.sub(converted, text)


def _with_named_levels(text: str, source: Source) -> str:
    head, bracket, rest = text.strip().partition("(")
    if not (bracket and rest.endswith(")")):
        return text
    arguments = _DICT.sub(lambda found: found[1].replace(":", "="), rest[:-1]).split(",")
    levels = []
    others = []
    for argument in arguments:
        name, equals, value = argument.rpartition("=")
        name = name.strip(" '\"")
        if equals and name in source.stresses:
            levels.append(f"{name!r}: {_level(value, source, name)}")
        elif equals and name not in ("cause", "stress", "changes", "change_time", "time", "probability"):
            raise unknown("stress in --target", name, source.stresses)
        else:
            others.append(argument)
    if not levels:
        return text
    return f"{head}({', '.join([*others, 'stress={' + ', '.join(levels) + '}'])})"


def _level(text: str, source: Source, stress: str) -> str:
    """One level as the model holds it, or the label of a category in quotes."""
    from jpalt.io.stress.units import Scale, level_number, split_level
    from jpalt.model.stress.temperatures import LEAST_LIKELY_KELVIN

    text = text.strip(" '\"")
    quantity = source.stresses.get(stress)
    scale = quantity.scale if quantity else Scale(None, kelvin=False)
    if quantity and isinstance(quantity.use, str) and math.isnan(level_number(text)):
        return repr(text)
    value = scale.level(text, "target")
    if scale.kelvin and not split_level(text)[1] and (scale.unit != "K" or value < LEAST_LIKELY_KELVIN):
        other = "C" if scale.unit == "K" else scale.unit
        raise InputError(f"Is the stress {text} of --target in {other} or in kelvin? Write {text}{other} or {text}K.")
    return repr(value)
