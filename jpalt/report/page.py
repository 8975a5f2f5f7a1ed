"""The pieces of an HTML page. Every string is escaped unless it is `Html`, which only this module makes."""

from __future__ import annotations

import base64
import datetime
import html
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib.resources import files
from typing import TYPE_CHECKING, NamedTuple

from jpalt import __version__
from jpalt.base.tabular import Table, html_table
from jpalt.report.drawing import SIZE, narrow_legend, printable
from jpalt.report.stress_concerns import Concern

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Every report starts so, which is how a later one knows that it may replace the file.
OPENING = '<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="jpalt'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
HALF_WIDTH = (4.6, 3.0)
_PHONE = "(max-width: 34rem)"
_PHONE_WIDTH = 4.2
_VOID = ("img", "source")
_MOST_COLUMNS = 3  # that a phone shows side by side
# A figure that a phone would shrink by more than this factor is drawn again for it.
_MOST_SHRINKING = 1.15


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
    return Html(f"<{name}{pairs}>" + ("" if name in _VOID else f"{''.join(map(_escaped, children))}</{name}>"))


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


def table(header: Sequence[str], rows: Sequence[Sequence[str]], caption: str = "") -> Html:
    """A table. On a phone, each row of a wide one becomes a block of labelled figures."""
    markup = html_table([*map(printable, header)], [[*map(printable, row)] for row in rows], printable(caption))
    return tag("div", Html(markup), class_="scroll wide" if len(header) > _MOST_COLUMNS else "scroll")


def picture(draw: Callable[..., object], caption: str, size: tuple[float, float] = SIZE) -> Html:
    """A plot as an embedded SVG, in Matplotlib's default style whatever the caller's, and without pyplot.

    `draw` gets the axes as `ax`. A wide one is laid out again for a phone, on which it would shrink until its words
    could not be read.
    """
    import matplotlib.style
    from matplotlib.figure import Figure

    # Text stays text, so the browser's fonts supply any letters that Matplotlib's lack.
    style = {"svg.fonttype": "none", "svg.hashsalt": "jpalt", "axes.spines.top": False, "axes.spines.right": False}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support|constrained_layout")
        figure = Figure(size, layout="constrained")
        ax = figure.subplots()
        draw(ax=ax)
        versions = [tag("img", src=_embedded(figure), alt=caption.split(". ")[0])]
        if size[0] > _MOST_SHRINKING * _PHONE_WIDTH:
            figure.set_size_inches(_PHONE_WIDTH, 0.8 * size[1] + 0.19 * narrow_legend(ax))
            versions.insert(0, tag("source", media=_PHONE, srcset=_embedded(figure)))
    return tag(
        "figure", tag("picture", *versions), tag("figcaption", caption), class_="half" if size == HALF_WIDTH else ""
    )


def _embedded(figure: Figure) -> Html:
    with io.BytesIO() as stream:
        figure.savefig(stream, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        return Html("data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode())


def document(title: str, parts: Sequence[Html], command: str | None = None) -> str:
    """A whole page, which loads nothing and runs nothing."""
    style = files("jpalt.report").joinpath("page.css").read_text(encoding="utf-8")
    origin = [f"Made by jpalt {__version__} on {datetime.date.today().isoformat()}"]
    origin += [", with ", tag("code", command)] if command else ["."]
    body = tag("main", tag("h1", title), *parts, tag("footer", *origin))
    return (
        f'{OPENING} {__version__}">\n<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{tag('title', title)}\n<style>\n{style}</style></head>\n<body>{body}</body></html>\n"
    )


def _escaped(text: str) -> str:
    return text if isinstance(text, Html) else html.escape(printable(text))
