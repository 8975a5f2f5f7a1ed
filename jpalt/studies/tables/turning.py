"""A table with too many methods to stand side by side, turned so that they stand one above another.

Splitting such a table by its columns would put the methods that a reader compares on different pages.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from jpalt.base.typesetting.sheet import Column, Figure, Panel, Sheet

_DASH = Figure(math.nan)
_BLANK = Figure(math.nan, bracketed=True)


class Line(NamedTuple):
    """One line of the table with the methods across.

    Attributes:
        target: Its heading, with the true value if all settings share that.
        setting: All else that tells it from the other lines, in words.
        truth: The true value, if no heading shows it.
    """

    target: str
    setting: str
    truth: Figure | None
    figures: list[Figure]


def turned(sheet: Sheet, columns: list[Column], lines: list[Line], stub: str, truth: str) -> Sheet:
    """A panel for each setting, a line for each method, and the targets across.

    Args:
        columns: Those of each line's figures, under their methods.
        stub: The heading of the column of methods.
        truth: That of a column of true values.
    """
    # A heading can be there twice under one method, as that of the errors is.
    places: dict[str, dict[tuple[str, int], int]] = {}
    for place, (method, name) in enumerate(columns):
        own = places.setdefault(method, {})
        own[name, sum(earlier == name for earlier, _ in own)] = place
    names = list(dict.fromkeys(key for own in places.values() for key in own))
    shows_truth = {line.target: line.truth is not None for line in lines}
    by_setting: dict[str, dict[str, Line]] = {}
    for line in lines:
        by_setting.setdefault(line.setting, {})[line.target] = line

    def figures(method: str, line: Line | None, target: str, is_first: bool) -> list[Figure]:
        own = places[method]
        found = [line.figures[own[key]] if line and key in own else _DASH for key in names]
        if shows_truth[target]:
            found.insert(0, line.truth if line and line.truth and is_first else _BLANK)
        return found

    panels = [
        Panel(
            heading=setting,
            settings=[[method] for method in places],
            figures=[
                [each for target in shows_truth for each in figures(method, own.get(target), target, number == 0)]
                for number, method in enumerate(places)
            ],
        )
        for setting, own in by_setting.items()
    ]
    headings = [name for name, _ in names]
    across = [
        Column(target, name)
        for target, shown in shows_truth.items()
        for name in ([truth, *headings] if shown else headings)
    ]
    return sheet._replace(stub=[stub], columns=across, panels=panels)
