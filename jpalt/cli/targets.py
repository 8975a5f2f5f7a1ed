"""The targets of a command that reads data, with their levels of stress in the unit of the file."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from jpalt.base.errors import InputError

if TYPE_CHECKING:
    from jpalt.cli.reading import Source
    from jpalt.model.base import LifeModel
    from jpalt.model.targets import Target

_LEVELS = re.compile(r"(stress\s*=\s*)(\[[^\]]*\]|[^,)\[]+)")


def targets_from(texts: list[str] | None, model: LifeModel, source: Source) -> list[Target]:
    """A level may carry a unit, as in B10(stress=40C). It must, if the file's temperatures became kelvin."""
    from jpalt.io.stress.units import LEAST_LIKELY_KELVIN, Scale, split_level
    from jpalt.model.targets.parsing import as_target

    kelvin = any(part.law and part.law.kelvin for part, _ in model.components)
    scale = Scale(source.stress_unit or ("K" if kelvin else None), kelvin)

    def level(text: str) -> str:
        value = scale.level(text, "target")
        if kelvin and not split_level(text)[1] and (scale.unit != "K" or value < LEAST_LIKELY_KELVIN):
            other = "C" if scale.unit == "K" else scale.unit
            raise InputError(
                f"Is the stress {text} of --target in {other} or in kelvin? Write {text}{other} or {text}K."
            )
        return repr(value)

    def converted(found: re.Match[str]) -> str:
        levels = ", ".join(level(each.strip()) for each in found[2].strip("[]").split(","))
        return found[1] + (f"[{levels}]" if found[2].startswith("[") else levels)

    return [as_target(model, _LEVELS.sub(converted, text)) for text in texts or []]
