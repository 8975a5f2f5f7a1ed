"""The two-level test: when each row's stress was raised. And what to advise about a column that looks like levels."""

from __future__ import annotations

import math
import re
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.io.cells.headers import temperature_unit, tokens
from jpalt.io.cells.numerals import first_numbers, is_number, numbers_in
from jpalt.io.cells.table import Column, Floats, Mask, label_key
from jpalt.io.columns.roles import Roles, could_be_times, names_of
from jpalt.io.options import Choices, Question, counted, listed, only_option, option, options, quoted
from jpalt.io.stress.units import is_temperature, level_number, split_level
from jpalt.model.stress import Stress

_USE_WORDS = frozenset(("use", "normal", "nominal", "unstressed", "use condition", "use conditions", "ambient"))
_ACCELERATED_WORDS = frozenset(("accelerated", "accel", "acc", "stress", "stressed", "elevated"))
_LEVEL = re.compile(r"low|mid|medium|high|-?[\d.,]+ ?(\xb0? ?[cfk]|k?v|m?a|k?n|[km]pa|bar|psi|%)", re.IGNORECASE)
_RANKS = {"low": 0, "mid": 1, "medium": 1, "high": 2}
_MOST_LEVELS, _MOST_STEPS = 8, 50


class Span(NamedTuple):
    """The first and last time at one level."""

    first: float
    last: float


def find_arms(roles: Roles, choices: Choices) -> tuple[str, str] | None:
    """The labels of the use arm and the accelerated arm, if the test has arms."""
    given = {name: getattr(choices, name) for name in ("use", "accelerated") if getattr(choices, name) is not None}
    if "arm" not in roles.used and (column := _arm_column(roles, given)):
        roles.assign("arm", column)
    if "arm" not in roles.used:
        return None
    column = roles.used["arm"]
    column.require(~column.blank, "every row needs an arm; fill it in or delete the row")
    labels = dict(zip(column.levels.keys, column.levels.labels, strict=True))
    for name, value in given.items():
        if label_key(value) not in labels:
            beyond = f" To reach a level that was not tested, add {_likely_law(column)}." * (name == "use")
            raise InputError(
                f"{option(name, value)} is not in {column.title}, which holds {listed(labels.values())}.{beyond}"
            )
    keys = {name: label_key(value) for name, value in given.items()}
    if not keys and len(labels) <= 2:
        keys = _arms_by_word(column)
    if len(keys) == 1 and len(labels) <= 2:
        (known,) = keys.values()
        other = next((key for key in labels if key != known), "")
        keys = {"use": other, "accelerated": other} | keys
    if len(keys) < 2:
        raise Question(
            f"Which value in {column.title} is the use arm, and which the accelerated one? It holds "
            f"{listed(labels.values())}. {_ways_to_compare(column)}"
        )
    if keys["use"] == keys["accelerated"]:
        raise InputError(f"{options(**given)} name the same arm. Give two different values.")
    return labels.get(keys["use"], ""), labels.get(keys["accelerated"], "")


def _arms_by_word(column: Column) -> dict[str, str]:
    vocabulary = (("use", _USE_WORDS), ("accelerated", _ACCELERATED_WORDS))
    return {name: key for name, words in vocabulary for key in column.levels.keys if key in words}


def _arm_column(roles: Roles, given: dict[str, Any]) -> Column | None:
    if given:
        wanted = {label_key(value) for value in given.values()}
        found = roles.suggested("arm", "stress")
        if len(found) != 1:
            found = [column for column in roles.spare if wanted <= set(column.levels.keys)]
        if len(found) != 1:
            which = f": one of {names_of(found)}" if found else ""
            raise InputError(f"{options(**given)} needs the column of arms. Name it with {option('arm')}{which}.")
        return found[0]
    if roles.suggested("change_time"):
        return None
    for column, role in roles.spare.items():
        if role == "arm" and len(column.levels.keys) > 1:
            return column
        if (
            role in (None, "stress")
            and len(column.texts) < 10
            and len(column.texts) > 2
            and len(_arms_by_word(column)) == 2
        ):
            return column
    return None


def change_times(roles: Roles, arms: tuple[str, str] | None, given: float | None, mark: str) -> Floats:
    """Each row's change time, or one for all rows."""
    changes = np.array(math.inf if given is None else given)
    if arms:
        column = roles.used["arm"]
        if given is not None:
            raise InputError(
                f"{option('change_time', given)} is for a step-stress test, but {column.title} gives two arms at "
                f"constant stress. Leave out one of them; to pool the arms, give {option('ignore', column.handle)}."
            )
        changes = np.where(column.levels.rows_with([label_key(arms[0])]), math.inf, 0.0)
    if not roles.suggested("change_time"):
        return changes
    roles.assign("change_time", column := roles.suggested("change_time")[0])
    written = numbers_in(column, mark, "a change time (inf for a unit that stays at use)")
    column.require(written >= 0, "a change time must be zero or more")
    if arms or given is not None:
        other = f"the arm in {roles.used['arm'].title}" if arms else option("change_time", given)
        rule = f"that disagrees with {other}; leave out one, or give {option('ignore', column.handle)}"
        column.require(np.isclose(written, changes, rtol=1e-9, atol=0), rule)
    return np.array(written[0]) if (written == written[0]).all() else written


def ask_about_levels(column: Column, time: Floats, stress: Stress, could_count: bool) -> str:
    """Every reading of a column of levels that nothing explains, but for those that would misread its rows."""
    labels = in_rising_order(column.levels.labels) or column.levels.labels
    parts = [f"The {column.title} looks like stress levels: {listed(labels)}."]
    if spans := spans_in_turn(column, time):
        parts.append(ask_for_steps(column, spans, with_law=len(spans) > 2 or bool(stress.levels)))
    else:
        if stress.is_stressed:
            parts.append("It varies where the stress given does not, and a model takes only one stress.")
        else:
            parts.append(_ways_to_compare(column))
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


def _ways_to_compare(column: Column) -> str:
    labels, rising = column.levels.labels, in_rising_order(column.levels.labels)
    if len(labels) <= 2:
        arms = " or ".join(options(arm=column.handle, use=label) for label in (rising[:1] if rising else labels))
    else:
        arms = options(arm=column.handle, use=rising[0] if rising else ..., accelerated=rising[1] if rising else ...)
    text = f"To compare two as arms, give {arms}."
    if any(math.isnan(level_number(label)) for label in labels):
        return text
    return f"To fit all levels, give {_likely_law(column)}, with the level of use conditions. {text}"


def _likely_law(column: Column) -> str:
    unit = temperature_unit(column.name) or split_level(column.levels.labels[-1])[1]
    is_heat = is_temperature(unit) or any(word.startswith("temp") for word in tokens(column.name))
    return options(stress=column.handle, law="arrhenius" if is_heat else "inverse-power", use=...)


def in_rising_order(labels: list[str]) -> list[str] | None:
    """Levels from the lowest stress up, if their order can be told."""
    ranks = [_RANKS.get(label.casefold(), math.nan) for label in labels]
    ranks = ranks if not np.isnan(ranks).any() else [level_number(label) for label in labels]
    return None if np.isnan(ranks).any() else [labels[place] for place in np.argsort(ranks)]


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
    labels, _, codes = column.levels
    codes = codes[: len(time)]
    labels, places = [labels[code] for code in np.flatnonzero(np.bincount(codes))], labels
    rising = in_rising_order(labels) if 1 < len(labels) <= _MOST_STEPS and time.min() < time.max() else None
    spans = [Span(times.min(), times.max()) for times in (time[codes == places.index(each)] for each in rising or [])]
    return spans if all(a.last <= b.first for a, b in pairwise(spans)) else []


def rows_in_arms(column: Column, arms: tuple[str, str]) -> tuple[Mask, list[str]]:
    """The rows of the two arms, and a note on any others."""
    keys = [label_key(label) for label in arms]
    keep = column.levels.rows_with(keys)
    others = [label for label in column.levels.labels if label_key(label) not in keys]
    left_out = counted(keep.size - np.count_nonzero(keep), "row")
    return keep, [f"Left out {left_out} in neither arm: {listed(others)}."] if others else []


def describe_arms(arms: tuple[str, str]) -> str:
    return "; ".join(
        f"{quoted(label)} = {name}" for label, name in zip(arms, ("use", "accelerated"), strict=True) if label
    )
