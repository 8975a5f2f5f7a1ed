"""Times that are written as their logarithms, as fatigue lives often are."""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np

from jpalt.base.errors import InputError
from jpalt.io.cells.numerals import numbers_or_gaps
from jpalt.io.cells.table import Column, as_text
from jpalt.io.columns.roles import Roles
from jpalt.io.options import Choices, Question, option

_BASES = {"10": 10.0, "e": math.e, "2": 2.0}
_NO_LOGARITHM = "none"
# "Log", "ln" or "lg", alone or joined to a word, but not as in "logged" or "logbook".
_LOGARITHM = re.compile(r"(?<![a-z])(log(?![gbio])|l[ng](?=time|life|cycl|hour|[a-z]?(?![a-z])))", re.IGNORECASE)


def without_logarithm(header: str) -> str:
    """The header of the times themselves, such as "cycles" for "log10(cycles)"."""
    return re.sub(r"^\W*\d*\s*\((.*)\)$", r"\1", _LOGARITHM.sub("", header))


def ask_for_base(column: Column) -> str:
    return (
        f"Give {option('log_base', '10')} or {option('log_base', 'e')} if so, or {option('log_base', _NO_LOGARITHM)} "
        f"if {column.title} holds the times themselves."
    )


def undo_logarithms(roles: Roles, choices: Choices, mark: str, notes: list[str]) -> bool:
    """Put the times in place of their logarithms, and say whether that was done."""
    clock = roles.clock
    if choices.log_base is None:
        if _LOGARITHM.search(clock.name):
            raise Question(f"Are the times logarithms? {ask_for_base(clock)}", {"log_base": "10"}, untimed="")
        return False
    name = "e" if choices.log_base == math.e else as_text(choices.log_base).lower()
    if name == _NO_LOGARITHM:
        return False
    if name not in _BASES:
        raise InputError(f"{option('log_base', choices.log_base)} must be 10, e, 2 or none.")
    for role in {"time", "lower", "upper"} & set(roles.used):
        column = roles.used[role]
        logarithms = numbers_or_gaps(column, mark)
        with np.errstate(over="ignore"):
            times = _BASES[name] ** logarithms
        column.require(np.isfinite(times) | ~np.isfinite(logarithms), "that is too large for the logarithm of a time")
        # Cells that are no numbers keep their text, and are judged as those of any other column of times.
        roles.used[role] = replace(column, numbers=times, codes=np.where(np.isnan(times), column.codes, 0))
    notes.append(f"The times were logarithms to the base {name}.")
    return True
