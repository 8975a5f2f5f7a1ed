"""Writes the result pages and figures, from the summaries alone."""

from __future__ import annotations

import importlib
import math
import string
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments import PAPERS
from experiments.running import HERE, write
from experiments.verdicts import DIFFERS, INCONSISTENT, NOT_DEFINED, PARTLY_DEFINED, REPRODUCED, Verdict

# Labels that tables are joined on, and that may happen to be whole in one of them.
_NUMBERS = ("prior", "time_limit", "acceleration", "change_time")
_MARKERS = "osD^v"
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")


class Page(NamedTuple):
    """`values` fill the $names in a paper's template.md."""

    title: str
    verdicts: list[Verdict]
    values: dict[str, Any]
    figure: Figure


class Results:
    """One paper's stored summaries by name, and the values that it printed."""

    def __init__(self, paper: str, out: Path) -> None:
        self._paper, self._folder = paper, out / paper / "results"

    def __getitem__(self, name: str) -> pd.DataFrame:
        return _read(self._folder / f"{name}.csv")

    @property
    def printed(self) -> pd.DataFrame:
        return _read(HERE / self._paper / "printed.csv")


def _read(path: Path) -> pd.DataFrame:
    frame = pd.read_csv(path)
    return frame.astype({name: float for name in frame.select_dtypes("integer") if name in _NUMBERS})


def where(frame: pd.DataFrame, **labels: Any) -> pd.DataFrame:
    """The rows that have some labels. A list or a tuple stands for any of its entries."""
    for name, value in labels.items():
        frame = frame[frame[name].isin(value if isinstance(value, list | tuple) else [value])]
    return frame


def one(frame: pd.DataFrame, **labels: Any) -> Any:
    """The row that has some labels, or one of NaN if it was not run."""
    found = where(frame, **labels)
    if len(found) > 1:
        raise ValueError(f"{len(found)} rows have the labels {labels}.")
    return found.iloc[0] if len(found) else pd.Series(math.nan, frame.columns)


def number(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return "none"
    if value and math.isfinite(value) and not 1e-3 <= abs(value) < 1e5:
        mantissa, exponent = f"{value:.{min(digits, 2) - 1}e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:#.{digits}g}".rstrip(".")


def with_error(row: Any, figure: str) -> str:
    """A figure with its Monte Carlo error in brackets, and a dagger if a few replicates dominate it."""
    value, error = row.get(figure, math.nan), row.get(f"{figure}_mcse", math.nan)
    dagger = "†" * (figure in str(row.get("dominated")).split())
    if not math.isfinite(value) or not math.isfinite(error):
        return number(value) + dagger
    if figure == "coverage":
        places = 4 if 1e-9 < error < 5e-4 else 3  # an error must not round to zero
        return f"{value:.{places}f} ({error:.{places}f})"
    return f"{number(value)} ({number(error, 2) if error > 1e-9 * abs(value) else 0}){dagger}"


def span(values: Any) -> str:
    return f"{number(values.min())} to {number(values.max())}" if len(values) else "none"


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def panels(rows: int, columns: int, height: float = 3.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def dots(axis: Any, labels: Sequence[Any], series: dict[str, tuple[Sequence[Any], str]], title: str) -> None:
    """Each series is a row for each label, and a figure in them. Bars reach two Monte Carlo errors."""
    ours = [name for name, (_, figure) in series.items() if figure != "printed"]
    for name, (rows, figure) in series.items():
        values, errors = (np.array([row.get(each, 0.0) for row in rows], float) for each in (figure, f"{figure}_mcse"))
        place = ours.index(name) if name in ours else (len(ours) - 1) / 2
        style = {"marker": _MARKERS[int(place)], "color": _COLOURS[int(place)], "markersize": 4}
        at = np.arange(len(labels)) + 0.14 * (place - (len(ours) - 1) / 2)
        style = style if name in ours else {"marker": "x", "color": "black"}
        axis.errorbar(at, values, 2 * np.nan_to_num(errors), linestyle="", label=name, **style)
    axis.set_xticks(range(len(labels)), labels, rotation=90 * (len(labels) > 5), fontsize=8)
    axis.set_title(title, fontsize=10)
    axis.grid(axis="y", alpha=0.3)


def legend(figure: Figure, axis: Any) -> None:
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)


def build(paper: str, out: Path) -> Page:
    return importlib.import_module(f"experiments.{paper}.page").page(Results(paper, out))  # type: ignore[no-any-return]


def text(paper: str, page: Page) -> str:
    verdicts = markdown(["Table or claim", "Verdict", "Evidence"], page.verdicts)
    return _filled(HERE / paper, title=page.title, verdicts=verdicts, **page.values)


def machines(timings: pd.DataFrame) -> str:
    """What some steps ran on."""
    names = (f"{step.cores} core{'s' * (step.cores > 1)} of an {step.processor}" for step in timings.itertuples())
    return "; ".join(dict.fromkeys(names))


def overview(pages: dict[str, Page], out: Path) -> str:
    """The page that counts each paper's verdicts."""
    kinds, verdicts, timings = (REPRODUCED, INCONSISTENT, NOT_DEFINED, PARTLY_DEFINED, DIFFERS), [], []
    seconds = 0.0

    def counts(found: Iterable[Verdict]) -> list[int]:
        tally = Counter(each.verdict for each in found)
        return [tally[kind] for kind in kinds]

    for paper, page in pages.items():
        link, steps = f"[{page.title}]({paper}/README.md)", Results(paper, out)["timings"]
        verdicts.append((link, *counts(page.verdicts)))
        seconds += steps["cpu_seconds"].sum()
        timings.append((link, f"{steps['cpu_seconds'].sum():,.0f}", machines(steps)))
    verdicts.append(("All", *counts(each for page in pages.values() for each in page.verdicts)))
    return _filled(
        HERE,
        verdicts=markdown(["Paper", *map(str.capitalize, kinds)], verdicts),
        timings=markdown(["Paper", "CPU seconds", "Machine"], timings),
        minutes=f"{seconds / 60:.0f}",
    )


def write_pages(out: Path) -> None:
    """For every paper that has finished."""
    pages = {paper: build(paper, out) for paper in PAPERS if (out / paper / "results" / "timings.csv").exists()}
    for paper, page in pages.items():
        write(out / paper / "README.md", text(paper, page))
        page.figure.savefig(out / paper / "figure.png", dpi=100)
    write(out / "README.md", overview(pages, out))


def _filled(folder: Path, **values: Any) -> str:
    template = string.Template((folder / "template.md").read_text(encoding="utf-8"))
    return f"<!-- Generated from template.md by python -m experiments. -->\n{template.substitute(values)}"
