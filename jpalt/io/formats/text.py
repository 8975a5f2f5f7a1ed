"""Delimited text: its encoding, its delimiter and its cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from jpalt.base.errors import InputError
from jpalt.io import limits
from jpalt.io.cells.headers import HEAD_ROWS, role_of
from jpalt.io.cells.numerals import is_number
from jpalt.io.cells.table import Grid, cleaned
from jpalt.io.formats.records import grid_from
from jpalt.io.options import Choices, option

# Below this size the standard library has finished before Arrow would have been imported.
ARROW_BYTES = 2**20
ARROW_LINES = 1000
# No text holds a unit separator, so as a delimiter it leaves each line whole.
ONE_COLUMN = "\x1f"
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "none": ONE_COLUMN}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(content: bytes, choices: Choices) -> Grid:
    content, notes = _as_utf8(content, choices.encoding)
    lines = max(content.count(b"\n"), content.count(b"\r"))
    limits.check_shape(lines - limits.SPARE_ROWS)
    delimiter = _given_delimiter(choices.delimiter)
    # Excel's own way to declare the delimiter. Its line is emptied, not removed, to keep the row numbers.
    if declared := re.match(rb'"?sep=([ -~\t])"?(?=[\r\n])', content, re.IGNORECASE):
        content, delimiter = content[declared.end() :], delimiter or declared[1].decode()
    delimiter = delimiter or _find_delimiter(content, choices)
    if _has_row_names(content, delimiter):
        content = b"row" + delimiter.encode() + content
        notes.append("The header is one name short, so the first column is taken to name the rows.")
    limits.check_cells(content.count(delimiter.encode()))
    grid = None
    if len(content) >= ARROW_BYTES and lines >= ARROW_LINES:
        from jpalt.io.formats.arrow import read_regular

        grid = read_regular(content, _records(content, delimiter), lines, delimiter, choices)
    grid = grid or grid_from(_records(content, delimiter), choices, delimiter)
    return grid._replace(notes=notes + grid.notes)


def _as_utf8(content: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    notes = []
    encoding = encoding or _marked_encoding(content)
    if encoding or not content.isascii():
        try:
            text = content.decode(encoding or "utf-8")
        except (LookupError, TypeError):
            raise InputError(f"{option('encoding', encoding)} is unknown. Try utf-8, utf-16 or cp1252.") from None
        except UnicodeError as error:
            if encoding:
                raise InputError(f"The text is not {encoding} ({error}). Give its {option('encoding')}.") from None
            # Code pages agree on digits and punctuation, so a wrong one can garble only names and labels.
            text = "".join(map(_western, re.split(rb"([\x81\x8d\x8f\x90\x9d])", content)))
            notes.append(f"Not UTF-8, so read as Windows-1252. If names look wrong, give {option('encoding')}.")
        content = text.lstrip("\ufeff").encode(errors="replace")
    if b"\0" in content:
        raise InputError(
            f"This is not a text file or an xlsx workbook. Save it as CSV, or give its {option('encoding')}."
        )
    return content, notes


def _western(piece: bytes) -> str:
    """Windows-1252, with the five bytes that it leaves undefined kept apart from one another."""
    return piece.decode("cp1252", errors="ignore") or piece.decode("latin-1")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit.
    even = content[0:2000:2]
    odd = content[1:2000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 > 10 * low.count(0):
            return encoding
    return None


def _given_delimiter(given: str | None) -> str | None:
    if given is None:
        return None
    delimiter = _DELIMITERS.get(str(given).lower(), str(given))
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise InputError(f"{option('delimiter', given)} must be one ASCII character, or tab, space or none.")
    return delimiter


def _lines(content: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")


def _records(content: bytes, delimiter: str) -> Iterator[list[str]]:
    reader = csv.reader(_lines(content), delimiter=delimiter, skipinitialspace=True)
    line = 0
    try:
        for record in reader:
            # A quote left open swallows the rows after it, which must not vanish into a comment.
            if reader.line_num > line + 1 and any(_swallows_rows(cell, len(record), delimiter) for cell in record):
                raise csv.Error("a quoted cell runs on over other rows")
            line = reader.line_num
            yield record
    except csv.Error as error:
        raise InputError(f"Line {line + 1} cannot be read: {error}. Look for a quote that is not closed.") from None


def _has_row_names(content: bytes, delimiter: str) -> bool:
    """Whether this is what R's write.table saves: a name before each row, and none above those names."""
    lines = [line.strip(" \r\n") for line in islice(_lines(content), HEAD_ROWS)]
    try:
        header, *body = csv.reader(filter(None, lines), delimiter=delimiter, skipinitialspace=True)
    except (csv.Error, ValueError):
        return False
    if not (body and lines[0] and all(len(row) == len(header) + 1 and row[-1] for row in body)):
        return False
    if any(map(is_number, header)) or not any(map(is_number, body[0][1:])):
        return False
    # A decimal comma also makes each row one cell longer, so the names must be quoted apart, or count the rows.
    quoted = all(line.startswith('"') for line in lines if line) and lines[1].count('"') < 2 * len(body[0])
    return quoted or (delimiter != "," and [row[0] for row in body] == [str(n + 1) for n in range(len(body))])


def _swallows_rows(cell: str, width: int, delimiter: str) -> bool:
    rows = [line.split(delimiter) for line in cell.splitlines()[1:]]
    return any(len(row) >= width and any(is_number(cleaned(each)) for each in row) for row in rows)


def _find_delimiter(content: bytes, choices: Choices) -> str:
    filled = islice((line for line in _lines(content) if line.strip()), HEAD_ROWS)
    lines = [re.sub(r'"[^"]*"', lambda found: "0" if is_number(found[0][1:-1]) else "x", line) for line in filled]
    lines = [line.rstrip("\r\n")[:10_000] for line in lines]

    def splits_off_numbers(delimiter: str) -> int:
        return sum(
            delimiter in line and any(is_number(cleaned(cell)) for cell in line.split(delimiter)) for line in lines
        )

    counts = {delimiter: splits_off_numbers(delimiter) for delimiter in "\t;|, "}
    whole = [line for line in map(cleaned, lines) if is_number(line)]
    for delimiter in "\t;|":
        if 2 * counts[delimiter] > max(*counts.values(), len(whole)):
            return delimiter
    if whole and len(whole) >= max(counts.values()) - 1 and _is_one_column(lines, whole, choices):
        return ONE_COLUMN
    if 2 * counts[","] > counts[" "] or (counts[","] and "," in lines[0]):
        return ","
    if counts[" "] and 2 * counts[" "] >= len(lines) and "," not in lines[0]:
        return " "
    return max(",;\t|", key=lambda delimiter: sum(delimiter in line for line in lines))


def _is_one_column(lines: list[str], numbers: list[str], choices: Choices) -> bool:
    """Whether lines such as 10,1 are one number each, not two."""
    marks = [mark for mark in ", " if any(mark in number for number in numbers)]
    first = next(place for place, line in enumerate(lines) if is_number(cleaned(line)))
    header = re.sub(r"[(\[].*?[)\]]", "", lines[first - 1]).strip() if first else ""
    if not marks:
        return not any("," in line for line in lines[max(first - 1, 0) :])
    if "," in header:
        return False
    uneven = any(marks[0] not in number for number in numbers)
    if "," not in marks:
        return (bool(header) or uneven) and len({role_of(word) for word in header.split()} - {None, "failed"}) < 2
    if choices.decimal == ",":
        return True
    flags = all(number.endswith((",0", ",1")) for number in numbers)
    return not flags and (uneven or role_of(lines[first - 1] if first else "") == "time")
