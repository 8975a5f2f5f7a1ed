"""Temperatures with their unit, such as "85C". Inside a model, every temperature is in kelvin."""

from __future__ import annotations

import re
from typing import Any

# A temperature in kelvin is (value + offset) * size.
OFFSET_AND_SIZE = {"K": (0.0, 1.0), "C": (273.15, 1.0), "F": (459.67, 5 / 9)}
# Few tests run colder than this many kelvin, and few products are used at this many degrees.
LEAST_LIKELY_KELVIN = 200
# A converted temperature is rounded, so that 40 C and 313.15 K are the same level.
DECIMALS = 9
_WITH_UNIT = re.compile(r"\s*([-+]?(?:\d{1,20}(?:\.\d{0,20})?|\.\d{1,20}))\s*(?:\xb0|deg)?\s*([CFK])\s*", re.IGNORECASE)
_LONGEST_TEXT = 60


def in_kelvin(level: Any) -> Any:
    """A temperature that is written with its unit, in kelvin. Anything else comes back as it is."""
    is_short_text = isinstance(level, str) and len(level) <= _LONGEST_TEXT
    written = _WITH_UNIT.fullmatch(level) if is_short_text else None
    if written is None:
        return level
    offset, size = OFFSET_AND_SIZE[written[2].upper()]
    return round((float(written[1]) + offset) * size, DECIMALS)
