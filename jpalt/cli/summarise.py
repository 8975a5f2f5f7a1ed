"""`jpalt summarise`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jpalt.base.errors import InputError, unknown

if TYPE_CHECKING:
    import pandas as pd

_FORMATS = {".md": "markdown", ".tex": "latex", ".csv": "csv", ".xlsx": "xlsx"}


def summarise(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A study's folder.")],
    journal: Annotated[
        bool, typer.Option("--journal", help="A paper's tables: a row for each setting, and methods across.")
    ] = False,
    form: Annotated[
        str | None, typer.Option("--format", help="markdown (the default), latex, csv or xlsx; or as --out ends.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write this file in place of printing.")] = None,
    column: Annotated[list[str] | None, typer.Option(help="A column of the summary to show; repeat it.")] = None,
    where: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="Keep such rows; repeat it.")] = None,
    label: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=TEXT", help=r"With --journal: such as 'rate=$\lambda$'; repeat it."),
    ] = None,
    errors: Annotated[bool, typer.Option("--errors", help="With --journal: show Monte Carlo errors.")] = False,
    condition: Annotated[
        str | None, typer.Option(help="Summarise the kept replicates again: none or both_phases.")
    ] = None,
    digits: Annotated[int | None, typer.Option(help="Significant digits: 4, or 3 with --journal.")] = None,
    partial: Annotated[bool, typer.Option("--partial", help="Show the finished cells of a running study.")] = False,
) -> None:
    """Print a study's summary as a table, or as the tables of a paper."""
    from jpalt.base.atomic import replacing
    from jpalt.studies import tables
    from jpalt.studies.study import load_study

    form = _format(form, out)
    out = out and out.expanduser()
    journal = journal or form == "xlsx"
    if journal and form == "csv":
        raise InputError("A paper's tables have no CSV form. Use --out tables.xlsx, or leave out --journal.")
    if (label or errors) and not journal:
        raise InputError(f"--{'label' if label else 'errors'} is for a paper's tables. Add --journal.")
    study = load_study(folder, partial=partial)
    if out and out.resolve() == (study.folder / "summary.csv").resolve():
        raise InputError(f"--out {out} is the study's own summary. Choose another name.")
    summary = study.summary if condition is None else study.summarise(condition)
    wanted = _wanted(where or [], summary)
    if journal:
        labels = dict(_label(each, summary) for each in label or [])
        made = tables.journal_tables(study, summary, column, wanted, 3 if digits is None else digits, labels, errors)
        text = "" if out else getattr(made, f"to_{form}")()
    elif form == "csv":
        rows = tables.select(summary, column, wanted)
        names = ["cell", *study.axes, "target", "method", "loss", "level"]
        shown = rows[list(dict.fromkeys(names + column))] if column else rows
        text = shown.to_csv(index=False, lineterminator="\n")  # printing adds the carriage returns of Windows
    else:
        text = getattr(tables, form)(
            tables.page_of(summary, study.axes, column, wanted, 4 if digits is None else digits)
        )
    if out and journal:
        made.save(out)
    elif out:
        with replacing(out) as file:
            file.write(text.encode())
    print(f"Wrote {out}\n" if out else text, end="")


def _format(form: str | None, out: Path | None) -> str:
    if form not in (None, *_FORMATS.values()):
        raise unknown("format", form, _FORMATS.values())
    if out is None:
        if form == "xlsx":
            raise InputError("A workbook cannot be printed. Add --out tables.xlsx.")
        return form or "markdown"
    endings = [ending for ending, each in _FORMATS.items() if form in (None, each)]
    if out.suffix.lower() not in endings:
        raise InputError(f"--out is {str(out)!r}, but it must end in {' or '.join(endings)}.")
    return _FORMATS[out.suffix.lower()]


def _wanted(assignments: list[str], summary: pd.DataFrame) -> dict[str, list[str | float]]:
    wanted: dict[str, list[str | float]] = {}
    for assignment in assignments:
        name, equals, value = (part.strip() for part in assignment.partition("="))
        numeric = name in summary and summary[name].dtype.kind in "fi"
        try:
            if not equals:
                raise ValueError
            wanted.setdefault(name, []).append(float(value) if numeric else value)
        except ValueError:
            raise InputError(f"{assignment!r} is not NAME=VALUE. Write, say, target=scale or level=0.95.") from None
    return wanted


def _label(assignment: str, summary: pd.DataFrame) -> tuple[str, str]:
    """Both sides may hold an equals sign, so the name is the longest that the study has."""
    cuts = [(assignment[:at].strip(), assignment[at + 1 :].strip()) for at, x in enumerate(assignment) if x == "="]
    if not cuts:
        raise InputError(f"--label is {assignment!r}, but it must be NAME=TEXT, such as 'rate=$\\lambda$'.")
    return next((cut for cut in cuts[:0:-1] if summary.isin([cut[0]]).any(axis=None)), cuts[0])
