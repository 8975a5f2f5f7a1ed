"""Numbers as people write them: decimal points or commas, and thousands set apart."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from jpalt.base.errors import COUNT_RULE, LARGEST_COUNT, TIME_RULE
from jpalt.io.cells.table import Column, Floats, Grid
from jpalt.io.options import Question, option, quoted

MARKS = (".", ",")
UNCALCULATED = "the formula has no saved result; open the workbook in a spreadsheet program and save it"
_SPELLINGS = str.maketrans({"\u2212": "-", "\u2019": "'"})
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{4}}[-/.]\d\d?[-/.]\d|\d\d?[-/]\d\d?[-/]\d\d|\d\d?\.\d\d?\.\d\d|\d\d?[-. ]+{_MONTH}\b|{_MONTH}[-. ]+\d", re.I
)
_CLOCK = re.compile(r"\d+:\d\d|-?\d+ days?,? ")
# Fewer rows than this fall into order by chance too often for the order to prove anything.
_LEAST_ORDERED_ROWS = 6


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|[1-9]\d?(?:{re.escape(other)}\d\d)+{re.escape(other)}\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def parse(text: str, mark: str) -> float:
    """The number that `text` spells with this decimal mark, or NaN."""
    if not text.isascii():
        text = text.translate(_SPELLINGS)
    elif text.replace(mark, "", 1).isdigit():  # The usual case, without the cost of the pattern.
        return float(text.replace(",", "."))
    if _NUMBER[mark].fullmatch(text):
        return float(text.translate(_TO_PLAIN[mark]))
    return math.inf if text.lower() in ("inf", "+inf", "infinity", "\u221e") else math.nan


def is_number(text: str) -> bool:
    return any(not math.isnan(parse(text, mark)) for mark in MARKS)


def is_date(text: str) -> bool:
    return bool(_DATE.match(text) or _CLOCK.match(text))


def proven_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark of the first text that is a number with only one of them, such as 0,5 or 1,234.5."""
    for text in texts:
        if "." in text or "," in text:
            fits = [mark for mark in MARKS if not math.isnan(parse(text, mark))]
            if len(fits) == 1:
                return fits[0]
    return None


def decimal_mark(grid: Grid, times: Column, others: Sequence[Column], given: str | None) -> str:
    """The file's decimal mark. Where 1,419 could be either number and nothing settles it, ask."""
    if given:
        return given
    for column in (times, *others):
        if mark := column.mark or proven_mark(column.texts):
            return mark
    for column in (times, *others):
        if doubtful := next((text for text in column.texts if ("." in text or "," in text) and is_number(text)), None):
            return _settle(grid, column, doubtful, ordered=column is times)
    return "."


def _settle(grid: Grid, column: Column, doubtful: str, ordered: bool) -> str:
    seen, other = MARKS if "." in doubtful else MARKS[::-1]
    if seen == "." and grid.delimiter in (",", None):
        return seen
    as_fraction = numbers_or_gaps(column, seen)
    as_thousands = numbers_or_gaps(column, other)
    # 943 beside 1,419 suggests thousands, even if a harsher level with shorter lives comes last and so fakes an order.
    marked = np.array([seen in text for text in column.texts])[column.codes]
    has_hundreds = bool((as_fraction[~marked] >= 100).any())
    is_apart = has_hundreds and as_fraction[marked].max() < 100
    if ordered and len(as_fraction) >= _LEAST_ORDERED_ROWS:
        fractions_rise = bool((np.diff(as_fraction) >= 0).all())
        thousands_rise = bool((np.diff(as_thousands) >= 0).all())
        if fractions_rise != thousands_rise and not (fractions_rise and is_apart):
            mark, kind = (seen, "decimals") if fractions_rise else (other, "thousands")
            grid.notes.append(f"In {quoted(doubtful)} the {seen!r} marks {kind}: only then are the times in order.")
            return mark
    # Semicolons go with decimal commas.
    usual = "," if grid.delimiter == ";" else "."
    if seen == usual and ordered and not has_hundreds:
        return seen
    place = column.place(int(np.argmax(column.codes == column.texts.index(doubtful))))
    raise Question(
        f"{place}, is {quoted(doubtful)}, which may be {parse(doubtful, other):g} or "
        f"{parse(doubtful, seen):g}, and nothing in the file settles which. "
        f"Give {option('decimal', other)} for the first, or {option('decimal', seen)} for the second.",
        {"decimal": other},
    )


def numbers_or_gaps(column: Column, mark: str) -> Floats:
    """The column as numbers, with NaN for each cell that is none."""
    if len(column.texts) == 1:
        return column.numbers
    parsed = np.fromiter((parse(text, mark) for text in column.texts), float, len(column.texts))
    return np.where(column.codes == 0, column.numbers, parsed[column.codes])


def first_numbers(column: Column, most: int = 1000) -> Floats:
    """The first rows as numbers, and NaN where they are not, to judge what kind of column this is."""
    texts = [column.texts[code] for code in column.codes[:most]]
    mark = column.mark or proven_mark(texts) or "."
    return np.where(column.codes[:most] == 0, column.numbers[:most], [parse(text, mark) for text in texts])


def numbers_in(column: Column, mark: str, kind: str) -> Floats:
    """The column as numbers. `kind` says what each cell should be, such as "a time"."""
    values = numbers_or_gaps(column, mark)
    good = ~np.isnan(values)
    if not good.all():
        column.require(good, _rule_broken(column.cell(int(np.argmin(good))), column, mark, kind))
    return values


def _rule_broken(text: str, column: Column, mark: str, kind: str) -> str:
    if not text:
        return f"every row needs {kind}; fill it in or delete the row"
    if text.startswith("="):
        return UNCALCULATED
    if is_date(text):
        return "dates and clock times are not supported; give each duration as a plain number, such as hours on test"
    if is_number(text):
        return f"the decimal mark is taken to be {mark!r}; use one mark throughout, or give {option('decimal')}"
    if text.casefold() == column.name.casefold():
        return "the header may appear only once; delete the repeat"
    if is_number(text.strip(">+* ")):
        return f"{kind} must be a plain number; mark survivors in a status column"
    if re.fullmatch(r"<=?\s*[\d.,]+|[(\[]?[\d.,]+\s*(-|\u2013|to|;|, )\s*[\d.,]+[)\]]?", text):
        return "a cell holds one number; put the ends of an interval in two columns, headed 'lower' and 'upper'"
    return f"{kind} must be a plain number; correct the cell, or delete the row if it is a note or a total"


def times_in(column: Column, mark: str) -> Floats:
    values = numbers_in(column, mark, "a time")
    column.require((values >= 0) & (values < math.inf), TIME_RULE)
    return values


def counts_in(column: Column, mark: str) -> Floats:
    values = numbers_in(column, mark, "a count")
    column.require((values >= 0) & (values == np.floor(values)), COUNT_RULE)
    column.require(values <= LARGEST_COUNT, "a count can be at most 2^53")
    return values
