"""When each row's stress was raised: from an option, a column of change times, or a column of arms."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from jpalt.base.errors import InputError, as_change_time
from jpalt.io.choices import Choices, counted, listed, only_option, option, options, quoted
from jpalt.io.grid import Column, Floats, Mask, label_key
from jpalt.io.numerals import is_number, numbers_in
from jpalt.io.roles import Roles

_USE_WORDS = frozenset(("use", "normal", "nominal", "unstressed", "use condition", "use conditions", "ambient"))
_ACCELERATED_WORDS = frozenset(("accelerated", "accel", "acc", "stress", "stressed", "elevated"))
_LEVEL = re.compile(r"low|mid|medium|high|-?[\d.,]+ ?(\xb0? ?[cfk]|k?v|m?a|k?n|[km]pa|bar|psi|%)", re.IGNORECASE)
_MOST_LEVELS = 8


def one_change_time(given: Any) -> float | None:
    if given is None:
        return None
    values = as_change_time(given).reshape(-1)
    if values.size != 1:
        raise InputError(
            f"{option('change_time')} has {values.size} values, but several stress steps are not supported. "
            "Give one change, and censor the units still running at the next."
        )
    return float(values[0])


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
            raise InputError(f"{option(name, value)} is not in {column.title}, which holds {listed(labels.values())}.")
    keys = {name: label_key(value) for name, value in given.items()}
    if not keys and len(labels) <= 2:
        keys = _arms_by_word(column)
    if len(keys) == 1 and len(labels) <= 2:
        (known,) = keys.values()
        other = next((key for key in labels if key != known), "")
        keys = {"use": other, "accelerated": other} | keys
    if len(keys) < 2:
        first, last = column.levels.labels[0], column.levels.labels[-1]
        example = options(use=first) if len(labels) <= 2 else options(use=first, accelerated=last)
        raise InputError(
            f"Which value in {column.title} is the use arm, and which the accelerated one? It holds "
            f"{listed(labels.values())}. Say so, as in {example}."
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
            raise InputError(f"{options(**given)} needs the column that holds the arms. Name it with {option('arm')}.")
        return found[0]
    if "change_time" in roles.used:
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
    if "change_time" not in roles.used:
        return changes
    column = roles.used["change_time"]
    written = numbers_in(column, mark, "a change time (inf for a unit that stays at use)")
    column.require(written >= 0, "a change time must be zero or more")
    if arms or given is not None:
        other = f"the arm in {roles.used['arm'].title}" if arms else option("change_time", given)
        rule = f"that disagrees with {other}; leave out one, or give {option('ignore', column.handle)}"
        column.require(np.isclose(written, changes, rtol=1e-9, atol=0), rule)
    return np.array(written[0]) if (written == written[0]).all() else written


def refuse_pooled_stress(roles: Roles, time: Floats, changes: Floats) -> None:
    """Ask about any column that looks like stress levels, unless the arms or the change already explain it."""
    late = time > changes
    for column, role in roles.spare.items():
        if not (role in ("stress", "arm") or (role in (None, "time") and _looks_like_levels(column))):
            continue
        codes, labels = column.levels.codes, column.levels.labels
        if all(side.size == 0 or side.min() == side.max() for side in (codes[late], codes[~late])):
            continue
        pool = f"To pool all rows on purpose, give {option('ignore', column.handle)}."
        start = f"The {column.title} looks like stress levels: {listed(labels)}."
        spans = _spans_in_turn(column, time)
        if spans and len(labels) == 2:
            advice = (
                f"If the stress was raised during the test, give {option('change_time')}, from {spans[0][1]:g} to "
                f"just under {spans[1][0]:g}. If they are two arms, give {options(arm=column.handle, use=spans[0][2])}."
            )
        else:
            advice = (
                f"To compare two as arms, give {options(arm=column.handle, use=labels[0], accelerated=labels[1])}. "
                f"To keep one, give {only_option(str(column.handle), labels[0])}."
            )
            if spans or (changes.ndim == 0 and changes < math.inf and len(labels) > 2):
                advice = f"Several stress steps are not supported: only one change is. {advice}"
        raise InputError(f"{start} {advice} {pool}")


def _looks_like_levels(column: Column) -> bool:
    """A few repeated values such as 85, "85 C" or "high", under a header that says nothing."""
    cells = column.first_cells()
    if not cells or len(set(cells)) > _MOST_LEVELS or not all(map(_is_level, set(cells))):
        return False
    return len(column.levels.keys) <= min(_MOST_LEVELS, len(column.rows) / 2)


def _is_level(cell: str) -> bool:
    return is_number(cell) or bool(_LEVEL.fullmatch(cell))


def _spans_in_turn(column: Column, time: Floats) -> list[tuple[float, float, str]]:
    """The first and last time at each level, if the levels follow one another as steps would."""
    labels, _, codes = column.levels
    if len(labels) > _MOST_LEVELS:
        return []
    spans = sorted((time[codes == code].min(), time[codes == code].max(), label) for code, label in enumerate(labels))
    return spans if all(spans[i][1] < spans[i + 1][0] for i in range(len(spans) - 1)) else []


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
