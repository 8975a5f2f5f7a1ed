"""The arms of a test whose levels have no values: which rows ran at use conditions, and which were accelerated."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.io.cells.table import Column, Mask, label_key
from jpalt.io.columns.roles import Roles, names_of
from jpalt.io.options import Choices, Question, counted, listed, option, options, quoted
from jpalt.io.stress.advice import likely_law, ways_to_compare

_USE_WORDS = frozenset(("use", "normal", "nominal", "unstressed", "use condition", "use conditions", "ambient"))
_ACCELERATED_WORDS = frozenset(("accelerated", "accel", "acc", "stress", "stressed", "elevated"))
# A column without a telling header is searched for those words only if it has fewer different texts than this.
_FEW_TEXTS = 10


class Arms(NamedTuple):
    """The label of each arm. It is empty for an arm that has no rows."""

    use: str
    accelerated: str

    def describe(self) -> str:
        return "; ".join(f"{quoted(label)} = {name}" for name, label in self._asdict().items() if label)


def find_arms(roles: Roles, choices: Choices) -> Arms | None:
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
            beyond = f" To reach a level that was not tested, add {likely_law(column)}." if name == "use" else ""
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
            f"{listed(labels.values())}. {ways_to_compare(column)}"
        )
    if keys["use"] == keys["accelerated"]:
        raise InputError(f"{options(**given)} name the same arm. Give two different values.")
    return Arms(use=labels.get(keys["use"], ""), accelerated=labels.get(keys["accelerated"], ""))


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
        has_few_texts = 2 < len(column.texts) < _FEW_TEXTS
        if role in (None, "stress") and has_few_texts and len(_arms_by_word(column)) == 2:
            return column
    return None


def rows_in_arms(column: Column, arms: Arms) -> tuple[Mask, list[str]]:
    """The rows of the two arms, and a note on any others."""
    keys = [label_key(label) for label in arms]
    keep = column.levels.rows_with(keys)
    others = [label for label in column.levels.labels if label_key(label) not in keys]
    left_out = counted(keep.size - np.count_nonzero(keep), "row")
    return keep, [f"Left out {left_out} in neither arm: {listed(others)}."] if others else []
