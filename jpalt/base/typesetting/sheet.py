"""A table in a journal's layout, whatever the file that it goes to."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jpalt.base.typesetting.markup import maths

MOST_DECIMALS = 6


class Figure(NamedTuple):
    """A number as it is printed.

    Attributes:
        decimals: Places after the point; of the mantissa, if `scientific`.
        marks: Refer to notes, as LaTeX mathematics.
        bracketed: For a Monte Carlo error.
        word: A short text that stands among the figures, in place of a number.
    """

    value: float
    decimals: int = 0
    scientific: bool = False
    marks: str = ""
    bracketed: bool = False
    word: str = ""

    @property
    def digits(self) -> str:
        """The number alone, as LaTeX mathematics; nothing if it does not exist."""
        if math.isnan(self.value):
            return ""
        if math.isinf(self.value):
            return r"-\infty" if self.value < 0 else r"\infty"
        if not self.scientific:
            return f"{self.value:z.{self.decimals}f}"
        mantissa, exponent = f"{self.value:.{self.decimals}e}".split("e")
        return rf"{mantissa}{{\times}}10^{{{int(exponent)}}}"

    @property
    def text(self) -> str:
        """The number in any brackets, without its marks."""
        if self.word:
            return self.word
        if not (digits := self.digits):
            return "" if self.bracketed else "\u2013"
        digits = maths(digits) if "\\" in digits else digits
        return f"({digits})" if self.bracketed else digits


class Column(NamedTuple):
    """A figure's name, under that of its method."""

    group: str
    name: str


class Panel(NamedTuple):
    """Rows under one heading: for each, its setting and its figures."""

    heading: str
    settings: list[list[str]]
    figures: list[list[Figure]]


class Sheet(NamedTuple):
    """A whole table. `stub` heads the columns that give a row's setting, and `marks` explains each mark."""

    name: str
    caption: str
    stub: list[str]
    columns: list[Column]
    panels: list[Panel]
    notes: list[str]
    marks: Mapping[str, str]

    def marks_in(self, figures: Iterable[Figure] | None = None) -> list[str]:
        """The notes on the marks that some figures bear; by default, all figures."""
        if figures is None:
            figures = (each for panel in self.panels for line in panel.figures for each in line)
        borne = "".join({each.marks for each in figures})
        return [maths(f"^{mark}") + note for mark, note in self.marks.items() if mark in borne]
