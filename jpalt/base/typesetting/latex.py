"""Tables as LaTeX floats that fit a page of the article class, at 10, 11 or 12 points.

Widths are in digits of the table's font, and are estimated from above: LaTeX cannot be asked.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence

from jpalt.base.errors import InputError
from jpalt.base.typesetting.markup import as_latex, as_plain, is_settable, maths, pieces_of
from jpalt.base.typesetting.sheet import Figure, Panel, Sheet

# At 11 points the text is 77.8 digits wide, and at 12 it is 45 lines high.
_PAGE_WIDTH = 77.0
_PAGE_LINES = 43.0
_GAP = 1.8
_MARK = 0.9
_STUB_WIDTHS = (50.0, 44.0, 38.0, 32.0)
_LONGEST_WORD = 13.0
_EM_PER_DIGIT = 0.505
# LaTeX holds only so many floats that wait for a page.
_MOST_WAITING = 12
_WIDTHS = {
    **dict.fromkeys('0123456789aegoz*/$"{}?\u2013', 1.0),
    **dict.fromkeys("bdhknpquvxyJS", 1.12),
    **dict.fromkeys("ijl.,:;!'`|[]", 0.62),
    **dict.fromkeys(" \xa0-f", 0.68),
    **dict.fromkeys("rstI()", 0.8),
    **dict.fromkeys("c", 0.9),
    **dict.fromkeys("mM%", 1.85),
    **dict.fromkeys("W—∞…→←⋯∑∏ÆŒ", 2.2),
}
_OPENING = r"""% Tables made by jpalt. They need no package, and use the rules of booktabs if it is loaded.
\ifdefined\toprule\else
\def\toprule{\hline\noalign{\smallskip}}\def\midrule{\noalign{\smallskip}\hline\noalign{\smallskip}}
\def\bottomrule{\noalign{\smallskip}\hline}\def\addlinespace{\noalign{\smallskip}}\def\cmidrule(#1)#2{\cline{#2}}
\fi
"""


def latex_row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def column_parts(sheet: Sheet) -> int:
    """Into how many parts the columns of a table must be split to fit a page."""
    return len(_Layout(sheet).parts)


def typeset(sheets: Sequence[Sheet]) -> str:
    floats = [each for sheet in sheets for each in _Layout(sheet).floats()]
    breaks = ["" if place % _MOST_WAITING else "\\clearpage\n" for place in range(1, len(floats))]
    return "\n".join([_OPENING, *(each + after for each, after in zip(floats, [*breaks, ""], strict=True))])


@functools.lru_cache(4096)
def width_of(text: str) -> float:
    def plain(letters: str) -> float:
        return sum(
            _WIDTHS.get(each, 1.6) if is_settable(each) else 11.0 for each in letters if not unicodedata.combining(each)
        )

    def of_maths(source: str) -> float:
        # Italics are wider, and an operator has space on both sides.
        spelled = unicodedata.normalize("NFKD", as_plain(maths(source)))
        operators = sum(unicodedata.category(each) == "Sm" or each in "-*" for each in spelled)
        return plain(spelled) + 0.2 * sum(map(str.isalpha, spelled)) + operators + 2 * source.count("quad")

    return sum(of_maths(each) if is_maths else plain(each) for each, is_maths in pieces_of(text))


def _words(text: str) -> list[list[str]]:
    """Each word as its letters, a piece of mathematics being one."""
    letters = [x for each, is_maths in pieces_of(text) for x in ([maths(each)] if is_maths else each)]
    return [list(word) for is_space, word in itertools.groupby(letters, " ".__eq__) if not is_space]


def _narrowest(text: str) -> float:
    """The least width of a paragraph that holds the text. Only a long word is broken."""
    widths = [[*map(width_of, word)] for word in _words(text)]
    return max((max(min(sum(word), _LONGEST_WORD), *word) for word in widths), default=0.0)


def _paragraph(text: str, width: float) -> str:
    return " ".join(
        r"\allowbreak{}".join(map(as_latex, word)) if width_of("".join(word)) > width else as_latex("".join(word))
        for word in _words(text)
    )


@functools.lru_cache(4096)
def _lines(text: str, width: float) -> int:
    lines = 1
    used = -_WIDTHS[" "]
    for word in _words(text):
        size = width_of("".join(word))
        used += _WIDTHS[" "] + size
        if used > width:
            lines = lines + math.ceil(size / width) - (used <= size)
            used = size % width or width
    return lines


def _em(width: float) -> str:
    return f"{width * _EM_PER_DIGIT:.2f}em"


def _after_point(figure: Figure) -> int:
    """The digits after the point, plus one for the point."""
    return figure.decimals + 1 if figure.decimals and math.isfinite(figure.value) and not figure.scientific else 0


def _squeezed(widths: Sequence[float], least: Sequence[float], most: float) -> list[float]:
    """Narrow the columns that have most to spare, until all fit in `most` or none has any."""
    widths = list(widths)
    while sum(widths) + _GAP * len(widths) > most and any(slack := [a - b for a, b in zip(widths, least, strict=True)]):
        place = slack.index(max(slack))
        widths[place] = max(widths[place] - max(1.0, slack[place] / 4), least[place])
    return widths


class _Layout:
    """The widths of a sheet's columns, and its cuts into floats."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        settings = zip(*(line for panel in sheet.panels for line in panel.settings), strict=True)
        texts = [{name, *column} for name, column in zip(sheet.stub, settings, strict=True)]
        least = [max(map(_narrowest, each)) for each in texts]
        # A heading wraps sooner than it widens its column.
        bodies = [max(map(width_of, each - {name}), default=0) for name, each in zip(sheet.stub, texts, strict=True)]
        full = [max(body, low) for body, low in zip(bodies, least, strict=True)]
        columns = list(zip(*(line for panel in sheet.panels for line in panel.figures), strict=True))
        self.decimals = [max(map(_after_point, column)) for column in columns]
        self.marks = [max(each.marks.count("\\") for each in column) for column in columns]
        self.widths = [
            max(_narrowest(head.name), max(self._figure_width(each, place) for each in column))
            + _MARK * max(self.marks[place] - 1, 0)
            for place, (head, column) in enumerate(zip(sheet.columns, columns, strict=True))
        ]
        # The settings wrap only as far as that saves a part.
        choices = []
        for most in _STUB_WIDTHS:
            self.stub = _squeezed(full, least, most)
            choices.append((self._column_parts(), self.stub))
        if not choices[-1][0]:
            raise InputError(
                f"The table of {sheet.name} cannot fit a page even with one column of figures. Give shorter "
                "labels, or in a study keep fewer settings with --where."
            )
        self.parts, self.stub = min(choices, key=lambda choice: len(choice[0]) or math.inf)

    def _padding(self, figure: Figure, place: int) -> str:
        """The unseen digits that bring a figure's point under the others."""
        if figure.scientific or not math.isfinite(figure.value):
            return ""
        return ("." + "0" * (self.decimals[place] - 1))[_after_point(figure) : self.decimals[place]]

    def _figure_width(self, figure: Figure, place: int) -> float:
        return width_of(figure.text + self._padding(figure, place)) + 0.9 * figure.digits.startswith("-")

    def _figure(self, figure: Figure, place: int) -> str:
        text = as_latex(re.sub(r"^-([\d.]+)$", lambda found: maths(found[0]), figure.text))
        if figure.marks:
            text += rf"\rlap{{$^{{{figure.marks}}}$}}"
        if padding := self._padding(figure, place):
            text += rf"\phantom{{{padding}}}"
        return text

    def _groups(self, places: Sequence[int]) -> list[list[int]]:
        return [list(each) for _, each in itertools.groupby(places, lambda place: self.sheet.columns[place].group)]

    def _span(self, group: Sequence[int]) -> float:
        own = sum(self.widths[place] + _GAP for place in group) - _GAP
        return max(own, _narrowest(self.sheet.columns[group[0]].group))

    def _width(self, places: Sequence[int]) -> float:
        return sum(self.stub) + _GAP * len(self.stub) + sum(self._span(each) + _GAP for each in self._groups(places))

    def _column_parts(self) -> list[list[int]]:
        """As few parts as fit, and then as even as can be. A method's columns stay together if they can."""
        pieces = [
            piece
            for group in self._groups(range(len(self.widths)))
            for piece in ([group] if self._width(group) <= _PAGE_WIDTH else [[place] for place in group])
        ]
        if (widest := max(map(self._width, pieces))) > _PAGE_WIDTH:
            return []

        def cut(width: float) -> list[list[int]]:
            parts: list[list[int]] = [[]]
            for piece in pieces:
                if self._width(parts[-1] + piece) > width:
                    parts.append([])
                parts[-1] = parts[-1] + piece
            return parts

        fewest = len(cut(_PAGE_WIDTH))
        tries = (cut(max(_PAGE_WIDTH - step, widest)) for step in range(math.ceil(_PAGE_WIDTH)))
        return max((parts for parts in tries if len(parts) == fewest), key=lambda parts: min(map(len, parts)))

    def _row_parts(self, places: Sequence[int], room: float, notes: float) -> Iterator[list[Panel]]:
        """Whole panels while they fit. One that is longer than a page is cut, and repeats its heading."""
        part: list[Panel] = []
        left = room - notes
        for panel in self.sheet.panels:
            if len(self.parts) > 1 and _is_empty(panel, places) and not _is_empty(panel, range(len(self.widths))):
                continue
            heading = _lines(panel.heading, self._heading_width(places)) + 0.6
            heights = [max(map(_lines, line, self.stub), default=1) for line in panel.settings]
            if part and left < heading + sum(heights) and (heading + sum(heights) <= room or left < heading + 5):
                yield part
                part = []
                left = room
            start = 0
            left = left - heading
            for stop, height in enumerate(heights):
                if height > left and (stop > start or part):
                    yield [*part, _rows(panel, start, stop)] if stop > start else part
                    part = []
                    start = stop
                    left = room - heading
                left -= height
            part.append(_rows(panel, start, len(heights)))
        if part:
            yield part

    def _heading_width(self, places: Sequence[int]) -> float:
        """Less than the table's true width, which a wider heading would stretch."""
        return max(0.8 * self._width(places), 20.0)

    def floats(self) -> Iterator[str]:
        """The first has the caption and the notes. Each has the notes on its own marks."""
        sheet = self.sheet
        first = True
        # A caption is in larger type.
        caption = 1.25 * _lines(f"Table 10: {sheet.caption}", 0.8 * _PAGE_WIDTH)
        notes = sum(_lines(note, _PAGE_WIDTH) for note in sheet.notes)
        # Notes that would crowd out the rows follow the table as text.
        apart = caption + notes > _PAGE_LINES / 2
        for places in self.parts:
            groups = max(_lines(sheet.columns[each[0]].group, self._span(each)) for each in self._groups(places))
            names = [
                *map(_lines, sheet.stub, self.stub),
                *(_lines(sheet.columns[p].name, self.widths[p]) for p in places),
            ]
            room = _PAGE_LINES - groups - max(names) - len(sheet.marks_in()) - 4
            for panels in self._row_parts(places, room, first * (caption + notes * (not apart))):
                figures = (line[place] for panel in panels for line in panel.figures for place in places)
                title = rf"\caption{{{_paragraph(sheet.caption, _PAGE_WIDTH / 2)}}}\label{{tab:{sheet.name}}}"
                lines = [
                    r"\begin{table}[!htbp]\emergencystretch=6em",
                    title if first else r"\addtocounter{table}{-1}\caption[]{(continued)}",
                    r"\smallskip\centering\footnotesize\setlength{\tabcolsep}{0.45em}",
                    *self._tabular(places, panels),
                    *_notes([*(sheet.notes if first and not apart else ()), *sheet.marks_in(figures)]),
                    r"\end{table}",
                ]
                if first and apart:
                    lines += [r"{\footnotesize", *_notes(sheet.notes), "}"]
                yield "\n".join(lines) + "\n"
                first = False

    def _tabular(self, places: Sequence[int], panels: Sequence[Panel]) -> list[str]:
        sheet = self.sheet
        stub = len(self.stub)

        def boxed(text: str, width: float, align: str, side: str = "b") -> str:
            if width_of(text) <= width:
                return as_latex(text)
            return rf"\parbox[{side}]{{{_em(width)}}}{{\{align}\strut {_paragraph(text, width)}\strut}}"

        spans = [""] * stub
        rules = ""
        first = stub + 1
        for group in self._groups(places):
            title = sheet.columns[group[0]].group
            spans.append(rf"\multicolumn{{{len(group)}}}{{c}}{{{boxed(title, self._span(group), 'centering')}}}")
            if title:
                rules += rf"\cmidrule(lr){{{first}-{first + len(group) - 1}}}"
            first += len(group)
        names = [boxed(name, width, "raggedright") for name, width in zip(sheet.stub, self.stub, strict=True)]
        names += [boxed(sheet.columns[place].name, self.widths[place], "raggedleft") for place in places]
        aligns = "".join(_right_aligned(self.marks[place]) for place in places)
        lines = [rf"\begin{{tabular}}{{@{{}}{'l' * stub}{aligns}}}", r"\toprule"]
        if rules:
            lines += [latex_row(spans), rules]
        lines += [latex_row(names), r"\midrule"]
        for number, panel in enumerate(panels):
            heading = boxed(panel.heading, self._heading_width(places), "raggedright", "t")
            if number:
                lines.append(r"\addlinespace")
            if heading:
                lines.append(latex_row([rf"\multicolumn{{{stub + len(places)}}}{{@{{}}l}}{{\itshape {heading}}}"]))
            for setting, figures in zip(panel.settings, panel.figures, strict=True):
                cells = [boxed(text, width, "raggedright", "t") for text, width in zip(setting, self.stub, strict=True)]
                lines.append(latex_row([*cells, *(self._figure(figures[place], place) for place in places)]))
        return [*lines, r"\bottomrule", r"\end{tabular}"]


def _right_aligned(marks: int) -> str:
    """A second mark needs more room than the gap between columns."""
    return rf"r@{{\hspace{{{0.45 * (marks + 1):.3g}em}}}}" if marks > 1 else "r"


def _notes(notes: Sequence[str]) -> list[str]:
    if not notes:
        return []
    return [r"\par\smallskip\raggedright", *(rf"{_paragraph(note, _PAGE_WIDTH / 2)}\par" for note in notes)]


def _is_empty(panel: Panel, places: Sequence[int]) -> bool:
    figures = (line[place] for line in panel.figures for place in places)
    return all(math.isnan(each.value) and not each.word for each in figures)


def _rows(panel: Panel, start: int, stop: int) -> Panel:
    return Panel(panel.heading, panel.settings[start:stop], panel.figures[start:stop])
