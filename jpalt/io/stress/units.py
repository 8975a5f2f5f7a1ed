"""Levels of stress with their units. Only temperatures are ever converted."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.io.cells.headers import stress_unit, temperature_unit
from jpalt.io.cells.numerals import MARKS, numbers_in, parse
from jpalt.io.cells.table import Column, Floats, as_text
from jpalt.io.options import Question, option, quoted

# Kelvin is (value + offset) * size.
_TEMPERATURES = {"K": (0.0, 1.0), "C": (273.15, 1.0), "F": (459.67, 5 / 9)}
# Few tests run colder than this many kelvin, and few products are used at this many degrees.
LEAST_LIKELY_KELVIN = 200
_WITH_UNIT = re.compile(r"(.*\d\.?)\s*((?:[^\W\d]|[%\xb0\u2103\u2109])\D*)")


def unit_named(text: str) -> str:
    """A unit, in which every spelling of a temperature's is "C", "F" or "K"."""
    return temperature_unit(f"temperature ({text})") or text.strip()


def is_temperature(unit: str | None) -> bool:
    return unit in _TEMPERATURES


def split_level(text: str) -> tuple[str, str | None]:
    """The number and the unit of a level such as "85 C"."""
    found = _WITH_UNIT.fullmatch(text[:100])
    return (found[1], unit_named(found[2])) if found else (text, None)


def level_number(text: str) -> float:
    """The number in a level, or NaN."""
    number, _ = split_level(text)
    return next((value for mark in MARKS if not math.isnan(value := parse(number, mark))), math.nan)


def written_levels(column: Column, mark: str) -> tuple[Floats, str | None]:
    """A column's levels as they are written, and the unit that its cells or its header give."""
    numbers, units = zip(*map(split_level, column.texts), strict=True)
    unit = next(filter(None, (stress_unit(column.name), *units)), None)
    if unit:
        fits = np.array([each in (None, unit) for each in units])
        column.require(fits[column.codes], f"the levels are in {quoted(unit)}; give them all in one unit")
    values = numbers_in(replace(column, texts=list(numbers)), mark, "a level of stress")
    column.require(np.isfinite(values), "a level of stress must be finite")
    return values, unit


class Scale(NamedTuple):
    """The unit in which a test's levels are written, and whether the law takes them in kelvin."""

    unit: str | None
    kelvin: bool

    def converted(self, values: Any, unit: str | None = None) -> Any:
        """Values in `unit`, or else in the test's own, as the law takes them."""
        source, target = unit or self.unit, "K" if self.kelvin else self.unit
        if source == target or source not in _TEMPERATURES or target not in _TEMPERATURES:
            return values
        (offset, size), (new_offset, new_size) = _TEMPERATURES[source], _TEMPERATURES[target]
        # Rounded, so that 40 C and 313.15 K are the same level.
        return np.round((values + offset) * size / new_size - new_offset, 9)

    def level(self, given: object, name: str, tested: Sequence[float] | Floats | None = None) -> float:
        """The level that the option `name` gives. With `tested`, a bare number that fits them badly is queried."""
        text = as_text(given)
        number, unit = split_level(text)
        value, own = parse(number, "."), "K" if self.kelvin else self.unit
        if not math.isfinite(value) or "," in number:
            raise InputError(f"{option(name, given)} must be a level of stress, such as 2.5 or 40C.")
        if unit and own and unit.lower() != own.lower() and not (is_temperature(unit) and is_temperature(own)):
            raise InputError(f"{option(name, given)} is in {unit}, but the levels are in {own}. Give it in {own}.")
        level = float(self.converted(value, unit))
        if self.kelvin and level <= 0 and (unit or self.unit != "K"):
            raise InputError(f"{option(name, given)} is {level:g} K, but a temperature must be above 0 K.")
        if self.kelvin and not unit and tested is not None and level not in tested:
            other = "C" if self.unit == "K" else "K"
            if (value < LEAST_LIKELY_KELVIN) == (other == "C"):
                answers = " or ".join(option(name, f"{text}{each}") for each in (self.unit, other))
                raise Question(f"Is the temperature {text} in {self.unit} or in {other}? Give {answers}.")
        return level


def scale_for(law: str | None, units: Sequence[str | None], place: str, header: str = "", remedy: str = "") -> Scale:
    """The scale of levels whose unit is the first known of `units`. Without a law, temperatures become kelvin."""
    unit = next((unit_named(each) for each in units if each), None)
    if law is None:
        kelvin = is_temperature(unit) or (unit is None and bool(re.search(r"temp|deg|\xb0", header, re.IGNORECASE)))
    else:
        kelvin = takes_kelvin(law)
    if kelvin and not is_temperature(unit):
        answers = ", ".join(option("stress_unit", each) for each in "CKF")
        known = f"They are in {quoted(unit)}" if unit else "Nothing gives their unit"
        raise Question(
            f"Are the levels in {place} Celsius, kelvin or Fahrenheit? {known}, and Arrhenius's law needs kelvin. "
            + (remedy or f"Give one of {answers}."),
            {"stress_unit": "C"},
        )
    return Scale(unit, kelvin)


def takes_kelvin(law: str) -> bool:
    from jpalt.model.laws import law_named

    return law_named(law).kelvin
