"""How much the reader takes. Each limit is checked before the work that it bounds."""

from jpalt.base.errors import InputError

MOST_ROWS = 20_000_000
# Lines of title and header, which a quick count of line ends cannot tell from data.
SPARE_ROWS = 200
MOST_COLUMNS = 16_384
MOST_CELLS = 200_000_000
MOST_BYTES = 2**31
MOST_WORKBOOK_BYTES = 2**29
MOST_SHEET_ROWS = 2**20

_MEND = "Leave out unused columns, merge equal rows with a count column, or pass arrays to jp.Data."


def check_bytes(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"The file is larger than the limit of {MOST_BYTES:,} bytes. {_MEND}")


def check_unpacked_bytes(size: int) -> None:
    if size > MOST_WORKBOOK_BYTES:
        raise InputError(
            f"The workbook unpacks to {size:,} bytes, above the limit of {MOST_WORKBOOK_BYTES:,}. "
            "Save the sheet with the data as CSV."
        )


def check_sheet_rows(rows: int) -> None:
    _check(rows, MOST_SHEET_ROWS, "rows in a sheet")


def check_cells(cells: int) -> None:
    _check(cells, MOST_CELLS, "cells")


def check_shape(rows: int, columns: int = 1) -> None:
    _check(rows, MOST_ROWS, "rows")
    _check(columns, MOST_COLUMNS, "columns")
    check_cells(rows * columns)


def _check(size: int, most: int, noun: str) -> None:
    if size > most:
        raise InputError(f"The table has more than the limit of {most:,} {noun}. {_MEND}")
