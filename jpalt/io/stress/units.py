"""Levels of stress with their units. Only temperatures are ever converted."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.io.cells.headers import bracketed_degrees, is_swing, stress_unit, temperature_unit, tokens
from jpalt.io.cells.numerals import MARKS, numbers_in, parse
from jpalt.io.cells.table import Column, Floats, as_text
from jpalt.io.options import TERMS, Question, quoted
from jpalt.io.stress.wanted import Wanted
from jpalt.model.stress.temperatures import DECIMALS, LEAST_LIKELY_KELVIN, OFFSET_AND_SIZE

_LONGEST_LEVEL = 100
_WITH_UNIT = re.compile(r"(.*\d\.?)\s*((?:[^\W\d]|[%\xb0\u2103\u2109])\D*)")
_HEAT = re.compile(r"temp|deg|\xb0", re.IGNORECASE)
# The units that a header may name without brackets, by its words for them.
_UNIT_WORDS = {
    "V": ("v", "volt", "volts"),
    "kV": ("kv", "kilovolt", "kilovolts"),
    "mV": ("mv", "millivolts"),
    "A": ("amp", "amps", "amperes"),
    "mA": ("ma", "milliamps"),
    **{unit: (unit.lower(),) for unit in ("MPa", "kPa", "psi", "ksi", "bar", "kN", "rpm", "Hz")},
}


def unit_named(text: str) -> str:
    """A unit, in which every spelling of a temperature's is "C", "F" or "K"."""
    return temperature_unit(f"temperature ({text})") or text.strip()


def is_temperature(unit: str | None) -> bool:
    return unit in OFFSET_AND_SIZE


def _unit_among(text: str) -> str | None:
    words = set(tokens(text))
    return next((unit for unit, spellings in _UNIT_WORDS.items() if words.intersection(spellings)), None)


def _are_same_unit(first: str, second: str) -> bool:
    spelled_out = {unit: short for short, spellings in _UNIT_WORDS.items() for unit in spellings}
    return len({spelled_out.get(unit.lower(), unit).lower() for unit in (first, second)}) == 1


def split_level(text: str) -> tuple[str, str | None]:
    """The number and the unit of a level such as "85 C"."""
    found = _WITH_UNIT.fullmatch(text[:_LONGEST_LEVEL])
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
    """The unit in which a test's levels are written, and whether the law takes them in kelvin.

    Attributes:
        is_difference: Whether the levels are swings of temperature, so that 9 F are 5 C.
    """

    unit: str | None
    kelvin: bool
    is_difference: bool = False

    @property
    def held_unit(self) -> str | None:
        """The unit of the levels that the law gets."""
        return "K" if self.kelvin else self.unit

    @property
    def size_of_unit(self) -> float:
        """How many of the law's units make one of those that the levels are written in, as a rate needs to know."""
        return OFFSET_AND_SIZE[self.unit][1] if self.kelvin and self.unit else 1.0

    def converted(self, values: Any, unit: str | None = None) -> Any:
        """Values in `unit`, or else in the test's own, as the law takes them."""
        source = unit or self.unit
        target = self.held_unit
        if source == target or source not in OFFSET_AND_SIZE or target not in OFFSET_AND_SIZE:
            return values
        offset, size = OFFSET_AND_SIZE[source]
        new_offset, new_size = OFFSET_AND_SIZE[target]
        if self.is_difference:
            offset = new_offset = 0.0
        return np.round((values + offset) * size / new_size - new_offset, DECIMALS)

    def level(
        self, given: object, name: str, tested: Sequence[float] | Floats | None = None, of: Wanted | None = None
    ) -> float:
        """The level that the option `name` gives. With `tested`, a bare number that fits them badly is queried."""
        spelled = (of or Wanted()).option
        text = as_text(given)
        number, unit = split_level(text)
        value = parse(number, ".")
        own = self.held_unit
        if not math.isfinite(value) or "," in number:
            raise InputError(f"{spelled(name, given)} must be a level of stress, such as 2.5 or 40C.")
        if unit and own and not _are_same_unit(unit, own) and not (is_temperature(unit) and is_temperature(own)):
            raise InputError(f"{spelled(name, given)} is in {unit}, but the levels are in {own}. Give it in {own}.")
        level = float(self.converted(value, unit))
        if self.kelvin and level <= 0 and (unit or self.unit != "K"):
            raise InputError(f"{spelled(name, given)} is {level:g} K, but a temperature must be above 0 K.")
        if self.kelvin and not unit and tested is not None and level not in tested:
            other = "C" if self.unit == "K" else "K"
            if (value < LEAST_LIKELY_KELVIN) == (other == "C"):
                answers = " or ".join(spelled(name, f"{text}{each}") for each in (self.unit, other))
                raise Question(f"Is the temperature {text} in {self.unit} or in {other}? Give {answers}.")
        return level


class Quantity(NamedTuple):
    """What is known of one stress, apart from its history.

    Attributes:
        header: That of its levels, if they have one.
        use: The level of use conditions that was given, in the law's unit, or the label of a category.
    """

    header: str | None
    scale: Scale
    use: float | str | None = None


def scale_for(wanted: Wanted, units: Sequence[str | None], place: str, header: str = "", remedy: str = "") -> Scale:
    """The scale of levels whose unit is the first known of `units`. Without a law, temperatures become kelvin."""
    unit = next((unit_named(each) for each in (wanted.stress_unit, *units) if each), None)
    kelvin = wanted.takes_kelvin
    if is_swing(header):
        if kelvin:
            raise InputError(
                f"The levels in {place} are swings of temperature, but {wanted.option('law', wanted.law)} needs the "
                f"temperatures themselves. For a swing give {wanted.option('law', 'inverse-power')}, which is the "
                "Coffin-Manson law. If they are temperatures, rename the column."
            )
        return Scale(unit or bracketed_degrees(header), kelvin=False, is_difference=True)
    # A bare C or F may be a charge or a capacity, so it takes more to call it a temperature.
    if kelvin or wanted.name or wanted.law == TERMS or _HEAT.search(header) or bracketed_degrees(header) == "K":
        unit = unit or bracketed_degrees(header)
    if kelvin is None:
        kelvin = is_temperature(unit) or (unit is None and bool(_HEAT.search(header)))
    if kelvin and not is_temperature(unit):
        answers = ", ".join(wanted.option("stress_unit", each) for each in "CKF")
        known = f"They are in {quoted(unit)}" if unit else "Nothing gives their unit"
        raise Question(
            f"Are the levels in {place} Celsius, kelvin or Fahrenheit? {known}, and Arrhenius's law needs kelvin. "
            + (remedy or f"Give one of {answers}."),
            {"stress_unit": wanted.answer("C")},
        )
    return Scale(unit, kelvin)


def use_level(wanted: Wanted, quantity: Quantity, tested: Floats, cautions: list[str]) -> float:
    """The level of use conditions in the law's unit. A unit that it was given in is never dropped in silence."""
    header = quantity.header or ""
    scale = quantity.scale
    _, unit = split_level(as_text(wanted.use))
    given = wanted.option("use", wanted.use)
    if unit and not scale.unit:
        scale = scale._replace(unit=bracketed_degrees(header) or _unit_among(header))
    level = scale.level(wanted.use, "use", tested, of=wanted)
    if unit and not scale.unit and unit.casefold() not in tokens(header):
        cautions.append(
            f"{given} is in {unit}, and nothing gives the unit of the levels, so they are taken to be in {unit} too. "
            f"Give theirs with {wanted.option('stress_unit')}."
        )
    is_plain_temperature = not header or (temperature_unit(header) and len(set(tokens(header)) - {"deg"}) <= 2)
    is_converted = is_temperature(unit) and is_temperature(scale.unit) and unit != scale.unit
    if is_converted and not (scale.kelvin or scale.is_difference or is_plain_temperature):
        as_swing = scale._replace(is_difference=True).level(wanted.use, "use")
        raise Question(
            f"Is {given} a temperature or a swing of temperature? Give {wanted.option('use', f'{level:.6g}')} for "
            f"the first, or {wanted.option('use', f'{as_swing:.6g}')} for the second."
        )
    return level
