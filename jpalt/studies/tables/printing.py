"""Tables as Markdown and as a workbook."""

from __future__ import annotations

import io
import itertools
import math
from collections.abc import Sequence
from typing import Any

from jpalt.base.errors import InputError
from jpalt.base.typesetting.markup import as_markdown, as_plain, maths
from jpalt.base.typesetting.sheet import Figure, Sheet

_MOST_WORKBOOK_ROWS = 1_000_000


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]], labels: int) -> list[str]:
    """The lines of a table whose first `labels` columns are text, and the others figures."""
    rule = ["---"] * labels + ["---:"] * (len(header) - labels)
    lines = [map(as_markdown, header), rule, *(map(as_markdown, row) for row in rows)]
    return [f"| {' | '.join(line)} |" for line in lines]


def sheet_as_markdown(sheet: Sheet, number: int) -> str:
    """Markdown has no spanning cells, so each panel is a table, and each column repeats its method."""
    header = [*sheet.stub, *(f"{group}: {name}" if group else name for group, name in sheet.columns)]
    lines = [f"**Table {number}.** {as_markdown(sheet.caption)}", ""]
    for panel in sheet.panels:
        pairs = zip(panel.settings, panel.figures, strict=True)
        rows = [[*setting, *(each.text + _marks(each) for each in figures)] for setting, figures in pairs]
        lines += [f"**{as_markdown(panel.heading)}**", "", *markdown_table(header, rows, len(sheet.stub)), ""]
    return "\n".join([*lines, *(f"{as_markdown(note)}\n" for note in (*sheet.notes, *sheet.marks_in()))])


def _marks(figure: Figure) -> str:
    return as_plain(maths(figure.marks)) if figure.marks else ""


def workbook_of(sheets: Sequence[Sheet]) -> bytes:
    """A worksheet for each table. Figures are numbers with all their digits, shown as the other forms round them."""
    from openpyxl import Workbook

    book = Workbook()
    book.remove(book.active)
    for sheet in sheets:
        if (count := sum(len(panel.figures) + 1 for panel in sheet.panels)) > _MOST_WORKBOOK_ROWS:
            raise InputError(f"The table of {sheet.name} has {count:,} rows, too many for a workbook. Use --where.")
        _fill(book.create_sheet(sheet.name.capitalize()), sheet)
    with io.BytesIO() as stream:
        book.save(stream)
        return stream.getvalue()


def _fill(page: Any, sheet: Sheet) -> None:
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    stub = len(sheet.stub)
    width = len(sheet.stub) + len(sheet.columns)
    widths = [
        min(max(len(as_plain(text)) for text in column), 40) + 3
        for column in zip(sheet.stub, *(line for panel in sheet.panels for line in panel.settings), strict=True)
    ] + [12] * len(sheet.columns)

    def write(row: int, column: int, text: str, span: int = 1, align: str = "left", bold: bool = False) -> None:
        cell = page.cell(row, column, as_plain(text))
        cell.data_type = "s"  # never a formula, whatever it starts with
        cell.font = Font(bold=bold)
        cell.alignment = Alignment(align, "top", wrap_text=True)
        if span > 1:
            page.merge_cells(start_row=row, end_row=row, start_column=column, end_column=column + span - 1)
            # A merged cell does not grow with its text.
            lines = math.ceil(1.1 * len(cell.value) / sum(widths[column - 1 : column - 1 + span]))
            page.row_dimensions[row].height = max(page.row_dimensions[row].height or 0, 15 * max(lines, 1))

    def rule(row: int) -> None:
        for column in range(1, width + 1):
            page.cell(row, column).border = Border(bottom=Side("thin"))

    write(1, 1, sheet.caption, width)
    place = stub + 1
    for group, members in itertools.groupby(column.group for column in sheet.columns):
        write(2, place, group, span := len(list(members)), "center", bold=True)
        place += span
    for place, name in enumerate([*sheet.stub, *(column.name for column in sheet.columns)], 1):
        write(3, place, name, align="left" if place <= stub else "right", bold=True)
        page.column_dimensions[get_column_letter(place)].width = widths[place - 1]
    rule(1)
    rule(row := 3)
    for panel in sheet.panels:
        write(row := row + 1, 1, panel.heading, width, bold=True)
        for setting, figures in zip(panel.settings, panel.figures, strict=True):
            row += 1
            for place, text in enumerate(setting, 1):
                write(row, place, text)
            for place, figure in enumerate(figures, stub + 1):
                if math.isfinite(figure.value):
                    page.cell(row, place, figure.value).number_format = _number_format(figure)
                else:
                    write(row, place, figure.text + _marks(figure), align="right")
    rule(row)
    for place, note in enumerate([*sheet.notes, *sheet.marks_in()], row + 1):
        write(place, 1, note, width)
    page.freeze_panes = "A4"
    page.sheet_properties.pageSetUpPr.fitToPage = True
    page.page_setup.fitToHeight = 0


def _number_format(figure: Figure) -> str:
    digits = f"0.{'0' * figure.decimals}" if figure.decimals else "0"
    if figure.scientific:
        digits += "E+00"
    if figure.bracketed:
        digits = f'"("{digits}")"'
    return f'{digits}"{_marks(figure)}"' if figure.marks else digits
