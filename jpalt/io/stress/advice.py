"""What a column that looks like levels of stress could be, and the options for each reading."""

from __future__ import annotations

import math
import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jpalt.io.cells.headers import bracketed_degrees, is_rate, is_swing, temperature_unit, tokens
from jpalt.io.cells.numerals import first_numbers, is_number
from jpalt.io.cells.table import Column, Floats
from jpalt.io.columns.roles import Roles, could_be_times
from jpalt.io.options import listed, only_option, option, options
from jpalt.io.stress.units import is_temperature, level_number, split_level
from jpalt.model.stress import Stress

_LEVEL = re.compile(r"low|mid|medium|high|-?[\d.,]+ ?(\xb0? ?[cfk]|k?v|m?a|k?n|[km]pa|bar|psi|%)", re.IGNORECASE)
_RANKS = {"low": 0, "mid": 1, "medium": 1, "high": 2}
_MOST_LEVELS = 8
_MOST_STEPS = 50
# Rates that differ by the first factor look like ramps if the levels reached differ by less than the second.
_LEAST_SPREAD_OF_RATES = 10
_MOST_SPREAD_REACHED = 3


class Span(NamedTuple):
    """The first and last time at one level."""

    first: float
    last: float


def ask_about_levels(roles: Roles, column: Column, time: Floats, stress: Stress, could_count: bool) -> str:
    """Every reading of a column of levels that nothing explains, but for those that would misread its rows."""
    labels = in_rising_order(column.levels.labels) or column.levels.labels
    parts = [f"The {column.title} looks like stress levels: {listed(labels)}."]
    if could_be_rates(column, time) and not stress.is_stressed:
        parts.append(ask_for_ramp(column))
    elif spans := spans_in_turn(column, time):
        parts.append(ask_for_steps(column, spans, with_law=len(spans) > 2 or bool(stress.levels)))
    else:
        if stress.is_stressed:
            parts.append(f"It varies where the stress given does not. {as_further_stress(roles, column)}")
        else:
            parts.append(ways_to_compare(column))
        parts.append(f"To keep one level, give {only_option(str(column.handle), labels[0])} or the like.")
    if could_count:
        parts.append(f"If it counts the units in each row, give {option('count', column.handle)}.")
    return " ".join([*parts, f"To pool all rows on purpose, give {option('ignore', column.handle)}."])


def untimed(roles: Roles, column: Column, time: Floats) -> str | None:
    """The question in place of advice, if the choice of times decides whether the levels are steps."""
    others = [each for each in roles.suggested(None, "time") if each is not column and could_be_times(each)]
    if any(spans_in_turn(column, each) for each in (time, *map(first_numbers, others[:_MOST_LEVELS]))):
        return f"Is {column.title} a stress in steps, or in arms? Name the times first, as the advice depends on them."
    return None


def ask_for_steps(column: Column, spans: list[Span], with_law: bool) -> str:
    """Arms are not offered for such a test, as they would leave out the time spent in earlier steps."""
    gaps = "; ".join(f"from {a.last:g} to just under {b.first:g}" for a, b in pairwise(spans[:_MOST_LEVELS]))
    text = (
        f"Each level of {column.title} takes over from the one below it, as in a test in steps. Give "
        f"{option('change_time')}, {gaps}"
    )
    if with_law:
        return (
            f"{text}, with {option('law')} and {option('use')}. If a step has no row, add its change time, and every "
            f"step's level with {option('levels')}. If each unit stayed at one level, give "
            f"{option('stress', column.handle)} and no change time."
        )
    return f"{text}. Only if each unit stayed at one level, name the column with {option('arm')}."


def could_be_rates(column: Column, time: Floats) -> bool:
    """Whether the header says so, or the values do: on a ramp, units fail at much the same level at any rate."""
    rates = first_numbers(column)
    if not (rates > 0).all():
        return is_rate(column.name) and not np.isnan(rates).any()
    reached = rates * time[: len(rates)]
    is_wide = rates.max() >= _LEAST_SPREAD_OF_RATES * rates.min() and len(np.unique(rates)) < len(rates)
    return is_rate(column.name) or bool(is_wide and reached.max() < _MOST_SPREAD_REACHED * reached.min())


def ask_for_ramp(column: Column) -> str:
    return (
        f"If {column.title} is the rate at which the stress rose, give {option('ramp', column.handle)}, with "
        f"{option('law')} and the level of use conditions. Only if the rate is itself a constant stress, give "
        f"{option('stress', column.handle)}."
    )


def as_further_stress(roles: Roles, column: Column) -> str:
    """How to fit a column beside the stress that is already in use."""
    others = [each for role, each in roles.used.items() if role.partition(" ")[0] == "stress"]
    laws = {str(each.handle): _likely_name(each) for each in (*others, column)}
    return f"To fit it too, give each stress its law, as in {options(law=laws, use=dict.fromkeys(laws, ...))}."


def ways_to_compare(column: Column) -> str:
    """The options that fit all levels, or two of them as arms."""
    labels = column.levels.labels
    rising = in_rising_order(labels)
    if len(labels) <= 2:
        arms = " or ".join(options(arm=column.handle, use=label) for label in (rising[:1] if rising else labels))
    else:
        arms = options(arm=column.handle, use=rising[0] if rising else ..., accelerated=rising[1] if rising else ...)
    return (
        f"To fit all levels, give {likely_law(column)}, with the level of use conditions. "
        f"To compare two as arms, give {arms}."
    )


def likely_law(column: Column) -> str:
    return options(stress=column.handle, law=_likely_name(column), use=...)


def _likely_name(column: Column) -> str:
    numbers = [level_number(label) for label in column.levels.labels[:_MOST_STEPS]]
    if np.isnan(numbers).any():
        return "free"
    unit = temperature_unit(column.name) or bracketed_degrees(column.name) or split_level(column.levels.labels[-1])[1]
    is_heat = is_temperature(unit) or any(word.startswith("temp") for word in tokens(column.name))
    if is_heat and not is_swing(column.name):
        return "arrhenius"
    return "inverse-power" if min(numbers) > 0 else "log-linear"


def in_rising_order(labels: list[str]) -> list[str] | None:
    """Levels from the mildest to the harshest, if their order can be told. A negative bias is harsher as it falls."""
    ranks = np.array([_RANKS.get(label.casefold(), math.nan) for label in labels])
    if np.isnan(ranks).any():
        ranks = np.array([level_number(label) for label in labels])
    if np.isnan(ranks).any():
        return None
    return [labels[place] for place in np.argsort(-ranks if (ranks <= 0).all() else ranks)]


def looks_like_levels(column: Column) -> bool:
    """A few repeated values such as 85, "85 C" or "high", under a header that says nothing."""
    cells = column.first_cells()
    if not cells or len(set(cells)) > _MOST_LEVELS or not all(map(_is_level, set(cells))):
        return False
    return len(column.levels.keys) <= min(_MOST_LEVELS, len(column.rows) / 2)


def _is_level(cell: str) -> bool:
    return is_number(cell) or bool(_LEVEL.fullmatch(cell))


def spans_in_turn(column: Column, time: Floats) -> list[Span]:
    """The times at each level, if higher levels come later. At constant stress they would come sooner."""
    codes = column.levels.codes[: len(time)]
    present = {column.levels.labels[code]: code for code in np.flatnonzero(np.bincount(codes))}
    if not 1 < len(present) <= _MOST_STEPS or time.min() == time.max():
        return []
    times = [time[codes == present[label]] for label in in_rising_order(list(present)) or []]
    spans = [Span(first=each.min(), last=each.max()) for each in times]
    return spans if all(earlier.last <= later.first for earlier, later in pairwise(spans)) else []
