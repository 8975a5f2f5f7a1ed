"""Excel workbooks."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any

from jpalt.base.errors import InputError
from jpalt.io import limits
from jpalt.io.cells.headers import HEAD_ROWS
from jpalt.io.cells.numerals import is_number
from jpalt.io.cells.table import Grid, as_text, label_key
from jpalt.io.formats.records import grid_from
from jpalt.io.options import Choices, listed, option, quoted


def read_workbook(content: bytes, choices: Choices) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            limits.check_unpacked_bytes(sum(member.file_size for member in archive.infolist()))
            books = [name for name in archive.namelist() if name.startswith("xl/") and name.endswith("workbook.xml")]
            if not books:
                raise InputError("This is a zip archive, but not an xlsx workbook. Save the table as xlsx or CSV.")
            # openpyxl reports this flag as set even where it is absent.
            is_pending = bool(re.search(rb"fullCalcOnLoad=.(1|true)", archive.read(books[0])))
        with warnings.catch_warnings():
            # openpyxl warns of the styles and extensions that it skips, none of which hold data.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _read_sheet(content, choices, is_pending)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged file surfaces as almost any exception of zipfile, zlib, XML or openpyxl.
        raise InputError(f"The workbook is damaged ({error}). Save it again, as xlsx or CSV.") from error


def _open(content: bytes, results: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results, keep_links=False)


def _rows(sheet: Any) -> Iterator[Sequence[Any]]:
    # Many writers declare the wrong extent, and openpyxl would stop at it.
    sheet.reset_dimensions()
    return sheet.iter_rows(values_only=True)


def _read_sheet(content: bytes, choices: Choices, is_pending: bool) -> Grid:
    with closing(_open(content, results=False)) as book:
        sheet = _choose_sheet(book.worksheets, choices.sheet)
        grid = grid_from(_with_results(sheet, content, is_pending), choices, None)
    return grid._replace(notes=[f"Sheet {quoted(sheet.title)}.", *grid.notes], titles=(sheet.title, *grid.titles))


def _is_formula(cell: Any) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else type(cell).__name__.endswith("Formula")


def _with_results(sheet: Any, content: bytes, is_pending: bool) -> Iterator[Sequence[Any]]:
    """The rows, with each formula's saved result. One that has none stays as text, and so cannot pass for empty."""
    for place, row in enumerate(_rows(sheet)):
        limits.check_sheet_rows(place + 1)
        if any(map(_is_formula, row)):
            with closing(_open(content, results=True)) as book:
                # Libraries that write formulas store 0 for each, and ask for a calculation on opening.
                calculated = is_pending and {
                    position
                    for pairs in _beside_results(sheet, book, place)
                    for position, (formula, cell) in enumerate(pairs)
                    if _is_formula(formula) and cell.value
                }
                for pairs in _beside_results(sheet, book, place):
                    yield [
                        _result(formula, cell, is_pending and position not in (calculated or ()))
                        for position, (formula, cell) in enumerate(pairs)
                    ]
            return
        yield row


def _beside_results(sheet: Any, book: Any, first: int) -> Iterator[Iterator[tuple[Any, Any]]]:
    results = book[sheet.title]
    results.reset_dimensions()
    for formulas, cells in islice(zip(_rows(sheet), results.iter_rows(), strict=True), first, None):
        yield zip(formulas, cells, strict=True)


def _result(formula: Any, cell: Any, doubts_zero: bool) -> Any:
    # A formula that gave empty text is marked as text; one that was never calculated is not.
    missing = (cell.value is None and cell.data_type != "str") or (doubts_zero and cell.value == 0)
    if not (missing and _is_formula(formula)):
        return cell.value
    return formula if isinstance(formula, str) else "=..."


def _holds_numbers(sheet: Any) -> bool:
    rows = islice(_rows(sheet), HEAD_ROWS)
    return any(_is_formula(cell) or is_number(as_text(cell)) for row in rows for cell in row)


def _choose_sheet(sheets: list[Any], wanted: str | int | None) -> Any:
    if wanted is not None:
        found = [sheet for sheet in sheets if label_key(sheet.title) == label_key(wanted)]
        found = found or [sheet for position, sheet in enumerate(sheets, 1) if str(position) == str(wanted)]
        if not found:
            names = listed((sheet.title for sheet in sheets), most=20)
            raise InputError(f"{option('sheet', wanted)} matches no sheet. Choose from {names}.")
        return found[0]
    found = list(filter(_holds_numbers, sheets)) or sheets[:1]
    if len(found) > 1:
        names = listed((sheet.title for sheet in found), most=20)
        answers = " or ".join(option("sheet", sheet.title) for sheet in found[:20])
        raise InputError(f"Several sheets hold numbers: {names}. Give {answers}.")
    return found[0]
