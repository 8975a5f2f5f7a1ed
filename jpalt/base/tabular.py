"""How every result shows itself: as text, in a notebook, as a DataFrame, as JSON and as LaTeX."""

from __future__ import annotations

import html
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jpalt.base.terminal import on_one_line, printable
from jpalt.base.typesetting.results import latex_of

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

    from jpalt.base.arrays import NumberOrArray

SHOWN_ROWS = 40
_NUMERIC = re.compile(r"[-+]?([\d∞].*|inf)|-|")


class Table(NamedTuple):
    """A title, columns of equal length, and sentences to go below them."""

    title: str
    columns: Mapping[str, Any]
    notes: Sequence[str] = ()

    def cells(self, most: int | None = SHOWN_ROWS) -> tuple[list[list[str]], list[str]]:
        """The first rows as text, and the notes with a count of any rows left out."""
        length = max((len(column) for column in self.columns.values()), default=0)
        shown = [column[:most] for column in self.columns.values()]
        rows = [list(map(format_cell, row)) for row in zip(*shown, strict=True)]
        hidden = [f"{length - len(rows):,} more rows; to_frame() has them all."] if length > len(rows) else []
        return rows, [*hidden, *self.notes]

    def text(self, most: int | None = SHOWN_ROWS) -> str:
        """Aligned plain text, in which control characters are spelled out."""
        rows, notes = self.cells(most)
        lines = [list(map(on_one_line, line)) for line in (self.columns, *rows)]
        padded = []
        for values, cells in zip(self.columns.values(), zip(*lines, strict=True), strict=True):
            is_text = len(values) and isinstance(values[0], str)
            width = max(map(len, cells))
            padded.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in cells])
        body = ["  ".join(line).rstrip() for line in zip(*padded, strict=True)] or [""] * len(lines)
        below = ["", *notes] if notes else []
        return printable("\n".join([self.title, "", *body, *below]))

    def html(self, most: int | None = SHOWN_ROWS) -> str:
        """An HTML fragment in which all text is escaped."""
        rows, notes = self.cells(most)
        return html_table(list(self.columns), rows, self.title) + "".join(f"<p>{html.escape(x)}</p>" for x in notes)


def html_table(header: Sequence[str], rows: Sequence[Sequence[str]], caption: str = "") -> str:
    """A table in which all text is escaped. A style sheet can tell columns of numbers, and each cell's heading."""
    names = [html.escape(name) for name in header]
    are_numbers = [all(_NUMERIC.fullmatch(row[place]) for row in rows) for place in range(len(names))]
    kinds = [' class="number"' if is_number else "" for is_number in are_numbers]
    head = "".join(f"<th{kind}>{name}</th>" for name, kind in zip(names, kinds, strict=True))
    openings = [f'<td{kind} data-label="{name}">' for name, kind in zip(names, kinds, strict=True)]
    body = []
    for row in rows:
        cells = "".join(f"{opening}{html.escape(cell)}</td>" for opening, cell in zip(openings, row, strict=True))
        body.append(f"<tr>{cells}</tr>")
    title = f"<caption>{html.escape(caption)}</caption>" if caption else ""
    return f"<table>{title}<thead><tr>{head}</tr></thead><tbody>{''.join(body)}</tbody></table>"


class Tabular:
    """A result that can show itself. Subclasses give `_table`."""

    def _table(self) -> Table:
        raise NotImplementedError

    def _summary(self) -> Table:
        """What a person sees. A result whose full table is long may show a shorter one."""
        return self._table()

    def _for_a_paper(self) -> list[Table]:
        """What `to_latex` sets. A result whose table is wide may give several."""
        return [self._table()]

    def to_frame(self) -> pd.DataFrame:
        """The whole result as a table.

        Returns:
            A pandas DataFrame.

        Example:
            >>> import jpalt as jp
            >>> jp.Data([1, 2, 6]).to_frame()["time"].tolist()
            [1.0, 2.0, 6.0]
        """
        import pandas as pd

        return pd.DataFrame(dict(self._table().columns))

    def to_dict(self) -> dict[str, Any]:
        """The result as plain lists, numbers and strings.

        Returns:
            Its `title`, `columns` and `notes`. A value that does not exist is None.

        Example:
            >>> import jpalt as jp
            >>> jp.Data([1, 2, 6]).to_dict()["notes"]
            ['3 units: 3 failed, 0 censored.']
        """
        table = self._table()
        return {"title": table.title, "columns": plain(table.columns), "notes": list(table.notes)}

    def to_json(self) -> str:
        """`to_dict` as strict JSON.

        Returns:
            Text in which NaN is `null`, and the infinities are "inf" and "-inf".

        Example:
            >>> import json, jpalt as jp
            >>> json.loads(jp.Data([1, 2, 6]).to_json())["columns"]["failed"]
            [1, 1, 1]
        """
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def to_latex(
        self,
        *,
        digits: int = 4,
        labels: Mapping[str, str] | None = None,
        caption: str | None = None,
        name: str | None = None,
    ) -> str:
        r"""The result as LaTeX floats that fit a page of the article class. They use booktabs if it is loaded.

        Args:
            digits: Significant digits. Log-likelihoods and information criteria always have two decimals.
            labels: What to print in place of a column's name or a cell's text, with mathematics between dollar signs.
            caption: In place of the first table's title, and written as a label is.
            name: The first table is `\ref{tab:name}`, and any others are `tab:name-2` and so on. By default the name
                is made of the title.

        Returns:
            Text for pdflatex, in which all other names and notes are escaped.

        Raises:
            InputError: For a label that names nothing in the table, or whose mathematics cannot be set.

        Example:
            >>> import jpalt as jp
            >>> "$t$ & failed" in jp.Data([1, 2, 6]).to_latex(labels={"time": "$t$"})
            True
        """
        return latex_of(self._for_a_paper(), digits, labels, caption, name)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def full_text(result: Tabular) -> str:
    """A result's whole table, where printing it would show only the first rows."""
    return result._table().text(most=None)


def plain(value: Any) -> Any:
    """`value` in types that strict JSON has: NaN becomes None, and infinities "inf" and "-inf"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def format_cell(value: object) -> str:
    """Six significant digits, and a dash for a value that does not exist."""
    if value is None or isinstance(value, float | np.floating):
        return "-" if value is None or math.isnan(value) else f"{value:.6g}"
    return str(value)


def listed(words: Sequence[str]) -> str:
    """Words with commas between them, and "and" before the last."""
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)


def unboxed(array: ArrayLike) -> NumberOrArray:
    """A Python scalar for a single sample, and the array itself for a batch."""
    array = np.asarray(array)
    return array if array.ndim else array.item()
