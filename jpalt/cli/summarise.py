"""`jpalt summarise`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from jpalt.base.errors import InputError, unknown


def summarise(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A study's folder.")],
    form: Annotated[str, typer.Option("--format", help="markdown, latex or csv.")] = "markdown",
    column: Annotated[list[str] | None, typer.Option(help="A column of the summary to show; repeat it.")] = None,
    where: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="Keep such rows; repeat it.")] = None,
    condition: Annotated[
        str | None, typer.Option(help="Summarise the kept replicates again: none or both_phases.")
    ] = None,
    digits: Annotated[int, typer.Option(help="Significant digits in a table.")] = 4,
    partial: Annotated[bool, typer.Option("--partial", help="Show the finished cells of a running study.")] = False,
) -> None:
    """Print a study's summary as a table."""
    from jpalt.studies import tables
    from jpalt.studies.study import load_study

    if form not in ("markdown", "latex", "csv"):
        raise unknown("format", form, ("markdown", "latex", "csv"))
    study = load_study(folder, partial=partial)
    summary = study.summary if condition is None else study.summarise(condition)
    wanted: dict[str, list[str | float]] = {}
    for assignment in where or []:
        name, equals, value = (part.strip() for part in assignment.partition("="))
        numeric = name in summary and summary[name].dtype.kind in "fi"
        try:
            if not equals:
                raise ValueError
            wanted.setdefault(name, []).append(float(value) if numeric else value)
        except ValueError:
            raise InputError(f"{assignment!r} is not NAME=VALUE. Write, say, target=scale or level=0.95.") from None
    if form == "csv":
        rows = tables.select(summary, column, wanted)
        labels = ["cell", *study.axes, "target", "method", "loss", "level"]
        print((rows[list(dict.fromkeys(labels + column))] if column else rows).to_csv(index=False), end="")
    else:
        print(getattr(tables, form)(tables.page_of(summary, study.axes, column, wanted, digits)), end="")
