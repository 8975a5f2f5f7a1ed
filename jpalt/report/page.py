"""The pieces of an HTML page. Every string is escaped unless it is `Html`, which only this module makes."""

from __future__ import annotations

import base64
import html
import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib.resources import files
from typing import TYPE_CHECKING, NamedTuple

from jpalt import __version__
from jpalt.base.tabular import Table
from jpalt.report.concerns import Concern
from jpalt.report.drawing import SIZE, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Every report starts so, which is how a later one knows that it may replace the file.
OPENING = '<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="jpalt'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_NUMERIC = re.compile(r"[-+]?[\d∞].*|-|")


class Html(str):
    """Markup, which is not escaped again."""


class Content(NamedTuple):
    """The parts of a page, with its leading figures and its warnings for those who do not open it."""

    parts: Sequence[Html]
    headline: Table
    concerns: Sequence[Concern]


def tag(name: str, *children: str, **attributes: str) -> Html:
    """An element. Write `class_` for the attribute `class`."""
    pairs = "".join(f' {key.rstrip("_")}="{_escaped(value)}"' for key, value in attributes.items() if value)
    return Html(f"<{name}{pairs}>" + ("" if name == "img" else f"{''.join(map(_escaped, children))}</{name}>"))


def section(name: str, heading: str, *children: str) -> Html:
    return Html(tag("section", tag("h2", heading), *children, id=name) + "\n")


def notes(*sentences: str) -> Html:
    return Html("".join(tag("p", sentence, class_="note") for sentence in sentences if sentence))


def cards(entries: Iterable[Sequence[str]]) -> Html:
    """Leading figures, each a label, a value, and lines of small print."""
    boxes = (
        tag(
            "div", tag("dt", label), tag("dd", value, class_="value"), *(tag("dd", x) for x in rest if x), class_="card"
        )
        for label, value, *rest in entries
    )
    return tag("dl", *boxes, class_="cards")


def warning_list(concerns: Sequence[Concern], otherwise: str = "") -> Html:
    items = [tag("li", tag("strong", f"{each.topic}."), f" {each.detail}") for each in concerns]
    return tag("ul", *items, class_="warnings") if items else tag("p", otherwise)


def table(header: Sequence[str], rows: Sequence[Sequence[str]], caption: str = "", numbers: bool = True) -> Html:
    """A table that scrolls sideways on a narrow screen. With `numbers`, columns of them are aligned on the right."""
    kinds = [
        "number" * (numbers and all(_NUMERIC.fullmatch(row[place]) for row in rows)) for place in range(len(header))
    ]

    def line(name: str, cells: Sequence[str]) -> Html:
        return tag("tr", *(tag(name, cell, class_=kind) for cell, kind in zip(cells, kinds, strict=True)))

    parts = tag("thead", line("th", header)), tag("tbody", *(line("td", row) for row in rows))
    return tag("div", tag("table", tag("caption", caption) if caption else "", *parts), class_="scroll")


def picture(draw: Callable[[Axes], object], caption: str, size: tuple[float, float] = SIZE) -> Html:
    """A plot as an embedded SVG, in Matplotlib's default style whatever the caller's, and without pyplot."""
    import matplotlib.style
    from matplotlib.figure import Figure

    # Text stays text, so the browser's fonts supply any letters that Matplotlib's lack.
    style = {"svg.fonttype": "none", "svg.hashsalt": "jpalt", "axes.spines.top": False, "axes.spines.right": False}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings(), io.BytesIO() as stream:
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support|constrained_layout")
        figure = Figure(size, layout="constrained")
        draw(figure.subplots())
        figure.savefig(stream, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        source = "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()
    return tag("figure", tag("img", src=Html(source), alt=caption.split(". ")[0]), tag("figcaption", caption))


def document(title: str, parts: Sequence[Html]) -> str:
    """A whole page, which loads nothing and runs nothing."""
    style = files("jpalt.report").joinpath("page.css").read_text(encoding="utf-8")
    body = tag("main", tag("h1", title), *parts, tag("footer", f"Made by jpalt {__version__}."))
    return (
        f'{OPENING} {__version__}">\n<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{tag('title', title)}\n<style>\n{style}</style></head>\n<body>{body}</body></html>\n"
    )


def _escaped(text: str) -> str:
    return text if isinstance(text, Html) else html.escape(printable(text))
