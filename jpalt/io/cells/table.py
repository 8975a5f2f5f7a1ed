"""A table of cells: the one form into which text files, workbooks and frames are all brought."""

from __future__ import annotations

import math
import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpalt.base.errors import LARGEST_COUNT, InputError
from jpalt.io.options import Question, counted, listed, option, quoted

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.integer[Any]]

# Zero-width characters and the like come along when a table is pasted from a web page.
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\xad"))
# Not all of NFKC, which would turn a superscript power into one more digit.
_PLAIN_FORMS = {
    **_INVISIBLE,
    **dict.fromkeys(map(ord, "\xa0\u2007\u2009\u202f\u3000"), " "),
    **{0xFF01 + offset: chr(0x21 + offset) for offset in range(94)},
}
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?")


def cleaned(text: str) -> str:
    """`text` without padding and invisible characters, and with full-width digits and hard spaces made plain."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_PLAIN_FORMS)
    return text.strip(" \t\r\n\x1a")


def as_text(cell: object) -> str:
    """Any cell as text. A missing value is empty."""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else repr(float(cell)).removesuffix(".0")
    return "" if cell is None else cleaned(str(cell))


def label_key(label: object) -> str:
    """What two spellings of one label share: "Old" and "OLD", or 40, "40.0" and "40,0"."""
    text = " ".join(as_text(label).casefold().split())
    return as_text(float(text.replace(",", "."))) if _PLAIN_NUMBER.fullmatch(text) else text


class Levels(NamedTuple):
    """The distinct values of a column, and which one each row holds."""

    labels: list[str]
    keys: list[str]
    codes: Indices

    def rows_with(self, keys: Iterable[str]) -> Mask:
        wanted = set(keys)
        return np.array([key in wanted for key in self.keys])[self.codes]


@dataclass(frozen=True, eq=False)
class Column:
    """Cells that are already numbers, beside cells that are still text.

    Each distinct text is held once, so the work of interpreting it does not grow with the rows.

    Args:
        name: The header; empty if there is none.
        position: Counted from 1.
        rows: The row number of each cell, for messages.
        numbers: NaN where the cell is text or empty.
        texts: The distinct texts. The first is always the empty one.
        codes: Each cell's place in `texts`.
        mark: The decimal mark that was seen in the cells that are now `numbers`.
        along_row: Set if the cells lie along this row of the file; `rows` then holds their column numbers.
        name_is_shared: Whether another column has the same header.
    """

    name: str
    position: int
    rows: Indices
    numbers: Floats
    texts: list[str]
    codes: Indices
    mark: str | None = None
    along_row: int | None = None
    name_is_shared: bool = False

    @property
    def title(self) -> str:
        return f"column {quoted(self.name)}" if self.name else f"column {self.position}"

    @property
    def handle(self) -> str | int:
        """What an option calls this column."""
        is_usable = self.name.isprintable() and len(self.name) <= 60 and not self.name_is_shared
        return self.name if self.name and is_usable else self.position

    @property
    def blank(self) -> Mask:
        return (self.codes == 0) & np.isnan(self.numbers)

    def place(self, index: int) -> str:
        if self.along_row:
            return f"Row {self.along_row}, column {self.rows[index]}"
        return f"Row {self.rows[index]}, {self.title}"

    def cell(self, index: int) -> str:
        return self.texts[self.codes[index]] or as_text(self.numbers[index])

    def first_cells(self, most: int = 1000) -> list[str]:
        """The first cells that are not empty, to judge what kind of column this is."""
        return [self.cell(int(index)) for index in np.flatnonzero(~self.blank)[:most]]

    def require(self, holds: Mask, rule: str, meanwhile: Mapping[str, Any] | None = None) -> None:
        """Refuse the first cell for which `holds` is false, by its row and column. See `Question` for `meanwhile`."""
        if not holds.all():
            index = int(np.argmin(holds))
            cell = self.cell(index)
            others = holds.size - np.count_nonzero(holds) - 1
            more = f" ({others:,} more like it)" if others else ""
            shown = quoted(cell) if cell else "empty"
            text = f"{self.place(index)}, is {shown}{more}, but {rule}."
            raise Question(text, meanwhile) if meanwhile else InputError(text)

    def take(self, keep: Mask | Indices, rows: Indices) -> Column:
        codes = self.codes[keep]
        used = np.bincount(codes, minlength=len(self.texts)) > 0
        used[0] = True
        texts = [text for text, kept in zip(self.texts, used, strict=True) if kept]
        renumbered = (np.cumsum(used, dtype=np.int32) - 1)[codes]
        return replace(self, rows=rows, numbers=self.numbers[keep], texts=texts, codes=renumbered)

    @cached_property
    def levels(self) -> Levels:
        typed = ~np.isnan(self.numbers)
        values = np.unique(self.numbers[typed])
        codes = np.array(self.codes, np.int32)
        codes[typed] = len(self.texts) + np.searchsorted(values, self.numbers[typed])
        spellings = [*self.texts, *map(as_text, values.tolist())]
        places: dict[str, int] = {}
        labels: list[str] = []
        merged = np.zeros(len(spellings), np.int32)
        for code in np.flatnonzero(np.bincount(codes)).tolist():
            key = label_key(spellings[code])
            if key not in places:
                places[key] = len(labels)
                labels.append(spellings[code])
            merged[code] = places[key]
        return Levels(labels, list(places), merged[codes])


class ColumnBuilder:
    """Collects cells, a block at a time: text alone, or if `typed`, values of any type."""

    def __init__(self, typed: bool) -> None:
        self._typed = typed
        self._places = {"": 0}
        self._codes = array("i")
        self._numbers = array("d")

    def add(self, cells: Iterable[Any]) -> None:
        places = self._places
        if not self._typed:
            self._codes.extend([places.setdefault(cleaned(cell), len(places)) for cell in cells])
            return
        for cell in cells:
            typed = isinstance(cell, float) or (type(cell) is int and abs(cell) <= LARGEST_COUNT)
            self._numbers.append(cell if typed else math.nan)
            self._codes.append(0 if typed else places.setdefault(as_text(cell), len(places)))

    def column(self, name: str, position: int, rows: Indices) -> Column:
        values = np.array(self._numbers) if self._numbers else np.broadcast_to(np.nan, len(rows))
        return Column(name, position, rows, values, list(self._places), np.array(self._codes, np.int32))


class Grid(NamedTuple):
    """Columns of equal length, with what the user should know about how they were found."""

    columns: list[Column]
    notes: list[str]
    delimiter: str | None = None
    from_frame: bool = False
    titles: tuple[str, ...] = ()

    def take(self, keep: Mask) -> Grid:
        if keep.all():
            return self
        rows = self.columns[0].rows[keep]
        return self._replace(columns=[column.take(keep, rows) for column in self.columns])

    def without_blanks(self) -> Grid:
        """Without the rows that are wholly empty, and the empty columns that have no name."""
        columns = [column for column in self.columns if column.name or not column.blank.all()]
        uses = Counter(column.name for column in columns)
        columns = [replace(each, name_is_shared=True) if uses[each.name] > 1 else each for each in columns]
        filled = np.zeros(len(columns[0].rows) if columns else 0, bool)
        for column in columns:
            filled |= ~column.blank
        if not filled.any():
            raise InputError("There are no rows of data. Give one row for each time, under a header such as 'time'.")
        if len(columns) == 1 and self.from_frame:
            columns[0].require(filled, "every row needs a time; fill it in or drop the row")
        last = len(filled) - int(np.argmax(filled[::-1]))
        if gaps := last - int(np.count_nonzero(filled)):
            self.notes.append(f"Skipped {counted(gaps, 'empty row')}.")
        return self._replace(columns=columns).take(filled)

    def find(self, wanted: str | int, name: str) -> Column:
        """The column with this header, or at this position, which the option `name` asked for."""
        found = [column for column in self.columns if column.name == wanted]
        found = found or [column for column in self.columns if column.name and is_called(column.name, wanted, True)]
        found = found or [column for column in self.columns if column.name and is_called(column.name, wanted)]
        found = found or [column for column in self.columns if str(column.position) == str(wanted)]
        if len(found) == 1:
            return found[0]
        problem = "matches several columns" if found else "matches no column"
        names = listed((str(column.handle) for column in self.columns), most=20)
        raise InputError(f"{option(name, wanted)} {problem}. Give a position, counted from 1, or one of {names}.")


def is_called(header: str, wanted: object, exactly: bool = False) -> bool:
    """Whether `wanted` names this header, in any letter case and with or without its unit."""
    bare = header if exactly else re.sub(r"\s*[(\[].*", "", header)
    return label_key(wanted) in (label_key(header), label_key(bare))
