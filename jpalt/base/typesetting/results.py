"""The table of any result as a sheet, so that it is set as a study's tables are."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jpalt.base.errors import InputError, as_whole, require_type, unknown
from jpalt.base.terminal import on_one_line
from jpalt.base.typesetting.latex import typeset, width_of
from jpalt.base.typesetting.markup import maths, read_label
from jpalt.base.typesetting.rounding import rounded
from jpalt.base.typesetting.sheet import Column, Figure, Panel, Sheet

# A title, columns by name, and notes.
Content: TypeAlias = tuple[str, Mapping[str, Any], Sequence[str]]
_MOST_DIGITS = 15
_LONGEST_NAME = 60
# Text that is wider than this many digits must be able to wrap, which it can only at the left.
_WIDEST_WORD = 16.0
# These are read by their differences, so they have a number of decimals whatever their size.
_DECIMALS = {"log_likelihood": 2, "aic": 2, "aicc": 2, "bic": 2, "hqic": 2, "delta_aic": 2, "weight": 3}
# A figure in brackets that does not exist prints as nothing.
_BLANK = Figure(math.nan, bracketed=True)
_P = maths("p")
# A heading wraps at any space but a no-break one.
_P_VALUES = {"p_value": f"{_P}-value", "exact_p_value": f"exact\xa0{_P}", "classical_p_value": f"limiting\xa0{_P}"}
_HEADINGS = {
    **_P_VALUES,
    **{f"{test}_{name}": heading for test in ("ks", "cvm", "ad") for name, heading in _P_VALUES.items()},
    "ks_distance": maths("D"),
    "cvm_distance": maths("W^2"),
    "ad_distance": maths("A^2"),
    "stderr": "std.\xa0error",
    "log_likelihood": maths(r"\log L"),
    "parameters": maths("k"),
    "aic": "AIC",
    "aicc": "AICc",
    "bic": "BIC",
    "hqic": "HQIC",
    "r_hat": maths(r"\hat R"),
}


def latex_of(
    tables: Sequence[Content], digits: int, labels: Mapping[str, str] | None, caption: str | None, name: str | None
) -> str:
    """What `Tabular.to_latex` returns."""
    if as_whole("digits", digits) > _MOST_DIGITS:
        raise InputError(f"digits is {digits}, but a figure has at most {_MOST_DIGITS}.")
    printed = _checked_labels({} if labels is None else labels, tables)
    if name is None:
        name = "-".join(re.findall("[a-z0-9]+", tables[0][0].lower()))[:_LONGEST_NAME]
    elif not isinstance(name, str) or not re.fullmatch(r"[A-Za-z0-9][-A-Za-z0-9_:.]*", name):
        raise InputError(f"name is {name!r}, but LaTeX needs letters, digits and hyphens for it, as in 'solar-fit'.")
    sheets = [
        _sheet(table, name if number == 1 else f"{name}-{number}", digits, printed)
        for number, table in enumerate(tables, 1)
    ]
    if caption is not None:
        sheets[0] = sheets[0]._replace(caption=read_label(caption))
    return typeset(sheets)


def _checked_labels(labels: Mapping[str, str], tables: Sequence[Content]) -> dict[str, str]:
    require_type("labels", labels, Mapping, r"{'scale': r'$\lambda$'}")
    if not labels:
        return {}
    texts = (each for _, columns, _ in tables for name, column in columns.items() for each in (name, *column))
    known = dict.fromkeys(str(each) for each in texts if isinstance(each, str) and each)
    for text in labels:
        if text not in known:
            raise unknown("name in labels", text, known)
    return {text: read_label(label) for text, label in labels.items()}


def _sheet(table: Content, name: str, digits: int, labels: Mapping[str, str]) -> Sheet:
    title, given, notes = table
    # A table without rows is set with one of dashes.
    cells = {
        heading: [_figure(value, heading, digits, labels) for value in column] or [Figure(math.nan)]
        for heading, column in given.items()
    }
    stub = _stub(cells)
    figures = {heading: column for heading, column in cells.items() if heading not in stub}
    length = max(map(len, cells.values()), default=1)
    # The layout needs a column of figures, even if it is blank.
    figures = figures or {"": [_BLANK] * length}

    def headed(heading: str) -> str:
        return labels.get(heading) or _HEADINGS.get(heading) or on_one_line(heading).replace("_", " ")

    panel = Panel(
        heading="",
        settings=[[cells[heading][row].text for heading in stub] for row in range(length)],
        figures=[[column[row] for column in figures.values()] for row in range(length)],
    )
    return Sheet(
        name=name,
        caption=on_one_line(title),
        stub=[headed(heading) for heading in stub],
        columns=[Column("", headed(heading)) for heading in figures],
        panels=[panel],
        notes=[on_one_line(note) for note in notes],
        marks={},
    )


def _figure(value: object, heading: str, digits: int, labels: Mapping[str, str]) -> Figure:
    """Each number has its own decimals, since one column holds quantities of any size."""
    if value is None:
        return Figure(math.nan)
    if isinstance(value, bool | np.bool_):
        return Figure(math.nan, word="yes" if value else "no")
    if not isinstance(value, numbers.Real):
        word = labels.get(str(value)) or on_one_line(str(value))
        return Figure(math.nan, word=word) if word else _BLANK
    number = float(value)
    if isinstance(value, numbers.Integral) or (number == 0 and heading not in _DECIMALS):
        return Figure(number)
    if heading in _DECIMALS:
        return Figure(number, _DECIMALS[heading])
    alone = np.array([number])
    return rounded(alone, alone, digits)[0]


def _stub(cells: Mapping[str, list[Figure]]) -> list[str]:
    """The columns at the left, which name a row: the texts that come before any fraction, and all long texts."""
    stub: list[str] = []
    leading = []
    for heading, column in cells.items():
        if any(each.decimals for each in column):
            break
        leading.append(heading)
        if any(each.word for each in column):
            stub = list(leading)
    is_wide = {heading: any(width_of(each.word) > _WIDEST_WORD for each in column) for heading, column in cells.items()}
    return [heading for heading in cells if heading in stub or is_wide[heading]]
