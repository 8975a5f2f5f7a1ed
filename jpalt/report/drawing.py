"""What every plot shares: its axes, colours, number formats, and text that Matplotlib must not interpret."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from jpalt.base.errors import require_type

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# An entry of a legend: what was drawn, and its words.
Key: TypeAlias = "tuple[Artist | tuple[Artist, ...], str]"

# Okabe and Ito's colours, which colour-blind readers can tell apart, and then three of Paul Tol's.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#999933", "#882255")
MARKERS = "osD^vP<>h"
GUIDE = "#777777"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
SIZE = (7.0, 4.2)
_ABOVE = {"loc": "lower right", "bbox_to_anchor": (1, 1), "frameon": False}
_TITLE_WIDTH = 50  # characters
_INSIDE = {"loc": "best", "framealpha": 0.85}
# Numbers outside this range are written with an exponent.
_LEAST_IN_FULL = 1e-4
_MOST_IN_FULL = 1e9
_ONE_PERCENT = 0.01
_LEAST_P_VALUE = 0.001
# A logarithmic axis of few decades has ticks between the powers of ten. Long labels leave room for fewer.
_LONG_TICK = 1e6
_FEW_DECADES = 3.5
_FEW_DECADES_IF_EXTREME = 2.1


def printable(text: object) -> str:
    """`text` without control characters and undecodable bytes, which neither a font nor a page can hold."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in str(text))


def number(value: float, digits: int = 3) -> str:
    """A figure for reading: whole numbers in full up to a billion, and a dash for one that does not exist."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "∞" if value > 0 else "-∞"
    if value and not _LEAST_IN_FULL <= abs(value) < _MOST_IN_FULL:
        return f"{value:.{digits}g}"
    decimals = max(digits - 1 - int(f"{value:.{digits - 1}e}".partition("e")[2]), 0) if value else 0
    return f"{value:,.{decimals}f}"


def percentage(share: float) -> str:
    """A probability, with enough digits that a high reliability never rounds up to 100%."""
    if not 0 < share < 1:
        return "-" if math.isnan(share) else f"{share:.0%}"
    if share < _ONE_PERCENT:
        return f"{100 * share:.2g}%"
    return f"{share:.{min(max(1, math.ceil(-math.log10(1 - share)) - 1), 15)}%}"


def p_text(p_value: float) -> str:
    return f"p < {_LEAST_P_VALUE}" if p_value < _LEAST_P_VALUE else f"p = {p_value:.2g}"


def with_unit(text: str, unit: str | None) -> str:
    return f"{text} ({unit})" if unit else text


def axes_or_new(ax: Axes | None) -> Axes:
    """The caller's axes, or those of a new pyplot figure. Call it last, so that bad input leaves no empty figure."""
    from matplotlib.axes import Axes

    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=SIZE, layout="constrained")[1]
    require_type("ax", ax, Axes, "plt.subplots()[1]")
    return ax


def finish(
    ax: Axes,
    x: str,
    y: str,
    keys: Sequence[Key],
    title: str | None = None,
    above: bool = False,
) -> Axes:
    """Label the axes and add the legend, taking every word literally."""
    ax.set_xlabel(printable(x), **LITERAL)
    ax.set_ylabel(printable(y), **LITERAL)
    ax.grid(True, color=GUIDE, alpha=0.2, linewidth=0.6)
    ax.set_axisbelow(True)
    if keys:
        longest = max(len(words) for _, words in keys)
        placing = _ABOVE | {"ncols": 3 if longest <= 24 else 2 if longest <= 32 else 1} if above else _INSIDE
        _add_legend(ax, keys, title, placing)
    return ax


def narrow_legend(ax: Axes) -> int:
    """Move the legend above a narrow plot, where it hides nothing. Returns its number of lines."""
    if (legend := ax.get_legend()) is None:
        return 0
    keys = [(artist, textwrap.fill(printable(words), 44)) for artist, words in vars(legend)["jpalt_keys"]]
    columns = 2 if max(len(words) for _, words in keys) <= 22 else 1
    _add_legend(ax, keys, legend.get_title().get_text() or None, _ABOVE | {"ncols": columns, "columnspacing": 1})
    return -(-sum(1 + words.count("\n") for _, words in keys) // columns)


def _add_legend(ax: Axes, keys: Sequence[tuple[Any, str]], title: str | None, placing: dict[str, Any]) -> None:
    title = title and textwrap.fill(printable(title), _TITLE_WIDTH)
    # The words go in afterwards, because a legend can drop a label that starts with an underscore.
    legend = ax.legend([artist for artist, _ in keys], ["key"] * len(keys), fontsize="small", title=title, **placing)
    legend.get_title().set(fontsize="small", **LITERAL)
    for text, (_, words) in zip(legend.get_texts(), keys, strict=True):
        text.set(text="\n".join(map(printable, words.split("\n"))), **LITERAL)
    # A legend keeps only copies of its artists, from which it could not be made again.
    vars(legend)["jpalt_keys"] = keys


def log_scale(ax: Axes, which: str) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers as its labels. Its data must be drawn already."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    decades = math.log10(high) - math.log10(low)
    extreme = high >= _LONG_TICK or low < _LEAST_IN_FULL
    if decades < (_FEW_DECADES_IF_EXTREME if extreme else _FEW_DECADES):
        axis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5)) if decades > 1 else ticker.MaxNLocator(6, steps=(1, 2, 5, 10))
        )
    axis.set_major_formatter(lambda value, _: _as_power(value) if extreme else f"{value:,.6g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def _as_power(value: float) -> str:
    mantissa, exponent = f"{value:.5e}".split("e")
    power = "10" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return power if float(mantissa) == 1 else f"{float(mantissa):g}\u00d7{power}"
